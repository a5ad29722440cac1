// Programs that confine themselves with seccomp or Landlock, and leave no room for the layer's or the pager's calls.
#include "common.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/personality.h>
#include <ucontext.h>

#define LOAD_NUMBER BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_##action)
#define ON(call, action) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), ANSWER(action)
#define PROGRAM(rules) (&(struct sock_fprog){sizeof rules / sizeof *rules, rules})

static void allow_only_what_is_used(void) {
    struct sock_filter rules[] = {LOAD_NUMBER,        ON(mmap, ALLOW),       ON(mincore, ALLOW),
                                  ON(write, ALLOW),   ON(exit_group, ALLOW), ANSWER(KILL_PROCESS)};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, PROGRAM(rules)) == 0);
}

// The C library's streams would make calls of their own.
static _Noreturn void pass(void) {
    CHECK(write(STDOUT_FILENO, "passed\n", 7) == 7);
    _exit(0);
}

// Fills more than the limit. It needs no other calls than `mmap` and `mincore`.
static void overflow(int seed) {
    static unsigned char is_resident[BIG / 4096];
    char *block = fill(mapped(BIG), BIG, seed);
    CHECK(mincore(block, BIG, is_resident) == 0);
    CHECK(!paging_limit() || memchr(is_resident, 0, sizeof is_resident));
    CHECK(matches(block, BIG, seed));
}

SCENARIO(filter_then_fill) {
    allow_only_what_is_used();
    overflow(1);
    pass();
}

SCENARIO(fill_then_filter) {
    char *block = evicted(8 * MIB, 1);
    allow_only_what_is_used();
    CHECK(matches(block, 8 * MIB, 1));
    overflow(2);
    pass();
}

static int is_confined[2];

static void *check_once_confined(void *block) {
    await_go(is_confined);
    CHECK(matches(block, 8 * MIB, 1));
    return NULL;
}

// The filter reaches the pager's threads too, and ends any that makes one of these calls.
SCENARIO(filter_all_threads) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(ioctl, KILL_THREAD), ON(mremap, KILL_THREAD),
                                  ON(pwrite64, KILL_THREAD), ANSWER(ALLOW)};
    pthread_t thread;
    char *block = evicted(8 * MIB, 1);
    CHECK(pipe(is_confined) == 0);
    CHECK(pthread_create(&thread, NULL, check_once_confined, block) == 0);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, PROGRAM(rules)) == 0);
    send_go(is_confined);
    overflow(2);
    CHECK(pthread_join(thread, NULL) == 0);
    pass();
}

static char signal_stack[1 << 16];
static atomic_int handled, sleeper;

static void expect_own_stack(int signal) {
    char local = signal;
    CHECK((size_t)(&local - signal_stack) < sizeof signal_stack);
    handled++;
}

static void *keep_signal_state(void *unused) {
    sigset_t set;
    CHECK(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = sizeof signal_stack}, NULL) == 0);
    sigemptyset(&set);
    sigaddset(&set, SIGSEGV);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    CHECK(raise(SIGSEGV) == 0);
    sleeper = gettid();
    await_go(is_confined);
    CHECK(handled == 0);
    CHECK(pthread_sigmask(SIG_UNBLOCK, &set, NULL) == 0);
    CHECK(handled == 1);
    return unused;
}

// Another thread sleeps on, and keeps its handler, its stack for that, its mask and the signal that was waiting.
SCENARIO(filter_beside_signal_state) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(sigaltstack, KILL_PROCESS), ANSWER(ALLOW)};
    pthread_t thread;
    char *block = evicted(MIB, 1);
    CHECK(pipe(is_confined) == 0);
    CHECK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = expect_own_stack, .sa_flags = SA_ONSTACK}, NULL) == 0);
    CHECK(pthread_create(&thread, NULL, keep_signal_state, NULL) == 0);
    while (!sleeper) usleep(200);
    await_call(sleeper, SYS_poll);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    int flags = SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_TSYNC_ESRCH | SECCOMP_FILTER_FLAG_NEW_LISTENER;
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, PROGRAM(rules)) >= 0);
    send_go(is_confined);
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(matches(block, MIB, 1));
}

