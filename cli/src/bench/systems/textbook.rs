//! The pager of the userfaultfd manual page: one handler thread, one copy a fault, first in first
//! out. It reads through the page cache, which no budget limits.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{process, thread};

use anyhow::{Context, Result};
use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};
use userfaultfd::{Event, Uffd, UffdBuilder};

use super::memory::{self, Memory};
use super::rig::{Rig, Unavailable};
use crate::bench::pattern::{PAGE, WORD};
use crate::bench::trial::Sample;

struct Paged {
    uffd: Uffd,
    map: MmapRaw,
    file: File,
}

impl Memory for Arc<Paged> {
    fn words(&self) -> &[u64] {
        // SAFETY: the mapping lives as long as `self`, and the handler gives a page the same bytes
        // every time, so the slice never appears to change.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.map.len() / WORD) }
    }
}

impl Paged {
    /// Serves faults until an error.
    fn serve(&self, page_size: usize, frames: usize) -> Result<std::convert::Infallible> {
        let mut buffer = vec![0; page_size];
        let mut arrivals = VecDeque::new();
        let mut resident = vec![false; self.map.len().div_ceil(page_size)];
        let extent = |page: usize| (page * page_size, page_size.min(self.map.len() - page * page_size));
        loop {
            let Some(Event::Pagefault { addr, .. }) = self.uffd.read_event()? else { continue };
            let page = (addr.addr() - self.map.as_ptr().addr()) / page_size;
            let (offset, len) = extent(page);
            let start = self.map.as_mut_ptr().wrapping_add(offset).cast();
            if std::mem::replace(&mut resident[page], true) {
                self.uffd.wake(start, len)?;
                continue;
            }
            if arrivals.len() >= frames
                && let Some(oldest) = arrivals.pop_front()
            {
                let (offset, len) = extent(oldest);
                // SAFETY: the next touch brings the same bytes back.
                unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, len)? };
                resident[oldest] = false;
            }
            self.file.read_exact_at(&mut buffer[..len], offset as u64)?;
            // SAFETY: both ranges are `len` bytes long, and the destination is absent and registered.
            unsafe { self.uffd.copy(buffer.as_ptr().cast(), start, len, true)? };
            arrivals.push_back(page);
        }
    }
}

pub fn run(rig: &mut Rig) -> Result<Sample> {
    let (setup, row) = (&rig.trial.setup, rig.trial.row);
    let uffd = (UffdBuilder::new().close_on_exec(true).user_mode_only(true).create())
        .context(Unavailable("the userfaultfd crate got no descriptor"))?;
    let map = MmapRaw::from(MmapOptions::new().len(rig.trial.len()).no_reserve_swap().map_anon()?);
    uffd.register(map.as_mut_ptr().cast(), map.len())?;
    let file = rig.file.try_clone()?;
    rig.advise_order(&file)?;

    let mut paged = Arc::new(Paged { uffd, map, file });
    let page_size = setup.page_size_bytes.unwrap_or(PAGE);
    let (handler, frames) = (Arc::clone(&paged), setup.budget(row) / page_size);
    thread::Builder::new().spawn(move || {
        let Err(error) = handler.serve(page_size, frames);
        // Returning would leave the reader waiting for ever.
        eprintln!("the textbook pager failed: {error:#}");
        process::exit(1);
    })?;
    memory::run(rig, &mut paged)
}
