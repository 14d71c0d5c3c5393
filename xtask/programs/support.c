// The helpers declared in check.h.
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "check.h"

// Odd, so that contents copied to a wrong offset do not match by chance.
enum { PERIOD = 61 };

static unsigned char pattern(size_t seed, size_t offset) { return (seed * 7 + offset) % 255 + 1; }

void paint(void *block, size_t size, size_t seed) {
    unsigned char *bytes = block;
    for (size_t i = 0; i < size && i < PERIOD; i++) bytes[i] = pattern(seed, i);
    for (size_t done = PERIOD; done < size; done *= 2)
        memcpy(bytes + done, bytes, done < size - done ? done : size - done);
}

bool is_painted(const void *block, size_t size, size_t seed) {
    const unsigned char *bytes = block;
    for (size_t i = 0; i < size && i < PERIOD; i++)
        if (bytes[i] != pattern(seed, i)) return false;
    return size <= PERIOD || memcmp(bytes, bytes + PERIOD, size - PERIOD) == 0;
}

bool is_zero(const void *block, size_t size) {
    const char *bytes = block;
    return size == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0);
}

bool is_aligned(const void *block, size_t alignment) {
    return block && (uintptr_t)block % alignment == 0;
}

void *painted(size_t size, size_t seed) {
    void *block = malloc(size);
    EXPECT(block, "no block of %zu bytes", size);
    paint(block, size, seed);
    return block;
}

void use_heap(void) {
    const size_t sizes[] = {1, 40, 40, 700, 9 * KIB, 150 * KIB};
    void *blocks[COUNT(sizes)];
    for (size_t i = 0; i < COUNT(sizes); i++) blocks[i] = painted(sizes[i], i);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        EXPECT(is_painted(blocks[i], sizes[i], i), "a block of %zu bytes changed", sizes[i]);
        free(blocks[i]);
    }
}

struct hoard gather(size_t total, size_t size) {
    struct hoard hoard = {calloc(total / size, sizeof(void *)), total / size};
    EXPECT(hoard.blocks, "no room for %zu pointers", hoard.count);
    for (size_t i = 0; i < hoard.count; i++) hoard.blocks[i] = painted(size, i);
    return hoard;
}

void scatter(struct hoard hoard) {
    for (size_t i = 0; i < hoard.count; i++) {
        EXPECT(is_painted(hoard.blocks[i], 1, i), "block %zu of %zu changed", i, hoard.count);
        free(hoard.blocks[i]);
    }
    free(hoard.blocks);
}

size_t random_below(uint64_t *state, size_t bound) {
    uint64_t mixed = *state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 31) * 0xbf58476d1ce4e5b9;
    return (mixed >> 24) % bound;
}

pthread_t spawn(void *(*run)(void *), void *argument) {
    pthread_t thread;
    int error = pthread_create(&thread, NULL, run, argument);
    EXPECT(error == 0, "cannot start a thread: %s", strerror(error));
    return thread;
}

void *join(pthread_t thread) {
    void *result;
    EXPECT(pthread_join(thread, &result) == 0, "cannot join a thread");
    return result;
}

void in_child(void (*run)(void)) {
    pid_t child = fork();
    EXPECT(child != -1, "cannot fork: %s", strerror(errno));
    if (child == 0) {
        // Ends a child that waits for a lock whose holder was left in the parent.
        alarm(60);
        run();
        _exit(0);
    }
    int status;
    EXPECT(waitpid(child, &status, 0) == child, "cannot wait: %s", strerror(errno));
    EXPECT(!WIFSIGNALED(status), "a forked child ended with %s", strsignal(WTERMSIG(status)));
    EXPECT(WEXITSTATUS(status) == 0, "a forked child failed");
}

long page_faults(void) {
    struct rusage own, children;
    getrusage(RUSAGE_SELF, &own);
    getrusage(RUSAGE_CHILDREN, &children);
    return own.ru_minflt + children.ru_minflt;
}

static const char *contents(const char *path) {
    // Some thousands of mappings fit, and the buffer is too small to get a huge page.
    static char text[MIB];
    int file = open(path, O_RDONLY);
    EXPECT(file != -1, "cannot open %s: %s", path, strerror(errno));
    size_t length = 0;
    for (ssize_t got; (got = read(file, text + length, sizeof text - 1 - length)) > 0;)
        length += got;
    close(file);
    text[length] = '\0';
    return text;
}

static size_t field_bytes(const char *path, const char *field) {
    const char *line = strstr(contents(path), field);
    EXPECT(line, "the kernel reports no %s", field);
    return strtoul(strchr(line, ':') + 1, NULL, 10) * KIB;
}

size_t status_bytes(const char *field) { return field_bytes("/proc/self/status", field); }

size_t rollup_bytes(const char *field) { return field_bytes("/proc/self/smaps_rollup", field); }

size_t mapping_count(void) {
    size_t lines = 0;
    for (const char *at = contents("/proc/self/maps"); (at = strchr(at, '\n')); at++) lines++;
    return lines;
}

bool is_mapped(const char *library) { return strstr(contents("/proc/self/maps"), library); }
