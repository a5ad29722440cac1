//! The settings of a region.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use swapfile::Device;

use crate::control::Pff;
use crate::engine::{AreaSettings, Engine, Home, MappedFile, Runtime};
use crate::error::{Error, ErrorKind, Result};
use crate::kind::{FileKind, FileMode};
use crate::mechanism::Mechanism;
use crate::policy::{self, Policy};
use crate::region::Region;
use crate::settings::Changes;

/// Sets up a [`Region`]. It comes from [`Pager::region_builder`](crate::Pager::region_builder).
///
/// ```
/// let pager = pagetide::Pager::builder().budget(64 << 20).build()?;
/// let index = pager.region_builder().min_resident(8 << 20).priority(1).build(1 << 30)?;
/// let log = pager.region_builder().max_resident(4 << 20).build(1 << 30)?;
/// # Ok::<(), pagetide::Error>(())
/// ```
#[must_use]
pub struct RegionBuilder {
    runtime: Arc<Runtime>,
    settings: AreaSettings,
}

impl RegionBuilder {
    pub(crate) fn new(runtime: Arc<Runtime>) -> Self {
        let settings = AreaSettings {
            min_resident: 0,
            max_resident: usize::MAX,
            page_size: None,
            policy: policy::by_name("clock-dirty").expect("it is built in"),
            priority: 0,
            pff: Pff::new(),
            drop_behind: true,
        };
        Self { runtime, settings }
    }

    /// Other regions do not take this one below `bytes`, unless nothing else can be evicted.
    pub fn min_resident(mut self, bytes: usize) -> Self {
        self.settings.min_resident = bytes;
        self
    }

    /// The region never has more than `bytes` in RAM, however much is free: 16 pages at least.
    pub fn max_resident(mut self, bytes: usize) -> Self {
        self.settings.max_resident = bytes;
        self
    }

    /// Fixes the size in which the region is loaded and evicted: a power of two from the system's page
    /// size to 2 MiB. By default it is 2 MiB where access is sequential or dense, and a page elsewhere.
    pub fn page_size(mut self, bytes: usize) -> Self {
        self.settings.page_size = Some(bytes);
        self
    }

    /// The replacement policy: one from [`policy::by_name`], or your own. The default is `clock-dirty`.
    pub fn policy(mut self, policy: Box<dyn Policy>) -> Self {
        self.settings.policy = policy;
        self
    }

    /// Whether what a stream has just passed is evicted before the policy is asked. On by default: it
    /// shields the rest of the region from a scan. It also lets what a sort or the like has finished leave
    /// early. Turn it off to see a policy on its own.
    pub fn drop_behind(mut self, drop_behind: bool) -> Self {
        self.settings.drop_behind = drop_behind;
        self
    }

    /// Regions of lower priority are paused first by load control, and lose pages first under
    /// [`Replacement::Priority`](crate::Replacement::Priority). The default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.settings.priority = priority;
        self
    }

    /// How the region's share of the budget follows its fault rate.
    pub fn pff(mut self, pff: Pff) -> Self {
        self.settings.pff = pff;
        self
    }

    /// Makes a region of `len` zero bytes.
    ///
    /// # Errors
    /// If the settings contradict each other or the budget, or as [`Pager::region`](crate::Pager::region).
    pub fn build(self, len: usize) -> Result<Region> {
        let _inside = self.runtime.engine.enter()?;
        Ok(Region::new(Home::new(&self.runtime, len, self.settings, None)?, 0, len))
    }

    /// Makes a region that shows the whole of a file.
    ///
    /// # Errors
    /// As [`build`](Self::build) and [`Pager::map_file`](crate::Pager::map_file).
    ///
    /// # Safety
    /// As [`Pager::map_file`](crate::Pager::map_file).
    pub unsafe fn map_file<K: FileKind>(self, file: &File, mode: FileMode<K>) -> Result<Region<K>> {
        self.map(file, mode.changes, 0, None)
    }

    /// Makes a region that shows `len` bytes of a file from `offset` on. Neither need be aligned, and
    /// the region's address is as aligned as `offset` is, up to a page.
    ///
    /// # Errors
    /// If the range reaches past the end of the file, or as [`map_file`](Self::map_file).
    ///
    /// # Safety
    /// As [`Pager::map_file`](crate::Pager::map_file).
    pub unsafe fn map_file_range<K: FileKind>(
        self,
        file: &File,
        mode: FileMode<K>,
        offset: u64,
        len: usize,
    ) -> Result<Region<K>> {
        self.map(file, mode.changes, offset, Some(len))
    }

    fn map<K>(self, file: &File, changes: Changes, offset: u64, len: Option<usize>) -> Result<Region<K>> {
        let engine = &self.runtime.engine;
        let _inside = engine.enter()?;
        let device = reopen(engine, file, changes)?;
        let length = device.length().map_err(cannot_map)?;
        let len = len.unwrap_or(length as usize);
        if offset.checked_add(len as u64).is_none_or(|end| end > length) {
            let remedy = "map less, or lengthen the file first";
            let message =
                format!("cannot map {len} bytes from offset {offset} of a file of {length} bytes; {remedy}");
            return Err(Error::new(ErrorKind::OutOfBounds, message));
        }
        // Pages of the region line up with pages of the file, as direct I/O needs.
        let head = (offset % engine.block_size as u64) as usize;
        let file = MappedFile {
            name: device.path().map_or("a mapped file".into(), |path| format!("the mapped file {path:?}")),
            device: Arc::new(device),
            start: offset - head as u64,
            window: head..head + len,
            changes,
        };
        Ok(Region::new(Home::new(&self.runtime, head + len, self.settings, Some(file))?, head, len))
    }
}

fn reopen(engine: &Engine, file: &File, changes: Changes) -> Result<Device> {
    let refuse = |why: &str| Err(Error::new(ErrorKind::InvalidInput, format!("cannot map the file: {why}")));
    let kind = file.metadata().map_err(cannot_map)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return refuse("it is not a regular file or a block device; copy its contents into a region instead");
    }
    let flags =
        OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL).map_err(|errno| cannot_map(errno.into()))?);
    let (access, writes) =
        (flags & OFlag::O_ACCMODE, matches!(changes, Changes::ToFile | Changes::ToSwapUntilFlush));
    if access == OFlag::O_WRONLY || flags.contains(OFlag::O_PATH) {
        return refuse("it is not open for reading; open it with read access");
    }
    if writes && (access != OFlag::O_RDWR || flags.contains(OFlag::O_APPEND)) {
        return refuse(
            "this mode writes to it; open it for reading and writing and not to append, or map it copy-on-write",
        );
    }
    // The pager's own verdict is about the swap directory, and this file may be elsewhere.
    let direct = !engine.disabled.contains(Mechanism::DirectIo);
    Device::reopen(file, writes, engine.block_size, direct, engine.injector.clone()).map_err(cannot_map)
}

fn cannot_map(cause: std::io::Error) -> Error {
    Error::io("cannot map the file", &cause, "check that it can be opened again through /proc/self/fd")
}

impl fmt::Debug for RegionBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RegionBuilder").finish_non_exhaustive()
    }
}
