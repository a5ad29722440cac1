//! `--memory`: threads that a library starts in its constructor.

use std::process::Command;

use crate::sandbox::{Sandbox, all_ways, sandbox};
use crate::whole::LIMIT;

const WORDS: [&str; 2] = ["./user", "early_thread"];

/// Builds the library with `flags` and the program that needs it, and runs that plain.
fn build(flags: &[&str]) -> Sandbox {
    let built = sandbox();
    let compile = |name: &str, words: &[&str]| {
        let mut cc = Command::new("cc");
        cc.args(["-O1", "-Wall", "-Wextra", "-pthread", "-L"])
            .arg(built.path(""))
            .arg("-o")
            .arg(built.path(name));
        assert!(cc.args(words).status().unwrap().success());
    };
    compile("libworker.so", &[&["-shared", "-fPIC", "tests/run/early/worker.c"], flags].concat());
    let sources = ["tests/run/early/user.c", "tests/run/scenarios/common.c"];
    compile("user", &[&sources[..], &["-rdynamic", "-lworker", "-Wl,-rpath,$ORIGIN"]].concat());
    built.run(&mut built.plain(&WORDS)).assert_clean();
    built
}

fn ways_with(built: &Sandbox) -> impl Iterator<Item = Sandbox> {
    all_ways().inspect(|sandbox| {
        ["libworker.so", "user"].into_iter().for_each(|name| sandbox.import(&built.path(name), name));
    })
}

fn passes_paged(sandbox: &Sandbox) {
    let outcome = sandbox.run(sandbox.limited(LIMIT, &WORDS).env("PAGETIDE_TEST_LIMIT", LIMIT.to_string()));
    assert!(outcome.stdout == "passed\n" && outcome.complaints().is_empty(), "{sandbox} {outcome}");
}

/// Guards the rule that the layer starts before any other library does.
#[test]
fn a_thread_from_a_constructor_uses_paged_memory() {
    ways_with(&build(&[])).for_each(|sandbox| passes_paged(&sandbox));
}

/// Only one library can be the first, so a preloaded one might not be. Before glibc 2.34, libpthread takes that place.
#[test]
fn a_thread_from_the_first_of_all_constructors_uses_paged_memory() {
    ways_with(&build(&["-Wl,-z,initfirst"])).for_each(|sandbox| passes_paged(&sandbox));
}
