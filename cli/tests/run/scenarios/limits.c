// A program uses up what one of its limits allows, and leaves the pager nothing.
#include "common.h"

static void set_limit(int resource, rlim_t value) { CHECK(setrlimit(resource, &(struct rlimit){value, value}) == 0); }

// The pager has yet to serve these pages when nothing more can be mapped, for itself or for them. They are so many that
// its tables must outgrow what it has mapped already.
static void page_without_room(void (*forbid_mappings)(void)) {
    const size_t len = 32 * BIG;
    char *block = evicted(MIB, 1), *later = mapped(len);
    forbid_mappings();
    CHECK(mmap(NULL, MIB, RW, PRIVATE, -1, 0) == MAP_FAILED);
    CHECK(matches(fill(later, len, 2), len, 2));
    CHECK(matches(block, MIB, 1));
}

static void use_up_data(void) { set_limit(RLIMIT_DATA, MIB); }

static void use_up_addresses(void) { set_limit(RLIMIT_AS, MIB); }

static void use_up_locks(void) {
    set_limit(RLIMIT_MEMLOCK, MIB);
    CHECK(mlockall(MCL_FUTURE) == 0);
    while (mmap(NULL, getpagesize(), RW, PRIVATE, -1, 0) != MAP_FAILED) continue;
}

SCENARIO(data_used_up) { page_without_room(use_up_data); }

SCENARIO(addresses_used_up) { page_without_room(use_up_addresses); }

SCENARIO(locks_used_up) { page_without_room(use_up_locks); }

// This program may have its pager already, so the next one does the work.
SCENARIO(threads_used_up) {
    if (setting("HAS_NO_THREADS", 0)) {
        CHECK(matches(fill(mapped(BIG), BIG, 1), BIG, 1));
        return;
    }
    set_limit(RLIMIT_NPROC, 1);
    CHECK(setenv("HAS_NO_THREADS", "1", 1) == 0);
    CHECK(execl("/proc/self/exe", "scenarios", "threads_used_up", NULL) == 0);
}
