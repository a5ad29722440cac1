// System calls whose arguments are out of RAM, made without the C library where it would help.

#include "common.h"

#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#define POOL (8 * MIB)

static char *pool, *pool_start;

// A copy in pages of its own, which straddles two of them.
static void *place(const void *bytes, size_t len) {
    if (!pool)
        pool = pool_start = filled(POOL, 1);
    pool += 256 << 10;
    CHECK(pool < pool_start + POOL);
    char *start = pool - (uintptr_t)pool % 4096 - 8;
    return bytes ? memcpy(start, bytes, len) : memset(start, 0, len);
}
#define PLACE(type, ...) ((type *)place(&(type){__VA_ARGS__}, sizeof(type)))
#define TEXT(text) ((char *)place(text, sizeof text))

SCENARIO(structures) {
    int ends[2], poller = epoll_create1(0), directory = open("/proc/self", O_RDONLY), net = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(pipe(ends) == 0 && write(ends[1], "x", 1) == 1);
    struct pollfd *many = place(NULL, 1000 * sizeof *many);
    for (int index = 0; index < 1000; index++)
        many[index] = (struct pollfd){ends[0], POLLIN, 0};
    fd_set *set = place(NULL, sizeof *set);
    FD_SET(ends[0], set);
    struct epoll_event *wish = PLACE(struct epoll_event, EPOLLIN, {.u64 = 7}), *event = place(NULL, 12);
    struct ifconf *interfaces = PLACE(struct ifconf, 8192, {place(NULL, 8192)});
    struct stat *status = place(NULL, sizeof *status);
    char *path = TEXT("/proc/self/../self/exe"), *link = place(NULL, 4096), *entries = place(NULL, 65536);
    struct timespec *moment = PLACE(struct timespec, 0, 1000);
    evict(pool_start, POOL);
    CHECK(syscall(SYS_stat, path, status) == 0 && S_ISREG(status->st_mode));
    CHECK(syscall(SYS_readlink, path, link, 4096) > 0 && strstr(link, "scenarios"));
    CHECK(syscall(SYS_poll, many, 1000, 0) == 1000 && many[999].revents == POLLIN);
    CHECK(syscall(SYS_pselect6, ends[0] + 1, set, NULL, NULL, moment, NULL) == 1);
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], wish) == 0 && epoll_wait(poller, event, 1, 0) == 1);
    CHECK(event->data.u64 == 7 && syscall(SYS_getdents64, directory, entries, 65536) > 1000);
    CHECK(ioctl(net, SIOCGIFCONF, interfaces) == 0 && interfaces->ifc_len < 8192);
    CHECK(syscall(SYS_stat, 8, status) == -1 && errno == EFAULT);
    CHECK(syscall(SYS_read, ends[0], (void *)0x100000000000, 1) == -1 && errno == EFAULT);
}

SCENARIO(nested_pointers) {
    int pair[2];
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, pair) == 0);
    struct mmsghdr *out = place(NULL, 2 * sizeof *out), *in = place(NULL, 2 * sizeof *in);
    for (int index = 0; index < 2; index++) {
        struct iovec *from = PLACE(struct iovec, fill(place(NULL, 0), 40000, index), 40000);
        out[index].msg_hdr = (struct msghdr){.msg_iov = from, .msg_iovlen = 1};
        in[index].msg_hdr = (struct msghdr){.msg_iov = PLACE(struct iovec, place(NULL, 0), 40000), .msg_iovlen = 1};
    }
    struct iovec *remote = PLACE(struct iovec, fill(place(NULL, 0), 99000, 3), 99000);
    struct iovec *local = PLACE(struct iovec, place(NULL, 0), 99000);
    char *words[] = {TEXT("sh"), TEXT("-c"), TEXT("test \"$WORD\" = kept"), NULL}, *variables[] = {TEXT("WORD=kept"), NULL};
    char **arguments = place(words, sizeof words), **environment = place(variables, sizeof variables);
    char *shell = TEXT("/bin/sh");
    evict(pool_start, POOL);
    CHECK(sendmmsg(pair[0], out, 2, 0) == 2 && recvmmsg(pair[1], in, 2, 0, NULL) == 2);
    CHECK(in[1].msg_len == 40000 && matches(in[1].msg_hdr.msg_iov->iov_base, 40000, 1));
    CHECK(process_vm_readv(getpid(), local, 1, remote, 1, 0) == 99000 && matches(local->iov_base, 99000, 3));
    pid_t child;
    CHECK(posix_spawn(&child, shell, NULL, NULL, arguments, environment) == 0);
    reap(child);
    evict(pool_start, POOL);
    if (!(child = vfork()))
        _exit(execve(shell, arguments, environment));
    reap(child);
}

