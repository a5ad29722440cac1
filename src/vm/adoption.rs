//! The contract for paging private anonymous memory that the program has mapped itself, and goes on changing.

use std::io;
use std::ops::Range;

/// How a range is registered.
#[derive(Clone, Copy)]
pub struct Registration {
    pub prot: i32,
    /// It may have huge pages.
    pub huge: bool,
    /// The call that has mapped it has yet to return, so it is likely to have no page. Nothing may rest on that.
    pub is_fresh: bool,
}

/// One thread at a time calls these. Each says which [`Stage`](super::Stage) the range must be in.
///
/// A mechanism keeps no record of the VMAs. Where it must not see one change halfway through its own work, it takes
/// the change as a function, `record`, and calls that at the right moment, unless it fails.
///
/// The program's threads call `suspend`, `note_emptied` and `forget` too, so those must use no descriptor.
pub trait Adoption: Send + Sync {
    /// Has the faults of a range come to us. Its pages stay, and the pinned ones stay within the kernel's reach.
    /// `record` makes it `Surveying`.
    fn register(&self, range: Range<usize>, how: Registration, record: &dyn Fn()) -> io::Result<()>;

    /// From now on absent pages must count against `ulimit -d` no more than they have to, as a guarded one would.
    fn spare_data_limit(&self) {}

    /// The page map of a range is about to be read.
    fn prepare_survey(&self, _: Range<usize>) {}

    /// Says which pages a range has that is about to become `Paged`.
    fn note_survey(&self, _: Range<usize>, _present: &[Range<usize>]) {}

    /// A range that was registered as being fresh has become `Paged`.
    fn settle_fresh(&self, _: Range<usize>) {}

    /// Does what `mprotect` would to a `Paged` range. `record` gives its VMAs the protection.
    ///
    /// # Safety
    /// The program must have asked for it.
    unsafe fn mprotect(&self, range: Range<usize>, prot: i32, record: &dyn Fn()) -> nix::Result<()>;

    /// The kernel is about to free, unmap or move the pages of a `Changing` range.
    fn suspend(&self, _: Range<usize>) {}

    /// The kernel has freed the pages of a suspended range, which is still `Changing`.
    fn note_emptied(&self, _: Range<usize>) {}

    /// A suspended range is no longer mapped.
    fn forget(&self, _: Range<usize>) {}

    /// Undoes `register` for a `Changing` range, which the program has mapped with `prot`.
    ///
    /// # Safety
    /// The pages that are absent must be zeros.
    unsafe fn unregister(&self, range: Range<usize>, prot: i32) -> io::Result<()>;

    /// A fork follows, after which the child gives the paged ranges their protection again.
    fn prepare_fork(&self) {}
}
