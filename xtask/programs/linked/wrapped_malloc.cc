// A program's own malloc, which counts and then calls what it takes for glibc's.
#include <cstddef>

int live_objects;

extern "C" {
void *__libc_malloc(size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *block);

void *malloc(size_t size) {
    live_objects++;
    return __libc_malloc(size);
}

void *aligned_alloc(size_t alignment, size_t size) {
    live_objects++;
    return __libc_memalign(alignment, size);
}

void free(void *block) {
    live_objects--;
    __libc_free(block);
}
}
