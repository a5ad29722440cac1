//! A thread's robust list, which the kernel walks as the thread ends, to mark the locks that it still holds.
//!
//! The walk stops at the first entry that is out of RAM. The locks after that would stay locked for ever, those
//! that other processes wait for among them.

use super::pins::ThreadPins;
use crate::kernel::access;

/// The kernel follows a list no further.
const MOST_LOCKS: usize = 2048;

/// Pins each entry of the list at `head`, and its lock. The lowest bit of a link is a flag.
#[inline]
pub fn pin_locks(pins: &ThreadPins, head: usize) {
    let Ok(Some([first, offset, pending])) = access::read_optional::<[usize; 3]>(head) else { return };
    let next = |&entry: &usize| access::read::<usize>(entry).ok().map(|next| next & !1);
    let mut entry = Some(first & !1);
    let pin = |entry: usize| {
        pins.pin(entry, size_of::<usize>(), false);
        pins.pin(entry.wrapping_add(offset), size_of::<u32>(), true);
    };
    for _ in 0..MOST_LOCKS {
        let Some(current) = entry.filter(|&entry| entry != head && entry != 0) else { break };
        pin(current);
        entry = next(&current);
    }
    if pending != 0 {
        pin(pending & !1);
    }
}
