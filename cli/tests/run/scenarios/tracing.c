// Children that ask to be traced. Their parent sees every signal that they get, so the layer may cause none.
#include "common.h"

#include <sys/ptrace.h>

static void expect_stop_and_resume(pid_t child, int signal) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    CHECK(WIFSTOPPED(status));
    CHECK(WSTOPSIG(status) == signal);
    CHECK(ptrace(PTRACE_CONT, child, NULL, NULL) == 0);
}

SCENARIO(traced_fork) {
    char *block = evicted(MIB, 1);
    pid_t child = fork();
    if (child == 0) {
        CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
        CHECK(ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0);
        CHECK(raise(SIGSTOP) == 0);
        CHECK(matches(block, MIB, 1));
        CHECK(matches(fill(mapped(BIG), BIG, 2), BIG, 2));
        CHECK(raise(SIGUSR1) == 0);
        _exit(0);
    }
    expect_stop_and_resume(child, SIGSTOP);
    expect_stop_and_resume(child, SIGUSR1);
    reap(child);
}

// How a debugger starts a program. The parent cannot resume a child that stops before it execs.
SCENARIO(traced_vfork) {
    char *block = fill(mapped(MIB), MIB, 1), *path = strcpy(fill(mapped(MIB), MIB, 2), "/bin/true");
    evict(block, MIB);
    evict(path, MIB);
    pid_t child = vfork();
    if (child == 0) {
        ptrace(PTRACE_TRACEME, 0, NULL, NULL);
        execl(path, "true", NULL);
        _exit(1);
    }
    expect_stop_and_resume(child, SIGTRAP);
    reap(child);
    // The parent's memory has not been read back for that.
    bool is_present;
    find_present(block + MIB / 2, 1, &is_present);
    CHECK(!paging_limit() || !is_present);
    CHECK(matches(block, MIB, 1));
}
