// Futexes that the kernel knows by their page, or writes to itself.
#include "common.h"

#include <linux/futex.h>

#define FUTEX_WAITV 449
#define WORD_OF_32_BITS 2
#define WAITERS 200

static long futex(volatile uint32_t *word, int operation, uint32_t value, const struct timespec *timeout) {
    return syscall(SYS_futex, word, operation, value, timeout, NULL, 0);
}

// The pager may bring a small mapping's pages back writable, so this one has whole extents.
static volatile uint32_t *new_word(void) { return (uint32_t *)fill(mapped(8 * MIB), 8 * MIB, 1); }

// The page is absent, or has come back for a read and so may not be writable.
static void put_away(volatile uint32_t *word, uint32_t value, bool is_read_back) {
    *word = value;
    evict((void *)word, sizeof *word);
    if (is_read_back) CHECK(*word == value);
}

// A futex that is not private needs a writable page, even to wait.
SCENARIO(shared_futex) {
    volatile uint32_t *word = new_word();
    for (int is_read_back = 0; is_read_back < 2; is_read_back++) {
        put_away(word, 7, is_read_back);
        CHECK(futex(word, FUTEX_WAIT, 7, &(struct timespec){0, 1000}) == -1 && errno == ETIMEDOUT);
        put_away(word, 7, is_read_back);
        CHECK(futex(word, FUTEX_WAKE, 1, NULL) == 0);
    }
}

SCENARIO(shared_futex_list) {
    volatile uint32_t *word = new_word();
    struct {
        uint64_t value, address;
        uint32_t flags, reserved;
    } waiter = {.value = 7, .address = (uintptr_t)word, .flags = WORD_OF_32_BITS};
    struct timespec long_ago = {0, 1};
    for (int is_read_back = 0; is_read_back < 2; is_read_back++) {
        put_away(word, 7, is_read_back);
        CHECK(syscall(FUTEX_WAITV, &waiter, 1, 0, &long_ago, CLOCK_MONOTONIC, 0) == -1);
        CHECK(errno == ETIMEDOUT || errno == ENOSYS);
    }
}

static atomic_int contender;

static void *contend(void *word) {
    contender = gettid();
    CHECK(futex(word, FUTEX_LOCK_PI, 0, NULL) == 0);
    CHECK((*(uint32_t *)word & FUTEX_TID_MASK) == (uint32_t)gettid());
    CHECK(futex(word, FUTEX_UNLOCK_PI, 0, NULL) == 0);
    return NULL;
}

// Guards the words of locks that inherit priority, in which the kernel itself notes the owner.
SCENARIO(priority_futex) {
    volatile uint32_t *word = new_word();
    pthread_t thread;
    for (int is_read_back = 0; is_read_back < 2; is_read_back++) {
        put_away(word, 0, is_read_back);
        CHECK(futex(word, FUTEX_LOCK_PI, 0, NULL) == 0);
        CHECK(*word == (uint32_t)gettid());
        put_away(word, gettid(), is_read_back);
        CHECK(futex(word, FUTEX_UNLOCK_PI, 0, NULL) == 0);
        CHECK(*word == 0);
    }
    put_away(word, gettid(), false);
    CHECK(pthread_create(&thread, NULL, contend, (void *)word) == 0);
    while (!contender) usleep(200);
    await_call(contender, SYS_futex);
    evicted(MIB, 2);
    CHECK(futex(word, FUTEX_UNLOCK_PI, 0, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(*word == 0);
}

static pthread_mutex_t *robust_mutex_at(void *place) {
    pthread_mutexattr_t kind;
    CHECK(pthread_mutexattr_init(&kind) == 0);
    CHECK(pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST) == 0);
    CHECK(pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED) == 0);
    CHECK(pthread_mutex_init(place, &kind) == 0);
    return place;
}

