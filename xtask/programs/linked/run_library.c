// A C program that opens a library privately, as Python does, and runs that library's `main`.
#include <dlfcn.h>

#include "require.h"

int main(int count, char **arguments) {
    REQUIRE(count == 2 && !dlopen("libstdc++.so.6", RTLD_NOW | RTLD_NOLOAD));
    void *library = dlopen(arguments[1], RTLD_NOW | RTLD_LOCAL);
    REQUIRE(library);
    int (*run)(void) = dlsym(library, "main");
    return run();
}
