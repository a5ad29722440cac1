//! The form for integers in a narrow range: each takes only the bits that the range needs.
//!
//! The halves of a word have separate ranges, which serves integers of 32 bits and of 64 alike. Each group
//! of words is its two [`Range`]s followed by the bits, so an outlier spoils only its group.

use super::word::Word;

const GROUP_WORDS: usize = 64;
type Group = [Word; GROUP_WORDS];

/// A word's bits begin anywhere in a byte, and must come in one load.
const MOST_BITS: u32 = 56;
const RANGE_BYTES: usize = 5;
/// The groups in a block of 64 KiB.
const MOST_GROUPS: usize = 128;

/// The values of one half of a group's words.
#[derive(Clone, Copy, Default)]
struct Range {
    least: i32,
    bits: u8,
}

impl Range {
    fn between(least: i32, most: i32) -> Self {
        let bits = u32::BITS - most.abs_diff(least).leading_zeros();
        Self { least, bits: bits as u8 }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (&[bits, least @ ..], rest) = bytes.split_first_chunk::<RANGE_BYTES>()?;
        *bytes = rest;
        (bits <= 32).then_some(Self { least: i32::from_le_bytes(least), bits })
    }

    fn write(self, out: &mut [u8]) {
        out[0] = self.bits;
        out[1..RANGE_BYTES].copy_from_slice(&self.least.to_le_bytes());
    }

    fn offset(self, value: i32) -> u64 {
        u64::from(value.wrapping_sub(self.least) as u32)
    }

    /// The value whose offset is in the low end of `bits`.
    fn value(self, bits: u64) -> u64 {
        let offset = bits & ((1 << self.bits) - 1);
        u64::from((offset as u32).wrapping_add_signed(self.least))
    }
}

/// Returns the length. `out` is left alone unless that is less than `to_beat`.
pub fn encode(block: &[u8], to_beat: usize, out: &mut [u8]) -> Option<usize> {
    if !block.len().is_multiple_of(size_of::<Group>()) {
        return None;
    }
    let (groups, _) = block.as_chunks().0.as_chunks::<GROUP_WORDS>();
    let mut all_ranges = [[Range::default(); 2]; MOST_GROUPS];
    let all_ranges = all_ranges.get_mut(..groups.len())?;
    let mut len = 0;
    for (group, ranges) in groups.iter().zip(&mut *all_ranges) {
        *ranges = ranges_of(group);
        len += 2 * RANGE_BYTES + packed_len(*ranges)?;
        if len >= to_beat {
            return None;
        }
    }
    let mut at = 0;
    for (group, ranges) in groups.iter().zip(all_ranges) {
        at += pack(group, *ranges, &mut out[at..]);
    }
    Some(len)
}

/// `None` unless `bytes` are those of a whole `block`.
pub fn decode(mut bytes: &[u8], block: &mut [u8]) -> Option<()> {
    if !block.len().is_multiple_of(size_of::<Group>()) {
        return None;
    }
    for group in block.as_chunks_mut().0.as_chunks_mut().0 {
        let ranges = [Range::read(&mut bytes)?, Range::read(&mut bytes)?];
        let packed = bytes.split_off(..packed_len(ranges)?)?;
        unpack(packed, ranges, group);
    }
    bytes.is_empty().then_some(())
}

fn ranges_of(group: &Group) -> [Range; 2] {
    // Four lanes fill a vector register. The even ones are low halves.
    let mut least = [i32::MAX; 4];
    let mut most = [i32::MIN; 4];
    let (halves, _) = group.as_flattened().as_chunks();
    for lanes in halves.as_chunks::<4>().0 {
        for lane in 0..4 {
            let value = i32::from_le_bytes(lanes[lane]);
            least[lane] = least[lane].min(value);
            most[lane] = most[lane].max(value);
        }
    }
    [0, 1].map(|half| Range::between(least[half].min(least[half + 2]), most[half].max(most[half + 2])))
}

/// `None` if the ranges are too wide for this form.
fn packed_len([low, high]: [Range; 2]) -> Option<usize> {
    let bits = u32::from(low.bits + high.bits);
    (bits <= MOST_BITS).then_some(bits as usize * GROUP_WORDS / 8)
}

/// Returns the length. It may write a word beyond that.
fn pack(group: &Group, [low, high]: [Range; 2], out: &mut [u8]) -> usize {
    low.write(out);
    high.write(&mut out[RANGE_BYTES..]);
    let mut at = 2 * RANGE_BYTES;
    let mut pending = 0;
    let mut pending_bits = 0;
    for word in group {
        let word = u64::from_le_bytes(*word);
        let offsets = low.offset(word as i32) | high.offset((word >> 32) as i32) << low.bits;
        pending |= offsets << pending_bits;
        pending_bits += usize::from(low.bits + high.bits);
        out[at..at + 8].copy_from_slice(&u64::to_le_bytes(pending));
        at += pending_bits / 8;
        pending >>= pending_bits / 8 * 8;
        pending_bits %= 8;
    }
    at
}

fn unpack(packed: &[u8], [low, high]: [Range; 2], group: &mut Group) {
    // The last loads reach beyond the packed bytes.
    let mut padded = [0; size_of::<Group>() + 8];
    padded[..packed.len()].copy_from_slice(packed);
    for (index, word) in group.iter_mut().enumerate() {
        let bit = index * usize::from(low.bits + high.bits);
        let at = bit / 8 % size_of::<Group>();
        let loaded = padded[at..].first_chunk().expect("a word of padding follows");
        let offsets = u64::from_le_bytes(*loaded) >> (bit % 8);
        *word = (low.value(offsets) | high.value(offsets >> low.bits) << 32).to_le_bytes();
    }
}
