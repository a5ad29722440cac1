//! A region's table, kept in step with its policy and with the order in which its units were placed.
//!
//! Every change to the table goes through here. Reading it goes through `Deref`.

use std::ops::{Deref, Range};

use crate::base::small_map::SmallMap;
use crate::base::tuning::{LARGEST_CLUSTER, LONG_IDLE};
use crate::base::{EXTENT, aligned_blocks};
use crate::policy::{PageId, Policy};
use crate::table::{Claim, Setback, Table, Unit, Waiter};

/// What replacement keeps for each unit.
#[derive(Debug, Default)]
pub struct Usage {
    /// When the unit came to its place, or zero before it first has. No two units have the same.
    stamp: u64,
    /// Whether the policy knows of the unit.
    is_listed: bool,
    /// Whether `stamp` was taken on going to standby.
    was_on_standby: bool,
    /// Loaded ahead of need, and not known to have been used.
    is_ahead: bool,
    /// Loaded for a stream that has not passed it yet.
    pub(super) is_streamed: bool,
    /// Loaded for a stream, so its pages are likely to be wanted together again.
    came_by_stream: bool,
    /// Read from the store, past the tier. A miss on it is dear, so it is worth sampling and merging.
    came_from_store: bool,
    /// A stream has passed it, so it leaves before the policy is asked.
    pub(super) is_behind: bool,
    /// When it was last streamed or seen in use. The stamp will not do, as sampling renews it.
    wanted_at: u32,
    /// How many times in a row it has come back from standby.
    pub(super) heat: u8,
    /// How many more times sampling passes it over.
    pub(super) rest: u8,
}

impl Usage {
    pub fn placed_at(&self) -> u64 {
        self.stamp
    }

    pub(super) fn was_wanted_within(&self, time: u64, now: u64) -> bool {
        coarse(now).wrapping_sub(self.wanted_at) < coarse(time)
    }

    pub(super) fn is_ahead(&self) -> bool {
        self.is_ahead
    }
}

/// A time in units of about a millisecond, which wraps.
fn coarse(nanoseconds: u64) -> u32 {
    (nanoseconds >> 20) as u32
}

/// `F` is a frame.
pub struct ResidentSet<F> {
    table: Table<F, Usage>,
    page_size: usize,
    /// Whether changed pages become loose, out of the policy's sight.
    keeps_loose: bool,
    policy: Box<dyn Policy>,
    /// Idle, unpinned units by stamp.
    mapped: SmallMap<u64, usize>,
    standby: SmallMap<u64, usize>,
    /// Those of both that are larger than any cluster.
    large: SmallMap<u64, usize>,
    /// Bytes of read-ahead since `take_read_ahead`.
    ahead_used: usize,
    ahead_wasted: usize,
    /// Since `take_returns`: sampled units that came back, and the bytes on standby summed over time.
    returns: usize,
    standby_byte_time: f64,
    now: u64,
}

impl<F> Deref for ResidentSet<F> {
    type Target = Table<F, Usage>;

    fn deref(&self) -> &Self::Target {
        &self.table
    }
}

impl<F> ResidentSet<F> {
    /// For pages of `page_size` bytes, about `capacity` bytes of which will fit.
    pub fn new(page_size: usize, policy: Box<dyn Policy>, capacity: usize, keeps_loose: bool) -> Self {
        let mut set = Self {
            table: Table::default(),
            page_size,
            keeps_loose,
            policy,
            mapped: SmallMap::default(),
            standby: SmallMap::default(),
            large: SmallMap::default(),
            ahead_used: 0,
            ahead_wasted: 0,
            returns: 0,
            standby_byte_time: 0.0,
            now: 0,
        };
        set.set_capacity(capacity);
        set
    }

