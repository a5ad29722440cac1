//! A directory that stands in for `/` in tests.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

pub const MIB: usize = 1 << 20;

/// A machine with 1000 MiB of 4096 in use.
const MEMINFO: &str = "MemTotal: 4096# kB\nMemAvailable: 3096# kB\nAnonPages: 700# kB\nMapped: 90# kB\n";

/// A container that sees only its own cgroup, at `/cg`.
pub const VERSION_1: [(&str, &str); 2] = [
    ("proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/docker/1\n0::/\n"),
    ("proc/self/mountinfo", "30 24 0:26 /docker/1 /cg ro - cgroup cgroup rw,memory\n"),
];
pub const VERSION_2: [(&str, &str); 2] =
    [("proc/self/cgroup", "0::/\n"), ("proc/self/mountinfo", "30 24 0:26 / /cg ro - cgroup2 cgroup2 rw\n")];

pub struct Root(TempDir);

impl Root {
    pub fn new(files: &[(&str, &str)]) -> Self {
        let root = Self(tempfile::tempdir().unwrap());
        root.write(&[("proc/meminfo", MEMINFO)]);
        root.write(files);
        root
    }

    /// A number of MiB is written in bytes if `@` follows it, and in KiB if `#` does.
    pub fn write(&self, files: &[(&str, &str)]) {
        let expand = |word: &str| {
            let scaled =
                |mark, unit: usize| Some(word.trim_end().strip_suffix(mark)?.parse::<usize>().ok()? * unit);
            let number = scaled('@', MIB).or(scaled('#', 1 << 10));
            number.map_or(word.to_owned(), |number| format!("{number}{}", &word[word.len() - 1..]))
        };
        for (name, text) in files {
            let path = self.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text.split_inclusive([' ', '\n']).map(expand).collect::<String>()).unwrap();
        }
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}
