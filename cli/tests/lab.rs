//! `pagetide sim` and `pagetide curve`, run as a user runs them.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use proptest::prelude::*;
use serde_json::Value;

const BELADY: &str = "1,2,3,4,1,2,5,1,2,3,4,5";

/// `line` holds the subcommand and its options, which `trace` follows.
fn command(line: &str, trace: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagetide"));
    command.args(line.split(' ')).arg(trace);
    command
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn text(line: &str, trace: &str) -> String {
    succeeded(command(line, trace).output().unwrap())
}

#[track_caller]
fn assert_refused(line: &str, trace: &str, message: &str) {
    let output = command(line, trace).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)) && error.contains(message), "{error}");
}

#[track_caller]
fn json(line: &str, trace: &str) -> Value {
    serde_json::from_str(&text(&format!("{line} --json"), trace)).unwrap()
}

fn column(rows: &Value, field: &str) -> Vec<u64> {
    rows.as_array().unwrap().iter().map(|row| row[field].as_u64().unwrap()).collect()
}

#[track_caller]
fn sim(options: &str, trace: &str, field: &str) -> Vec<u64> {
    column(&json(&format!("sim {options}"), trace)["results"], field)
}

#[test]
fn the_textbook_string() {
    assert_eq!(sim("--policy opt,lru,fifo --frames 3", "0,1,2,0,1,3,0,3,1,2,1", "hits"), [6, 6, 4]);
}

#[test]
fn beladys_anomaly_is_pointed_out() {
    assert_eq!(sim("--policy fifo --frames 4,3", BELADY, "hits"), [3, 2]);
    let shown = text("sim --policy fifo --frames 3,4", BELADY);
    assert!(shown.contains("Belady's anomaly: fifo misses 9 times with 3 frames but 10 with 4."), "{shown}");
    assert!(!text("sim --policy lru,opt --frames 1-5", BELADY).contains("Belady"));
}

#[test]
fn an_array_read_in_order_hits_within_its_pages() {
    let hexadecimal: String = (0..10).map(|index| format!("{:x} R\n", 36 + 4 * index)).collect();
    let decimal: String = (0..10).map(|index| format!("{} ", 36 + 4 * index)).collect();
    let options = "--policy lru --frames 4 --page-size 16";
    assert_eq!(sim(options, &hexadecimal, "hits"), [7]);
    assert_eq!(sim(&format!("{options} --format addresses --radix 10"), &decimal, "hits"), [7]);
}

#[test]
fn access_time_is_memory_time_plus_miss_rate_times_disk_time() {
    let one_miss_in_ten = "1 ".repeat(10);
    assert!(text("sim --frames 1", &one_miss_in_ten).contains(" 1.0001 ms\n"));
    let faster = text("sim --frames 1 --memory-time 1us --disk-time 0.5ms", &one_miss_in_ten);
    assert!(faster.contains(" 51.0000 µs\n"), "{faster}");
}

#[test]
fn csv_counts_writebacks() {
    assert_eq!(
        text("sim --policy lru,clock-dirty --frames 2 --csv", "1w,2,3,2"),
        "policy,frames,references,misses,writebacks,hits,hit_rate,access_time_ns\n\
         lru,2,4,3,1,1,0.250000,7500100.0\n\
         clock-dirty,2,4,4,0,0,0.000000,10000100.0\n"
    );
}

#[test]
fn steps_show_victims_and_frames() {
    let expected = "lru with 2 frames
step  page  result  victim  frames
   1    1w  miss            [1*]
   2     2  miss            [1* 2]
   3     1  hit             [1* 2]
   4     3  miss         2  [1* 3]
   5     2  miss        1*  [2 3]
";
    let shown = text("sim --policy lru --frames 2 --steps", "1w,2,1,3,2");
    assert!(shown.starts_with(expected), "{shown}");
}

#[test]
fn ticks_can_follow_references() {
    // Only if a tick comes between the first two references and the last does aging tell 1 from 2.
    let misses = |tick| sim(&format!("--policy aging --frames 2 --tick {tick}"), "1,2,1,3,1", "misses");
    assert_eq!((misses(2), misses(100)), (vec![3], vec![4]));
}

