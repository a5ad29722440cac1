//! What the kernel has handed a new program.

use std::ffi::{CStr, CString, OsStr, c_char};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pagetide::internals::control_block::VARIABLE;

use crate::arch::gateway;
use crate::injection::vdso;
use crate::job::{PRELOAD, value_of};
use crate::kernel::call;
use crate::runtime::image::Image;

const AT_IGNORE: usize = 1;

/// A list of C strings that ends with a null pointer.
type Strings = *mut *const c_char;

/// # Safety
/// The list and its strings must stay as they are.
unsafe fn read_list(list: Strings) -> Vec<&'static CStr> {
    // SAFETY: C strings follow up to a null pointer.
    unsafe {
        let pointers = (0..).map(|index| *list.add(index)).take_while(|string| !string.is_null());
        pointers.map(|string| CStr::from_ptr(string)).collect()
    }
}

/// An entry of the environment.
pub struct Variable {
    index: usize,
    /// As `NAME=value`.
    pub entry: &'static CStr,
    pub value: &'static [u8],
}

impl Variable {
    /// What a list has beside its first part.
    pub fn after_first(&self) -> &'static [u8] {
        self.value.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default()
    }
}

/// The arguments, the environment and the auxiliary vector, which the kernel has laid out one after the other.
pub struct Surroundings {
    arguments: Strings,
    first: Strings,
    entries: Vec<&'static CStr>,
}

impl Surroundings {
    /// # Safety
    /// The address must be the stack pointer that the process began with, and no code may have changed the lists.
    pub unsafe fn at(stack_pointer: usize) -> Self {
        // SAFETY: the count of the arguments is there. They follow, and then the environment, each up to a null pointer.
        unsafe {
            let arguments = (stack_pointer as Strings).add(1);
            let first = arguments.add(*(stack_pointer as *const usize) + 1);
            let surroundings = Self { arguments, first, entries: read_list(first) };
            surroundings.auxiliary(libc::AT_SYSINFO_EHDR).inspect(|&address| vdso::note(address));
            gateway::open(surroundings.auxiliary(libc::AT_HWCAP2).unwrap_or(0));
            surroundings
        }
    }

    pub fn arguments(&self) -> Vec<&'static CStr> {
        // SAFETY: it is such a list.
        unsafe { read_list(self.arguments) }
    }

    pub fn entries(&self) -> &[&'static CStr] {
        &self.entries
    }

    /// The last entry for `name`.
    pub fn variable(&self, name: &str) -> Option<Variable> {
        let mut entries = self.entries.iter().enumerate().rev();
        entries.find_map(|(index, &entry)| {
            Some(Variable { index, entry, value: value_of(name, entry.to_bytes())? })
        })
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

    pub fn program(&self) -> Option<Image> {
        // SAFETY: the values are the kernel's.
        unsafe { Image::of_program(self.auxiliary(libc::AT_PHDR)?, self.auxiliary(libc::AT_PHNUM)?) }
    }

    /// Hides the two entries that were added for us, if they are still the last.
    pub fn hide(self, preload: &Variable, directions: &Variable) {
        if preload.index + 2 == self.entries.len() && directions.index + 1 == self.entries.len() {
            // SAFETY: whoever walks on past the end of the environment finds an auxiliary vector that begins with
            // an entry to ignore.
            unsafe { self.first.add(preload.index).cast::<[usize; 2]>().write([0, AT_IGNORE]) };
        }
    }

    /// The environment without the layer. A program that we have not entered may have reordered or merged it.
    pub fn without_layer(&self, preload: &Variable) -> Vec<CString> {
        let is_kept = |&(index, entry): &(usize, &&CStr)| {
            index != preload.index && value_of(VARIABLE, entry.to_bytes()).is_none()
        };
        let mut kept: Vec<CString> =
            self.entries.iter().enumerate().filter(is_kept).map(|(_, &entry)| entry.into()).collect();
        let others = preload.after_first();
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
    pub fn run_again(&self, environment: &[CString]) {
        // A loader that was run by name has taken its own arguments out of the list.
        let Some(path) = self.path().filter(|_| self.auxiliary(libc::AT_BASE) != Some(0)) else { return };
        let list: Vec<_> = environment.iter().map(|entry| entry.as_ptr() as usize).chain([0]).collect();
        // SAFETY: the kernel only reads the name and the lists.
        let _ = unsafe { call!(SYS_execve, path.as_ptr(), self.arguments, list.as_ptr()).make() };
    }
}
