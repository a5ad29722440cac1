//! Each call on a process whose pages are partly evicted, on the simulated kernel. `sim::process` has the races.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE, PROT_NONE, PROT_READ};
use nix::errno::Errno;

use super::growth::{self, Pause};
use super::vfork::{self, Borrower};
use super::{Unpageable, Vma, access, advice, mmap};
use crate::base::mechanism::Mechanism::{self, SignalFaults};
use crate::base::tuning::FORK_TOUCHES;
use crate::sim::kernel::PAGE;
use crate::sim::process::{Setting, Task, addresses};
use crate::sim::seeds;
use crate::sys::memory::READ_WRITE;
use crate::sys::mm::MapCalls;
use crate::sys::sched::{self, said, sleep};

const ROOM: usize = 1024;
/// Twice the budget.
const DATA: Range<usize> = 0..192;

/// Runs `test` by protection and by userfaultfd, and then checks every byte and that nothing is left.
fn on_each_mechanism(test: fn(&Arc<Task>)) {
    for mechanisms in [&[SignalFaults][..], &[] as &[Mechanism]] {
        let play = move || {
            let task = Arc::new(Task::new(Setting::new(mechanisms), ROOM));
            let supervisor = task.start_supervisor();
            test(&task);
            task.check_all();
            task.exit();
            supervisor.join().unwrap();
            seeds::Events::new()
        };
        seeds::check(|seed| seeds::run(seed, play), 2, &[]);
    }
}

fn fill(task: &Task, pages: Range<usize>) {
    task.mmap(Some(pages.start), pages.len(), READ_WRITE).unwrap();
    pages.for_each(|page| task.access(1, page, true));
}

/// Fills `DATA`, of which some is then evicted.
fn overflow(task: &Task) {
    task.job.tree.tighten();
    fill(task, DATA);
    sleep(Duration::from_millis(10));
    assert!(task.space.pager().unwrap().engine().stats(None).stored_bytes > 0);
}

/// Which of `pages` are paged.
fn paged(task: &Task, pages: Range<usize>) -> Vec<usize> {
    pages.filter(|&page| task.space.is_paged(&addresses(&(page..page + 1)))).collect()
}

fn is_all_paged(task: &Task, pages: Range<usize>) -> bool {
    paged(task, pages.clone()).len() == pages.len()
}

#[test]
fn memory_is_left_to_the_kernel_until_the_credit_runs_out() {
    on_each_mechanism(|task| {
        fill(task, DATA);
        assert!(!task.space.is_paging());
        task.job.tree.tighten();
        sleep(Duration::from_millis(50));
        assert!(is_all_paged(task, DATA));
    });
}

/// What the job is charged for the pages of its VMAs.
fn charged(task: &Task) -> usize {
    let bank = task.job.tree.bank;
    (bank.balance(None).total - bank.accounts().count() * FORK_TOUCHES) / PAGE
}

fn audit(task: &Task) {
    super::audit::audit(&mut super::address_space::MmapGuard::lock(&task.space));
}

#[test]
fn a_large_mapping_is_charged_as_it_is_written_to_and_an_audit_leaves_only_its_pages() {
    on_each_mechanism(|task| {
        task.mmap(Some(0), ROOM, READ_WRITE).unwrap();
        (0..ROOM).for_each(|page| task.access(1, page, false));
        assert_eq!(charged(task), 0);
        task.dontneed(0..ROOM).unwrap();
        (0..10).for_each(|index| task.access(1, index * 100, true));
        assert!((11..=160).contains(&charged(task)));
        audit(task);
        assert_eq!(charged(task), 10);
    });
}

#[test]
fn audits_leave_small_holes_open_while_closing_them_costs_more_than_paging_would() {
    on_each_mechanism(|task| {
        fill(task, 0..ROOM);
        let recovered_by_audit = || {
            let holes = (1..ROOM).step_by(2);
            holes.clone().for_each(|page| _ = task.dontneed(page..page + 1).unwrap());
            let before = charged(task);
            audit(task);
            let recovered = before - charged(task);
            holes.for_each(|page| task.access(1, page, true));
            recovered
        };
        assert!(recovered_by_audit() > 0);
        assert!((0..20).any(|_| recovered_by_audit() == 0));
        sleep(Duration::from_secs(2));
        assert!(recovered_by_audit() > 0);
    });
}

