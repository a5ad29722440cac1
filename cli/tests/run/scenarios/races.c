// Mappings that change while the pager works beside them.
#include "common.h"

#define PAGE 4096
#define EXTENT (2 * MIB)
// Far from where the kernel puts anything.
#define HERE ((char *)0x200000000000)
#define THERE ((char *)0x300000000000)

static atomic_bool is_over;

// A plain run has no race to lose.
static double end_of_race(void) { return now() + (paging_limit() ? 2 : 0.1); }

// Page tables are dropped only once many extents have been emptied.
#define STREAMED (512 * MIB)

static void *keep_the_pager_evicting(void *block) {
    for (int round = 1; !is_over; round++)
        for (ssize_t offset = 0; offset < STREAMED && !is_over; offset += MIB) memset(block + offset, round, MIB);
    return NULL;
}

// While a moved mapping is being adopted, its live pages must not be taken for holes whose page tables can go.
SCENARIO(sparse_moves) {
    const size_t len = 16384 * MIB;
    pthread_t thread;
    char *start = mmap(THERE, len, RW, PRIVATE | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0);
    CHECK(start == THERE);
    start[len - 1] = 7;
    evicted(MIB, 1);
    CHECK(pthread_create(&thread, NULL, keep_the_pager_evicting, mapped(STREAMED)) == 0);
    for (double end = end_of_race(); now() < end;) {
        char *target = start == HERE ? THERE : HERE;
        start[0] = 1;
        CHECK(madvise(start, PAGE, MADV_DONTNEED) == 0);
        start = mremap(start, len, len, MREMAP_MAYMOVE | MREMAP_FIXED, target);
        CHECK(start == target);
        CHECK(start[len - 1] == 7);
    }
    is_over = true;
    CHECK(pthread_join(thread, NULL) == 0);
}

#define EXTENTS 32
#define NONE (-1)

static atomic_int last_renewed = NONE;

static void *read_lower_halves(void *unused) {
    for (unsigned random = 1; !is_over;) {
        int extent = last_renewed;
        if (extent == NONE) {
            usleep(200);
            continue;
        }
        extent = (extent + EXTENTS - rand_r(&random) % 8) % EXTENTS;
        (void)*(volatile char *)(HERE + extent * EXTENT + rand_r(&random) % MIB);
    }
    return unused;
}

// Allocators decommit by mapping anew. Loading one half of an extent must not clear the other, which is too
// young to have been adopted.
SCENARIO(young_neighbours) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, read_lower_halves, NULL) == 0);
    for (double end = end_of_race(); now() < end;) {
        CHECK(mmap(HERE, EXTENTS * EXTENT, RW, PRIVATE | MAP_FIXED, -1, 0) == HERE);
        memset(HERE, 1, EXTENTS * EXTENT);
        evict(HERE + EXTENTS / 2 * EXTENT, MIB);
        for (int extent = 0; extent < EXTENTS; extent++) {
            char *upper_half = HERE + extent * EXTENT + MIB;
            CHECK(mmap(upper_half, MIB, RW, PRIVATE | MAP_FIXED, -1, 0) == upper_half);
            *upper_half = 7;
            last_renewed = extent;
        }
        last_renewed = NONE;
        for (int extent = 0; extent < EXTENTS; extent++) CHECK(HERE[extent * EXTENT + MIB] == 7);
    }
    is_over = true;
    CHECK(pthread_join(thread, NULL) == 0);
}

// A program with one thread knows that a hole of its own stays empty until it maps something.
SCENARIO(refilled_hole) {
    const size_t hole_len = 16 * MIB;
    // The first hole is open while the pager starts, and the later ones while it works.
    char *hole = mapped(hole_len), *block = mapped(BIG);
    for (int round = 1; round <= 2; round++) {
        CHECK(munmap(hole, hole_len) == 0);
        fill(block, BIG, round);
        evict(block, MIB);
        CHECK(mmap(hole, hole_len, RW, PRIVATE | MAP_FIXED, -1, 0) == hole);
        fill(hole, hole_len, 9);
        CHECK(holds(block, BIG, round));
        CHECK(holds(hole, hole_len, 9));
    }
}
