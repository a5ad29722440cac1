// Ways of taking memory faster than anyone could measure it, and jobs that fit with little to spare.
// Sizes go by the limit, which must be given.
#include "common.h"

#include <net/if.h>
#include <sys/ioctl.h>

enum { MOST = 256 };

static int hold[2];

// Runs `work` in each of `count` children. They check their bytes only once all have written theirs.
static void in_children(int count, char *(*work)(int), size_t len) {
    int done[2];
    pid_t children[MOST];
    char byte;
    CHECK(pipe(hold) == 0 && pipe(done) == 0);
    for (int index = 0; index < count; index++) {
        if ((children[index] = fork())) continue;
        char *bytes = work(index);
        send_go(done);
        CHECK(close(hold[1]) == 0 && read(hold[0], &byte, 1) == 0);
        _exit(bytes && !matches(bytes, len, index));
    }
    for (int index = 0; index < count; index++) await_go(done);
    CHECK(close(hold[1]) == 0);
    for (int index = 0; index < count; index++) reap(children[index]);
}

static void in_threads(int count, void *(*work)(void *)) {
    pthread_t threads[MOST];
    for (long index = 0; index < count; index++) CHECK(pthread_create(&threads[index], NULL, work, (void *)index) == 0);
    for (int index = 0; index < count; index++) CHECK(pthread_join(threads[index], NULL) == 0);
}

static pthread_barrier_t together;

static void *clear_a_block(void *index) {
    size_t len = paging_limit() / 8;
    char *block = mapped(len), expected = 1 + (long)index;
    pthread_barrier_wait(&together);
    memset(block, expected, len);
    for (size_t at = 0; at < len; at += getpagesize()) CHECK(block[at] == expected);
    return NULL;
}

SCENARIO(threads_at_once) {
    CHECK(pthread_barrier_init(&together, NULL, 16) == 0);
    in_threads(16, clear_a_block);
}

static void *touch_huge_pages(void *unused) {
    size_t len = paging_limit();
    volatile char *block = mapped(len);
    CHECK(madvise((char *)block, len, MADV_HUGEPAGE) == 0 || errno == EINVAL);
    pthread_barrier_wait(&together);
    for (size_t at = 0; at < len; at += 2 * MIB) block[at] = 7;
    for (size_t at = 0; at < len; at += 2 * MIB) CHECK(block[at] == 7);
    return unused;
}

SCENARIO(huge_pages_at_once) {
    CHECK(pthread_barrier_init(&together, NULL, 16) == 0);
    in_threads(16, touch_huge_pages);
}

static size_t depth;

// It holds its stack until all have filled theirs.
static void *fill_stack(void *index) {
    char *bytes = alloca(depth);
    pthread_barrier_wait(&together);
    fill(bytes, depth, (long)index);
    pthread_barrier_wait(&together);
    CHECK(matches(bytes, depth, (long)index));
    return NULL;
}

static void fill_stacks(int count, size_t len) {
    depth = len / count;
    CHECK(pthread_barrier_init(&together, NULL, count) == 0);
    in_threads(count, fill_stack);
}

// The stacks are not paged, so the heap must give way as fast as they deepen.
SCENARIO(stacks_at_once) {
    size_t len = paging_limit() / 4 * 3;
    char *data = fill(mapped(len), len, MOST);
    fill_stacks(16, paging_limit() / 8 * 5);
    CHECK(matches(data, len, MOST));
}

SCENARIO(stacks_beyond_the_limit) { fill_stacks(64, 2 * paging_limit()); }

#define INHERITED_STACK (7 * MIB)
static char *inherited_stack, *inherited_heap;

static char *copy_stack_and_read_heap(int index) {
    fill(inherited_stack, INHERITED_STACK, index);
    CHECK(matches(inherited_heap, paging_limit(), MOST));
    return inherited_stack;
}

// The first thread's stack has no gates, and a fork that copies it grows no larger by that.
SCENARIO(ungated_copies_of_paging_forks) {
    inherited_stack = fill(alloca(INHERITED_STACK), INHERITED_STACK, MOST);
    inherited_heap = fill(mapped(paging_limit()), paging_limit(), MOST);
    in_children(8, copy_stack_and_read_heap, INHERITED_STACK);
}

static volatile sig_atomic_t is_handled;

static void handle(int signal) { is_handled = signal; }

