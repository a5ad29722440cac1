//! What an address space and a job's member ask of the layer.

use std::fmt::Arguments;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use pagetide::internals::job::Layer;
use pagetide::internals::process::usage::{self, Usage};
use pagetide::internals::process::{Kernel, MapCalls, SystemCalls};

use crate::kernel::{Call, access};
use crate::messages;
use crate::runtime::stack::Stack;
use crate::runtime::threads;

/// The kernel, as the program's threads reach it from within the layer.
pub struct ProgramKernel;

/// Bypasses our C library, which would choose an address among the layer's own.
unsafe fn call_as_program(number: i64, args: [usize; 6]) -> nix::Result<usize> {
    // SAFETY: the caller vouches for the call.
    unsafe { Call { number, args }.make() }.map_err(|error| Errno::from_raw(-error as i32))
}

impl Kernel for ProgramKernel {
    fn calls(&self) -> &dyn MapCalls {
        &SystemCalls(call_as_program)
    }

    fn touch(&self, range: Range<usize>, writes: bool) {
        access::touch(range, writes);
    }

    fn resident_runs(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        usage::resident_runs(range)
    }

    fn exclusive_runs(&self, ranges: &[Range<usize>]) -> Option<Vec<Range<usize>>> {
        usage::exclusive_runs(ranges)
    }

    fn usage(&self) -> Option<Usage> {
        Usage::read()
    }

    fn process_id(&self) -> u32 {
        std::process::id()
    }
}

/// The layer's own threads in one process, and its messages.
#[derive(Default)]
pub struct OwnThreads {
    /// That of the thread that takes the pager's requests. The kernel clears its id before it closes any file.
    pager_stack: OnceLock<&'static Stack>,
}

impl OwnThreads {
    /// It takes no lock.
    pub fn has_lost_pager(&self) -> bool {
        self.pager_stack.get().is_some_and(|stack| stack.id.load(SeqCst) == 0)
    }
}

impl Layer for OwnThreads {
    fn note_pager_thread(&self) {
        self.pager_stack.get_or_init(Stack::current);
    }

    unsafe fn end_threads(&self) {
        // SAFETY: the caller makes the same promise.
        unsafe { threads::end_all() };
    }

    fn process_name(&self) -> String {
        messages::process_name()
    }

    fn say_once(&self, predicate: Arguments<'_>) {
        messages::say_once(predicate);
    }

    fn say_not_paged(&self, reason: Arguments<'_>) {
        messages::say_not_paged(reason);
    }
}
