// A library that starts a thread in its constructor, as OpenBLAS does.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>

static sem_t is_given, is_done;
static void (*job)(void);

static void *work(void *unused) {
    for (;;) {
        while (sem_wait(&is_given) != 0) continue;
        job();
        sem_post(&is_done);
    }
    return unused;
}

__attribute__((constructor)) static void start_worker(void) {
    pthread_t thread;
    sem_init(&is_given, 0, 0);
    sem_init(&is_done, 0, 0);
    if (pthread_create(&thread, NULL, work, NULL) != 0) abort();
}

void on_worker(void (*next_job)(void)) {
    job = next_job;
    sem_post(&is_given);
    while (sem_wait(&is_done) != 0) continue;
}
