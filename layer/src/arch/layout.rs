//! The shape of an address space.

use std::ops::Range;

pub const PAGE: usize = 4096;

/// Numbers outside this range are no addresses of the program's.
pub const ADDRESSES: Range<usize> = 1 << 16..1 << 56;

/// Where the layer puts its own memory: above the addresses that runtimes ask for, and just below executables.
/// The sanitizers take these for a program's addresses, and refuse to start with anything in most others.
pub const WINDOW: Range<usize> = 0x5500_0000_0000..0x5540_0000_0000;
