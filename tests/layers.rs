//! Imports run one way: between the library's parts, and between the files of its core.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each part may import only from those before it. docs/architecture.md has the same list.
const CORE: [&str; 13] = [
    "base", "sys", "vm", "store", "budget", "tier", "table", "policy", "control", "evict", "prefetch",
    "engine", "runtime",
];
const ABOVE: [&str; 9] =
    ["api", "heap", "allocator", "bounce", "handover", "control_block", "space", "internals", "sim"];

/// These decide, and must work without a kernel. A table only names what the store holds.
const PURE: [&str; 5] = ["table", "policy", "control", "evict", "prefetch"];
const IMPURE: [&str; 5] = ["sys", "vm", "budget", "libc", "nix"];

/// What lies behind a seam, and the only modules that may name it.
const HIDDEN: [(&str, &[&str]); 6] = [
    ("sys::uffd", &["runtime::machine"]),
    ("vm::userfault", &["vm::userfault", "runtime::machine", "sim"]),
    ("store::swap", &["runtime::machine", "runtime::stores"]),
    ("store::tier", &["store::tier", "runtime::stores"]),
    ("store::redis", &["store::redis", "runtime::stores", "internals"]),
    ("swapfile", &["store", "internals"]),
];

/// The code of each module, without comments and inline tests.
type Sources = BTreeMap<String, String>;

fn read(dir: &Path, module: &str, sources: &mut Sources) {
    for path in dir.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" | "lib" => module.to_owned(),
            name => join(module, name),
        };
        if path.is_dir() {
            read(&path, &name, sources);
        } else {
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
        if c.is_alphanumeric() || c == '_' || c == ':' {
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
                let exports = sources[&at].split(';').filter(|statement| statement.contains("pub use"));
                let origin = exports.flat_map(paths).find(|export| export.ends_with(&format!("::{name}")));
                let origin = origin.map(|origin| resolve(sources, &at, &origin));
                return origin.filter(|origin| origin.starts_with(&at)).unwrap_or(at);
            }
        };
    }
    at
}

/// What each module uses. Passing on what its own files define does not count.
fn imports(sources: &Sources) -> BTreeMap<&str, BTreeSet<String>> {
    let of = |module: &str, statement: &str| {
        let targets = paths(statement).into_iter().map(|path| resolve(sources, module, &path));
        let is_own =
            |target: &String| target == module || statement.contains("pub use") && is_within(target, module);
        targets.filter(|target| !is_own(target)).collect::<Vec<_>>()
    };
    let parts = sources.iter().filter(|(module, _)| !module.is_empty());
    parts.map(|(module, code)| (&**module, code.split(';').flat_map(|it| of(module, it)).collect())).collect()
}

fn violations(sources: &Sources) -> Vec<String> {
    let part = |module: &str| module.split("::").next().unwrap().to_owned();
    let level = |module: &str| CORE.iter().chain(&ABOVE).position(|known| *known == part(module));
    let (mut imports, mut found) = (imports(sources), Vec::new());
    for (module, targets) in &imports {
        found.extend(level(module).is_none().then(|| format!("{module} has no place in the order")));
        for target in targets {
            let is_upward = level(target) > level(module);
            let is_impure = PURE.contains(&&*part(module)) && IMPURE.contains(&&*part(target));
            let is_hidden = |(hidden, users): &(&str, &[&str])| {
                is_within(target, hidden) && !users.iter().any(|user| is_within(module, user))
            };
            if is_upward || is_impure || HIDDEN.iter().any(is_hidden) {
                found.push(format!("{module} imports {target}"));
            }
        }
    }
    // The policies and the trait that they implement share a module, which lists them.
    imports.retain(|module, _| CORE.contains(&&*part(module)) && *module != "policy");
    while let Some(&leaf) = imports.keys().find(|module| {
        let is_imported = imports.values().any(|targets| targets.contains(**module));
        !is_imported || !imports[*module].iter().any(|target| imports.contains_key(&**target))
    }) {
        imports.remove(leaf);
    }
    found.extend((!imports.is_empty()).then(|| format!("a cycle among {:?}", imports.keys())));
    found
}

fn library() -> Sources {
    let mut sources = Sources::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut sources);
    sources
}

#[test]
fn imports_run_one_way() {
    assert_eq!(violations(&library()), [""; 0]);
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    for (module, line, expected) in [
        ("vm", "use crate::{base::EXTENT, engine::Area};", "vm imports engine::area"),
        ("evict::sampler", "let time = crate::sys::sched::now();", "evict::sampler imports sys::sched"),
        ("engine::load", "use swapfile::Queue;", "engine::load imports swapfile::Queue"),
        ("engine::parts", "use super::Engine;", "a cycle among"),
    ] {
        let mut sources = library();
        sources.get_mut(module).unwrap().push_str(line);
        let found = violations(&sources);
        assert!(found.iter().any(|violation| violation.starts_with(expected)), "{line}: {found:?}");
    }
}
