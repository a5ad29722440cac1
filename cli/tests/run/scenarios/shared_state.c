// What threads share, in a program that believes that it has only one.
#include "common.h"

#include <sched.h>

#define UNSHARE_FIRST 2

static void expect_end_of_file(int reader) {
    char byte;
    CHECK(poll(&(struct pollfd){.fd = reader, .events = POLLIN}, 1, PATIENCE * 1000) == 1);
    CHECK(read(reader, &byte, 1) == 0);
}

// No thread of the layer's may keep the old table of descriptors, and with it the pipe, open.
SCENARIO(unsharing_close) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    char *block = evicted(MIB, 1);
    CHECK(syscall(SYS_close_range, ends[1], ends[1], UNSHARE_FIRST) == 0);
    expect_end_of_file(ends[0]);
    CHECK(matches(block, MIB, 1));
}

SCENARIO(unshared_descriptors) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    char *block = evicted(MIB, 1);
    // A container's filter may refuse it.
    CHECK(unshare(CLONE_FILES) == 0 || errno == EPERM);
    CHECK(close(ends[1]) == 0);
    expect_end_of_file(ends[0]);
    CHECK(matches(block, MIB, 1));
}

// The kernel refuses a thread that shares its working directory. Only root gets as far as that check.
SCENARIO(mount_namespace) {
    char *block = evicted(MIB, 1);
    CHECK(setns(open("/proc/self/ns/mnt", O_RDONLY), CLONE_NEWNS) == 0 || errno == EPERM);
    CHECK(matches(block, MIB, 1));
    CHECK(matches(evicted(MIB, 2), MIB, 2));
}

SCENARIO(fork_without_descriptors) {
    char *block = evicted(MIB, 1);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
    while (dup(STDIN_FILENO) >= 0) continue;
    CHECK(errno == EMFILE);
    pid_t child = fork();
    CHECK(child >= 0);
    CHECK(matches(block, MIB, 1));
    if (child == 0) _exit(0);
    reap(child);
}

// The kernel refuses a process that has several threads.
SCENARIO(user_namespace) {
    char *block = evicted(MIB, 1);
    if (unshare(CLONE_NEWUSER) != 0) CHECK(errno == EPERM || errno == ENOSPC);
    CHECK(matches(block, MIB, 1));
}

static atomic_bool has_forked;

static void *fail_to_exec(void *unused) {
    while (!has_forked) CHECK(execl("/absent", "absent", NULL) == -1);
    return unused;
}

// Both calls stop the layer's threads from starting, and look at the handlers.
SCENARIO(forks_beside_failing_execs) {
    pthread_t thread;
    char *block = evicted(MIB, 1);
    CHECK(pthread_create(&thread, NULL, fail_to_exec, NULL) == 0);
    for (int round = 0; round < 60; round++) {
        pid_t child = fork();
        if (child == 0) _exit(0);
        reap(child);
    }
    has_forked = true;
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(matches(block, MIB, 1));
}

static int check_block(void *block) { return !matches(block, MIB, 1); }

// Such a child ends with `exit`, as a thread does, but it is its parent that cleans up.
SCENARIO(vfork_children_that_return) {
    char *block = evicted(MIB, 1), *stack = mapped(MIB);
    for (int round = 0; round < 3; round++)
        reap(clone(check_block, stack + MIB, CLONE_VM | CLONE_VFORK | SIGCHLD, block));
}

static int outlive_a_killed_parent(void *block) {
    pid_t parent = getppid();
    CHECK(kill(parent, SIGKILL) == 0);
    while (getppid() == parent) continue;
    return check_block(block);
}

// The pager dies with the parent. The child may be ended too, but it must neither hang nor read a wrong byte.
SCENARIO(vfork_child_of_a_killed_parent) {
    int status;
    pid_t parent = fork();
    if (parent == 0) clone(outlive_a_killed_parent, mapped(MIB) + MIB, CLONE_VM | CLONE_VFORK | SIGCHLD, evicted(MIB, 1));
    reap_killed(parent, SIGKILL);
    CHECK(wait(&status) > 0);
    CHECK(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT));
}
