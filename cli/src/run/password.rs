//! Keeps the store's password from the job, and out of what /proc shows of this process.

use std::env;
use std::ffi::OsString;
use std::ops::Range;

use pagetide::internals::{PASSWORD, STORE};

/// The field of /proc/PID/stat at which the bounds of the arguments and of the environment begin.
const FIRST_BOUND: usize = 48;

/// Removes the password from our environment, which the job inherits, and from the store's `url` among our
/// arguments. Returns the variable's value.
///
/// # Safety
/// This must be the only thread of the process.
pub unsafe fn withdraw(url: &str) -> OsString {
    let password = env::var_os(PASSWORD).unwrap_or_default();
    let store = env::var_os(STORE).map(|store| store.to_string_lossy().into_owned());
    // SAFETY: no other thread can be reading the environment.
    unsafe {
        env::remove_var(PASSWORD);
        if let Some(mut store) = store
            && let Some(secret) = place_in(store.as_bytes())
        {
            // The colon goes too, and without a user so does the `@`.
            store.replace_range(secret.start - 1..secret.end, "");
            env::set_var(STORE, store.replacen("://@", "://", 1));
        }
    }
    // SAFETY: no other thread can be reading them.
    let Some([arguments, variables]) = (unsafe { as_started() }) else { return password };
    let is_end = |byte: &u8| *byte == 0;
    arguments.split_mut(is_end).filter(|word| word.ends_with(url.as_bytes())).for_each(mask_url);
    for entry in variables.split_mut(is_end) {
        if let Some(value) = value_of(PASSWORD, entry) {
            value.fill(b'*');
        } else if let Some(value) = value_of(STORE, entry) {
            mask_url(value);
        }
    }
    password
}

fn value_of<'a>(name: &str, entry: &'a mut [u8]) -> Option<&'a mut [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    Some(&mut entry[name.len() + 1..])
}

fn mask_url(url: &mut [u8]) {
    if let Some(secret) = place_in(url) {
        url[secret].fill(b'*');
    }
}

/// Where a URL has its password.
fn place_in(url: &[u8]) -> Option<Range<usize>> {
    let start = memchr::memmem::find(url, b"://")? + 3;
    let authority = url[start..].split(|byte| b"/?#".contains(byte)).next()?;
    let login = &authority[..memchr::memrchr(b'@', authority)?];
    Some(start + memchr::memchr(b':', login)? + 1..start + login.len())
}

/// The arguments and the environment where the kernel put them, which is where /proc reads them.
///
/// # Safety
/// Nothing else may use either while the result lives.
unsafe fn as_started() -> Option<[&'static mut [u8]; 2]> {
    let stat = super::procfs::read("/proc/self/stat")?;
    // The second field is the name, which may have spaces and brackets in it.
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(FIRST_BOUND - 3);
    let mut bounds = fields.map(|field| field.parse::<usize>().ok().filter(|&address| address != 0));
    let mut next = || {
        let start = bounds.next()??;
        let len = bounds.next()??.checked_sub(start)?;
        // SAFETY: these bytes are on the first thread's stack for good, and the caller vouches for the rest.
        Some(unsafe { std::slice::from_raw_parts_mut(start as *mut u8, len) })
    };
    Some([next()?, next()?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_password_is_masked() {
        for (url, masked) in [
            ("redis://:secret@host:1", "redis://:******@host:1"),
            ("--store=rediss://me:a:b@c@[::1]:1/2?ca=x@y", "--store=rediss://me:*****@[::1]:1/2?ca=x@y"),
            ("redis://me@host:1", "redis://me@host:1"),
            ("redis://host:1?ca=x@y", "redis://host:1?ca=x@y"),
        ] {
            let mut bytes = url.as_bytes().to_vec();
            mask_url(&mut bytes);
            assert_eq!(String::from_utf8(bytes).unwrap(), masked);
        }
    }
}
