//! A [`Source`] whose bytes the program makes.

use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use slab::Slab;

use super::{Piece, Request, Source};
use crate::base::tuning::SOURCE_PATIENCE;
use crate::sys::lock::{Monitor, Mutex};
use crate::sys::lock_order::LEAF;
use crate::sys::memory::page_size;
use crate::sys::process::report;
use crate::sys::sched::Thread;
use crate::sys::thread::spawn;

pub type Fill = Box<dyn Fn(usize, &mut [u8]) -> io::Result<()> + Send + Sync>;

pub struct Supplied {
    shared: Arc<Shared>,
    watcher: Mutex<Option<Thread>, LEAF>,
}

struct Shared {
    len: usize,
    fill: RwLock<Option<Fill>>,
    calls: Monitor<Calls, LEAF>,
}

#[derive(Default)]
struct Calls {
    /// The offset of each call under way, and how often the watcher has seen it.
    running: Slab<(usize, u32)>,
    is_watched: bool,
    is_closed: bool,
}

impl Supplied {
    pub fn start(len: usize, fill: Fill) -> io::Result<Self> {
        let shared =
            Arc::new(Shared { len, fill: RwLock::new(Some(fill)), calls: Monitor::new(Calls::default()) });
        let watched = shared.clone();
        Ok(Self { shared, watcher: Mutex::new(Some(spawn("pagetide-source", move || watched.watch())?)) })
    }
}

impl Shared {
    fn fill(&self, offset: usize, bytes: &mut [u8]) -> io::Result<()> {
        // The frame has held other pages.
        bytes.fill(0);
        let len = bytes.len().min(self.len.saturating_sub(offset));
        let mut calls = self.calls.lock();
        let call = calls.running.insert((offset, 0));
        if !std::mem::replace(&mut calls.is_watched, true) {
            self.calls.notify();
        }
        drop(calls);
        let fill = self.fill.read().unwrap_or_else(PoisonError::into_inner);
        let fill = fill.as_ref().expect("no load outlasts its region");
        let result = catch_unwind(AssertUnwindSafe(|| fill(offset, &mut bytes[..len])));
        self.calls.lock().running.remove(call);
        result.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
            Err(io::Error::other(format!("it panicked ({})", text.unwrap_or("no message"))))
        })
    }

    /// A source that waits for a thread that waits for it would otherwise hang in silence.
    fn watch(&self) {
        while !self.calls.lock_when(Duration::MAX, |calls| calls.is_watched || calls.is_closed).is_closed {
            let (mut calls, mut late) =
                (self.calls.lock_when(SOURCE_PATIENCE, |calls| calls.is_closed), None);
            calls.is_watched = !calls.running.is_empty();
            for (_, (offset, seen)) in &mut calls.running {
                *seen += 1;
                late = late.or((*seen == 2).then_some(*offset));
            }
            drop(calls);
            if let Some(offset) = late {
                report(format_args!(
                    "still waiting for the program's source to fill region offset {offset}; it must not touch the \
                     pager's regions, or need a lock that a thread holds while touching them"
                ));
            }
        }
    }
}

impl Source for Supplied {
    fn name(&self) -> &str {
        "the program's source"
    }

    fn remedy(&self, _: bool) -> &str {
        "check what the source reads, or pin the range first to get an error instead"
    }

    fn runs_anywhere(&self) -> bool {
        false
    }

    fn window(&self) -> Range<usize> {
        0..self.shared.len
    }

    fn plan_read(&self, offsets: Range<usize>, address: usize) -> Request {
        let (shared, len) = (self.shared.clone(), offsets.len());
        let fill = move || {
            // SAFETY: whoever submits a read vouches for its buffer.
            shared.fill(offsets.start, unsafe { std::slice::from_raw_parts_mut(address as *mut u8, len) })
        };
        Request::Call(len, Box::new(fill))
    }

    fn read_page(&self, offset: usize) -> io::Result<Vec<u8>> {
        let mut page = vec![0; page_size()];
        self.shared.fill(offset, &mut page).map(|()| page)
    }

    fn plan_write(&self, _: &[Piece]) -> io::Result<Vec<Request>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn close(&self) {
        self.shared.calls.lock().is_closed = true;
        self.shared.calls.notify();
        let _ = self.watcher.lock().take().map(Thread::join);
        self.shared.fill.write().unwrap_or_else(PoisonError::into_inner).take();
    }
}

impl Drop for Supplied {
    fn drop(&mut self) {
        self.close();
    }
}
