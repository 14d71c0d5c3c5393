// Each function of the C API, used as it should be.
#include <dlfcn.h>

#include "../check.h"

// C23's, which older C libraries neither declare nor define.
__attribute__((weak)) void free_sized(void *block, size_t size);
__attribute__((weak)) void free_aligned_sized(void *block, size_t alignment, size_t size);

// Every size up to 4 KiB, then odd steps of about a ninth.
static size_t next_size(size_t size) { return size < 4 * KIB ? size + 1 : size + (size / 9 | 1); }

// What the largest type that fits in `size` bytes may need.
static size_t natural_alignment(size_t size) {
    size_t alignment = 16;
    while (alignment > 1 && alignment > size) alignment /= 2;
    return alignment;
}

CHECK(c, whole_api_is_replaced) {
    const char *names[] = {
        "free", "calloc", "realloc", "reallocarray", "posix_memalign", "aligned_alloc", "memalign",
        "valloc", "pvalloc", "malloc_usable_size", "malloc_trim", "mallinfo2", "free_sized",
        "free_aligned_sized", "mallinfo", "mallopt", "malloc_stats", "malloc_info", "cfree",
        "__libc_malloc", "__libc_calloc", "__libc_realloc", "__libc_reallocarray", "__libc_free",
        "__libc_memalign", "__libc_valloc", "__libc_pvalloc", "__libc_mallinfo", "__libc_mallopt",
    };
    Dl_info ours, found;
    dladdr(dlsym(RTLD_DEFAULT, "malloc"), &ours);
    for (size_t i = 0; i < COUNT(names); i++) {
        EXPECT(dladdr(dlsym(RTLD_DEFAULT, names[i]), &found), "nothing defines %s", names[i]);
        EXPECT(found.dli_fbase == ours.dli_fbase, "%s comes from %s", names[i], found.dli_fname);
    }
}

CHECK(c, no_cxx_runtime_is_loaded) {
    use_heap();
    EXPECT(is_mapped("libc.so"), "the list of mappings is unreadable");
    EXPECT(!is_mapped("libstdc++") && !is_mapped("libc++"), "a C program has a C++ runtime");
}

CHECK(c, usable_bytes_are_private) {
    for (size_t size = 0; size < 48 * MIB; size = next_size(size)) {
        void *blocks[5];
        size_t count = size < MIB ? COUNT(blocks) : 2, used[COUNT(blocks)];
        for (size_t i = 0; i < count; i++) {
            blocks[i] = malloc(size);
            EXPECT(is_aligned(blocks[i], natural_alignment(size)), "malloc(%zu) gave %p", size,
                   blocks[i]);
            size_t usable = malloc_usable_size(blocks[i]);
            EXPECT(usable >= size, "%zu usable bytes of %zu", usable, size);
            // A sparse slot may be megabytes larger than was asked: write only its end.
            used[i] = usable < size + 32 * KIB ? usable : size;
            paint(blocks[i], used[i], i);
            if (used[i] < usable) ((char *)blocks[i])[usable - 1] = 0;
        }
        for (size_t i = 0; i < count; i++) {
            EXPECT(is_painted(blocks[i], used[i], i), "neighbours of %zu bytes overlap", size);
            free(blocks[i]);
        }
    }
}

CHECK(c, empty_blocks_are_distinct) {
    void *blocks[] = {malloc(0),    malloc(0),        calloc(0, 8),
                      calloc(8, 0), realloc(NULL, 0), aligned_alloc(64, 0)};
    for (size_t i = 0; i < COUNT(blocks); i++) {
        EXPECT(blocks[i], "empty request %zu gave null", i);
        for (size_t j = 0; j < i; j++) EXPECT(blocks[i] != blocks[j], "%zu repeats %zu", i, j);
    }
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    free(NULL);
    EXPECT(malloc_usable_size(NULL) == 0, "null has usable bytes");
}

CHECK(c, calloc_clears_reused_memory) {
    for (size_t size = 1; size < 20 * MIB; size = next_size(size)) {
        free(painted(size, size));
        void *block = size % 3 ? calloc(size, 1) : calloc(3, size / 3);
        EXPECT(is_aligned(block, natural_alignment(size)), "calloc of %zu gave %p", size, block);
        EXPECT(is_zero(block, size), "calloc of %zu has old bytes", size);
        free(block);
    }
}

CHECK(c, realloc_grows_and_shrinks) {
    uint64_t random = 1;
    struct { void *start; size_t size; } blocks[50] = {0};
    for (size_t step = 0; step < 5000; step++) {
        size_t i = random_below(&random, COUNT(blocks));
        size_t size = 2 + 2 * random_below(&random, (size_t)1 << random_below(&random, 22));
        size_t kept = size < blocks[i].size ? size : blocks[i].size;
        void *start = step % 2 ? realloc(blocks[i].start, size)
                               : reallocarray(blocks[i].start, size / 2, 2);
        EXPECT(is_aligned(start, natural_alignment(size)), "realloc to %zu gave %p", size, start);
        EXPECT(is_painted(start, kept, i), "realloc from %zu to %zu lost bytes", blocks[i].size,
               size);
        EXPECT(malloc_usable_size(start) >= size, "realloc to %zu gave too little", size);
        paint(start, size, i);
        blocks[i].start = start;
        blocks[i].size = size;
    }
    for (size_t i = 0; i < COUNT(blocks); i++) free(realloc(blocks[i].start, 0));
}

