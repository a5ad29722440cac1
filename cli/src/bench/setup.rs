//! The settings of a run, and the size of each row that follows from them.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::catalog::Row;
use super::pattern::PAGE;

/// The least budget that the benchmark picks by itself.
pub const SMALLEST_CHOSEN_BUDGET: usize = 16 << 20;
/// How many pages ahead of its reads the gather row hints.
pub const GATHER_AHEAD: usize = 64;
pub const LOOP_PASSES: usize = 10;
pub const RESIDENT_PASSES: usize = 16;
pub const RESIDENT_READS_PER_PAGE: usize = 256;
/// At this rate FIFO loses a fifth of the hot reads, LRU 2%, and a scan-resistant policy none.
pub const HOT_READS_PER_SCANNED_PAGE: usize = 4;
/// The lengths of hot-and-scan's warm-up and of its measurement, in budgets scanned.
pub const HOT_WARM_UP_BUDGETS: usize = 2;
pub const HOT_MEASURED_BUDGETS: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub size_bytes: usize,
    pub budget_bytes: usize,
    pub threads: usize,
    pub page_size_bytes: Option<usize>,
    pub policy: Option<String>,
    pub sample_percent: f64,
    pub dir: PathBuf,
}

impl Setup {
    /// The bytes of data that `row` works on, in whole pages.
    pub fn len(&self, row: Row) -> usize {
        let len = match row {
            Row::ResidentScan | Row::ResidentRandom => self.budget_bytes / 2,
            Row::Sort => self.size_bytes / 2,
            Row::Loop => self.budget_bytes / 4 * 5,
            _ => self.size_bytes,
        };
        len.min(self.size_bytes) / PAGE * PAGE
    }

    pub fn budget(&self, row: Row) -> usize {
        if row == Row::Sort { self.budget_bytes / 2 } else { self.budget_bytes }
    }

    pub fn threads(&self, row: Row) -> usize {
        if row == Row::RandomThreaded { self.threads } else { 1 }
    }

    /// How many pages the random rows visit.
    pub fn sampled_pages(&self) -> usize {
        ((self.size_bytes / PAGE) as f64 * self.sample_percent / 100.0).ceil() as usize
    }

    /// The pages at the start of the data that hot-and-scan reads at random.
    pub fn hot_pages(&self) -> usize {
        self.budget_bytes.min(self.size_bytes) / 2 / PAGE
    }
}

#[cfg(test)]
impl Setup {
    /// The settings that the targets were set for.
    pub fn reference() -> Self {
        Self {
            size_bytes: 4 << 30,
            budget_bytes: 512 << 20,
            threads: 8,
            page_size_bytes: None,
            policy: None,
            sample_percent: 2.0,
            dir: PathBuf::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_settings_give_the_documented_rows() {
        let setup = Setup::reference();
        let mib = [Row::Scan, Row::ResidentScan, Row::Sort, Row::Loop].map(|row| setup.len(row) >> 20);
        assert_eq!(mib, [4096, 256, 2048, 640]);
        assert_eq!((setup.budget(Row::Sort) >> 20, (setup.hot_pages() * PAGE) >> 20), (256, 256));
    }
}
