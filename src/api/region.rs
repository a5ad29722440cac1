//! A range of paged memory.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, Deref, DerefMut, Range, RangeBounds};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use bytemuck::Pod;

use super::kind::{Anonymous, MutableKind, Writable};
use super::pin::Pin;
use super::shared::Shared;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::settings::{Advice, Changes};
use crate::base::stats::Stats;
use crate::control::{self, Pff};
use crate::engine::snapshot::{Image, Unwritten};
use crate::engine::{Area, Engine, OwnedArea};
use crate::sys::thread::Inside;

/// Memory that may be far larger than its pager's budget, used as an ordinary `[u8]`.
///
/// `K` is its kind: [`Anonymous`], or [`ReadOnly`](crate::ReadOnly) or [`Writable`] for a file.
/// Ranges are in bytes and need not be aligned.
///
/// ```
/// let pager = pagetide::Pager::builder().budget(16 << 20).build()?;
/// let mut region = pager.region(32 << 20)?;
/// let words = region.view_mut::<u64>();
/// for (index, word) in words.iter_mut().enumerate() {
///     *word = !(index as u64);
/// }
/// words.sort_unstable();
/// assert_eq!(words.last(), Some(&u64::MAX));
/// # Ok::<(), pagetide::Error>(())
/// ```
///
/// # System calls
/// For an ordinary user, a system call that is given an absent page fails with `EFAULT`. Either
/// [`pin`](Self::pin) the range first, or go through a [`Cursor`](crate::Cursor), which always works.
///
/// # Forks
/// A forked child has no access: touching the region raises `SIGSEGV`, fallible methods return
/// [`ErrorKind::Forked`], and the others do nothing.
pub struct Region<K = Anonymous> {
    owned: OwnedArea,
    /// After the area, whose drop needs the threads.
    _pager: Arc<Shared>,
    /// Where the first byte is in the area. Only a file mapped from within a page has it above zero.
    head: usize,
    len: usize,
    kind: PhantomData<fn() -> K>,
}

impl<K> Region<K> {
    pub(super) fn new(owned: OwnedArea, pager: Arc<Shared>, head: usize, len: usize) -> Self {
        Self { owned, _pager: pager, head, len, kind: PhantomData }
    }

    fn engine(&self) -> &Arc<Engine> {
        self.owned.engine()
    }

    pub(crate) fn area(&self) -> &Arc<Area> {
        self.owned.area()
    }

    /// How long the region can become without moving.
    pub(crate) fn capacity(&self) -> usize {
        self.owned.capacity()
    }