// The kernel, or the layer in its place, is the first to write to each part of the buffer, and to what lies below it.
static void *lend_untouched_stack(void *unused) {
    char *bytes = alloca(4 * MIB);
    int file = memfd_create("source", 0), device = socket(AF_INET, SOCK_DGRAM, 0);
    struct ifconf interfaces = {.ifc_len = 4096, .ifc_buf = bytes + 3 * MIB};
    CHECK(write(file, filled(MIB, 1), MIB) == MIB && pread(file, bytes + MIB, MIB, 0) == MIB);
    CHECK(ioctl(device, SIOCGIFCONF, &interfaces) == 0);
    CHECK(signal(SIGUSR1, handle) != SIG_ERR && raise(SIGUSR1) == 0 && is_handled);
    pid_t child = fork();
    CHECK(matches(fill(bytes, MIB, child), MIB, child) && matches(bytes + MIB, MIB, 1));
    if (!child) _exit(0);
    reap(child);
    return unused;
}

SCENARIO(buffers_in_untouched_stack) {
    in_threads(1, lend_untouched_stack);
    evicted(MIB, 1);
    in_threads(3, lend_untouched_stack);
}

static char *map_file(size_t len, int flags) {
    int file = flags & MAP_SHARED ? memfd_create("shared", 0) : open(getenv("TMPDIR") ?: "/var/tmp", O_TMPFILE | O_RDWR, 0600);
    CHECK(ftruncate(file, len) == 0);
    char *bytes = mmap(NULL, len, RW, flags, file, 0);
    CHECK(bytes != MAP_FAILED && close(file) == 0);
    return bytes;
}

static void *fill_unpageable(void *index) {
    size_t len = paging_limit() / 8;
    char *kinds[] = {mmap(NULL, len, RW | PROT_EXEC, PRIVATE, -1, 0), mmap(NULL, len, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0),
                     map_file(len, MAP_SHARED), map_file(len, MAP_PRIVATE)};
    pthread_barrier_wait(&together);
    CHECK(matches(fill(kinds[(long)index], len, (long)index), len, (long)index));
    return NULL;
}

// As `stacks_at_once`, with code, shared memory and copies of a file.
SCENARIO(unpageable_at_once) {
    size_t len = paging_limit() / 4 * 3;
    char *data = fill(mapped(len), len, MOST);
    CHECK(pthread_barrier_init(&together, NULL, 4) == 0);
    in_threads(4, fill_unpageable);
    CHECK(matches(data, len, MOST));
}

// These calls go by the protection that the kernel has for a mapping, or need it to be in one piece.
SCENARIO(unpageable_behind_gates) {
    const size_t len = 4 * MIB, page = getpagesize();
    evicted(MIB, 1);
    char *first = map_file(len, MAP_SHARED), *second = mremap(first, 0, len, MREMAP_MAYMOVE);
    CHECK(second != MAP_FAILED && matches(fill(second, len, 1), len, 1) && matches(first, len, 1));
    CHECK(munmap(first, len) == 0 && munmap(second, len) == 0);

    char *shared = map_file(len, MAP_SHARED);
    CHECK(madvise(shared, MIB, MADV_REMOVE) == 0 && remap_file_pages(shared + 2 * MIB, page, 0, 0, 0) == 0);
    shared[2 * MIB] = 5;
    pid_t child = fork();
    if (!child) _exit(getrandom(shared + 3 * MIB, 8, 0) != 8 || ++*shared != 6);
    reap(child);
    CHECK(*shared == 6 && !is_zero(shared + 3 * MIB, 8));

    char *copies = map_file(len, MAP_PRIVATE), *place = mapped(len);
    fill(copies + MIB, page, 2);
    fill(copies + 3 * MIB, page, 3);
    CHECK(madvise(copies, len, MADV_FREE) == -1 && errno == EINVAL);
    CHECK(mremap(copies, len, len, MREMAP_MAYMOVE | MREMAP_FIXED, place) == place);
    CHECK(matches(place + MIB, page, 2) && matches(place + 3 * MIB, page, 3) && is_zero(place, MIB));
    CHECK(matches(fill(place, len, 4), len, 4));
}

// To the kernel each of these is one mapping, though the program has made it in steps.
SCENARIO(unpageable_made_in_steps) {
    const size_t len = 4 * MIB, page = getpagesize();
    evicted(MIB, 1);
    char *code = fill(mmap(NULL, len, RW | PROT_EXEC, PRIVATE, -1, 0), page, 2);
    CHECK(mprotect(code, page, RW) == 0 && mprotect(code, page, RW | PROT_EXEC) == 0);
    CHECK((code = mremap(code, len, 2 * len, MREMAP_MAYMOVE)) != MAP_FAILED && matches(code, page, 2));

    int file = memfd_create("shared", 0);
    CHECK(ftruncate(file, 2 * len) == 0);
    char *shared = mmap(NULL, len, PROT_READ, MAP_SHARED, file, 0);
    CHECK(mprotect(shared, len, RW) == 0);
    CHECK(mmap(shared + MIB, len - MIB, RW, MAP_SHARED | MAP_FIXED, file, MIB) == shared + MIB);
    fill(shared, page, 3);
    CHECK((shared = mremap(shared, len, 2 * len, MREMAP_MAYMOVE)) != MAP_FAILED && matches(shared, page, 3));
    CHECK(matches(fill(shared + MIB, len, 4), len, 4));
}

