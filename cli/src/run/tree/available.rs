//! The memory that is there to be had, by the machine and by each cgroup that we are in.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::run::machine::cgroups::{Cgroups, Version};
use crate::run::machine::charges::Charges;
use crate::run::machine::gauge::Gauge;
use crate::run::machine::holdings::Holdings;
use crate::run::procfs::{kibibytes, number};

/// What is left of a machine for the programs that start on it before we notice. They are outside our cgroup, so
/// there nothing is left.
const MACHINE_RESERVE: usize = 64 << 20;
/// The kernel memory that a cgroup of version 1 may have beyond what the job explains: ours, and its own tables.
const UNEXPLAINED_KERNEL: usize = 2 << 20;
/// The kernel's index of the pages of tmpfs takes this share of their size.
const INDEX_SHARE: usize = 400;
/// Memory is taken to be another's once the job has not explained it for this long. A process that ends is gone
/// from `/proc` before its memory is freed, and one that grows is read at another moment than its cgroup.
const SETTLING: Duration = Duration::from_millis(250);
/// The kernel takes a lock of the whole machine to tell which cgroups we are in, so it is asked only this often.
const MEMBERSHIP_PERIOD: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    /// A cgroup's limit, or the machine's RAM less a reserve.
    pub limit: usize,
    /// All that is there, and that the kernel could not take back without harm. It may be above the limit.
    pub used: usize,
    /// The part of `used` that is not the job's private anonymous memory. That of processes outside the job enters
    /// it half a second late, and may be missing while forks share pages.
    pub overhead: usize,
    /// The part of that which is the kernel's own.
    pub kernel: usize,
    pub is_cgroup: bool,
}

/// The lowest reading of this period of `SETTLING` and the one before.
#[derive(Default)]
struct Floor(Option<(Instant, [usize; 2])>);

impl Floor {
    fn with(&mut self, reading: usize) -> usize {
        let (start, lowest) = self.0.get_or_insert((Instant::now(), [reading; 2]));
        if start.elapsed() >= SETTLING {
            *start = Instant::now();
            *lowest = [reading, lowest[0]];
        }
        lowest[0] = lowest[0].min(reading);
        lowest[0].min(lowest[1])
    }
}

/// What is remembered of the machine or a cgroup from one reading to the next.
#[derive(Default)]
struct Account {
    code: usize,
    /// The anonymous memory that is not the job's.
    others: Floor,
}

impl Account {
    fn room(&mut self, limit: usize, charges: &Charges, job: &Holdings, is_cgroup: bool) -> Room {
        let (resident, ever) = job.code();
        // Code that the kernel has squeezed out needs its room all the more, for as long as it is mapped.
        self.code = resident.min(charges.mapped).max(self.code.min(ever));
        let others = self.others.with(charges.anonymous.saturating_sub(job.anonymous()));
        let own = charges.anonymous - others;
        let used = charges.held + self.code;
        Room { limit, used, overhead: used - own, kernel: charges.kernel, is_cgroup }
    }
}

struct Group {
    version: Version,
    limits: Vec<Gauge>,
    statistics: Gauge,
    kernel: Gauge,
    /// Whether the limits of hidden ancestors fall to it. What else is under them cannot be known.
    is_outermost: bool,
    account: Account,
}

impl Group {
    fn new(directory: &Path, version: Version, is_outermost: bool) -> Self {
        let gauge = |name: &str| Gauge::new(directory.join(name));
        let limits = match version {
            Version::One => vec![gauge("memory.limit_in_bytes")],
            // Above the second nothing is killed, but without swap the job all but stops.
            Version::Two => vec![gauge("memory.max"), gauge("memory.high")],
        };
        let (statistics, kernel) = (gauge("memory.stat"), gauge("memory.kmem.usage_in_bytes"));
        Self { version, limits, statistics, kernel, is_outermost, account: Account::default() }
    }