    /// The region as a slice of `T`. Bytes at the end that make no whole `T` are left out.
    ///
    /// # Panics
    /// If `T` has no size, or the region is not aligned for it, as a file mapped from an odd offset is not.
    pub fn view<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&self[..self.len - self.len % size_of::<T>()])
    }

    /// Starts loading `range` in the background, and returns at once.
    ///
    /// This is a hint. What lies outside the region, or beyond half of the budget, is ignored.
    pub fn prefetch(&self, range: impl RangeBounds<usize>) {
        let (start, end) = self.bounds(&range);
        let range = start.unwrap_or(usize::MAX)..end.unwrap_or(usize::MAX).min(self.len);
        if let (false, Ok(_inside)) = (range.is_empty(), self.enter()) {
            self.engine().prefetch(self.area(), self.pages_around(range));
        }
    }

    /// Keeps `range` resident, and writable if the region is, until the [`Pin`] is dropped.
    ///
    /// System calls on pinned memory work for any user. Pinned pages count against the budget.
    ///
    /// Even root must hold a pin while the kernel refers to the pages after `vmsplice` or a zero-copy send,
    /// and during direct I/O on a network filesystem or without
    /// [`Mechanism::PageMove`](crate::Mechanism::PageMove). Otherwise that I/O may see other data, or be lost.
    ///
    /// ```
    /// use std::io::Read;
    ///
    /// let pager = pagetide::Pager::builder().budget(16 << 20).build()?;
    /// let mut region = pager.region(1 << 30)?;
    /// let pin = region.pin(0..4096)?;
    /// std::fs::File::open("/dev/urandom")?.read_exact(&mut region[..4096])?;
    /// drop(pin);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the range is out of bounds, the pins together would leave too little of the budget or the
    /// resident maximum, or a page cannot be read.
    pub fn pin(&self, range: impl RangeBounds<usize>) -> Result<Pin> {
        Pin::new(self.engine(), self.area(), self.pages_around(self.checked(&range)?))
    }

    /// Says how `range` will be used.
    ///
    /// # Errors
    /// If the range is out of bounds.
    pub fn advise(&self, range: impl RangeBounds<usize>, advice: Advice) -> Result<()> {
        let pages = self.pages_around(self.checked(&range)?);
        let _inside = self.enter()?;
        self.engine().advise(self.area(), pages, advice);
        Ok(())
    }

    /// Evicts the pages of `range` that are not pinned, and waits until they are out. Contents are kept.
    ///
    /// # Errors
    /// If the range is out of bounds, or a write fails; the pages concerned stay in RAM.
    pub fn page_out(&self, range: impl RangeBounds<usize>) -> Result<()> {
        let pages = self.pages_around(self.checked(&range)?);
        let inside = self.enter()?;
        self.engine().page_out(self.area(), pages, &inside)
    }

    /// Changes how the region's share of the budget follows its fault rate.
    ///
    /// # Errors
    /// If the settings make no sense.
    pub fn set_pff(&self, pff: Pff) -> Result<()> {
        control::validate(&pff).map_err(|message| Error::new(ErrorKind::InvalidInput, message))?;
        let _inside = self.enter()?;
        self.engine().set_pff(self.area(), pff);
        Ok(())
    }

    /// The number that stands for this region in a [`Recording`](crate::Recording). No other region of
    /// the process has it.
    pub fn id(&self) -> u64 {
        self.area().id()
    }

    /// What this region has done, and what it holds now.
    pub fn stats(&self) -> Stats {
        self.enter().map(|_inside| self.engine().stats(Some(self.area()))).unwrap_or_default()
    }

    fn enter(&self) -> Result<Inside> {
        self.engine().enter()
    }

    /// The ends of `range`, or `None` for one that overflows.
    fn bounds(&self, range: &impl RangeBounds<usize>) -> (Option<usize>, Option<usize>) {
        let start = match range.start_bound() {
            Bound::Included(&start) => Some(start),
            Bound::Excluded(start) => start.checked_add(1),
            Bound::Unbounded => Some(0),
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.checked_add(1),
            Bound::Excluded(&end) => Some(end),
            Bound::Unbounded => Some(self.len),
        };
        (start, end)
    }

    fn checked(&self, range: &impl RangeBounds<usize>) -> Result<Range<usize>> {
        match self.bounds(range) {
            (Some(start), Some(end)) if start <= end && end <= self.len => Ok(start..end),
            (start, end) => {
                let (start, end, len) = (start.unwrap_or(usize::MAX), end.unwrap_or(usize::MAX), self.len);
                let message = format!("the range {start}..{end} is out of bounds; give one within 0..{len}");
                Err(Error::new(ErrorKind::OutOfBounds, message))
            }
        }
    }

    /// The area's pages that `range` touches.
    fn pages_around(&self, range: Range<usize>) -> Range<usize> {
        let (start, page) = (self.head + range.start, self.area().page_size());
        let start = start - start % page;
        start..if range.is_empty() { start } else { (self.head + range.end).next_multiple_of(page) }
    }

    /// The first byte. Unlike `as_ptr`, this makes no reference to the contents on the way.
    pub(crate) fn address(&self) -> *mut u8 {
        (self.owned.address() + self.head) as *mut u8
    }

    pub(crate) fn raw_parts(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.address(), self.len)
    }
}

impl<K: MutableKind> Region<K> {
    /// The region as a mutable slice of `T`.
    ///
    /// # Panics
    /// As [`view`](Self::view).
    pub fn view_mut<T: Pod>(&mut self) -> &mut [T] {
        let len = self.len - self.len % size_of::<T>();
        bytemuck::cast_slice_mut(&mut self[..len])
    }
}

impl Region<Anonymous> {
    /// Makes `range` read as zeros again, and gives back its RAM and disk. Pinned pages stay pinned.
    ///
    /// ```
    /// let pager = pagetide::Pager::builder().budget(16 << 20).build()?;
    /// let mut region = pager.region(1 << 20)?;
    /// region.fill(1);
    /// region.discard(..)?;
    /// assert_eq!(region.stats().resident_bytes, 0);
    /// assert_eq!(region[4321], 0);
    /// # Ok::<(), pagetide::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the range is out of bounds.
    pub fn discard(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        // SAFETY: `&mut self` excludes every other use.
        unsafe { self.discard_shared(range) }
    }

