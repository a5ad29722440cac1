//! Leaves the zero bytes out of words. A word's *mask* has a bit for each byte that is not zero.
//!
//! Every processor gives the same bytes.

mod loops;
mod portable;
#[cfg(target_arch = "x86_64")]
mod ssse3;

use super::word::Word;
pub use portable::count_bytes;

/// Calls the fastest version of a function that this processor has.
macro_rules! fastest {
    ($function:ident($($argument:expr),*)) => {{
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("ssse3") && is_x86_feature_detected!("popcnt") {
            // SAFETY: the processor has the two features that the function is compiled for.
            return unsafe { ssse3::$function($($argument),*) };
        }
        portable::$function($($argument),*)
    }};
}

/// Gives each of an even number of words its mask.
pub fn find_masks(words: &[Word], masks: &mut [u8]) {
    fastest!(find_masks(words, masks))
}

/// The number of bytes that words with these `masks` keep.
pub fn kept_len(masks: &[u8]) -> usize {
    fastest!(kept_len(masks))
}

/// Writes the bytes that are not zero, and returns their number. It may write a word beyond them.
pub fn squeeze(words: &[Word], masks: &[u8], out: &mut [u8]) -> usize {
    fastest!(squeeze(words, masks, out))
}

/// Undoes [`squeeze`], taking from the front of `bytes`. `None` if they are too few.
pub fn spread(bytes: &mut &[u8], masks: &[u8], words: &mut [Word]) -> Option<()> {
    fastest!(spread(bytes, masks, words))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mask_gives_the_same_bytes_on_every_processor() {
        let masks = Vec::from_iter(0..=u8::MAX);
        let byte = |mask: u8, at: usize| if mask >> at & 1 == 1 { fastrand::u8(1..) } else { 0 };
        let words = Vec::from_iter(masks.iter().map(|&mask| std::array::from_fn(|at| byte(mask, at))));
        let kept = Vec::from_iter(words.as_flattened().iter().copied().filter(|&byte| byte != 0));

        for find_masks in [find_masks, portable::find_masks] {
            let mut found = [0; 256];
            find_masks(&words, &mut found);
            assert_eq!(found[..], masks);
        }
        for kept_len in [kept_len, portable::kept_len] {
            assert_eq!(kept_len(&masks), kept.len());
        }
        for squeeze in [squeeze, portable::squeeze] {
            let mut out = [0; 2048];
            let len = squeeze(&words, &masks, &mut out);
            assert_eq!(out[..len], kept);
        }
        for spread in [spread, portable::spread] {
            let mut back = [[1; 8]; 256];
            assert_eq!(spread(&mut &kept[..], &masks, &mut back), Some(()));
            assert_eq!(back[..], words);
            assert_eq!(spread(&mut &kept[1..], &masks, &mut back), None);
        }
    }
}
