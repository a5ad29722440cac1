//! Finds the length of a piece's records, from a sample.

use crate::codec::sparse::count_bytes;
use crate::codec::word::Piece;

pub const LONGEST_STRIDE: u8 = 64;
const STEPS: u8 = 0x80;

/// The words at which the sample's windows begin. Uneven gaps keep them on different fields of a record.
const WINDOWS: [usize; 4] = [77, 210, 349, 488];
const WINDOW_WORDS: usize = 8;
const WINDOW_BYTES: usize = 8 * WINDOW_WORDS;
/// A stride must predict this many bytes of the sample, which is an eighth.
const LEAST_MATCHES: u32 = 32;
/// Pointers and integers put more zero bytes than this in the sample.
const FEW_ZEROS: u32 = 8;
/// Noise gives the sample's 32 words about 30 different top bytes, and floats give them a handful.
const MANY_TOP_BYTES: usize = 24;

/// How the words that have no link are predicted.
#[derive(Clone, Copy, Default)]
pub struct Pattern {
    /// The distance in words to the same field of the previous record. Zero predicts zeros.
    pub stride: u8,
    /// Whether a field that has twice grown by the same amount is expected to do so again.
    pub steps: bool,
}

impl Pattern {
    /// `None` if no stride predicts much.
    pub fn find(piece: &Piece) -> Option<Self> {
        let bytes = piece.as_flattened();
        let zeros = count_matches(bytes, |_| &[0; WINDOW_BYTES]);
        if zeros < FEW_ZEROS && is_text_or_noise(piece) {
            return None;
        }
        // Chance favours one of many strides, and zeros are the fastest to decode.
        let mut most = zeros + zeros / 32;
        let mut stride = 0;
        for candidate in 1..=LONGEST_STRIDE {
            let matches = count_matches(bytes, |start| window(bytes, start - usize::from(candidate)));
            // The first record has no prediction, so a long stride has to make up for it.
            let matches = matches.saturating_sub(u32::from(candidate / 4));
            if matches > most {
                most = matches;
                stride = candidate;
            }
        }
        (most >= LEAST_MATCHES).then(|| Self { stride, steps: stride != 0 && do_steps_pay(piece, stride) })
    }

    pub fn to_byte(self) -> u8 {
        if self.steps { self.stride | STEPS } else { self.stride }
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        let stride = byte & !STEPS;
        (stride <= LONGEST_STRIDE).then_some(Self { stride, steps: byte & STEPS != 0 })
    }
}

/// What to add to a field's `last` value, given the two before that.
pub fn step(last: u64, second: u64, third: u64) -> u64 {
    let step = last.wrapping_sub(second);
    std::hint::select_unpredictable(step == second.wrapping_sub(third), step, 0)
}

fn sample() -> impl Iterator<Item = usize> {
    WINDOWS.into_iter().flat_map(|start| start..start + WINDOW_WORDS)
}

fn is_text_or_noise(piece: &Piece) -> bool {
    if sample().all(|index| piece[index].is_ascii()) {
        return true;
    }
    let mut is_seen = [false; 256];
    let is_new = |&index: &usize| !std::mem::replace(&mut is_seen[usize::from(piece[index][7])], true);
    sample().filter(is_new).count() >= MANY_TOP_BYTES
}

fn window(bytes: &[u8], word: usize) -> &[u8; WINDOW_BYTES] {
    bytes[8 * word..].first_chunk().expect("a window is inside the piece")
}

/// The number of the sample's bytes that equal their prediction.
#[inline(always)]
fn count_matches<'a>(bytes: &[u8], predict: impl Fn(usize) -> &'a [u8; WINDOW_BYTES]) -> u32 {
    // Counting in the lanes of one vector register leaves a single sum for the end.
    let mut lanes = [0_u8; 16];
    for start in WINDOWS {
        let actual = window(bytes, start).as_chunks::<16>().0;
        let predicted = predict(start).as_chunks::<16>().0;
        for (actual, predicted) in actual.iter().zip(predicted) {
            for lane in 0..16 {
                lanes[lane] = lanes[lane].wrapping_add(u8::from(actual[lane] == predicted[lane]));
            }
        }
    }
    lanes.iter().fold(0, |sum, &lane| sum.wrapping_add(u32::from(lane)))
}

/// Steps make decoding slower, so they must save a few bytes of the sample.
fn do_steps_pay(piece: &Piece, stride: u8) -> bool {
    let mut without = 0;
    let mut with = 0;
    for index in sample() {
        let back = |records: usize| {
            let earlier = index.checked_sub(records * usize::from(stride));
            earlier.map_or(0, |earlier| u64::from_le_bytes(piece[earlier]))
        };
        let stepped = back(1).wrapping_add(step(back(1), back(2), back(3)));
        without += count_bytes(back(0) ^ back(1));
        with += count_bytes(back(0) ^ stepped);
    }
    with + 2 <= without
}
