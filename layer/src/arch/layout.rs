//! The shape of an address space.

use std::ops::Range;

pub const PAGE: usize = 4096;

/// Numbers outside this range are no addresses of the program's.
pub const ADDRESSES: Range<usize> = 1 << 16..1 << 56;

/// Where the layer puts its own memory: above the addresses that runtimes ask for, and below executables and all
/// that the kernel maps near them.
pub const WINDOW: Range<usize> = 0x4340_0000_0000..0x4b40_0000_0000;
