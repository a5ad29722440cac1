//! Where a budget's size comes from.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Decides a budget's size. It is asked at every tick of the controller, and must not block.
///
/// An idle pager does not tick, so a grant that changes by itself has to request one.
pub trait Grant: Send + Sync {
    /// The program asks for this size from now on.
    fn request(&self, bytes: usize);

    /// The size until the next call. The pager keeps more if its pins and minimums take more.
    fn renew(&self) -> usize;

    /// Whether the program's faults are to wait, while other processes of its job have their turn.
    fn is_suspended(&self) -> bool {
        false
    }
}

/// Whatever the program last asked for.
#[derive(Default)]
pub struct Fixed(AtomicUsize);

impl Grant for Fixed {
    fn request(&self, bytes: usize) {
        self.0.store(bytes, Relaxed);
    }

    fn renew(&self) -> usize {
        self.0.load(Relaxed)
    }
}
