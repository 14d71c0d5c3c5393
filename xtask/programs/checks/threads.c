// Blocks that change threads, and forks among threads.
#include <stdatomic.h>

#include "../check.h"

struct parcel {
    size_t size;
    char bytes[];
};

static struct parcel *_Atomic lockers[1500];

static void open_parcel(struct parcel *parcel, bool grow) {
    if (!parcel) return;
    if (grow) parcel = realloc(parcel, sizeof *parcel + 2 * parcel->size);
    EXPECT(parcel && is_painted(parcel->bytes, parcel->size, parcel->size), "a parcel changed");
    free(parcel);
}

static void *post_parcels(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (int i = 0; i < 120000; i++) {
        size_t bits = 3 + random_below(&random, i % 64 ? 8 : 17);
        size_t size = random_below(&random, (size_t)1 << bits);
        struct parcel *parcel = malloc(sizeof *parcel + size);
        EXPECT(parcel, "no parcel of %zu bytes", size);
        parcel->size = size;
        paint(parcel->bytes, size, size);
        size_t locker = random_below(&random, COUNT(lockers));
        open_parcel(atomic_exchange(&lockers[locker], parcel), i % 11 == 0);
    }
    return NULL;
}

CHECK(c, threads_free_each_others_blocks) {
    pthread_t threads[8];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(post_parcels, (void *)i);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    for (size_t i = 0; i < COUNT(lockers); i++) open_parcel(lockers[i], false);
}

static void *only_free(void *hoard) {
    scatter(*(struct hoard *)hoard);
    return NULL;
}

CHECK(c, threads_that_only_free_strand_nothing) {
    size_t warm = 0;
    for (size_t round = 0; round < 3000; round++) {
        if (round == 600) warm = status_bytes("VmRSS");
        // Some threads free too little to fill a batch of remote frees.
        const size_t totals[] = {8 * KIB, 8 * KIB, 200 * KIB}, sizes[] = {48, 2 * KIB, 100 * KIB};
        struct hoard hoard = gather(totals[round % 3], sizes[round % 3]);
        join(spawn(only_free, &hoard));
    }
    size_t end = status_bytes("VmRSS");
    EXPECT(end < warm + 6 * MIB, "resident memory grew by %zu KiB", (end - warm) / KIB);
}

static atomic_bool forks_are_done;

// Large blocks left untouched keep a thread inside the allocator's locks most of the time.
static void take_locks(uint64_t *random) {
    void *blocks[16];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = malloc(1 + (random_below(random, 4 * MIB) >> random_below(random, 14)));
        EXPECT(blocks[i], "no memory");
    }
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
}

static void *brief_thread(void *random) {
    take_locks(random);
    return NULL;
}

static void *stay_busy(void *in_new_threads) {
    uint64_t random = (uintptr_t)&random;
    while (!forks_are_done) {
        if (in_new_threads) join(spawn(brief_thread, &random));
        take_locks(&random);
    }
    return NULL;
}

static void after_fork(void) {
    uint64_t random = getpid();
    take_locks(&random);
    join(spawn(brief_thread, &random));
    use_heap();
    malloc_trim(0);
}

static void after_fork_and_again(void) {
    after_fork();
    in_child(after_fork);
}

CHECK(c, children_allocate_after_a_busy_fork) {
    pthread_t steady = spawn(stay_busy, NULL), changing = spawn(stay_busy, &forks_are_done);
    for (int i = 0; i < 200; i++) in_child(i % 10 ? after_fork : after_fork_and_again);
    forks_are_done = true;
    join(steady);
    join(changing);
}
