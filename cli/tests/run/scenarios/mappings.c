// The calls that change mappings, against a model of what each page holds and allows.

#include "common.h"

#include <setjmp.h>

#define PAGE 4096
#define PAGES (48 * 256)
#define UNMAPPED (-1)

// Far from where the kernel puts anything, so the gaps stay ours.
static char *const arena = (char *)0x100000000000;
static struct {
    int prot, seed;
} model[PAGES];
static sigjmp_buf escape;

static void on_segv(int signal) {
    siglongjmp(escape, signal);
}

static int faults(volatile char *byte, int writes) {
    if (sigsetjmp(escape, 1))
        return 1;
    char old = *byte;
    if (writes)
        *byte = old;
    return 0;
}

static void check(int first, int count) {
    for (int page = first; page < first + count; page++) {
        char *start = arena + (size_t)page * PAGE;
        int prot = model[page].prot, is_readable = prot > 0;
        if (page == first || prot != model[page - 1].prot)
            CHECK(faults(start, 0) == !is_readable && faults(start + 9, 1) == (prot != RW));
        CHECK(!is_readable || (model[page].seed ? matches(start, PAGE, model[page].seed) : is_zero(start, PAGE)));
    }
}

// How many pages from `first` on are mapped, and alike if they `must_match`.
static int run_from(int first, int most, int must_match) {
    int count = 0;
    while (count < most && model[first + count].prot != UNMAPPED &&
           (!must_match || model[first + count].prot == model[first].prot))
        count++;
    return count;
}

static void set(int first, int count, int prot) {
    for (int page = first; page < first + count; page++)
        model[page].prot = prot, model[page].seed = 0;
}

static int move(int first, int count) {
    int new_count = count / 2 + 1 + rand() % count, target = rand() % (PAGES - new_count);
    int prot = model[first].prot, kept = count < new_count ? count : new_count;
    char *to = arena + (size_t)target * PAGE;
    if (target < first + count && first < target + new_count)
        return 0;
    CHECK(munmap(to, (size_t)new_count * PAGE) == 0);
    set(target, new_count, UNMAPPED);
    void *moved = mremap(arena + (size_t)first * PAGE, (size_t)count * PAGE, (size_t)new_count * PAGE,
                         MREMAP_MAYMOVE | MREMAP_FIXED, to);
    // The kernel may have kept two mappings apart.
    if (moved == MAP_FAILED)
        return CHECK(errno == EFAULT), 0;
    set(target, new_count, prot);
    memcpy(&model[target], &model[first], kept * sizeof *model);
    set(first, count, UNMAPPED);
    return 1;
}

