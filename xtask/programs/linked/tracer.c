// Wraps the C library's system calls as a tracer does, and allocates in each wrapper.
#include <dlfcn.h>
#include <stdlib.h>

#include "require.h"

static _Thread_local int depth;

static void trace(void) {
    if (depth++ == 0) {
        // Too large for any cache, so it needs the allocator's locks.
        void *record = malloc(40 << 20);
        REQUIRE(record);
        free(record);
    }
    depth--;
}

// Each of these takes at most seven words and returns one, in registers or on the stack alike.
#define WRAP(name)                                                                  \
    long wrap_##name(long, long, long, long, long, long, long) __asm__(#name);      \
    long wrap_##name(long a, long b, long c, long d, long e, long f, long g) {      \
        trace();                                                                    \
        __typeof__(wrap_##name) *next = dlsym(RTLD_NEXT, #name);                    \
        return next(a, b, c, d, e, f, g);                                           \
    }

WRAP(mmap)
WRAP(mmap64)
WRAP(munmap)
WRAP(mremap)
WRAP(mprotect)
WRAP(madvise)
WRAP(mincore)
WRAP(clock_gettime)
WRAP(getrandom)
WRAP(syscall)
WRAP(open)
WRAP(openat)
WRAP(read)

// Ends an allocator that waits for itself, perhaps before `main`.
static void set_deadline(void) { alarm(30); }
__attribute__((used, section(".preinit_array"))) static void (*const early)(void) = set_deadline;
