//! Gives memory, disk and page tables back, and splits a whole extent when only part of it is meant.

use std::ops::Range;
use std::time::Duration;

use super::{Area, Claim};
use crate::settings::Changes;
use crate::table::{Change, EXTENT, Place, Stored};

/// Empty page tables are freed once an area has this many.
const SWEEP_AT: usize = 64;
const BATCH: usize = 512;

impl Area {
    /// Makes `pages` read as zeros. The program has no reference to them.
    pub fn discard(&self, pages: Range<usize>) {
        self.cancel_wishes(pages.clone());
        let (mut cursor, mut records) = (pages.start, Vec::new());
        while cursor < pages.end {
            let is_settled = |state: &super::area::State| {
                !state.table.unit_at(cursor).is_some_and(|(_, unit)| unit.is_claimed())
            };
            let mut state = self.lock_when(Duration::MAX, is_settled);
            // The batch ends at the first unit that cannot simply be dropped.
            let (mut starts, mut end) = (Vec::new(), pages.end);
            for (start, unit) in state.table.units_in(cursor..pages.end) {
                let inside = start >= pages.start && start + unit.bytes() <= pages.end;
                if !inside || !unit.is_idle() || unit.pins > 0 || starts.len() == BATCH {
                    end = start.max(cursor);
                    break;
                }
                starts.push(start);
            }
            if end > cursor {
                // The records go under the same lock, or read-ahead could bring the old bytes back.
                state.table.take_records(cursor..end, &mut records);
                let claims = starts.into_iter().filter_map(|start| state.table.claim(start)).collect();
                drop(state);
                self.drop_units(claims);
                cursor = end;
                continue;
            }
            let (start, unit) = state.table.unit_at(cursor).expect("a unit ended the batch");
            let range = start..start + unit.bytes();
            if matches!(unit.place, Place::Lost) {
                self.revive(range.clone());
                state.table.forget_lost(start);
                continue;
            }
            let mut claim = state.table.claim(start).expect("it is idle");
            drop(state);
            if !claim.pinned && self.detach(&mut claim).is_ok() {
                self.split(claim);
                continue;
            }
            let part = cursor..range.end.min(pages.end);
            cursor = part.end;
            self.zero_in_place(&mut claim, part);
            self.lock().table.settle(claim);
        }
        self.note_discard(&mut self.lock(), pages);
        self.engine.swap.release(records);
        self.engine.swap.trim();
        self.sweep_page_tables();
        self.engine.evictor.ring();
    }

    fn drop_units(&self, claims: Vec<Claim>) {
        let unmapped = self.unmap_units(&claims);
        let mut state = self.lock();
        let frames = claims.into_iter().filter_map(|claim| state.table.remove(claim)).collect();
        drop(state);
        self.engine.frames.refund(unmapped);
        self.engine.frames.release(frames);
    }

    /// Turns a whole extent into mapped pages. False if the kernel is using it, and it stays whole.
    ///
    /// The pages are copies. Letting the kernel split a huge page takes as long, and can drop protection.
    pub(super) fn split(&self, mut whole: Claim) -> bool {
        if self.detach(&mut whole).is_err() {
            self.lock().table.settle(whole);
            return false;
        }
        self.compare(&mut whole);
        let mut parts = whole.pieces(self.page_size);
        let frame = whole.frame.take().expect("it is detached");
        let is_compared = whole.change == Change::Unchanged && self.changes() != Changes::Forbidden;
        for (part, bytes) in parts.iter_mut().zip(frame.bytes().chunks(self.page_size)) {
            // A changed extent may hold changed pages anywhere, and they were not fingerprinted singly.
            part.stored = if is_compared { self.fingerprint(bytes) } else { Stored::Unknown };
            part.change = whole.change;
        }
        self.engine.frames.copy_out(frame, |bytes| self.attach_copy(&mut parts, bytes));
        self.lock().table.replace(whole, parts);
        true
    }

    /// Frees the page tables of extents that have no page left, once there are enough of them.
    pub(super) fn sweep_page_tables(&self) {
        let mut state = self.lock();
        if state.closed || state.table.emptied_count() < SWEEP_AT {
            return;
        }
        let starts = state.table.fence_emptied();
        drop(state);
        for batch in starts.chunks(SWEEP_AT) {
            let runs = batch.chunk_by(|a, b| a + EXTENT == *b);
            // The mapping may end within its last extent, and what follows is someone else's.
            let end = |run: &[usize]| (run[run.len() - 1] + EXTENT).min(self.capacity());
            self.drop_page_tables(runs.map(|run| run[0]..end(run)).collect());
            let mut state = self.lock();
            batch.iter().for_each(|&start| state.table.unfence(start));
        }
    }
}
