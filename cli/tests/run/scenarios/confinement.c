// Programs that install a seccomp filter which leaves no room for the layer's or the pager's calls.
#include "common.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>

#define LOAD_NUMBER BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_##action)
#define ON(call, action) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), ANSWER(action)
#define PROGRAM(rules) (&(struct sock_fprog){sizeof rules / sizeof *rules, rules})

static void allow_only_what_is_used(void) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(mmap, ALLOW), ON(write, ALLOW), ON(exit_group, ALLOW),
                                  ANSWER(KILL_PROCESS)};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, PROGRAM(rules)) == 0);
}

// The C library's streams would make calls of their own.
static _Noreturn void pass(void) {
    CHECK(write(STDOUT_FILENO, "passed\n", 7) == 7);
    _exit(0);
}

SCENARIO(filter_then_fill) {
    allow_only_what_is_used();
    CHECK(matches(fill(mapped(BIG), BIG, 1), BIG, 1));
    pass();
}

SCENARIO(fill_then_filter) {
    char *block = evicted(8 * MIB, 1);
    allow_only_what_is_used();
    CHECK(matches(block, 8 * MIB, 1));
    CHECK(matches(fill(mapped(BIG), BIG, 2), BIG, 2));
    pass();
}

static int is_confined[2];

static void *check_once_confined(void *block) {
    await_go(is_confined);
    CHECK(matches(block, 8 * MIB, 1));
    return NULL;
}

// The filter reaches the pager's threads too, and ends any that makes one of these calls.
SCENARIO(filter_all_threads) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(ioctl, KILL_THREAD), ON(mremap, KILL_THREAD),
                                  ON(pwrite64, KILL_THREAD), ANSWER(ALLOW)};
    pthread_t thread;
    char *block = evicted(8 * MIB, 1);
    CHECK(pipe(is_confined) == 0);
    CHECK(pthread_create(&thread, NULL, check_once_confined, block) == 0);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, PROGRAM(rules)) == 0);
    send_go(is_confined);
    CHECK(matches(fill(mapped(BIG), BIG, 2), BIG, 2));
    CHECK(pthread_join(thread, NULL) == 0);
    pass();
}

static char signal_stack[1 << 16];
static atomic_int handled, sleeper;

static void expect_own_stack(int signal) {
    char local = signal;
    CHECK((size_t)(&local - signal_stack) < sizeof signal_stack);
    handled++;
}

static void *keep_signal_state(void *unused) {
    sigset_t set;
    CHECK(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = sizeof signal_stack}, NULL) == 0);
    sigemptyset(&set);
    sigaddset(&set, SIGSEGV);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    CHECK(raise(SIGSEGV) == 0);
    sleeper = gettid();
    await_go(is_confined);
    CHECK(handled == 0);
    CHECK(pthread_sigmask(SIG_UNBLOCK, &set, NULL) == 0);
    CHECK(handled == 1);
    return unused;
}

// Another thread sleeps on, and keeps its handler, its stack for that, its mask and the signal that was waiting.
SCENARIO(filter_beside_signal_state) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(sigaltstack, KILL_PROCESS), ANSWER(ALLOW)};
    pthread_t thread;
    char *block = evicted(MIB, 1);
    CHECK(pipe(is_confined) == 0);
    CHECK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = expect_own_stack, .sa_flags = SA_ONSTACK}, NULL) == 0);
    CHECK(pthread_create(&thread, NULL, keep_signal_state, NULL) == 0);
    while (!sleeper) usleep(200);
    await_call(sleeper, SYS_poll);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, PROGRAM(rules)) == 0);
    send_go(is_confined);
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(matches(block, MIB, 1));
}

SCENARIO(strict_mode) {
    char *block = evicted(MIB, 1);
    // A process that has a filter already cannot have this.
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 0, NULL) == 0 || errno == EINVAL);
    CHECK(matches(block, MIB, 1));
    CHECK(write(STDOUT_FILENO, "passed\n", 7) == 7);
    syscall(SYS_exit, 0);
}
