//! Runs `dump`, `record` and `check`, and reads what they give.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::libc::SIGINT;
use serde_json::Value;

use crate::{Running, fiberscope, fiberscope_optimised, finish, stderr, succeed, wait_until};

/// The text of a dump. That of a large process would depend on the machine's speed, so it is made with `--blocking`.
#[track_caller]
pub fn dump(target: &Running, options: &[&str]) -> String {
    let is_large =
        target.status("RssAnon").iter().flat_map(|kib| kib.parse::<u64>()).any(|kib| kib > 24 << 10);
    let blocking =
        (is_large && !options.iter().any(|option| option.ends_with("blocking"))).then_some("--blocking");
    succeed(fiberscope().args(["dump", &target.pid()]).args(options).args(blocking))
}

/// A dump with `--json`.
#[track_caller]
pub fn dump_json(target: &Running, options: &[&str]) -> Value {
    serde_json::from_str(&dump(target, &[options, &["--json"]].concat())).expect("it is JSON")
}

/// Like [`dump_json`], for a benchmark.
#[track_caller]
pub fn dump_json_optimised(target: &Running) -> Value {
    serde_json::from_str(&succeed(fiberscope_optimised().args(["dump", "--json", &target.pid()])))
        .expect("it is JSON")
}

/// The JSON report of `check` on a file.
#[track_caller]
pub fn check_file(file: &Path, options: &[&str]) -> Value {
    check(fiberscope().args(["check", "--json"]).args(options).arg(file))
}

/// The JSON report of `check` on a command.
#[track_caller]
pub fn check_run(command: &Command, options: &[&str]) -> Value {
    check(
        fiberscope()
            .args(["check", "--json"])
            .args(options)
            .arg("--")
            .arg(command.get_program())
            .args(command.get_args()),
    )
}

#[track_caller]
fn check(command: &mut Command) -> Value {
    let output = finish(command);
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", stderr(&output)));
    let has_faults = report["faults"] != serde_json::json!([]);
    assert_eq!(output.status.code(), Some(has_faults.into()), "{}", stderr(&output));
    report
}

fn frames(stack: &Value) -> impl Iterator<Item = &Value> {
    stack["frames"].as_array().expect("a stack has frames").iter()
}

/// The functions of a thread or a continuation in a dump, innermost first.
pub fn functions(stack: &Value) -> Vec<&str> {
    frames(stack).map(|frame| frame["function"].as_str().unwrap_or("?")).collect()
}

/// The addresses of its frames, less those of inlined calls.
pub fn addresses(stack: &Value) -> Vec<u64> {
    let parse = |frame: &Value| u64::from_str_radix(frame["address"].as_str()?.strip_prefix("0x")?, 16).ok();
    frames(stack)
        .filter(|frame| frame["inlined"] == false)
        .map(|frame| parse(frame).expect("it is hex"))
        .collect()
}

/// Checks that `text` holds each of `parts`, one after another.
#[track_caller]
pub fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| {
        rest.split_once(part).unwrap_or_else(|| panic!("no {part:?} in its place in:\n{text}")).1
    });
}

/// A profile in folded text.
#[derive(Debug)]
pub struct Folded {
    /// Each stack from its root, and its count.
    pub stacks: Vec<(Vec<String>, u64)>,
    /// What the command wrote to standard error.
    pub messages: String,
}

impl Folded {
    /// Reads a file.
    pub fn read(path: &Path, messages: String) -> Self {
        let parse = |line: &str| {
            let (stack, count) = line.rsplit_once(' ').expect("a line ends in a count");
            (stack.split(';').map(String::from).collect(), count.parse().expect("a count is a number"))
        };
        Self {
            stacks: std::fs::read_to_string(path).expect("it was written").lines().map(parse).collect(),
            messages,
        }
    }

    /// The samples whose stack passes `test`.
    pub fn count(&self, test: impl Fn(&[String]) -> bool) -> u64 {
        self.stacks.iter().filter(|(stack, _)| test(stack)).map(|(_, count)| count).sum()
    }

    /// The part of all samples whose stack has these functions, in this order from the root.
    #[track_caller]
    pub fn share(&self, functions: &[&str]) -> f64 {
        let total = self.count(|_| true);
        assert!(total >= 100, "too few samples to judge by: {}", self.messages);
        let has_all = |stack: &[String]| {
            let mut frames = stack.iter();
            functions.iter().all(|function| frames.any(|frame| frame == function))
        };
        self.count(has_all) as f64 / total as f64
    }
}

/// Records a busy target with ptrace at 2,000 Hz until it has run for `seconds`, and ends that with Ctrl-C.
#[track_caller]
pub fn record(target: &Running, seconds: f64) -> Folded {
    record_with(fiberscope(), target, seconds, &[])
}

/// Like [`record`], with a way to start `fiberscope` and more options.
#[track_caller]
pub fn record_with(mut fiberscope: Command, target: &Running, seconds: f64, options: &[&str]) -> Folded {
    record_for(
        fiberscope.args(["record", "--engine", "ptrace", "-F", "2000"]).args(options),
        target,
        seconds,
        Running::user_time,
    )
}

/// Like [`record`], with the `bpf` engine at 5,000 Hz.
#[track_caller]
pub fn record_in_kernel(target: &Running, seconds: f64, options: &[&str]) -> Folded {
    record_for(
        fiberscope().args(["record", "--engine", "bpf", "-F", "5000"]).args(options),
        target,
        seconds,
        Running::processor_time,
    )
}

#[track_caller]
fn record_for(
    record: &mut Command,
    target: &Running,
    seconds: f64,
    clock: fn(&Running) -> Duration,
) -> Folded {
    let wait = || {
        let end = clock(target) + Duration::from_secs_f64(seconds);
        wait_until("the target has run for long enough", || clock(target) >= end);
    };
    record_during(record, target, wait).0
}

/// Runs a `record` command on the target for as long as `meanwhile` takes.
#[track_caller]
pub fn record_during<T>(
    record: &mut Command,
    target: &Running,
    meanwhile: impl FnOnce() -> T,
) -> (Folded, T) {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let path = folder.path().join("profile.folded");
    let recorder = Running::start(record.args(["-p", &target.pid(), "-o"]).arg(&path));
    recorder.wait_for_message("sampling process");
    let result = meanwhile();
    recorder.signal(SIGINT);
    let output = recorder.finish();
    assert!(output.status.success(), "{}", stderr(&output));
    target.assert_left_alone();
    (Folded::read(&path, stderr(&output)), result)
}

/// The title and colour of each box of a flamegraph.
pub fn svg_boxes(svg: &str) -> Vec<(String, String)> {
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(svg, options).expect("inferno wrote it");
    assert_eq!(document.descendants().filter(|node| node.has_tag_name("script")).count(), 1);
    let titles = document.descendants().filter(|node| node.has_tag_name("title"));
    titles
        .map(|title| {
            (
                title.text().expect("inferno wrote it").into(),
                title
                    .next_sibling_element()
                    .expect("inferno wrote it")
                    .attribute("fill")
                    .expect("inferno wrote it")
                    .into(),
            )
        })
        .collect()
}
