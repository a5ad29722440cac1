use std::collections::BTreeSet;
use std::io::{self, Cursor, Read, Write};

use clap::Parser;

use super::detect::{Format, Hints};
use super::reader::Reader;
use super::*;

fn read_from(input: impl Read + Send + 'static, hints: Hints) -> Result<Vec<Reference>> {
    let source = Box::new(Reader::new(Box::new(input), hints)?);
    Trace { name: "trace".into(), source, extent: Extent::References(None) }.load()
}

/// The references as in `1 2w 3`, or the error.
fn read_with(bytes: impl AsRef<[u8]>, hints: Hints) -> String {
    let show = |r: &Reference| format!("{}{}", r.page, if r.write { "w" } else { "" });
    match read_from(Cursor::new(bytes.as_ref().to_vec()), hints) {
        Ok(references) => references.iter().map(show).collect::<Vec<_>>().join(" "),
        Err(error) => format!("{error:#}"),
    }
}

fn read(bytes: impl AsRef<[u8]>) -> String {
    read_with(bytes, Hints::default())
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, message: &str) {
    let outcome = read(bytes);
    assert!(outcome.contains(message), "{outcome}");
}

#[test]
fn detects_every_format() {
    for (text, expected) in [
        ("1,2, 3\n\n4 5\t6;7 # eight\n*\n// nine\n", "1 2 3 4 5 6 7"),
        ("[1, 2w, 3R]", "1 2w 3"),
        ("1 2 3 4", "1 2 3 4"),
        ("0041f7a0 R\r\n00002FFF w\r\n", "1055 2w"),
        ("W 0x1000\rread 0X2000\r", "1w 2"),
        ("0x1000, 0x3000", "1 3"),
        ("10 3 0 0\n7 1 0 1\n", "10 11 12 7"),
        ("==12== Lackey\nI  00001000,3\n S 00002ffe,4\n l 3000,8\n M 4000,1\n==12== \n", "1 2w 3w 3 4w"),
        ("time_ns,region,page,access\n5,3,7,R\n6,4,7,W\n7,3,7,r\n", "7 1099511627783w 7"),
        ("Page trace\n\"Note\";\"Page Number\";Op\n\"a;b\";5;Write\n;;\nc;6;READ\n", "5w 6"),
        ("address,is_write\n0x1000,1\n2000,false\n", "1w 2"),
        ("page\n3\n4.0\n", "3 4"),
    ] {
        assert_eq!(read(text), expected, "{text}");
    }
}

#[test]
fn hints_settle_what_is_ambiguous() {
    let format = |format| Hints { format: Some(format), ..Hints::default() };
    assert_refused("1 2 3 4\n5 1 7 8\n", "line 1: \"1 2 3 4\" could be four page numbers or an ARC request");
    assert_eq!(read_with("1 2 3 4\n5 1 7 8\n", format(Format::Lis)), "1 2 5");
    assert_refused(
        "# pages?\n1 R\n2 W\n",
        "line 2: \"1 R\" could hold page numbers or hexadecimal addresses",
    );
    assert_eq!(read_with("1 R\n2 W\n", format(Format::Pages)), "1 2w");
    assert_refused("address\n8192\n", "line 1: the addresses could be decimal or hexadecimal");
    assert_eq!(read_with("address\n8192\n", Hints { radix: Some(10), ..Hints::default() }), "2");
}

#[test]
fn errors_name_the_line_and_the_cause() {
    assert_refused("1\r\n\r\nabc\r\n", "line 3: \"abc\" is not a decimal page number");
    assert_refused("1\n#N/A\n", "line 2: \"#N/A\" is not a decimal page number");
    assert_refused("0041f7a0\n", "pass --format addresses");
    assert_refused("R 0x1000 4\n", "line 1: \"R 0x1000 4\" has more numbers than R or W");
    assert_refused("1\n-2\n", "line 2: the page number \"-2\" is negative");
    assert_refused("1\n18446744073709551616\n", "does not fit in 64 bits");
    assert_refused("1000 R\n2000 X\n", "line 2: \"X\" is not a hexadecimal address");
    assert_refused("1 1 0 0\n1 99999999999 0 0\n", "line 2: the block count 99999999999 is not between");
    assert_refused("1 1 0 0\n2 1 0 0\n3 1 0 0\n4 1\n", "line 4: expected a first block");
    assert_refused("I 1000,4\nhello\n", "line 2: expected I, L, S or M");
    assert_refused("page,op\n1,R\n2,X\n", "line 3: the access \"X\" is not R or W");
    assert_refused("page,op\n1,234,R\n", "line 2: 3 fields, where the header has 2");
    assert_refused("page,op\n\"1,R\n", "line 2: a quote is not closed");
    assert_refused("time,value\n1,2\n", "line 1: \"time,value\" is neither references nor a CSV header");
    assert_refused("# nothing\n", "holds no references");
}

