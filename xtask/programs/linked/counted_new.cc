// Every form of new and delete must lead to the functions that keep `live_objects`.
#include <new>

#include "require.h"

extern int live_objects;

#define COUNTED(make, destroy)               \
    do {                                     \
        int before = live_objects;           \
        void *object = operator make;        \
        REQUIRE(live_objects == before + 1); \
        operator destroy;                    \
        REQUIRE(live_objects == before);     \
    } while (0)

int main() {
    const std::align_val_t align{64};
    // The second round finds the allocator's caches filled.
    for (int round = 0; round < 2; round++) {
        COUNTED(new(64), delete(object));
        COUNTED(new(64), delete(object, 64));
        COUNTED(new(64, std::nothrow), delete(object, std::nothrow));
        COUNTED(new(64, align), delete(object, align));
        COUNTED(new(64, align), delete(object, 64, align));
        COUNTED(new[](64), delete[](object));
        COUNTED(new[](64), delete[](object, 64));
        COUNTED(new[](64, std::nothrow), delete[](object, std::nothrow));
        COUNTED(new[](64, align), delete[](object, align));
        COUNTED(new[](64, align), delete[](object, 64, align));
    }
}