// When a thread ends, the kernel walks the list of its robust mutexes, newest first, and stops at one that it
// cannot read. The shared one lies behind one in paged memory.
static void lock_behind_a_paged_mutex(pthread_mutex_t *shared) {
    pthread_mutex_t *own = robust_mutex_at(fill(mapped(MIB), MIB, 1));
    CHECK(pthread_mutex_lock(shared) == 0);
    CHECK(pthread_mutex_lock(own) == 0);
    evict_unless_kept();
}

static pthread_mutex_t *map_shared_mutex(void) {
    int file = open("mutex", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(file, sizeof(pthread_mutex_t)) == 0);
    return mmap(NULL, sizeof(pthread_mutex_t), RW, MAP_SHARED, file, 0);
}

static void end_as_owner(void (*end)(pthread_mutex_t *shared), int signal) {
    pthread_mutex_t *shared = robust_mutex_at(map_shared_mutex());
    pid_t child = fork();
    if (child == 0) {
        end(shared);
        _exit(1);
    }
    if (signal)
        reap_killed(child, signal);
    else
        reap(child);
    CHECK(pthread_mutex_trylock(shared) == EOWNERDEAD);
}

static void lock_and_exit(pthread_mutex_t *shared) {
    lock_behind_a_paged_mutex(shared);
    _exit(0);
}

static void lock_and_exec(pthread_mutex_t *shared) {
    lock_behind_a_paged_mutex(shared);
    execl("/bin/true", "true", NULL);
}

static void lock_and_terminate(pthread_mutex_t *shared) {
    lock_behind_a_paged_mutex(shared);
    raise(SIGTERM);
}

static void lock_and_crash(pthread_mutex_t *shared) {
    lock_behind_a_paged_mutex(shared);
    CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
    *(volatile char *)mmap(NULL, 1, PROT_NONE, PRIVATE, -1, 0) = 1;
}

static int has_locked[2];

static void *lock_and_sleep(void *shared) {
    lock_behind_a_paged_mutex(shared);
    send_go(has_locked);
    for (;;) pause();
    return NULL;
}

static void exit_while_another_thread_owns(pthread_mutex_t *shared) {
    pthread_t thread;
    CHECK(pipe(has_locked) == 0);
    CHECK(pthread_create(&thread, NULL, lock_and_sleep, shared) == 0);
    await_go(has_locked);
    _exit(0);
}

// The list of a program's first thread is registered before the layer starts, and that of a fork afterwards.
static void lock_in_a_new_program(pthread_mutex_t *unused) {
    (void)unused;
    execl("/proc/self/exe", "scenarios", "robust_owner", NULL);
}

SCENARIO(robust_owner) { lock_and_exit(map_shared_mutex()); }

SCENARIO(robust_exit_of_a_first_thread) { end_as_owner(lock_in_a_new_program, 0); }

SCENARIO(robust_exit) { end_as_owner(lock_and_exit, 0); }

SCENARIO(robust_exit_by_another_thread) { end_as_owner(exit_while_another_thread_owns, 0); }

SCENARIO(robust_exec) { end_as_owner(lock_and_exec, 0); }

SCENARIO(robust_signal) { end_as_owner(lock_and_terminate, SIGTERM); }

SCENARIO(robust_crash) { end_as_owner(lock_and_crash, SIGSEGV); }

// Guards against children that only wait, yet leave their parent too little of the limit ever to wake them.
SCENARIO(forked_waiters) {
    volatile uint32_t *word = mmap(NULL, sizeof *word, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char *block = evicted(8 * MIB, 1);
    pid_t children[WAITERS];
    for (int index = 0; index < WAITERS; index++) {
        children[index] = fork();
        CHECK(children[index] >= 0);
        if (children[index] > 0) continue;
        CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
        CHECK(futex(word, FUTEX_WAIT, 0, &(struct timespec){.tv_sec = PATIENCE}) == 0 || errno == EAGAIN);
        _exit(0);
    }
    CHECK(matches(block, 8 * MIB, 1));
    *word = 1;
    CHECK(futex(word, FUTEX_WAKE, WAITERS, NULL) > 0);
    for (int index = 0; index < WAITERS; index++) reap(children[index]);
}
