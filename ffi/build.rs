//! Sets how the shared library is linked.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The ABI only grows, so this number does not follow the version. install.sh has it too.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libpagetide.so.0");
    // `dlclose` must not unmap the code that a pager's threads are running.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
