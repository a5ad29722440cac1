//! The program's memory: what it has mapped, what the pager has of that, and what the kernel is using.

mod changes;
mod fork;
pub mod mappings;
mod pager;
pub mod pins;
pub mod robust;
pub mod visit;
mod watcher;

use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use pagetide::internals::{Monitor, lock};

use self::changes::{Changes, State};
use self::mappings::{Kind, Mappings};
use self::pager::Shared;
use crate::arch::PAGE;
use crate::kernel::{access, change_mask, end_by};
use crate::messages;

pub const EVERYTHING: Range<usize> = 0..usize::MAX;
/// A child that is spawned as its parent ends runs its program well within this, unless something holds it up.
const SPAWNING: Duration = Duration::from_secs(1);

/// Counts one thread of another process that runs in a [`Memory`].
pub struct Borrower(&'static Memory);

impl Drop for Borrower {
    fn drop(&mut self) {
        *self.0.borrowers.lock() -= 1;
        self.0.borrowers.notify();
    }
}

/// Keeps the pager of a [`Memory`] from adopting anything. Whoever drops it must not have that locked.
pub struct Pause(&'static Memory);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.lock().resume();
    }
}

/// One address space. It lasts as long as the process.
pub struct Memory {
    process: u32,
    shared: Shared,
    state: Mutex<State>,
    borrowers: Monitor<usize>,
}

impl Memory {
    fn new(mappings: Mappings) -> &'static Self {
        let state = Mutex::new(State::new(mappings));
        Box::leak(Box::new(Self {
            process: std::process::id(),
            shared: Shared::default(),
            state,
            borrowers: Monitor::default(),
        }))
    }

    /// For a program whose only data so far is its `zeroed` variables.
    pub fn at_start(zeroed: impl Iterator<Item = Range<usize>>) -> &'static Self {
        let (mut mappings, kind) = (Mappings::default(), Kind::data());
        zeroed.for_each(|range| {
            mappings.set(range.start.next_multiple_of(PAGE)..range.end / PAGE * PAGE, Some(kind))
        });
        Self::new(mappings)
    }

    /// False in a child that only borrows the memory, as after `vfork`.
    pub fn is_this_process(&self) -> bool {
        self.process == std::process::id()
    }

    pub fn is_paging(&self) -> bool {
        self.shared.is_paging()
    }

    /// Has the pages of `range` stay in RAM, and writable if the kernel `writes`. No lock may be held.
    pub fn pin(&self, range: &Range<usize>, writes: bool) {
        if !range.is_empty() {
            self.shared.holds.hold(range);
            self.shared.adopted(range).into_iter().for_each(|part| access::touch(part, writes));
            self.require_pager();
        }
    }

    /// Whether any of `range` is the pager's.
    pub fn is_paged(&self, range: &Range<usize>) -> bool {
        !self.shared.adopted(range).is_empty()
    }

    /// Ends a borrower whose owner has been killed, pager and all. Its absent pages would read as zeros, or never
    /// come. Whatever it has read before this has passed was right, and nothing leaves it without a system call.
    pub fn require_pager(&self) {
        if self.shared.has_lost_pager() {
            self.note_owners_end();
        }
    }

    /// For a borrower. The owner's threads may have died with any lock, so this takes none and allocates nothing.
    pub fn note_owners_end(&self) {
        if self.is_paging() {
            // The end of each of the owner's threads may bring another signal, and with it the message again.
            change_mask(libc::SIG_SETMASK, u64::MAX);
            messages::print(
                "pagetide: a child runs in the paged memory of a parent that has been killed; run it again; ending the \
                 process\n",
            );
            end_by(libc::SIGABRT)
        }
    }

    pub fn borrow(&'static self) -> Borrower {
        *self.borrowers.lock() += 1;
        Borrower(self)
    }

    pub fn pause(&'static self) -> Pause {
        self.lock().pause();
        Pause(self)
    }

    /// For a call that ends this process or runs another program, and so ends the pager. Children that run in its
    /// memory must do without that.
    pub fn provide_for_borrowers(&'static self) -> Option<Pause> {
        if *self.borrowers.lock() == 0 || !self.is_this_process() {
            return None;
        }
        let pause = self.pause();
        if self.is_paging() && *self.borrowers.lock_when(SPAWNING, |&count| count == 0) != 0 {
            self.lock().stop_paging("it is ending, and a child that it has spawned still runs in its memory");
        }
        Some(pause)
    }

    pub fn unpin(&self, range: &Range<usize>) {
        if !range.is_empty() {
            self.shared.holds.release(range);
        }
    }

    /// The program's memory must not be touched meanwhile.
    pub fn lock(&'static self) -> Changes {
        Changes::new(self, lock(&self.state))
    }

    /// It comes back with the next review.
    pub fn dismiss_watcher(&self) {
        let watcher = self.is_this_process().then(|| lock(&self.state).take_watcher());
        watcher.flatten().into_iter().for_each(|watcher| watcher.dismiss());
    }
}
