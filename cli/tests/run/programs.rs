//! Unmodified programs give the same output as in a plain run, within the budget.

use std::fs::File;
use std::io::{BufWriter, Write};

use crate::sandbox::{BUDGET, MIB, Sandbox, sandbox, sandboxes, skip};

/// The pager's threads, tables and bounce buffers, and the program's allocations below the threshold.
const OVERHEAD: u64 = 10 * MIB;

/// `idle` is the program with nothing to do, and `busy` prints a digest of its work.
fn compare(package: &str, idle: &[&str], busy: &[&str], input: impl Fn(&mut dyn Write)) {
    let prepare =
        |sandbox: &Sandbox| input(&mut BufWriter::new(File::create(sandbox.path("input")).unwrap()));
    let reference = sandbox();
    let idle = reference.plain(idle).spawn().map(|child| reference.finish(child));
    let Some(idle) = idle.ok().filter(|idle| idle.status.success()) else { return skip(package) };
    prepare(&reference);
    let plain = reference.run(&mut reference.plain(busy)).assert_clean();
    let most = BUDGET + idle.peak_rss + OVERHEAD;
    assert!(!plain.stdout.is_empty() && plain.peak_rss > most + BUDGET, "the job is too small: {plain:?}");
    for sandbox in sandboxes() {
        prepare(&sandbox);
        let paged = sandbox.run(&mut sandbox.paged(busy)).assert_clean();
        assert_eq!(paged.stdout, plain.stdout);
        assert!(paged.peak_rss <= most, "peak RSS is {}, above {most}", paged.peak_rss);
    }
}

const NUMPY: &str = "
import zlib, numpy as np
values = np.random.default_rng(1).integers(0, 1000, 16 << 20).astype(float)
tall = values.reshape(-1, 4)
print(values.sum(), zlib.crc32(tall @ tall[:4]), zlib.crc32(tall.T @ tall))
values.sort()
np.save('values.npy', values)
print(zlib.crc32(values), zlib.crc32(np.load('values.npy')))
";

#[test]
fn numpy_works_on_arrays_eight_times_the_budget() {
    let idle = "import numpy as np; np.random.default_rng(); np.ones((8192, 64)) @ np.ones((64, 64))";
    compare("python3-numpy", &["python3", "-c", idle], &["python3", "-c", NUMPY], |_| {});
}

const POOL: &str = "
import multiprocessing, subprocess, zlib
data = bytearray(range(256)) * (256 << 10)
def work(part):
    digest = zlib.crc32(data)
    data[part::4096] = bytes(len(data) // 4096)
    return digest, zlib.crc32(data)
with multiprocessing.get_context('fork').Pool(2, maxtasksperchild=1) as pool:
    print(pool.map(work, [1, 2, 3], chunksize=1), zlib.crc32(data))
print(subprocess.run('cksum', input=data, capture_output=True).stdout)
";

#[test]
fn multiprocessing_sees_the_memory_as_it_was_at_the_fork() {
    compare("python3", &["python3", "-c", "import multiprocessing.pool"], &["python3", "-c", POOL], |_| {});
}

const FORK_IN_THREAD: &str = "
import os, threading
data = bytearray(b'x') * (2 << 20)
def work():
    child = os.fork()
    os.write(1, b'%d ' % (os.waitpid(child, 0)[1] if child else data.count(b'x')))
threading.Thread(target=work).start()
";

#[test]
fn a_child_that_python_forks_in_a_thread_ends_with_that_thread() {
    for sandbox in sandboxes() {
        let outcome = sandbox.run(&mut sandbox.paged(&["python3", "-Wignore", "-c", FORK_IN_THREAD]));
        if outcome.status.code() == Some(127) {
            return skip("python3");
        }
        assert_eq!(outcome.assert_clean().stdout, "2097152 0 ");
    }
}

#[test]
fn sort_takes_a_buffer_larger_than_the_budget() {
    let lines = |out: &mut dyn Write| {
        let mut random = fastrand::Rng::with_seed(1);
        (0..3000).for_each(|_| writeln!(out, "{:x}{:24000}", random.u64(..), "").unwrap());
    };
    compare("coreutils", &["sort", "-S", "1M"], &["sh", "-c", "sort -S 256M input | cksum"], lines);
}

#[test]
fn xz_compresses_at_its_highest_level() {
    // Each stretch has letters of its own, so the match finder's working set moves through its tables.
    let stretches = |out: &mut dyn Write| {
        let mut random = fastrand::Rng::with_seed(1);
        for first in (0..=250).step_by(5) {
            out.write_all(&Vec::from_iter((0..110_000).map(|_| first + random.u8(..4)))).unwrap();
        }
    };
    compare("xz-utils", &["xz", "--version"], &["sh", "-c", "xz -9 -T1 <input | cksum"], stretches);
}
