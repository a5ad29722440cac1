// Mappings that change while the pager works beside them. PAGETIDE_SOAK_SECONDS makes each race longer.
#include "common.h"

#define PAGE 4096
#define EXTENT (2 * MIB)
// Far from where the kernel puts anything.
#define HERE ((char *)0x200000000000)
#define THERE ((char *)0x300000000000)

static atomic_bool is_over;

// A plain run has no race to lose.
static double end_of_race(void) { return now() + (paging_limit() ? setting("PAGETIDE_SOAK_SECONDS", 1) : 0.1); }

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
        CHECK(matches(block, BIG, round));
        CHECK(matches(hole, hole_len, 9));
    }
}

#define FILLERS 3

static void *fill_and_reserve(void *unused) {
    // In a limit of 64 MiB it is just too small to be adopted by itself.
    // The reservation has it adopted, and makes the survey long.
    const size_t len = 3500 << 10, reserved = 8192 * MIB;
    while (!is_over) {
        char *block = memset(mapped(len), 7, len);
        char *reservation = mmap(NULL, reserved, RW, PRIVATE | MAP_NORESERVE, -1, 0);
        for (size_t offset = 0; offset < len; offset += PAGE) CHECK(block[offset] == 7);
        CHECK(munmap(reservation, reserved) == 0);
        CHECK(munmap(block, len) == 0);
    }
    return unused;
}

// Threads that only map, fill, check and unmap. A block that is being adopted lies beside the streamed one, whose
// holes must not be taken to reach into it.
SCENARIO(filling_beside_a_stream) {
    pthread_t threads[FILLERS + 1];
    evicted(MIB, 1);
    CHECK(pthread_create(&threads[FILLERS], NULL, keep_the_pager_evicting, mapped(STREAMED)) == 0);
    // By then the stream has most likely emptied some extents.
    usleep(500000);
    for (int index = 0; index < FILLERS; index++) CHECK(pthread_create(&threads[index], NULL, fill_and_reserve, NULL) == 0);
    for (double end = end_of_race(); now() < end;) usleep(10000);
    is_over = true;
    for (int index = 0; index <= FILLERS; index++) CHECK(pthread_join(threads[index], NULL) == 0);
}

static atomic_size_t wanted_len, filled_len;

static void *fill_as_it_grows(void *unused) {
    while (!is_over) {
        if (filled_len == wanted_len) {
            usleep(1);
            continue;
        }
        memset(HERE + filled_len, 1, EXTENT);
        filled_len += EXTENT;
    }
    return unused;
}

// The pager's own memory is kept from children. A mapping that grows just as some is moved into it must not be.
SCENARIO(growth_before_a_fork) {
    pthread_t thread;
    size_t len = EXTENTS * EXTENT;
    CHECK(mmap(HERE, len, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == HERE);
    memset(HERE, 1, len - EXTENT);
    evict(HERE + len / 2, MIB);
    filled_len = wanted_len = len - EXTENT;
    CHECK(pthread_create(&thread, NULL, fill_as_it_grows, NULL) == 0);
    for (double end = end_of_race(); now() < end; len += EXTENT) {
        wanted_len = len;
        for (;;) {
            CHECK(mremap(HERE, len, len + PAGE, 0) == HERE);
            if (filled_len == len) break;
            CHECK(mremap(HERE, len + PAGE, len, 0) == HERE);
        }
        CHECK(mremap(HERE, len + PAGE, len + EXTENT, 0) == HERE);
        pid_t child = fork();
        if (child == 0) _exit(HERE[len + EXTENT - 1]);
        reap(child);
    }
    is_over = true;
    CHECK(pthread_join(thread, NULL) == 0);
}

// The kernel clears the first mapping and then refuses the second. The stored copy of the first must go too.
SCENARIO(partly_refused_discard) {
    char *block = fill(mapped(MIB + PAGE), MIB, 1);
    CHECK(mlock(block + MIB, PAGE) == 0);
    evict(block, MIB);
    CHECK(madvise(block, MIB + PAGE, MADV_DONTNEED) == -1 && errno == EINVAL);
    CHECK(is_zero(block, MIB));
}

static void *use_what_is_replaced(void *unused) {
    int ends[2];
    char byte;
    CHECK(pipe(ends) == 0);
    for (unsigned random = 1; !is_over;) {
        CHECK(*(volatile char *)(HERE + rand_r(&random) % EXTENT) != 0);
        CHECK(write(ends[1], HERE + rand_r(&random) % EXTENT, 1) == 1);
        CHECK(read(ends[0], &byte, 1) == 1 && byte != 0);
    }
    return unused;
}

// The kernel replaces the target of a move in one step, so a thread that is using it gets no signal and no EFAULT.
SCENARIO(replaced_while_in_use) {
    pthread_t thread;
    CHECK(mmap(HERE, EXTENT, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == HERE);
    evict(memset(HERE, 1, EXTENT), EXTENT);
    CHECK(pthread_create(&thread, NULL, use_what_is_replaced, NULL) == 0);
    for (double end = end_of_race(); now() < end;) {
        char *source = memset(mapped(EXTENT), 2, EXTENT);
        CHECK(mremap(source, EXTENT, EXTENT, MREMAP_MAYMOVE | MREMAP_FIXED, HERE) == HERE);
    }
    is_over = true;
    CHECK(pthread_join(thread, NULL) == 0);
}
