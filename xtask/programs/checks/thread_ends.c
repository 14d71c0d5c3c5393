// Threads that use the heap when it is too late for any hook, and what ended threads cost.
#include <limits.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "../check.h"

static sem_t may_end, is_ending;

static void *wait_and_end(void *unused) {
    sem_wait(&may_end);
    sem_post(&is_ending);
    return unused;
}

// glibc frees its records of old stacks on a detached thread, after that thread's last destructor.
CHECK(c, bursts_of_threads_that_never_allocate_leak_nothing) {
    enum { BURSTS = 12, THREADS = 500 };
    sem_init(&may_end, 0, 0);
    sem_init(&is_ending, 0, 0);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    uint64_t random = 1;
    size_t warm = 0;
    for (int burst = 0; burst < BURSTS; burst++) {
        if (burst == 2) warm = status_bytes("VmRSS");
        for (int i = 0; i < THREADS; i++) {
            // Stacks of many sizes seldom give two threads the same id.
            pthread_attr_setstacksize(&attributes, MIB + 64 * KIB * random_below(&random, 64));
            EXPECT(!pthread_create(&(pthread_t){0}, &attributes, wait_and_end, NULL), "no thread");
        }
        for (int i = 0; i < THREADS; i++) {
            sem_post(&may_end);
            sem_wait(&is_ending);
        }
        while (status_bytes("Threads") > KIB) usleep(1000);
    }
    size_t end = status_bytes("VmRSS");
    EXPECT(end < warm + 3 * MIB, "the bursts left %zu KiB", (end - warm) / KIB);
}

static pthread_key_t late_key;
static _Thread_local int rounds;
static void (*last_act)(void);
static struct hoard bequest;

static void count_rounds(void *word) {
    if (++rounds == PTHREAD_DESTRUCTOR_ITERATIONS) last_act();
    else pthread_setspecific(late_key, word);
}

static void *arm_late_key(void *unused) {
    pthread_setspecific(late_key, &late_key);
    return unused;
}

// Each thread's stack ends at a new address, so no thread has the id of an earlier one.
static void expect_no_growth_from(void (*act)(void), bool bequeaths) {
    enum { WARM_UP = 300, THREADS = 2000, STACK = 256 * 1024, SHIFT = 256 };
    use_heap();
    last_act = act;
    EXPECT(pthread_key_create(&late_key, count_rounds) == 0, "no key");
    size_t room = STACK + THREADS * SHIFT, warm = 0;
    char *stacks = mmap(NULL, room, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EXPECT(stacks != MAP_FAILED, "no room for stacks");
    memset(stacks, 0, room);
    for (int i = 0; i < THREADS; i++) {
        if (i == WARM_UP) warm = status_bytes("VmRSS");
        if (bequeaths) bequest = gather(4 * KIB, 64);
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, stacks + i * SHIFT, STACK);
        pthread_t thread;
        EXPECT(pthread_create(&thread, &attributes, arm_late_key, NULL) == 0, "no thread");
        join(thread);
    }
    size_t end = status_bytes("VmRSS");
    EXPECT(end < warm + 2 * MIB, "%d threads left %zu KiB", THREADS - WARM_UP, (end - warm) / KIB);
}

static void free_bequest(void) { scatter(bequest); }

CHECK(c, late_allocators_with_new_ids_leak_nothing) { expect_no_growth_from(use_heap, false); }

CHECK(c, late_freers_with_new_ids_leak_nothing) { expect_no_growth_from(free_bequest, true); }

static pthread_barrier_t all_started;

static void *allocate_and_meet(void *unused) {
    free(painted(100, 1));
    pthread_barrier_wait(&all_started);
    return unused;
}

static void nothing(void) {}

// The page faults of one fork, in parent and child together.
static long faults_of_a_fork(void) {
    struct rusage before[2], after[2];
    in_child(nothing);
    getrusage(RUSAGE_SELF, &before[0]);
    getrusage(RUSAGE_CHILDREN, &before[1]);
    in_child(nothing);
    getrusage(RUSAGE_SELF, &after[0]);
    getrusage(RUSAGE_CHILDREN, &after[1]);
    return after[0].ru_minflt - before[0].ru_minflt + after[1].ru_minflt - before[1].ru_minflt;
}

CHECK(c, fork_touches_no_state_of_ended_threads) {
    static pthread_t threads[600];
    use_heap();
    long alone = faults_of_a_fork();
    pthread_barrier_init(&all_started, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(allocate_and_meet, NULL);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    long later = faults_of_a_fork();
    EXPECT(later < alone + 60, "a fork took %ld faults, and takes %ld now", alone, later);
}
