//! Imports run one way: between the parts of the library and of the layer, and between the files of every crate.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each part may import only from those before it. docs/architecture.md has the same list.
const CORE: [&str; 13] = [
    "base", "sys", "vm", "store", "budget", "tier", "table", "policy", "control", "evict", "prefetch",
    "engine", "runtime",
];
const ABOVE: [&str; 11] = [
    "api",
    "heap",
    "allocator",
    "bounce",
    "handover",
    "credit",
    "control_block",
    "process",
    "job",
    "internals",
    "sim",
];

/// The same for the layer. docs/layer.md has this list.
const LAYER: [&str; 14] = [
    "arch",
    "kernel",
    "signals",
    "runtime",
    "job",
    "messages",
    "obstacle",
    "injection",
    "filter",
    "patches",
    "memory",
    "thread",
    "calls",
    "entry",
];

/// Words that only the layer's `arch` may use.
const PROCESSOR_WORDS: &str = "asm global_asm naked_asm naked ucontext_t mcontext_t gregs arch_prctl SYS_arch_prctl xsave \
    rax rbx rcx rdx rsi rdi rbp rsp rip r8 r9 r10 r11 r12 r13 r14 r15 eax ebx ecx edx esi edi ebp esp 4096";

/// These decide, and must work without a kernel. A table only names what the store holds.
const PURE: [&str; 5] = ["table", "policy", "control", "evict", "prefetch"];
const IMPURE: [&str; 5] = ["sys", "vm", "budget", "libc", "nix"];

/// What lies behind a seam, and the only modules that may name it.
const HIDDEN: [(&str, &[&str]); 5] = [
    ("sys::uffd", &["runtime::machine"]),
    ("vm::userfault", &["vm::userfault", "runtime::machine", "sim"]),
    ("store::swap", &["runtime::machine", "runtime::stores"]),
    ("store::redis", &["store::redis", "runtime::stores", "internals"]),
    ("swapfile", &["store", "tier", "internals"]),
];

/// The code of each module, without comments and inline tests.
type Sources = BTreeMap<String, String>;

/// What each module uses: modules of its own crate, and paths into others.
type Imports<'a> = BTreeMap<&'a str, BTreeSet<String>>;

fn read(dir: &Path, module: &str, sources: &mut Sources) {
    for path in dir.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" | "lib" | "main" => module.to_owned(),
            name => join(module, name),
        };
        if path.is_dir() {
            read(&path, &name, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(path).unwrap();
            let code = text.split("\nmod tests {").next().unwrap().lines();
            sources.insert(
                name,
                code.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n"),
            );
        }
    }
}

fn join(module: &str, name: &str) -> String {
    format!("{module}::{name}").trim_matches(':').to_owned()
}

fn parent(module: &str) -> &str {
    module.rsplit_once("::").map_or("", |(parent, _)| parent)
}

fn is_within(path: &str, module: &str) -> bool {
    path == module || path.starts_with(&format!("{module}::"))
}

/// Every path in `code`, with groups such as `a::{b, c}` spelt out.
fn paths(code: &str) -> Vec<String> {
    let (mut found, mut groups, mut word) = (Vec::new(), vec![String::new()], String::new());
    for c in code.chars().chain([' ']) {
        if c.is_alphanumeric() || c == '_' || c == ':' || c == '*' && word.ends_with("::") {
            word.push(c);
            continue;
        }
        let path = format!("{}{}", groups.last().unwrap(), std::mem::take(&mut word));
        match c {
            '{' => groups.push(if path.ends_with("::") { path.clone() } else { String::new() }),
            '}' if groups.len() > 1 => drop(groups.pop()),
            _ => {}
        }
        found.extend((path.contains("::") && !path.ends_with("::")).then_some(path));
    }
    found
}

fn is_export(statement: &str) -> bool {
    ["pub use", "pub(crate) use", "pub(super) use"].iter().any(|export| statement.contains(export))
}

