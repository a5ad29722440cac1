//! Puts patches in, and takes them out before the program could see one.

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::PATCHES;
use pagetide::internals::{EVERYTHING, die};

use super::code::{self, Key};
use super::sites::{self, Site};
use super::{areas, uses};
use crate::arch::patch::{self, Plan};
use crate::arch::{Info, PAGE, gateway};
use crate::runtime::image::Image;

/// A site whose next instruction is reached so often by other ways is cheaper with its trap.
const MOST_COLLISIONS: u32 = 64;

static PATCHER: Mutex<Patcher, PATCHES> = Mutex::new(Patcher { is_on: false, key: None });
/// A patch is being made. It is set before the patcher looks at the next, which a change counts itself in first.
static IS_PATCHING: AtomicBool = AtomicBool::new(false);
static CHANGES: AtomicUsize = AtomicUsize::new(0);
/// Changes whenever code is rewritten.
static EPOCH: AtomicU64 = AtomicU64::new(0);

pub struct Patcher {
    is_on: bool,
    /// It is asked for at the first patch.
    key: Option<Option<Key>>,
}

/// The program was using the site's page or changing its mappings.
struct Busy;

impl Patcher {
    fn key(&self) -> Option<Key> {
        self.key.flatten()
    }

    fn plan(&mut self, site: usize) -> Option<Plan> {
        let key = *self.key.get_or_insert_with(Key::allocate);
        // The program has looked at such a page or changed it, and may well do so again.
        let was_exposed = sites::overlapping(&sites::pages_of(site)).any(|it| !it.is_guarded.load(SeqCst));
        let is_known = sites::all().any(|it| it.plan.site.abs_diff(site) < patch::reach_of(site).len());
        if was_exposed || is_known || !code::may_patch(&patch::view_of(site), key.is_none()) {
            return None;
        }
        // A file may have been cut short.
        let view = code::with_access(key, || crate::arch::access::read(patch::view_of(site).start))?;
        Plan::new(site, &view, &areas::near(site)?, |slot| sites::all().all(|it| it.plan.slot != slot))
    }

    fn patch(&mut self, site: usize, is_pinned: impl Fn(&Range<usize>) -> bool) -> Result<(), Busy> {
        if CHANGES.load(SeqCst) > 0 || is_pinned(&sites::pages_of(site)) {
            return Err(Busy);
        }
        let Some(site) = self.plan(site).and_then(sites::add) else { return Ok(()) };
        // The kernel could not read a page that has our key.
        if is_pinned(&site.pages()) {
            return Ok(());
        }
        let slot = site.plan.slot;
        let slot_page = slot / PAGE * PAGE..slot / PAGE * PAGE + PAGE;
        // SAFETY: the slot is new, and its page has only slots. The site's pages are such code.
        let is_allowed = unsafe {
            code::protect(&slot_page, true, None).is_ok() && {
                code::write(slot, &site.plan.slot_bytes());
                let _ = code::protect(&slot_page, false, None);
                code::protect(&site.pages(), true, self.key()).is_ok()
            }
        };
        if is_allowed {
            self.rewrite(site, true);
        }
        self.is_on = is_allowed;
        Ok(())
    }

    /// The site's pages are writable, and are so no longer afterwards.
    fn rewrite(&self, site: &Site, is_patched: bool) {
        let plan = &site.plan;
        EPOCH.fetch_add(1, SeqCst);
        for bytes in plan.steps(is_patched) {
            // SAFETY: the steps are made so.
            code::with_access(self.key(), || unsafe { code::write(plan.start(), &bytes) });
            or_die(code::synchronize());
        }
        site.is_patched.store(is_patched, SeqCst);
        // SAFETY: the pages are such code.
        or_die(unsafe { code::protect(&site.pages(), false, self.key()) });
    }

    fn unpatch(&self, site: &Site) {
        if site.is_patched.load(SeqCst) {
            // SAFETY: the pages are such code.
            or_die(unsafe { code::protect(&site.pages(), true, self.key()) });
            self.rewrite(site, false);
        }
    }

