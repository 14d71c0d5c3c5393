// Every form of C++ new and delete.
#include <map>
#include <memory>
#include <new>
#include <string>
#include <thread>

#include "../check.h"

namespace {

using std::nothrow;
using Align = std::align_val_t;

struct Form {
    const char *name;
    bool aligns, throws;
    void *(*make)(size_t size, Align align);
    void (*destroy)(void *block, size_t size, Align align);
};

#define FORM(aligns, throws, make, destroy)                                               \
    {#make " with " #destroy, aligns, throws,                                             \
     [](size_t size, [[maybe_unused]] Align align) { return operator make; },             \
     [](void *block, [[maybe_unused]] size_t size, [[maybe_unused]] Align align) {        \
         operator destroy;                                                                \
     }}

// All eight forms of new, and all twelve of delete.
const Form forms[] = {
    FORM(false, true, new(size), delete(block)),
    FORM(false, true, new(size), delete(block, size)),
    FORM(false, false, new(size, nothrow), delete(block, nothrow)),
    FORM(true, true, new(size, align), delete(block, align)),
    FORM(true, true, new(size, align), delete(block, size, align)),
    FORM(true, false, new(size, align, nothrow), delete(block, align, nothrow)),
    FORM(false, true, new[](size), delete[](block)),
    FORM(false, true, new[](size), delete[](block, size)),
    FORM(false, false, new[](size, nothrow), delete[](block, nothrow)),
    FORM(true, true, new[](size, align), delete[](block, align)),
    FORM(true, true, new[](size, align), delete[](block, size, align)),
    FORM(true, false, new[](size, align, nothrow), delete[](block, align, nothrow)),
};

int handler_calls;

void give_up_on_second_call() {
    if (++handler_calls == 2) std::set_new_handler(nullptr);
}

}  // namespace

CHECK(cxx, every_form_allocates_and_frees) {
    for (const Form &form : forms) {
        form.destroy(nullptr, 0, Align{64});
        for (size_t alignment = 16; alignment <= MIB; alignment *= 4) {
            for (size_t size : {size_t{0}, size_t{16}, size_t{1000}, 70 * KIB, 2 * MIB}) {
                void *blocks[3];
                for (size_t i = 0; i < COUNT(blocks); i++) {
                    blocks[i] = form.make(size, Align{alignment});
                    EXPECT(is_aligned(blocks[i], form.aligns ? alignment : size ? 16 : 1),
                           "%s gave %p", form.name, blocks[i]);
                    EXPECT(malloc_usable_size(blocks[i]) >= size, "%s is not ours", form.name);
                    paint(blocks[i], size, i);
                }
                for (size_t i = 0; i < COUNT(blocks); i++) {
                    EXPECT(is_painted(blocks[i], size, i), "%s overlaps", form.name);
                    form.destroy(blocks[i], size, Align{alignment});
                }
            }
        }
    }
    EXPECT(status_bytes("VmRSS") < 128 * MIB, "%zu MiB resident", status_bytes("VmRSS") / MIB);
}

CHECK(cxx, every_form_reports_failure) {
    for (const Form &form : forms) {
        handler_calls = 0;
        std::set_new_handler(give_up_on_second_call);
        bool threw = false;
        try {
            EXPECT(!form.make(SIZE_MAX / 8, Align{128}), "%s did the impossible", form.name);
        } catch (const std::bad_alloc &) {
            threw = true;
        }
        EXPECT(threw == form.throws, "%s %s", form.name, threw ? "threw" : "did not throw");
        EXPECT(handler_calls == 2, "%s called the handler %d times", form.name, handler_calls);
        use_heap();
    }
}

CHECK(cxx, objects_cross_threads_and_exceptions) {
    struct alignas(512) Page {
        std::string text;
    };
    auto text_of = [](int number) { return std::string(number % 300, 'a' + number % 26); };

    std::map<int, std::unique_ptr<Page[]>> book;
    std::thread([&] {
        // Destroyed as the thread ends.
        thread_local std::string log;
        for (int number = 0; number < 3000; number++) {
            try {
                throw text_of(number);
            } catch (const std::string &text) {
                book[number].reset(new Page[2]{{text}, {text}});
                log += text;
            }
        }
    }).join();

    EXPECT(book.size() == 3000, "%zu entries", book.size());
    for (const auto &[number, pages] : book) {
        EXPECT(is_aligned(pages.get(), alignof(Page)), "an array is misaligned");
        EXPECT(pages[1].text == text_of(number), "entry %d changed", number);
    }
}
