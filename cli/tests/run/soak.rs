//! A moment of the soak of whole processes. `tests/soak` runs it for long.

use crate::sandbox::{MIB, both_ways, sandbox};
use crate::whole::{stage, stage_plain};

fn count(stdout: &str, name: &str) -> u64 {
    let mut pairs = stdout.split_whitespace().filter_map(|word| word.split_once('='));
    pairs.find(|pair| pair.0 == name).unwrap().1.parse().unwrap()
}

fn loses_nothing(scenario: &str) {
    // A fault of the model's own would show here.
    let reference = sandbox();
    reference.run(stage_plain(&reference, scenario).env("PAGETIDE_SOAK_SECONDS", "1")).assert_clean();
    for sandbox in both_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, 48 * MIB, &[], scenario));
        assert!(outcome.status.success() && outcome.stdout.ends_with("passed\n"), "{sandbox} {outcome}");
        assert!(count(&outcome.stdout, "pages_evicted") > 0, "{sandbox} {outcome}");
    }
}

#[test]
fn threads_that_work_on_neighbouring_ranges_lose_nothing() {
    loses_nothing("soak");
}

/// Guards against a rare loss, which takes `tests/soak` to find.
#[test]
fn threads_that_only_map_and_fill_lose_nothing() {
    loses_nothing("soak_filling");
}
