// Programs under `ulimit -v`.
#include "common.h"

#define ODD (1100 << 10)

static void leave_room(ssize_t bytes) {
    rlim_t limit = status_field("VmSize") + bytes;
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){limit, RLIM_INFINITY}) == 0);
}

SCENARIO(address_space) {
    ssize_t before = status_field("VmSize");
    free(malloc(MIB));
    CHECK(status_field("VmSize") - before < 24 * MIB);

    // A budget's worth is set aside for frames.
    char *large = malloc(BIG), *blocks[300];
    leave_room(1024 * MIB);
    before = status_field("VmSize");
    for (int index = 0; index < 300; index++) CHECK(blocks[index] = malloc(ODD));
    CHECK(status_field("VmSize") - before < 300 * ODD * 1.1 + 16 * MIB);

    // Other memory may now lie right behind a block that is too large for an arena, in the same extent.
    char *alone = malloc(4 * MIB + ODD), *end = alone + malloc_usable_size(alone);
    CHECK(mmap(end, 65536, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == end);
    CHECK(madvise(fill(end, 65536, 2), 65536, MADV_DONTNEED) == 0 && is_zero(end, 65536));
    CHECK(munmap(end, 65536) == 0);
    for (int index = 0; index < 300; index++) free(blocks[index]);
    free(alone);

    before = status_field("VmSize");
    CHECK((large = realloc(large, 400 * MIB)) && status_field("VmSize") - before < 600 * MIB);
    *large = 7;
    leave_room(300 * MIB);
    pid_t child = fork();
    if (child == 0) _exit(*large != 7);
    reap(child);
}

SCENARIO(address_limit) {
    char *first = malloc(BIG), *last = NULL, *block;
    leave_room(100 * MIB);
    int count = 0;
    for (; (block = malloc(2 * MIB)); count++) last = block;
    CHECK(errno == ENOMEM && count > 25 && !calloc(1, BIG) && !realloc(last, 4 * BIG));
    // The frames have their addresses already, even if the program takes most of the rest.
    void *rest = mmap(NULL, 6 * MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(rest != MAP_FAILED && matches(fill(first, BIG, 1), BIG, 1) && munmap(rest, 6 * MIB) == 0);
    free(first);
    CHECK(malloc(2 * MIB));
}

SCENARIO(no_room_for_a_pager) {
    leave_room(5 * MIB);
    CHECK(!malloc(BIG) && errno == ENOMEM && !malloc(BIG) && malloc(1000));
}