#[test]
fn a_fork_is_charged_for_its_copies_alone_and_they_are_refunded_at_its_end() {
    on_each_mechanism(|task| {
        fill(task, DATA);
        let child = Arc::new(task.fork()());
        assert_eq!(charged(task), DATA.len());
        (0..30).for_each(|index| child.access(1, 5 * index, true));
        audit(&child);
        assert_eq!(charged(task), DATA.len() + 30);
        child.check_all();
        child.exit();
        DATA.for_each(|page| task.access(1, page, true));
        assert_eq!(charged(task), DATA.len());
    });
}

#[test]
fn a_pinned_buffer_stays_writable_through_an_audit_and_a_fork() {
    on_each_mechanism(|task| {
        task.mmap(Some(0), ROOM, READ_WRITE).unwrap();
        let buffer = addresses(&(7..11));
        access::pin(&task.space, &buffer, true);
        audit(task);
        task.fork()().exit();
        assert_eq!(task.kernel.try_use_buffer(buffer.clone(), true), Ok(()));
        assert_eq!(task.kernel.try_use_buffer(addresses(&(11..12)), true), Err(Errno::EFAULT));
        task.space.unpin(&buffer);
    });
}

#[test]
fn a_stack_is_charged_as_it_deepens_and_is_never_paged() {
    on_each_mechanism(|task| {
        let stack = addresses(&(300..340));
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: the kernel is simulated.
        let map = || unsafe { task.calls().mmap(stack.start, stack.len(), READ_WRITE, flags) };
        mmap::mmap(
            &task.space,
            stack.clone(),
            stack.len(),
            Some(Vma::unpageable(READ_WRITE, Unpageable::Stack)),
            map,
        )
        .unwrap();
        assert_eq!(charged(task), 0);
        let buffer = addresses(&(310..314));
        assert_eq!(task.kernel.try_use_buffer(buffer.clone(), true), Err(Errno::EFAULT));
        access::pin(&task.space, &buffer, true);
        assert_eq!(task.kernel.try_use_buffer(buffer.clone(), true), Ok(()));
        task.space.unpin(&buffer);
        assert_eq!(charged(task), 4);
        overflow(task);
        assert_eq!(paged(task, 300..340), []);
        task.munmap(300..340).unwrap();
    });
}

#[test]
fn young_vmas_are_adopted_together() {
    on_each_mechanism(|task| {
        overflow(task);
        fill(task, 300..340);
        assert_eq!(paged(task, 300..340), []);
        fill(task, 400..440);
        assert!(is_all_paged(task, 300..340) && is_all_paged(task, 400..440));
    });
}

#[test]
fn a_reservation_is_paged_once_it_is_made_writable() {
    on_each_mechanism(|task| {
        overflow(task);
        task.mmap(Some(300), 400, PROT_NONE).unwrap();
        task.mprotect(300..500, READ_WRITE).unwrap();
        assert_eq!(paged(task, 300..700), Vec::from_iter(300..500));
    });
}

#[test]
fn unmapping_leaves_a_gap_and_mapping_over_leaves_zeros() {
    on_each_mechanism(|task| {
        overflow(task);
        task.munmap(10..20).unwrap();
        task.mmap(Some(30), 10, READ_WRITE).unwrap();
        assert_eq!(paged(task, 0..50), Vec::from_iter((0..10).chain(20..30).chain(40..50)));
        assert!(!task.space.may_page(addresses(&(10..11)).start));
        (30..40).for_each(|page| task.access(1, page, false));
    });
}

#[test]
fn a_refused_munmap_changes_nothing() {
    on_each_mechanism(|task| {
        overflow(task);
        assert_eq!(mmap::munmap(&task.space, addresses(&DATA), || Err(Errno::ENOMEM)), Err(Errno::ENOMEM));
        assert!(is_all_paged(task, DATA));
    });
}

