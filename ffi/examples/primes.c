/*
 * Sieves primes in a table four times the budget, and saves them in a file.
 *
 *     cc primes.c $(pkg-config --cflags --libs pagetide) -o primes && ./primes primes.bin
 */
#define _POSIX_C_SOURCE 200809L

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <pagetide.h>

#define BUDGET ((size_t)16 << 20)
#define LIMIT (4 * BUDGET)
#define SEGMENT ((size_t)1 << 20)
/* How many primes there are below LIMIT, which is 2^26. */
#define PRIMES 3957809

static void check(pagetide_status status) {
    if (status != PAGETIDE_OK) {
        fprintf(stderr, "primes: %s\n", pagetide_last_error());
        exit(EXIT_FAILURE);
    }
}

/* Marks the composite numbers. Going a segment at a time keeps the working set small. */
static void sieve(unsigned char *composite) {
    composite[0] = composite[1] = 1;
    for (size_t start = 0; start < LIMIT; start += SEGMENT) {
        for (size_t factor = 2; factor * factor < start + SEGMENT; factor++) {
            if (composite[factor]) {
                continue;
            }
            size_t first = start == 0 ? factor * factor : (start + factor - 1) / factor * factor;
            for (size_t multiple = first; multiple < start + SEGMENT; multiple += factor) {
                composite[multiple] = 1;
            }
        }
    }
}

/* Writes the primes to the file, after their count. A crash leaves a count of zero. */
static uint32_t save(pagetide_pager *pager, const unsigned char *composite, int fd) {
    pagetide_region *file;
    check(pagetide_map_file(pager, fd, PAGETIDE_FILE_WRITE_ON_FLUSH, NULL, 0, &file));
    uint32_t *words = (uint32_t *)pagetide_region_data(file);
    uint32_t count = 0;
    for (uint32_t number = 0; number < LIMIT && count < PRIMES; number++) {
        if (!composite[number]) {
            words[++count] = number;
        }
    }
    words[0] = count;
    check(pagetide_region_flush(file, sizeof *words, count * sizeof *words));
    check(pagetide_region_flush(file, 0, sizeof *words));
    pagetide_region_free(file);
    return count;
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fprintf(stderr, "usage: primes OUTPUT\n");
        return EXIT_FAILURE;
    }
    int fd = open(argv[1], O_RDWR | O_CREAT | O_TRUNC, 0666);
    if (fd < 0 || ftruncate(fd, (PRIMES + 1) * sizeof(uint32_t)) != 0) {
        perror(argv[1]);
        return EXIT_FAILURE;
    }

    pagetide_pager_options options;
    memset(&options, 0, sizeof options);
    options.budget = BUDGET;
    pagetide_pager *pager;
    check(pagetide_pager_new(&options, sizeof options, &pager));

    pagetide_region *table;
    check(pagetide_region_new(pager, LIMIT, NULL, 0, &table));
    unsigned char *composite = (unsigned char *)pagetide_region_data(table);
    sieve(composite);
    check(pagetide_region_prefetch(table, 0, LIMIT));
    uint32_t count = save(pager, composite, fd);

    /* Use the table again, as a buffer. A system call needs its pages pinned. */
    check(pagetide_region_discard(table, 0, LIMIT));
    uint32_t *last = (uint32_t *)pagetide_region_data(table);
    pagetide_pin *pin;
    check(pagetide_region_pin(table, 0, sizeof *last, &pin));
    if (pread(fd, last, sizeof *last, (off_t)(count * sizeof *last)) != sizeof *last) {
        perror(argv[1]);
        return EXIT_FAILURE;
    }
    pagetide_pin_free(pin);

    pagetide_stats stats;
    check(pagetide_pager_stats(pager, &stats, sizeof stats));
    printf("%" PRIu32 " primes up to %" PRIu32 "; %" PRIu64 " MiB written, %" PRIu64 " MiB read\n", count,
           *last, stats.bytes_written >> 20, stats.bytes_read >> 20);
    int is_right = count == PRIMES && *last == LIMIT - 5;

    pagetide_region_free(table);
    pagetide_pager_free(pager);
    close(fd);
    return is_right ? EXIT_SUCCESS : EXIT_FAILURE;
}
