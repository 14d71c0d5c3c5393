// The functions that glibc has beyond the standards.
#include <dlfcn.h>
#include <limits.h>

#include "../check.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void *__libc_valloc(size_t size);
void *__libc_pvalloc(size_t size);
void __libc_free(void *block);

// glibc's own function, past any replacement.
#define GLIBCS(name) ((__typeof__(name) *)dlsym(dlopen("libc.so.6", RTLD_LAZY), #name))

CHECK(c, second_names_share_the_heap) {
    // Only old programs link with it.
    void (*old_free)(void *) = dlsym(RTLD_DEFAULT, "cfree");
    EXPECT(old_free, "nothing defines cfree");
    size_t page = sysconf(_SC_PAGESIZE);
    void *blocks[] = {__libc_malloc(300),        __libc_calloc(3, 100), __libc_realloc(NULL, 300),
                      __libc_memalign(512, 300), __libc_valloc(300),    __libc_pvalloc(300)};
    EXPECT(is_zero(blocks[1], 300) && is_aligned(blocks[3], 512), "calloc or memalign is wrong");
    EXPECT(is_aligned(blocks[4], page) && malloc_usable_size(blocks[5]) >= page, "no pages");
    EXPECT(GLIBCS(mallinfo2)().arena == 0, "glibc's heap is in use");
    for (size_t i = 0; i < COUNT(blocks); i++) {
        paint(blocks[i], 300, i);
        void *grown = __libc_realloc(realloc(blocks[i], 9000), 4 * MIB);
        EXPECT(grown && is_painted(grown, 300, i), "block %zu changed as it grew", i);
        (i % 2 ? old_free : __libc_free)(grown);
    }
    malloc_trim(0);
    EXPECT(mallinfo2().uordblks < 2 * MIB, "%zu bytes were not freed", mallinfo2().uordblks);
}

CHECK(c, mallopt_is_accepted_and_kept_from_glibc) {
    const int parameters[] = {M_MXFAST, M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX};
    for (size_t i = 0; i < COUNT(parameters); i++)
        EXPECT(mallopt(parameters[i], 64) == 1, "parameter %d is refused", parameters[i]);
    use_heap();
    // Had glibc heard of this, it would fill its new blocks.
    mallopt(M_PERTURB, 1);
    EXPECT(is_zero(GLIBCS(malloc)(MIB), MIB), "the call reached glibc");
}

CHECK(c, old_mallinfo_counts_and_never_wraps) {
    gather(8 * MIB, 400);
    struct mallinfo info = mallinfo();
    EXPECT((size_t)info.uordblks == mallinfo2().uordblks && (size_t)info.uordblks >= 8 * MIB,
           "%d bytes in use", info.uordblks);
    EXPECT(info.arena == info.uordblks + info.fordblks, "the arena is not the sum of its parts");
    for (int i = 0; i < 5; i++) EXPECT(malloc(500 * MIB), "no memory");
    EXPECT(mallinfo().uordblks == INT_MAX, "%d bytes in use of 2500 MiB", mallinfo().uordblks);
}

static size_t number_after(const char *text, const char *label) {
    const char *at = strstr(text, label);
    EXPECT(at, "no '%s' in:\n%s", label, text);
    return strtoul(at + strlen(label), NULL, 10);
}

// These streams allocate as they are written.
CHECK(c, statistics_describe_this_heap) {
    gather(8 * MIB, 400);
    char *text;
    size_t length;
    FILE *usual = stderr;
    stderr = open_memstream(&text, &length);
    malloc_stats();
    fclose(stderr);
    stderr = usual;
    EXPECT(number_after(text, "in use bytes     =") >= 8 * MIB, "too little in:\n%s", text);

    FILE *stream = open_memstream(&text, &length);
    EXPECT(malloc_info(1, stream) == -1 && errno == EINVAL, "an unknown option is accepted");
    EXPECT(malloc_info(0, stream) == 0 && fclose(stream) == 0, "malloc_info failed");
    EXPECT(strstr(text, "<malloc version=\"1\">") == text && strstr(text, "</malloc>\n"), "%s", text);
    EXPECT(number_after(text, "<system type=\"current\" size=\"") >= 8 * MIB, "%s", text);
    EXPECT(malloc_info(0, fopen("/dev/null", "r")) == -1 && errno == EBADF, "a failure is hidden");
}

CHECK(c, malloc_trim_tells_whether_memory_went_back) {
    for (size_t size = 24; size < 8 * MIB; size *= 5) {
        // Survivors leave free memory between them, which a trim must not count twice.
        struct hoard hoard = gather(16 * MIB, size);
        for (size_t i = 0; i < hoard.count; i++)
            if (i > hoard.count / 2 || i % 37 != 1) free(hoard.blocks[i]);
        size_t before = status_bytes("RssAnon");
        int first = malloc_trim(0);
        bool shrank = status_bytes("RssAnon") < before;
        EXPECT(first == 1 || !shrank, "a trim of %zu-byte blocks hid its success", size);
        EXPECT(malloc_trim(0) == 0, "a second trim of %zu-byte blocks gave 1", size);
    }
}
