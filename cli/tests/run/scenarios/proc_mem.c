// Memory that the kernel reaches by its address, without a fault: through /proc/PID/mem and process_vm_readv.
#include "common.h"

#define PAGE 4096
// It covers a whole extent, and is longer than the parts into which the layer cuts a transfer.
#define LEN (4 * MIB)

static int open_memory(const char *path) {
    int memory = open(path, O_RDWR);
    CHECK(memory >= 0);
    return memory;
}

static void read_and_write_at_offsets(int memory) {
    char *source = fill(mapped(LEN), LEN, 1), *target = fill(mapped(LEN), LEN, 2), *buffer = evicted(LEN, 3);
    evict(source, LEN);
    CHECK(pread(memory, buffer, LEN, (off_t)source) == LEN);
    CHECK(matches(buffer, LEN, 1));
    evict(target, LEN);
    CHECK(pwrite(memory, buffer, LEN, (off_t)target) == LEN);
    // The store must outlast an eviction too.
    evict(target, LEN);
    CHECK(matches(target, LEN, 1));
}

SCENARIO(mem_at_offsets) { read_and_write_at_offsets(open_memory("/proc/self/mem")); }

SCENARIO(mem_by_other_names) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/task/%d/mem", getpid(), gettid());
    int original = open_memory(path), copy = dup(original);
    CHECK(close(original) == 0);
    read_and_write_at_offsets(copy);

    // The number of a descriptor that was an ordinary file's a moment ago.
    int reused = open("/dev/zero", O_RDWR), directory = open("/proc/self", O_RDONLY);
    CHECK(pread(reused, path, sizeof path, (off_t)path) == sizeof path);
    CHECK(dup2(openat(directory, "mem", O_RDWR), reused) == reused);
    read_and_write_at_offsets(reused);
}

// A few bytes that straddle two pages leave the rest of both as it was.
SCENARIO(mem_after_seeking) {
    int memory = open_memory("/proc/self/mem");
    char *expected = filled(LEN, 1), *block = evicted(LEN, 1), bytes[16];
    size_t read_at = 10 * PAGE - 8, written_at = LEN - 10 * PAGE - 8;
    CHECK(lseek(memory, (off_t)block + read_at, SEEK_SET) == (off_t)(block + read_at));
    CHECK(read(memory, bytes, sizeof bytes) == sizeof bytes);
    CHECK(memcmp(bytes, expected + read_at, sizeof bytes) == 0);
    CHECK(lseek(memory, written_at - read_at - sizeof bytes, SEEK_CUR) == (off_t)(block + written_at));
    evict(block, LEN);
    CHECK(write(memory, bytes, sizeof bytes) == sizeof bytes);
    memcpy(expected + written_at, bytes, sizeof bytes);
    CHECK(memcmp(block, expected, LEN) == 0);

    // A page that has only been read since it came back is one that the pager need not write out again.
    evict(block, LEN);
    CHECK(*(volatile char *)block == *expected);
    CHECK(lseek(memory, (off_t)block, SEEK_SET) == (off_t)block);
    CHECK(write(memory, bytes, sizeof bytes) == sizeof bytes);
    memcpy(expected, bytes, sizeof bytes);
    evict(block, LEN);
    CHECK(memcmp(block, expected, LEN) == 0);
}

SCENARIO(mem_with_vectors) {
    int memory = open_memory("/proc/self/mem");
    char *buffer = mapped(LEN), *first = fill(mapped(LEN), LEN, 1), *second = evicted(LEN, 2);
    struct iovec parts[] = {{buffer, 100}, {buffer + 100, LEN - 100}};
    evict(first, LEN);
    CHECK(preadv(memory, parts, 2, (off_t)first) == LEN);
    CHECK(matches(buffer, LEN, 1));
    evict(second, LEN);
    CHECK(lseek(memory, (off_t)second, SEEK_SET) == (off_t)second);
    CHECK(readv(memory, parts, 2) == LEN);
    CHECK(matches(buffer, LEN, 2));
    evict(first, LEN);
    CHECK(pwritev(memory, parts, 2, (off_t)first) == LEN);
    CHECK(matches(first, LEN, 2));
}

