//! Makes a file that no other user can open, and that goes with the process.

use std::ffi::CString;
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

/// The directory in which root's files begin. All share it, since it stays behind if they keep hidden names.
const SHELTER: &str = ".pagetide-root";
/// Another process may remove the shelter just before we have put our file in it.
const SHELTER_TRIES: usize = 16;

pub(crate) struct Unnamed {
    pub file: File,
    /// Whether no path leads another user to it, whatever its mode.
    pub is_out_of_reach: bool,
}

pub(crate) fn create(dir: &Path) -> io::Result<Unnamed> {
    let flags = libc::O_TMPFILE | libc::O_EXCL;
    match OpenOptions::new().read(true).write(true).mode(0o600).custom_flags(flags).open(dir) {
        Ok(file) => Ok(Unnamed { file, is_out_of_reach: true }),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EISDIR)) => {
            create_by_name(dir)
        }
        Err(error) => Err(error),
    }
}

/// FUSE and NFS do not remove an open file. They give it a hidden name in the same directory, and FUSE then
/// counts no links.
fn create_by_name(dir: &Path) -> io::Result<Unnamed> {
    // Only root's files ever get a wider mode.
    let tries = if user() == 0 { SHELTER_TRIES } else { 0 };
    if let Some(file) = (0..tries).find_map(|_| create_in_shelter(&dir.join(SHELTER)).ok()) {
        let is_out_of_reach = file.metadata()?.nlink() == 0;
        return Ok(Unnamed { file, is_out_of_reach });
    }
    Ok(Unnamed { file: create_and_unlink(dir)?, is_out_of_reach: false })
}

/// The layer has no C functions for directories, so these calls are made directly.
fn create_in_shelter(path: &Path) -> io::Result<File> {
    let name = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the kernel only reads the name.
    unsafe { libc::syscall(libc::SYS_mkdirat, libc::AT_FDCWD, name.as_ptr(), 0o700) };
    let shelter =
        OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)?;
    // By now the path could lead to someone else's directory, but the descriptor cannot.
    let file = check_privacy(&shelter.metadata()?).and_then(|()| create_and_unlink(&link_to(&shelter)));
    // SAFETY: the kernel only reads the name. The call fails while there are files in the directory.
    unsafe { libc::syscall(libc::SYS_unlinkat, libc::AT_FDCWD, name.as_ptr(), libc::AT_REMOVEDIR) };
    file
}

fn create_and_unlink(dir: &Path) -> io::Result<File> {
    let (fd, path) = nix::unistd::mkstemp(&dir.join(".pagetide-XXXXXX"))?;
    let file = File::from(fd);
    // Some filesystems have nothing to say about a file once it is unlinked.
    let metadata = file.metadata();
    std::fs::remove_file(path)?;
    check_privacy(&metadata?)?;
    fcntl(&file, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    Ok(file)
}

/// Some filesystems give every file the same owner and mode, whatever was asked for.
fn check_privacy(metadata: &Metadata) -> io::Result<()> {
    if metadata.uid() == user() && metadata.mode() & 0o077 == 0 {
        return Ok(());
    }
    let cause = format!(
        "other users could read it, as that filesystem gives it to user {} with mode {:o}",
        metadata.uid(),
        metadata.mode() & 0o777
    );
    Err(io::Error::new(io::ErrorKind::PermissionDenied, cause))
}

fn user() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { libc::syscall(libc::SYS_geteuid) as u32 }
}

/// A path to an open file, which holds whatever becomes of its name.
pub(crate) fn link_to(file: &File) -> PathBuf {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd()).into()
}
