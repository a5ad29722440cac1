//! What passes through the command, what it refuses, and what it reports.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::{Sandbox, sandbox, sandboxes, skip};

const COPY_64M: [&str; 7] =
    ["dd", "if=/dev/urandom", "of=/dev/null", "bs=64M", "count=1", "iflag=fullblock", "status=none"];

#[test]
fn status_and_streams_pass_through() {
    let sandbox = sandbox();
    let mut command = sandbox.paged(&["sh", "-c", "echo out; exec >&-; cat >&2; exit 7"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut stdout = child.stdout.take().unwrap();
    let reader = std::thread::spawn(move || {
        let mut text = String::new();
        stdout.read_to_string(&mut text).map(|_| text)
    });
    sandbox.wait_until(&child, || reader.is_finished());
    assert_eq!(reader.join().unwrap().unwrap(), "out\n");
    child.stdin.take().unwrap().write_all(b"in").unwrap();
    sandbox.finish(child).assert_says(7, "in");
}

#[test]
fn signals_pass_both_ways() {
    let sandbox = sandbox();
    let killed = sandbox.run(&mut sandbox.paged(&["sh", "-c", "kill -USR2 $$"]));
    assert_eq!(killed.status.signal(), Some(libc::SIGUSR2));

    for (signal, code) in [(Signal::SIGTERM, Some(3)), (Signal::SIGKILL, None)] {
        let script = "trap 'exit 3' TERM; echo $$; while sleep 0.02; do :; done";
        let child = sandbox.paged(&["sh", "-c", script]).spawn().unwrap();
        sandbox.wait_until(&child, || sandbox.output("stdout").ends_with('\n'));
        let status = format!("/proc/{}/status", sandbox.output("stdout").trim());
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        sandbox.wait_until(&child, || fs::read_to_string(&status).map_or(true, |it| it.contains("zombie")));
        assert_eq!(sandbox.finish(child).status.code(), code);
    }

    let signals = "trap '' PIPE HUP; exec \"$@\" grep -E 'Sig(Blk|Ign)' /proc/self/status";
    let seen =
        |wrapper: &[&str]| sandbox.run(&mut sandbox.plain(&[&["sh", "-c", signals, "sh"], wrapper].concat()));
    assert_eq!(seen(&["./pagetide", "run", "--budget=16M"]).assert_clean().stdout, seen(&[]).stdout);
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let sandbox = sandbox();
    for (words, status, message) in [
        (&["no-such-program"][..], 127, "cannot run \"no-such-program\""),
        (&["./stdout"], 126, "Permission denied"),
        (&["--threshold", "4K", "true"], 125, "at least 64 KiB"),
        (&["--swap-dir", "missing", "true"], 125, "cannot create a swap file"),
        (&["--report", "missing/run.html", "true"], 125, "a directory that exists"),
    ] {
        sandbox.run(&mut sandbox.paged(words)).assert_says(status, message);
    }
}

const HOG: &str = "
#include <sys/mman.h>
#include <unistd.h>
int main(void) {
    char byte;
    mmap(0, 128 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    return read(0, &byte, 1);
}";

#[test]
fn a_static_or_setuid_program_is_refused() {
    let sandbox = sandbox();
    if !sandbox.compile(HOG, "static", &["-static"]) {
        return skip("a static C library");
    }
    fs::write(sandbox.path("script"), "#! ./static -x\n").unwrap();
    fs::set_permissions(sandbox.path("script"), Permissions::from_mode(0o755)).unwrap();
    for program in ["./static", "./script"] {
        sandbox.run(&mut sandbox.paged(&[program])).assert_says(126, "./static is linked statically");
    }
    if sandbox.user.is_none() || nix::sys::prctl::get_no_new_privs() == Ok(true) {
        return skip("root");
    }
    assert!(sandbox.compile("int main(void) {}", "setuid", &[]));
    std::os::unix::fs::chown(sandbox.path("setuid"), Some(65533), None).unwrap();
    fs::set_permissions(sandbox.path("setuid"), Permissions::from_mode(0o4755)).unwrap();
    sandbox.run(&mut sandbox.paged(&["./setuid"])).assert_says(126, "is setuid");
}

#[test]
fn memory_that_escapes_the_budget_is_pointed_out() {
    let sandbox = sandbox();
    let rival = "
        static char pool[1 << 20], *top = pool;
        void *malloc(unsigned long size) { return (top += (size + 15) / 16 * 16) - (size + 15) / 16 * 16; }
        void *calloc(unsigned long count, unsigned long size) { return malloc(count * size); }
        void *realloc(void *old, unsigned long size) {
            return old ? __builtin_memmove(malloc(size), old, size) : malloc(size);
        }
        void free(void *block) {}
        int main(void) {}";
    assert!(sandbox.compile(rival, "rival", &[]) && sandbox.compile(HOG, "hog", &[]));
    sandbox.run(&mut sandbox.paged(&["./rival"])).assert_says(0, "has a malloc of its own");

    for (script, cause) in [("./hog; :", "maps its own memory"), ("env -i ./hog; :", "has not loaded")] {
        let mut child = sandbox.paged(&["sh", "-c", script]).stdin(Stdio::piped()).spawn().unwrap();
        sandbox.wait_until(&child, || sandbox.output("stderr").contains("far above the budget of 16 MiB"));
        drop(child.stdin.take());
        sandbox.finish(child).assert_says(0, cause);
    }
}

#[test]
fn statistics_and_the_report_show_the_paging() {
    let sandbox = sandbox();
    let outcome =
        sandbox.run(&mut sandbox.paged(&[&["--stats", "--report", "run.html"], &COPY_64M[..]].concat()));
    outcome.assert_says(0, "a budget of 16 MiB for each process");
    let row = outcome.stderr.lines().find(|line| line.starts_with("dd (")).unwrap();
    let written: f64 = row.strip_suffix(" MiB").unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!((48.0..=128.0).contains(&written), "{row}");
    let report = sandbox.output("run.html");
    assert!(report.contains("Writes to swap") && report.contains("dd ("));
    sandbox.run(&mut sandbox.paged(&["--stats", "true"])).assert_says(0, "no allocation was large enough");
}

#[test]
fn the_library_needs_no_directory_and_a_damaged_copy_is_replaced() {
    let sandbox = sandbox();
    let pages = |cache: &str| {
        let mut command = sandbox.paged(&[&["--stats", "env"], &COPY_64M[..]].concat());
        command.env("XDG_CACHE_HOME", sandbox.path(cache)).env_remove("HOME").env_remove("XDG_RUNTIME_DIR");
        sandbox.run(&mut command).assert_says(0, "\ndd (");
    };
    pages("not:usable");
    pages("cache");
    let library = fs::read_dir(sandbox.path("cache/pagetide")).unwrap().next().unwrap().unwrap();
    fs::write(library.path(), "damaged").unwrap();
    pages("cache");
}

/// The library that a job loads when its cache is `cache`, after `setup` has run in a shell.
fn library_after(sandbox: &Sandbox, setup: &str, cache: &str) -> PathBuf {
    let job = "grep -o -m 1 '/[^ ]*pagetide[-/][lp][^ ]*[.]so' /proc/self/maps";
    let script = format!("set -e; umask 022; {setup}; exec ./pagetide run --memory 64M {job}");
    let mut command = sandbox.plain(&["sh", "-c", &script]);
    command.env("XDG_CACHE_HOME", sandbox.path(cache)).env_remove("XDG_RUNTIME_DIR");
    sandbox.run(&mut command).assert_clean().stdout.trim().into()
}

#[test]
fn a_cache_that_others_could_change_is_not_used() {
    let sandbox = sandbox();
    for (setup, cache) in [
        ("mkdir -p a/pagetide; chmod g+w a/pagetide", "a"),
        ("mkdir -p b/pagetide; chmod g+w b", "b"),
        ("mkdir -p c/d/e; chmod o+w c", "c/d/e"),
        ("ln -s c/d f", "f"),
    ] {
        let library = library_after(&sandbox, setup, cache);
        assert!(library.starts_with(sandbox.path(".cache")), "{setup}: {library:?}");
    }
    let library = library_after(&sandbox, "true", "g");
    assert!(library.starts_with(sandbox.path("g")), "{library:?}");
    let before = library.metadata().unwrap().ino();
    let after = library_after(&sandbox, "chmod g+w g/pagetide/*", "g").metadata().unwrap();
    assert!(after.ino() != before && after.mode() & 0o777 == 0o755, "{after:?}");
}

#[test]
fn roots_library_can_be_read_by_any_user_whatever_the_umask() {
    if sandbox().user.is_none() {
        return skip("root");
    }
    let sandbox = sandboxes().next().unwrap();
    for (setup, cache) in [("umask 077", "new/cache"), ("mkdir -p old; mkdir -m 700 old/pagetide", "old")] {
        let library = library_after(&sandbox, setup, cache);
        assert!(library.starts_with(sandbox.path(cache)), "{library:?}");
        let as_nobody = ["setpriv", "--reuid", "65534", "--regid", "65534", "--clear-groups", "cksum"];
        sandbox.run(sandbox.plain(&as_nobody).arg(library)).assert_clean();
    }
}
