//! What an address space asks of the job that its process is part of.

use std::fmt::Arguments;
use std::io;
use std::ops::Range;

use super::client::ProcessClient;
use super::keeper::Keeper;
use super::pager::ProcessPager;
use crate::credit::{Credit, Peers};

/// What a pager is started with.
pub struct PagerRequest<'a> {
    /// What it is to page.
    pub client: &'a ProcessClient,
    /// Its first one.
    pub budget: usize,
    /// In a forked child that cannot do without a pager, the descriptors of which that needs copies.
    pub inherited: Option<&'a [i32]>,
    /// For one of its threads to call whenever the account is summoned. It takes the mmap lock.
    pub attend: Box<dyn Fn() + Send>,
}

/// The seam between an address space and the machine that its job runs on.
pub trait Job: Peers {
    /// The address space's own.
    fn credit(&self) -> Credit;

    /// Starts a pager. It is called under the mmap lock.
    fn start_pager(&self, request: PagerRequest<'_>) -> io::Result<ProcessPager>;

    /// Has one of the pager's threads take the keeper's steps from now on.
    fn settle_in(&self, pager: &ProcessPager, keeper: Keeper);

    /// What other processes are using of this one's memory, and so must be neither adopted nor closed.
    fn visited(&self) -> Vec<Range<usize>>;

    /// Lets the waiting visitors in, each once `admit` has made its range ready.
    fn grant_visits(&self, admit: &dyn Fn(Range<usize>));

    /// Ends the pager's threads, wherever they are.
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
