// Runs the soak, and prints its counts.
//
//   PAGETIDE_TEST_SEED      varies the ranges and each thread's choices, but cannot repeat how the threads interleave
//   PAGETIDE_SOAK_SECONDS   how long it runs
//   PAGETIDE_SOAK_WITHOUT   names of operations to leave out, with commas between, to narrow a failure down
#include "soak.h"

#define WORKERS 4
#define FIXED_RANGES 24
#define FLOATING_RANGES 8
#define FILLERS 8
#define BLOCKS 12
#define MOST_OPERATIONS 40

// Far from where the kernel puts anything, so the holes stay ours.
#define ARENA ((char *)0x100000000000)

struct tally *soak_tally;

static struct {
    struct operation operation;
    atomic_long count;
} chosen[MOST_OPERATIONS];
static size_t chosen_count, total_weight;

void print_counts(void) {
    dprintf(1, "counts:");
    for (size_t index = 0; index < chosen_count; index++)
        dprintf(1, " %s=%ld", chosen[index].operation.name, chosen[index].count);
    dprintf(1, " pages_checked=%ld pages_evicted=%ld mismatches=%ld\n", soak_tally->checked, soak_tally->evicted,
            soak_tally->mismatches);
}

size_t random_below(struct worker *worker, size_t bound) { return rand_r(&worker->random) % bound; }

size_t random_size(struct worker *worker, size_t most) {
    static const size_t bounds[] = {2, 16, 128, 512, MOST_PAGES, MOST_PAGES};
    size_t bound = bounds[random_below(worker, sizeof bounds / sizeof *bounds)];
    return 1 + random_below(worker, bound < most ? bound : most);
}

struct span random_span(struct worker *worker) {
    struct range *range = &worker->ranges[random_below(worker, worker->range_count)];
    if (!range->pages) return all_of(range);
    size_t pages = random_below(worker, 3) ? random_size(worker, range->pages) : range->pages;
    if (worker->is_hasty && pages > 8 && random_below(worker, 30)) pages = 1 + random_below(worker, 8);
    return (struct span){range, random_below(worker, range->pages - pages + 1), pages};
}

static bool is_left_out(const char *name) {
    const char *names = getenv("PAGETIDE_SOAK_WITHOUT");
    char list[1024], entry[64];
    snprintf(list, sizeof list, ",%s,", names ? names : "");
    snprintf(entry, sizeof entry, ",%s,", name);
    return strstr(list, entry);
}

// Each seed favours a few operations, since a race needs two particular ones to meet.
static void choose(const struct operation *operations, struct worker *chooser) {
    for (; operations->name; operations++) {
        if (is_left_out(operations->name)) continue;
        CHECK(chosen_count < MOST_OPERATIONS);
        struct operation *operation = &chosen[chosen_count++].operation;
        *operation = *operations;
        if (random_below(chooser, 5) == 0) operation->weight *= 10;
        total_weight += operation->weight;
    }
}

static void take_step(struct worker *worker) {
    size_t index = 0;
    for (int lot = random_below(worker, total_weight); lot >= chosen[index].operation.weight; index++)
        lot -= chosen[index].operation.weight;
    worker->step++;
    worker->operation = chosen[index].operation.name;
    chosen[index].count += chosen[index].operation.perform(worker, random_span(worker));
}

static long soak_seconds(void) { return setting("PAGETIDE_SOAK_SECONDS", 1); }

// However slow the machine is, a run under a limit lasts until it has met an evicted page.
static bool goes_on(double end) {
    return now() < end || (paging_limit() && !soak_tally->evicted && now() < end + PATIENCE);
}

static void run_threads(struct worker *workers, size_t count, void *(*work)(void *)) {
    pthread_t threads[count];
    soak_tally = mmap(NULL, sizeof *soak_tally, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(soak_tally != MAP_FAILED);
    for (size_t index = 0; index < count; index++)
        CHECK(pthread_create(&threads[index], NULL, work, &workers[index]) == 0);
    for (size_t index = 0; index < count; index++) CHECK(pthread_join(threads[index], NULL) == 0);
    print_counts();
}

static void seed_workers(struct worker *workers, size_t count) {
    for (size_t index = 0; index < count; index++)
        workers[index].random = (setting("PAGETIDE_TEST_SEED", 1) * count + index) * 2654435761u;
}

static void equip(struct worker *worker) {
    worker->range_count = FIXED_RANGES + FLOATING_RANGES;
    worker->ranges = calloc(worker->range_count, sizeof *worker->ranges);
    CHECK(worker->ranges);
    for (size_t index = FIXED_RANGES; index < worker->range_count; index++) worker->ranges[index].is_floating = true;
    CHECK(pipe2(worker->pipe, O_NONBLOCK) == 0);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, worker->sockets) == 0);
    char name[] = "soak-XXXXXX";
    worker->file = mkstemp(name);
    CHECK(worker->file >= 0);
    CHECK(unlink(name) == 0);
    worker->own_memory = open("/proc/self/mem", O_RDWR);
    CHECK(worker->own_memory >= 0);
}

