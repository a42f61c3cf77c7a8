//! The ways to look at a profile, and the formats that it is written in.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::Value;

pub fn firefox(path: &Path) -> Value {
    serde_json::from_str(&succeed(Command::new("gzip").arg("-dc").arg(path))).unwrap()
}

/// Each stack of a Firefox profile, from its root, with its weight.
fn firefox_stacks(profile: &Value) -> Vec<(Vec<String>, u64)> {
    let mut stacks: BTreeMap<Vec<String>, u64> = BTreeMap::new();
    for thread in profile["threads"].as_array().unwrap() {
        let at = |table: &str, column: &str, index: u64| thread[table][column][index as usize].as_u64();
        for sample in 0..thread["samples"]["length"].as_u64().unwrap() {
            let steps = std::iter::successors(at("samples", "stack", sample), |&stack| {
                at("stackTable", "prefix", stack)
            });
            let name =
                |stack| at("funcTable", "name", at("frameTable", "func", at("stackTable", "frame", stack)?)?);
            let mut names: Vec<String> = steps
                .map(|stack| thread["stringArray"][name(stack).unwrap() as usize].as_str().unwrap().into())
                .collect();
            names.reverse();
            *stacks.entry(names).or_default() += at("samples", "weight", sample).unwrap();
        }
    }
    stacks.into_iter().collect()
}

fn pprof(option: &str, file: &Path) -> String {
    succeed(
        Command::new("go")
            .args(["tool", "pprof", "-symbolize=none", "-sample_index=samples", "-nodefraction=0", option])
            .arg(file),
    )
}

fn assert_pprof_has(file: &Path, folded: &Folded) {
    let top = pprof("-top", file);
    assert!(top.contains(&format!(" of {} total", folded.count(|_| true))), "{top}");
    let rows: Vec<Vec<&str>> = top
        .lines()
        .skip_while(|line| !line.contains("flat%"))
        .skip(1)
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert!(rows.len() >= 3);
    for row in rows {
        let name = row[5..].join(" ").replace(" (inline)", "").replace(" (partial-inline)", "");
        let expected =
            [folded.count(|stack| stack.last() == Some(&name)), folded.count(|stack| stack.contains(&name))];
        assert_eq!([row[0], row[3]].map(|count| count.parse::<u64>().unwrap()), expected, "{name}");
    }
}

#[test]
#[ignore = "needs Go"]
fn every_format_has_the_same_samples() {
    let folder = tempfile::tempdir().unwrap();
    let [proto, json] = ["a.pb.gz", "a.json.gz"].map(|name| folder.path().join(name));
    let mut program = fixture(Build::Release, "nested", "switch");
    let target = Running::ready(&mut program);
    let folded = record_with(
        fiberscope(),
        &target,
        0.5,
        &["-o", proto.to_str().unwrap(), "-o", json.to_str().unwrap()],
    );

    assert_pprof_has(&proto, &folded);
    let build_id = &build_id(program.get_program().as_ref());
    let path = program.get_program().to_str().unwrap();
    assert_in_order(
        &pprof("-raw", &proto),
        &[
            "cpu nanoseconds",
            "Locations",
            "nested::level_one",
            "bin/nested.rs:",
            "Mappings\n1: ",
            path,
            build_id,
        ],
    );
    assert_in_order(
        &pprof("-tags", &proto),
        &["fiber: Total", "three", "thread: Total", "nested", "tid: Total", &target.pid()],
    );

    let profile = firefox(&json);
    assert_eq!(firefox_stacks(&profile), folded.stacks);
    let thread = &profile["threads"][0];
    assert_eq!(
        (thread["tid"].as_str(), thread["samples"]["length"].as_u64()),
        (Some(&*target.pid()), Some(folded.count(|_| true)))
    );
    let milliseconds: f64 =
        thread["samples"]["timeDeltas"].as_array().unwrap().iter().map(|time| time.as_f64().unwrap()).sum();
    assert!(milliseconds > 400.0, "{milliseconds}");
}

