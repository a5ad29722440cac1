//! The one probe of the machine: which mechanisms work here, and so what an engine stands on.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::stores::{Dial, Opened, Opener};
use crate::base::EXTENT;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::budget::Fixed;
use crate::engine::{Platform, Regions};
use crate::store::Injector;
use crate::store::choice::Choice;
use crate::store::file::FileOpener;
use crate::store::fingerprint::Fingerprinter;
use crate::store::swap::{self, Access};
use crate::sys::flaws::Flaws;
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::pagemap::Pagemap;
use crate::sys::process::random_key;
use crate::sys::soft_dirty::SoftDirty;
use crate::sys::uffd::{Features, Uffd};
use crate::sys::{fault_signal, memory, probe};
use crate::vm::protection::{self, Protection};
use crate::vm::userfault::Userfault;

/// What a program asks of the machine. Its own choices go before the environment's.
#[derive(Clone, Default)]
pub struct Wanted {
    pub store: Option<String>,
    pub compresses: Option<bool>,
    pub dial: Option<Dial>,
    pub swap_dir: Option<PathBuf>,
    pub required: Mechanisms,
    pub disabled: Mechanisms,
    /// Lets tests act as if the machine's pages were larger.
    pub page_size: Option<usize>,
    pub injector: Option<Injector>,
}

/// What was found. Each part is tried on its own, so that one failure hides no other.
pub struct Probe {
    pub uffd: Result<Uffd>,
    pub store: Result<Opened>,
    /// Faults are to be heard as signals.
    uses_signals: bool,
    soft_dirty: Option<SoftDirty>,
    huge_pages: bool,
    io_uring: bool,
    reclaims_page_tables: bool,
    guard_pages: bool,
}

/// What a pager needs beside its engine.
pub struct Files {
    pub swap_dir: PathBuf,
    pub opener: FileOpener,
}

impl Probe {
    /// Tries the mechanisms for which `tries` holds.
    pub fn run(
        wanted: &Wanted,
        flaws: Flaws,
        tries: impl Fn(Mechanism) -> bool,
        required: Mechanisms,
    ) -> Self {
        let reclaims_page_tables = tries(Mechanism::PageTableReclaim) && probe::page_table_reclaim();
        let kernel_faults = tries(Mechanism::KernelFaults);
        let moves = tries(Mechanism::PageMove) && flaws.allow_moves();
        let pagemap = (moves && flaws.huge_migration).then(Pagemap::open).and_then(io::Result::ok);
        let allows_huge_moves = flaws.allow_huge_pages(pagemap.is_some());
        let sigbus = required.contains(Mechanism::InThreadFaults) && fault_signal::IS_SUPPORTED;
        let kernel_faults = kernel_faults && !sigbus;
        let uffd = Uffd::new(Features { kernel_faults, moves, sigbus }, pagemap);
        let uffd = uffd.map_err(no_userfaultfd);
        let is_missing = uffd.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unsupported);
        let uses_signals = fault_signal::IS_SUPPORTED
            && tries(Mechanism::SignalFaults)
            && (required.contains(Mechanism::SignalFaults) || is_missing);
        let huge_pages =
            tries(Mechanism::HugePages) && probe::huge_pages(EXTENT) && (uses_signals || allows_huge_moves);
        let io_uring = tries(Mechanism::IoUring) && swap::io_uring_works();
        let access = Access { direct: tries(Mechanism::DirectIo), io_uring };
        let swap_dir = wanted.swap_dir.as_deref();
        let injector = wanted.injector.clone();
        let opener =
            Opener { swap_dir, block_size: wanted.block_size(), access, injector, dial: wanted.dial };
        let store =
            Choice::new(wanted.store.as_deref(), wanted.compresses).and_then(|choice| opener.open(&choice));
        let soft_dirty =
            (tries(Mechanism::SoftDirty) && !uses_signals).then(SoftDirty::open).and_then(io::Result::ok);
        let guard_pages = tries(Mechanism::GuardPages) && probe::guard_pages();
        Self {
            uffd,
            uses_signals,
            store,
            soft_dirty,
            huge_pages,
            io_uring,
            reclaims_page_tables,
            guard_pages,
        }
    }

    /// `None` if it cannot be tried without userfaultfd or a swap directory.
    pub fn works(&self, mechanism: Mechanism) -> Option<bool> {
        let features = self.uffd.as_ref().ok().filter(|_| !self.uses_signals).map(Uffd::features);
        Some(match mechanism {
            Mechanism::KernelFaults => features?.kernel_faults,
            Mechanism::PageMove => features?.moves,
            Mechanism::HugePages => (self.uses_signals || features?.moves) && self.huge_pages,
            Mechanism::IoUring => self.io_uring,
            Mechanism::DirectIo => self.store.as_ref().ok()?.is_direct?,
            Mechanism::PageTableReclaim => self.reclaims_page_tables,
            Mechanism::SoftDirty => self.soft_dirty.is_some(),
            Mechanism::SignalFaults => fault_signal::IS_SUPPORTED,
            Mechanism::GuardPages => self.guard_pages,
            Mechanism::InThreadFaults => features.map(|_| fault_signal::IS_SUPPORTED)?,
        })
    }
}

impl Wanted {
    pub fn block_size(&self) -> usize {
        self.page_size.unwrap_or_else(memory::page_size)
    }

