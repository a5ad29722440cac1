// Reaches the allocator's entry points by calls, through a pointer in its data, and with dlsym.
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#define BIG (32 << 20)
#define MALLOCX_ZERO 0x40

void *rallocx(void *, size_t, int), *_Znam(size_t), dallocx(void *, int), _ZdaPv(void *);
size_t sallocx(void *, int);

static void (*volatile release)(void *, int) = dallocx;

int main(void) {
    void (*sized_free)(void *, size_t, int) = dlsym(RTLD_DEFAULT, "sdallocx");
    for (size_t size = 64; size <= 2 << 20; size <<= 15) {
        char *block = rallocx(memset(malloc(size), 1, size), 2 * size, MALLOCX_ZERO);
        assert(block[size - 1] == 1 && block[size] == 0 && sallocx(block, 0) >= 2 * size);
        block = rallocx(block, 32, 0);
        assert(block[31] == 1);
        release(block, 0);
        release(malloc(size), 0);
        sized_free(malloc(size), size, 0);
        _ZdaPv(_Znam(size));
    }
    _ZdaPv(memset(_Znam(BIG), 1, BIG));
    // Nothing pretends to be there that is not.
    assert(!dlsym(RTLD_DEFAULT, "tc_free"));
}
