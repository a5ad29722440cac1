//! Old output makes way for new.
//!
//! Evicting what a stream has just passed keeps whatever was resident before. For a loop that is its
//! start. But a program that rewrites one range after another, as a sort does, is done with the last
//! range and will soon return to the start of this one. So a stream that writes displaces the extents
//! that earlier such streams wrote, unless they are touched again or it is going round a loop.

use std::collections::VecDeque;

use super::{Claim, EXTENT, Table};

/// Extents are put on standby this far ahead of their eviction, to give them time to be touched.
const NOTICE: usize = 32;
/// As many streams as write at once without being taken for new ones.
const KNOWN_WRITERS: usize = 48;

#[derive(Default)]
pub(super) struct Output {
    /// How many extents have been loaded whole: the clock for `Extent::came` and `left`.
    pub loads: u64,
    writers: VecDeque<u32>,
    /// Extents marked displaced, oldest first. Some may have gone or been touched since.
    displaced: VecDeque<usize>,
}

impl<F> Table<F> {
    /// Stream number `stream`, which writes, has passed the whole extent at `start`.
    pub(super) fn note_output(&mut self, stream: u32, start: usize) {
        if !self.output.writers.contains(&stream) {
            self.output.writers.truncate(KNOWN_WRITERS - 1);
            self.output.writers.push_front(stream);
            if !self.resumes_loop(start) {
                self.displace_output();
            }
        }
        self.units.get_mut(&start).expect("the stream has just passed it").output = true;
    }

    /// Whether the extent is where eviction began in an earlier pass, a good while ago.
    fn resumes_loop(&self, start: usize) -> bool {
        let left = self.extent_at(start).map_or(0, |extent| extent.left);
        let has_stayed =
            |at| self.extent_at(at).is_some_and(|next| next.resident == EXTENT && next.came <= left);
        let neighbours = [start.checked_sub(EXTENT), Some(start + EXTENT)];
        neighbours.into_iter().flatten().any(has_stayed)
            && self.output.loads - left >= (self.totals.resident / EXTENT / 3) as u64
    }

    fn displace_output(&mut self) {
        let now = self.now;
        let resident = self.extents.iter().filter(|(_, extent)| extent.resident == EXTENT);
        let mut old: Vec<_> = resident.map(|(&start, extent)| (extent.came, start)).collect();
        old.retain(|(_, start)| {
            let unit = self
                .units
                .get_mut(start)
                .filter(|unit| unit.output || unit.guessed || unit.ahead && !unit.is_awaited_by_stream(now));
            unit.map(|unit| unit.displaced = true).is_some()
        });
        old.sort_unstable();
        self.output.displaced = old.into_iter().map(|(_, start)| start).collect();
    }

    /// The displaced extents that are next to leave, and are `mapped` or on standby.
    fn next_displaced(&mut self, mapped: bool, spared: &[usize]) -> Option<Claim<F>> {
        let is_displaced = |table: &Self, start| table.units.get(&start).is_some_and(|unit| unit.displaced);
        let mut index = 0;
        while index < NOTICE {
            let start = *self.output.displaced.get(index)?;
            if !is_displaced(self, start) {
                self.output.displaced.remove(index);
            } else if self.units[&start].is_mapped() == mapped && self.is_evictable(start, spared) {
                return self.claim(start);
            } else {
                index += 1;
            }
        }
        None
    }

    /// Claims a displaced extent to go on standby, if one is due.
    pub(super) fn displaced_sample(&mut self, spared: &[usize]) -> Option<Claim<F>> {
        self.next_displaced(true, spared)
    }

    pub(super) fn displaced_victim(&mut self, spared: &[usize]) -> Option<Claim<F>> {
        self.next_displaced(false, spared)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    const ROOM: usize = 48;

    fn table() -> Table<()> {
        Table::new(4096, 4096, crate::policy::by_name("clock-dirty").unwrap())
    }

    /// Does what the engine would for one stream over these extents. Returns how many it loaded.
    fn play(table: &mut Table<()>, stream: u32, writes: bool, extents: Range<usize>) -> usize {
        let mut loaded = 0;
        for start in extents.map(|number| number * EXTENT) {
            table.set_time(table.now + 1_000_000);
            if table.unit_at(start).is_some() {
                table.note_reference(start);
                let claim = table.claim(start).unwrap();
                table.settle(Claim { frame: None, ..claim });
                continue;
            }
            if table.unit_count() == ROOM {
                let victim = table.take_victims(EXTENT, 1, &[], false).remove(0);
                table.remove(victim);
                for sample in table.take_samples(&[], 16) {
                    table.settle(Claim { frame: Some(()), ..sample });
                }
            }
            let claim = table.admit(start..start + EXTENT);
            table.mark_streamed(&claim, false);
            table.settle(claim);
            table.pass(stream, writes, start..start + EXTENT, 3 * EXTENT);
            loaded += 1;
        }
        loaded
    }

    fn resident_among(table: &Table<()>, extents: Range<usize>) -> usize {
        table.units_in(extents.start * EXTENT..extents.end * EXTENT).count()
    }

    #[test]
    fn only_new_output_displaces_and_only_old_output() {
        for (first_writes, second_writes) in [(true, true), (true, false), (false, true)] {
            let mut table = table();
            play(&mut table, 1, first_writes, 0..100);
            play(&mut table, 2, second_writes, 200..300);
            let (old, new) = (resident_among(&table, 0..100), resident_among(&table, 200..250));
            if first_writes && second_writes {
                assert!(old == 0 && new > ROOM - 8, "{old} old and {new} new");
            } else {
                assert!(old > ROOM - 8, "{old} old");
            }
        }
    }

    #[test]
    fn a_loop_that_writes_keeps_its_start() {
        let mut table = table();
        let loaded: Vec<_> = (1..6).map(|pass| play(&mut table, pass, true, 0..100)).collect();
        assert!(loaded[1..].iter().all(|&count| count < 100 - ROOM + 8), "{loaded:?}");
    }
}
