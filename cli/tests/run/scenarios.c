// Things that programs do to their memory. Each scenario runs in a 16 MiB budget and checks itself.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((ssize_t)1 << 20)
#define BIG (32 * MIB)
#define CHECK(holds) ((holds) ? (void)0 : fail(__LINE__, #holds))

ssize_t __read_chk(int fd, void *buffer, size_t len, size_t room);

static void fail(int line, const char *claim) {
    dprintf(2, "line %d: %s (errno %d)\n", line, claim, errno);
    _exit(1);
}

// No byte is zero, and no two words are alike.
static uint64_t word(size_t index, int seed) {
    return (index + 1) * (2 * seed + 1) * 0x9E3779B97F4A7C15 | 0x0101010101010101;
}

static char *fill(void *bytes, size_t len, int seed) {
    CHECK(bytes);
    for (size_t index = 0; index < len / 8; index++) ((uint64_t *)bytes)[index] = word(index, seed);
    return bytes;
}

static int holds(const void *bytes, size_t len, int seed) {
    for (size_t index = 0; index < len / 8; index++)
        if (((const uint64_t *)bytes)[index] != word(index, seed)) return 0;
    return 1;
}

static int is_zero(const char *bytes, size_t len) { return !bytes[0] && !memcmp(bytes, bytes + 1, len - 1); }

static char *filled(size_t len, int seed) { return fill(malloc(len), len, seed); }

// Checks the bytes and leaves their pages absent.
static int took(char *bytes, size_t len, int seed) {
    return holds(bytes, len, seed) && madvise(bytes, len, MADV_DONTNEED) == 0;
}

