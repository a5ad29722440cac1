// Keeps a large heap in reach of a thread that sleeps, and loses one small block, for LeakSanitizer to find.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BLOCKS 2000
#define SIZE 16000

static sem_t is_filled;

static void *keep(void *unused) {
    void **last = NULL;
    for (int count = 0; count < BLOCKS; count++) {
        void **block = memset(malloc(SIZE), count, SIZE);
        *block = last;
        last = block;
    }
    sem_post(&is_filled);
    // Only a register of this thread has the address meanwhile.
    while (last) {
        pause();
        __asm__ volatile("" : "+r"(last));
    }
    return unused;
}

static void *lose(void *unused) {
    void *volatile lost = malloc(77);
    // cppcheck-suppress memleak
    lost = NULL;
    return lost ? lost : unused;
}

int main(void) {
    pthread_t keeper, loser;
    sem_init(&is_filled, 0, 0);
    pthread_create(&loser, NULL, lose, NULL);
    pthread_join(loser, NULL);
    pthread_create(&keeper, NULL, keep, NULL);
    return sem_wait(&is_filled);
}
