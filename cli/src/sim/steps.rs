//! The textbook table: what each reference of a short string does to the frames.

use super::machine::{Machine, Outcome};
use crate::report::Table;
use crate::trace::Reference;

/// The longest string that the table is drawn for.
pub const MOST_STEPS: usize = 1000;

/// Runs `trace` on an empty `machine`. A page takes its victim's frame; `*` marks a dirty page.
pub fn tabulate(machine: &mut Machine, trace: &[Reference]) -> Table {
    let show = |page: u64, dirty: bool| format!("{page}{}", if dirty { "*" } else { "" });
    let mut table = Table::new(["step", "page", "result", "victim", "frames"]);
    let mut frames: Vec<(u64, bool)> = Vec::new();
    for (step, &reference) in (1..).zip(trace) {
        let Reference { page, write } = reference;
        let (result, victim, occupant) = match machine.step(reference) {
            Outcome::Hit => ("hit", String::new(), page),
            Outcome::FreeFrame => ("miss", String::new(), page),
            Outcome::Evicted { victim, dirty } => ("miss", show(victim, dirty), victim),
        };
        match frames.iter_mut().find(|(held, _)| *held == occupant) {
            Some((held, dirty)) => (*held, *dirty) = (page, write || (*dirty && occupant == page)),
            None => frames.push((page, write)),
        }
        let contents: Vec<_> = frames.iter().map(|&(page, dirty)| show(page, dirty)).collect();
        let page = format!("{page}{}", if write { "w" } else { "" });
        table.row([step.to_string(), page, result.into(), victim, format!("[{}]", contents.join(" "))]);
    }
    table
}
