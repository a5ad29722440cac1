//! The real [`Peers`]: how one process finds that another has died or been stopped, and gets its attention.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::threads;
use crate::base::tuning::CREDIT_PATIENCE;
use crate::control_block::{ControlBlock, Directions};
use crate::credit::{Account, Peers};
use crate::sys::sched::now;

/// The signal that nudges a process. glibc keeps it for `setuid`, so programs neither wait for it nor block it for long.
pub const NUDGE_SIGNAL: i32 = 33;
/// The code by which ours are told from glibc's. A process may send another any that is negative.
pub const NUDGE_CODE: i32 = -0x7074;

/// Looking for the dead takes a system call for each account, and hundreds of processes may be waiting. So it is done
/// again only after this many nanoseconds for each one beyond the first few.
const SWEEP_SPACING: u64 = 20_000;
const FEW_ACCOUNTS: usize = 32;

/// False for a process that does not catch the signals that the layer does. The owner of an account may have been
/// killed, and another program have its id by now.
fn may_have_layer(id: u32) -> bool {
    let caught = || {
        let status = std::fs::read(format!("/proc/{id}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigCgt:"))?.trim(), 16).ok()
    };
    caught().is_none_or(|caught| {
        [NUDGE_SIGNAL, libc::SIGSYS].iter().all(|signal| caught >> (signal - 1) & 1 != 0)
    })
}

fn send_nudge(id: u32) -> bool {
    // SAFETY: the structure is plain integers, and the kernel only reads it.
    let answer = unsafe {
        let mut info = std::mem::zeroed::<libc::siginfo_t>();
        info.si_signo = NUDGE_SIGNAL;
        info.si_code = NUDGE_CODE;
        libc::syscall(libc::SYS_rt_sigqueueinfo, id as usize, NUDGE_SIGNAL as usize, &raw const info)
    };
    Errno::result(answer).is_ok()
}

/// The other processes of a job, as one of them or its supervisor sees them.
#[derive(Clone, Copy)]
pub struct Neighbours {
    control_block: &'static ControlBlock,
    /// `None` if the control block has no file.
    directions: Option<&'static Directions>,
    /// The inode of our PID namespace, or zero.
    pub(super) namespace: u64,
}

impl Neighbours {
    /// For the calling process.
    pub fn new(control_block: &'static ControlBlock, directions: Option<&'static Directions>) -> Self {
        let namespace = std::fs::metadata("/proc/self/ns/pid").map_or(0, |file| file.ino());
        Self { control_block, directions, namespace }
    }

    /// The owner's id, if that means the same process to us. A nudge would kill any other.
    pub fn id_of(&self, account: &Account) -> Option<u32> {
        let is_near = self.namespace != 0 && account.namespace.load(SeqCst) == self.namespace;
        Some(account.process.load(SeqCst)).filter(|&id| is_near && id != 0)
    }
}

impl Peers for Neighbours {
    fn close_dead_accounts(&self) -> bool {
        let ControlBlock { bank, swept_at, looked_at, .. } = self.control_block;
        if now().abs_diff(looked_at.load(SeqCst)) > CREDIT_PATIENCE {
            bank.forget_unmeasured();
        }
        let spacing = SWEEP_SPACING * bank.reached().saturating_sub(FEW_ACCOUNTS) as u64;
        if now().abs_diff(swept_at.load(SeqCst)) < spacing {
            return false;
        }
        swept_at.store(now(), SeqCst);
        let file = self.directions.and_then(|directions| directions.open().ok());
        // The file goes with the supervisor, and a process may have lost the right to open it.
        bank.close_dead_accounts(|number, account| {
            match file.as_ref().filter(|_| account.has_lock.load(SeqCst)) {
                Some(file) => !ControlBlock::is_account_locked(file, number),
                None => self.id_of(account).is_some_and(threads::has_ended),
            }
        })
    }

    fn nudge(&self, account: &Account) -> bool {
        let mut is_refused = false;
        // The account may change hands until we are at its door.
        account.knock(|| {
            is_refused = !self.id_of(account).filter(|&id| may_have_layer(id)).is_some_and(send_nudge)
        });
        !is_refused
    }

    fn is_stopped(&self, account: &Account) -> bool {
        matches!(self.id_of(account).and_then(threads::state_of), Some(b'T' | b't'))
    }
}
