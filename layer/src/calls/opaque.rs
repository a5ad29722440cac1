//! The calls whose structures are beyond listing, as each driver or protocol has its own.
//!
//! Whatever such a structure seems to point at is lent before the call, as far as any number in it could be a
//! length. Making the call again after `EFAULT` would lend less, but could repeat its effect.

#![allow(non_upper_case_globals)]

use libc::*;

use crate::PAGE;
use crate::kernel::Call;
use crate::memory::access;
use crate::memory::loans::{ADDRESSES, Loans};

/// How many words are looked at of a structure whose size is unknown, and of any.
const USUAL_WORDS: usize = 32;
const MOST_WORDS: usize = 512;
/// What is lent at most, for each step away from the call's own structure. A heap is full of pointers.
const STEPS: [usize; 2] = [16 << 20, 1 << 20];

/// `struct ifreq`, which the requests for sockets take.
const INTERFACE_REQUEST: usize = 40;
const TCP_ZEROCOPY_RECEIVE: i32 = 35;
/// The options of `prctl` up to this one have been read, and but for `PR_SET_MM` take nothing nested.
const LAST_KNOWN_OPTION: usize = 78;

fn words_at(address: usize, len: usize) -> Vec<usize> {
    let count = (len / size_of::<usize>()).min(MOST_WORDS);
    let each = || (0..count).map_while(|index| access::read(address.wrapping_add(8 * index)).ok()).collect();
    if ADDRESSES.contains(&address) {
        access::read_list(address, count).unwrap_or_else(|_| each())
    } else {
        Vec::new()
    }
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

/// The pointers among `words`, each with as many bytes as the largest count beside it could stand for.
fn pointers(words: &[usize]) -> Vec<(usize, usize)> {
    let is_pointer = |word: &usize| ADDRESSES.contains(word) && access::read::<u8>(*word).is_ok();
    let (pointers, numbers): (Vec<_>, Vec<_>) = words.iter().copied().partition(is_pointer);
    let halves = numbers.iter().flat_map(|&number| [number as u32 as usize, number >> 32]);
    let count = halves.filter(|&count| count <= STEPS[0]).max().unwrap_or(0);
    pointers.into_iter().map(|pointer| (pointer, PAGE.max(count * size_of::<usize>()))).collect()
}

/// Returns whether the call may be using paged memory beyond what has been lent.
pub fn lend(loans: &Loans, call: Call) -> bool {
    let mut structures = structures(call);
    if structures.is_empty() {
        return false;
    }
    // A structure that ends with an array is longer than its request says.
    let mut found = if call.number == SYS_keyctl { pointers(&call.args[1..5]) } else { Vec::new() };
    for &(start, len) in structures.iter().filter(|&&(_, len)| len > 0 && call.number == SYS_ioctl) {
        found.extend(pointers(&[&[start], &words_at(start, len)[..]].concat()).first());
    }
    let mut is_paged = false;
    for most in STEPS {
        found.extend(structures.iter().flat_map(|&(start, len)| pointers(&words_at(start, len))));
        found.sort_unstable();
        found.dedup();
        found.truncate(most / PAGE);
        for &(start, len) in &found {
            loans.lend(start, len.min(most / found.len()), true);
            is_paged |= loans.memory().is_paged(&(start..start + len));
        }
        structures = found.drain(..).map(|(start, _)| (start, USUAL_WORDS * size_of::<usize>())).collect();
    }
    is_paged
}