SCENARIO(async_io) {
    aio_context_t context = 0;
    int file = open(".", O_TMPFILE | O_RDWR | O_DIRECT, 0600);
    char *from = filled(MIB, 2), *to = filled(MIB, 3);
    struct io_event event;
    CHECK(file >= 0 && syscall(SYS_io_setup, 4, &context) == 0);
    for (int reads = 0; reads < 2; reads++) {
        struct iocb *block = PLACE(struct iocb, .aio_lio_opcode = reads ? IOCB_CMD_PREAD : IOCB_CMD_PWRITE,
                                   .aio_fildes = file, .aio_buf = (uintptr_t)(reads ? to : from), .aio_nbytes = MIB);
        struct iocb **list = place(&block, sizeof block);
        evict(reads ? to : from, MIB);
        evict(pool_start, POOL);
        CHECK(syscall(SYS_io_submit, context, 1, list) == 1);
        evicted(MIB, 4);
        CHECK(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1 && event.res == MIB);
    }
    CHECK(matches(to, MIB, 2));
}

static void *die_holding(void *mutex) {
    CHECK(pthread_mutex_lock(mutex) == 0);
    evict_unless_kept();
    return NULL;
}

SCENARIO(robust_mutex) {
    pthread_mutex_t *mutex = place(NULL, sizeof *mutex);
    pthread_mutexattr_t kind;
    pthread_attr_t own_stack;
    pthread_t thread;
    CHECK(!pthread_mutexattr_init(&kind) && !pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST));
    CHECK(!pthread_attr_init(&own_stack) && !pthread_attr_setstack(&own_stack, filled(MIB, 2), MIB));
    CHECK(!pthread_mutex_init(mutex, &kind) && !pthread_create(&thread, &own_stack, die_holding, mutex));
    CHECK(pthread_join(thread, NULL) == 0 && pthread_mutex_trylock(mutex) == EOWNERDEAD);
}

static int check_in_clone(void *data) {
    return !matches(data, BIG, 2);
}

SCENARIO(raw_children) {
    char *data = filled(BIG, 2), *stack = filled(MIB, 3);
    uint64_t request[8] = {1ull << 32 /* CLONE_CLEAR_SIGHAND */, [4] = SIGCHLD};
    evict(stack, MIB);
    evict(data, BIG);
    reap(clone(check_in_clone, stack + MIB, SIGCHLD, data));
    evict(stack, MIB);
    reap(clone(check_in_clone, stack + MIB, CLONE_VM | CLONE_VFORK | SIGCHLD, data));
    for (int way = 0; way < 2; way++) {
        evict(data, MIB);
        pid_t child = way ? syscall(SYS_clone3, request, sizeof request) : syscall(SYS_fork);
        if (child == 0)
            _exit(check_in_clone(data) || !fill(data, BIG, 4) || getppid() <= 0);
        if (child > 0 || errno != ENOSYS)
            reap(child);
    }
    CHECK(matches(data, BIG, 2));
}

SCENARIO(another_user) {
    char *data = filled(BIG, 2);
    evict(data, BIG / 2);
    CHECK(getuid() != 0 || (chmod(".", 01777) == 0 && setgid(65533) == 0 && setuid(65533) == 0));
    pid_t child = fork();
    CHECK(matches(data, BIG, 2) && matches(fill(data, BIG, 3), BIG, 3));
    child ? reap(child) : _exit(0);
    /* io_uring's workers are the kernel's, and take each request's user. */
    CHECK(system("test $(grep -h ^Uid: $(grep -L iou-wrk /proc/$PPID/task/*/status) | uniq | wc -l) = 1") ==
          0);
}
