//! Recognises forward, backward and strided streams among a region's faults, several at a time.
//!
//! A stream is read ahead of, so it would stop faulting and its progress would be unknown. Some of
//! what is read ahead is therefore left unmapped, as a marker: the cheap fault there moves the stream on.

#![forbid(unsafe_code)]

use std::ops::Range;

use crate::table::EXTENT;

const MOST_STREAMS: usize = 48;
/// Misses remembered, and how many of the latest are searched for a long stride.
const HISTORY: usize = 96;
const STRIDE_HISTORY: usize = 16;
const BURST: usize = 16;
/// A long stream is forgotten after this many stray misses, before one of them happens to move it.
const LONG_MEMORY: u64 = 256;
/// Reading everything is faster than skipping gaps of up to this many pages.
const DENSE_STRIDE: isize = 4;
/// A dense stream that has come this far moves in whole extents.
const WHOLE_AFTER: isize = 256 << 10;
/// The window doubles up to this, and grows slowly from there, as all of it is wasted when the stream ends.
const QUICK_WINDOW: isize = 16 << 20;
/// The most that one request for small pages covers.
pub const LONGEST_RUN: usize = 256 << 10;
const MOST_STRIDES_AHEAD: isize = 64;
/// A stream needs to read ahead only what it will cover in this long, which outlasts a slow disk's answer.
const LEAD_TIME: u64 = 50_000_000;
/// A stream's speed is an average over about this long.
const SPEED_MEMORY: u64 = 1_000_000_000;

/// Ranges of `width` bytes, `step` apart. Some may lie outside the region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Walk {
    pub next: isize,
    pub step: isize,
    pub width: usize,
    pub count: usize,
}

impl Walk {
    /// The part of the current range that lies within `bounds`, or `None` at the end.
    pub fn current(&self, bounds: &Range<usize>) -> Option<Range<usize>> {
        let clamp = |offset: isize| usize::try_from(offset).unwrap_or(0).clamp(bounds.start, bounds.end);
        (self.count > 0).then(|| clamp(self.next)..clamp(self.next + self.width as isize))
    }

    pub fn advance(&mut self) {
        self.next += self.step;
        self.count -= 1;
    }
}

/// What a stream's progress calls for.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub stream: u32,
    /// What the stream has left behind.
    pub passed: Walk,
    /// What to read ahead.
    pub wanted: Walk,
    /// Every range of `wanted` whose number in the region is a multiple of this starts with a marker.
    pub marker_every: usize,
    /// The stream has come too far to be one record or a coincidence.
    pub is_long: bool,
    /// The stream moves in whole extents.
    pub whole: bool,
    /// The stream stores to what it passes.
    pub writes: bool,
}

/// How far a stream may read ahead.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub window: usize,
    /// The part of the window that a stream gets however slowly it moves.
    pub slow_window: usize,
    /// In nanoseconds.
    pub now: u64,
    pub whole: bool,
    /// The region's length. In a short one, random misses often fall side by side.
    pub span: usize,
}

/// Places are distances in the stream's own direction, so a backward stream's are negative.
struct Stream {
    number: u32,
    backward: bool,
    /// `None` if the stream is dense.
    stride: Option<isize>,
    origin: isize,
    passed: isize,
    position: isize,
    frontier: isize,
    whole: bool,
    writes: bool,
    /// The count of stray misses when it last moved.
    seen: u64,
    speed: Speed,
}

/// The bytes that a stream has lately covered, and the time that took.
struct Speed {
    bytes: u64,
    time: u64,
    moved_at: u64,
}

impl Speed {
    /// Takes in a move, and returns how far the stream will get in `LEAD_TIME`.
    fn lead_after(&mut self, bytes: isize, now: u64) -> usize {
        // One long pause says little about the speed after it.
        self.time += now.saturating_sub(std::mem::replace(&mut self.moved_at, now)).min(SPEED_MEMORY / 4);
        self.bytes += bytes as u64;
        if self.time > SPEED_MEMORY {
            (self.bytes, self.time) = (self.bytes / 2, self.time / 2);
        }
        (self.bytes.saturating_mul(LEAD_TIME) / self.time.max(1)) as usize
    }

    /// Whether the stream has been still for as long as it used to take over `bytes`.
    fn has_stopped(&self, bytes: isize, now: u64) -> bool {
        let usual = self.time.saturating_mul(bytes as u64) / self.bytes.max(1);
        now >= self.moved_at + usual.clamp(LEAD_TIME, SPEED_MEMORY)
    }
}

pub struct Streams {
    page: isize,
    /// Most recently used last.
    streams: Vec<Stream>,
    history: Vec<isize>,
    strays: u64,
    /// The count of stray misses when a long stream last moved.
    strays_when_streaming: u64,
    started: u32,
}

