//! A thread that the injector traces.

use bytemuck::Zeroable;
use libc::{PTRACE_EVENT_EXEC, PTRACE_EVENT_STOP, SIGTRAP};

use crate::arch::{Info, Registers};
use crate::kernel::{Answer, call};

const WORD: usize = size_of::<usize>();

/// It has stopped. Whenever the injector ends, it goes on.
pub struct Tracee(usize);

impl Tracee {
    /// Has `thread` stop once it has another program.
    pub fn seize(thread: usize) -> Answer {
        // SAFETY: the request takes no pointers.
        unsafe { Self(thread).request(libc::PTRACE_SEIZE, 0, libc::PTRACE_O_TRACEEXEC as usize) }
    }

    /// Lets the seized thread take its signals until then. `None` if it ends first.
    pub fn await_exec() -> Option<Self> {
        loop {
            let mut info = Info::default();
            // A stop that has not been collected keeps its signal, should the injector be dismissed now.
            let flags = libc::WEXITED | libc::__WALL | libc::WNOWAIT;
            // SAFETY: the kernel writes the local.
            unsafe { call!(SYS_waitid, libc::P_ALL, 0, &raw mut info, flags).make() }.ok()?;
            // A thread takes the id of its process as it runs another program.
            let (id, status) = info.child();
            let tracee = Self(id);
            let (request, signal) = match (status >> 8, status & 0xff) {
                _ if ![libc::CLD_TRAPPED, libc::CLD_STOPPED].contains(&info.code) => return None,
                (PTRACE_EVENT_EXEC, _) => return tracee.collect(),
                (PTRACE_EVENT_STOP, SIGTRAP) => (libc::PTRACE_CONT, 0),
                (PTRACE_EVENT_STOP, _) => (libc::PTRACE_LISTEN, 0),
                (_, signal) => (libc::PTRACE_CONT, signal),
            };
            // SAFETY: these requests take no pointers.
            let _ = unsafe { tracee.request(request, 0, signal as usize) };
        }
    }

    /// The kernel refuses requests for a thread whose id has changed, until its stop has been collected.
    fn collect(self) -> Option<Self> {
        // SAFETY: the call takes no pointers.
        unsafe { call!(SYS_wait4, self.0, 0, libc::__WALL).make() }.ok()?;
        Some(self)
    }

    unsafe fn request(&self, request: u32, address: usize, data: usize) -> Answer {
        // SAFETY: the caller vouches for the request.
        unsafe { call!(SYS_ptrace, request, self.0, address, data).make() }
    }

    fn move_registers(&self, request: u32, registers: &mut Registers) -> Option<()> {
        let mut buffer = [&raw mut *registers as usize, size_of::<Registers>()];
        // SAFETY: the kernel reads or writes the registers, and says how many bytes they have.
        unsafe { self.request(request, libc::NT_PRSTATUS as usize, &raw mut buffer as usize) }.ok()?;
        (buffer[1] == size_of::<Registers>()).then_some(())
    }

    /// `None` if it is of a kind that the layer cannot run in.
    pub fn registers(&self) -> Option<Registers> {
        let mut registers = Registers::zeroed();
        self.move_registers(libc::PTRACE_GETREGSET, &mut registers)?;
        Some(registers).filter(Registers::are_native)
    }

    pub fn set_registers(&self, mut registers: Registers) -> Option<()> {
        self.move_registers(libc::PTRACE_SETREGSET, &mut registers)
    }

    pub fn read(&self, address: usize) -> Option<usize> {
        let mut word = 0;
        // SAFETY: the kernel writes the local.
        unsafe { self.request(libc::PTRACE_PEEKDATA, address, &raw mut word as usize) }.ok()?;
        Some(word)
    }

    /// It may write whole words, so zeros may follow the bytes. The pages need not be writable.
    pub fn write(&self, address: usize, bytes: &[u8]) -> Option<()> {
        let [ours, theirs] = [bytes.as_ptr() as usize, address].map(|start| [start, bytes.len()]);
        // This is quicker for pages that are writable.
        // SAFETY: the call changes none of our memory.
        if unsafe { call!(SYS_process_vm_writev, self.0, &raw const ours, 1, &raw const theirs, 1).make() }
            == Ok(bytes.len())
        {
            return Some(());
        }
        for (index, part) in bytes.chunks(WORD).enumerate() {
            let mut word = [0; WORD];
            word[..part.len()].copy_from_slice(part);
            // SAFETY: the request changes none of our memory.
            unsafe {
                self.request(libc::PTRACE_POKEDATA, address + index * WORD, usize::from_ne_bytes(word))
            }
            .ok()?;
        }
        Some(())
    }

    /// It goes on sooner than it would at the injector's end, which first frees the old program's memory.
    pub fn detach(self) {
        // SAFETY: the request takes no pointers.
        let _ = unsafe { self.request(libc::PTRACE_DETACH, 0, 0) };
    }
}
