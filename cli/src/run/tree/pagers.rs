//! Follows the job's pagers through their slots, and tells each what budget to aim for.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pagetide::internals::control_block::{Figures, Slot};
use pagetide::internals::credit::{Account, LEAST_GRANT, LEFT_FOR_SMALL, SUPERVISION_LAPSE};
use pagetide::internals::now;

use super::census::Census;
use super::control_file::ControlFile;
use super::load_control::{Contender, LoadControl, Standing};
use super::moment::Moment;
use super::sharing::{Claimant, Sharing};
use super::stopped::StoppedPagers;
use crate::run::tuning::{LEAST_TARGET_CHANGE, TARGET_CHANGE_SHARE};

/// What has been seen of the pager in a slot.
struct Known {
    /// Never reused.
    id: u64,
    slot: &'static Slot,
    account: &'static Account,
    figures: Figures,
    /// How much of its waiting has been taken into account.
    counted: Duration,
}

pub struct Pagers {
    /// By the number of its slot.
    known: HashMap<usize, Known>,
    next_id: u64,
    /// When any one's figures last changed.
    pub changed_at: Duration,
    sharing: Sharing,
    load_control: LoadControl,
    stopped: StoppedPagers,
}

impl Pagers {
    pub fn new() -> Self {
        Self {
            known: HashMap::new(),
            next_id: 0,
            changed_at: Duration::ZERO,
            sharing: Sharing::new(),
            load_control: LoadControl::default(),
            stopped: StoppedPagers::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Whether any depends on the next look to go on.
    pub fn are_waiting(&self) -> bool {
        let is_demoted = |known: &Known| self.load_control.standing(known.id) != Standing::Favoured;
        self.stopped.is_tracing() || self.known.values().any(is_demoted)
    }

    /// Reads the slots into `moment`, which is `elapsed` after the last. Returns each pager's id and figures, and
    /// whether it has ended.
    pub fn read(
        &mut self,
        file: &ControlFile,
        moment: &mut Moment,
        elapsed: Duration,
    ) -> Vec<(u64, Figures, bool)> {
        let mut all = Vec::new();
        let mut waited = Duration::ZERO;
        for (index, slot, is_alive) in file.taken_slots() {
            let known = self.known.entry(index).or_insert_with(|| {
                self.next_id += 1;
                let account = file.control_block.bank.account(slot.account.load(SeqCst));
                Known {
                    id: self.next_id,
                    slot,
                    account,
                    figures: Figures::default(),
                    counted: Duration::ZERO,
                }
            });
            let figures = slot.figures();
            let before = std::mem::replace(&mut known.figures, figures);
            // A wait is told when it ends, and may have been longer than a tick.
            let own = Duration::from_nanos(figures.waited).saturating_sub(known.counted).min(elapsed);
            known.counted += own;
            // One that waits for its turn is not slowing the job.
            if self.load_control.standing(known.id) == Standing::Favoured {
                waited = waited.max(own);
            } else {
                known.counted = Duration::from_nanos(figures.waited);
            }
            let moved = |figures: Figures| figures.bytes_read + figures.bytes_written;
            moment.moved += moved(figures).saturating_sub(moved(before));
            if figures != before {
                self.changed_at = moment.time;
            }
            all.push((known.id, figures, !is_alive));
            if !is_alive {
                self.known.remove(&index);
                slot.vacate();
            }
        }
        moment.lost += waited;
        moment.stored = self.known.values().map(|known| known.figures.stored).sum();
        all
    }

    /// Divides what the pagers have and the bank's `surplus` among them.
    pub fn direct(&mut self, time: Duration, surplus: isize, file: &ControlFile, census: &Census) {
        let process_of = |known: &Known| {
            let id = file.neighbours.id_of(known.account)?;
            Some((id, census.process(id)?))
        };
        let stopped_id =
            |known: &Known| process_of(known).filter(|(_, it)| it.state == 'T').map(|(id, _)| id);
        let contend = |known: &Known| Contender {
            id: known.id,
            born: known.account.opened_at.load(SeqCst),
            figures: known.figures,
            cpu_time: process_of(known).map_or(Duration::ZERO, |(_, process)| process.cpu_time),
            target: known.slot.target.load(SeqCst),
        };
        self.load_control.look(time, &Vec::from_iter(self.known.values().map(contend)));

        let mut pagers = Vec::from_iter(self.known.values());
        pagers.sort_by_key(|known| (stopped_id(known).is_some(), self.load_control.place(known.id)));
        let claim = |known: &&Known| Claimant {
            id: known.id,
            figures: known.figures,
            demand: known.slot.take_demand(),
            is_favoured: self.load_control.standing(known.id) == Standing::Favoured
                && stopped_id(known).is_none(),
        };
        let claimants = pagers.iter().map(claim).collect();
        let granted: usize = pagers.iter().map(|known| known.account.granted()).sum();
        let pool = granted.saturating_add_signed(surplus).saturating_sub(LEFT_FOR_SMALL);
        let targets = self.sharing.divide(time, pool.max(pagers.len() * LEAST_GRANT), claimants);

        let mut in_the_way = Vec::new();
        for (known, target) in pagers.iter().zip(targets) {
            // One that is alone takes whatever credit there is.
            let target = if pagers.len() == 1 { isize::MAX as usize } else { target };
            let is_suspended = matches!(self.load_control.standing(known.id), Standing::Suspended(_));
            known
                .slot
                .suspended_until
                .store(if is_suspended { now() + SUPERVISION_LAPSE } else { 0 }, SeqCst);
            let least_change = target / TARGET_CHANGE_SHARE + LEAST_TARGET_CHANGE;
            if target.abs_diff(known.slot.target.load(SeqCst)) > least_change {
                known.slot.target.store(target, SeqCst);
                known.account.bell.wake_all();
            }
            if known.account.spare() > 0
                && (surplus < 0 || known.account.granted() > target + 2 * least_change)
            {
                in_the_way.extend(stopped_id(known));
            }
        }
        self.stopped.run_only(in_the_way.into_iter());
    }
}
