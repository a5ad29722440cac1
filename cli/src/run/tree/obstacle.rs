//! Finds the largest piece of a tree's memory that cannot be paged, and says what to do about it.

use std::collections::BTreeMap;
use std::fmt;

use pagetide::internals::credit::LEAST_PAGED;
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
const OUTSIDE: Kind = (
    "files on tmpfs, the kernel's memory and other programs in the container",
    "keep files on a disk and run fewer processes",
);
const OTHER: Kind =
    ("static data, pagetide's own tables and other memory that is left to the kernel", "run fewer processes");

/// All of one kind, in bytes.
pub struct Obstacle {
    pub bytes: usize,
    /// What it would come to if its mappings were filled.
    pub mapped: usize,
    what: &'static str,
    pub remedy: &'static str,
    /// The one that has most of it.
    process: Option<String>,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} cannot be paged, being {}", format_size(self.bytes as u64), self.what)?;
        self.process.as_ref().map_or(Ok(()), |process| write!(out, ", above all in {process}"))
    }
}

/// The unpaged bytes of each mapping, and the size that they may come to.
fn kinds(id: u32, process: &Process, maps: &str, by_signals: bool) -> Vec<(Kind, usize, usize)> {
    let usage = process.usage();
    if process.name == "pagetide-relay" {
        return vec![(OTHER, usage, usage)];
    }
    if !maps.contains("pagetide/layer-") && !maps.contains("libpagetide-layer") {
        return vec![(CLOSED, usage, usage)];
    }
    if usage < LEAST_PAGED && !maps.contains(" um ") && !(by_signals && maps.contains(" dc ")) {
        return vec![(SMALL, usage, usage)];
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
            let bytes = kibibytes(mapping, field).min(kibibytes(mapping, "Pss:")).unwrap_or(0);
            let may_fill = [SHARED, STACKS].contains(&kind) && has("wr");
            found.push((kind, bytes, kibibytes(mapping, "Size:").filter(|_| may_fill).unwrap_or(bytes)));
        }
        follows_guard = !has("rd") && kibibytes(mapping, "Size:") <= Some(1 << 20);
    }
    // With so much ordinary memory it would have a pager, if it could.
    let named: usize = found.iter().filter(|&&(kind, ..)| kind != OTHER).map(|&(_, bytes, _)| bytes).sum();
    let ordinary = usage.saturating_sub(named);
    if ordinary >= LEAST_PAGED && of_live_thread(id, "comm", "pagetide-serve").is_none() {
        found.retain(|&(kind, ..)| kind != OTHER);
        found.push((LEFT, ordinary, ordinary));
    }
    found
}

/// The largest, unless a large process is just ending. `container` is as in a `Moment`.
pub fn find(census: &Census, by_signals: bool, container: Option<(usize, usize)>) -> Option<Obstacle> {
    // With each, the most that one process has.
    let mut totals = BTreeMap::<Kind, (Obstacle, usize)>::new();
    let none = |(what, remedy): Kind| Obstacle { bytes: 0, mapped: 0, what, remedy, process: None };
    for (id, process) in census.processes() {
        let mut own = BTreeMap::<_, (usize, usize)>::new();
        let maps = match of_live_thread(id, "smaps", "VmFlags:") {
            // What it held would be put down to something else.
            None if of_live_thread(id, "status", "RssAnon:").is_none() && process.usage() >= LEAST_PAGED => {
                return None;
            }
            maps => maps.unwrap_or_default(),
        };
        for (kind, bytes, mapped) in kinds(id, process, &maps, by_signals) {
            let sums = own.entry(kind).or_default();
            sums.0 += bytes;
            sums.1 += mapped;
        }
        for (kind, (bytes, mapped)) in own {
            let (all, most) = totals.entry(kind).or_insert((none(kind), 0));
            all.bytes += bytes;
            all.mapped = if kind == SHARED { all.mapped.max(mapped) } else { all.mapped + mapped };
            if bytes >= *most {
                *most = bytes;
                all.process = Some(format!("{} ({id})", process.name));
            }
        }
    }
    let named: usize = totals.values().map(|(all, _)| all.bytes).sum();
    let outside =
        container.map(|(_, fixed)| Obstacle { bytes: fixed.saturating_sub(named), ..none(OUTSIDE) });
    totals.into_values().map(|(all, _)| all).chain(outside).max_by_key(|obstacle| obstacle.bytes)
}
