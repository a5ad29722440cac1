//! Which addresses the kernel may be using for a system call, so that the pager leaves their pages as they are.
//!
//! A thread pins a range, touches its pages, and makes its call. The pager takes an *exclusion* before it unmaps or
//! protects a page. It does not get one that overlaps a pin, and a new pin waits for it to end. So a page that is
//! mapped once its pin has been taken stays mapped, and one that is writable stays writable.
//!
//! A pin goes in a [slot](PinSlots) if that is free and there is no exclusion, and else in the shards. Two pins of one
//! range are alike, so an unpin ends whichever is in the slot. A pin that lasts may thus pass from there to the shards, but
//! never back. Whoever looks for pins therefore looks at the slots first.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rangemap::RangeSet;

use super::pin_slots::{PinSlots, whole_blocks};
use crate::base::{EXTENT, overlap};
use crate::sys::lock::Monitor;
use crate::sys::lock_order::PINS;
use crate::sys::memory::page_size;

/// Threads that work in different extents seldom share a lock. In the simulation they are to, and often.
const SHARDS: usize = if cfg!(test) { 3 } else { 64 };

/// A range is entered, whole, in the shard of each extent that it overlaps. The shard's lock guards both lists.
#[derive(Default)]
struct Shard {
    pinned: Vec<Range<usize>>,
    excluded: Vec<Range<usize>>,
}

/// The pins and exclusions of one address space. Ranges are in bytes, and need not be aligned or mapped.
pub struct Pins {
    slots: PinSlots,
    shards: [Monitor<Shard, PINS>; SHARDS],
    /// An exclusion is counted before its owner looks for pins, and a pin looks here once it is in its slot.
    exclusions: AtomicUsize,
}

/// Keeps new pins out of a range until it is dropped. The default one keeps nothing out.
#[derive(Default)]
pub struct Exclusion<'a>(Option<(&'a Pins, Range<usize>)>);

impl Default for Pins {
    fn default() -> Self {
        Self {
            slots: PinSlots::default(),
            shards: std::array::from_fn(|_| Monitor::default()),
            exclusions: 0.into(),
        }
    }
}

fn remove_one(ranges: &mut Vec<Range<usize>>, range: &Range<usize>) {
    if let Some(index) = ranges.iter().rposition(|other| other == range) {
        ranges.swap_remove(index);
    }
}

fn any_overlaps(ranges: &[Range<usize>], range: &Range<usize>) -> bool {
    ranges.iter().any(|other| overlap(other, range))
}

impl Pins {
    fn shards(&self, range: &Range<usize>) -> impl Iterator<Item = &Monitor<Shard, PINS>> {
        let most = if range.is_empty() { 0 } else { SHARDS };
        (range.start / EXTENT..range.end.div_ceil(EXTENT))
            .take(most)
            .map(|extent| &self.shards[extent % SHARDS])
    }

    /// Waits for the exclusions that overlap `range`, and pins it.
    #[inline]
    pub fn pin(&self, range: &Range<usize>) {
        let blocks = whole_blocks(range);
        if self.slots.insert(&blocks) {
            if self.exclusions.load(SeqCst) == 0 {
                return;
            }
            self.unpin(&blocks);
        }
        self.pin_in_shards(&blocks);
    }

    fn pin_in_shards(&self, range: &Range<usize>) {
        for shard in self.shards(range) {
            let mut shard = shard.lock_when(Duration::MAX, |shard| !any_overlaps(&shard.excluded, range));
            shard.pinned.push(range.clone());
        }
    }

    /// As `pin`, for the pager itself, which may be working for the thread that has an exclusion. An eviction that
    /// has begun goes on, so a page is safe only once it has been seen mapped and unclaimed afterwards.
    pub fn pin_at_once(&self, range: &Range<usize>) {
        let range = &whole_blocks(range);
        for shard in self.shards(range) {
            shard.lock().pinned.push(range.clone());
        }
    }

    /// Ends one pin of exactly this range, unless `unpin_all_in` has: a region may be dropped before its pins.
    #[inline]
    pub fn unpin(&self, range: &Range<usize>) {
        let blocks = whole_blocks(range);
        if !self.slots.remove(&blocks) {
            self.unpin_in_shards(&blocks);
        }
    }

    fn unpin_in_shards(&self, range: &Range<usize>) {
        for shard in self.shards(range) {
            remove_one(&mut shard.lock().pinned, range);
        }
    }

    /// Ends every pin within a region that is going away.
    pub fn unpin_all_in(&self, region: &Range<usize>) {
        for pinned in self.slots.ranges().filter(|pinned| overlap(pinned, region)) {
            self.slots.remove(&pinned);
        }
        for shard in self.shards(region) {
            shard.lock().pinned.retain(|pinned| !overlap(pinned, region));
        }
    }

