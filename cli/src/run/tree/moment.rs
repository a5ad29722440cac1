//! The tree at one time since its start.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub struct Moment {
    pub time: Duration,
    pub limit: usize,
    /// The memory that counts against the limit, and the part of it that cannot be paged.
    pub usage: usize,
    pub unpaged: usize,
    /// A limit at which the kernel kills, and all that counts against that and cannot be paged.
    pub container: Option<(usize, usize)>,
    pub stored: usize,
    /// Bytes read and written so far.
    pub moved: u64,
    /// Time spent waiting for pages so far, by whichever process waited longest at each moment.
    pub lost: Duration,
}
