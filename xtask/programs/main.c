// Runs the check named by the argument. Without one, lists each check after its group.
#include <dlfcn.h>
#include <stdarg.h>
#include <sys/resource.h>

#include "check.h"

static struct {
    const char *group, *name;
    void (*run)(void);
} checks[256];
static size_t check_count;
static char **arguments;

void enrol(const char *group, const char *name, void (*run)(void)) {
    EXPECT(check_count < COUNT(checks), "the table of checks is full");
    checks[check_count].group = group;
    checks[check_count].name = name;
    checks[check_count++].run = run;
}

void fail(const char *file, int line, const char *format, ...) {
    va_list values;
    va_start(values, format);
    fprintf(stderr, "%s:%d: ", basename(file), line);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    _exit(1);
}

void restart(void) {
    execl("/proc/self/exe", arguments[0], arguments[1], "restarted", (char *)NULL);
    fail(__FILE__, __LINE__, "cannot restart: %s", strerror(errno));
}

bool restarted(void) { return arguments[2] != NULL; }

// The loader only warns of a library it cannot preload, and libc would pass most checks.
static void expect_replaced_malloc(void) {
    Dl_info allocator, libc;
    EXPECT(dladdr((void *)malloc, &allocator) && dladdr((void *)fopen, &libc), "dladdr failed");
    EXPECT(allocator.dli_fbase != libc.dli_fbase, "malloc is still the C library's");
}

int main(int count, char **values) {
    arguments = values;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    for (size_t i = 0; i < check_count; i++) {
        if (count == 1) {
            printf("%s %s\n", checks[i].group, checks[i].name);
        } else if (strcmp(values[1], checks[i].name) == 0) {
            expect_replaced_malloc();
            checks[i].run();
            return 0;
        }
    }
    EXPECT(count == 1, "no check is called %s", values[1]);
    return 0;
}
