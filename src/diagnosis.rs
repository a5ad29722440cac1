//! What a machine offers a pager. Each part is tried on its own, so that one fault hides no other.

use std::path::{Path, PathBuf};

use swapfile::{Device, Queue};

use crate::error::Error;
use crate::mechanism::Mechanism;
use crate::sys::flaws::Flaws;
use crate::sys::probe;
use crate::sys::soft_dirty::SoftDirty;
use crate::sys::uffd::{Features, Uffd};
use crate::{platform, swap_dir};

/// See [`diagnose`].
pub struct Diagnosis {
    /// The kernel's page size.
    pub page_size: usize,
    /// Why there is no userfaultfd, if there is none.
    pub userfaultfd: Result<(), Error>,
    /// Where the swap file would go.
    pub swap_dir: Result<PathBuf, Error>,
    /// One for each mechanism.
    pub findings: Vec<Finding>,
}

/// Whether one mechanism works.
pub struct Finding {
    /// The mechanism.
    pub mechanism: Mechanism,
    /// `None` if it cannot be tried without userfaultfd or a swap directory.
    pub available: Option<bool>,
    /// What a pager does without it.
    pub fallback: &'static str,
    /// What it takes to get it.
    pub remedy: &'static str,
}

/// Tries everything that a pager needs or can use, whatever the environment disables.
pub fn diagnose(dir: Option<&Path>) -> Diagnosis {
    let page_size = probe::page_size();
    // Building a pager reports a bad override.
    let flaws = Flaws::of_this_kernel().unwrap_or_default();
    let uffd = Uffd::open(Features { kernel_faults: true, moves: flaws.allow_moves(), remap_events: false });
    let features = uffd.as_ref().ok().map(Uffd::features);
    let swap = swap_dir::open(dir, |dir| Device::create(dir, page_size, true, None));
    let examine = |mechanism| {
        let (available, fallback) = match mechanism {
            Mechanism::KernelFaults => (
                features.map(|features| features.kernel_faults),
                "system calls on region memory need a pin or a cursor, or they fail with EFAULT",
            ),
            Mechanism::PageMove => (
                features.map(|features| features.moves),
                "pages are copied, which is slower, and O_DIRECT and io_uring buffers in a region need a pin",
            ),
            Mechanism::HugePages => (
                features.map(|features| platform::huge_pages_work(features, flaws)),
                "whole extents are mapped page by page, which is slower",
            ),
            Mechanism::IoUring => (Some(Queue::<()>::new(true).is_ok()), "a few threads do the disk I/O"),
            Mechanism::DirectIo => (
                swap.as_ref().ok().map(|(_, device)| device.is_direct()),
                "swap I/O goes through the page cache and is dropped from it, which is slower",
            ),
            Mechanism::PageTableReclaim => {
                (Some(probe::page_table_reclaim()), "empty page tables are freed with mremap")
            }
            Mechanism::SoftDirty => (
                Some(SoftDirty::open().is_ok()),
                "write protection finds the dirty pages, as it does by default",
            ),
        };
        Finding { mechanism, available, fallback, remedy: mechanism.remedy() }
    };
    Diagnosis {
        page_size,
        findings: Mechanism::ALL.map(examine).into(),
        userfaultfd: uffd.map(drop).map_err(platform::no_userfaultfd),
        swap_dir: swap.map(|(dir, _)| dir),
    }
}
