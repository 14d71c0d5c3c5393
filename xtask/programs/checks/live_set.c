// Resident memory follows the live set, whatever the threads do. These checks need the real kernel
// and C library. Those that do not are in crates/presets/tests/live_set.
#include <semaphore.h>

#include "../check.h"

// The most that a parked thread caches, and that all threads together cache beyond that.
#define THREAD_CACHE (256 * KIB)
#define SHARED_RESERVE (1792 * KIB)
// A thread's stack, and the allocator's record of it.
#define THREAD_ITSELF (32 * KIB)
// The program, the allocator's map and its other records.
#define OVERHEAD (6 * MIB)

static size_t parked_count;
static sem_t has_parked;

static void *work_and_park(void *work) {
    ((void (*)(void))work)();
    sem_post(&has_parked);
    for (;;) pause();
    return NULL;
}

// Returns once a new thread has done the work. That thread never runs again.
static void park_after(void (*work)(void)) {
    if (parked_count++ == 0) sem_init(&has_parked, 0, 0);
    spawn(work_and_park, work);
    sem_wait(&has_parked);
}

static size_t parked_allowance(void) {
    return parked_count * (THREAD_CACHE + THREAD_ITSELF) + SHARED_RESERVE + OVERHEAD;
}

#define RESULT (18 * MIB)
static struct hoard result;

static void build_result(void) { result = gather(RESULT, 200 + 72 * parked_count); }

CHECK(live_set, workers_in_turn_share_one_results_memory) {
    for (int worker = 0; worker < 20; worker++) {
        park_after(build_result);
        scatter(result);
    }
    EXPECT_BELOW("VmHWM", RESULT * 3 / 2 + parked_allowance());
    malloc_trim(0);
    EXPECT_BELOW("RssAnon", parked_allowance());
    size_t counted = mallinfo2().uordblks;
    EXPECT(counted < parked_count * THREAD_CACHE + SHARED_RESERVE, "%zu bytes in use", counted);
}

static void build_and_free_in_hash_order(void) {
    struct hoard hoards[] = {gather(RESULT / 3, 90), gather(RESULT / 3, 350 + 40 * parked_count),
                             gather(RESULT / 3, 1400 + 300 * parked_count)};
    uint64_t random = parked_count;
    for (size_t i = 0; i < COUNT(hoards); i++) {
        for (size_t left = hoards[i].count; left > 0; left--) {
            void **chosen = &hoards[i].blocks[random_below(&random, left)];
            free(*chosen);
            *chosen = hoards[i].blocks[left - 1];
        }
        free(hoards[i].blocks);
    }
}

CHECK(live_set, workers_that_free_in_hash_order_pin_nothing) {
    for (int worker = 0; worker < 20; worker++) park_after(build_and_free_in_hash_order);
    EXPECT_BELOW("VmHWM", RESULT * 3 / 2 + parked_allowance());
}

static void use_many_sizes(void) {
    for (int round = 0; round < 3; round++)
        for (size_t size = 24; size < 200 * KIB; size += size / 3)
            scatter(gather(size < KIB ? 60 * size : 60 * KIB + 2 * size, size));
}

CHECK(live_set, hundreds_of_parked_threads_stay_within_their_bound) {
    for (int worker = 0; worker < 260; worker++) park_after(use_many_sizes);
    malloc_trim(0);
    EXPECT_BELOW("RssAnon", parked_allowance());
}

// Keeps one block in `spacing`, and returns the most memory that those can lie on.
static size_t leave_survivors(size_t size, size_t spacing) {
    struct hoard hoard = gather(70 * MIB, size);
    for (size_t i = 0; i < hoard.count; i++)
        if (i % spacing != 0) free(hoard.blocks[i]);
    free(hoard.blocks);
    return hoard.count / spacing * (sysconf(_SC_PAGESIZE) + size);
}

CHECK(live_set, trim_returns_pages_between_survivors) {
    size_t pinned = leave_survivors(208, 290) + leave_survivors(1100, 55);
    malloc_trim(0);
    EXPECT_BELOW("RssAnon", pinned + OVERHEAD);
}

CHECK(live_set, pages_between_survivors_return_by_themselves) {
    size_t limit = leave_survivors(208, 290) + 2 * OVERHEAD;
    // The bound only ends a failing run.
    for (int round = 0; round < 4000 && status_bytes("RssAnon") >= limit; round++) {
        free(painted(72, 0));
        usleep(5000);
    }
    EXPECT_BELOW("RssAnon", limit);
}

CHECK(live_set, a_huge_block_is_reused_without_faults) {
    // A pause of the machine may let the block decay, so a few cold rounds are allowed.
    int cold_rounds = 0;
    for (int round = 0; round < 30; round++) {
        long before = page_faults();
        free(painted(41 * MIB + 100, round));
        cold_rounds += page_faults() > before;
    }
    EXPECT(cold_rounds < 6, "it faulted in %d of 30 uses", cold_rounds);
}
