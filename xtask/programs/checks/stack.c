// How much stack the allocator's calls take. Each runs on a painted stack of its own.
#include <limits.h>
#include <ucontext.h>

#include "../check.h"

enum { MOST_STACK = 2 * KIB, PAINT = 0xa5 };

static _Alignas(16) unsigned char stack[64 * KIB];
static size_t deepest;
static const char *deepest_call;
static size_t deepest_size;

// The arguments and the result of the call being measured.
static void *block;
static size_t size;

static void call_malloc(void) { block = malloc(size); }
static void call_calloc(void) { block = calloc(1, size); }
static void call_aligned_alloc(void) { block = aligned_alloc(64 * KIB, size); }
static void call_realloc(void) { block = realloc(block, size); }
static void call_free(void) { free(block); }
static void call_malloc_trim(void) { malloc_trim(0); }

static void *measure(const char *name, void (*call)(void), void *given, size_t wanted) {
    static ucontext_t caller, callee;
    static bool is_painted;
    if (!is_painted) memset(stack, PAINT, sizeof stack);
    is_painted = true;
    block = given;
    size = wanted;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    callee.uc_link = &caller;
    makecontext(&callee, call, 0);
    swapcontext(&caller, &callee);

    // The paint is never renewed, so only a new record has to be looked for.
    size_t untouched = sizeof stack - deepest;
    if (stack[0] != PAINT || memcmp(stack, stack + 1, untouched - 1) != 0) {
        for (untouched = 0; stack[untouched] == PAINT;) untouched++;
        deepest = sizeof stack - untouched;
        deepest_call = name;
        deepest_size = size;
    }
    return block;
}

#define MEASURE(function, given, wanted) measure(#function, call_##function, given, wanted)

static void *blocks[3000];

static void *allocate_all(void *unused) {
    uint64_t random = 1;
    for (size_t i = 0; i < COUNT(blocks); i++) {
        size_t wanted = 1 + random_below(&random, (size_t)16 << random_below(&random, 18));
        blocks[i] = i % 50 == 1 ? MEASURE(aligned_alloc, NULL, wanted)
                    : i % 9 == 1 ? MEASURE(calloc, NULL, wanted)
                                 : MEASURE(malloc, NULL, wanted);
        EXPECT(blocks[i], "no block of %zu bytes", wanted);
    }
    return unused;
}

// Every other block goes first, which fills the trees of free runs. The rest then merge with those.
static void *free_all(void *unused) {
    for (size_t first = 0; first < 2; first++)
        for (size_t i = first; i < COUNT(blocks); i += 2) MEASURE(free, blocks[i], 0);
    return unused;
}

static void grow_and_shrink(void) {
    void *grower = NULL;
    for (size_t wanted = 1; wanted < 300 * MIB; wanted *= 3) grower = MEASURE(realloc, grower, wanted);
    for (size_t wanted = 100 * MIB; wanted > 0; wanted /= 5) grower = MEASURE(realloc, grower, wanted);
    MEASURE(free, grower, 0);
}

// Long enough for free memory to decay, within whichever call notices the time.
static void stay_quiet(void) {
    for (int round = 0; round < 40; round++, usleep(40 * 1000)) {
        for (size_t i = 0; i < 100; i++) blocks[i] = MEASURE(malloc, NULL, i % 10 ? 3000 : 300 * KIB);
        for (size_t i = 0; i < 100; i++) MEASURE(free, blocks[i], 0);
    }
}

CHECK(c, no_call_takes_more_than_2_kib_of_stack) {
    // The dynamic linker takes several KiB to bind a function at its first call.
    if (!restarted()) {
        setenv("LD_BIND_NOW", "1", 1);
        restart();
    }
    allocate_all(NULL);
    grow_and_shrink();
    join(spawn(free_all, NULL));
    join(spawn(allocate_all, NULL));
    free_all(NULL);
    stay_quiet();
    allocate_all(NULL);
    MEASURE(malloc_trim, NULL, 0);
    free_all(NULL);
    MEASURE(malloc_trim, NULL, 0);
    // A refusal makes the heap give up what it holds, and try again.
    EXPECT(!MEASURE(malloc, NULL, SIZE_MAX / 64), "an impossible size was granted");
    printf("%zu bytes, in %s of %zu\n", deepest, deepest_call, deepest_size);
    EXPECT(deepest <= MOST_STACK, "%s of %zu took %zu bytes", deepest_call, deepest_size, deepest);
}

static void *use_heap_with_a_third_of_the_stack_taken(void *unused) {
    char taken[5 * KIB];
    paint(taken, sizeof taken, 0);
    use_heap();
    free(realloc(painted(40 * MIB, 0), 80 * MIB));
    EXPECT(is_painted(taken, sizeof taken, 0), "the stack was overwritten");
    return unused;
}

CHECK(c, a_thread_with_the_least_stack_allocates) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    EXPECT(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) == 0, "the size was refused");
    pthread_t thread;
    EXPECT(pthread_create(&thread, &attributes, use_heap_with_a_third_of_the_stack_taken, NULL) == 0,
           "cannot start a thread");
    join(thread);
}
