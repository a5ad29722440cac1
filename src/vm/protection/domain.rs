//! The addresses that share one layout: all of the library's regions, or a whole process.

use std::ops::Range;
use std::sync::Arc;

use super::layout::Layout;
use super::regions::Regions;
use crate::sys::lock::{Mutex, MutexGuard};
use crate::sys::lock_order::LAYOUT;
use crate::sys::mm::Mm;
use crate::sys::thread::Inside;
use crate::vm::{Pins, Running, Standstill, Vmas};

/// Each field guards itself. A whole process has no `regions`, and the library no other `vmas` than those.
pub struct Domain {
    layout: Mutex<Layout, LAYOUT>,
    vmas: Arc<dyn Vmas>,
    regions: Arc<Regions>,
    pins: Arc<Pins>,
    /// Only the threads of a whole process are known.
    running: Option<Arc<Running>>,
}

impl Domain {
    pub fn of_regions(mm: Arc<dyn Mm>) -> Arc<Self> {
        let regions = Arc::new(Regions::default());
        let pins = Arc::new(Pins::default());
        let layout = Mutex::new(Layout::new(mm, regions.clone(), pins.clone(), false, false));
        Arc::new(Self { layout, vmas: regions.clone(), regions, pins, running: None })
    }

    pub fn of_process(
        mm: Arc<dyn Mm>,
        vmas: Arc<dyn Vmas>,
        pins: Arc<Pins>,
        running: Arc<Running>,
        has_guards: bool,
    ) -> Arc<Self> {
        let layout = Mutex::new(Layout::new(mm, vmas.clone(), pins.clone(), true, has_guards));
        Arc::new(Self { layout, vmas, regions: Arc::default(), pins, running: Some(running) })
    }

    pub(super) fn try_standstill(&self) -> Option<Standstill<'_>> {
        self.running.as_ref()?.try_standstill()
    }

    /// The caller has signals blocked.
    pub(super) fn lock(&self) -> MutexGuard<'_, Layout, LAYOUT> {
        self.layout.lock()
    }

    pub(super) fn vmas(&self) -> &dyn Vmas {
        &*self.vmas
    }

    pub(super) fn regions(&self) -> &Regions {
        &self.regions
    }

    pub(super) fn pins(&self) -> &Pins {
        &self.pins
    }

    /// For a region, or a mapping of frames, that is being unmapped. Any thread may call this.
    pub(super) fn forget_mapping(&self, range: Range<usize>) {
        let _signals_blocked = Inside::enter();
        let mut layout = self.lock();
        self.regions.remove(range.clone());
        self.pins.unpin_all_in(&range);
        layout.forget(&range);
    }
}
