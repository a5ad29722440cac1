//! Paging by protection of memory that the program has mapped itself, and goes on changing.

use std::io;
use std::ops::Range;

use super::Protection;
use super::tenures::Tenure;
use super::view::{EVERYTHING, Page};
use crate::sys::{futex, memory, remap};
use crate::vm::{Adoption, Holds, Manner};

/// The processor cannot allow a store or a fetch without a load.
fn effective(rights: i32) -> i32 {
    if rights == libc::PROT_NONE { rights } else { rights | libc::PROT_READ }
}

impl Protection {
    fn change(&self, range: &Range<usize>, change: impl Fn(&mut Tenure)) {
        for (part, mut tenure) in self.process.tenures.parts(range) {
            change(&mut tenure);
            self.process.tenures.set(part, Some(tenure));
        }
    }
}

impl Adoption for Protection {
    fn adopt(&self, range: Range<usize>, manner: Manner, holds: &'static Holds) -> io::Result<()> {
        let rights = manner.rights;
        let (mut layout, mut start) = (self.process.lock(), range.start);
        // A page that is put in a mapping without rights would bring a huge one with it.
        memory::advise_for_paging(range.start, range.len(), false)?;
        while start < range.end {
            let piece = start..remap::end_of_mapping(&(start..range.end));
            // A store makes a mapping a piece, but costs page tables. `settle_new` does it without.
            if !manner.is_new {
                futex::rewrite(piece.start);
            }
            layout.seams.note_piece(&piece);
            start = piece.end;
        }
        let tenure = Tenure { rights: effective(rights), is_adopted: true, ..self.own_tenure() };
        self.process.tenures.set(range.clone(), Some(tenure));
        layout.view.heed(holds);
        layout.view.forget(&range);
        // The survey is made without the lock. Until it is in, no page here may pass for a hole.
        layout.view.add(range.clone(), Page::Unsurveyed);
        layout.view.note_shown(range.clone(), rights | libc::PROT_READ);
        layout.view.hide_unused(&range);
        // A page that stays in view must not pass for absent.
        let pages = layout.view.shown(&range).into_iter().flat_map(|part| part.step_by(memory::page_size()));
        pages.for_each(futex::rewrite);
        Ok(())
    }

    fn note_survey(&self, range: Range<usize>, present: &[Range<usize>]) {
        self.process.lock().view.note_survey(range, present);
    }

    // It joins the holes beside it, so that a break that grows in many steps stays one mapping.
    fn settle_new(&self, range: Range<usize>) {
        let mut layout = self.process.lock();
        let Some((whole, _)) = self.process.tenures.spanning(&range) else { return };
        for hole in layout.view.holes(&range) {
            let hole = layout.view.hole_at(hole.start, whole.clone());
            // SAFETY: it has no page, and gets none while we have the lock.
            unsafe { layout.try_to_renew(&hole, true) };
        }
    }

    unsafe fn disown(&self, range: Range<usize>) -> io::Result<()> {
        let layout = self.process.lock();
        for (part, tenure) in self.process.tenures.parts(&range) {
            // SAFETY: the caller vouches for the absent pages.
            unsafe { remap::set_rights(&part, tenure.rights) }?;
        }
        self.change(&range, |tenure| tenure.is_suspended = true);
        drop(layout);
        self.process.forget(range);
        Ok(())
    }

    unsafe fn set_rights(&self, range: Range<usize>, rights: i32) -> io::Result<()> {
        let mut layout = self.process.lock();
        let was_closed =
            self.process.tenures.active(&range).all(|(_, tenure)| tenure.rights == libc::PROT_NONE);
        // A mapping that was closed before it had a page is no piece: its parts would never join again.
        if was_closed && layout.view.holes(&range) == [range.clone()] && layout.seams.allow_piece(&range) {
            // SAFETY: it has no page.
            unsafe { layout.try_to_renew(&range, true) };
        }
        self.change(&range, |tenure| tenure.rights = effective(rights));
        layout.view.refresh(&range);
        Ok(())
    }

    fn suspend(&self, range: Range<usize>) {
        let mut layout = self.process.lock();
        layout.view.hide(&range);
        self.change(&range, |tenure| tenure.is_suspended = true);
    }

    fn resume(&self, range: Range<usize>, is_emptied: bool) {
        let mut layout = self.process.lock();
        self.change(&range, |tenure| tenure.is_suspended = false);
        if is_emptied {
            layout.view.remove(&range);
        }
    }

    fn forget(&self, range: Range<usize>) {
        self.process.forget(range);
    }

    // A child can never join the mappings that it inherits.
    fn prepare_fork(&self) {
        self.process.lock().view.hide_unused(&EVERYTHING);
    }
}
