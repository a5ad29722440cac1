// A library whose calls go straight to the C library when it is loaded with RTLD_DEEPBIND.
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define BIG (32 << 20)

__attribute__((constructor)) static void free_what_glibc_allocates(void) {
    char *text = memset(calloc(1, 2 << 20), 'x', (2 << 20) - 1);
    free(strdup(text));
    free(text);
}

char *save_and_replace(char *block) {
    assert(write(fileno(tmpfile()), block, BIG) == BIG);
    block = realloc(block, 2 * BIG);
    assert(block[0] == 1 && block[BIG - 1] == 1);
    free(block);
    return memset(malloc(BIG), 2, BIG);
}
