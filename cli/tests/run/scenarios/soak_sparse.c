// The soak's operations on a vast mapping with a few words in it. Its extents keep emptying, so the pager keeps
// dropping page tables, and it takes long to adopt, so other things happen meanwhile.
#include "soak.h"

#define LEN ((size_t)16384 * MIB)
#define SHARE (LEN / SPARSE_WORDS)
// Of each share, so that the page tables stay small on kernels that never free them.
#define USED (64 * MIB)

static uint64_t *place_of(struct sparse *sparse, size_t word) {
    return (uint64_t *)(sparse->start + sparse->words[word].offset);
}

static void check_word(struct worker *worker, size_t word) {
    bool is_present;
    uint64_t *place = place_of(&worker->sparse, word), expected = worker->sparse.words[word].value;
    find_present(place, 1, &is_present);
    uint64_t found = *(volatile uint64_t *)place;
    if (found != expected) report_mismatch(place, expected, found, &worker->sparse.log);
    soak_tally->checked++;
    soak_tally->evicted += !is_present;
}

static void log_operation(struct worker *worker, size_t offset, size_t len) {
    worker->sparse.log.start = worker->sparse.start;
    worker->sparse.log.pages = LEN / PAGE;
    record(worker, (struct span){&worker->sparse.log, offset / PAGE, len / PAGE});
}

// Each word has its own share of the mapping.
static void store_word(struct worker *worker, size_t word) {
    struct sparse *sparse = &worker->sparse;
    sparse->words[word].offset = word * SHARE + random_below(worker, USED / PAGE) * PAGE;
    sparse->words[word].value = 1 + random_below(worker, RAND_MAX);
    log_operation(worker, sparse->words[word].offset, PAGE);
    *place_of(sparse, word) = sparse->words[word].value;
}

void map_sparse_words(struct worker *worker, size_t index) {
    struct sparse *sparse = &worker->sparse;
    // Far from where the kernel puts anything.
    sparse->start = (char *)0x200000000000 + index * LEN;
    sparse->other_home = (char *)0x300000000000 + index * LEN;
    CHECK(mmap(sparse->start, LEN, RW, PRIVATE | MAP_NORESERVE | MAP_FIXED_NOREPLACE, -1, 0) == sparse->start);
    // Where huge pages are the default, each word would take one.
    madvise(sparse->start, LEN, MADV_NOHUGEPAGE);
    worker->operation = "start";
    for (size_t word = 0; word < SPARSE_WORDS; word++) store_word(worker, word);
}

static bool replace_words(struct worker *worker, struct span unused) {
    (void)unused;
    for (int count = 0; count < 4; count++) {
        size_t word = random_below(worker, SPARSE_WORDS);
        check_word(worker, word);
        CHECK(madvise(place_of(&worker->sparse, word), PAGE, MADV_DONTNEED) == 0);
        store_word(worker, word);
    }
    return true;
}

static bool move_words(struct worker *worker, struct span unused) {
    (void)unused;
    struct sparse *sparse = &worker->sparse;
    char *from = sparse->start, *to = sparse->other_home;
    CHECK(mremap(from, LEN, LEN, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
    sparse->start = to;
    sparse->other_home = from;
    log_operation(worker, 0, LEN);
    for (size_t word = 0; word < SPARSE_WORDS; word++) check_word(worker, word);
    return true;
}

const struct operation soak_sparse_operations[] = {
    {"sparse_replace", 60, replace_words},
    {"sparse_move", 40, move_words},
    {0},
};
