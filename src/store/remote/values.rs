//! Which value each block goes in, and when a value is no longer needed.

use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::link::Link;
use super::seal::Key;
use super::transport::{Outgoing, Transport};
use crate::base::EXTENT;
use crate::store::real_queue::RealQueue;
use crate::store::request::Fetch;
use crate::store::{Block, Handle, Queue, Request, Store, is_zero};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::{LEAF, REMOTE_NUMBERS};

/// A handle has the index plus one in its lowest bits, then whether its value has other blocks, then the value.
const SHARES_VALUE: u64 = 1 << 10;
const VALUE_SHIFT: u32 = 11;

pub struct Remote {
    transport: Arc<Transport>,
    io_uring: bool,
    /// Apart from the tally, since getting more may take a round trip.
    numbers: Mutex<Range<u64>, REMOTE_NUMBERS>,
    tally: Mutex<Tally, LEAF>,
}

#[derive(Default)]
struct Tally {
    /// For each value of several blocks, how many are in use and how many it has.
    shared: FxHashMap<u64, (u16, u16)>,
    blocks: u64,
}

fn value_of(handle: Handle) -> u64 {
    handle.0.get() >> VALUE_SHIFT
}

fn index_of(handle: Handle) -> usize {
    (handle.0.get() % SHARES_VALUE) as usize - 1
}

impl Tally {
    fn add(&mut self, handle: Handle) {
        self.blocks += 1;
        if handle.0.get() & SHARES_VALUE != 0 {
            let (used, all) = self.shared.entry(value_of(handle)).or_default();
            (*used, *all) = (*used + 1, *all + 1);
        }
    }

    /// Returns whether it was the last of its value.
    fn remove(&mut self, handle: Handle) -> bool {
        if let Some((used @ 2.., _)) = self.shared.get_mut(&value_of(handle)) {
            *used -= 1;
            return false;
        }
        self.blocks -= self.shared.remove(&value_of(handle)).map_or(1, |(_, all)| all.into());
        true
    }
}

impl Remote {
    pub fn new(link: Box<dyn Link>, key: [u8; 16], block_size: usize, io_uring: bool) -> Self {
        let transport = Arc::new(Transport::new(link, Key(key), block_size));
        Self { transport, io_uring, numbers: Mutex::default(), tally: Mutex::default() }
    }

    fn next_number(&self) -> io::Result<u64> {
        let mut numbers = self.numbers.lock();
        if numbers.is_empty() {
            *numbers = self.transport.link.numbers()?;
        }
        let number = numbers.next().filter(|number| number.leading_zeros() >= VALUE_SHIFT);
        number.ok_or_else(|| io::Error::other("the job has used up the numbers for its values"))
    }
}

impl Store for Remote {
    fn name(&self) -> &str {
        self.transport.link.name()
    }

    fn remedy(&self, is_full: bool) -> &str {
        match is_full {
            true => "raise its maxmemory, add nodes, or free some keys there",
            false => "check the servers and the network",
        }
    }

    fn runs_anywhere(&self) -> bool {
        false
    }

    fn open_queue(&self) -> io::Result<Box<dyn Queue>> {
        RealQueue::open(self.io_uring, Some(self.transport.clone()))
    }

    fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Request>> {
        self.release(blocks.iter_mut().filter_map(|block| block.handle.replace(Handle::ZEROS)).collect());
        let (size, mut values, mut bytes) = (self.transport.block_size, Vec::new(), 0);
        let runs = blocks.chunk_by_mut(|a, b| a.number + 1 == b.number);
        for run in runs.flat_map(|run| run.chunks_mut(EXTENT / size)) {
            let kept: Vec<_> = run.iter_mut().filter(|block| !is_zero(block.data)).collect();
            if kept.is_empty() {
                continue;
            }
            let (value, flag) = (self.next_number()?, if kept.len() > 1 { SHARES_VALUE } else { 0 });
            values.push(Outgoing {
                value,
                addresses: kept.iter().map(|it| it.data.as_ptr() as usize).collect(),
            });
            bytes += kept.len() * size;
            let mut tally = self.tally.lock();
            for (index, block) in (0..).zip(kept) {
                tally.add(
                    *block
                        .handle
                        .insert(Handle(NonZeroU64::MIN.saturating_add(index) | flag | value << VALUE_SHIFT)),
                );
            }
        }
        let transport = self.transport.clone();
        // SAFETY: whoever submits a write vouches for its blocks, which are detached or the tier's own.
        let put = move || unsafe { transport.put(&values) };
        Ok(Vec::from_iter((bytes > 0).then(|| Request::Call(bytes, Box::new(put)))))
    }

    fn plan_read(&self, handles: &[Option<Handle>], address: usize) -> Vec<Request> {
        let (size, mut fetches) = (self.transport.block_size, Vec::<Fetch>::new());
        for (handle, address) in handles.iter().zip((address..).step_by(size)) {
            let Some(handle) = handle.filter(|&handle| handle != Handle::ZEROS) else { continue };
            let (value, first) = (value_of(handle), index_of(handle));
            match fetches.last_mut() {
                Some(last)
                    if (last.value, last.first + last.bytes / size, last.address + last.bytes)
                        == (value, first, address) =>
                {
                    last.bytes += size;
                }
                _ => fetches.push(Fetch { value, first, address, bytes: size }),
            }
        }
        fetches.into_iter().map(Request::Fetch).collect()
    }

    /// A fetch has opened the seals already.
    fn verify(&self, _: Handle, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn release(&self, mut handles: Vec<Handle>) {
        let mut tally = self.tally.lock();
        handles.retain(|&handle| handle != Handle::ZEROS && tally.remove(handle));
        drop(tally);
        if !handles.is_empty() {
            self.transport.link.forget(&Vec::from_iter(handles.into_iter().map(value_of)));
        }
    }

    fn stored_bytes(&self) -> u64 {
        self.tally.lock().blocks * self.transport.block_size as u64
    }
}

mod fork {
    use super::*;
    use crate::store::lease::{Lent, unpack};
    use crate::store::{Inheritance, Lease, Snapshots};

    struct Loan {
        key: Key,
        tally: Tally,
        values: Lease,
    }

    impl Lent for Loan {
        fn open(&self) -> io::Result<Inheritance> {
            self.values.open()
        }
    }

    impl Snapshots for Remote {
        fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
            let (mut tally, mut values) = (Tally::default(), Vec::new());
            for handle in handles.filter(|&handle| handle != Handle::ZEROS) {
                values.extend(Some(value_of(handle)).filter(|value| !tally.shared.contains_key(value)));
                tally.add(handle);
            }
            Ok(Box::new(Loan {
                key: *self.transport.key.lock(),
                tally,
                values: self.transport.link.lease(values)?,
            }))
        }

        fn inherit(&self, lease: Lease, inheritance: Inheritance) -> io::Result<()> {
            let Loan { key, tally, .. } = unpack(lease)?;
            (*self.transport.key.lock(), *self.tally.lock()) = (key, tally);
            self.transport.link.inherit(inheritance)
        }
    }
}
