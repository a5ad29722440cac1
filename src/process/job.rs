//! What an address space asks of the job that its process is part of.

use std::fmt::Arguments;
use std::io;
use std::ops::Range;

use super::client::ProcessClient;
use super::pager::ProcessPager;

/// What a pager is started with.
pub struct PagerRequest<'a> {
    /// What it is to page.
    pub client: &'a ProcessClient,
    /// In a forked child that cannot do without a pager, the descriptors of which that needs copies.
    pub inherited: Option<&'a [i32]>,
    /// Gives a range back to the kernel, for another process that is about to use it. It takes the mmap lock.
    pub admit_visitor: Box<dyn Fn(Range<usize>) + Send>,
}

/// The seam between an address space and whoever shares out the limit. It is called under the mmap lock.
pub trait Job: Send + Sync {
    /// A process with less memory that could be paged is left alone.
    fn least_paged(&self) -> usize;

    /// Whether a process that could page `young` bytes is to start.
    fn is_tight(&self, young: usize) -> bool;

    /// Whether `watch` would add nothing.
    fn is_watching(&self) -> bool;

    /// Has another thread call `on_tight` once that becomes so.
    fn watch(&self, on_tight: Box<dyn FnOnce() + Send>);

    /// Starts a pager whose budget is the whole limit.
    fn start_pager(&self, request: PagerRequest<'_>) -> io::Result<ProcessPager>;

    /// The pager has adopted all that there was, and is to make do with its share from now on.
    fn settle_in(&self, pager: &ProcessPager);

    /// What other processes are using of this one's memory, and so must not be adopted.
    fn visited(&self) -> Vec<Range<usize>>;

    /// A fork is about to share the pager's pages with a child.
    fn note_sharing(&self);

    /// Ends the pager's threads and the watching one, wherever they are.
    ///
    /// # Safety
    /// Nothing may be paged, and they may hold no lock that another thread will take.
    unsafe fn end_threads(&self);

    /// The program's name and the process's id.
    fn process_name(&self) -> String;

    /// Says something that follows the process's name, unless that has been said of a process of the same name.
    fn say_once(&self, predicate: Arguments<'_>);

    /// Says that the process is not paged, and why.
    fn say_not_paged(&self, reason: Arguments<'_>);
}
