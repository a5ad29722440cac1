//! How much to load around a miss that takes no I/O.
//!
//! Such a load costs by the page, so a wrong guess is as dear as a miss. It is therefore made only on evidence that
//! chance does not give: a miss right beside the last load of a *trail* doubles what that trail loads.

use std::collections::VecDeque;
use std::ops::Range;

use crate::base::tuning::{CHANCE_PAGES, LARGEST_AROUND, TRAIL_BEFORE_STREAM, TRAILS};

#[derive(Clone, Copy)]
struct Trail {
    /// The aligned block that it has last asked for.
    start: usize,
    len: usize,
    travelled: usize,
}

/// The latest trails, newest last.
#[derive(Default)]
pub struct Trails(VecDeque<Trail>);

impl Trails {
    /// Takes in a miss on `page`, one of `absent` such pages. Returns the aligned block to load, or `None` if the trail
    /// is long enough to be left to a stream.
    pub fn follow(&mut self, page: Range<usize>, absent: usize) -> Option<Range<usize>> {
        // The fewer pages are absent, the likelier two misses are to be neighbours by chance.
        let remembered = (absent / (2 * CHANCE_PAGES)).clamp(*TRAILS.start(), *TRAILS.end());
        self.0.drain(..self.0.len().saturating_sub(remembered));
        let is_beside = |trail: &Trail| (page.start + trail.len).wrapping_sub(trail.start) < 3 * trail.len;
        let last = self.0.iter().rposition(is_beside).and_then(|index| self.0.remove(index));
        let len = last.map_or(0, |last| LARGEST_AROUND.min(2 * last.len)).max(page.len());
        let start = page.start / len * len;
        // Misses that stay in one block are no progress.
        let travelled = last.map_or(0, |last| last.travelled + start.abs_diff(last.start));
        self.0.push_back(Trail { start, len, travelled });
        (travelled < TRAIL_BEFORE_STREAM).then_some(start..start + len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;
    const ABSENT: usize = 20_000;

    fn follow(trails: &mut Trails, page: usize) -> Option<Range<usize>> {
        trails.follow(page * PAGE..(page + 1) * PAGE, ABSENT)
    }

    #[test]
    fn random_misses_load_hardly_more_than_their_pages() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut trails = Trails::default();
        let loaded: usize =
            (0..ABSENT).map(|_| follow(&mut trails, random.usize(..ABSENT)).unwrap().len()).sum();
        assert!(loaded < ABSENT * PAGE / 100 * 102, "{loaded}");
    }

    #[test]
    fn walks_in_either_direction_take_few_misses_and_end_as_streams() {
        for is_forward in [true, false] {
            let mut trails = Trails::default();
            let mut pages = [4096, 8192, 12_288];
            let mut misses = 0;
            'walk: loop {
                for page in &mut pages {
                    let Some(block) = follow(&mut trails, *page) else { break 'walk };
                    *page = if is_forward { block.end / PAGE } else { block.start / PAGE - 1 };
                    misses += 1;
                }
            }
            let fewest = pages.len() * TRAIL_BEFORE_STREAM / LARGEST_AROUND;
            assert!((fewest..2 * fewest).contains(&misses), "{misses}");
        }
    }
}
