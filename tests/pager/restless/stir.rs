//! Has the kernel migrate, collapse, split and swap the pages of regions and frames. No byte changes.
//!
//! It acts on the whole process, so the test must have one to itself. What takes root is left to
//! tests/guest/restless.

use std::fmt;
use std::fs;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use pagetide::{Mechanism, PagerBuilder, internals};

use crate::conditions::{eventually, is_emulated, meanwhile, page_size, skip, works};
use crate::support::{MIB, alone, has_own_process};

pub const MADV_COLLAPSE: i32 = 25;
const EXTENT: usize = 2 * MIB;

/// What the kernel is asked to do, beside collapsing, splitting and swapping.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stir {
    migrates: bool,
    huge_pages: bool,
}

impl Stir {
    /// Ways that cover all that this kernel survives. Some crash when a huge page migrates as it moves.
    pub fn all() -> Vec<Self> {
        if !internals::huge_pages_are_fragile() {
            return vec![Self { migrates: true, huge_pages: true }];
        }
        let huge = works(Mechanism::HugePages).then_some(Self { migrates: false, huge_pages: true });
        [Self { migrates: true, huge_pages: false }].into_iter().chain(huge).collect()
    }

    /// Every pager that exists during [`during`](Self::during) must have been through this.
    pub fn prepare(self, builder: PagerBuilder) -> PagerBuilder {
        if self.huge_pages { builder } else { builder.disable(Mechanism::HugePages) }
    }

    pub fn during<T>(self, body: impl FnOnce() -> T) -> T {
        assert!(has_own_process(), "this would reach other tests' pagers");
        let (mut random, swaps) = (Rng::with_seed(1), has_swap());
        let rest = Duration::from_micros(if is_emulated() { 20_000 } else { 200 });
        let stir = || {
            let extents = extents();
            for extent in (0..4).filter_map(|_| random.choice(&extents)).collect::<Vec<_>>() {
                self.disturb(extent.clone(), swaps, &mut random);
            }
            std::thread::sleep(rest);
        };
        meanwhile(stir, body)
    }

    /// Each call may fail: the extent is gone, has holes, or is busy.
    fn disturb(self, extent: Range<usize>, swaps: bool, random: &mut Rng) {
        let page = extent.start + random.usize(..EXTENT / page_size()) * page_size();
        match random.u8(..8) {
            0 => drop(advise(extent, MADV_COLLAPSE)),
            // Advice on part of a huge page splits it.
            1 => drop(advise(page..page + page_size(), libc::MADV_COLD)),
            2 if swaps => drop(advise(extent, libc::MADV_PAGEOUT)),
            3 if swaps => drop(advise(page..extent.end.min(page + 64 * page_size()), libc::MADV_PAGEOUT)),
            _ if self.migrates => drop(migrate(extent)),
            _ => {}
        }
    }
}

/// Runs `body` in a process of its own, once for each way of stirring, and checks that the kernel did stir.
pub fn stirred(builder: PagerBuilder, body: impl Fn(PagerBuilder)) {
    if cannot_migrate() {
        return;
    }
    alone(|| {
        // As systemd's MemoryKSM does. Linux 6.1 has no such call.
        let _ = merge_everything();
        let before = Activity::so_far();
        let is_restless = (0..10).any(|_| {
            Stir::all().into_iter().for_each(|stir| stir.during(|| body(stir.prepare(builder.clone()))));
            Activity::so_far().since(before).is_restless()
        });
        assert!(is_restless, "the kernel sat still: {}", Activity::so_far().since(before));
    });
}

pub fn cannot_migrate() -> bool {
    migrate(0..0).inspect_err(|_| skip("migration")).is_err()
}

/// The aligned extents of anonymous memory that can be used: all regions and frames, and little else.
fn extents() -> Vec<Range<usize>> {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let range = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).unwrap());
        (start % EXTENT == 0 && end % EXTENT == 0).then_some(start..end)
    };
    let anonymous = maps.lines().filter(|line| line.contains(" rw-p ") && line.trim_end().ends_with(" 0"));
    anonymous.filter_map(range).flat_map(|range| range.step_by(EXTENT)).map(|at| at..at + EXTENT).collect()
}

pub fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr() as usize..bytes.as_ptr() as usize + bytes.len()
}

/// The advice must change no byte.
pub fn advise(range: Range<usize>, advice: i32) -> nix::Result<()> {
    // SAFETY: no byte changes.
    nix::errno::Errno::result(unsafe { libc::madvise(range.start as *mut _, range.len(), advice) }).map(drop)
}

/// Gives the range other physical pages, as compaction and NUMA balancing do.
fn migrate(range: Range<usize>) -> nix::Result<()> {
    const MPOL_MF_MOVE: usize = 2;
    let none = 0usize;
    // SAFETY: no byte changes, and the default policy takes no list of nodes.
    let result =
        unsafe { libc::syscall(libc::SYS_mbind, range.start, range.len(), none, none, none, MPOL_MF_MOVE) };
    nix::errno::Errno::result(result).map(drop)
}

/// Turns KSM on for this process.
pub fn merge_everything() -> nix::Result<()> {
    // SAFETY: the call takes no pointers.
    let result = unsafe { libc::prctl(libc::PR_SET_MEMORY_MERGE, 1usize, 0usize, 0usize, 0usize) };
    nix::errno::Errno::result(result).map(drop)
}

/// Joins the small pages of an extent, which must all be mapped and writable, into a huge one.
pub fn collapse(extent: &[u8]) {
    use nix::errno::Errno::{EAGAIN, ENOMEM};
    eventually(|| match advise(addresses(extent), MADV_COLLAPSE) {
        Err(EAGAIN | ENOMEM) => false,
        result => result.map(|()| true).unwrap(),
    });
}

pub fn has_swap() -> bool {
    fs::read_to_string("/proc/swaps").is_ok_and(|swaps| swaps.lines().count() > 1)
}

/// The machine's counters of what it has done to pages.
#[derive(Clone, Copy)]
pub struct Activity([u64; COUNTERS.len()]);

const COUNTERS: [(&str, &str); 7] = [
    ("pgmigrate_success", "pages migrated"),
    ("pswpout", "swapped to disk"),
    ("zswpout", "swapped to zswap"),
    ("compact_isolated", "isolated by compaction"),
    ("thp_migration_success", "huge pages migrated"),
    ("thp_collapse_alloc", "collapsed"),
    ("thp_split_page", "split"),
];

impl Activity {
    pub fn so_far() -> Self {
        let all = fs::read_to_string("/proc/vmstat").unwrap();
        let count =
            |name| all.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
        Self(COUNTERS.map(|(name, _)| count(name).unwrap_or(0)))
    }

    pub fn since(self, before: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index] - before.0[index]))
    }

    /// The pages that went to zswap if that is on, and otherwise to the disk.
    pub fn swapped(self) -> u64 {
        let [_, to_disk, to_zswap, ..] = self.0;
        let zswap = fs::read("/sys/module/zswap/parameters/enabled").is_ok_and(|flag| flag.starts_with(b"Y"));
        if zswap { to_zswap } else { to_disk }
    }

    /// Whether pages were migrated and, if they can be, swapped.
    pub fn is_restless(self) -> bool {
        self.0[0] > 0 && (!has_swap() || self.swapped() > 0)
    }
}

impl fmt::Display for Activity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.0.iter().zip(COUNTERS).map(|(count, (_, what))| format!("{count} {what}"));
        out.write_str(&parts.collect::<Vec<_>>().join(", "))
    }
}
