//! What the disk can do: `O_DIRECT` through io_uring, with many requests in flight.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use io_uring::{IoUring, opcode, types};

use super::rig::{Rig, Unavailable, page_offset};
use crate::bench::catalog::Row;
use crate::bench::disk::{self, Buffer};
use crate::bench::pattern::{self, HUGE_PAGE, PAGE, PAGE_WORDS, WORD};
use crate::bench::trial::{Sample, Work};

const STREAM_DEPTH: usize = 8;
const RANDOM_DEPTH: usize = 32;

/// A request in flight.
#[derive(Clone, Copy)]
struct Request {
    /// The first word of a streamed block, or the word that is visited.
    word: usize,
    offset: usize,
    len: usize,
    write: bool,
    started: Instant,
}

/// A ring with one block of memory for each request in flight.
struct Queue {
    ring: IoUring,
    file: File,
    block: usize,
    /// Never freed, since after an error the kernel may still be filling them.
    blocks: Vec<&'static mut [u64]>,
    slots: Vec<Option<Request>>,
}

impl Queue {
    fn new(file: &File, depth: usize, block: usize) -> Result<Self> {
        let file = disk::reopen_direct(file).context(Unavailable("no O_DIRECT on this filesystem"))?;
        let ring = IoUring::new(depth as u32).context(Unavailable("no io_uring"))?;
        let blocks = Box::leak(Box::new(Buffer::new(depth * block)?)).chunks_mut(block / WORD).collect();
        Ok(Self { ring, file, block, blocks, slots: vec![None; depth] })
    }

    /// The first `len` bytes of the block of a slot that has no request in flight.
    fn words(&mut self, slot: usize, len: usize) -> &mut [u64] {
        assert!(self.slots[slot].is_none());
        &mut self.blocks[slot][..len / WORD]
    }

    fn start(&mut self, slot: usize, request: Request) -> Result<()> {
        let (fd, len, offset) = (types::Fd(self.file.as_raw_fd()), request.len as u32, request.offset as u64);
        let block = self.words(slot, request.len).as_mut_ptr().cast();
        let entry = if request.write {
            opcode::Write::new(fd, block, len).offset(offset).build()
        } else {
            opcode::Read::new(fd, block, len).offset(offset).build()
        };
        self.slots[slot] = Some(request);
        // SAFETY: the block is never freed, and `words` withholds it until the request ends.
        unsafe { self.ring.submission().push(&entry.user_data(slot as u64))? };
        // At once, since waiting for a batch would let the disk's queue drain.
        self.ring.submit()?;
        Ok(())
    }

    /// Waits for a request to end. `None` if there is none in flight.
    fn finished(&mut self) -> Result<Option<(usize, Request)>> {
        while self.slots.iter().any(Option::is_some) {
            let Some(done) = self.ring.completion().next() else {
                match self.ring.submit_and_wait(1) {
                    Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error.into()),
                    _ => continue,
                }
            };
            let slot = done.user_data() as usize;
            let request = self.slots[slot].take().context("a completion for no request")?;
            let moved =
                usize::try_from(done.result()).map_err(|_| io::Error::from_raw_os_error(-done.result()))?;
            ensure!(moved == request.len, "the disk moved {moved} of {} bytes", request.len);
            return Ok(Some((slot, request)));
        }
        Ok(None)
    }
}

pub fn run(rig: &mut Rig) -> Result<Sample> {
    let mut queue = if rig.trial.row.samples_pages() {
        Queue::new(rig.file, RANDOM_DEPTH, PAGE)?
    } else {
        Queue::new(rig.file, STREAM_DEPTH, HUGE_PAGE)?
    };
    let mut sample = rig.time(|| work(rig, &mut queue))?;
    rig.verify_file(&mut sample)?;
    Ok(sample)
}

fn work(rig: &Rig, queue: &mut Queue) -> Result<Work> {
    let (row, len, block) = (rig.trial.row, rig.trial.len(), queue.block);
    let (amount, mut words): (_, Box<dyn Iterator<Item = usize>>) = if row.samples_pages() {
        (rig.sampled.len(), Box::new(rig.sampled.iter().copied()))
    } else {
        (len, Box::new((0..len / WORD).step_by(block / WORD)))
    };
    let mut start_next = |queue: &mut Queue, slot| {
        let Some(word) = words.next() else { return Ok(()) };
        let (offset, write) = (page_offset(word), row == Row::Fill);
        let len = block.min(len - offset);
        if write {
            pattern::generate(queue.words(slot, len), offset);
        }
        queue.start(slot, Request { word, offset, len, write, started: Instant::now() })
    };

    let mut work = Work::new(amount, 0);
    (0..queue.slots.len()).try_for_each(|slot| start_next(queue, slot))?;
    while let Some((slot, request)) = queue.finished()? {
        let data = queue.words(slot, request.len);
        let visited = request.word % PAGE_WORDS;
        work.checksum = work.checksum.wrapping_add(match row {
            _ if request.write => 0,
            Row::Scan => pattern::sum(data, request.offset),
            Row::Update => pattern::weigh(rig.stamp.apply(&mut data[visited]), request.word),
            _ => pattern::weigh(data[visited], request.word),
        });
        if row == Row::Update && !request.write {
            queue.start(slot, Request { write: true, ..request })?;
            continue;
        }
        if row.samples_pages() {
            work.access_times.push(request.started.elapsed());
        }
        start_next(queue, slot)?;
    }
    Ok(work)
}