    /// Whether any of `range` is pinned.
    pub fn is_pinned(&self, range: &Range<usize>) -> bool {
        self.slots.ranges().any(|pinned| overlap(&pinned, range))
            || self.shards(range).any(|shard| any_overlaps(&shard.lock().pinned, range))
    }

    /// The whole pages of every pin that overlaps `range`.
    pub fn pinned_pages(&self, range: &Range<usize>) -> RangeSet<usize> {
        let page = page_size();
        let mut pages = RangeSet::new();
        let mut note = |pinned: &Range<usize>| {
            if overlap(pinned, range) {
                // A program may name any address, and the last page has no end.
                let end = pinned.end.checked_next_multiple_of(page).unwrap_or(usize::MAX);
                pages.insert(pinned.start / page * page..end);
            }
        };
        self.slots.ranges().for_each(|pinned| note(&pinned));
        for shard in self.shards(range) {
            shard.lock().pinned.iter().for_each(&mut note);
        }
        pages
    }

    /// Keeps new pins away, whatever is pinned already.
    pub fn exclude(&self, range: Range<usize>) -> Exclusion<'_> {
        self.exclusions.fetch_add(1, SeqCst);
        for shard in self.shards(&range) {
            shard.lock().excluded.push(range.clone());
        }
        Exclusion(Some((self, range)))
    }

    /// As `exclude`, but `None` if any of `range` is pinned.
    pub fn try_exclude(&self, range: Range<usize>) -> Option<Exclusion<'_>> {
        let exclusion = self.exclude(range.clone());
        if self.is_pinned(&range) { None } else { Some(exclusion) }
    }

    /// Runs `end_pager` while no thread is in the middle of any of these methods, and then drops the exclusions that
    /// the pager's threads have left. Nobody else may have one.
    pub fn outlive(&self, end_pager: impl FnOnce()) {
        let mut shards = Monitor::lock_all(&self.shards);
        end_pager();
        for shard in shards.each_mut() {
            shard.excluded.clear();
        }
        self.exclusions.store(0, SeqCst);
        drop(shards);
        for shard in &self.shards {
            shard.notify();
        }
    }
}

impl Drop for Exclusion<'_> {
    fn drop(&mut self) {
        let Some((pins, range)) = &self.0 else { return };
        for shard in pins.shards(range) {
            remove_one(&mut shard.lock().excluded, range);
            shard.notify();
        }
        pins.exclusions.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::sys::sched::{now, simulate, sleep, start};

    const PAGE: usize = 4096;

    #[test]
    fn a_pin_covers_whole_pages_and_an_empty_one_none() {
        let pins = Pins::default();
        pins.pin(&(PAGE..PAGE));
        pins.pin(&(3 * PAGE - 1..3 * PAGE + 1));
        assert_eq!(pins.pinned_pages(&(0..usize::MAX)), RangeSet::from_iter(Some(2 * PAGE..4 * PAGE)));
    }

    #[test]
    fn a_pin_may_be_at_the_last_address_or_outlive_its_region() {
        let pins = Pins::default();
        let last = usize::MAX - 7..usize::MAX;
        pins.pin(&last);
        assert!(pins.pinned_pages(&(0..usize::MAX)).contains(&last.start));
        pins.unpin_all_in(&(usize::MAX - PAGE..usize::MAX));
        pins.unpin(&last);
        assert!(!pins.is_pinned(&last));
    }

    #[test]
    fn a_range_cannot_be_excluded_until_its_last_pin_ends() {
        let pins = Pins::default();
        let across_extents = EXTENT - PAGE..EXTENT + PAGE;
        for _ in 0..2 {
            pins.pin(&across_extents);
        }
        for _ in 0..2 {
            assert!(pins.try_exclude(EXTENT..2 * EXTENT).is_none());
            pins.unpin(&across_extents);
        }
        assert!(pins.try_exclude(0..2 * EXTENT).is_some());
    }

    #[test]
    fn two_pins_within_a_page_may_end_in_either_order() {
        for [first, second] in [[8..16, 32..40], [32..40, 8..16]] {
            let pins = Pins::default();
            pins.pin(&(8..16));
            pins.pin(&(32..40));
            pins.unpin(&first);
            assert!(pins.is_pinned(&second));
            pins.unpin(&second);
            assert!(!pins.is_pinned(&(0..PAGE)));
        }
    }

    #[test]
    fn a_pin_waits_for_an_exclusion() {
        let check = || {
            let pins = Arc::new(Pins::default());
            let exclusion = pins.exclude(0..PAGE);
            let earliest = now() + 1_000_000;
            let shared = pins.clone();
            let pinner = start("pinner", move || {
                shared.pin(&(8..16));
                assert!(now() >= earliest);
            });
            sleep(Duration::from_millis(1));
            drop(exclusion);
            pinner.unwrap().join().unwrap();
            assert!(pins.is_pinned(&(0..PAGE)));
        };
        simulate(1, Duration::from_secs(1), check).unwrap();
    }
}