#[test]
fn the_break_is_paged_as_it_grows_and_forgotten_as_it_shrinks() {
    on_each_mechanism(|task| {
        overflow(task);
        let heap = addresses(&(300..400));
        let current = std::cell::Cell::new(heap.start);
        let brk = |wanted: usize| {
            if wanted == heap.end {
                // SAFETY: the memory is simulated.
                unsafe { task.calls().mmap(heap.start, heap.len(), READ_WRITE, libc::MAP_FIXED) }?;
                current.set(wanted);
            } else if heap.contains(&wanted) {
                // SAFETY: as above.
                unsafe { task.calls().munmap(&(wanted.next_multiple_of(PAGE)..heap.end)) }?;
                current.set(wanted);
            }
            Ok(current.get())
        };
        assert_eq!(mmap::brk(&task.space, heap.end, brk), Ok(heap.end));
        assert_eq!(mmap::brk(&task.space, heap.end + 1, brk), Ok(heap.end));
        assert_eq!(paged(task, 290..410), Vec::from_iter(300..400));
        assert_eq!(mmap::brk(&task.space, heap.start + 1, brk), Ok(heap.start + 1));
        assert_eq!(paged(task, 290..410), [300]);
        task.munmap(300..301).unwrap();
    });
}

#[test]
fn mprotect_stops_at_a_gap_and_its_faults_are_the_programs() {
    on_each_mechanism(|task| {
        overflow(task);
        task.munmap(20..21).unwrap();
        assert_eq!(task.mprotect(10..30, PROT_READ), Err(Errno::ENOMEM));
        for page in [9, 10, 19, 21] {
            task.access(1, page, true);
        }
        assert_eq!(task.kernel.tables().events["the program's own SIGSEGV"], 2);
    });
}

#[test]
fn dontneed_goes_on_past_a_gap_and_frees_the_store() {
    on_each_mechanism(|task| {
        overflow(task);
        task.munmap(20..21).unwrap();
        assert_eq!(task.dontneed(DATA), Err(Errno::ENOMEM));
        sleep(Duration::from_millis(10));
        assert_eq!(task.space.pager().unwrap().engine().stats(None).stored_bytes, 0);
        (21..DATA.end).for_each(|page| task.access(1, page, false));
    });
}

/// How many trips `calls` make to the thread that has the pager's descriptors.
fn trips(task: &Task, calls: impl FnOnce()) -> usize {
    let before = task.trips.load(Relaxed);
    calls();
    task.trips.load(Relaxed) - before
}

/// As `overflow`, and returns once the pager has nothing left to do.
fn overflow_and_rest(task: &Task) {
    overflow(task);
    sleep(Duration::from_millis(100));
}

#[test]
fn small_discards_take_no_trip_wherever_their_pages_are() {
    on_each_mechanism(|task| {
        overflow_and_rest(task);
        for start in DATA.step_by(8) {
            assert_eq!(trips(task, || assert_eq!(task.dontneed(start..start + 1), Ok(0))), 0);
            assert_eq!(trips(task, || assert_eq!(task.dontneed(start + 2..start + 5), Ok(0))), 0);
            assert_eq!(trips(task, || assert_eq!(task.munmap(start + 6..start + 7), Ok(0))), 0);
        }
        DATA.step_by(2).filter(|page| page % 8 != 6).for_each(|page| task.access(1, page, false));
    });
}

#[test]
fn calls_take_no_trip_where_nothing_is_paged() {
    on_each_mechanism(|task| {
        overflow(task);
        fill(task, 300..308);
        sleep(Duration::from_millis(100));
        let calls = || {
            task.dontneed(300..302).unwrap();
            task.mprotect(302..304, PROT_READ).unwrap();
            task.mmap(Some(304), 2, READ_WRITE).unwrap();
            task.munmap(306..308).unwrap();
        };
        assert_eq!(paged(task, 300..308), []);
        assert_eq!(trips(task, calls), 0);
    });
}

