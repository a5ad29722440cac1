// What the scenarios share. Each runs in a 16 MiB budget and checks itself.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((ssize_t)1 << 20)
#define BIG (32 * MIB)
#define CHECK(holds) ((holds) ? (void)0 : fail(__LINE__, #holds))
#define SCENARIO(name) void scenario_##name(void)

void fail(int line, const char *claim);
char *fill(void *bytes, size_t len, int seed);
char *filled(size_t len, int seed);
int holds(const void *bytes, size_t len, int seed);
int is_zero(const char *bytes, size_t len);
// Checks the bytes and leaves their pages absent.
int took(char *bytes, size_t len, int seed);
// Waits for a child that must succeed.
void reap(pid_t child);
// How many pages of a range are in RAM.
size_t resident(void *start, size_t len);
// Uses so much other memory that all pages that can be evicted are.
void crowd_out(void);
// A size from /proc/self/status, in bytes.
ssize_t status_field(const char *name);
