//! Files of every length and kind, and descriptors that will not do.

use std::fs::{File, OpenOptions};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::process::Command;

use nix::fcntl::{FcntlArg, fcntl};
use pagetide::{ErrorKind, FileMode};
use tempfile::NamedTempFile;

use super::{DISK, assert_same, contents, file_of, map, noise, read};
use crate::errors::assert_error;
use crate::support::{KIB, MIB, alone, deadline, pager};

/// Takes a file of `len` bytes through every mode. Its length, flags and position must stay.
fn exercise(mut file: &File, len: usize) {
    let (pager, mut expected) = (pager(512 * KIB), noise(len));
    file.write_all_at(&expected, 0).unwrap();
    let position = file.seek(SeekFrom::Start(len as u64 / 2)).unwrap();
    let flags = fcntl(file, FcntlArg::F_GETFL).unwrap();
    assert_same(&map(&pager, file, FileMode::ReadOnly), &expected, "read-only");
    for (mode, writes) in
        [(FileMode::CopyOnWrite, false), (FileMode::ReadWrite, true), (FileMode::WriteOnFlush, true)]
    {
        let mut region = map(&pager, file, mode);
        let changed = Vec::from_iter(expected.iter().map(|byte| byte.wrapping_add(1)));
        region.iter_mut().for_each(|byte| *byte = byte.wrapping_add(1));
        region.page_out(..).unwrap();
        assert_same(&region, &changed, "the region");
        if writes {
            region.flush(..).unwrap();
            expected = changed;
        }
        assert_same(&read(file, 0..len), &expected, "the file");
        assert_eq!(fcntl(file, FcntlArg::F_GETFL), Ok(flags));
    }
    assert_eq!(file.stream_position().unwrap(), position);
    assert_eq!(file.seek(SeekFrom::End(0)).unwrap(), len as u64);
}

fn open(path: &Path) -> File {
    OpenOptions::new().read(true).write(true).open(path).unwrap()
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// Runs a command when it is dropped.
struct Undo(Command);

impl Undo {
    fn new(words: &[&str]) -> Self {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        Self(command)
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        let _ = self.0.status();
    }
}

/// Makes this process an ordinary user's, if it is root's.
fn give_up_root() {
    // SAFETY: the calls take no pointers.
    unsafe { assert!(libc::geteuid() != 0 || libc::setuid(65_534) == 0) };
}

#[test]
fn any_length() {
    let _deadline = deadline();
    for len in [0, 1, 511, 512, 4095, 4096, 4097, MIB + 1] {
        exercise(&file_of(&[]), len);
    }
}

#[test]
fn empty_ranges() {
    let _deadline = deadline();
    let (pager, file) = (pager(MIB), file_of(&noise(5000)));
    for offset in [0, 77, 4096, 5000] {
        // SAFETY: nobody else has the file.
        let region = unsafe { pager.region_builder().map_file_range(&file, FileMode::ReadWrite, offset, 0) };
        let region = region.unwrap();
        assert!(region.is_empty());
        drop(region.pin(..).unwrap());
        region.flush(..).unwrap();
    }
    assert_same(&contents(&file), &noise(5000), "the file");
}

#[test]
fn a_sparse_file_stays_sparse() {
    let _deadline = deadline();
    const LEN: usize = (64 << 30) + 1;
    for mode in [FileMode::ReadWrite, FileMode::WriteOnFlush] {
        let file = file_of(&[]);
        file.write_all_at(&[9], LEN as u64 - 1).unwrap();
        let mut region = map(&pager(16 * MIB), &file, mode);
        assert!(region[..32 * MIB].iter().all(|&byte| byte == 0));
        assert_eq!(region[LEN - 2..], [0, 9]);
        region[5 << 30] = 1;
        region.flush(..).unwrap();
        assert_eq!(read(&file, (5 << 30) - 1..(5 << 30) + 2), [0, 1, 0]);
        let metadata = file.metadata().unwrap();
        assert_eq!(metadata.len(), LEN as u64);
        assert!(metadata.blocks() * 512 < MIB as u64, "{} blocks", metadata.blocks());
    }
}

#[test]
fn a_file_in_memory() {
    let _deadline = deadline();
    exercise(&tempfile::tempfile_in("/dev/shm").unwrap(), MIB + 3);
}

#[test]
fn a_descriptor_whose_file_cannot_be_opened_again() {
    alone(|| {
        let file = file_of(&[]);
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o000)).unwrap();
        give_up_root();
        exercise(&file, MIB + 3);
    });
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_block_device() {
    let _deadline = deadline();
    // Whole sectors, but not whole pages.
    const LEN: usize = 3 * MIB + 512;
    if let Some(path) = std::env::var_os("PAGETIDE_TEST_DEVICE") {
        let device = open(path.as_ref());
        exercise(&device, LEN);
        // Now the pager has to share the descriptor, and its position.
        give_up_root();
        return exercise(&device, LEN);
    }
    if !Path::new("/dev/loop-control").exists() {
        return crate::conditions::skip("loop-devices");
    }
    let backing = NamedTempFile::new_in(&*DISK).unwrap();
    backing.as_file().set_len(LEN as u64).unwrap();
    let path = run(Command::new("losetup").arg("-f"));
    run(Command::new("losetup").arg(&path).arg(backing.path()));
    let _detach = Undo::new(&["losetup", "-d", &path]);
    run(crate::support::this_test().env("PAGETIDE_TEST_DEVICE", &path));
    let twice_changed = Vec::from_iter(noise(LEN).iter().map(|byte| byte.wrapping_add(2)));
    assert_same(&contents(backing.as_file()), &twice_changed, "beneath the device");
}

