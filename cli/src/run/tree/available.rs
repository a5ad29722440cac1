//! The memory that is there to be had, by the machine and by each cgroup that we are in.

use std::path::{Path, PathBuf};

use crate::run::procfs::{kibibytes, number, read};
use crate::run::tuning::{HEADROOM_SHARE, LEAST_HEADROOM};

pub struct Available {
    root: PathBuf,
    /// The directories of our memory cgroup and its ancestors.
    groups: Vec<PathBuf>,
}

impl Available {
    /// `root` is `/`, except in tests.
    pub fn new(root: &Path) -> Self {
        let [groups, mounts] =
            ["cgroup", "mountinfo"].map(|name| read(root.join("proc/self").join(name)).unwrap_or_default());
        let mut found = Vec::new();
        for (place, kind) in mounts.lines().filter_map(|line| line.split_once(" - ")) {
            let controller = match kind.split(' ').collect::<Vec<_>>()[..] {
                ["cgroup2", ..] => "",
                ["cgroup", _, options] if options.split(',').any(|option| option == "memory") => "memory",
                _ => continue,
            };
            let ours = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            let ours = ours.filter(|(controllers, _)| controllers.split(',').any(|name| name == controller));
            let [_, _, _, shown, point, ..] = place.split(' ').collect::<Vec<_>>()[..] else { continue };
            let point = root.join(point.trim_start_matches('/').replace("\\040", " "));
            for below in ours.filter_map(|(_, path)| Path::new(path).strip_prefix(shown).ok()) {
                found.extend(below.ancestors().map(|group| point.join(group)));
            }
        }
        Self { root: root.to_owned(), groups: found }
    }

    /// What a job that uses `usage` bytes already may have in all, with headroom left.
    pub fn limit(&self, usage: usize) -> Option<usize> {
        let machine = read(self.root.join("proc/meminfo")).and_then(|text| kibibytes(&text, "MemAvailable:"));
        let rooms = self.groups.iter().filter_map(|group| room_in(group, usage));
        let room = rooms.chain(machine.map(|free| free + usage)).min()?.saturating_sub(LEAST_HEADROOM);
        Some(room - room / HEADROOM_SHARE)
    }
}

/// A cgroup's limit, less what others have of it that the kernel could not take back.
fn room_in(group: &Path, usage: usize) -> Option<usize> {
    let value = |name: &&str| number(&read(group.join(name))?, "");
    let limit = ["memory.max", "memory.high", "memory.limit_in_bytes"].iter().filter_map(value).min()?;
    let used = ["memory.current", "memory.usage_in_bytes"].iter().find_map(value)?;
    let statistics = read(group.join("memory.stat"))?;
    let figure = |name: &str| {
        number(&statistics, &format!("total_{name} ")).or_else(|| number(&statistics, &format!("{name} ")))
    };
    let cached: usize =
        ["active_file", "inactive_file", "slab_reclaimable"].into_iter().filter_map(figure).sum();
    // Version 1 tells of ancestors that a container cannot see.
    let limit = limit.min(figure("hierarchical_memory_limit").unwrap_or(limit));
    Some(limit.saturating_sub(used.saturating_sub(cached + usage)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// The room in MiB, before headroom, that these files leave to a job of 100 MiB.
    fn room(files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in
            [("proc/meminfo", "MemTotal: 9 kB\nMemAvailable: 4096000 kB\n")].iter().chain(files)
        {
            std::fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(name), text.replace('@', "000000")).unwrap();
        }
        let limit = Available::new(root.path()).limit(100_000_000).unwrap();
        ((limit * HEADROOM_SHARE / (HEADROOM_SHARE - 1) + LEAST_HEADROOM) as f64 / 1e6).round() as usize
    }

    #[test]
    fn without_a_cgroup_it_is_what_the_machine_has_free_and_the_job_uses() {
        assert_eq!(room(&[]), (4000 * MIB).div_euclid(1_000_000) + 100);
    }

    #[test]
    fn the_tightest_ancestor_counts_less_what_others_use_but_not_their_cache() {
        let files = [
            ("proc/self/cgroup", "0::/pod/job\n"),
            ("proc/self/mountinfo", "30 24 0:26 / /my\\040groups rw shared:4 - cgroup2 cgroup2 rw\n"),
            ("my groups/pod/job/memory.max", "max\n"),
            ("my groups/pod/job/memory.high", "900@\n"),
            ("my groups/pod/job/memory.current", "100@\n"),
            ("my groups/pod/job/memory.stat", "anon 100@\n"),
            ("my groups/pod/memory.max", "800@\n"),
            ("my groups/pod/memory.current", "700@\n"),
            ("my groups/pod/memory.stat", "inactive_file 300@\nactive_file 50@\n"),
        ];
        assert_eq!((room(&files[..6]), room(&files)), (900, 550));
    }

    #[test]
    fn version_1_in_a_container_shows_a_hidden_ancestor() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/1\n"),
            ("proc/self/mountinfo", "30 24 0:26 /docker/1 /sys/memory ro - cgroup cgroup rw,memory\n"),
            ("sys/memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("sys/memory/memory.usage_in_bytes", "200@\n"),
            (
                "sys/memory/memory.stat",
                "active_file 1\nhierarchical_memory_limit 512@\ntotal_active_file 80@\n",
            ),
        ];
        assert_eq!(room(&files), 492);
    }
}
