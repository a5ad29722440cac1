//! Hides the pager's threads from glibc, which then treats the process as it would without them.

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::SeqCst};

use libc::{pthread_attr_t, pthread_t};
use pagetide::bounce::Hidden;

use crate::objects::Object;
use crate::own_heap;

/// What one of the pager's threads may use of its stack.
const STACK_BYTES: usize = 256 << 10;

type Routine = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

struct Glibc {
    /// The thread that brings this to zero calls `exit`. glibc exports it for debuggers.
    thread_count: &'static AtomicU32,
    /// `__libc_single_threaded`, and the program's copy of it. Which one glibc reads depends on its version.
    single_threaded: [&'static AtomicU8; 2],
    /// What glibc takes from each stack, above all for the program's thread-local variables.
    stack_overhead: usize,
}

static GLIBC: LazyLock<Glibc> = LazyLock::new(|| {
    let find = |name| Hidden::new(name).address();
    // SAFETY: the symbols have had these types since glibc 2.34, and live as long as the process.
    unsafe {
        let copy = libc::dlsym(libc::RTLD_DEFAULT, c"__libc_single_threaded".as_ptr());
        let least_stack = std::mem::transmute::<*mut c_void, extern "C" fn(&pthread_attr_t) -> usize>(find(
            "__pthread_get_minstack\0",
        ));
        Glibc {
            thread_count: AtomicU32::from_ptr(find("__nptl_nthreads\0").cast()),
            single_threaded: [find("__libc_single_threaded\0"), copy]
                .map(|flag| AtomicU8::from_ptr(flag.cast())),
            stack_overhead: least_stack(&std::mem::zeroed()),
        }
    }
});

static THIS_LIBRARY: LazyLock<Option<Object>> =
    LazyLock::new(|| Object::around((&raw const THIS_LIBRARY).cast()));

static PAGER_HAD_THREADS: AtomicBool = AtomicBool::new(false);
static PROGRAM_HAD_THREADS: AtomicBool = AtomicBool::new(false);
/// How many of our threads glibc may be counting, because they are just being created.
static STARTING: AtomicU32 = AtomicU32::new(0);

/// Does all that takes the dynamic linker's locks, which the pager's threads must never need.
pub fn prepare() {
    LazyLock::force(&GLIBC);
    LazyLock::force(&THIS_LIBRARY);
}

pub fn begin_child() {
    STARTING.store(0, SeqCst);
}

/// The program's threads, including those that have left by a raw system call.
pub fn program_threads() -> u32 {
    GLIBC.thread_count.load(SeqCst)
}

/// Whether glibc would call the process single-threaded, were it not for the pager.
pub fn program_is_single_threaded() -> bool {
    if !PAGER_HAD_THREADS.load(SeqCst) {
        return GLIBC.single_threaded[0].load(SeqCst) != 0;
    }
    // The count also has the threads that glibc starts by itself, for timers and asynchronous I/O.
    !PROGRAM_HAD_THREADS.load(SeqCst) && program_threads() <= 1 + STARTING.load(SeqCst)
}

/// Changes what glibc believes of a program whose only other threads are the pager's.
pub fn pretend_single_threaded(pretends: bool) {
    if PAGER_HAD_THREADS.load(SeqCst) && (!pretends || program_is_single_threaded()) {
        GLIBC.single_threaded.iter().for_each(|flag| flag.store(pretends.into(), SeqCst));
    }
}

fn is_ours(address: *const c_void) -> bool {
    THIS_LIBRARY.as_ref().is_some_and(|library| library.holds(address))
}

/// Starts one of the pager's threads with `create`, which gets attributes, a routine and its argument.
unsafe fn start(
    work: (Routine, *mut c_void),
    create: impl FnOnce(*const pthread_attr_t, Routine, *mut c_void) -> c_int,
) -> c_int {
    if !program_is_single_threaded() && !PAGER_HAD_THREADS.load(SeqCst) {
        PROGRAM_HAD_THREADS.store(true, SeqCst);
    }
    PAGER_HAD_THREADS.store(true, SeqCst);
    let work = Box::into_raw(Box::new(work));
    STARTING.fetch_add(1, SeqCst);
    // SAFETY: the attributes are initialised first, and the box goes to the thread if there is one.
    unsafe {
        let mut attributes = std::mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstacksize(&mut attributes, STACK_BYTES + GLIBC.stack_overhead);
        let error = create(&attributes, run, work.cast());
        if error == 0 {
            GLIBC.thread_count.fetch_sub(1, SeqCst);
        } else {
            drop(Box::from_raw(work));
        }
        STARTING.fetch_sub(1, SeqCst);
        error
    }
}

unsafe extern "C" fn run(work: *mut c_void) -> *mut c_void {
    own_heap::serve_this_thread(true);
    // SAFETY: `start` passes this box, with a routine and the argument that it expects.
    let result = unsafe {
        let (routine, argument) = *Box::from_raw(work.cast::<(Routine, *mut c_void)>());
        routine(argument)
    };
    // glibc is about to count this thread out. If `exit` is running already, it must not be called again.
    let _ = GLIBC.thread_count.fetch_update(SeqCst, SeqCst, |count| Some(count.max(1) + 1));
    result
}

pagetide::__stand_in! { next;
    fn pthread_create(
        id: *mut pthread_t, wishes: *const pthread_attr_t, routine: Routine, argument: *mut c_void
    ) -> i32 {
        if is_ours(routine as *const c_void) {
            return start((routine, argument), |wishes, routine, argument| next(id, wishes, routine, argument));
        }
        PROGRAM_HAD_THREADS.store(true, SeqCst);
        next(id, wishes, routine, argument)
    }
    fn thrd_create(id: *mut c_void, routine: usize, argument: *mut c_void) -> i32 {
        PROGRAM_HAD_THREADS.store(true, SeqCst);
        next(id, routine, argument)
    }
    // This takes the dynamic linker's lock. A library that allocates as it is loaded holds that lock
    // while it waits for the pager's threads to start. They need no destructors.
    fn __cxa_thread_atexit_impl(destructor: usize, value: *mut c_void, object: *mut c_void) -> i32 {
        if is_ours(object) { 0 } else { next(destructor, value, object) }
    }
}
