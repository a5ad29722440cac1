//! `--memory`: a program is paged however it has been built, and starts as it does plain.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::filler::build;
use crate::sandbox::{MIB, Outcome, Sandbox, both_ways, is_root, sandbox, sandboxes, skip};
use crate::whole::LIMIT;

/// Through a shell, so that it is entered as any program that the job starts.
const AS_CHILD: [&str; 3] = ["sh", "-c", "./filler; exit $?"];

#[track_caller]
fn assert_paged_as_plain(sandbox: &Sandbox, paged: &Outcome, plain: &Outcome) {
    assert!((paged.status, &paged.stdout) == (plain.status, &plain.stdout), "{sandbox} {paged}plain {plain}");
    assert!(paged.stderr.contains("\nfiller (") && !paged.stderr.contains("not paged"), "{sandbox} {paged}");
}

/// `prepare` may change how `pagetide` is started.
fn is_paged(reference: &Sandbox, filler: &Path, words: &[&str], prepare: impl Fn(&mut Command)) {
    let plain = reference.run(&mut reference.plain(words));
    // Some releases of the sanitizers do not start on kernels that place mappings more randomly.
    if plain.status.code() != Some(7) {
        return skip("a sanitizer that works here");
    }
    for sandbox in both_ways() {
        sandbox.import(filler, "filler");
        let mut command = sandbox.limited(plain.peak_rss * 2 / 3, &[&["--stats"], words].concat());
        prepare(&mut command);
        assert_paged_as_plain(&sandbox, &sandbox.run(&mut command), &plain);
    }
}

fn filler_is_paged(
    package: &str,
    compiler: &str,
    flags: &[&str],
    words: &[&str],
    prepare: impl Fn(&mut Command),
) {
    let reference = sandbox();
    let Some(filler) = build(&reference, compiler, "filler.c", flags) else { return skip(package) };
    is_paged(&reference, &filler, words, prepare);
}

