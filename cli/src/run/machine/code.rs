//! Finds how much of its executable and libraries a process has in RAM.
//!
//! `smaps` would tell, but it walks the page tables of the whole heap. `pagemap` is asked only about the code.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use pagetide::internals::system_page_size;

/// In an entry of `pagemap`: the page is present, and is a file's own.
const PRESENT_FILE_PAGE: u64 = 1 << 63 | 1 << 61;
const ENTRIES_PER_READ: usize = 4096;

/// A device and an inode.
pub type FileId = (String, u64);

#[derive(Default)]
pub struct Code {
    /// The bytes in RAM of each file that has an executable mapping, its constants included.
    pub files: HashMap<FileId, usize>,
    /// How many mappings the process has, of any kind.
    pub mappings: usize,
}

/// The addresses, the file and whether it is executable, of a private mapping of a file.
fn parse(line: &str) -> Option<(Range<usize>, FileId, bool)> {
    let mut fields = line.split_ascii_whitespace();
    let (range, access, device) = (fields.next()?, fields.next()?, fields.nth(1)?);
    let inode = fields.next()?.parse().ok().filter(|&inode| inode != 0 && access.ends_with('p'))?;
    let (start, end) = range.split_once('-')?;
    let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
    Some((start?..end?, (device.to_owned(), inode), access.contains('x')))
}

fn resident(pagemap: &File, range: Range<usize>) -> usize {
    let page = system_page_size();
    let end = range.end / page;
    let mut entries = [0u64; ENTRIES_PER_READ];
    let mut pages = 0;
    for first in (range.start / page..end).step_by(ENTRIES_PER_READ) {
        let entries = &mut entries[..ENTRIES_PER_READ.min(end - first)];
        let offset = first * size_of::<u64>();
        if pagemap.read_exact_at(bytemuck::cast_slice_mut(entries), offset as u64).is_err() {
            break;
        }
        pages += entries.iter().filter(|&entry| entry & PRESENT_FILE_PAGE == PRESENT_FILE_PAGE).count();
    }
    pages * page
}

impl Code {
    /// `process` is its directory in `/proc`. One that is not dumpable does not tell.
    pub fn read(process: &Path) -> Option<Self> {
        let maps = BufReader::new(File::open(process.join("maps")).ok()?);
        let pagemap = File::open(process.join("pagemap")).ok()?;
        let mut code = Self::default();
        let mut of_files = Vec::new();
        for line in maps.split(b'\n').map_while(Result::ok) {
            code.mappings += 1;
            of_files.extend(parse(&String::from_utf8_lossy(&line)));
        }
        let programs: HashSet<_> =
            of_files.iter().filter(|(_, _, is_executable)| *is_executable).map(|(_, file, _)| file).collect();
        for (range, file, _) in of_files.iter().filter(|(_, file, _)| programs.contains(file)) {
            *code.files.entry(file.clone()).or_default() += resident(&pagemap, range.clone());
        }
        (code.mappings > 0).then_some(code)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn the_executable_counts_and_a_mapped_data_file_does_not() {
        let data = tempfile::tempfile().unwrap();
        data.write_all_at(&[1; 1 << 16], 0).unwrap();
        // SAFETY: nothing else has the file.
        let mapped = unsafe { memmap2::MmapOptions::new().populate().map_copy_read_only(&data) }.unwrap();
        assert_eq!(mapped[0], 1);
        let code = Code::read(Path::new("/proc/self")).unwrap();
        let bytes_of = |inode| code.files.iter().find(|(file, _)| file.1 == inode).map(|(_, &bytes)| bytes);
        let executable = std::fs::metadata("/proc/self/exe").unwrap();
        assert!((1..=executable.len() as usize).contains(&bytes_of(executable.ino()).unwrap()));
        assert_eq!(bytes_of(data.metadata().unwrap().ino()), None);
    }
}
