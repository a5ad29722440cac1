//! Catches `SIGSEGV` or `SIGBUS`, and passes those that are not wanted to the handler that was there before.

use std::ffi::c_void;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::errno::Errno;

/// Only there does a signal's context say what the access was for.
pub const IS_SUPPORTED: bool = cfg!(target_arch = "x86_64");

/// An access that the processor has refused.
#[derive(Clone, Copy)]
pub struct Refusal {
    pub address: usize,
    /// The `PROT_` bit that it needed.
    pub access: i32,
    /// The page was mapped.
    pub was_present: bool,
}

/// True means: try the access again.
pub type Catcher = fn(Refusal) -> bool;

pub struct FaultSignal {
    number: i32,
    /// The catcher fits on an alternate stack, which may be a few KiB.
    is_shallow: bool,
    caught: OnceLock<(Catcher, libc::sigaction)>,
    installed: OnceLock<nix::Result<i32>>,
    /// The earlier handler was for one signal, and has had it.
    is_reset: AtomicBool,
}

pub static SEGV: FaultSignal = FaultSignal::new(libc::SIGSEGV, true);
pub static BUS: FaultSignal = FaultSignal::new(libc::SIGBUS, false);

/// The `PROT_` bit that was lacking, by the error code of an x86 page fault.
pub fn right_needed(error_code: usize) -> i32 {
    match error_code {
        _ if error_code & 0x10 != 0 => libc::PROT_EXEC,
        _ if error_code & 0x2 != 0 => libc::PROT_WRITE,
        _ => libc::PROT_READ,
    }
}

#[cfg(target_arch = "x86_64")]
fn error_code(context: &libc::ucontext_t) -> usize {
    context.uc_mcontext.gregs[libc::REG_ERR as usize] as usize
}

#[cfg(not(target_arch = "x86_64"))]
fn error_code(_: &libc::ucontext_t) -> usize {
    0
}

unsafe extern "C" fn on_signal(number: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    let signal = if number == libc::SIGBUS { &BUS } else { &SEGV };
    let Some((catcher, before)) = signal.caught.get() else { return };
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes both structures, and names an address if it has sent the signal itself.
    unsafe {
        let is_fault = (*info).si_code > 0;
        let code = error_code(&*context.cast());
        // The other kinds, such as broken RAM, would only come again.
        let is_page_fault = is_fault && (number != libc::SIGBUS || (*info).si_code == libc::BUS_ADRERR);
        let refusal = || Refusal {
            address: (*info).si_addr() as usize,
            access: right_needed(code),
            was_present: code & 1 != 0,
        };
        let is_caught = is_page_fault && catcher(refusal());
        Errno::set_raw(errno);
        if !is_caught {
            signal.pass_on(before, is_fault, info, context);
        }
    }
}

impl FaultSignal {
    const fn new(number: i32, is_shallow: bool) -> Self {
        Self {
            number,
            is_shallow,
            caught: OnceLock::new(),
            installed: OnceLock::new(),
            is_reset: AtomicBool::new(false),
        }
    }

    /// Has `catcher` see every fault from now on, with all signals blocked. Later calls do nothing.
    pub fn catch(&self, catcher: Catcher) -> io::Result<()> {
        // SAFETY: the structures are plain data, and the handler is installed once it has all that it reads.
        unsafe {
            let mut before = std::mem::zeroed::<libc::sigaction>();
            Errno::result(libc::sigaction(self.number, std::ptr::null(), &mut before))?;
            let (_, before) = self.caught.get_or_init(|| (catcher, before));
            let mut ours = std::mem::zeroed::<libc::sigaction>();
            libc::sigfillset(&mut ours.sa_mask);
            ours.sa_sigaction = on_signal as *const () as usize;
            // The earlier handler runs on our stack, so we take the one that it asked for if we can.
            let asked = if before.sa_sigaction > libc::SIG_IGN { before.sa_flags } else { !0 };
            let kept = libc::SA_RESTART | if self.is_shallow { libc::SA_ONSTACK } else { 0 };
            ours.sa_flags = libc::SA_SIGINFO | asked & kept;
            let install = || Errno::result(libc::sigaction(self.number, &ours, std::ptr::null_mut()));
            (*self.installed.get_or_init(install))?;
        }
        Ok(())
    }

    /// Does what the kernel would have done with the action `before`.
    unsafe fn pass_on(
        &self,
        before: &libc::sigaction,
        is_fault: bool,
        info: *mut libc::siginfo_t,
        context: *mut c_void,
    ) {
        let has = |flag| before.sa_flags & flag != 0;
        let is_reset = has(libc::SA_RESETHAND) && self.is_reset.swap(true, SeqCst);
        // SAFETY: the handler was the program's for this signal, and is called as its flags say.
        unsafe {
            match if is_reset { libc::SIG_DFL } else { before.sa_sigaction } {
                libc::SIG_IGN if !is_fault => {}
                // The instruction fails again when we return, and a core dump then shows the program's own state.
                libc::SIG_DFL | libc::SIG_IGN => {
                    libc::sigaction(self.number, &std::mem::zeroed(), std::ptr::null_mut());
                    if !is_fault {
                        libc::raise(self.number);
                    }
                }
                handler => {
                    // The kernel's mask is the first word of the C library's.
                    let word = |set: *const libc::sigset_t| set.cast::<u64>().read();
                    let own = if has(libc::SA_NODEFER) { 0 } else { 1 << (self.number - 1) };
                    let interrupted = &raw const (*context.cast::<libc::ucontext_t>()).uc_sigmask;
                    let mask = word(interrupted) | word(&before.sa_mask) | own;
                    libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &mask, 0usize, 8usize);
                    type Handler = unsafe extern "C" fn(i32, *mut libc::siginfo_t, *mut c_void);
                    std::mem::transmute::<usize, Handler>(handler)(self.number, info, context);
                }
            }
        }
    }
}
