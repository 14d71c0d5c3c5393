// Patterns that turn a small cost into a large one.
#include "../check.h"

CHECK(c, appending_by_realloc_is_not_quadratic) {
    const size_t step = 100, final_size = 50 * MIB;
    char *text = NULL;
    uint64_t moved = 0;
    for (size_t size = 0; size < final_size; size += step) {
        uintptr_t before = (uintptr_t)text;
        text = realloc(text, size + step);
        EXPECT(text, "cannot grow past %zu bytes", size);
        if ((uintptr_t)text != before) moved += size;
        EXPECT(moved < 64 * (uint64_t)final_size, "%zu MiB moved on the way to %zu bytes",
               (size_t)(moved / MIB), size);
        paint(text + size, step, size);
    }
    for (size_t at = 0; at < final_size; at += step)
        EXPECT(is_painted(text + at, step, at), "the bytes at %zu changed", at);
    free(text);
}

// Linux allows a process 65,530 mappings.
CHECK(c, holes_do_not_use_up_mappings) {
    static void *blocks[140000];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = malloc(i % 4 ? 64 * KIB : 66 * KIB);
        EXPECT(blocks[i], "no memory for block %zu", i);
    }
    for (size_t i = 1; i < COUNT(blocks); i += 2) free(blocks[i]);
    malloc_trim(0);
    EXPECT(mapping_count() < 2000, "at least %zu mappings", mapping_count());
    use_heap();
}
