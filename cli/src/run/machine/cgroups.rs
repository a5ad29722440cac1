//! Finds the memory cgroups that we are in.

use std::path::{Path, PathBuf};

use crate::run::procfs::read;

#[derive(Clone, Copy, PartialEq)]
pub enum Version {
    One,
    Two,
}

pub struct Cgroups {
    pub version: Version,
    /// Ours and then its ancestors, as far as they are shown. The machine's root has no limit, and is left out.
    pub directories: Vec<PathBuf>,
    /// Whether the last of them may have ancestors with limits.
    pub hides_ancestors: bool,
    /// Whether lxcfs makes `/proc/meminfo` describe the container.
    pub has_lxcfs: bool,
}

/// A path as `mountinfo` spells it.
fn unescape(path: &str) -> String {
    path.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}

impl Cgroups {
    /// `root` is `/`, except in tests.
    pub fn find(root: &Path) -> Self {
        let [memberships, mounts] =
            ["cgroup", "mountinfo"].map(|name| read(root.join("proc/self").join(name)).unwrap_or_default());
        let path_for = |controller: &str| {
            let mut lines = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            Some(lines.find(|(names, _)| names.split(',').any(|name| name == controller))?.1)
        };
        // Where both versions are mounted, version 2 has only the controllers that version 1 has not.
        let version = if path_for("memory").is_some() { Version::One } else { Version::Two };
        let ours = path_for("memory").or_else(|| path_for("")).map(Path::new);
        let mut directories = Vec::new();
        let mut has_lxcfs = false;
        for (place, kind) in mounts.lines().filter_map(|line| line.split_once(" - ")) {
            let [_, _, _, shown, point, ..] = place.split(' ').collect::<Vec<_>>()[..] else { continue };
            let [kind, _, options, ..] = kind.split(' ').collect::<Vec<_>>()[..] else { continue };
            has_lxcfs |= point == "/proc/meminfo" && kind.starts_with("fuse");
            let has_controller = match version {
                Version::One => kind == "cgroup" && options.split(',').any(|option| option == "memory"),
                Version::Two => kind == "cgroup2",
            };
            let below = ours.and_then(|path| path.strip_prefix(unescape(shown)).ok());
            let Some(below) = below.filter(|_| has_controller) else { continue };
            let point = root.join(unescape(point.trim_start_matches('/')));
            let shown: Vec<_> = below.ancestors().map(|group| point.join(group)).collect();
            // A later mount may cover this one.
            if shown[0].is_dir() && shown.len() >= directories.len() {
                directories = shown;
            }
        }
        let is_root = |directory: &mut PathBuf| match version {
            Version::One => directory.join("release_agent").exists(),
            Version::Two => {
                directory.join("cgroup.procs").exists() && !directory.join("cgroup.type").exists()
            }
        };
        let shows_root = directories.pop_if(is_root).is_some();
        Self { version, directories, hides_ancestors: ours.is_some() && !shows_root, has_lxcfs }
    }
}