// The child has no pager, since nothing has been evicted.
SCENARIO(shared_memory_written_by_another) {
    char *shared = map_file(4 * MIB, MAP_SHARED), path[32];
    CHECK(pipe(hold) == 0);
    pid_t child = fork();
    if (!child) {
        await_go(hold);
        _exit(shared[MIB] != 'x');
    }
    snprintf(path, sizeof path, "/proc/%d/mem", child);
    CHECK(pwrite(open(path, O_RDWR), "x", 1, (off_t)(shared + MIB)) == 1);
    send_go(hold);
    reap(child);
}

// After either call the kernel would refuse to open a gate. Shared memory does not count as data.
SCENARIO(unpageable_under_new_restrictions) {
    enum { SET_MDWE = 65, REFUSE_EXEC_GAIN = 1 };
    const size_t len = 4 * MIB;
    char *code = mmap(NULL, len, RW | PROT_EXEC, PRIVATE, -1, 0);
    CHECK(prctl(SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0) == 0 || errno == EINVAL);
    CHECK(matches(fill(code, len, 1), len, 1) && munmap(code, len) == 0);

    for (int index = 0; index < 16; index++) map_file(64 * MIB, MAP_SHARED);
    const rlim_t most = 512 * MIB;
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){most, most}) == 0);
    CHECK(matches(fill(mapped(MIB), MIB, 2), MIB, 2));
}

// The kernel joins these stacks. Were each to have a gate, they would be more than the usual `vm.max_map_count`.
SCENARIO(stacks_of_many_fibres) {
    for (int index = 0; index < 40000; index++) CHECK(mmap(NULL, 128 << 10, RW, PRIVATE | MAP_STACK, -1, 0) != MAP_FAILED);
    FILE *maps = fopen("/proc/self/maps", "r");
    int count = 0;
    for (int byte; (byte = getc(maps)) != EOF;) count += byte == '\n';
    CHECK(count < 10000);
}

// None is worth a pager, and together they would need twice the limit. But each ends by itself.
SCENARIO(many_small_children) {
    const size_t len = 2 * MIB;
    int count = 2 * paging_limit() / len, status;
    for (int index = 0; index < count; index++) {
        if (fork()) continue;
        char *bytes = fill(mapped(len), len, index);
        usleep(500 * 1000);
        _exit(!matches(bytes, len, index));
    }
    while (count--) CHECK(wait(&status) > 0 && status == 0);
}

// Each page takes a page table too.
SCENARIO(pages_far_apart) {
    size_t count = paging_limit() / 3 * 2 / getpagesize();
    char *sparse = mmap(NULL, count * 2 * MIB, RW, PRIVATE | MAP_NORESERVE, -1, 0);
    CHECK(sparse != MAP_FAILED && (madvise(sparse, count * 2 * MIB, MADV_NOHUGEPAGE) == 0 || errno == EINVAL));
    for (size_t index = 0; index < count; index++) *(size_t *)(sparse + index * 2 * MIB) = ~index;
    for (size_t index = 0; index < count; index++) CHECK(*(size_t *)(sparse + index * 2 * MIB) == ~index);
}

static char *fill_own(int seed) { return fill(mapped(paging_limit() / 2), paging_limit() / 2, seed); }

SCENARIO(children_at_once) { in_children(4, fill_own, paging_limit() / 2); }

static char *inherited;

static char *overwrite(int seed) { return fill(inherited, paging_limit() / 3, seed); }

SCENARIO(copies_at_once) {
    inherited = fill(mapped(paging_limit() / 3), paging_limit() / 3, MOST);
    in_children(4, overwrite, paging_limit() / 3);
    CHECK(matches(inherited, paging_limit() / 3, MOST));
}

// The parent must evict what an idle child has too, or it frees nothing.
SCENARIO(beside_an_idle_fork) {
    size_t len = paging_limit() / 4 * 3;
    char *old = fill(mapped(len), len, 1);
    CHECK(pipe(hold) == 0);
    pid_t child = fork();
    if (!child) await_go(hold), _exit(!matches(old, len, 1));
    char *new = fill(mapped(len), len, 2);
    for (double deadline = now() + PATIENCE; resident(new, len) * getpagesize() < len / 2;)
        CHECK(matches(new, len, 2) && now() < deadline);
    send_go(hold);
    reap(child);
    CHECK(matches(old, len, 1));
}

