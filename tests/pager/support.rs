//! Deadlines, test data, and running a test in a process of its own.

use std::process::{Command, Output};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use pagetide::{Pager, Region};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Ends the process if it is not dropped in time. A hung fault cannot be interrupted any other way.
pub struct Deadline(#[allow(dead_code)] Sender<()>);

pub fn deadline() -> Deadline {
    let (alive, gone) = channel();
    let test = test_name();
    let seconds = number_from_env("PAGETIDE_TEST_DEADLINE").unwrap_or(120);
    std::thread::spawn(move || {
        if gone.recv_timeout(Duration::from_secs(seconds)) == Err(RecvTimeoutError::Timeout) {
            let line = format!("{test} is still running after {seconds} s\n");
            let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
            std::process::abort();
        }
    });
    Deadline(alive)
}

pub fn number_from_env(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn test_name() -> String {
    std::thread::current().name().expect("the harness names each test's thread").to_owned()
}

/// A command that runs only the calling test.
pub fn this_test() -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", &test_name(), "--nocapture", "--include-ignored"]);
    command
}

/// A command that gives the calling test a process to itself.
pub fn own_process() -> Command {
    let mut command = this_test();
    command.env("PAGETIDE_TEST_CHILD", "1");
    command
}

pub fn has_own_process() -> bool {
    std::env::var_os("PAGETIDE_TEST_CHILD").is_some()
}

/// Runs `body` in a new process that runs only the calling test, and returns what came of it there.
pub fn in_own_process(body: impl FnOnce()) -> Output {
    in_own_process_with(&[], body)
}

fn in_own_process_with(variables: &[(&str, &str)], body: impl FnOnce()) -> Output {
    if has_own_process() {
        let _deadline = deadline();
        body();
        std::process::exit(0);
    }
    let output = own_process().envs(variables.iter().copied()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("running 1 test"), "{output:?}");
    output
}

/// As [`in_own_process`], for a body that must pass.
pub fn alone(body: impl FnOnce()) {
    alone_with(&[], body);
}

/// As [`alone`], with these variables in the process's environment from its start.
pub fn alone_with(variables: &[(&str, &str)], body: impl FnOnce()) {
    let output = in_own_process_with(variables, body);
    assert!(output.status.success(), "{}\n{}", output.status, String::from_utf8_lossy(&output.stderr));
}

pub fn pager(budget: usize) -> Pager {
    Pager::builder().budget(budget).build().unwrap()
}

/// The word that [`filled`] puts at `index`. It is never zero.
pub fn word(index: usize) -> u64 {
    (index as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

pub fn fill(words: &mut [u64]) {
    words.iter_mut().enumerate().for_each(|(index, slot)| *slot = word(index));
}

pub fn filled(pager: &Pager, len: usize) -> Region {
    let mut region = pager.region(len).unwrap();
    fill(region.view_mut());
    region
}

pub fn assert_filled(words: &[u64]) {
    assert_eq!(
        words.iter().enumerate().position(|(index, &found)| found != word(index)),
        None,
        "a wrong word"
    );
}

/// A size from /proc/self/status, such as `VmHWM`, in bytes.
pub fn status_bytes(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * KIB
}

/// The open swap files of this process.
pub fn swap_files(pager: &Pager) -> Vec<std::fs::File> {
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    let is_swap = |target: std::path::PathBuf| {
        target.starts_with(pager.swap_dir().canonicalize().unwrap())
            && target.to_string_lossy().ends_with("(deleted)")
    };
    descriptors.filter(|path| path.read_link().is_ok_and(is_swap)).flat_map(std::fs::File::open).collect()
}

/// The disk that they take.
pub fn swap_bytes(pager: &Pager) -> usize {
    use std::os::unix::fs::MetadataExt;
    swap_files(pager).iter().map(|file| file.metadata().unwrap().blocks() as usize * 512).sum()
}
