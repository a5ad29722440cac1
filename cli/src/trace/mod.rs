//! Reference strings for the lab, streamed from a file, standard input, the command line or a generator.

mod args;
mod cells;
mod columns;
mod csv;
mod decode;
mod detect;
mod fields;
mod formats;
mod hints;
mod lines;
mod oracle;
mod reader;
#[cfg(test)]
mod tests;
mod workload;

use std::fmt;
use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::{Context, Result, ensure};

pub use args::TraceArgs;

use crate::progress::Progress;

/// About how many references a source hands over at a time.
const BATCH: usize = 16 * 1024;
const BATCHES_AHEAD: usize = 4;

/// One access to one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// Any 64-bit number: the pages of a trace are seldom dense.
    pub page: u64,
    pub write: bool,
}

trait Source: Send {
    /// Appends the next references to the empty `batch`: none only at the end.
    fn fill(&mut self, batch: &mut Vec<Reference>) -> Result<()>;
}

/// Tells the user of something that does not stop the run.
fn note(text: fmt::Arguments) {
    let _ = writeln!(io::stderr(), "pagetide: note: {text}");
}

/// Runs `source` on a thread of its own, as reading a trace costs as much as simulating it. The thread
/// is not joined: it may be waiting for input that is no longer wanted.
fn read_ahead(mut source: Box<dyn Source>) -> Result<Receiver<Result<Vec<Reference>>>> {
    let (sender, receiver) = mpsc::sync_channel(BATCHES_AHEAD);
    let read = move || {
        loop {
            let mut batch = Vec::with_capacity(BATCH);
            let filled = source.fill(&mut batch);
            let is_last = filled.is_err() || batch.is_empty();
            if sender.send(filled.map(|()| batch)).is_err() || is_last {
                return;
            }
        }
    };
    thread::Builder::new().spawn(read).context("cannot start a thread to read the trace")?;
    Ok(receiver)
}

/// What progress through a trace is measured in.
enum Extent {
    References(Option<u64>),
    /// A second handle on the file being read, which shares its offset, and the file's length.
    Bytes(std::fs::File, u64),
}

/// An open trace, which can be read once.
pub struct Trace {
    name: String,
    source: Box<dyn Source>,
    extent: Extent,
}

impl Trace {
    /// What to call the trace in messages and reports.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Streams the trace through `consume`, showing progress. An empty trace is an error.
    pub fn for_each_batch(mut self, mut consume: impl FnMut(&[Reference]) -> Result<()>) -> Result<()> {
        let progress = match self.extent {
            Extent::References(total) => Progress::new("references", total),
            Extent::Bytes(_, length) => Progress::new("bytes read", Some(length)),
        };
        let batches = read_ahead(self.source)?;
        let (mut references, mut shown) = (0, 0);
        loop {
            let batch =
                batches.recv().context("the reader has stopped")?.with_context(|| self.name.clone())?;
            if batch.is_empty() {
                ensure!(references > 0, "{}: the trace holds no references", self.name);
                return Ok(());
            }
            consume(&batch)?;
            references += batch.len() as u64;
            let position = match &mut self.extent {
                Extent::References(_) => references,
                Extent::Bytes(file, _) => io::Seek::stream_position(file)?,
            };
            progress.advance(position.saturating_sub(std::mem::replace(&mut shown, position)));
        }
    }

    /// The whole trace in memory, at 16 bytes a reference, for work that needs several passes.
    pub fn load(self) -> Result<Vec<Reference>> {
        let mut all = Vec::new();
        self.for_each_batch(|batch| {
            all.try_reserve(batch.len()).context("the trace does not fit in memory: use a shorter one")?;
            all.extend_from_slice(batch);
            Ok(())
        })?;
        Ok(all)
    }
}
