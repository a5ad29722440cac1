//! Where bytes go when they leave RAM, and where they come from.
//!
//! A [`Store`] keeps the blocks that a pager evicts. A [`Source`] is what a file region shows. Neither
//! moves bytes itself: each plans [`Request`]s, which one of the store's queues carries out.

pub mod choice;
pub mod file;
pub mod fingerprint;
pub mod lease;
pub mod nowhere;
pub mod queue;
mod real_queue;
#[cfg(feature = "redis")]
pub mod redis;
pub mod remote;
mod request;
pub mod supplied;
pub mod swap;
pub mod swap_dir;

use std::io;
use std::num::NonZeroU64;
use std::ops::Range;

pub use swapfile::{Doorbell, Injector, is_zero};

pub use self::lease::{Inheritance, Lease};
pub use self::request::Request;

pub use self::queue::Queue;

/// Names a stored block. Only its store knows what the number means.
///
/// A store never makes one whose lower half is zero. Those are left for its caller to name blocks with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(pub NonZeroU64);

impl Handle {
    /// A block of zeros, which takes no room and no read.
    pub const ZEROS: Self = Self(NonZeroU64::MAX);
}

/// A block on its way to a store.
pub struct Block<'a> {
    /// Its place in its region. Blocks with consecutive numbers are likely to be read together.
    pub number: u64,
    pub data: &'a [u8],
    pub handle: Option<Handle>,
}

/// Keeps equal-sized blocks for one pager. Any thread may call it, and none holds a region's lock.
pub trait Store: Snapshots + Send + Sync {
    /// What messages call it.
    fn name(&self) -> &str;

    /// What messages advise when it fails, or is full.
    fn remedy(&self, is_full: bool) -> &str {
        file_remedy(is_full)
    }

    /// Whether a faulting thread may carry out its reads, in a signal handler and on whatever stack it has.
    fn runs_anywhere(&self) -> bool {
        true
    }

    /// A queue for one thread, which takes the requests of sources too.
    fn open_queue(&self) -> io::Result<Box<dyn Queue>>;

    /// Reuses or frees each block's old handle, gives it a new one, and plans the writes that make that
    /// true. `blocks` are in order of number.
    ///
    /// If this or one of the requests fails, neither contents can be read back: release the handles.
    fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Request>>;

    /// Plans reading consecutive blocks to `address`. Zeros and blocks without a handle are left alone.
    fn plan_read(&self, handles: &[Option<Handle>], address: usize) -> Vec<Request>;

    /// Fails unless `block`, which has been read, is what was written.
    fn verify(&self, handle: Handle, block: &[u8]) -> io::Result<()>;

    fn release(&self, handles: Vec<Handle>);

    /// Gives the room of released blocks back, except what is reserved.
    fn trim(&self) {}

    /// Sets room aside for `bytes` more, so that writing that much cannot find the store full.
    fn reserve(&self, _bytes: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "only a disk can set room aside"))
    }

    fn unreserve(&self, _bytes: u64) {}

    /// The bytes of the blocks that it has.
    fn stored_bytes(&self) -> u64;
}

pub fn file_remedy(is_full: bool) -> &'static str {
    if is_full { "free some space there" } else { "check the disk and the file" }
}

/// Lets a forked child read its parent's blocks as they were at the fork.
pub trait Snapshots {
    /// Lets leases be opened even after the process has given up root.
    fn expect_leases(&self) {}

    /// Keeps `handles` readable for another process. No write may be in flight or begin meanwhile.
    fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease>;

    /// Makes the handles of a lease valid in this store, which must be unused.
    fn inherit(&self, lease: Lease, inheritance: Inheritance) -> io::Result<()>;
}

/// Part of a region, on its way to its source.
pub struct Piece {
    pub offsets: Range<usize>,
    pub address: usize,
    /// The program may write to it meanwhile.
    pub is_mapped: bool,
}

/// The bytes that a region starts with. Offsets are the region's.
pub trait Source: Send + Sync {
    /// What messages call it.
    fn name(&self) -> &str;

    /// What messages advise when it fails, or is full.
    fn remedy(&self, is_full: bool) -> &str {
        file_remedy(is_full)
    }

    /// See [`Store::runs_anywhere`].
    fn runs_anywhere(&self) -> bool {
        true
    }

    /// The offsets that the program asked for. No other byte is written, and those after it read as zeros.
    fn window(&self) -> Range<usize>;

    /// Plans reading whole blocks that begin before the end of the window.
    fn plan_read(&self, offsets: Range<usize>, address: usize) -> Request;

    /// Reads one of the system's pages, and waits for it.
    fn read_page(&self, offset: usize) -> io::Result<Vec<u8>>;

    /// Plans writing pieces that lie within the window, and are in order.
    fn plan_write(&self, pieces: &[Piece]) -> io::Result<Vec<Request>>;

    /// Makes every finished write durable.
    fn sync(&self) -> io::Result<()>;

    /// Its region is being dropped. One of the pager's threads may be the last to let go of the source itself.
    fn close(&self) {}
}
