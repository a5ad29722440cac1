//! What the kernel says of the process's mappings. Ask on the service thread: it takes a descriptor.

use std::ffi::c_int;
use std::io;
use std::ops::Range;

pub struct Mapping {
    pub addresses: Range<usize>,
    /// The `PROT_` flags.
    pub access: c_int,
    /// It is a block or holds the pager's frames. Only [`in_detail`] finds that out.
    pub is_pagers: bool,
}

pub fn all() -> io::Result<Vec<Mapping>> {
    read("/proc/thread-self/maps")
}

/// Slower than [`all`], as the kernel counts every page.
pub fn in_detail() -> io::Result<Vec<Mapping>> {
    read("/proc/thread-self/smaps")
}

fn read(path: &str) -> io::Result<Vec<Mapping>> {
    let mut mappings: Vec<Mapping> = Vec::new();
    for line in String::from_utf8_lossy(&std::fs::read(path)?).lines() {
        match (line.strip_prefix("VmFlags:"), mappings.last_mut()) {
            // Registered with a userfaultfd, for write protection.
            (Some(flags), Some(last)) => last.is_pagers = flags.contains(" uw"),
            _ => mappings.extend(parse(line)),
        }
    }
    Ok(mappings)
}

fn parse(line: &str) -> Option<Mapping> {
    let (addresses, rest) = line.split_once(' ')?;
    let (start, end) = addresses.split_once('-')?;
    let address = |text| usize::from_str_radix(text, 16).ok();
    let rights = rest.bytes().zip([libc::PROT_READ, libc::PROT_WRITE, libc::PROT_EXEC]);
    let access = rights.filter(|(letter, _)| *letter != b'-').map(|(_, flag)| flag).sum();
    Some(Mapping { addresses: address(start)?..address(end)?, access, is_pagers: false })
}
