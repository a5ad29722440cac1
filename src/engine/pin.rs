//! Keeps ranges mapped and writable.

use std::ops::Range;
use std::time::Duration;

use super::Area;
use super::area::State;
use crate::error::Result;
use crate::settings::Changes;
use crate::sys::thread::Inside;
use crate::table::{Change, EXTENT, Place, extent_of};

/// A load that was abandoned is asked for again after this long.
const ASK_AGAIN: Duration = Duration::from_millis(20);
/// Whole extents are pinned for part of their pages until pins take the room divided by this.
const ROUNDED_PIN_SHARE: usize = 16;

impl Area {
    /// Pins every unit that overlaps `pages`.
    pub fn pin(&self, pages: Range<usize>, inside: &Inside) -> Result<()> {
        let state = self.lock();
        let pinned = state.table.units_in(pages.clone()).filter(|(_, unit)| unit.pins > 0);
        let pinned: usize = pinned.map(|(_, unit)| unit.bytes()).sum();
        self.commit_pin(&state, pages.len().saturating_sub(pinned), false)?;
        let stride =
            (self.room(&state) / 8).next_multiple_of(self.page_size).clamp(self.page_size, 8 * EXTENT);
        drop(state);
        let (mut cursor, mut hinted) = (pages.start, pages.start);
        while cursor < pages.end {
            if hinted < pages.end.min(cursor + stride) && pages.len() > self.page_size {
                let end = hinted + stride;
                let end = if stride >= EXTENT { end - end % EXTENT } else { end }.min(pages.end);
                self.prefetch(hinted..end, self.pinned_change());
                hinted = end;
            }
            self.lock().table.hold(cursor);
            let result = self.pin_unit(cursor, &pages, inside);
            self.lock().table.let_go(cursor);
            cursor = result.inspect_err(|_| self.unpin(pages.start..cursor))?;
        }
        Ok(())
    }

    fn pinned_change(&self) -> Change {
        if self.changes() == Changes::Forbidden { Change::Unchanged } else { Change::Expected }
    }

    /// Pins the unit at `offset`, which is held, and returns where it ends.
    fn pin_unit(&self, offset: usize, pages: &Range<usize>, inside: &Inside) -> Result<usize> {
        let (change, extent) = (self.pinned_change(), extent_of(offset));
        let covers_extent = pages.start <= extent.start && extent.end <= pages.end;
        let is_settled =
            |state: &State| state.table.unit_at(offset).is_some_and(|(_, unit)| !unit.is_claimed());
        let (mut patience, mut may_split) = (Duration::ZERO, !covers_extent && self.merges);
        loop {
            let mut state = self.lock_when(std::mem::replace(&mut patience, ASK_AGAIN), is_settled);
            let Some((start, unit)) = state.table.unit_at(offset) else {
                drop(state);
                self.demand(offset, change, covers_extent);
                inside.admit_signals();
                continue;
            };
            let (len, is_new) = (unit.bytes(), unit.pins == 0);
            let is_wasteful = || state.table.totals().pinned + len > self.room(&state) / ROUNDED_PIN_SHARE;
            match unit.place {
                Place::Lost => return Err(state.lost.clone().expect("losing a page records why")),
                Place::Claimed => {}
                _ if len == EXTENT && is_new && may_split && is_wasteful() => {
                    let claim = state.table.claim(start).expect("it is idle");
                    drop(state);
                    may_split = self.split(claim);
                }
                Place::Mapped if unit.change.is_dirty() || !change.is_dirty() => {
                    if is_new {
                        self.commit_pin(&state, len, true)?;
                    }
                    state.table.pin(start);
                    return Ok(start + len);
                }
                _ => {
                    drop(state);
                    self.demand(offset, change, false);
                }
            }
        }
    }

    pub fn unpin(&self, pages: Range<usize>) {
        let mut state = self.lock();
        if !state.closed {
            let before = state.table.totals().pinned;
            state.table.unpin(pages);
            self.uncommit_pin(before - state.table.totals().pinned);
        }
    }
}
