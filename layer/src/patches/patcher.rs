//! Puts patches in, and takes them out before the program could see one.

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::PATCHES;
use pagetide::internals::{EVERYTHING, data_limit, die};

use super::code::{self, Key};
use super::mappings::Mappings;
use super::sites::{self, Site};
use super::{areas, uses};
use crate::arch::patch::{self, Plan};
use crate::arch::{Info, PAGE, access, gateway};
use crate::runtime::image::Image;

/// A site whose next instruction is reached so often by other ways is cheaper with its trap.
const MOST_COLLISIONS: u32 = 64;

#[unsafe(link_section = ".data.written")]
static PATCHER: Mutex<Patcher, PATCHES> = Mutex::new(Patcher {
    is_on: false,
    key: None,
    mappings: None,
    is_shared: false,
    prepared: Vec::new(),
    listings: Vec::new(),
});
/// How many calls are changing mappings. It rises under the lock.
#[unsafe(link_section = ".data.written")]
static CHANGES: AtomicUsize = AtomicUsize::new(0);
/// Whether there are `Patcher::listings`, for calls that do not have the lock.
static IS_LISTED: AtomicBool = AtomicBool::new(false);
/// Changes whenever code is rewritten.
static EPOCH: AtomicU64 = AtomicU64::new(0);

pub struct Patcher {
    is_on: bool,
    /// It is asked for at the first patch.
    key: Option<Option<Key>>,
    /// They are read when they are first needed, and no later than the process gets another thread.
    mappings: Option<Mappings>,
    is_shared: bool,
    /// The first addresses of those that [`code::prepare`] has had.
    prepared: Vec<usize>,
    /// The program's descriptors for lists of mappings, in which a patch would show as a cut.
    listings: Vec<usize>,
}

/// The program was using the site's page, or changing or listing its mappings.
struct Busy;

impl Patcher {
    fn key(&self) -> Option<Key> {
        self.key.flatten()
    }

    /// With the mapping that the site is in.
    fn plan(&mut self, site: usize) -> Option<(Plan, Range<usize>)> {
        let key = *self.key.get_or_insert_with(Key::allocate);
        let pages = sites::pages_of(site);
        let is_in_the_way = |it: &Site| {
            let is_near = it.plan.site.abs_diff(site) < patch::reach_of(site).len();
            it.is_given_up.load(SeqCst) || is_near && (it.plan.site != site || it.is_patched.load(SeqCst))
        };
        // Code that is writable even for a moment counts against `ulimit -d`, which could keep a patch from coming out.
        if sites::overlapping(&pages).any(is_in_the_way) || data_limit().is_some() {
            return None;
        }
        let mapping =
            self.mappings.get_or_insert_with(Mappings::read).around(&patch::view_of(site), key.is_none())?;
        // A file may have been cut short.
        let view = code::with_access(key, || {
            access::read(patch::view_of(site).start)
                .filter(|_| key.is_none() || !code::has_rseq_signature(&pages))
        })?;
        let is_free = |slot| sites::all().all(|it| it.plan.slot != slot || it.plan.site == site);
        let plan = Plan::new(site, &view, &areas::near(site)?, is_free)?;
        sites::all().all(|it| it.plan.site != site || it.plan == plan).then_some((plan, mapping))
    }

    fn patch(&mut self, site: usize, is_pinned: impl Fn(&Range<usize>) -> bool) -> Result<(), Busy> {
        if CHANGES.load(SeqCst) > 0 || !self.listings.is_empty() {
            return Err(Busy);
        }
        let Some((plan, mapping)) = self.plan(site) else { return Ok(()) };
        let Some(site) = sites::record(plan) else { return Ok(()) };
        // A thread that pins a page looks at this afterwards. The kernel could not read a page that has our key.
        let was_guarded = site.is_guarded.swap(true, SeqCst);
        if is_pinned(&site.pages()) {
            site.is_guarded.store(was_guarded, SeqCst);
            return Err(Busy);
        }
        match self.open(site, &mapping) {
            Ok(()) => self.rewrite(site, true),
            Err(_) => site.is_guarded.store(was_guarded, SeqCst),
        }
        Ok(())
    }

    /// Fills the site's slot, and makes its pages writable. A policy or a seal may refuse that.
    fn open(&mut self, site: &Site, mapping: &Range<usize>) -> Result<(), isize> {
        let slot = site.plan.slot;
        let slot_page = slot / PAGE * PAGE..slot / PAGE * PAGE + PAGE;
        // SAFETY: the slot is new or has these bytes already, and its page has only slots. The mapping is such code.
        unsafe {
            code::protect(&slot_page, true, None)?;
            code::write(slot, &site.plan.slot_bytes());
            code::protect(&slot_page, false, None)?;
            if !self.prepared.contains(&mapping.start) {
                code::with_access(self.key(), || code::prepare(mapping, site.plan.site))?;
                self.prepared.push(mapping.start);
            }
            code::protect(&site.pages(), true, self.key())
        }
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

    /// Makes the pages of `range` what the program has mapped, for good.
    fn expose(&self, range: &Range<usize>) {
        sites::overlapping(range).for_each(|site| site.is_given_up.store(true, SeqCst));
        self.restore(range);
    }

    fn restore(&self, range: &Range<usize>) {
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

/// For a process that has one thread. It must not ask for a key unless it `may_use_keys`.
pub fn begin(program: Option<&Image>, may_use_keys: bool) {
    program.inspect(|program| areas::note_program(program.addresses().start));
    let mut patcher = PATCHER.lock();
    patcher.is_on = gateway::is_open() && code::register();
    patcher.key = (!may_use_keys).then_some(None);
}

/// For a call that is about to give the process another thread, or a child with the same descriptors.
pub fn note_sharing() {
    let mut patcher = PATCHER.lock();
    if patcher.is_on {
        patcher.mappings.get_or_insert_with(Mappings::read);
    }
    patcher.is_shared = true;
}

/// For a call that maps a library. One that comes after the second thread keeps its traps.
pub fn note_code_mapped() {
    let mut patcher = PATCHER.lock();
    if !patcher.is_shared {
        patcher.mappings = None;
    }
}

/// Takes the patches out while the program has `fd` open, which lists mappings. Profilers go wrong if code is in parts there.
pub fn suspend_until_closed(fd: usize) {
    let mut patcher = PATCHER.lock();
    patcher.listings.push(fd);
    IS_LISTED.store(true, SeqCst);
    patcher.restore(&EVERYTHING);
    sites::all().for_each(|site| uses::forget(site.plan.site));
}

#[inline]
pub fn note_closed(fd: usize) {
    if IS_LISTED.load(SeqCst) {
        let mut patcher = PATCHER.lock();
        patcher.listings.retain(|&listing| listing != fd);
        IS_LISTED.store(!patcher.listings.is_empty(), SeqCst);
    }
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
    if patcher.is_on && patcher.patch(site, is_pinned).is_err() {
        uses::forget(site);
    }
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
    pub fn of(ranges: &[Range<usize>]) -> Self {
        let mut patcher = PATCHER.lock();
        CHANGES.fetch_add(1, SeqCst);
        for range in ranges {
            if sites::is_guarded(range) {
                patcher.expose(range);
            }
            patcher.mappings.iter_mut().for_each(|mappings| mappings.remove(range));
        }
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
            site.is_given_up.store(true, SeqCst);
            patcher.unpatch(site);
        }
        return true;
    }
    let epoch = EPOCH.load(SeqCst);
    seen_epoch.replace(epoch) != epoch
}