impl Streams {
    pub fn new(page_size: usize) -> Self {
        Self {
            page: page_size as isize,
            streams: Vec::new(),
            history: Vec::new(),
            strays: 0,
            strays_when_streaming: 0,
            started: 0,
        }
    }

    /// For how many stray misses a coincidence stays unlikely.
    fn memory(&self, limits: Limits) -> usize {
        (limits.span / self.page as usize / 128).clamp(6, HISTORY)
    }

    /// Moves the stream that a fault at `offset` belongs to, if any.
    pub fn follow(&mut self, offset: usize, write: bool, limits: Limits) -> Option<Progress> {
        let (strays, memory) = (self.strays, self.memory(limits) as u64);
        self.streams
            .retain(|stream| strays - stream.seen <= if stream.is_long() { LONG_MEMORY } else { memory });
        let index = self.streams.iter().rposition(|stream| stream.expects(offset, self.page, self.strays))?;
        self.streams[index..].rotate_left(1);
        let stream = self.streams.last_mut()?;
        stream.seen = self.strays;
        let progress = stream.advance(offset, self.page, write, limits);
        if progress.is_long {
            self.strays_when_streaming = self.strays;
        }
        Some(progress)
    }

    /// Notes a miss that belongs to no stream, and starts one if it completes a pattern.
    pub fn detect(&mut self, offset: usize, write: bool, limits: Limits) -> Option<Progress> {
        let (at, page) = (offset as isize, self.page);
        let history = &self.history[self.history.len().saturating_sub(self.memory(limits))..];
        let recent = |count| history.iter().rev().take(count);
        let dense = recent(HISTORY).map(|old| at - old).find(|&step| {
            step != 0 && step.abs() <= DENSE_STRIDE * page && history.contains(&(at - 2 * step))
        });
        // Three random misses are evenly spaced too often, so a long stride takes four.
        let latest = &history[history.len().saturating_sub(2 * STRIDE_HISTORY)..];
        let missed = |offset: isize| latest.contains(&offset);
        let strides = recent(STRIDE_HISTORY).map(|old| at - old);
        let step = dense.or_else(|| {
            strides.filter(|&step| step != 0).find(|step| missed(at - 2 * step) && missed(at - 3 * step))
        });
        // Where misses lie thick, some line up by chance. A stream has none ahead of it.
        let step = step.filter(|step| {
            let ahead = 1..=(3 * step.abs()).max(WHOLE_AFTER);
            history.iter().filter(|&old| ahead.contains(&((old - at) * step.signum()))).count() < 3
        });
        if self.history.len() == HISTORY {
            self.history.remove(0);
        }
        self.history.push(at);
        self.strays += 1;
        let (step, stride) = (step?, step.filter(|_| dense.is_none()).map(isize::abs));
        Some(self.start(offset, step < 0, stride, 2 * step.abs(), write, limits))
    }

    /// Whether the latest misses have all been strays.
    pub fn looks_random(&self) -> bool {
        self.strays - self.strays_when_streaming > STRIDE_HISTORY as u64
    }

    /// Whether enough of the latest stray misses were in the extent of `offset` to have taken as long as
    /// loading all of it would. That takes twice as many if it would `displace` other data.
    pub fn is_burst(&self, offset: usize, displace: bool) -> bool {
        let recent = self.history.iter().rev().take(BURST);
        let inside = recent.filter(|&&old| old as usize / EXTENT == offset / EXTENT).count();
        inside >= if displace { BURST } else { BURST / 2 }
    }

    /// The bytes that moving streams have read ahead or are not yet done with.
    pub fn in_use(&self, now: u64) -> usize {
        let bytes = |stream: &Stream| {
            let reach = stream.frontier - stream.passed;
            let held = stream.stride.map_or(reach, |stride| reach / stride * self.page);
            (stream.is_long() && !stream.speed.has_stopped(reach, now)).then_some(held as usize)
        };
        self.streams.iter().filter_map(bytes).sum()
    }

    /// Whether stream number `stream` is still short of the end of `range`.
    pub fn awaits(&self, stream: u32, range: &Range<usize>) -> bool {
        let width = range.len() as isize;
        let end = |backward| mirror(range.start as isize, width, backward) + width;
        self.streams.iter().rev().any(|known| known.number == stream && known.position < end(known.backward))
    }

    /// Starts a dense stream at full speed, when there is other evidence for it.
    pub fn assume(&mut self, offset: usize, backward: bool, write: bool, limits: Limits) -> Progress {
        self.start(offset, backward, None, EXTENT as isize, write, limits)
    }

