//! Threads that map, unmap, remap, protect, advise and fork at random, beside their accesses and system calls.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE, PROT_NONE, PROT_READ};

use super::model::Use;
use super::task::Task;
use crate::base::EXTENT;
use crate::sim::kernel::PAGE;
use crate::sys::memory::READ_WRITE;
use crate::sys::sched::{self, chance, random, sleep, wait};

pub const EXTENT_PAGES: usize = EXTENT / PAGE;

/// What a program is like. Sizes are in pages.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The room for its mappings.
    pub pages: usize,
    /// Of a range that one call names.
    pub longest: usize,
    /// It writes to runs of pages up to this long.
    pub longest_run: usize,
    /// Each has a partner that only reads and writes.
    pub threads: u32,
    /// For each thread.
    pub steps: usize,
    /// It forks once in this many steps.
    pub fork_every: u32,
    /// In the whole job.
    pub most_forks: usize,
}

fn below(bound: usize) -> usize {
    random(|random| random.usize(..bound))
}

struct Thread {
    task: Arc<Task>,
    shape: Shape,
    number: u32,
    /// Near where it has last worked. Threads meet there more often than chance would have them.
    focus: usize,
    children: Vec<sched::Thread>,
}

impl Thread {
    /// Ranges often begin and end with extents, since the pager treats whole ones apart.
    fn choose_range(&mut self) -> Range<usize> {
        let Shape { pages, longest, .. } = self.shape;
        if chance(3) {
            self.focus = below(pages);
        }
        let longest = longest.div_ceil([1, 8, 32][below(3)]);
        let start = (self.focus + below(longest)).saturating_sub(longest / 2).min(pages - 1);
        let end = start + 1 + below(longest);
        if longest >= EXTENT_PAGES && !chance(4) {
            return start / EXTENT_PAGES * EXTENT_PAGES..end.next_multiple_of(EXTENT_PAGES).min(pages);
        }
        start..end.min(pages)
    }

    /// Does `work`, unless there are no pages or another thread's use of them is in the way.
    fn using(&self, pages: &Range<usize>, how: Use, work: impl FnOnce(Range<usize>)) {
        if !pages.is_empty() && self.task.model().begin_use(pages, how) {
            work(pages.clone());
            self.task.model().end_use(pages, how);
        }
    }

    fn touch(&self, page: usize, write: bool) {
        let mapped = self.task.model().vma_in(page..page + 1);
        self.using(&mapped, Use::Access, |_| self.task.access(self.number, page, write));
        // Others get to run between instructions that do not fault.
        if chance(16) {
            wait(Duration::ZERO, || true);
        }
    }

    /// A run of `pages`, or a few of them.
    fn touch_some(&self, pages: Range<usize>, write: bool) {
        if chance(2) {
            pages.take(self.shape.longest_run).for_each(|page| self.touch(page, write));
        } else {
            (0..6).for_each(|_| self.touch(pages.start + below(pages.len()), write));
        }
    }

    fn step(&mut self) {
        let pages = self.choose_range();
        let task = &*self.task;
        let vma = task.model().vma_in(pages.clone());
        let few = vma.start..vma.end.min(vma.start + 6);
        let prot =
            vma.clone().next().and_then(|page| task.model().pages[page]).map_or(PROT_NONE, |page| page.prot);
        match below(32) {
            0..4 => self.map_and_fill(pages),
            4 => self.using(&pages, Use::Change, |pages| _ = task.munmap(pages)),
            5 | 6 => self.remap(vma),
            7 => {
                let prot = [PROT_NONE, PROT_READ, READ_WRITE, READ_WRITE, READ_WRITE][below(5)];
                self.using(&pages, Use::Change, |pages| _ = task.mprotect(pages, prot));
            }
            // These three must not disturb the threads that are using the pages.
            8 => self.using(&vma, Use::Keep, |pages| _ = task.mprotect(pages, prot)),
            9 => self.using(&few, Use::Keep, |pages| task.visit(pages)),
            10 => self.using(&few, Use::Keep, |pages| {
                task.mlock(pages.clone(), true);
                task.mlock(pages, false);
            }),
            11 => self.using(&pages, Use::Empty, |pages| _ = task.dontneed(pages)),
            12 => self.using(&vma, Use::Change, |pages| task.set_dontfork(pages, chance(3))),
            13..16 if prot != PROT_NONE => {
                self.using(&few, Use::Access, |pages| task.call_with_buffer(pages, chance(2)))
            }
            16 => self.replace(vma),
            _ => self.touch_some(pages, !chance(3)),
        }
        if chance(self.shape.fork_every)
            && self.task.job.tree.forks.fetch_add(1, Relaxed) < self.shape.most_forks
        {
            self.fork();
        }
    }

