//! Decodes the calls that change the program's mappings, for its address space to make.

#![allow(non_upper_case_globals)]

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use libc::*;
use nix::errno::Errno;
use pagetide::internals::process::advice::{self, Locking};
use pagetide::internals::process::growth;
use pagetide::internals::process::mremap::{Mremap, mremap};
use pagetide::internals::process::{self, Unpageable, Vma, mmap, unpageable};
use pagetide::internals::process::{MADV_GUARD_INSTALL, MADV_GUARD_REMOVE};
use pagetide::internals::{EVERYTHING, data_limit};
use rangemap::RangeSet;

use super::forward::forward;
use super::{buffers, tmpfs};
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{Answer, Call, access, call, clock, error, file_kind};
use crate::memory::pins::longest_pin;
use crate::messages;
use crate::patches::{self, Change};
use crate::runtime::addresses;
use crate::thread::Thread;

const UFFDIO_REGISTER: u32 = 0xc020_aa00;
const VFIO_IOMMU_MAP_DMA: u32 = 0x3b71;
const KVM_SET_USER_MEMORY_REGION: u32 = 0x4020_ae46;
const KVM_SET_USER_MEMORY_REGION2: u32 = 0x40a0_ae49;
const PROT_BITS: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const PROT_SEM: i32 = 8;
const MAP_TYPE: i32 = 0xf;
const DEV_ZERO: u64 = 0x105;

/// The pages that a call names. Empty if the kernel will refuse them.
fn pages(start: usize, len: usize) -> Range<usize> {
    let end = len.checked_next_multiple_of(PAGE).and_then(|len| start.checked_add(len));
    end.filter(|_| start.is_multiple_of(PAGE)).map_or(0..0, |end| start..end)
}

/// Takes the patches out of the code that a call may change, and keeps new ones away until the result is dropped.
#[inline]
pub fn announce(Call { number, args }: Call) -> Option<Change> {
    let named = |start: usize, len: usize| start..start.saturating_add(len);
    let range = match number {
        SYS_mmap if args[3] as i32 & MAP_FIXED == 0 => return None,
        SYS_mmap | SYS_munmap | SYS_mprotect | SYS_pkey_mprotect | SYS_madvise | SYS_mseal | SYS_mremap => {
            named(args[0], args[1])
        }
        // A page that cannot be read cannot be locked.
        SYS_mlock | SYS_mlock2 => named(args[0], args[1]),
        SYS_shmat if args[2] as i32 & SHM_REMAP != 0 => EVERYTHING,
        _ => return None,
    };
    if matches!(number, SYS_mmap | SYS_munmap | SYS_mremap | SYS_mprotect) {
        clock::note_change(&range);
    }
    let has_target = number == SYS_mremap && args[3] as i32 & MREMAP_FIXED != 0;
    Some(Change::of(&[range, if has_target { named(args[4], args[2]) } else { 0..0 }]))
}

/// The mmap lock may be held meanwhile, and no signal can end such a call.
fn make(call: Call) -> process::Answer {
    // SAFETY: the call is the program's own, or has its effect.
    unsafe { call.make() }.map_err(|error| Errno::from_raw(-error as i32))
}

/// The call, for `part` of the range that its first two arguments name.
fn for_part(call: Call, part: &Range<usize>) -> Call {
    call.with(0, part.start).with(1, part.len())
}

/// The answer as the program gets it.
fn encode(answer: process::Answer) -> Answer {
    answer.map_err(|errno| error(errno as i32))
}

/// For a call that puts a mapping of the program's at `range`, whatever is there.
fn make_way(range: &Range<usize>) -> Result<(), isize> {
    if addresses::cede(range).is_empty() {
        return Ok(());
    }
    messages::say_once(format_args!(
        "cannot map memory at {:#x}, where the pager has its own; have it choose another address",
        range.start
    ));
    Err(error(ENOMEM))
}

/// Refuses `len` more bytes of data where the kernel would have. It does not count what we have made unwritable, and
/// would refuse us later, when we open that.
fn check_data_limit(thread: &Thread, len: usize) -> Result<(), isize> {
    let is_beyond = |(most, counted)| thread.memory().space.data_size(counted).saturating_add(len) > most;
    if len > 0 && data_limit().is_some_and(is_beyond) { Err(error(ENOMEM)) } else { Ok(()) }
}

