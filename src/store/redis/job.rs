//! Which of a job's values are needed, and the thread that renews those and deletes the rest.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::client::{Client, Verb};
use super::cluster::Cluster;
use crate::base::tuning::remote::{CHORE_BATCH, LAST_EXPIRY, NUMBERS_AT_ONCE, renewal_period};
use crate::store::remote::link::{Body, Part, Session, Sink};
use crate::sys::lock::Monitor;
use crate::sys::lock_order::LEAF;
use crate::sys::process::report;
use crate::sys::sched::{Thread, now};
use crate::sys::thread;

/// A set of numbers, as a word of bits for each 64 of them. Most lie close together.
#[derive(Clone, Default)]
struct Values(BTreeMap<u64, u64>);

impl Values {
    fn insert(&mut self, value: u64) {
        *self.0.entry(value / 64).or_default() |= 1 << (value % 64);
    }

    fn contains(&self, value: u64) -> bool {
        self.0.get(&(value / 64)).is_some_and(|word| word >> (value % 64) & 1 == 1)
    }

    fn remove(&mut self, value: u64) {
        let word = self.0.remove(&(value / 64)).unwrap_or(0) & !(1 << (value % 64));
        self.0.extend((word != 0).then_some((value / 64, word)));
    }

    fn iter(&self) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(|(&at, &word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 64 + bit)
        })
    }
}

#[derive(Default)]
struct State {
    /// What each pager needs. After a fork, several need the same values.
    holders: BTreeMap<u64, Values>,
    doomed: Values,
    is_over: bool,
}

impl State {
    fn doom_unless_held(&mut self, values: impl Iterator<Item = u64>) {
        let unheld = values.filter(|&value| !self.holders.values().any(|held| held.contains(value)));
        unheld.for_each(|value| self.doomed.insert(value));
    }

    fn held(&self) -> Values {
        let mut all = Values::default();
        self.holders
            .values()
            .flat_map(|held| &held.0)
            .for_each(|(&at, word)| *all.0.entry(at).or_default() |= word);
        all
    }
}

pub struct Job {
    pub cluster: Arc<Cluster>,
    state: Monitor<State, LEAF>,
    /// Gives holders their ids too.
    next_number: AtomicU64,
}

/// Dropping it deletes what is doomed, and ends the thread.
pub struct Keeper {
    pub job: Arc<Job>,
    thread: Option<Thread>,
}

fn apply(client: &mut Client, verb: Verb<'_>, values: &Values) -> io::Result<()> {
    let mut parts = values.iter().map(|value| Part { value, bytes: 0..0 }).peekable();
    while parts.peek().is_some() {
        client.run(verb, &Vec::from_iter(parts.by_ref().take(CHORE_BATCH)), &mut |_, _| ())?;
    }
    Ok(())
}

impl Keeper {
    pub fn start(url: &str) -> io::Result<Self> {
        let cluster = Arc::new(Cluster::discover(url)?);
        let job = Arc::new(Job { cluster, state: Monitor::new(State::default()), next_number: 0.into() });
        let kept = job.clone();
        Ok(Self { job, thread: Some(thread::spawn("pagetide-keep", move || kept.keep())?) })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.job.cluster.is_ending.store(true, Relaxed);
        self.job.change(|state| state.is_over = true);
        let _ = self.thread.take().map(Thread::join);
    }
}

impl Job {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.state.notify();
    }

    pub fn numbers(&self) -> Range<u64> {
        let start = self.next_number.fetch_add(NUMBERS_AT_ONCE, Relaxed);
        start..start + NUMBERS_AT_ONCE
    }

    /// Returns the new holder's id.
    pub fn add_holder(&self, values: &[u64]) -> u64 {
        let (id, mut held) = (self.next_number.fetch_add(1, Relaxed), Values::default());
        values.iter().for_each(|&value| held.insert(value));
        self.change(|state| drop(state.holders.insert(id, held)));
        id
    }

    pub fn remove_holder(&self, id: u64) {
        self.change(|state| {
            let held = state.holders.remove(&id).unwrap_or_default();
            state.doom_unless_held(held.iter());
        });
    }

    pub fn forget(&self, holder: u64, values: &[u64]) {
        self.change(|state| {
            if let Some(held) = state.holders.get_mut(&holder) {
                values.iter().for_each(|&value| held.remove(value));
            }
            state.doom_unless_held(values.iter().copied());
        });
    }

    /// Waits up to `patience` for there to be holders, or none. Returns whether that came about.
    pub fn await_holders(&self, wanted: bool, patience: Duration) -> bool {
        let is_so = |state: &State| state.holders.is_empty() != wanted;
        is_so(&self.state.lock_when(patience, is_so))
    }

    /// For a process that is ending with its pager alive, and may touch pages to the last.
    pub fn expire_soon(&self) {
        self.cluster.is_ending.store(true, Relaxed);
        let (mut client, state) = (Client::new(self.cluster.clone(), false), self.state.lock());
        let (held, doomed) = (state.held(), state.doomed.clone());
        drop(state);
        self.state.notify();
        let _ =
            apply(&mut client, Verb::Renew, &held).and_then(|()| apply(&mut client, Verb::Delete, &doomed));
    }

    fn keep(&self) {
        let (mut client, mut renewed) = (Client::new(self.cluster.clone(), false), now());
        let is_ending = || self.cluster.is_ending.load(Relaxed);
        loop {
            let (expiry, was_ending) = (self.cluster.settings.expiry, is_ending());
            let period = renewal_period(if was_ending { expiry.min(LAST_EXPIRY) } else { expiry });
            let left = || period.saturating_sub(Duration::from_nanos(now() - renewed));
            let has_news =
                |state: &State| state.is_over || !state.doomed.0.is_empty() || is_ending() != was_ending;
            let mut state = self.state.lock_when(left(), has_news);
            let (doomed, is_over) = (std::mem::take(&mut state.doomed), state.is_over);
            let held = left().is_zero().then(|| state.held());
            drop(state);
            // What cannot be deleted expires.
            let _ = apply(&mut client, Verb::Delete, &doomed);
            if is_over {
                return;
            }
            if let Some(held) = held {
                renewed = now();
                if let Err(cause) = apply(&mut client, Verb::Renew, &held) {
                    report(format_args!(
                        "cannot renew the job's keys on {}: {cause}; check it before they expire",
                        self.cluster.name
                    ));
                }
            }
        }
    }
}

/// A client whose new values are a holder's.
pub struct Holding {
    job: Arc<Job>,
    pub holder: u64,
    client: Client,
}

impl Holding {
    pub fn new(job: &Arc<Job>, holder: u64, haste: bool) -> Self {
        Self { job: job.clone(), holder, client: Client::new(job.cluster.clone(), haste) }
    }
}

impl Session for Holding {
    fn put(&mut self, parts: &[Part], body: Body<'_>) -> io::Result<()> {
        let result = self.client.run(Verb::Set(body), parts, &mut |_, _| ());
        let values = parts.iter().map(|part| part.value);
        let mut state = self.job.state.lock();
        if let Some(held) = state.holders.get_mut(&self.holder) {
            values.for_each(|value| held.insert(value));
        } else {
            // Its process has been killed meanwhile.
            state.doom_unless_held(values);
            self.job.state.notify();
        }
        result
    }

    fn get(&mut self, parts: &[Part], sink: Sink<'_>) -> io::Result<()> {
        self.client.run(Verb::GetRange, parts, sink)
    }
}
