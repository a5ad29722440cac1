// A pager with no ideas, to measure pagetide against: single pages, first in and first out, LZ4 in RAM.
//
//   NAIVE_LIMIT=BYTES LD_PRELOAD=naive.so PROGRAM
//
// It pages malloc's heap and plain anonymous mappings, of one process with one thread. It needs root, since
// system calls fault too. Every doubt is settled in its favour: its tables and the memory that it does not
// page are free, and a compressed page is charged what an allocator would take, without the time for one.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <lz4.h>
#include <malloc.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { PAGE = 4096, BATCH = 64, SLOT = PAGE + 64, SIZE_CLASS = 64, HEADER = 16, CANNOT_RUN = 125 };
// Pages are numbered through a heap of 2 GiB, and then through an arena of 62 GiB for mappings.
enum { HEAP_PAGES = 1 << 19, ALL_PAGES = 1 << 24, ARENA_PAGES = ALL_PAGES - HEAP_PAGES };
// Any other state is the size of the compressed page.
enum { UNTOUCHED = 0, RESIDENT = -1 };

static char *heap, *heap_end, *arena, *slots;
static size_t arena_used;
static int16_t states[ALL_PAGES];
// A ring of pages in the order of their arrival. Some have been unmapped since.
static uint32_t queue[ALL_PAGES];
static size_t arrivals, departures;
static long limit, charged, misses;
static int userfaultfd, own_process;
// A copy of standard error, which some programs close before they end.
static int report = STDERR_FILENO;

// It keeps off the heap, as the handler must not fault.
static void require(int holds, const char *complaint) {
    if (holds)
        return;
    struct iovec parts[] = {{"naive: ", 7}, {(char *)complaint, strlen(complaint)}, {"\n", 1}};
    writev(report, parts, 3);
    _exit(CANNOT_RUN);
}

static size_t pages_in(size_t bytes) {
    return (bytes + PAGE - 1) / PAGE;
}

static int is_in_arena(const char *address) {
    return arena && address >= arena && address < arena + (size_t)ARENA_PAGES * PAGE;
}

static size_t page_at(const char *address) {
    return is_in_arena(address) ? HEAP_PAGES + (address - arena) / PAGE : (address - heap) / PAGE;
}

static char *address_of(size_t page) {
    return page < HEAP_PAGES ? heap + page * PAGE : arena + (page - HEAP_PAGES) * PAGE;
}

static long charge_for(int state) {
    if (state == UNTOUCHED)
        return 0;
    if (state == RESIDENT)
        return PAGE;
    return HEADER + (state + SIZE_CLASS - 1) / SIZE_CLASS * SIZE_CLASS;
}

static void set_state(size_t page, int state) {
    charged += charge_for(state) - charge_for(states[page]);
    states[page] = state;
}

static size_t take_oldest(void) {
    for (;;) {
        require(departures < arrivals, "does not fit");
        size_t page = queue[departures % ALL_PAGES];
        departures++;
        if (states[page] == RESIDENT)
            return page;
    }
}

// The program's only thread is waiting for its fault, so nothing changes a page meanwhile.
static void evict_batch(void) {
    struct iovec batch[BATCH];
    for (int index = 0; index < BATCH; index++) {
        size_t page = take_oldest();
        int size = LZ4_compress_default(address_of(page), slots + page * SLOT, PAGE, SLOT);
        set_state(page, size);
        batch[index] = (struct iovec){address_of(page), PAGE};
    }
    // One call for the batch needs Linux 6.13.
    if (syscall(SYS_process_madvise, own_process, batch, BATCH, MADV_DONTNEED, 0) == BATCH * PAGE)
        return;
    for (int index = 0; index < BATCH; index++)
        madvise(batch[index].iov_base, PAGE, MADV_DONTNEED);
}

static void load(size_t page) {
    static _Alignas(PAGE) char staging[PAGE];
    static _Alignas(PAGE) char zeros[PAGE];
    const char *contents = zeros;
    if (states[page] > 0) {
        LZ4_decompress_safe(slots + page * SLOT, staging, states[page], PAGE);
        contents = staging;
        misses++;
    }
    // The copy wakes the program, so the tables must be right before it.
    set_state(page, RESIDENT);
    queue[arrivals % ALL_PAGES] = page;
    arrivals++;
    struct uffdio_copy copy = {.dst = (uintptr_t)address_of(page), .src = (uintptr_t)contents, .len = PAGE};
    // A fault that a signal interrupts is reported twice.
    require(ioctl(userfaultfd, UFFDIO_COPY, &copy) == 0 || errno == EEXIST, "UFFDIO_COPY failed");
}

