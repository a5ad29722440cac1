//! The calls whose structures are beyond listing, as each driver or protocol has its own.
//!
//! Whatever such a structure seems to point at is pinned before the call, as far as any number in it could be a
//! length. Making the call again after `EFAULT` would pin less, but could repeat its effect.

#![allow(non_upper_case_globals)]

use libc::*;

use super::buffers::Piece;
use crate::arch::{ADDRESSES, PAGE};
use crate::kernel::{Call, access, call, thread_id};
use crate::memory::Memory;
use crate::memory::pins::ThreadPins;

/// How many words are looked at of a structure whose size is unknown, and of any.
const USUAL_WORDS: usize = 32;
const MOST_WORDS: usize = 512;
/// What is pinned at most, for each step away from the call's own structure. A heap is full of pointers.
const STEPS: [usize; 2] = [16 << 20, 1 << 20];

/// That of `FS_IOC_FIEMAP` has 56 bytes.
const LARGEST_ELEMENT: usize = 64;
/// `struct ifreq`, which the requests for sockets take.
const INTERFACE_REQUEST: usize = 40;
const TCP_ZEROCOPY_RECEIVE: i32 = 35;
/// The options of `prctl` up to this one have been read, and but for `PR_SET_MM` take nothing nested.
const LAST_KNOWN_OPTION: usize = 78;

/// The words of a structure that the kernel is going to read anyway, as far as they can be read.
fn words_at(address: usize, len: usize) -> Vec<usize> {
    let count = if ADDRESSES.contains(&address) { (len / size_of::<usize>()).min(MOST_WORDS) } else { 0 };
    let each = || (0..count).map_while(|index| access::read(address + 8 * index).ok()).collect();
    access::read_list(address, count).unwrap_or_else(|_| each())
}

/// The words at what may be a pointer. Reading must have no effect, and it has one on a device's registers, or on a
/// page that the program serves with a userfaultfd of its own. So unless the memory is ours, its page must be in RAM,
/// and the kernel does the reading, which it refuses for a device.
fn words_behind(memory: &'static Memory, address: usize) -> Vec<usize> {
    let len = (USUAL_WORDS * size_of::<usize>()).min(PAGE - address % PAGE);
    if memory.space.may_page(address) {
        return words_at(address, len);
    }
    let mut words = vec![0usize; len / size_of::<usize>()];
    let ours = Piece { start: words.as_mut_ptr() as usize, len: size_of_val(&words[..]) };
    let theirs = Piece { start: address, ..ours };
    // SAFETY: the kernel writes only our words.
    let read = || unsafe {
        call!(SYS_process_vm_readv, thread_id(), &raw const ours, 1, &raw const theirs, 1).make()
    };
    if is_in_ram(address) && read().is_ok() { words } else { Vec::new() }
}

fn is_in_ram(address: usize) -> bool {
    let mut state = 0u8;
    // SAFETY: the kernel writes one byte for one page.
    unsafe { call!(SYS_mincore, address / PAGE * PAGE, PAGE, &raw mut state).make() }.is_ok()
        && state & 1 != 0
}

/// The structures of a call that may have pointers in them, by address and size.
fn structures(Call { number, args: [a, b, c, d, e, _] }: Call) -> Vec<(usize, usize)> {
    let usual = USUAL_WORDS * size_of::<usize>();
    let is_flat_option = || match b as i32 {
        SOL_SOCKET => !matches!(c as i32, SO_ATTACH_FILTER | SO_ATTACH_REUSEPORT_CBPF),
        SOL_TCP => c as i32 != TCP_ZEROCOPY_RECEIVE,
        _ => false,
    };
    match number {
        SYS_ioctl => match (b >> 8 & 0xff, b >> 16 & 0x3fff) {
            // Terminals, and the requests that any file takes.
            (0x54, 0) => Vec::new(),
            // Those of a userfaultfd name pages that must stay as they are.
            (0xaa, _) => Vec::new(),
            (0x89, 0) => vec![(c, INTERFACE_REQUEST)],
            (_, 0) => vec![(c, usual)],
            (_, size) => vec![(c, size)],
        },
        SYS_setsockopt | SYS_getsockopt if is_flat_option() => Vec::new(),
        SYS_setsockopt => vec![(d, e as u32 as usize)],
        SYS_getsockopt => vec![(d, access::read::<u32>(e).unwrap_or(0) as usize)],
        SYS_bpf => vec![(b, c as u32 as usize)],
        SYS_perf_event_open => vec![(a, usual)],
        SYS_ptrace => vec![(d, 2 * size_of::<usize>())],
        SYS_kexec_load => vec![(c, usual)],
        SYS_keyctl => vec![(b, usual), (c, usual), (e, usual)],
        SYS_prctl if a as i32 == PR_SET_MM || a as u32 as usize > LAST_KNOWN_OPTION => {
            vec![(b, usual), (c, usual)]
        }
        _ => Vec::new(),
    }
}

/// What may be pointers among `words`, and the largest of the numbers beside them that could be a count.
fn sort_out(memory: &'static Memory, words: &[usize]) -> (Vec<usize>, usize) {
    let is_ours = |word| memory.space.may_page(word) || memory.space.is_behind_gate(word);
    let is_pointer = |&word: &usize| ADDRESSES.contains(&word) && (is_ours(word) || is_in_ram(word));
    let (pointers, numbers): (Vec<_>, Vec<_>) = words.iter().copied().partition(is_pointer);
    let halves = numbers.iter().flat_map(|&number| [number as u32 as usize, number >> 32]);
    (pointers, halves.filter(|&count| count <= STEPS[0]).max().unwrap_or(0))
}

/// Returns whether the call may be using paged memory beyond what has been pinned.
pub fn pin(pins: &ThreadPins, call: Call) -> bool {
    let memory = pins.memory();
    let own = structures(call);
    if own.is_empty() && call.number != SYS_keyctl {
        return false;
    }
    let mut structures: Vec<_> = own.iter().map(|&(start, len)| words_at(start, len)).collect();
    if let (SYS_ioctl, [(start, len)]) = (call.number, &own[..]) {
        // A structure that ends with an array is longer than its request says.
        let (_, count) = sort_out(memory, &structures[0]);
        pins.pin(*start, (len + count * LARGEST_ELEMENT).min(STEPS[1]), true);
    } else if call.number == SYS_keyctl {
        structures.push(call.args[1..5].to_vec());
    }
    let mut is_paged = false;
    for (step, most) in STEPS.into_iter().enumerate() {
        let mut found = Vec::new();
        for words in &structures {
            let (pointers, count) = sort_out(memory, words);
            found.extend(pointers.into_iter().map(|start| (start, PAGE.max(count * size_of::<usize>()))));
        }
        found.sort_unstable();
        found.dedup();
        found.truncate(most / PAGE);
        for &(start, len) in &found {
            pins.pin(start, len.min(most / found.len()), true);
            is_paged |= memory.space.is_paged(&(start..start + len));
        }
        if step + 1 < STEPS.len() {
            structures = found.iter().map(|&(start, _)| words_behind(memory, start)).collect();
        }
    }
    is_paged
}