#[test]
fn the_working_set_counts_distinct_pages_in_the_window() {
    let working_set = &json("curve --window 3", "1,2,1,3,4,4,4")["working_set"];
    assert_eq!(column(&working_set["samples"], "pages"), [1, 2, 2, 3, 3, 2, 1]);
    assert_eq!((working_set["mean"].as_f64(), working_set["peak"].as_u64()), (Some(2.0), Some(3)));
}

#[test]
fn reports_keep_file_names_as_text_and_spare_the_trace() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).to_str().unwrap().to_owned();
    let (trace, report) = (path("<b>&.txt"), path("report.html"));
    fs::write(&trace, BELADY).unwrap();
    for line in ["sim --frames 1-5", "sim --frames 3 --steps", "curve --window 4"] {
        succeeded(command(line, &trace).args(["--report", &report]).output().unwrap());
        let html = fs::read_to_string(&report).unwrap();
        assert!(html.contains("&lt;b&gt;&amp;.txt") && html.contains("<svg") && !html.contains("<b>"));
    }
    succeeded(command("curve", &trace).args(["--report", &path("plot.svg")]).output().unwrap());
    assert!(fs::read_to_string(path("plot.svg")).unwrap().starts_with("<svg"));
    let output = command("curve", &trace).args(["--report", &trace]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("would overwrite the trace"));
    let from_input = command("curve --frames 3 --csv", "-").stdin(fs::File::open(&trace).unwrap()).output();
    assert_eq!(succeeded(from_input.unwrap()), "frames,references,misses,miss_rate\n3,12,10,0.833333\n");
}

#[test]
fn mistakes_are_named() {
    assert_refused("sim --frames 0", BELADY, "counts of 1 or more");
    assert_refused("sim --frames 1-99999999999", BELADY, "add a step");
    assert_refused("sim --frames 3 --policy lur", BELADY, "possible values: opt, fifo");
    assert_refused("sim --frames 3 --page-size 0", BELADY, "at least one byte");
    assert_refused("sim --frames 3", "no such.trace", "pagetide: cannot open the trace no such.trace");
    assert_refused("sim --frames 3 --steps", "--workload=loop", "at most 1000 references");
    assert_refused("curve", "1,2,x", "line 1: \"x\" is not a decimal page number");
}

#[test]
fn every_command_reads_libcachesims_formats() {
    let pages = || BELADY.split(',').map(|page| u64::MAX - page.parse::<u64>().unwrap());
    let record = |page: u64| [&[0; 4][..], &page.to_le_bytes(), &[1, 0, 0, 0], &[0xff; 8]].concat();
    let binary: Vec<u8> = pages().flat_map(record).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&binary).unwrap();
    let table: String = pages().map(|page| format!("1,5,28,512,{page}\n")).collect();

    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).to_str().unwrap().to_owned();
    let files = [
        ("a.oracleGeneral.zst", "", zstd::encode_all(&binary[..], 0).unwrap()),
        ("a.oraclegeneral.bin.gz", "", gzip.finish().unwrap()),
        ("a.oracleGeneral.bin", "", binary),
        ("a.oracleGeneral.txt", "", BELADY.into()),
        ("headed.csv", " --column lbn", format!("version,time,op,size,lbn\n{table}").into()),
        ("bare.csv", " --column 5", table.into()),
    ];
    for (name, _, contents) in &files {
        fs::write(path(name), contents).unwrap();
    }
    for line in ["sim --frames 3,4 --csv", "curve --csv", "pff --csv"] {
        let expected = text(line, BELADY);
        for (name, option, _) in &files {
            assert_eq!(text(&format!("{line}{option}"), &path(name)), expected, "{line} {name}");
        }
        let mut piped = command(&format!("{line} --format oracleGeneral"), "-");
        piped.stdin(fs::File::open(path("a.oracleGeneral.zst")).unwrap());
        assert_eq!(succeeded(piped.output().unwrap()), expected);
    }
    assert_refused("curve", &path("headed.csv"), "--column");
    assert_refused("curve --column 2", &path("a.oracleGeneral.bin"), "the format is oracle-general");
    assert_refused("curve --column 2 --format pages", &path("bare.csv"), "--column is for CSV");
}

