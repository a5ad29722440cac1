//! Rows repeated over a range of one setting.

use std::fmt;

use clap::ValueEnum;
use pagetide::internals::format_size;
use serde::Serialize;

use super::catalog::{self, Row, System};
use super::results::RowResult;
use super::setup::{SMALLEST_CHOSEN_BUDGET, Setup};

const SCALE: usize = 10;
/// How much of its ratio to the device a row must keep at the larger scale.
pub const RATIO_KEPT_AT_SCALE: f64 = 0.8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Sweep {
    /// 4K to 2M, on scan, fill and random
    PageSize,
    /// 1/32 to 1/2 of the size, on scan and sort
    Budget,
    /// 1 to 32, on random-8
    Threads,
    /// Ten times the size and budget, on the rows that the device runs
    Scale,
}

impl Sweep {
    /// The part of `selection` that this sweep repeats: its rows, on pagetide and the peers.
    pub fn narrow(self, selection: &[(Row, Vec<System>)]) -> Vec<(Row, Vec<System>)> {
        let repeats = |row| match self {
            Self::PageSize => matches!(row, Row::Scan | Row::Fill | Row::Random),
            Self::Budget => matches!(row, Row::Scan | Row::Sort),
            Self::Threads => row == Row::RandomThreaded,
            Self::Scale => System::Device.runs(row),
        };
        let mut narrowed = selection.to_vec();
        narrowed.retain_mut(|(row, systems)| {
            systems.retain(|system| system.is_region() || self != Self::Scale && system.is_peer_in(*row));
            let wanted = repeats(*row) && systems.iter().any(|system| system.is_region());
            systems.extend((self == Self::Scale).then_some(System::Device));
            wanted
        });
        narrowed
    }

    /// Each value of the setting, with the setup that has it.
    pub fn points(self, base: &Setup) -> Vec<(usize, Setup)> {
        let size = base.size_bytes;
        let mut values = match self {
            Self::PageSize => vec![4 << 10, 16 << 10, 64 << 10, 512 << 10, 2 << 20],
            Self::Budget => [32, 16, 8, 4, 2].map(|part| (size / part).max(SMALLEST_CHOSEN_BUDGET)).to_vec(),
            Self::Threads => vec![1, 2, 4, 8, 16, 32],
            Self::Scale => vec![size, size.saturating_mul(SCALE)],
        };
        values.dedup();
        let with = |value| {
            let mut setup = base.clone();
            match self {
                Self::PageSize => setup.page_size_bytes = Some(value),
                Self::Budget => setup.budget_bytes = value,
                Self::Threads => setup.threads = value,
                Self::Scale => {
                    (setup.size_bytes, setup.budget_bytes) =
                        (value, base.budget_bytes.saturating_mul(value / size))
                }
            }
            (value, setup)
        };
        values.into_iter().map(with).collect()
    }

    pub fn show(self, value: usize) -> String {
        if self == Self::Threads { value.to_string() } else { format_size(value as u64) }
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        catalog::write_name(self, f)
    }
}

#[derive(Serialize)]
pub struct SweepResult {
    pub sweep: Sweep,
    pub points: Vec<Point>,
    pub scaling: Vec<Scaling>,
    /// Why the sweep stopped before its last point, if it did.
    pub cut_short: Option<String>,
}

#[derive(Serialize)]
pub struct Point {
    pub value: usize,
    pub rows: Vec<RowResult>,
}

/// A region's speed over the device's, at the chosen size and at ten times that.
#[derive(Serialize)]
pub struct Scaling {
    pub row: Row,
    pub system: System,
    pub ratio: f64,
    pub scaled_ratio: f64,
    pub passed: bool,
}

impl SweepResult {
    pub fn new(sweep: Sweep, points: Vec<Point>, cut_short: Option<String>) -> Self {
        let mut scaling = Vec::new();
        if let (Sweep::Scale, [small, large]) = (sweep, points.as_slice()) {
            for (small, large) in small.rows.iter().zip(&large.rows) {
                scaling.extend([System::Anon, System::File].into_iter().filter_map(|system| {
                    let over_device = |row: &RowResult| Some(row.rate(system)? / row.rate(System::Device)?);
                    let (ratio, scaled_ratio) = (over_device(small)?, over_device(large)?);
                    let passed = scaled_ratio >= RATIO_KEPT_AT_SCALE * ratio;
                    Some(Scaling { row: small.row, system, ratio, scaled_ratio, passed })
                }));
            }
        }
        Self { sweep, points, scaling, cut_short }
    }

    /// For each row, its result at each value of the setting.
    pub fn by_row(&self) -> Vec<Vec<(usize, &RowResult)>> {
        let rows = self.points.first().map_or(0, |point| point.rows.len());
        (0..rows)
            .map(|row| self.points.iter().map(|point| (point.value, &point.rows[row])).collect())
            .collect()
    }
}