/// Makes a call that returns the address of `len` new bytes, and keeps our own memory away from those.
fn make_mapping(call: Call, len: usize) -> process::Answer {
    let start = make(call)?;
    addresses::cede(&pages(start, len));
    Ok(start)
}

/// What a call to `mmap` makes, if writes to that take memory.
fn vma_of(call: Call) -> Option<Vma> {
    let [_, len, prot, flags, fd, _] = call.args;
    let prot = prot as i32 & PROT_BITS;
    let has = |flag| flags as i32 & flag != 0;
    if len < Job::get().control_block.threshold.load(Relaxed) || has(MAP_GROWSDOWN | MAP_HUGETLB) {
        return None;
    }
    let is_private = flags as i32 & MAP_TYPE == MAP_PRIVATE;
    let file = if has(MAP_ANONYMOUS) { None } else { Some(file_kind(fd)?) };
    let kind = match file.filter(|&file| file != (S_IFCHR, DEV_ZERO)) {
        None if is_private && !has(MAP_STACK) => return Some(Vma::new(prot, has(MAP_LOCKED))),
        None if is_private => Unpageable::Stack,
        // The file may not allow what `mprotect` asks for later, and a closed gate would hide that.
        _ if prot & PROT_WRITE == 0 => return None,
        None => Unpageable::Shared,
        Some((S_IFREG, _)) if is_private => Unpageable::Copies,
        Some((S_IFREG, _)) if tmpfs::room_in_ram(fd).is_some() => Unpageable::Shared,
        Some(_) => return None,
    };
    // Under `ulimit -d` it is `mprotect` that refuses a stack, which the kernel does only if that has no gates.
    (!has(MAP_LOCKED | MAP_POPULATE) && data_limit().is_none()).then(|| Vma::unpageable(prot, kind))
}

pub fn map(thread: &Thread, mut call: Call) -> Answer {
    let [start, len, prot, flags, ..] = call.args;
    let flags = flags as i32;
    let vma = vma_of(call);
    // The pages would come before their credit.
    if vma.is_some() {
        call.args[3] &= !(MAP_POPULATE as usize);
    }
    let replaced =
        if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) == MAP_FIXED { pages(start, len) } else { 0..0 };
    if flags & MAP_TYPE == MAP_PRIVATE && prot as i32 & PROT_WRITE != 0 && replaced.is_empty() {
        check_data_limit(thread, len)?;
    }
    make_way(&replaced)?;
    if prot as i32 & PROT_EXEC != 0 && flags & MAP_ANONYMOUS == 0 {
        patches::note_code_mapped();
    }
    encode(mmap::mmap(&thread.memory().space, replaced, len, vma, || make_mapping(call, len)))
}

pub fn unmap(thread: &Thread, call: Call) -> Answer {
    let space = &thread.memory().space;
    let range = pages(call.args[0], call.args[1]);
    let ours = addresses::cede(&range);
    if ours.is_empty() {
        return encode(mmap::munmap(space, range, || make(call)));
    }
    // To the program there is nothing where our memory is, so it may name that too.
    for part in RangeSet::from_iter(ours).gaps(&range) {
        encode(mmap::munmap(space, part.clone(), || make(for_part(call, &part))))?;
    }
    Ok(0)
}

pub fn attach(thread: &Thread, call: Call) -> Answer {
    let [id, start, flags, ..] = call.args;
    let mut status = [0usize; size_of::<shmid_ds>() / size_of::<usize>()];
    if make(call!(SYS_shmctl, id, IPC_STAT, &raw mut status)).is_err() {
        return encode(make(call));
    }
    let size = status[std::mem::offset_of!(shmid_ds, shm_segsz) / size_of::<usize>()];
    let replaced = if flags as i32 & SHM_REMAP == 0 { 0..0 } else { pages(start / PAGE * PAGE, size) };
    make_way(&replaced)?;
    encode(mmap::mmap(&thread.memory().space, replaced, size, None, || make_mapping(call, size)))
}

pub fn set_break(thread: &Thread, call: Call) -> Answer {
    let old = std::cell::Cell::new(None);
    let move_break = |wanted: usize| {
        let growth = old.get().map_or(0, |old| wanted.saturating_sub(old));
        check_data_limit(thread, growth).map_err(|_| Errno::ENOMEM)?;
        let new = make(call.with(0, wanted))?;
        addresses::cede(&(old.replace(Some(new)).unwrap_or(new)..new));
        Ok(new)
    };
    encode(mmap::brk(&thread.memory().space, call.args[0], move_break))
}