SCENARIO(strict_mode) {
    char *block = evicted(MIB, 1);
    // A process that has a filter already cannot have this.
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 0, NULL) == 0 || errno == EINVAL);
    CHECK(matches(block, MIB, 1));
    CHECK(write(STDOUT_FILENO, "passed\n", 7) == 7);
    syscall(SYS_exit, 0);
}

static void confine(struct sock_fprog *program, int flags) {
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, program) == 0);
}

static void answer_trap(int signal, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK(signal == SIGSYS && info->si_errno == 9 && info->si_syscall == SYS_getgid);
    CHECK(info->si_call_addr == (void *)registers[REG_RIP] && registers[REG_RAX] == SYS_getgid);
    registers[REG_RAX] = 4242;
}

static void *be_refused_and_killed(void *unused) {
    await_go(is_confined);
    CHECK(syscall(SYS_getppid) == -1 && errno == EDOM);
    syscall(SYS_getegid);
    return CHECK(!"the thread was killed"), unused;
}

// Each answer holds at a site that is patched too, for calls that the layer makes in its own way, and in a child.
SCENARIO(filter_answers) {
    struct sock_filter first[] = {LOAD_NUMBER,           ON(getppid, ERRNO | EIO), ON(getgid, TRAP | 9),
                                  ON(getegid, KILL_THREAD), ON(mprotect, ERRNO | EIO), ANSWER(ALLOW)};
    struct sock_filter second[] = {LOAD_NUMBER, ON(getppid, ERRNO | EDOM), ON(getgid, ERRNO | EIO),
                                   ON(getsid, KILL_PROCESS), ANSWER(ALLOW)};
    pthread_t thread;
    char *block = evicted(MIB, 1);
    CHECK(pipe(is_confined) == 0 && setrlimit(RLIMIT_CORE, &(struct rlimit){0}) == 0);
    CHECK(sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = answer_trap, .sa_flags = SA_SIGINFO}, NULL) == 0);
    CHECK(pthread_create(&thread, NULL, be_refused_and_killed, NULL) == 0);
    confine(PROGRAM(first), 0);
    confine(PROGRAM(second), SECCOMP_FILTER_FLAG_TSYNC);
    for (int count = 0; count < 100; count++) {
        CHECK(syscall(SYS_getppid) == -1 && errno == EDOM);
        CHECK(syscall(SYS_getgid) == 4242);
        CHECK(mprotect(block, MIB, PROT_NONE) == -1 && errno == EIO);
    }
    send_go(is_confined);
    CHECK(pthread_join(thread, NULL) == 0);
    pid_t child = fork();
    if (child == 0) _exit(getsid(0));
    reap_killed(child, SIGSYS);
    CHECK(matches(block, MIB, 1));
    evict(block, MIB);
}

static void take_tick(int signal) { handled += signal == SIGALRM; }

SCENARIO(filter_traps_under_a_timer) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(getgid, TRAP | 9), ANSWER(ALLOW)};
    CHECK(sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = answer_trap, .sa_flags = SA_SIGINFO}, NULL) == 0);
    CHECK(signal(SIGALRM, take_tick) != SIG_ERR);
    confine(PROGRAM(rules), 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 300}, {0, 300}}, NULL) == 0);
    while (handled < 1000) CHECK(syscall(SYS_getgid) == 4242);
}

