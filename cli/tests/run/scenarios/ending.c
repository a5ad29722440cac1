// How threads and processes end.
#include "common.h"

static void *finish(void *block) {
    CHECK(holds(block, BIG, 1) && puts("passed") > 0);
    return NULL;
}

SCENARIO(exit) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, finish, filled(BIG, 1)) == 0);
    pthread_exit(NULL);
}
