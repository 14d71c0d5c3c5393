// Names no function of the C allocator, and nothing that would bring in much of a static runtime.
#include <cstdint>
#include <new>

#include "require.h"

struct alignas(256) Aligned {
    char bytes[256];
};

static int handler_calls;

template <class Exception, class Item> static bool refusal_throws() {
    volatile size_t count = SIZE_MAX / 4096;
    try {
        delete[] new Item[count];
    } catch (const Exception &) {
        return true;
    }
    return false;
}

int main() {
    for (int i = 0; i < 1000; i++) delete new int(i);
    Aligned *aligned = new Aligned;
    REQUIRE(reinterpret_cast<uintptr_t>(aligned) % alignof(Aligned) == 0);
    delete aligned;

    std::set_new_handler([] {
        if (++handler_calls == 2) std::set_new_handler(nullptr);
    });
    REQUIRE((refusal_throws<std::bad_alloc, char>()) && handler_calls == 2);
    REQUIRE((refusal_throws<std::bad_alloc, Aligned>()));
    std::set_new_handler([] { throw 7; });
    REQUIRE((refusal_throws<int, char>()));
    std::set_new_handler([] { throw std::bad_alloc(); });
    REQUIRE(!operator new(SIZE_MAX / 4096, std::nothrow));
}