pub fn protect(thread: &Thread, call: Call) -> Answer {
    let [start, len, prot, key, ..] = call.args;
    let range = pages(start, len);
    let has_key = call.number == SYS_pkey_mprotect && !matches!(key as i32, -1 | 0);
    // No pageable memory takes these.
    if range.is_empty() || prot & !(PROT_BITS | PROT_SEM) as usize != 0 || has_key {
        return encode(make(call));
    }
    let space = &thread.memory().space;
    // SAFETY: the program has asked for it.
    encode(unsafe {
        mmap::mprotect(space, range, prot as i32 & PROT_BITS, |part| make(for_part(call, part)))
    })
}

pub fn remap(thread: &Thread, call: Call) -> Answer {
    let [start, old_len, new_len, flags, target, _] = call.args;
    let flags = flags as i32;
    let replaced = if flags & MREMAP_FIXED != 0 { pages(target, new_len) } else { 0..0 };
    if thread.memory().space.may_page(start) && replaced.is_empty() {
        check_data_limit(thread, new_len.saturating_sub(old_len))?;
    }
    make_way(&replaced)?;
    // This makes a second mapping of shared memory, with the protection of the first.
    if old_len == 0 {
        unpageable::release(&thread.memory().space, &pages(start, new_len));
    }
    let request = Mremap { old: pages(start, old_len), new_len: pages(0, new_len).len(), flags, replaced };
    // SAFETY: the program has asked for it.
    let new_start = encode(unsafe { mremap(&thread.memory().space, request, || make(call)) })?;
    addresses::cede(&pages(new_start, new_len));
    Ok(new_start)
}

/// For `remap_file_pages` and `MADV_REMOVE`, which go by the protection of shared memory.
pub fn change_shared(thread: &Thread, call: Call) -> Answer {
    unpageable::release(&thread.memory().space, &pages(call.args[0] / PAGE * PAGE, call.args[1]));
    encode(make(call))
}

/// For a call after which the kernel may refuse to make memory writable again: a new `ulimit -d`, or `PR_SET_MDWE`.
pub fn restrict(thread: &Thread, call: Call) -> Answer {
    patches::stop();
    unpageable::release(&thread.memory().space, &EVERYTHING);
    growth::admit_data_limit(&thread.memory().space);
    forward(thread, call)
}

pub fn advise(thread: &Thread, call: Call) -> Answer {
    let space = &thread.memory().space;
    let range = pages(call.args[0], call.args[1]);
    let as_advice = |advice: i32| call.with(2, advice as usize);
    encode(match call.args[2] as i32 {
        _ if range.is_empty() => make(call),
        MADV_FREE if advice::should_free_at_once(space, &range) => {
            advice::dontneed(space, range, |part| make(for_part(as_advice(MADV_DONTNEED), part)))
        }
        MADV_DONTNEED | MADV_DONTNEED_LOCKED => {
            advice::dontneed(space, range, |part| make(for_part(call, part)))
        }
        advice @ (MADV_DONTFORK | MADV_DOFORK) => {
            advice::set_dontfork(space, range, advice == MADV_DONTFORK, || make(call))
        }
        MADV_REMOVE => return change_shared(thread, call),
        MADV_WIPEONFORK | MADV_GUARD_INSTALL => advice::keep_for_kernel(space, range, || make(call)),
        advice @ (MADV_POPULATE_READ | MADV_POPULATE_WRITE) => {
            populate(thread, call, range, advice == MADV_POPULATE_WRITE)
        }
        // A page that KSM merges can lose its write protection.
        MADV_MERGEABLE => make(as_advice(MADV_UNMERGEABLE)),
        // The pager chooses the size of its pages. A huge one that it has not asked for is not in its budget.
        MADV_HUGEPAGE | MADV_COLLAPSE => {
            advice::advise_unpaged(space, range, |part| make(for_part(call, part)))
        }
        // The guards in paged memory are the pager's, and stand for evicted pages.
        MADV_GUARD_REMOVE => advice::advise_unpaged(space, range, |part| make(for_part(call, part))),
        ..=MADV_COLLAPSE | MADV_HWPOISON..MADV_GUARD_INSTALL => make(call),
        // Advice that we do not know may do anything to the pages. With no length, the kernel says if it knows it.
        _ => make(call.with(1, 0)).and_then(|_| advice::keep_for_kernel(space, range, || make(call))),
    })
}

