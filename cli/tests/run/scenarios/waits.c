// Threads that wait on locks in a block, while the block is evicted and the waits are restarted.
#include "common.h"

#include <linux/futex.h>
#include <threads.h>

#define WAYS 9
// Each lock has a page of its own.
#define APART _Alignas(65536)

static struct {
    APART sem_t semaphore;
    APART pthread_mutex_t mutex;
    APART pthread_mutex_t condition_mutex;
    APART pthread_cond_t condition;
    APART pthread_barrier_t barrier;
    APART pthread_rwlock_t rwlock;
    APART mtx_t c11_mutex;
    APART uint32_t word;
    APART sem_t timed_semaphore;
    APART struct timespec deadline;
} *locks;

static atomic_int ids[WAYS], is_over, signals;

static void *wait_in_one_way(void *way) {
    ids[(uintptr_t)way] = gettid();
    switch ((uintptr_t)way) {
    case 0: CHECK(sem_wait(&locks->semaphore) == 0); break;
    case 1: CHECK(pthread_mutex_lock(&locks->mutex) == 0); break;
    case 2:
        CHECK(pthread_mutex_lock(&locks->condition_mutex) == 0);
        while (!is_over) CHECK(pthread_cond_wait(&locks->condition, &locks->condition_mutex) == 0);
        break;
    case 3: pthread_barrier_wait(&locks->barrier); break;
    case 4: CHECK(pthread_rwlock_rdlock(&locks->rwlock) == 0 && pthread_rwlock_unlock(&locks->rwlock) == 0); break;
    case 5: CHECK(pthread_rwlock_timedwrlock(&locks->rwlock, &locks->deadline) == 0);
        CHECK(pthread_rwlock_unlock(&locks->rwlock) == 0);
        break;
    case 6: CHECK(mtx_lock(&locks->c11_mutex) == thrd_success); break;
    case 7: CHECK(syscall(SYS_futex, &locks->word, FUTEX_WAIT, 0, NULL) == 0 || errno == EAGAIN); break;
    case 8:
        while (sem_timedwait(&locks->timed_semaphore, &locks->deadline) != 0) CHECK(errno == EINTR);
    }
    CHECK(is_over);
    return NULL;
}

static void await_state(pid_t process, pid_t thread, char wanted) {
    char path[64], state = 0;
    sprintf(path, "/proc/%d/task/%d/stat", process, thread);
    for (; state != wanted; usleep(200)) {
        FILE *file = fopen(path, "r");
        CHECK(file && fscanf(file, "%*d %*s %c", &state) == 1 && fclose(file) == 0);
    }
}

static void evict_once_all_sleep(void) {
    for (int way = 0; way < WAYS; way++) {
        while (!ids[way]) usleep(200);
        await_state(getpid(), ids[way], 'S');
    }
    crowd_out();
}

static void count_signal(int signal) { signals += signal == SIGUSR1; }

SCENARIO(waits) {
    pthread_t threads[WAYS];
    locks = memset(aligned_alloc(65536, 2 * MIB), 0, 2 * MIB);
    locks->deadline.tv_sec = time(NULL) + 3600;
    CHECK(sem_init(&locks->semaphore, 0, 0) == 0 && sem_init(&locks->timed_semaphore, 1, 0) == 0);
    CHECK(pthread_barrier_init(&locks->barrier, NULL, 2) == 0 && pthread_mutex_lock(&locks->mutex) == 0);
    CHECK(mtx_init(&locks->c11_mutex, mtx_plain) == thrd_success && mtx_lock(&locks->c11_mutex) == thrd_success);
    CHECK(pthread_rwlock_wrlock(&locks->rwlock) == 0 && signal(SIGUSR1, count_signal) != SIG_ERR);
    // The layer keeps the word of a wait in RAM, so it can be out only before the wait begins.
    evict(locks, sizeof *locks);
    for (uintptr_t way = 0; way < WAYS; way++)
        CHECK(pthread_create(&threads[way], NULL, wait_in_one_way, (void *)way) == 0);

    evict_once_all_sleep();
    pid_t parent = getpid(), child = fork();
    if (child == 0) {
        CHECK(kill(parent, SIGSTOP) == 0);
        for (int way = 0; way < WAYS; way++) await_state(parent, ids[way], 'T');
        _exit(kill(parent, SIGCONT));
    }
    reap(child);
    evict_once_all_sleep();
    for (int way = 0; way < WAYS; way++) CHECK(pthread_kill(threads[way], SIGUSR1) == 0);
    while (signals < WAYS) usleep(200);

    CHECK(pthread_mutex_lock(&locks->condition_mutex) == 0);
    is_over = locks->word = 1;
    CHECK(pthread_mutex_unlock(&locks->condition_mutex) == 0 && pthread_cond_signal(&locks->condition) == 0);
    CHECK(sem_post(&locks->semaphore) == 0 && sem_post(&locks->timed_semaphore) == 0);
    CHECK(pthread_mutex_unlock(&locks->mutex) == 0 && pthread_rwlock_unlock(&locks->rwlock) == 0);
    CHECK(mtx_unlock(&locks->c11_mutex) == thrd_success && syscall(SYS_futex, &locks->word, FUTEX_WAKE, 1) >= 0);
    pthread_barrier_wait(&locks->barrier);
    for (int way = 0; way < WAYS; way++) CHECK(pthread_join(threads[way], NULL) == 0);

    // The pins do not pile up, and do not keep a block from growing.
    char *many = calloc(1, BIG);
    for (ssize_t offset = 0; offset < BIG; offset += 4096) {
        sem_t *semaphore = (sem_t *)(many + offset);
        CHECK(sem_init(semaphore, 0, 1) == 0 && sem_wait(semaphore) == 0);
    }
    CHECK(realloc(many, 2 * BIG));
}
