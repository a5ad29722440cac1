//! The optional kernel features that a pager can use, and what to do when one is missing.

use std::fmt;

use super::error::{Error, ErrorKind, Result};

/// A kernel feature that a pager can do without.
///
/// A pager uses each one that works here, except `SoftDirty`, `InThreadFaults`, and `SignalFaults` where it has
/// userfaultfd. See
/// [`PagerBuilder::require`](crate::PagerBuilder::require) and
/// [`PagerBuilder::disable`](crate::PagerBuilder::disable).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mechanism {
    /// Faults inside system calls are served, so region memory can be passed to the kernel unpinned.
    KernelFaults,
    /// `UFFDIO_MOVE` maps and unmaps pages without copying them, and notices pages pinned for I/O.
    PageMove,
    /// Whole extents are transparent huge pages. This needs `PageMove` or `SignalFaults`.
    HugePages,
    /// Disk requests go through io_uring instead of a few threads.
    IoUring,
    /// Disk requests bypass the page cache, instead of being dropped from it afterwards.
    DirectIo,
    /// `MADV_DONTNEED` frees empty page tables, which otherwise takes `mremap`.
    PageTableReclaim,
    /// The policy's dirty bits come from the kernel's soft-dirty bits instead of write protection.
    SoftDirty,
    /// Page protection and `SIGSEGV` stand in for userfaultfd, which containers block. This rules out
    /// `KernelFaults`, `PageMove` and `SoftDirty`, and `docs/guarantees.md` says what else differs.
    SignalFaults,
    /// A thread serves its own faults, in a handler of `SIGBUS`, which spares it the hand-over to another.
    /// This rules out `KernelFaults`. Signal handlers must then keep away from regions, and `docs/guarantees.md`
    /// has the other rules.
    InThreadFaults,
    /// Under `pagetide run` with `SignalFaults`, marks in the page table make absent pages fault, so that scattered ones
    /// split no mapping. Regions do not use them.
    GuardPages,
}

impl Mechanism {
    pub(crate) const ALL: [Self; 10] = [
        Self::KernelFaults,
        Self::PageMove,
        Self::HugePages,
        Self::IoUring,
        Self::DirectIo,
        Self::PageTableReclaim,
        Self::SoftDirty,
        Self::SignalFaults,
        Self::InThreadFaults,
        Self::GuardPages,
    ];

    /// What it takes to get this mechanism.
    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::KernelFaults => {
                "run `sysctl vm.unprivileged_userfaultfd=1`, give this user read and write access to \
                 /dev/userfaultfd, or grant CAP_SYS_PTRACE"
            }
            Self::PageMove => {
                "use Linux 6.8 or later; on a machine with swap use 6.12.37, or 6.16 or later, or set \
                 PAGETIDE_ASSUME_KERNEL to the release whose fixes yours has"
            }
            Self::HugePages => {
                "write `madvise` to /sys/kernel/mm/transparent_hugepage/enabled, on Linux 6.8 or later \
                 with 4 KiB pages; with several NUMA nodes or no access to /proc, avoid 6.17 to 7.1, \
                 except 6.18 from 6.18.46 on"
            }
            Self::IoUring => {
                "allow io_uring_setup and io_uring_enter in the container's seccomp profile, and run \
                 `sysctl kernel.io_uring_disabled=0`"
            }
            Self::DirectIo => "choose a swap directory on a filesystem with O_DIRECT, such as ext4 or XFS",
            Self::PageTableReclaim => "use Linux 6.14 or later, built with CONFIG_PT_RECLAIM",
            Self::SoftDirty => "use a kernel built with CONFIG_MEM_SOFT_DIRTY, with /proc mounted",
            Self::SignalFaults => "use Linux 5.11 or later on x86-64",
            Self::InThreadFaults => "use x86-64",
            Self::GuardPages => "use Linux 6.13 or later",
        }
    }
}

/// The name used in `PAGETIDE_DISABLE` and `PAGETIDE_REQUIRE`, such as `page-move`.
impl fmt::Display for Mechanism {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::KernelFaults => "kernel-faults",
            Self::PageMove => "page-move",
            Self::HugePages => "huge-pages",
            Self::IoUring => "io-uring",
            Self::DirectIo => "direct-io",
            Self::PageTableReclaim => "page-table-reclaim",
            Self::SoftDirty => "soft-dirty",
            Self::SignalFaults => "signal-faults",
            Self::InThreadFaults => "in-thread-faults",
            Self::GuardPages => "guard-pages",
        })
    }
}

/// A set of [`Mechanism`]s. It displays as their names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Mechanisms(u32);

impl Mechanisms {
    /// Whether `mechanism` is in the set.
    pub fn contains(self, mechanism: Mechanism) -> bool {
        self.0 & 1 << mechanism as u32 != 0
    }

    /// Whether a frame that is a whole extent can itself become the unit.
    pub(crate) fn moves_extents(self) -> bool {
        self.contains(Mechanism::PageMove) || self.contains(Mechanism::SignalFaults)
    }

    pub(crate) fn set(&mut self, mechanism: Mechanism, member: bool) {
        self.0 = self.0 & !(1 << mechanism as u32) | u32::from(member) << mechanism as u32;
    }

    /// The mechanisms that an environment variable lists, separated by commas.
    pub(crate) fn from_env(variable: &str) -> Result<Self> {
        let mut set = Self::default();
        let list = std::env::var_os(variable).unwrap_or_default();
        for name in list.to_string_lossy().split([',', ' ']).filter(|name| !name.is_empty()) {
            let found = Mechanism::ALL.into_iter().find(|known| known.to_string().eq_ignore_ascii_case(name));
            let unknown =
                || format!("{variable} names {name:?}, which is no mechanism; choose from {}", Self(!0));
            set.set(found.ok_or_else(|| Error::new(ErrorKind::InvalidInput, unknown()))?, true);
        }
        Ok(set)
    }
}

impl fmt::Display for Mechanisms {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let members = Mechanism::ALL.into_iter().filter(|&mechanism| self.contains(mechanism));
        let names: Vec<_> = members.map(|mechanism| mechanism.to_string()).collect();
        formatter.pad(&if names.is_empty() { "none".to_owned() } else { names.join(", ") })
    }
}

impl fmt::Debug for Mechanisms {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{{{self}}}")
    }
}