    /// Makes the pages of `range` what the program has mapped.
    fn expose(&self, range: &Range<usize>) {
        // A site may lie across two pages, and then takes the others of both with it.
        let mut range = range.clone();
        while let Some(site) = sites::overlapping(&range).find(|site| {
            site.is_guarded.load(SeqCst) && (site.pages().start < range.start || site.pages().end > range.end)
        }) {
            range = range.start.min(site.pages().start)..range.end.max(site.pages().end);
        }
        let guarded = || sites::overlapping(&range).filter(|site| site.is_guarded.load(SeqCst));
        guarded().for_each(|site| self.unpatch(site));
        for site in guarded() {
            if self.key().is_some() {
                // SAFETY: the pages are such code.
                or_die(unsafe { code::protect(&site.pages(), false, Some(Key(0))) });
            }
            site.is_guarded.store(false, SeqCst);
        }
    }
}

fn or_die(result: Result<(), isize>) {
    if let Err(error) = result {
        let cause = std::io::Error::from_raw_os_error(-error as i32);
        die(format_args!("cannot restore the program's code: {cause}; raise vm.max_map_count"));
    }
}

/// For a process that has one thread.
pub fn begin(program: Option<&Image>) {
    program.inspect(|program| areas::note_program(program.addresses().start));
    PATCHER.lock().is_on = gateway::is_open() && code::register();
}

/// Keeps the code whole across a fork.
pub fn freeze() -> MutexGuard<'static, Patcher, PATCHES> {
    PATCHER.lock()
}

/// For a forked child, which has none of the threads that were changing mappings.
pub fn begin_process() {
    CHANGES.store(0, SeqCst);
}

/// Takes every patch out for good.
pub fn stop() {
    let mut patcher = PATCHER.lock();
    patcher.is_on = false;
    patcher.expose(&EVERYTHING);
}

/// For a call that has trapped at `site`, and could have done without a signal frame.
pub fn note_trap(site: usize, is_pinned: impl Fn(&Range<usize>) -> bool) {
    if !uses::count(site) {
        return;
    }
    let mut patcher = PATCHER.lock();
    IS_PATCHING.store(true, SeqCst);
    if patcher.is_on && patcher.patch(site, is_pinned).is_err() {
        uses::forget(site);
    }
    IS_PATCHING.store(false, SeqCst);
}

/// For a range that the kernel is about to read. It must have been pinned, or a patch may come afterwards.
#[inline]
pub fn expose(range: &Range<usize>) {
    if sites::is_guarded(range) {
        PATCHER.lock().expose(range);
    }
}

/// A call that changes mappings. No patch is made until this is dropped.
pub struct Change(());

impl Change {
    pub fn of(range: &Range<usize>) -> Self {
        CHANGES.fetch_add(1, SeqCst);
        if IS_PATCHING.load(SeqCst) {
            drop(PATCHER.lock());
        }
        expose(range);
        Self(())
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        CHANGES.fetch_sub(1, SeqCst);
    }
}

/// Returns whether a patch has caused the fault of the instruction at `address`. The thread then tries again, by way
/// of [`bypass`](super::bypass). `seen_epoch` is its own record of the last time that it has done so in vain.
pub fn serve_fault(info: &Info, address: usize, seen_epoch: &Cell<u64>) -> bool {
    if let Some(key) = info.refused_key() {
        let patcher = PATCHER.lock();
        // The page may have had its own key back by the time that the kernel looked.
        let is_ours = patcher.key().is_some_and(|Key(ours)| key == ours || key == 0);
        let read = info.address()..info.address() + 1;
        patcher.expose(&read);
        return is_ours && sites::overlapping(&read).next().is_some();
    }
    let is_at = |site: &&Site| [site.plan.start(), site.plan.site + patch::NEXT].contains(&address);
    let Some(site) = sites::all().find(is_at).filter(|_| info.is_refused_instruction()) else { return false };
    // This waits for the last step of a rewrite.
    let patcher = PATCHER.lock();
    if sites::bypass(address).is_some() {
        if site.collisions.fetch_add(1, SeqCst) >= MOST_COLLISIONS {
            patcher.unpatch(site);
        }
        return true;
    }
    let epoch = EPOCH.load(SeqCst);
    seen_epoch.replace(epoch) != epoch
}
