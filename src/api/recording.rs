//! Writes a pager's faults, or a timeline of its regions, to a file as the program runs.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::pager::Pager;
use crate::base::error::{Error, ErrorKind, Result};
use crate::engine::Engine;
use crate::engine::fault_tap::FaultLog;
use crate::sys::lock::Monitor;
use crate::sys::lock_order::LEAF;
use crate::sys::process::report;
use crate::sys::sched::{Thread, now};
use crate::sys::thread;

/// How often logged faults are written out.
const FAULT_PERIOD: Duration = Duration::from_millis(20);
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

impl Pager {
    /// Writes every fault that the program takes to `file`, as a trace that `pagetide sim` reads.
    ///
    /// It is CSV with the header `time_ns,region,page,access`: the time since this call, the
    /// [`Region::id`](crate::Region::id), the number of the system page within the region, and `r` or
    /// `w`. An access to a mapped page takes no fault, so the trace is a sample of the references.
    ///
    /// ```
    /// let pager = pagetide::Pager::builder().budget(16 << 20).build()?;
    /// let mut region = pager.region(64 << 20)?;
    /// let recording = pager.record_faults(tempfile::tempfile()?)?;
    /// region[0] = 1;
    /// recording.finish()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If this pager's faults are being recorded already, or `file` cannot be written to.
    pub fn record_faults(&self, file: File) -> Result<Recording> {
        let engine = self.engine();
        let _inside = engine.enter()?;
        let log = engine.faults().tap().open().ok_or_else(|| {
            let message = "this pager's faults are being recorded already; finish that recording first";
            Error::new(ErrorKind::InvalidInput, message)
        })?;
        Recording::start(engine, file, FAULT_PERIOD, Faults { engine: engine.clone(), log, start: now() })
    }

    /// Writes a line about each region to `file` once a `period`.
    ///
    /// It is CSV with the header
    /// `time_ns,region,allowance_bytes,resident_bytes,working_set_bytes,faults_per_second,paused,thrashing`.
    /// The rate counts every page brought in, as [`Pff`](crate::Pff) does. The last two are 0 or 1.
    ///
    /// # Errors
    /// If `period` is under a millisecond, or `file` cannot be written to.
    pub fn record_timeline(&self, file: File, period: Duration) -> Result<Recording> {
        let engine = self.engine();
        let _inside = engine.enter()?;
        if period < SHORTEST_PERIOD {
            let message = format!("a timeline's period of {period:?} is too short; give 1ms or more");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let loaded = engine.sample().iter().map(|area| (area.id, area.loaded)).collect();
        let start = now();
        Recording::start(
            engine,
            file,
            period,
            Timeline { engine: engine.clone(), loaded, start, last: start },
        )
    }
}

/// Where a recording's lines come from.
trait Source: Send + 'static {
    const HEADER: &str;

    /// Writes what has happened since the last call.
    fn write(&mut self, out: &mut impl Write) -> io::Result<()>;

    /// Writes the last lines, and says if any were lost.
    fn end(&mut self, out: &mut impl Write) -> Result<()> {
        self.write(out).map_err(cannot_write)
    }
}

struct Faults {
    engine: Arc<Engine>,
    log: Arc<FaultLog>,
    start: u64,
}

impl Source for Faults {
    const HEADER: &str = "time_ns,region,page,access";

    fn write(&mut self, out: &mut impl Write) -> io::Result<()> {
        let accesses = &self.log.accesses;
        for access in std::iter::from_fn(|| accesses.pop()).take(accesses.capacity()) {
            let (time, kind) = (access.time.saturating_sub(self.start), if access.write { 'w' } else { 'r' });
            writeln!(out, "{time},{},{},{kind}", access.area, access.page)?;
        }
        Ok(())
    }

    fn end(&mut self, out: &mut impl Write) -> Result<()> {
        self.write(out).map_err(cannot_write)?;
        let missed = self.log.missed.load(Relaxed);
        if missed == 0 {
            return Ok(());
        }
        let message = format!("{missed} faults are missing from the trace, as its file did not keep up");
        writeln!(out, "# {message}").map_err(cannot_write)?;
        Err(Error::new(ErrorKind::Io, format!("{message}; record to a faster one")))
    }
}