// A compiler that never has its code writable writes through the file, which ignores the page's protection.
SCENARIO(mem_of_protected_pages) {
    static const unsigned char returns_42[] = {0xb8, 42, 0, 0, 0, 0xc3};
    int memory = open_memory("/proc/self/mem");
    char *buffer = filled(LEN, 4), *code = fill(mapped(LEN), LEN, 1), *hidden = fill(mapped(LEN), LEN, 2);
    char *constants = evicted(LEN, 3), *untouched = mmap(NULL, LEN, PROT_READ, PRIVATE, -1, 0);
    evict(hidden, LEN);
    CHECK(mprotect(constants, LEN, PROT_READ) == 0);
    CHECK(mprotect(hidden, LEN, PROT_NONE) == 0);
    CHECK(pwrite(memory, buffer, LEN, (off_t)constants) == LEN);
    CHECK(pwrite(memory, buffer, LEN, (off_t)untouched) == LEN);
    CHECK(pread(memory, buffer, LEN, (off_t)hidden) == LEN);
    CHECK(matches(buffer, LEN, 2));

    evict(code, LEN);
    CHECK(mprotect(code, LEN, PROT_READ | PROT_EXEC) == 0);
    CHECK(pwrite(memory, returns_42, sizeof returns_42, (off_t)code + LEN / 2) == sizeof returns_42);
    evicted(LEN, 5);
    CHECK(((int (*)(void))(code + LEN / 2))() == 42);
    CHECK(matches(code, LEN / 2, 1));
    CHECK(matches(constants, LEN, 4));
    CHECK(matches(untouched, LEN, 4));
}

static int is_evicted[2], is_done[2];

// The child has seed 1 in the first half of the block, and expects its parent to copy that to the second.
static pid_t start_child_with(char *block) {
    CHECK(pipe(is_evicted) == 0);
    CHECK(pipe(is_done) == 0);
    pid_t child = fork();
    if (child == 0) {
        CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
        fill(block, LEN, 1);
        fill(block + LEN, LEN, 2);
        evict(block, 2 * LEN);
        send_go(is_evicted);
        await_go(is_done);
        evict(block, 2 * LEN);
        CHECK(matches(block + LEN, LEN, 1));
        _exit(0);
    }
    await_go(is_evicted);
    return child;
}

SCENARIO(mem_of_a_child) {
    char path[64], *block = mapped(2 * LEN), *buffer = mapped(LEN);
    pid_t child = start_child_with(block);
    snprintf(path, sizeof path, "/proc/%d/mem", child);
    int memory = open_memory(path);
    CHECK(pread(memory, buffer, LEN, (off_t)block) == LEN);
    CHECK(matches(buffer, LEN, 1));
    CHECK(pwrite(memory, buffer, LEN, (off_t)block + LEN) == LEN);
    send_go(is_done);
    reap(child);
}

// As MPI does between the ranks on a node.
SCENARIO(cross_memory) {
    char *block = mapped(2 * LEN);
    struct iovec local = {mapped(LEN), LEN}, first_half = {block, LEN}, second_half = {block + LEN, LEN};
    pid_t child = start_child_with(block);
    CHECK(process_vm_readv(child, &local, 1, &first_half, 1, 0) == LEN);
    CHECK(matches(local.iov_base, LEN, 1));
    CHECK(process_vm_writev(child, &local, 1, &second_half, 1, 0) == LEN);
    send_go(is_done);
    reap(child);
}

// A child's memory is there as soon as its parent knows its id, before its pager has started.
SCENARIO(cross_memory_of_a_new_child) {
    char *block = evicted(MIB, 1), copy[4096];
    for (int round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) pause();
        ssize_t count = process_vm_readv(child, &(struct iovec){copy, sizeof copy}, 1, &(struct iovec){block, sizeof copy}, 1, 0);
        // Yama may forbid it.
        CHECK(count == sizeof copy ? matches(copy, sizeof copy, 1) : errno == EPERM);
        CHECK(kill(child, SIGKILL) == 0);
        reap_killed(child, SIGKILL);
    }
}

static int await_parent(void *ends) {
    await_go(ends);
    return 0;
}

// The child is another process, whose memory is the parent's own.
SCENARIO(cross_memory_of_a_borrower) {
    static char stack[1 << 16];
    int ends[2];
    char *block = evicted(MIB, 1), *copy = mapped(MIB);
    CHECK(pipe(ends) == 0);
    pid_t child = clone(await_parent, stack + sizeof stack, CLONE_VM | SIGCHLD, ends);
    CHECK(process_vm_readv(child, &(struct iovec){copy, MIB}, 1, &(struct iovec){block, MIB}, 1, 0) == MIB);
    CHECK(matches(copy, MIB, 1));
    send_go(ends);
    reap(child);
}
