// Handlers, masks and signal stacks, while the memory that they use is out of RAM.

#include "common.h"

#include <setjmp.h>
#include <ucontext.h>

// How much of the data each handler checks.
#define CHECKED (8 * 4096)

static char *data;
static atomic_int calls;
static sigset_t mask_in_handler;
static char *stack_in_handler;
static sigjmp_buf escape;

static void note(int signal) {
    char local = (char)signal;
    stack_in_handler = &local;
    sigprocmask(SIG_BLOCK, NULL, &mask_in_handler);
    CHECK(matches(data, CHECKED, 1));
    calls++;
}

static void handle(int signal, void (*handler)(int), int flags, int blocks_all) {
    struct sigaction action = {.sa_handler = handler, .sa_flags = flags}, seen;
    if (blocks_all)
        sigfillset(&action.sa_mask);
    CHECK(sigaction(signal, &action, NULL) == 0 && sigaction(signal, NULL, &seen) == 0);
    CHECK(seen.sa_handler == handler && (seen.sa_flags & flags) == flags);
}

SCENARIO(masks) {
    static const int signals[] = {SIGUSR1, SIGSEGV, SIGBUS, SIGSYS};
    sigset_t all, none, seen;
    data = filled(BIG, 1);
    sigfillset(&all), sigemptyset(&none);
    for (int index = 0; index < 4; index++) {
        int signal = signals[index];
        handle(signal, note, 0, 1);
        CHECK(sigprocmask(SIG_SETMASK, &all, NULL) == 0 && raise(signal) == 0);
        evict_or_crowd(data, CHECKED);
        CHECK(calls == index && sigpending(&seen) == 0 && sigismember(&seen, signal));
        CHECK(sigsuspend(&none) == -1 && errno == EINTR && calls == index + 1);
        CHECK(sigismember(&mask_in_handler, SIGSEGV) && sigismember(&mask_in_handler, SIGSYS));
        CHECK(sigprocmask(SIG_BLOCK, NULL, &seen) == 0 && sigismember(&seen, signal));
        CHECK(raise(signal) == 0 && sigwaitinfo(&all, NULL) == signal && calls == index + 1);
    }
    CHECK(sigprocmask(SIG_SETMASK, &none, NULL) == 0);
    handle(SIGUSR2, note, SA_RESETHAND | SA_NODEFER, 0);
    CHECK(raise(SIGUSR2) == 0 && !sigismember(&mask_in_handler, SIGUSR2) && signal(SIGUSR2, SIG_IGN) == SIG_DFL);
    CHECK(signal(SIGSEGV, SIG_IGN) == note && raise(SIGSEGV) == 0 && matches(data, BIG, 1));
}

static void leave(int signal) {
    note(signal);
    siglongjmp(escape, 1);
}

static int recurse(int depth) {
    volatile char frame[1000] = {1};
    return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

SCENARIO(overflow) {
    stack_t stack = {.ss_sp = filled(MIB, 2), .ss_size = MIB}, seen;
    data = filled(BIG, 1);
    CHECK(setrlimit(RLIMIT_STACK, &(struct rlimit){MIB, MIB}) == 0);
    CHECK(sigaltstack(NULL, &seen) == 0 && seen.ss_flags == SS_DISABLE && sigaltstack(&stack, NULL) == 0);
    handle(SIGSEGV, leave, SA_ONSTACK, 0);
    evict_or_crowd(stack.ss_sp, MIB);
    evict(data, CHECKED);
    if (!sigsetjmp(escape, 1))
        recurse(0);
    CHECK(calls == 1 && (size_t)(stack_in_handler - (char *)stack.ss_sp) < MIB);
    pid_t child = fork();
    if (!child && signal(SIGSEGV, SIG_DFL) && matches(data, MIB, 1) && prctl(PR_SET_DUMPABLE, 0) == 0)
        *(volatile char *)8 = 1;
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}

static ucontext_t outside, coroutine;

static void run_coroutine(void) {
    for (;;) {
        CHECK(raise(SIGUSR1) == 0);
        swapcontext(&coroutine, &outside);
    }
}

SCENARIO(coroutine) {
    data = filled(BIG, 1);
    handle(SIGUSR1, note, 0, 0);
    CHECK(getcontext(&coroutine) == 0);
    char *stack = filled(MIB, 2);
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = MIB};
    makecontext(&coroutine, run_coroutine, 0);
    for (int round = 1; round <= 3; round++) {
        evict(stack, MIB);
        evict(data, CHECKED);
        CHECK(swapcontext(&outside, &coroutine) == 0 && calls == round);
    }
}

