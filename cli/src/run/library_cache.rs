//! Keeps a preload library in a directory where no other user can change it.

use std::env;
use std::fs::{self, DirBuilder, Metadata, Permissions};
use std::hash::BuildHasher;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::sys::statvfs::{FsFlags, statvfs};

const DIRECTORY_MODE: u32 = 0o755;
const LIBRARY_MODE: u32 = 0o644;
const PROGRAM_MODE: u32 = 0o755;
const WRITABLE_BY_OTHERS: u32 = 0o022;
const SEARCHABLE_BY_OTHERS: u32 = 0o011;

/// The library's path, unless no directory will do.
pub fn store(name: &str, bytes: &[u8], is_program_too: bool) -> Option<PathBuf> {
    let mode = if is_program_too { PROGRAM_MODE } else { LIBRARY_MODE };
    let variable = |name| env::var_os(name).map(PathBuf::from);
    // Never a shared directory such as /tmp, where someone else could take the name once it is cleaned.
    let places = [
        variable("XDG_CACHE_HOME"),
        (user() == 0).then(|| "/var/cache".into()),
        variable("HOME").map(|home| home.join(".cache")),
        variable("XDG_RUNTIME_DIR"),
    ];
    let mut directories: Vec<_> =
        places.into_iter().flatten().filter_map(|place| resolve(&place.join("pagetide"))).collect();
    if user() == 0 {
        // Root's programs may become another user before they start a child.
        directories.sort_by_key(|directory| !can_be_reached_by_all(directory));
    }
    let name = format!("{name}-{:016x}.so", rustc_hash::FxBuildHasher.hash_one(bytes));
    directories.into_iter().find_map(|directory| {
        create(&directory).ok()?;
        is_safe(&directory).then_some(())?;
        // An earlier run may have made it under a strict umask.
        let _ = fs::set_permissions(&directory, Permissions::from_mode(DIRECTORY_MODE));
        write(&directory, &name, bytes, mode).ok()
    })
}

fn user() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { libc::geteuid() }
}

/// `directory` without symbolic links, which their owners could change, if the part that exists will do.
fn resolve(directory: &Path) -> Option<PathBuf> {
    let existing = directory.ancestors().find(|path| path.is_absolute() && path.exists())?;
    let base = existing.canonicalize().ok()?;
    let mut resolved = base.clone();
    resolved.extend(directory.strip_prefix(existing).ok()?);
    // LD_PRELOAD has no way to quote these.
    let is_plain = !resolved.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte));
    let can_execute = !statvfs(&base).ok()?.flags().contains(FsFlags::ST_NOEXEC);
    (is_plain && can_execute && is_safe(&base)).then_some(resolved)
}

/// Whether `directory` is ours alone, and only we and root could put another in its place.
fn is_safe(directory: &Path) -> bool {
    let is_closed = |it: &Metadata| it.mode() & WRITABLE_BY_OTHERS == 0;
    // Under sudo, HOME may be someone else's.
    let is_ours = |it: Metadata| it.is_dir() && it.uid() == user() && is_closed(&it);
    // In a sticky directory, only an entry's owner can rename it.
    let is_firm = |it: Metadata| {
        it.is_dir() && [0, user()].contains(&it.uid()) && (is_closed(&it) || it.mode() & libc::S_ISVTX != 0)
    };
    directory.symlink_metadata().is_ok_and(is_ours)
        && directory.ancestors().skip(1).all(|path| path.symlink_metadata().is_ok_and(is_firm))
}

/// It looks only at the directories whose modes are not ours to choose.
fn can_be_reached_by_all(directory: &Path) -> bool {
    let mut above = directory.ancestors().skip(1).flat_map(Path::metadata);
    above.all(|it| it.mode() & SEARCHABLE_BY_OTHERS == SEARCHABLE_BY_OTHERS)
}

/// Makes the directories that are missing, with the same mode under any umask.
fn create(directory: &Path) -> io::Result<()> {
    let missing: Vec<_> = directory.ancestors().take_while(|path| !path.exists()).collect();
    for path in missing.into_iter().rev() {
        match DirBuilder::new().mode(DIRECTORY_MODE).create(path) {
            Ok(()) => fs::set_permissions(path, Permissions::from_mode(DIRECTORY_MODE))?,
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Replaces a file that is damaged, or that someone else could change or keep open for writing.
fn write(directory: &Path, name: &str, bytes: &[u8], mode: u32) -> io::Result<PathBuf> {
    let path = directory.join(name);
    let is_as_we_left_it = |it: Metadata| it.uid() == user() && it.mode() == libc::S_IFREG | mode;
    if path.symlink_metadata().is_ok_and(is_as_we_left_it) && fs::read(&path).is_ok_and(|it| it == bytes) {
        return Ok(path);
    }
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(bytes)?;
    // Before Linux 6.13, a full cgroup with the multi-generational LRU may kill rather than write dirty pages.
    file.as_file().sync_data()?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.persist(&path)?;
    Ok(path)
}