static void *serve(void *unused) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (;;) {
        struct uffd_msg message;
        require(read(userfaultfd, &message, sizeof message) > 0, "lost its userfaultfd");
        while (charged > limit)
            evict_batch();
        load(page_at((char *)message.arg.pagefault.address));
    }
    return unused;
}

// Addresses in the arena are used once, which needs no allocator.
void *mmap(void *hint, size_t length, int protection, int flags, int file, off_t offset) {
    int is_plain = !hint && protection == (PROT_READ | PROT_WRITE) && flags == (MAP_PRIVATE | MAP_ANONYMOUS);
    if (!arena || !is_plain)
        return (void *)syscall(SYS_mmap, hint, length, protection, flags, file, offset);
    char *start = arena + arena_used * PAGE;
    arena_used += pages_in(length);
    require(arena_used <= ARENA_PAGES, "mappings too large");
    return start;
}

void *mmap64(void *hint, size_t length, int protection, int flags, int file, off64_t offset) {
    return mmap(hint, length, protection, flags, file, offset);
}

int munmap(void *start, size_t length) {
    if (!is_in_arena(start))
        return syscall(SYS_munmap, start, length);
    for (size_t index = 0; index < pages_in(length); index++)
        set_state(page_at(start) + index, UNTOUCHED);
    return madvise(start, length, MADV_DONTNEED);
}

static char *reserve(size_t length) {
    char *start = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    require(start != MAP_FAILED, "no address space");
    return start;
}

// malloc's own calls of mmap cannot be replaced, so it gets one large heap that it never gives back.
static void stretch_heap(void) {
    mallopt(M_MMAP_MAX, 0);
    mallopt(M_TRIM_THRESHOLD, -1);
    heap = (char *)((pages_in((uintptr_t)sbrk(0)) + 1) * PAGE);
    // The margin keeps the header that malloc writes behind the block out of what is paged.
    const size_t margin = 1 << 20;
    void *volatile block = malloc((size_t)HEAP_PAGES * PAGE + margin);
    require(block != NULL, "no room for the heap");
    free(block);
    heap_end = sbrk(0);
}

static void watch(char *start, size_t pages) {
    struct uffdio_register range = {.range = {(uintptr_t)start, pages * PAGE}, .mode = UFFDIO_REGISTER_MODE_MISSING};
    require(ioctl(userfaultfd, UFFDIO_REGISTER, &range) == 0, "UFFDIO_REGISTER failed");
}

// Waking a handler on another CPU would cost more than the rest of a miss.
static void stay_on_this_cpu(void) {
    cpu_set_t here;
    CPU_ZERO(&here);
    CPU_SET(sched_getcpu(), &here);
    sched_setaffinity(0, sizeof here, &here);
}

// A child would read zeros in place of the evicted pages.
static void refuse_fork(void) {
    require(0, "several processes");
}

__attribute__((constructor)) static void start(void) {
    report = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 100);
    const char *bytes = getenv("NAIVE_LIMIT");
    require(bytes != NULL, "set NAIVE_LIMIT to a number of bytes");
    limit = atol(bytes);
    // A spawned program would have the whole limit again. Whoever starts the job can rule that out.
    const char *parent = getenv("NAIVE_PARENT");
    require(!parent || atoi(parent) == getppid(), "several processes");
    pthread_atfork(refuse_fork, NULL, NULL);

    own_process = syscall(SYS_pidfd_open, getpid(), 0);
    userfaultfd = syscall(SYS_userfaultfd, O_CLOEXEC);
    require(userfaultfd >= 0, "needs root");
    struct uffdio_api api = {.api = UFFD_API};
    require(ioctl(userfaultfd, UFFDIO_API, &api) == 0, "UFFDIO_API failed");

    stay_on_this_cpu();
    pthread_t handler;
    require(pthread_create(&handler, NULL, serve, NULL) == 0, "no thread");
    stretch_heap();
    slots = reserve((size_t)ALL_PAGES * SLOT);
    arena = reserve((size_t)ARENA_PAGES * PAGE);
    watch(heap, HEAP_PAGES);
    watch(arena, ARENA_PAGES);
}

__attribute__((destructor)) static void finish(void) {
    require(sbrk(0) == heap_end, "heap too large");
    dprintf(report, "naive: %ld misses\n", misses);
}
