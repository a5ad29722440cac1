// Prints the least microseconds that a miss on compressed RAM can take by one mechanism: the fault, putting
// the page in place, and compressing and dropping another. Half of the pages are resident, and the oldest go.
//
//   floor VISITS userfaultfd|guards|mprotect
//
// The exit status is 3 if the kernel lacks the mechanism.
#define _GNU_SOURCE
#include "visits.h"
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <lz4.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#endif

enum { MOST_RESIDENT = PAGES / 2, BATCH = 64, UNAVAILABLE = 3 };
static const size_t LENGTH = (size_t)PAGES * PAGE;

struct mechanism {
    const char *name;
    // Makes every page fault. It returns 0 if the kernel cannot.
    int (*start)(void);
    void (*load)(char *page);
    void (*drop)(const struct iovec *batch);
};

static const struct mechanism *mechanism;
static char *data;
static char compressed[PAGES][PAGE];
static int compressed_sizes[PAGES];
static _Alignas(PAGE) char staging[PAGE];
// A ring of the resident pages, oldest first.
static char *resident[MOST_RESIDENT];
static long evictions;
static _Atomic long misses;
static int own_process, own_memory, userfaultfd;

static size_t number_of(const char *page) {
    return (page - data) / PAGE;
}

static void compress(size_t number, const char *from) {
    compressed_sizes[number] = LZ4_compress_default(from, compressed[number], PAGE, PAGE);
}

static void decompress(size_t number, char *to) {
    int size = LZ4_decompress_safe(compressed[number], to, compressed_sizes[number], PAGE);
    require(size == PAGE, "LZ4_decompress_safe");
}

// One call for the batch needs Linux 6.13.
static void advise(const struct iovec *batch, int advice) {
    if (syscall(SYS_process_madvise, own_process, batch, BATCH, advice, 0) == BATCH * PAGE)
        return;
    for (int index = 0; index < BATCH; index++)
        require(madvise(batch[index].iov_base, PAGE, advice) == 0, "madvise");
}

// Every visit writes, so every page is compressed again.
static void evict_batch(void) {
    struct iovec batch[BATCH];
    for (int index = 0; index < BATCH; index++) {
        char *page = resident[evictions % MOST_RESIDENT];
        evictions++;
        compress(number_of(page), page);
        batch[index] = (struct iovec){page, PAGE};
    }
    mechanism->drop(batch);
}

static void serve(uintptr_t address) {
    char *page = (char *)(address - address % PAGE);
    if (misses - evictions == MOST_RESIDENT)
        evict_batch();
    resident[misses % MOST_RESIDENT] = page;
    misses++;
    mechanism->load(page);
}

static void on_signal(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    serve((uintptr_t)info->si_addr);
}

static void catch_faults(void) {
    struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO};
    require(sigaction(SIGSEGV, &action, NULL) == 0, "sigaction");
}

static void *serve_messages(void *unused) {
    struct uffd_msg message;
    while (read(userfaultfd, &message, sizeof message) > 0)
        serve(message.arg.pagefault.address);
    return unused;
}

// The handler shares the program's CPU, since waking another CPU costs more than the rest of a miss.
static int start_userfaultfd(void) {
    userfaultfd = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
    if (userfaultfd < 0)
        return 0;
    struct uffdio_api api = {.api = UFFD_API};
    require(ioctl(userfaultfd, UFFDIO_API, &api) == 0, "UFFDIO_API");
    struct uffdio_register range = {.range = {(uintptr_t)data, LENGTH}, .mode = UFFDIO_REGISTER_MODE_MISSING};
    require(ioctl(userfaultfd, UFFDIO_REGISTER, &range) == 0, "UFFDIO_REGISTER");
    cpu_set_t here;
    CPU_ZERO(&here);
    CPU_SET(sched_getcpu(), &here);
    require(sched_setaffinity(0, sizeof here, &here) == 0, "sched_setaffinity");
    pthread_t handler;
    require(pthread_create(&handler, NULL, serve_messages, NULL) == 0, "pthread_create");
    return 1;
}

static void load_by_copy(char *page) {
    decompress(number_of(page), staging);
    struct uffdio_copy copy = {.dst = (uintptr_t)page, .src = (uintptr_t)staging, .len = PAGE};
    require(ioctl(userfaultfd, UFFDIO_COPY, &copy) == 0, "UFFDIO_COPY");
}

static void drop_plainly(const struct iovec *batch) {
    advise(batch, MADV_DONTNEED);
}

static int start_guards(void) {
    catch_faults();
    return madvise(data, LENGTH, MADV_GUARD_INSTALL) == 0;
}

// Another thread could see the page half filled, so this suits only a lone one.
static void load_in_place(char *page) {
    require(madvise(page, PAGE, MADV_GUARD_REMOVE) == 0, "MADV_GUARD_REMOVE");
    decompress(number_of(page), page);
}

static void drop_by_guards(const struct iovec *batch) {
    advise(batch, MADV_GUARD_INSTALL);
}

static int start_mprotect(void) {
    catch_faults();
    // A write before the mapping is split gives its parts one `anon_vma`, so that they can merge again.
    *(volatile char *)data = 0;
    require(mprotect(data, LENGTH, PROT_NONE) == 0, "mprotect");
    own_memory = open("/proc/self/mem", O_RDWR);
    return pwrite(own_memory, staging, PAGE, (off_t)data) == PAGE;
}

// The page is filled while it is still closed to every thread.
static void load_by_force(char *page) {
    decompress(number_of(page), staging);
    require(pwrite(own_memory, staging, PAGE, (off_t)page) == PAGE, "/proc/self/mem");
    require(mprotect(page, PAGE, PROT_READ | PROT_WRITE) == 0, "mprotect");
}

static void drop_by_mprotect(const struct iovec *batch) {
    for (int index = 0; index < BATCH; index++)
        require(mprotect(batch[index].iov_base, PAGE, PROT_NONE) == 0, "mprotect");
    advise(batch, MADV_DONTNEED);
}

static const struct mechanism MECHANISMS[] = {
    {"userfaultfd", start_userfaultfd, load_by_copy, drop_plainly},
    {"guards", start_guards, load_in_place, drop_by_guards},
    {"mprotect", start_mprotect, load_by_force, drop_by_mprotect},
};

static const struct mechanism *mechanism_named(const char *name) {
    for (size_t index = 0; index < sizeof MECHANISMS / sizeof *MECHANISMS; index++)
        if (strcmp(MECHANISMS[index].name, name) == 0)
            return &MECHANISMS[index];
    return NULL;
}

int main(int count, char **words) {
    mechanism = count == 3 ? mechanism_named(words[2]) : NULL;
    if (!mechanism) {
        fputs("usage: floor VISITS userfaultfd|guards|mprotect\n", stderr);
        return 2;
    }
    for (size_t number = 0; number < PAGES; number++) {
        uint64_t contents[WORDS];
        fill_page(contents, number);
        compress(number, (char *)contents);
    }
    own_process = syscall(SYS_pidfd_open, getpid(), 0);
    data = mmap(NULL, LENGTH, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(data != MAP_FAILED, "mmap");
    madvise(data, LENGTH, MADV_NOHUGEPAGE);
    if (!mechanism->start())
        return UNAVAILABLE;
    visit_at_random(data, WARM_UP_VISITS);

    long earlier_misses = misses;
    double start = seconds_now();
    visit_at_random(data, atol(words[1]));
    double seconds = seconds_now() - start;
    printf("%f\n", seconds * 1e6 / (misses - earlier_misses));
    return 0;
}
