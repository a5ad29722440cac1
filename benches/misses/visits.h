// The data and the visits that the floor and the workload share, so that both do the same work.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { PAGE = 4096, PAGES = 24576, WORDS = PAGE / 8, WARM_UP_VISITS = 2 * PAGES };
// Each page has its own number in one word, and the number of its last visit in another.
enum { NUMBER_WORD = 0, VISIT_WORD = 1 };

static void require(int holds, const char *what) {
    if (holds)
        return;
    perror(what);
    exit(1);
}

static double seconds_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static uint64_t random_number(void) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 33;
}

// Records of 64 bytes, like an interpreter's objects. LZ4 shrinks them about 3 to 1.
static void fill_page(uint64_t *words, uint64_t number) {
    const uint64_t heap = 0x7f5000000000;
    const uint64_t type = 0x5600004a1c40;
    for (uint64_t *record = words; record < words + WORDS; record += 8) {
        record[0] = 1;
        record[1] = type;
        record[2] = heap + random_number() % (1 << 24) * 16;
        record[3] = heap + random_number() % (1 << 24) * 16;
        record[4] = random_number() % 4096;
        record[5] = 0;
        record[6] = 0;
        record[7] = UINT64_MAX;
    }
    words[NUMBER_WORD] = number;
    words[VISIT_WORD] = 0;
}

// The write comes first, so that a visit needs only one fault.
static void visit_at_random(char *data, long visits) {
    for (long visit = 0; visit < visits; visit++) {
        uint64_t number = random_number() % PAGES;
        volatile uint64_t *words = (uint64_t *)(data + number * PAGE);
        words[VISIT_WORD] = visit;
        if (words[NUMBER_WORD] != number) {
            fprintf(stderr, "page %lu came back with other contents\n", number);
            exit(1);
        }
    }
}
