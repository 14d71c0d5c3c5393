// Threads and a forked child use the heap, through names that glibc's own archive also defines.
#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>

#include "require.h"

void *__libc_malloc(size_t size);

static void *work(void *gift) {
    free(gift);
    for (size_t size = 8; size < 50 << 20; size *= 3) {
        char *block = realloc(memset(__libc_malloc(size), 7, size), 2 * size);
        REQUIRE(block && block[size - 1] == 7 && mallinfo2().uordblks >= size);
        free(block);
    }
    return strdup("done");
}

int main(void) {
    REQUIRE(mallopt(M_ARENA_MAX, 1) == 1 && malloc_info(0, stdout) == 0);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) REQUIRE(!pthread_create(&threads[i], NULL, work, malloc(100)));
    if (fork() == 0) _exit(!work(NULL));
    for (int i = 0; i < 4; i++) {
        void *result;
        REQUIRE(!pthread_join(threads[i], &result) && !strcmp(result, "done"));
        free(result);
    }
    int status;
    REQUIRE(wait(&status) != -1 && status == 0);
    malloc_trim(0);
}
