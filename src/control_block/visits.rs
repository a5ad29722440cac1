//! How one process of a job gets at another's memory, with `process_vm_readv` or through /proc.
//!
//! The kernel does not fault for such an access, so the pager would never hear of it. A *visitor* therefore
//! posts the range first, and then looks at the target's account. A process says there that it pages first, and then
//! reads the visits before it adopts anything. So either the visitor sees that, and summons it to give the range back
//! to the kernel, or the process sees the visit, and leaves the range alone. A closed gate stops only a write, so a
//! process without a pager is summoned only for those.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use crate::sys::shared_futex::Futex;

const MOST_VISITS: usize = 128;
const MOST_BIRTHS: usize = 128;
/// No process id has this bit.
const UNBORN: u32 = 1 << 31;

/// One thread's use of a range of some process's memory.
#[repr(C)]
pub struct Visit {
    /// Zero in a free entry.
    visitor: AtomicU32,
    /// Any thread of the process. It is not zero only while the range is valid.
    target: AtomicU32,
    start: AtomicUsize,
    end: AtomicUsize,
    /// Counts the entry's visits, so that a late grant is not taken for the next one's.
    ticket: AtomicU32,
    granted: AtomicU32,
    /// Woken by the target.
    pub futex: Futex,
}

impl Visit {
    /// The target and the range, unless the entry is free.
    pub fn wish(&self) -> Option<(u32, Range<usize>)> {
        let target = self.target.load(SeqCst);
        (target != 0).then(|| (target, self.start.load(SeqCst)..self.end.load(SeqCst)))
    }

    /// Whether the visitor may go ahead.
    pub fn is_granted(&self) -> bool {
        self.granted.load(SeqCst) == self.ticket.load(SeqCst)
    }

    /// For the target. `prepare` gets the target and the range, and returns whether it has made them ready.
    pub fn grant(&self, prepare: impl FnOnce(u32, Range<usize>) -> bool) {
        let ticket = self.ticket.load(SeqCst);
        if !self.is_granted() && self.wish().is_some_and(|(target, range)| prepare(target, range)) {
            self.granted.store(ticket, SeqCst);
            self.futex.wake_all();
        }
    }

    /// Frees the entry.
    pub fn end(&self) {
        self.target.store(0, SeqCst);
        self.visitor.store(0, SeqCst);
    }
}

/// A forked child of a paging parent, until it has put its memory in order. Visitors wait for it.
#[derive(Clone, Copy)]
pub struct Birth<'a> {
    cell: &'a AtomicU32,
    unborn: u32,
}

impl Birth<'_> {
    /// For the parent, before its program learns the child's id. With zero, there is no child.
    pub fn name(self, child: u32) {
        let _ = self.cell.compare_exchange(self.unborn, child, SeqCst, SeqCst);
    }

    /// For the child, once its account shows whether it pages.
    pub fn end(self) {
        self.cell.store(0, SeqCst);
    }
}

/// All zeros is an empty one.
#[repr(C)]
pub struct Visits {
    entries: [Visit; MOST_VISITS],
    births: [AtomicU32; MOST_BIRTHS],
}

/// Finds a cell that is free, or else one of a thread that `has_gone`, and puts `id` in it.
fn claim<'a>(
    cells: impl Iterator<Item = &'a AtomicU32> + Clone,
    id: u32,
    has_gone: impl Fn(u32) -> bool,
) -> Option<usize> {
    let take = |cell: &AtomicU32, old| cell.compare_exchange(old, id, SeqCst, SeqCst).is_ok();
    let inherit = |cell: &AtomicU32| {
        let old = cell.load(SeqCst);
        (old == 0 || has_gone(old & !UNBORN)) && take(cell, old)
    };
    cells.clone().position(|cell| take(cell, 0)).or_else(|| cells.clone().position(inherit))
}

impl Visits {
    /// Every entry, free or not.
    pub fn all(&self) -> &[Visit] {
        &self.entries
    }

    /// `None` while every entry is in use.
    pub fn post(
        &self,
        visitor: u32,
        target: u32,
        range: Range<usize>,
        has_gone: impl Fn(u32) -> bool,
    ) -> Option<&Visit> {
        let visit = &self.entries[claim(self.entries.iter().map(|entry| &entry.visitor), visitor, has_gone)?];
        visit.target.store(0, SeqCst);
        visit.start.store(range.start, SeqCst);
        visit.end.store(range.end, SeqCst);
        visit.target.store(target, SeqCst);
        visit.ticket.fetch_add(1, SeqCst);
        Some(visit)
    }

    /// For the thread `parent`, which is about to fork. `None` while too many children are starting.
    pub fn expect_birth(&self, parent: u32, has_gone: impl Fn(u32) -> bool) -> Option<Birth<'_>> {
        // One that a killed child has left would be taken for that of the next process with its id.
        for cell in &self.births {
            let id = cell.load(SeqCst);
            if id != 0 && has_gone(id & !UNBORN) {
                let _ = cell.compare_exchange(id, 0, SeqCst, SeqCst);
            }
        }
        let unborn = parent | UNBORN;
        claim(self.births.iter(), unborn, has_gone).map(|index| Birth { cell: &self.births[index], unborn })
    }

    /// Whether `process` is such a child.
    pub fn is_being_born(&self, process: u32) -> bool {
        self.births.iter().any(|cell| cell.load(SeqCst) == process)
    }
}