/// The module that defines what `path` means in `module`, or the path itself if it is another crate's.
fn resolve(sources: &Sources, module: &str, path: &str) -> String {
    let mut at = module.to_owned();
    for (index, name) in path.split("::").enumerate() {
        at = match name {
            "crate" => String::new(),
            "self" => at,
            "super" => parent(&at).to_owned(),
            _ if sources.contains_key(&join(&at, name)) => join(&at, name),
            _ if index == 0 => return path.to_owned(),
            _ => {
                let exports = sources[&at].split(';').filter(|statement| is_export(statement));
                let origin = exports.flat_map(paths).find(|export| export.ends_with(&format!("::{name}")));
                let origin = origin.map(|origin| resolve(sources, &at, &origin));
                return origin.filter(|origin| origin.starts_with(&at)).unwrap_or(at);
            }
        };
    }
    at
}

/// What each module uses. Passing on what its own files define does not count.
fn imports(sources: &Sources) -> Imports<'_> {
    let of = |module: &str, statement: &str| {
        let targets = paths(statement).into_iter().map(|path| resolve(sources, module, &path));
        let is_own = |target: &String| {
            target == module || is_export(statement) && (module.is_empty() || is_within(target, module))
        };
        targets.filter(|target| !is_own(target)).collect::<Vec<_>>()
    };
    sources
        .iter()
        .map(|(module, code)| (&**module, code.split(';').flat_map(|it| of(module, it)).collect()))
        .collect()
}

fn part(module: &str) -> &str {
    module.split("::").next().unwrap()
}

/// The imports from a part that comes later in `order`. A file of unit tests may use any part.
fn upward_imports(sources: &Sources, order: &[&str]) -> Vec<String> {
    let level = |module: &str| order.iter().position(|&known| known == part(module));
    let mut found = Vec::new();
    for (module, targets) in imports(sources) {
        if module.is_empty() || module.ends_with("::tests") {
            continue;
        }
        if level(module).is_none() {
            found.push(format!("{module} has no place in the order"));
        }
        let upward = targets.iter().filter(|target| level(target) > level(module));
        found.extend(upward.map(|target| format!("{module} imports {target}")));
    }
    found
}

/// The imports that break a rule of the library's.
fn violations(sources: &Sources) -> Vec<String> {
    let mut found = upward_imports(sources, &[&CORE[..], &ABOVE].concat());
    for (module, targets) in imports(sources) {
        for target in &targets {
            let is_impure = PURE.contains(&part(module)) && IMPURE.contains(&part(target));
            let is_hidden = |(hidden, users): &(&str, &[&str])| {
                is_within(target, hidden) && !users.iter().any(|user| is_within(module, user))
            };
            if is_impure || HIDDEN.iter().any(is_hidden) {
                found.push(format!("{module} imports {target}"));
            }
        }
    }
    found
}

/// The modules that `start` imports, directly or not.
fn reach<'a>(imports: &'a Imports, start: &'a str) -> BTreeSet<&'a str> {
    let mut reached = BTreeSet::new();
    let mut unread = vec![start];
    while let Some(module) = unread.pop() {
        for target in imports.get(module).into_iter().flatten() {
            if reached.insert(target.as_str()) {
                unread.push(target);
            }
        }
    }
    reached
}

/// Each group of modules that all import one another, directly or not. The crate's root has an empty name.
fn cycles(sources: &Sources) -> Vec<String> {
    let imports = imports(sources);
    let reaches: BTreeMap<_, _> = imports.keys().map(|&module| (module, reach(&imports, module))).collect();
    let mut groups = BTreeSet::new();
    for (module, reached) in &reaches {
        let leads_back = |other: &&&str| reaches.get(**other).is_some_and(|theirs| theirs.contains(module));
        let group: Vec<_> = reached.iter().filter(leads_back).collect();
        if !group.is_empty() {
            groups.insert(format!("{group:?}"));
        }
    }
    groups.into_iter().collect()
}

/// Where the layer depends on the processor outside `arch`.
fn processor_words(sources: &Sources) -> Vec<String> {
    let mut found = Vec::new();
    for (module, code) in sources.iter().filter(|(module, _)| part(module) != "arch") {
        let words: BTreeSet<_> = code.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
        let used = PROCESSOR_WORDS.split_whitespace().filter(|word| words.contains(word));
        found.extend(used.map(|word| format!("{module} uses {word}")));
    }
    found
}