    pub fn set_time(&mut self, now: u64) {
        self.standby_byte_time += now.saturating_sub(self.now) as f64 * self.totals().standby as f64;
        self.now = self.now.max(now);
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    pub(super) fn page_size(&self) -> usize {
        self.page_size
    }

    fn id(&self, offset: usize) -> PageId {
        PageId::new((offset / self.page_size) as u64)
    }

    pub(super) fn unit(&self, start: usize) -> &Unit<F, Usage> {
        self.get(start).expect("a unit starts here")
    }

    pub(super) fn usage_mut(&mut self, start: usize) -> &mut Usage {
        &mut self.table.get_mut(start).expect("a unit starts here").usage
    }

    // ---- The life of a unit.

    /// Adds a claimed unit where there is none, for a miss.
    pub fn admit(&mut self, range: Range<usize>) -> Claim<F> {
        self.policy.missed(self.id(range.start));
        self.table.admit(range)
    }

    /// Puts one claimed unit in the place of all that is in `extent`, which must be idle. Their claims come
    /// second: the caller moves their bytes into the whole, or gives them to `replace`.
    pub fn merge(&mut self, extent: Range<usize>) -> (Claim<F>, Vec<Claim<F>>) {
        let mut pages = self.claim_each(self.starts_in(extent.clone(), |_| true));
        pages.extend(self.claim_loose(extent.clone(), self.page_size));
        for page in &pages {
            self.unlist(page.offset());
            self.ahead_used += usize::from(self.table.remove(page).is_ahead) * page.bytes();
        }
        (self.admit(extent), pages)
    }

    /// Marks a unit that has just been admitted as part of a stream.
    pub fn mark_streamed(&mut self, claim: &Claim<F>, is_ahead: bool) {
        let now = self.now;
        let usage = self.usage_mut(claim.offset());
        (usage.is_streamed, usage.is_ahead, usage.wanted_at) = (true, is_ahead, coarse(now));
        usage.came_by_stream = true;
    }

    /// Marks a unit that has just been admitted as one that the tier does not have.
    pub fn mark_from_store(&mut self, claim: &Claim<F>) {
        self.usage_mut(claim.offset()).came_from_store = true;
    }

    pub fn came_by_stream(&self, start: usize) -> bool {
        self.unit(start).usage.came_by_stream
    }

    pub fn is_streamed(&self, start: usize) -> bool {
        self.unit(start).usage.is_streamed
    }

    /// Claims the unit that starts at `start`, if it is idle.
    pub fn claim(&mut self, start: usize) -> Option<Claim<F>> {
        let claim = self.table.claim(start)?;
        let stamp = self.unit(start).usage.stamp;
        if claim.frame.is_some() { &mut self.standby } else { &mut self.mapped }.remove(&stamp);
        self.large.remove(&stamp);
        Some(claim)
    }

    /// Claims those of the units at `starts` that are idle.
    pub fn claim_each(&mut self, starts: Vec<usize>) -> Vec<Claim<F>> {
        starts.into_iter().filter_map(|start| self.claim(start)).collect()
    }

    pub fn claim_all(&mut self, wanted: impl Fn(&Unit<F, Usage>) -> bool) -> Vec<Claim<F>> {
        self.claim_each(self.starts_in(0..usize::MAX, wanted))
    }

    /// Makes a claimed unit of loose pages. They are a power of two, and aligned to that.
    pub fn claim_loose_block(&mut self, block: Range<usize>) -> Claim<F> {
        self.table.claim_loose(block)
    }

    /// Claims the loose pages of `range`, as units of at most `largest` bytes.
    pub fn claim_loose(&mut self, range: Range<usize>, largest: usize) -> Vec<Claim<F>> {
        let blocks: Vec<_> = self.loose().runs(range).flat_map(|run| aligned_blocks(run, largest)).collect();
        blocks.into_iter().map(|block| self.claim_loose_block(block)).collect()
    }

    /// Whether the pages of a claimed unit may become loose.
    pub fn may_loosen(&self, claim: &Claim<F>) -> bool {
        let is_changed_in_place = claim.frame.is_none() && claim.dirty_state().is_dirty();
        let is_the_policys = || {
            let usage = &self.unit(claim.offset()).usage;
            usage.came_by_stream || usage.came_from_store
        };
        self.keeps_loose && is_changed_in_place && !claim.is_pinned() && !is_the_policys()
    }

    /// Turns a claim whose pages may become loose into one on each of them.
    pub fn cut_into_pages(&mut self, claim: Claim<F>) -> Vec<Claim<F>> {
        let range = claim.range();
        self.loosen(claim);
        self.claim_loose(range, self.page_size)
    }

    /// Gives back a claim whose pages may become loose, and has them do so.
    pub(super) fn loosen(&mut self, claim: Claim<F>) {
        self.unlist(claim.offset());
        self.table.loosen(&claim);
    }

    /// Gives a claim back. The unit is on standby if the claim has a frame, and mapped if not. Pages that may become
    /// loose do, unless they are a whole extent, which can be sampled and moved as one.
    pub fn settle(&mut self, claim: Claim<F>) {
        if claim.bytes() < EXTENT && self.may_loosen(&claim) {
            return self.loosen(claim);
        }
        let start = claim.offset();
        let on_standby = claim.frame.is_some();
        let is_dirty = claim.dirty_state().is_dirty();
        let id = self.id(start);
        let unit = self.table.get_mut(start).expect("a claimed unit stays in the table");
        if unit.usage.stamp == 0 || unit.usage.was_on_standby != on_standby {
            self.now += 1;
            (unit.usage.stamp, unit.usage.was_on_standby) = (self.now, on_standby);
        }
        if unit.usage.is_listed && is_dirty != unit.dirty_state().is_dirty() {
            self.policy.set_dirty(id, is_dirty);
        }
        self.table.settle(claim);
        self.enlist(start);
    }

    /// Gives a claim back and drops its unit. Returns the claim's frame.
    pub fn remove(&mut self, claim: Claim<F>) -> Option<F> {
        self.unlist(claim.offset());
        self.ahead_wasted += usize::from(self.table.remove(&claim).is_ahead) * claim.bytes();
        claim.frame
    }

    /// Drops the unit of `whole` and settles `pages` in its place.
    pub fn replace(&mut self, whole: Claim<F>, pages: Vec<Claim<F>>) {
        self.remove(whole);
        for page in pages {
            drop(self.table.admit(page.range()));
            self.settle(page);
        }
    }

    /// Gives back a claim whose bytes could not be read, and whose addresses now raise `SIGBUS`.
    pub fn lose(&mut self, claim: Claim<F>) {
        let range = claim.range();
        self.remove(claim);
        self.table.mark_lost(range);
    }

    /// Adds a pin to a mapped unit.
    pub fn pin(&mut self, start: usize) {
        self.unlist(start);
        let stamp = self.unit(start).usage.stamp;
        self.mapped.remove(&stamp);
        self.large.remove(&stamp);
        self.table.add_pins(start, 1);
    }

    /// Takes one pin off each unit in `range`.
    pub fn unpin(&mut self, range: Range<usize>) {
        for start in self.starts_in(range, |_| true) {
            self.table.add_pins(start, -1);
            self.enlist(start);
        }
    }

    /// Makes an idle, unpinned unit known to the policy and the orders.
    pub(super) fn enlist(&mut self, start: usize) {
        let id = self.id(start);
        let Some(unit) = self.table.get_mut(start).filter(|unit| unit.is_idle() && !unit.is_pinned()) else {
            return;
        };
        if unit.is_mapped() { &mut self.mapped } else { &mut self.standby }.insert(unit.usage.stamp, start);
        self.large.extend((unit.bytes() > LARGEST_CLUSTER).then_some((unit.usage.stamp, start)));
        if !std::mem::replace(&mut unit.usage.is_listed, true) {
            self.policy.insert(id);
            if unit.dirty_state().is_dirty() {
                self.policy.set_dirty(id, true);
            }
        }
    }

    /// Hides a unit from the policy, until it settles or is enlisted.
    pub(super) fn unlist(&mut self, start: usize) {
        if std::mem::take(&mut self.usage_mut(start).is_listed) {
            self.policy.remove(self.id(start));
        }
    }

    // ---- References.

    /// A fault has found the unit at `start`. Returns whether that shows it to be in use again.
    pub(super) fn note_fault(&mut self, start: usize) -> bool {
        self.note_used(start);
        let unit = self.table.get_mut(start).expect("the fault found it");
        // A stream's first touch and a write after a load are part of the reference that missed.
        if unit.usage.is_streamed || unit.is_mapped() || unit.usage.stamp == 0 {
            return false;
        }
        (unit.usage.is_behind, unit.usage.wanted_at) = (false, coarse(self.now));
        self.returns += 1;
        self.touch(start);
        true
    }

    /// If the unit was read ahead, that has paid off.
    pub(super) fn note_used(&mut self, start: usize) {
        let unit = self.table.get_mut(start).expect("a unit starts here");
        self.ahead_used += usize::from(std::mem::take(&mut unit.usage.is_ahead)) * unit.bytes();
    }

    /// Tells the policy of a reference.
    pub(super) fn touch(&mut self, start: usize) {
        if self.unit(start).usage.is_listed {
            self.policy.touch(self.id(start));
        }
    }

    /// Makes a mapped unit the newest.
    pub(super) fn renew(&mut self, start: usize) {
        self.now += 1;
        let now = self.now;
        let old = std::mem::replace(&mut self.usage_mut(start).stamp, now);
        self.mapped.remove(&old);
        self.mapped.insert(now, start);
        self.large.remove(&old).map(|start| self.large.insert(now, start));
    }

    // ---- Victims.

    /// The idle, unpinned units that are mapped, by stamp.
    pub(super) fn mapped(&self) -> &SmallMap<u64, usize> {
        &self.mapped
    }

    pub(super) fn standby(&self) -> &SmallMap<u64, usize> {
        &self.standby
    }

    /// The starts of the idle, unpinned units that are larger than any cluster, oldest first.
    pub(super) fn large(&self) -> impl Iterator<Item = usize> {
        self.large.values().copied()
    }

    /// The stamp and start of the unit that has been on standby the longest, or else mapped.
    pub(super) fn oldest(&self) -> Option<(u64, usize)> {
        self.standby.iter().chain(self.mapped.iter()).next().map(|(&stamp, &start)| (stamp, start))
    }

    /// Whether the unit may be claimed to leave or be sampled, unless it covers one of `spared`.
    pub(super) fn is_evictable(&self, start: usize, spared: &[usize]) -> bool {
        let unit = self.unit(start);
        let range = start..start + unit.bytes();
        unit.is_idle()
            && !unit.is_pinned()
            && !self.is_demanded(&range)
            && !spared.iter().any(|at| range.contains(at))
    }

    /// What is resident and not loose.
    pub(super) fn unit_bytes(&self) -> usize {
        self.totals().resident - self.loose().bytes()
    }

    /// Tells the policy how many units, of the sizes now resident, would fill `limit` bytes.
    pub(super) fn set_capacity(&mut self, limit: usize) {
        let mean = self.unit_bytes().checked_div(self.unit_count()).unwrap_or(0).max(self.page_size);
        self.policy.resize((limit / mean).max(self.unit_count()).max(1));
    }

    pub(super) fn tick(&mut self) {
        self.policy.tick();
    }

    /// The start of the policy's next victim.
    pub(super) fn propose(&mut self) -> Option<usize> {
        let id = self.policy.victim()?;
        let start = (id.number() as usize).wrapping_mul(self.page_size);
        let is_listed = self.get(start).is_some_and(|unit| unit.usage.is_listed);
        assert!(is_listed, "the policy proposed {id:?}, which is not listed");
        Some(start)
    }

    /// Claims the unit that was proposed.
    pub(super) fn accept(&mut self, start: usize) -> Option<Claim<F>> {
        self.usage_mut(start).is_listed = false;
        self.policy.evicted(self.id(start));
        self.claim(start)
    }

    // ---- Figures.

    /// The bytes of read-ahead that were used and wasted since the last call.
    pub fn take_read_ahead(&mut self) -> (usize, usize) {
        (std::mem::take(&mut self.ahead_used), std::mem::take(&mut self.ahead_wasted))
    }

    /// How many units came back from standby since the last call, and the byte-seconds spent there.
    pub fn take_returns(&mut self) -> (usize, f64) {
        (std::mem::take(&mut self.returns), std::mem::take(&mut self.standby_byte_time) / 1e9)
    }

    /// About how many resident bytes have been used lately, or have yet to be sampled. `None` if
    /// nothing is on standby.
    pub fn recently_used(&self) -> Option<usize> {
        let recent = self.standby.range(self.now.saturating_sub(LONG_IDLE)..).count();
        let mean = self.totals().standby.checked_div(self.standby.len())?;
        Some(self.totals().resident - mean * (self.standby.len() - recent))
    }

    // ---- What the table does that is nothing to replacement.

    pub fn wait(&mut self, waiter: Waiter) {
        self.table.wait(waiter);
    }

    pub fn take_woken(&mut self) -> Vec<Waiter> {
        self.table.take_woken()
    }

    pub fn begin_demand(&mut self, offset: usize) {
        self.table.begin_demand(offset);
    }

    pub fn end_demand(&mut self, offset: usize) {
        self.table.end_demand(offset);
    }

    pub fn note_setback(&mut self, offset: usize, setback: Setback) {
        self.table.note_setback(offset, setback);
    }

    pub fn forget_refusal(&mut self, offset: usize) {
        self.table.forget_refusal(offset);
    }

    pub fn forget_lost(&mut self, range: Range<usize>) {
        self.table.forget_lost(range);
    }

    pub fn note_page_table(&mut self, offset: usize, is_there: bool) {
        self.table.note_page_table(offset, is_there);
    }

    pub fn fence_emptied(&mut self) -> Vec<usize> {
        self.table.fence_emptied()
    }

    pub fn unfence(&mut self, start: usize) {
        self.table.unfence(start);
    }
}
