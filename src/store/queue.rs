//! One thread's requests in flight.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use swapfile::Doorbell;

use super::request::Request;

/// Carries out jobs of any number of requests, without blocking its owner. Dropping it waits for them.
pub trait Queue: Send {
    /// Queues a job. It starts by the next call of `finished` or `wait`.
    ///
    /// # Safety
    /// The requests' buffers must stay valid, and those being read into otherwise unused, until `finished`
    /// returns `job` or the queue has been dropped.
    unsafe fn submit(&mut self, job: usize, requests: Vec<Request>);

    /// A job that has ended, with its first error. Never waits.
    fn finished(&mut self) -> Option<(usize, io::Result<()>)>;

    /// Sleeps until a job may have ended, the doorbell rings, `also` is readable or time is up.
    fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Option<Duration>);

    fn doorbell(&self) -> Arc<Doorbell>;
}

/// A queue whose jobs are the values that own the buffers.
pub struct Jobs<T> {
    /// First, so that it is dropped before the buffers.
    queue: Box<dyn Queue>,
    owners: Slab<T>,
    ended: u64,
}

impl<T> Jobs<T> {
    pub fn new(queue: Box<dyn Queue>) -> Self {
        Self { queue, owners: Slab::new(), ended: 0 }
    }

    /// # Safety
    /// The requests' buffers must be valid, and those being read into otherwise unused, for as long as
    /// `owner` is left alone.
    pub unsafe fn submit(&mut self, owner: T, requests: Vec<Request>) {
        // SAFETY: the owner stays here until the job has ended.
        unsafe { self.queue.submit(self.owners.insert(owner), requests) };
    }

    pub fn finished(&mut self) -> Option<(T, io::Result<()>)> {
        let (job, result) = self.queue.finished()?;
        self.ended += 1;
        Some((self.owners.remove(job), result))
    }

    /// How many jobs `finished` has returned.
    pub fn ended(&self) -> u64 {
        self.ended
    }

    /// Jobs submitted and not yet returned by `finished`.
    pub fn pending(&self) -> usize {
        self.owners.len()
    }

    pub fn wait(&mut self, also: Option<BorrowedFd<'_>>, timeout: Option<Duration>) {
        self.queue.wait(also, timeout);
    }

    pub fn doorbell(&self) -> Arc<Doorbell> {
        self.queue.doorbell()
    }
}
