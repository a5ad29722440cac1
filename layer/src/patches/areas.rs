//! Where the slots are. A jump reaches 2 GiB, so there are two areas.
//!
//! One is among the layer's variables, near the libraries that a program starts with. The other is mapped just below a
//! program that is far from those. Neither can be in a hole that the program has made, and may take back.

use std::cell::UnsafeCell;
use std::ops::Range;
use std::sync::OnceLock;

use crate::arch::patch::AREA;
use crate::arch::{ADDRESSES, PAGE};
use crate::runtime::addresses;

/// Less than a jump's reach by more than an area.
const REACH: usize = 2000 << 20;

/// It has room for an area that begins with a page.
struct Room(UnsafeCell<[u8; AREA + PAGE]>);

// SAFETY: only the patcher writes there, under its lock.
unsafe impl Sync for Room {}

static NEAR_LAYER: Room = Room(UnsafeCell::new([0; AREA + PAGE]));
static PROGRAM: OnceLock<usize> = OnceLock::new();

pub fn note_program(first_address: usize) {
    PROGRAM.get_or_init(|| first_address / PAGE * PAGE);
}

/// The caller has the patcher's lock.
pub fn near(site: usize) -> Option<Range<usize>> {
    let own = (NEAR_LAYER.0.get() as usize).next_multiple_of(PAGE);
    if site.abs_diff(own) < REACH {
        return Some(own..own + AREA);
    }
    // A gap keeps it from seeming a part of the program.
    let start = PROGRAM.get()?.checked_sub(2 * AREA).filter(|start| ADDRESSES.contains(start))?;
    (site.abs_diff(start) < REACH).then(|| addresses::outpost(start..start + AREA))?
}
