// Fills more memory than the limit, and prints a checksum. It is built in many ways.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define WORDS (4 << 20)

uint64_t *words;

// A place for a debugger to stop.
__attribute__((noinline)) void filled(void) { __asm__ volatile("" : : : "memory"); }

int main(void) {
    uint64_t sum = 0;
    words = malloc(WORDS * sizeof *words);
    if (!words) return 1;
    for (size_t index = 0; index < WORDS; index++) words[index] = (index + 1) * 0x9E3779B97F4A7C15;
    filled();
    // So many that the site is patched.
    for (int count = 0; count < 100; count++) sum += close(-1) + 1;
    for (size_t index = 0; index < WORDS; index++) sum = sum * 31 + words[index];
    printf("sum %llx\n", (unsigned long long)sum);
    free(words);
    return 7;
}
