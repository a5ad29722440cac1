// Making, resizing and advising on blocks.
#include "common.h"

SCENARIO(malloc) {
    char *block = filled(4096, 1);
    for (ssize_t len = 4096; len < BIG; len *= 2) {
        block = realloc(block, 2 * len);
        CHECK(matches(block, len, 1) && malloc_usable_size(block) >= 2 * (size_t)len);
        fill(block, 2 * len, 1);
    }
    volatile size_t too_much = (size_t)1 << 62;
    CHECK(!malloc(too_much) && errno == ENOMEM && !calloc(too_much, 8));
    char *volatile same = block;
    CHECK(!realloc(same, too_much));
    block = reallocarray(block, 1024, 4 * MIB);
    CHECK(matches(block, BIG, 1) && matches(block = realloc(block, 3 * MIB), 3 * MIB, 1));
    CHECK(matches(block = realloc(block, 800), 800, 1) && !realloc(filled(2 * MIB, 2), 0));
    CHECK(is_zero(calloc(2, MIB), 2 * MIB) && is_zero(calloc(BIG, 2), 2 * BIG));

    for (size_t alignment = 8; alignment <= 128 * MIB; alignment *= 64) {
        void *blocks[] = {aligned_alloc(alignment, 8 * MIB), memalign(alignment, 8 * MIB), NULL};
        CHECK(posix_memalign(&blocks[2], alignment, 8 * MIB) == 0);
        for (int index = 0; index < 3; index++)
            CHECK((uintptr_t)fill(blocks[index], 8 * MIB, 3) % alignment == 0);
        CHECK(matches(blocks[0] = realloc(blocks[0], BIG), 8 * MIB, 3));
        errno = EDOM;
        for (int index = 0; index < 3; index++) free(blocks[index]);
        CHECK(errno == EDOM);
    }
    CHECK(posix_memalign((void **)&block, 24, BIG) == EINVAL && matches(fill(valloc(BIG), BIG, 4), BIG, 4));
}

SCENARIO(madvise) {
    char *block = filled(BIG, 1);
    int harmless[] = {MADV_HUGEPAGE, MADV_NOHUGEPAGE, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_PAGEOUT};
    evict(block, BIG / 2);
    for (size_t index = 0; index < sizeof harmless / sizeof *harmless; index++)
        CHECK(madvise(block + MIB, 20 * MIB, harmless[index]) == 0);
    CHECK(matches(block, BIG, 1) && madvise(block + 1, MIB, MADV_DONTNEED) == -1 && errno == EINVAL);
    evict(block, BIG / 2);
    CHECK(madvise(block + 3 * MIB, BIG - 4 * MIB - 1, MADV_DONTNEED) == 0);
    CHECK(matches(block, 3 * MIB, 1) && is_zero(block + 3 * MIB, BIG - 4 * MIB) && block[BIG - MIB]);
    evict(block, 3 * MIB);
    CHECK(madvise(block, BIG, MADV_FREE) == 0 && matches(fill(block, BIG, 2), BIG, 2));
}

static int is_loaded;

void allocate_on_load(void) { is_loaded = matches(filled(BIG, 1), BIG, 1); }

SCENARIO(dlopen) { CHECK(dlopen("./plugin.so", RTLD_NOW) && is_loaded); }
