// What the scenarios share. Each checks itself.
#pragma once
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdbool.h>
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
#include <time.h>
#include <unistd.h>

#define MIB ((ssize_t)1 << 20)
#define BIG (32 * MIB)
// Seconds after which what has not happened never will, however busy the machine is.
#define PATIENCE 60
#define RW (PROT_READ | PROT_WRITE)
#define PRIVATE (MAP_PRIVATE | MAP_ANONYMOUS)
#define CHECK(claim) ((claim) ? (void)0 : fail(__FILE__, __LINE__, #claim))
#define SCENARIO(name) void scenario_##name(void)

_Noreturn void fail(const char *file, int line, const char *claim);
char *fill(void *bytes, size_t len, int seed);
char *filled(size_t len, int seed);
// Whether the bytes are what `fill` writes for this seed.
int matches(const void *bytes, size_t len, int seed);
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
// Seconds on a clock that never goes back.
double now(void);
// The value of a variable, or `otherwise` if it is not set.
long setting(const char *name, long otherwise);
// Notes which pages are mapped to RAM. Unlike `mincore`, this shows the layer no address that it might touch.
void find_present(const void *first_page, size_t pages, bool *is_present);
// Private anonymous memory that the allocator knows nothing of.
char *mapped(size_t len);
// The limit that the layer pages this run within, or 0. Only the tests can tell, by PAGETIDE_TEST_LIMIT.
ssize_t paging_limit(void);
// Under a limit, uses other memory until no page of these bytes is in RAM, and fails if that never happens.
void evict(const void *start, size_t len);
// As `evict`, for scenarios that run under `--budget` too, where it only crowds.
void evict_or_crowd(const void *start, size_t len);
// A mapping that has been filled and then evicted.
char *evicted(size_t len, int seed);
// Has memory that is used after the caller's evicted. This is for pages that the layer may rightly keep in RAM.
void evict_unless_kept(void);
// Waits until a thread of this process or of a relative sleeps in the system call.
void await_call(pid_t thread, long number);
// Waits for a child that a signal must end.
void reap_killed(pid_t child, int signal);
// One process or thread tells another through a pipe that it may go on.
void send_go(const int ends[2]);
void await_go(const int ends[2]);
