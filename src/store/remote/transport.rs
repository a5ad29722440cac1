//! Moves blocks between memory and a link, sealing and opening them on the way.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::link::{Link, Part, Session};
use super::seal::{Key, TAG};
use crate::base::tuning::remote::{HASTE_REST, MOST_SESSIONS, PIECE_BYTES};
use crate::store::request::{Fetch, Fetcher};
use crate::sys::lock::{Monitor, Mutex};
use crate::sys::lock_order::LEAF;
use crate::sys::sched::now;
use crate::sys::thread::Inside;

pub struct Transport {
    pub link: Box<dyn Link>,
    /// A forked child takes over its parent's.
    pub key: Mutex<Key, LEAF>,
    pub block_size: usize,
    /// The sessions that nobody is using: patient ones, and hasty ones.
    idle: [Mutex<Vec<Box<dyn Session>>, LEAF>; 2],
    /// The patient ones in use.
    busy: Monitor<usize, LEAF>,
    no_haste_until: AtomicU64,
}

/// A new value, and where its blocks are.
pub struct Outgoing {
    pub value: u64,
    pub addresses: Vec<usize>,
}

impl Transport {
    pub fn new(link: Box<dyn Link>, key: Key, block_size: usize) -> Self {
        Self {
            link,
            key: Mutex::new(key),
            block_size,
            idle: Default::default(),
            busy: Monitor::new(0),
            no_haste_until: 0.into(),
        }
    }

    fn with_session(
        &self,
        haste: bool,
        work: impl FnOnce(&mut dyn Session) -> io::Result<()>,
    ) -> io::Result<()> {
        // A worker must not be given paged memory by the program's allocator.
        let (_inside, idle) = (Inside::enter(), &self.idle[usize::from(haste)]);
        if !haste {
            *self.busy.lock_when(Duration::MAX, |&busy| busy < MOST_SESSIONS) += 1;
        }
        let known = idle.lock().pop();
        let result = known.map_or_else(|| self.link.open(haste), Ok).and_then(|mut session| {
            let result = work(&mut *session);
            idle.lock().push(session);
            result
        });
        if !haste {
            *self.busy.lock() -= 1;
            self.busy.notify();
        }
        result
    }

    fn part(&self, value: u64, first: usize, blocks: usize) -> Part {
        Part { value, bytes: first * (self.block_size + TAG)..(first + blocks) * (self.block_size + TAG) }
    }

    /// # Safety
    /// The blocks must be valid, and must not change: a second try seals them under the same nonces.
    pub unsafe fn put(&self, values: &[Outgoing]) -> io::Result<()> {
        let (key, size) = (*self.key.lock(), self.block_size);
        let parts: Vec<_> = values.iter().map(|it| self.part(it.value, 0, it.addresses.len())).collect();
        let body = |part: usize, out: &mut dyn io::Write| {
            let (Outgoing { value, addresses }, mut sealed) = (&values[part], vec![0; size + TAG]);
            addresses.iter().enumerate().try_for_each(|(index, &address)| {
                // SAFETY: the caller vouches for the block.
                key.seal(
                    *value,
                    index,
                    unsafe { std::slice::from_raw_parts(address as *const u8, size) },
                    &mut sealed,
                );
                out.write_all(&sealed)
            })
        };
        self.with_session(false, |session| session.put(&parts, &body))
    }
}

impl Fetcher for Transport {
    unsafe fn fetch(&self, fetches: &[Fetch], haste: bool) -> io::Result<()> {
        if haste && now() < self.no_haste_until.load(Relaxed) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let (key, size, step) = (*self.key.lock(), self.block_size, PIECE_BYTES.max(self.block_size));
        let cut = |whole: Fetch| {
            (0..whole.bytes).step_by(step).map(move |at| Fetch {
                first: whole.first + at / size,
                address: whole.address + at,
                bytes: step.min(whole.bytes - at),
                ..whole
            })
        };
        let pieces: Vec<_> = fetches.iter().copied().flat_map(cut).collect();
        let parts: Vec<_> = pieces.iter().map(|it| self.part(it.value, it.first, it.bytes / size)).collect();
        let mut faults = vec![Some("the server did not answer for it"); parts.len()];
        let mut sink = |part: usize, reply: &[u8]| {
            let Fetch { value, first, address, bytes } = pieces[part];
            // SAFETY: the caller vouches for the buffer.
            let blocks =
                unsafe { std::slice::from_raw_parts_mut(address as *mut u8, bytes) }.chunks_mut(size);
            let mut pairs = (first..).zip(reply.chunks(size + TAG).zip(blocks));
            let is_intact = reply.len() == parts[part].bytes.len()
                && pairs.all(|(index, (sealed, block))| key.open(value, index, sealed, block));
            faults[part] = match reply {
                [] => Some("the server no longer has it"),
                _ => (!is_intact).then_some("what the server has is altered, stale or another page"),
            };
        };
        self.with_session(haste, |session| session.get(&parts, &mut sink))
            .inspect_err(|_| self.no_haste_until.store(now() + HASTE_REST, Relaxed))?;
        faults
            .into_iter()
            .flatten()
            .next()
            .map_or(Ok(()), |it| Err(io::Error::new(io::ErrorKind::InvalidData, it)))
    }
}
