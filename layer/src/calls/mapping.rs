//! The calls that change the program's mappings.

#![allow(non_upper_case_globals)]

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use libc::*;
use pagetide::internals::control_block::LEAST_PAGED;
use pagetide::internals::end_of_mapping;
use rangemap::RangeSet;

use super::buffers;
use super::forward::forward;
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{Answer, Call, access, call, error, file_kind};
use crate::memory::mappings::Kind;
use crate::memory::pins::longest_pin;
use crate::messages;
use crate::runtime::addresses;
use crate::thread::Thread;

const MADV_GUARD_INSTALL: i32 = 102;
/// The last advice whose meaning is known here.
const MADV_GUARD_REMOVE: i32 = 103;
const UFFDIO_REGISTER: u32 = 0xc020_aa00;
const VFIO_IOMMU_MAP_DMA: u32 = 0x3b71;
const KVM_SET_USER_MEMORY_REGION: u32 = 0x4020_ae46;
const KVM_SET_USER_MEMORY_REGION2: u32 = 0x40a0_ae49;
const RIGHTS: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const PROT_SEM: i32 = 8;
const MAP_TYPE: i32 = 0xf;
const DEV_ZERO: u64 = 0x105;

/// The pages that a call names. Empty if the kernel will refuse them.
fn pages(start: usize, len: usize) -> Range<usize> {
    let end = len.checked_next_multiple_of(PAGE).and_then(|len| start.checked_add(len));
    end.filter(|_| start.is_multiple_of(PAGE)).map_or(0..0, |end| start..end)
}

/// The mappings are locked meanwhile, and no signal can end such a call.
fn make(call: Call) -> Answer {
    // SAFETY: the call is the program's own, or has its effect.
    unsafe { call.make() }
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

pub fn map(thread: &Thread, mut call: Call) -> Answer {
    let ([start, len, rights, _, fd, _], flags) = (call.args, call.args[3] as i32);
    let is_pageable = flags & MAP_TYPE == MAP_PRIVATE
        && len >= Job::get().control_block.threshold.load(Relaxed)
        && flags & (MAP_STACK | MAP_GROWSDOWN | MAP_HUGETLB) == 0
        && (flags & MAP_ANONYMOUS != 0 || file_kind(fd) == Some((S_IFCHR, DEV_ZERO)));
    if is_pageable && len >= LEAST_PAGED {
        call.args[3] &= !(MAP_POPULATE as usize);
    }
    let replaced =
        if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) == MAP_FIXED { pages(start, len) } else { 0..0 };
    make_way(&replaced)?;
    let mut memory = thread.memory().lock();
    let start = memory.unmap(replaced, || make(call))?;
    let kind =
        Kind { is_locked: flags & MAP_LOCKED != 0, ..Kind::default() }.with_rights(rights as i32 & RIGHTS);
    memory.add(pages(start, len), is_pageable.then_some(kind));
    Ok(start)
}

pub fn unmap(thread: &Thread, call: Call) -> Answer {
    let range = pages(call.args[0], call.args[1]);
    let ours = addresses::cede(&range);
    if ours.is_empty() {
        return thread.memory().lock().unmap(range, || make(call));
    }
    // To the program there is nothing where our memory is, so it may name that too.
    for part in RangeSet::from_iter(ours).gaps(&range) {
        thread.memory().lock().unmap(part.clone(), || make(call.with(0, part.start).with(1, part.len())))?;
    }
    Ok(0)
}

pub fn attach(thread: &Thread, call: Call) -> Answer {
    let ([id, start, flags, ..], mut status) = (call.args, [0usize; 14]);
    if make(call!(SYS_shmctl, id, IPC_STAT, &raw mut status)).is_err() {
        return make(call);
    }
    let size = status[std::mem::offset_of!(shmid_ds, shm_segsz) / 8];
    let replaced = if flags as i32 & SHM_REMAP == 0 { 0..0 } else { pages(start / PAGE * PAGE, size) };
    make_way(&replaced)?;
    let mut memory = thread.memory().lock();
    memory.unmap(replaced, || make(call)).inspect(|&start| memory.add(pages(start, size), None))
}

