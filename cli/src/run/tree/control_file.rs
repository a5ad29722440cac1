//! The file through which the supervisor and the processes share their control block.

use std::env;
use std::ffi::{CString, OsString};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use pagetide::internals::control_block::{ControlBlock, Directions, Slot};
use pagetide::internals::job::{Neighbours, mappings_keep_locks};
use pagetide::internals::{COMPRESS, STORE, random_key};
use tempfile::{Builder, TempDir};

use crate::run::paging::Paging;
use crate::run::sandbox;

pub struct ControlFile {
    pub control_block: &'static ControlBlock,
    pub neighbours: Neighbours,
    directions: &'static Directions,
    file: File,
    _directory: TempDir,
}

/// The pagers get our own `PAGETIDE_` variables, whatever their programs do to theirs.
fn settings(paging: &Paging) -> Vec<CString> {
    let store = paging.variables(STORE, COMPRESS).into_iter().map(|(name, value)| (name.into(), value));
    let ours = env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(b"PAGETIDE_"));
    // The store's own variables may have a password, and an outer job's directions are not for this one.
    let is_withheld = |name: &[u8]| name.starts_with(STORE.as_bytes()) || name.starts_with(b"PAGETIDE_RUN_");
    let ours = ours.filter(|(name, _)| !is_withheld(name.as_bytes()));
    let entry = |(name, value): (OsString, _)| CString::new([name, value].join("=".as_ref()).as_bytes()).ok();
    store.chain(ours).filter_map(entry).collect()
}

impl ControlFile {
    /// For a job that begins with `limit`. See [`ControlBlock::threshold`].
    pub fn create(
        paging: &Paging,
        is_root: bool,
        limit: usize,
        threshold: usize,
        may_trace: bool,
    ) -> Result<Self> {
        let own = fs::canonicalize("/proc/self").context("cannot read /proc/self; mount /proc")?;
        let may_use_keys = sandbox::may_use_keys();
        let direct = |path, file: &File| {
            let descriptor = own.join("fd").join(file.as_raw_fd().to_string());
            Directions {
                path,
                descriptor,
                limit,
                threshold,
                may_trace,
                may_use_keys,
                settings: settings(paging),
            }
        };
        let attempt = |place| Self::create_in(place, is_root, direct);
        attempt("/dev/shm".into())
            .or_else(|_| attempt(env::temp_dir()))
            .or_else(|cause| paging.swap_dir.clone().map_or(Err(cause), attempt))
            .context(
                "cannot create the file that the job's processes share; set TMPDIR to a directory of yours",
            )
    }

    /// Root's programs may become any other user, so for root the file's name is what guards it. Nobody can
    /// guess that, or ever list the directory, and only the job's processes are told it.
    fn create_in(
        place: PathBuf,
        is_root: bool,
        direct: impl Fn(PathBuf, &File) -> Directions,
    ) -> io::Result<Self> {
        let directory = Builder::new()
            .prefix("pagetide-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(std::path::absolute(place)?)?;
        let path = directory.path().join(format!("{:032x}", u128::from_ne_bytes(random_key()?)));
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        let control_block = ControlBlock::create(&file)?;
        if is_root {
            file.set_permissions(Permissions::from_mode(0o666))?;
            fs::set_permissions(&directory, Permissions::from_mode(0o711))?;
        }
        let directions = &*Box::leak(Box::new(direct(path, &file)));
        control_block.set_terms(directions.limit, directions.threshold);
        control_block.keeps_locks.store(mappings_keep_locks(directions).unwrap_or(false), SeqCst);
        let neighbours = Neighbours::new(control_block, Some(directions));
        Ok(Self { control_block, neighbours, directions, file, _directory: directory })
    }

    pub fn may_trace(&self) -> bool {
        self.directions.may_trace
    }

    /// As [`ControlBlock::taken`].
    pub fn taken_slots(&self) -> Vec<(usize, &'static Slot, bool)> {
        self.control_block.taken(&self.file)
    }

    /// The value of the variable that leads a process here.
    pub fn variable(&self) -> Result<OsString> {
        let value = self.directions.to_bytes().context(
            "the swap directory, TMPDIR or a PAGETIDE_ variable has the control character 0x1f in it; take that out",
        )?;
        Ok(OsString::from_vec(value))
    }
}