/// The modules that use a lock of the standard library's, which has no rank in `sys::lock_order`.
fn users_of_bare_locks(sources: &Sources) -> Vec<&str> {
    let is_bare = |path: &String| {
        ["std::sync::Mutex", "std::sync::RwLock", "std::sync::Condvar"]
            .iter()
            .any(|lock| is_within(path, lock))
    };
    let users =
        sources.iter().filter(|(module, code)| part(module) != "sim" && paths(code).iter().any(is_bare));
    users.map(|(module, _)| module.as_str()).collect()
}

/// The crate in this directory of the workspace.
fn sources_of(member: &str) -> Sources {
    let mut sources = Sources::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(member).join("src"), "", &mut sources);
    sources
}

/// As `sources_of`, with `line` added to `module`.
fn spoilt(member: &str, module: &str, line: &str) -> Sources {
    let mut sources = sources_of(member);
    sources.get_mut(module).unwrap().push_str(&format!(";{line}"));
    sources
}

#[test]
fn imports_run_one_way() {
    assert_eq!(violations(&sources_of(".")), [""; 0]);
    assert_eq!(upward_imports(&sources_of("layer"), &LAYER), [""; 0]);
}

#[test]
fn no_crate_has_a_cycle_among_its_files() {
    let members =
        include_str!("../Cargo.toml").split_once("\nmembers = [").unwrap().1.split(']').next().unwrap();
    let mut found = Vec::new();
    for member in members.split('"').skip(1).step_by(2).chain(["."]) {
        found.extend(cycles(&sources_of(member)).iter().map(|cycle| format!("{member}: {cycle}")));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn only_arch_depends_on_the_processor() {
    assert_eq!(processor_words(&sources_of("layer")), [""; 0]);
    let sources = spoilt("layer", "entry::trap", "context.rip -= 2; std::arch::asm!(\"nop\");");
    assert_eq!(processor_words(&sources), ["entry::trap uses asm", "entry::trap uses rip"]);
}

#[test]
fn only_one_file_knows_how_calls_are_trapped() {
    let sources = sources_of("layer");
    let knowing =
        sources.iter().filter(|(_, code)| code.contains("USER_DISPATCH") || code.contains("SYS_DISPATCH"));
    assert_eq!(Vec::from_iter(knowing.map(|(module, _)| module)), ["kernel::dispatch"]);
}

#[test]
fn no_lock_is_left_out_of_the_lock_order() {
    assert_eq!(
        users_of_bare_locks(&sources_of(".")),
        ["store::supplied", "sys::sched", "sys::sched_simulated"]
    );
    assert_eq!(users_of_bare_locks(&sources_of("layer")), [""; 0]);
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    for (module, line, expected) in [
        ("vm", "use crate::{base::EXTENT, engine::Area};", "vm imports engine::area"),
        ("evict::sampler", "let time = crate::sys::sched::now();", "evict::sampler imports sys::sched"),
        ("engine::load", "use swapfile::Queue;", "engine::load imports swapfile::Queue"),
    ] {
        let found = violations(&spoilt(".", module, line));
        assert!(found.iter().any(|violation| violation == expected), "{line}: {found:?}");
    }
    let sources = spoilt("layer", "signals::state", "use crate::thread::Thread;");
    assert_eq!(upward_imports(&sources, &LAYER), ["signals::state imports thread::state"]);
}

#[test]
fn a_cycle_is_found_however_it_is_spelt() {
    for (member, module, line) in [
        (".", "engine::parts", "use super::Engine;"),
        (".", "api::region", "use crate::Pager;"),
        ("layer", "calls::forward", "super::serve(thread, call, context);"),
        ("layer", "kernel::syscall", "use crate::kernel::{bit, error};"),
        ("cli", "run::tree::moment", "use super::*;"),
        ("cli", "output", "crate::main();"),
    ] {
        let found = cycles(&spoilt(member, module, line));
        assert!(found.iter().any(|cycle| cycle.contains(&format!("{module:?}"))), "{line}: {found:?}");
    }
}
