//! The kernel's account of this process: time, CPU, disk traffic and memory.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::time::ClockId;

/// The number after `key` in one of the kernel's `key: value` files.
pub fn proc_field(path: &str, key: &str) -> Result<u64> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
    value
        .and_then(|value| value.split_whitespace().next()?.parse().ok())
        .context(format!("no {key} in {path}"))
}

pub fn rss() -> Result<u64> {
    Ok(proc_field("/proc/self/status", "VmRSS")? << 10)
}

pub fn peak_rss() -> Result<u64> {
    Ok(proc_field("/proc/self/status", "VmHWM")? << 10)
}

/// Bytes that this process has fetched from the disk, through the page cache or past it.
pub fn bytes_read() -> Result<u64> {
    io_field("read_bytes")
}

fn io_field(key: &str) -> Result<u64> {
    proc_field("/proc/self/io", key).context("the benchmark needs a kernel with CONFIG_TASK_IO_ACCOUNTING")
}

fn cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into())
}

/// The whole machine's CPU time so far, in ticks.
pub struct MachineTime {
    used: u64,
    /// What a hypervisor withheld from CPUs that had work.
    stolen: u64,
}

impl MachineTime {
    pub fn now() -> Option<Self> {
        Self::parse(&fs::read_to_string("/proc/stat").ok()?)
    }

    fn parse(stat: &str) -> Option<Self> {
        let ticks = stat.split_whitespace().skip(1).map_while(|field| field.parse().ok());
        let [user, nice, system, _idle, _waiting, hard, soft, stolen, ..] = ticks.collect::<Vec<u64>>()[..]
        else {
            return None;
        };
        Some(Self { used: user + nice + system + hard + soft, stolen })
    }

    /// The stolen share of the time that was wanted since `start`.
    pub fn stolen_share_since(&self, start: &Self) -> Option<f64> {
        let (used, stolen) = (self.used.checked_sub(start.used)?, self.stolen.checked_sub(start.stolen)?);
        (used + stolen > 0).then(|| stolen as f64 / (used + stolen) as f64)
    }
}

/// What a stretch of work cost.
pub struct Cost {
    pub time: Duration,
    pub cpu: Duration,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

pub fn measure<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Cost)> {
    let (read, written, cpu) = (bytes_read()?, io_field("write_bytes")?, cpu_time()?);
    let start = Instant::now();
    let result = work()?;
    let cost = Cost {
        time: start.elapsed(),
        cpu: cpu_time()? - cpu,
        bytes_read: bytes_read()? - read,
        bytes_written: io_field("write_bytes")? - written,
    };
    Ok((result, cost))
}

/// The share of a core below which a process counts as idle.
pub const IDLE_CPU_SHARE: f64 = 0.001;

/// The share of a core that the other threads use while this one sleeps. Read-ahead and write-back
/// get two seconds to end.
pub fn idle_cpu_share() -> Result<f64> {
    const WINDOW: Duration = Duration::from_millis(100);
    let others = || -> Result<f64> {
        let own = Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?);
        Ok(cpu_time()?.as_secs_f64() - own.as_secs_f64())
    };
    let mut share = 0.0;
    for _ in 0..20 {
        let before = others()?;
        thread::sleep(WINDOW);
        share = (others()? - before).max(0.0) / WINDOW.as_secs_f64();
        if share <= IDLE_CPU_SHARE {
            break;
        }
    }
    Ok(share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_does_not_dilute_what_was_stolen() {
        let start = MachineTime::parse("cpu  10 0 10 100 5 0 0 7 0 0\ncpu0 1").unwrap();
        let end = MachineTime::parse("cpu  30 0 15 900 50 0 5 17 0 0\ncpu0 1").unwrap();
        assert_eq!(end.stolen_share_since(&start), Some(0.25));
        assert_eq!(end.stolen_share_since(&end), None);
    }
}
