// Several processes under one limit, and memory that cannot be paged.

#include "common.h"

static void wait_for_line(const char *said) {
    char byte;
    CHECK(puts(said) >= 0 && fflush(stdout) == 0 && read(0, &byte, 1) >= 0);
}

SCENARIO(workers) {
    char *shared = filled(BIG, 1);
    pid_t children[4];
    for (int index = 0; index < 4; index++)
        if (!(children[index] = fork()))
            _exit(!matches(filled(BIG, index), BIG, index) || !matches(shared, BIG, 1));
    for (int index = 0; index < 4; index++)
        reap(children[index]);
}

// Passes over `len` bytes until they all stay in RAM.
static void come_to_fit(ssize_t len) {
    char *own = fill(mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), len, 2);
    while (status_field("RssAnon") < len)
        CHECK(matches(own, len, 2));
}

// The limit is 96 MiB, so the second can have 56 only if the first has less than half.
static void succeed_another(int signal) {
    int ready[2];
    char byte;
    CHECK(pipe(ready) == 0);
    pid_t first = fork();
    if (!first && filled(4 * BIG, 1) && write(ready[1], "", 1) == 1)
        pause();
    CHECK(read(ready[0], &byte, 1) == 1 && kill(first, signal) == 0);
    int status;
    CHECK(signal != SIGSTOP || (waitpid(first, &status, WUNTRACED) == first && WIFSTOPPED(status)));
    come_to_fit(56 * MIB);
    // Its parent must not have seen it run.
    CHECK(signal != SIGSTOP || waitpid(first, &status, WUNTRACED | WCONTINUED | WNOHANG) == 0);
    CHECK(kill(first, SIGKILL) == 0 && waitpid(first, NULL, 0) == first);
}

SCENARIO(beside_idle) {
    succeed_another(0);
}

SCENARIO(after_killed) {
    succeed_another(SIGKILL);
}

SCENARIO(beside_stopped) {
    succeed_another(SIGSTOP);
}

SCENARIO(orphan) {
    char *data = filled(2 * BIG, 1);
    wait_for_line("filled");
    CHECK(matches(data, 2 * BIG, 1) && matches(filled(2 * BIG, 2), 2 * BIG, 2) && status_field("VmHWM") < 3 * BIG);
}

SCENARIO(shared_memory) {
    fill(mmap(NULL, 2 * BIG, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0), 2 * BIG, 1);
    wait_for_line("filled");
}

SCENARIO(thrash) {
    volatile char *data = filled(4 * BIG, 1);
    CHECK(fcntl(0, F_SETFL, O_NONBLOCK) == 0);
    for (char byte; read(0, &byte, 1) < 0;)
        for (int step = 0; step < 1000; step++)
            data[rand() % (4 * BIG)]++;
}

// The store leaves the first page of each huge page to the child, and the kernel then takes the rest for shared.
SCENARIO(once_shared) {
    int ends[2];
    char *block = aligned_alloc(2 * MIB, BIG), byte;
    CHECK(pipe(ends) == 0 && (madvise(block, BIG, MADV_HUGEPAGE) == 0 || errno == EINVAL));
    fill(block, BIG, 1);
    pid_t child = fork();
    if (child == 0) _exit(read(ends[0], &byte, 1) != 1);
    for (volatile char *first = block; first < block + BIG; first += 2 * MIB) *first = *first;
    CHECK(write(ends[1], "", 1) == 1);
    reap(child);
    // Shared memory cannot be paged, so it leaves the block little of the limit.
    fill(mmap(NULL, 116 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0), 116 * MIB, 2);
    for (int tries = 0; resident(block, BIG) > BIG / 2 / 4096; tries++) CHECK(tries < 3000 && usleep(10000) == 0);
    CHECK(matches(block, BIG, 1));
}
