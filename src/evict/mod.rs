//! What leaves RAM: which region gives, which of its units go, and which are sampled.
//!
//! The policy chooses the victims, and the few rules that go before it are all here. Nothing does I/O or
//! reads a clock, so a trace can drive it.

#![forbid(unsafe_code)]

mod demotion;
mod donors;
mod drop_behind;
mod loose_hand;
mod resident;
mod sampler;
mod shield;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::demotion::Demotion;
pub use self::donors::{Donors, Standing};
use self::drop_behind::DropBehind;
pub use self::drop_behind::Pass;
pub use self::loose_hand::Batch;
use self::loose_hand::LooseHand;
pub use self::resident::ResidentSet;
use self::sampler::Sampler;
pub use self::shield::Shield;
use crate::base::EXTENT;
use crate::base::tuning::{
    BATCH_UNITS, IDLE_WEAR_SHARE, LOOSE_BATCH, MOST_EXAMINED, PROVEN_IDLE, TICKS_PER_TURNOVER,
    sampling_credit,
};
use crate::table::Claim;

/// Makes one region's decisions, on the [`ResidentSet`] that it is given.
pub struct Replacer {
    sampler: Sampler,
    drops_behind: bool,
    behind: DropBehind,
    demotion: Demotion,
    hand: LooseHand,
    /// The bytes that loose pages have yet to give, so as to have given the same share as units.
    loose_debt: isize,
    evictions_since_tick: usize,
}

impl Replacer {
    pub fn new(drops_behind: bool, has_huge_pages: bool) -> Self {
        Self {
            sampler: Sampler::new(has_huge_pages),
            drops_behind,
            behind: DropBehind::default(),
            demotion: Demotion::default(),
            hand: LooseHand::default(),
            loose_debt: 0,
            evictions_since_tick: 0,
        }
    }

    /// A fault has found the unit at `start`.
    pub fn note_reference<F>(&mut self, set: &mut ResidentSet<F>, start: usize) {
        if set.note_fault(start) {
            self.sampler.note_return(set, start);
        }
    }

    /// A page that belongs to no stream has missed while memory was short.
    pub fn note_stray_miss(&mut self, bytes: usize) {
        self.demotion.note_miss(bytes);
    }

    /// Stray misses have shown the extent at `start` to be dense.
    pub fn note_promotion(&mut self, start: usize) {
        self.demotion.note_promotion(start);
    }

    /// A loose page has come back much sooner than most.
    pub fn note_hot(&mut self, page: Range<usize>) {
        self.hand.note_hot(page);
    }

    /// A walk has had loose pages loaded at `offset`.
    pub fn note_walk(&mut self, offset: usize) {
        self.hand.note_walk(offset);
    }

    /// A stream has gone past `range`.
    pub fn note_pass<F>(&mut self, set: &mut ResidentSet<F>, pass: Pass, range: Range<usize>) {
        self.behind.note_pass(set, Pass { is_final: pass.is_final && self.drops_behind, ..pass }, range);
    }

    /// The program is about to reach `range`, so what is resident there must not leave now.
    pub fn expect<F>(&mut self, set: &mut ResidentSet<F>, range: Range<usize>) {
        for start in set.starts_in(range, |_| true) {
            self.behind.expect(set, start);
            if !set.is_streamed(start) {
                set.touch(start);
            }
        }
    }

    /// When the next victim was last known to be used.
    pub fn next_victims_last_use<F>(&self, set: &ResidentSet<F>) -> u64 {
        if self.behind.is_empty() { set.oldest().map_or(u64::MAX, |(stamp, _)| stamp) } else { 0 }
    }

    /// Claims a batch to evict, of units or of loose pages.
    ///
    /// Nothing shows which kind is the colder, so each gives the same share of itself. But units that are known to be
    /// idle count for little in that.
    pub fn take_victims<F>(
        &mut self,
        set: &mut ResidentSet<F>,
        batch: Batch,
        shield: &Shield,
    ) -> Vec<Claim<F>> {
        let mut victims = Vec::new();
        if self.hand.is_within_extent() || self.loose_debt > 0 {
            victims = self.take_loose(set, batch, shield);
        }
        if victims.is_empty() {
            victims = self.take_units(set, batch, shield);
        }
        if victims.is_empty() {
            victims = self.take_loose(set, batch, shield);
        }
        victims
    }

