// Large mappings of which little is used must take little RAM.
#include "common.h"

#include <net/if.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/sysinfo.h>

// The documented bound, and room for the program's and the libraries' files.
static void expect_within_limit(void) {
    ssize_t limit = paging_limit();
    CHECK(!limit || status_field("VmHWM") + status_field("VmPTE") < limit + limit / 10 + 24 * MIB);
}

// NumPy gives this advice for every large array.
SCENARIO(huge_page_advice) {
    const size_t len = 128 * MIB, stride = 2 * MIB, stores = len / stride;
    evicted(MIB, 1);
    char *array = mapped(len);
    CHECK(madvise(array, len, MADV_HUGEPAGE) == 0 || errno == EINVAL);
    // The order is scattered, so that the pager sees no scan.
    for (size_t round = 0; round < 4; round++)
        for (size_t step = 0; step < stores; step++) array[step * 37 % stores * stride + round * 77777] = 1 + round;
    expect_within_limit();
    for (size_t round = 0; round < 4; round++)
        for (size_t step = 0; step < stores; step++) CHECK(array[step * stride + round * 77777] == (char)(1 + round));
    expect_within_limit();
}

// A program finds out how much it can have by asking until it is refused. A step is so long that a page table
// which is left in one serves no other, and so would cost at least a page for each.
SCENARIO(endless_break) {
    const ssize_t step = 1024 * MIB, steps = 512;
    char *block = evicted(MIB, 1), *start = sbrk(0);
    char *obstacle = (char *)((uintptr_t)(start + steps * step) / MIB * MIB);
    CHECK(mmap(obstacle, MIB, PROT_NONE, PRIVATE | MAP_FIXED_NOREPLACE, -1, 0) == obstacle);
    ssize_t tables = status_field("VmPTE");
    while (sbrk(step) != (void *)-1) continue;
    CHECK(errno == ENOMEM);
    CHECK(status_field("VmPTE") - tables < steps * getpagesize() / 4);
    expect_within_limit();
    CHECK(brk(start) == 0);
    CHECK(matches(block, MIB, 1));
    expect_within_limit();
}

// Calls that name a large buffer and use little of it.
SCENARIO(ample_room) {
    enum { MESSAGES = 1024 };
    static struct mmsghdr messages[MESSAGES];
    static struct iovec pieces[MESSAGES];
    const size_t len = 128 * MIB;
    int ends[2], events = epoll_create1(0), queue = msgget(IPC_PRIVATE, 0600);
    evicted(MIB, 1);
    char *room = mapped(len);
    for (int index = 0; index < MESSAGES; index++) {
        pieces[index] = (struct iovec){room + index * (len / MESSAGES), len / MESSAGES};
        messages[index].msg_hdr = (struct msghdr){.msg_iov = pieces + index, .msg_iovlen = 1};
    }
    CHECK(msgsnd(queue, (long[]){1, 'x'}, 1, 0) == 0);
    ssize_t received = msgrcv(queue, room, len - sizeof(long), 0, 0);
    CHECK(msgctl(queue, IPC_RMID, NULL) == 0);
    CHECK(received == 1);
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    CHECK(write(ends[1], "x", 1) == 1);
    CHECK(epoll_ctl(events, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){.events = EPOLLIN}) == 0);
    CHECK(epoll_wait(events, (void *)room, len / sizeof(struct epoll_event), -1) == 1);
    CHECK(recvmmsg(ends[0], messages, MESSAGES, MSG_DONTWAIT, NULL) == 1);
    CHECK(messages[0].msg_len == 1 && *room == 'x');
    CHECK(sendmmsg(ends[1], messages, MESSAGES, MSG_DONTWAIT) > 0);
    CHECK(syscall(SYS_getdents64, open("/", O_RDONLY), room, len) > 0);
    char *reservation = mmap(NULL, len / 2 * getpagesize(), PROT_NONE, PRIVATE | MAP_NORESERVE, -1, 0);
    room[len / 2 - 1] = room[len / 2] = 1;
    CHECK(mincore(reservation, len / 2 * getpagesize(), (void *)room) == 0);
    CHECK(room[0] == 0 && room[len / 2 - 1] == 0 && room[len / 2] == 1);
    expect_within_limit();
}

// The layer pins what a driver's structure seems to point at, and here every word is a pointer to more of them.
SCENARIO(request_in_a_linked_heap) {
    const size_t len = 64 * MIB, count = len / sizeof(void *);
    void **heap = (void *)mapped(len);
    for (size_t index = 0; index < count; index++) heap[index] = &heap[index * 0x9E3779B1 % count];
    struct ifconf *request = (void *)&heap[1000];
    request->ifc_len = 4096;
    request->ifc_buf = evicted(MIB, 1);
    CHECK(ioctl(socket(AF_INET, SOCK_DGRAM, 0), SIOCGIFCONF, request) == 0);
    expect_within_limit();
}

SCENARIO(refused_mlockall) {
    const size_t len = 64 * MIB;
    char *block = fill(mapped(len), len, 1);
    // Root may lock whatever its limit says. The pager has its swap file by now.
    CHECK(geteuid() != 0 || setuid(65534) == 0);
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){MIB, MIB}) == 0);
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == -1 && errno == ENOMEM);
    expect_within_limit();
    CHECK(matches(block, len, 1));
}

// How many bytes the process has read, from /proc too.
static long long bytes_read(void) {
    long long count;
    FILE *file = fopen("/proc/self/io", "r");
    CHECK(file && fscanf(file, "rchar: %lld", &count) == 1 && fclose(file) == 0);
    return count;
}

// The pages of the first mapping are there before it is adopted, and a move has those that are stored follow.
SCENARIO(writable_reservation) {
    const size_t len = (size_t)1 << 40, places[] = {0, len / 3 / MIB * MIB, len - MIB};
    char *start = mmap(NULL, len, RW, PRIVATE | MAP_NORESERVE, -1, 0);
    CHECK(start != MAP_FAILED);
    for (int index = 0; index < 3; index++) fill(start + places[index], MIB, index);
    for (int index = 0; index < 3; index++) evict(start + places[index], MIB);
    char *target = mmap(NULL, len, RW, PRIVATE | MAP_NORESERVE, -1, 0);
    CHECK(mremap(start, len, len, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    for (int index = 0; index < 3; index++) CHECK(matches(target + places[index], MIB, index));
    // The page map of a terabyte has 2 GiB. Only a kernel before 6.7 that has swap needs it read.
    struct sysinfo machine;
    CHECK(sysinfo(&machine) == 0);
    CHECK(machine.totalswap || bytes_read() < 256 * MIB);
}
