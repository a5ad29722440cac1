//! The file that receives the sorted lines.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

const BUFFER: usize = 1 << 20;

pub struct Output {
    file: File,
    /// An ordinary user's system calls fail with `EFAULT` on a page that is paged out, so every
    /// byte goes through here. A `BufWriter` would hand a long line straight to the kernel.
    buffer: Vec<u8>,
    /// When sorting in place: the file being written, and the input that it replaces once complete.
    replacement: Option<(NamedTempFile, PathBuf)>,
}

impl Output {
    /// Opens `path`, leaving what it holds until [`begin`](Self::begin).
    pub fn open(path: &Path, input: &Metadata) -> io::Result<Self> {
        let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
        let found = file.metadata()?;
        let mut replacement = None;
        if found.is_file() && (found.dev(), found.ino()) == (input.dev(), input.ino()) {
            let path = fs::canonicalize(path)?;
            let temporary = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            file = temporary.as_file().try_clone()?;
            let _ = fchown(&file, Some(found.uid()), Some(found.gid())); // Only root may give files away.
            file.set_permissions(found.permissions())?;
            replacement = Some((temporary, path));
        }
        Ok(Self { file, buffer: Vec::with_capacity(BUFFER), replacement })
    }

    pub fn begin(&mut self) -> io::Result<()> {
        if self.file.metadata()?.is_file() { self.file.set_len(0) } else { Ok(()) }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(BUFFER) {
            if self.buffer.len() + piece.len() > BUFFER {
                self.file.write_all(&self.buffer)?;
                self.buffer.clear();
            }
            self.buffer.extend_from_slice(piece);
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.file.write_all(&self.buffer)?;
        if let Some((temporary, path)) = self.replacement {
            self.file.sync_all()?;
            temporary.persist(path)?;
        }
        Ok(())
    }
}