    /// For a pager of regions.
    pub fn open(&self) -> Result<(Platform, Files)> {
        let (mut platform, files) = self.open_with(|mechanisms| {
            fault_signal::SEGV.catch(|refusal| protection::serve_fault(refusal.address, refusal.access))?;
            protection::for_regions(mechanisms.contains(Mechanism::HugePages))
        })?;
        // Regions do not use guards, so they are named only for one who has asked.
        let (required, _) = self.with_environment()?;
        platform.mechanisms.set(Mechanism::GuardPages, required.contains(Mechanism::GuardPages));
        Ok((platform, files))
    }

    /// `protection` is called if faults are to be heard as signals, and is told which mechanisms work.
    pub fn open_with(
        &self,
        protection: impl FnOnce(Mechanisms) -> io::Result<Protection>,
    ) -> Result<(Platform, Files)> {
        let (required, disabled) = self.with_environment()?;
        let flaws =
            Flaws::of_this_kernel().map_err(|message| Error::new(ErrorKind::InvalidInput, message))?;
        let tries = |mechanism| match mechanism {
            Mechanism::SoftDirty => required.contains(mechanism),
            _ => !disabled.contains(mechanism),
        };
        let probe = Probe::run(self, flaws, tries, required);
        let mut mechanisms = Mechanisms::default();
        Mechanism::ALL.into_iter().for_each(|it| mechanisms.set(it, probe.works(it) == Some(true)));
        mechanisms.set(Mechanism::SignalFaults, probe.uses_signals);
        let in_thread =
            required.contains(Mechanism::InThreadFaults) && mechanisms.contains(Mechanism::InThreadFaults);
        mechanisms.set(Mechanism::InThreadFaults, in_thread);
        let uffd =
            if probe.uses_signals { probe.uffd.map(drop).map(|()| None) } else { Ok(Some(probe.uffd?)) };
        let Opened { store, tier, swap_dir, .. } = probe.store?;
        let block_size = self.block_size();
        if let Some(missing) =
            Mechanism::ALL.into_iter().find(|&it| required.contains(it) && !mechanisms.contains(it))
        {
            let needs_userfaultfd = matches!(
                missing,
                Mechanism::KernelFaults
                    | Mechanism::PageMove
                    | Mechanism::SoftDirty
                    | Mechanism::InThreadFaults
            );
            let remedy = match &uffd {
                Err(cause) if needs_userfaultfd => cause.to_string(),
                Ok(None) if needs_userfaultfd => {
                    "it does not go with signal-faults, so ask for only one".into()
                }
                _ if in_thread && missing == Mechanism::KernelFaults => {
                    "it does not go with in-thread-faults, so ask for only one".into()
                }
                _ => missing.remedy().into(),
            };
            let message = format!("{missing} was asked for but does not work here; {remedy}");
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        // The verdict on direct I/O is about the swap directory, and a mapped file may be elsewhere.
        let direct = !disabled.contains(Mechanism::DirectIo);
        let injector = self.injector.clone();
        let files = Files { swap_dir, opener: FileOpener { block_size, direct, injector } };
        let backend = match uffd {
            Ok(Some(uffd)) => {
                Userfault::start(Box::new(uffd), mechanisms, required, flaws).map(|vm| Arc::new(vm) as _)
            }
            _ => protection(mechanisms).map(|vm| Arc::new(vm) as _),
        };
        let platform = Platform {
            backend: backend.map_err(cannot_start)?,
            store,
            tier,
            grant: Box::new(Fixed::default()),
            client: Arc::new(Regions),
            soft_dirty: probe.soft_dirty,
            mechanisms,
            block_size,
            fingerprinter: Fingerprinter::new(random_key().map_err(cannot_start)?),
        };
        Ok((platform, files))
    }

    fn with_environment(&self) -> Result<(Mechanisms, Mechanisms)> {
        let mut required = Mechanisms::from_env("PAGETIDE_REQUIRE")?;
        let mut disabled = Mechanisms::from_env("PAGETIDE_DISABLE")?;
        for mechanism in Mechanism::ALL {
            if self.required.contains(mechanism) || self.disabled.contains(mechanism) {
                required.set(mechanism, self.required.contains(mechanism));
                disabled.set(mechanism, self.disabled.contains(mechanism));
            } else if required.contains(mechanism) && disabled.contains(mechanism) {
                let message = format!(
                    "PAGETIDE_REQUIRE and PAGETIDE_DISABLE both name {mechanism}; take it out of one"
                );
                return Err(Error::new(ErrorKind::InvalidInput, message));
            }
        }
        Ok((required, disabled))
    }
}

pub fn cannot_start(cause: io::Error) -> Error {
    Error::io("cannot start a pager", &cause, limit_behind(Attempt::Thread, &cause))
}

fn no_userfaultfd(cause: io::Error) -> Error {
    let remedy = match cause.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => {
            return Error::io("cannot open a userfaultfd", &cause, "raise the limit on open files");
        }
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "allow the userfaultfd system call in the container's seccomp profile (with Docker, `--security-opt \
             seccomp=PROFILE`) or pass the device in (`--device /dev/userfaultfd`), and use Linux 5.11 or later \
             built with CONFIG_USERFAULTFD"
        }
        _ => "use Linux 5.11 or later on x86-64, or 6.10 or later on arm64",
    };
    Error::io("cannot use userfaultfd", &cause, remedy).with_kind(ErrorKind::Unsupported)
}
