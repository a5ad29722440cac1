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
    pub invitation: Invitation,
    /// Why the job's control block is out of reach, as when the supervisor has ended. `control_block` is then
    /// one of our own.
    pub estrangement: Option<io::Error>,
}

/// The value in an entry of the environment, if it is `name`'s.
pub fn value_of<'a>(name: &str, entry: &'a [u8]) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

/// What the next program needs to join the job.
pub struct Invitation {
    /// The layer's file.
    pub library: CString,
    /// The variable that has the directions, as `NAME=value`.
    pub directions_entry: CString,
}

impl Invitation {
    /// `preloads` is the value of `LD_PRELOAD`, which has the layer first.
    pub fn in_variables(directions_entry: &CStr, preloads: &[u8]) -> Option<Self> {
        let library = CString::new(preloads.split(|&byte| byte == b':').next()?).ok()?;
        Some(Self { library, directions_entry: directions_entry.into() })
    }
}

impl Job {
    /// `None` if the invitation is not from `pagetide run`, or no address space is left.
    pub fn join(invitation: Invitation) -> Option<&'static Self> {
        let directions = Directions::parse(value_of(VARIABLE, invitation.directions_entry.to_bytes())?)?;
        let (control_block, estrangement) = match directions.open().and_then(|file| ControlBlock::map(&file))
        {
            Ok(control_block) => (control_block, None),
            Err(cause) => (ControlBlock::unsupervised(&directions).ok()?, Some(cause)),
        };
        Some(JOB.get_or_init(|| Self { control_block, directions, invitation, estrangement }))
    }

    pub fn joined() -> Option<&'static Self> {
        JOB.get()
    }

    pub fn get() -> &'static Self {
        Self::joined().expect("nothing is trapped before it is joined")
    }
}
