//! What other threads share with the one that runs the controller.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::base::error::{Error, ErrorKind, Result};
use crate::control::Demand;
use crate::store::Doorbell;

/// The lengths that a turn of load control may have.
const TURNS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(60);

pub struct Regulation {
    doorbell: Arc<Doorbell>,
    /// A tick is wanted soon, whatever the controller has scheduled.
    is_requested: AtomicBool,
    /// No tick is scheduled, so a miss must ask for one.
    is_asleep: AtomicBool,
    is_thrashing: AtomicBool,
    /// Zero while load control is off.
    turn: AtomicU64,
    listener: OnceLock<Listener>,
}

/// Hears what each area tells the controller.
pub type Listener = Box<dyn Fn(&Demand) + Send + Sync>;

impl Regulation {
    pub fn new(doorbell: Arc<Doorbell>) -> Self {
        Self {
            doorbell,
            is_requested: Default::default(),
            is_asleep: Default::default(),
            is_thrashing: Default::default(),
            turn: Default::default(),
            listener: Default::default(),
        }
    }

    pub fn listen(&self, listener: Listener) {
        self.listener.get_or_init(|| listener);
    }

    pub fn announce(&self, demands: &[Demand]) {
        self.listener.get().inspect(|listener| demands.iter().for_each(listener));
    }

    pub fn request_tick(&self) {
        self.is_requested.store(true, SeqCst);
        self.doorbell.ring();
    }

    pub fn note_miss(&self) {
        if self.is_asleep.swap(false, SeqCst) {
            self.request_tick();
        }
    }

    /// Whether `note_miss` would wake the controller.
    pub fn is_asleep(&self) -> bool {
        self.is_asleep.load(SeqCst)
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested.load(SeqCst)
    }

    /// Returns the length of a turn, if load control is on.
    pub fn begin_tick(&self) -> Option<Duration> {
        self.is_requested.store(false, SeqCst);
        // Set first, so that a miss during the tick is not slept through.
        self.is_asleep.store(true, SeqCst);
        Some(Duration::from_nanos(self.turn.load(SeqCst))).filter(|turn| !turn.is_zero())
    }

    pub fn end_tick(&self, is_thrashing: bool, is_last: bool) {
        self.is_thrashing.store(is_thrashing, SeqCst);
        self.is_asleep.fetch_and(is_last, SeqCst);
    }

    pub fn is_thrashing(&self) -> bool {
        self.is_thrashing.load(SeqCst)
    }

    pub fn set_load_control(&self, turn: Option<Duration>) -> Result<()> {
        if let Some(turn) = turn.filter(|turn| !TURNS.contains(turn)) {
            let message = format!("a load control turn of {turn:?} will not do; give one from 10ms to 60s");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        self.turn.store(turn.map_or(0, |turn| turn.as_nanos() as u64), SeqCst);
        self.request_tick();
        Ok(())
    }
}
