//! Finds the largest piece of a tree's memory that cannot be paged, and says what to do about it.

use std::collections::BTreeMap;
use std::fmt;

use pagetide::internals::credit::{Account, LEAST_PAGED};
use pagetide::internals::format_size;

use super::banker::Banker;
use super::census::{Census, Process};
use crate::run::procfs::of_live_thread;
use crate::run::smaps::{self, Mapping};

/// What the memory is, and the remedy beside a larger limit.
type Kind = (&'static str, &'static str);

const CLOSED: Kind = (
    "a program that pagetide cannot enter",
    "allow ptrace, and use a 64-bit build that is readable and not setuid",
);
const LEFT: Kind =
    ("a program that pagetide has had to leave alone", "do what the line about that program says");
const SMALL: Kind = ("processes that are each too small to page", "run fewer at a time");
const FORKS: Kind = ("pages that many forks have in common", "run fewer at a time");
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

/// For each kind, the bytes that cannot be paged and the size that they may come to.
type Sizes = BTreeMap<Kind, (usize, usize)>;

fn add(sizes: &mut Sizes, kind: Kind, bytes: usize, mapped: usize) {
    let sums = sizes.entry(kind).or_default();
    sums.0 += bytes;
    sums.1 += mapped;
}

/// Sorts a process's `mappings`, of which those that `is_paged` do not count. `None` if the layer is not among them.
fn sort(mappings: impl Iterator<Item = Mapping>, is_paged: impl Fn(&Mapping, Kind) -> bool) -> Option<Sizes> {
    let mut sizes = Sizes::new();
    let mut has_layer = false;
    // A stack follows a guard, and may be cut up by gates, which make it read-only. Its top has none.
    let mut stack_goes_on = false;
    let mut follows_stack = false;
    for mapping in mappings {
        let has = |flag| mapping.has(flag);
        let is_named = |names: &[&str]| names.iter().any(|name| mapping.name.contains(name));
        has_layer |= is_named(&["pagetide/layer-", "libpagetide-layer"]);
        let is_closed = has("rd") && !has("wr") && (mapping.name.is_empty() || has("sh") && has("mw"));
        let is_stack = stack_goes_on || follows_stack && is_closed;
        // Forks share most of theirs.
        let own = mapping.anonymous.min(mapping.proportional);
        let (kind, bytes) = match () {
            () if has("sh") && is_named(&["/dev/shm/", "/dev/zero", "/memfd:", "/SYSV"]) => {
                (SHARED, mapping.proportional)
            }
            () if has("lo") => (LOCKED, own),
            () if has("ex") => (CODE, own),
            () if has("gd") || is_stack => (STACKS, own),
            () => (OTHER, own),
        };
        if !is_paged(&mapping, kind) {
            let may_fill = [SHARED, STACKS].contains(&kind) && (has("wr") || is_closed);
            add(&mut sizes, kind, bytes, if may_fill { mapping.size } else { bytes });
        }
        // A page that the pager hides has been writable, and so is accounted unless the program has said otherwise.
        let is_guard = !has("rd") && !has("ac") && !has("nr") && mapping.size <= 1 << 20;
        stack_goes_on = is_guard || is_stack && is_closed;
        follows_stack = is_stack;
    }
    has_layer.then_some(sizes)
}

/// Tells apart the `ordinary` memory of a process without a pager. It has an `account` if it may yet start one.
fn divide(ordinary: usize, account: Option<&Account>) -> Vec<(Kind, usize)> {
    if ordinary < LEAST_PAGED && account.is_none_or(|account| account.shared() < LEAST_PAGED) {
        return vec![(SMALL, ordinary)];
    }
    let Some(account) = account else { return vec![(LEFT, ordinary)] };
    let own = account.granted().min(ordinary);
    let common = account.shared().min(ordinary - own);
    vec![(SMALL, if own < LEAST_PAGED { own } else { 0 }), (FORKS, common), (OTHER, ordinary - own - common)]
}

/// `None` if the process is ending.
fn sizes_of(id: u32, process: &Process, banker: &Banker, by_signals: bool) -> Option<Sizes> {
    let whole = |kind| Sizes::from([(kind, (process.usage(), process.usage()))]);
    if process.name == "pagetide-relay" {
        return Some(whole(OTHER));
    }
    let has_pager = of_live_thread(id, "comm", "pagetide-serve").is_some();
    // Paging by protection marks what it has as unfit for huge pages, as new kernels do stacks.
    let is_paged = |mapping: &Mapping, kind| {
        let is_protected = by_signals && (mapping.has("dc") || mapping.has("nh") && kind == OTHER);
        has_pager && (mapping.has("uw") || mapping.has("um") || is_protected)
    };
    let sizes = sort(smaps::of_process(id), is_paged);
    of_live_thread(id, "status", "RssAnon:")?;
    let Some(mut sizes) = sizes else { return Some(whole(CLOSED)) };
    if !has_pager && let Some((ordinary, _)) = sizes.remove(&OTHER) {
        for (kind, bytes) in divide(ordinary, banker.gated_account(id)) {
            add(&mut sizes, kind, bytes, bytes);
        }
    }
    Some(sizes)
}

/// The largest, unless a large process is just ending. `container` is as in a `Moment`.
pub fn find(
    census: &Census,
    banker: &Banker,
    by_signals: bool,
    container: Option<(usize, usize)>,
) -> Option<Obstacle> {
    // With each, the most that one process has.
    let mut totals = BTreeMap::<Kind, (Obstacle, usize)>::new();
    let none = |(what, remedy): Kind| Obstacle { bytes: 0, mapped: 0, what, remedy, process: None };
    for (id, process) in census.processes() {
        let own = sizes_of(id, process, banker, by_signals);
        // What it held would be put down to something else.
        if own.is_none() && process.usage() >= LEAST_PAGED {
            return None;
        }
        for (kind, (bytes, mapped)) in own.unwrap_or_default() {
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
