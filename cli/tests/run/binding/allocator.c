// An allocator with jemalloc's kinds of entry points. It aborts when it is given a block of another's.
#include <assert.h>
#include <stddef.h>
#include <string.h>

static _Alignas(16) char pool[256 << 20];
static size_t used;

static void *take(size_t size) {
    size_t *header = (size_t *)(pool + __atomic_fetch_add(&used, (size + 31) / 16 * 16, __ATOMIC_RELAXED));
    *header = size;
    return header + 2;
}

static size_t size_of(void *block) {
    assert(!block || (size_t)((char *)block - pool) < sizeof pool);
    return block ? ((size_t *)block)[-2] : 0;
}

static void *move(void *old, size_t size) { return memcpy(take(size), old, size_of(old) < size ? size_of(old) : size); }

void *malloc(size_t size) { return take(size); }
void *calloc(size_t count, size_t size) { return take(count * size); }
void *realloc(void *old, size_t size) { return move(old, size); }
void free(void *block) { size_of(block); }
size_t malloc_usable_size(void *block) { return size_of(block); }

void *mallocx(size_t size, int flags) { return take(size); }
void *rallocx(void *old, size_t size, int flags) { return move(old, size); }
size_t sallocx(void *block, int flags) { return size_of(block); }
void dallocx(void *block, int flags) { size_of(block); }
void sdallocx(void *block, size_t size, int flags) { size_of(block); }
void pool_free(void *block) { size_of(block); }

// C++'s operator new[] and operator delete[].
void *_Znam(size_t size) { return take(size); }
void _ZdaPv(void *block) { size_of(block); }
