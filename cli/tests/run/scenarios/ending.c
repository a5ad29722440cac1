// The ways in which a process's last thread can end. Each prints and returns what it would unpaged.
#include "common.h"

static pthread_t main_thread;
static char *block;

static void say_goodbye(void) {
    sigset_t blocked;
    CHECK(pthread_sigmask(SIG_BLOCK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGTERM));
    CHECK(matches(block, 2 * MIB, 1) && puts("at exit") > 0);
}

// Leaves a line in the stream's buffer, and starts `last` if there is one.
static void begin(void *(*last)(void *)) {
    pthread_t thread;
    main_thread = pthread_self();
    block = filled(2 * MIB, 1);
    evict(block, 2 * MIB);
    CHECK(atexit(say_goodbye) == 0 && puts("buffered") > 0);
    CHECK(!last || pthread_create(&thread, NULL, last, NULL) == 0);
}

static void *outlive_main(void *unused) {
    CHECK(pthread_join(main_thread, NULL) == 0);
    return unused;
}

SCENARIO(main_exits) {
    begin(outlive_main);
    pthread_exit(NULL);
}

static void *cancel_main(void *unused) {
    CHECK(pthread_cancel(main_thread) == 0);
    return outlive_main(unused);
}

SCENARIO(main_is_cancelled) {
    begin(cancel_main);
    for (;;) pause();
}

SCENARIO(raw_exit) {
    begin(NULL);
    syscall(SYS_exit, 7);
}

// Goes round the C library altogether, where the test knows how.
SCENARIO(inline_exit) {
    begin(NULL);
#ifdef __x86_64__
    __asm__ volatile("syscall" : : "a"(SYS_exit), "D"(7));
#endif
    syscall(SYS_exit, 7);
}

static void *leave_raw(void *unused) { return (void *)syscall(SYS_exit, 0, outlive_main(unused)); }

SCENARIO(last_exits_raw) {
    begin(leave_raw);
    pthread_exit(NULL);
}

static void *fork_and_return(void *unused) {
    pid_t child = fork();
    if (child) reap(child);
    return unused;
}

static void *fork_and_terminate(void *unused) {
    int status;
    pid_t child = fork();
    while (!child) pause();
    CHECK(kill(child, SIGTERM) == 0 && waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGTERM);
    return fork_and_return(unused);
}

SCENARIO(thread_forks) {
    pthread_t thread;
    begin(NULL);
    CHECK(pthread_create(&thread, NULL, fork_and_terminate, NULL) == 0 && pthread_join(thread, NULL) == 0);
}
