//! Small reads that have come back to the reader, and have yet to be checked and mapped.
//!
//! That takes longer than asking for them, so the reader alone would hold up a program that uses them quickly. But a
//! program that waits leaves its core to a handler, which then takes some of them.

use std::io;

use crossbeam_queue::SegQueue;

use crate::engine::load::Read;
use crate::engine::{Parts, fault};

#[derive(Default)]
pub struct Arrivals(SegQueue<(Read, io::Result<()>)>);

impl Arrivals {
    /// Only the reader adds to them, and it does not sleep until they are empty.
    pub fn add(&self, read: Read, result: io::Result<()>) {
        self.0.push((read, result));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Completes up to `most`, oldest first. Returns whether there were any.
    pub fn complete(&self, parts: &Parts, most: usize) -> bool {
        let oldest = std::iter::from_fn(|| self.0.pop()).take(most);
        oldest.map(|(read, result)| fault::complete(parts, read, result)).count() > 0
    }
}
