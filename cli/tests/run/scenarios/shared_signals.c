// The program's own uses of the signals that the layer needs too.
#include "common.h"

#include <sys/signalfd.h>

static void raise_again(int signal, siginfo_t *info, void *context) {
    (void)context;
    sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), signal, info);
}

static void crash_and_raise_again(int signal, volatile char *bad_byte) {
    pid_t child = fork();
    if (child == 0) {
        CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
        CHECK(sigaction(signal, &(struct sigaction){.sa_sigaction = raise_again, .sa_flags = SA_SIGINFO}, NULL) == 0);
        *bad_byte = 1;
        _exit(0);
    }
    reap_killed(child, signal);
}

// Crash reporters end by sending themselves the signal with its own details, so it looks like a fault.
SCENARIO(raised_again) {
    evicted(MIB, 1);
    crash_and_raise_again(SIGSEGV, mmap(NULL, 1, PROT_NONE, PRIVATE, -1, 0));
    crash_and_raise_again(SIGBUS, mmap(NULL, 1, RW, MAP_SHARED, memfd_create("empty", 0), 0));
}

static atomic_bool is_over;
static sem_t handled;

static void note_handled(int signal) {
    (void)signal;
    sem_post(&handled);
}

static void *make_calls(void *process) {
    while (!is_over) CHECK(syscall(SYS_getpid) == *(pid_t *)process);
    return NULL;
}

// The kernel keeps one SIGSYS pending at most, so one that is sent can merge with that of a trapped call.
SCENARIO(sent_sigsys) {
    pid_t process = getpid();
    pthread_t thread;
    evicted(MIB, 1);
    CHECK(sem_init(&handled, 0, 0) == 0);
    CHECK(signal(SIGSYS, note_handled) != SIG_ERR);
    CHECK(pthread_create(&thread, NULL, make_calls, &process) == 0);
    for (double end = now() + (paging_limit() ? 1 : 0.1); now() < end;) {
        CHECK(pthread_kill(thread, SIGSYS) == 0);
        CHECK(sem_timedwait(&handled, &(struct timespec){.tv_sec = time(NULL) + PATIENCE}) == 0);
    }
    is_over = true;
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(sem_trywait(&handled) == -1);
}

static void sleep_through(int signal) {
    sigset_t only;
    struct signalfd_siginfo info;
    int wake[2];
    sigemptyset(&only);
    sigaddset(&only, signal);
    CHECK(sigprocmask(SIG_BLOCK, &only, NULL) == 0);
    CHECK(pipe(wake) == 0);
    pid_t sleeper = fork();
    if (sleeper == 0) {
        struct pollfd queue = {.fd = signalfd(-1, &only, SFD_NONBLOCK), .events = POLLIN};
        char *block = evicted(MIB, 1);
        CHECK(syscall(SYS_poll, &(struct pollfd){.fd = wake[0], .events = POLLIN}, 1, PATIENCE * 1000) == 1);
        // Faults and calls need the signals, and this one stays pending through them.
        CHECK(matches(block, MIB, 1));
        CHECK(poll(&queue, 1, 0) == 1);
        CHECK(read(queue.fd, &info, sizeof info) == sizeof info);
        CHECK(info.ssi_signo == (uint32_t)signal && info.ssi_pid == (uint32_t)getppid());
        CHECK(read(queue.fd, &info, sizeof info) == -1 && errno == EAGAIN);
        _exit(0);
    }
    await_call(sleeper, SYS_poll);
    CHECK(kill(sleeper, signal) == 0);
    // The pause only makes it likely that a wait that the signal ends has ended.
    usleep(20000);
    send_go(wake);
    reap(sleeper);
}

// A signal that is blocked ends no wait, and a signalfd gets it.
SCENARIO(blocked_and_sent) {
    sleep_through(SIGBUS);
    sleep_through(SIGSEGV);
    sleep_through(SIGSYS);
}