#[test]
fn stacks_can_be_split_by_thread_and_by_fiber_name() {
    let target = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    let root = [&format!("[thread nested {}]", target.pid()), "[named three]", "_start"];
    assert!(record_with(fiberscope(), &target, 0.2, &["--split", "thread,fiber"]).share(&root) > 0.9);
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_splits_likewise() {
    let target = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    let root = [&format!("[thread nested {}]", target.pid()), "[named three]", "_start"];
    assert!(record_in_kernel(&target, 0.2, &["--split", "thread,fiber"]).share(&root) > 0.9);
}

#[test]
fn wall_time_shows_who_waits_on_what() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    let mut command = fiberscope();
    command.current_dir(&folder).args([
        "record",
        "--wall",
        "-d",
        "0.5",
        "--split",
        "fiber",
        "-p",
        &target.pid(),
    ]);
    let output = finish(command.args(["-o", "a.folded", "-o", "a.json.gz"]));
    target.assert_left_alone();
    let profile = Folded::read(&folder.path().join("a.folded"), stderr(&output));
    let periods = profile.count(|stack| stack[0] == "_start");
    assert!(periods > 0, "{profile:?}");
    for (name, function, effect, count) in
        [("reader", "request", "Read", 3), ("locker", "lock", "Lock", 2), ("sleeper", "timer", "Sleep", 2)]
    {
        let is_it = |stack: &[String]| {
            stack[..3] == [&format!("[named {name}]"), "[suspended]", "[fiber]"]
                && stack.contains(&format!("parked::wait_for_{function}"))
                && stack.last() == Some(&format!("[waiting on parked::{effect}]"))
        };
        assert_eq!(profile.count(is_it), count * periods, "{profile:?}");
    }
    assert_eq!(
        firefox_stacks(&firefox(&folder.path().join("a.json.gz")))
            .iter()
            .map(|(_, count)| count)
            .sum::<u64>(),
        8 * periods
    );
    let output =
        finish(fiberscope().current_dir(&folder).args(["record", "--wall", "--", "sh", "-c", "exit 7"]));
    assert_eq!(output.status.code(), Some(7), "{}", stderr(&output));
}

const FOLDED: &str = "main;load 20\nmain;worker 12;operator new(unsigned long) 30\nmain;é 50\n";

fn report(folder: &Path, input: &[u8], options: &[&str]) -> std::process::Output {
    fs::write(folder.join("in"), input).unwrap();
    finish(fiberscope().current_dir(folder).args(["report", "in"]).args(options))
}

#[test]
fn report_reads_folded_text_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let utf_16 =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for input in [
        FOLDED.into(),
        format!("\u{feff}{}", FOLDED.replace('\n', "\r\n\r\n")).into(),
        utf_16(format!("\u{feff}{}", FOLDED.replace('\n', "\r\n")), u16::to_le_bytes),
        utf_16(format!("\u{feff}{FOLDED}"), u16::to_be_bytes),
        utf_16(FOLDED.into(), u16::to_le_bytes),
        format!("# by hand\n  {}", FOLDED.replace(" 20", "\t15.0 \nmain;load 5").trim_end()).into(),
    ] {
        let output = report(folder.path(), &input, &["-o", "out.folded"]);
        assert_eq!(
            fs::read_to_string(folder.path().join("out.folded")).ok().as_deref(),
            Some(FOLDED),
            "{}",
            stderr(&output)
        );
    }
    for bad in [&b"a 1\n\nmain;work\n"[..], b"a 1\r\n\r\nb -4\r\n", b"a 1\nb 1\n12\n", b"a 1\nb 1\n\xe9 1\n"]
    {
        let output = report(folder.path(), bad, &["-o", "bad.svg"]);
        assert!(output.status.code() == Some(2) && stderr(&output).contains("line 3"), "{}", stderr(&output));
        assert!(!folder.path().join("bad.svg").exists());
    }
}

#[test]
#[ignore = "needs Go"]
fn report_writes_every_format() {
    let folder = tempfile::tempdir().unwrap();
    report(folder.path(), FOLDED.as_bytes(), &["-o", "a.svg", "-o", "a.pb.gz", "-o", "a.json.gz"]);
    let folded = Folded::read(&folder.path().join("in"), String::new());
    assert_pprof_has(&folder.path().join("a.pb.gz"), &folded);
    assert_eq!(firefox_stacks(&firefox(&folder.path().join("a.json.gz"))), folded.stacks);
    let boxes = svg_boxes(&fs::read_to_string(folder.path().join("a.svg")).unwrap());
    assert!(boxes.iter().any(|(title, _)| title == "worker 12 (30 samples, 30.00%)"), "{boxes:?}");
}

#[test]
fn a_graph_can_be_inverted_or_compared() {
    let folder = tempfile::tempdir().unwrap();
    let boxes = |input: &str, options: &[&str]| {
        report(folder.path(), input.as_bytes(), &[options, &["-o", "a.svg"]].concat());
        svg_boxes(&fs::read_to_string(folder.path().join("a.svg")).unwrap())
    };
    let inverted = boxes("a;leaf 1\nb;leaf 3\n", &["--invert"]);
    assert!(inverted.iter().any(|(title, _)| title == "leaf (4 samples, 100.00%)"), "{inverted:?}");

    // Twice as long a recording, in which only the shares of two have changed.
    fs::write(folder.path().join("base"), "m;grown 10\nm;same 20\nm;shrunk 70\n").unwrap();
    let compared = boxes("m;grown 120\nm;same 40\nm;shrunk 40\n", &["--base", "base"]);
    let fill = |name: &str| compared.iter().find(|(title, _)| title.starts_with(name)).unwrap().1.as_str();
    assert_eq!(
        [fill("grown"), fill("same"), fill("shrunk")],
        ["rgb(255,100,100)", "rgb(250,250,250)", "rgb(100,100,255)"]
    );
}
