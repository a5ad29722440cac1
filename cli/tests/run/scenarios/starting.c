// What a new program finds of itself. Each scenario runs this program again, and the output is compared with a plain run's.
#include "common.h"

#include <dirent.h>
#include <elf.h>
#include <sched.h>
#include <sys/auxv.h>

static _Noreturn void run_again(char *scenario) {
    char *arguments[] = {"another name", scenario, NULL}, *variables[] = {"B=1", "A=2", "B=3", NULL};
    execve("./scenarios", arguments, variables);
    CHECK(!"the program could be run");
    abort();
}

static void show_file(const char *path) {
    char bytes[4096];
    int fd = open(path, O_RDONLY);
    ssize_t len = read(fd, bytes, sizeof bytes);
    CHECK(len > 0 && close(fd) == 0 && fwrite(bytes, len, 1, stdout) == 1);
}

static bool has_child_signal(void) {
    sigset_t set;
    CHECK(sigpending(&set) == 0);
    return sigismember(&set, SIGCHLD);
}

static void block_child_signal(void) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGCHLD);
    CHECK(sigprocmask(SIG_BLOCK, &set, NULL) == 0);
}

SCENARIO(show_self) {
    char path[4096] = "";
    CHECK(readlink("/proc/self/exe", path, sizeof path - 1) > 0);
    puts(strrchr(path, '/'));
    show_file("/proc/self/comm");
    show_file("/proc/self/cmdline");
    show_file("/proc/self/environ");
    char **end = environ;
    while (*end) puts(*end++);
    for (Elf64_auxv_t *pair = (Elf64_auxv_t *)(end + 1); pair->a_type != AT_NULL; pair++) printf("%lu ", pair->a_type);
    puts((char *)getauxval(AT_EXECFN));
    DIR *descriptors = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(descriptors));) puts(entry->d_name);
    Elf64_Ehdr *vdso = (Elf64_Ehdr *)getauxval(AT_SYSINFO_EHDR);
    CHECK(is_zero((char *)vdso + vdso->e_shoff, sizeof(Elf64_Shdr)));
    CHECK(waitpid(-1, NULL, __WALL | WNOHANG) == -1 && errno == ECHILD);
    CHECK(!has_child_signal() && status_field("TracerPid:") == 0);
}

SCENARIO(own_view) {
    block_child_signal();
    run_again("show_self");
}

static void *run_from_thread(void *unused) {
    run_again("show_self");
    return unused;
}

SCENARIO(own_view_from_a_thread) {
    pthread_t thread;
    evicted(MIB, 1);
    CHECK(pthread_create(&thread, NULL, run_from_thread, NULL) == 0);
    for (;;) pause();
}

SCENARIO(expect_child) {
    CHECK(has_child_signal() && wait(NULL) > 0 && wait(NULL) == -1);
}

SCENARIO(ended_child_before_exec) {
    block_child_signal();
    pid_t child = fork();
    if (child == 0) _exit(0);
    CHECK(waitid(P_PID, child, &(siginfo_t){0}, WEXITED | WNOWAIT) == 0);
    run_again("expect_child");
}

SCENARIO(expect_lock) {
    pid_t child = fork();
    if (child == 0) _exit(lockf(open("locked", O_RDWR), F_TEST, 0) == 0);
    reap(child);
}

SCENARIO(lock_before_exec) {
    CHECK(lockf(open("locked", O_RDWR | O_CREAT, 0600), F_LOCK, 0) == 0);
    run_again("expect_lock");
}

SCENARIO(expect_own_lock) {
    pid_t child = fork();
    if (child == 0) {
        struct flock lock = {.l_type = F_WRLCK};
        _exit(fcntl(open("scenarios", O_RDONLY), F_GETLK, &lock) != 0 || lock.l_pid != getppid());
    }
    reap(child);
}

// Other tests share the file, and the layer asks the kernel only for its first lock. So this locks a copy.
SCENARIO(own_lock_before_exec) {
    CHECK(system("mkdir -p own && cp scenarios own") == 0 && chdir("own") == 0);
    struct flock lock = {.l_type = F_RDLCK};
    CHECK(fcntl(open("scenarios", O_RDONLY), F_SETLK, &lock) == 0);
    run_again("expect_own_lock");
}

SCENARIO(expect_first_child) {
    pid_t child = fork();
    if (child == 0) _exit(getpid() != 1);
    reap(child);
}

// The first child of the next program is to be the first process of the namespace.
SCENARIO(namespace_before_exec) {
    if (unshare(CLONE_NEWUSER | CLONE_NEWPID) == 0) run_again("expect_first_child");
}

static atomic_int signals_taken;

static void take_signal(int signal) { signals_taken += signal == SIGRTMIN + 3; }

// The file looks like a program until the kernel has read on, so the thread is being traced as each signal comes.
SCENARIO(signals_during_failing_execs) {
    enum { SIGNALS = 300 };
    Elf64_Ehdr header = {.e_ident = "\177ELF\2\1\1", .e_type = ET_EXEC, .e_machine = EM_X86_64};
    int fd = open("stump", O_WRONLY | O_CREAT | O_TRUNC, 0700);
    CHECK(write(fd, &header, sizeof header) > 0 && close(fd) == 0 && signal(SIGRTMIN + 3, take_signal) != SIG_ERR);
    pid_t parent = getpid(), child = fork();
    if (child == 0) {
        for (int count = 0; count < SIGNALS; count++) {
            CHECK(kill(parent, SIGRTMIN + 3) == 0);
            if (count % 50 == 0) CHECK(kill(parent, SIGSTOP) == 0 && usleep(1000) == 0 && kill(parent, SIGCONT) == 0);
            usleep(300);
        }
        _exit(0);
    }
    for (double deadline = now() + PATIENCE; signals_taken < SIGNALS;)
        CHECK(execl("./stump", "stump", NULL) == -1 && errno == ENOEXEC && now() < deadline);
    reap(child);
    CHECK(waitpid(-1, NULL, __WALL | WNOHANG) == -1 && errno == ECHILD);
}

SCENARIO(nothing) {}

// The timer is faster than an injector starts. It ends with the program, and the next one ignores its last signal.
SCENARIO(exec_under_a_timer) {
    timer_t timer;
    CHECK(signal(SIGURG, take_signal) != SIG_ERR);
    CHECK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_signo = SIGURG}, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){{0, 150000}, {0, 150000}}, NULL) == 0);
    run_again("nothing");
}

// Valgrind does so. This program reads no clock afterwards, but the layer and its pager do.
SCENARIO(without_vdso) {
    char *block = mapped(BIG);
    int ends[2];
    // It can be unmapped only as a whole, and not at all on a kernel that seals it.
    for (size_t len = 4096; munmap((void *)getauxval(AT_SYSINFO_EHDR), len) != 0 && errno != EPERM; len += 4096)
        CHECK(errno == EINVAL);
    CHECK(pipe(ends) == 0 && write(ends[1], "x", 1) == 1 && poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, 1000) == 1);
    CHECK(matches(fill(block, BIG, 1), BIG, 1));
    CHECK(!paging_limit() || resident(block, BIG) < BIG / 4096);
}
