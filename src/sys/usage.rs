//! What the kernel says that this process has in RAM.

use std::fs::File;
use std::io::Read;
use std::ops::Range;

use nix::errno::Errno;

use super::memory::page_size;
use super::pagemap::Pagemap;

/// The kernel is asked about this many pages at a time, so that its answers take little memory.
const BATCH_PAGES: usize = 4096;
/// More bytes than a status has, but for a process in very many groups.
const USUAL_STATUS: usize = 3000;

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// With the pages that it shares with its forks.
    pub anonymous: usize,
    #[allow(missing_docs)]
    pub page_tables: usize,
    #[allow(missing_docs)]
    pub threads: usize,
}

impl Usage {
    /// `None` without /proc, or with no descriptor to spare.
    pub fn read() -> Option<Self> {
        // The file has no size to go by, and would be read in many small steps. Every fork and `exec` comes here.
        let mut status = Vec::with_capacity(USUAL_STATUS);
        File::open("/proc/thread-self/status").ok()?.take(u64::MAX).read_to_end(&mut status).ok()?;
        Self::parse(&String::from_utf8_lossy(&status))
    }

    fn parse(status: &str) -> Option<Self> {
        let number = |name: &str| -> Option<usize> {
            status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
        };
        Some(Self {
            anonymous: number("RssAnon:")?.checked_mul(1024)?,
            page_tables: number("VmPTE:")?.checked_mul(1024)?,
            threads: number("Threads:")?,
        })
    }
}

fn batches(range: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let len = BATCH_PAGES * page_size();
    range.clone().step_by(len).map(move |start| start..range.end.min(start + len))
}

/// Adds the pages from `start` on whose marks have their lowest bit set.
fn add_runs(runs: &mut Vec<Range<usize>>, mut start: usize, marks: &[u8]) {
    for alike in marks.chunk_by(|before, after| (before ^ after) & 1 == 0) {
        let end = start + alike.len() * page_size();
        match runs.last_mut() {
            _ if alike[0] & 1 == 0 => {}
            Some(last) if last.end == start => last.end = end,
            _ => runs.push(start..end),
        }
        start = end;
    }
}

/// The runs of `range` that are in RAM. Where the kernel will not say, all pages are taken to be.
pub fn resident_runs(range: &Range<usize>) -> Vec<Range<usize>> {
    let mut runs = Vec::new();
    let mut marks = [0u8; BATCH_PAGES];
    for batch in batches(range) {
        let marks = &mut marks[..batch.len() / page_size()];
        // SAFETY: there is a mark for each page.
        if Errno::result(unsafe { libc::mincore(batch.start as _, batch.len(), marks.as_mut_ptr()) }).is_err()
        {
            marks.fill(1);
        }
        add_runs(&mut runs, batch.start, marks);
    }
    runs
}

/// The runs of `ranges` that no other process has. `None` if the page map cannot be read.
pub fn exclusive_runs(ranges: &[Range<usize>]) -> Option<Vec<Range<usize>>> {
    let pagemap = Pagemap::open().ok()?;
    let mut runs = Vec::new();
    for batch in ranges.iter().flat_map(batches) {
        let entries = pagemap.entries(batch.start, batch.len()).ok()?;
        let marks: Vec<_> = entries.into_iter().map(|entry| u8::from(entry.is_exclusive())).collect();
        add_runs(&mut runs, batch.start, &marks);
    }
    Some(runs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::memory::{Mapping, rewrite};

    #[test]
    fn runs_are_joined_across_batches() {
        let page = page_size();
        let mapping = Mapping::new(2 * BATCH_PAGES * page, page, false).unwrap();
        let pages = |pages: Range<usize>| {
            mapping.range().start + pages.start * page..mapping.range().start + pages.end * page
        };
        let written = [pages(1..2), pages(BATCH_PAGES - 2..BATCH_PAGES + 3)];
        written.iter().flat_map(|run| run.clone().step_by(page)).for_each(rewrite);
        assert_eq!(resident_runs(&mapping.range()), written);
        assert_eq!(exclusive_runs(&[mapping.range()]).unwrap(), written);
    }

    #[test]
    fn a_status_is_read_whole_or_not_at_all() {
        let status = "Name:\tRssAnon: 9\nRssAnon:\t      8 kB\nVmPTE:\t 4 kB\nThreads:\t3\n";
        assert_eq!(Usage::parse(status), Some(Usage { anonymous: 8192, page_tables: 4096, threads: 3 }));
        assert!((0..status.len() - 1).all(|len| Usage::parse(&status[..len]).is_none()));
        assert!(Usage::read().unwrap().anonymous > 0);
    }
}