#[test]
fn an_endless_line_is_refused() {
    for byte in [0, b'7', b'#', b' '] {
        let error = read_from(io::repeat(byte), Hints::default()).unwrap_err();
        assert!(format!("{error:#}").contains("line 1: longer than"), "{error:#}");
    }
}

#[test]
fn a_list_on_one_long_line_is_read_in_pieces() {
    let expected: Vec<_> = (0..60_000).map(|page| Reference { page, write: page % 3 == 0 }).collect();
    let mark = |r: &Reference| if r.write { "write" } else { "R" };
    let after: String = expected.iter().map(|r| format!("{} {}, ", r.page, mark(r))).collect();
    let before: String = expected.iter().map(|r| format!("{} {} ", mark(r), r.page)).collect();
    for text in [after, before] {
        let hints = Hints { format: Some(Format::Pages), ..Hints::default() };
        assert!(read_from(Cursor::new(text), hints).unwrap() == expected);
    }
}

#[test]
fn reads_every_encoding() {
    for text in ["\u{feff}1\r\n2\r\n", "1\r\n2\r\n"] {
        assert_eq!(read(text), "1 2");
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(read(text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>()), "1 2");
        }
    }
}

#[test]
fn compressed_files_are_read_to_the_end_and_checked() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(b"1 2 7\n").unwrap();
    let mut zstd = zstd::Encoder::new(Vec::new(), 0).unwrap();
    zstd.include_checksum(true).unwrap();
    zstd.window_log(28).unwrap();
    zstd.write_all(b"1 2 7\n").unwrap();
    let zstd = zstd.finish().unwrap();
    let after_skippable_frame = [&b"\x50\x2a\x4d\x18\x02\0\0\0ab"[..], &zstd].concat();
    for mut packed in [gzip.finish().unwrap(), zstd, after_skippable_frame] {
        assert_eq!(read(packed.repeat(2)), "1 2 7 1 2 7");
        assert_refused(&packed[..packed.len() - 5], "damaged or cut short");
        let seven = packed.windows(2).position(|pair| pair == b"7\n").unwrap();
        packed[seven] = b'8';
        assert_refused(packed, "checksum");
    }
}

fn generate(arguments: &str) -> Vec<Reference> {
    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        trace: TraceArgs,
    }
    Command::parse_from(format!("test --workload {arguments}").split(' '))
        .trace
        .open()
        .unwrap()
        .load()
        .unwrap()
}

#[test]
fn workloads_have_their_shape() {
    let percent = |arguments: &str, counts: fn(&Reference) -> bool| {
        (generate(arguments).iter().filter(|r| counts(r)).count() + 500) / 1000
    };
    assert_eq!(percent("uniform", |r| r.page < 200), 20);
    assert_eq!(percent("uniform --writes 0.3", |r| r.write), 30);
    assert_eq!(percent("80/20", |r| r.page < 200), 80);
    // The 10th harmonic number over the 1000th.
    assert_eq!(percent("zipf", |r| r.page < 10), 39);
    assert!(generate("loop --pages 3 --references 5").iter().map(|r| r.page).eq([0, 1, 2, 0, 1]));
    let distinct = |phase: &[Reference]| phase.iter().map(|r| r.page).collect::<BTreeSet<_>>().len();
    assert!(generate("phases").chunks(20_000).map(distinct).eq([100, 400, 200, 600, 50]));
    assert!(generate("zipf") == generate("zipf") && generate("zipf") != generate("zipf --seed 2"));
}
