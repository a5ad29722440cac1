//! Whether a unit differs from its copy in the backing. Only this file assigns that state: the rest of the
//! pager reports events to a unit's [`DirtyTracker`].
//!
//! | Event | From | To |
//! |---|---|---|
//! | loaded | | `Clean`, `PredictedDirty` or `Dirty`, by the [`Intent`] |
//! | its protection may have been lost | `Clean` | `MaybeDirty` |
//! | a write is predicted | `Clean`, `MaybeDirty` | `PredictedDirty` |
//! | a write was seen | any | `Dirty` |
//! | compared with its fingerprint | `MaybeDirty`, `PredictedDirty` | `Clean` if it matches, or else `Dirty` |
//! | written back, whole and while detached | any | `Clean` |
//! | its copy was dropped | any | `Dirty` |
//!
//! Only a `Clean` unit may leave RAM without being written back, so that state takes a proof. There are two:
//!
//! 1. **Protection.** The unit has been write-protected or unmapped ever since it was loaded or written back.
//!    Whoever leaves it writable, even for a moment, must report that.
//! 2. **Fingerprint.** The unit is detached, so that no write can slip in, and has the fingerprint of its copy.
//!    The fingerprint is forgotten whenever the copy changes or goes, and a unit without one never matches.

use crate::store::fingerprint::Stored;

/// How a unit's bytes relate to its copy in the backing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirtyState {
    /// Proven equal.
    Clean,
    /// No write was seen, but one could have been missed.
    MaybeDirty,
    /// A write is expected, so the unit is writable and nobody watches.
    PredictedDirty,
    /// A write was seen, or there is no copy.
    Dirty,
}

impl DirtyState {
    /// The dirty bit, as the policy and the statistics see it. It is a hint, and proves nothing when it is clear.
    pub fn is_dirty(self) -> bool {
        matches!(self, Self::PredictedDirty | Self::Dirty)
    }
}

/// What a unit is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// A write is likely, and is not worth a fault of its own.
    PredictedWrite,
    /// A thread is waiting to write.
    Write,
}

impl Intent {
    /// Whether the unit is to be mapped writable.
    pub fn writes(self) -> bool {
        self != Self::Read
    }
}

/// A unit's dirty state, and the fingerprint that can prove it clean. The unit's claim guards both.
#[derive(Clone, Copy, Debug)]
pub struct DirtyTracker {
    state: DirtyState,
    stored: Stored,
}

impl DirtyTracker {
    /// For a unit that has no bytes yet.
    pub(super) const BLANK: Self = Self { state: DirtyState::Clean, stored: Stored::Unknown };

    pub fn state(&self) -> DirtyState {
        self.state
    }

    /// The unit has been filled from its copy, which `stored` describes.
    pub fn note_loaded(&mut self, stored: Stored, intent: Intent) {
        *self = Self { state: DirtyState::Clean, stored };
        self.note_intent(intent);
    }

    /// The unit is about to be used as `intent` says, with nobody watching.
    pub fn note_intent(&mut self, intent: Intent) {
        match intent {
            Intent::Read => {}
            Intent::PredictedWrite => self.note_write_predicted(),
            Intent::Write => self.note_write(),
        }
    }

    /// The unit has been written to, or must be treated as if it had.
    pub fn note_write(&mut self) {
        self.state = DirtyState::Dirty;
    }

    /// A write is likely. The comparison has the last word.
    pub fn note_write_predicted(&mut self) {
        if self.state != DirtyState::Dirty {
            self.state = DirtyState::PredictedDirty;
        }
    }

    /// The unit has been writable, or may have been, so a write could have gone unseen.
    pub fn note_unprotected(&mut self) {
        if self.state == DirtyState::Clean {
            self.state = DirtyState::MaybeDirty;
        }
    }

    /// Leaves a detached unit `Clean` or `Dirty`. `matches` compares its bytes with a fingerprint, and is
    /// called only if the state is in doubt.
    pub fn compare(&mut self, matches: impl FnOnce(Stored) -> bool) {
        if matches!(self.state, DirtyState::MaybeDirty | DirtyState::PredictedDirty) {
            self.state = if matches(self.stored) { DirtyState::Clean } else { DirtyState::Dirty };
        }
    }

    /// All of the unit has been written back, and it was detached throughout.
    pub fn note_written_back(&mut self) {
        self.note_copy_changed();
        self.state = DirtyState::Clean;
    }

    /// A write-back has ended that proves nothing: it failed, took only part of the unit, or read it while it was
    /// mapped. It may still have changed the copy, unless the unit was equal to that already.
    pub fn note_copy_changed(&mut self) {
        if self.state != DirtyState::Clean {
            self.stored = Stored::Unknown;
        }
    }

    /// The backing no longer has a copy.
    pub fn note_copy_dropped(&mut self) {
        *self = Self { state: DirtyState::Dirty, stored: Stored::Unknown };
    }

    /// Whether the unit is clean, but could not be proven so again once it has been writable.
    pub fn lacks_fingerprint(&self) -> bool {
        self.state == DirtyState::Clean && self.stored == Stored::Unknown
    }

