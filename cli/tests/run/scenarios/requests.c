// Requests whose structures the layer cannot know.
#include "common.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#define PAGE 4096
#define EXTENTS 300

// Guards a structure that ends with an array, which is longer than its request says.
SCENARIO(extent_map) {
    int file = open("sparse", O_RDWR | O_CREAT | O_TRUNC, 0600);
    for (int index = 0; index < EXTENTS; index++) CHECK(pwrite(file, "x", 1, index * 16L * PAGE) == 1);
    struct fiemap *map = (void *)fill(mapped(MIB), MIB, 1);
    *map = (struct fiemap){.fm_length = FIEMAP_MAX_OFFSET, .fm_extent_count = EXTENTS};
    evict(map, MIB);
    CHECK(ioctl(file, FS_IOC_FIEMAP, map) == 0 ? map->fm_mapped_extents == EXTENTS : errno == EOPNOTSUPP);
}

static int faults;

static void *supply_a_page(void *source) {
    struct uffd_msg message;
    CHECK(read(faults, &message, sizeof message) == sizeof message);
    evict(source, PAGE);
    struct uffdio_copy copy = {.dst = message.arg.pagefault.address, .src = (uintptr_t)source, .len = PAGE};
    CHECK(ioctl(faults, UFFDIO_COPY, &copy) == 0);
    return NULL;
}

// Guards against the layer touching what a request points at, which here would take the program's own fault.
SCENARIO(own_userfaultfd) {
    pthread_t thread;
    char *source = evicted(MIB, 1), *served = mapped(PAGE);
    faults = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
    // A container's filter refuses it.
    if (faults < 0 && errno == EPERM) return;
    struct uffdio_register request = {.range = {(uintptr_t)served, PAGE}, .mode = UFFDIO_REGISTER_MODE_MISSING};
    CHECK(ioctl(faults, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) == 0);
    CHECK(ioctl(faults, UFFDIO_REGISTER, &request) == 0);
    CHECK(pthread_create(&thread, NULL, supply_a_page, source) == 0);
    CHECK(matches(served, PAGE, 1));
    CHECK(pthread_join(thread, NULL) == 0);
}
