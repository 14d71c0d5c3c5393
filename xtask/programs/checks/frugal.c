// What a preset that is marked frugal promises about memory. Nothing here depends on speed.
#include <semaphore.h>

#include "../check.h"

static void allocate_and_free_a_burst(void) {
    struct hoard hoards[] = {gather(64 * MIB, 80), gather(64 * MIB, 2500),
                             gather(64 * MIB, 120 * KIB), gather(64 * MIB, 7 * MIB)};
    for (size_t i = 0; i < COUNT(hoards); i++) scatter(hoards[i]);
}

// Works lightly until memory has gone back. Counting rounds, not seconds, gives a slow machine
// more time, and the bound is there only to end a failing run.
static void expect_memory_to_return(void) {
    for (int round = 0; round < 2000 && status_bytes("VmRSS") >= 32 * MIB; round++) {
        scatter(gather(48 * KIB, 160));
        usleep(15000);
    }
    EXPECT_BELOW("VmRSS", 32 * MIB);
}

CHECK(frugal, a_small_program_stays_small) {
    for (size_t size = 6; size < 5 * KIB; size *= 2) painted(size, 0);
    EXPECT_BELOW("RssAnon", MIB);
}

CHECK(frugal, calloc_touches_no_fresh_page) {
    for (size_t size = 200 * MIB; size <= GIB; size += 50 * MIB) {
        char *block = calloc(size, 1);
        EXPECT(block && is_zero(block + size / 2, 100), "calloc of %zu MiB", size / MIB);
        free(block);
    }
    EXPECT_BELOW("VmHWM", 32 * MIB);
}

CHECK(frugal, large_blocks_grow_without_a_copy) {
    const size_t step = 32 * MIB, steps = 6;
    char *block = NULL;
    for (size_t i = 0; i < steps; i++) {
        block = realloc(block, (i + 1) * step);
        EXPECT(block, "cannot grow");
        paint(block + i * step, step, i);
    }
    block = realloc(block, 3 * steps * step);
    for (size_t i = 0; i < steps; i++)
        EXPECT(block && is_painted(block + i * step, step, i), "part %zu changed", i);
    EXPECT_BELOW("VmHWM", (steps + 2) * step);
}

CHECK(frugal, a_reused_large_block_stays_warm) {
    const size_t sizes[] = {300 * KIB, MIB + 1, 7 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        // A pause of the machine may let the block decay, so a few cold rounds are allowed.
        int cold_rounds = 0;
        for (int round = 0; round < 300; round++) {
            long before = page_faults();
            free(painted(sizes[i], round));
            cold_rounds += page_faults() > before;
        }
        EXPECT(cold_rounds < 30, "%zu KiB faulted in %d of 300 uses", sizes[i] / KIB, cold_rounds);
    }
}

CHECK(frugal, trim_returns_memory_at_once) {
    allocate_and_free_a_burst();
    malloc_trim(0);
    EXPECT_BELOW("VmRSS", 16 * MIB);
}

CHECK(frugal, freed_memory_returns_by_itself) {
    allocate_and_free_a_burst();
    expect_memory_to_return();
}

static struct hoard produce;
static sem_t produced;

static void *produce_and_end(void *unused) {
    produce = gather(192 * MIB, 320);
    return unused;
}

CHECK(frugal, an_ended_threads_memory_returns) {
    join(spawn(produce_and_end, NULL));
    scatter(produce);
    expect_memory_to_return();
}

static void *produce_and_sleep(void *unused) {
    produce = gather(192 * MIB, 300 * KIB);
    sem_post(&produced);
    pause();
    return unused;
}

CHECK(frugal, a_sleeping_threads_large_blocks_return) {
    sem_init(&produced, 0, 0);
    spawn(produce_and_sleep, NULL);
    sem_wait(&produced);
    scatter(produce);
    expect_memory_to_return();
}

CHECK(frugal, the_purger_serves_an_idle_program) {
    if (!restarted()) {
        setenv("RANGEFORGE_PURGER", "1", 1);
        restart();
    }
    allocate_and_free_a_burst();
    for (int round = 0; round < 2000 && status_bytes("VmRSS") >= 32 * MIB; round++) usleep(15000);
    EXPECT_BELOW("VmRSS", 32 * MIB);
}