static struct sock_filter random_rule(unsigned *seed) {
    static const int arithmetic[] = {BPF_ADD, BPF_SUB, BPF_MUL, BPF_OR, BPF_AND, BPF_XOR};
    static const int comparisons[] = {BPF_JEQ, BPF_JGT, BPF_JGE, BPF_JSET};
    unsigned kind = rand_r(seed) % 12, number = rand_r(seed) * 3u, source = rand_r(seed) % 2 ? BPF_X : BPF_K;
    switch (kind) {
    case 0: return (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 16 + number % 12 * 4);
    case 1: return (struct sock_filter)BPF_STMT((source ? BPF_LDX : BPF_LD) | (number & 8 ? BPF_LEN : BPF_IMM), number);
    case 2: return (struct sock_filter)BPF_STMT(source ? BPF_STX : BPF_ST, 3);
    case 3: return (struct sock_filter)BPF_STMT((source ? BPF_LDX : BPF_LD) | BPF_MEM, 3);
    case 4: return (struct sock_filter)BPF_STMT(BPF_MISC | (source ? BPF_TAX : BPF_TXA), 0);
    case 5: return (struct sock_filter)BPF_STMT(BPF_ALU | (source ? BPF_LSH : BPF_RSH), number % 8);
    case 6: return (struct sock_filter)BPF_STMT(BPF_ALU | (source ? BPF_NEG : BPF_DIV), number % 7 + 1);
    case 7: return (struct sock_filter)BPF_JUMP(BPF_JMP | comparisons[number % 4] | source, number, 1, 0);
    case 8: return (struct sock_filter)BPF_STMT(BPF_JMP | BPF_JA, 1);
    default: return (struct sock_filter)BPF_STMT(BPF_ALU | arithmetic[number / 3 % 6] | source, number);
    }
}

// Each child fails one call with an errno that a random program computes from the arguments.
SCENARIO(random_filters) {
    enum { HEAD = 4, BODY = 24 };
    for (unsigned round = 1; round <= 100; round++) {
        struct sock_filter rules[HEAD + BODY + 4] = {
            LOAD_NUMBER, BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_getppid, 1, 0), ANSWER(ALLOW), BPF_STMT(BPF_ST, 3),
            [HEAD + BODY] = BPF_STMT(BPF_ALU | BPF_ADD | BPF_X, 0), BPF_STMT(BPF_ALU | BPF_AND, 0xfff),
            BPF_STMT(BPF_ALU | BPF_OR, SECCOMP_RET_ERRNO), BPF_STMT(BPF_RET | BPF_A, 0)};
        unsigned seed = round;
        for (int index = HEAD; index < HEAD + BODY; index++) rules[index] = random_rule(&seed);
        pid_t child = fork();
        if (child == 0) {
            confine(PROGRAM(rules), 0);
            errno = 0;
            syscall(SYS_getppid, 0x123456789abL * round, -77L, 1L << 40 | 5, 999L, 31337L, -1L);
            _exit(dprintf(STDOUT_FILENO, "%d\n", errno) < 0);
        }
        reap(child);
    }
}

// Makes the forbidden call from where the last program had the layer's code.
SCENARIO(call_from_the_layers_place) {
    const char *place = getenv("LAYER");
    void *wanted = (void *)strtoul(place ? place : "0", NULL, 16);
    unsigned char *code = mmap(wanted, 4096, RW | PROT_EXEC, PRIVATE, -1, 0);
    memcpy(code, "\xb8\x6e\x00\x00\x00\x0f\x05\xc3", 8);
    CHECK(!place || code == wanted);
    CHECK(((long (*)(void))(void *)code)() == -EDOM);
}

SCENARIO(filter_then_exec) {
    struct sock_filter rules[] = {LOAD_NUMBER, ON(getppid, ERRNO | EDOM), ANSWER(ALLOW)};
    char line[4096];
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps))
        if (strstr(line, "layer") && strstr(line, "r-xp")) CHECK(setenv("LAYER", strtok(line, "-"), 1) == 0);
    CHECK(!paging_limit() || getenv("LAYER"));
    // The next program's mappings are then far from where this one's were.
    CHECK(personality(ADDR_NO_RANDOMIZE) != -1);
    confine(PROGRAM(rules), 0);
    CHECK(execl("./scenarios", "scenarios", "call_from_the_layers_place", NULL) == 0);
}

SCENARIO(landlock_then_fill) {
    uint64_t every_access = 0x1fff;
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    int rules = syscall(SYS_landlock_create_ruleset, &every_access, sizeof every_access, 0);
    if (rules < 0) {
        CHECK(errno == ENOSYS || errno == EOPNOTSUPP);
        puts("this kernel has no Landlock");
    } else {
        CHECK(syscall(SYS_landlock_restrict_self, rules, 0) == 0);
        CHECK(open("/", O_RDONLY) == -1 && errno == EACCES);
    }
    overflow(1);
}