#[test]
#[ignore = "needs root, to mount a filesystem"]
fn a_filesystem_without_direct_io() {
    let _deadline = deadline();
    let dir = tempfile::tempdir().unwrap();
    run(Command::new("mount").args(["-t", "ramfs", "ramfs"]).arg(dir.path()));
    let _unmount = Undo::new(&["umount", dir.path().to_str().unwrap()]);
    let file = NamedTempFile::new_in(&dir).unwrap();
    assert!(OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(&file).is_err());
    exercise(file.as_file(), 600 * KIB + 3);
}

#[test]
fn descriptors_and_ranges_that_will_not_do() {
    let pager = pager(MIB);
    let named = NamedTempFile::new_in(&*DISK).unwrap();
    named.as_file().set_len(100).unwrap();
    let with = |options: &mut OpenOptions| options.open(&named).unwrap();
    for (file, mode, remedy) in [
        (File::open(&*DISK).unwrap(), FileMode::CopyOnWrite, "regular file"),
        (File::open("/dev/zero").unwrap(), FileMode::CopyOnWrite, "regular file"),
        (with(File::options().write(true)), FileMode::CopyOnWrite, "reading"),
        (with(File::options().read(true).custom_flags(libc::O_PATH)), FileMode::CopyOnWrite, "reading"),
        (with(File::options().read(true)), FileMode::ReadWrite, "writing"),
        (with(File::options().read(true).append(true)), FileMode::WriteOnFlush, "append"),
    ] {
        // SAFETY: nothing is mapped.
        assert_error(unsafe { pager.map_file(&file, mode) }, ErrorKind::InvalidInput, &[remedy]);
    }
    for (offset, len) in [(0, 101), (101, 0), (u64::MAX, 2), (1, usize::MAX)] {
        let builder = pager.region_builder();
        // SAFETY: as above.
        let region = unsafe { builder.map_file_range(named.as_file(), FileMode::ReadOnly, offset, len) };
        assert_error(region, ErrorKind::OutOfBounds, &["of 100 bytes", "map less"]);
    }
    let mut private = map(&pager, &with(File::options().read(true)), FileMode::CopyOnWrite);
    private[99] = 1;
    assert_eq!(private[98..], [0, 1]);
}
