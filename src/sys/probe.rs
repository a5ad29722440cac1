//! What this kernel does, found by trying it.

use std::sync::OnceLock;

use super::memory::{self, Mapping, page_size};

/// The memory that one page table maps, which is also the size of a huge page.
pub fn page_table_span() -> usize {
    page_size() * (page_size() / size_of::<u64>())
}

/// Touches the first byte of each `step` bytes of a mapping that nobody else uses.
pub(super) fn touch(mapping: &mut Mapping, step: usize) {
    for address in mapping.range().step_by(step) {
        // SAFETY: the mapping is writable and we have it to ourselves.
        unsafe { (address as *mut u8).write_volatile(1) };
    }
}

/// Whether the kernel is willing to give this process huge pages of `size` bytes.
///
/// A trial allocation would say no whenever memory happens to be fragmented.
pub fn huge_pages(size: usize) -> bool {
    let setting =
        |name: &str| std::fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{name}")).ok();
    let own =
        setting(&format!("hugepages-{}kB/enabled", size >> 10)).filter(|own| !own.contains("[inherit]"));
    // SAFETY: the call takes no pointers.
    let refused = unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, 0, 0, 0, 0) } == 1;
    let enabled = own.or_else(|| setting("enabled")).is_some_and(|choice| !choice.contains("[never]"));
    size == page_table_span() && enabled && !refused
}

/// Whether `MADV_DONTNEED` frees the page tables that it empties.
pub fn page_table_reclaim() -> bool {
    // Each takes an extent of address space, which may be limited.
    const TABLES: usize = 8;
    static ANSWER: OnceLock<bool> = OnceLock::new();
    let trial = || {
        let span = page_table_span();
        let mut mapping = Mapping::new(TABLES * span, span, false).ok()?;
        touch(&mut mapping, span);
        let before = page_table_bytes()?;
        // SAFETY: the mapping is ours and is not read again.
        unsafe { memory::release(mapping.range().start, TABLES * span) }.ok()?;
        Some(before.saturating_sub(page_table_bytes()?) / page_size())
    };
    // Other threads move the counter too, so the majority of three decides.
    let reclaims = |_: &_| trial().is_some_and(|freed| freed.abs_diff(TABLES) <= TABLES / 4);
    *ANSWER.get_or_init(|| (0..3).filter(reclaims).count() >= 2)
}

/// Whether a guard makes an access fault, and can be removed again. An emulator may take advice that it ignores.
pub fn guard_pages() -> bool {
    let Ok(mapping) = Mapping::new(page_size(), page_size(), false) else { return false };
    let page = mapping.range().start;
    // SAFETY: the page is ours, and nobody reads it.
    let advise = |advice| unsafe { libc::madvise(page as *mut _, page_size(), advice) } == 0;
    let is_usable = || advise(libc::MADV_POPULATE_READ);
    advise(memory::MADV_GUARD_INSTALL) && !is_usable() && advise(memory::MADV_GUARD_REMOVE) && is_usable()
}

fn page_table_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmPTE:"))?;
    Some(line.trim().trim_end_matches(" kB").parse::<usize>().ok()? << 10)
}
