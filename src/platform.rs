//! Finds which mechanisms work here, and opens what an engine needs.

use std::io;
use std::path::PathBuf;

use swapfile::{Device, Injector, Queue};

use crate::error::{Error, ErrorKind, Result};
use crate::mechanism::{Mechanism, Mechanisms};
use crate::swap_dir;
use crate::sys::flaws::Flaws;
use crate::sys::probe;
use crate::sys::soft_dirty::SoftDirty;
use crate::sys::uffd::{Features, Uffd};
use crate::table::EXTENT;

/// What a program asks of the platform. Its own choices go before the environment's.
#[derive(Clone, Default)]
pub struct Wanted {
    pub swap_dir: Option<PathBuf>,
    pub required: Mechanisms,
    pub disabled: Mechanisms,
    /// Lets tests act as if the machine's pages were larger.
    pub page_size: Option<usize>,
    pub injector: Option<Injector>,
}

pub struct Platform {
    pub uffd: Uffd,
    pub flaws: Flaws,
    pub swap: Device,
    pub swap_dir: PathBuf,
    pub soft_dirty: Option<SoftDirty>,
    pub mechanisms: Mechanisms,
    pub required: Mechanisms,
    pub disabled: Mechanisms,
    pub block_size: usize,
    pub injector: Option<Injector>,
}

impl Wanted {
    pub fn block_size(&self) -> usize {
        self.page_size.unwrap_or_else(probe::page_size)
    }

    pub fn open(&self) -> Result<Platform> {
        let (required, disabled) = self.with_environment()?;
        let allowed = |mechanism| !disabled.contains(mechanism);
        let reclaims = allowed(Mechanism::PageTableReclaim) && probe::page_table_reclaim();
        let flaws =
            Flaws::of_this_kernel().map_err(|message| Error::new(ErrorKind::InvalidInput, message))?;
        let kernel_faults = allowed(Mechanism::KernelFaults);
        let moves = allowed(Mechanism::PageMove) && flaws.allow_moves();
        let uffd =
            Uffd::open(Features { kernel_faults, moves, remap_events: !reclaims }).map_err(no_userfaultfd)?;
        let (features, block_size) = (uffd.features(), self.block_size());
        let create =
            |dir: &_| Device::create(dir, block_size, allowed(Mechanism::DirectIo), self.injector.clone());
        let (swap_dir, swap) = swap_dir::open(self.swap_dir.as_deref(), create)?;
        let soft_dirty =
            required.contains(Mechanism::SoftDirty).then(SoftDirty::open).and_then(io::Result::ok);

        let mut mechanisms = Mechanisms::default();
        for mechanism in Mechanism::ALL {
            let works = match mechanism {
                Mechanism::KernelFaults => features.kernel_faults,
                Mechanism::PageMove => features.moves,
                Mechanism::HugePages => allowed(mechanism) && huge_pages_work(features, flaws),
                Mechanism::IoUring => allowed(mechanism) && Queue::<()>::new(true).is_ok(),
                Mechanism::DirectIo => swap.is_direct(),
                Mechanism::PageTableReclaim => reclaims,
                Mechanism::SoftDirty => soft_dirty.is_some(),
            };
            if required.contains(mechanism) && !works {
                let message =
                    format!("{mechanism} was asked for but does not work here; {}", mechanism.remedy());
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            mechanisms.set(mechanism, works);
        }
        Ok(Platform {
            uffd,
            flaws,
            swap,
            swap_dir,
            soft_dirty,
            mechanisms,
            required,
            disabled,
            block_size,
            injector: self.injector.clone(),
        })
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

pub fn huge_pages_work(features: Features, flaws: Flaws) -> bool {
    features.moves && probe::huge_pages(EXTENT) && flaws.allow_huge_pages()
}

pub fn no_userfaultfd(cause: io::Error) -> Error {
    let remedy = match cause.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => {
            return Error::io("cannot open a userfaultfd", &cause, "raise the limit on open files");
        }
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "allow the userfaultfd system call in the container's seccomp profile (with Docker, `--security-opt \
             seccomp=PROFILE`), and use Linux 5.11 or later built with CONFIG_USERFAULTFD"
        }
        _ => "use Linux 5.11 or later on x86-64, or 6.10 or later on arm64",
    };
    Error::io("cannot use userfaultfd", &cause, remedy).with_kind(ErrorKind::Unsupported)
}
