// Requests that cannot be met get an error, and lose nothing.
#include <sys/resource.h>

#include "../check.h"

#define EXPECT_NO_MEMORY(call)                                                       \
    do {                                                                             \
        errno = 0;                                                                   \
        void *answer = call;                                                         \
        EXPECT(!answer && errno == ENOMEM, #call " gave %p and errno %d for %#zx",   \
               answer, errno, size);                                                 \
    } while (0)

// Called through a pointer, so that the compiler does not take a refused block for freed.
static void *(*volatile resize)(void *, size_t) = realloc;
static void *(*volatile resize_array)(void *, size_t, size_t) = reallocarray;

static const size_t victim_sizes[] = {24, 10 * KIB, 5 * MIB};

CHECK(c, impossible_sizes_are_refused) {
    // Those near the top wrap around when rounded up to a class, a page or a huge page.
    const size_t sizes[] = {SIZE_MAX,       SIZE_MAX - 14,    SIZE_MAX - 4 * KIB, SIZE_MAX - MIB,
                            SIZE_MAX / 2,   SIZE_MAX / 2 + 1, SIZE_MAX / 2 + 2,   SIZE_MAX / 64};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t size = sizes[i];
        EXPECT_NO_MEMORY(malloc(size));
        EXPECT_NO_MEMORY(calloc(1, size));
        EXPECT_NO_MEMORY(resize(NULL, size));
        EXPECT_NO_MEMORY(aligned_alloc(64, size));
        EXPECT_NO_MEMORY(memalign(4 * MIB, size));
        EXPECT_NO_MEMORY(valloc(size));
        EXPECT_NO_MEMORY(pvalloc(size));
        void *untouched = &untouched;
        EXPECT(posix_memalign(&untouched, 256, size) == ENOMEM && untouched == &untouched,
               "posix_memalign of %#zx", size);

        for (size_t v = 0; v < COUNT(victim_sizes); v++) {
            void *victim = painted(victim_sizes[v], v);
            EXPECT_NO_MEMORY(resize(victim, size));
            EXPECT_NO_MEMORY(resize_array(victim, size, 1));
            use_heap();
            EXPECT(is_painted(victim, victim_sizes[v], v), "a refused realloc changed its block");
            free(victim);
        }
    }
}

CHECK(c, overflowing_products_are_refused) {
    void *victim = painted(100, 1);
    for (unsigned shift = 1; shift < 8 * sizeof(size_t); shift++) {
        // The product wraps to `count`, which is often a size that would be granted.
        size_t count = (size_t)1 << shift, size = SIZE_MAX / count + 2;
        EXPECT_NO_MEMORY(calloc(count, size));
        EXPECT_NO_MEMORY(calloc(size, count));
        EXPECT_NO_MEMORY(resize_array(victim, count, size));
    }
    EXPECT(is_painted(victim, 100, 1), "a refused reallocarray changed its block");
    free(victim);
}

CHECK(c, bad_alignments_are_refused) {
    const size_t invalid[] = {0, 1, 2, sizeof(void *) / 2, 12, 48, 4097, SIZE_MAX};
    for (size_t i = 0; i < COUNT(invalid); i++) {
        void *untouched = &untouched;
        EXPECT(posix_memalign(&untouched, invalid[i], 32) == EINVAL && untouched == &untouched,
               "posix_memalign took the alignment %zu", invalid[i]);

        // C libraries differ here: some refuse, and some round the alignment up.
        errno = 0;
        void *block = aligned_alloc(invalid[i], 32);
        EXPECT(block || errno == EINVAL || errno == ENOMEM, "aligned_alloc set errno %d", errno);
        free(block);
        free(memalign(invalid[i], 32));
    }
    void *block;
    EXPECT(posix_memalign(&block, SIZE_MAX / 2 + 1, 1) == ENOMEM, "half the address space");
    use_heap();
}

CHECK(c, free_keeps_errno) {
    for (size_t size = 16; size <= 64 * MIB; size *= 8) {
        struct hoard hoard = gather(size < MIB ? 4 * MIB : 2 * size, size);
        errno = EDOM;
        scatter(hoard);
        EXPECT(errno == EDOM, "freeing %zu bytes set errno to %d", size, errno);
    }
}

// Takes blocks until there are none, frees them, and returns their total size.
static size_t exhaust(size_t size) {
    static void *blocks[1 << 16];
    void *victim = painted(3000, 1);
    size_t count = 0;
    while (errno = 0, (blocks[count] = malloc(size))) {
        paint(blocks[count], 64, count);
        EXPECT(++count < COUNT(blocks), "the limit has no effect");
    }
    EXPECT(errno == ENOMEM, "running out set errno to %d", errno);
    EXPECT_NO_MEMORY(resize(victim, GIB));
    EXPECT(is_painted(victim, 3000, 1), "a refused realloc changed its block");
    free(victim);
    for (size_t i = 0; i < count; i++) {
        EXPECT(is_painted(blocks[i], 64, i), "block %zu changed", i);
        free(blocks[i]);
    }
    return count * size;
}

CHECK(c, heap_recovers_under_an_address_limit) {
    if (!restarted()) {
        // The limit must hold from before the allocator's first reservation.
        EXPECT(setrlimit(RLIMIT_AS, &(struct rlimit){500 * MIB, 500 * MIB}) == 0, "setrlimit");
        restart();
    }
    for (int round = 1; round <= 3; round++) {
        size_t total = exhaust(MIB);
        EXPECT(total >= 100 * MIB, "only %zu of 500 MiB in round %d", total / MIB, round);
        use_heap();
        scatter(gather(MIB, 64));
    }
    EXPECT(exhaust(16 * KIB) > 0, "no small blocks after large ones ran out");
    use_heap();
}
