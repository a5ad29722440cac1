//! One job, run again and again with a mishap at each of its disk operations in turn.

use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use pagetide::internals::{self, Mishap, Operation};
use pagetide::{FileMode, Mechanism, Pager, PagerBuilder, Region};

use crate::conditions::{is_emulated, page_size};
use crate::support::{alone, number_from_env};

const HARMLESS: [Mishap; 2] = [Mishap::Short, Mishap::Errno(libc::EINTR)];
const HARMFUL: [Mishap; 3] = [Mishap::Errno(libc::EIO), Mishap::Errno(libc::ENOSPC), Mishap::Corrupt];

struct Job {
    random: Rng,
    /// Calls that failed, and pages that were lost.
    errors: usize,
}

impl Job {
    /// One mishap can fail one attempt, and no more.
    fn retry<T>(&mut self, attempt: impl Fn() -> pagetide::Result<T>) -> T {
        attempt().inspect_err(|_| self.errors += 1).or_else(|_| attempt()).unwrap()
    }

    /// Checks each page that can be read. A pin reports as an error what a touch would as `SIGBUS`.
    fn check<K>(&mut self, region: &Region<K>, expected: &[u8]) -> bool {
        let before = self.errors;
        drop(region.pin(..).inspect_err(|_| self.errors += 1));
        for (offset, page) in (0..).step_by(page_size()).zip(expected.chunks(page_size())) {
            match region.pin(offset..=offset) {
                Ok(_pin) => assert!(region[offset..][..page.len()] == *page, "wrong bytes at {offset}"),
                Err(error) => assert!(self.errors == before + 1 && error.to_string().contains("offset")),
            }
        }
        self.errors == before
    }

    fn scribble(&mut self, region: &mut [u8], expected: &mut [u8]) {
        let start = self.random.usize(..page_size());
        self.random.fill(&mut expected[start..]);
        region[start..].copy_from_slice(&expected[start..]);
    }

    fn on_swap(&mut self, pager: &Pager, len: usize) {
        let (mut region, mut expected) = (self.retry(|| pager.region(len)), vec![0; len]);
        for _ in 0..2 {
            self.scribble(&mut region, &mut expected);
            self.retry(|| region.page_out(..));
            if !self.check(&region, &expected) {
                break;
            }
        }
        region.discard(..).unwrap();
        assert!(region.iter().all(|&byte| byte == 0));
    }

    fn on_file(&mut self, pager: &Pager, len: usize) {
        let (file, mut expected) = (tempfile::tempfile_in(pager.swap_dir()).unwrap(), vec![7; len]);
        file.write_all_at(&expected, 0).unwrap();
        // SAFETY: nobody else has the file.
        let mut region = self.retry(|| unsafe { pager.map_file(&file, FileMode::ReadWrite) });
        if self.check(&region, &expected) {
            self.scribble(&mut region, &mut expected);
            self.retry(|| region.flush(..));
            let mut found = vec![0; len];
            file.read_exact_at(&mut found, 0).unwrap();
            assert!(found == expected);
        }
    }
}

/// Runs the job with `mishap` at operation number `at`. Returns the operations and the count of errors.
fn run(builder: &PagerBuilder, at: usize, mishap: Mishap) -> (Vec<Operation>, usize) {
    let operations = Arc::new(Mutex::new(Vec::new()));
    let log = operations.clone();
    let injector = move |operation, _, _| {
        let mut log = log.lock().unwrap();
        log.push(operation);
        (log.len() - 1 == at).then_some(mishap)
    };
    let builder = builder.clone().budget(256 * page_size()).reserve_disk(true);
    let pager = internals::inject(builder, Arc::new(injector)).build().unwrap();
    let mut job =
        Job { random: Rng::with_seed(number_from_env("PAGETIDE_TEST_SEED").unwrap_or(1)), errors: 0 };
    job.on_swap(&pager, page_size());
    job.on_swap(&pager, 12 * page_size() + 1);
    // A mapped file has no checksums, so a flipped bit in it cannot be noticed.
    if mishap != Mishap::Corrupt {
        job.on_file(&pager, 3 * page_size() + 100);
    }
    assert_eq!(internals::holdings(&pager), (0, 0));
    (operations.lock().unwrap().clone(), job.errors)
}

fn at_every_point(builder: PagerBuilder) {
    use Operation::{Allocate, Punch, Read, Sync, Write};
    alone(|| {
        let (operations, _) = run(&builder, usize::MAX, Mishap::Short);
        assert!([Read, Write, Sync, Allocate, Punch].iter().all(|kind| operations.contains(kind)));
        let (mut random, mut errors) =
            (Rng::with_seed(number_from_env("PAGETIDE_TEST_SEED").unwrap_or(1)), 0);
        for (at, operation) in operations.iter().enumerate() {
            for mishap in
                HARMLESS.into_iter().chain(HARMFUL).filter(|_| !is_emulated() || random.u8(..8) == 0)
            {
                eprintln!("{mishap:?} at operation {at}, {operation:?}");
                let (_, count) = run(&builder, at, mishap);
                assert!(count <= usize::from(HARMFUL.contains(&mishap)));
                errors += count;
            }
        }
        assert!(errors > 0 || is_emulated());
    });
}

#[test]
fn with_the_best_mechanisms() {
    at_every_point(Pager::builder());
}

#[test]
fn without_io_uring() {
    at_every_point(Pager::builder().disable(Mechanism::IoUring).disable(Mechanism::PageMove));
}

#[test]
fn without_direct_io() {
    at_every_point(Pager::builder().disable(Mechanism::DirectIo));
}