    /// Its limit and its charges, if the limit is below `ceiling`. `outer` is one that lxcfs has told of.
    fn read(&mut self, ceiling: usize, outer: Option<usize>, job: &Holdings) -> Option<(usize, Charges)> {
        let own = self.limits.iter_mut().filter_map(|limit| limit.number(""));
        let limit = own.chain(outer.filter(|_| self.is_outermost)).min().unwrap_or(usize::MAX);
        let tells_of_ancestors = self.version == Version::One && self.is_outermost;
        if limit >= ceiling && !tells_of_ancestors {
            return None;
        }
        let statistics = self.statistics.text()?;
        let limit = limit.min(number(&statistics, "hierarchical_memory_limit ").unwrap_or(limit));
        let charges = match self.version {
            Version::One => {
                // This version has one figure for page tables and for cached names, which can fill the cgroup.
                let index = number(&statistics, "total_shmem ").unwrap_or(0) / INDEX_SHARE;
                let explained = job.kernel() + index + UNEXPLAINED_KERNEL;
                Charges::of_version_1(&statistics, self.kernel.number("").unwrap_or(0).min(explained))
            }
            Version::Two => Charges::of_version_2(&statistics),
        };
        (limit < ceiling).then_some((limit, charges?))
    }
}

pub struct Available {
    root: PathBuf,
    /// The file that names our cgroups, and what it said when they were found.
    membership: (Gauge, Option<String>),
    next_inquiry: Instant,
    groups: Vec<Group>,
    has_lxcfs: bool,
    meminfo: Gauge,
    machine: Account,
    job: Holdings,
}

