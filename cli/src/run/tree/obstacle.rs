//! Finds the largest piece of a tree's memory that cannot be paged, and says what to do about it.

use std::collections::BTreeMap;

use pagetide::internals::control_block::LEAST_PAGED;
use pagetide::internals::format_size;

use super::census::{Census, Process};
use crate::run::procfs::{kibibytes, of_live_thread};

/// What the memory is, and the remedy beside a larger limit.
type Kind = (&'static str, &'static str);

const CLOSED: Kind = (
    "a program that pagetide cannot enter",
    "use a build that is linked dynamically to glibc, has no sanitizer and is not setuid",
);
const LEFT: Kind =
    ("a program that pagetide has had to leave alone", "do what the line about that program says");
const SMALL: Kind = ("processes that are each too small to page", "run fewer at a time");
const SHARED: Kind = ("shared memory", "share a file on disk instead");
const LOCKED: Kind = ("locked memory", "have the program lock less");
const CODE: Kind = ("executable memory", "have the program generate less code");
const STACKS: Kind = ("stacks", "use fewer threads, or keep less on their stacks");
const OTHER: Kind =
    ("static data, pagetide's own tables and other memory that is left to the kernel", "run fewer processes");

/// The unpaged bytes of each mapping.
fn kinds(id: u32, process: &Process, by_signals: bool) -> Vec<(Kind, usize)> {
    let usage = process.usage();
    let maps = &*of_live_thread(id, "smaps", "VmFlags:").unwrap_or_default();
    if process.name == "pagetide-relay" {
        return vec![(OTHER, usage)];
    }
    if !maps.contains("pagetide/layer-") && !maps.contains("libpagetide-layer") {
        return vec![(CLOSED, usage)];
    }
    if usage < LEAST_PAGED && !maps.contains(" um ") && !(by_signals && maps.contains(" dc ")) {
        return vec![(SMALL, usage)];
    }
    let mut found = Vec::new();
    let mut follows_guard = false;
    let mut rest = maps;
    while let Some((mapping, after)) = rest.split_once("VmFlags:") {
        let flags;
        (flags, rest) = after.split_once('\n').unwrap_or((after, ""));
        let heading = mapping.lines().next().unwrap_or_default();
        let has = |flag| flags.split(' ').any(|it| it == flag);
        let is_in_ram_only =
            ["/dev/shm/", "/dev/zero", "/memfd:", "/SYSV"].iter().any(|name| heading.contains(name));
        let (kind, field) = match () {
            () if has("sh") && is_in_ram_only => (SHARED, "Pss:"),
            () if has("lo") => (LOCKED, "Anonymous:"),
            () if has("ex") => (CODE, "Anonymous:"),
            () if has("gd") || follows_guard => (STACKS, "Anonymous:"),
            () => (OTHER, "Anonymous:"),
        };
        // Paging by protection marks what it has as unfit for huge pages, as new kernels do stacks.
        let is_paged = has("uw") || has("um") || by_signals && (has("dc") || has("nh") && kind == OTHER);
        if !is_paged {
            // Forks share most of theirs.
            found.push((kind, kibibytes(mapping, field).min(kibibytes(mapping, "Pss:")).unwrap_or(0)));
        }
        follows_guard = !has("rd") && kibibytes(mapping, "Size:") <= Some(1 << 20);
    }
    // With so much ordinary memory it would have a pager, if it could.
    let named: usize = found.iter().filter(|&&(kind, _)| kind != OTHER).map(|&(_, bytes)| bytes).sum();
    let ordinary = usage.saturating_sub(named);
    if ordinary >= LEAST_PAGED && of_live_thread(id, "comm", "pagetide-serve").is_none() {
        found.retain(|&(kind, _)| kind != OTHER);
        found.push((LEFT, ordinary));
    }
    found
}

pub fn describe(census: &Census, by_signals: bool) -> Option<String> {
    // For each kind: all of it, and the most that one process has, with its name.
    let mut totals = BTreeMap::<Kind, (usize, (usize, String))>::new();
    for (id, process) in census.processes() {
        let mut own = BTreeMap::<_, usize>::new();
        kinds(id, process, by_signals)
            .into_iter()
            .for_each(|(kind, bytes)| *own.entry(kind).or_default() += bytes);
        for (kind, bytes) in own {
            let (all, most) = totals.entry(kind).or_default();
            *all += bytes;
            *most = std::mem::take(most).max((bytes, format!("{} ({id})", process.name)));
        }
    }
    let ((what, remedy), (bytes, (_, process))) = totals.into_iter().max_by_key(|(_, (bytes, _))| *bytes)?;
    Some(format!(
        "{} cannot be paged, being {what}, above all in {process}; raise --memory, or {remedy}",
        format_size(bytes as u64)
    ))
}
