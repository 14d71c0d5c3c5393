// The allocator must leave address space to the program, and work within whatever limit it sets.
#include <dlfcn.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "../check.h"

static void limit(int resource, size_t bytes) {
    EXPECT(setrlimit(resource, &(struct rlimit){bytes, bytes}) == 0, "cannot set a limit");
}

static void *reserve(size_t size) {
    return mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

// Takes about 500 MiB more, in blocks of every kind, and writes little of it.
static void *grow_the_heap(void *unused) {
    for (size_t size = 50; size < 100 * MIB; size *= 8)
        for (size_t total = 0; total < (size < MIB ? 4 * MIB : 150 * MIB); total += size)
            EXPECT(malloc(size), "no block of %zu bytes", size);
    char *grower = painted(40 * MIB, 1);
    grower = realloc(grower, 90 * MIB);
    EXPECT(grower && is_painted(grower, 40 * MIB, 1), "a large block did not grow");
    return unused;
}

CHECK(limits, address_space_is_in_proportion_to_the_heap) {
    use_heap();
    size_t small = status_bytes("VmPeak");
    EXPECT(small < 256 * MIB, "a small program reserved %zu MiB", small / MIB);
    for (size_t total = 0; total < 8 * GIB; total += MIB) EXPECT(malloc(MIB), "no block");
    size_t large = status_bytes("VmPeak");
    EXPECT(large < 10 * GIB, "a heap of 8 GiB reserved %zu MiB", large / MIB);
}

static void live_under_a_new_limit(int resource) {
    use_heap();
    limit(resource, 2 * GIB);
    join(spawn(grow_the_heap, NULL));
    EXPECT(dlopen("libm.so.6", RTLD_NOW), "cannot load a library: %s", dlerror());
    void *own = mmap(NULL, 512 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EXPECT(own != MAP_FAILED, "no room is left for the program's own mapping");
}

CHECK(limits, address_space_may_be_limited_after_start_up) { live_under_a_new_limit(RLIMIT_AS); }

CHECK(limits, data_may_be_limited_after_start_up) { live_under_a_new_limit(RLIMIT_DATA); }

CHECK(limits, most_of_a_tight_limit_goes_to_the_heap) {
    if (!restarted()) {
        limit(RLIMIT_AS, 256 * MIB);
        restart();
    }
    size_t total = 0;
    while (malloc(100 * KIB)) total += 100 * KIB;
    EXPECT(total > 160 * MIB, "only %zu MiB of 256 could be allocated", total / MIB);
}

// A limit on data refuses a large pagemap, but not the program's inaccessible reservations.
CHECK(c, heap_grows_wherever_the_system_puts_it) {
    if (!restarted()) {
        limit(RLIMIT_DATA, 4 * GIB);
        restart();
    }
    use_heap();
    for (size_t size = 16 * GIB; size <= 4096 * GIB; size *= 16) {
        EXPECT(reserve(size) != MAP_FAILED, "cannot reserve %zu GiB", size / GIB);
        grow_the_heap(NULL);
    }
}
