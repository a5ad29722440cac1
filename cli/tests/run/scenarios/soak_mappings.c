// The soak's operations that change mappings.
#include "soak.h"

// Held for reading while the kernel may choose an address, and for writing while a floating range has a hole.
static pthread_rwlock_t placing = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;

// Most new memory is used at once, but some stays untouched or nearly so.
static void start_using(struct worker *worker, struct span span) {
    size_t choice = random_below(worker, 6);
    if (choice == 0) return;
    if (choice == 1)
        write_first_word(worker, (struct span){span.range, span.first + span.pages - 1, 1});
    else
        write_span(worker, span);
}

static void map_at(struct span span, int flags) {
    CHECK(mmap(start_of(span), len_of(span), RW, PRIVATE | flags, -1, 0) == start_of(span));
    expect_fresh(span, RW);
}

static void unmap_span(struct span span) {
    CHECK(munmap(start_of(span), len_of(span)) == 0);
    expect_fresh(span, UNMAPPED);
}

static bool map_anywhere(struct worker *worker, struct span span) {
    struct range *range = span.range;
    if (!range->is_floating) return false;
    if (range->pages) unmap_span(all_of(range));
    range->pages = random_size(worker, MOST_PAGES);
    CHECK(pthread_rwlock_rdlock(&placing) == 0);
    range->start = mmap(NULL, range->pages * PAGE, RW, PRIVATE, -1, 0);
    CHECK(pthread_rwlock_unlock(&placing) == 0);
    CHECK(range->start != MAP_FAILED);
    record(worker, all_of(range));
    expect_fresh(all_of(range), RW);
    start_using(worker, all_of(range));
    return true;
}

static bool map_fixed(struct worker *worker, struct span span) {
    if (!span.pages) return false;
    record(worker, span);
    map_at(span, MAP_FIXED);
    start_using(worker, span);
    return true;
}

// As allocators decommit and reuse: much is mapped anew, and little of it is touched.
static bool map_and_mark(struct worker *worker, struct span span) {
    span = all_of(span.range);
    if (!span.pages) return false;
    record(worker, span);
    map_at(span, MAP_FIXED);
    write_first_word(worker, (struct span){span.range, 0, 1});
    write_first_word(worker, (struct span){span.range, span.pages - 1, 1});
    return true;
}

static bool map_in_hole(struct worker *worker, struct span span) {
    span = leading(span, is_unmapped);
    if (!span.pages) return false;
    record(worker, span);
    map_at(span, MAP_FIXED_NOREPLACE);
    start_using(worker, span);
    return true;
}

static bool unmap(struct worker *worker, struct span span) {
    if (span.range->is_floating) span = all_of(span.range);
    if (!span.pages) return false;
    record(worker, span);
    unmap_span(span);
    if (span.range->is_floating) span.range->pages = 0;
    return true;
}

// The pager has work to do while the hole is open, and must put nothing of its own there.
static bool unmap_and_refill(struct worker *worker, struct span span) {
    if (!span.pages) return false;
    record(worker, span);
    if (span.range->is_floating) CHECK(pthread_rwlock_wrlock(&placing) == 0);
    unmap_span(span);
    check_span(random_span(worker));
    map_at(span, MAP_FIXED);
    if (span.range->is_floating) CHECK(pthread_rwlock_unlock(&placing) == 0);
    start_using(worker, span);
    return true;
}

// The pages at the start of the span that could be one mapping of the kernel's.
static struct span leading_alike(struct span span) {
    span = leading(span, is_mapped);
    const struct page *model = model_of(span);
    for (size_t page = 1; page < span.pages; page++)
        if (model[page].prot != model->prot || model[page].is_unforked != model->is_unforked) span.pages = page;
    return span;
}

// The pages of `span` from `old_pages` on are new, and like the last of the old.
static void expect_growth(struct span span, size_t old_pages) {
    struct page last = model_of(span)[old_pages - 1];
    for (size_t page = old_pages; page < span.pages; page++)
        model_of(span)[page] = (struct page){.prot = last.prot, .is_unforked = last.is_unforked};
}

// The kernel does not always join mappings that are alike, and then refuses to treat them as one.
static bool is_refused(void *answer) {
    CHECK(answer != MAP_FAILED || errno == EFAULT);
    return answer == MAP_FAILED;
}

static bool grow_in_place(struct worker *worker, struct span span) {
    struct span old = leading_alike(span);
    size_t end = old.first + old.pages;
    struct span room = leading((struct span){span.range, end, span.range->pages - end}, is_unmapped);
    if (!old.pages || !room.pages) return false;
    span.pages = old.pages + 1 + random_below(worker, room.pages);
    record(worker, span);
    if (is_refused(mremap(start_of(old), len_of(old), len_of(span), 0))) return false;
    expect_growth(span, old.pages);
    return true;
}

static bool shrink(struct worker *worker, struct span span) {
    if (span.range->is_floating) span.pages = span.range->pages - span.first;
    if (span.pages < 2 || leading_alike(span).pages < span.pages) return false;
    size_t kept = 1 + random_below(worker, span.pages - 1);
    record(worker, span);
    if (is_refused(mremap(start_of(span), len_of(span), kept * PAGE, 0))) return false;
    expect_fresh((struct span){span.range, span.first + kept, span.pages - kept}, UNMAPPED);
    if (span.range->is_floating) span.range->pages = span.first + kept;
    return true;
}

