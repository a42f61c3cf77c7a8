//! What `record --stalls` costs a server, and how fast `report` reads a `perf.data`. Run it with `tests/bench`.

use std::io::BufReader;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use fiberscope_tests::*;
use inferno::collapse::Collapse;
use nix::libc::SIGINT;

fn main() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let stripped = strip(&on_tokio(TokioBuild::Release), folder.path());
    if is_picked("stalls overhead") {
        overhead(folder.path(), &stripped);
    }
    if is_picked("report perf") {
        report(folder.path(), "stripped", &stripped);
        report(folder.path(), "with debug information", &on_tokio(TokioBuild::Release));
    }
}

/// A server on tokio with two workers, and its URL.
fn server(program: &Path) -> (Running, String) {
    let server = Running::start(Command::new(program).args(["stalls", "workers", "quiet"]));
    let url = format!("http://{}/", server.line().trim_start_matches("ready "));
    (server, url)
}

fn requests_a_second(url: &str, seconds: &str) -> f64 {
    let report = succeed(Command::new("wrk").args(["-t1", "-c64", "-d", seconds, url]));
    let rate =
        report.split_once("Requests/sec:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    rate.expect("wrk gives a rate")
}

fn overhead(folder: &Path, program: &Path) {
    const ROUNDS: usize = 21;
    const OPTIONS: [&[&str]; 4] = [&["--stalls"], &[], &["--off-cpu"], &["--stalls", "--engine", "ptrace"]];
    let (server, url) = server(program);
    let recorded = |options: &[&str]| {
        let mut record = fiberscope_optimised();
        let recorder =
            Running::start(record.current_dir(folder).args(["record", "-p", &server.pid()]).args(options));
        recorder.wait_for_message("sampling process");
        // The first second names the stacks, which a longer recording does only once.
        requests_a_second(&url, "1");
        let rate = requests_a_second(&url, "1");
        recorder.signal(SIGINT);
        recorder.finish();
        rate
    };
    println!("\n| `record` | Requests a second | Throughput lost |\n|---|--:|--:|");
    for options in OPTIONS {
        // Each recorded second is compared with the seconds before and after it.
        let mut before = requests_a_second(&url, "1");
        let round = |_| {
            let (rate, after) = (recorded(options), requests_a_second(&url, "1"));
            (rate, 2.0 * rate / (std::mem::replace(&mut before, after) + after))
        };
        let rounds = Vec::from_iter((0..ROUNDS).map(round));
        let (rate, kept) = (median(rounds.iter().map(|it| it.0)), median(rounds.iter().map(|it| it.1)));
        println!("| `{}` | {rate:.0} | {:.1}% |", options.join(" "), 100.0 * (1.0 - kept));
    }
}

fn report(folder: &Path, build: &str, program: &Path) {
    let (server, url) = server(program);
    let mut perf = Command::new("perf");
    perf.current_dir(folder).args("record -N -e task-clock -F 999 --call-graph dwarf -D 1".split(' '));
    let recorder = Running::start(perf.args(["-o", "perf.data", "-p", &server.pid()]));
    recorder.wait_for_message("Events enabled");
    requests_a_second(&url, "20");
    recorder.signal(SIGINT);
    recorder.finish();

    let time = |work: &dyn Fn()| {
        let once = |_| {
            let start = Instant::now();
            work();
            start.elapsed().as_secs_f64()
        };
        median((0..3).map(once))
    };
    let ours = time(&|| {
        _ = succeed(fiberscope_optimised().current_dir(folder).args([
            "report",
            "perf.data",
            "-o",
            "a.folded",
        ]))
    });
    let samples = Folded::read(&folder.join("a.folded"), String::new()).count(|_| true);
    println!(
        "\n| {samples} samples, {build} | Time | Ratio |\n|---|--:|--:|\n| `report` | {ours:.2} s | 1 |"
    );
    for options in [&["script"][..], &["script", "--no-inline"]] {
        let theirs = time(&|| {
            let mut perf = Command::new("perf");
            let mut script =
                perf.current_dir(folder).args(options).stdout(Stdio::piped()).spawn().expect("perf runs");
            let text = BufReader::new(script.stdout.take().expect("it is piped"));
            inferno::collapse::perf::Folder::default().collapse(text, std::io::sink()).expect("it is perf's");
            script.wait().expect("it was started");
        });
        println!("| `perf {}` into inferno | {theirs:.2} s | {:.1} |", options.join(" "), theirs / ours);
    }
}
