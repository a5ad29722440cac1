// Sites of system calls that are used often, and so are patched. No program can tell, whatever it does with its code.
#include "common.h"

#include <asm/prctl.h>
#include <ucontext.h>

#define OFTEN 1000
#define PAGE 4096

// One site for each form of patch, on a page of their own. Each function takes the number of a call with no arguments.
// `keeps_state` returns the flags after a call that was made with the carry set, and leaves xmm7 in xmm0.
__asm__(".pushsection .text.sites, \"ax\"; .balign 4096\n"
        "sites:\n"
        "over_next: mov %rdi, %rax; syscall; after_call: add $1000, %rax; ret\n"
        ".balign 16; into_padding: mov %rdi, %rax; syscall; ret\n"
        ".balign 16; .fill 96, 1, 0xcc\n"
        "over_last: mov %rdi, -8(%rsp); mov -8(%rsp), %rax; syscall; mov %eax, %edx; ret\n"
        ".balign 16; around_call: mov %rdi, %rax; jmp after_call\n"
        ".balign 16; keeps_state: movaps %xmm0, %xmm7; mov %rdi, %rax; stc; syscall; lea (%rax), %rsi\n"
        "pushf; pop %rax; movaps %xmm7, %xmm0; ret\n"
        ".balign 4096; .popsection");

extern unsigned char sites[PAGE], after_call[];
long over_next(long), into_padding(long), over_last(long), around_call(long);
struct state {
    long flags;
    double vector;
} keeps_state(long, double);

static pid_t parent;

static void use_sites(void) {
    CHECK(over_next(SYS_getppid) == parent + 1000);
    CHECK(into_padding(SYS_getppid) == parent);
    CHECK(over_last(SYS_getppid) == parent);
    struct state state = keeps_state(SYS_getppid, 1.5);
    CHECK(state.flags & 1 && state.vector == 1.5);
}

// How many of the four are patched, as a relative sees it. Protection keys do not bind another process.
static int count_patches(void) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        CHECK(raise(SIGSTOP) == 0);
        _exit(0);
    }
    CHECK(waitpid(child, &status, WUNTRACED) == child);
    char path[64];
    unsigned char code[PAGE];
    snprintf(path, sizeof path, "/proc/%d/mem", child);
    int fd = open(path, O_RDONLY), count = 0;
    CHECK(pread(fd, code, PAGE, (off_t)sites) == PAGE && close(fd) == 0 && kill(child, SIGCONT) == 0);
    reap(child);
    for (int at = 0; at < PAGE - 1; at++) count += code[at] == 0x0f && code[at + 1] == 0x05;
    return 4 - count + (memmem(code, PAGE, "\x48\x8b\x44\x24\xf8", 5) == NULL);
}

// Only a processor with protection keys can hide a patch in the program's own code.
static void expect_patches(void) {
    unsigned leaf = 7, features = 0;
    __asm__("cpuid" : "+a"(leaf), "+c"(features) : : "rbx", "rdx");
    bool has_keys = features & 1 << 4;
    CHECK(count_patches() == (paging_limit() && has_keys ? 4 : 0));
}

static void heat(void) {
    parent = getppid();
    for (int count = 0; count < OFTEN; count++) use_sites();
    expect_patches();
}

// The page as the program's file has it.
static unsigned char *original(void) {
    static unsigned char code[PAGE];
    Dl_info object;
    int fd = open("/proc/self/exe", O_RDONLY);
    CHECK(dladdr(sites, &object) && fd >= 0);
    // Linkers differ in whether an address in code is its offset in the file.
    for (off_t offset = (sites - (unsigned char *)object.dli_fbase); offset >= 0; offset -= PAGE)
        if (pread(fd, code, PAGE, offset) == PAGE && memcmp(code, "\x48\x89\xf8\x0f\x05", 5) == 0) return code;
    abort();
}

SCENARIO(code_reads_itself) {
    heat();
    CHECK(memcmp(sites, original(), PAGE) == 0);
    for (int count = 0; count < OFTEN; count++) use_sites();
    CHECK(memcmp(sites, original(), PAGE) == 0);
}

SCENARIO(kernel_reads_code) {
    int ends[2];
    unsigned char code[PAGE];
    heat();
    CHECK(pipe(ends) == 0 && write(ends[1], sites, PAGE) == PAGE && read(ends[0], code, PAGE) == PAGE);
    CHECK(memcmp(code, original(), PAGE) == 0);
}

SCENARIO(code_is_rewritten) {
    heat();
    CHECK(mprotect(sites, PAGE, RW) == 0);
    memcpy(after_call + 2, &(int){2000}, sizeof(int));
    CHECK(mprotect(sites, PAGE, PROT_READ | PROT_EXEC) == 0);
    for (int count = 0; count < OFTEN; count++) CHECK(over_next(SYS_getppid) == parent + 2000);
}

