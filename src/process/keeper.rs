//! Keeps a pager's budget within its credit.
//!
//! The budget grows only once credit has been taken for it, and credit goes back only once the pages have been freed.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::client::ProcessClient;
use super::kernel::Kernel;
use super::overhead::Overhead;
use crate::base::stats::Counter;
use crate::base::tuning::{
    LEAST_GRANT, LEAST_LOW_MARK, LEAST_RELIEF, LEFT_FOR_SMALL, LOW_MARK_TIME, PAGER_AUDITS, PAGER_OVERHEAD,
    PIN_COUNT_SPACING, RIVAL_SHARE,
};
use crate::base::{EVERYTHING, EXTENT};
use crate::credit::{Account, Balance, Credit, Need, Peers, Priority};
use crate::engine::{Engine, Parts};
use crate::sys::sched::now;

/// What a pager's overhead is taken to fall by at most, from one measurement to the next. It is measured while pages
/// come and go, which mostly makes it seem too small.
const OVERHEAD_DECAY_SHARE: usize = 8;

/// One thread has it, and is the only one that changes what the account is granted. It never takes the mmap lock, whose
/// holder may be waiting for it.
pub struct Keeper {
    pub(super) credit: Credit,
    pub(super) engine: Arc<Engine>,
    pub(super) client: ProcessClient,
    pub(super) kernel: Arc<dyn Kernel>,
    pub(super) peers: Arc<dyn Peers>,
    pub(super) progress: Progress,
}

/// What a keeper remembers from one step to the next.
#[derive(Default)]
pub(super) struct Progress {
    /// While the budget is below its floor.
    need: Option<Need>,
    /// The time of the last audit, and the counts then.
    audited_at: u64,
    evictions: u64,
    moved: u64,
    /// The pinned bytes as last counted, and when to count them again.
    pinned: usize,
    recount_at: u64,
}

impl Keeper {
    fn parts(&self) -> &Parts {
        self.engine.parts()
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Its bell says when to take the next step.
    pub fn account(&self) -> &'static Account {
        self.credit.account()
    }

    fn footprint(&self) -> usize {
        self.parts().budget.footprint() + self.parts().frames.warm_bytes()
    }

    /// Moves the budget toward `target`, or toward an equal part if there is none. Returns whether the next step is
    /// due soon, rung or not.
    pub fn step(&mut self, target: Option<usize>) -> bool {
        let account = self.account();
        // The program's threads cannot ring the evictor, which may have no other reason to wake.
        if self.parts().storage.deferred() > 0 {
            self.parts().evictor.ring();
        }
        // A budget keeps part of itself back, for copies and for its tables.
        let unevictable = self.pinned_bytes() + self.parts().budget.prepaid();
        let floor = LEAST_GRANT + unevictable + unevictable / 2;
        let can_evict = !self.parts().write_errors.is_active();
        account.floor.store(if can_evict { floor } else { usize::MAX }, SeqCst);
        let elapsed = now() - self.progress.audited_at;
        let extents = self.parts().budget.extents();
        if elapsed >= PAGER_AUDITS {
            self.progress.audited_at += elapsed;
            self.follow_traffic(elapsed);
            self.measure_overhead();
            self.look_for_more();
        }

        let size = if account.granted() < floor {
            self.reach(floor)
        } else {
            self.progress.need = None;
            let balance = self.credit.balance();
            self.approach(target.unwrap_or_else(|| self.equal_part(balance)), balance).max(floor)
        };
        self.resize(size);
        if elapsed >= PAGER_AUDITS {
            self.parts().budget.note_measured(extents);
        }
        self.progress.need.is_some() || can_evict && account.granted() > size
    }

    /// Each thread has a few pins, so with thousands of threads they are not counted at every step.
    fn pinned_bytes(&mut self) -> usize {
        let start = now();
        if start >= self.progress.recount_at {
            let pinned = self.client.pins.pinned_pages(&EVERYTHING);
            self.progress.pinned = pinned.iter().map(Range::len).sum();
            self.progress.recount_at = start + pinned.len() as u64 * PIN_COUNT_SPACING;
        }
        self.progress.pinned
    }

    fn equal_part(&self, balance: Balance) -> usize {
        let granted: usize = self.credit.pagers().map(Account::granted).sum();
        granted.saturating_add_signed(balance.surplus()) / self.credit.pagers().count().max(1)
    }