macro_rules! builds {
    ($($test:ident: $package:literal $compiler:literal $flags:expr, $words:expr;)*) => {
        $(#[test] fn $test() { filler_is_paged($package, $compiler, &$flags, &$words, |_| ()) })*
    };
}

builds! {
    a_static_program_as_the_command: "libc6-dev" "cc" ["-static"], ["./filler"];
    a_static_pie_program: "libc6-dev" "cc" ["-static-pie"], AS_CHILD;
    a_musl_program: "musl-tools" "musl-gcc" [], AS_CHILD;
    a_static_musl_program: "musl-tools" "musl-gcc" ["-static"], AS_CHILD;
    a_program_under_address_sanitizer: "libasan" "cc" ["-fsanitize=address"], AS_CHILD;
    a_program_with_its_sanitizer_linked_in: "libasan" "cc" ["-fsanitize=address", "-static-libasan"], ["./filler"];
    a_program_under_thread_sanitizer: "libtsan" "cc" ["-fsanitize=thread"], AS_CHILD;
}

#[test]
fn a_go_program_with_and_without_cgo() {
    for linking in ["internal", "external"] {
        let reference = sandbox();
        let filler = reference.path("filler");
        let mut go = Command::new("go");
        go.args(["build", &format!("-ldflags=-linkmode={linking}"), "-o"])
            .arg(&filler)
            .arg("tests/run/entry/filler.go");
        go.env("GOCACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("go"));
        if !go.status().is_ok_and(|status| status.success()) {
            return skip("golang-go");
        }
        is_paged(&reference, &filler, &AS_CHILD, |_| ());
    }
}

#[test]
fn the_zeroed_variables_of_a_library_are_paged() {
    let sandbox = both_ways().last().unwrap();
    assert!(sandbox.compile(
        "char big[40 << 20]; char *get(void) { return big; }",
        "libbig.so",
        &["-shared", "-fPIC"]
    ));
    let user = "char *get(void); int main(void) {
        for (int at = 0; at < 40 << 20; at++) get()[at] = at % 251;
        for (int at = 0; at < 40 << 20; at += 999) if (get()[at] != (char)(at % 251)) return 1;
    }";
    assert!(sandbox.compile(user, "filler", &["-L.", "-lbig", "-Wl,-rpath,$ORIGIN"]));
    let paged = sandbox.run(&mut sandbox.limited(LIMIT, &["--stats", "./filler"]));
    paged.assert_says(0, "\nfiller (");
    assert!(paged.peak_rss < LIMIT + 12 * MIB, "{paged:?}");
}

/// The checker stops every thread of the process that it can, and then reads the heap and the threads' registers.
#[test]
fn a_leak_check_finds_the_leak_and_no_other() {
    let reference = sandbox();
    let Some(leaker) = build(&reference, "cc", "leaker.c", &["-fsanitize=address", "-pthread"]) else {
        return skip("libasan");
    };
    for sandbox in both_ways() {
        sandbox.import(&leaker, "filler");
        let paged = sandbox.run(&mut sandbox.limited(30 * MIB, &["--stats", "./filler"]));
        paged.assert_says(1, "77 byte(s) leaked in 1 allocation(s)");
        paged.assert_says(1, "\nfiller (");
    }
}

#[test]
fn a_job_may_have_another_within_it() {
    let inner = ["./pagetide", "run", "--memory", "16M", "--stats", "sh", "-c", "./filler; exit $?"];
    let reference = sandbox();
    let Some(filler) = build(&reference, "cc", "filler.c", &["-static"]) else { return skip("libc6-dev") };
    let plain = reference.run(&mut reference.plain(&["./filler"]));
    for sandbox in both_ways() {
        sandbox.import(&filler, "filler");
        assert_paged_as_plain(&sandbox, &sandbox.run(&mut sandbox.limited(4 * LIMIT, &inner)), &plain);
    }
}

/// Has a sandbox answer `ptrace` so, and the calls for protection keys, which systemd's usual set lacks too.
fn block_tracing(command: &mut Command, answer: SeccompAction) {
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let rules = [libc::SYS_ptrace, libc::SYS_pkey_alloc, libc::SYS_pkey_mprotect]
        .map(|call| (call, Vec::new()))
        .into();
    let filter: BpfProgram =
        SeccompFilter::new(rules, SeccompAction::Allow, answer, machine).unwrap().try_into().unwrap();
    // SAFETY: it only makes two system calls.
    unsafe {
        command
            .pre_exec(move || seccompiler::apply_filter(&filter).map_err(|_| std::io::Error::last_os_error()))
    };
}

#[test]
fn without_ptrace_a_loader_preloads_the_layer() {
    let refuse = |command: &mut Command| block_tracing(command, SeccompAction::Errno(libc::EPERM as u32));
    filler_is_paged("musl-tools", "musl-gcc", &[], &AS_CHILD, refuse);
    filler_is_paged("gcc", "cc", &[], &AS_CHILD, |command| {
        block_tracing(command, SeccompAction::KillProcess)
    });
}

#[test]
fn without_ptrace_what_cannot_be_preloaded_runs_and_one_line_says_so() {
    for (flag, line) in [("-static", "is linked statically"), ("-fsanitize=address", "is not paged")] {
        let sandbox = sandbox();
        if build(&sandbox, "cc", "filler.c", &[flag]).is_none() {
            return skip("libasan");
        }
        let mut command = sandbox.limited(5 * LIMIT, &["./filler"]);
        block_tracing(&mut command, SeccompAction::Errno(libc::EPERM as u32));
        // The leak check traces too.
        let outcome = sandbox.run(command.env("ASAN_OPTIONS", "detect_leaks=0"));
        outcome.assert_says(7, line);
        assert!(outcome.complaints().len() == 1 && outcome.stderr.contains("allow ptrace"), "{outcome}");
    }
}

#[test]
fn a_setuid_program_keeps_its_privilege_and_its_environment() {
    if !is_root() || nix::sys::prctl::get_no_new_privs() == Ok(true) {
        return skip("root");
    }
    let sandbox = sandbox();
    let source = "#include <stdio.h>\n#include <unistd.h>
        int main(int count, char **words, char **variables) { printf(\"%d\", geteuid()); while (*variables) puts(*variables++); }";
    assert!(sandbox.compile(source, "setuid", &["-static"]));
    std::os::unix::fs::chown(sandbox.path("setuid"), Some(65533), None).unwrap();
    fs::set_permissions(sandbox.path("setuid"), Permissions::from_mode(0o4755)).unwrap();
    for words in [&["./setuid"][..], &["sh", "-c", "./setuid"]] {
        let plain = sandbox.run(&mut sandbox.plain(words)).assert_clean();
        assert!(plain.stdout.starts_with("65533"), "{plain}");
        assert_eq!(sandbox.run(&mut sandbox.limited(LIMIT, words)).stdout, plain.stdout);
    }
}

/// The process cannot be traced once it has, as under `gosu`.
#[test]
fn a_static_program_is_paged_after_root_has_become_another_user() {
    let reference = sandbox();
    let filler = build(&reference, "cc", "filler.c", &["-static"]).filter(|_| is_root());
    let Some(filler) = filler else { return skip("root and libc6-dev") };
    let plain = reference.run(&mut reference.plain(&["./filler"]));
    let root = sandboxes().next().unwrap();
    root.import(&filler, "filler");
    let words = [
        "--stats",
        "--swap-dir",
        "/var/tmp",
        "setpriv",
        "--reuid",
        "65534",
        "--regid",
        "65534",
        "--clear-groups",
        "./filler",
    ];
    assert_paged_as_plain(&root, &root.run(&mut root.limited(LIMIT, &words)), &plain);
}

#[test]
fn a_command_that_is_no_program_goes_to_the_shell_or_is_refused() {
    let sandbox = sandbox();
    for (name, text, status, output) in
        [("bare", "echo $1", 0, "word\n"), ("orphan", "#!/nowhere\n", 127, "")]
    {
        let draft = sandbox.path(name).with_extension("draft");
        fs::write(&draft, text).unwrap();
        sandbox.import(&draft, name);
        let outcome = sandbox.run(&mut sandbox.limited(LIMIT, &[&format!("./{name}"), "word"]));
        outcome.assert_says(status, if status == 0 { "" } else { "cannot run \"./orphan\"" });
        assert_eq!(outcome.stdout, output);
    }
}