// The workers take turns, so each range lies between two of other threads, mostly within one 2 MiB extent.
static void divide_arena(struct worker *workers) {
    char *next = ARENA;
    for (size_t index = 0; index < WORKERS * FIXED_RANGES; index++) {
        struct worker *worker = &workers[index % WORKERS];
        struct range *range = &worker->ranges[index / WORKERS];
        range->start = next;
        range->pages = random_size(worker, MOST_PAGES);
        expect_fresh(all_of(range), RW);
        next += range->pages * PAGE;
    }
    CHECK(mmap(ARENA, next - ARENA, RW, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == ARENA);
}

static pthread_barrier_t all_have_stacks;

static void *work_at_random(void *own) {
    struct worker *worker = own;
    // A stack that was mapped later could land in a floating range's hole.
    pthread_barrier_wait(&all_have_stacks);
    for (size_t index = 0; index < FIXED_RANGES; index++) write_span(worker, all_of(&worker->ranges[index]));
    for (double end = now() + soak_seconds(); goes_on(end);) take_step(worker);
    for (size_t index = 0; index < worker->range_count; index++) check_span(all_of(&worker->ranges[index]));
    return NULL;
}

SCENARIO(soak) {
    struct worker workers[WORKERS] = {0};
    seed_workers(workers, WORKERS);
    choose(soak_mapping_operations, workers);
    choose(soak_data_operations, workers);
    choose(soak_sparse_operations, workers);
    for (size_t index = 0; index < WORKERS; index++) {
        equip(&workers[index]);
        map_sparse_words(&workers[index], index);
        workers[index].is_hasty = index <= (size_t)setting("PAGETIDE_TEST_SEED", 1) % WORKERS;
    }
    divide_arena(workers);
    CHECK(pthread_barrier_init(&all_have_stacks, NULL, WORKERS) == 0);
    run_threads(workers, WORKERS, work_at_random);
}

struct block {
    char *start;
    size_t pages;
    unsigned char byte;
};

static void check_and_unmap(struct block block) {
    bool is_present[MOST_PAGES];
    const volatile uint64_t *words = (uint64_t *)block.start;
    uint64_t expected = block.byte * 0x0101010101010101u;
    find_present(block.start, block.pages, is_present);
    for (size_t index = 0; index < block.pages * PAGE / sizeof *words; index++) {
        uint64_t found = words[index];
        if (found == expected) continue;
        dprintf(2, "a block of %zu pages at %p was mapped and filled, and nothing else\n", block.pages, block.start);
        report_mismatch((const void *)&words[index], expected, found, NULL);
    }
    soak_tally->checked += block.pages;
    for (size_t page = 0; page < block.pages; page++) soak_tally->evicted += !is_present[page];
    CHECK(munmap(block.start, block.pages * PAGE) == 0);
}

static struct block map_and_fill(struct worker *worker) {
    struct block block = {.pages = random_size(worker, MOST_PAGES), .byte = 1 + random_below(worker, 255)};
    block.start = mmap(NULL, block.pages * PAGE, RW, PRIVATE, -1, 0);
    CHECK(block.start != MAP_FAILED);
    memset(block.start, block.byte, block.pages * PAGE);
    chosen[0].count++;
    return block;
}

static void *fill_blocks(void *worker) {
    struct block blocks[BLOCKS];
    for (size_t index = 0; index < BLOCKS; index++) blocks[index] = map_and_fill(worker);
    for (double end = now() + soak_seconds(); goes_on(end);) {
        struct block *block = &blocks[random_below(worker, BLOCKS)];
        check_and_unmap(*block);
        *block = map_and_fill(worker);
    }
    for (size_t index = 0; index < BLOCKS; index++) check_and_unmap(blocks[index]);
    return NULL;
}

// Threads that only map, fill, check and unmap, as under any allocator.
SCENARIO(soak_filling) {
    struct worker workers[FILLERS] = {0};
    chosen[chosen_count++].operation.name = "map_and_fill";
    seed_workers(workers, FILLERS);
    run_threads(workers, FILLERS, fill_blocks);
}
