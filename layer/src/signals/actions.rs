//! The handlers that the program has set. The kernel has ours in their place.

use std::sync::{Arc, OnceLock};

use libc::{SA_NOCLDSTOP, SA_NOCLDWAIT, SA_NODEFER, SA_ONSTACK, SA_RESETHAND, SA_RESTART, SA_SIGINFO};
use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::SIGNAL_ACTIONS;

use super::reserved::{CARRIER, RESERVED, RESERVED_SIGNALS, UNBLOCKABLE};
use crate::arch::sigreturn;
use crate::kernel::{Action, bit, error};

const SA_RESTORER: i32 = 0x0400_0000;
const SA_EXPOSE_TAGBITS: i32 = 0x800;
/// These concern the kernel, whoever's the handler is.
const PASSED_ON: i32 = SA_RESTART | SA_NOCLDSTOP | SA_NOCLDWAIT;
const KNOWN: i32 =
    PASSED_ON | SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESETHAND | SA_RESTORER | SA_EXPOSE_TAGBITS;

/// The address of ours.
pub static HANDLER: OnceLock<usize> = OnceLock::new();

fn is_ours(action: &Action) -> bool {
    HANDLER.get() == Some(&action.handler)
}

/// What the kernel gets in place of the program's `action`.
fn stand_in(action: Action, signal: i32) -> Action {
    if !action.is_handled() && RESERVED & bit(signal) == 0 {
        return action;
    }
    let passed_on = if action.is_handled() { action.flags as i32 & PASSED_ON } else { SA_RESTART };
    Action {
        handler: *HANDLER.get().expect("it is set first"),
        flags: (passed_on | SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESTORER) as u64,
        restorer: sigreturn::restorer as *const () as usize,
        mask: match signal {
            // A trapped call must be as open to signals as the program is.
            libc::SIGSYS => 0,
            // Carriers queue up, and would each put a frame on top of the last until the stack ran out.
            CARRIER => !RESERVED | bit(CARRIER),
            _ => !RESERVED,
        },
    }
}

/// By signal. An entry means something only while the kernel has our handler for it.
pub struct Actions(Mutex<[Action; 65], SIGNAL_ACTIONS>);

impl Default for Actions {
    fn default() -> Self {
        Self(Mutex::new([Action::default(); 65]))
    }
}

impl Actions {
    /// Keeps the table whole across a fork.
    pub fn freeze(&self) -> MutexGuard<'_, [Action; 65], SIGNAL_ACTIONS> {
        self.0.lock()
    }

    pub fn copy(&self) -> Arc<Self> {
        Arc::new(Self(Mutex::new(*self.0.lock())))
    }

    pub fn get(&self, signal: i32) -> Action {
        self.0.lock()[signal as usize]
    }

    /// What `sigaction` does.
    pub fn swap(&self, signal: i32, new: Option<Action>) -> Result<Action, isize> {
        let mut table = self.0.lock();
        let entry = table.get_mut(signal as usize).filter(|_| signal > 0).ok_or(error(libc::EINVAL))?;
        let real =
            new.map_or_else(|| Action::in_kernel(signal), |new| stand_in(new, signal).swap_in(signal))?;
        let old = if is_ours(&real) { *entry } else { real };
        if let Some(new) = new {
            *entry =
                Action { flags: new.flags & u64::from(KNOWN as u32), mask: new.mask & !UNBLOCKABLE, ..new };
        }
        Ok(old)
    }

    /// Puts ours in the place of the reserved signals' actions.
    pub(super) fn take_over(&self) -> Result<(), isize> {
        RESERVED_SIGNALS.into_iter().try_for_each(|signal| self.take(signal))
    }

    /// The same for any other handler, which a library may have set before a preloaded layer has begun.
    pub fn take_earlier_handlers(&self) {
        for signal in 1..=64 {
            if Action::in_kernel(signal).is_ok_and(|action| action.is_handled()) {
                let _ = self.take(signal);
            }
        }
    }

    fn take(&self, signal: i32) -> Result<(), isize> {
        self.swap(signal, Some(self.swap(signal, None)?)).map(drop)
    }

    /// Gives the kernel the program's own actions.
    pub fn hand_back_all(&self) {
        for signal in 1..=64 {
            let _ = self.swap(signal, None).and_then(|action| action.swap_in(signal));
        }
    }

    /// Does for a child what `CLONE_CLEAR_SIGHAND` has done to the kernel's table, which lost what we ignored.
    pub fn clear(&self) {
        let mut table = self.0.lock();
        for action in table.iter_mut().filter(|action| action.is_handled()) {
            *action = Action::default();
        }
        for signal in RESERVED_SIGNALS {
            let _ = stand_in(table[signal as usize], signal).swap_in(signal);
        }
    }

    /// Has the kernel ignore the reserved signals that the program does, so that the next program will too.
    pub fn hand_back_ignored(&self) {
        for signal in RESERVED_SIGNALS.into_iter().filter(|&signal| self.get(signal).handler == libc::SIG_IGN)
        {
            let _ = self.get(signal).swap_in(signal);
        }
    }
}
