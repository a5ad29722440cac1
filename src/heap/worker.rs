//! A thread that runs jobs for others, because of the descriptors that it has.

use std::io;
use std::time::Duration;

use nix::errno::Errno;

use super::Runner;
use crate::sys::lock::{Monitor, Mutex, MutexGuard};
use crate::sys::lock_order::{LEAF, RESERVATION};
use crate::sys::thread::{Inside, spawn};

#[derive(Clone, Copy)]
struct Job(*mut (dyn FnMut() + Send));

// SAFETY: the closure is `Send`, and its owner waits while the worker uses it.
unsafe impl Send for Job {}

/// Runs one job at a time.
#[derive(Default)]
pub struct Worker {
    reserved: Mutex<(), RESERVATION>,
    /// Set until the job has run.
    job: Monitor<Option<Job>, LEAF>,
}

/// The sole right to give a worker jobs.
pub struct Reservation {
    worker: &'static Worker,
    _guard: MutexGuard<'static, (), RESERVATION>,
}

impl Worker {
    /// The thread lives as long as the process.
    pub fn start(name: &'static str) -> io::Result<&'static Self> {
        let worker: &Self = Box::leak(Box::default());
        spawn(name, || worker.serve())?;
        Ok(worker)
    }

    fn serve(&self) {
        loop {
            let job = self.wait_for(Option::is_some).expect("it was waited for");
            // SAFETY: see `Job`.
            unsafe { (*job.0)() };
            self.post(None);
        }
    }

    fn wait_for(&self, wanted: fn(&Option<Job>) -> bool) -> Option<Job> {
        *self.job.lock_when(Duration::MAX, wanted)
    }

    fn post(&self, job: Option<Job>) {
        *self.job.lock() = job;
        self.job.notify();
    }

    /// The caller holds the reservation.
    fn carry_out(&self, job: &mut (dyn FnMut() + Send)) {
        // SAFETY: this only forgets the lifetime, and the job has run before we return.
        self.post(Some(unsafe { std::mem::transmute::<&mut (dyn FnMut() + Send), Job>(job) }));
        self.wait_for(Option::is_none);
    }

    /// The caller must block signals while it has the reservation.
    pub fn reserve(&'static self) -> Reservation {
        Reservation { worker: self, _guard: self.reserved.lock() }
    }
}

impl Runner for Worker {
    fn run(&self, job: &mut (dyn FnMut() + Send)) {
        let _signals_blocked = Inside::enter();
        let _reserved = self.reserved.lock();
        self.carry_out(job);
    }
}

impl Runner for Reservation {
    fn run(&self, job: &mut (dyn FnMut() + Send)) {
        self.worker.carry_out(job);
    }
}

/// Gives this thread a table of its own, with copies of `kept`. It must not hold the program's pipes open.
pub fn leave_descriptors(kept: &[i32]) -> io::Result<()> {
    let first_free = kept.iter().max().map_or(0, |last| last + 1);
    // SAFETY: the calls take no pointers, and close only this thread's copies.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_close_range, first_free, u32::MAX, libc::CLOSE_RANGE_UNSHARE))?;
        for fd in (0..first_free).filter(|fd| !kept.contains(fd)) {
            libc::close(fd);
        }
        // A stray message must not land in the swap file.
        for _ in libc::STDIN_FILENO..=libc::STDERR_FILENO {
            Errno::result(libc::eventfd(0, libc::EFD_NONBLOCK))?;
        }
    }
    Ok(())
}
