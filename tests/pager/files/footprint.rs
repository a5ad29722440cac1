//! What a file region takes outside its budget: no swap and no page cache.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use pagetide::{FileMode, Mechanism, Pager};
use tempfile::NamedTempFile;

use super::{DISK, assert_same, file_of, map, noise};
use crate::support::{KIB, MIB, alone, deadline, pager, swap_bytes, swap_files};

fn cached_pages(file: &File) -> usize {
    let len = file.metadata().unwrap().len() as usize;
    let mut flags = vec![0u8; len.div_ceil(4 * KIB)];
    // SAFETY: the mapping is new and never touched, and `flags` has a byte for each of its pages.
    unsafe {
        let at =
            libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_eq!(libc::mincore(at, len, flags.as_mut_ptr()), 0);
        libc::munmap(at, len);
    }
    flags.iter().filter(|&flag| flag & 1 != 0).count()
}

#[test]
fn only_private_changes_go_to_swap() {
    alone(|| {
        let (pager, bytes) = (pager(MIB), noise(8 * MIB));
        // It has a name, so as not to be taken for a swap file.
        let named = NamedTempFile::new_in(&*DISK).unwrap();
        let file = named.as_file();
        file.write_all_at(&bytes, 0).unwrap();
        assert_eq!(swap_files(&pager).len(), 1);
        let idle = swap_bytes(&pager);

        let read_only = map(&pager, file, FileMode::ReadOnly);
        let private = map(&pager, file, FileMode::CopyOnWrite);
        assert_same(&read_only, &bytes, "read-only");
        assert_same(&private, &bytes, "copy-on-write");
        assert_eq!((pager.stats().bytes_written, swap_bytes(&pager)), (0, idle));
        drop((read_only, private));

        let mut shared = map(&pager, file, FileMode::ReadWrite);
        shared.fill(1);
        assert!(shared.stats().bytes_written >= 7 * MIB as u64);
        assert_eq!(swap_bytes(&pager), idle);
        drop(shared);

        let mut held = map(&pager, file, FileMode::WriteOnFlush);
        held.fill(2);
        assert!(swap_bytes(&pager) >= 6 * MIB);
        held.flush(..).unwrap();
        assert!(swap_bytes(&pager) <= idle + 64 * KIB, "a flush gives swap back");
    });
}

#[test]
fn nothing_is_left_in_the_page_cache() {
    let _deadline = deadline();
    for builder in [Pager::builder(), Pager::builder().disable(Mechanism::DirectIo)] {
        for (budget, len) in [(MIB, 3 * MIB + 5), (16 * MIB, 24 * MIB + 5)] {
            let (pager, bytes) = (builder.clone().budget(budget).build().unwrap(), noise(len));
            let file = file_of(&bytes);
            assert!(cached_pages(&file) > 0);
            file.sync_all().unwrap();
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            assert_same(&map(&pager, &file, FileMode::ReadOnly), &bytes, "the region");
            assert_eq!(cached_pages(&file), 0, "after reading");
            for (mode, value) in [(FileMode::ReadWrite, 1), (FileMode::WriteOnFlush, 2)] {
                let mut region = map(&pager, &file, mode);
                region.fill(value);
                region.flush(77..).unwrap();
                drop(region);
                assert_eq!(cached_pages(&file), 0, "after writing");
            }
        }
    }
}
