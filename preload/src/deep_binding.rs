//! Brings libraries that are loaded with `RTLD_DEEPBIND` to our functions.
//!
//! They look in the C library before they look here, and would hand our blocks to its `free`. So the C
//! library's own symbol table is made to name ours. Standing in for `dlopen` instead would change where it
//! searches, and come too late for a library's constructors.

use std::ffi::c_void;

use pagetide::bounce::Hidden;
use pagetide::internals::report;

use crate::objects::{Export, Object};
use crate::settings::process_name;

/// Every stand-in must have looked up the function that it hides.
pub fn redirect() {
    static IN_GLIBC: Hidden = Hidden::new("gnu_get_libc_version\0");
    let objects = Object::around(redirect as *const c_void).zip(Object::around(IN_GLIBC.address()));
    let Some((this, glibc)) = objects else { return };
    // Where another library comes between ours and glibc, it may yet ask for glibc's, and must not get ours.
    let mut hidden: Vec<_> =
        this.exports(|_| true).into_iter().map(|ours| (Hidden::find(ours.name) as usize, ours)).collect();
    hidden.sort_unstable_by_key(|(address, _)| *address);
    let originals =
        glibc.exports(|address| hidden.binary_search_by_key(&address, |(address, _)| *address).is_ok());
    let stand_in = |original: &Export| {
        let named = |prefix: &[u8]| {
            let is_named =
                |ours: &Export| ours.name.to_bytes().strip_prefix(prefix) == Some(original.name.to_bytes());
            hidden.iter().find(|(address, ours)| *address == original.address && is_named(ours))
        };
        // `__libc_free` and `__libc_realloc` still lead straight to glibc when a library wraps the plain names.
        named(b"").or_else(|| named(b"__libc_")).map(|(_, ours)| ours.address)
    };
    // SAFETY: a stand-in does what the function that it hides does.
    if let Err(errno) = unsafe { glibc.redefine(originals.iter().filter_map(|it| Some((it, stand_in(it)?)))) }
    {
        report(format_args!(
            "a library that {} loads with RTLD_DEEPBIND may crash on paged blocks, as the C library cannot \
             be patched: {errno}; load it without that flag",
            process_name()
        ));
    }
}
