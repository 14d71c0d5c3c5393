// Opens, uses and closes the plugins named in the arguments, in one of several ways.
#include <dlfcn.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MOST_PLUGINS = 64 };

static size_t (*sum_below[MOST_PLUGINS])(size_t);
static int plugin_count;
static pthread_barrier_t stage;

static void die(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    _exit(1);
}

static void use_plugins(void) {
    for (int i = 0; i < plugin_count; i++)
        if (sum_below[i](600) != 600 * 599 / 2) die("a plugin's sum is wrong");
}

static void *survivor(void *unused) {
    use_plugins();
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    // Thread-exit hooks run now, after the plugins were closed.
    return unused;
}

// Closes many plugins under a thread that has used them.
static void open_use_and_close(char **paths) {
    void *plugins[MOST_PLUGINS];
    for (int i = 0; i < plugin_count; i++) {
        plugins[i] = dlopen(paths[i], RTLD_NOW | RTLD_LOCAL);
        if (!plugins[i] || !(sum_below[i] = dlsym(plugins[i], "sum_below"))) die(dlerror());
        if (i > 0 && sum_below[i] == sum_below[i - 1]) die("the plugins are not separate copies");
    }
    pthread_t thread;
    if (pthread_create(&thread, NULL, survivor, NULL) != 0) die("cannot start a thread");
    use_plugins();
    pthread_barrier_wait(&stage);
    for (int i = 0; i < plugin_count; i++)
        if (dlclose(plugins[i]) != 0) die(dlerror());
    pthread_barrier_wait(&stage);
    pthread_join(thread, NULL);

    // Fork hooks must not point into a closed plugin either.
    int status;
    pid_t child = fork();
    if (child == 0) _exit(0);
    if (waitpid(child, &status, 0) != child || status != 0) die("a fork failed after closing");
}

static void *plugin;
static size_t (*plugin_sum)(size_t);

static void *function(const char *name) {
    void *found = dlsym(plugin, name);
    if (!found) die(dlerror());
    return found;
}

static void open_plugin(const char *path) {
    if (!(plugin = dlopen(path, RTLD_NOW | RTLD_LOCAL))) die(dlerror());
    plugin_sum = function("sum_below");
}

static void close_plugin(const char *path) {
    if (dlclose(plugin) != 0) die(dlerror());
    if (dlopen(path, RTLD_NOW | RTLD_NOLOAD)) die("the plugin is still loaded");
}

static void *use_plugin(void *unused) {
    if (plugin_sum(60) != 60 * 59 / 2) die("the plugin's sum is wrong");
    return unused;
}

static pthread_t start(void *(*run)(void *)) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, NULL) != 0) die("cannot start a thread");
    return thread;
}

static void *use_each_load(void *unused) {
    for (;;) {
        pthread_barrier_wait(&stage);
        use_plugin(NULL);
        pthread_barrier_wait(&stage);
    }
    return unused;
}

struct footprint {
    long mapped_kib, resident_kib;
};

static struct footprint footprint(void) {
    long mapped, resident, page_kib = sysconf(_SC_PAGESIZE) / 1024;
    FILE *file = fopen("/proc/self/statm", "r");
    if (!file || fscanf(file, "%ld %ld", &mapped, &resident) != 2) die("cannot read statm");
    fclose(file);
    return (struct footprint){mapped * page_kib, resident * page_kib};
}

static void expect_growth_below(struct footprint before, struct footprint limit) {
    struct footprint now = footprint();
    long mapped = now.mapped_kib - before.mapped_kib;
    long resident = now.resident_kib - before.resident_kib;
    if (mapped < limit.mapped_kib && resident < limit.resident_kib) return;
    fprintf(stderr, "%ld KiB more are mapped, and %ld more resident\n", mapped, resident);
    die("closed plugins left memory behind");
}

// Each load is used by this thread and by one that outlives it. Some also have a thread that ends,
// and a purger.
static void reload(const char *path, int loads) {
    enum { WARM_UP = 20 };
    start(use_each_load);
    struct footprint warm = {0};
    for (int load = 0; load < WARM_UP + loads; load++) {
        if (load == WARM_UP) warm = footprint();
        open_plugin(path);
        pthread_barrier_wait(&stage);
        use_plugin(NULL);
        if (load % 4 == 0) pthread_join(start(use_plugin), NULL);
        if (load % 8 == 0 && !((bool (*)(void))function("leave_purger_running"))()) die("no purger");
        pthread_barrier_wait(&stage);
        close_plugin(path);
    }
    expect_growth_below(warm, (struct footprint){1024, 1024});
}

// What a plugin has handed out stays readable, and keeps little else mapped.
static void keep_objects(const char *path) {
    enum { LOADS = 40, KINDS = 4 };
    const size_t sizes[KINDS] = {24, 3000, 300 * 1024, 40 * 1024 * 1024};
    const char *objects[LOADS][KINDS] = {0};
    struct footprint before = footprint();
    for (int load = 0; load < LOADS; load++) {
        open_plugin(path);
        use_plugin(NULL);
        // The largest kind, which is a mapping of its own, is handed out once.
        for (int kind = 0; kind < KINDS - (load > 0); kind++)
            objects[load][kind] = ((char *(*)(size_t))function("hand_out"))(sizes[kind]);
        close_plugin(path);
    }
    // Under smalloc-classic, the second and third kinds each take a slot of 4 MiB.
    long once = sizes[KINDS - 1] / 1024;
    expect_growth_below(before, (struct footprint){once + LOADS * 10240, once + LOADS * 2048});
    for (int load = 0; load < LOADS; load++)
        for (int kind = 0; kind < KINDS && objects[load][kind]; kind++)
            if (objects[load][kind][0] != 7 ||
                memcmp(objects[load][kind], objects[load][kind] + 1, sizes[kind] - 1) != 0)
                die("an object changed when its plugin was closed");
}

// `exit` flushes streams after every library's destructors, so this runs later than the plugin's.
static ssize_t use_plugin_while_exiting(void *cookie, const char *bytes, size_t size) {
    (void)cookie, (void)bytes;
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    _exit(0);
    return size;
}

static void exit_under_a_thread(const char *path) {
    open_plugin(path);
    start(use_each_load);
    pthread_barrier_wait(&stage);
    pthread_barrier_wait(&stage);
    fputc('x', fopencookie(NULL, "w", (cookie_io_functions_t){.write = use_plugin_while_exiting}));
    exit(1);
}

int main(int count, char **arguments) {
    if (count < 3) die("usage: plugin_host copies|reload|keep-objects|exit PLUGIN...");
    const char *task = arguments[1], *path = arguments[2];
    pthread_barrier_init(&stage, NULL, 2);
    if (strcmp(task, "copies") == 0 && (plugin_count = count - 2) <= MOST_PLUGINS) {
        open_use_and_close(arguments + 2);
        open_use_and_close(arguments + 2);
    } else if (strcmp(task, "reload") == 0 && count == 4) {
        reload(path, atoi(arguments[3]));
    } else if (strcmp(task, "keep-objects") == 0) {
        keep_objects(path);
    } else if (strcmp(task, "exit") == 0) {
        exit_under_a_thread(path);
    } else {
        die("no such task");
    }
}
