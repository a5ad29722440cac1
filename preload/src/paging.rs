//! A process's pager, out of the program's reach.
//!
//! Programs close descriptors that they do not know, and closing the pager's would turn evicted pages
//! into zeros. So the pager is built on a thread that has a descriptor table of its own, and every
//! call into it runs there.

use std::io;
use std::sync::Arc;

use nix::errno::Errno;
use pagetide::Pager;
use pagetide::internals::{Heap, Runner};

use crate::journal::Journal;
use crate::pins::Pins;
use crate::settings::Settings;
use crate::worker::Worker;

pub struct Paging {
    pub heap: Heap,
    pub service: &'static Worker,
    pub pins: Pins,
    journal: Option<Arc<Journal>>,
}

impl Paging {
    /// The pager's table gets copies of the descriptors `kept`, and of no others.
    pub fn start(settings: &Settings, kept: &[i32]) -> io::Result<Self> {
        let service = Worker::start("pagetide-heap")?;
        <dyn Runner>::call(service, || {
            leave_descriptors(kept)?;
            let builder = Pager::builder().budget(settings.budget);
            let pager =
                settings.swap_dir.iter().fold(builder, |builder, dir| builder.swap_dir(dir)).build()?;
            let journal = settings.journal.as_ref().and_then(|path| Journal::start(path, &pager));
            let heap = Heap::new(pager, service);
            heap.expect_forks();
            Ok(Self { heap, service, pins: Pins::default(), journal })
        })
    }

    pub fn record_last_sample(&self) {
        if let Some(journal) = &self.journal {
            self.service.run(&mut || journal.record());
        }
    }
}

/// Gives this thread a table of its own. It must not hold the program's pipes open.
fn leave_descriptors(kept: &[i32]) -> io::Result<()> {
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
