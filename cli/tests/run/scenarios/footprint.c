// Large mappings of which little is used must take little RAM.
#include "common.h"

// The documented bound, and room for the program's and the libraries' files.
static void expect_within_limit(void) {
    ssize_t limit = paging_limit();
    CHECK(!limit || status_field("VmHWM") + status_field("VmPTE") < limit + limit / 10 + 24 * MIB);
}

// NumPy gives this advice for every large array.
SCENARIO(huge_page_advice) {
    const size_t len = 128 * MIB, stride = 2 * MIB, stores = len / stride;
    evicted(MIB, 1);
    char *array = mapped(len);
    CHECK(madvise(array, len, MADV_HUGEPAGE) == 0 || errno == EINVAL);
    // The order is scattered, so that the pager sees no scan.
    for (size_t round = 0; round < 4; round++)
        for (size_t step = 0; step < stores; step++) array[step * 37 % stores * stride + round * 77777] = 1 + round;
    expect_within_limit();
    for (size_t round = 0; round < 4; round++)
        for (size_t step = 0; step < stores; step++) CHECK(array[step * stride + round * 77777] == (char)(1 + round));
    expect_within_limit();
}

// A program finds out how much it can have by asking until it is refused. A step is so long that a page table
// which is left in one serves no other, and so would cost at least a page for each.
SCENARIO(endless_break) {
    const ssize_t step = 1024 * MIB, steps = 512;
    char *block = evicted(MIB, 1), *start = sbrk(0);
    char *obstacle = (char *)((uintptr_t)(start + steps * step) / MIB * MIB);
    CHECK(mmap(obstacle, MIB, PROT_NONE, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == obstacle);
    ssize_t tables = status_field("VmPTE");
    while (sbrk(step) != (void *)-1) continue;
    CHECK(errno == ENOMEM);
    CHECK(status_field("VmPTE") - tables < steps * getpagesize() / 4);
    expect_within_limit();
    CHECK(brk(start) == 0);
    CHECK(matches(block, MIB, 1));
    expect_within_limit();
}
