//! What `pagetide run` has handed down, and how it is handed on.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::OnceLock;

use pagetide::internals::control_block::{ControlBlock, Directions, VARIABLE};

pub const PRELOAD: &str = "LD_PRELOAD";

static JOB: OnceLock<Job> = OnceLock::new();

pub struct Job {
    pub control_block: &'static ControlBlock,
    pub directions: Directions,
    /// The variable that has the directions, as `NAME=value`.
    pub directions_entry: CString,
    pub library: CString,
    /// Why the job's control block is out of reach, as when the supervisor has ended. `control_block` is then
    /// one of our own.
    pub estrangement: Option<io::Error>,
}

/// The value in an entry of the environment, if it is `name`'s.
pub fn value_of<'a>(name: &str, entry: &'a [u8]) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

impl Job {
    /// `None` if the variables are not those that `pagetide run` has set, or no address space is left.
    pub fn join(directions_entry: &CStr, preloads: &[u8]) -> Option<&'static Self> {
        let directions = Directions::parse(value_of(VARIABLE, directions_entry.to_bytes())?)?;
        let (control_block, estrangement) = match directions.open().and_then(|file| ControlBlock::map(&file))
        {
            Ok(control_block) => (control_block, None),
            Err(cause) => (ControlBlock::unsupervised(&directions).ok()?, Some(cause)),
        };
        let library = CString::new(preloads.split(|&byte| byte == b':').next()?).ok()?;
        Some(JOB.get_or_init(|| Self {
            control_block,
            directions,
            directions_entry: directions_entry.into(),
            library,
            estrangement,
        }))
    }

    pub fn joined() -> Option<&'static Self> {
        JOB.get()
    }

    pub fn get() -> &'static Self {
        Self::joined().expect("nothing is trapped before it is joined")
    }
}
