// The purger thread's life beside the program's own threads.
#include <semaphore.h>

#include "../check.h"

static void start_with_purger(void) {
    if (restarted()) return;
    setenv("RANGEFORGE_PURGER", "1", 1);
    restart();
}

static size_t thread_count(void) { return status_bytes("Threads") / KIB; }

// The bound only ends a failing run.
static void await_thread_count(size_t count) {
    for (int round = 0; round < 2000 && thread_count() != count; round++) usleep(10000);
    EXPECT(thread_count() == count, "there are %zu threads, not %zu", thread_count(), count);
}

static void *use_heap_for_a_while(void *unused) {
    use_heap();
    usleep(250000);
    return unused;
}

// No signal reaches the purger, so only the runner's time limit ends a failing run.
CHECK(c, the_purger_ends_after_the_last_thread) {
    start_with_purger();
    EXPECT(thread_count() == 2, "there is no purger");
    spawn(use_heap_for_a_while, NULL);
    pthread_exit(NULL);
}

static void *allocate_after_the_purger_has_ended(void *unused) {
    // A main thread that has ended still counts.
    await_thread_count(2);
    use_heap();
    usleep(350000);
    EXPECT(thread_count() == 3, "the purger did not come back, or did not stay");
    return unused;
}

CHECK(c, the_purger_comes_back_for_a_thread_that_outlives_main) {
    start_with_purger();
    spawn(allocate_after_the_purger_has_ended, NULL);
    pthread_exit(NULL);
}

static void free_much_and_sleep(void) {
    EXPECT(thread_count() == 2, "the daemon has no purger");
    scatter(gather(96 * MIB, 3 * KIB));
    for (int round = 0; round < 2000 && status_bytes("VmRSS") >= 32 * MIB; round++) usleep(15000);
    EXPECT(status_bytes("VmRSS") < 32 * MIB, "%zu MiB stay", status_bytes("VmRSS") / MIB);
}

static void fork_again(void) { in_child(free_much_and_sleep); }

CHECK(frugal, a_forked_daemon_has_a_purger) {
    start_with_purger();
    in_child(fork_again);
}
