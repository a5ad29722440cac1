// The soak's operations that read and write bytes, by themselves or through the kernel.
#include "soak.h"

static bool is_stable(const struct page *page) { return is_readable(page) && !page->is_freed; }

static bool store(struct worker *worker, struct span span) {
    span = leading(span, is_writable);
    if (!span.pages) return false;
    record(worker, span);
    write_span(worker, span);
    return true;
}

static bool store_word(struct worker *worker, struct span span) {
    if (!span.pages || !is_writable(model_of(span)) || model_of(span)->is_freed) return false;
    span.pages = 1;
    record(worker, span);
    write_first_word(worker, span);
    return true;
}

static bool check(struct worker *worker, struct span span) {
    (void)worker;
    check_span(span);
    return span.pages;
}

// Faults in many extents in quick succession.
static bool check_scattered(struct worker *worker, struct span span) {
    for (int count = 0; count < 8; count++) {
        if (span.pages) check_span((struct span){span.range, span.first + random_below(worker, span.pages), 1});
        span = random_span(worker);
    }
    return true;
}

// A lost word is seen only if it is checked before the next operation replaces it.
static bool check_marked(struct worker *worker, struct span unused) {
    (void)unused;
    for (struct span *span = worker->marked; span < worker->marked + MARKED; span++)
        if (span->range && span->first < span->range->pages) check_span(*span);
    return worker->marks;
}

typedef void transfer(struct worker *worker, const char *from, char *to, ssize_t len);

static bool copy(struct worker *worker, struct span span, transfer *carry) {
    struct span from = leading(span, is_stable), to = leading(random_span(worker), is_writable);
    size_t pages = from.pages < to.pages ? from.pages : to.pages;
    from.pages = pages;
    to.pages = pages;
    if (!pages || overlap(from, to)) return false;
    record(worker, from);
    record(worker, to);
    carry(worker, start_of(from), start_of(to), len_of(from));
    for (size_t page = 0; page < pages; page++) {
        model_of(to)[page].mark = model_of(from)[page].mark;
        model_of(to)[page].stamp = model_of(from)[page].stamp;
        model_of(to)[page].is_freed = false;
    }
    return true;
}

// The ends do not block, so each write takes what there is room for.
static void stream(const int ends[2], const char *from, char *to, ssize_t len) {
    for (ssize_t done = 0, sent; done < len; done += sent) {
        sent = write(ends[1], from + done, len - done);
        CHECK(sent > 0);
        CHECK(read(ends[0], to + done, len - done) == sent);
    }
}

static void by_pipe(struct worker *worker, const char *from, char *to, ssize_t len) {
    stream(worker->pipe, from, to, len);
}

static void by_socket(struct worker *worker, const char *from, char *to, ssize_t len) {
    stream(worker->sockets, from, to, len);
}

static void by_file(struct worker *worker, const char *from, char *to, ssize_t len) {
    ssize_t cut = random_below(worker, len);
    struct iovec parts[] = {{to, cut}, {to + cut, len - cut}};
    CHECK(pwrite(worker->file, from, len, 0) == len);
    CHECK(preadv(worker->file, parts, 2, 0) == len);
}

static void by_own_memory(struct worker *worker, const char *from, char *to, ssize_t len) {
    if (random_below(worker, 2))
        CHECK(pread(worker->own_memory, to, len, (off_t)from) == len);
    else
        CHECK(pwrite(worker->own_memory, from, len, (off_t)to) == len);
}

static bool copy_by_pipe(struct worker *worker, struct span span) { return copy(worker, span, by_pipe); }

static bool copy_by_socket(struct worker *worker, struct span span) { return copy(worker, span, by_socket); }

static bool copy_by_file(struct worker *worker, struct span span) { return copy(worker, span, by_file); }

static bool copy_by_own_memory(struct worker *worker, struct span span) { return copy(worker, span, by_own_memory); }

// The other threads were in the middle of their operations, so only this one's model is true.
static _Noreturn void check_as_child(struct worker *worker) {
    for (struct range *range = worker->ranges; range < worker->ranges + worker->range_count; range++)
        for (size_t page = 0; page < range->pages; page++)
            if (range->model[page].is_unforked) range->model[page].prot = UNMAPPED;
    for (int round = 0; round < 12; round++) {
        struct span span = random_span(worker);
        check_span(span);
        // The parent must never see this.
        store(worker, span);
    }
    _exit(0);
}

// There is one child at a time. It must not see what its parent stores meanwhile.
static bool fork_and_check(struct worker *worker, struct span span) {
    static atomic_flag has_child;
    int status;
    if (atomic_flag_test_and_set(&has_child)) return false;
    pid_t child = fork();
    if (child == 0) check_as_child(worker);
    CHECK(child > 0);
    store(worker, span);
    CHECK(waitpid(child, &status, 0) == child);
    if (status != 0) {
        dprintf(2, "a child ended with the wait status %#x\n", status);
        print_counts();
        _exit(2);
    }
    atomic_flag_clear(&has_child);
    return true;
}

const struct operation soak_data_operations[] = {
    {"store", 120, store},
    {"store_word", 60, store_word},
    {"check", 160, check},
    {"check_scattered", 30, check_scattered},
    {"check_marked", 60, check_marked},
    {"pipe", 25, copy_by_pipe},
    {"socket", 25, copy_by_socket},
    {"file", 25, copy_by_file},
    {"own_memory", 25, copy_by_own_memory},
    {"fork", 3, fork_and_check},
    {0},
};