impl Drop for Faults {
    fn drop(&mut self) {
        self.engine.faults().tap().close();
    }
}

struct Timeline {
    engine: Arc<Engine>,
    /// The bytes that each region had loaded at the time `last`.
    loaded: HashMap<u64, u64>,
    start: u64,
    last: u64,
}

impl Source for Timeline {
    const HEADER: &str =
        "time_ns,region,allowance_bytes,resident_bytes,working_set_bytes,faults_per_second,paused,thrashing";

    fn write(&mut self, out: &mut impl Write) -> io::Result<()> {
        let thrashing = u8::from(self.engine.parts().regulation.is_thrashing());
        let regions = self.engine.sample();
        let (time, before) = (now(), std::mem::take(&mut self.loaded));
        let seconds = (time - std::mem::replace(&mut self.last, time)).max(1) as f64 / 1e9;
        for region in regions {
            self.loaded.insert(region.id, region.loaded);
            let bytes = region.loaded - before.get(&region.id).unwrap_or(&0);
            let rate = bytes as f64 / self.engine.parts().block_size as f64 / seconds;
            write!(out, "{},{},{},", time - self.start, region.id, region.allowance)?;
            let paused = u8::from(region.is_paused);
            writeln!(out, "{},{},{rate:.0},{paused},{thrashing}", region.resident, region.working_set)?;
        }
        Ok(())
    }
}

fn cannot_write(cause: io::Error) -> Error {
    Error::io("cannot write the recording", &cause, "give it a file that is open for writing and has room")
}

/// A recording in progress, from [`Pager::record_faults`] or [`Pager::record_timeline`].
///
/// A thread of its own writes the file, so no fault waits for it, and the file stays up to date.
/// Dropping this ends the recording, and prints any error on standard error.
#[must_use = "the recording ends when this is dropped"]
pub struct Recording {
    /// `None` once it has ended.
    running: Option<Running>,
}

struct Running {
    engine: Arc<Engine>,
    writer: Thread,
    shared: Arc<Monitor<Shared, LEAF>>,
}

struct Shared {
    is_stopped: bool,
    outcome: Result<()>,
}

impl Recording {
    fn start<S: Source>(engine: &Arc<Engine>, mut file: File, period: Duration, source: S) -> Result<Self> {
        file.write_all(format!("{}\n", S::HEADER).as_bytes()).map_err(cannot_write)?;
        let shared = Arc::new(Monitor::new(Shared { is_stopped: false, outcome: Ok(()) }));
        let theirs = shared.clone();
        let writer = thread::spawn("pagetide-record", move || {
            let outcome = write_until_stopped(source, file, period, &theirs);
            theirs.lock().outcome = outcome;
        });
        let writer = writer
            .map_err(|cause| Error::io("cannot start a recording", &cause, "raise the limit on threads"))?;
        Ok(Self { running: Some(Running { engine: engine.clone(), writer, shared }) })
    }

    /// Writes what is left and closes the file.
    ///
    /// # Errors
    /// If a write failed, which ended the recording there. Or if faults came faster than the file took
    /// them, so that some are missing; the rest are in the file.
    pub fn finish(mut self) -> Result<()> {
        self.stop()
    }

    fn stop(&mut self) -> Result<()> {
        let Some(running) = self.running.take() else { return Ok(()) };
        let _inside = match running.engine.enter() {
            Ok(inside) => inside,
            Err(forked) => {
                // The thread is the parent's.
                std::mem::forget(running);
                return Err(forked);
            }
        };
        let Running { writer, shared, engine: _engine } = running;
        shared.lock().is_stopped = true;
        shared.notify();
        let _ = writer.join();
        shared.lock().outcome.clone()
    }
}

fn write_until_stopped(
    mut source: impl Source,
    file: File,
    period: Duration,
    shared: &Monitor<Shared, LEAF>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, file);
    loop {
        if shared.lock_when(period, |shared| shared.is_stopped).is_stopped {
            let ended = source.end(&mut out);
            return out.flush().map_err(cannot_write).and(ended);
        }
        source.write(&mut out).and_then(|()| out.flush()).map_err(cannot_write)?;
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Err(error) = self.stop()
            && error.kind() != ErrorKind::Forked
        {
            report(error);
        }
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Recording").finish_non_exhaustive()
    }
}
