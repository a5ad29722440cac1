//! The pages that must stay resident: the program has locked them, or a thread waits on a word there.
//!
//! Pins are made and dropped on the service thread. Nobody calls it while holding the lock here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Once};

use pagetide::Pin;
use pagetide::internals::{Heap, Runner, Worker, format_size, lock, report, system_page_size};

use crate::settings::{self, process_name};

/// So many pages stay pinned after their last waiter has left, as another is likely to come.
const MOST_IDLE: usize = 16;

/// A page stays pinned while a copy of its ticket exists, unless its block is freed.
pub type Ticket = Arc<()>;

/// What is pinned, for as long as the process pages.
#[derive(Default)]
pub struct PinTable(Mutex<State>);

/// The table, and what it takes to change it.
pub struct Pins<'a> {
    pub table: &'a PinTable,
    pub heap: &'a Heap,
    pub service: &'static Worker,
}

#[derive(Default)]
struct State {
    /// Whole pages, each range within one block. No two overlap.
    locked: Vec<(Range<usize>, Option<Pin>)>,
    /// By the page's address.
    awaited: BTreeMap<usize, (Pin, Ticket)>,
}

fn overlap(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start < other.end && other.start < one.end
}

impl State {
    fn drop_idle(&mut self) {
        self.awaited.retain(|_, (_, ticket)| Arc::strong_count(ticket) > 1);
    }

    fn locked_bytes(&self) -> usize {
        self.locked.iter().map(|(pages, _)| pages.len()).sum()
    }
}

impl Pins<'_> {
    fn change_pins<T: Send>(&self, change: impl FnOnce(&mut State) -> T + Send) -> T {
        <dyn Runner>::call(self.service, || change(&mut lock(&self.table.0)))
    }

    /// Pins the page around `address` for a thread that is about to wait. `None` if it cannot.
    pub fn pin_for_wait(&self, address: usize) -> Option<Ticket> {
        let page = address - address % system_page_size();
        let known = lock(&self.table.0).awaited.get(&page).map(|(_, ticket)| ticket.clone());
        let pin = |state: &mut State| {
            if state.awaited.values().filter(|(_, ticket)| Arc::strong_count(ticket) == 1).count()
                >= MOST_IDLE
            {
                state.drop_idle();
            }
            let pin = self.heap.pin(page..page + 1).or_else(|_| {
                state.drop_idle();
                self.heap.pin(page..page + 1)
            })?;
            // A block that has been freed gets no pin, and must not seem to have one when it is reused.
            let record = |pin| state.awaited.entry(page).or_insert((pin, Ticket::default())).1.clone();
            pagetide::Result::Ok(pin.map(record))
        };
        let explain = |error: pagetide::Error| {
            static SAID: Once = Once::new();
            SAID.call_once(|| {
                report(format_args!("a wait on a lock may fail in {}: {error}", process_name()))
            });
        };
        known.or_else(|| self.change_pins(pin).map_err(explain).ok()?)
    }

    /// Pins the paged part of whole pages until they are unlocked.
    pub fn lock_pages(&self, pages: Range<usize>) -> pagetide::Result<()> {
        self.change_pins(|state| {
            let locked = self.heap.parts(pages).into_iter().try_for_each(|part| {
                let again = state.locked.iter().filter(|(old, _)| overlap(old, &part));
                let again: usize =
                    again.map(|(old, _)| old.end.min(part.end) - old.start.max(part.start)).sum();
                self.fit_budget(state.locked_bytes() + part.len() - again);
                let pin = self.heap.pin(part.clone())?;
                self.cut_out(state, &part);
                state.locked.push((part, pin));
                Ok(())
            });
            self.fit_budget(state.locked_bytes());
            locked
        })
    }

    pub fn unlock_pages(&self, pages: Range<usize>) {
        self.change_pins(|state| {
            self.cut_out(state, &pages);
            self.fit_budget(state.locked_bytes());
        });
    }

    /// Drops the pins of pages that are being freed or moved. Returns those that were locked.
    pub fn unpin(&self, pages: Range<usize>) -> Vec<Range<usize>> {
        let state = lock(&self.table.0);
        let locked: Vec<_> =
            state.locked.iter().map(|(old, _)| old.clone()).filter(|old| overlap(old, &pages)).collect();
        let is_awaited = state.awaited.range(pages.clone()).next().is_some();
        drop(state);
        if is_awaited {
            self.change_pins(|state| state.awaited.retain(|page, _| !pages.contains(page)));
        }
        if !locked.is_empty() {
            self.unlock_pages(pages);
        }
        locked
    }

    fn cut_out(&self, state: &mut State, pages: &Range<usize>) {
        let cut: Vec<_> = state.locked.extract_if(.., |(old, _)| overlap(old, pages)).collect();
        // The old pins last until what remains has new ones. That cannot fail, as it is resident.
        let rests = cut.iter().flat_map(|(old, _)| [old.start..pages.start, pages.end..old.end]);
        let pinned = |rest: Range<usize>| (rest.clone(), self.heap.pin(rest).ok().flatten());
        state.locked.extend(rests.filter(|rest| !rest.is_empty()).map(pinned));
    }

    /// Keeps half of the budget for paging, however much is locked. The pager's reserves grow with the budget.
    fn fit_budget(&self, locked: usize) {
        let Some(given) = settings::get().map(|settings| settings.budget) else { return };
        let budget = given.max(given / 2 + locked + locked / 4);
        if budget > given {
            static SAID: Once = Once::new();
            let (locked, given) = (format_size(locked as u64), format_size(given as u64));
            SAID.call_once(|| {
                let name = process_name();
                report(format_args!(
                    "{name} has locked {locked} in RAM, so it may exceed the budget of {given}; raise --budget"
                ));
            });
        }
        if budget != self.heap.pager().budget() {
            // A lower one may have to wait for the next change, if threads are waiting on many pages.
            let _ = self.heap.pager().set_budget(budget);
        }
    }
}