    fn start(
        &mut self,
        offset: usize,
        backward: bool,
        stride: Option<isize>,
        run: isize,
        write: bool,
        limits: Limits,
    ) -> Progress {
        if self.streams.len() == MOST_STREAMS {
            self.streams.remove(0);
        }
        self.started = self.started.wrapping_add(1);
        let at = place(offset, self.page, backward);
        let mut stream = Stream {
            number: self.started,
            backward,
            stride,
            origin: at - run,
            passed: at,
            position: at,
            frontier: at + stride.unwrap_or(self.page),
            whole: false,
            writes: false,
            seen: self.strays,
            speed: Speed { bytes: run as u64, time: 0, moved_at: limits.now },
        };
        let progress = stream.advance(offset, self.page, write, limits);
        self.streams.push(stream);
        progress
    }
}

/// Turns the start of `width` bytes into a place, or back.
fn mirror(start: isize, width: isize, backward: bool) -> isize {
    if backward { -(start + width) } else { start }
}

fn place(offset: usize, page: isize, backward: bool) -> isize {
    mirror(offset as isize, page, backward)
}

fn round_down(value: isize, unit: isize) -> isize {
    value - value.rem_euclid(unit)
}

impl Stream {
    fn is_long(&self) -> bool {
        self.position - self.origin >= self.stride.map_or(WHOLE_AFTER, |stride| MOST_STRIDES_AHEAD * stride)
    }

    fn expects(&self, offset: usize, page: isize, strays: u64) -> bool {
        let at = place(offset, page, self.backward);
        match self.stride {
            Some(stride) => {
                (self.position..=self.frontier).contains(&at) && (at - self.position) % stride == 0
            }
            None => {
                // A window of extents is wide enough for random faults to keep a dead stream walking.
                let plausible =
                    !self.whole || at.rem_euclid(EXTENT as isize) < 16 * page || strays - self.seen < 4;
                (self.position..self.frontier + DENSE_STRIDE * page).contains(&at) && plausible
            }
        }
    }

    fn advance(&mut self, offset: usize, page: isize, write: bool, limits: Limits) -> Progress {
        let before = std::mem::replace(&mut self.position, place(offset, page, self.backward));
        self.writes |= write;
        let lead = self.speed.lead_after(self.position - before, limits.now);
        let most = lead.max(limits.slow_window).min(limits.window);
        let (run, most) = (self.position - self.origin, (most as isize).max(page));
        let (passed, wanted, marker_every) = match self.stride {
            Some(stride) => self.advance_strided(stride, page, (2 * run / stride).min(most / page)),
            None => {
                let whole = limits.whole && run >= WHOLE_AFTER && most >= EXTENT as isize;
                self.advance_dense(page, whole, run, most)
            }
        };
        Progress {
            is_long: self.is_long(),
            stream: self.number,
            passed,
            wanted,
            marker_every,
            whole: self.whole,
            writes: self.writes,
        }
    }

    fn advance_strided(&mut self, stride: isize, page: isize, steps: isize) -> (Walk, Walk, usize) {
        let steps = steps.min(MOST_STRIDES_AHEAD);
        let passed = self.walk(self.passed..self.position - stride, stride, page);
        let first = self.frontier.max(self.position + stride);
        let wanted = self.walk(first..self.position + (steps + 1) * stride, stride, page);
        self.passed += passed.count as isize * stride;
        self.frontier = first + wanted.count as isize * stride;
        (passed, wanted, (steps as usize / 2).max(1))
    }

    fn advance_dense(&mut self, page: isize, whole: bool, run: isize, most: isize) -> (Walk, Walk, usize) {
        let small = (1 << run.min(most / 2).clamp(1, LONGEST_RUN as isize).ilog2()).max(page);
        let granule = if whole { EXTENT as isize } else { small };
        let window = (2 * run)
            .min(QUICK_WINDOW)
            .max(run / 8)
            .min(most)
            .min(if whole { most } else { 4 * granule })
            .max(granule);
        let here = round_down(self.position, granule);
        // On turning whole, the extent that the stream is in gets merged too.
        let first = if whole && !self.whole { here } else { round_down(self.frontier, granule).max(here) };
        let wanted = self.walk(first..here + granule + round_down(window, granule), granule, granule);
        self.frontier = self.frontier.max(first + wanted.count as isize * granule);
        self.whole = whole;

        // Programs look back a little, so the granule before this one is not done with yet.
        let behind = (here - granule - self.passed).max(0);
        let passed = self.walk(self.passed..self.passed + behind, behind.max(1), behind);
        self.passed += behind;
        (passed, wanted, if whole { (window / granule / 4).max(1) as usize } else { 1 })
    }