    /// # Safety
    /// Nobody else may use the bytes of `range` meanwhile. The rest of the region may be in use.
    pub(crate) unsafe fn discard_shared(&self, range: impl RangeBounds<usize>) -> Result<()> {
        let (range, page) = (self.checked(&range)?, self.area().page_size());
        let end = if range.end == self.len {
            range.end.next_multiple_of(page)
        } else {
            range.end - range.end % page
        };
        let pages = range.start.next_multiple_of(page)..end;
        {
            let _inside = self.enter()?;
            if !pages.is_empty() {
                self.engine().discard(self.area(), pages.clone());
            }
        }
        let head = range.start..pages.start.min(range.end);
        for edge in [pages.end.clamp(head.end, range.end)..range.end, head] {
            // SAFETY: the edge lies in `range`, which the caller has to itself.
            let edge = unsafe { std::slice::from_raw_parts_mut(self.address().add(edge.start), edge.len()) };
            // Looking first keeps a clean page clean.
            if !crate::store::is_zero(edge) {
                edge.fill(0);
            }
        }
        Ok(())
    }

    /// Changes the length. New bytes are zeros. Growing may move the region to another address, but
    /// reads and writes nothing.
    ///
    /// # Errors
    /// If the region must move while part of it is pinned, or as [`Pager::region`](crate::Pager::region).
    /// It then keeps its length and contents.
    pub fn resize(&mut self, len: usize) -> Result<()> {
        {
            let _inside = self.enter()?;
            self.owned.resize(len)?;
        }
        if len < self.len {
            // The rest of the last page must read as zeros if the region grows again.
            let page_end = len.next_multiple_of(self.area().page_size());
            self.discard(len..page_end.min(self.len))?;
        }
        self.len = len;
        Ok(())
    }

    /// Gives an empty region the addresses and contents of `image`, but for what is returned.
    ///
    /// # Safety
    /// As for [`Image::restore`].
    pub(crate) unsafe fn restore(&mut self, image: Image) -> Result<Unwritten> {
        // SAFETY: the caller makes the same promise.
        let (len, unwritten) = unsafe { image.restore(&mut self.owned) }?;
        self.resize(len).map(|()| unwritten)
    }
}

impl Region<Writable> {
    /// Writes the changes in `range` to the file. When this returns they are durable.
    ///
    /// ```
    /// use pagetide::{FileMode, Pager};
    ///
    /// let pager = Pager::builder().budget(16 << 20).build()?;
    /// let file = tempfile::tempfile()?;
    /// file.set_len(1 << 20)?;
    /// // SAFETY: nobody else has the file.
    /// let mut log = unsafe { pager.map_file(&file, FileMode::WriteOnFlush)? };
    /// log[8..13].copy_from_slice(b"entry");
    /// log[0] = 1;
    /// log.flush(8..13)?; // the entry is on disk
    /// log.flush(0..1)?; // before the count that points to it
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the range is out of bounds, the region is copy-on-write, or the file cannot be written or was
    /// truncated. The region keeps what could not be written, and a later flush tries it again.
    pub fn flush(&self, range: impl RangeBounds<usize>) -> Result<()> {
        let range = self.checked(&range)?;
        let inside = self.enter()?;
        if self.area().backing().changes() == Changes::ToSwap {
            let message = "a copy-on-write region never changes its file or source; map a file as ReadWrite or WriteOnFlush";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        if range.is_empty() {
            Ok(())
        } else {
            self.engine().flush(self.area(), self.head + range.start..self.head + range.end, &inside)
        }
    }
}

impl<K> Deref for Region<K> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped while `owned` lives, and paging changes no byte that a thread can
        // see. For a file, whoever mapped it has promised that nobody else changes it.
        unsafe { &*self.raw_parts() }
    }
}

impl<K: MutableKind> DerefMut for Region<K> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes every other reference.
        unsafe { &mut *self.raw_parts() }
    }
}

impl<K> AsRef<[u8]> for Region<K> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<K: MutableKind> AsMut<[u8]> for Region<K> {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

// A panic cannot leave the engine half changed: under one of its locks, it ends the process.
impl<K> UnwindSafe for Region<K> {}
impl<K> RefUnwindSafe for Region<K> {}

impl<K> fmt::Debug for Region<K> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Region").field("address", &self.address()).field("len", &self.len).finish()
    }
}
