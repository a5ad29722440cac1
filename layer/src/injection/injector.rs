//! The injector's life: a child that shares the old program's memory, and that the new program's layer reaps.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use libc::{CLONE_CHILD_CLEARTID, CLONE_FILES, CLONE_UNTRACED, CLONE_VM, SIGCHLD};
use pagetide::internals::Executable;

use super::parcel::Parcel;
use super::tracee::Tracee;
use crate::arch::syscall::CloneArgs;
use crate::arch::{Info, boot, stack};
use crate::job::Invitation;
use crate::kernel::{Answer, Call, bit, call, change_mask, error, futex, thread_id};
use crate::runtime::stack::Stack;

/// The injector's stages. The kernel sets the first as it ends, however it does.
const ENDED: u32 = 0;
const STARTED: u32 = 1;
const PERMITTED: u32 = 2;
const TRACING: u32 = 3;

/// Its stack is so much of the far end of its parent's, which lets it find its orders.
const STACK: usize = 16 << 10;

/// An injector has been there, and no thread has changed its namespaces since. Looking in /proc is slow.
static HAS_HAD_CHILD_BESIDE_US: AtomicBool = AtomicBool::new(false);

/// For a call that may give a thread's children another PID namespace.
pub fn note_namespace_change() {
    HAS_HAD_CHILD_BESIDE_US.store(false, SeqCst);
}

struct Orders {
    stage: AtomicU32,
    process: usize,
    thread: usize,
    parcel: Parcel,
}

/// An injector that is tracing the thread which has started it. Dropping this waits for its end.
pub struct Injector {
    id: usize,
    orders: Box<Orders>,
}

/// Where the address of the orders is, just above the injector's first frame.
fn top() -> *mut *const Orders {
    (Stack::current().room().start + STACK) as _
}

/// Whether a child would be in our PID namespace. In a new one it would be the first process, and end that with itself.
fn has_child_beside_us() -> bool {
    if HAS_HAD_CHILD_BESIDE_US.load(SeqCst) {
        return true;
    }
    let namespace = |name| std::fs::metadata(name).ok().map(|file| file.ino());
    namespace("/proc/thread-self/ns/pid")
        .is_some_and(|own| namespace("/proc/thread-self/ns/pid_for_children") == Some(own))
}

/// Root gets back at an `exec` the capabilities that it has dropped, but not under a tracer that lacks them.
fn would_regain_capabilities() -> bool {
    const VERSION_3: u32 = 0x2008_0522;
    let header = [VERSION_3, 0];
    // For each half of the numbers: the effective, the permitted and the inheritable.
    let mut sets = [[0u32; 3]; 2];
    // SAFETY: the kernel reads and writes the locals.
    unsafe {
        if call!(SYS_geteuid).make() != Ok(0) {
            return false;
        }
        let _ = call!(SYS_capget, &raw const header, &raw mut sets).make();
        let mut lacking = (0..64).filter(|number| sets[number / 32][1] >> (number % 32) & 1 == 0);
        lacking.any(|number| call!(SYS_prctl, libc::PR_CAPBSET_READ, number).make() == Ok(1))
    }
}

/// Whether an `exec` may have failed only because it was traced, as a security module's change of domain can.
pub fn may_have_caused(answer: Answer) -> bool {
    answer == Err(error(libc::EPERM)) || answer == Err(error(libc::EACCES))
}

impl Injector {
    /// For a thread that is about to run `executable`, with so many `variables`. `None` if the layer cannot go in so.
    pub fn start(executable: &Executable, invitation: &Invitation, variables: usize) -> Option<Self> {
        if !boot::is_native(&executable.head) || !has_child_beside_us() || would_regain_capabilities() {
            return None;
        }
        let orders = Box::new(Orders {
            stage: STARTED.into(),
            process: std::process::id() as usize,
            thread: thread_id(),
            parcel: Parcel::new(invitation, variables)?,
        });
        let injector = Self { id: spawn(&orders).ok()?, orders };
        let stage = &injector.orders.stage;
        // Yama lets a process trace its parent only with this leave.
        // SAFETY: the call takes no pointers.
        let _ = unsafe { call!(SYS_prctl, libc::PR_SET_PTRACER, injector.id).make() };
        if stage.compare_exchange(STARTED, PERMITTED, SeqCst, SeqCst).is_ok() {
            futex::wake_all(stage);
        }
        if futex::wait_until(stage, |stage| stage != PERMITTED) == TRACING {
            return Some(injector);
        }
        injector.dismiss();
        None
    }