    /// For a thread that makes no call, and so goes on while the others wait for the mmap lock. It works beside the
    /// mappings that are new or changing, which the pager is the likeliest to be adopting.
    fn work_nearby(&self) {
        let Shape { pages, longest, longest_run, .. } = self.shape;
        let hot_spot = random(|random| random.choice(self.task.model().hot_spots()));
        let near = hot_spot.filter(|_| !chance(8)).unwrap_or_else(|| below(pages));
        let start = (near + below(longest)).saturating_sub(longest / 2).min(pages - 1);
        let count = if chance(2) { 1 } else { longest_run.min(16) };
        let write = chance(2);
        (start..pages).take(count).for_each(|page| self.touch(page, write));
        sleep(Duration::from_micros(below(3000) as u64));
    }

    fn map_and_fill(&self, pages: Range<usize>) {
        let prot = if chance(8) { PROT_NONE } else { READ_WRITE };
        let mut mapped = None;
        if chance(4) {
            mapped = self.task.mmap(None, pages.len(), prot).ok();
        } else {
            self.using(&pages, Use::Change, |pages| {
                mapped = self.task.mmap(Some(pages.start), pages.len(), prot).ok()
            });
        }
        if let Some(pages) = mapped {
            self.touch_some(pages, true);
        }
    }

    fn remap(&self, old: Range<usize>) {
        let count = if chance(3) { old.len() } else { 1 + below(2 * old.len() + 1) }.min(self.shape.pages);
        let to = below(self.shape.pages - count + 1);
        let task = &*self.task;
        self.using(&old, Use::Change, |old| match below(4) {
            0 => _ = task.mremap(old, count, 0, 0),
            1 => _ = task.mremap(old, count, MREMAP_MAYMOVE, 0),
            2 => _ = task.mremap(old.clone(), old.len(), MREMAP_MAYMOVE | MREMAP_DONTUNMAP, 0),
            _ => self.using(&(to..to + count), Use::Change, |_| {
                let _ = task.mremap(old, count, MREMAP_MAYMOVE | MREMAP_FIXED, to);
            }),
        });
    }

    /// Moves pages over others that have the same protection, and that other threads may go on using.
    fn replace(&self, target: Range<usize>) {
        let start = below(self.shape.pages);
        let source = self.task.model().vma_in(start..self.shape.pages.min(start + target.len()));
        let prot = |pages: &Range<usize>| self.task.model().pages[pages.start].map(|page| page.prot);
        if source.is_empty() || prot(&source) != prot(&target) {
            return;
        }
        self.using(&source, Use::Change, |source| {
            self.using(&(target.start..target.start + source.len()), Use::Empty, |target| {
                self.task.note("replaced while in use");
                let _ = self.task.mremap(source, target.len(), MREMAP_MAYMOVE | MREMAP_FIXED, target.start);
            });
        });
    }

    /// The child does less than its parent, and forks less often.
    fn fork(&mut self) {
        let start_child = self.task.fork();
        let parent = self.task.kernel.clone();
        let shape = Shape { threads: 2, steps: self.shape.steps / 8, ..self.shape };
        let run_child = move || {
            let child = Arc::new(start_child());
            run(&child, shape);
            let events = std::mem::take(&mut child.kernel.tables().events);
            parent.tables().events.extend(events);
        };
        self.children.push(sched::start("child", run_child).unwrap());
    }
}

/// Runs a process to its end. Its limit comes near soon after its start. Checks all that it has then.
pub fn run(task: &Arc<Task>, shape: Shape) {
    let supervisor = task.start_supervisor();
    let new_thread = |number| Thread { task: task.clone(), shape, number, focus: 0, children: Vec::new() };
    let mut threads = Vec::new();
    for number in 1..=shape.threads {
        let has_finished = Arc::new(AtomicBool::new(false));
        let is_alone = has_finished.clone();
        let mut mapper = new_thread(2 * number);
        let partner = new_thread(2 * number + 1);
        let map = move || {
            (0..shape.steps).for_each(|_| mapper.step());
            has_finished.store(true, Relaxed);
            mapper.children.into_iter().for_each(|child| child.join().unwrap());
        };
        let work = move || {
            while !is_alone.load(Relaxed) {
                partner.work_nearby();
            }
        };
        threads.extend([sched::start("program", map).unwrap(), sched::start("worker", work).unwrap()]);
    }
    sleep(Duration::from_micros(below(2000) as u64));
    task.job.tree.tighten();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    task.job.store.contents().failures = Default::default();
    task.check_all();
    task.exit();
    supervisor.join().unwrap();
}

/// Maps most of the room, and fills runs of it, as a program has before its limit comes near.
pub fn fill(task: &Task, shape: Shape) {
    let Ok(pages) = task.mmap(Some(0), shape.pages / 4 * 3, READ_WRITE) else { return };
    for start in pages.clone().step_by(shape.longest) {
        (start..pages.end).take(shape.longest_run).for_each(|page| task.access(1, page, true));
    }
}