SCENARIO(mappings) {
    static const int choices[] = {PROT_NONE, PROT_READ, RW, RW, RW};
    int moves = 0, has_met_evicted[16] = {0};
    signal(SIGSEGV, on_segv);
    CHECK(mmap(arena, PAGES * PAGE, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == arena);
    set(0, PAGES, RW);
    for (int step = 1; step <= 500; step++) {
        int count = 1 + rand() % (rand() % 2 ? 8 : 1500), first = rand() % (PAGES - count);
        int prot = choices[rand() % 5], mapped = run_from(first, count, 0);
        char *start = arena + (size_t)first * PAGE;
        size_t len = (size_t)count * PAGE;
        int action = rand() % 16;
        // Many steps meet evicted pages by chance, and the first of each kind that can does so for certain.
        if (!has_met_evicted[action] && model[first].prot == RW && model[first].seed) {
            evict(start, PAGE);
            has_met_evicted[action] = 1;
        }
        switch (action) {
        case 0:
            CHECK(munmap(start, len) == 0);
            set(first, count, UNMAPPED);
            break;
        case 1 ... 2:
            CHECK(mmap(start, len, prot, PRIVATE | MAP_FIXED, -1, 0) == start);
            set(first, count, prot);
            break;
        case 3 ... 4:
            CHECK(mprotect(start, len, prot) == 0 ? mapped == count : errno == ENOMEM && mapped < count);
            for (int page = first; page < first + mapped; page++)
                model[page].prot = prot;
            break;
        case 5:
            CHECK(madvise(start, len, MADV_DONTNEED) == 0 ? mapped == count : errno == ENOMEM);
            for (int page = first; page < first + count; page++)
                model[page].seed = 0;
            break;
        case 6:
            moves += mapped && move(first, run_from(first, count, 1));
            break;
        case 7:
            if (mapped && model[first].prot > 0) {
                CHECK(mlock(start, PAGE) == 0 && resident(start, PAGE) == 1);
                check(first, 1);
                CHECK(munlock(start, PAGE) == 0);
            }
            break;
        case 8 ... 10:
            check(first, count);
            break;
        default:
            for (int page = first; page < first + count; page++)
                if (model[page].prot == RW)
                    fill(arena + (size_t)page * PAGE, PAGE, model[page].seed = step + page);
        }
        if (step % 250 == 0) {
            pid_t child = fork();
            check(0, PAGES);
            child ? reap(child) : _exit(0);
        }
    }
    CHECK(moves > 5);
    for (int action = 0; action < 16; action++)
        CHECK(has_met_evicted[action]);
}

SCENARIO(reservation) {
    size_t len = (size_t)1 << 40, step = len / 16;
    char *start = mmap(NULL, len, PROT_NONE, PRIVATE | MAP_NORESERVE, -1, 0);
    CHECK(start != MAP_FAILED);
    for (int part = 0; part < 16; part++) {
        char *place = start + part * step;
        CHECK(part % 2 ? mprotect(place, 4 * MIB, RW) == 0
                       : mmap(place, 4 * MIB, RW, PRIVATE | MAP_FIXED, -1, 0) == place);
        fill(place, 4 * MIB, part);
    }
    // One was committed in each way.
    evict(start, 4 * MIB);
    evict(start + step, 4 * MIB);
    for (int part = 0; part < 16; part++)
        CHECK(matches(start + part * step, 4 * MIB, part));
    CHECK(munmap(start, len) == 0);
}

static char variables[BIG];

SCENARIO(break_and_variables) {
    char *start = sbrk(0);
    CHECK(is_zero(variables, BIG) && fill(variables, BIG, 1));
    for (int part = 0; part < 32; part++)
        fill(sbrk(MIB), MIB, part);
    // The pages at the ends have other variables too.
    evict(variables + PAGE, BIG - 2 * PAGE);
    evict(start + 15 * MIB, 2 * MIB);
    CHECK(brk(start + 16 * MIB) == 0 && brk(start + 32 * MIB) == 0 && matches(variables, BIG, 1));
    for (int part = 0; part < 16; part++)
        CHECK(matches(start + part * MIB, MIB, part));
    CHECK(is_zero(start + 16 * MIB + PAGE, 16 * MIB - PAGE));
}

SCENARIO(growth) {
    char *start = fill(mmap(arena, BIG, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0), BIG, 1);
    evict(start + BIG - MIB, MIB);
    CHECK(mremap(start, BIG, 2 * BIG, 0) == start && is_zero(start + BIG, BIG) && fill(start + BIG, BIG, 2));
    CHECK(mmap(start + 2 * BIG, PAGE, PROT_NONE, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) != MAP_FAILED);
    evict(start, BIG);
    CHECK(mremap(start, 2 * BIG, 3 * BIG, 0) == MAP_FAILED && errno == ENOMEM);
    CHECK((start = mremap(start, 2 * BIG, 3 * BIG, MREMAP_MAYMOVE)) != MAP_FAILED && start != arena);
    CHECK(matches(start, BIG, 1) && matches(start + BIG, BIG, 2) && is_zero(start + 2 * BIG, BIG));
}

SCENARIO(moves) {
    char *first = fill(mmap(NULL, BIG, RW, PRIVATE, -1, 0), BIG, 1);
    int fixed = MREMAP_MAYMOVE | MREMAP_FIXED;
    evict(first, BIG / 2);
    // The pager has yet to adopt this page.
    fill(mmap(first, PAGE, RW, PRIVATE | MAP_FIXED, -1, 0), PAGE, 1);
    CHECK(mremap(first, BIG, BIG, fixed | MREMAP_DONTUNMAP, arena) == arena);
    CHECK(is_zero(first, BIG) && matches(arena, BIG, 1));
    evict(arena + MIB, BIG / 2);
    CHECK(mremap(arena, BIG, BIG - MIB, fixed, first) == first && matches(first, BIG - MIB, 1));
    CHECK(msync(arena + BIG - PAGE, PAGE, MS_ASYNC) == -1 && is_zero(first + BIG - MIB, MIB));
}

// The kernel joins a mapping that comes back to its old neighbours, and then treats all three as moved.
SCENARIO(rejoining) {
    char *start = mmap(arena, BIG, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0);
    char *middle = start + BIG / 2, *away = start + 2 * BIG;
    fill(start, BIG, 1);
    evict(start, BIG);
    CHECK(mremap(middle, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, away) == away);
    CHECK(mremap(away, MIB, MIB, MREMAP_MAYMOVE | MREMAP_FIXED, middle) == middle);
    CHECK(matches(start, BIG, 1));
}

// In 256M, the parent starts paging and stores nothing. The pauses only make it likely that the child does not page.
SCENARIO(inherited_growth) {
    char *ballast = fill(mmap(NULL, 6 * BIG, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0), 6 * BIG, 1);
    usleep(300000);
    char *start = fill(mmap(NULL, 8 * MIB, RW, PRIVATE, -1, 0), 8 * MIB, 2);
    CHECK(munmap(ballast, 6 * BIG) == 0);
    usleep(300000);
    pid_t child = fork();
    CHECK((start = mremap(start, 8 * MIB, BIG, MREMAP_MAYMOVE)) != MAP_FAILED && matches(start, 8 * MIB, 2));
    child ? reap(child) : _exit(0);
}

SCENARIO(generated_code) {
    static const unsigned char returns_42[] = {0xb8, 42, 0, 0, 0, 0xc3};
    char *code = fill(mmap(NULL, BIG, RW, PRIVATE, -1, 0), BIG, 1);
    memcpy(code, returns_42, sizeof returns_42);
    evict(code, PAGE);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
    evict(code + PAGE, BIG - PAGE);
    CHECK(((int (*)(void))code)() == 42);
    signal(SIGSEGV, on_segv);
    if (!sigsetjmp(escape, 1))
        CHECK(((int (*)(void))memcpy(code + PAGE, returns_42, sizeof returns_42))() < 0);
}

SCENARIO(unforked) {
    char *data = mmap(NULL, 3 * BIG, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(madvise(data, 3 * BIG, MADV_DONTFORK) == 0);
    for (int part = 0; part < 3; part++)
        fill(data + part * BIG, BIG, part);
    evict(data, 2 * BIG);
    CHECK(madvise(data + BIG, BIG, MADV_DOFORK) == 0);
    pid_t child = fork();
    CHECK(matches(data + BIG, BIG, 1));
    // The child's own pager may have mapped something where the others were.
    if (!child)
        _exit(msync(data, BIG, MS_ASYNC) == 0 && msync(data + 2 * BIG, BIG, MS_ASYNC) == 0);
    reap(child);
    CHECK(matches(data, BIG, 0) && matches(data + 2 * BIG, BIG, 2));
}
