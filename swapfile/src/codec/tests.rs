use fastrand::Rng;

use super::*;

const SIZES: [usize; 5] = [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10];

/// A kind of data, the form that it should take, and the most that it should keep of each 100 bytes.
struct Kind {
    name: &'static str,
    make: fn(&mut Rng, usize) -> Vec<u8>,
    form: u8,
    percent: usize,
}

const KINDS: [Kind; 11] = [
    Kind { name: "zeros", make: |_, len| vec![0; len], form: WORDS, percent: 1 },
    Kind { name: "counting", make: |_, len| words(len, |at| at * 1_000_003), form: WORDS, percent: 5 },
    Kind { name: "records", make: records, form: WORDS, percent: 12 },
    Kind { name: "pointers", make: pointers, form: WORDS, percent: 35 },
    Kind { name: "hash table", make: hash_table, form: WORDS, percent: 62 },
    Kind { name: "noise, then a constant", make: noise_then_constant, form: WORDS, percent: 25 },
    Kind { name: "int64", make: |rng, len| words(len, |_| rng.u64(..1 << 20)), form: NARROW, percent: 34 },
    Kind { name: "int32", make: signed_integers, form: NARROW, percent: 65 },
    Kind { name: "text", make: text, form: LZ4, percent: 50 },
    Kind { name: "strings among zeros", make: strings_among_zeros, form: LZ4, percent: 35 },
    Kind { name: "odd period", make: odd_period, form: LZ4, percent: 10 },
];

fn words(len: usize, word: impl FnMut(u64) -> u64) -> Vec<u8> {
    (0..len as u64 / 8).map(word).flat_map(u64::to_le_bytes).collect()
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    words(len, |_| rng.u64(..))
}

fn records(rng: &mut Rng, len: usize) -> Vec<u8> {
    words(len, |at| [0x5555_1234_5678, 0x7F00_0000_0000 + at * 8, 1, rng.u64(..256), 0][at as usize % 5])
}

fn pointers(rng: &mut Rng, len: usize) -> Vec<u8> {
    let targets = [(); 12].map(|()| rng.u64(..1 << 47));
    words(len, |_| targets[rng.usize(..targets.len())])
}

fn hash_table(rng: &mut Rng, len: usize) -> Vec<u8> {
    words(len, |_| if rng.bool() { rng.u64(..) } else { 0 })
}

fn noise_then_constant(rng: &mut Rng, len: usize) -> Vec<u8> {
    words(len, |at| if at % 512 < 113 { rng.u64(..) } else { 7 })
}

fn signed_integers(rng: &mut Rng, len: usize) -> Vec<u8> {
    (0..len / 4).flat_map(|_| rng.i32(-500_000..500_000).to_le_bytes()).collect()
}

fn text(rng: &mut Rng, len: usize) -> Vec<u8> {
    let phrases = ["a page leaves ", "the budget ", "and comes back ", "when it is touched. "];
    std::iter::repeat_with(|| phrases[rng.usize(..4)].bytes()).flatten().take(len).collect()
}

fn strings_among_zeros(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut block = text(rng, len);
    block.chunks_mut(64).for_each(|slot| slot[..16].fill(0));
    block
}

