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
    CHECK(holds(fill(mapped(BIG), BIG, 1), BIG, 1));
    pass();
}

SCENARIO(fill_then_filter) {
    char *block = evicted(8 * MIB, 1);
    allow_only_what_is_used();
    CHECK(holds(block, 8 * MIB, 1));
    CHECK(holds(fill(mapped(BIG), BIG, 2), BIG, 2));
    pass();
}

static int is_confined[2];

static void *check_once_confined(void *block) {
    await_go(is_confined);
    CHECK(holds(block, 8 * MIB, 1));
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
    CHECK(holds(fill(mapped(BIG), BIG, 2), BIG, 2));
    CHECK(pthread_join(thread, NULL) == 0);
    pass();
}
