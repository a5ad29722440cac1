//! What an address space asks of the kernel, on the program's own threads.

use std::ops::Range;

use crate::sys::mm::MapCalls;
use crate::sys::usage::Usage;

/// What a system call has returned.
pub type Answer = nix::Result<usize>;

/// The seam between an address space and the kernel.
pub trait Kernel: Send + Sync {
    /// Calls that are made as if by the program: the kernel chooses any address that is left open.
    fn calls(&self) -> &dyn MapCalls;

    /// Faults on each page of `range`, for a write if `writes` is set and the program allows that. Stops at the
    /// first page that the program could not read. It may wait for the pager, so the caller holds no lock.
    fn touch(&self, range: Range<usize>, writes: bool);

    /// The runs of `range` that are in RAM.
    fn resident_runs(&self, range: &Range<usize>) -> Vec<Range<usize>>;

    /// The runs of `ranges` that no other process has, if the kernel says.
    fn exclusive_runs(&self, ranges: &[Range<usize>]) -> Option<Vec<Range<usize>>>;

    /// What the process has in all, if the kernel says. The pager's threads may ask this too.
    fn usage(&self) -> Option<Usage>;

    /// That of the calling thread's process.
    fn process_id(&self) -> u32;
}
