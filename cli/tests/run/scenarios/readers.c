// Reads with large buffers that have to wait for their data.
#include "common.h"

#include <netinet/in.h>
#include <termios.h>

#define RECORD (16 << 10)

enum kind { PIPE, STREAM, DATAGRAMS, TERMINAL, KINDS };
enum way { READ, READV, RECV, RECVMSG, RECVMMSG, WAYS };

struct reader {
    int ends[2];
    enum way way;
    char *buffer;
    pthread_t thread;
    _Atomic pid_t id;
    ssize_t count;
    int error;
};

static void connect_ends(enum kind kind, int ends[2]) {
    if (kind == PIPE) {
        CHECK(pipe(ends) == 0);
    } else if (kind == TERMINAL) {
        CHECK((ends[1] = posix_openpt(O_RDWR | O_NOCTTY)) >= 0 && unlockpt(ends[1]) == 0);
        CHECK((ends[0] = open(ptsname(ends[1]), O_RDWR | O_NOCTTY)) >= 0);
    } else {
        CHECK(socketpair(AF_UNIX, kind == STREAM ? SOCK_STREAM : SOCK_DGRAM, 0, ends) == 0);
    }
}

static ssize_t read_by(enum way way, int fd, char *buffer) {
    struct mmsghdr entry = {.msg_hdr = {.msg_iov = &(struct iovec){buffer, MIB}, .msg_iovlen = 1}};
    switch (way) {
    case READ: return read(fd, buffer, MIB);
    case READV: return readv(fd, entry.msg_hdr.msg_iov, 1);
    case RECV: return recv(fd, buffer, MIB, 0);
    case RECVMSG: return recvmsg(fd, &entry.msg_hdr, 0);
    default: return recvmmsg(fd, &entry, 1, 0, NULL) == 1 ? (ssize_t)entry.msg_len : -1;
    }
}

static void *read_once(void *argument) {
    struct reader *reader = argument;
    reader->id = gettid();
    reader->count = read_by(reader->way, reader->ends[0], reader->buffer);
    reader->error = errno;
    return NULL;
}

// Under the layer, the call in which it sleeps need not be its own.
static void await_reading(struct reader *reader) {
    for (double deadline = now() + PATIENCE;; usleep(200)) {
        char path[64];
        long call = -1;
        CHECK(now() < deadline);
        if (!reader->id) continue;
        snprintf(path, sizeof path, "/proc/%d/syscall", reader->id);
        FILE *file = fopen(path, "r");
        CHECK(file);
        bool is_asleep = fscanf(file, "%ld", &call) == 1;
        CHECK(fclose(file) == 0);
        bool is_on_socket = call == SYS_recvfrom || call == SYS_recvmsg || call == SYS_recvmmsg;
        if (is_asleep && (call == SYS_read || call == SYS_readv || is_on_socket)) return;
    }
}

static void start(struct reader *reader, enum kind kind, enum way way, char *buffer) {
    *reader = (struct reader){.way = way, .buffer = buffer};
    connect_ends(kind, reader->ends);
    CHECK(pthread_create(&reader->thread, NULL, read_once, reader) == 0);
    await_reading(reader);
}

static ssize_t finish(struct reader *reader) {
    CHECK(pthread_join(reader->thread, NULL) == 0);
    errno = reader->error;
    return reader->count;
}

static enum way ways_of(enum kind kind) { return kind == PIPE || kind == TERMINAL ? RECV : WAYS; }

SCENARIO(blocked_readers) {
    struct reader readers[KINDS * WAYS];
    int count = 0;
    for (enum kind kind = 0; kind < KINDS; kind++)
        for (enum way way = 0; way < ways_of(kind); way++)
            start(&readers[count++], kind, way, fill(mapped(MIB), MIB, 1));
    // A terminal's reader keeps as much as a terminal can hold.
    for (int index = 0; index < count; index++) evict(readers[index].buffer + RECORD, MIB - RECORD);
    for (struct reader *reader = readers; reader < readers + count; reader++) {
        CHECK(write(reader->ends[1], "line\n", 5) == 5);
        CHECK(finish(reader) == 5 && !memcmp(reader->buffer, "line\n", 5));
    }
}

static atomic_int handled;

static void note(int signal) { handled += signal != 0; }

static void interrupt(struct reader *reader, int flags) {
    handled = 0;
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = note, .sa_flags = flags}, NULL) == 0);
    CHECK(pthread_kill(reader->thread, SIGUSR1) == 0);
    while (!handled) usleep(100);
}

static int bound_socket(struct sockaddr_in *address) {
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    *address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    CHECK(bind(fd, address, sizeof *address) == 0);
    CHECK(getsockname(fd, address, &(socklen_t){sizeof *address}) == 0);
    return fd;
}