    /// For the thread that has started it, when no new program has come.
    pub fn dismiss(self) {
        if self.orders.stage.load(SeqCst) != ENDED {
            // SAFETY: the call takes no pointers.
            let _ = unsafe { call!(SYS_kill, self.id, libc::SIGKILL).make() };
        }
        wait_for(self.id);
    }
}

impl Drop for Injector {
    fn drop(&mut self) {
        futex::wait_until(&self.orders.stage, |stage| stage == ENDED);
    }
}

/// It sends no signal as it ends, and so no ordinary `wait` sees it.
fn spawn(orders: &Orders) -> Answer {
    let flags = (CLONE_VM | CLONE_FILES | CLONE_UNTRACED | CLONE_CHILD_CLEARTID) as usize;
    let child_id = orders.stage.as_ptr() as usize;
    let args = CloneArgs { flags, stack: top() as usize, parent_id: 0, child_id, tls: 0 }.to_array();
    assert!(stack::pointer() > top() as usize + STACK, "the layer's stack is nearly full");
    // The injector must never run our handler.
    let mask = change_mask(libc::SIG_SETMASK, !0);
    // SAFETY: this thread does not come near that part of its stack, and the orders outlive the child.
    let id = unsafe {
        top().write(orders);
        Call { number: libc::SYS_clone, args }.spawn(begin)
    };
    change_mask(libc::SIG_SETMASK, mask);
    id
}

unsafe extern "C" fn begin() -> ! {
    // SAFETY: `spawn` has put them there.
    inject(unsafe { &*top().read() });
    loop {
        // SAFETY: the call takes no pointers.
        let _ = unsafe { call!(SYS_exit).make() };
    }
}

fn inject(orders: &Orders) -> Option<()> {
    // SAFETY: the calls take no pointers, and close only the injector's copies.
    unsafe {
        // An `exec` that had to copy a shared table would lose the program its locks on files.
        call!(SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE).make().ok()?;
        call!(SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL).make().ok()?;
        (call!(SYS_getppid).make() == Ok(orders.process)).then_some(())?;
    }
    futex::wait_until(&orders.stage, |stage| stage == PERMITTED);
    Tracee::seize(orders.thread).ok()?;
    orders.stage.store(TRACING, SeqCst);
    futex::wake_all(&orders.stage);
    let tracee = Tracee::await_exec()?;
    orders.parcel.deliver(&tracee);
    tracee.detach();
    Some(())
}

fn wait_for(injector: usize) {
    // SAFETY: the call takes no pointers.
    while unsafe { call!(SYS_wait4, injector, 0, libc::__WALL).make() } == Err(error(libc::EINTR)) {}
}

/// For the new program's layer. The old program's memory and its account are gone afterwards.
///
/// The kernel sends `SIGCHLD` for any child from before an `exec`. That is dropped unless it is blocked, and is then
/// taken here. Another child's may have merged with it, so one stays if there is any child to wait for.
pub fn reap(injector: usize) {
    HAS_HAD_CHILD_BESIDE_US.store(true, SeqCst);
    wait_for(injector);
    let only = bit(SIGCHLD);
    let no_time = [0usize; 2];
    let mut info = Info::default();
    // SAFETY: the kernel reads and writes the locals.
    unsafe {
        if call!(SYS_rt_sigtimedwait, &raw const only, &raw mut info, &raw const no_time, 8).make().is_err() {
            return;
        }
        if info.child().0 == injector {
            info = Info::default();
            let flags = libc::WEXITED | libc::WSTOPPED | libc::WCONTINUED | libc::WNOHANG | libc::WNOWAIT;
            let _ = call!(SYS_waitid, libc::P_ALL, 0, &raw mut info, flags).make();
        }
        if info.signal == SIGCHLD {
            let _ = call!(SYS_rt_sigqueueinfo, std::process::id(), SIGCHLD, &raw const info).make();
        }
    }
}
