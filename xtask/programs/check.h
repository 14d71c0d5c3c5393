// What the C and C++ checks share. They know the allocator only through the standard API.
#ifndef CHECK_H
#define CHECK_H

#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#endif

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define COUNT(array) (sizeof(array) / sizeof *(array))

// Defines a check, which gets a process to itself. `group` says which presets must pass it.
#define CHECK(group, name)                                         \
    static void name(void);                                        \
    __attribute__((constructor)) static void enrol_##name(void) {  \
        enrol(#group, #name, name);                                \
    }                                                              \
    static void name(void)

#define EXPECT(condition, ...) ((condition) ? (void)0 : fail(__FILE__, __LINE__, __VA_ARGS__))

#define EXPECT_BELOW(field, limit)                                         \
    EXPECT(status_bytes(field) < (limit), field " is %zu KiB, over %zu", \
           status_bytes(field) / KIB, (limit) / KIB)

void enrol(const char *group, const char *name, void (*run)(void));
__attribute__((noreturn, format(printf, 3, 4)))
void fail(const char *file, int line, const char *format, ...);

// Starts the running check again in a new program image, where `restarted` is true.
__attribute__((noreturn)) void restart(void);
bool restarted(void);

// A pattern with no zero byte, which differs by seed and by offset.
void paint(void *block, size_t size, size_t seed);
bool is_painted(const void *block, size_t size, size_t seed);
bool is_zero(const void *block, size_t size);
bool is_aligned(const void *block, size_t alignment);
void *painted(size_t size, size_t seed);

// Allocates, verifies and frees a few blocks of each kind.
void use_heap(void);

// Written blocks, and the array that holds them.
struct hoard {
    void **blocks;
    size_t count;
};
struct hoard gather(size_t total, size_t size);
void scatter(struct hoard hoard);

size_t random_below(uint64_t *state, size_t bound);
pthread_t spawn(void *(*run)(void *), void *argument);
void *join(pthread_t thread);
void in_child(void (*run)(void));

// The faults of this process so far, and of the children that it has waited for.
long page_faults(void);

// These read /proc without allocating.
size_t status_bytes(const char *field);
size_t rollup_bytes(const char *field);
size_t mapping_count(void);
bool is_mapped(const char *library);

#ifdef __cplusplus
}
#endif
#endif
