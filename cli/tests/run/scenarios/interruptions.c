// Signal handlers and cancellation, at whatever instruction they come.
#include "common.h"

static char *block;
static volatile sig_atomic_t forks;

static void fork_now(int signal) {
    pid_t child = fork();
    if (child == 0) _exit(!matches(block, 2 * MIB, 1) || !matches(filled(MIB, signal), MIB, signal));
    reap(child);
    if (++forks < 20) setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 300}, NULL);
}

SCENARIO(handler_forks) {
    FILE *sink = fopen("/dev/null", "w");
    block = filled(2 * MIB, 1);
    evict(block, 2 * MIB);
    signal(SIGALRM, fork_now);
    raise(SIGALRM);
    while (forks < 10) free(malloc(5000));
    while (forks < 15) CHECK(fprintf(sink, "%d", forks) > 0 && fflush(NULL) == 0);
    while (forks < 20) free(malloc(MIB));
}

static void *work_with_a_request_pending(void *finished) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    // This starts the pager, too.
    char *own = realloc(filled(2 * MIB, 1), 8 * MIB);
    pid_t child = fork();
    if (child == 0) _exit(!matches(own, 2 * MIB, 1));
    free(own);
    *(pid_t *)finished = child;
    pthread_testcancel();
    return NULL;
}

SCENARIO(deferred_cancel) {
    pthread_t thread;
    pid_t child = 0;
    void *result;
    CHECK(pthread_create(&thread, NULL, work_with_a_request_pending, &child) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    reap(child);
    crowd_out();
}

static atomic_int laps;

static void *work_until_cancelled(void *kind) {
    static int sink;
    if (!sink) sink = open("/dev/null", O_WRONLY);
    struct msghdr message = {.msg_iov = &(struct iovec){block, 64}, .msg_iovlen = 1};
    sem_t *semaphore = (sem_t *)(block + MIB);
    CHECK(sem_init(semaphore, 0, 0) == 0 && pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL) == 0);
    for (;; laps++) {
        switch ((uintptr_t)kind % 6) {
        case 0: free(malloc(MIB)); break;
        case 1: free(realloc(calloc(1, MIB), 8 * MIB)); break;
        case 2: CHECK(write(sink, block, 64) == 64 && write(sink, &sink, 1) == 1); break;
        case 3: CHECK(sendmsg(sink, &message, 0) == -1 && writev(sink, message.msg_iov, 1) == 64); break;
        case 4: CHECK(madvise(block, MIB, MADV_WILLNEED) == 0 && malloc_usable_size(block)); break;
        case 5: CHECK(sem_post(semaphore) == 0 && sem_wait(semaphore) == 0); break;
        }
    }
    return NULL;
}

SCENARIO(async_cancel) {
    block = filled(2 * MIB, 1);
    for (uintptr_t round = 0; round < 1200; round++) {
        pthread_t thread;
        void *result;
        laps = 0;
        CHECK(pthread_create(&thread, NULL, work_until_cancelled, (void *)round) == 0);
        while (laps < 2) usleep(50);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    }
    crowd_out();
    CHECK(matches(block, MIB, 1));
}
