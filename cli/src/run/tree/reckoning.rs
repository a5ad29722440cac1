//! Works out the bank's room: the limit, less the memory that counts against it and that no account has.
//!
//! That is the larger of what is known to be outside the accounts, and of what is measured beyond their sum. It does not
//! depend on how much of its credit the job has touched, so a stale figure is as good as a new one until something
//! outside the accounts grows. Sizes are in bytes.

use pagetide::internals::credit::RESERVE;

use super::available::Room;
use crate::run::tuning::PAGE_CACHE_ROOM;

/// One look at the job.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The sum of the accounts: the larger and the smaller of those before and after the measurements.
    pub charged: usize,
    pub least_charged: usize,
    /// The part of it that is for the kernel's own memory.
    pub kernel: usize,
    /// What the job's processes hold, and the part of it in those that have no account.
    pub usage: usize,
    pub strangers: usize,
}

/// A figure is taken to be beyond the accounts only if it was at the last look too. The job may have mapped, filled and
/// freed any amount between our two sums of them.
#[derive(Default)]
struct Excess(Option<isize>);

impl Excess {
    fn over(&mut self, charged: usize, measured: usize) -> isize {
        let now = measured as isize - charged as isize;
        self.0.replace(now).map_or(now, |before| before.min(now))
    }
}

#[derive(Default)]
pub struct Reckoning {
    of_tree: Excess,
    of_container: Excess,
}

impl Reckoning {
    /// For a `limit` on what the processes hold. Nothing is killed beyond it, so the reserve comes on top.
    pub fn within_flag(&mut self, limit: usize, reading: Reading) -> usize {
        let outside = self.of_tree.over(reading.charged, reading.usage).max(reading.strangers as isize);
        (limit + RESERVE).saturating_sub(outside as usize)
    }

    /// For a limit that the kernel enforces. We have `own` memory there too.
    pub fn within_container(&mut self, room: Room, own: usize, reading: Reading) -> usize {
        // An estimate beyond what is measured must not add to the room, which would stay when the estimate has gone.
        let known =
            (room.overhead + own + reading.strangers) as isize - reading.kernel.min(room.kernel) as isize;
        let outside = self.of_container.over(reading.charged, room.used).max(known);
        room.limit.saturating_add_signed(-outside).saturating_sub(PAGE_CACHE_ROOM)
    }
}

/// What the sum of the accounts may come to once nobody can give any more: what it is, and what is measured to be free.
/// Credit that is untouched now may be touched before the next look, so little of that counts at a time.
pub fn ceiling(container: Room, reading: Reading) -> usize {
    let free = container.limit as isize - (container.used + PAGE_CACHE_ROOM) as isize;
    reading.least_charged.saturating_add_signed(free.min(2 * RESERVE as isize))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn within_container(reckoning: &mut Reckoning, [used, overhead, charged, kernel]: [usize; 4]) -> usize {
        let room = Room {
            limit: 256 * MIB,
            used: used * MIB,
            overhead: overhead * MIB,
            kernel: 20 * MIB,
            is_cgroup: true,
        };
        let reading = Reading { charged: charged * MIB, kernel: kernel * MIB, ..Reading::default() };
        (reckoning.within_container(room, MIB, reading) + PAGE_CACHE_ROOM) / MIB
    }

    #[test]
    fn credit_that_is_untouched_hides_nothing_and_is_not_handed_out_again() {
        for used in [31, 131, 231] {
            assert_eq!(within_container(&mut Reckoning::default(), [used, 30, 210, 10]), 235);
        }
    }

    #[test]
    fn an_estimate_of_kernel_memory_that_is_too_high_adds_nothing_to_the_room() {
        assert_eq!(within_container(&mut Reckoning::default(), [131, 30, 150, 50]), 245);
    }

    #[test]
    fn memory_beyond_the_accounts_counts_once_it_is_seen_twice() {
        let mut reckoning = Reckoning::default();
        let rooms = [101, 181, 101, 181, 181].map(|used| within_container(&mut reckoning, [used, 0, 100, 0]));
        assert_eq!(rooms, [255, 255, 255, 255, 175]);
    }

    #[test]
    fn a_program_without_an_account_counts_however_much_credit_is_untouched() {
        let reading =
            Reading { charged: 60 * MIB, usage: 50 * MIB, strangers: 40 * MIB, ..Reading::default() };
        assert_eq!(Reckoning::default().within_flag(100 * MIB, reading), 60 * MIB + RESERVE);
    }
}
