// What a fork costs, counted in pages. After a fork, the first write to each page is a fault.
#include "../check.h"

static struct hoard loaded[3];

static void read_and_work_lightly(void) {
    size_t before = rollup_bytes("Private_Dirty");
    // This is long enough for many ticks, and for two periods of decay.
    for (int round = 0; round < 220; round++, usleep(10000)) {
        struct hoard hoard = loaded[round % COUNT(loaded)];
        size_t index = round % hoard.count;
        EXPECT(is_painted(hoard.blocks[index], 100, index), "an inherited block changed");
        scatter(gather(40 * KIB, 130));
    }
    size_t copied = rollup_bytes("Private_Dirty") - before;
    EXPECT(copied < 3 * MIB, "the child has %zu KiB of its own", copied / KIB);
}

CHECK(live_set, a_child_that_only_reads_keeps_sharing) {
    // Blocks that are filled late get small pages, which an allocator may want to gather.
    const size_t size = 5 * MIB;
    static void *tables[14];
    for (size_t i = 0; i < COUNT(tables); i++) EXPECT(tables[i] = malloc(size), "no table");
    for (size_t i = 0; i < COUNT(tables); i++) paint(tables[i], size, i);
    loaded[0] = (struct hoard){tables, COUNT(tables)};
    loaded[1] = gather(12 * MIB, 260);
    loaded[2] = gather(12 * MIB, 70 * KIB);
    in_child(read_and_work_lightly);
}

static void nothing(void) {}

// The faults of one fork, in the parent and in a child that does nothing.
static long faults_of_a_fork(void) {
    // The first fork in a process also pays for binding symbols.
    in_child(nothing);
    long before = page_faults();
    in_child(nothing);
    return page_faults() - before;
}

static pthread_barrier_t all_started;

static void *use_heap_with_all_others(void *unused) {
    free(painted(56, 0));
    pthread_barrier_wait(&all_started);
    return unused;
}

CHECK(live_set, fork_pays_nothing_for_threads_that_are_gone) {
    pthread_t threads[700];
    use_heap();
    long alone = faults_of_a_fork();
    pthread_barrier_init(&all_started, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(use_heap_with_all_others, NULL);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    long after = faults_of_a_fork();
    EXPECT(after < alone + 100, "a fork took %ld faults, and %ld before the threads", after, alone);
}

// The faults show how many of the parent's pages one call has written to.
static void allocate_and_count_pages(void) {
    for (size_t i = 0; i < 30000; i++) {
        long before = page_faults();
        EXPECT(malloc(1 + i % 700), "no memory");
        long pages = page_faults() - before;
        EXPECT(pages < 600, "one malloc wrote to %ld pages", pages);
    }
}

static void *free_in_a_scattered_order(void *argument) {
    struct hoard *hoard = argument;
    // The step is a prime, so it comes to each block once.
    for (uint64_t i = 0; i < hoard->count; i++) free(hoard->blocks[i * 7919 % hoard->count]);
    return NULL;
}

CHECK(live_set, no_malloc_walks_through_millions_of_remote_frees) {
    struct hoard hoard = gather(2500000 * 40, 40);
    join(spawn(free_in_a_scattered_order, &hoard));
    in_child(allocate_and_count_pages);
}
