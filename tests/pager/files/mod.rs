//! File regions, checked from both sides: through the region and through the file.

mod crash;
mod flush;
mod footprint;
mod model;
mod shapes;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use pagetide::{FileKind, FileMode, Pager, Region};

use crate::support::{MIB, pager};

/// A directory on a disk, which `/tmp` need not be.
static DISK: LazyLock<PathBuf> = LazyLock::new(|| pager(MIB).swap_dir().to_owned());

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// An unnamed file.
fn file_of(bytes: &[u8]) -> File {
    let file = tempfile::tempfile_in(&*DISK).unwrap();
    file.write_all_at(bytes, 0).unwrap();
    // Looking at one part must not pull in others that are being written.
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    file
}

fn read(file: &File, range: Range<usize>) -> Vec<u8> {
    let mut bytes = vec![0; range.len()];
    file.read_exact_at(&mut bytes, range.start as u64).unwrap();
    bytes
}

fn contents(file: &File) -> Vec<u8> {
    read(file, 0..file.metadata().unwrap().len() as usize)
}

fn map<K: FileKind>(pager: &Pager, file: &File, mode: FileMode<K>) -> Region<K> {
    // SAFETY: each test has its files to itself.
    unsafe { pager.map_file(file, mode) }.unwrap()
}

/// As `assert_eq!`, without printing megabytes.
#[track_caller]
fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}: the length");
    if found != expected {
        let first = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("{what}: byte {} of {} differs", first.unwrap(), found.len());
    }
}
