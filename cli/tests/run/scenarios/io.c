// Handing blocks to the kernel.
#include "common.h"

ssize_t __read_chk(int fd, void *buffer, size_t len, size_t room);

SCENARIO(files) {
    char *out = filled(BIG, 1), *in = malloc(BIG + MIB);
    struct iovec from[] = {{out, 5}, {NULL, 0}, {out + 5, BIG - 5}}, to[] = {{in, MIB + 3}, {in + MIB + 3, BIG - 3}};
    int fd = open("data", O_RDWR | O_CREAT, 0600);
    CHECK(write(fd, out, BIG) == BIG && pread(fd, in, BIG + MIB, 0) == BIG && took(in, BIG, 1));
    CHECK(pwrite(fd, out, BIG, 7) == BIG && lseek(fd, 7, SEEK_SET) == 7);
    CHECK(read(fd, in, BIG + MIB) == BIG && took(in, BIG, 1) && read(fd, in, BIG) == 0);
    CHECK(pwritev(fd, from, 3, 9) == BIG && preadv(fd, to, 2, 9) == BIG && took(in, BIG, 1));
    CHECK(lseek(fd, 11, SEEK_SET) == 11 && writev(fd, from, 3) == BIG && lseek(fd, 11, SEEK_SET) == 11);
    CHECK(readv(fd, to, 2) == BIG && took(in, BIG, 1));
    CHECK(ftruncate(fd, 0) == 0 && pwritev2(fd, from, 3, 0, 0) == BIG && lseek(fd, 0, SEEK_SET) == 0);
    CHECK(preadv2(fd, to, 2, -1, 0) == BIG && took(in, BIG, 1));
    int direct = open("data", O_RDONLY | O_DIRECT);
    CHECK(direct < 0 || (__read_chk(direct, in, BIG, BIG) == BIG && took(in, BIG, 1)));
    CHECK(read(-1, in, BIG) == -1 && errno == EBADF && pread(fd, in, BIG, -1) == -1 && errno == EINVAL);
    CHECK(getrandom(in, 2 * MIB, 0) == 2 * MIB && !is_zero(in + 2 * MIB - 64, 64));
}

SCENARIO(stdio) {
    char *out = fill(calloc(1, BIG + 1), BIG, 1), *in = malloc(BIG);
    FILE *file = fopen("data", "w+");
    evict(out, BIG / 2);
    CHECK(fwrite(out, 1, BIG, file) == BIG && fputs(out, file) >= 0 && fprintf(file, "%s", out) == BIG);
    CHECK(ftell(file) == 3 * BIG && fseek(file, 0, SEEK_SET) == 0);
    for (int copy = 0; copy < 3; copy++) CHECK(fread(in, 1, BIG, file) == BIG && took(in, BIG, 1));
    CHECK(fread(in, 1, BIG, file) == 0 && feof(file) && !ferror(file));

    file = fopen("data", "w");
    CHECK(setvbuf(file, malloc(BIG), _IOFBF, BIG) == 0);
    for (ssize_t done = 0; done < BIG; done += 4096) CHECK(fwrite(out + done, 4096, 1, file) == 1);
    CHECK(fclose(file) == 0 && (file = popen("cat data", "r")));
    CHECK(fread(in, 1, BIG, file) == BIG && took(in, BIG, 1) && pclose(file) == 0);
}

static int ends[2];

static void *send_stream(void *bytes) {
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    struct msghdr message = {NULL, 0, &(struct iovec){bytes, BIG}, 1, control, sizeof control, 0};
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    CHECK(send(ends[1], bytes, BIG, 0) == BIG && sendmsg(ends[1], &message, 0) == BIG);
    return NULL;
}

static void *read_for_ever(void *bytes) { return (void *)read(ends[0], bytes, BIG); }

SCENARIO(sockets) {
    char *out = filled(BIG, 1), *in = malloc(BIG), *control = malloc(MIB);
    pthread_t thread;
    evict(out, BIG / 2);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && pthread_create(&thread, NULL, send_stream, out) == 0);
    CHECK(recv(ends[0], in, BIG, MSG_WAITALL) == BIG && took(in, BIG, 1));
    int descriptors = 0;
    for (ssize_t done = 0, got; done < BIG; done += got) {
        struct msghdr message = {NULL, 0, &(struct iovec){in + done, BIG - done}, 1, control, MIB, 0};
        CHECK((got = recvmsg(ends[0], &message, 0)) > 0);
        descriptors += message.msg_controllen > 0 && CMSG_FIRSTHDR(&message)->cmsg_type == SCM_RIGHTS;
    }
    CHECK(descriptors == 1 && took(in, BIG, 1) && pthread_join(thread, NULL) == 0);

    evict(out, MIB);
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0 && send(ends[1], out, BIG, 0) == -1 && errno == EMSGSIZE);
    struct mmsghdr two[2] = {{.msg_hdr = {.msg_iov = &(struct iovec){out, 8000}, .msg_iovlen = 1}}};
    two[1] = two[0];
    CHECK(sendto(ends[1], out, 9000, 0, NULL, 0) == 9000 && sendmmsg(ends[1], two, 2, 0) == 2);
    CHECK(recv(ends[0], in, 800, MSG_PEEK | MSG_TRUNC) == 9000 && in[800] == 0 && took(in, 800, 1));
    CHECK(recvfrom(ends[0], in, BIG, 0, (void *)control, &(socklen_t){128}) == 9000 && took(in, 9000, 1));
    CHECK(read(ends[0], in, BIG) == 8000 && took(in, 8000, 1));
    *two[0].msg_hdr.msg_iov = (struct iovec){in, BIG};
    CHECK(recvmmsg(ends[0], two, 2, MSG_WAITFORONE, NULL) == 1 && two[0].msg_len == 8000 && took(in, 8000, 1));

    CHECK(pipe(ends) == 0 && fcntl(ends[1], F_SETFL, O_NONBLOCK) == 0);
    fcntl(ends[1], F_SETPIPE_SZ, MIB);
    ssize_t room = fcntl(ends[1], F_GETPIPE_SZ);
    evict(out, MIB);
    CHECK(write(ends[1], out, BIG) == room && write(ends[1], out, BIG) == -1 && errno == EAGAIN);
    CHECK(read(ends[0], in, BIG) == room && took(in, room, 1));
    void *result;
    CHECK(pthread_create(&thread, NULL, read_for_ever, in) == 0 && pthread_cancel(thread) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
}

SCENARIO(close) {
    CHECK(pipe(ends) == 0);
    char *block = filled(BIG, 1), byte;
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 0);
    CHECK(syscall(SYS_close_range, 0, ~0U, 0) == 0);
    CHECK(matches(block, BIG, 1) && matches(filled(BIG, 2), BIG, 2));
    pid_t child = fork();
    if (child == 0) _exit(syscall(SYS_close_range, 0, ~0U, 0) || !matches(block, BIG, 1));
    reap(child);
    CHECK(unlink("stdout") == 0 && open("/dev/null", O_RDONLY) == 0 && creat("stdout", 0644) == 1);
}
