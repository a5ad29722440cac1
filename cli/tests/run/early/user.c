// Has the library's thread use the program's memory.
#include "../scenarios/common.h"

void on_worker(void (*job)(void));

static char *block;

static void check_bytes(void) { CHECK(matches(block, BIG, 1)); }

static void pass_through_a_pipe(void) {
    int ends[2];
    char copy[128];
    CHECK(pipe(ends) == 0);
    CHECK(write(ends[1], block, sizeof copy) == sizeof copy);
    CHECK(read(ends[0], copy, sizeof copy) == sizeof copy);
    CHECK(matches(copy, sizeof copy, 1));
}

static void discard(void) { CHECK(madvise(block, BIG, MADV_DONTNEED) == 0); }

SCENARIO(early_thread) {
    void (*jobs[])(void) = {check_bytes, pass_through_a_pipe, discard};
    block = fill(mapped(BIG), BIG, 1);
    for (size_t index = 0; index < sizeof jobs / sizeof *jobs; index++) {
        evict_or_crowd(block, BIG);
        on_worker(jobs[index]);
    }
    CHECK(is_zero(block, BIG));
    // The C library has every thread make this call, by a signal whose handler may be older than the layer.
    CHECK(setuid(getuid()) == 0);
}
