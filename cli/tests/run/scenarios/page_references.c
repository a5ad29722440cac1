// Calls in which the kernel takes references to the pages that it is given.
#include "common.h"

#include <netinet/in.h>

#define MESSAGE 32768

SCENARIO(vmsplice) {
    int ends[2];
    char *out = filled(BIG, 1), *in = malloc(BIG);
    CHECK(pipe(ends) == 0);
    // One message is absent when it is spliced, and one resident. Both are evicted before they are read.
    crowd_out();
    CHECK(vmsplice(ends[1], &(struct iovec){out, MESSAGE}, 1, 0) == MESSAGE);
    struct iovec fresh = {fill(out + 8 * MIB, MESSAGE, 2), MESSAGE};
    CHECK(vmsplice(ends[1], &fresh, 1, SPLICE_F_GIFT) == MESSAGE);
    crowd_out();
    struct iovec halves[] = {{in, MESSAGE}, {in + MIB, BIG - MIB}};
    CHECK(vmsplice(ends[0], halves, 2, 0) == 2 * MESSAGE && took(in, MESSAGE, 1) && took(in + MIB, MESSAGE, 2));

    ssize_t room = fcntl(ends[1], F_GETPIPE_SZ);
    struct iovec all = {out, BIG};
    CHECK(vmsplice(ends[1], &all, 1, 0) == room);
    CHECK(vmsplice(ends[1], &all, 1, SPLICE_F_NONBLOCK) == -1 && errno == EAGAIN);
    CHECK(read(ends[0], in, BIG) == room && matches(in, room, 1));
    CHECK(vmsplice(STDOUT_FILENO, &all, 1, 0) == -1 && errno == EBADF);
}

// Guards the rule that a buffer of a zero-copy send is not reused for the next call.
SCENARIO(zerocopy) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0), sender = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(setsockopt(listener, SOL_SOCKET, SO_RCVBUF, &(int){16384}, sizeof(int)) == 0);
    CHECK(bind(listener, &address, size) == 0 && listen(listener, 1) == 0);
    CHECK(getsockname(listener, &address, &size) == 0 && connect(sender, &address, size) == 0);
    CHECK(setsockopt(sender, SOL_SOCKET, SO_ZEROCOPY, &(int){1}, sizeof(int)) == 0);
    char *out = filled(BIG, 1), *in = filled(BIG, 2);
    evict(out, BIG);
    // The receiver's window is small, so most of this stays queued at the sender.
    ssize_t sent = send(sender, out, BIG, MSG_ZEROCOPY | MSG_DONTWAIT);
    CHECK(sent > 2 * MESSAGE && write(open("/dev/null", O_WRONLY), in, BIG) == BIG);
    crowd_out();
    CHECK(recv(accept(listener, NULL, NULL), in, sent, MSG_WAITALL) == sent && matches(in, sent, 1));
}

// Guards the rule that direct I/O gets an aligned copy, in both directions.
SCENARIO(direct) {
    char *out = filled(BIG, 1), *in = malloc(BIG);
    int fd = open("data", O_RDWR | O_CREAT, 0600);
    // Some file systems have no direct I/O, and then this is an ordinary transfer.
    CHECK(fcntl(fd, F_SETFL, O_DIRECT) == 0 || errno == EINVAL);
    evict(out, BIG / 2);
    CHECK(write(fd, out, BIG) == BIG && pread(fd, in, BIG, 0) == BIG && matches(in, BIG, 1));
}
