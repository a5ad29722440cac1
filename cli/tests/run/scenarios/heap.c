// A heap that compresses, is used at random and does not fit, so that its pages come back singly from the tier.
#include "common.h"

#define PAGE ((size_t)4096)
#define PAGES (BIG / PAGE)
#define WORDS (PAGE / 8)
#define THREADS 3
#define VISITS 20000
#define GUARD_INSTALL 102
#define GUARD_REMOVE 103

// The first word counts the visits. No other is zero, so a page that is seen half filled shows.
struct page {
    _Atomic uint64_t visits;
    uint64_t words[WORDS - 1];
};

static struct page *heap;
// The page that was last chosen, for other threads to meet at.
static _Atomic size_t latest;

static uint64_t word_of(size_t page, size_t index) { return (page + 1) << 20 | index; }

static void check_page(size_t page) {
    CHECK(heap[page].words[WORDS - 2] == word_of(page, WORDS - 2));
    CHECK(heap[page].words[0] == word_of(page, 0));
}

static void make_heap(void) {
    heap = (struct page *)mapped(BIG);
    for (size_t page = 0; page < PAGES; page++)
        for (size_t index = 0; index < WORDS - 1; index++) heap[page].words[index] = word_of(page, index);
}

static void visit(size_t page) {
    check_page(page);
    heap[page].visits++;
}

static void visit_at_random(unsigned seed) {
    for (int count = 0; count < VISITS; count++) visit(latest = rand_r(&seed) % PAGES);
    CHECK(!paging_limit() || resident(heap, BIG) < PAGES);
}

static void check_heap(uint64_t visits) {
    for (size_t page = 0; page < PAGES; page++) {
        for (size_t index = 0; index < WORDS - 1; index++) CHECK(heap[page].words[index] == word_of(page, index));
        visits -= heap[page].visits;
    }
    CHECK(visits == 0);
}

// It wakes at any time, and at once uses the page that is likely to be being filled.
static void *nap_and_follow(void *is_over) {
    uintptr_t visits = 0;
    for (; !*(_Atomic bool *)is_over; visits++) {
        usleep(1 + visits % 200);
        visit(latest);
    }
    return (void *)visits;
}

SCENARIO(heap_beside_napping_threads) {
    _Atomic bool is_over = false;
    pthread_t threads[THREADS];
    make_heap();
    for (int index = 0; index < THREADS; index++)
        CHECK(pthread_create(&threads[index], NULL, nap_and_follow, &is_over) == 0);
    visit_at_random(1);
    visit_at_random(2);
    is_over = true;
    uint64_t visits = 2 * VISITS;
    for (int index = 0; index < THREADS; index++) {
        void *more;
        CHECK(pthread_join(threads[index], &more) == 0);
        visits += (uintptr_t)more;
    }
    check_heap(visits);
}

// Each thread has every other page of the table, but checks the next one's last word too, which stays zero.
static void *fill_at_random(void *parity) {
    for (size_t step = (uintptr_t)parity; step < PAGES; step += 2) {
        size_t page = step * 2654435761u % PAGES;
        CHECK(heap[page].visits == 0 && heap[(page + 1) % PAGES].words[WORDS - 2] == 0);
        heap[page].visits = page + 1;
    }
    return NULL;
}

SCENARIO(table_filled_at_random) {
    make_heap();
    for (int round = 0; round < 3; round++) {
        pthread_t other;
        heap = (struct page *)mapped(BIG);
        CHECK(pthread_create(&other, NULL, fill_at_random, (void *)1) == 0);
        fill_at_random(NULL);
        CHECK(pthread_join(other, NULL) == 0);
        CHECK(!paging_limit() || resident(heap, BIG) < PAGES);
        for (size_t page = 0; page < PAGES; page++) CHECK(heap[page].visits == page + 1);
    }
}

SCENARIO(changes_to_a_scattered_heap) {
    make_heap();
    visit_at_random(1);
    // The program has no guard there, and must not take the pager's away.
    CHECK(madvise(heap, BIG, GUARD_REMOVE) == 0 || errno == EINVAL);
    visit_at_random(2);

    pid_t child = fork();
    if (child == 0) {
        check_heap(2 * VISITS);
        _exit(0);
    }
    reap(child);
    visit_at_random(3);

    heap = mremap(heap, BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, mapped(BIG));
    CHECK(heap != MAP_FAILED);
    visit_at_random(4);

    CHECK(mprotect(heap, BIG, PROT_READ) == 0);
    check_heap(4 * VISITS);
    CHECK(mprotect(heap, BIG, RW) == 0);
    visit_at_random(5);

    CHECK(mlock(heap, 8 * PAGE) == 0 && munlock(heap, 8 * PAGE) == 0);
    check_heap(5 * VISITS);
}

static size_t count_mappings_of_heap(void) {
    size_t count = 0;
    char line[512];
    FILE *maps = fopen("/proc/self/maps", "r");
    CHECK(maps);
    while (fgets(line, sizeof line, maps)) count += strtoul(line, NULL, 16) - (uintptr_t)heap < BIG;
    CHECK(fclose(maps) == 0);
    return count;
}

// Says whether it could tell, which takes Linux 6.13.
SCENARIO(mappings_of_a_scattered_heap) {
    char *probe = mapped(PAGE);
    bool has_guards = madvise(probe, PAGE, GUARD_INSTALL) == 0;
    make_heap();
    visit_at_random(1);
    visit_at_random(2);
    // Without guards there would be about one for each absent page.
    CHECK(!has_guards || count_mappings_of_heap() < PAGES / 16);
    check_heap(2 * VISITS);
    puts(has_guards ? "guarded" : "unguarded");
}
