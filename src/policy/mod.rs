//! Replacement policies: which resident page leaves when a frame is needed.
//!
//! A policy does no I/O and reads no clock, so the simulator and the live pager drive the same code.

#![forbid(unsafe_code)]

mod adaptive;
mod aging;
mod arc;
mod built_in;
mod clock;
mod clock_dirty;
mod fifo;
mod frequency;
mod nfu;
mod nru;
mod queues;
mod random;
mod ranking;
mod recency;
mod sampling_lag;
mod second_chance;
#[cfg(test)]
mod tests;
mod working_set;
mod wsclock;

pub use self::built_in::{by_name, names};

/// Names a page to a [`Policy`]. A page that leaves and comes back has the same name.
///
/// In the live pager a page may stand for a whole 2 MiB extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(u64);

impl PageId {
    /// The page with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// The page's number.
    pub const fn number(self) -> u64 {
        self.0
    }
}

/// Chooses the pages to evict from one region.
///
/// A page is *listed* from [`insert`](Self::insert) until [`evicted`](Self::evicted) or
/// [`remove`](Self::remove). `insert` is called only for pages that are not listed; `touch`,
/// `set_dirty`, `evicted` and `remove` only for pages that are.
///
/// The simulator reports every reference. The live pager reports a sample of them, evicts in
/// batches ahead of need, and calls the policy on its own threads with the region locked: a policy
/// must not block or touch paged memory, and a panic in it ends the process.
///
/// # Example
///
/// A policy that evicts the page with the lowest number, for data that is read from start to end:
///
/// ```
/// use std::collections::BTreeSet;
/// use pagetide::policy::{PageId, Policy};
///
/// #[derive(Default)]
/// struct LowestFirst(BTreeSet<PageId>);
///
/// impl Policy for LowestFirst {
///     fn insert(&mut self, page: PageId) {
///         self.0.insert(page);
///     }
///     fn touch(&mut self, _: PageId) {}
///     fn victim(&mut self) -> Option<PageId> {
///         self.0.first().copied()
///     }
///     fn remove(&mut self, page: PageId) {
///         self.0.remove(&page);
///     }
/// }
///
/// let mut policy = LowestFirst::default();
/// policy.insert(PageId::new(7));
/// policy.insert(PageId::new(3));
/// assert_eq!(policy.victim(), Some(PageId::new(3)));
/// ```
pub trait Policy: Send {
    /// `page` has become resident, and is clean. The reference that brought it in is not reported
    /// again through [`touch`](Self::touch).
    fn insert(&mut self, page: PageId);

    /// `page` was referenced.
    fn touch(&mut self, page: PageId);

    /// Proposes the next page to evict, which stays listed. `None` only if no page is listed.
    ///
    /// If the pager has reason to believe that the page is in use, it calls
    /// [`touch`](Self::touch) and asks again. A page proposed twice in a row is evicted regardless.
    fn victim(&mut self) -> Option<PageId>;

    /// `page` has left for a reason other than this policy's choice, such as a discard or a pin.
    fn remove(&mut self, page: PageId);

    /// The page that [`victim`](Self::victim) last proposed was evicted.
    fn evicted(&mut self, page: PageId) {
        self.remove(page);
    }

    /// `page` is absent and was referenced. Any evictions that make room for it come next, and then
    /// its [`insert`](Self::insert). The live pager may report other pages in between.
    fn missed(&mut self, page: PageId) {
        let _ = page;
    }

    /// `page` was written to (`true`), or its changes were written back (`false`).
    fn set_dirty(&mut self, page: PageId, dirty: bool) {
        let _ = (page, dirty);
    }

    /// About `frames` pages fit from now on. Called before the first `insert`, and often.
    fn resize(&mut self, frames: usize) {
        let _ = frames;
    }

    /// One sampling period has passed: the timer interrupt of the textbooks. It is rare enough for
    /// a pass over every listed page.
    fn tick(&mut self) {}
}
