//! Region memory in the kernel's hands: plain calls, direct I/O and registered buffers.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use io_uring::{IoUring, opcode, types::Fd};
use pagetide::Mechanism::{DirectIo, HugePages, IoUring as Ring, KernelFaults, PageMove};
use pagetide::{Pager, PagerBuilder, Region};

use crate::conditions::{
    assert_ended, eventually, lacks, mappers, meanwhile, page_size, scaled, under_eviction,
};
use crate::support::{KIB, MIB, assert_filled, deadline, fill, filled, in_own_process};

/// A file of `len` bytes of test data, the same opened with `O_DIRECT`, and its contents.
pub fn source(pager: &Pager, len: usize) -> (File, File, Vec<u8>) {
    let mut words = vec![0; len / 8];
    fill(&mut words);
    let (mut file, bytes) = (tempfile::tempfile_in(pager.swap_dir()).unwrap(), bytemuck::cast_slice(&words));
    file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
    let flags = if pager.mechanisms().contains(DirectIo) { libc::O_DIRECT } else { 0 };
    let direct =
        File::options().read(true).custom_flags(flags).open(format!("/proc/self/fd/{}", file.as_raw_fd()));
    (file, direct.unwrap(), bytes.to_vec())
}

#[test]
fn an_ordinary_user_gets_efault_unless_the_range_is_pinned() {
    let _deadline = deadline();
    for builder in mappers() {
        let pager = builder.budget(2 * MIB).disable(KernelFaults).build().unwrap();
        let ((file, _, _), mut region) = (source(&pager, MIB), pager.region(MIB).unwrap());
        assert_eq!(file.read_at(&mut region, 0).unwrap_err().raw_os_error(), Some(libc::EFAULT));
        // Half of it is now present but protected.
        assert!(region[..MIB / 2].iter().all(|&byte| byte == 0));
        let pin = region.pin(..).unwrap();
        assert_filled(filled(&pager, 4 * MIB).view());
        file.read_exact_at(&mut region, 0).unwrap();
        drop(pin);
        region.page_out(..).unwrap();
        assert_filled(region.view());
    }
}

#[test]
fn cursors_need_no_privilege_and_no_pin() {
    let _deadline = deadline();
    let pager = Pager::builder().budget(MIB).disable(KernelFaults).build().unwrap();
    let (mut file, _, bytes) = source(&pager, 4 * MIB);
    let mut region = pager.region(4 * MIB).unwrap();
    let mut writer = region.cursor_mut();
    assert_eq!(std::io::copy(&mut (&file).take(MIB as u64 + 3), &mut writer).unwrap(), MIB as u64 + 3);
    assert_eq!(writer.copy_from(&file).unwrap(), 3 * MIB as u64 - 3);
    assert_eq!(writer.write_all(b"x").unwrap_err().kind(), std::io::ErrorKind::WriteZero);
    assert_filled(region.view());

    let mut reader = region.cursor();
    std::io::copy(&mut reader, &mut file).unwrap();
    reader.seek(SeekFrom::End(-(3 * MIB as i64))).unwrap();
    assert_eq!(reader.copy_to(&file).unwrap(), 3 * MIB as u64);
    let mut appended = vec![0; 7 * MIB];
    file.read_exact_at(&mut appended, 4 * MIB as u64).unwrap();
    assert!(appended == [&bytes, &bytes[MIB..]].concat());
}

#[test]
fn with_privilege_one_call_can_cover_more_than_the_budget() {
    let _deadline = deadline();
    if lacks(&[KernelFaults]) {
        return;
    }
    for builder in mappers() {
        let pager = builder.budget(MIB).require(KernelFaults).build().unwrap();
        let ((file, _, bytes), mut region) = (source(&pager, 4 * MIB), pager.region(4 * MIB).unwrap());
        assert_eq!(file.read_at(&mut region, 0).unwrap(), 4 * MIB);
        assert_eq!(file.write_at(&region, 1).unwrap(), 4 * MIB);
        let mut written = vec![0; 4 * MIB];
        file.read_exact_at(&mut written, 1).unwrap();
        assert!(written == bytes);
    }
}

