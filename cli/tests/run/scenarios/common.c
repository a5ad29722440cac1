// Plays the scenario that is named, and helps it to check itself.
#include "common.h"

void fail(const char *file, int line, const char *claim) {
    dprintf(2, "%s:%d: %s (errno %d)\n", basename(file), line, claim, errno);
    _exit(1);
}

// No byte is zero, and no two words are alike.
static uint64_t word(size_t index, int seed) {
    return (index + 1) * (2 * seed + 1) * 0x9E3779B97F4A7C15 | 0x0101010101010101;
}

char *fill(void *bytes, size_t len, int seed) {
    CHECK(bytes);
    for (size_t index = 0; index < len / 8; index++) ((uint64_t *)bytes)[index] = word(index, seed);
    return bytes;
}

int matches(const void *bytes, size_t len, int seed) {
    for (size_t index = 0; index < len / 8; index++)
        if (((const uint64_t *)bytes)[index] != word(index, seed)) return 0;
    return 1;
}

int is_zero(const char *bytes, size_t len) { return !bytes[0] && !memcmp(bytes, bytes + 1, len - 1); }

char *filled(size_t len, int seed) { return fill(malloc(len), len, seed); }

int took(char *bytes, size_t len, int seed) {
    return matches(bytes, len, seed) && madvise(bytes, len, MADV_DONTNEED) == 0;
}

void reap(pid_t child) {
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

size_t resident(void *start, size_t len) {
    size_t pages = len / getpagesize(), count = 0;
    unsigned char present[pages];
    CHECK(mincore(start, len, present) == 0);
    for (size_t index = 0; index < pages; index++) count += present[index] & 1;
    return count;
}

void crowd_out(void) {
    char *other = filled(BIG, 99);
    CHECK(matches(other, BIG, 99));
    free(other);
}

ssize_t status_field(const char *name) {
    char text[8192] = {0}, *field;
    int fd = open("/proc/self/status", O_RDONLY);
    CHECK(read(fd, text, sizeof text - 1) > 0 && close(fd) == 0 && (field = strstr(text, name)));
    return atol(field + strlen(name) + 1) << 10;
}

double now(void) {
    struct timespec time;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &time) == 0);
    return time.tv_sec + time.tv_nsec / 1e9;
}

long setting(const char *name, long otherwise) {
    const char *value = getenv(name);
    return value ? atol(value) : otherwise;
}

void find_present(const void *first_page, size_t pages, bool *is_present) {
    uint64_t entries[pages];
    off_t offset = (uintptr_t)first_page / getpagesize() * sizeof *entries;
    int pagemap = open("/proc/thread-self/pagemap", O_RDONLY);
    CHECK(pread(pagemap, entries, sizeof entries, offset) == (ssize_t)sizeof entries);
    CHECK(close(pagemap) == 0);
    for (size_t page = 0; page < pages; page++) is_present[page] = entries[page] >> 63;
}

char *mapped(size_t len) {
    char *start = mmap(NULL, len, RW, PRIVATE, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

ssize_t paging_limit(void) { return setting("PAGETIDE_TEST_LIMIT", 0); }

static bool is_all_absent(const void *start, size_t len) {
    uintptr_t first = (uintptr_t)start / getpagesize(), last = ((uintptr_t)start + len - 1) / getpagesize();
    bool is_present[last - first + 1];
    find_present((void *)(first * getpagesize()), sizeof is_present, is_present);
    return !memchr(is_present, true, sizeof is_present);
}

// It is out of the way, so that it fills no hole of a scenario's.
#define BALLAST ((char *)0x0f0000000000)

// The layer adopts new mappings only once enough of them have gathered, so each part is mapped anew.
static void add_ballast(void) {
    static atomic_size_t parts;
    const size_t len = 2 * MIB;
    char *part = BALLAST + parts++ % (3 * paging_limit() / len) * len;
    CHECK(mmap(part, len, RW, PRIVATE | MAP_FIXED, -1, 0) == part);
    fill(part, len, 99);
}

void evict(const void *start, size_t len) {
    if (!paging_limit()) return;
    for (double deadline = now() + PATIENCE; !is_all_absent(start, len);) {
        bool may_yet_be_evicted = now() < deadline;
        CHECK(may_yet_be_evicted);
        add_ballast();
    }
}

void evict_or_crowd(const void *start, size_t len) {
    if (paging_limit())
        evict(start, len);
    else
        crowd_out();
}

char *evicted(size_t len, int seed) {
    char *start = fill(mapped(len), len, seed);
    evict(start, len);
    return start;
}

void evict_unless_kept(void) {
    // The pager may take a younger page first, but not turn after turn.
    for (int turn = 0; turn < 3; turn++) evicted(MIB, 98);
}

void await_call(pid_t thread, long number) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/syscall", thread);
    for (double deadline = now() + PATIENCE;; usleep(500)) {
        char text[32] = {0}, *end;
        int file = open(path, O_RDONLY);
        CHECK(read(file, text, sizeof text - 1) > 0);
        CHECK(close(file) == 0);
        if (strtol(text, &end, 10) == number && end != text) return;
        CHECK(now() < deadline);
    }
}

void reap_killed(pid_t child, int signal) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == signal);
}

void send_go(const int ends[2]) { CHECK(write(ends[1], "", 1) == 1); }

void await_go(const int ends[2]) {
    char byte;
    // The other side may have failed.
    CHECK(poll(&(struct pollfd){.fd = ends[0], .events = POLLIN}, 1, 2 * PATIENCE * 1000) == 1);
    CHECK(read(ends[0], &byte, 1) == 1);
}

int main(int argc, char **argv) {
    char name[64];
    CHECK(argc == 2 && snprintf(name, sizeof name, "scenario_%s", argv[1]) > 0);
    void (*play)(void) = dlsym(RTLD_DEFAULT, name);
    CHECK(play && prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    play();
    return puts("passed") < 0;
}