impl Available {
    /// `root` is `/`, except in tests.
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            membership: (Gauge::new(root.join("proc/self/cgroup")), None),
            next_inquiry: Instant::now(),
            groups: Vec::new(),
            has_lxcfs: false,
            meminfo: Gauge::new(root.join("proc/meminfo")),
            machine: Account::default(),
            job: Holdings::new(root),
        }
    }

    /// A batch system may move a job into its cgroup only after starting it.
    fn follow_membership(&mut self) {
        if Instant::now() < self.next_inquiry {
            return;
        }
        self.next_inquiry = Instant::now() + MEMBERSHIP_PERIOD;
        let now = self.membership.0.text();
        if now.is_none() || now == self.membership.1 {
            return;
        }
        self.membership.1 = now;
        let Cgroups { version, directories, hides_ancestors, has_lxcfs } = Cgroups::find(&self.root);
        let is_outermost = |directory| hides_ancestors && Some(directory) == directories.last();
        self.groups = directories.iter().map(|it| Group::new(it, version, is_outermost(it))).collect();
        self.has_lxcfs = has_lxcfs;
    }

    /// The place with the least left, for a job that consists of `processes`.
    pub fn measure(&mut self, processes: &[u32]) -> Option<Room> {
        self.follow_membership();
        self.job.update(processes);
        let meminfo = self.meminfo.text().unwrap_or_default();
        let total = kibibytes(&meminfo, "MemTotal:");
        // The total of lxcfs is the container's limit, wherever that is set.
        let outer = total.filter(|_| self.has_lxcfs);
        // Version 1 writes the absence of a limit as a huge one.
        let ceiling = total.map_or(isize::MAX as usize / 2, |total| total + 1);
        let mut rooms = Vec::new();
        for group in &mut self.groups {
            if let Some((limit, charges)) = group.read(ceiling, outer, &self.job) {
                rooms.push(group.account.room(limit, &charges, &self.job, true));
            }
        }
        // The other figures of lxcfs are rougher copies of the cgroup's.
        if (!self.has_lxcfs || rooms.is_empty())
            && let Some((total, charges)) = total.zip(Charges::of_machine(&meminfo))
        {
            let limit = outer.unwrap_or(total.saturating_sub(MACHINE_RESERVE));
            rooms.push(self.machine.room(limit, &charges, &self.job, self.has_lxcfs));
        }
        rooms.into_iter().min_by_key(|room| room.limit as i128 - room.used as i128)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::machine::mock::{MIB, Root, VERSION_1, VERSION_2};

    /// A process of 100 MiB.
    const JOB: (&str, &str) = ("proc/7/task/7/status", "RssAnon: 100# kB\nVmPTE: 3# kB\nThreads: 1\n");

    /// The limit, what is used and the overhead, in MiB.
    fn figures(available: &mut Available) -> [usize; 3] {
        let room = available.measure(&[7]).unwrap();
        [room.limit, room.used, room.overhead].map(|bytes| bytes / MIB)
    }

    fn measure(mounts: &[(&str, &str)], files: &[(&str, &str)]) -> [usize; 3] {
        figures(&mut Available::new(Root::new(&[&[JOB], mounts, files].concat()).path()))
    }

    #[test]
    fn without_a_cgroup_it_is_the_machine_less_a_reserve() {
        assert_eq!(measure(&[], &[]), [4032, 1000, 900]);
        assert!(!Available::new(Root::new(&[]).path()).measure(&[]).unwrap().is_cgroup);
    }

    #[test]
    fn the_tightest_ancestor_counts_with_what_others_hold_but_not_their_cache() {
        let files = [
            ("proc/self/cgroup", "0::/pod/job\n"),
            ("proc/self/mountinfo", "30 24 0:26 / /my\\040groups rw shared:4 - cgroup2 cgroup2 rw\n"),
            ("my groups/pod/job/memory.max", "max\n"),
            ("my groups/pod/job/memory.high", "700@\n"),
            ("my groups/pod/job/memory.stat", "anon 100@\n"),
            ("my groups/pod/memory.max", "800@\n"),
            ("my groups/pod/memory.stat", "anon 350@\ninactive_file 300@\nactive_file 50@\n"),
        ];
        assert_eq!(measure(&files[..5], &[]), [700, 100, 0]);
        assert_eq!(measure(&files, &[]), [800, 350, 250]);
    }

    #[test]
    fn version_2_counts_all_that_cannot_be_taken_back() {
        for (statistics, used) in [
            ("shmem 20@\nfile 150@\nfile_mapped 120@\ninactive_file 130@\n", 120),
            ("kernel 60@\nkernel_stack 1@\nslab_reclaimable 50@\nsock 2@\n", 112),
            ("kernel_stack 1@\npagetables 2@\nslab_unreclaimable 4@\nslab_reclaimable 50@\n", 107),
            // Of what is locked, 10 MiB is anonymous and 30 a file's.
            ("active_anon 90@\nunevictable 40@\n", 130),
        ] {
            let files =
                [("cg/memory.max", "256@\n"), ("cg/memory.stat", &format!("anon 100@\n{statistics}"))];
            assert_eq!(measure(&VERSION_2, &files), [256, used, used - 100], "{statistics}");
        }
    }

    #[test]
    fn version_1_shows_a_hidden_ancestor_and_its_cached_names_do_not_count() {
        for (kernel, used) in [("1@\n", 101), ("150@\n", 105)] {
            let files = [
                ("cg/memory.limit_in_bytes", "9223372036854771712\n"),
                ("cg/memory.kmem.usage_in_bytes", kernel),
                ("cg/memory.stat", "rss 1\nhierarchical_memory_limit 256@\ntotal_rss 100@\n"),
            ];
            assert_eq!(measure(&VERSION_1, &files), [256, used, used - 100]);
        }
    }

    #[test]
    fn a_limit_that_is_set_or_lowered_and_a_move_to_another_cgroup_are_followed() {
        let root = Root::new(&[JOB, VERSION_2[0], VERSION_2[1], ("cg/memory.stat", "anon 100@\n")]);
        let mut available = Available::new(root.path());
        assert_eq!(figures(&mut available)[0], 4032);
        for (limit, expected) in [("1000@\n", 1000), ("64@\n", 64), ("max\n", 4032)] {
            root.write(&[("cg/memory.max", limit)]);
            assert_eq!(figures(&mut available)[0], expected);
        }
        root.write(&[("cg/step/memory.max", "300@\n"), ("cg/step/memory.stat", "anon 0\n")]);
        root.write(&[("proc/self/cgroup", "0::/step\n")]);
        available.next_inquiry = Instant::now();
        assert_eq!(figures(&mut available)[0], 300);
    }

    #[test]
    fn memory_that_a_process_leaves_behind_is_overhead_only_if_it_stays() {
        let root = Root::new(&[JOB, VERSION_2[0], VERSION_2[1], ("cg/memory.max", "256@\n")]);
        root.write(&[("cg/memory.stat", "anon 100@\n")]);
        let mut available = Available::new(root.path());
        assert_eq!(figures(&mut available), [256, 100, 0]);
        let mut overhead = || available.measure(&[]).unwrap().overhead;
        assert_eq!(overhead(), 0);
        std::thread::sleep(SETTLING);
        overhead();
        std::thread::sleep(SETTLING);
        assert_eq!(overhead(), 100 * MIB);
    }

    #[test]
    fn lxcfs_gives_the_limit_and_the_cgroup_what_is_used() {
        let mounts =
            format!("{}31 24 0:27 /proc/meminfo /proc/meminfo rw - fuse.lxcfs lxcfs rw\n", VERSION_2[1].1);
        let meminfo = "MemTotal: 256# kB\nMemFree: 106# kB\nMemAvailable: 156# kB\nActive(file): 10# kB\n\
                       Inactive(file): 0 kB\nSReclaimable: 0 kB\n";
        let files = [
            ("proc/self/mountinfo", &*mounts),
            ("proc/meminfo", meminfo),
            ("cg/memory.stat", "anon 100@\nshmem 30@\n"),
        ];
        assert_eq!(measure(&VERSION_2, &files), [256, 130, 30]);
        assert_eq!(measure(&VERSION_2, &files[..2]), [256, 140, 40]);
    }

    #[test]
    fn code_counts_as_far_as_it_is_charged_here_and_until_its_process_ends() {
        let statistics = |mapped| format!("anon 100@\nfile_mapped {mapped}@\nactive_file 90@\n");
        let status = "RssAnon: 100# kB\nRssFile: 80# kB\nVmExe: 5# kB\nVmLib: 15# kB\n";
        let root = Root::new(&[(JOB.0, status), VERSION_2[0], VERSION_2[1], ("cg/memory.max", "256@\n")]);
        let mut available = Available::new(root.path());
        for (mapped, used) in [(8, 108), (80, 120), (1, 120)] {
            root.write(&[("cg/memory.stat", &statistics(mapped))]);
            assert_eq!(figures(&mut available)[1], used);
        }
        assert_eq!(available.measure(&[]).unwrap().used, 100 * MIB);
    }

    #[test]
    fn code_that_the_kernel_squeezes_out_keeps_its_room() {
        let pages = 8 * MIB / pagetide::internals::system_page_size();
        let root = Root::new(&[JOB, VERSION_2[0], VERSION_2[1], ("cg/memory.max", "256@\n")]);
        root.write(&[("cg/memory.stat", "anon 100@\nfile_mapped 50@\nactive_file 50@\n")]);
        root.write(&[("proc/7/maps", "0-800000 r-xp 0 fe:00 12 /bin/job\n")]);
        let set_pages =
            |byte| std::fs::write(root.path().join("proc/7/pagemap"), vec![byte; pages * 8]).unwrap();
        let mut available = Available::new(root.path());
        set_pages(0xff);
        assert_eq!(figures(&mut available)[1], 108);
        set_pages(0);
        let deadline = Instant::now() + Duration::from_secs(60);
        while available.job.code().0 > 0 {
            assert!(Instant::now() < deadline);
            assert_eq!(figures(&mut available)[1], 108);
        }
    }
}
