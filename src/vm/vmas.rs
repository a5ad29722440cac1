//! What a mechanism may know of the VMAs that it pages. The table itself is its owner's.

use std::ops::Range;

/// How far a VMA is the pager's.
///
/// ```text
///   Unpaged --> Surveying --> Paged --> Draining --> Changing --> Unpaged, or unmapped
///                  ^            ^                      | |
///                  |            '--- as it was, -------' |
///                  |                 or emptied          |
///                  '-------------- moved ----------------'
/// ```
///
/// What cannot be given back to the kernel yet goes from `Draining` straight back to `Paged`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// The kernel alone serves its faults.
    #[default]
    Unpaged,
    /// Its faults come to us, but nobody has looked yet which pages it has. Any page may have the program's bytes,
    /// so none may be taken for a hole. Threads that fault here wait.
    Surveying,
    /// The engine knows every page, and loads and evicts them.
    Paged,
    /// The engine begins nothing new here, and is finishing what it has begun.
    Draining,
    /// A system call is changing it, so it may be gone already. Nobody else touches it.
    Changing,
}

impl Stage {
    /// Whether a mechanism may change the protection of its pages.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Surveying | Self::Paged | Self::Draining)
    }

    /// Whether a page that is not known to be there is known not to be, and the mechanism may map over it.
    pub fn is_surveyed(self) -> bool {
        matches!(self, Self::Paged | Self::Draining)
    }
}

/// A VMA that is not [`Stage::Unpaged`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PagedVma {
    /// What the program has asked for.
    pub prot: i32,
    pub stage: Stage,
}

/// A table of VMAs, for reading.
pub trait Vmas: Send + Sync {
    /// What `range` has of each, in order.
    fn paged_in(&self, range: &Range<usize>) -> Vec<(Range<usize>, PagedVma)>;

    /// The one that has `address`, whole.
    fn paged_at(&self, address: usize) -> Option<(Range<usize>, PagedVma)>;
}
