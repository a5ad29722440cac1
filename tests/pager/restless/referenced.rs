//! Pages that the kernel keeps references to, or that the program has changed behind the pager's back.

use std::io::Read;
use std::os::fd::AsRawFd;

use pagetide::Mechanism::{HugePages, IoUring, PageMove};
use pagetide::{Advice, FileMode, Pager, Region};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::stir::{addresses, collapse};
use crate::conditions::{eventually, lacks, lacks_userfaultfd, mappers, page_size, under_eviction};
use crate::support::{KIB, MIB, alone, assert_filled, deadline, fill, filled, pager};
use crate::system_calls::{read_into_registered, source};

/// A region of small pages that the kernel has joined into a huge one, as khugepaged may.
fn joined(pager: &Pager) -> Region {
    let mut region = pager.region(2 * MIB).unwrap();
    region.advise(.., Advice::Random).unwrap();
    fill(region.view_mut());
    assert_eq!(region.stats().zero_faults as usize, 2 * MIB / page_size(), "the pages came together");
    let _pin = region.pin(..).unwrap();
    collapse(&region);
    region
}

/// A pipe that refers to the pages of `bytes`.
fn splice(bytes: &[u8]) -> std::io::PipeReader {
    let (reader, writer) = std::io::pipe().unwrap();
    let part = libc::iovec { iov_base: bytes.as_ptr() as *mut _, iov_len: bytes.len() };
    // SAFETY: the kernel only reads the bytes.
    assert_eq!(unsafe { libc::vmsplice(writer.as_raw_fd(), &part, 1, 0) }, bytes.len() as isize);
    reader
}

fn drain(mut pipe: std::io::PipeReader) -> Vec<u8> {
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).unwrap();
    bytes
}

/// A pinned huge page cannot be split, and most kernels never stop trying.
#[test]
fn a_registered_buffer_in_pages_that_the_kernel_has_joined_hangs_nothing() {
    if !lacks(&[PageMove, HugePages, IoUring]) {
        alone(|| {
            let pager = pager(8 * MIB);
            read_into_registered(&pager, joined(&pager), false);
        });
    }
}

#[test]
fn a_pipe_that_refers_to_pages_that_the_kernel_has_joined_hangs_nothing() {
    if lacks(&[PageMove, HugePages]) {
        return;
    }
    alone(|| {
        let region = joined(&pager(8 * MIB));
        let (pin, message) = (region.pin(..32 * KIB).unwrap(), region[..32 * KIB].to_vec());
        let pipe = splice(&region[..32 * KIB]);
        region.page_out(..).unwrap();
        assert!(drain(pipe) == message);
        drop(pin);
        eventually(|| region.page_out(..).is_ok() && region.stats().resident_bytes == 0);
        assert_filled(region.view());
    });
}

/// Guards the promise that a pin is all that such a buffer needs.
#[test]
fn a_pinned_buffer_stays_intact_in_a_pipe() {
    let _deadline = deadline();
    for (builder, budget) in mappers().into_iter().flat_map(|it| [(it.clone(), MIB), (it, 20 * MIB)]) {
        let pager = builder.budget(budget).build().unwrap();
        let (region, message) = (filled(&pager, budget), budget / 2..budget / 2 + 32 * KIB);
        let _pin = region.pin(message.clone()).unwrap();
        let pipe = splice(&region[message.clone()]);
        region.page_out(..).unwrap();
        pager.region(2 * budget).unwrap().fill(0xEE);
        assert!(drain(pipe) == region[message]);
    }
}

fn protect(bytes: &[u8], access: i32) {
    // SAFETY: the tests keep to the access that they give.
    assert_eq!(unsafe { libc::mprotect(bytes.as_ptr() as *mut _, bytes.len(), access) }, 0);
}

fn survive_a_guard_page(pager: &Pager) {
    let (mut region, page) = (filled(pager, pager.budget() / 2), page_size());
    let (last, mut expected) = (region.len() - 4 * page, region.to_vec());
    protect(&region[last..][..2 * page], libc::PROT_NONE);
    under_eviction(pager, || region.page_out(..).unwrap());
    assert!(region.stats().resident_bytes > 0, "the guard was never in the way");
    region.discard(last..last + page).unwrap();
    expected[last..][..page].fill(0);
    protect(&region, libc::PROT_READ | libc::PROT_WRITE);
    region.page_out(..).unwrap();
    assert!(region[..] == expected[..]);
}

#[test]
fn pages_that_the_program_has_made_unreadable_stay_and_lose_nothing() {
    if lacks_userfaultfd() {
        return;
    }
    alone(|| {
        for builder in mappers() {
            survive_a_guard_page(&builder.clone().budget(MIB).build().unwrap());
            survive_a_guard_page(&builder.budget(16 * MIB).build().unwrap());
        }
    });
}

#[test]
fn pages_are_copied_in_a_sandbox_that_refuses_to_copy_between_processes() {
    if lacks_userfaultfd() {
        return;
    }
    alone(|| {
        let (calls, refusal) = ([(libc::SYS_process_vm_writev, Vec::new())].into(), SeccompAction::Errno(1));
        let filter = SeccompFilter::new(
            calls,
            SeccompAction::Allow,
            refusal,
            std::env::consts::ARCH.try_into().unwrap(),
        );
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        survive_a_guard_page(&Pager::builder().budget(MIB).disable(PageMove).build().unwrap());
    });
}

fn free_behind_the_pagers_back(bytes: &[u8]) {
    let pages = addresses(bytes);
    // SAFETY: the tests look at the bytes only through a new reference.
    assert_eq!(unsafe { libc::madvise(pages.start as *mut _, pages.len(), libc::MADV_DONTNEED) }, 0);
}

/// Guards the one case in which the pager supplies zeros for a page that it has mapped.
#[test]
fn a_resident_page_that_the_program_frees_reads_as_zeros() {
    let _deadline = deadline();
    for builder in mappers() {
        let (region, page) = (filled(&builder.budget(16 * MIB).build().unwrap(), 6 * MIB), page_size());
        let mut expected = region.to_vec();
        for (at, evicts) in [(page, false), (3 * page, true), (5 * MIB, false), (5 * MIB + 2 * page, true)] {
            let pin = region.pin(at..at + page).unwrap();
            free_behind_the_pagers_back(&region[at..][..page]);
            expected[at..][..page].fill(0);
            drop(pin);
            if evicts {
                region.page_out(..).unwrap();
            }
            assert!(std::hint::black_box(&region)[..] == expected[..]);
        }
    }
}

#[test]
fn a_page_that_the_program_frees_in_a_read_only_region_is_read_again() {
    if lacks_userfaultfd() {
        return;
    }
    alone(|| {
        for builder in mappers() {
            let pager = builder.budget(MIB).build().unwrap();
            let (file, _, bytes) = source(&pager, 3 * page_size() + 80);
            // SAFETY: nobody else has the file.
            let region = unsafe { pager.map_file(&file, FileMode::ReadOnly) }.unwrap();
            let _pin = region.pin(..).unwrap();
            free_behind_the_pagers_back(&region[page_size()..]);
            assert!(std::hint::black_box(&region)[..] == bytes[..]);
        }
    });
}