static bool grow_anywhere(struct worker *worker, struct span span) {
    struct range *range = span.range;
    size_t old_pages = range->pages;
    if (!range->is_floating || !old_pages || old_pages == MOST_PAGES) return false;
    if (leading_alike(all_of(range)).pages < old_pages) return false;
    size_t pages = old_pages + random_size(worker, MOST_PAGES - old_pages);
    CHECK(pthread_rwlock_rdlock(&placing) == 0);
    char *start = mremap(range->start, old_pages * PAGE, pages * PAGE, MREMAP_MAYMOVE);
    bool has_failed = is_refused(start);
    CHECK(pthread_rwlock_unlock(&placing) == 0);
    if (has_failed) return false;
    range->start = start;
    range->pages = pages;
    record(worker, all_of(range));
    expect_growth(all_of(range), old_pages);
    return true;
}

// The target may be mapped or not, and smaller or larger than the source.
static bool move_fixed(struct worker *worker, struct span span) {
    struct span from = leading_alike(span), to = random_span(worker);
    if (from.range->is_floating || to.range->is_floating || !from.pages || overlap(from, to)) return false;
    if (from.pages > to.pages && random_below(worker, 4)) from.pages = to.pages;
    if (to.pages > from.pages && random_below(worker, 4)) to.pages = from.pages;
    record(worker, from);
    record(worker, to);
    int flags = MREMAP_MAYMOVE | MREMAP_FIXED;
    if (is_refused(mremap(start_of(from), len_of(from), len_of(to), flags, start_of(to)))) {
        // By then the kernel may have unmapped the target, and the end of the source.
        unmap_span(from);
        unmap_span(to);
        return false;
    }
    size_t kept = from.pages < to.pages ? from.pages : to.pages;
    memcpy(model_of(to), model_of(from), kept * sizeof(struct page));
    expect_growth(to, kept);
    expect_fresh(from, UNMAPPED);
    return true;
}

static bool protect(struct worker *worker, struct span span) {
    static const int choices[] = {PROT_NONE, PROT_READ, RW, RW, RW, RW};
    int prot = choices[random_below(worker, sizeof choices / sizeof *choices)];
    span = leading(span, is_mapped);
    if (!span.pages) return false;
    record(worker, span);
    CHECK(mprotect(start_of(span), len_of(span), prot) == 0);
    for (size_t page = 0; page < span.pages; page++) model_of(span)[page].prot = prot;
    return true;
}

static bool advise(struct worker *worker, struct span span, int advice) {
    span = leading(span, is_mapped);
    if (!span.pages) return false;
    record(worker, span);
    bool is_optional = advice == MADV_HUGEPAGE || advice == MADV_NOHUGEPAGE;
    CHECK(madvise(start_of(span), len_of(span), advice) == 0 || (is_optional && errno == EINVAL));
    for (struct page *page = model_of(span); page < model_of(span) + span.pages; page++) {
        if (advice == MADV_DONTNEED) *page = (struct page){.prot = page->prot, .is_unforked = page->is_unforked};
        if (advice == MADV_FREE) page->is_freed = true;
        if (advice == MADV_DONTFORK || advice == MADV_DOFORK) page->is_unforked = advice == MADV_DONTFORK;
    }
    return true;
}

static bool advise_dontneed(struct worker *worker, struct span span) { return advise(worker, span, MADV_DONTNEED); }

static bool advise_free(struct worker *worker, struct span span) { return advise(worker, span, MADV_FREE); }

static bool advise_hugepage(struct worker *worker, struct span span) {
    return advise(worker, span, random_below(worker, 3) ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

static bool advise_fork(struct worker *worker, struct span span) {
    return advise(worker, span, random_below(worker, 3) ? MADV_DOFORK : MADV_DONTFORK);
}

static bool advise_harmless(struct worker *worker, struct span span) {
    static const int choices[] = {MADV_NORMAL, MADV_RANDOM, MADV_WILLNEED, MADV_COLD, MADV_PAGEOUT};
    return advise(worker, span, choices[random_below(worker, sizeof choices / sizeof *choices)]);
}

// All the threads together stay within the 64 KiB that any user may lock.
static bool lock_and_unlock(struct worker *worker, struct span span) {
    span = leading(span, is_writable);
    if (!span.pages) return false;
    if (span.pages > 3) span.pages = 3;
    record(worker, span);
    CHECK(mlock(start_of(span), len_of(span)) == 0);
    check_span(span);
    write_span(worker, span);
    CHECK(munlock(start_of(span), len_of(span)) == 0);
    return true;
}

const struct operation soak_mapping_operations[] = {
    {"map_anywhere", 60, map_anywhere},
    {"map_fixed", 50, map_fixed},
    {"map_and_mark", 10, map_and_mark},
    {"map_in_hole", 100, map_in_hole},
    {"unmap", 20, unmap},
    {"unmap_and_refill", 20, unmap_and_refill},
    {"grow_in_place", 60, grow_in_place},
    {"grow_anywhere", 60, grow_anywhere},
    {"shrink", 20, shrink},
    {"move_fixed", 60, move_fixed},
    {"protect", 50, protect},
    {"advise_dontneed", 20, advise_dontneed},
    {"advise_free", 10, advise_free},
    {"advise_hugepage", 10, advise_hugepage},
    {"advise_fork", 15, advise_fork},
    {"advise_harmless", 10, advise_harmless},
    {"lock", 20, lock_and_unlock},
    {0},
};