pub fn set_break(thread: &Thread, call: Call) -> Answer {
    let mut memory = thread.memory().lock();
    let (old, wanted) = (make(call!(SYS_brk))?, call.args[0]);
    let [old_end, new_end] = [old, wanted].map(|end| end.checked_next_multiple_of(PAGE).unwrap_or(0));
    // The call answers a failure with the old break.
    let change = || make(call).and_then(|new| if new == wanted { Ok(new) } else { Err(error(ENOMEM)) });
    let freed = if wanted == 0 { 0..0 } else { new_end..old_end };
    let new = memory.unmap(freed, change).unwrap_or(old);
    if new > old {
        memory.add(old_end..new_end, Some(Kind::data()));
    }
    Ok(new)
}

pub fn protect(thread: &Thread, call: Call) -> Answer {
    let (range, rights) = (pages(call.args[0], call.args[1]), call.args[2]);
    let has_key = call.number == SYS_pkey_mprotect && !matches!(call.args[3] as i32, -1 | 0);
    // No pageable memory takes these.
    if range.is_empty() || rights & !(RIGHTS | PROT_SEM) as usize != 0 || has_key {
        return make(call);
    }
    let make_for = |part: &Range<usize>| make(call.with(0, part.start).with(1, part.len()));
    thread.memory().lock().protect(range, rights as i32 & RIGHTS, make_for)
}

pub fn remap(thread: &Thread, call: Call) -> Answer {
    let [_, _, new_len, flags, target, _] = call.args;
    if flags as i32 & MREMAP_FIXED != 0 {
        make_way(&pages(target, new_len))?;
    }
    resize_or_move(thread, call).inspect(|&start| drop(addresses::cede(&pages(start, new_len))))
}

fn resize_or_move(thread: &Thread, call: Call) -> Answer {
    let ([start, old_len, new_len, _, target, _], flags) = (call.args, call.args[3] as i32);
    let (old, mut memory) = (pages(start, old_len), thread.memory().lock());
    let replaced = if flags & MREMAP_FIXED != 0 { pages(target, new_len) } else { 0..0 };
    let new_len = pages(0, new_len).len();
    if old.is_empty() || new_len == 0 || replaced.start < old.end && old.start < replaced.end {
        return memory.unmap(if old.is_empty() { replaced } else { 0..0 }, || make(call));
    }
    if flags & !MREMAP_MAYMOVE == 0 {
        // Paging may have cut the mapping up, and it is the last part that grows.
        let is_cut = new_len > old.len() && memory.may_be_cut(&old) && memory.is_all_pageable(&old);
        let skipped = if is_cut { old.len() - PAGE } else { 0 };
        let in_place = call!(SYS_mremap, start + skipped, old.len() - skipped, new_len - skipped);
        match memory.unmap(start.saturating_add(new_len)..old.end, || make(in_place)) {
            Ok(_) => {
                memory.extend(old.end..start + new_len);
                return Ok(start);
            }
            Err(error) if flags == 0 => return Err(error),
            Err(_) => {}
        }
    }
    let moved = start..old.end.min(start.saturating_add(new_len));
    let is_valid = flags & !(MREMAP_FIXED | MREMAP_DONTUNMAP) == MREMAP_MAYMOVE
        && (flags & MREMAP_FIXED == 0 || !replaced.is_empty())
        && (flags & MREMAP_DONTUNMAP == 0 || new_len == old.len());
    let is_ours = memory.may_be_cut(&moved) || memory.has_adopted(&replaced);
    let move_all = || {
        if is_valid && is_ours && end_of_mapping(&moved) < moved.end {
            move_in_parts(old.clone(), new_len, replaced.clone(), flags)
        } else {
            make(call)
        }
    };
    memory.relocate(old.clone(), new_len, replaced.clone(), flags & MREMAP_DONTUNMAP != 0, move_all)
}

/// Paging can keep two mappings apart that Linux would have joined. Given both, it refuses, or from 6.17 on may
/// move the first and then refuse.
fn move_in_parts(old: Range<usize>, new_len: usize, target: Range<usize>, how: i32) -> Answer {
    let (cut_off, old) = (old.start + new_len..old.end, old.start..old.end.min(old.start + new_len));
    let how = how | MREMAP_MAYMOVE | MREMAP_FIXED;
    make(call!(SYS_msync, old.start, old.len(), MS_ASYNC)).map_err(|_| access::FAULT)?;
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | if target.is_empty() { 0 } else { MAP_FIXED };
    let (new, mut done) = (make(call!(SYS_mmap, target.start, new_len, PROT_NONE, flags, usize::MAX))?, 0);
    while done < old.len() {
        let from = old.start + done;
        let len = end_of_mapping(&(from..old.end)) - from;
        let grown = if done + len == old.len() { new_len - done } else { len };
        if let Err(error) = make(call!(SYS_mremap, from, len, grown, how, new + done)) {
            if done > 0 {
                pagetide::internals::die(
                    "a mapping was moved only in part; raise vm.max_map_count or `ulimit -v`",
                );
            }
            return make(call!(SYS_munmap, new, new_len)).and(Err(error));
        }
        done += len;
    }
    if !cut_off.is_empty() {
        make(call!(SYS_munmap, cut_off.start, cut_off.len()))?;
    }
    Ok(new)
}

