//! One thread's mask, signal stack and pending signals, as the program sees them.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::actions::Actions;
use super::reserved::{CARRIER, RESERVED, RESERVED_SIGNALS, UNBLOCKABLE};
use crate::arch::{AltStack, Context, Info};
use crate::kernel::{Action, Answer, Call, RESTART, bit, call, change_mask, error, thread_id};

/// Among the noted signals, this stands for a nudge. The signal itself is never noted, and never blocked.
const NUDGED: u64 = bit(libc::SIGKILL);

/// Gives a signal that we have taken back to the kernel, for this thread or for its process.
fn requeue(info: &Info) {
    let thread = thread_id();
    let address = &raw const *info;
    // Only a thread that names itself may give any code. Its id serves for its process too.
    let call = match info.is_for_process() {
        true => call!(SYS_rt_sigqueueinfo, thread, info.signal, address),
        false => call!(SYS_rt_tgsigqueueinfo, std::process::id(), thread, info.signal, address),
    };
    // SAFETY: the kernel only reads the information.
    let _ = unsafe { call.make() };
}

/// Only its own thread uses it. That thread's handler may come between any two steps, which is why `pending` is atomic.
#[derive(Default)]
pub struct Signals {
    actions: RefCell<Arc<Actions>>,
    /// Those of the reserved ones that the program has blocked. The kernel has the rest of its mask.
    blocked: Cell<u64>,
    /// What has been noted: at most one signal that is not reserved, as the others are blocked then.
    pending: AtomicU64,
    infos: [Cell<Info>; RESERVED_SIGNALS.len() + 1],
    /// The noted signals that the kernel has forced on the thread, and those of them that were blocked then.
    forced: AtomicU64,
    forced_while_blocked: AtomicU64,
    /// A reserved signal has found the thread in the layer. Without us it might not have ended the thread's call.
    pub was_disturbed: Cell<bool>,
    /// A carrier has made the kernel rewind the thread's call, whatever the handler of what it carried asks for.
    pub was_rewound: Cell<bool>,
    /// The mask of a call such as `sigsuspend` that a noted signal has ended.
    pub temporary_mask: Cell<Option<u64>>,
    /// Such a call is under way.
    pub waits_with_mask: Cell<bool>,
    /// `make_with_true_mask` is under way.
    has_true_mask: Cell<bool>,
    pub stack: Cell<AltStack>,
    /// The kernel's mask while the program runs. A call that comes without a signal frame has no other way to know it.
    pub program_mask: Cell<u64>,
    /// The kernel blocks more than that until the layer is left.
    pub is_shut: Cell<bool>,
}

/// Its place in `Signals::infos`.
fn index_of(signal: i32) -> usize {
    RESERVED_SIGNALS.iter().position(|&reserved| reserved == signal).unwrap_or(RESERVED_SIGNALS.len())
}

impl Signals {
    pub fn for_child(&self, flags: u64) -> Self {
        let shares = |flag: i32| flags & flag as u64 != 0;
        let actions = if shares(libc::CLONE_SIGHAND) { self.actions() } else { self.actions().copy() };
        let stack = if shares(libc::CLONE_VFORK) { self.stack.get() } else { AltStack::default() };
        Self {
            actions: actions.into(),
            blocked: self.blocked.clone(),
            stack: stack.into(),
            ..Self::default()
        }
    }

    pub fn begin_process(&self) {
        self.actions.replace(self.actions().copy());
        self.pending.store(0, SeqCst);
    }

    pub fn actions(&self) -> Arc<Actions> {
        self.actions.borrow().clone()
    }

    /// Takes the reserved signals from the kernel, where it has them.
    pub fn take_over(&self) -> Result<(), isize> {
        self.actions().take_over()?;
        self.blocked.set(self.blocked.get() | change_mask(libc::SIG_UNBLOCK, RESERVED) & RESERVED);
        Ok(())
    }

    pub fn mask(&self, context: &Context) -> u64 {
        context.mask | self.blocked.get()
    }

    /// It takes effect as the layer is left.
    pub fn set_mask(&self, context: &mut Context, mask: u64) {
        self.blocked.set(mask & RESERVED);
        context.mask = mask & !RESERVED & !UNBLOCKABLE;
    }

    pub fn blocked(&self) -> u64 {
        self.blocked.get()
    }

