//! Which addresses are paged by protection, by whom, and what the program may do with them.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use rangemap::RangeMap;

use super::traps::{Stop, Traps};
use crate::base::within;

#[derive(Clone)]
pub struct Tenure {
    pub traps: Arc<Traps>,
    /// `PROT_` bits.
    pub rights: i32,
    /// The mapping is the program's own, so a forked child inherits it.
    pub is_adopted: bool,
    /// The program is changing the mapping, which may be gone already.
    pub is_suspended: bool,
}

impl PartialEq for Tenure {
    fn eq(&self, other: &Self) -> bool {
        let key = |it: &Self| (Arc::as_ptr(&it.traps), it.rights, it.is_adopted, it.is_suspended);
        key(self) == key(other)
    }
}

impl Eq for Tenure {}

/// Signal handlers read it, so whoever changes it has signals blocked.
#[derive(Default)]
pub struct Tenures {
    all: RwLock<RangeMap<usize, Tenure>>,
    endings: AtomicU64,
}

impl Tenures {
    fn read(&self) -> RwLockReadGuard<'_, RangeMap<usize, Tenure>> {
        self.all.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for the pager if the access is one that it could let through. Returns whether it is.
    pub fn raise(&self, address: usize, right: i32) -> bool {
        let tenure = self.read().get(&address).filter(|tenure| tenure.rights & right != 0).cloned();
        let thread = nix::unistd::gettid().as_raw() as u32;
        tenure.map(|tenure| tenure.traps.raise(Stop { address, thread, right })).is_some()
    }

    /// How often one has ended. A fault from before that may have been a pager's, and seem not to be.
    pub fn endings(&self) -> u64 {
        self.endings.load(SeqCst)
    }

    /// The parts of `range` that have one, suspended or not.
    pub fn parts(&self, range: &Range<usize>) -> Vec<(Range<usize>, Tenure)> {
        self.read().overlapping(range).map(|(part, tenure)| (within(part, range), tenure.clone())).collect()
    }

    pub fn active(&self, range: &Range<usize>) -> impl Iterator<Item = (Range<usize>, Tenure)> + use<> {
        self.parts(range).into_iter().filter(|(_, tenure)| !tenure.is_suspended)
    }

    /// The active one that has all of `range`, and all that it has.
    pub fn spanning(&self, range: &Range<usize>) -> Option<(Range<usize>, Tenure)> {
        let all = self.read();
        let (whole, tenure) = all.get_key_value(&range.start)?;
        (range.end <= whole.end && !tenure.is_suspended).then(|| (whole.clone(), tenure.clone()))
    }

    pub fn set(&self, range: Range<usize>, tenure: Option<Tenure>) {
        let mut all = self.all.write().unwrap_or_else(PoisonError::into_inner);
        self.endings.fetch_add(u64::from(tenure.is_none()), SeqCst);
        match tenure {
            Some(tenure) => all.insert(range, tenure),
            None => all.remove(range),
        }
    }
}
