//! What a process must know to join a job. It is handed down from program to program, where no other user can change it.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The variable that has them.
pub const VARIABLE: &str = "PAGETIDE_RUN_BOARD";
/// The variable that names the job's command to the layer, when that is run as a program. It is the last.
pub const PROGRAM_VARIABLE: &str = "PAGETIDE_RUN_PROGRAM";
/// ASCII's unit separator.
const SEPARATOR: u8 = 0x1f;

/// Where the control block is, and what a pager needs with or without it.
#[derive(Debug, PartialEq, Eq)]
pub struct Directions {
    /// The control block's file.
    pub path: PathBuf,
    /// The supervisor's descriptor for it, in /proc, which still leads there once the name has been removed.
    pub descriptor: PathBuf,
    /// The job's limit when it began.
    pub limit: usize,
    /// As `ControlBlock::threshold`.
    pub threshold: usize,
    /// Whether `ptrace` may be tried. A sandbox may answer it by killing the caller.
    pub may_trace: bool,
    /// The same, of the calls for protection keys.
    pub may_use_keys: bool,
    /// The pagers' environment, each entry as `NAME=value`.
    pub settings: Vec<CString>,
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

impl Directions {
    /// The value of the variable. `None` if a part has the character that separates them.
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        let numbers = [self.limit, self.threshold, self.may_trace.into(), self.may_use_keys.into()]
            .map(|number| number.to_string());
        let mut fields = vec![self.path.as_os_str().as_bytes(), self.descriptor.as_os_str().as_bytes()];
        fields.extend(numbers.iter().map(String::as_bytes));
        fields.extend(self.settings.iter().map(CString::as_bytes));
        fields.iter().all(|field| !field.contains(&SEPARATOR)).then(|| fields.join(&SEPARATOR))
    }

    /// Undoes `to_bytes`.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = value.split(|&byte| byte == SEPARATOR);
        let number = |field| str::from_utf8(field).ok()?.parse().ok();
        Some(Self {
            path: OsStr::from_bytes(fields.next()?).into(),
            descriptor: OsStr::from_bytes(fields.next()?).into(),
            limit: number(fields.next()?)?,
            threshold: number(fields.next()?)?,
            may_trace: number(fields.next()?)? != 0,
            may_use_keys: number(fields.next()?)? != 0,
            settings: fields.map(|field| CString::new(field).ok()).collect::<Option<_>>()?,
        })
    }

    /// Opens the control block's file, by either way.
    pub fn open(&self) -> io::Result<File> {
        // Another process may have the supervisor's id by now.
        let is_control_block = |link: PathBuf| {
            let name = self.path.file_name().unwrap_or_default();
            link.file_name().is_some_and(|found| found.as_bytes().starts_with(name.as_bytes()))
        };
        match open(&self.path) {
            Err(_) if self.descriptor.read_link().is_ok_and(is_control_block) => open(&self.descriptor),
            result => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use super::*;

    fn to(path: &Path, descriptor: i32) -> Directions {
        let descriptor = format!("/proc/self/fd/{descriptor}").into();
        let settings = vec![c"A=b c=d".into(), c"E=".into()];
        Directions {
            path: path.into(),
            descriptor,
            limit: 7,
            threshold: 0,
            may_trace: true,
            may_use_keys: false,
            settings,
        }
    }

    #[test]
    fn they_come_back_whole_or_are_refused() {
        let directions = to("/a b/c:d".as_ref(), 3);
        assert_eq!(Directions::parse(&directions.to_bytes().unwrap()), Some(directions));
        assert_eq!(to("/a\x1fb".as_ref(), 3).to_bytes(), None);
        assert_eq!(Directions::parse(b"/dev/shm/name"), None);
    }

    #[test]
    fn a_control_block_without_a_name_is_found_and_no_other_file() {
        let control_block = tempfile::NamedTempFile::new().unwrap();
        let other = tempfile::tempfile().unwrap();
        std::fs::remove_file(control_block.path()).unwrap();
        assert!(to(control_block.path(), control_block.as_raw_fd()).open().is_ok());
        assert!(to(control_block.path(), other.as_raw_fd()).open().is_err());
    }
}
