//! The settings of a pager.

use std::fmt;
use std::path::Path;

use super::pager::Pager;
use super::shared::Shared;
use crate::base::error::Result;
use crate::base::mechanism::Mechanism;
use crate::base::settings::OnWriteError;
use crate::control::Replacement;
use crate::engine::Settings;
use crate::runtime::Runtime;
use crate::runtime::machine::{Wanted, cannot_start};
use crate::runtime::stores::DIAL;
use crate::sys::thread::{Inside, allowed_cpus};

/// Sets up a [`Pager`]. Only the budget must be given.
///
/// ```
/// use pagetide::{OnWriteError, Pager};
///
/// let pager = Pager::builder().budget(256 << 20).on_write_error(OnWriteError::Wait).build()?;
/// # Ok::<(), pagetide::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct PagerBuilder {
    pub(crate) settings: Settings,
    pub(crate) wanted: Wanted,
}

impl Pager {
    /// Starts a new pager's settings.
    pub fn builder() -> PagerBuilder {
        PagerBuilder { settings: Settings::default(), wanted: Wanted { dial: DIAL, ..Wanted::default() } }
    }
}

impl PagerBuilder {
    /// The bytes of RAM for all of the pager's regions and buffers: 64 pages at least. From 16 MiB
    /// on, sequential access moves in whole extents, which is several times faster.
    pub fn budget(mut self, bytes: usize) -> Self {
        self.settings.budget = bytes;
        self
    }

    /// The directory for the swap file, which must be on a disk and not on tmpfs.
    ///
    /// The default is `$PAGETIDE_SWAP_DIR`, or else the first that will do of `$TMPDIR`, `/var/tmp`,
    /// `/tmp`, `$HOME` and the current directory.
    pub fn swap_dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.wanted.swap_dir = Some(dir.as_ref().to_owned());
        self
    }

    /// Where evicted pages go. The default is `$PAGETIDE_STORE`, or else `disk`.
    ///
    /// - `disk`: a swap file in the [swap directory](Self::swap_dir).
    /// - `none`: nowhere but the [compressed tier](Self::compress). Data that outgrows it is a
    ///   [write error](Self::on_write_error).
    /// - `redis://HOST:PORT`, or `rediss://` for TLS: a Valkey or Redis server, or any node of a cluster.
    ///   This needs the crate's `redis` feature. docs/stores.md has the options.
    pub fn store(mut self, store: &str) -> Self {
        self.wanted.store = Some(store.to_owned());
        self
    }

    /// Whether evicted pages first stay in RAM, compressed and within the budget. That pays when scattered
    /// pages are used and they compress, or the store is slow.
    ///
    /// The default is `$PAGETIDE_COMPRESS`, which is `on` or `off`, or else off unless the store is `none`.
    pub fn compress(mut self, compress: bool) -> Self {
        self.wanted.compresses = Some(compress);
        self
    }

    /// The evictor wakes when fewer than `low` bytes of the budget are free, and works until `high`
    /// are. `high` is at most half the budget. By default both follow the budget.
    pub fn watermarks(mut self, low: usize, high: usize) -> Self {
        self.settings.watermarks = Some((low, high));
        self
    }

    /// Which region loses a page when the budget is full.
    pub fn replacement(mut self, replacement: Replacement) -> Self {
        self.settings.replacement = replacement;
        self
    }

    /// What to do while pages cannot be written out.
    pub fn on_write_error(mut self, response: OnWriteError) -> Self {
        self.settings.on_write_error = response;
        self
    }

    /// Sets disk aside for each region's whole length when it is made, so that a full disk is an
    /// error there and then. Off by default: a region takes disk only for what is evicted.
    pub fn reserve_disk(mut self, reserve: bool) -> Self {
        self.settings.reserve_disk = reserve;
        self
    }

    /// Uses `mechanism`, and fails to build if it does not work here.
    ///
    /// `PAGETIDE_REQUIRE=soft-dirty,page-move` does the same for mechanisms that the program leaves open.
    pub fn require(self, mechanism: Mechanism) -> Self {
        self.choose(mechanism, true)
    }

    /// Does without `mechanism` even if it works here.
    ///
    /// `PAGETIDE_DISABLE=io-uring,huge-pages` does the same for mechanisms that the program leaves open.
    pub fn disable(self, mechanism: Mechanism) -> Self {
        self.choose(mechanism, false)
    }

    fn choose(mut self, mechanism: Mechanism, used: bool) -> Self {
        self.wanted.required.set(mechanism, used);
        self.wanted.disabled.set(mechanism, !used);
        self
    }

    /// Opens the store and starts the pager's threads.
    ///
    /// # Errors
    /// If the budget is missing or too small, the store or its directory will not do, or the kernel or the
    /// container refuses userfaultfd or a required mechanism. The message gives the remedy.
    pub fn build(self) -> Result<Pager> {
        let _inside = Inside::enter();
        self.settings.check(self.wanted.block_size())?;
        let (platform, files) = self.wanted.open()?;
        let mut runtime = Runtime::start(&self.settings, platform, &allowed_cpus()).map_err(cannot_start)?;
        runtime.watch_threads().map_err(cannot_start)?;
        Ok(Pager::new(Shared { runtime, files }))
    }
}

impl fmt::Debug for PagerBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PagerBuilder").field("budget", &self.settings.budget).finish_non_exhaustive()
    }
}