    /// Gets the credit for a budget without which some thread cannot go on. Returns what it has by now.
    fn reach(&mut self, floor: usize) -> usize {
        let granted = self.account().granted();
        let lacking = floor - granted;
        let hold = self.credit.try_hold(lacking, Priority::Needed).or_else(|| {
            self.progress.need = Some(self.credit.post_need(lacking));
            let has_hope = self.credit.relief(&*self.peers).ask_anyone(lacking);
            (!has_hope).then(|| self.credit.overdraw(lacking))
        });
        // A process that is ceasing to page is granted nothing.
        let Some(_hold) = hold else { return granted.max(LEAST_GRANT) };
        self.progress.need = None;
        self.credit.set_granted(floor);
        floor
    }

    /// The next size on the way to `target`, with the credit for it.
    fn approach(&self, target: usize, balance: Balance) -> usize {
        let account = self.account();
        let granted = account.granted();
        if let Ok(deficit @ 1..) = usize::try_from(-balance.surplus()) {
            let all_spare: usize = self.credit.pagers().map(Account::spare).sum();
            let part = (deficit as u128 * account.spare() as u128 / all_spare.max(1) as u128) as usize;
            return granted.saturating_sub(part.max(LEAST_RELIEF)).min(target);
        }
        account.note_answered();
        let left = if balance.accounts > 1 { LEFT_FOR_SMALL } else { 0 };
        let more = target.saturating_sub(granted).min((balance.surplus() as usize).saturating_sub(left));
        if more >= LEAST_RELIEF
            && let Some(_hold) = self.credit.try_hold(more, Priority::Optional)
        {
            self.credit.set_granted(granted + more);
        }
        if target + LEAST_RELIEF <= granted { target } else { account.granted() }
    }

    /// Gives the budget a size for which there is credit, and refunds what has been freed beyond that.
    fn resize(&self, size: usize) {
        let parts = self.parts();
        if parts.budget.size() != size {
            parts.budget.request(size).expect("a process's pager commits less than the least grant");
            parts.frames.fit_budget();
            parts.evictor.ring();
        }
        let granted = self.account().granted();
        // Evicting a unit may take a copy of it.
        let in_use = if parts.budget.is_exceeded() { self.footprint() + EXTENT } else { 0 };
        if size.max(in_use) < granted {
            // Tables that have outgrown their part of a smaller budget become overhead.
            self.measure_overhead();
            self.account().note_answered();
            self.credit.set_granted(size.max(in_use));
        }
    }

    fn follow_traffic(&mut self, elapsed: u64) {
        let counters = &self.parts().counters;
        // What the tier serves waits for no disk.
        let decompressed = self.parts().storage.tier().map_or(0, |tier| tier.figures().decompressed);
        let moved = (counters.get(Counter::Loaded) + counters.get(Counter::BytesWritten))
            .saturating_sub(decompressed);
        let lately = moved.saturating_sub(std::mem::replace(&mut self.progress.moved, moved));
        let budget = &self.parts().budget;
        // It falls slowly, since a stream pauses whenever the disk does.
        let low_mark = ((lately * LOW_MARK_TIME / elapsed) as usize).max(budget.marks().low / 2);
        budget.bound_low_mark(low_mark.max(LEAST_LOW_MARK));
    }

    fn measure_overhead(&self) {
        let before = self.footprint();
        let Some(usage) = self.kernel.usage() else { return };
        // What a fork has from its parent beside its VMAs is charged to both. Its copies of that do not show in its size,
        // and the supervisor would find them only once the budgets were full, which is too late.
        let accounted = before.max(self.footprint()) + self.client.gates.shared();
        let overhead = Overhead::of(usage, accounted);
        let old = self.credit.unpaged();
        let unpaged = overhead.unpaged.max(old - old / OVERHEAD_DECAY_SHARE).max(PAGER_OVERHEAD / 2);
        self.credit.set_overhead(unpaged, overhead.kernel);
    }

    /// A pager that has to evict should not be the only one to, nor do so while credit lies idle.
    fn look_for_more(&mut self) {
        let evictions = self.parts().counters.get(Counter::Evictions);
        let bank = self.credit.bank();
        let is_pressed = std::mem::replace(&mut self.progress.evictions, evictions) != evictions;
        if is_pressed || self.progress.need.is_some() {
            self.peers.close_dead_accounts();
            let relief = self.credit.relief(&*self.peers);
            let _ = relief.ask_for_audits()
                || relief.ask_to_page(self.account().granted() / RIVAL_SHARE)
                || relief.ask_to_shed(bank.room() / 2);
        }
    }
}