/// Reads with `O_DIRECT` into a region while another thread evicts it as fast as it can.
fn read_directly(builder: PagerBuilder, pins: bool) {
    let _deadline = deadline();
    for (budget, len) in [(2 * MIB, 256 * KIB), (16 * MIB, 4 * MIB)] {
        let pager = builder.clone().budget(budget).build().unwrap();
        let ((_, direct, bytes), region) = (source(&pager, 2 * len), pager.region(len).unwrap());
        let read_at = |offset: usize| {
            let _pin = pins.then(|| region.pin(..).unwrap());
            // SAFETY: the buffer is the region, and the other thread never looks at its bytes.
            let count =
                unsafe { libc::pread(direct.as_raw_fd(), region.as_ptr() as *mut _, len, offset as i64) };
            assert_eq!(count, len as isize);
            assert!(region[..] == bytes[offset..][..len], "part of a read was lost");
        };
        let rounds = scaled(if len < MIB { 60 } else { 8 });
        meanwhile(
            || region.page_out(..).unwrap(),
            || {
                (0..rounds).for_each(|round| read_at(round % 2 * len));
                eventually(|| region.stats().evictions > 0);
            },
        );
    }
}

#[test]
fn direct_reads_under_eviction_lose_nothing() {
    if !lacks(&[KernelFaults, PageMove, DirectIo]) {
        read_directly(Pager::builder().require(KernelFaults).require(PageMove), false);
    }
}

#[test]
fn pinned_direct_reads_lose_nothing_on_any_kernel() {
    read_directly(Pager::builder().disable(KernelFaults).disable(PageMove), true);
}

/// A ring that has all of `buffer` as its registered buffer.
struct Registered(IoUring, libc::iovec);

impl Registered {
    fn new(buffer: &mut [u8]) -> Self {
        let buffer = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let ring = IoUring::new(2).unwrap();
        // SAFETY: tests keep the buffer for longer than the ring.
        unsafe { ring.submitter().register_buffers(&[buffer]) }.unwrap();
        Self(ring, buffer)
    }

    fn read_at(&mut self, file: &File, offset: usize) {
        let Self(ring, buffer) = self;
        let read =
            opcode::ReadFixed::new(Fd(file.as_raw_fd()), buffer.iov_base.cast(), buffer.iov_len as u32, 0);
        // SAFETY: nobody looks at the buffer until the read is over.
        unsafe { ring.submission().push(&read.offset(offset as u64).build()) }.unwrap();
        ring.submit_and_wait(1).unwrap();
        assert_eq!(ring.completion().next().unwrap().result(), buffer.iov_len as i32);
    }
}

/// Registers a few pages in the middle of `region`, and reads into them after each eviction.
pub fn read_into_registered(pager: &Pager, mut region: Region, keeps_pin: bool) {
    let (start, len) = (region.len() / 2 + page_size(), 8 * page_size());
    let ((file, _, bytes), mut expected) = (source(pager, 4 * len), region.to_vec());
    let pin = region.pin(start..start + len).unwrap();
    let mut ring = Registered::new(&mut region[start..][..len]);
    let pin = keeps_pin.then_some(pin);
    under_eviction(pager, || {
        for offset in (0..4 * len).step_by(len) {
            region.page_out(..).unwrap();
            ring.read_at(&file, offset);
            expected[start..][..len].copy_from_slice(&bytes[offset..][..len]);
            assert!(region[..] == expected[..], "a read into a registered buffer was lost");
        }
    });
    ring.0.submitter().unregister_buffers().unwrap();
    drop((ring, pin));
    eventually(|| region.page_out(..).is_ok() && region.stats().resident_bytes == 0);
    assert!(region[..] == expected[..]);
}

#[test]
fn registered_buffers_stay_where_the_kernel_writes() {
    let _deadline = deadline();
    if lacks(&[PageMove, Ring]) {
        return;
    }
    let builder = Pager::builder().require(PageMove);
    for builder in [
        builder.clone().budget(MIB),
        builder.clone().budget(32 * MIB),
        builder.budget(16 * MIB).disable(HugePages),
    ] {
        let pager = builder.build().unwrap();
        read_into_registered(&pager, filled(&pager, (pager.budget() / 2).min(6 * MIB)), false);
    }
}

#[test]
fn pinned_registered_buffers_work_on_any_kernel() {
    let _deadline = deadline();
    if !lacks(&[Ring]) {
        let pager = Pager::builder().budget(MIB).disable(PageMove).build().unwrap();
        read_into_registered(&pager, filled(&pager, MIB), true);
    }
}

#[test]
fn registering_more_than_the_budget_is_reported_and_loses_nothing() {
    if lacks(&[KernelFaults, PageMove, Ring]) {
        return;
    }
    let output = in_own_process(|| {
        let pager = Pager::builder().budget(MIB).require(KernelFaults).require(PageMove).build().unwrap();
        let ((file, _, _), mut region) = (source(&pager, 2 * MIB), pager.region(2 * MIB).unwrap());
        Registered::new(&mut region).read_at(&file, 0);
        eventually(|| pager.write_error().is_none());
        assert!(pager.stats().resident_bytes <= MIB as u64);
        assert_filled(region.view());
    });
    assert_ended(&output, None, &["pinned for I/O", "raise the budget"]);
}
