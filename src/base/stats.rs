//! Counters, and the snapshot of them that programs see.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Each power of two of nanoseconds is cut into `1 << FINENESS` buckets.
const FINENESS: u32 = 3;
/// The first bucket ends above 2 to this power, about a quarter of a microsecond.
const SHORTEST: u32 = 8;
const BUCKETS: usize = 28 << FINENESS;

/// What a region or a whole pager has done, and what it holds now.
///
/// Counts run from its creation. A pager's include regions that have been dropped.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Faults served with zeros, on memory that had nothing stored.
    pub zero_faults: u64,
    /// Faults that started a read: from disk, a server or the compressed tier.
    pub major_faults: u64,
    /// Faults on a page that was in RAM or already on its way: sampled, or read ahead.
    pub minor_faults: u64,
    /// First writes to a clean page.
    pub write_faults: u64,
    /// Faults that had to wait for memory, or for load control.
    pub stalls: u64,
    /// Pages and whole extents evicted, each counted as one.
    pub evictions: u64,
    /// Bytes brought into RAM, from disk or as zeros, on demand or ahead of it.
    pub loaded_bytes: u64,
    /// Bytes read from the swap file or the servers, and from mapped files and sources.
    pub bytes_read: u64,
    /// Bytes written to the swap file or the servers, and to mapped files.
    pub bytes_written: u64,
    /// Bytes read ahead of a stream that it went on to reach.
    pub read_ahead_used_bytes: u64,
    /// Bytes read ahead of a stream and dropped before it was seen to reach them.
    pub read_ahead_wasted_bytes: u64,
    /// Bytes in RAM now.
    pub resident_bytes: u64,
    /// Resident bytes that have been written to, or are expected to be, since they were last stored.
    pub dirty_bytes: u64,
    /// Resident bytes that are pinned.
    pub pinned_bytes: u64,
    /// Bytes that the page-fault-frequency controller lets stay when memory is short.
    pub allowance_bytes: u64,
    /// An estimate of the bytes in use, resident or not.
    pub working_set_bytes: u64,
    /// Bytes of pages that the compressed tier holds now. This and the next three are zero for a region.
    pub compressed_bytes: u64,
    /// The RAM that the compressed tier takes now, with its tables and its waste.
    pub compressed_ram_bytes: u64,
    /// Bytes loaded from the compressed tier, which took no read.
    pub decompressed_bytes: u64,
    /// Bytes in the swap file or on the servers now.
    pub stored_bytes: u64,
    latencies: Latencies,
}

/// It is not on the heap. A program drops its statistics with signals unblocked, and a handler that has interrupted the
/// allocator must not fault.
#[derive(Clone)]
struct Latencies([u64; BUCKETS]);

impl Default for Latencies {
    fn default() -> Self {
        Self([0; BUCKETS])
    }
}

impl fmt::Debug for Latencies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} samples", self.0.iter().sum::<u64>())
    }
}

impl Stats {
    /// Faults of every kind.
    pub fn faults(&self) -> u64 {
        self.zero_faults + self.major_faults + self.minor_faults + self.write_faults
    }

    /// The time within which this share of faults was served: `0.5` for the median, `0.99` for the
    /// 99th percentile. It runs from the pager hearing of a fault to its waking the thread, and is
    /// rounded up by at most an eighth. Zero if there has been no fault.
    pub fn fault_latency(&self, quantile: f64) -> Duration {
        let counts = &self.latencies.0;
        let rank = (quantile.clamp(0.0, 1.0) * counts.iter().sum::<u64>() as f64).ceil().max(1.0) as u64;
        let mut seen = 0;
        let reached = counts.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        reached.map_or(Duration::ZERO, |bucket| {
            let (octave, step) = (bucket as u32 >> FINENESS, bucket as u64 % (1 << FINENESS));
            Duration::from_nanos(((1 << FINENESS) + step + 1) << (octave + SHORTEST - FINENESS))
        })
    }
}

#[derive(Clone, Copy)]
pub enum Counter {
    ZeroFaults,
    MajorFaults,
    MinorFaults,
    WriteFaults,
    Stalls,
    Evictions,
    Loaded,
    BytesRead,
    BytesWritten,
    ReadAheadUsed,
    ReadAheadWasted,
}

