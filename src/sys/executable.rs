//! What the kernel will make of a file that a process runs.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::statfs::statfs;
use nix::sys::statvfs::FsFlags;

/// The kernel's limits on a script's first line, and on scripts that interpret scripts.
const HEAD: usize = 256;
const MOST_INTERPRETERS: usize = 5;

/// The file that the kernel maps: the one that was named, or the interpreter of that script.
pub struct Executable {
    /// As the caller or the script has named it.
    pub path: PathBuf,
    /// Its first bytes. There are none if it may only be run.
    pub head: Vec<u8>,
}

/// What a program may get that its caller lacks. It then ignores `LD_PRELOAD`, and a tracer would cost it the privilege.
#[derive(Clone, Copy)]
pub enum Privilege {
    /// It is setuid.
    User,
    /// It is setgid.
    Group,
    /// It has file capabilities.
    Capabilities,
}

impl Executable {
    /// `None` unless `path` and its interpreters are regular files.
    pub fn find(path: &Path) -> Option<Self> {
        let mut found = Self::read(path)?;
        for _ in 0..MOST_INTERPRETERS {
            let Some(interpreter) = found.interpreter() else { break };
            found = Self::read(interpreter)?;
        }
        Some(found)
    }

    fn read(path: &Path) -> Option<Self> {
        // Opening anything else could wait, or have an effect.
        path.is_file().then_some(())?;
        let mut head = vec![0; HEAD];
        let len = File::open(path).and_then(|file| {
            let len = file.read_at(&mut head, 0);
            close_unless_locked(file);
            len
        });
        head.truncate(len.unwrap_or(0));
        Some(Self { path: path.into(), head })
    }

    fn interpreter(&self) -> Option<&Path> {
        let line = self.head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
        let word = line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty())?;
        Some(OsStr::from_bytes(word).as_ref())
    }

    /// What it would get if the calling thread ran it.
    pub fn privilege(&self) -> Option<Privilege> {
        let file = self.path.metadata().ok()?;
        let has = |bits: u32| file.mode() & bits == bits;
        let name = CString::new(self.path.as_os_str().as_bytes()).ok()?;
        // SAFETY: both names are C strings, and nothing is written to an empty buffer.
        let has_capabilities =
            || unsafe { libc::getxattr(name.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0) } > 0;
        // SAFETY: the calls take no arguments.
        let (user, group) = unsafe { (libc::getuid(), libc::getgid()) };
        let privilege = match () {
            () if has(libc::S_ISUID) && file.uid() != user => Privilege::User,
            () if has(libc::S_ISGID | libc::S_IXGRP) && file.gid() != group => Privilege::Group,
            // The loader ignores `LD_PRELOAD` for these even where the kernel withholds them.
            () => return (user != 0 && has_capabilities()).then_some(Privilege::Capabilities),
        };
        let is_ignored = statfs(&self.path).is_ok_and(|disk| disk.flags().contains(FsFlags::ST_NOSUID))
            || nix::sys::prctl::get_no_new_privs() == Ok(true);
        (!is_ignored).then_some(privilege)
    }
}

/// Closing any descriptor of a file ends the process's POSIX locks on it, and so does one that closes at the `exec`. A
/// program that has locked itself therefore gets one more descriptor, which is the lesser harm.
fn close_unless_locked(file: File) {
    let mut lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    if fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok() && lock.l_pid as u32 == std::process::id() {
        let _ = fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty()));
        std::mem::forget(file);
    }
}