    /// Takes the `fingerprint` of a detached unit's bytes, if they are known to be those of the copy.
    pub fn take_fingerprint(&mut self, fingerprint: impl FnOnce() -> Stored) {
        if self.state == DirtyState::Clean {
            self.stored = fingerprint();
        }
    }

    /// The unit is a piece of `whole`, whose fingerprint says nothing of it. The changes in `whole` could be
    /// in any piece.
    pub fn note_split_from(&mut self, whole: &Self) {
        *self = Self { state: whole.state, stored: Stored::Unknown };
    }

    /// The unit has just been loaded, and takes the place of `page`, which was resident and is detached.
    /// `differs` says that the page's bytes are not the ones that were loaded.
    pub fn note_merged(&mut self, page: &Self, differs: bool) {
        if differs {
            self.note_write();
        }
        // After a failed write-back, what was read back may never have reached the disk.
        if page.state != DirtyState::Clean && page.stored == Stored::Unknown {
            self.note_copy_dropped();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::DirtyState::{Clean, Dirty, MaybeDirty, PredictedDirty};
    use super::*;

    const STATES: [DirtyState; 4] = [Clean, MaybeDirty, PredictedDirty, Dirty];
    const COPY: Stored = Stored::Fingerprint { tag: [1; 16], head: [1; 4] };

    fn tracker(state: DirtyState) -> DirtyTracker {
        DirtyTracker { state, stored: COPY }
    }

    /// Where `event` leads from each of `STATES`.
    fn after(event: impl Fn(&mut DirtyTracker)) -> [DirtyState; 4] {
        STATES.map(|state| {
            let mut unit = tracker(state);
            event(&mut unit);
            unit.state()
        })
    }

    /// Whether a unit whose bytes are those of `COPY` is proven clean after it has been writable.
    fn matches_again(mut unit: DirtyTracker) -> bool {
        unit.note_unprotected();
        unit.compare(|stored| stored == COPY);
        unit.state() == Clean
    }

    #[test]
    fn a_load_starts_in_the_state_of_its_intent() {
        assert_eq!(after(|unit| unit.note_loaded(COPY, Intent::Read)), [Clean; 4]);
        assert_eq!(after(|unit| unit.note_loaded(COPY, Intent::PredictedWrite)), [PredictedDirty; 4]);
        assert_eq!(after(|unit| unit.note_loaded(COPY, Intent::Write)), [Dirty; 4]);
    }

    #[test]
    fn no_use_of_a_unit_makes_it_cleaner() {
        assert_eq!(after(|unit| unit.note_intent(Intent::Read)), STATES);
        assert_eq!(after(DirtyTracker::note_unprotected), [MaybeDirty, MaybeDirty, PredictedDirty, Dirty]);
        assert_eq!(
            after(DirtyTracker::note_write_predicted),
            [PredictedDirty, PredictedDirty, PredictedDirty, Dirty]
        );
        assert_eq!(after(DirtyTracker::note_write), [Dirty; 4]);
        assert_eq!(after(DirtyTracker::note_copy_dropped), [Dirty; 4]);
    }

    #[test]
    fn a_comparison_settles_only_what_is_in_doubt() {
        assert_eq!(after(|unit| unit.compare(|_| true)), [Clean, Clean, Clean, Dirty]);
        assert_eq!(after(|unit| unit.compare(|_| false)), [Clean, Dirty, Dirty, Dirty]);
    }

    #[test]
    fn a_write_back_outdates_the_fingerprint() {
        let mut unit = tracker(Dirty);
        unit.note_written_back();
        assert!(unit.lacks_fingerprint());
        assert!(!matches_again(unit));
        unit.take_fingerprint(|| COPY);
        assert!(matches_again(unit));
    }

    #[test]
    fn a_failed_write_back_leaves_no_proof() {
        assert_eq!(after(DirtyTracker::note_copy_changed), STATES);
        let mut unit = tracker(PredictedDirty);
        unit.note_copy_changed();
        assert!(!matches_again(unit));
    }

    #[test]
    fn writing_back_a_clean_unit_keeps_its_fingerprint() {
        let mut unit = tracker(Clean);
        unit.note_written_back();
        assert!(matches_again(unit));
    }

    #[test]
    fn only_the_pieces_of_a_clean_unit_get_a_fingerprint() {
        for state in STATES {
            let mut piece = DirtyTracker::BLANK;
            piece.note_split_from(&tracker(state));
            assert_eq!(piece.state(), state);
            assert!(!matches_again(piece));
            piece.take_fingerprint(|| COPY);
            assert_eq!(matches_again(piece), state == Clean);
        }
    }

    #[test]
    fn a_merged_page_dirties_the_whole_if_it_differs_or_its_write_back_failed() {
        assert_eq!(after(|whole| whole.note_merged(&tracker(Dirty), false)), STATES);
        assert_eq!(after(|whole| whole.note_merged(&tracker(MaybeDirty), true)), [Dirty; 4]);
        let mut failed = tracker(Dirty);
        failed.note_copy_changed();
        assert_eq!(after(|whole| whole.note_merged(&failed, false)), [Dirty; 4]);
    }
}
