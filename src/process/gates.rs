//! The table of a process's gates. It is the only record of what each page is charged as, until a pager has it.
//!
//! Every young VMA has gates throughout. A *closed* gate takes `PROT_WRITE` away, so the kernel neither allocates nor
//! copies a page there before we have taken credit for it. No state says anything of the bytes.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use rangemap::{RangeMap, RangeSet};

use crate::base::within;
use crate::sys::lock::RwLock;
use crate::sys::lock_order::GATES;

/// ```text
///              a write               a fork               a write
///   Empty  -------------->  Open  ---------->  Shared  ------------>  Copying
///     ^                    |  ^                 ^  |                   |  |
///     '---- an audit, -----|  | a write         |  | the last sharer   |  |
///           if absent      v  |                 '--|--- an audit, -----'  |
///                          Own  <------------------'    if not copied     |
///                           ^                                             |
///                           '------------- an audit, if copied -----------'
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gate {
    /// Closed, with no page. Nobody is charged.
    Empty,
    /// Closed, with a page that forks may have too. The family is charged.
    Shared,
    /// Closed, with a page. The process is charged.
    Own,
    /// The process is charged, whether there is a page or not.
    Open,
    /// Open, with a page that may still be shared. Both are charged.
    Copying,
}

impl Gate {
    pub fn is_closed(self) -> bool {
        matches!(self, Self::Empty | Self::Shared | Self::Own)
    }

    /// Whether the process is charged for it.
    pub fn is_charged(self) -> bool {
        matches!(self, Self::Own | Self::Open | Self::Copying)
    }

    pub fn opened(self) -> Self {
        if matches!(self, Self::Shared | Self::Copying) { Self::Copying } else { Self::Open }
    }
}

/// Any thread may read it. It changes only under the mmap lock.
#[derive(Default)]
pub(super) struct GateTable {
    runs: RwLock<RangeMap<usize, Gate>, GATES>,
    /// The bytes in each state. These change under the write lock, and are read without it.
    bytes: [AtomicUsize; 5],
    /// Whether any of those bytes are closed. Unlike them, it is never wrong in the middle of a change.
    is_any_closed: AtomicBool,
    epoch: AtomicU64,
}

impl GateTable {
    /// The run of like gates that has `address`.
    pub fn at(&self, address: usize) -> Option<(Range<usize>, Gate)> {
        self.runs.read().get_key_value(&address).map(|(run, &gate)| (run.clone(), gate))
    }

    /// What `range` has of each run, in order.
    pub fn parts(&self, range: &Range<usize>) -> Vec<(Range<usize>, Gate)> {
        self.collect(range, |part, gate| Some((part, gate)))
    }

    /// The addresses of `range` whose gates are wanted.
    pub fn select(&self, range: &Range<usize>, is_wanted: impl Fn(Gate) -> bool) -> RangeSet<usize> {
        self.collect(range, |part, gate| is_wanted(gate).then_some(part))
    }

    /// What `choose` makes of each of those parts. A copy of the whole table could take more memory than is left.
    fn collect<T, C: FromIterator<T>>(
        &self,
        range: &Range<usize>,
        choose: impl Fn(Range<usize>, Gate) -> Option<T>,
    ) -> C {
        if range.is_empty() {
            return C::from_iter(None);
        }
        self.runs
            .read()
            .overlapping(range)
            .filter_map(|(run, &gate)| choose(within(run, range), gate))
            .collect()
    }

    /// How many runs there are.
    pub fn runs(&self) -> usize {
        self.runs.read().len()
    }

    /// How many of them are open. It walks the table.
    pub fn open_runs(&self) -> usize {
        self.runs.read().iter().filter(|(_, gate)| !gate.is_closed()).count()
    }

    /// The parts of `range` that have no gate.
    pub fn gaps(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.runs.read().gaps(range).collect()
    }

    #[inline]
    pub fn has_closed(&self, range: &Range<usize>) -> bool {
        let look = || self.runs.read().overlapping(range).any(|(_, gate)| gate.is_closed());
        self.is_any_closed.load(SeqCst) && !range.is_empty() && look()
    }

    pub fn closed_bytes(&self) -> usize {
        self.bytes(Gate::Empty) + self.bytes(Gate::Shared) + self.bytes(Gate::Own)
    }

    /// What charging the process for all of `range` would add.
    pub fn cost(&self, range: &Range<usize>) -> usize {
        let lengths: Vec<_> = self.collect(range, |part, gate| (!gate.is_charged()).then_some(part.len()));
        lengths.into_iter().sum()
    }

    /// Where `range` has had `bytes` that may be in RAM, or else its end. Each run counts as at least `least`.
    pub fn end_of_first(&self, mut bytes: usize, least: usize, range: &Range<usize>) -> usize {
        for (run, _) in self.runs.read().overlapping(range).filter(|&(_, &gate)| gate != Gate::Empty) {
            let part = within(run, range);
            if part.len() >= bytes {
                return part.start + bytes;
            }
            if least >= bytes {
                return part.end;
            }
            bytes -= part.len().max(least);
        }
        range.end
    }

    pub fn bytes(&self, gate: Gate) -> usize {
        self.bytes[gate as usize].load(SeqCst)
    }

    /// What the process is charged.
    pub fn charged(&self) -> usize {
        self.bytes(Gate::Own) + self.bytes(Gate::Open) + self.bytes(Gate::Copying)
    }

    /// What it may have of its family's pages.
    pub fn shared(&self) -> usize {
        self.bytes(Gate::Shared) + self.bytes(Gate::Copying)
    }

    /// Changes whenever a gate stops being closed.
    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    /// For gates that were closed for a moment, and that the table has never shown so.
    pub fn note_reopening(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    /// Replaces whatever `range` has, in one step.
    pub fn set(&self, range: Range<usize>, new: Option<Gate>) {
        if range.is_empty() {
            return;
        }
        let mut runs = self.runs.write();
        for (run, &old) in runs.overlapping(&range) {
            self.bytes[old as usize].fetch_sub(within(run, &range).len(), SeqCst);
            if old.is_closed() && !new.is_some_and(Gate::is_closed) {
                self.epoch.fetch_add(1, SeqCst);
            }
        }
        match new {
            Some(gate) => {
                self.bytes[gate as usize].fetch_add(range.len(), SeqCst);
                runs.insert(range, gate);
            }
            None => runs.remove(range),
        }
        self.is_any_closed.store(self.closed_bytes() > 0, SeqCst);
    }

    /// Changes each gate that `range` has.
    pub fn update(&self, range: &Range<usize>, change: impl Fn(Gate) -> Gate) {
        let changed: Vec<_> =
            self.collect(range, |part, gate| (change(gate) != gate).then_some((part, gate)));
        for (part, gate) in changed {
            self.set(part, Some(change(gate)));
        }
    }

    /// The kernel has freed the pages of `range`. Returns how many bytes of it stay open.
    pub fn note_emptied(&self, range: &Range<usize>) -> usize {
        self.update(range, |gate| if gate.is_closed() { Gate::Empty } else { Gate::Open });
        self.select(range, |gate| gate == Gate::Open).iter().map(Range::len).sum()
    }
}
