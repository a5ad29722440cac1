//! Links the command statically where that works, so that one file runs on any x86-64 Linux.
//!
//! `-C target-feature=+crt-static` cannot do it: a package cannot set that for itself, and the shared libraries that
//! the command carries cannot be built with it. So rustc goes on asking for `-lc` and the rest as shared libraries, and
//! the linker first finds scripts of those names, which lead it to the archives.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// What the standard library links.
const LIBRARIES: [&str; 7] = ["gcc_s", "util", "rt", "pthread", "m", "dl", "c"];
const SCRIPT: &str = "GROUP(-l:libm.a -l:libc.a -l:libgcc_eh.a -l:libgcc.a)\n";

/// Either of these in the environment asks for a shared library: the system's C library, or its zstd.
const DYNAMIC_IF_SET: [&str; 2] = ["PAGETIDE_LINK_DYNAMICALLY", "ZSTD_SYS_USE_PKG_CONFIG"];

/// Succeeds if it was started without a loader, can unwind, and has a glibc that resolves names without modules.
const PROBE: &str = r#"
extern "C" {
    fn getauxval(kind: u64) -> u64;
    fn gnu_get_libc_version() -> *const std::ffi::c_char;
}

fn main() {
    const AT_BASE: u64 = 7;
    assert_eq!(unsafe { getauxval(AT_BASE) }, 0);
    let version = unsafe { std::ffi::CStr::from_ptr(gnu_get_libc_version()) }.to_string_lossy();
    assert!(version.split('.').map(|part| part.parse().unwrap_or(0)).ge([2, 34]));
    assert!(std::thread::spawn(|| assert!(cfg!(panic = "abort"))).join().is_ok() == cfg!(panic = "abort"));
}
"#;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(static_glibc)");
    for name in DYNAMIC_IF_SET {
        println!("cargo::rerun-if-env-changed={name}");
    }
    if variable("TARGET") != "x86_64-unknown-linux-gnu"
        || DYNAMIC_IF_SET.iter().any(|name| env::var_os(name).is_some())
    {
        return;
    }
    let directory = PathBuf::from(variable("OUT_DIR"));
    for name in LIBRARIES {
        fs::write(directory.join(format!("lib{name}.so")), SCRIPT).expect("OUT_DIR is writable");
    }
    // The standard library refers to glibc's version weakly, and without it would fork where it can use `posix_spawn`.
    let arguments =
        ["-static-pie", &format!("-L{}", directory.display()), "-Wl,--undefined=gnu_get_libc_version"];
    if !probe_works(&directory, &arguments) {
        println!(
            "cargo::warning=the command will need this system's C library; for one that runs anywhere, build it with \
             libc.a of glibc 2.34 or later (Debian's libc6-dev, Fedora's glibc-static)"
        );
        return;
    }
    println!("cargo::rustc-cfg=static_glibc");
    for argument in arguments {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("Cargo sets {name}: {error}"))
}

/// The probe has to run too, since some linkers and flags give a program that links and then crashes.
fn probe_works(directory: &Path, arguments: &[&str]) -> bool {
    let (source, probe) = (directory.join("probe.rs"), directory.join("probe"));
    fs::write(&source, PROBE).expect("OUT_DIR is writable");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(source).args(["--edition=2021", "--target", &variable("TARGET"), "-o"]).arg(&probe);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.args(arguments.iter().map(|argument| format!("-Clink-arg={argument}")));
    let succeeds = |mut command: Command| command.output().is_ok_and(|output| output.status.success());
    succeeds(rustc) && succeeds(Command::new(probe))
}
