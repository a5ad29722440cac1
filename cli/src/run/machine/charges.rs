//! Reads what the kernel could not take back, of a cgroup's memory or of the machine's.
//!
//! A cgroup's figures are summed from `memory.stat`. That file lags, so its cache taken from the exact usage would
//! pass for the job's memory whenever the cache grows fast.

use crate::run::procfs::{kibibytes, number};

pub struct Charges {
    /// All that cannot be taken back, the anonymous memory included.
    pub held: usize,
    pub anonymous: usize,
    /// The most that the kernel's own memory can be of that.
    pub kernel: usize,
    /// The most that there can be of programs' code, which is not in `held`.
    pub mapped: usize,
}

impl Charges {
    /// `kernel` is the kernel's own memory, of which this version's file says nothing.
    pub fn of_version_1(statistics: &str, kernel: usize) -> Option<Self> {
        let figure = |name: &str| number(statistics, &format!("total_{name} "));
        Self::of_cgroup(figure, ["rss", "mapped_file"], kernel)
    }

    pub fn of_version_2(statistics: &str) -> Option<Self> {
        let figure = |name: &str| number(statistics, &format!("{name} "));
        let sum = |names: &[&str]| names.iter().filter_map(|name| figure(name)).sum::<usize>();
        // The total came with Linux 5.18. Only it has the buffers of pipes.
        let kernel = match figure("kernel") {
            Some(all) => all.saturating_sub(sum(&["slab_reclaimable"])),
            None => sum(&["kernel_stack", "pagetables", "percpu", "vmalloc", "slab_unreclaimable"]),
        };
        Self::of_cgroup(figure, ["anon", "file_mapped"], kernel + sum(&["sock", "hugetlb"]))
    }

    fn of_cgroup(
        figure: impl Fn(&str) -> Option<usize>,
        [anonymous, mapped]: [&str; 2],
        kernel: usize,
    ) -> Option<Self> {
        let sum = |names: &[&str]| names.iter().filter_map(|name| figure(name)).sum::<usize>();
        let anonymous = figure(anonymous)?;
        // Only the kernel's lists have locked pages of files. They lack pages that were written after `MADV_FREE`.
        let listed =
            sum(&["active_anon", "inactive_anon", "unevictable"]).saturating_sub(sum(&["swapcached"]));
        let pages = listed.max(anonymous + sum(&["shmem"]));
        // Mapped shared memory counts as mapped files do, but is not on their lists.
        let mapped = sum(&[mapped]).min(sum(&["active_file", "inactive_file"]));
        Some(Self { held: pages + kernel, anonymous, kernel, mapped })
    }

    pub fn of_machine(meminfo: &str) -> Option<Self> {
        let figure = |name: &str| kibibytes(meminfo, name);
        let parts = ["MemFree:", "Active(file):", "Inactive(file):", "SReclaimable:"];
        // The kernel's estimate is less than these parts. That of an old lxcfs takes tmpfs for cache.
        let most = parts.into_iter().map(figure).sum::<Option<usize>>();
        let available = figure("MemAvailable:")?.min(most.unwrap_or(usize::MAX));
        let held = figure("MemTotal:")?.saturating_sub(available);
        let anonymous = figure("AnonPages:").unwrap_or(held).min(held);
        Some(Self { held, anonymous, kernel: held - anonymous, mapped: figure("Mapped:").unwrap_or(0) })
    }
}
