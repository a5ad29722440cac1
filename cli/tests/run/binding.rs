//! Libraries that reach an allocator without going through the preload library's exports.

use crate::sandbox::{BUDGET, MIB, Outcome, Sandbox, sandboxes};

/// Runs a program of `binding/` beside a library from there, each linked with its flags.
fn run(sandbox: &Sandbox, (library, program): (&str, &str), flags: &[&str]) -> Outcome {
    assert!(sandbox.compile(library, "libother.so", &["-shared", "-fPIC", "-fno-builtin"]));
    let flags = [&["-fno-builtin", "-L.", "-Wl,-rpath,$ORIGIN"], flags].concat();
    assert!(sandbox.compile(program, "program", &flags));
    sandbox.run(&mut sandbox.paged(&["./program"]))
}

fn stays_within_budget(sources: (&str, &str), flags: &[&str]) {
    for sandbox in sandboxes() {
        let outcome = run(&sandbox, sources, flags).assert_clean();
        assert!(outcome.peak_rss < BUDGET + 14 * MIB, "{outcome:?}");
    }
}

const PLUGIN: &str = include_str!("binding/plugin.c");
const PLUGIN_HOST: &str = include_str!("binding/plugin_host.c");
const ALLOCATOR: &str = include_str!("binding/allocator.c");
const ALLOCATOR_USER: &str = include_str!("binding/allocator_user.c");

#[test]
fn a_deeply_bound_library_may_make_write_and_free_blocks() {
    stays_within_budget((PLUGIN, PLUGIN_HOST), &[]);
}

#[test]
fn a_deeply_bound_library_may_free_blocks_when_another_wraps_free() {
    let wrapper = r#"
        #include <dlfcn.h>
        void free(void *block) { ((void (*)(void *))dlsym(RTLD_NEXT, "free"))(block); }"#;
    for sandbox in sandboxes() {
        assert!(sandbox.compile(wrapper, "libwrapper.so", &["-shared", "-fPIC", "-D_GNU_SOURCE"]));
        run(&sandbox, (PLUGIN, PLUGIN_HOST), &["-lwrapper"]).assert_clean();
    }
}

#[test]
fn a_second_allocators_entry_points_take_paged_blocks() {
    for binding in ["-Wl,-z,lazy", "-Wl,-z,now"] {
        stays_within_budget((ALLOCATOR, ALLOCATOR_USER), &["-lother", binding]);
    }
}

#[test]
fn an_unknown_entry_point_is_pointed_out_before_it_is_called() {
    let program = "void pool_free(void *); int main(int count) { if (count > 1) pool_free(0); }";
    for sandbox in sandboxes() {
        let outcome = run(&sandbox, (ALLOCATOR, program), &["-lother"]);
        outcome.assert_says(0, "as it calls pool_free; run it with the system's allocator");
    }
}

/// Guards against taking the thread that starts the pager for the main one.
#[test]
fn a_thread_of_a_librarys_constructor_may_allocate_first_and_end() {
    let library = r#"
        #include <pthread.h>
        #include <stdlib.h>
        #include <unistd.h>
        static pthread_t threads[2];
        static void *allocate(void *unused) { return malloc(2 << 20); }
        static void *linger(void *unused) { return usleep(100000), unused; }
        __attribute__((constructor)) void load(void) {
            pthread_create(&threads[0], 0, linger, 0), pthread_create(&threads[1], 0, allocate, 0);
            pthread_join(threads[1], 0);
        }
        void outlast(void) { pthread_join(threads[0], 0), usleep(200000); }"#;
    for sandbox in sandboxes() {
        let program = "void outlast(void); int main(void) { return outlast(), 7; }";
        run(&sandbox, (library, program), &["-lother"]).assert_says(7, "");
    }
}
