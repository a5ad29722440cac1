// The soak: threads work at random on neighbouring ranges, and check every byte against a model.
#include "common.h"

#define PAGE ((size_t)4096)
#define MOST_PAGES 1536
#define UNMAPPED (-1)
#define REMEMBERED 24
#define MARKED 8
#define SPARSE_WORDS 8

// What a page should contain and allow.
struct page {
    // Its words are made from these: the first from `mark` and the rest from `stamp`. Zero stands for zeros.
    uint32_t mark, stamp;
    int prot;
    // After MADV_FREE, the kernel may clear it at any moment until it is written.
    bool is_freed;
    bool is_unforked;
};

struct event {
    const char *operation;
    char *start;
    size_t pages;
    long step;
};

// Addresses that only one thread uses.
struct range {
    char *start;
    size_t pages;
    // The kernel chose its place, and may give a hole in it to another thread. So it is all mapped, or empty.
    bool is_floating;
    struct page model[MOST_PAGES];
    struct event history[REMEMBERED];
    size_t events;
};

// Some pages of a range.
struct span {
    struct range *range;
    size_t first, pages;
};

// A vast mapping of which only a few words are used.
struct sparse {
    char *start, *other_home;
    struct {
        size_t offset;
        uint64_t value;
    } words[SPARSE_WORDS];
    // Only its history is used.
    struct range log;
};

struct worker {
    struct range *ranges;
    size_t range_count;
    struct sparse sparse;
    unsigned random;
    // It mostly takes a few pages at a time, and so makes many more calls.
    bool is_hasty;
    long step;
    const char *operation;
    // The pages in which it last stored a single word. Nothing else may show that they are in use.
    struct span marked[MARKED];
    size_t marks;
    int pipe[2], sockets[2], file, own_memory;
};

struct operation {
    const char *name;
    int weight;
    // False if the span did not suit it.
    bool (*perform)(struct worker *, struct span);
};

// Each ends with an entry that has no name.
extern const struct operation soak_mapping_operations[], soak_data_operations[], soak_sparse_operations[];

// In memory that forked children share.
extern struct tally { atomic_long checked, evicted, mismatches; } * soak_tally;

// soak.c
void print_counts(void);
size_t random_below(struct worker *worker, size_t bound);
// From one to `most`, and as often small as large.
size_t random_size(struct worker *worker, size_t most);
struct span random_span(struct worker *worker);

// soak_sparse.c
void map_sparse_words(struct worker *worker, size_t index);

// soak_model.c
char *start_of(struct span span);
size_t len_of(struct span span);
struct page *model_of(struct span span);
struct span all_of(struct range *range);
bool overlap(struct span one, struct span other);
bool is_mapped(const struct page *page);
bool is_unmapped(const struct page *page);
bool is_readable(const struct page *page);
bool is_writable(const struct page *page);
// The pages at the start of the span that suit.
struct span leading(struct span span, bool (*suits)(const struct page *));
// Adds the worker's operation to the history of the span's range.
void record(struct worker *worker, struct span span);
void expect_fresh(struct span span, int prot);
void write_span(struct worker *worker, struct span span);
void write_first_word(struct worker *worker, struct span span);
// Checks the pages that can be read, and ends the process at a mismatch.
void check_span(struct span span);
_Noreturn void report_mismatch(const void *address, uint64_t expected, uint64_t found, const struct range *range);
