//! Which of the program's code may be patched: what only a system call of this process can change.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;

use rangemap::RangeMap;

const C_LIBRARIES: [&str; 5] = ["libc.so", "libc-2.", "libpthread-2.", "ld-musl-", "libc.musl-"];

/// The private mappings of files that have a name, as far as they are executable and not writable. Each says whether
/// it is of the C library.
pub struct Mappings(RangeMap<usize, bool>);

fn parse(line: &str) -> Option<(Range<usize>, bool)> {
    let mut fields = line.split_whitespace();
    let (start, end) = fields.next()?.split_once('-')?;
    let has_name = |path: &str| path.starts_with('/') && !line.ends_with("(deleted)");
    (fields.next()? == "r-xp" && has_name(fields.nth(3)?)).then_some(())?;
    let name = line.rsplit('/').next()?;
    let address = |digits| usize::from_str_radix(digits, 16).ok();
    Some((address(start)?..address(end)?, C_LIBRARIES.iter().any(|library| name.starts_with(library))))
}

impl Mappings {
    /// The process must have no other thread of the program's, which could notice the descriptor or replace it.
    pub fn read() -> Self {
        let file = File::open("/proc/thread-self/maps").into_iter();
        let lines = file.flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
        Self(lines.filter_map(|line| parse(&String::from_utf8_lossy(&line))).collect())
    }

    /// For a range that the program changes.
    pub fn remove(&mut self, range: &Range<usize>) {
        if !range.is_empty() && self.0.overlaps(range) {
            self.0.remove(range.clone());
        }
    }

    /// The one that has all of `range`. If a patch `stays_readable`, only the C library's will do, which never reads itself.
    pub fn around(&self, range: &Range<usize>, stays_readable: bool) -> Option<Range<usize>> {
        let (mapping, &is_library) = self.0.get_key_value(&range.start)?;
        (range.end <= mapping.end && (is_library || !stays_readable)).then(|| mapping.clone())
    }
}
