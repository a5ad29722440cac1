//! Where the swap file goes.

use std::env;
use std::path::{Path, PathBuf};

use swapfile::Device;

use crate::base::error::{Error, ErrorKind, Result};

const REMEDY: &str = "name a writable directory on a disk, with `swap_dir` or PAGETIDE_SWAP_DIR; in a container, \
                      mount a volume at /var/tmp, as `docker run -v /var/tmp` or an emptyDir on disk does";

/// Makes the swap file with `create`, in `chosen` or else in the first usual place that will do.
pub fn open(
    chosen: Option<&Path>,
    create: impl Fn(&Path) -> std::io::Result<Device>,
) -> Result<(PathBuf, Device)> {
    let from_env = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let attempt = |dir: PathBuf| {
        if swapfile::is_in_ram(&dir) {
            let cause = "is on tmpfs or an overlay on it, where swapped pages would still take RAM";
            return Err(Error::new(
                ErrorKind::SwapDir,
                format!("the swap directory {dir:?} {cause}; {REMEDY}"),
            ));
        }
        let failed = |cause| Error::io(format_args!("cannot create a swap file in {dir:?}"), &cause, REMEDY);
        let device = create(&dir).map_err(|cause| failed(cause).with_kind(ErrorKind::SwapDir))?;
        Ok((dir, device))
    };
    if let Some(dir) = chosen.map(Path::to_owned).or_else(|| from_env("PAGETIDE_SWAP_DIR")) {
        return attempt(dir);
    }
    let usual = [
        from_env("TMPDIR"),
        Some("/var/tmp".into()),
        Some("/tmp".into()),
        from_env("HOME"),
        Some(".".into()),
    ];
    usual.into_iter().flatten().find_map(|dir| attempt(dir).ok()).ok_or_else(|| {
        let cause =
            "each of $TMPDIR, /var/tmp, /tmp, $HOME and the current directory is unwritable, on tmpfs, or on a \
                     filesystem that keeps no file private";
        Error::new(ErrorKind::SwapDir, format!("there is no place for a swap file: {cause}; {REMEDY}"))
    })
}
