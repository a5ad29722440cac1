//! Defines a function of the C library anew, with the original at hand.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::sys::process::die;

/// The definition of a symbol that ours hides.
pub struct Hidden {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Hidden {
    /// `name` ends with a zero byte.
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("the name is malformed") };
        Self { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    /// Null if there is none. This takes the dynamic linker's lock, so it is done at load time.
    #[cold]
    pub fn look_up(&self) -> *mut c_void {
        let address = Self::find(self.name);
        self.address.store(address, Relaxed);
        address
    }

    /// The next definition of `name`, or null.
    pub fn find(name: &CStr) -> *mut c_void {
        // SAFETY: the name is a C string.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
        // Before glibc 2.36 that finds the oldest version, and the oldest of these have another layout.
        #[cfg(all(target_env = "gnu", target_arch = "x86_64"))]
        if [c"pthread_cond_wait", c"pthread_cond_timedwait"].contains(&name) {
            // SAFETY: the names are C strings.
            let version =
                |version: &CStr| unsafe { libc::dlvsym(libc::RTLD_NEXT, name.as_ptr(), version.as_ptr()) };
            if found == version(c"GLIBC_2.2.5") {
                return version(c"GLIBC_2.3.2");
            }
        }
        found
    }

    /// Where it is.
    #[inline]
    pub fn address(&self) -> *mut c_void {
        let known = self.address.load(Relaxed);
        let address = if known.is_null() { self.look_up() } else { known };
        if address.is_null() {
            die(format_args!("the C library has no {:?}; link against glibc dynamically", self.name));
        }
        address
    }
}

/// Exports each function under each of its names. In the body, the first name given is the hidden function.
///
/// They unwind because a thread may be cancelled in them.
#[doc(hidden)]
#[macro_export]
macro_rules! __stand_in {
    ($next:ident; $(fn $($name:ident)|+ ($($arguments:tt)*) -> $result:ty $body:block)*) => {
        $($crate::__stand_in!(@each $next [$($name)+] ($($arguments)*) $result $body);)*
    };
    (@each $next:ident [$($name:ident)+] $arguments:tt $result:ty $body:block) => {
        $($crate::__stand_in!(@one $next $name $arguments $result $body);)+
    };
    (@one $next:ident $name:ident ($($argument:ident: $kind:ty),*) $result:ty $body:block) => {
        const _: () = {
            static HIDDEN: $crate::bounce::Hidden = $crate::bounce::Hidden::new(concat!(stringify!($name), "\0"));

            // The priority puts this before the constructors that have none.
            #[used]
            #[unsafe(link_section = ".init_array.00200")]
            static LOOK_UP: extern "C" fn() = {
                extern "C" fn look_up() {
                    HIDDEN.look_up();
                }
                look_up
            };

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $kind),*) -> $result {
                type Function = unsafe extern "C-unwind" fn($($kind),*) -> $result;
                // SAFETY: the hidden function has this one's signature, and the caller keeps its contract.
                unsafe {
                    let $next = ::std::mem::transmute::<*mut ::std::ffi::c_void, Function>(HIDDEN.address());
                    $body
                }
            }
        };
    };
}