static void reap(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

static void malloc_family(void) {
    char *block = filled(4096, 1);
    for (ssize_t len = 4096; len < BIG; len *= 2) {
        block = realloc(block, 2 * len);
        CHECK(holds(block, len, 1) && malloc_usable_size(block) >= 2 * (size_t)len);
        fill(block, 2 * len, 1);
    }
    volatile size_t too_much = (size_t)1 << 62;
    CHECK(!malloc(too_much) && errno == ENOMEM && !calloc(too_much, 8));
    char *volatile same = block;
    CHECK(!realloc(same, too_much));
    block = reallocarray(block, 1024, 4 * MIB);
    CHECK(holds(block, BIG, 1) && holds(block = realloc(block, 3 * MIB), 3 * MIB, 1));
    CHECK(holds(block = realloc(block, 800), 800, 1) && !realloc(filled(2 * MIB, 2), 0));
    CHECK(is_zero(calloc(2, MIB), 2 * MIB) && is_zero(calloc(BIG, 2), 2 * BIG));

    for (size_t alignment = 8; alignment <= 128 * MIB; alignment *= 64) {
        void *blocks[] = {aligned_alloc(alignment, 8 * MIB), memalign(alignment, 8 * MIB), NULL};
        CHECK(posix_memalign(&blocks[2], alignment, 8 * MIB) == 0);
        for (int index = 0; index < 3; index++)
            CHECK((uintptr_t)fill(blocks[index], 8 * MIB, 3) % alignment == 0);
        CHECK(holds(blocks[0] = realloc(blocks[0], BIG), 8 * MIB, 3));
        errno = EDOM;
        for (int index = 0; index < 3; index++) free(blocks[index]);
        CHECK(errno == EDOM);
    }
    CHECK(posix_memalign((void **)&block, 24, BIG) == EINVAL && holds(fill(valloc(BIG), BIG, 4), BIG, 4));
}

static void files(void) {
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

static void streams(void) {
    char *out = fill(calloc(1, BIG + 1), BIG, 1), *in = malloc(BIG);
    FILE *file = fopen("data", "w+");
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

static void sockets(void) {
    char *out = filled(BIG, 1), *in = malloc(BIG), *control = malloc(MIB);
    pthread_t thread;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && pthread_create(&thread, NULL, send_stream, out) == 0);
    CHECK(recv(ends[0], in, BIG, MSG_WAITALL) == BIG && took(in, BIG, 1));
    int descriptors = 0;
    for (ssize_t done = 0, got; done < BIG; done += got) {
        struct msghdr message = {NULL, 0, &(struct iovec){in + done, BIG - done}, 1, control, MIB, 0};
        CHECK((got = recvmsg(ends[0], &message, 0)) > 0);
        descriptors += message.msg_controllen > 0 && CMSG_FIRSTHDR(&message)->cmsg_type == SCM_RIGHTS;
    }
    CHECK(descriptors == 1 && took(in, BIG, 1) && pthread_join(thread, NULL) == 0);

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
    CHECK(write(ends[1], out, BIG) == room && write(ends[1], out, BIG) == -1 && errno == EAGAIN);
    CHECK(read(ends[0], in, BIG) == room && took(in, room, 1));
    void *result;
    CHECK(pthread_create(&thread, NULL, read_for_ever, in) == 0 && pthread_cancel(thread) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
}

static void close_everything(void) {
    CHECK(pipe(ends) == 0);
    char *block = filled(BIG, 1), byte;
    CHECK(close(ends[1]) == 0 && read(ends[0], &byte, 1) == 0);
    CHECK(syscall(SYS_close_range, 0, ~0U, 0) == 0);
    CHECK(holds(block, BIG, 1) && holds(filled(BIG, 2), BIG, 2));
    pid_t child = fork();
    if (child == 0) _exit(syscall(SYS_close_range, 0, ~0U, 0) || !holds(block, BIG, 1));
    reap(child);
    CHECK(unlink("stdout") == 0 && open("/dev/null", O_RDONLY) == 0 && creat("stdout", 0644) == 1);
}

static void advise(void) {
    char *block = filled(BIG, 1);
    int harmless[] = {MADV_HUGEPAGE, MADV_NOHUGEPAGE, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_PAGEOUT};
    for (size_t index = 0; index < sizeof harmless / sizeof *harmless; index++)
        CHECK(madvise(block + MIB, 20 * MIB, harmless[index]) == 0);
    CHECK(holds(block, BIG, 1) && madvise(block + 1, MIB, MADV_DONTNEED) == -1 && errno == EINVAL);
    CHECK(madvise(block + 3 * MIB, BIG - 4 * MIB - 1, MADV_DONTNEED) == 0);
    CHECK(holds(block, 3 * MIB, 1) && is_zero(block + 3 * MIB, BIG - 4 * MIB) && block[BIG - MIB]);
    CHECK(madvise(block, BIG, MADV_FREE) == 0 && holds(fill(block, BIG, 2), BIG, 2));
}

static void forks(void) {
    char *block = filled(BIG, 1), *freed = filled(BIG, 2), *guarded = filled(MIB, 3), byte;
    CHECK(pipe(ends) == 0 && mprotect(guarded, MIB, PROT_READ) == 0);
    CHECK(geteuid() != 0 || (chown(".", 65534, 65534) == 0 && setuid(65534) == 0));
    pid_t child = fork();
    if (child == 0) {
        CHECK(read(ends[0], &byte, 1) == 1 && holds(block, BIG, 1) && holds(guarded, MIB, 3));
        fill(block, BIG, 4);
        // The grandchild outlives this process, and reads from both of its ancestors' files.
        if (fork() == 0) {
            CHECK(read(ends[0], &byte, 1) == 1 && holds(block, BIG, 4) && holds(freed, BIG, 2));
            CHECK(holds(realloc(freed, 4 * BIG), BIG, 2) && puts("passed") > 0);
            exit(0);
        }
        _exit(!holds(fill(block, BIG, 5), BIG, 5));
    }
    fill(block, BIG, 6);
    free(freed);
    CHECK(holds(filled(BIG, 7), BIG, 7) && write(ends[1], "", 1) == 1);
    reap(child);
    CHECK(holds(block, BIG, 6) && holds(filled(2 * BIG, 8), 2 * BIG, 8));
    CHECK(posix_spawnp(&child, "true", NULL, NULL, (char *[]){"true", NULL}, NULL) == 0);
    reap(child);
    CHECK(write(ends[1], "", 1) == 1 && wait(NULL) > 0);
    exit(0);
}

static atomic_int stop;
static volatile uint64_t *counters;
#define COUNTERS 6
#define COUNTER(index) counters[(index) * (BIG / COUNTERS / 8)]

static void *churn(void *seed) {
    for (unsigned state = (uintptr_t)seed; !stop;) {
        size_t len = (rand_r(&state) % 600 + 1) * 8192;
        char *block = realloc(filled(len, state % 9), 2 * len);
        CHECK(holds(block, len, state % 9) && fflush(NULL) == 0);
        free(block);
    }
    return NULL;
}

static void *count(void *unused) {
    for (int index = 0; !stop; index = (index + 1) % COUNTERS) COUNTER(index)++;
    return unused;
}

static void threads(void) {
    pthread_t all[3];
    counters = calloc(1, BIG);
    for (uintptr_t index = 0; index < 3; index++)
        CHECK(pthread_create(&all[index], NULL, index ? churn : count, (void *)index) == 0);
    for (int round = 0; round < 20; round++) {
        pid_t child = fork();
        if (child == 0) {
            // Only a snapshot of one moment has them in step.
            for (int index = 1; index < COUNTERS; index++)
                CHECK(COUNTER(index) <= COUNTER(index - 1) && COUNTER(index) + 1 >= COUNTER(0));
            _exit(!holds(filled(2 * MIB, 1), 2 * MIB, 1));
        }
        reap(child);
    }
    stop = 1;
    for (int index = 0; index < 3; index++) CHECK(pthread_join(all[index], NULL) == 0);
}

void allocate_on_load(void) { stop = holds(filled(BIG, 1), BIG, 1); }

static void load_library(void) { CHECK(dlopen("./plugin.so", RTLD_NOW) && stop); }

static void *finish(void *block) {
    CHECK(holds(block, BIG, 1) && puts("passed") > 0);
    return NULL;
}

static void leave_main_thread(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, finish, filled(BIG, 1)) == 0);
    pthread_exit(NULL);
}

static void full_disk(void) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * MIB, 4 * MIB}) == 0);
    char *block = filled(BIG, 1);
    pid_t child = fork();
    if (child == 0) _exit(!holds(block, BIG, 1));
    reap(child);
    CHECK(holds(block, BIG, 1));
}

int main(int argc, char **argv) {
    struct {
        const char *name;
        void (*play)(void);
    } scenarios[] = {
        {"malloc", malloc_family},   {"files", files},    {"stdio", streams}, {"sockets", sockets},
        {"close", close_everything}, {"madvise", advise}, {"fork", forks},    {"threads", threads},
        {"exit", leave_main_thread}, {"full", full_disk}, {"dlopen", load_library},
    };
    CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    for (size_t index = 0; argc == 2 && index < sizeof scenarios / sizeof *scenarios; index++) {
        if (strcmp(argv[1], scenarios[index].name) == 0) {
            scenarios[index].play();
            return puts("passed") < 0;
        }
    }
    return 2;
}
