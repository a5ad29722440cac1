//! Takes a process in, before any of its own code has run.

use std::arch::naked_asm;
use std::ffi::{CStr, CString, OsStr, c_char};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pagetide::internals::control_block::VARIABLE;
use pagetide::internals::{REPORTER, die};

use crate::job::{Job, PRELOAD, value_of};
use crate::kernel::call;
use crate::memory::Memory;
use crate::obstacle::Obstacle;
use crate::runtime::environment;
use crate::runtime::image::Image;
use crate::runtime::imports::{self, StandIns};
use crate::runtime::stack::Stack;
use crate::thread::Thread;
use crate::{messages, trap};

const AT_IGNORE: usize = 1;

/// A list of C strings that ends with a null pointer.
type Strings = *mut *const c_char;

/// What the process was started with. Only glibc passes the lists to a constructor.
struct Start {
    arguments: Strings,
    environment: Strings,
    stand_ins: Option<StandIns>,
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: unsafe extern "C" fn(i32, Strings, Strings) = {
    unsafe extern "C" fn construct(_: i32, arguments: Strings, environment: Strings) {
        // SAFETY: none of the layer's code has run yet.
        let mut start = Start { arguments, environment, stand_ins: Some(unsafe { StandIns::install() }) };
        if let Ok(stack) = Stack::map() {
            // SAFETY: the stack is new.
            unsafe { call_on(&mut start, stack.room().end, begin) };
        }
    }
    construct
};

#[unsafe(naked)]
unsafe extern "C" fn call_on(start: &mut Start, top: usize, function: unsafe extern "C" fn(&mut Start)) {
    naked_asm!("push rbp; mov rbp, rsp; mov rsp, rsi; call rdx; leave; ret")
}

/// The environment and the auxiliary vector, which the kernel has laid out one after the other.
struct Surroundings {
    first: Strings,
    entries: Vec<&'static CStr>,
}

impl Surroundings {
    unsafe fn at(first: Strings) -> Self {
        // SAFETY: C strings follow up to a null pointer.
        let entries = unsafe {
            let pointers = (0..).map(|index| *first.add(index)).take_while(|entry| !entry.is_null());
            pointers.map(|entry| CStr::from_ptr(entry)).collect()
        };
        Self { first, entries }
    }

    /// The index of the last entry for `name`, and its value.
    fn variable(&self, name: &str) -> Option<(usize, &'static [u8])> {
        let mut entries = self.entries.iter().enumerate().rev();
        entries.find_map(|(index, entry)| Some((index, value_of(name, entry.to_bytes())?)))
    }

    fn auxiliary(&self, wanted: u64) -> Option<usize> {
        // SAFETY: pairs follow the environment, up to a zero.
        let pairs = (0..)
            .map(|index| unsafe { *self.first.add(self.entries.len() + 1).cast::<[u64; 2]>().add(index) });
        pairs
            .take_while(|&[kind, _]| kind != 0)
            .find(|&[kind, _]| kind == wanted)
            .map(|[_, value]| value as usize)
    }

    fn program(&self) -> Option<Image> {
        // SAFETY: the values are the kernel's.
        unsafe { Image::of_program(self.auxiliary(libc::AT_PHDR)?, self.auxiliary(libc::AT_PHNUM)?) }
    }

    /// Hides the two entries that were added for us, if they are still the last.
    fn hide(self, preload: usize, control_block: usize) {
        if [preload + 2, control_block + 1] == [self.entries.len(); 2] {
            // SAFETY: whoever walks on past the end of the environment finds an auxiliary vector that begins with
            // an entry to ignore.
            unsafe { self.first.add(preload).cast::<[usize; 2]>().write([0, AT_IGNORE]) };
        }
    }

    /// The environment without the layer. A program that we have not entered may have reordered or merged it.
    fn without_layer(&self, preload: usize, preloads: &[u8]) -> Vec<CString> {
        let is_kept = |&(index, entry): &(usize, &&CStr)| {
            index != preload && value_of(VARIABLE, entry.to_bytes()).is_none()
        };
        let mut kept: Vec<CString> =
            self.entries.iter().enumerate().filter(is_kept).map(|(_, &entry)| entry.into()).collect();
        let others = preloads.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default();
        if !others.is_empty() && kept.iter().all(|entry| value_of(PRELOAD, entry.to_bytes()).is_none()) {
            kept.extend(CString::new([PRELOAD.as_bytes(), b"=", others].concat()));
        }
        kept
    }

    /// The name by which the program was run, which gives the process its own. Of a script, it is the interpreter's.
    fn path(&self) -> Option<CString> {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        let executable = Path::new("/proc/self/exe");
        // SAFETY: the kernel has put a C string there.
        let given = unsafe { CStr::from_ptr(self.auxiliary(libc::AT_EXECFN)? as *const c_char) };
        if identity(OsStr::from_bytes(given.to_bytes()).as_ref()) == identity(executable) {
            return Some(given.into());
        }
        CString::new(executable.read_link().ok()?.into_os_string().into_vec()).ok()
    }

    /// Runs the program anew with `environment`. None of its code has run, so it cannot tell. Returns if that fails.
    fn run_again(&self, arguments: Strings, environment: &[CString]) {
        // A loader that was run by name has taken its own arguments out of the list.
        let Some(path) = self.path().filter(|_| self.auxiliary(libc::AT_BASE) != Some(0)) else { return };
        let list: Vec<_> = environment.iter().map(|entry| entry.as_ptr() as usize).chain([0]).collect();
        // SAFETY: the kernel only reads the name and the lists.
        let _ = unsafe { call!(SYS_execve, path.as_ptr(), arguments, list.as_ptr()).make() };
    }
}

unsafe extern "C" fn begin(start: &mut Start) {
    let has_glibc = imports::has_glibc();
    let Some(first) = (if has_glibc { Some(start.environment) } else { imports::program_environment() })
    else {
        return;
    };
    // SAFETY: the list is the environment.
    let surroundings = unsafe { Surroundings::at(first) };
    let Some(((preload, preloads), (control_block, _))) =
        surroundings.variable(PRELOAD).zip(surroundings.variable(VARIABLE))
    else {
        return;
    };
    let Some(job) = Job::join(surroundings.entries[control_block], preloads) else { return };
    let program = has_glibc.then(|| surroundings.program()).flatten();
    let stand_ins = start.stand_ins.take().expect("the constructor has installed them");
    let Some(obstacle) = Obstacle::find(program.as_ref(), stand_ins.imported_memcpy()) else {
        stand_ins.remove();
        surroundings.hide(preload, control_block);
        return enter(job, program);
    };
    messages::say_not_paged(obstacle);
    match obstacle {
        Obstacle::Sanitizer => {
            surroundings.run_again(start.arguments, &surroundings.without_layer(preload, preloads));
        }
        Obstacle::Tracer | Obstacle::Filter => surroundings.hide(preload, control_block),
        // The variables stay, so that the programs that it starts are paged.
        Obstacle::OtherLibc | Obstacle::EarlierThreads => {}
    }
}

fn enter(job: &Job, program: Option<Image>) {
    environment::set(job.directions.settings.clone());
    let _ = REPORTER.set(messages::print);
    std::panic::set_hook(Box::new(|panic| die(panic)));
    let memory = Memory::at_start(program.iter().flat_map(Image::zeroed));
    match trap::install(Thread::first(memory, Stack::current())) {
        Ok(()) => memory.lock().review(),
        Err(error) => messages::say_not_paged(format_args!(
            "its system calls cannot be trapped: {}; allow prctl in its sandbox",
            std::io::Error::from_raw_os_error(-error as i32)
        )),
    }
}
