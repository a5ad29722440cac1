//! Undoes a trace's compression, and turns UTF-16 into UTF-8, as it streams.

use std::io::{Cursor, Read};

use anyhow::{Context, Result, bail};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

pub(super) type Input = Box<dyn Read + Send>;

/// What `zstd --long=31` writes, which the decoder refuses by default.
const WIDEST_ZSTD_WINDOW_LOG: u32 = 31;

/// `input` without its compression, if it has any.
pub(super) fn unpacked(input: Input) -> Result<Input> {
    let (magic, input) = peek(input, 4)?;
    Ok(match magic[..] {
        // With gzip's method and flags, as a binary trace may start with any two bytes.
        [0x1f, 0x8b, 8, 0..0x20] => Box::new(MultiGzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let mut decoder = zstd::Decoder::new(input).context(UNREADABLE)?;
            decoder.window_log_max(WIDEST_ZSTD_WINDOW_LOG).context(UNREADABLE)?;
            Box::new(decoder)
        }
        [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
            bail!("xz, bzip2 and zip files are not read: unpack it first, or use gzip or zstd")
        }
        _ => input,
    })
}

/// The text of the unpacked `input`, without its byte-order mark.
pub(super) fn text(input: Input) -> Result<Input> {
    let (start, input) = peek(input, 4)?;
    let encoding = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => bail!("UTF-32 is not read: save the trace as UTF-8"),
        [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input)))
}

/// The first `count` bytes, and a reader that still starts with them.
pub(super) fn peek(mut input: Input, count: usize) -> Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(count as u64).read_to_end(&mut start).context(UNREADABLE)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

pub(super) const UNREADABLE: &str = "cannot read on (is the file damaged or cut short?)";
