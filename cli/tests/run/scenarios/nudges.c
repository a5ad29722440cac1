// Calls that the layer's nudges interrupt over and over. One whose timeout began anew each time would never end.
#include "common.h"

#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <sys/un.h>
#include <termios.h>

#define MILLISECONDS 30
#define SPAN (&(struct timespec){.tv_nsec = MILLISECONDS * 1000000})
// The kernel counts some timeouts in ticks, and may end them one early.
#define LASTS(claim)                                          \
    do {                                                      \
        double start = now();                                 \
        CHECK(claim);                                         \
        CHECK(now() - start >= (MILLISECONDS - 10) / 1000.0); \
    } while (0)

static void nudge(pid_t process) {
    siginfo_t info = {.si_signo = 33, .si_code = -0x7074};
    CHECK(syscall(SYS_rt_tgsigqueueinfo, process, process, info.si_signo, &info) == 0);
}

static void *nudge_for_ever(void *unused) {
    for (double deadline = now() + PATIENCE;; usleep(300)) {
        nudge(getpid());
        CHECK(now() < deadline);
    }
    return unused;
}

static pthread_t start_without_signals(void *(*work)(void *), void *argument) {
    pthread_t thread;
    sigset_t all, before;
    sigfillset(&all);
    CHECK(pthread_sigmask(SIG_SETMASK, &all, &before) == 0);
    CHECK(pthread_create(&thread, NULL, work, argument) == 0);
    CHECK(pthread_sigmask(SIG_SETMASK, &before, NULL) == 0);
    return thread;
}

static void start_nudging(void) {
    if (paging_limit()) start_without_signals(nudge_for_ever, NULL);
}

SCENARIO(nudged_timeouts) {
    struct epoll_event event;
    sigset_t none;
    aio_context_t context = 0;
    int word = 0, events = epoll_create1(0);
    sigemptyset(&none);
    start_nudging();

    struct timespec span = *SPAN;
    LASTS(syscall(SYS_nanosleep, &span, &span) == 0 && span.tv_nsec == SPAN->tv_nsec);
    LASTS(clock_nanosleep(CLOCK_REALTIME, 0, SPAN, NULL) == 0);
    LASTS(poll(NULL, 0, MILLISECONDS) == 0);
    LASTS(syscall(SYS_ppoll, NULL, 0, &span, &none, 8) == 0 && span.tv_nsec == 0);
    struct timeval interval = {.tv_usec = MILLISECONDS * 1000};
    LASTS(syscall(SYS_select, 0, NULL, NULL, NULL, &interval) == 0 && interval.tv_usec == 0);
    LASTS(pselect(0, NULL, NULL, NULL, SPAN, &none) == 0);
    LASTS(epoll_wait(events, &event, 1, MILLISECONDS) == 0);
    LASTS(epoll_pwait(events, &event, 1, MILLISECONDS, &none) == 0);
    LASTS(syscall(SYS_epoll_pwait2, events, &event, 1, SPAN, NULL, 8) == 0);
    LASTS(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, SPAN) == -1 && errno == ETIMEDOUT);
    LASTS(sigtimedwait(&none, NULL, SPAN) == -1 && errno == EAGAIN);
    CHECK(syscall(SYS_io_setup, 1, &context) == 0);
    LASTS(syscall(SYS_io_getevents, context, 1, 1, &(struct io_event){0}, SPAN) == 0);
    int semaphores = semget(IPC_PRIVATE, 1, 0600);
    LASTS(semtimedop(semaphores, &(struct sembuf){.sem_op = -1}, 1, SPAN) == -1 && errno == EAGAIN);
    CHECK(semctl(semaphores, 0, IPC_RMID) == 0);
}

static void set_timeout(int fd, int option) {
    struct timeval interval = {.tv_usec = MILLISECONDS * 1000};
    CHECK(setsockopt(fd, SOL_SOCKET, option, &interval, sizeof interval) == 0);
}

SCENARIO(nudged_descriptor_timeouts) {
    int ends[2], listener = socket(AF_UNIX, SOCK_STREAM, 0), master = posix_openpt(O_RDWR | O_NOCTTY);
    char *buffer = evicted(MIB, 1);
    start_nudging();

    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    set_timeout(ends[0], SO_RCVTIMEO);
    set_timeout(ends[0], SO_SNDTIMEO);
    LASTS(read(ends[0], buffer, 1) == -1 && errno == EAGAIN);
    LASTS(recv(ends[0], buffer, MIB, 0) == -1 && errno == EAGAIN);
    CHECK(write(ends[1], "x", 1) == 1);
    LASTS(recv(ends[0], buffer, 2, MSG_WAITALL) == 1);
    while (send(ends[0], buffer, MIB, MSG_DONTWAIT) > 0) continue;
    LASTS(write(ends[0], buffer, 1) == -1 && errno == EAGAIN);

    // The kernel chooses a name.
    CHECK(bind(listener, &(struct sockaddr_un){.sun_family = AF_UNIX}, sizeof(sa_family_t)) == 0);
    CHECK(listen(listener, 1) == 0);
    set_timeout(listener, SO_RCVTIMEO);
    LASTS(accept(listener, NULL, NULL) == -1 && errno == EAGAIN);

    struct termios settings;
    CHECK(unlockpt(master) == 0);
    int terminal = open(ptsname(master), O_RDWR | O_NOCTTY);
    CHECK(tcgetattr(terminal, &settings) == 0);
    cfmakeraw(&settings);
    settings.c_cc[VMIN] = 0;
    settings.c_cc[VTIME] = 1;
    CHECK(tcsetattr(terminal, TCSANOW, &settings) == 0);
    LASTS(read(terminal, buffer, MIB) == 0);
}

