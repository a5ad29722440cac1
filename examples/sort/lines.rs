//! Sorts the lines of a file by their bytes.
//!
//! Sorting an index of all the lines would read the text at random, one disk access a comparison.
//! So batches that fit in the budget are sorted into runs, and the runs are merged. Each run is a
//! region, read and written in order: there are no temporary files, and a line may be of any length.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result};
use memchr::memchr;
use pagetide::{Advice, Pager, Region};

use crate::common::phase;
use crate::output::Output;

/// Address space for a batch, and so the longest line. Only the part in use costs anything.
const BATCH_RESERVATION: usize = 1 << 40;
/// How much of a run is fetched at a time during a merge.
const MERGE_STEP: usize = 2 << 20;

/// Returns the number of lines.
pub fn sort(pager: &Pager, budget: usize, input: &Path, output: &Path) -> Result<u64> {
    let unreadable = || format!("cannot read {}", input.display());
    let unwritable = || format!("cannot write {}", output.display());
    let file = File::open(input).with_context(unreadable)?;
    let mut reader = BufReader::with_capacity(1 << 20, &file);
    reader.fill_buf().with_context(unreadable)?;
    let mut output = Output::open(output, &file.metadata()?).with_context(unwritable)?;

    let mut runs = phase(pager, "sorting batches", || sort_batches(pager, budget, reader))
        .with_context(|| format!("cannot sort {}", input.display()))?;
    // Each run needs room for the step being read, the next, and the last while it is evicted.
    let most_runs = (budget / (4 * MERGE_STEP)).max(4);
    if runs.len() > most_runs {
        phase(pager, "merging runs", || reduce(pager, &mut runs, most_runs))?;
    }
    let written = phase(pager, "merging into the output", || {
        output.begin()?;
        let lines = merge(runs.make_contiguous(), |line| output.write(line))?;
        output.finish().map(|()| lines)
    });
    written.with_context(unwritable)
}

/// A line's first eight bytes as a number, which settles most comparisons.
fn prefix(line: &[u8]) -> u64 {
    u64::from_be_bytes(line.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 8];
        padded[..line.len()].copy_from_slice(line);
        padded
    }))
}

/// A line's prefix, and where it starts and ends in the text, less its newline.
type Entry = [u64; 3];

/// Lines that are waiting to be sorted.
struct Batch {
    text: Region,
    index: Region,
    text_len: usize,
    line_start: usize,
    lines: usize,
}

impl Batch {
    fn append(&mut self, bytes: &[u8]) {
        self.text[self.text_len..][..bytes.len()].copy_from_slice(bytes);
        self.text_len += bytes.len();
    }

    fn end_line(&mut self) {
        let (start, end) = (self.line_start, self.text_len);
        self.index.view_mut::<Entry>()[self.lines] =
            [prefix(&self.text[start..end]), start as u64, end as u64];
        self.append(b"\n");
        (self.line_start, self.lines) = (self.text_len, self.lines + 1);
    }

    /// The memory that sorting the batch takes: its text, its index and the run.
    fn footprint(&self) -> usize {
        2 * self.text_len + self.lines * size_of::<Entry>()
    }

    /// Empties the batch into a sorted run.
    fn take_run(&mut self, pager: &Pager) -> Result<Region> {
        let text: &[u8] = &self.text;
        let line = |&[_, start, end]: &Entry| &text[start as usize..end as usize];
        let index = &mut self.index.view_mut::<Entry>()[..self.lines];
        index.sort_unstable_by(|a, b| a[0].cmp(&b[0]).then_with(|| line(a).cmp(line(b))));
        let run = write_run(pager, self.text_len, |append| {
            index.iter().try_for_each(|&[_, start, end]| append(&text[start as usize..=end as usize]))
        })?;
        (self.text_len, self.line_start, self.lines) = (0, 0, 0);
        Ok(run)
    }
}

/// A region of `len` bytes, holding what `produce` appends.
fn write_run(
    pager: &Pager,
    len: usize,
    produce: impl FnOnce(&mut dyn FnMut(&[u8]) -> io::Result<()>) -> io::Result<()>,
) -> Result<Region> {
    let mut run = pager.region(len)?;
    let mut rest: &mut [u8] = &mut run;
    produce(&mut |line| io::Write::write_all(&mut rest, line))?;
    run.advise(.., Advice::DoneWith)?;
    Ok(run)
}

fn sort_batches(pager: &Pager, budget: usize, mut input: impl BufRead) -> Result<VecDeque<Region>> {
    let limit = budget / 4 * 3;
    let index = pager.region((limit / size_of::<Entry>() + 1) * size_of::<Entry>())?;
    let mut batch =
        Batch { text: pager.region(BATCH_RESERVATION)?, index, text_len: 0, line_start: 0, lines: 0 };
    let mut runs = VecDeque::new();
    // The kernel reads into the reader's buffer, never into a region, where it could not fault.
    while let available @ [_, ..] = input.fill_buf()? {
        let newline = memchr(b'\n', available);
        let len = newline.unwrap_or(available.len());
        batch.append(&available[..len]);
        input.consume(len + usize::from(newline.is_some()));
        if newline.is_some() {
            batch.end_line();
            if batch.footprint() >= limit {
                runs.push_back(batch.take_run(pager)?);
            }
        }
    }
    if batch.text_len > batch.line_start {
        batch.end_line();
    }
    if batch.lines > 0 {
        runs.push_back(batch.take_run(pager)?);
    }
    Ok(runs)
}