#[test]
fn a_fault_that_comes_during_a_discard_is_woken_and_finds_zeros() {
    on_each_mechanism(|task| {
        overflow(task);
        task.access(1, 7, true);
        sleep(Duration::from_millis(100));
        let page = addresses(&(7..8));
        let reader = std::cell::Cell::new(None);
        let call = |part: &Range<usize>| {
            // SAFETY: the memory is simulated.
            unsafe { task.calls().madvise(part, libc::MADV_DONTNEED) }?;
            task.model().update(7..8, |page| page.value = 0);
            let task = task.clone();
            reader.set(sched::start("reader", move || task.access(2, 7, false)).ok());
            sleep(Duration::from_millis(5));
            Ok(0)
        };
        let (answer, trips) = sched::without_descriptors(|| advice::dontneed(&task.space, page, call));
        assert_eq!(answer, Ok(0));
        // Only a userfaultfd keeps a fault waiting for the claim, and it takes the descriptor to wake that.
        assert_eq!(trips, usize::from(task.space.pager_by_signals().is_none()));
        reader.take().unwrap().join().unwrap();
    });
}

#[test]
fn evicted_pages_follow_each_kind_of_mremap() {
    on_each_mechanism(|task| {
        overflow(task);
        assert_eq!(task.mremap(DATA, 200, 0, 0), Ok(0..200));
        assert_eq!(task.mremap(0..200, 180, MREMAP_MAYMOVE | MREMAP_FIXED, 400), Ok(400..580));
        assert_eq!(paged(task, 0..ROOM), Vec::from_iter(400..580));
        assert_eq!(task.mremap(400..500, 150, 0, 0), Err(Errno::ENOMEM));
        let new = task.mremap(400..580, 180, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, 0).unwrap();
        assert!(is_all_paged(task, new) && is_all_paged(task, 400..580));
    });
}

#[test]
fn pinned_pages_stay_while_the_rest_is_evicted() {
    on_each_mechanism(|task| {
        overflow(task);
        let buffer = addresses(&(0..4));
        access::pin(&task.space, &buffer, true);
        for _ in 0..2 {
            (4..DATA.end).for_each(|page| task.access(1, page, true));
        }
        assert_eq!(task.kernel.try_use_buffer(buffer.clone(), true), Ok(()));
        task.space.unpin(&buffer);
    });
}

#[test]
fn locked_and_kept_memory_goes_back_to_the_kernel() {
    on_each_mechanism(|task| {
        overflow(task);
        task.mlock(0..80, true);
        advice::keep_for_kernel(&task.space, addresses(&(80..160)), || Ok(0)).unwrap();
        assert_eq!(paged(task, DATA), Vec::from_iter(160..DATA.end));
        task.mlock(0..160, false);
        assert_eq!(paged(task, 0..160), Vec::from_iter(0..80));
    });
}

#[test]
fn nothing_is_adopted_during_a_pause() {
    on_each_mechanism(|task| {
        overflow(task);
        let pause = Pause::new(&task.space);
        growth::give_back(&task.space, &addresses(&DATA));
        assert_eq!(paged(task, DATA), []);
        drop(pause);
        assert!(is_all_paged(task, DATA));
    });
}

#[test]
fn a_child_has_the_evicted_pages_but_for_those_that_are_not_to_be_forked() {
    on_each_mechanism(|task| {
        overflow(task);
        task.set_dontfork(0..50, true);
        let child = Arc::new(task.fork()());
        let supervisor = child.start_supervisor();
        DATA.for_each(|page| task.access(1, page, true));
        assert_eq!(paged(&child, DATA), Vec::from_iter(50..DATA.end));
        child.check_all();
        child.exit();
        supervisor.join().unwrap();
    });
}

#[test]
fn an_ending_process_gives_its_memory_back_for_a_child_that_still_runs_in_it() {
    on_each_mechanism(|task| {
        overflow(task);
        assert!(vfork::provide_for_borrowers(&task.space).is_none());
        let _borrower = Borrower::new(&task.space);
        drop(vfork::provide_for_borrowers(&task.space));
        assert!(!task.space.is_paging());
        assert!(said()[0].starts_with("it is ending"));
    });
}
