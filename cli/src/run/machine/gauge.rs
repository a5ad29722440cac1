//! A file of the kernel's that is read again and again.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::run::procfs::number;

/// Stays open, which saves the lookup and needs no memory when the cgroup has none left.
pub struct Gauge {
    path: PathBuf,
    file: Option<File>,
}

impl Gauge {
    /// The file need not be there yet: a cgroup gets its files when its controller is turned on.
    pub fn new(path: PathBuf) -> Self {
        Self { path, file: None }
    }

    pub fn text(&mut self) -> Option<String> {
        // A file that fails is not put back, so it is opened anew the next time.
        let file = self.file.take().or_else(|| File::open(&self.path).ok())?;
        let mut bytes = Vec::new();
        let mut part = [0; 4096];
        while let length @ 1.. = file.read_at(&mut part, bytes.len() as u64).ok()? {
            bytes.extend_from_slice(&part[..length]);
        }
        self.file = Some(file);
        String::from_utf8(bytes).ok()
    }

    /// The number on the line that starts with `name`.
    pub fn number(&mut self, name: &str) -> Option<usize> {
        number(&self.text()?, name)
    }
}
