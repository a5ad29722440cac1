//! Processes that end badly: killed at a random moment, or left with a truncated file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;
use pagetide::{ErrorKind, FileMode, Mechanism, Pager, PagerBuilder, Writable};

use super::{DISK, assert_same, contents, file_of, map, noise};
use crate::errors::assert_error;
use crate::support::{KIB, MIB, deadline, in_own_process, number_from_env, pager, this_test};

const WORDS: usize = MIB + 25;

/// Step `n` stores `n` in the words of both ranges, and then flushes the first.
fn steps(seed: u64) -> impl Iterator<Item = (u32, [Range<usize>; 2])> {
    let mut random = Rng::with_seed(seed);
    let mut range = move || {
        let (start, longest) = (random.usize(..WORDS), random.choice([4, 2 * KIB, 100 * KIB]).unwrap());
        start..WORDS.min(start + random.usize(1..=longest))
    };
    (1..).map(move |number| (number, [range(), range()]))
}

fn write_until_killed(file: &File, mode: FileMode<Writable>, seed: u64) {
    let mut region = map(&pager(512 * KIB), file, mode);
    for (number, ranges) in steps(seed) {
        ranges.iter().for_each(|range| region.view_mut::<u32>()[range.clone()].fill(number));
        region.flush(4 * ranges[0].start..4 * ranges[0].end).unwrap();
        println!("flushed");
    }
}

/// Kills a writer, and returns how many of its flushes had returned.
fn kill_a_writer(path: &std::path::Path, seed: u64) -> usize {
    let mut command = this_test();
    command.env("PAGETIDE_TEST_FILE", path).env("PAGETIDE_TEST_SEED", seed.to_string());
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut flushes = lines.filter(|line| line.as_ref().unwrap().ends_with("flushed"));
    let early = flushes.by_ref().take(fastrand::usize(1..30)).count();
    std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
    early + flushes.count()
}

fn survives_being_killed(mode: FileMode<Writable>, writes_unasked: bool) {
    let _deadline = deadline();
    let first_seed = number_from_env("PAGETIDE_TEST_SEED").unwrap_or(1);
    if let Some(path) = std::env::var_os("PAGETIDE_TEST_FILE") {
        return write_until_killed(
            &File::options().read(true).write(true).open(path).unwrap(),
            mode,
            first_seed,
        );
    }
    for seed in first_seed..first_seed + 8 {
        let named = tempfile::NamedTempFile::new_in(&*DISK).unwrap();
        named.as_file().set_len(4 * WORDS as u64).unwrap();
        let done = kill_a_writer(named.path(), seed);

        let (mut stored, mut flushed, mut under_way) = (vec![0; WORDS], vec![0; WORDS], 0..0);
        for (number, ranges) in steps(seed).take(done + 1) {
            flushed[under_way.clone()].copy_from_slice(&stored[under_way]);
            ranges.iter().for_each(|range| stored[range.clone()].fill(number));
            [under_way, _] = ranges;
        }
        for (index, bytes) in contents(named.as_file()).chunks(4).enumerate() {
            let found = u32::from_ne_bytes(bytes.try_into().unwrap());
            let newest =
                if writes_unasked || under_way.contains(&index) { stored[index] } else { flushed[index] };
            let allowed = flushed[index]..=newest;
            assert!(
                allowed.contains(&found),
                "seed {seed}, {done} flushes: word {index} is {found}, not {allowed:?}"
            );
        }
    }
}

#[test]
fn all_that_was_flushed_survives_a_kill() {
    survives_being_killed(FileMode::ReadWrite, true);
}

#[test]
fn only_what_was_flushed_survives_a_kill_in_write_on_flush() {
    survives_being_killed(FileMode::WriteOnFlush, false);
}

/// Scans a file that was cut to `left` bytes, which must end at the first page that is not whole.
fn scan_truncated(builder: PagerBuilder, left: usize) {
    let output = in_own_process(|| {
        let bytes = noise(8 * MIB);
        let file = file_of(&bytes);
        let region = map(&builder.build().unwrap(), &file, FileMode::ReadOnly);
        file.set_len(left as u64).unwrap();
        let whole = left - left % (64 * KIB);
        assert_same(&region[..whole], &bytes[..whole], "what is left");
        assert_error(region.pin(7 * MIB..7 * MIB + 1), ErrorKind::Io, &["truncated"]);
        eprintln!("all is well so far");
        std::hint::black_box(region[left]);
    });
    let messages = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{messages}");
    let (_, last) = messages.split_once("all is well so far").expect(&messages);
    assert!(
        ["pagetide: ", "mapped file", "truncated", "SIGBUS"].iter().all(|word| last.contains(word)),
        "{last}"
    );
}

#[test]
fn truncation_within_a_page_raises_sigbus() {
    scan_truncated(Pager::builder().budget(32 * MIB), 5 * MIB + 100);
}

#[test]
fn truncation_raises_sigbus_without_direct_io() {
    scan_truncated(Pager::builder().budget(MIB).disable(Mechanism::DirectIo), MIB);
}
