//! Stores one byte for each word of a piece, where most are zero or the same as in an earlier record.
//!
//! After a byte for the kind, the zeros are left out twice over: from the column, and from its masks.

use crate::codec::sparse;
use crate::codec::word::PIECE_WORDS;

type Column = [u8; PIECE_WORDS];

const MASKS: usize = PIECE_WORDS / 8;
const TOP_MASKS: usize = MASKS / 8;
pub const LONGEST: usize = 1 + TOP_MASKS + MASKS + PIECE_WORDS;

/// All zeros. Nothing follows.
const EMPTY: u8 = 0;
const PLAIN: u8 = 1;
/// Each byte is XORed with the one a [`lag`] before it.
const CHANGES: u8 = 2;

/// A whole number of records, and long enough for the bytes to be restored eight at a time.
fn lag(stride: u8) -> usize {
    8_usize.next_multiple_of(usize::from(stride.max(1)))
}

/// Returns the length. It may write a word beyond that.
pub fn encode(column: &Column, stride: u8, out: &mut [u8]) -> usize {
    let masks = masks_of(column);
    let plain_len = sparse::kept_len(&masks);
    if plain_len == 0 {
        out[0] = EMPTY;
        return 1;
    }
    let mut changes = *column;
    for (change, earlier) in changes[lag(stride)..].iter_mut().zip(column) {
        *change ^= earlier;
    }
    let change_masks = masks_of(&changes);
    if sparse::kept_len(&change_masks) < plain_len {
        write(CHANGES, &changes, &change_masks, out)
    } else {
        write(PLAIN, column, &masks, out)
    }
}

fn masks_of(column: &Column) -> [u8; MASKS] {
    let mut masks = [0; MASKS];
    sparse::find_masks(column.as_chunks().0, &mut masks);
    masks
}

fn write(kind: u8, column: &Column, masks: &[u8; MASKS], out: &mut [u8]) -> usize {
    let mut top_masks = [0; TOP_MASKS];
    sparse::find_masks(masks.as_chunks().0, &mut top_masks);
    out[0] = kind;
    out[1..=TOP_MASKS].copy_from_slice(&top_masks);
    let mut len = 1 + TOP_MASKS;
    len += sparse::squeeze(masks.as_chunks().0, &top_masks, &mut out[len..]);
    len += sparse::squeeze(column.as_chunks().0, masks, &mut out[len..]);
    len
}

/// Fills a `column` of zeros from the front of `bytes`. `None` if they are damaged.
pub fn decode(bytes: &mut &[u8], stride: u8, column: &mut Column) -> Option<()> {
    let kind = *bytes.split_off_first()?;
    match kind {
        EMPTY => return Some(()),
        PLAIN | CHANGES => {}
        _ => return None,
    }
    let top_masks = bytes.split_off(..TOP_MASKS)?;
    let mut masks = [0; MASKS];
    sparse::spread(bytes, top_masks, masks.as_chunks_mut().0)?;
    sparse::spread(bytes, &masks, column.as_chunks_mut().0)?;
    if kind == CHANGES {
        undo_changes(column, lag(stride));
    }
    Some(())
}

fn undo_changes(column: &mut Column, lag: usize) {
    let eight = |column: &Column, at: usize| {
        u64::from_le_bytes(*column[at..].first_chunk().expect("the loop stops short of the end"))
    };
    let mut at = lag;
    while at + 8 <= PIECE_WORDS {
        let restored = eight(column, at) ^ eight(column, at - lag);
        column[at..at + 8].copy_from_slice(&restored.to_le_bytes());
        at += 8;
    }
    for at in at..PIECE_WORDS {
        column[at] ^= column[at - lag];
    }
}
