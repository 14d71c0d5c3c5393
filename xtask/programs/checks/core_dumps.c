// What the kernel would write to a core dump: each readable mapping that lacks the flag `dd`.
#include <sys/resource.h>

#include "../check.h"

struct stretch {
    uintptr_t start, end;
};

static struct stretch dumped[8192];
static size_t dumped_count;

// Mappings that adjoin are joined.
static void list_dumped_stretches(void) {
    FILE *smaps = fopen("/proc/self/smaps", "r");
    EXPECT(smaps, "cannot open smaps: %s", strerror(errno));
    struct stretch mapping = {0, 0};
    char line[4096];
    while (fgets(line, sizeof line, smaps)) {
        uintptr_t start, end;
        if (sscanf(line, "%lx-%lx ", &start, &end) == 2) mapping = (struct stretch){start, end};
        if (strncmp(line, "VmFlags:", 8) || !strstr(line, " rd") || strstr(line, " dd")) continue;
        if (dumped_count > 0 && dumped[dumped_count - 1].end == mapping.start) {
            dumped[dumped_count - 1].end = mapping.end;
        } else {
            EXPECT(dumped_count < COUNT(dumped), "too many mappings");
            dumped[dumped_count++] = mapping;
        }
    }
    fclose(smaps);
}

static bool is_dumped(const void *block, size_t size) {
    for (size_t i = 0; i < dumped_count; i++)
        if (dumped[i].start <= (uintptr_t)block && (uintptr_t)block + size <= dumped[i].end)
            return true;
    return false;
}

static struct {
    void *block;
    size_t size;
} live[100000];
static size_t live_count;

static void keep(void *block, size_t size) {
    EXPECT(block && live_count < COUNT(live), "cannot keep a block of %zu bytes", size);
    live[live_count].block = block;
    live[live_count++].size = size;
}

static void *keep_blocks_of_every_kind(void *unused) {
    for (size_t size = 1; size < 50 * MIB; size += size / 2 + 1) keep(malloc(size), size);
    for (int i = 0; i < 20000; i++) keep(malloc(100), 100);
    for (int i = 0; i < 20; i++) keep(calloc(1, 300 * KIB), 300 * KIB);
    keep(realloc(malloc(10), 3 * MIB), 3 * MIB);
    keep(aligned_alloc(2 * MIB, 100), 100);
    return unused;
}

static void expect_live_blocks_in_a_dump(void) {
    // Memory that has been given back must return to the dump when it is used again.
    scatter(gather(8 * MIB, 100));
    malloc_trim(0);
    keep_blocks_of_every_kind(NULL);
    join(spawn(keep_blocks_of_every_kind, NULL));

    list_dumped_stretches();
    for (size_t i = 0; i < live_count; i++)
        EXPECT(is_dumped(live[i].block, live[i].size), "a dump lacks a block of %zu bytes",
               live[i].size);
}

CHECK(c, core_dumps_hold_every_live_block) { expect_live_blocks_in_a_dump(); }

CHECK(c, core_dumps_hold_every_live_block_in_scarce_address_space) {
    if (!restarted()) {
        setrlimit(RLIMIT_AS, &(struct rlimit){2 * GIB, 2 * GIB});
        restart();
    }
    expect_live_blocks_in_a_dump();
}

CHECK(c, core_dumps_leave_out_unused_reservations) {
    use_heap();
    list_dumped_stretches();
    size_t total = 0;
    for (size_t i = 0; i < dumped_count; i++) total += dumped[i].end - dumped[i].start;
    EXPECT(total < 256 * MIB, "a small program would dump %zu MiB", total / MIB);
}
