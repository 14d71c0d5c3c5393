// The allocator under seccomp filters. `strace -f` shows which call a filter killed.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#include "../check.h"

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW(call) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), ANSWER(SECCOMP_RET_ALLOW)
#define INSTALL(...)                                   \
    do {                                               \
        struct sock_filter rules[] = {__VA_ARGS__};    \
        install((struct sock_fprog){COUNT(rules), rules}); \
    } while (0)

// The list in docs/preloading.md.
#define ALLOCATORS_CALLS                                                                        \
    ALLOW(mmap), ALLOW(munmap), ALLOW(mremap), ALLOW(mprotect), ALLOW(madvise), ALLOW(futex), \
        ALLOW(getrandom), ALLOW(clock_gettime)
// What the C library needs to start and end threads and processes.
#define PROGRAMS_CALLS                                                                      \
    ALLOW(clone), ALLOW(clone3), ALLOW(rseq), ALLOW(set_robust_list), ALLOW(rt_sigprocmask), \
        ALLOW(wait4), ALLOW(exit), ALLOW(exit_group)

// The filter binds this thread, and those that it starts.
static void install(struct sock_fprog filter) {
    EXPECT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
               prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0,
           "cannot install a filter: %s", strerror(errno));
}

// Sleeps with `futex`, for `nanosleep` is not allowed.
static void nap(void) {
    sem_t never;
    sem_init(&never, 0, 0);
    struct timespec end;
    clock_gettime(CLOCK_REALTIME, &end);
    end.tv_nsec += 10 * 1000 * 1000;
    end.tv_sec += end.tv_nsec / 1000000000;
    end.tv_nsec %= 1000000000;
    sem_timedwait(&never, &end);
}

static void *use_every_path(void *unused) {
    const size_t sizes[] = {200, 5 * KIB, 300 * KIB, 3 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++) scatter(gather(12 * MIB, sizes[i]));
    void *block = NULL;
    for (size_t size = 100; size < 200 * MIB; size *= 3) block = realloc(block, size);
    free(realloc(block, 40 * MIB));
    for (int i = 0; i < 3; i++) free(painted(34 * MIB, i));
    free(calloc(1, 20 * MIB));
    free(aligned_alloc(64 * MIB, 100));
    EXPECT(!malloc(SIZE_MAX / 64), "an impossible size was granted");
    mallinfo2();
    return unused;
}

static sem_t started, finished;
static struct hoard handed_over;

// This thread can make the allocator's calls and no others, so it cannot even end.
static void *live_in_the_strictest_sandbox(void *unused) {
    INSTALL(LOAD(nr), ALLOCATORS_CALLS, ANSWER(SECCOMP_RET_KILL_PROCESS));
    handed_over = gather(24 * MIB, 200);
    sem_post(&started);
    use_every_path(NULL);
    // A full heap stays long enough to earn huge pages, and a freed one to decay.
    struct hoard dense = gather(24 * MIB, 200);
    for (int round = 0; round < 180; round++, nap()) {
        if (round == 50) scatter(dense);
        scatter(gather(64 * KIB, 200));
    }
    malloc_trim(0);
    sem_post(&finished);
    for (;;) nap();
    return unused;
}

static void live_in_a_sandbox(void) {
    free(malloc(1));
    sem_init(&started, 0, 0);
    sem_init(&finished, 0, 0);
    spawn(live_in_the_strictest_sandbox, NULL);
    INSTALL(LOAD(nr), ALLOCATORS_CALLS, PROGRAMS_CALLS, ANSWER(SECCOMP_RET_KILL_PROCESS));

    pthread_t worker = spawn(use_every_path, NULL);
    sem_wait(&started);
    scatter(handed_over);
    if (fork() == 0) {
        join(spawn(use_every_path, NULL));
        malloc_trim(0);
        _exit(0);
    }
    join(worker);
    int status;
    EXPECT(wait(&status) != -1 && status == 0, "the forked child failed");
    sem_wait(&finished);
}

CHECK(c, sandbox_allows_only_the_listed_calls) { in_child(live_in_a_sandbox); }

static void expect_calloc_to_clear(void) {
    for (size_t size = 600; size < 20 * MIB; size *= 12) {
        scatter(gather(32 * MIB, size));
        malloc_trim(0);
        for (size_t total = 0; total < 32 * MIB; total += size) {
            void *block = calloc(1, size);
            EXPECT(block && is_zero(block, size), "calloc of %zu has old bytes", size);
        }
    }
}

#define UNLESS_MADVISE_SKIP(count) LOAD(nr), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, count)
#define PRETEND ANSWER(SECCOMP_RET_ERRNO | 0)

CHECK(c, sandbox_begins_to_ignore_advice) {
    expect_calloc_to_clear();
    INSTALL(UNLESS_MADVISE_SKIP(1), PRETEND, ANSWER(SECCOMP_RET_ALLOW));
    expect_calloc_to_clear();
}

// Like an emulator, it refuses an address inside a page, and ignores the rest.
CHECK(c, sandbox_ignores_valid_advice_from_the_start) {
    if (!restarted()) {
        INSTALL(UNLESS_MADVISE_SKIP(3), LOAD(args[0]),
                BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, 4 * KIB - 1, 1, 0), PRETEND,
                ANSWER(SECCOMP_RET_ALLOW));
        restart();
    }
    expect_calloc_to_clear();
}
