//! Every system call and ioctl outside the swap store. Nothing here knows what a region is.

pub mod flaws;
pub mod fork;
pub mod memory;
pub mod pagemap;
pub mod probe;
pub mod process;
pub mod soft_dirty;
pub mod thread;
pub mod uffd;
