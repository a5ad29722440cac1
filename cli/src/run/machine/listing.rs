//! Keeps the list of our descendants, which is slow to make.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};

use super::gauge::Gauge;
use crate::run::procfs;

/// The kernel gives out an id before it lists the child, and a list may skip a child while another ends. So a list
/// is not trusted for longer than this.
const LONGEST_KEPT: Duration = Duration::from_millis(100);

pub struct Listing {
    ids: Vec<u32>,
    /// A file that ends with the latest process id, and what that was when the list was made.
    latest: Option<(Gauge, String)>,
    expiry: Instant,
}

impl Listing {
    /// `root` is `/`, except in tests.
    pub fn new(root: &Path) -> Self {
        let files = ["proc/loadavg", "proc/sys/kernel/ns_last_pid"].map(|name| root.join(name));
        // The copy that lxcfs mounts over the first is seconds behind.
        let file =
            files.into_iter().find(|it| statfs(it).is_ok_and(|it| it.filesystem_type() == PROC_SUPER_MAGIC));
        Self {
            ids: Vec::new(),
            latest: file.map(|file| (Gauge::new(file), String::new())),
            expiry: Instant::now(),
        }
    }

    fn may_have_new(&mut self) -> bool {
        let Some((gauge, before)) = &mut self.latest else { return true };
        let text = gauge.text().unwrap_or_default();
        let Some(now) = text.split_whitespace().next_back() else { return true };
        std::mem::replace(before, now.to_owned()) != now
    }

    /// Some of them may have ended.
    pub fn ids(&mut self) -> &[u32] {
        if self.may_have_new() || Instant::now() >= self.expiry {
            self.ids = procfs::descendants();
            self.expiry = Instant::now() + LONGEST_KEPT;
        }
        &self.ids
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;
    use crate::run::machine::mock::Root;

    #[test]
    fn a_child_is_listed_though_a_copy_of_loadavg_lags() {
        let root = Root::new(&[("proc/loadavg", "0.00 0.00 0.00 1/9 77\n")]);
        let mut listing = Listing::new(root.path());
        listing.ids();
        listing.expiry += Duration::from_secs(3600);
        let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        assert!(listing.ids().contains(&child.id()));
        child.wait().unwrap();
    }
}
