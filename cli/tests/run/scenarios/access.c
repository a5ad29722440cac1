// Blocks under mlock and mprotect.
#include "common.h"

#include <setjmp.h>

#define PAGE getpagesize()
// Within the limit that an ordinary user has on any system.
#define SMALL 65536

static sigjmp_buf escape;

static void jump_out(int signal) { siglongjmp(escape, signal); }

static int may_write(volatile char *byte) {
    signal(SIGSEGV, jump_out);
    int faulted = sigsetjmp(escape, 1);
    if (!faulted) *byte = *byte;
    signal(SIGSEGV, SIG_DFL);
    return !faulted;
}

static int is_resident(char *start, size_t len) { return resident(start, len) == len / PAGE; }

static int can_be_dropped(char *start, size_t len) {
    return madvise(start, len, MADV_DONTNEED) == 0 && resident(start, len) == 0;
}

SCENARIO(mlock) {
    char *block = filled(4 * MIB, 1);
    crowd_out();
    CHECK(mlock(block + 5, SMALL - 5) == 0 && mlock(block, PAGE) == 0 && status_field("VmLck") == SMALL);
    crowd_out();
    CHECK(is_resident(block, SMALL));
    CHECK((block = realloc(block, BIG)) && matches(block, 4 * MIB, 1) && status_field("VmLck") == SMALL);
    CHECK(munlock(block, SMALL / 2) == 0);
    crowd_out();
    CHECK(is_resident(block + SMALL / 2, SMALL / 2) && can_be_dropped(block, SMALL / 2));
    CHECK((block = realloc(fill(block, 2 * MIB, 1), 2 * MIB)) && matches(block, 2 * MIB, 1));

    free(block);
    CHECK(status_field("VmLck") == 0 && mlock(block = filled(2 * MIB, 1), SMALL) == 0);
    free(block);
    CHECK(malloc(2 * MIB) == block && status_field("VmLck") == 0 && can_be_dropped(block, SMALL));
    // A lock that the library does not see is no obstacle either.
    CHECK(syscall(SYS_mlock2, fill(block, 2 * MIB, 2), SMALL, MLOCK_ONFAULT) == 0);
    CHECK((block = realloc(block, BIG)) && matches(block, 2 * MIB, 2));
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){SMALL, SMALL}) == 0);
    CHECK(geteuid() == 0 || (mlock(block, BIG) == -1 && errno == ENOMEM));
}

// An ordinary user may not lock this much, and must be told so by the kernel.
SCENARIO(lock_beyond_budget) {
    char *block = filled(BIG, 1);
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){SMALL, SMALL}) == 0);
    if (mlockall(MCL_CURRENT | MCL_FUTURE) != 0) {
        CHECK(errno == ENOMEM && matches(block, BIG, 1) && puts("refused") > 0);
        return;
    }
    char *later = aligned_alloc(PAGE, BIG);
    CHECK(is_resident(later, BIG) && is_resident(block, BIG) && matches(block, BIG, 1));
    free(later);
    CHECK(munlockall() == 0 && mlock(block, BIG) == 0);
    crowd_out();
    CHECK(is_resident(block, BIG) && munlock(block, BIG) == 0);
    crowd_out();
    CHECK(resident(block, BIG) * PAGE <= 16 * MIB && matches(block, BIG, 1));
}

SCENARIO(mprotect) {
    char *block = filled(2 * MIB, 1);
    CHECK(mprotect(block + MIB, PAGE, PROT_READ) == 0);
    pid_t child = fork();
    if (child == 0) _exit(may_write(block + MIB) || !may_write(block) || !matches(block, 2 * MIB, 1));
    reap(child);
    free(block);
    CHECK(malloc(2 * MIB) == block && may_write(block + MIB));

    CHECK(mprotect(fill(block, 2 * MIB, 2), 2 * MIB, PROT_READ) == 0);
    CHECK((block = realloc(block, 8 * MIB)) && matches(block, 2 * MIB, 2));
    CHECK(mprotect(fill(block, 8 * MIB, 3) + 3 * MIB, PAGE, PROT_READ) == 0);
    CHECK((block = realloc(block, 5 * MIB / 2)) && matches(block, 5 * MIB / 2, 3));
    CHECK((block = realloc(block, 8 * MIB)) && may_write(block + 3 * MIB));
}

SCENARIO(guard) {
    char *block = filled(2 * MIB, 1);
    CHECK(mprotect(block, PAGE, PROT_NONE) == 0);
    evict_or_crowd(block, 2 * MIB);
    pid_t child = fork();
    CHECK(!may_write(block) && mprotect(block, PAGE, PROT_READ) == 0 && matches(block, 2 * MIB, 1));
    if (child == 0) _exit(0);
    reap(child);
    CHECK(mprotect(block, PAGE, PROT_NONE) == 0 && (block = realloc(block, 8 * MIB)));
    CHECK(mprotect(block, PAGE, PROT_READ) == 0 && matches(block, 2 * MIB, 1));
}
