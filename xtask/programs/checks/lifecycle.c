// Allocation at the edges of a process's and a thread's life.
#include <dlfcn.h>
#include <limits.h>

#include "../check.h"

static void *early_block;

static void nothing(void) {}

// Goes past any thread cache, to the allocator's locks.
static void use_whole_heap(void) {
    use_heap();
    free(painted(9 * MIB, 1));
}

static bool is_running(const char *check, int count, char **arguments) {
    return count > 1 && strcmp(arguments[1], check) == 0;
}

// The loader runs this before any library's constructors, the allocator's included.
static void before_constructors(int count, char **arguments, char **environment) {
    (void)environment;
    if (is_running("malloc_works_before_constructors", count, arguments)) {
        use_heap();
        early_block = painted(200, 1);
    }
    // With glibc's inline keys all taken, setting the allocator's own key calls calloc.
    if (is_running("malloc_works_inside_setspecific", count, arguments))
        for (int i = 0; i < 40; i++) pthread_key_create(&(pthread_key_t){0}, NULL);
    // Once a static table of handlers is full, glibc allocates while it holds the table's lock.
    if (is_running("first_malloc_inside_atfork", count, arguments))
        for (int i = 0; i < 100; i++) pthread_atfork(nothing, nothing, nothing);
    if (is_running("first_malloc_inside_atexit", count, arguments))
        for (int i = 0; i < 100; i++) atexit(nothing);
    if (is_running("fork_handlers_allocate", count, arguments))
        pthread_atfork(use_whole_heap, use_whole_heap, use_whole_heap);
}
__attribute__((used, section(".preinit_array")))
static void (*const run_early)(int, char **, char **) = before_constructors;

static void *thread_using_heap(void *unused) {
    use_heap();
    return unused;
}

CHECK(c, malloc_works_before_constructors) {
    EXPECT(early_block && is_painted(early_block, 200, 1), "the early block is lost");
    early_block = realloc(early_block, 90 * KIB);
    EXPECT(early_block && is_painted(early_block, 200, 1), "the early block cannot grow");
    free(early_block);
}

CHECK(c, malloc_works_inside_setspecific) {
    use_heap();
    for (int i = 0; i < 50; i++) join(spawn(thread_using_heap, NULL));
}

CHECK(c, first_malloc_inside_atfork) {
    use_heap();
    in_child(use_heap);
}

CHECK(c, first_malloc_inside_atexit) { use_heap(); }

// Handlers registered before the allocator's run while it is prepared for the fork.
CHECK(c, fork_handlers_allocate) {
    use_heap();
    pthread_atfork(use_whole_heap, use_whole_heap, use_whole_heap);
    in_child(use_heap);
    use_heap();
}

static void *kept_until_exit;

static void exit_handler(void) { use_heap(); }

__attribute__((destructor)) static void last_use(void) {
    if (!kept_until_exit) return;
    EXPECT(is_painted(kept_until_exit, 5000, 1), "a block changed during exit");
    free(kept_until_exit);
    use_heap();
}

CHECK(c, malloc_works_during_exit) {
    // Enough handlers that atexit itself allocates, and exit frees.
    for (int i = 0; i < 200; i++) EXPECT(atexit(exit_handler) == 0, "atexit failed");
    kept_until_exit = painted(5000, 1);
}

// The loader allocates its error text, and frees it as the thread ends.
static void *use_loader(void *unused) {
    EXPECT(!dlsym(RTLD_DEFAULT, "no_such_symbol") && dlerror(), "dlsym found no error");
    void *library = dlopen("libm.so.6", RTLD_NOW);
    EXPECT(library && dlsym(library, "cos"), "%s", dlerror());
    dlclose(library);
    EXPECT(!dlsym(RTLD_NEXT, "nor_this_one"), "dlsym invented a symbol");
    return unused;
}

CHECK(c, malloc_works_inside_dlsym) {
    use_loader(NULL);
    for (int i = 0; i < 20; i++) join(spawn(use_loader, NULL));
    use_heap();
}

static pthread_key_t key;
static size_t last_rounds;
static _Thread_local int rounds;

static void destructor(void *block) {
    bool is_last = ++rounds == PTHREAD_DESTRUCTOR_ITERATIONS;
    // A thread without a block of its own waits for the last round to allocate at all.
    if (block != &key) {
        EXPECT(is_painted(block, 600, 1), "a thread's block changed as it ended");
        free(block);
        free(painted(12 * KIB, 2));
        if (!is_last) block = painted(600, 1);
    }
    if (is_last) {
        use_heap();
        last_rounds++;
    } else {
        pthread_setspecific(key, block);
    }
}

static void *arm_destructor(void *has_block) {
    pthread_setspecific(key, has_block ? painted(600, 1) : (void *)&key);
    return NULL;
}

static void expect_no_growth_over_threads(void *has_block) {
    enum { WARM_UP = 300, THREADS = 4000 };
    // The allocator makes its key first, so in each round its destructor precedes ours.
    join(spawn(thread_using_heap, NULL));
    EXPECT(pthread_key_create(&key, destructor) == 0, "no key");
    size_t warm = 0;
    for (int i = 0; i < THREADS; i++) {
        if (i == WARM_UP) warm = status_bytes("VmRSS");
        join(spawn(arm_destructor, has_block));
    }
    EXPECT(last_rounds == THREADS, "%zu threads reached the last round", last_rounds);
    size_t end = status_bytes("VmRSS");
    EXPECT(end < warm + 4 * MIB, "%d threads left %zu KiB", THREADS - WARM_UP, (end - warm) / KIB);
}

CHECK(c, thread_destructors_allocate_in_every_round) { expect_no_growth_over_threads(&key); }

CHECK(c, first_malloc_in_the_last_destructor_round) { expect_no_growth_over_threads(NULL); }

static void *outlive_main(void *block) {
    usleep(20000);
    EXPECT(is_painted(block, 300, 1), "the main thread's block changed");
    free(block);
    use_heap();
    return NULL;
}

CHECK(c, main_thread_ends_first) {
    spawn(outlive_main, painted(300, 1));
    pthread_exit(NULL);
}
