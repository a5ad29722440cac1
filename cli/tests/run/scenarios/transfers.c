// Transfers so long that the layer cuts them into parts, which the program must not notice.
#include "common.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

#define LEN (4 * MIB)

struct connection {
    int sender, receiver;
};

// A `window` of 0 leaves the receiver's buffer to the kernel.
static struct connection connect_to_self(int window) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0), sender = socket(AF_INET, SOCK_STREAM, 0);
    if (window) CHECK(setsockopt(listener, SOL_SOCKET, SO_RCVBUF, &window, sizeof window) == 0);
    CHECK(bind(listener, &address, size) == 0);
    CHECK(listen(listener, 1) == 0);
    CHECK(getsockname(listener, &address, &size) == 0);
    CHECK(connect(sender, &address, size) == 0);
    return (struct connection){sender, accept(listener, NULL, NULL)};
}

// The kernel reads the pages long after the call, since the receiver's window is small.
SCENARIO(zerocopy_batch) {
    struct connection connection = connect_to_self(16384);
    CHECK(setsockopt(connection.sender, SOL_SOCKET, SO_ZEROCOPY, &(int){1}, sizeof(int)) == 0);
    CHECK(setsockopt(connection.sender, SOL_SOCKET, SO_SNDBUF, &(int){MIB}, sizeof(int)) == 0);
    char *other = fill(mapped(BIG), BIG, 2), *out = evicted(LEN, 1), *in = mapped(LEN);
    // Pages that have come back lie in frames that the pager uses again.
    fill(out, LEN, 1);
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &(struct iovec){out, LEN}, .msg_iovlen = 1}};
    CHECK(sendmmsg(connection.sender, &message, 1, MSG_ZEROCOPY | MSG_DONTWAIT) == 1);
    CHECK(message.msg_len > 65536);
    // Pages that the kernel has pinned may rightly stay, so their eviction cannot be awaited.
    CHECK(matches(other, BIG, 2));
    CHECK(matches(other, BIG, 2));
    CHECK(recv(connection.receiver, in, message.msg_len, MSG_WAITALL) == message.msg_len);
    CHECK(matches(in, message.msg_len, 1));
}

static void *send_and_reset(void *own) {
    int sender = *(int *)own, unsent;
    CHECK(send(sender, fill(mapped(MIB), MIB, 1), MIB, 0) == MIB);
    do {
        usleep(1000);
        CHECK(ioctl(sender, SIOCOUTQ, &unsent) == 0);
    } while (unsent);
    CHECK(setsockopt(sender, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger)) == 0);
    CHECK(close(sender) == 0);
    return NULL;
}

// The reset comes just where a part ends. The kernel reports it only once, so the next part must not swallow it.
SCENARIO(reset_after_data) {
    struct connection connection = connect_to_self(0);
    pthread_t thread;
    char *in = evicted(LEN, 2);
    CHECK(pthread_create(&thread, NULL, send_and_reset, &connection.sender) == 0);
    CHECK(recv(connection.receiver, in, LEN, MSG_WAITALL) == MIB);
    CHECK(matches(in, MIB, 1));
    CHECK(recv(connection.receiver, in, LEN, MSG_WAITALL) == -1 && errno == ECONNRESET);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void *send_all(void *sender) {
    CHECK(send(*(int *)sender, fill(mapped(LEN), LEN, 1), LEN, 0) == LEN);
    return NULL;
}

// Credentials come with every part, and unlike descriptors they do not end a read.
SCENARIO(waitall_with_credentials) {
    _Alignas(struct cmsghdr) char control[256];
    int ends[2];
    pthread_t thread;
    struct iovec in = {evicted(LEN, 2), LEN};
    struct msghdr message = {.msg_iov = &in, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    CHECK(setsockopt(ends[0], SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) == 0);
    CHECK(pthread_create(&thread, NULL, send_all, &ends[1]) == 0);
    CHECK(recvmsg(ends[0], &message, MSG_WAITALL) == LEN);
    CHECK(matches(in.iov_base, LEN, 1));
    CHECK(message.msg_controllen == CMSG_SPACE(sizeof(struct ucred)));
    CHECK(CMSG_FIRSTHDR(&message)->cmsg_type == SCM_CREDENTIALS);
    CHECK(pthread_join(thread, NULL) == 0);
}

static volatile sig_atomic_t ticks;

static void count_tick(int signal) { ticks += signal == SIGALRM; }

// A write that never waits is never cut short by a signal.
SCENARIO(write_under_a_timer) {
    int sink = open("/dev/null", O_WRONLY);
    char *out = evicted(LEN, 1);
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = count_tick, .sa_flags = SA_RESTART}, NULL) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    while (ticks < 50) CHECK(write(sink, out, LEN) == LEN);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
}

