// Fills its pages, warms up, and prints the seconds that so many random visits then take.
//
//   workload VISITS alone|idle|busy     with no other thread, one that sleeps, or one that computes
#include "visits.h"
#include <pthread.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static void *sleep_forever(void *unused) {
    for (;;)
        pause();
    return unused;
}

static void *compute_forever(void *unused) {
    for (volatile unsigned long turns = 0;; turns++) {
    }
    return unused;
}

static void start_thread(void *(*body)(void *)) {
    pthread_t thread;
    require(pthread_create(&thread, NULL, body, NULL) == 0, "pthread_create");
}

static int usage(void) {
    fputs("usage: workload VISITS alone|idle|busy\n", stderr);
    return 2;
}

int main(int count, char **words) {
    if (count != 3)
        return usage();
    if (strcmp(words[2], "idle") == 0)
        start_thread(sleep_forever);
    else if (strcmp(words[2], "busy") == 0)
        start_thread(compute_forever);
    else if (strcmp(words[2], "alone") != 0)
        return usage();

    char *data = mmap(NULL, (size_t)PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(data != MAP_FAILED, "mmap");
    for (size_t number = 0; number < PAGES; number++)
        fill_page((uint64_t *)(data + number * PAGE), number);
    visit_at_random(data, WARM_UP_VISITS);

    double start = seconds_now();
    visit_at_random(data, atol(words[1]));
    printf("%f\n", seconds_now() - start);
    return 0;
}