CHECK(c, realloc_keeps_all_usable_bytes) {
    for (size_t size = 1; size < 2 * MIB; size += size / 2 + 1) {
        void *block = malloc(size);
        size_t usable = malloc_usable_size(block);
        paint(block, usable, size);
        block = realloc(block, 2 * usable + 100);
        EXPECT(block && is_painted(block, usable, size), "lost the slack after %zu bytes", size);
        free(block);
    }
}

static void *via_posix_memalign(size_t alignment, size_t size) {
    void *block;
    return posix_memalign(&block, alignment, size) == 0 ? block : NULL;
}

CHECK(c, aligned_functions_align) {
    void *(*const functions[])(size_t, size_t) = {via_posix_memalign, aligned_alloc, memalign};
    for (size_t alignment = sizeof(void *); alignment <= GIB; alignment *= 2) {
        size_t near = alignment < 2 * MIB ? alignment : 2 * MIB;
        const size_t sizes[] = {1, 72, 6000, near, near + 1};
        for (size_t s = 0; s < COUNT(sizes); s++) {
            size_t size = sizes[s];
            void *blocks[COUNT(functions)];
            for (size_t f = 0; f < COUNT(functions); f++) {
                blocks[f] = functions[f](alignment, size);
                EXPECT(is_aligned(blocks[f], alignment), "function %zu gave %p for %zu at %zu", f,
                       blocks[f], size, alignment);
                EXPECT(malloc_usable_size(blocks[f]) >= size, "too few usable bytes");
                paint(blocks[f], size, f);
            }
            blocks[s % 3] = realloc(blocks[s % 3], 3 * size);
            for (size_t f = 0; f < COUNT(functions); f++) {
                EXPECT(blocks[f] && is_painted(blocks[f], size, f), "%zu bytes at %zu changed",
                       size, alignment);
                free(blocks[f]);
            }
        }
    }
}

CHECK(c, page_functions_give_pages) {
    size_t page = sysconf(_SC_PAGESIZE);
    const size_t sizes[] = {1, page - 1, page, page + 1, 70 * page + 5};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t whole = (sizes[i] + page - 1) / page * page;
        void *plain = valloc(sizes[i]), *rounded = pvalloc(sizes[i]);
        EXPECT(is_aligned(plain, page) && is_aligned(rounded, page), "%p, %p", plain, rounded);
        EXPECT(malloc_usable_size(rounded) >= whole, "pvalloc(%zu) is not rounded", sizes[i]);
        paint(plain, sizes[i], 1);
        paint(rounded, whole, 2);
        EXPECT(is_painted(plain, sizes[i], 1), "pages overlap");
        free(plain);
        free(rounded);
    }
}

CHECK(c, sized_frees_free) {
    EXPECT(free_sized && free_aligned_sized, "the sized frees are not defined");
    free_sized(NULL, 0);
    free_aligned_sized(NULL, 64, 0);
    free_sized(malloc(0), 0);
    for (size_t round = 0; round < 300; round++) {
        for (size_t size = 1 + round; size < MIB; size = size * 3 + 1) {
            size_t alignment = (size_t)8 << round % 12;
            void *aligned = aligned_alloc(alignment, size);
            EXPECT(is_aligned(aligned, alignment), "aligned_alloc gave %p", aligned);
            paint(aligned, size, 1);
            free_sized(painted(size, 2), size);
            // The size that counts is the last one asked for, wherever realloc left the block.
            free_sized(realloc(painted(size, 3), size * 2 / 3 + 1), size * 2 / 3 + 1);
            free_sized(realloc(painted(size, 4), size + 90), size + 90);
            EXPECT(is_painted(aligned, size, 1), "a block of %zu bytes changed", size);
            free_aligned_sized(aligned, alignment, size);
        }
        use_heap();
    }
    EXPECT(status_bytes("VmRSS") < 128 * MIB, "%zu MiB resident", status_bytes("VmRSS") / MIB);
}

static size_t bytes_in_use(void) {
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}

CHECK(c, mallinfo2_follows_use) {
    size_t before = bytes_in_use();
    struct hoard small = gather(16 * MIB, 400), large = gather(16 * MIB, 4 * MIB);
    size_t full = bytes_in_use();
    scatter(small);
    scatter(large);
    malloc_trim(0);
    size_t after = bytes_in_use();
    EXPECT(full >= before + 28 * MIB && full >= after + 28 * MIB,
           "%zu, %zu and %zu bytes in use around 32 MiB", before, full, after);
}

CHECK(c, malloc_trim_spares_live_blocks) {
    for (size_t size = 24; size < 2 * MIB; size *= 5) {
        struct hoard hoard = gather(8 * MIB, size);
        for (size_t i = 0; i < hoard.count; i++)
            if (i % 37 != 1) free(hoard.blocks[i]);
        int released = malloc_trim(0);
        EXPECT(released == 0 || released == 1, "malloc_trim gave %d", released);
        for (size_t i = 0; i < hoard.count; i++) {
            if (i % 37 == 1) continue;
            hoard.blocks[i] = calloc(1, size);
            EXPECT(hoard.blocks[i] && is_zero(hoard.blocks[i], size), "dirty after a trim");
            paint(hoard.blocks[i], size, i);
        }
        for (size_t i = 0; i < hoard.count; i++)
            EXPECT(is_painted(hoard.blocks[i], size, i), "a trim damaged %zu bytes", size);
        scatter(hoard);
    }
}
