//! Ends a process whose last thread has left by the raw system call, as the kernel would have.
//!
//! glibc sees every other way in which a thread ends, and calls `exit` in the last one.

use std::cell::UnsafeCell;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use pagetide::internals::spawn;

use crate::threads::program_threads;

const POLL: Duration = Duration::from_millis(20);
/// Where a zombie's status is in its `stat` file, counted from the field after its name.
const STATUS_FIELD: usize = 49;

/// A robust mutex that the main thread holds. The kernel releases it however that thread ends.
struct Lifeline(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: it is a mutex.
unsafe impl Sync for Lifeline {}

static LIFELINE: Lifeline = Lifeline(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
/// The process whose main thread holds the lifeline.
static BEGUN_IN: AtomicU32 = AtomicU32::new(0);
/// glibc's count of threads at the last `syscall(SYS_exit)`, above the low byte of its status.
static LAST_RAW_EXIT: AtomicU64 = AtomicU64::new(0);

/// Call this once in each process, in the main thread.
pub fn begin() {
    LAST_RAW_EXIT.store(0, SeqCst);
    // SAFETY: the attributes are initialised first, and no thread waits for the mutex yet.
    unsafe {
        let mut attributes = std::mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(LIFELINE.0.get(), &attributes);
        libc::pthread_mutex_lock(LIFELINE.0.get());
    }
    BEGUN_IN.store(std::process::id(), SeqCst);
}

pub fn note_raw_exit(status: u8) {
    LAST_RAW_EXIT.store(u64::from(program_threads()) << 8 | u64::from(status), SeqCst);
}

pub fn watch() -> io::Result<()> {
    spawn("pagetide-exit", end_with_last_thread).map(drop)
}

fn end_with_last_thread() {
    // A thread that another library's constructor has started can bring the pager up before ours runs.
    while BEGUN_IN.load(SeqCst) != std::process::id() {
        std::thread::sleep(POLL);
    }
    // SAFETY: `begin` has initialised it.
    unsafe { libc::pthread_mutex_lock(LIFELINE.0.get()) };
    let mut main_was_last = true;
    while others_are_running().unwrap_or(true) {
        main_was_last = false;
        std::thread::sleep(POLL);
    }
    let status = match (program_threads(), LAST_RAW_EXIT.load(SeqCst)) {
        // The last thread ended while glibc was counting one of ours.
        (0, _) => std::process::exit(0),
        (count, noted) if noted >> 8 == count.into() => noted as u8,
        (_, 0) if main_was_last => main_status(),
        _ => 0,
    };
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(status.into()) }
}

/// Whether the program has a thread besides the main one.
fn others_are_running() -> io::Result<bool> {
    let (main, mut listed) = (std::process::id().to_string(), 0);
    for task in std::fs::read_dir("/proc/self/task")? {
        let task = task?;
        let name = std::fs::read(task.path().join("comm"))?;
        if task.file_name() != *main && !name.starts_with(b"pagetide-") && !name.starts_with(b"iou-") {
            return Ok(true);
        }
        listed += 1;
    }
    // A listing skips threads when others end during it. The directory's links count them at one moment.
    Ok(std::fs::metadata("/proc/self/task")?.nlink() != listed + 2)
}

/// The status of the main thread, which is ending. Zero if the kernel will not say.
fn main_status() -> u8 {
    loop {
        let Ok(stat) = std::fs::read("/proc/self/stat") else { return 0 };
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<_> = stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        if fields.first() == Some(&"Z") {
            let status = fields.get(STATUS_FIELD).and_then(|field| field.parse().ok());
            return status.map_or(0, |status| libc::WEXITSTATUS(status) as u8);
        }
        std::thread::yield_now();
    }
}
