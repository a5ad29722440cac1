// Prints the nanoseconds that each of some common system calls takes: the least mean of many short rounds.
// With an argument, it first fills so many MiB.
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 20, TURNS = 2000, BUFFER = 1 << 16 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

// `succeeds` makes so many `calls`.
#define MEASURE(name, calls, succeeds)                                                                                 \
    do {                                                                                                               \
        double least = 1e18;                                                                                           \
        for (int round = 0; round < ROUNDS; round++) {                                                                 \
            double start = now();                                                                                      \
            for (int turn = 0; turn < TURNS; turn++)                                                                   \
                if (!(succeeds)) return perror(name), 1;                                                               \
            double time = now() - start;                                                                               \
            if (time < least) least = time;                                                                            \
        }                                                                                                              \
        printf("%s %.0f\n", name, least / TURNS / (calls));                                                            \
    } while (0)

static void *written(size_t len) {
    return memset(mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1, len);
}

int main(int count, char **words) {
    if (count > 1) written((size_t)atoi(words[1]) << 20);
    void *buffer = written(BUFFER), *page = written(BUFFER);
    int zero = open("/dev/zero", O_RDONLY), null = open("/dev/null", O_WRONLY), events = epoll_create1(0), ends[2];
    sigset_t set;
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) || sigemptyset(&set) || sigaddset(&set, SIGUSR1)) return 1;
    MEASURE("getppid", 1, getppid() >= 0);
    MEASURE("futex", 1, syscall(SYS_futex, buffer, FUTEX_WAKE_PRIVATE, 1, 0, 0, 0) == 0);
    MEASURE("read", 1, read(zero, buffer, 512) == 512);
    MEASURE("write", 1, write(null, buffer, 8192) == 8192);
    MEASURE("socket", 2, write(ends[0], buffer, 50) == 50 && read(ends[1], buffer, 16384) == 50);
    MEASURE("epoll_wait", 1, epoll_wait(events, buffer, 1000, 0) == 0);
    MEASURE("stat", 1, stat("/usr", buffer) == 0);
    MEASURE("sigprocmask", 2, !sigprocmask(SIG_BLOCK, &set, NULL) && !sigprocmask(SIG_UNBLOCK, &set, NULL));
    MEASURE("mprotect", 2, !mprotect(page, 4096, PROT_READ) && !mprotect(page, 4096, PROT_READ | PROT_WRITE));
    return 0;
}
