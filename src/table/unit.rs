//! A unit is what is resident or not as one: a page, or a whole extent.
//!
//! ```text
//!              admit             settle, without a frame
//!   (absent) ---------> Claimed -------------------------> Mapped
//!       ^                | ^ | ^------------ claim ----------'
//!       '---- remove ----' | | settle, with a frame
//!                          | '---------------------------> Standby
//!                          '---------------- claim ----------'
//!
//!   Claimed -- remove, mark_lost --> Lost -- forget_lost --> (absent)
//! ```
//!
//! Only the holder of a unit's [`Claim`] may move its bytes or change its protection, and it does so
//! with the table unlocked. A fault on a claimed unit joins the table's waiters, and every way of
//! giving a claim back wakes them.

use std::ops::Range;

use super::dirty::{DirtyState, DirtyTracker};

/// Where a unit's bytes are. `F` is a frame: memory that only the pager can reach.
#[derive(Debug)]
pub(super) enum Place<F> {
    /// In the region, where the program can use them.
    Mapped,
    /// In RAM but unmapped, so that the next touch shows as a fault.
    Standby(F),
    /// Wherever the holder of the claim has them.
    Claimed,
    /// Unreadable. Touching them raises `SIGBUS`.
    Lost,
}

#[derive(Debug)]
pub struct Unit<F, U> {
    place: Place<F>,
    len: u32,
    dirty: DirtyTracker,
    pins: u32,
    /// The table only carries this.
    pub usage: U,
}

impl<F, U: Default> Unit<F, U> {
    pub(super) fn new(place: Place<F>, len: usize) -> Self {
        let len = u32::try_from(len).expect("a unit is at most an extent");
        Self { place, len, dirty: DirtyTracker::BLANK, pins: 0, usage: U::default() }
    }

    pub(super) fn claim(&mut self, offset: usize) -> Claim<F> {
        let frame = match std::mem::replace(&mut self.place, Place::Claimed) {
            Place::Standby(frame) => Some(frame),
            _ => None,
        };
        Claim { offset, len: self.bytes(), frame, dirty: self.dirty, pinned: self.is_pinned() }
    }

    pub(super) fn settle(&mut self, claim: Claim<F>) {
        self.dirty = claim.dirty;
        self.place = claim.frame.map_or(Place::Mapped, Place::Standby);
    }

    pub(super) fn add_pins(&mut self, pins: i32) {
        self.pins = self.pins.checked_add_signed(pins).expect("each pin is taken off once");
    }

    pub fn dirty_state(&self) -> DirtyState {
        self.dirty.state()
    }

    /// False only on proof, which write protection is if `trusts_protection`.
    pub fn may_have_changed(&self, trusts_protection: bool) -> bool {
        self.dirty_state() != DirtyState::Clean || self.is_mapped() && !trusts_protection
    }

    pub fn is_pinned(&self) -> bool {
        self.pins > 0
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.place, Place::Lost)
    }

    pub fn bytes(&self) -> usize {
        self.len as usize
    }

    /// Whether it can be claimed.
    pub fn is_idle(&self) -> bool {
        matches!(self.place, Place::Mapped | Place::Standby(_))
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.place, Place::Mapped)
    }

    pub fn is_claimed(&self) -> bool {
        matches!(self.place, Place::Claimed)
    }
}

/// The sole right to work on a unit. It must go back to the table.
#[derive(Debug)]
#[must_use]
pub struct Claim<F> {
    offset: usize,
    len: usize,
    /// Where the bytes are, unless they are mapped or not loaded yet.
    pub frame: Option<F>,
    pub dirty: DirtyTracker,
    pinned: bool,
}

impl<F> Claim<F> {
    pub(super) fn blank(range: Range<usize>) -> Self {
        Self { offset: range.start, len: range.len(), frame: None, dirty: DirtyTracker::BLANK, pinned: false }
    }

    pub fn offset(&self) -> usize {
        self.offset
    }

    pub fn bytes(&self) -> usize {
        self.len
    }

    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.len
    }

    pub fn dirty_state(&self) -> DirtyState {
        self.dirty.state()
    }

    /// Whether the program has pinned the unit, so that it must stay mapped and writable.
    pub fn is_pinned(&self) -> bool {
        self.pinned
    }

    /// Claims for the pieces of this one, to be admitted and settled in its place.
    pub fn pieces(&self, len: usize) -> Vec<Self> {
        self.range().step_by(len).map(|offset| Self::blank(offset..offset + len)).collect()
    }
}