// A writer that has no memory to speak of must get its room from the sleeper.
SCENARIO(tmpfs_at_once) {
    size_t len = paging_limit() / 4 * 3;
    char *data = fill(mapped(len), len, 1);
    CHECK(madvise(data, len, MADV_DONTFORK) == 0);
    pid_t child = fork();
    if (!child) {
        int file = memfd_create("burst", 0);
        char *piece = filled(MIB, 2);
        for (ssize_t done = 0; done < paging_limit() / 2; done += MIB) CHECK(write(file, piece, MIB) == MIB);
        _exit(0);
    }
    reap(child);
    CHECK(matches(data, len, 1));
}

static long threads(void) { return status_field("Threads") >> 10; }

static char *have_one_thread(int unused) {
    (void)unused;
    CHECK(threads() == 1);
    return NULL;
}

SCENARIO(idle_forks) {
    size_t len = paging_limit() / 8 * 5;
    char *data = fill(mapped(len), len, 1);
    in_children(40, have_one_thread, 0);
    CHECK(matches(fill(data, len, 2), len, 2) && threads() == 1);
}

// It fills its limit to within a tenth, beside a mapping of many times that which it barely uses.
SCENARIO(nearly_full) {
    size_t len = paging_limit() / 10 * 9 / MIB * MIB, stride = paging_limit() / 4;
    char *sparse = mapped(100 * stride);
    for (int index = 0; index < 100; index++) sparse[index * stride] = 1;
    for (int round = 0; round < 3; round++) {
        char *data = fill(mapped(len), len, round);
        CHECK(matches(data, len, round) && munmap(data, len) == 0);
    }
    for (int index = 0; index < 100; index++) CHECK(++sparse[index * stride] == 2);
    CHECK(threads() == 1);
}

static char *write_here_and_there(int unused) {
    for (ssize_t at = 0; at < paging_limit() / 4 * 3; at += 32 * getpagesize()) inherited[at] = 0;
    return have_one_thread(unused);
}

// Each child touches every chunk that it has, and copies a thirtieth of it.
SCENARIO(scattered_copies) {
    inherited = fill(mapped(paging_limit() / 4 * 3), paging_limit() / 4 * 3, 1);
    in_children(3, write_here_and_there, 0);
    CHECK(matches(inherited, paging_limit() / 4 * 3, 1) && threads() == 1);
}

// Both write at once to memory of the other's that has never been touched.
SCENARIO(cross_memory_behind_gates) {
    int ready[2], done[2];
    char *untouched = mapped(4 * paging_limit());
    struct iovec local = {filled(MIB, 1), MIB}, remote = {untouched, MIB};
    CHECK(pipe(ready) == 0 && pipe(done) == 0);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pid_t child = fork();
    CHECK(process_vm_writev(child ? child : getppid(), &local, 1, &remote, 1, 0) == MIB);
    send_go(child ? ready : done);
    await_go(child ? done : ready);
    CHECK(matches(untouched, MIB, 1) && threads() == 1);
    if (!child) _exit(0);
    reap(child);
}

// The kernel does not count memory against `ulimit -d` while its gates are closed.
SCENARIO(mapping_up_to_the_data_limit) {
    rlim_t most = 8 * paging_limit();
    char *blocks[MOST];
    int count = 0;
    CHECK(setrlimit(RLIMIT_DATA, &(struct rlimit){most, most}) == 0);
    while ((blocks[count] = mmap(NULL, paging_limit(), RW, PRIVATE, -1, 0)) != MAP_FAILED) CHECK(++count < 8);
    CHECK(count == 7 && errno == ENOMEM);
    while (count--) CHECK(matches(fill(blocks[count], MIB, count), MIB, count));
}

// Each new program is nudged for its credit just as it runs the next, which would die of the signal.
SCENARIO(programs_beside_a_pager) {
    long left = setting("PROGRAMS_LEFT", -1);
    char text[16];
    if (left < 0) {
        CHECK(setenv("PROGRAMS_LEFT", "40", 1) == 0);
        char *data = evicted(paging_limit(), 1);
        pid_t child;
        int status;
        CHECK(posix_spawn(&child, "/proc/self/exe", NULL, NULL, (char *[]){"scenarios", "programs_beside_a_pager", NULL}, environ) == 0);
        while (waitpid(child, &status, WNOHANG) == 0) CHECK(matches(data, paging_limit(), 1));
        CHECK(status == 0);
        return;
    }
    if (left == 0) _exit(0);
    char *sparse = mapped(paging_limit());
    for (ssize_t at = 0; at < paging_limit(); at += MIB) sparse[at] = 1;
    CHECK(snprintf(text, sizeof text, "%ld", left - 1) > 0 && setenv("PROGRAMS_LEFT", text, 1) == 0);
    CHECK(execl("/proc/self/exe", "scenarios", "programs_beside_a_pager", NULL) == 0);
}

// It leaves the supervisor several of its longest pauses to see that.
SCENARIO(sharing_nearly_all) {
    size_t len = paging_limit() / 8 * 7;
    fill(mmap(NULL, 2 * len, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0), len, 1);
    sleep(2);
}
