//! Statistics.

use pagetide::Stats;

use crate::arguments::Growing;

/// What a region or a pager has done since it was made, and what it holds now.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagetide_stats {
    /// Faults on memory that had nothing stored.
    pub zero_faults: u64,
    /// Faults that started a read from disk.
    pub major_faults: u64,
    /// Faults on a page that was in RAM or on its way.
    pub minor_faults: u64,
    /// First stores to a clean page.
    pub write_faults: u64,
    /// Faults that had to wait for memory, or for load control.
    pub stalls: u64,
    /// Pages and whole extents evicted, each counted as one.
    pub evictions: u64,
    /// From the swap file and mapped files.
    pub bytes_read: u64,
    /// To the swap file and mapped files.
    pub bytes_written: u64,
    /// Brought into RAM, from disk or as zeros.
    pub loaded_bytes: u64,
    /// Read ahead of a stream that went on to reach them.
    pub read_ahead_used_bytes: u64,
    /// Read ahead of a stream, and dropped before it was seen to reach them.
    pub read_ahead_wasted_bytes: u64,
    /// In RAM now.
    pub resident_bytes: u64,
    /// Resident and changed, or expected to be.
    pub dirty_bytes: u64,
    /// Resident and pinned.
    pub pinned_bytes: u64,
    /// What may stay when memory is short.
    pub allowance_bytes: u64,
    /// An estimate of what is in use, resident or not.
    pub working_set_bytes: u64,
    /// The median time to serve a fault.
    pub fault_latency_p50_ns: u64,
    /// The time within which 99 faults in 100 were served.
    pub fault_latency_p99_ns: u64,
}

// SAFETY: it is numbers of one size.
unsafe impl Growing for pagetide_stats {
    const FIRST_SIZE: usize = 144;
}

impl From<Stats> for pagetide_stats {
    fn from(stats: Stats) -> Self {
        Self {
            zero_faults: stats.zero_faults,
            major_faults: stats.major_faults,
            minor_faults: stats.minor_faults,
            write_faults: stats.write_faults,
            stalls: stats.stalls,
            evictions: stats.evictions,
            bytes_read: stats.bytes_read,
            bytes_written: stats.bytes_written,
            loaded_bytes: stats.loaded_bytes,
            read_ahead_used_bytes: stats.read_ahead_used_bytes,
            read_ahead_wasted_bytes: stats.read_ahead_wasted_bytes,
            resident_bytes: stats.resident_bytes,
            dirty_bytes: stats.dirty_bytes,
            pinned_bytes: stats.pinned_bytes,
            allowance_bytes: stats.allowance_bytes,
            working_set_bytes: stats.working_set_bytes,
            fault_latency_p50_ns: stats.fault_latency(0.5).as_nanos() as u64,
            fault_latency_p99_ns: stats.fault_latency(0.99).as_nanos() as u64,
        }
    }
}
