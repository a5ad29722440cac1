//! Takes the tier through a fork. The child takes over its copy of the table, and shares the pages.
//!
//! The fork copies the parent's memory at an instant that the tier does not choose, and the child has none of
//! its threads. So the parent takes the state out of its lock beforehand and puts it in the lease, where no
//! thread can be changing it. Dropping the lease puts it back. The child finds the state in its copy of the
//! lease, and never touches the parent's lock.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::shared::{Shared, State};
use super::table::{Id, Table, id_of};
use crate::store::lease::{Lent, unpack};
use crate::store::{Handle, Inheritance, Lease};

struct TierLease {
    state: TakenState,
    /// The entries that the child has no handle for.
    unleased: Vec<Id>,
    store: Lease,
}

/// A tier's state, which goes back to it when this is dropped.
struct TakenState {
    owner: Weak<Shared>,
    /// `None` once a child has it.
    state: Option<Box<State>>,
}

impl TakenState {
    /// Waits for a spill to end, since the child would never hear that it had.
    fn take(shared: &Arc<Shared>) -> Self {
        shared.lock().is_forking = true;
        let is_still =
            |state: &Option<Box<State>>| state.as_ref().is_some_and(|state| state.spilling.is_none());
        let mut state = shared.state.lock_when(Duration::MAX, is_still).take().expect("it is there");
        state.is_forking = false;
        Self { owner: Arc::downgrade(shared), state: Some(state) }
    }

    fn get(&self) -> &State {
        self.state.as_ref().expect("only `into_table` takes it")
    }

    /// For the child, where nothing goes back.
    fn into_table(mut self) -> Table {
        self.state.take().expect("only this takes it").table
    }
}

impl Drop for TakenState {
    fn drop(&mut self) {
        if let Some(state) = self.state.take()
            && let Some(owner) = self.owner.upgrade()
        {
            *owner.state.lock() = Some(state);
            owner.state.notify();
        }
    }
}

impl Lent for TierLease {
    fn open(&self) -> io::Result<Inheritance> {
        self.store.open()
    }

    #[cfg(test)]
    fn copy_as_fork_would(&self) -> Lease {
        let State { table, sizing, .. } = self.state.get();
        let state = State::new(table.clone(), sizing.clone());
        Box::new(Self {
            state: TakenState { owner: Weak::new(), state: Some(Box::new(state)) },
            unleased: self.unleased.clone(),
            store: self.store.copy_as_fork_would(),
        })
    }
}

/// See [`Tier::lease`](super::Tier::lease).
pub fn lease(shared: &Arc<Shared>, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
    let state = TakenState::take(shared);
    let table = &state.get().table;
    let mut unleased: FxHashSet<_> = table.ids().collect();
    // The child gets all of the table, so it needs every pack until it has removed the unleased entries.
    let mut in_store: Vec<_> = table.packs().collect();
    for handle in handles {
        if let Some(id) = id_of(handle) {
            unleased.remove(&id);
        } else {
            in_store.push(handle);
        }
    }
    let store = shared.store.lease(&mut in_store.into_iter())?;
    Ok(Box::new(TierLease { state, unleased: Vec::from_iter(unleased), store }))
}

/// See [`Tier::inherit`](super::Tier::inherit).
pub fn inherit(shared: &Shared, lease: Lease, inheritance: Inheritance) -> io::Result<()> {
    let TierLease { state, unleased, store } = unpack(lease)?;
    let mut table = state.into_table();
    shared.store.inherit(store, inheritance)?;
    let mut unused = Vec::new();
    for id in unleased {
        table.remove(id, &mut unused);
    }
    shared.lock_to_grow().table = table;
    shared.store.release(unused);
    Ok(())
}
