// Memory that the kernel is still using while the program goes on.
#include "common.h"

#include <linux/aio_abi.h>
#include <sys/stat.h>

#define PAGE 4096

static void write_through_an_evicted_list(aio_context_t context, int file) {
    const ssize_t len = 24 * MIB, list_room = 8 * MIB;
    struct io_event event;
    struct iovec *list = (struct iovec *)fill(mapped(list_room), list_room, 1);
    char *buffer = fill(mapped(len), len, 2);
    *list = (struct iovec){buffer, len};
    struct iocb request = {
        .aio_lio_opcode = IOCB_CMD_PWRITEV, .aio_fildes = file, .aio_buf = (uintptr_t)list, .aio_nbytes = 1};
    struct iocb *requests[] = {&request};
    evict(buffer, len);
    evict(list, sizeof *list);
    CHECK(syscall(SYS_io_submit, context, 1, requests, 0, 0, 0) == 1);
    CHECK(syscall(SYS_io_getevents, context, 1, 1, &event, NULL, 0) == 1);
    CHECK(event.res == len);
    CHECK(munmap(buffer, len) == 0);
    char *written = mmap(NULL, len, PROT_READ, MAP_SHARED, file, 0);
    CHECK(matches(written, len, 2));
    CHECK(munmap(written, len) == 0);
}

// Bringing in a buffer that is larger than the limit often evicts the list that names it.
SCENARIO(async_vectors) {
    aio_context_t context = 0;
    int file = open("data", O_RDWR | O_CREAT, 0600);
    CHECK(syscall(SYS_io_setup, 1, &context) == 0);
    for (int round = 0; round < 3; round++) write_through_an_evicted_list(context, file);
}

static int input[2];
static atomic_int reader_id;

static void *read_a_byte(void *buffer) {
    reader_id = gettid();
    CHECK(read(input[0], buffer, PAGE) == 1);
    return NULL;
}

static void disturb_a_reader(void (*disturb)(char *buffer, size_t len)) {
    const size_t len = 4 * MIB;
    pthread_t thread;
    char *buffer = evicted(len, 1);
    CHECK(pipe(input) == 0);
    CHECK(pthread_create(&thread, NULL, read_a_byte, buffer) == 0);
    while (!reader_id) usleep(200);
    await_call(reader_id, SYS_read);
    disturb(buffer, len);
    CHECK(write(input[1], "x", 1) == 1);
    CHECK(pthread_join(thread, NULL) == 0);
    evict(buffer, len);
    CHECK(*buffer == 'x');
}

static void discard(char *buffer, size_t len) { CHECK(madvise(buffer, len, MADV_DONTNEED) == 0); }

static void fail_to_grow(char *buffer, size_t len) {
    size_t more_than_there_is_room_for = (size_t)3 << 45;
    CHECK(mremap(buffer, len, more_than_there_is_room_for, MREMAP_MAYMOVE) == MAP_FAILED);
}

SCENARIO(discard_under_a_reader) { disturb_a_reader(discard); }

SCENARIO(failed_move_under_a_reader) { disturb_a_reader(fail_to_grow); }

static void *spawn_echo(void *word) {
    posix_spawn_file_actions_t actions;
    pid_t child;
    CHECK(posix_spawn_file_actions_init(&actions) == 0);
    CHECK(posix_spawn_file_actions_addopen(&actions, 8, "started", O_WRONLY, 0) == 0);
    CHECK(posix_spawn_file_actions_addopen(&actions, 9, "orphaned", O_RDONLY, 0) == 0);
    posix_spawn(&child, "/bin/echo", &actions, NULL, (char *[]){"echo", word, NULL}, environ);
    return NULL;
}

// Until it execs, a spawned child lives in its parent's memory, and it goes on doing so when the parent and its
// pager have ended. The two named pipes keep it between those moments.
SCENARIO(orphaned_spawn) {
    int status;
    pthread_t thread;
    CHECK(mkfifo("started", 0600) == 0);
    CHECK(mkfifo("orphaned", 0600) == 0);
    pid_t parent = fork();
    if (parent == 0) {
        char *word = strcpy(fill(mapped(MIB), MIB, 1), "its argument");
        evict(word, MIB);
        CHECK(pthread_create(&thread, NULL, spawn_echo, word) == 0);
        CHECK(open("started", O_RDONLY) >= 0);
        _exit(0);
    }
    reap(parent);
    CHECK(open("orphaned", O_RDWR) >= 0);
    CHECK(wait(&status) > 0);
    CHECK(status == 0);
}