/// Faults `range` in a part at a time, so that no more than one part is pinned.
fn populate(thread: &Thread, call: Call, range: Range<usize>, writes: bool) -> process::Answer {
    let step = longest_pin();
    for start in range.clone().step_by(step) {
        let part = start..range.end.min(start + step);
        thread.pins.unpin_all();
        thread.pins.pin(start, part.len(), writes);
        make(for_part(call, &part))?;
    }
    Ok(0)
}

/// Takes only the advice that changes no byte, as Linux did before 6.13.
pub fn advise_process(thread: &Thread, call: Call) -> Answer {
    let is_harmless = matches!(call.args[3] as i32, MADV_COLD | MADV_PAGEOUT | MADV_WILLNEED | MADV_COLLAPSE);
    if is_harmless { forward(thread, call) } else { Err(error(EINVAL)) }
}

pub fn lock(thread: &Thread, call: Call) -> Answer {
    let [first, len, ..] = call.args;
    let named = pages(first / PAGE * PAGE, len.saturating_add(first % PAGE));
    let has_flag = |flag| first as i32 & flag != 0;
    let locking = match call.number {
        SYS_mlockall => {
            let range = if has_flag(MCL_CURRENT) { EVERYTHING } else { 0..0 };
            Locking { range, locks: true, locks_future: Some(has_flag(MCL_FUTURE)) }
        }
        SYS_munlockall => Locking { range: EVERYTHING, locks: false, locks_future: Some(false) },
        number => Locking { range: named.clone(), locks: number != SYS_munlock, locks_future: None },
    };
    // Memory that is beyond `ulimit -l` need not be read back to find that out.
    let check_limit = || match call.number {
        SYS_mlock | SYS_mlock2 if named.len() > longest_pin() => {
            make(call!(SYS_mlock2, named.start, named.len(), MLOCK_ONFAULT))
        }
        SYS_mlockall => make(call!(SYS_mlockall, first as i32 & !MCL_FUTURE | MCL_ONFAULT)),
        _ => Ok(0),
    };
    encode(advice::mlock(&thread.memory().space, locking, check_limit, || make(call)))
}

/// Leaves memory to the kernel for good, if it will use or guard that after the call.
pub fn keep_for_kernel(thread: &Thread, call: Call) -> Answer {
    let [first, second, third, fourth, ..] = call.args;
    // The range whose start and length are these words of a structure.
    let named = |address, start: usize, len: usize| {
        let words = access::read_list::<usize>(address, start.max(len) + 1);
        Vec::from_iter(words.map(|words| pages(words[start], words[len])))
    };
    let ranges = match call.number {
        SYS_mseal => vec![pages(first, second)],
        SYS_setsockopt if [second as i32, third as i32] == [SOL_XDP, XDP_UMEM_REG] => named(fourth, 0, 1),
        SYS_setsockopt => Vec::new(),
        SYS_io_submit => access::read_list(third, second.min(1 << 16))
            .into_iter()
            .flatten()
            .flat_map(async_buffers)
            .collect(),
        _ => match second as u32 {
            UFFDIO_REGISTER => named(third, 0, 1),
            VFIO_IOMMU_MAP_DMA => named(third, 1, 3),
            KVM_SET_USER_MEMORY_REGION | KVM_SET_USER_MEMORY_REGION2 => named(third, 3, 2),
            _ => Vec::new(),
        },
    };
    for range in ranges {
        encode(advice::keep_for_kernel(&thread.memory().space, range, || Ok(0)))?;
    }
    forward(thread, call)
}

/// The pages that the `struct iocb` at `address` reads or writes.
fn async_buffers(address: usize) -> Vec<Range<usize>> {
    let Ok([_, _, command, start, len]) = access::read::<[usize; 5]>(address) else { return Vec::new() };
    let pieces = match command as u16 {
        0 | 1 => vec![buffers::Piece { start, len }],
        buffers::IOCB_CMD_PREADV | buffers::IOCB_CMD_PWRITEV => buffers::pieces(start, len),
        _ => Vec::new(),
    };
    pieces
        .iter()
        .map(|piece| pages(piece.start / PAGE * PAGE, piece.range().len() + piece.start % PAGE))
        .collect()
}
