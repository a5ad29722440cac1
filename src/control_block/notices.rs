//! Lines that the job's processes have the supervisor print.
//!
//! A process's own standard error is the program's. It may be a pipe that another program parses, or be closed
//! and its number be that of a data file by now.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::sys::sched::now;
use crate::sys::shared_futex::Futex;

const BUFFERS: usize = 16;
const LONGEST: usize = 1016;
const TOPICS: usize = 128;
/// A supervisor looks several times in this while. One that does not has ended, or is stopped.
const PATIENCE: Duration = Duration::from_secs(1);

/// The low bits of a buffer's state. The others count its uses, so that a writer knows its own line.
const STAGE: u64 = 3;
const FREE: u64 = 0;
const WRITING: u64 = 1;
const POSTED: u64 = 2;
const PRINTING: u64 = 3;

/// Room for one line.
#[repr(C)]
struct Buffer {
    state: AtomicU64,
    /// It ends with a zero, unless it fills this.
    text: [AtomicU8; LONGEST],
}

impl Buffer {
    /// Moves on by `steps` stages, if the state is still `state`. After the last stage comes the next use.
    fn advance(&self, state: u64, steps: u64) -> bool {
        self.state.compare_exchange(state, state + steps, SeqCst, SeqCst).is_ok()
    }
}

/// All zeros is an empty one.
#[repr(C)]
pub struct Notices {
    buffers: [Buffer; BUFFERS],
    printed: Futex,
    /// The hashes of what has been said.
    topics: [AtomicU64; TOPICS],
}

impl Notices {
    /// Whether no process has raised `topic` before. A job that has raised very many has said enough.
    pub fn is_new(&self, topic: impl Hash) -> bool {
        let hash = rustc_hash::FxBuildHasher.hash_one(topic).max(1);
        for cell in &self.topics {
            match cell.compare_exchange(0, hash, SeqCst, SeqCst) {
                Ok(_) => return true,
                Err(other) if other == hash => return false,
                Err(_) => {}
            }
        }
        false
    }

    /// Returns the buffer and its state.
    fn write(&self, line: &str) -> Option<(&Buffer, u64)> {
        let (buffer, free) = self.buffers.iter().find_map(|buffer| {
            let state = buffer.state.load(SeqCst);
            (state & STAGE == FREE && buffer.advance(state, WRITING)).then_some((buffer, state))
        })?;
        for (cell, byte) in buffer.text.iter().zip(line.bytes().chain([0])) {
            cell.store(byte, SeqCst);
        }
        buffer.state.store(free + POSTED, SeqCst);
        Some((buffer, free + POSTED))
    }

    /// Leaves a line to be printed. False if there is no room.
    pub fn post(&self, line: &str) -> bool {
        self.write(line).is_some()
    }

    /// As `post`, and waits for it to be printed. False if that has not begun in time, and then it never will.
    pub fn deliver(&self, line: &str) -> bool {
        let Some((buffer, posted)) = self.write(line) else { return false };
        let deadline = now() + PATIENCE.as_nanos() as u64;
        loop {
            let sequence = self.printed.sequence();
            if buffer.state.load(SeqCst) > posted - POSTED + PRINTING {
                return true;
            }
            let Some(left) = deadline.checked_sub(now()) else { return !buffer.advance(posted, 2) };
            self.printed.wait(sequence, Duration::from_nanos(left));
        }
    }

    /// Whether any line is to be printed.
    pub fn waiting(&self) -> bool {
        self.buffers.iter().any(|buffer| buffer.state.load(SeqCst) & STAGE == POSTED)
    }

    /// For the supervisor: gives each waiting line to `print`.
    pub fn drain(&self, mut print: impl FnMut(&str)) {
        for buffer in &self.buffers {
            let state = buffer.state.load(SeqCst);
            if state & STAGE == POSTED && buffer.advance(state, 1) {
                let bytes = buffer.text.iter().map(|cell| cell.load(SeqCst)).take_while(|&byte| byte != 0);
                print(String::from_utf8_lossy(&Vec::from_iter(bytes)).trim_end());
                buffer.advance(state + 1, 1);
                self.printed.wake_all();
            }
        }
    }
}
