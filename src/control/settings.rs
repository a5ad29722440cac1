//! What a program can choose about the division of the budget.

use std::time::Duration;

/// Settings of page-fault-frequency control for one region.
///
/// A region's *allowance* is the RAM it may keep when RAM is short. Once an interval, a region that
/// faults faster than the upper threshold gains frames, and one that faults slower than the lower
/// threshold gives them up to any region that needs them. The defaults need no tuning.
///
/// ```
/// use std::time::Duration;
///
/// let pff = pagetide::Pff::new()
///     .thresholds(50.0, 500.0)
///     .interval(Duration::from_millis(50))
///     .shrink_regardless(true);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Pff {
    pub(crate) lower: f64,
    pub(crate) upper: f64,
    pub(crate) interval: Duration,
    pub(crate) step: Option<usize>,
    pub(crate) plain: bool,
    pub(crate) shrink_regardless: bool,
}

impl Default for Pff {
    fn default() -> Self {
        Self::new()
    }
}

impl Pff {
    /// The default settings.
    pub const fn new() -> Self {
        Self {
            lower: 10.0,
            upper: 100.0,
            interval: Duration::from_millis(100),
            step: None,
            plain: false,
            shrink_regardless: false,
        }
    }

    /// The thresholds, in faults a second: 10 and 100 by default. Every page brought in counts as a
    /// fault, including one that is read ahead.
    pub const fn thresholds(mut self, lower: f64, upper: f64) -> Self {
        self.lower = lower;
        self.upper = upper;
        self
    }

    /// How often the fault rate is measured and acted on: 100 ms by default, and 1 ms at least.
    pub const fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// The most bytes that the fault rate moves the allowance by in one interval, rounded up to
    /// whole pages: an eighth of the budget by default.
    pub const fn step(mut self, bytes: usize) -> Self {
        self.step = Some(bytes);
        self
    }

    /// Acts on the fault rate alone, as in the textbooks, which feeds a region that only streams.
    ///
    /// By default a region gains frames only if evicted pages come back soon enough for more frames
    /// to have kept them, and frames move to the region where they save the most faults.
    pub const fn plain(mut self, plain: bool) -> Self {
        self.plain = plain;
        self
    }

    /// Gives frames up below the lower threshold even if no other region needs them, returning RAM
    /// to the system. The allowance is then a hard limit. Off by default.
    pub const fn shrink_regardless(mut self, shrink: bool) -> Self {
        self.shrink_regardless = shrink;
        self
    }
}

/// Says what is wrong with these settings, if anything.
pub fn validate(pff: &Pff) -> Result<(), String> {
    let Pff { lower, upper, interval, step, .. } = *pff;
    if let Some(bad) = [lower, upper].into_iter().find(|rate| rate.is_nan() || *rate < 0.0) {
        Err(format!("a PFF threshold is {bad}; give a number of faults a second, zero or more"))
    } else if lower > upper {
        Err(format!("the lower PFF threshold ({lower}) is above the upper one ({upper}); swap them"))
    } else if interval < Duration::from_millis(1) {
        Err(format!("the PFF interval is {interval:?}; give 1ms or more"))
    } else if step == Some(0) {
        Err("the PFF step is zero; give a page or more".to_owned())
    } else {
        Ok(())
    }
}

/// Which region loses a page when the budget is full. Every mode honours the regions' minimums and
/// maximums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Replacement {
    /// The region furthest over its allowance, which [`Pff`] sets. Any region may use free frames.
    #[default]
    Local,
    /// Any region, as if all pages were in one pool: a region that faults fast takes from the rest.
    Global,
    /// The region of lowest priority that is above its minimum. Among equals, as `Local`.
    Priority,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_settings_are_named() {
        assert_eq!(validate(&Pff::new().thresholds(0.0, f64::INFINITY)), Ok(()));
        for (pff, cause) in [
            (Pff::new().thresholds(5.0, 4.0), "above the upper"),
            (Pff::new().thresholds(1.0, f64::NAN), "NaN"),
            (Pff::new().thresholds(-1.0, 4.0), "is -1"),
            (Pff::new().interval(Duration::ZERO), "interval"),
            (Pff::new().step(0), "step"),
        ] {
            assert!(validate(&pff).unwrap_err().contains(cause), "{pff:?}");
        }
    }
}
