// A program's own basic operators, and its own use for two of glibc's names.
#include <cstdlib>
#include <new>

int live_objects;

// The offset makes it a crash to mix these with other operators.
static const size_t OFFSET = 256;

void *operator new(size_t size) {
    live_objects++;
    return static_cast<char *>(aligned_alloc(OFFSET, size + OFFSET)) + OFFSET;
}

void operator delete(void *object) noexcept {
    live_objects--;
    free(static_cast<char *>(object) - OFFSET);
}

void *operator new(size_t size, std::align_val_t) { return operator new(size); }
void operator delete(void *object, std::align_val_t) noexcept { operator delete(object); }

extern "C" void cfree(void *) {}
extern "C" int mallopt(int, int) { return 0; }
