//! Notices processes whose memory is not being paged, whatever the reason.

use std::collections::HashSet;
use std::fs;

use nix::unistd::Pid;
use pagetide::internals::format_size;

/// A process may hold twice the budget and this much more before it is pointed out.
const ALLOWANCE: u64 = 64 << 20;

pub struct Watch {
    budget: u64,
    /// The programs that have been pointed out.
    named: HashSet<String>,
}

impl Watch {
    pub fn new(budget: usize) -> Self {
        Self { budget: budget as u64, named: HashSet::new() }
    }

    /// New warnings about `root` and its descendants.
    pub fn look(&mut self, root: Pid) -> Vec<String> {
        let (mut pending, mut warnings) = (vec![root.to_string()], Vec::new());
        while let Some(process) = pending.pop() {
            warnings.extend(self.warning(&process));
            for task in fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten() {
                let children = fs::read_to_string(task.path().join("children")).unwrap_or_default();
                pending.extend(children.split_whitespace().map(str::to_owned));
            }
        }
        warnings
    }

    fn warning(&mut self, process: &str) -> Option<String> {
        let status = fs::read(format!("/proc/{process}/status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let (name, held) =
            (field("Name:")?, field("RssAnon:")?.strip_suffix(" kB")?.parse::<u64>().ok()? << 10);
        if held <= self.budget.saturating_mul(2).saturating_add(ALLOWANCE)
            || !self.named.insert(name.to_owned())
        {
            return None;
        }
        let maps = fs::read(format!("/proc/{process}/maps")).unwrap_or_default();
        let is_loaded = ["pagetide/preload-", "libpagetide-preload"]
            .iter()
            .any(|name| memchr::memmem::find(&maps, name.as_bytes()).is_some());
        let cause = if is_loaded {
            "it maps its own memory or makes many small allocations; for those, lower --threshold"
        } else {
            "it has not loaded the preload library; use a dynamically linked build, and keep LD_PRELOAD set"
        };
        let (held, budget) = (format_size(held), format_size(self.budget));
        Some(format!("{name} ({process}) holds {held}, far above the budget of {budget}: {cause}"))
    }
}