    /// A bit for each signal that has been noted.
    pub fn pending(&self) -> &AtomicU64 {
        &self.pending
    }

    /// Whether a call that is made now would fail with `RESTART`.
    pub fn is_due(&self) -> bool {
        self.pending.load(SeqCst) & !self.blocked.get() != 0
    }

    /// Whether one has been noted that is not reserved.
    pub fn has_noted_ordinary(&self) -> bool {
        self.pending.load(SeqCst) & !RESERVED & !NUDGED != 0
    }

    /// For a signal that the kernel may have raised. It takes no lock, since the layer may have been interrupted under
    /// any: a seccomp filter can trap one of its calls. `settle_forced` does the rest.
    pub fn note(&self, info: &Info) {
        if info.is_forced() {
            let signal = bit(info.signal);
            self.forced.fetch_or(signal, SeqCst);
            self.forced_while_blocked.fetch_or(self.blocked.get() & signal, SeqCst);
            self.blocked.set(self.blocked.get() & !signal);
        }
        self.note_sent(info);
    }

    /// Gives a signal that is about to be delivered its default action, if it was forced while blocked or ignored.
    pub(super) fn settle_forced(&self, signal: i32) {
        let take = |set: &AtomicU64| set.fetch_and(!bit(signal), SeqCst) & bit(signal) != 0;
        let was_blocked = take(&self.forced_while_blocked);
        if take(&self.forced) && (was_blocked || self.actions().get(signal).handler == libc::SIG_IGN) {
            self.force_default(signal);
        }
    }

    /// For a signal that has been sent, whatever its code says.
    pub fn note_sent(&self, info: &Info) {
        self.infos[index_of(info.signal)].set(*info);
        self.pending.fetch_or(bit(info.signal), SeqCst);
    }

    /// For what a carrier has brought. The call under way begins again, so that it finds the signal waiting.
    pub fn note_carried(&self, info: &Info) {
        if info.signal != 0 {
            self.note_sent(info);
        }
        self.pending.fetch_or(NUDGED, SeqCst);
    }

    /// Whether a nudge is due, and no signal.
    pub fn is_only_nudged(&self) -> bool {
        self.pending.load(SeqCst) & !self.blocked.get() == NUDGED
    }

    pub fn forget_nudge(&self) {
        self.pending.fetch_and(!NUDGED, SeqCst);
    }

    /// The action of a noted signal that is about to have an effect.
    fn due_action(&self) -> Option<Action> {
        let due = self.pending.load(SeqCst)
            & !NUDGED
            & !(self.temporary_mask.get().unwrap_or(self.blocked.get()) & RESERVED);
        let signals = (1..=64).filter(|&signal| due & bit(signal) != 0);
        signals.map(|signal| self.actions().get(signal)).find(|action| action.handler != libc::SIG_IGN)
    }

    /// What a call that signals may have interrupted would have answered without us.
    pub fn correct(&self, call: Call, answer: Answer) -> Answer {
        const INTERRUPTED: isize = error(libc::EINTR);
        let was_disturbed = self.was_disturbed.take();
        let was_rewound = self.was_rewound.take();
        match answer {
            // `close` has had its effect even then, and a handler returns whatever its frame says.
            _ if matches!(call.number, libc::SYS_close | libc::SYS_rt_sigreturn) => answer,
            Err(INTERRUPTED) if was_disturbed && self.due_action().is_none() => {
                self.temporary_mask.set(None);
                Err(RESTART)
            }
            Err(RESTART) if was_rewound && self.due_action().is_some_and(|it| !it.has(libc::SA_RESTART)) => {
                Err(INTERRUPTED)
            }
            _ => answer,
        }
    }

    /// What the kernel does with a fault that the program has blocked or ignored.
    pub(super) fn force_default(&self, signal: i32) {
        self.blocked.set(self.blocked.get() & !bit(signal));
        let _ = self.actions().swap(signal, Some(Action::default()));
    }

    /// Takes a noted signal that is among `wanted`. One that is not reserved goes first: it cannot be put back.
    /// Then comes one that an instruction has raised, whose handler is to see that instruction.
    pub fn take(&self, wanted: u64) -> Option<Info> {
        let due = self.pending.load(SeqCst) & wanted & !NUDGED;
        let signal = [due & !RESERVED, due & self.forced.load(SeqCst), due]
            .into_iter()
            .find(|&set| set != 0)?
            .trailing_zeros() as i32
            + 1;
        let info = self.infos[index_of(signal)].get();
        self.pending.fetch_and(!bit(signal), SeqCst);
        Some(info)
    }

