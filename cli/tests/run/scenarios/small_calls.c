// The many small calls of an allocator such as Go's, which must not each wait for one of the pager's threads.
#include "common.h"

#include <dirent.h>

#define PAGE ((size_t)4096)
#define CELL (32 * PAGE)
#define CELLS ((size_t)256)
// The pager's descriptors have numbers below this.
#define LOW_DESCRIPTORS 64

// How often the thread that has the pager's descriptors has gone to sleep, which it does after each piece of work.
static long sleeps_of_the_server(void) {
    long sleeps = -1;
    DIR *threads = opendir("/proc/self/task");
    CHECK(threads);
    for (struct dirent *thread; (thread = readdir(threads));) {
        char path[300], text[4096] = {0};
        if (thread->d_name[0] == '.') continue;
        snprintf(path, sizeof path, "/proc/self/task/%s/status", thread->d_name);
        int file = open(path, O_RDONLY);
        CHECK(read(file, text, sizeof text - 1) > 0);
        CHECK(close(file) == 0);
        const char *field = "\nvoluntary_ctxt_switches:";
        if (strstr(text, "pagetide-serve")) sleeps = atol(strstr(text, field) + strlen(field));
    }
    CHECK(closedir(threads) == 0);
    CHECK(sleeps >= 0 || !paging_limit());
    return sleeps;
}

// Makes one call for each cell. A few may find the evictor at work on their pages, or be the first in a large unit.
static void call_without_trips(char *cells, void (*call)(char *cell)) {
    long before = sleeps_of_the_server();
    for (size_t index = 0; index < CELLS; index++) call(cells + index * CELL);
    size_t trips = sleeps_of_the_server() - before;
    CHECK(trips < CELLS / 4);
}

static void discard_a_page(char *cell) { CHECK(madvise(cell + PAGE, PAGE, MADV_DONTNEED) == 0); }

static void discard_a_run(char *cell) { CHECK(madvise(cell + 4 * PAGE, 16 * PAGE, MADV_DONTNEED) == 0); }

static void free_a_page(char *cell) { CHECK(madvise(cell + 22 * PAGE, PAGE, MADV_FREE) == 0); }

static void unmap_a_page(char *cell) { CHECK(munmap(cell + 24 * PAGE, PAGE) == 0); }

static void advise_on_huge_pages(char *cell) {
    // A kernel without huge pages refuses both.
    CHECK(madvise(cell, 16 * PAGE, MADV_HUGEPAGE) == 0 || errno == EINVAL);
    CHECK(madvise(cell, 16 * PAGE, MADV_NOHUGEPAGE) == 0 || errno == EINVAL);
}

static void change_a_reservation(char *cell) {
    CHECK(mprotect(cell, 4 * PAGE, PROT_READ) == 0);
    CHECK(madvise(cell, 4 * PAGE, MADV_DONTNEED) == 0);
    CHECK(mmap(cell, 8 * PAGE, PROT_NONE, PRIVATE | MAP_FIXED, -1, 0) == cell);
    CHECK(munmap(cell, CELL) == 0);
}

static char *filled_cells(void) {
    char *cells = mapped(CELLS * CELL);
    for (size_t page = 0; page < CELLS * CELL / PAGE; page++) fill(cells + page * PAGE, PAGE, page);
    return cells;
}

static void check_cells(const char *cells) {
    for (size_t page = 0; page < CELLS * CELL / PAGE; page++) {
        const char *bytes = cells + page * PAGE;
        size_t place = page % (CELL / PAGE);
        if (place == 1 || (place >= 4 && place < 20))
            CHECK(is_zero(bytes, PAGE));
        else if (place == 22)
            CHECK(is_zero(bytes, PAGE) || matches(bytes, PAGE, page));
        else if (place != 24)
            CHECK(matches(bytes, PAGE, page));
    }
}

// Gives every free low number to one pipe, so that a write that was meant for the pager's bell shows. Returns the end
// for reading.
static int occupy_descriptors(void) {
    int ends[2];
    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    int reader = fcntl(ends[0], F_DUPFD, LOW_DESCRIPTORS);
    CHECK(reader >= 0 && close(ends[0]) == 0);
    for (int last = 0; last < LOW_DESCRIPTORS;) CHECK((last = dup(ends[1])) >= 0);
    return reader;
}

// The cells are larger than the limit, so the calls find pages that are stored, on standby and mapped.
SCENARIO(small_calls) {
    int stray_writes = occupy_descriptors();
    char *cells = filled_cells();
    call_without_trips(cells, discard_a_page);
    call_without_trips(cells, discard_a_run);
    call_without_trips(cells, free_a_page);
    call_without_trips(cells, advise_on_huge_pages);
    call_without_trips(cells, unmap_a_page);
    char *reservation = mmap(NULL, CELLS * CELL, PROT_NONE, PRIVATE, -1, 0);
    CHECK(reservation != MAP_FAILED);
    call_without_trips(reservation, change_a_reservation);
    check_cells(cells);
    // What has been released in the store is used again by now.
    evict(cells, CELL);
    check_cells(cells);
    char byte;
    CHECK(read(stray_writes, &byte, 1) == -1 && errno == EAGAIN);
}

// Such a child leaves the pager's part to the pager's thread, as it could be killed while it held a lock.
SCENARIO(discard_by_a_vfork_child) {
    char *volatile bytes = evicted(CELL, 1);
    CHECK(matches(bytes, PAGE, 1));
    pid_t child = vfork();
    if (child == 0) _exit(madvise(bytes + CELL / 2, CELL / 2, MADV_DONTNEED));
    reap(child);
    CHECK(matches(bytes, CELL / 2, 1));
    CHECK(is_zero(bytes + CELL / 2, CELL / 2));
}
