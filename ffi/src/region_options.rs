//! The settings of a region.

use std::ffi::c_char;

use pagetide::{RegionBuilder, policy};

use crate::arguments::{Growing, handle, read_options, string, unknown};
use crate::pager::pagetide_pager;
use crate::status::{Failure, Result};

/// Leave it to the policy to evict what a sequential scan has passed, instead of evicting that first.
pub const PAGETIDE_REGION_NO_DROP_BEHIND: u32 = 1;

/// The settings of a region.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagetide_region_options {
    /// Other regions do not take this one below so many bytes, unless nothing else can be evicted.
    pub min_resident: usize,
    /// The most bytes that it ever has in RAM: 16 pages at least, or 0 for no limit of its own.
    pub max_resident: usize,
    /// The unit of loading and eviction: a power of two from the system's page size to 2 MiB, or 0 to
    /// follow the access pattern.
    pub page_size: usize,
    /// The name of a replacement policy. NULL means "clock-dirty".
    pub policy: *const c_char,
    /// Regions of lower priority are paused first by load control, and lose pages first under
    /// PAGETIDE_REPLACEMENT_PRIORITY.
    pub priority: i32,
    /// PAGETIDE_REGION flags.
    pub flags: u32,
}

// SAFETY: it is numbers and a raw pointer, with no gaps.
unsafe impl Growing for pagetide_region_options {
    const FIRST_SIZE: usize = 40;
}

/// The pointers, and the one in the options, must be NULL or valid.
pub(crate) unsafe fn builder(
    pager: *const pagetide_pager,
    options: *const pagetide_region_options,
    options_size: usize,
) -> Result<RegionBuilder> {
    // SAFETY: the caller vouches for the pointer.
    let mut builder = unsafe { handle(pager, "pager") }?.0.region_builder();
    if options.is_null() {
        return Ok(builder);
    }
    // SAFETY: as above.
    let options = unsafe { read_options(options, options_size) }?;
    if options.flags & !PAGETIDE_REGION_NO_DROP_BEHIND != 0 {
        return Err(unknown("flags", options.flags, "PAGETIDE_REGION"));
    }
    if options.max_resident > 0 {
        builder = builder.max_resident(options.max_resident);
    }
    if options.page_size > 0 {
        builder = builder.page_size(options.page_size);
    }
    // SAFETY: as above.
    if let Some(name) = unsafe { string(options.policy) } {
        builder = builder.policy(policy::by_name(&name.to_string_lossy()).ok_or_else(|| {
            let names = Vec::from_iter(policy::names()).join(", ");
            Failure::invalid(format!("there is no policy {name:?}; choose from {names}"))
        })?);
    }
    let drop_behind = options.flags & PAGETIDE_REGION_NO_DROP_BEHIND == 0;
    Ok(builder.min_resident(options.min_resident).priority(options.priority).drop_behind(drop_behind))
}
