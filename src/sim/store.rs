//! A store and a file in RAM, which answer late, out of order and sometimes not at all.

use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::kernel::{PAGE, SimKernel, bytes};
use crate::base::MILLISECOND;
use crate::store::lease::{Lent, unpack};
use crate::store::{
    Block, Doorbell, Handle, Inheritance, Lease, Piece, Queue, Request, Snapshots, Source, Store, is_zero,
};
use crate::sys::sched::{chance, fail, now, random, slow, use_descriptor, wait};
use crate::tier::Tier;

#[derive(Clone, Copy, Default)]
pub struct Failures {
    pub reads: bool,
    pub writes: bool,
}

#[derive(Default)]
pub struct Contents {
    /// Each block, and whether its write has been carried out.
    pub blocks: FxHashMap<NonZeroU64, (Box<[u8]>, bool)>,
    pub failures: Failures,
    handles: u64,
    full_until: u64,
}

#[derive(Clone)]
pub struct SimStore {
    kernel: SimKernel,
    contents: Arc<Mutex<Contents>>,
    /// Whether the buffers of its requests are in memory that `kernel` knows of.
    has_simulated_buffers: bool,
}

impl SimStore {
    pub fn new(kernel: SimKernel, failures: Failures) -> Self {
        let contents = Arc::new(Mutex::new(Contents { failures, ..Contents::default() }));
        Self { kernel, contents, has_simulated_buffers: true }
    }

    /// The same store, for a caller whose buffers are on the heap, as the tier's are.
    pub fn for_heap_buffers(&self) -> Arc<dyn Store> {
        Arc::new(Self { has_simulated_buffers: false, ..self.clone() })
    }

    /// A compressed tier in front of this store.
    pub fn start_tier(&self) -> Tier {
        Tier::start(self.for_heap_buffers(), true, PAGE).unwrap()
    }

    /// Nobody yields while they have this.
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.try_lock().expect("it is not held across a switch")
    }

    fn request(&self, len: usize, call: impl FnOnce(&Self) -> io::Result<()> + Send + 'static) -> Request {
        let store = self.clone();
        Request::Call(len, Box::new(move || call(&store)))
    }

    fn use_buffer(&self, range: Range<usize>, write: bool) {
        if self.has_simulated_buffers {
            self.kernel.use_buffer(range, write);
        } else {
            self.kernel.tables().note(if write { "read to the heap" } else { "write from the heap" });
        }
    }

    /// Reads `data` to `address`, unless that fails.
    fn read(&self, address: usize, data: &[u8]) -> io::Result<()> {
        self.use_buffer(address..address + data.len(), true);
        if self.contents().failures.reads && chance(200) {
            self.kernel.tables().note("failed read");
            bytes(address..address + data.len()).fill(0xEE);
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        bytes(address..address + data.len()).copy_from_slice(data);
        Ok(())
    }

    /// The bytes that a write takes from `range`. The disk fills up now and then, for a while.
    fn write(&self, range: Range<usize>) -> io::Result<&[u8]> {
        self.use_buffer(range.clone(), false);
        let mut contents = self.contents();
        if contents.failures.writes && chance(300) {
            contents.full_until = now() + random(|random| random.u64(1..80)) * MILLISECOND;
        }
        if contents.failures.writes && now() < contents.full_until {
            self.kernel.tables().note("failed write");
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        Ok(bytes(range))
    }

    fn block(&self, handle: Handle) -> (Box<[u8]>, bool) {
        let block = self.contents().blocks.get(&handle.0).cloned();
        block.unwrap_or_else(|| fail("a handle was used after its release"))
    }
}

impl Store for SimStore {
    fn name(&self) -> &str {
        "the simulated store"
    }

    fn open_queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(SimQueue {
            kernel: self.kernel.clone(),
            doorbell: Arc::new(Doorbell::new()?),
            jobs: Vec::new(),
        }))
    }

    fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Request>> {
        self.release(blocks.iter_mut().filter_map(|block| block.handle.replace(Handle::ZEROS)).collect());
        let plan = |block: &mut Block<'_>| {
            let address = block.data.as_ptr() as usize;
            let mut contents = self.contents();
            contents.handles += 1;
            let handle = *block.handle.insert(Handle(NonZeroU64::MIN.saturating_add(contents.handles)));
            contents.blocks.insert(handle.0, (block.data.into(), false));
            self.request(PAGE, move |store| {
                if *store.write(address..address + PAGE)? != *store.block(handle).0 {
                    fail("a block changed while it was being written");
                }
                store.contents().blocks.entry(handle.0).and_modify(|(_, is_written)| *is_written = true);
                Ok(())
            })
        };
        Ok(blocks.iter_mut().filter(|block| !is_zero(block.data)).map(plan).collect())
    }

    fn plan_read(&self, handles: &[Option<Handle>], address: usize) -> Vec<Request> {
        slow("planning a read");
        let plan = |(handle, address): (&Option<Handle>, usize)| {
            let handle = handle.filter(|&handle| handle != Handle::ZEROS)?;
            Some(self.request(PAGE, move |store| {
                let (mut data, true) = store.block(handle) else {
                    fail("a block was read that was never written")
                };
                if store.contents().failures.reads && chance(200) {
                    store.kernel.tables().note("corrupt read");
                    data[8] ^= 1;
                }
                store.read(address, &data)
            }))
        };
        handles.iter().zip((address..).step_by(PAGE)).filter_map(plan).collect()
    }

    fn verify(&self, handle: Handle, block: &[u8]) -> io::Result<()> {
        if *self.block(handle).0 == *block { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    fn release(&self, handles: Vec<Handle>) {
        use_descriptor("releasing blocks");
        let is_known =
            |handle: &Handle| *handle == Handle::ZEROS || self.contents().blocks.remove(&handle.0).is_some();
        if !handles.iter().all(is_known) {
            fail("a handle was released twice");
        }
    }

    fn trim(&self) {
        use_descriptor("trimming the store");
    }

    fn stored_bytes(&self) -> u64 {
        (self.contents().blocks.len() * PAGE) as u64
    }
}

/// Copies of the leased blocks, so that the parent may release its own.
#[derive(Clone)]
struct SimLease {
    blocks: FxHashMap<NonZeroU64, (Box<[u8]>, bool)>,
    /// How many handles the parent had made. The child goes on from there.
    handles: u64,
}

impl Lent for SimLease {
    fn open(&self) -> io::Result<Inheritance> {
        Ok(Inheritance::new(Vec::new(), ()))
    }

    fn copy_as_fork_would(&self) -> Lease {
        Box::new(self.clone())
    }
}

impl Snapshots for SimStore {
    fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
        slow("leasing blocks");
        let mut blocks = FxHashMap::default();
        for handle in handles.filter(|&handle| handle != Handle::ZEROS) {
            let block @ (_, true) = self.block(handle) else {
                fail("a block was leased before it was written")
            };
            blocks.insert(handle.0, block);
        }
        Ok(Box::new(SimLease { blocks, handles: self.contents().handles }))
    }

    fn inherit(&self, lease: Lease, inheritance: Inheritance) -> io::Result<()> {
        slow("inheriting blocks");
        let SimLease { blocks, handles } = unpack(lease)?;
        if self.contents().handles > 0 {
            fail("a store that was in use inherited blocks");
        }
        let mut contents = self.contents();
        contents.blocks = blocks;
        contents.handles = handles;
        inheritance.into_owner()
    }
}

