//! Notices processes whose memory is not being paged, whatever the reason.

use std::collections::HashSet;
use std::fs;

use pagetide::internals::format_size;

use super::procfs;
use super::tuning::BUDGET_ALLOWANCE;

pub struct Watch {
    budget: u64,
    /// The programs that have been pointed out.
    named: HashSet<String>,
}

impl Watch {
    pub fn new(budget: usize) -> Self {
        Self { budget: budget as u64, named: HashSet::new() }
    }

    /// New warnings about our descendants.
    pub fn look(&mut self) -> Vec<String> {
        procfs::descendants().into_iter().filter_map(|process| self.warning(process)).collect()
    }

    fn warning(&mut self, process: u32) -> Option<String> {
        let status = procfs::read(format!("/proc/{process}/status"))?;
        let name = procfs::stat(process)?.0;
        let usage = procfs::kibibytes(&status, "RssAnon:")? as u64;
        if usage <= self.budget.saturating_mul(2).saturating_add(BUDGET_ALLOWANCE)
            || !self.named.insert(name.to_owned())
        {
            return None;
        }
        let maps = fs::read(format!("/proc/{process}/maps")).unwrap_or_default();
        let is_loaded = ["pagetide/preload-", "pagetide/layer-", "libpagetide-"]
            .iter()
            .any(|name| memchr::memmem::find(&maps, name.as_bytes()).is_some());
        let cause = if is_loaded {
            "it maps its own memory or makes many small allocations; to page all of it, use --memory in place of --budget"
        } else {
            "it has not loaded the preload library; use a dynamically linked build, and keep LD_PRELOAD set"
        };
        let usage = format_size(usage);
        let budget = format_size(self.budget);
        Some(format!("{name} ({process}) holds {usage}, far above the budget of {budget}: {cause}"))
    }
}
