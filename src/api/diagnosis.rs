//! What a machine offers a pager.

use std::path::PathBuf;

use super::pager_builder::PagerBuilder;
use crate::base::error::Error;
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::runtime::machine::Probe;
use crate::sys::flaws::Flaws;

/// See [`diagnose`].
pub struct Diagnosis {
    /// The kernel's page size.
    pub page_size: usize,
    /// Why there is no userfaultfd, if there is none.
    pub userfaultfd: Result<(), Error>,
    /// What messages call the store, and its swap directory, which is empty if it has none.
    pub store: Result<(String, PathBuf), Error>,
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
pub fn diagnose(PagerBuilder { wanted, .. }: PagerBuilder) -> Diagnosis {
    // Building a pager reports a bad override.
    let probe =
        Probe::run(&wanted, Flaws::of_this_kernel().unwrap_or_default(), |_| true, Mechanisms::default());
    let examine = |mechanism| Finding {
        mechanism,
        available: probe.works(mechanism),
        fallback: fallback(mechanism),
        remedy: mechanism.remedy(),
    };
    Diagnosis {
        page_size: wanted.block_size(),
        findings: Mechanism::ALL.map(examine).into(),
        userfaultfd: probe.uffd.map(drop),
        store: probe.store.map(|opened| (opened.store.name().to_owned(), opened.swap_dir)),
    }
}

fn fallback(mechanism: Mechanism) -> &'static str {
    match mechanism {
        Mechanism::KernelFaults => {
            "system calls on region memory need a pin or a cursor, or they fail with EFAULT"
        }
        Mechanism::PageMove => {
            "pages are copied, which is slower, and O_DIRECT and io_uring buffers in a region need a pin"
        }
        Mechanism::HugePages => "whole extents are mapped page by page, which is slower",
        Mechanism::IoUring => "a few threads do the disk I/O",
        Mechanism::DirectIo => "swap I/O goes through the page cache and is dropped from it, which is slower",
        Mechanism::PageTableReclaim => "empty page tables are freed with mremap",
        Mechanism::SoftDirty => "write protection finds the dirty pages, as it does by default",
        Mechanism::SignalFaults => "userfaultfd is needed",
        Mechanism::GuardPages => "without userfaultfd, scattered misses under `pagetide run` take longer",
        Mechanism::InThreadFaults => "the pager's threads serve all faults, as they do by default",
    }
}