    /// Gives the noted signals among `wanted` back to the kernel, which must have them blocked.
    pub fn hand_back(&self, wanted: u64) {
        while let Some(info) = self.take(wanted) {
            requeue(&info);
        }
    }

    /// Makes a call that a signal may interrupt. If one has come first, it fails with `RESTART`.
    ///
    /// The kernel does not know which reserved signals the program has blocked, as telling it takes two more calls. One
    /// of those that comes has the effect of a nudge, and the call goes on in the way of `make_with_true_mask`.
    ///
    /// # Safety
    /// As for [`Call::make`].
    #[inline(always)]
    pub unsafe fn make(&self, call: Call) -> Answer {
        let blocked = self.blocked.get();
        // SAFETY: the caller vouches for the call.
        unsafe {
            if self.pending.load(SeqCst) & blocked != 0 || self.waits_with_mask.get() {
                return self.make_with_true_mask(call);
            }
            call.make_unless(&self.pending, !blocked)
        }
    }

    /// Whether a signal that has come is one that the program has blocked, and the kernel has not.
    pub fn has_slipped_in(&self, info: &Info) -> bool {
        self.blocked.get() & !bit(CARRIER) & bit(info.signal) != 0 && !self.has_true_mask.get()
    }

    /// As `make`. Nothing traps or faults within a call, so for that long the kernel has the reserved signals as the
    /// program sees them: one that is blocked wakes nobody, and `sigwait`, a signalfd or the next program finds it.
    ///
    /// # Safety
    /// As for [`Call::make`].
    pub unsafe fn make_with_true_mask(&self, call: Call) -> Answer {
        self.has_true_mask.set(true);
        let blocked = self.blocked.get() & !bit(CARRIER);
        if blocked != 0 {
            change_mask(libc::SIG_BLOCK, blocked);
            self.hand_back(blocked);
        }
        // SAFETY: the caller vouches for the call.
        let answer = unsafe { call.make_unless(&self.pending, !self.blocked.get()) };
        if blocked != 0 {
            let unblock = call!(SYS_rt_sigprocmask, libc::SIG_UNBLOCK, &raw const blocked, 0, 8);
            let was_disturbed = self.was_disturbed.get();
            // SAFETY: the kernel reads the local. What comes as such a call ends is known not to be a fault.
            while unsafe { unblock.make_unless(&self.pending, 0) } == Err(RESTART) {}
            self.was_disturbed.set(was_disturbed);
        }
        self.has_true_mask.set(false);
        answer
    }

    /// Lets no signal come until the layer is left. If one has, it fails with `RESTART`.
    pub fn shut_out(&self) -> Result<(), isize> {
        self.is_shut.set(true);
        self.give_kernel(!RESERVED, !self.blocked.get())
    }

    /// Has the kernel block `mask` from now on, unless a signal has come. Then it fails with `RESTART`.
    pub fn change_mask_now(&self, context: &mut Context, mask: u64) -> Result<(), isize> {
        let for_kernel = mask & !RESERVED & !UNBLOCKABLE;
        if for_kernel != context.mask {
            self.give_kernel(for_kernel, !self.blocked.get())?;
        }
        self.set_mask(context, mask);
        Ok(())
    }

    /// Gives the kernel the program's mask back, unless a signal has come. Then it fails with `RESTART`.
    pub fn open_to_program(&self, context: &Context) -> Result<(), isize> {
        self.give_kernel(context.mask, !self.blocked.get())
    }

    /// For a thread that leaves the layer without a signal frame, and so cannot if this fails.
    pub fn reopen(&self, context: &Context) -> Result<(), isize> {
        self.program_mask.set(context.mask);
        if self.is_shut.take() { self.open_to_program(context) } else { Ok(()) }
    }

    fn give_kernel(&self, mask: u64, heeded: u64) -> Result<(), isize> {
        let call = call!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const mask, 0, 8);
        // SAFETY: the kernel reads the local.
        unsafe { call.make_unless(&self.pending, heeded) }.map(drop)
    }
}
