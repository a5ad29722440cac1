//! Axes: their range, where their ticks go and how those read.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

/// One axis of a plot. Its range is fitted to the data.
#[derive(Clone)]
pub struct Axis {
    pub(super) label: String,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Linear,
    Log,
    /// Name `i` stands at `-i`, so that the first is on top.
    Categories(Vec<String>),
}

impl Axis {
    /// An evenly spaced axis that includes zero.
    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), kind: Kind::Linear }
    }

    /// A logarithmic axis. Values of zero or less are left out.
    pub fn log(label: impl Into<String>) -> Self {
        Self { label: label.into(), kind: Kind::Log }
    }

    pub(super) fn of_categories(names: Vec<String>) -> Self {
        Self { label: String::new(), kind: Kind::Categories(names) }
    }

    pub(super) fn categories(&self) -> Option<&[String]> {
        match &self.kind {
            Kind::Categories(names) => Some(names),
            _ => None,
        }
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !matches!(self.kind, Kind::Log))
    }

    /// A scale on which all of `values` fit, with a little room at the ends.
    pub(super) fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let (low, high) = values
            .map(|value| (value, value))
            .reduce(|(low, high), (value, _)| (low.min(value), high.max(value)))
            .unwrap_or((1.0, 1.0));
        let range = match &self.kind {
            Kind::Linear if low == 0.0 && high == 0.0 => 0.0..1.0,
            Kind::Linear => low.min(0.0) * 1.08..high.max(0.0) * 1.08,
            Kind::Log => {
                let room = (high / low).powf(0.08).max(1.2);
                low / room..high * room
            }
            Kind::Categories(names) => 0.5 - names.len().max(1) as f64..0.5,
        };
        Scale { kind: self.kind.clone(), range }
    }
}

/// An axis with its range: one coordinate type for plotters, whichever kind the axis is.
#[derive(Clone)]
pub(super) struct Scale {
    kind: Kind,
    range: Range<f64>,
}

impl Scale {
    /// The densest round ticks of a logarithmic axis that are no more than `most`.
    fn log_ticks(&self, most: usize) -> Vec<f64> {
        let decades = self.range.start.log10().floor() as i32..=self.range.end.log10().ceil() as i32;
        let ticks = |multiples: &[f64]| -> Vec<f64> {
            let all =
                decades.clone().flat_map(|decade| multiples.iter().map(move |m| m * 10f64.powi(decade)));
            all.filter(|tick| self.range.contains(tick)).collect()
        };
        let choices: [&[f64]; 2] = [&[1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0], &[1.0, 2.0, 5.0]];
        choices.into_iter().map(ticks).find(|ticks| ticks.len() <= most).unwrap_or_else(|| {
            let powers = ticks(&[1.0]);
            powers.iter().copied().step_by(powers.len().div_ceil(most.max(1)).max(1)).collect()
        })
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        let place = |value: f64| if matches!(self.kind, Kind::Log) { value.ln() } else { value };
        RangedCoordf64::from(place(self.range.start)..place(self.range.end)).map(&place(*value), pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match &self.kind {
            Kind::Linear => RangedCoordf64::from(self.range()).key_points(hint),
            Kind::Log => self.log_ticks(hint.max_num_points()),
            Kind::Categories(names) => (0..names.len()).map(|index| -(index as f64)).collect(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, value: &f64) -> String {
        match &self.kind {
            Kind::Categories(names) => names[-value as usize].clone(),
            _ => short_number(*value),
        }
    }
}

/// Three significant digits: `0.25`, `1500`, `12.3k`, `4M`.
pub(super) fn short_number(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        1e12.. => (value / 1e12, "T"),
        1e9.. => (value / 1e9, "G"),
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        1e-12.. => (value, ""),
        _ => return "0".into(),
    };
    let decimals = (2.0 - scaled.abs().log10().floor()).max(1.0) as usize;
    let digits = format!("{scaled:.decimals$}");
    format!("{}{suffix}", digits.trim_end_matches('0').trim_end_matches('.'))
}