// Only a write that starts at the limit raises SIGXFSZ. One that reaches it comes up short.
SCENARIO(write_up_to_the_size_limit) {
    int file = memfd_create("limited", 0);
    char *out = evicted(LEN, 1);
    struct rlimit usual;
    sigset_t too_large, pending;
    sigemptyset(&too_large);
    sigaddset(&too_large, SIGXFSZ);
    CHECK(sigprocmask(SIG_BLOCK, &too_large, NULL) == 0);
    CHECK(getrlimit(RLIMIT_FSIZE, &usual) == 0);
    // The limit holds for the swap file too, so there is to be no need to write to that meanwhile.
    CHECK(munmap(fill(mapped(BIG), BIG, 2), BIG) == 0);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, usual.rlim_max}) == 0);
    ssize_t written = write(file, out, LEN);
    CHECK(setrlimit(RLIMIT_FSIZE, &usual) == 0);
    CHECK(written == MIB);
    CHECK(sigpending(&pending) == 0);
    CHECK(!sigismember(&pending, SIGXFSZ));
}

static void *send_until_refused(void *socket) {
    char *out = evicted(LEN, 1);
    ssize_t sent = send(*(int *)socket, out, LEN, MSG_NOSIGNAL);
    CHECK(sent >= MIB && sent < LEN);
    return NULL;
}

// Guards the wait between two parts. This wakes a sender, but not `poll`.
SCENARIO(shutdown_under_a_writer) {
    int pair[2];
    pthread_t thread;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    CHECK(pthread_create(&thread, NULL, send_until_refused, &pair[0]) == 0);
    CHECK(recv(pair[1], mapped(MIB), MIB, MSG_WAITALL) == MIB);
    // The sender has most likely filled the socket again by then.
    usleep(100000);
    CHECK(shutdown(pair[1], SHUT_RD) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
}

static void *send_a_little_more(void *socket) {
    CHECK(send(*(int *)socket, fill(mapped(LEN), LEN, 1), MIB + 8, 0) == MIB + 8);
    return NULL;
}

// Guards the same wait. The last bytes are too few to wake `poll`.
SCENARIO(tail_below_the_low_mark) {
    struct connection connection = connect_to_self(0);
    pthread_t thread;
    char *in = evicted(LEN, 2);
    CHECK(pthread_create(&thread, NULL, send_a_little_more, &connection.sender) == 0);
    CHECK(recv(connection.receiver, in, 8, MSG_PEEK | MSG_WAITALL) == 8);
    CHECK(setsockopt(connection.receiver, SOL_SOCKET, SO_RCVLOWAT, &(int){64}, sizeof(int)) == 0);
    CHECK(recv(connection.receiver, in, MIB + 8, MSG_WAITALL) == MIB + 8);
    CHECK(matches(in, MIB + 8, 1));
    CHECK(pthread_join(thread, NULL) == 0);
}

#define RECORDS 16

static int journal;

static void *append_records(void *seed) {
    char *record = evicted(MIB, (intptr_t)seed);
    for (int index = 0; index < RECORDS; index++) CHECK(write(journal, record, MIB) == MIB);
    return NULL;
}

SCENARIO(long_appends) {
    pthread_t threads[2];
    char *record = mapped(MIB);
    journal = open("journal", O_RDWR | O_CREAT | O_TRUNC | O_APPEND, 0600);
    for (intptr_t seed = 0; seed < 2; seed++) CHECK(pthread_create(&threads[seed], NULL, append_records, (void *)seed) == 0);
    for (int seed = 0; seed < 2; seed++) CHECK(pthread_join(threads[seed], NULL) == 0);
    for (int index = 0; index < 2 * RECORDS; index++) {
        CHECK(pread(journal, record, MIB, index * MIB) == MIB);
        CHECK(matches(record, MIB, 0) || matches(record, MIB, 1));
    }
}
