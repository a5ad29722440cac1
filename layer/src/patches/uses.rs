//! Counts the traps of each site, so that only the busy ones are patched.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// So many traps cost about what a patch does.
const ENOUGH: usize = 32;
/// The count is in the bits of a word that no address has.
const ONE: usize = 1 << 56;

/// Two sites may share a word, and then take turns. A race loses a count, which only delays a patch.
#[unsafe(link_section = ".data.written")]
static COUNTS: [AtomicUsize; 127] = [const { AtomicUsize::new(0) }; 127];

fn word_of(site: usize) -> &'static AtomicUsize {
    &COUNTS[site % COUNTS.len()]
}

/// Returns whether this trap makes the site a busy one. Later traps do not.
pub fn count(site: usize) -> bool {
    let word = word_of(site).load(Relaxed);
    let count = if word % ONE == site { word / ONE } else { 0 };
    if count < ENOUGH {
        word_of(site).store(site + (count + 1) * ONE, Relaxed);
    }
    count + 1 == ENOUGH
}

/// Has the site be tried again after as many more.
pub fn forget(site: usize) {
    word_of(site).store(0, Relaxed);
}
