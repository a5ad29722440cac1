//! Turns words into residues and back.

use std::hint::select_unpredictable;

use super::pattern::{LONGEST_STRIDE, Pattern, step};
use crate::codec::word::{PIECE_WORDS, Piece};

/// Zeros come before the first word, so that any distance of one byte leads somewhere.
pub const START: usize = 256;
const _: () = assert!(3 * LONGEST_STRIDE as usize <= START);

/// The words of a piece, from [`START`] on.
pub type History = [u64; START + PIECE_WORDS];

pub fn boxed() -> Box<History> {
    vec![0; START + PIECE_WORDS].try_into().expect("it has the length of a history")
}

/// Puts the `piece` in the `history`, and gives each word its residue as if it had no link.
pub fn subtract(piece: &Piece, pattern: Pattern, history: &mut History, residues: &mut Piece) {
    for (slot, word) in history[START..].iter_mut().zip(piece) {
        *slot = u64::from_le_bytes(*word);
    }
    let back = |records: usize| &history[START - records * usize::from(pattern.stride)..][..PIECE_WORDS];
    let [words, last, second, third] = [0, 1, 2, 3].map(back);
    if pattern.stride == 0 {
        *residues = *piece;
    } else if pattern.steps {
        for index in 0..PIECE_WORDS {
            let predicted = last[index].wrapping_add(step(last[index], second[index], third[index]));
            residues[index] = (words[index] ^ predicted).to_le_bytes();
        }
    } else {
        for index in 0..PIECE_WORDS {
            residues[index] = (words[index] ^ last[index]).to_le_bytes();
        }
    }
}

/// Turns the residues in `piece` into words.
pub fn restore(piece: &mut Piece, pattern: Pattern, links: &[u8; PIECE_WORDS]) {
    if pattern.stride == 0 && links.iter().fold(0, |any, link| any | link) == 0 {
        return;
    }
    // A distance of zero finds the word's own slot, which is still zero.
    let mut history: History = [0; START + PIECE_WORDS];
    let distances = links.map(|link| if link == 0 { pattern.stride } else { link });
    if pattern.steps {
        // The bound lets the compiler drop its checks from the loop.
        let stride = usize::from(pattern.stride.min(LONGEST_STRIDE));
        for index in 0..PIECE_WORDS {
            let at = START + index;
            let base = history[at - usize::from(distances[index])];
            let step = step(base, history[at - 2 * stride], history[at - 3 * stride]);
            let predicted = base.wrapping_add(select_unpredictable(links[index] == 0, step, 0));
            history[at] = u64::from_le_bytes(piece[index]) ^ predicted;
        }
    } else {
        for index in 0..PIECE_WORDS {
            let at = START + index;
            history[at] = u64::from_le_bytes(piece[index]) ^ history[at - usize::from(distances[index])];
        }
    }
    for (word, restored) in piece.iter_mut().zip(&history[START..]) {
        *word = restored.to_le_bytes();
    }
}
