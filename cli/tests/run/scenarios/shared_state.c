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
    CHECK(holds(block, MIB, 1));
}

SCENARIO(unshared_descriptors) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    char *block = evicted(MIB, 1);
    // A container's filter may refuse it.
    CHECK(unshare(CLONE_FILES) == 0 || errno == EPERM);
    CHECK(close(ends[1]) == 0);
    expect_end_of_file(ends[0]);
    CHECK(holds(block, MIB, 1));
}

// The kernel refuses a thread that shares its working directory. Only root gets as far as that check.
SCENARIO(mount_namespace) {
    char *block = evicted(MIB, 1);
    CHECK(setns(open("/proc/self/ns/mnt", O_RDONLY), CLONE_NEWNS) == 0 || errno == EPERM);
    CHECK(holds(block, MIB, 1));
    CHECK(holds(evicted(MIB, 2), MIB, 2));
}

SCENARIO(fork_without_descriptors) {
    char *block = evicted(MIB, 1);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
    while (dup(STDIN_FILENO) >= 0) continue;
    CHECK(errno == EMFILE);
    pid_t child = fork();
    CHECK(child >= 0);
    CHECK(holds(block, MIB, 1));
    if (child == 0) _exit(0);
    reap(child);
}
