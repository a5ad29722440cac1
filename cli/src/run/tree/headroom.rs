//! Decides how much processes that share pages may take before they are measured again.

use std::time::Duration;

use crate::run::tuning::{LEAST_UNTHROTTLED, THROTTLE_PATIENCE};

#[derive(Default)]
pub struct Headroom {
    footprints: usize,
    last_relief: Duration,
}

impl Headroom {
    /// The tree is `spare` bytes below its limit. Its pagers have `footprints`, and have been granted `pool`.
    pub fn at(&mut self, now: Duration, spare: isize, footprints: usize, pool: usize) -> usize {
        let must_free = spare < 0 && footprints > pool;
        if std::mem::replace(&mut self.footprints, footprints) > footprints || !must_free {
            self.last_relief = now;
        }
        if must_free && now - self.last_relief < THROTTLE_PATIENCE {
            0
        } else {
            LEAST_UNTHROTTLED.max(spare.max(0) as usize)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_above_its_limit_waits_only_while_its_pagers_free_memory() {
        let mut headroom = Headroom::default();
        let second = Duration::from_secs(1);
        assert_eq!(headroom.at(second, 1 << 30, 100, 200), 1 << 30);
        assert_eq!(headroom.at(second, -1, 300, 200), 0);
        assert_eq!(headroom.at(second * 5, -1, 290, 200), 0);
        assert_eq!(headroom.at(second * 7, -1, 290, 200), LEAST_UNTHROTTLED);
    }
}