    fn walk(&self, places: Range<isize>, step: isize, width: isize) -> Walk {
        Walk {
            next: mirror(places.start, width, self.backward),
            step: if self.backward { -step } else { step },
            width: width as usize,
            count: places.len().div_ceil(step as usize),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const PAGE: usize = 4096;
    const LEN: usize = 1 << 32;

    fn limits(window: usize, whole: bool, span: usize) -> Limits {
        Limits { window, slow_window: window, now: 0, whole, span }
    }

    /// Plays accesses against a pager with no eviction. Returns the misses and the pages read ahead.
    fn play(pages: impl Iterator<Item = usize>, whole: bool) -> (usize, usize) {
        let (mut streams, limits) = (Streams::new(PAGE), limits(16 << 20, whole, LEN));
        let (mut is_marker, mut misses, mut ahead) = (HashMap::new(), 0, 0);
        for offset in pages.map(|page| page * PAGE) {
            let progress = match is_marker.insert(offset, false) {
                Some(false) => continue,
                Some(true) => streams.follow(offset, false, limits),
                None => {
                    misses += 1;
                    streams.follow(offset, false, limits).or_else(|| streams.detect(offset, false, limits))
                }
            };
            let Some(Progress { mut wanted, marker_every, .. }) = progress else { continue };
            while let Some(range) = wanted.current(&(0..LEN)) {
                let marked = (range.start / wanted.step.unsigned_abs()).is_multiple_of(marker_every);
                let leading = if wanted.step < 0 { range.end.wrapping_sub(PAGE) } else { range.start };
                for offset in range.step_by(PAGE) {
                    is_marker.entry(offset).or_insert_with(|| {
                        ahead += 1;
                        marked && offset == leading
                    });
                }
                wanted.advance();
            }
        }
        (misses, ahead)
    }

    #[test]
    fn streams_stop_missing_once_recognised() {
        for whole in [true, false] {
            assert_eq!(play(100..50_000, whole).0, 3, "forward");
            assert_eq!(play((100..50_000).rev(), whole).0, 3, "backward");
            assert_eq!(play((7..900_000).step_by(101), whole).0, 4, "strided");
            assert_eq!(play((7..900_000).step_by(101).rev(), whole).0, 4, "strided backward");
        }
    }

    #[test]
    fn a_stream_holds_only_what_its_speed_calls_for() {
        let (mut streams, mut now) = (Streams::new(PAGE), 0);
        let mut offsets = (0..LEN).step_by(PAGE);
        let mut held_at = |bytes_a_second: u64| {
            for offset in offsets.by_ref().take(2 * bytes_a_second as usize / PAGE) {
                now += 1_000_000_000 * PAGE as u64 / bytes_a_second;
                let limits = Limits { slow_window: 256 << 10, now, ..limits(16 << 20, true, LEN) };
                streams.follow(offset, false, limits).or_else(|| streams.detect(offset, false, limits));
            }
            (streams.in_use(now), streams.in_use(now + SPEED_MEMORY))
        };
        assert_eq!(held_at(4 << 20), (512 << 10, 0));
        assert_eq!(held_at(1 << 30), (20 << 20, 0));
    }

    #[test]
    fn interleaved_streams_are_told_apart() {
        let pages = (0..10_000).flat_map(|step| [step, 100_003 - step, 200_017 + step, 300_000 + 37 * step]);
        assert_eq!(play(pages, true).0, 3 + 3 + 3 + 4);
    }

    #[test]
    fn random_access_is_not_read_ahead() {
        let mut random = fastrand::Rng::with_seed(1);
        let (misses, ahead) = play((0..50_000).map(|_| random.usize(..LEN / PAGE)), true);
        assert!(ahead < misses / 1000, "{ahead} pages read ahead for {misses} misses");
    }

    #[test]
    fn random_misses_in_one_extent_of_a_long_region_rarely_look_like_a_stream() {
        let (mut streams, mut random) = (Streams::new(PAGE), fastrand::Rng::with_seed(1));
        let limits = limits(16 << 20, true, LEN);
        let offsets = (0..10_000).map(|_| EXTENT + random.usize(..EXTENT / PAGE) * PAGE);
        let started = offsets.filter_map(|at| streams.detect(at, false, limits)).count();
        assert!(started < 200, "{started} streams");
    }

    #[test]
    fn random_misses_in_a_short_region_rarely_look_like_a_stream() {
        let (mut streams, mut random) = (Streams::new(PAGE), fastrand::Rng::with_seed(1));
        let limits = limits(1 << 20, false, 1024 * PAGE);
        let offsets = (0..20_000).map(|_| random.usize(..1024) * PAGE);
        let progress = offsets
            .filter_map(|at| streams.follow(at, false, limits).or_else(|| streams.detect(at, false, limits)));
        let ahead: usize =
            progress.map(|progress| progress.wanted.count * progress.wanted.width / PAGE).sum();
        assert!(ahead < 1000, "{ahead} pages read ahead");
    }
}
