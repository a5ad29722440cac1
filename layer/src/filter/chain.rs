//! A thread's filters, what they make of a call, and the forms in which the kernel gets them.

use std::mem::offset_of;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use libc::*;
use pagetide::internals::die;

use super::bpf::{self, Data, Instruction};
use crate::arch::AUDIT_ARCH;
use crate::kernel::{Call, call};
use crate::runtime::image::Image;

/// What becomes of a call.
pub enum Verdict {
    Allow,
    Fail(i32),
    /// With the filter's data.
    Trap(i32),
    KillThread,
    KillProcess,
    /// A tracer or a listener decides, which only the kernel can ask.
    Refer,
}

/// A filter, and those that its thread had before. Like the kernel's, it is never taken away.
pub struct Chain {
    program: Vec<Instruction>,
    earlier: Option<&'static Chain>,
}

impl Chain {
    /// The kernel must have accepted `program`.
    pub fn extend(earlier: Option<&'static Self>, program: Vec<Instruction>) -> &'static Self {
        Box::leak(Box::new(Self { program, earlier }))
    }

    fn programs(&self) -> impl Iterator<Item = &[Instruction]> {
        std::iter::successors(Some(self), |chain| chain.earlier).map(|chain| &chain.program[..])
    }

    /// For a call whose instruction ends at `address`. The harshest answer counts, and of equal ones the newest.
    pub fn judge(&self, Call { number, args }: Call, address: usize) -> Verdict {
        const MAX_ERRNO: i32 = 4095;
        let mut data = Data::default();
        data[..2].copy_from_slice(&[number as u32, AUDIT_ARCH]);
        data[2..4].copy_from_slice(bytemuck::cast_slice(&[address]));
        data[4..].copy_from_slice(bytemuck::cast_slice(&args));
        let answers = self.programs().map(|program| bpf::run(program, &data));
        let answer =
            answers.min_by_key(|answer| (answer & SECCOMP_RET_ACTION_FULL) as i32).expect("there is one");
        let detail = (answer & SECCOMP_RET_DATA) as i32;
        match answer & SECCOMP_RET_ACTION_FULL {
            SECCOMP_RET_ALLOW | SECCOMP_RET_LOG => Verdict::Allow,
            SECCOMP_RET_ERRNO => Verdict::Fail(detail.min(MAX_ERRNO)),
            SECCOMP_RET_TRAP => Verdict::Trap(detail),
            SECCOMP_RET_TRACE | SECCOMP_RET_USER_NOTIF => Verdict::Refer,
            SECCOMP_RET_KILL_THREAD => Verdict::KillThread,
            _ => Verdict::KillProcess,
        }
    }

    /// Installs each filter again, so that neither this program nor the next can use the layer's exemption. Only the
    /// two calls are spared that the thread still needs: this one, and its last as it leaves the layer.
    pub fn end_exemption(&self, for_all_threads: bool) {
        let flags = if for_all_threads { SECCOMP_FILTER_FLAG_TSYNC } else { 0 };
        let spared = [
            load(offset_of!(seccomp_data, nr)),
            Instruction::branch(BPF_JEQ, SYS_seccomp as u32, 1, 0),
            Instruction::branch(BPF_JEQ, SYS_rt_sigreturn as u32, 0, 1),
        ];
        let narrow = |program| behind_exemption(&spared, program).expect("the wide one was no shorter");
        // The heap may need other calls, so it is not used from the first of these on.
        for narrow in Vec::from_iter(self.programs().map(narrow)).leak().iter().rev() {
            let header = [narrow.len(), narrow.as_ptr() as usize];
            // SAFETY: the kernel only reads the program.
            if unsafe { call!(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &raw const header).make() }
                != Ok(0)
            {
                die(
                    "cannot hand a program's seccomp filters back to the kernel; have it install shorter ones",
                );
            }
        }
    }
}

fn load(offset: usize) -> Instruction {
    Instruction::new(BPF_LD | BPF_W | BPF_ABS, offset as u32)
}

/// `program`, but for the calls from the layer's addresses that pass `condition`, which skips one instruction if not.
fn behind_exemption(condition: &[Instruction], program: &[Instruction]) -> Option<Vec<Instruction>> {
    let own = Image::own().addresses();
    let address = offset_of!(seccomp_data, instruction_pointer);
    let rest = condition.len() as u8 + 1;
    let test = [
        load(address + size_of::<u32>()),
        Instruction::branch(BPF_JEQ, (own.start >> 32) as u32, 0, rest + 3),
        load(address),
        Instruction::branch(BPF_JGE, own.start as u32, 0, rest + 1),
        Instruction::branch(BPF_JGE, own.end as u32, rest, 0),
    ];
    // A program begins with a clear accumulator.
    let end = [Instruction::new(BPF_RET | BPF_K, SECCOMP_RET_ALLOW), Instruction::new(BPF_LD | BPF_IMM, 0)];
    let whole = [&test, condition, &end, program].concat();
    (own.start >> 32 == own.end >> 32 && whole.len() <= BPF_MAXINSNS as usize).then_some(whole)
}

/// What the kernel gets in the place of `program`. `None` if there is no room for the exemption.
pub fn exempting_layer(program: &[Instruction]) -> Option<Vec<Instruction>> {
    // Where the vDSO has no clock, it makes this call for the pager's threads.
    let clock = [
        load(offset_of!(seccomp_data, nr)),
        Instruction::branch(BPF_JEQ, SYS_clock_gettime as u32, 0, 1),
        Instruction::new(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    ];
    let whole = [&clock, &behind_exemption(&[], program)?[..]].concat();
    (whole.len() <= BPF_MAXINSNS as usize).then_some(whole)
}

/// Those of one thread. Another thread may set them.
#[derive(Default)]
pub struct Filters(AtomicPtr<Chain>);

impl Filters {
    #[inline]
    pub fn get(&self) -> Option<&'static Chain> {
        // SAFETY: a chain is never freed.
        unsafe { self.0.load(SeqCst).as_ref() }
    }

    pub fn is(&self, chain: Option<&Chain>) -> bool {
        self.get().map(std::ptr::from_ref) == chain.map(std::ptr::from_ref)
    }

    pub fn set(&self, chain: &'static Chain) {
        self.0.store((&raw const *chain).cast_mut(), SeqCst);
    }

    pub fn copy(&self, other: &Self) {
        other.get().inspect(|chain| self.set(chain));
    }

    /// For a new thread. Any that it has been given meanwhile are newer.
    pub fn inherit(&self, parent: &Self) {
        let _ = self.0.compare_exchange(std::ptr::null_mut(), parent.0.load(SeqCst), SeqCst, SeqCst);
    }
}