/// A count for each bucket. Every region has one, and most small regions take few faults, so the counts start as
/// bytes. A bucket's count is the sum of its two parts.
struct Histogram {
    narrow: [AtomicU8; BUCKETS],
    /// Takes over once any narrow count is full.
    wide: OnceLock<Box<[AtomicU64]>>,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { narrow: [const { AtomicU8::new(0) }; BUCKETS], wide: OnceLock::new() }
    }
}

impl Histogram {
    fn add(&self, bucket: usize) {
        let add_narrow = || self.narrow[bucket].fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
        if self.wide.get().is_some() || add_narrow().is_err() {
            let wide = self.wide.get_or_init(|| (0..BUCKETS).map(|_| AtomicU64::new(0)).collect());
            wide[bucket].fetch_add(1, Relaxed);
        }
    }

    fn get(&self, bucket: usize) -> u64 {
        let wide = self.wide.get().map_or(0, |wide| wide[bucket].load(Relaxed));
        wide + u64::from(self.narrow[bucket].load(Relaxed))
    }
}

#[derive(Default)]
pub struct Counters {
    counts: [AtomicU64; Counter::ReadAheadWasted as usize + 1],
    latencies: Histogram,
}

impl Counters {
    pub fn add(&self, counter: Counter, amount: usize) {
        self.counts[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.counts[counter as usize].load(Relaxed)
    }

    pub fn add_latency(&self, nanoseconds: u64) {
        let nanoseconds = nanoseconds.max(1 << SHORTEST);
        let octave = nanoseconds.ilog2();
        let step = (nanoseconds >> (octave - FINENESS)) as usize % (1 << FINENESS);
        let bucket = (((octave - SHORTEST) as usize) << FINENESS) + step;
        self.latencies.add(bucket.min(BUCKETS - 1));
    }

    /// The counts, with the sizes left at zero.
    pub fn snapshot(&self) -> Stats {
        let get = |counter| self.get(counter);
        Stats {
            zero_faults: get(Counter::ZeroFaults),
            major_faults: get(Counter::MajorFaults),
            minor_faults: get(Counter::MinorFaults),
            write_faults: get(Counter::WriteFaults),
            stalls: get(Counter::Stalls),
            evictions: get(Counter::Evictions),
            loaded_bytes: get(Counter::Loaded),
            bytes_read: get(Counter::BytesRead),
            bytes_written: get(Counter::BytesWritten),
            read_ahead_used_bytes: get(Counter::ReadAheadUsed),
            read_ahead_wasted_bytes: get(Counter::ReadAheadWasted),
            latencies: Latencies(std::array::from_fn(|bucket| self.latencies.get(bucket))),
            ..Stats::default()
        }
    }
}

/// The time during which at least one thread was waiting for a page.
#[derive(Default)]
pub struct Waited {
    nanoseconds: AtomicU64,
    until: AtomicU64,
}

impl Waited {
    /// Waits are added as they end.
    pub fn add(&self, wait: std::ops::Range<u64>) {
        let start = self.until.fetch_max(wait.end, Relaxed).max(wait.start);
        self.nanoseconds.fetch_add(wait.end.saturating_sub(start), Relaxed);
    }

    pub fn nanoseconds(&self) -> u64 {
        self.nanoseconds.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_sample_is_lost_when_the_counts_widen() {
        let histogram = Histogram::default();
        histogram.add(3);
        (0..u8::MAX).for_each(|_| histogram.add(7));
        assert!(histogram.wide.get().is_none());
        (0..1000).for_each(|_| histogram.add(7));
        histogram.add(3);
        assert_eq!([3, 5, 7].map(|bucket| histogram.get(bucket)), [2, 0, 1255]);
    }

    #[test]
    fn percentiles_are_within_an_eighth() {
        let counters = Counters::default();
        assert_eq!(counters.snapshot().fault_latency(0.5), Duration::ZERO);
        (1..=1000).for_each(|micros| counters.add_latency(micros * 1000));
        for (quantile, micros) in [(0.0, 1), (0.5, 500), (0.99, 990), (1.0, 1000)] {
            let (exact, got) = (Duration::from_micros(micros), counters.snapshot().fault_latency(quantile));
            assert!(exact <= got && got <= exact + exact / 8, "{quantile}: {got:?}");
        }
    }
}
