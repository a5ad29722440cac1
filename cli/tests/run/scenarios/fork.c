// Forking.
#include "common.h"

SCENARIO(fork) {
    int ends[2];
    char *block = filled(BIG, 1), *freed = filled(BIG, 2), *guarded = filled(MIB, 3), byte;
    CHECK(pipe(ends) == 0 && mprotect(guarded, MIB, PROT_READ) == 0);
    evict(block, BIG);
    evict(freed, BIG / 2);
    evict(guarded, MIB);
    CHECK(geteuid() != 0 || (chown(".", 65534, 65534) == 0 && setuid(65534) == 0));
    pid_t child = fork();
    if (child == 0) {
        CHECK(read(ends[0], &byte, 1) == 1 && matches(block, BIG, 1) && matches(guarded, MIB, 3));
        fill(block, BIG, 4);
        // The grandchild outlives this process, and reads from both of its ancestors' files.
        if (fork() == 0) {
            CHECK(read(ends[0], &byte, 1) == 1 && matches(block, BIG, 4) && matches(freed, BIG, 2));
            CHECK(matches(realloc(freed, 4 * BIG), BIG, 2) && puts("passed") > 0);
            exit(0);
        }
        _exit(!matches(fill(block, BIG, 5), BIG, 5));
    }
    fill(block, BIG, 6);
    free(freed);
    CHECK(matches(filled(BIG, 7), BIG, 7) && write(ends[1], "", 1) == 1);
    reap(child);
    CHECK(matches(block, BIG, 6) && matches(filled(2 * BIG, 8), 2 * BIG, 8));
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
        CHECK(matches(block, len, state % 9) && fflush(NULL) == 0);
        free(block);
    }
    return NULL;
}

static void *count(void *unused) {
    for (int index = 0; !stop; index = (index + 1) % COUNTERS) COUNTER(index)++;
    return unused;
}

SCENARIO(threads) {
    pthread_t all[3];
    counters = calloc(1, BIG);
    for (int index = 0; index < COUNTERS; index++) COUNTER(index) = 1;
    evict((void *)counters, BIG);
    for (uintptr_t index = 0; index < 3; index++)
        CHECK(pthread_create(&all[index], NULL, index ? churn : count, (void *)index) == 0);
    for (int round = 0; round < 10; round++) {
        pid_t child = fork();
        if (child == 0) {
            // Only a snapshot of one moment has them in step.
            for (int index = 1; index < COUNTERS; index++)
                CHECK(COUNTER(index) <= COUNTER(index - 1) && COUNTER(index) + 1 >= COUNTER(0));
            _exit(!matches(filled(2 * MIB, 1), 2 * MIB, 1));
        }
        reap(child);
    }
    stop = 1;
    for (int index = 0; index < 3; index++) CHECK(pthread_join(all[index], NULL) == 0);
}

static atomic_ulong unpaged_count;

static void *count_twice(void *unused) {
    while (!stop) COUNTER(0)++, unpaged_count++;
    return unused;
}

// A locked page stays mapped through a fork, yet must be of the same moment as the rest.
SCENARIO(fork_locked) {
    pthread_t thread;
    CHECK(mlock((void *)(counters = calloc(1, 2 * MIB)), 4096) == 0);
    CHECK(pthread_create(&thread, NULL, count_twice, NULL) == 0);
    for (int round = 0; round < 20; round++) {
        for (unsigned long seen = unpaged_count; seen == unpaged_count;) sched_yield();
        pid_t child = fork();
        if (child == 0) _exit(COUNTER(0) - unpaged_count > 1);
        reap(child);
    }
    stop = 1;
    CHECK(pthread_join(thread, NULL) == 0);
}

SCENARIO(full) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * MIB, 4 * MIB}) == 0);
    char *block = filled(BIG, 1);
    pid_t child = fork();
    if (child == 0) _exit(!matches(block, BIG, 1));
    reap(child);
    CHECK(matches(block, BIG, 1));
}
