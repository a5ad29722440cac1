//! The addresses that frames are cut from. They count against `ulimit -v`, so they are taken sparingly.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::base::EXTENT;
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::FRAME_ADDRESSES;
use crate::vm::{Mapping, Role, Vm};

pub struct AddressSpace {
    vm: Arc<dyn Vm>,
    mechanisms: Mechanisms,
    reserved: Mutex<Reserved, FRAME_ADDRESSES>,
}

#[derive(Default)]
struct Reserved {
    mappings: Vec<Mapping>,
    bytes: usize,
    /// Whole extents that have not been opened for use.
    unopened: Vec<Range<usize>>,
    /// What is left of the extent that small frames are being cut from.
    small: Range<usize>,
}

impl AddressSpace {
    pub fn new(vm: Arc<dyn Vm>, mechanisms: Mechanisms) -> Self {
        Self { vm, mechanisms, reserved: Mutex::default() }
    }

    /// Makes room for frames of `bytes` in all.
    pub fn reserve(&self, bytes: usize, budget: usize) -> io::Result<()> {
        let mut reserved = self.reserved.lock();
        // Part of one extent is always waiting to be cut.
        let missing = (bytes.next_multiple_of(EXTENT) + EXTENT).saturating_sub(reserved.bytes);
        if missing > 0 { self.grow(&mut reserved, missing, budget) } else { Ok(()) }
    }

    /// Grows by a quarter if it can, which keeps the mappings few, but past `budget` only as asked.
    fn grow(&self, reserved: &mut Reserved, least: usize, budget: usize) -> io::Result<()> {
        let ample = (reserved.bytes / 4).min(budget.saturating_sub(reserved.bytes)).next_multiple_of(EXTENT);
        let mapping = self.vm.reserve(ample.max(least)).or_else(|_| self.vm.reserve(least))?;
        reserved.bytes += mapping.range().len();
        reserved.unopened.push(mapping.range());
        reserved.mappings.push(mapping);
        Ok(())
    }

    /// The address of a new frame.
    pub fn cut(&self, len: usize, budget: usize) -> io::Result<usize> {
        let mut reserved = self.reserved.lock();
        if len == EXTENT {
            return self.open_extent(&mut reserved, true, budget);
        }
        if reserved.small.len() < len {
            let start = self.open_extent(&mut reserved, false, budget)?;
            reserved.small = start..start + EXTENT;
        }
        reserved.small.start += len;
        Ok(reserved.small.start - len)
    }

    /// Whole frames come from one end and small ones from the other, so that each kind is one mapping.
    fn open_extent(&self, reserved: &mut Reserved, whole: bool, budget: usize) -> io::Result<usize> {
        reserved.unopened.retain(|range| !range.is_empty());
        if reserved.unopened.is_empty() {
            self.grow(reserved, EXTENT, budget)?;
        }
        let range = &mut reserved.unopened[0];
        let address = if whole { range.end - EXTENT } else { range.start };
        *range = if whole { range.start..address } else { address + EXTENT..range.end };
        let huge = whole && self.mechanisms.contains(Mechanism::HugePages);
        // SAFETY: the extent has never been handed out.
        unsafe { self.vm.open(address..address + EXTENT, Role::Frames, huge) }.map(|()| address)
    }

    /// A page table left by small pages would keep huge ones out of a whole frame for ever.
    ///
    /// # Safety
    /// Nobody may use the frame or need its contents.
    pub unsafe fn drop_page_table(&self, address: usize) -> io::Result<()> {
        let extent = address..address + EXTENT;
        match [Mechanism::HugePages, Mechanism::PageTableReclaim].map(|it| self.mechanisms.contains(it)) {
            [false, _] => {}
            // SAFETY: the caller gives the frame up.
            [true, true] => unsafe { self.vm.release(vec![extent]) },
            // SAFETY: as above.
            [true, false] => unsafe { self.vm.open(extent, Role::Frames, true) }?,
        }
        Ok(())
    }
}