struct SimQueue {
    kernel: SimKernel,
    doorbell: Arc<Doorbell>,
    /// With the time at which each is carried out.
    jobs: Vec<(u64, usize, Vec<Request>)>,
}

impl Queue for SimQueue {
    unsafe fn submit(&mut self, job: usize, requests: Vec<Request>) {
        slow("submitting I/O");
        let longest = if chance(20) { 3 * MILLISECOND } else { MILLISECOND / 5 };
        let latency = if requests.is_empty() { 0 } else { random(|random| random.u64(..longest)) };
        self.jobs.push((now() + latency, job, requests));
    }

    fn finished(&mut self) -> Option<(usize, io::Result<()>)> {
        let (_, job, requests) = self.jobs.remove(self.jobs.iter().position(|&(due, ..)| due <= now())?);
        let run = |request| match request {
            Request::Call(_, call) => call(),
            _ => unreachable!("the simulated store plans nothing else"),
        };
        Some((job, requests.into_iter().map(run).fold(Ok(()), Result::and)))
    }

    fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Option<Duration>) {
        let due = self.jobs.iter().map(|(due, ..)| Duration::from_nanos(due.saturating_sub(now())));
        let patience = due.chain(timeout).min().unwrap_or(Duration::MAX);
        wait(patience, || self.doorbell.is_rung() || also.is_some() && self.kernel.has_events());
        // That answers the bell. It must be rung, or the real wait would block.
        self.doorbell.ring();
        self.doorbell.wait([None; 2], None);
    }

    fn doorbell(&self) -> Arc<Doorbell> {
        self.doorbell.clone()
    }
}

#[derive(Clone)]
pub struct SimFile {
    store: SimStore,
    bytes: Arc<Mutex<Vec<u8>>>,
}

impl SimFile {
    /// It fails when and as `store` does.
    pub fn new(store: &SimStore, bytes: Vec<u8>) -> Self {
        Self { store: store.clone(), bytes: Arc::new(Mutex::new(bytes)) }
    }

    pub fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.bytes.try_lock().expect("it is not held across a switch")
    }
}

impl Source for SimFile {
    fn name(&self) -> &str {
        "the simulated file"
    }

    fn window(&self) -> Range<usize> {
        0..self.bytes().len()
    }

    fn plan_read(&self, offsets: Range<usize>, address: usize) -> Request {
        let file = self.clone();
        self.store.request(offsets.len(), move |store| {
            let data = file.bytes()[offsets].to_vec();
            store.read(address, &data)
        })
    }

    fn read_page(&self, offset: usize) -> io::Result<Vec<u8>> {
        slow("reading a file");
        Ok(self.bytes()[offset..offset + PAGE].to_vec())
    }

    fn plan_write(&self, pieces: &[Piece]) -> io::Result<Vec<Request>> {
        slow("planning a write");
        let plan = |piece: &Piece| {
            let file = self.clone();
            let offsets = piece.offsets.clone();
            let address = piece.address;
            self.store.request(offsets.len(), move |store| {
                let data = store.write(address..address + offsets.len())?;
                file.bytes()[offsets].copy_from_slice(data);
                Ok(())
            })
        };
        Ok(pieces.iter().map(plan).collect())
    }

    fn sync(&self) -> io::Result<()> {
        slow("syncing a file");
        Ok(())
    }
}