// A profiler takes each line for a mapping of its own.
SCENARIO(code_is_listed_whole) {
    extern char etext[];
    char line[4096];
    bool is_whole = false;
    heat();
    FILE *maps = fopen("/proc/self/maps", "r");
    for (unsigned long start, end; fgets(line, sizeof line, maps) && sscanf(line, "%lx-%lx", &start, &end) == 2;)
        is_whole |= start < (unsigned long)sites && end >= (unsigned long)etext;
    CHECK(is_whole && fclose(maps) == 0);
    heat();
}

SCENARIO(sealed_code) {
    enum { SYS_MSEAL = 462 };
    CHECK(syscall(SYS_MSEAL, sites, PAGE, 0) == 0 || errno == ENOSYS);
    parent = getppid();
    for (int count = 0; count < OFTEN; count++) use_sites();
    CHECK(write(open("/dev/null", O_WRONLY), sites, PAGE) == PAGE);
}

SCENARIO(generated_calls) {
    unsigned char *code = mmap(NULL, PAGE, RW, PRIVATE, -1, 0);
    memcpy(code, original(), PAGE);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
    long (*call)(long) = (long (*)(long))(void *)code;
    for (int count = 0; count < OFTEN; count++) CHECK(call(SYS_getppid) == getppid() + 1000);
    CHECK(memcmp(code, original(), PAGE) == 0);
}

SCENARIO(branch_into_a_patch) {
    heat();
    for (long count = 0; count < OFTEN; count++) CHECK(around_call(count) == count + 1000);
    use_sites();
}

SCENARIO(own_segment_base) {
    static long words[512];
    unsigned long base = 1;
    heat();
    CHECK(syscall(SYS_arch_prctl, ARCH_GET_GS, &base) == 0 && base == 0);
    CHECK(syscall(SYS_arch_prctl, ARCH_SET_GS, words) == 0);
    for (int count = 0; count < OFTEN; count++) use_sites();
    CHECK(syscall(SYS_arch_prctl, ARCH_GET_GS, &base) == 0 && base == (unsigned long)words);
    CHECK(is_zero((char *)words, sizeof words));
}

// A site that is patched may come to make a call that needs all of the registers.
SCENARIO(fork_at_a_patched_site) {
    sigset_t set;
    heat();
    pid_t child = into_padding(SYS_fork);
    CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigisemptyset(&set));
    if (child == 0) _exit(0);
    reap(child);
}

static atomic_int handled;
static atomic_bool is_over;
static __thread bool is_at_sites;

// A profiler or a collector looks at where the thread is, which must be in code that it knows.
static void look_at_place(int signal, siginfo_t *info, void *context) {
    extern char __executable_start[], etext[];
    char *place = (char *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    CHECK(signal == info->si_signo && (!is_at_sites || (place >= __executable_start && place < etext)));
    handled++;
}

static void *use_sites_until_over(void *unused) {
    sigset_t set;
    is_at_sites = true;
    while (!is_over) use_sites();
    is_at_sites = false;
    CHECK(pthread_sigmask(SIG_BLOCK, NULL, &set) == 0 && sigisemptyset(&set));
    return unused;
}

// Each child has the patches go in and come out under threads that run the sites, and take signals anywhere in them.
SCENARIO(patches_beside_threads) {
    enum { THREADS = 3, SIGNALS = 100 };
    CHECK(sigaction(SIGRTMIN + 3, &(struct sigaction){.sa_sigaction = look_at_place, .sa_flags = SA_SIGINFO}, NULL) == 0);
    for (int round = 0; round < 12; round++) {
        pid_t child = fork();
        if (child > 0) {
            reap(child);
            continue;
        }
        pthread_t threads[THREADS];
        parent = getppid();
        for (int index = 0; index < THREADS; index++)
            CHECK(pthread_create(&threads[index], NULL, use_sites_until_over, NULL) == 0);
        for (int count = 0; count < SIGNALS; count++) {
            CHECK(pthread_kill(threads[count % THREADS], SIGRTMIN + 3) == 0);
            if (count == SIGNALS - round) CHECK(memcmp(sites, original(), PAGE) == 0);
            usleep(50);
        }
        for (double deadline = now() + PATIENCE; handled < SIGNALS; usleep(100)) CHECK(now() < deadline);
        is_over = true;
        for (int index = 0; index < THREADS; index++) CHECK(pthread_join(threads[index], NULL) == 0);
        _exit(handled != SIGNALS);
    }
    heat();
}