SCENARIO(endings_of_reads) {
    struct reader reader;
    char *buffer = evicted(MIB, 1);
    for (enum kind kind = 0; kind < KINDS; kind++) {
        for (enum way way = 0; way < ways_of(kind); way++) {
            start(&reader, kind, way, buffer);
            interrupt(&reader, SA_RESTART);
            await_reading(&reader);
            interrupt(&reader, 0);
            CHECK(finish(&reader) == -1 && errno == EINTR);
            int fd = reader.ends[0];
            if (kind == STREAM || kind == DATAGRAMS) {
                struct timeval timeout = {.tv_usec = 1000};
                CHECK(setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) == 0);
                CHECK(read_by(way, fd, buffer) == -1 && errno == EAGAIN);
            }
            CHECK(fcntl(fd, F_SETFL, O_NONBLOCK) == 0);
            CHECK(read_by(way, fd, buffer) == -1 && errno == EAGAIN);
            CHECK(kind != PIPE || (read_by(way, reader.ends[1], buffer) == -1 && errno == EBADF));
            if (kind == TERMINAL) continue;

            start(&reader, kind, way, buffer);
            CHECK(kind == DATAGRAMS ? send(reader.ends[1], "", 0, 0) == 0 : close(reader.ends[1]) == 0);
            CHECK(finish(&reader) == 0);
            CHECK(kind != DATAGRAMS || (recv(reader.ends[0], buffer, MIB, MSG_DONTWAIT) == -1 && errno == EAGAIN));
        }
    }
    // A socket that is connected to another refuses everybody else.
    struct sockaddr_in own, other;
    int fd = bound_socket(&own), refuser = bound_socket(&other);
    CHECK(connect(refuser, &other, sizeof other) == 0 && connect(fd, &other, sizeof other) == 0);
    CHECK(send(fd, "x", 1, 0) == 1);
    CHECK(recv(fd, buffer, MIB, 0) == -1 && errno == ECONNREFUSED);
    CHECK(recv(socket(AF_INET, SOCK_STREAM, 0), buffer, MIB, 0) == -1 && errno == ENOTCONN);
}

// The reader has the file, whatever its descriptor comes to name.
SCENARIO(close_under_a_reader) {
    struct reader reader;
    char *buffer = evicted(MIB, 1);
    for (enum kind kind = PIPE; kind <= STREAM; kind++) {
        start(&reader, kind, READ, buffer);
        CHECK(dup2(open("/dev/zero", O_RDONLY), reader.ends[0]) >= 0);
        CHECK(close(reader.ends[1]) == 0);
        CHECK(finish(&reader) == 0 && matches(buffer, MIB, 1));
    }
}

static int shared[2], receipts[2];

static void *take_records(void *buffer) {
    for (ssize_t count; (count = read(shared[0], buffer, MIB)); send_go(receipts))
        CHECK(count == RECORD && matches(buffer, RECORD, 2));
    return NULL;
}

SCENARIO(competing_readers) {
    enum { READERS = 8 };
    pthread_t threads[READERS];
    char *record = filled(RECORD, 2), *buffers = evicted(READERS * MIB, 1);
    CHECK(pipe(receipts) == 0);
    for (enum kind kind = PIPE; kind <= STREAM; kind++) {
        connect_ends(kind, shared);
        for (int index = 0; index < READERS; index++)
            CHECK(pthread_create(&threads[index], NULL, take_records, buffers + index * MIB) == 0);
        for (int turn = 0; turn < 100; turn++) {
            CHECK(write(shared[1], record, RECORD) == RECORD);
            await_go(receipts);
        }
        CHECK(close(shared[1]) == 0);
        for (int index = 0; index < READERS; index++) CHECK(pthread_join(threads[index], NULL) == 0);
    }
}

enum { MESSAGES = 24 };

static void *send_numbers(void *count) {
    for (char number = 0; number < (intptr_t)count; number++) CHECK(write(shared[1], &number, 1) == 1);
    return NULL;
}

SCENARIO(received_batches) {
    struct mmsghdr entries[MESSAGES];
    struct iovec pieces[MESSAGES];
    pthread_t thread;
    char *buffers = evicted(4 * MIB, 1);
    for (int index = 0; index < MESSAGES; index++) {
        // The last is more than is pinned at a time.
        pieces[index] = (struct iovec){buffers + index * MIB / 8, index + 1 < MESSAGES ? MIB / 16 : MIB};
        entries[index] = (struct mmsghdr){.msg_hdr = {.msg_iov = pieces + index, .msg_iovlen = 1}};
    }
    connect_ends(DATAGRAMS, shared);
    struct timespec timeout = {.tv_sec = PATIENCE};
    CHECK(pthread_create(&thread, NULL, send_numbers, (void *)MESSAGES) == 0);
    CHECK(recvmmsg(shared[0], entries, MESSAGES, 0, &timeout) == MESSAGES && timeout.tv_sec < PATIENCE);
    CHECK(pthread_join(thread, NULL) == 0);
    for (int index = 0; index < MESSAGES; index++)
        CHECK(entries[index].msg_len == 1 && buffers[index * MIB / 8] == index);
    send_numbers((void *)9);
    CHECK(recvmmsg(shared[0], entries, MESSAGES, 0, &(struct timespec){.tv_nsec = -1}) == -1 && errno == EINVAL);
    CHECK(recvmmsg(shared[0], entries, MESSAGES, 0, &(struct timespec){0}) == 1);
    CHECK(recvmmsg(shared[0], entries, MESSAGES, MSG_WAITFORONE, NULL) == 8);
}
