//! Reads a process's `smaps` one mapping at a time.
//!
//! The file can have tens of megabytes, and is read when the container is nearly full. A copy of it could be what
//! gets the job killed.

use std::fs::File;
use std::io::{BufRead, BufReader};

use super::procfs::{kibibytes, threads};

/// Sizes are in bytes.
#[derive(Debug, Default, PartialEq)]
pub struct Mapping {
    /// Of its file, or empty.
    pub name: String,
    pub size: usize,
    /// What it has in RAM, with each page divided among the processes that have it.
    pub proportional: usize,
    pub anonymous: usize,
    flags: String,
}

impl Mapping {
    /// Whether `VmFlags` has those two letters.
    pub fn has(&self, flag: &str) -> bool {
        self.flags.split(' ').any(|it| it == flag)
    }

    /// Takes its lines, and moves `reached` on to its end. `None` if they end early.
    ///
    /// The kernel lets go of the mappings between two reads. One that has been merged with its neighbour meanwhile is
    /// shown again from its start, so only the part beyond `reached` counts.
    fn read(lines: &mut impl Iterator<Item = String>, reached: &mut usize) -> Option<Self> {
        let heading = lines.next()?;
        let (start, end) = heading.split(' ').next()?.split_once('-')?;
        let start = usize::from_str_radix(start, 16).ok()?.max(*reached);
        *reached = usize::from_str_radix(end, 16).ok()?.max(start);
        let name = heading.splitn(6, ' ').nth(5).unwrap_or_default().trim().to_owned();
        let mut mapping = Self { name, size: *reached - start, ..Self::default() };
        loop {
            let line = lines.next()?;
            if let Some(flags) = line.strip_prefix("VmFlags:") {
                return Some(Self { flags: flags.to_owned(), ..mapping });
            }
            let field = |name| kibibytes(&line, name).map(|bytes| bytes.min(mapping.size));
            mapping.proportional = field("Pss:").unwrap_or(mapping.proportional);
            mapping.anonymous = field("Anonymous:").unwrap_or(mapping.anonymous);
        }
    }
}

fn mappings(file: impl BufRead) -> impl Iterator<Item = Mapping> {
    let mut lines =
        file.split(b'\n').map_while(Result::ok).map(|line| String::from_utf8_lossy(&line).into_owned());
    let mut reached = 0;
    std::iter::from_fn(move || Mapping::read(&mut lines, &mut reached))
}

/// None if the process does not tell. A first thread that has ended has none, so the others are asked.
pub fn of_process(id: u32) -> impl Iterator<Item = Mapping> {
    let open = |thread| {
        let mut file = BufReader::new(File::open(format!("/proc/{id}/task/{thread}/smaps")).ok()?);
        let is_empty = file.fill_buf().ok()?.is_empty();
        (!is_empty).then_some(file)
    };
    threads(id).find_map(open).into_iter().flat_map(mappings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_is_read_whole_or_not_at_all() {
        let text = b"0-2000 rw-s 00000000 00:01 7    /dev/shm/Size: \xff\nSize: 8 kB\nKernelPageSize: 4 kB\nPss: 2 kB\n\
                     Pss_Dirty: 1 kB\nAnonymous: 4 kB\nVmFlags: rd sh \n2000-3000 r--p 00000000 00:00 0 \nSize: 4 kB\n";
        let name = "/dev/shm/Size: \u{fffd}".to_owned();
        let expected =
            Mapping { name, size: 8192, proportional: 2048, anonymous: 4096, flags: " rd sh ".into() };
        assert!(expected.has("sh") && !expected.has("wr"));
        assert_eq!(Vec::from_iter(mappings(&text[..])), [expected]);
    }

    #[test]
    fn a_mapping_that_is_shown_again_counts_once() {
        let text = b"0-2000 rwxp 0 00:00 0\nPss: 8 kB\nVmFlags: ex\n0-3000 rwxp 0 00:00 0\nPss: 12 kB\nVmFlags: ex\n";
        let sizes = Vec::from_iter(mappings(&text[..]).map(|it| (it.size, it.proportional)));
        assert_eq!(sizes, [(8192, 8192), (4096, 4096)]);
    }

    #[test]
    fn a_process_has_a_stack_and_one_that_is_not_there_has_nothing() {
        assert!(
            of_process(std::process::id()).any(|it| it.name == "[stack]" && it.has("gd") && it.anonymous > 0)
        );
        assert_eq!(of_process(u32::MAX).count(), 0);
    }
}