/// Merges the oldest runs into longer ones until `most` are left.
fn reduce(pager: &Pager, runs: &mut VecDeque<Region>, most: usize) -> Result<()> {
    while runs.len() > most {
        let group: Vec<Region> = runs.drain(..most.min(runs.len() - most + 1)).collect();
        let len = group.iter().map(|run| run.len()).sum();
        runs.push_back(write_run(pager, len, |append| merge(&group, append).map(drop))?);
    }
    Ok(())
}

/// Reads a run line by line, telling the pager what comes next and what is finished with.
struct Cursor<'a> {
    run: &'a Region,
    position: usize,
    /// The start of the step that the last line returned starts in.
    step_start: usize,
}

impl<'a> Cursor<'a> {
    fn new(run: &'a Region) -> Self {
        run.prefetch(..2 * MERGE_STEP);
        Self { run, position: 0, step_start: 0 }
    }

    /// The next line, less its newline.
    fn next_line(&mut self) -> io::Result<Option<&'a [u8]>> {
        let step_start = self.position / MERGE_STEP * MERGE_STEP;
        if step_start > self.step_start {
            self.run.advise(self.step_start..step_start, Advice::DoneWith)?;
            self.run.prefetch(step_start..step_start + 2 * MERGE_STEP);
            self.step_start = step_start;
        }
        let rest = &self.run[self.position..];
        let Some(len) = memchr(b'\n', rest) else { return Ok(None) };
        self.position += len + 1;
        Ok(Some(&rest[..len]))
    }
}

/// Gives `emit` the lines of all `runs` in order, and returns how many there were.
fn merge(runs: &[Region], mut emit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<u64> {
    let mut cursors: Vec<_> = runs.iter().map(Cursor::new).collect();
    let mut heads = BinaryHeap::new();
    for (run, cursor) in cursors.iter_mut().enumerate() {
        heads.extend(cursor.next_line()?.map(|line| Reverse((prefix(line), line, run))));
    }
    let mut lines = 0;
    while let Some(mut least) = heads.peek_mut() {
        let Reverse((_, line, run)) = *least;
        emit(line)?;
        emit(b"\n")?;
        lines += 1;
        match cursors[run].next_line()? {
            Some(line) => *least = Reverse((prefix(line), line, run)),
            None => drop(PeekMut::pop(least)),
        }
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use super::*;
    use crate::common::with_pager;

    const BUDGET: usize = 8 << 20;

    /// Sorts `text` into `output`, which may be "input", and compares with the system's sort.
    fn agrees_with_sort(pager: &Pager, text: &[u8], output: &str) {
        let dir = tempfile::tempdir().unwrap();
        let (input, output) = (dir.path().join("input"), dir.path().join(output));
        fs::write(&output, "what was there before").unwrap();
        fs::set_permissions(&output, fs::Permissions::from_mode(0o640)).unwrap();
        fs::write(&input, text).unwrap();
        let expected = Command::new("sort").env("LC_ALL", "C").arg(&input).output().unwrap();
        assert!(expected.status.success());
        sort(pager, BUDGET, &input, &output).unwrap();
        assert!(fs::read(&output).unwrap() == expected.stdout, "differs from sort on {} bytes", text.len());
        assert_eq!(fs::metadata(&output).unwrap().permissions().mode() & 0o777, 0o640);
    }

    #[test]
    fn odd_lines_sort_by_their_bytes() {
        with_pager(BUDGET, |pager| {
            let texts: [&[u8]; 5] =
                [b"", b"\n", b"b\na", b"a\0\na\n\n\xff\na\r\na\0\0\na\tb\n", b"12345678\t\n12345678\n"];
            for text in texts {
                agrees_with_sort(pager, text, "output");
                agrees_with_sort(pager, text, "input");
            }
        });
    }

    #[test]
    fn many_runs_and_a_line_longer_than_the_budget() {
        with_pager(BUDGET, |pager| {
            let mut random = fastrand::Rng::with_seed(1);
            let mut text: Vec<u8> =
                (0..12 << 20).map(|_| b"\0\t\r\n aaaaaaaaaab\xff"[random.usize(..17)]).collect();
            text.splice(5 << 20..5 << 20, vec![b'a'; BUDGET + 1]);
            agrees_with_sort(pager, &text, "input");
            assert!(pager.stats().bytes_read > 0);
        });
    }

    #[test]
    fn an_unreadable_input_leaves_the_output_alone() {
        with_pager(BUDGET, |pager| {
            let dir = tempfile::tempdir().unwrap();
            let output = dir.path().join("output");
            fs::write(&output, "kept").unwrap();
            let error = sort(pager, BUDGET, dir.path(), &output).unwrap_err();
            assert!(error.to_string().starts_with("cannot read"), "{error}");
            assert_eq!(fs::read(output).unwrap(), b"kept");
        });
    }
}