static int ends[2];

static void feed(int signal) {
    note(signal);
    CHECK(calls != 3 || write(ends[1], "x", 1) == 1);
}

SCENARIO(restart) {
    struct itimerval often = {{0, 2000}, {0, 2000}};
    char *buffer = filled(MIB, 2);
    data = filled(BIG, 1);
    handle(SIGALRM, feed, SA_RESTART, 0);
    evict(buffer, MIB);
    evict(data, CHECKED);
    CHECK(pipe(ends) == 0 && setitimer(ITIMER_REAL, &often, NULL) == 0);
    CHECK(read(ends[0], buffer, MIB) == 1 && *buffer == 'x' && calls >= 3);
    CHECK(nanosleep(&(struct timespec){100, 0}, NULL) == -1 && errno == EINTR);
    handle(SIGALRM, feed, 0, 0);
    CHECK(read(ends[0], buffer, MIB) == -1 && errno == EINTR);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
}

static void *compute(void *seed) {
    for (volatile double round = 0; round < 3; round++) {
        char *own = filled(BIG / 2, (intptr_t)seed);
        double before = round * 1.5;
        CHECK(matches(own, BIG / 2, (intptr_t)seed) && getppid() > 0 && before == round * 1.5);
        free(own);
    }
    return NULL;
}

// Queued signals are counted, so none may be lost or doubled.
SCENARIO(storm) {
    pthread_t threads[3];
    int sent = 0;
    data = filled(BIG, 1);
    handle(SIGRTMIN, note, SA_RESTART, 1);
    evict(data, CHECKED);
    for (intptr_t index = 0; index < 3; index++)
        CHECK(pthread_create(&threads[index], NULL, compute, (void *)index) == 0);
    sigset_t own;
    CHECK(sigemptyset(&own) == 0 && sigaddset(&own, SIGRTMIN) == 0 && sigprocmask(SIG_BLOCK, &own, NULL) == 0);
    for (int index = 0; index < 3; index++)
        while (pthread_tryjoin_np(threads[index], NULL) != 0)
            sent += sent - calls < 20 ? kill(getpid(), SIGRTMIN) == 0 : usleep(100);
    CHECK(sigprocmask(SIG_UNBLOCK, &own, NULL) == 0 && calls == sent && sent > 0);
}

SCENARIO(exec_signals) {
    sigset_t set;
    data = evicted(MIB, 1);
    handle(SIGUSR1, note, 0, 0);
    CHECK(sigemptyset(&set) == 0 && sigaddset(&set, SIGSYS) == 0 && sigprocmask(SIG_BLOCK, &set, NULL) == 0);
    CHECK(signal(SIGSEGV, SIG_IGN) != SIG_ERR && execl("/proc/self/exe", "scenarios", "after_exec", NULL) == 0);
}

SCENARIO(after_exec) {
    sigset_t set;
    CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigismember(&set, SIGSYS) && !sigismember(&set, SIGSEGV));
    CHECK(signal(SIGSEGV, SIG_DFL) == SIG_IGN && signal(SIGUSR1, SIG_DFL) == SIG_DFL);
    CHECK(matches(evicted(MIB, 1), MIB, 1));
}
