// What the soak's pages should contain, and the report when they do not.
#include "soak.h"

#include <inttypes.h>

#define WORDS (PAGE / sizeof(uint64_t))

char *start_of(struct span span) { return span.range->start + span.first * PAGE; }

size_t len_of(struct span span) { return span.pages * PAGE; }

struct page *model_of(struct span span) {
    return span.range->model + span.first;
}

struct span all_of(struct range *range) {
    return (struct span){range, 0, range->pages};
}

bool overlap(struct span one, struct span other) {
    return start_of(one) < start_of(other) + len_of(other) && start_of(other) < start_of(one) + len_of(one);
}

bool is_mapped(const struct page *page) { return page->prot != UNMAPPED; }

bool is_unmapped(const struct page *page) { return page->prot == UNMAPPED; }

bool is_readable(const struct page *page) { return is_mapped(page) && page->prot & PROT_READ; }

bool is_writable(const struct page *page) { return page->prot == RW; }

struct span leading(struct span span, bool (*suits)(const struct page *)) {
    size_t pages = 0;
    while (pages < span.pages && suits(&model_of(span)[pages])) pages++;
    span.pages = pages;
    return span;
}

void record(struct worker *worker, struct span span) {
    struct event event = {worker->operation, start_of(span), span.pages, worker->step};
    span.range->history[span.range->events++ % REMEMBERED] = event;
}

void expect_fresh(struct span span, int prot) {
    for (size_t page = 0; page < span.pages; page++) model_of(span)[page] = (struct page){.prot = prot};
}

// The upper half of a word is its stamp, which shows where stray bytes came from. Even stamps compress well.
static uint64_t word_of(uint32_t stamp, size_t index) {
    uint32_t noise = stamp % 2 ? (stamp + index) * 0x9E3779B97F4A7C15 >> 32 : index / 64;
    return stamp ? (uint64_t)stamp << 32 | noise : 0;
}

static uint32_t new_stamp(struct worker *worker) { return 1 + random_below(worker, RAND_MAX); }

void write_span(struct worker *worker, struct span span) {
    for (size_t page = 0; page < span.pages; page++) {
        uint64_t *words = (uint64_t *)(start_of(span) + page * PAGE);
        struct page *model = &model_of(span)[page];
        uint32_t stamp = new_stamp(worker);
        for (size_t index = 0; index < WORDS; index++) words[index] = word_of(stamp, index);
        model->mark = stamp;
        model->stamp = stamp;
        model->is_freed = false;
    }
}

void write_first_word(struct worker *worker, struct span span) {
    model_of(span)->mark = new_stamp(worker);
    *(uint64_t *)start_of(span) = word_of(model_of(span)->mark, 0);
    worker->marked[worker->marks++ % MARKED] = (struct span){span.range, span.first, 1};
}

static void print_history(const struct range *range) {
    dprintf(2, "its range is %p, of %zu pages; the last operations there, oldest first:\n", range->start, range->pages);
    for (size_t index = range->events < REMEMBERED ? 0 : range->events - REMEMBERED; index < range->events; index++) {
        const struct event *event = &range->history[index % REMEMBERED];
        char *end = event->start + event->pages * PAGE;
        dprintf(2, "  step %ld: %s %p-%p\n", event->step, event->operation, event->start, end);
    }
}

void report_mismatch(const void *address, uint64_t expected, uint64_t found, const struct range *range) {
    // Only the first thread reports, and it ends them all.
    static atomic_flag is_reporting;
    while (atomic_flag_test_and_set(&is_reporting)) pause();
    soak_tally->mismatches++;
    dprintf(2, "mismatch in process %d at %p: expected %016" PRIx64 ", found %016" PRIx64 ", now %016" PRIx64 "\n",
            getpid(), address, expected, found, *(const volatile uint64_t *)address);
    if (range) print_history(range);
    print_counts();
    _exit(2);
}

static void check_page(const struct range *range, size_t page) {
    const volatile uint64_t *words = (uint64_t *)(range->start + page * PAGE);
    const struct page model = range->model[page];
    for (size_t index = 0; index < WORDS; index++) {
        uint64_t expected = word_of(index ? model.stamp : model.mark, index);
        uint64_t found = words[index];
        if (found != expected && !(model.is_freed && found == 0))
            report_mismatch((const void *)&words[index], expected, found, range);
    }
}

void check_span(struct span span) {
    bool is_present[MOST_PAGES];
    if (!span.pages) return;
    find_present(start_of(span), span.pages, is_present);
    for (size_t page = 0; page < span.pages; page++) {
        const struct page *model = &model_of(span)[page];
        if (!is_readable(model)) continue;
        check_page(span.range, span.first + page);
        soak_tally->checked++;
        soak_tally->evicted += model->mark && !model->is_freed && !is_present[page];
    }
}
