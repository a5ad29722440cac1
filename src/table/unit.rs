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
//!   Claimed -- lose --> Lost -- forget_lost --> (absent)
//! ```
//!
//! Only the holder of a unit's [`Claim`] may move its bytes or change its protection, and it does so
//! with the table unlocked. A fault on a claimed unit joins the table's waiters, and every way of
//! giving a claim back wakes them.

use std::ops::Range;

/// Where a unit's bytes are. `F` is a frame: memory that only the pager can reach.
#[derive(Debug)]
pub enum Place<F> {
    /// In the region, where the program can use them.
    Mapped,
    /// In RAM but unmapped, so that the next touch shows as a fault.
    Standby(F),
    /// Wherever the holder of the claim has them.
    Claimed,
    /// Unreadable. Touching them raises `SIGBUS`.
    Lost,
}

/// What the swap file or the mapped file holds for a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    Zeros,
    /// The first bytes come with the tag, as they show most rewritten units without a pass over them.
    Fingerprint {
        tag: [u8; 16],
        head: [u8; 4],
    },
    /// Nothing that a comparison could vouch for.
    Unknown,
}

/// How a unit's bytes relate to what is stored. Only `Unchanged` lets a write be skipped unchecked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Proven equal: the unit has been write-protected or unmapped ever since it was.
    Unchanged,
    /// No store was seen, but one could have been missed.
    Unseen,
    /// A store is expected, so the unit is writable and nobody watches.
    Expected,
    /// A store was seen.
    Written,
}

impl Change {
    /// The dirty bit, as the policy and the statistics see it.
    pub fn is_dirty(self) -> bool {
        matches!(self, Self::Expected | Self::Written)
    }
}

#[derive(Debug)]
pub struct Unit<F> {
    pub place: Place<F>,
    pub(super) len: u32,
    pub(super) stored: Stored,
    pub change: Change,
    pub pins: u32,
    /// When the unit came to its place. No two units of a table have the same.
    pub stamp: u64,
    /// Whether the policy knows of the unit.
    pub(super) listed: bool,
    /// Whether `stamp` was taken on going to standby.
    pub(super) stamped_on_standby: bool,
    /// Loaded for a stream that has not passed it yet.
    pub streamed: bool,
    /// When it was last streamed or seen in use. The stamp will not do, as the sampling hand renews it.
    pub(super) wanted_at: u32,
    /// Loaded ahead of need, and not known to have been used.
    pub(super) ahead: bool,
    /// To be evicted before the policy is asked.
    pub(super) spent: bool,
    /// A stream that writes has passed it.
    pub(super) output: bool,
    /// Loaded whole for the sake of a few pages, and not seen in use since.
    pub(super) guessed: bool,
    /// To be evicted even before what is spent, unless it is touched.
    pub(super) displaced: bool,
    /// How many times in a row it has come back from standby.
    pub(super) heat: u8,
    /// How many more times the sampler passes it over.
    pub(super) rest: u8,
}

impl<F> Unit<F> {
    pub(super) fn claimed(len: usize) -> Self {
        Self {
            place: Place::Claimed,
            len: u32::try_from(len).expect("a unit is at most an extent"),
            stored: Stored::Unknown,
            change: Change::Unchanged,
            pins: 0,
            stamp: 0,
            listed: false,
            stamped_on_standby: false,
            streamed: false,
            wanted_at: 0,
            ahead: false,
            spent: false,
            output: false,
            guessed: false,
            displaced: false,
            heat: 0,
            rest: 0,
        }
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
    pub(super) offset: usize,
    pub(super) len: usize,
    /// Where the bytes are, unless they are mapped or not loaded yet.
    pub frame: Option<F>,
    pub stored: Stored,
    pub change: Change,
    /// The program has pinned the unit, so it must stay mapped and writable.
    pub pinned: bool,
}

impl<F> Claim<F> {
    pub(super) fn blank(range: Range<usize>) -> Self {
        let (stored, change) = (Stored::Unknown, Change::Unchanged);
        Self { offset: range.start, len: range.len(), frame: None, stored, change, pinned: false }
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

    /// Claims for the pieces of this one, to take its place through `Table::replace`.
    pub fn pieces(&self, len: usize) -> Vec<Self> {
        self.range().step_by(len).map(|offset| Self::blank(offset..offset + len)).collect()
    }
}
