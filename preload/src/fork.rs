//! Gives a forked child the paged memory as it was at the fork.
//!
//! These handlers are registered before any of the program's. So they run last before a fork, when
//! nobody else will touch the frozen memory, and first in the child.

use std::cell::Cell;
use std::ffi::c_void;
use std::fmt::Display;
use std::mem::ManuallyDrop;
use std::sync::{MutexGuard, Once};

use nix::errno::Errno;
use pagetide::bounce::Hidden;
use pagetide::internals::{
    Bequest, Inheritance, Inside, Runner, die, install_fork_hooks, is_inside, is_paged, report,
};

use crate::objects::Object;
use crate::process::{self, Process};
use crate::settings::{self, process_name};
use crate::worker::Turn;

unsafe extern "C" {
    safe fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// What the forking thread holds across the fork.
struct Fork {
    process: &'static Process,
    turn: Option<Turn>,
    estate: Option<pagetide::Result<(Bequest, Inheritance)>>,
    gate: MutexGuard<'static, ()>,
    inside: Inside,
}

thread_local! {
    static FORK: Cell<Option<ManuallyDrop<Fork>>> = const { Cell::new(None) };
}

static WATCHING: Once = Once::new();

pub fn watch() {
    WATCHING.call_once(|| {
        let _inside = Inside::enter();
        // This allocates, so the other allocator has registered its handlers, and works during ours.
        Process::begin();
        install_fork_hooks();
        // SAFETY: the handlers are plain functions that live as long as the process.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    });
}

fn is_other_allocator(object: *mut c_void) -> bool {
    static MALLOC: Hidden = Hidden::new("malloc\0");
    Object::around(MALLOC.address()).is_some_and(|allocator| allocator.holds(object))
}

pagetide::__stand_in! { next;
    // Other libraries' constructors run before ours.
    fn __register_atfork(before: usize, in_parent: usize, in_child: usize, object: *mut c_void) -> i32 {
        if !WATCHING.is_completed() && !is_inside() && !is_other_allocator(object) && settings::get().is_some() {
            watch();
        }
        next(before, in_parent, in_child, object)
    }
}

extern "C" fn before() {
    let Some(process) = process::current() else { return };
    let errno = Errno::last_raw();
    if is_paged(&raw const errno) {
        die(format_args!(
            "{} forked on a stack that is paged; raise --threshold above its size",
            process_name()
        ));
    }
    // glibc is about to take this lock, and whoever has it now may yet need a page.
    _IO_list_lock();
    let (inside, gate) = (Inside::enter(), process.close_gate());
    let paging = process::paging();
    let turn = paging.map(|paging| paging.service.reserve());
    let estate = paging.zip(turn.as_ref()).and_then(|(paging, turn)| {
        let bequest = <dyn Runner>::call(turn, || paging.heap.bequeath()).transpose()?;
        Some(bequest.and_then(|bequest| match bequest.open() {
            Ok(files) => Ok((bequest, files)),
            Err(error) => {
                <dyn Runner>::call(turn, || drop(bequest));
                Err(error)
            }
        }))
    });
    FORK.set(Some(ManuallyDrop::new(Fork { process, turn, estate, gate, inside })));
    Errno::set_raw(errno);
}

extern "C" fn in_parent() {
    let Some(mut fork) = FORK.take().map(ManuallyDrop::into_inner) else { return };
    let errno = Errno::last_raw();
    if let (Some(Ok((bequest, _files))), Some(turn)) = (fork.estate.take(), &fork.turn) {
        <dyn Runner>::call(turn, || drop(bequest));
    }
    drop(fork);
    // SAFETY: `before` took the lock.
    unsafe { _IO_list_unlock() };
    Errno::set_raw(errno);
}

extern "C" fn in_child() {
    let Some(Fork { process, estate, gate, inside, turn }) = FORK.take().map(ManuallyDrop::into_inner) else {
        return;
    };
    // SAFETY: this is the only thread.
    unsafe { _IO_list_resetlock() };
    drop((turn, gate));
    let process = process.begin_child();
    match estate {
        Some(Ok((bequest, files))) => inherit(process, bequest, files),
        Some(Err(error)) => report_loss(error),
        None => {}
    }
    drop(inside);
}

fn inherit(process: &Process, bequest: Bequest, files: Inheritance) {
    let descriptors = files.descriptors();
    let Some(paging) = process.start(&descriptors) else {
        std::mem::forget(bequest);
        return report_loss("it has no pager");
    };
    // SAFETY: this is the child for which the bequest was made.
    let unwritten = <dyn Runner>::call(paging.service, || unsafe { paging.heap.inherit(bequest, files) });
    // SAFETY: the pager has its own copies of the descriptors, and the addresses are in its blocks.
    unsafe {
        descriptors.iter().for_each(|&fd| _ = libc::close(fd));
        // Some blocks may be there without all their bytes, so the child cannot go on.
        for (address, bytes) in unwritten.unwrap_or_else(|error| die(error)) {
            (address as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
    }
}

fn report_loss(cause: impl Display) {
    report(format_args!("touching its parent's paged memory raises SIGSEGV in {}: {cause}", process_name()));
}
