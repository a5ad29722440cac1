//! What must hold of pagetide in every row, however fast it is.

use serde::Serialize;

use super::catalog::{Row, System};
use super::meter::IDLE_CPU_SHARE;
use super::pattern::PAGE;
use super::setup::Setup;
use super::trial::{PagerSample, Sample};

const RSS_ALLOWANCE: f64 = (8 << 20) as f64;
const RSS_SHARE_OF_TOUCHED: f64 = 0.003;
/// Reading a file may update its access time, which the kernel counts as our write.
const METADATA_WRITES: u64 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Property {
    PeakRssBytes,
    SwapCachedBytes,
    BytesWritten,
    IdleCpuShare,
}

/// The worst value of a property in any round, the warm-up included, against its limit.
#[derive(Debug, Serialize)]
pub struct Check {
    pub property: Property,
    pub value: f64,
    pub limit: f64,
    pub passed: bool,
}

pub fn run(row: Row, system: System, setup: &Setup, samples: &[Sample]) -> Vec<Check> {
    let check = |property, limit, read: &dyn Fn(&Sample, &PagerSample) -> Option<f64>| {
        let values = samples.iter().filter_map(|sample| read(sample, sample.pager.as_ref()?));
        values.reduce(f64::max).map(|value| Check { property, value, limit, passed: value <= limit })
    };
    // An anonymous region was touched all over when it was loaded.
    let touched = if row.samples_pages() && system == System::File {
        setup.sampled_pages() * PAGE
    } else {
        setup.len(row)
    };
    let rss_limit =
        setup.budget(row) as f64 + RSS_ALLOWANCE + (RSS_SHARE_OF_TOUCHED * touched as f64).floor();
    // A resident anonymous region still has its first writes to put out.
    let must_not_write = row.only_reads() && !(row.is_resident() && system == System::Anon);
    let checks = [
        check(Property::PeakRssBytes, rss_limit, &|sample, _| Some(sample.figures.peak_rss_bytes as f64)),
        check(Property::SwapCachedBytes, 0.0, &|_, pager| Some(pager.swap_cached_bytes? as f64)),
        check(Property::BytesWritten, 0.0, &|sample, pager| {
            let by_kernel = Some(sample.figures.bytes_written).filter(|&bytes| bytes > METADATA_WRITES);
            let written = pager.counters.get("bytes_written").copied().max(by_kernel);
            must_not_write.then_some(written? as f64)
        }),
        check(Property::IdleCpuShare, IDLE_CPU_SHARE, &|_, pager| pager.idle_cpu_share),
    ];
    checks.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_round_fails_its_check() {
        let failed = |spoil: fn(&mut Sample)| {
            let good = || {
                let counters = [("bytes_written".into(), 0)].into();
                let pager = PagerSample { counters, swap_cached_bytes: Some(0), ..PagerSample::default() };
                Sample { pager: Some(pager), ..Sample::default() }
            };
            let mut samples = [good(), good(), good()];
            spoil(&mut samples[1]);
            let checks = run(Row::Scan, System::Anon, &Setup::reference(), &samples);
            checks.iter().filter(|check| !check.passed).map(|check| check.property).collect::<Vec<_>>()
        };
        assert_eq!(failed(|sample| sample.figures.peak_rss_bytes = 532 << 20), []);
        assert_eq!(failed(|sample| sample.figures.peak_rss_bytes = 533 << 20), [Property::PeakRssBytes]);
        assert_eq!(failed(|sample| sample.figures.bytes_written = 1 << 20), [Property::BytesWritten]);
        let cached = failed(|sample| sample.pager.as_mut().unwrap().swap_cached_bytes = Some(4096));
        assert_eq!(cached, [Property::SwapCachedBytes]);
        let busy = failed(|sample| sample.pager.as_mut().unwrap().idle_cpu_share = Some(0.01));
        assert_eq!(busy, [Property::IdleCpuShare]);
    }
}
