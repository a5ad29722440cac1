//! The library that `pagetide run` preloads. It pages a program's large allocations.
//!
//! It has no interface but the C library's. docs/run.md says what it does to a program.

// It replaces parts of the C library, so a test harness could not run with it.
#![cfg(all(target_env = "gnu", not(test)))]

mod advice;
mod deep_binding;
mod ending;
mod fork;
mod io;
mod journal;
mod malloc;
mod mappings;
mod mlock;
mod objects;
mod other_allocator;
mod own_heap;
mod paging;
mod pins;
mod process;
mod settings;
mod stdio;
mod syscall;
mod threads;
mod waits;

use pagetide::internals::Inside;

use crate::paging::Paging;

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

#[used]
#[unsafe(link_section = ".fini_array")]
static ON_EXIT: extern "C" fn() = on_exit;

extern "C" fn on_load() {
    if settings::get().is_some() {
        let _inside = Inside::enter();
        fork::watch();
        ending::begin();
        stdio::redirect();
        malloc::check_for_rival();
        other_allocator::redirect();
        deep_binding::redirect();
    }
}

extern "C" fn on_exit() {
    process::with_paging(Paging::record_last_sample);
}
