// Loads the plugin by its bare name, which only this program's own RUNPATH resolves.
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#define BIG (32 << 20)

int main(void) {
    assert(!dlerror());
    void *plugin = dlopen("libother.so", RTLD_LAZY | RTLD_DEEPBIND);
    assert(plugin);
    char *(*save_and_replace)(char *) = dlsym(plugin, "save_and_replace");
    char *block = save_and_replace(memset(malloc(BIG), 1, BIG));
    assert(block[0] == 2 && block[BIG - 1] == 2);
    free(block);
}
