//! Estimates the memory of processes that `hidepid` hides from us, as it does those that are not dumpable.
//!
//! Nothing tells their size. So they are taken to have all that our cgroup, or else the machine, has gained since
//! none was hidden, beyond what the others have.

use std::path::Path;

use super::cgroups::{Cgroups, Version};
use super::gauge::Gauge;
use crate::run::procfs::{kibibytes, number, read};

pub struct Unseen {
    statistics: Option<(Gauge, Version)>,
    meminfo: Gauge,
    /// What was not the job's when all of the job could last be seen.
    outside: usize,
}

impl Unseen {
    /// There is none unless `/proc` hides processes. `root` is `/`, except in tests.
    pub fn new(root: &Path) -> Option<Self> {
        read(root.join("proc/self/mountinfo")).filter(|mounts| mounts.contains("hidepid="))?;
        let Cgroups { version, directories, .. } = Cgroups::find(root);
        let statistics = directories.iter().map(|it| it.join("memory.stat")).find(|file| file.exists());
        let statistics = statistics.map(|file| (Gauge::new(file), version));
        let mut unseen = Self { statistics, meminfo: Gauge::new(root.join("proc/meminfo")), outside: 0 };
        unseen.estimate(0, false);
        Some(unseen)
    }

    fn anonymous(&mut self) -> Option<usize> {
        match &mut self.statistics {
            Some((gauge, Version::One)) => number(&gauge.text()?, "total_rss "),
            Some((gauge, Version::Two)) => number(&gauge.text()?, "anon "),
            None => kibibytes(&self.meminfo.text()?, "AnonPages:"),
        }
    }

    /// The bytes of all hidden processes, given those of the job's other ones.
    pub fn estimate(&mut self, seen: usize, has_hidden: bool) -> usize {
        let rest = self.anonymous().unwrap_or(0).saturating_sub(seen);
        if !has_hidden {
            self.outside = rest;
        }
        rest.saturating_sub(self.outside)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::machine::mock::{MIB, Root, VERSION_2};

    #[test]
    fn hidden_processes_have_what_the_cgroup_has_gained_and_no_other_explains() {
        let root = Root::new(&[VERSION_2[0], VERSION_2[1], ("cg/memory.stat", "anon 10@\n")]);
        assert!(Unseen::new(root.path()).is_none());
        let mounts = format!("{}31 24 0:27 / /proc rw - proc proc rw,hidepid=invisible\n", VERSION_2[1].1);
        root.write(&[("proc/self/mountinfo", &mounts)]);
        let mut unseen = Unseen::new(root.path()).unwrap();
        root.write(&[("cg/memory.stat", "anon 100@\n")]);
        assert_eq!(unseen.estimate(30 * MIB, true), 60 * MIB);
        assert_eq!(unseen.estimate(30 * MIB, false), 0);
    }
}
