//! The layer's own threads, which the program's C library knows nothing of.

use std::ffi::c_char;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};

use pagetide::internals::leave_descriptors;
use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::{ECHOED_CALL, OWN_THREADS};

use super::stack::Stack;
use super::{addresses, heap, private};
use crate::arch::syscall::CloneArgs;
use crate::arch::tls;
use crate::kernel::{Call, bit, call, futex, has_ended, is_own_thread};
use crate::signals::{CARRIER, carrier};

type Routine = unsafe extern "C" fn(usize) -> usize;

/// A stack and the id that its thread had.
pub struct Own(&'static Stack, usize);

#[unsafe(link_section = ".data.written")]
static OWN: Mutex<Vec<Own>, OWN_THREADS> = Mutex::new(Vec::new());
/// A call for each of our threads to make, and how many have.
static ECHO: Mutex<Option<Call>, ECHOED_CALL> = Mutex::new(None);
static ECHOES: AtomicU32 = AtomicU32::new(0);

/// Keeps threads from starting.
pub struct Frozen(MutexGuard<'static, Vec<Own>, OWN_THREADS>);

pub fn freeze() -> Frozen {
    Frozen(OWN.lock())
}

pub fn any() -> bool {
    OWN.lock().iter().any(|own| own.0.is_helpers())
}

pub fn has_id(id: usize) -> bool {
    OWN.lock().iter().any(|own| own.1 == id && own.0.is_helpers())
}

/// The stages of a thread that is started ahead of its work.
const NO_SPARE: u32 = 0;
const SPARE_STARTING: u32 = 1;
const SPARE_READY: u32 = 2;
const SPARE_TAKEN: u32 = 3;
const SPARE_AT_WORK: u32 = 4;

#[unsafe(link_section = ".data.written")]
static SPARE_STAGE: AtomicU32 = AtomicU32::new(NO_SPARE);
static SPARE: AtomicPtr<Stack> = AtomicPtr::new(std::ptr::null_mut());

/// Starts the next of our threads now, with the rights that the calling thread still has.
pub fn keep_spare() {
    unsafe extern "C" fn stand_by(_: usize) -> usize {
        let stack = Stack::current();
        let has_left = leave_descriptors(&[]).is_ok();
        SPARE.store((&raw const *stack).cast_mut(), SeqCst);
        SPARE_STAGE.store(if has_left { SPARE_READY } else { NO_SPARE }, SeqCst);
        futex::wake_all(&SPARE_STAGE);
        if !has_left {
            return 0;
        }
        futex::wait_until(&SPARE_STAGE, |stage| stage == SPARE_AT_WORK);
        // SAFETY: `take_spare` has put the work there.
        unsafe {
            let (routine, argument) = work_of(stack).read();
            routine(argument)
        }
    }
    if SPARE_STAGE.compare_exchange(NO_SPARE, SPARE_STARTING, SeqCst, SeqCst).is_err() {
        return;
    }
    // SAFETY: the routine takes no argument.
    match unsafe { start((stand_by, 0)) } {
        Ok(_) => drop(futex::wait_until(&SPARE_STAGE, |stage| stage != SPARE_STARTING)),
        Err(_) => SPARE_STAGE.store(NO_SPARE, SeqCst),
    }
}

/// Returns whether there was one, once the kernel no longer counts it.
pub fn end_spare() -> bool {
    extern "C" fn nothing(_: usize) -> usize {
        0
    }
    // SAFETY: the routine takes no argument, and nobody else knows of the thread once it has been taken.
    unsafe { take_spare((nothing, 0)).map(|stack| join(stack)) }.is_some()
}

unsafe fn take_spare(work: (Routine, usize)) -> Option<&'static Stack> {
    SPARE_STAGE.compare_exchange(SPARE_READY, SPARE_TAKEN, SeqCst, SeqCst).ok()?;
    // SAFETY: the thread is waiting on that stack, and has read its first work.
    let stack = unsafe {
        let stack = &*SPARE.load(SeqCst);
        work_of(stack).write(work);
        stack
    };
    SPARE_STAGE.store(SPARE_AT_WORK, SeqCst);
    futex::wake_all(&SPARE_STAGE);
    Some(stack)
}

impl Frozen {
    /// Frees the stacks of the threads that a forked child does not have.
    pub fn forget_all(mut self) {
        SPARE_STAGE.store(NO_SPARE, SeqCst);
        for Own(stack, _) in self.0.drain(..) {
            // SAFETY: only the forking thread is left, which is the program's.
            unsafe { stack.unmap() };
        }
    }

    /// Has each of our threads make `call`, and returns once it has, or has ended.
    unsafe fn ask_all(&self, call: Call) {
        *ECHO.lock() = Some(call);
        for &Own(stack, id) in self.0.iter() {
            let before = ECHOES.load(SeqCst);
            let is_waited_for = || ECHOES.load(SeqCst) == before && stack.id.load(SeqCst) != 0;
            if is_waited_for() {
                carrier::nudge(id);
            }
            while is_waited_for() {
                std::thread::yield_now();
            }
        }
        *ECHO.lock() = None;
    }
}

/// Ends each of our threads wherever it is, and returns once the kernel counts none of them.
///
/// # Safety
/// They must have no more work to do on the program's memory. The locks that they have stay locked, so nobody
/// may need any of those again. The caller can be sure of one by having it.
pub unsafe fn end_all() {
    let own = freeze();
    let _addresses = addresses::freeze();
    let _heap = heap::freeze();
    // SAFETY: the caller vouches for it.
    unsafe { own.ask_all(call!(SYS_exit)) };
    while own.0.iter().any(|&Own(_, id)| is_own_thread(id)) {
        std::thread::yield_now();
    }
}

/// Has each of our threads make `call`. Linux keeps a user and groups for each thread.
///
/// # Safety
/// The call must be sound for any thread to make at any point.
pub unsafe fn echo(call: Call) {
    // SAFETY: the caller vouches for it.
    unsafe { freeze().ask_all(call) }
}

pub fn answer_echo() {
    // The call may end the thread, so the lock is given up first.
    let asked = *ECHO.lock();
    if let Some(call) = asked {
        // SAFETY: whoever called `echo` vouches for it.
        let _ = unsafe { call.make() };
        ECHOES.fetch_add(1, SeqCst);
    }
}

/// Where a new thread finds its routine and the argument. The thread pointer points below them, at zeros.
fn work_of(stack: &Stack) -> *mut (Routine, usize) {
    (stack.room().end - size_of::<(Routine, usize)>()) as _
}

unsafe extern "C" fn begin() -> ! {
    // SAFETY: `start` has put the work there. The mask lets only an echo through.
    unsafe {
        let mask = !bit(CARRIER);
        let _ = call!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const mask, 0, 8).make();
        // The program's directory must not stay in use once the program has left it.
        let _ = call!(SYS_chdir, c"/".as_ptr()).make();
        let (routine, argument) = work_of(Stack::current()).read();
        routine(argument);
        loop {
            let _ = call!(SYS_exit).make();
        }
    }
}