#[test]
fn an_unknown_access_beside_a_picked_column_is_noted_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "key,op\n1,get\n2,set\n").unwrap();
    let output = command("curve --column key", file.path().to_str().unwrap()).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "pagetide: note: line 2: the access \"get\" is not R or W, so such rows count as reads\n"
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    for form in ["--csv", "--json"] {
        let mut curve = command("curve --workload loop --pages 100000", form);
        let mut child = curve.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn adaptive_holds_its_own_on_generated_workloads() {
    for workload in ["uniform", "80-20", "zipf", "loop", "phases"] {
        let misses =
            sim("--policy adaptive,lru --frames 50,300,500", &format!("--workload={workload}"), "misses");
        let (adaptive, lru) = misses.split_at(3);
        assert!(adaptive.iter().zip(lru).all(|(ours, lru)| ours * 10 <= lru * 11), "{workload}: {misses:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn policies_obey_the_theory(references in prop::collection::vec((0..14u8, "w?"), 1..300)) {
        let trace: String = references.iter().map(|(page, write)| format!("{page}{write},")).collect();
        let results = json("sim --policy all --frames 1-15", &trace);
        let misses = |policy: &str| {
            let rows = results["results"].as_array().unwrap().iter().filter(|row| row["policy"] == policy);
            column(&rows.cloned().collect(), "misses")
        };
        let opt = misses("opt");
        for policy in pagetide::policy::names() {
            let misses = misses(policy);
            prop_assert!((0..15).all(|size| opt[size] <= misses[size]), "{policy} beats opt");
        }
        prop_assert_eq!(misses("second-chance"), misses("clock"));
        prop_assert_eq!(column(&json("curve --frames 1-15", &trace)["curve"], "misses"), misses("lru"));
    }
}

/// `PAGETIDE_TRACES` names a directory with the traces and `expected.tsv`, whose columns are
/// `trace references distinct frames opt fifo lru arc`.
#[test]
#[ignore = "needs the public traces in the directory PAGETIDE_TRACES"]
fn public_traces_give_the_expected_misses() {
    let directory = PathBuf::from(std::env::var_os("PAGETIDE_TRACES").expect("PAGETIDE_TRACES is set"));
    let table =
        fs::read_to_string(directory.join("expected.tsv")).expect("expected.tsv is in PAGETIDE_TRACES");
    let mut log_ratios = Vec::new();
    for row in table.lines().skip(1) {
        let (name, numbers) = row.split_once('\t').unwrap();
        let numbers: Vec<u64> = numbers.split('\t').map(|number| number.parse().unwrap()).collect();
        let [references, distinct, frames, opt, fifo, lru, arc, ..] = numbers[..] else { panic!("{row}") };
        let trace = directory.join(name).to_str().unwrap().to_owned();

        let misses = sim(&format!("--policy opt,fifo,lru,arc,adaptive --frames {frames}"), &trace, "misses");
        assert_eq!(misses[..3], [opt, fifo, lru], "{row}");
        assert!(misses[3].abs_diff(arc) * 100 <= arc, "arc misses {}: {row}", misses[3]);
        assert!(misses[4] * 10 < lru * 11, "adaptive misses {}: {row}", misses[4]);
        log_ratios.push((misses[4] as f64 / opt as f64).ln());

        let curve = json(&format!("curve --frames {frames}"), &trace);
        assert_eq!([&curve["references"], &curve["distinct_pages"]], [references, distinct], "{row}");
        assert_eq!(column(&curve["curve"], "misses"), [lru], "{row}");
    }
    // With no rows this is NaN, and fails.
    let over_optimum = (log_ratios.iter().sum::<f64>() / log_ratios.len() as f64).exp();
    println!("adaptive misses {over_optimum:.3} times as often as opt");
    assert!(over_optimum <= 1.29);
}
