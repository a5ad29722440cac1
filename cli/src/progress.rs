//! Progress on standard error, for work that turns out to be long.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work that ends sooner than this shows nothing.
const QUIET_START: Duration = Duration::from_millis(500);
/// The time between lines when standard error is a log rather than a terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// A bar on a terminal, which is cleared when dropped; elsewhere a line every few seconds.
pub struct Progress {
    bar: ProgressBar,
    on_terminal: bool,
    next_output: Cell<Instant>,
}

impl Progress {
    /// Starts counting towards `total`, if that is known. `label` says what is counted.
    pub fn new(label: impl Into<String>, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {percent}%, {eta} left",
            None => "{spinner} {msg}: {human_pos}",
        };
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
            .with_message(label.into())
            .with_finish(ProgressFinish::AndClear);
        let on_terminal = io::stderr().is_terminal();
        let delay = if on_terminal { QUIET_START } else { LOG_INTERVAL };
        Self { bar, on_terminal, next_output: Cell::new(Instant::now() + delay) }
    }

    /// Counts `steps` more. It reads the clock, so call it once a batch.
    pub fn advance(&self, steps: u64) {
        self.bar.inc(steps);
        let now = Instant::now();
        if now < self.next_output.get() {
            return;
        }
        self.next_output.set(now + LOG_INTERVAL);
        if !self.on_terminal {
            let total = self.bar.length().map(|total| format!(" of {}", HumanCount(total)));
            let (label, done) = (self.bar.message(), HumanCount(self.bar.position()));
            let _ = writeln!(io::stderr(), "{label}: {done}{}", total.unwrap_or_default());
        } else if self.bar.is_hidden() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
    }
}