pub fn advise(thread: &Thread, call: Call) -> Answer {
    let (range, memory) = (pages(call.args[0], call.args[1]), thread.memory());
    if range.is_empty() {
        return make(call);
    }
    let for_part = |part: &Range<usize>| call.with(0, part.start).with(1, part.len());
    match call.args[2] as i32 {
        // Pages that are merely marked as free would be written out like any others.
        MADV_FREE if memory.is_paging() && memory.lock().is_all_pageable(&range) => {
            memory.lock().clear(range, |part| make(for_part(part).with(2, MADV_DONTNEED as usize)))
        }
        MADV_DONTNEED | MADV_DONTNEED_LOCKED => memory.lock().clear(range, |part| make(for_part(part))),
        advice @ (MADV_DONTFORK | MADV_DOFORK) => {
            let (mut memory, answer) = (memory.lock(), make(call));
            if answer.is_ok() || answer == Err(error(ENOMEM)) {
                memory.change(range, |kind| kind.is_unforked = advice == MADV_DONTFORK);
            }
            answer
        }
        MADV_WIPEONFORK | MADV_GUARD_INSTALL => memory.lock().keep(range, || make(call)),
        MADV_POPULATE_READ | MADV_POPULATE_WRITE => {
            range.clone().step_by(longest_pin()).try_fold(0, |_, start| {
                let len = longest_pin().min(range.end - start);
                thread.pins.unpin_all();
                thread.pins.pin(start, len, call.args[2] as i32 == MADV_POPULATE_WRITE);
                make(call.with(0, start).with(1, len))
            })
        }
        // A page that KSM merges can lose its write protection.
        MADV_MERGEABLE => make(call.with(2, MADV_UNMERGEABLE as usize)),
        // The pager chooses the size of its pages. A huge one that it has not asked for is not in its budget.
        MADV_HUGEPAGE | MADV_COLLAPSE => {
            let memory = memory.lock();
            memory.unadopted(&range).iter().try_fold(0, |_, part| make(for_part(part)))
        }
        ..=MADV_COLLAPSE | MADV_HWPOISON..=MADV_GUARD_REMOVE => make(call),
        // Advice that we do not know may do anything to the pages. With no length, the kernel says if it knows it.
        _ => make(call.with(1, 0)).and_then(|_| memory.lock().keep(range, || make(call))),
    }
}

/// Takes only the advice that changes no byte, as Linux did before 6.13.
pub fn advise_process(thread: &Thread, call: Call) -> Answer {
    let is_harmless = matches!(call.args[3] as i32, MADV_COLD | MADV_PAGEOUT | MADV_WILLNEED | MADV_COLLAPSE);
    if is_harmless { forward(thread, call) } else { Err(error(EINVAL)) }
}

pub fn lock(thread: &Thread, call: Call) -> Answer {
    let ([start, len, ..], mut memory) = (call.args, thread.memory().lock());
    let range = match call.number {
        SYS_mlockall if start as i32 & MCL_CURRENT == 0 => 0..0,
        SYS_mlockall | SYS_munlockall => 0..usize::MAX,
        _ => pages(start / PAGE * PAGE, len.saturating_add(start % PAGE)),
    };
    let is_locking = !matches!(call.number, SYS_munlock | SYS_munlockall);
    if is_locking {
        // A range that is beyond `ulimit -l` need not be read back to find that out.
        if call.number != SYS_mlockall && range.len() > longest_pin() && memory.has_adopted(&range) {
            make(call!(SYS_mlock2, range.start, range.len(), MLOCK_ONFAULT))?;
        }
        memory.give_back(range.clone());
    }
    let answer = make(call);
    if answer.is_ok() && matches!(call.number, SYS_mlockall | SYS_munlockall) {
        memory.lock_future(is_locking && start as i32 & MCL_FUTURE != 0);
    }
    memory.change(range, |kind| kind.is_locked = if answer.is_ok() { is_locking } else { kind.is_locked });
    answer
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
        thread.memory().lock().keep(range, || Ok(0))?;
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