static volatile sig_atomic_t handled;

static void note(int signal) { handled = signal; }

// It goes on, since one may come before the call has begun.
static void set_alarms(long microseconds) {
    struct timeval interval = {.tv_usec = microseconds};
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){interval, interval}, NULL) == 0);
}

static void *send_while_masked(void *unused) {
    await_call(getpid(), SYS_ppoll);
    CHECK(tgkill(getpid(), getpid(), SIGUSR1) == 0);
    return unused;
}

SCENARIO(signal_among_nudges) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = note}, NULL) == 0);
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = note}, NULL) == 0);
    start_nudging();

    struct timespec left = {0};
    set_alarms(5000);
    CHECK(nanosleep(&(struct timespec){.tv_sec = 1000}, &left) == -1 && errno == EINTR);
    CHECK(left.tv_sec > 1000 - PATIENCE && left.tv_sec <= 1000);
    CHECK(pause() == -1 && errno == EINTR);
    CHECK(read(ends[0], &left, 1) == -1 && errno == EINTR);
    set_alarms(0);

    // A signal that only the wait's own mask keeps out neither ends it nor is lost.
    sigset_t mask;
    sigemptyset(&mask);
    sigaddset(&mask, SIGUSR1);
    pthread_t sender = start_without_signals(send_while_masked, NULL);
    for (handled = 0; !handled;) CHECK(ppoll(NULL, 0, SPAN, &mask) == 0);
    CHECK(pthread_join(sender, NULL) == 0);
}

// The nudges for a stopped process all come at once when it goes on, whether it was in a call or not.
SCENARIO(backlog_of_nudges) {
    for (int sleeps = 0; sleeps < 2; sleeps++) {
        int ready[2];
        atomic_bool *is_over = mmap(NULL, sizeof *is_over, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
        CHECK(pipe(ready) == 0);
        pid_t child = fork();
        if (child == 0) {
            send_go(ready);
            while (!*is_over) CHECK(!sleeps || usleep(1000) == 0);
            _exit(0);
        }
        await_go(ready);
        CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, NULL, WUNTRACED) == child);
        for (int count = 0; paging_limit() && count < 400; count++) nudge(child);
        *is_over = true;
        CHECK(kill(child, SIGCONT) == 0);
        reap(child);
    }
}

struct peer {
    int fd;
    char *bytes;
    size_t len;
    bool reads;
};

// It pauses at each step, so that the other side sleeps with its call half done.
static void *move_slowly(void *argument) {
    struct peer *peer = argument;
    for (size_t done = 0, step = peer->len / 16; done < peer->len; usleep(done % step ? 0 : 1000)) {
        size_t len = step - done % step;
        ssize_t count = peer->reads ? read(peer->fd, peer->bytes + done, len) : write(peer->fd, peer->bytes + done, len);
        CHECK(count > 0);
        done += count;
    }
    return NULL;
}

static void expect_whole(const int ends[2], size_t len, bool writes) {
    char *from = evicted(len, 1), *to = mapped(len);
    struct peer peer = {ends[!writes], writes ? to : from, len, writes};
    pthread_t thread = start_without_signals(move_slowly, &peer);
    CHECK((writes ? write(ends[1], from, len) : recv(ends[0], to, len, MSG_WAITALL)) == (ssize_t)len);
    CHECK(pthread_join(thread, NULL) == 0 && matches(to, len, 1));
}

SCENARIO(nudged_transfers) {
    int pipes[2], sockets[2], datagrams[2];
    CHECK(pipe(pipes) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    CHECK(setsockopt(sockets[1], SOL_SOCKET, SO_SNDBUF, &(int){16 << 10}, sizeof(int)) == 0);
    start_nudging();

    // The one is made whole at first, and the other in parts.
    for (size_t len = MIB / 8; len <= MIB; len *= 8) {
        expect_whole(pipes, len, true);
        expect_whole(sockets, len, true);
        expect_whole(sockets, len, false);
    }
    expect_whole(sockets, 4096, false);
    char *buffer = mapped(4 * MIB);
    CHECK(getrandom(buffer, 4 * MIB, 0) == 4 * MIB);
    CHECK(read(open("/dev/urandom", O_RDONLY), buffer, 4 * MIB) == 4 * MIB);

    enum { MESSAGES = 64, LEN = 1024 };
    struct mmsghdr entries[MESSAGES];
    struct iovec piece = {buffer, LEN};
    for (int index = 0; index < MESSAGES; index++)
        entries[index] = (struct mmsghdr){.msg_hdr = {.msg_iov = &piece, .msg_iovlen = 1}};
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, datagrams) == 0);
    CHECK(setsockopt(datagrams[1], SOL_SOCKET, SO_SNDBUF, &(int){4 * LEN}, sizeof(int)) == 0);
    pthread_t thread = start_without_signals(move_slowly, &(struct peer){datagrams[0], buffer + MIB, MESSAGES * LEN, true});
    CHECK(sendmmsg(datagrams[1], entries, MESSAGES, 0) == MESSAGES);
    CHECK(pthread_join(thread, NULL) == 0);
    thread = start_without_signals(move_slowly, &(struct peer){datagrams[1], buffer + MIB, 16 * LEN, false});
    CHECK(recvmmsg(datagrams[0], entries, 16, 0, NULL) == 16);
    CHECK(pthread_join(thread, NULL) == 0);
}
