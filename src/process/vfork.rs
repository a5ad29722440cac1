//! Children that run in their parent's memory, as after `vfork`, and so depend on its pager.

use std::sync::Arc;
use std::time::Duration;

use super::address_space::AddressSpace;
use super::growth::{self, Pause};

/// A child that is spawned as its parent ends runs its program well within this, unless something delays it.
const SPAWNING: Duration = Duration::from_secs(1);

/// Counts one thread of another process that runs in an address space.
pub struct Borrower(Arc<AddressSpace>);

impl Borrower {
    /// For the parent, before it makes the child.
    pub fn new(space: &Arc<AddressSpace>) -> Self {
        *space.borrowers.lock() += 1;
        Self(space.clone())
    }
}

impl Drop for Borrower {
    fn drop(&mut self) {
        *self.0.borrowers.lock() -= 1;
        self.0.borrowers.notify();
    }
}

/// For a call that ends the process or runs another program, and so ends the pager. Borrowers must do without that.
/// The result must last until the call has failed.
pub fn provide_for_borrowers(space: &Arc<AddressSpace>) -> Option<Pause> {
    // A borrower takes no lock here, since the owner's threads may have been killed with it.
    if !space.is_owner() || !space.has_borrowers() {
        return None;
    }
    let pause = Pause::new(space);
    if space.is_paging() {
        let left = *space.borrowers.lock_when(SPAWNING, |&count| count == 0);
        if left > 0 {
            growth::stop_paging(
                space,
                "it is ending, and a child that it has spawned still runs in its memory",
            );
        }
    }
    Some(pause)
}