unsafe fn start(work: (Routine, usize)) -> Result<&'static Stack, isize> {
    // Not `CLONE_FS`: a thread that shares its directories cannot enter another mount namespace. A thread that
    // the program's has started must leave the descriptors too, with `leave_descriptors`.
    const SHARED: i32 = libc::CLONE_VM | libc::CLONE_FILES | libc::CLONE_SIGHAND;
    const OWNED: i32 = libc::CLONE_SETTLS | libc::CLONE_PARENT_SETTID | libc::CLONE_CHILD_CLEARTID;
    let stack = Stack::map()?;
    let mut own = OWN.lock();
    let header = stack.room().end - tls::THREAD_HEADER;
    let id = stack.id.as_ptr() as usize;
    let flags = (SHARED | OWNED | libc::CLONE_THREAD) as usize;
    let args = CloneArgs { flags, stack: header, parent_id: id, child_id: id, tls: header }.to_array();
    let mut mask = !0u64;
    let swap_mask = call!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw mut mask, &raw mut mask, 8);
    // SAFETY: the stack is the new thread's alone, and it begins with every signal blocked.
    unsafe {
        work_of(stack).write(work);
        swap_mask.make()?;
        let started = Call { number: libc::SYS_clone, args }.spawn(begin);
        swap_mask.make()?;
        if started.is_err() {
            stack.unmap();
        }
        own.push(Own(stack, started?));
    }
    Ok(stack)
}

/// Returns once the kernel no longer counts the thread.
unsafe fn join(stack: &Stack) {
    futex::wait_until(&stack.id, |id| id == 0);
    let ended = OWN.lock().extract_if(.., |own| std::ptr::eq(own.0, stack)).next();
    while ended.as_ref().is_some_and(|own| !has_ended(own.1)) {
        std::thread::yield_now();
    }
    // SAFETY: its thread has ended.
    unsafe { stack.unmap() };
}

private! {
    fn pthread_create(thread: &mut *const Stack, _: usize, routine: Routine, argument: usize) -> i32 {
        let started = take_spare((routine, argument)).map_or_else(|| start((routine, argument)), Ok);
        started.map(|stack| *thread = stack).err().map_or(0, |error| -error as i32)
    }
    fn pthread_join(thread: &Stack, _: usize) -> i32 {
        join(thread);
        0
    }
    fn pthread_self() -> *const Stack { Stack::current() }
    fn pthread_setname_np(_: usize, name: *const c_char) -> i32 {
        call!(SYS_prctl, libc::PR_SET_NAME, name).make().is_err().into()
    }
    // No code of the program's runs while the layer's does, so there is no signal to keep out.
    fn pthread_sigmask(_: i32, _: usize, old: Option<&mut libc::sigset_t>) -> i32 {
        if let Some(old) = old {
            *old = std::mem::zeroed();
        }
        0
    }
    fn pthread_key_create(key: &mut u32, _: usize) -> i32 {
        *key = 1;
        0
    }
    // Stacks have one size, threads need no destructors, and forks and cancellation pass us by.
    fn pthread_attr_init | pthread_attr_destroy | pthread_attr_setstacksize | pthread_detach
        | pthread_key_delete | pthread_setspecific | pthread_getspecific | pthread_setcancelstate
        | pthread_setcanceltype | pthread_atfork | __cxa_thread_atexit_impl | dlsym | sigfillset | sigdelset
        | pthread_attr_getguardsize | pthread_attr_getstack | pthread_getattr_np | sigemptyset | dl_iterate_phdr() -> usize { 0 }
}
