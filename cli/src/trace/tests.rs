use std::collections::BTreeSet;
use std::io::{self, Cursor, Read, Write};

use clap::Parser;

use super::hints::{Format, Hints};
use super::*;

fn read_from(input: impl Read + Send + 'static, hints: Hints) -> Result<Vec<Reference>> {
    let (source, _) = reader::open(Box::new(input), hints)?;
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

fn read_column(text: &str, column: &str) -> String {
    read_with(text, Hints { column: Some(column), ..Hints::default() })
}

#[test]
fn a_column_is_picked_by_name_or_number() {
    for (text, name, number, expected) in [
        ("version,time,op,size,lbn\n1,9,2a,512,70\n1,9,28,512,80\n", "lbn", "5", "70w 80"),
        (
            "# time, object, size\n0, 18446744073709551615, 9\n0, 4, -1\n",
            "object",
            "2",
            "18446744073709551615 4",
        ),
        ("# by me, today\n#id,op\n# ---\n7,W\n#id,op\n8,R\n", "id", "1", "7w 8"),
        ("Obj ID trace 2\n\nt;\"Obj ID\"\n0,5;7\nt;\"Obj ID\"\n1,5;8\n", "obj_id", "2", "7 8"),
        ("# the id, roughly\nid,t\n7,1\n", "id", "1", "7"),
        ("  t   id\n  1    7\n100    8\n", "id", "2", "7 8"),
        ("Title,\n# id,op\n7,W\n", "id", "1", "7w"),
        ("object id\n7\n8\n", "object id", "1", "7 8"),
        ("时间,页\n1,7\n", "页", "2", "7"),
        ("id,ID\n1,7\n", "ID", "2", "7"),
    ] {
        assert_eq!([read_column(text, name), read_column(text, number)], [expected; 2], "{text}");
    }
}

#[test]
fn a_picked_column_goes_before_the_known_names() {
    assert_eq!(read_column("page,frame\n1,7\n", "frame"), "7");
    assert_eq!(read_column("page,region\n1,7\n1,8\n", "region"), "7 8");
    assert_eq!(read_column("page,vaddr\n1,0x7000\n", "2"), "7");
    assert_eq!(read_column("op,key\nget,7\nwrite,8\n,9\n", "key"), "7 8w 9");
}

#[test]
fn a_table_without_a_header_keeps_its_first_row() {
    for text in [
        "1,7\n2,8\n",
        "web,7\nweb,8\n",
        "a;b,7\nc,8\n",
        "sep=,\n1,7,0\n2,8,0\n",
        "\"a;b\",7\nc,8",
        "My trace 2\n1, 7\n2, 8\n",
        "# a note\n1\t7\n2\t8",
    ] {
        assert_eq!(read_column(text, "2"), "7 8", "{text}");
    }
    let offsets = Hints { column: Some("2"), radix: Some(10), ..Hints::default() };
    assert_eq!(read_with("web,8192\nweb,4095\n", offsets), "2 0");
}

#[test]
fn a_wrong_column_is_refused_with_the_choices() {
    let (table, choices) = ("t,id\n1,7\n", "give --column one of 1 \"t\", 2 \"id\"");
    assert_eq!(read_column(table, "lbn"), format!("line 1: no column is called \"lbn\": {choices}"));
    for number in ["0", "3", "99999999999999999999"] {
        assert_eq!(read_column(table, number), format!("line 1: there is no column {number}: {choices}"));
    }
    for (text, column, message) in [
        ("1,7\n", "id", "line 1: no header names \"id\": give --column a number of 1 \"1\", 2 \"7\""),
        ("id,id\n1,7\n", "id", "line 1: several columns are called \"id\""),
        ("1,7\n2\n", "2", "line 2: the page number is missing"),
        ("1,7\n2,8,9\n", "2", "line 2: 3 fields, where the first row has 2"),
        ("id,op\n-,\n7,W\n", "1", "line 2: \"-\" is not a decimal page number"),
        ("-1\n2\n", "1", "line 1: the page number \"-1\" is negative"),
        ("t,id\n", "2", "holds no references"),
        ("", "id", "holds no references"),
    ] {
        let outcome = read_column(text, column);
        assert!(outcome.contains(message), "{outcome}");
    }
}

#[test]
fn an_unknown_header_suggests_the_column_flag() {
    for header in ["time,object,size", "time,read,lbn", "1,web,Read", "# time, object, size"] {
        assert_refused(format!("{header}\n1,2,3\n"), "--column");
    }
    assert_eq!(read("# time,page\n1,7\n2,8\n"), "7 8");
    for comment in ["# Belady, FIFO", "# time, size, and more", "# page size"] {
        assert_eq!(read(format!("{comment}\n1,7\n2,8\n")), "1 7 2 8");
    }
}

fn oracle_general(time: u32, objects: &[(u64, u32)]) -> Vec<u8> {
    let record = |&(object, size): &(u64, u32)| {
        [&time.to_le_bytes()[..], &object.to_le_bytes(), &size.to_le_bytes(), &(-1i64).to_le_bytes()].concat()
    };
    objects.iter().flat_map(record).collect()
}

#[test]
fn oracle_general_gives_the_objects_that_have_a_size() {
    let hints = Hints { format: Some(Format::OracleGeneral), ..Hints::default() };
    // These times start as UTF-16, a byte-order mark and gzip do.
    for time in [0, 0x31_0031, 0xfeff, 0x8b1f] {
        let bytes = oracle_general(time, &[(7, 512), (8, 0), (u64::MAX, 1 << 24), (0, 1)]);
        assert_eq!(read_with(&bytes, hints), "7 18446744073709551615 0");
    }
    assert_refused(oracle_general(0x0a31, &[(7, 512)]), "pass --format oracle-general");
    let mut objects = vec![(1, 0); 2 * BATCH];
    objects.push((9, 1));
    let bytes = oracle_general(0, &objects);
    assert_eq!(read_with(&bytes, hints), "9");
    assert!(read_with(&bytes[..bytes.len() - 1], hints).contains("record 32769 has only 23 of its 24 bytes"));
    assert_eq!(read_with("", hints), "trace: the trace holds no references");
    assert!(read_with("1,2,3,4\n".repeat(3), hints).starts_with("this is text"));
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
