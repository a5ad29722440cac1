// Threads and forks that allocate, resize, change and check blocks at random.
// PAGETIDE_TEST_SEED varies it, and PAGETIDE_TEST_STEPS makes it longer.

#include "common.h"

#define THREADS 3
#define BLOCKS 24
#define MOST_PARTS 16

// A row of equal parts. Each has the pattern of its seed, or zeros if that is 0.
struct block {
    char *bytes;
    size_t part_len;
    int parts, is_mapped, may_be_split, seeds[MOST_PARTS];
};

struct player {
    struct block blocks[BLOCKS];
    unsigned random;
    int generation;
};

static int below(struct player *player, int bound) {
    return rand_r(&player->random) % bound;
}

static char *part_of(struct block *block, int part) {
    return block->bytes + part * block->part_len;
}

// An even seed's pattern repeats, so that it compresses.
static size_t period(struct block *block, int part) {
    return block->seeds[part] % 2 ? block->part_len : block->is_mapped ? 512 : 200;
}

static void change(struct player *player, struct block *block, int part) {
    int seed = block->seeds[part] = 1 + below(player, 1 << 20);
    for (size_t at = 0, len = period(block, part); at < block->part_len; at += len)
        fill(part_of(block, part) + at, len, seed);
}

static void check(struct block *block, int part) {
    char *bytes = part_of(block, part);
    for (size_t at = 0, len = period(block, part); at < block->part_len; at += len)
        CHECK(block->seeds[part] ? matches(bytes + at, len, block->seeds[part]) : is_zero(bytes + at, len));
}

static void renew(struct player *player, struct block *block) {
    if (block->is_mapped)
        CHECK(munmap(block->bytes, block->parts * block->part_len) == 0);
    else
        free(block->bytes);
    *block = (struct block){.parts = 1 + below(player, MOST_PARTS), .is_mapped = below(player, 2)};
    block->part_len = (block->is_mapped ? 4096 : 1000) * (1 + below(player, 1 << below(player, 9)));
    size_t len = block->parts * block->part_len;
    block->bytes = block->is_mapped
                       ? mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
                       : calloc(1, len);
    CHECK(block->bytes && block->bytes != MAP_FAILED);
}

static void resize(struct block *block, int parts) {
    size_t old_len = block->parts * block->part_len, len = parts * block->part_len;
    char *bytes =
        block->is_mapped ? mremap(block->bytes, old_len, len, MREMAP_MAYMOVE) : realloc(block->bytes, len);
    if (bytes == MAP_FAILED && errno == EFAULT && block->may_be_split)
        return;
    CHECK((block->bytes = bytes) && bytes != MAP_FAILED);
    if (!block->is_mapped && len > old_len)
        memset(block->bytes + old_len, 0, len - old_len);
    for (int part = block->parts; part < parts; part++)
        block->seeds[part] = 0;
    block->parts = parts;
}

static void copy_through_kernel(struct block *block, int from, int to) {
    int file = memfd_create("part", 0);
    ssize_t len = block->part_len;
    CHECK(write(file, part_of(block, from), len) == len && pread(file, part_of(block, to), len, 0) == len);
    CHECK(close(file) == 0);
    block->seeds[to] = block->seeds[from];
}

static void alter_mapping(struct player *player, struct block *block, int part) {
    char *bytes = part_of(block, part), *away;
    size_t len = block->part_len;
    // After a fork, the kernel does not always join what it has split.
    block->may_be_split = 1;
    switch (below(player, 5)) {
    case 0:
        CHECK(madvise(bytes, len, MADV_DONTNEED) == 0);
        block->seeds[part] = 0;
        break;
    case 1:
        CHECK(mprotect(bytes, len, PROT_NONE) == 0 && mprotect(bytes, len, PROT_READ) == 0);
        check(block, part);
        CHECK(mprotect(bytes, len, PROT_READ | PROT_WRITE) == 0);
        break;
    case 2:
        CHECK(mlock(bytes, 4096) == 0);
        check(block, part);
        CHECK(munlock(bytes, 4096) == 0);
        break;
    case 3:
        CHECK(madvise(bytes, len, MADV_FREE) == 0);
        change(player, block, part);
        break;
    default:
        away = mmap(NULL, len, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(mremap(bytes, len, len, MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP, away) == away);
        CHECK(is_zero(bytes, len));
        CHECK(mremap(away, len, len, MREMAP_MAYMOVE | MREMAP_FIXED, bytes) == bytes);
    }
}

static void play(struct player *player, int steps) {
    pid_t child = 0;
    for (int step = 0; step < steps; step++) {
        struct block *block = &player->blocks[below(player, BLOCKS)];
        if (!block->bytes || !below(player, 12))
            renew(player, block);
        int part = below(player, block->parts), action = below(player, 300);
        if (action < 120) {
            for (int end = part + 1 + below(player, block->parts - part); part < end; part++)
                change(player, block, part);
        } else if (action < 200) {
            for (; part < block->parts; part++)
                check(block, part);
        } else if (action < 250) {
            resize(block, 1 + below(player, MOST_PARTS));
        } else if (action < 280) {
            copy_through_kernel(block, below(player, block->parts), part);
        } else if (action < 298 && block->is_mapped) {
            alter_mapping(player, block, part);
        } else if (action == 298) {
            pid_t spawned;
            CHECK(posix_spawnp(&spawned, "true", NULL, NULL, (char *[]){"true", NULL}, environ) == 0);
            reap(spawned);
        } else if (action == 299 && player->generation < 2) {
            if (child)
                reap(child);
            if (!(child = fork())) {
                player->generation++, player->random++;
                play(player, steps / 8);
                _exit(0);
            }
        }
    }
    for (struct block *block = player->blocks; block < player->blocks + BLOCKS; block++)
        for (int part = 0; part < block->parts; part++)
            check(block, part);
    if (child)
        reap(child);
}

static void *begin(void *player) {
    play(player, setting("PAGETIDE_TEST_STEPS", 400));
    return NULL;
}

SCENARIO(churn) {
    static struct player players[THREADS];
    const char *chosen = getenv("PAGETIDE_TEST_SEED");
    int seed = chosen ? atoi(chosen) : 1;
    pthread_t threads[THREADS];
    for (int index = 0; index < THREADS; index++) {
        players[index].random = seed * THREADS + index;
        CHECK(pthread_create(&threads[index], NULL, begin, &players[index]) == 0);
    }
    for (int index = 0; index < THREADS; index++)
        CHECK(pthread_join(threads[index], NULL) == 0);
    // Under the larger limits, paging starts somewhere along the way or only here.
    for (struct block *block = players->blocks; block < players->blocks + BLOCKS; block++) {
        if (block->is_mapped)
            evict(block->bytes, block->parts * block->part_len);
        for (int part = 0; part < block->parts; part++)
            check(block, part);
    }
}
