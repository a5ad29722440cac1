//! The [`Queue`] of every real store.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use swapfile::Doorbell;

use super::queue::Queue;
use super::request::{Fetch, Fetcher, Request};
use crate::base::tuning::LARGEST_CLUSTER;

/// A job whose fetches have yet to be made.
struct Waiting {
    job: usize,
    fetches: Vec<Fetch>,
    others: Vec<swapfile::Request>,
}

pub struct RealQueue {
    inner: swapfile::Queue<usize>,
    fetcher: Option<Arc<dyn Fetcher>>,
    /// Waking a worker and being woken by it would take longer than a small fetch, so the owner makes these.
    small: Vec<Waiting>,
}

fn bytes(fetches: &[Fetch]) -> usize {
    fetches.iter().map(|fetch| fetch.bytes).sum()
}

impl RealQueue {
    pub fn open(io_uring: bool, fetcher: Option<Arc<dyn Fetcher>>) -> io::Result<Box<dyn Queue>> {
        // Before Linux 5.12 rings count as locked memory, so the first may work and a later one not.
        let inner = swapfile::Queue::new(io_uring).or_else(|_| swapfile::Queue::new(false))?;
        Ok(Box::new(Self { inner, fetcher, small: Vec::new() }))
    }

    fn fetcher(&self) -> &Arc<dyn Fetcher> {
        self.fetcher.as_ref().expect("a store that plans fetches gives its queues a fetcher")
    }

    fn start(&mut self, Waiting { job, fetches, mut others }: Waiting) {
        if !fetches.is_empty() {
            let (fetcher, bytes) = (self.fetcher().clone(), bytes(&fetches));
            // SAFETY: the caller of `submit` vouches for the buffers.
            others.push(swapfile::Request::Call(
                bytes,
                Box::new(move || unsafe { fetcher.fetch(&fetches, false) }),
            ));
        }
        // SAFETY: as above.
        unsafe { self.inner.submit(job, others) };
    }

    fn fetch_small(&mut self) {
        if self.small.is_empty() {
            return;
        }
        let all: Vec<_> = self.small.iter().flat_map(|waiting| &waiting.fetches).copied().collect();
        // SAFETY: the caller of `submit` vouches for the buffers.
        let is_done = unsafe { self.fetcher().fetch(&all, true) }.is_ok();
        for mut waiting in std::mem::take(&mut self.small) {
            waiting.fetches.retain(|_| !is_done);
            self.start(waiting);
        }
    }
}

impl Queue for RealQueue {
    unsafe fn submit(&mut self, job: usize, requests: Vec<Request>) {
        let mut waiting = Waiting { job, fetches: Vec::new(), others: Vec::new() };
        for request in requests {
            match request {
                Request::Transfer(transfer) => waiting.others.push(transfer.into()),
                Request::Call(bytes, call) => waiting.others.push(swapfile::Request::Call(bytes, call)),
                Request::Fetch(fetch) => waiting.fetches.push(fetch),
            }
        }
        if (1..=LARGEST_CLUSTER).contains(&bytes(&waiting.fetches)) {
            self.small.push(waiting)
        } else {
            self.start(waiting)
        }
    }

    fn finished(&mut self) -> Option<(usize, io::Result<()>)> {
        self.fetch_small();
        self.inner.finished()
    }

    fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Option<Duration>) {
        self.fetch_small();
        self.inner.wait(also, timeout);
    }

    fn doorbell(&self) -> Arc<Doorbell> {
        self.inner.doorbell()
    }
}
