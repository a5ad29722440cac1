//! What the examples share: pager options, a progress line and a closing summary.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use pagetide::Pager;

#[derive(clap::Args)]
pub struct PagerOptions {
    /// RAM to use, as in 512M or 1.5G
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    pub budget: usize,
    /// A directory on a disk for what does not fit
    #[arg(long, value_name = "PATH")]
    swap_dir: Option<PathBuf>,
}

impl PagerOptions {
    pub fn build(&self) -> Result<Pager> {
        let mut builder = Pager::builder().budget(self.budget);
        if let Some(dir) = &self.swap_dir {
            builder = builder.swap_dir(dir);
        }
        Ok(builder.build()?)
    }
}

pub fn parse_size(text: &str) -> Result<usize> {
    Ok(parse_size::Config::new().with_binary().parse_size(text)?.try_into()?)
}

pub fn mib(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / f64::from(1 << 20))
}

/// Runs `work`, showing on standard error how long it has taken and what the pager has moved.
pub fn phase<T>(pager: &Pager, name: &str, work: impl FnOnce() -> T) -> T {
    let (start, before) = (Instant::now(), pager.stats());
    let on_terminal = io::stderr().is_terminal();
    let show = |state: &str, end: &str| {
        let (now, seconds) = (pager.stats(), start.elapsed().as_secs_f64());
        let read = mib(now.bytes_read - before.bytes_read);
        let written = mib(now.bytes_written - before.bytes_written);
        let clear = if on_terminal { "\r\x1b[K" } else { "" };
        let _ = write!(
            io::stderr(),
            "{clear}{name}: {state}{seconds:.1} s, {read} paged in, {written} paged out{end}"
        );
    };
    let (interval, end) =
        if on_terminal { (Duration::from_millis(200), "") } else { (Duration::from_secs(2), "\n") };
    let result = thread::scope(|scope| {
        let (_hang_up_when_done, working) = mpsc::channel::<()>();
        let show = &show;
        scope.spawn(move || {
            while working.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                show("", end);
            }
        });
        work()
    });
    show("ended after ", "\n");
    result
}

/// The time since `start`, the peak RSS and the pager's I/O.
pub fn summary(pager: &Pager, budget: usize, start: Instant) -> String {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak_kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    let peak =
        peak_kib.and_then(|kib| kib.parse::<u64>().ok()).map_or("unknown".into(), |kib| mib(kib << 10));
    let stats = pager.stats();
    format!(
        "time        {:.1} s\npeak RSS    {peak}, with a budget of {}\nI/O         {} read, {} written\nmechanisms  {}",
        start.elapsed().as_secs_f64(),
        mib(budget as u64),
        mib(stats.bytes_read),
        mib(stats.bytes_written),
        pager.mechanisms(),
    )
}

pub fn exit_code(program: &str, outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "{program}: {error:#}");
    ExitCode::FAILURE
}

/// Runs `test` with a pager of `budget` bytes, and fails it if it takes more than a minute.
#[cfg(test)]
pub fn with_pager(budget: usize, test: impl FnOnce(&Pager) + Send + 'static) {
    let (done, finished) = mpsc::channel();
    thread::spawn(move || {
        test(&Pager::builder().budget(budget).build().unwrap());
        done.send(()).unwrap();
    });
    finished.recv_timeout(Duration::from_secs(60)).expect("the test failed or hung");
}
