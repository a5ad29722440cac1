//! The record of the patches. It only grows, and any thread reads it without a lock, in a signal handler too.
//!
//! A slot is never used again either, so a thread that is in one need not be found when its patch is taken out.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use crate::arch::PAGE;
use crate::arch::patch::{self, NEXT, Plan, SLOT};

static SITES: [OnceLock<Site>; 128] = [const { OnceLock::new() }; 128];
/// A bit for each stretch of addresses that has had a site, which spares most pins the list.
static STRETCHES: AtomicU64 = AtomicU64::new(0);
const STRETCH: usize = 1 << 20;

pub struct Site {
    pub plan: Plan,
    /// Its jump is in place.
    pub is_patched: AtomicBool,
    /// Its pages may have our key, and hide a patch.
    pub is_guarded: AtomicBool,
    /// The program has read its pages, changed them or kept running into its jump, and may well do so again.
    pub is_given_up: AtomicBool,
    /// How often a thread has run into the middle of its jump.
    pub collisions: AtomicU32,
}

impl Site {
    pub fn pages(&self) -> Range<usize> {
        pages_of(self.plan.site)
    }
}

/// Those that a patch at `site` may change.
pub fn pages_of(site: usize) -> Range<usize> {
    let reach = patch::reach_of(site);
    reach.start / PAGE * PAGE..reach.end.next_multiple_of(PAGE)
}

fn bit_of(address: usize) -> u64 {
    1 << (address / STRETCH % 64)
}

pub fn all() -> impl Iterator<Item = &'static Site> {
    SITES.iter().map_while(OnceLock::get)
}

pub fn overlapping(range: &Range<usize>) -> impl Iterator<Item = &'static Site> + use<> {
    let Range { start, end } = *range;
    all().filter(move |site| site.pages().start < end && start < site.pages().end)
}

/// Whether any of `range` is in a page that may hide a patch.
#[inline]
pub fn is_guarded(range: &Range<usize>) -> bool {
    let is_far =
        range.len() <= STRETCH && STRETCHES.load(SeqCst) & (bit_of(range.start) | bit_of(range.end)) == 0;
    !is_far && overlapping(range).any(|site| site.is_guarded.load(SeqCst))
}

/// The record for `plan`, new or not. The caller has the patcher's lock. `None` if there is no more room.
pub fn record(plan: Plan) -> Option<&'static Site> {
    let pages = pages_of(plan.site);
    STRETCHES.fetch_or(bit_of(pages.start) | bit_of(pages.end), SeqCst);
    if let Some(known) = all().find(|site| site.plan == plan) {
        return Some(known);
    }
    let [is_patched, is_guarded, is_given_up] = [false; 3].map(AtomicBool::new);
    Some(SITES.get(all().count())?.get_or_init(|| Site {
        plan,
        is_patched,
        is_guarded,
        is_given_up,
        collisions: 0.into(),
    }))
}

/// Where in the program a thread is that runs a slot.
#[derive(Clone, Copy)]
pub struct Place {
    /// Of the `syscall` instruction.
    pub site: usize,
    pub address: usize,
}

/// `None` unless `address` is in a slot.
pub fn locate(address: usize) -> Option<Place> {
    let plan = &all().find(|site| site.plan.slot == address / SLOT * SLOT)?.plan;
    Some(Place { site: plan.site, address: plan.locate(address) })
}

/// Where a thread that is to go on at `address` goes instead, if a jump has taken that instruction's place.
pub fn bypass(address: usize) -> Option<usize> {
    all().find(|site| site.plan.site + NEXT == address && site.is_patched.load(SeqCst))?.plan.bypass()
}
