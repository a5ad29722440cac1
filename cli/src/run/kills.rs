//! Tells when the kernel has killed one of the job's processes for lack of memory, which it does without a word.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use pagetide::internals::format_size;

use super::machine::cgroups::{Cgroups, Version};
use super::machine::gauge::Gauge;
use super::procfs::{kibibytes, number, read};

/// The kernel counts a kill before the victim ends. If none of the job's has ended this much later, it was another's.
const DYING: Duration = Duration::from_secs(2);
/// A process can grow and be killed between two looks, so a small one that has ended is not taken for the victim.
const LEAST_SUSPECT: usize = 4 << 20;

const REMEDY: &str =
    "or have the job keep less that is not paged, such as shared memory, files on tmpfs and stacks";

pub struct Kills {
    root: PathBuf,
    cgroups: Cgroups,
    /// The count of kills in our cgroup, or else on the machine.
    counter: Gauge,
    is_of_cgroup: bool,
    counted: Option<usize>,
    /// When the count last rose.
    risen: Option<Instant>,
    /// How often the cgroups that we can see had run out before the job began. Only version 2 tells.
    shortages: Option<usize>,
    /// The name and the size of each process at the last look.
    processes: BTreeMap<u32, (String, usize)>,
    has_told: bool,
}

fn shortages(cgroups: &Cgroups) -> Option<usize> {
    cgroups.directories.iter().filter_map(|group| number(&read(group.join("memory.events"))?, "oom ")).max()
}

impl Kills {
    /// Call it before the command starts. `root` is `/`, except in tests.
    pub fn new(root: &Path) -> Self {
        let cgroups = Cgroups::find(root);
        let name = if cgroups.version == Version::One { "memory.oom_control" } else { "memory.events" };
        let own = cgroups.directories.iter().map(|group| group.join(name)).find(|file| file.exists());
        let is_of_cgroup = own.is_some();
        let mut counter = Gauge::new(own.unwrap_or_else(|| root.join("proc/vmstat")));
        Self {
            root: root.to_owned(),
            counted: counter.number("oom_kill "),
            counter,
            is_of_cgroup,
            risen: None,
            shortages: shortages(&cgroups),
            cgroups,
            processes: BTreeMap::new(),
            has_told: false,
        }
    }

    /// Takes the id, name and size of each process that is left, and the command's status once it has ended.
    /// Returns what is to be said, once.
    pub fn look<'a>(
        &mut self,
        processes: impl Iterator<Item = (u32, &'a str, usize)>,
        status: Option<ExitStatus>,
    ) -> Option<String> {
        if self.has_told {
            return None;
        }
        let now = processes.map(|(id, name, size)| (id, (name.to_owned(), size))).collect();
        let before = std::mem::replace(&mut self.processes, now);
        let count = self.counter.number("oom_kill ")?;
        if self.counted.replace(count).is_some_and(|counted| count > counted) {
            self.risen = Some(Instant::now());
        }
        self.risen.filter(|risen| risen.elapsed() < DYING)?;
        // The kernel chooses the largest.
        let ended = before.iter().filter(|(id, _)| !self.processes.contains_key(id));
        let largest = ended.max_by_key(|(_, (_, size))| size);
        // This is how a shell passes on the end of a child.
        let is_passed_on = status.is_some_and(|it| it.code() == Some(128 + libc::SIGKILL));
        let has_ended = largest.is_some() || status.is_some();
        let victim = match largest {
            _ if status.is_some_and(|it| it.signal() == Some(libc::SIGKILL)) => "the command".to_owned(),
            Some((id, (name, LEAST_SUSPECT..))) => format!("a process, probably {name} ({id}),"),
            _ if is_passed_on || self.is_of_cgroup && has_ended => "a process".to_owned(),
            _ => return None,
        };
        self.has_told = true;
        Some(format!("the kernel's OOM killer has ended {victim} {}", self.cause()))
    }

    /// The lowest limit at which the kernel kills, of those that we can see.
    fn limit(&self) -> Option<usize> {
        let of = |group: &PathBuf| match self.cgroups.version {
            Version::One => number(&read(group.join("memory.stat"))?, "hierarchical_memory_limit "),
            Version::Two => number(&read(group.join("memory.max"))?, ""),
        };
        let total = read(self.root.join("proc/meminfo")).and_then(|text| kibibytes(&text, "MemTotal:"));
        self.cgroups.directories.iter().filter_map(of).min().filter(|&limit| Some(limit) <= total)
    }