    fn take_loose<F>(&mut self, set: &mut ResidentSet<F>, batch: Batch, shield: &Shield) -> Vec<Claim<F>> {
        let bytes = batch.bytes.min(LOOSE_BATCH.max(batch.largest_block));
        let victims = self.hand.take(set, shield, Batch { bytes, ..batch });
        let taken: usize = victims.iter().map(Claim::bytes).sum();
        self.loose_debt = (self.loose_debt - taken as isize).max(-(EXTENT as isize));
        self.note_given(set, taken);
        victims
    }

    /// The loose pages owe their share of `bytes` that are leaving.
    fn note_given<F>(&mut self, set: &ResidentSet<F>, bytes: usize) {
        let share = set.loose().bytes() as f64 / set.totals().resident.max(1) as f64;
        self.loose_debt = (self.loose_debt + (bytes as f64 * share) as isize).min(2 * EXTENT as isize);
    }

    /// The result may be empty because the victim's pages have become loose, and are the hand's next.
    fn take_units<F>(&mut self, set: &mut ResidentSet<F>, batch: Batch, shield: &Shield) -> Vec<Claim<F>> {
        set.set_capacity(set.unit_bytes());
        let mut victims = Vec::new();
        let mut taken = 0;
        let mut declined = Vec::new();
        while taken < batch.bytes && victims.len() < BATCH_UNITS {
            let behind = self.behind.victim(set);
            let is_behind = behind.is_some();
            let Some(claim) = behind.or_else(|| self.ask_policy(set, shield, batch.is_urgent, &mut declined))
            else {
                break;
            };
            self.sampler.note_eviction(claim.bytes());
            if claim.bytes() > batch.largest_block && set.may_loosen(&claim) {
                // The hand will count these as given by the loose pages.
                self.loose_debt += claim.bytes() as isize;
                self.hand.turn_to(claim.range());
                set.loosen(claim);
                break;
            }
            let waited = set.now() - set.unit(claim.offset()).usage.placed_at();
            let is_idle = is_behind || claim.frame.is_some() && waited > PROVEN_IDLE;
            self.note_given(set, claim.bytes() / if is_idle { IDLE_WEAR_SHARE } else { 1 });
            taken += claim.bytes();
            victims.push(claim);
        }
        for start in declined {
            set.enlist(start);
        }
        self.evictions_since_tick += victims.len();
        if self.evictions_since_tick * TICKS_PER_TURNOVER > set.unit_count() {
            self.evictions_since_tick = 0;
            set.tick();
        }
        victims
    }

    /// Claims the first of the policy's proposals that may go. Those that may not are added to `declined`.
    fn ask_policy<F>(
        &mut self,
        set: &mut ResidentSet<F>,
        shield: &Shield,
        urgent: bool,
        declined: &mut Vec<usize>,
    ) -> Option<Claim<F>> {
        let mut doubted = None;
        loop {
            let start = set.propose()?;
            if let Some(extent) = self.demotion.instead_of(set, shield, start) {
                return set.claim(extent);
            }
            let is_awaited = !urgent && declined.len() < MOST_EXAMINED && shield.awaits(set, start);
            if is_awaited || !shield.allows(set, start) {
                // The policy must not propose it again in this batch.
                set.unlist(start);
                declined.push(start);
                continue;
            }
            // A unit that kept coming back is not being sampled, so the policy has not heard of its use.
            if set.unit(start).is_mapped()
                && set.unit(start).usage.heat > 0
                && doubted.replace(start) != Some(start)
            {
                set.usage_mut(start).heat -= 1;
                set.touch(start);
                continue;
            }
            return set.accept(start);
        }
    }

    /// Claims mapped units to go on standby. A bystander is sampled because another region is giving.
    pub fn take_samples<F>(
        &mut self,
        set: &mut ResidentSet<F>,
        shield: &Shield,
        is_bystander: bool,
    ) -> Vec<Claim<F>> {
        self.sampler.earn(if is_bystander { sampling_credit::BYSTANDER } else { 0 });
        self.sampler.take(set, shield)
    }

    /// Takes a sample back. One that would not go on standby is in use, and must not block the hand.
    pub fn settle_sample<F>(&mut self, set: &mut ResidentSet<F>, claim: Claim<F>) {
        let start = claim.offset();
        let is_mapped = claim.frame.is_none();
        set.settle(claim);
        if is_mapped && set.get(start).is_some_and(|unit| !unit.is_pinned()) {
            set.renew(start);
        }
    }
}