fn odd_period(_: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

/// Records of any length, whose fields are constant, stepping, copied or random in any of their bits.
fn random_records(rng: &mut Rng, len: usize) -> Vec<u8> {
    let stride = rng.usize(1..80);
    let kinds = rng.u8(1..6);
    let field = |rng: &mut Rng| (rng.u8(..kinds), rng.u64(..), rng.u64(..) >> rng.u32(..64));
    let fields = Vec::from_iter((0..stride).map(|_| field(rng)));
    let mut made: Vec<u64> = Vec::new();
    for at in 0..len / 8 {
        let (kind, base, bits) = fields[at % stride];
        made.push(match kind {
            0 => base ^ rng.u64(..) & bits,
            1 => base.wrapping_add(bits.wrapping_mul(at as u64)),
            2 => 0,
            3 => made.get(rng.usize(..=at)).copied().unwrap_or(u64::MAX),
            _ => base,
        });
    }
    words(len, |at| made[at as usize])
}

/// Compresses `block` however long that makes it, and checks what comes back.
fn round_trip(compressor: &mut Compressor, block: &[u8]) -> Vec<u8> {
    let bytes = compressor.compress(block, usize::MAX).unwrap().to_vec();
    let mut back = vec![0xA5; block.len()];
    assert!(decompress(&bytes, &mut back));
    assert!(back == block, "form {} gave other bytes", bytes[0]);
    bytes
}

#[test]
fn each_kind_of_data_takes_its_form_at_every_size() {
    let mut rng = Rng::with_seed(1);
    for size in SIZES {
        for Kind { name, make, form, percent } in KINDS {
            let bytes = round_trip(&mut Compressor::default(), &make(&mut rng, size));
            assert_eq!(bytes[0], form, "{name} in {size}");
            assert!(bytes.len() * 100 <= size * percent, "{name} in {size} took {}", bytes.len());
        }
    }
}

#[test]
fn noise_does_not_compress() {
    let mut rng = Rng::with_seed(2);
    let mut compressor = Compressor::default();
    for size in SIZES {
        let block = noise(&mut rng, size);
        assert_eq!(compressor.compress(&block, size), None);
        round_trip(&mut compressor, &block);
    }
}

#[test]
fn the_limit_is_exact() {
    let mut compressor = Compressor::default();
    for kind in KINDS {
        let block = (kind.make)(&mut Rng::with_seed(3), 4096);
        let bytes = round_trip(&mut compressor, &block);
        assert_eq!(compressor.compress(&block, bytes.len()), Some(&bytes[..]));
        assert_eq!(compressor.compress(&block, bytes.len() - 1), None);
    }
}

#[test]
fn mixed_blocks_come_back_and_compress_alike_whatever_came_before() {
    let mut compressor = Compressor::default();
    for seed in 0..4000 {
        let rng = &mut Rng::with_seed(seed);
        let size = if seed % 16 == 0 { SIZES[rng.usize(..SIZES.len())] } else { 4096 };
        let mut block = random_records(rng, size);
        for _ in 0..rng.usize(..3) {
            let make = KINDS.get(rng.usize(..=KINDS.len())).map_or(noise as _, |kind| kind.make);
            let start = rng.usize(..size);
            let len = rng.usize(..=size - start);
            block[start..][..len].copy_from_slice(&make(rng, size)[..len]);
        }
        let bytes = round_trip(&mut compressor, &block);
        assert!(Compressor::default().compress(&block, usize::MAX) == Some(&bytes), "seed {seed}");
    }
}

#[test]
fn integers_come_back_from_ranges_of_every_width() {
    let mut rng = Rng::with_seed(4);
    let mut out = vec![0; 8192];
    for (low, high) in (0..=32).flat_map(|low| (0..=32).map(move |high| (low, high))) {
        let mut half = |bits: u32| u64::from((rng.u64(..1 << bits) as u32).wrapping_add_signed(i32::MIN));
        let block = words(4096, |_| half(low) | half(high) << 32);
        let len = narrow::encode(&block, 4096, &mut out);
        assert_eq!(len.is_some(), low + high <= 56);
        if let Some(len) = len {
            let mut back = vec![0xA5; 4096];
            assert_eq!(narrow::decode(&out[..len], &mut back), Some(()));
            assert!(back == block, "{low} and {high} bits");
        }
    }
}

#[test]
fn blocks_of_other_sizes_come_back() {
    let mut compressor = Compressor::default();
    for size in [0, 1, 7, 512, 4095, 4104, 12 << 10, 128 << 10] {
        for kind in KINDS {
            round_trip(&mut compressor, &(kind.make)(&mut Rng::with_seed(5), 128 << 10)[..size]);
        }
    }
}

#[test]
fn bytes_of_the_wrong_length_or_form_are_refused() {
    let mut rng = Rng::with_seed(6);
    let mut block = vec![0; 8192];
    for Kind { name, make, .. } in KINDS {
        let mut bytes = round_trip(&mut Compressor::default(), &make(&mut rng, 8192));
        for len in 0..bytes.len() {
            assert!(!decompress(&bytes[..len], &mut block), "{name} cut to {len}");
        }
        for size in [0, 4096, 8191, 8200, 16384] {
            assert!(!decompress(&bytes, &mut vec![0; size]), "{name} into {size}");
        }
        assert!(!decompress(&[&bytes[..], &[1]].concat(), &mut block), "{name} with one more byte");
        for form in [0, 4, u8::MAX] {
            bytes[0] = form;
            assert!(!decompress(&bytes, &mut block), "{name} as form {form}");
        }
    }
}

#[test]
fn damaged_bytes_never_panic() {
    let mut rng = Rng::with_seed(7);
    let mut block = vec![0; 4096];
    for kind in KINDS {
        let bytes = round_trip(&mut Compressor::default(), &(kind.make)(&mut rng, 4096));
        for _ in 0..10_000 {
            let mut damaged = bytes.clone();
            for _ in 0..rng.usize(1..4) {
                // The headers are at the front.
                let at = rng.usize(..bytes.len()) >> rng.u32(..10);
                damaged[at] = rng.u8(..) >> rng.u32(..8);
            }
            decompress(&damaged, &mut block);
        }
    }
}