    fn cause(&self) -> String {
        let may_be_reached = self.shortages.is_none() || shortages(&self.cgroups) > self.shortages;
        if let Some(limit) = self.limit().filter(|_| may_be_reached) {
            return format!(
                "at the container's limit of {}; raise that, {REMEDY}",
                format_size(limit as u64)
            );
        }
        if self.cgroups.version == Version::One || !self.cgroups.hides_ancestors {
            return format!("as the machine ran out of memory; give a lower --memory, {REMEDY}");
        }
        let peak =
            self.cgroups.directories.last().and_then(|group| number(&read(group.join("memory.peak"))?, ""));
        let peak = peak.map(|peak| format!(" with at most {} in the container", format_size(peak as u64)));
        format!(
            "at a limit that cannot be seen from here{}: that of a cgroup above it, such as an ECS task's, or the \
             machine's; set the limit on the container itself, or give a --memory below it",
            peak.unwrap_or_default()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::machine::mock::{Root, VERSION_1, VERSION_2};

    const JOB: [(u32, &str, usize); 3] = [(1, "make", 1), (2, "cc", 9 << 20), (3, "as", 5 << 20)];

    fn killed() -> Option<ExitStatus> {
        Some(ExitStatus::from_raw(libc::SIGKILL))
    }

    /// What is said if the command is killed, and the files change meanwhile.
    fn said(mounts: &[(&str, &str)], before: &[(&str, &str)], after: &[(&str, &str)]) -> String {
        let root = Root::new(&[mounts, before].concat());
        let mut kills = Kills::new(root.path());
        root.write(after);
        kills.look([].into_iter(), killed()).unwrap_or_default()
    }

    #[test]
    fn the_limit_that_was_reached_is_named() {
        let before = [("cg/memory.events", "oom 3\noom_kill 1\n"), ("cg/memory.max", "256@\n")];
        let message = said(&VERSION_2, &before, &[("cg/memory.events", "oom 4\noom_kill 2\n")]);
        assert!(
            message.contains("ended the command at the container's limit of 256 MiB; raise"),
            "{message}"
        );

        let after = [("cg/memory.events", "oom 3\noom_kill 2\n"), ("cg/memory.peak", "99@\n")];
        let message = said(&VERSION_2, &before, &after);
        assert!(message.contains("cannot be seen from here with at most 99 MiB"), "{message}");

        let before = [
            ("cg/memory.oom_control", "oom_kill_disable 0\noom_kill 0\n"),
            ("cg/memory.stat", "hierarchical_memory_limit 64@\n"),
        ];
        let message =
            said(&VERSION_1, &before, &[("cg/memory.oom_control", "oom_kill_disable 0\noom_kill 1\n")]);
        assert!(message.contains("limit of 64 MiB"), "{message}");

        let message = said(&[], &[("proc/vmstat", "oom_kill 0\n")], &[("proc/vmstat", "oom_kill 1\n")]);
        assert!(message.contains("the machine ran out"), "{message}");
    }

    #[test]
    fn a_kill_by_anyone_else_is_not_laid_to_the_kernel() {
        let before = [("cg/memory.events", "oom 3\noom_kill 1\n"), ("proc/vmstat", "oom_kill 1\n")];
        assert_eq!(said(&VERSION_2, &before, &[("proc/vmstat", "oom_kill 2\n")]), "");
    }

    #[test]
    fn a_victim_that_was_never_seen_is_told_of_only_if_the_count_is_our_cgroups() {
        for (file, is_told) in [("cg/memory.events", true), ("proc/vmstat", false)] {
            let root = Root::new(&[VERSION_2[0], VERSION_2[1], (file, "oom_kill 0\n")]);
            let mut kills = Kills::new(root.path());
            kills.look(JOB.into_iter().take(1), None);
            root.write(&[(file, "oom_kill 1\n")]);
            let message = kills.look([].into_iter(), Some(ExitStatus::default()));
            assert_eq!(message.map(|it| it.contains("probably")), is_told.then_some(false));
        }
    }

    #[test]
    fn a_descendant_is_named_once_it_has_ended_and_only_once() {
        let root = Root::new(&[("proc/vmstat", "oom_kill 0\n")]);
        let mut kills = Kills::new(root.path());
        root.write(&[("proc/vmstat", "oom_kill 1\n")]);
        assert_eq!(kills.look(JOB.into_iter(), None), None);
        root.write(&[("proc/vmstat", "oom_kill 2\n")]);
        assert!(kills.look(JOB.into_iter().take(1), None).unwrap().contains("probably cc (2)"));
        assert_eq!(kills.look([].into_iter(), killed()), None);
    }
}
