// A job for tests/guest/limits. Its arguments are steps, which it takes in order:
//
//   fill MIB    takes that much private memory, and fills it
//   share MIB   the same with shared memory, which is not paged
//   hide        stops being dumpable
//   wait FILE   creates the file, and waits until it is removed
//   shrink MIB  waits until it has less than that in RAM
//   check       reads the private memory back, and prints "right" and the most MiB that it has had in RAM
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "grower: %s failed\n", #condition), exit(1)))

// Emulation is slow, so only some words of each page are used.
enum { MIB = 1 << 20, STRIDE = 64 };

static uint64_t word_at(size_t index) {
    return (index + 1) * 0x9e3779b97f4a7c15;
}

static uint64_t *filled(size_t words, int sharing) {
    uint64_t *block = mmap(NULL, words * sizeof *block, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    CHECK(block != MAP_FAILED);
    for (size_t index = 0; index < words; index += STRIDE)
        block[index] = word_at(index);
    return block;
}

static long status_mib(const char *name) {
    char text[4096] = "";
    int file = open("/proc/self/status", O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0 && close(file) == 0 && strstr(text, name));
    return atol(strstr(text, name) + strlen(name)) >> 10;
}

int main(int count, char **step) {
    CHECK(count > 1);
    uint64_t *block = NULL;
    size_t words = 0;
    while (*++step) {
        if (!strcmp(*step, "fill")) {
            words = atol(*++step) * MIB / sizeof *block;
            block = filled(words, MAP_PRIVATE);
        } else if (!strcmp(*step, "share")) {
            filled(atol(*++step) * MIB / sizeof *block, MAP_SHARED);
        } else if (!strcmp(*step, "hide")) {
            CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
        } else if (!strcmp(*step, "wait")) {
            CHECK(close(creat(*++step, 0600)) == 0);
            while (access(*step, F_OK) == 0)
                usleep(20000);
        } else if (!strcmp(*step, "shrink")) {
            for (long most = atol(*++step); status_mib("RssAnon:") >= most;)
                usleep(20000);
        } else {
            CHECK(!strcmp(*step, "check"));
            for (size_t index = 0; index < words; index += STRIDE)
                CHECK(block[index] == word_at(index));
            printf("right %ld\n", status_mib("VmHWM:"));
        }
    }
}
