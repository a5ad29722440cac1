//! A process's VMAs, gates and pins, which its own threads and its pager both look at.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::gates::GateTable;
use super::vma::VmaTable;
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::engine::Client;
use crate::sys::mm::Mm;
use crate::vm::protection::Domain;
use crate::vm::{Exclusion, Pins, Running, Stage, Vmas};

/// Each part guards itself. The engine has one area for it, whose offsets are addresses.
#[derive(Clone, Default)]
pub struct ProcessClient {
    pub(super) vmas: Arc<VmaTable>,
    pub(super) gates: Arc<GateTable>,
    pub(super) pins: Arc<Pins>,
    pub(super) running: Arc<Running>,
}

impl ProcessClient {
    /// For paging it by protection.
    pub(crate) fn domain(&self, mm: Arc<dyn Mm>, mechanisms: Mechanisms) -> Arc<Domain> {
        let has_guards = mechanisms.contains(Mechanism::GuardPages);
        Domain::of_process(mm, self.vmas.clone(), self.pins.clone(), self.running.clone(), has_guards)
    }

    pub(crate) fn pinned_bytes(&self) -> usize {
        self.pins.pinned_pages(&crate::base::EVERYTHING).iter().map(Range::len).sum()
    }
}

impl Client for ProcessClient {
    fn paged_run(&self, offset: usize, bounds: Range<usize>) -> Option<Range<usize>> {
        self.vmas.paged_run(offset, &bounds)
    }

    fn paged_parts(&self, offsets: Range<usize>) -> Vec<Range<usize>> {
        let paged = self.vmas.paged_in(&offsets).into_iter().filter(|(_, vma)| vma.stage == Stage::Paged);
        RangeSet::from_iter(paged.map(|(part, _)| part)).into_iter().collect()
    }

    fn paged_bytes(&self, _: usize) -> usize {
        self.vmas.paged_bytes()
    }

    fn is_pinned(&self, addresses: &Range<usize>) -> bool {
        self.pins.is_pinned(addresses)
    }

    fn try_exclude(&self, addresses: Range<usize>) -> Option<Exclusion<'_>> {
        self.pins.try_exclude(addresses)
    }

    fn shares_pages(&self) -> bool {
        true
    }

    fn pages_any_protection(&self) -> bool {
        true
    }
}
