//! `record --stalls`, `--off-cpu` and `-e`, against what the programs measure themselves.

use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::SIGINT;

use crate::profiles::firefox;

/// A stall's kind or task, and its start and length in milliseconds.
type Span = (String, f64, f64);

struct Found {
    text: String,
    messages: String,
    markers: Vec<Span>,
    planted: Vec<Span>,
    folded: Folded,
}

fn planted(answer: &str) -> Vec<Span> {
    let span = |text: &str| {
        let parts = Vec::from_iter(text.split(','));
        let [start, length] = [1, 2].map(|index| parts[index].parse::<f64>().unwrap() / 1000.0);
        (parts[0].to_owned(), start, length)
    };
    answer.split(' ').skip(1).map(span).collect()
}

fn markers(path: &Path) -> Vec<Span> {
    let mut spans = Vec::new();
    for thread in firefox(path)["threads"].as_array().unwrap() {
        let table = &thread["markers"];
        for index in 0..table["length"].as_u64().unwrap() as usize {
            let [start, end] = ["startTime", "endTime"].map(|column| table[column][index].as_f64().unwrap());
            let task = &thread["stringArray"][table["data"][index]["task"].as_u64().unwrap() as usize];
            spans.push((task.as_str().unwrap().to_owned(), start, end - start));
        }
    }
    spans
}

/// Records while the program plants its stalls, under wrk if it is a server.
fn record_planted(program: &mut Command, options: &[&str]) -> Found {
    let (folder, mut target) = (tempfile::tempdir().unwrap(), Running::start(program));
    let load = |address: &str| {
        Running::start(Command::new("wrk").args(["-t1", "-c16", "-d1h", &format!("http://{address}/")]))
    };
    let _load = target.line().strip_prefix("ready ").map(load);
    let [json, folded] = ["a.json.gz", "a.folded"].map(|name| folder.path().join(name));
    let mut record = fiberscope();
    record.args(["record", "--split", "task", "-p", &target.pid(), "-o"]).arg(&json).arg("-o").arg(&folded);
    let recorder = Running::start(record.args(options));
    let mut messages = String::new();
    while !messages.contains("sampling process") {
        messages += &recorder.message();
    }
    let planted = planted(&target.ask());
    recorder.signal(SIGINT);
    let output = recorder.finish();
    messages += &stderr(&output);
    assert!(output.status.success(), "{messages}");
    target.assert_left_alone();
    Found {
        text: stdout(&output),
        markers: markers(&json),
        planted,
        folded: Folded::read(&folded, messages.clone()),
        messages,
    }
}

impl Found {
    /// Fails unless all but one of the planted stalls are found, under the tasks whose names end in `tasks`, with lengths right to
    /// `tolerance`. The machine itself can stall a task, so a few other stalls may be found.
    #[track_caller]
    fn assert_has(&self, tasks: [&str; 2], tolerance: f64) {
        let task_of = |kind: &str| tasks[usize::from(kind == "computes")];
        // The two clocks start at different times, so each offset is tried that makes a pair coincide.
        let found_with = |offset: f64| {
            let is_found = |(kind, start, length): &&Span| {
                self.markers.iter().any(|(task, found_start, found_length)| {
                    task.ends_with(task_of(kind))
                        && (found_start - offset - start).abs() < 30.0
                        && (found_length - length).abs() <= tolerance * length
                })
            };
            self.planted.iter().filter(is_found).count()
        };
        let found =
            self.markers.iter().map(|marker| found_with(marker.1 - self.planted[0].1)).max().unwrap_or(0);
        let seen = format!("{}{}{:?}\n{:?}", self.text, self.messages, self.markers, self.planted);
        assert!(self.planted.len() == 20 && found >= 19 && self.markers.len() <= 24, "{found} of {seen}");
        let total = self.markers.iter().map(|marker| marker.2).sum::<f64>();
        assert!((self.folded.count(|_| true) as f64 / 1000.0 - total).abs() < 1.0, "{seen}");
        assert!(self.text.contains(&format!("{}: 10 stalls, longest ", tasks[0])), "{seen}");
    }

    fn is_sure(&self) -> bool {
        !self.text.contains("may be several turns")
    }
}

fn stripped_tokio(folder: &Path, build: TokioBuild, executor: &str) -> Command {
    let program = folder.join("stripped");
    succeed(Command::new("objcopy").arg("--strip-all").arg(on_tokio(build)).arg(&program));
    let mut command = Command::new(program);
    command.args(["stalls", executor]);
    command
}

/// The names of tokio's planted tasks in a stripped program.
fn async_functions() -> [String; 2] {
    ["blocks", "computes"].map(|name| {
        format!("stalls.rs:{}}}", line_with("fixtures/tokio/src/stalls.rs", &format!("async fn {name}(")))
    })
}

#[test]
#[ignore = "needs BPF and wrk"]
fn as_root_bpf_finds_stalls_in_stripped_tokio_and_no_task_that_yields_or_may_block() {
    use TokioBuild::{Debug, Old, Release};
    for (build, executor) in [(Release, "workers"), (Old, "workers"), (Debug, "single"), (Release, "local")] {
        let folder = tempfile::tempdir().unwrap();
        let found = record_planted(&mut stripped_tokio(folder.path(), build, executor), &["--stalls"]);
        found.assert_has(async_functions().each_ref().map(String::as_str), 0.1);
        assert_eq!(found.is_sure(), executor != "local", "{build:?} {executor}: {}", found.text);
        assert_in_order(&found.text, &["% asleep", "nanosleep"]);
    }
}

#[test]
#[ignore = "needs BPF and wrk"]
fn as_root_bpf_finds_stalls_on_our_runtime_among_nested_handlers() {
    let found = record_planted(&mut fixture(Build::Release, "stalls", ""), &["--stalls"]);
    found.assert_has(["blocks", "computes"], 0.1);
    assert!(found.is_sure(), "{}", found.text);
    assert_in_order(&found.text, &["task blocks: ", "sleep", "planted::blocking_call", "src/planted.rs:"]);
    assert!(found.folded.share(&["[task computes]", "fiberscope_fixtures::planted::computation"]) > 0.3);
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_says_where_nothing_counts_turns() {
    let folder = tempfile::tempdir().unwrap();
    for program in [
        Command::new(on_smol()).arg("stalls"),
        Command::new(compile(folder.path(), "slow.c", &[])).arg("fibers"),
    ] {
        let found = record_planted(program, &["--stalls=20ms"]);
        found.assert_has(["blocks", "computes"], 0.1);
        assert!(!found.is_sure() && found.text.contains("of 20 ms or more"), "{}", found.text);
    }
}

#[test]
#[ignore = "needs wrk"]
fn ptrace_finds_stalls_more_coarsely_and_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let mut program = stripped_tokio(folder.path(), TokioBuild::Release, "workers");
    let found = record_planted(&mut program, &["--stalls", "--engine", "ptrace"]);
    found.assert_has(async_functions().each_ref().map(String::as_str), 0.6);
    assert!(
        found.is_sure() && found.messages.contains("a stall under 14.0 ms may be missed"),
        "{}",
        found.messages
    );
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_sees_a_task_that_was_stuck_before_the_recording() {
    let target = Running::asleep(Command::new(on_tokio(TokioBuild::Release)).args(["blocked", "workers"]));
    let folder = tempfile::tempdir().unwrap();
    for engine in ["bpf", "ptrace"] {
        let options = ["record", "--stalls", "-d", "1", "--engine", engine, "-p", &target.pid()];
        let text = succeed(fiberscope().current_dir(folder.path()).args(options));
        assert_in_order(&text, &["2 stalls of 10 ms", "100% asleep, not over when the recording ended"]);
    }
}

#[test]
#[ignore = "needs Go"]
fn where_there_can_be_no_stalls_it_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let mut go = Command::new(on_go(GoBuild::Pure));
    let mut plain = Command::new(compile(folder.path(), "slow.c", &[]));
    for (program, reason) in
        [(go.args(["busy", "spin"]), "does not apply to Go"), (&mut plain, "no sample was in a task")]
    {
        let target = Running::ready(program);
        let output =
            finish(fiberscope().args(["record", "--stalls", "-d", "300ms", "-o", "-", "-p", &target.pid()]));
        assert_eq!(
            (stdout(&output), stderr(&output).matches("warning").count()),
            (String::new(), 1),
            "{}",
            stderr(&output)
        );
        assert_in_order(&stderr(&output), &[reason, "no stalls of 10 ms"]);
    }
}

#[test]
#[ignore = "needs BPF and wrk"]
fn as_root_bpf_weighs_blocked_time_across_fibers() {
    let found = record_planted(&mut fixture(Build::Release, "stalls", ""), &["--off-cpu"]);
    let measured: f64 = found.planted.iter().filter(|span| span.0 == "blocks").map(|span| span.2).sum();
    let in_order =
        ["stalls::main", "[fiber]", "[fiber]", "[fiber]", "fiberscope_fixtures::planted::blocking_call"];
    let recorded = found.folded.share(&in_order) * found.folded.count(|_| true) as f64 / 1000.0;
    assert!((recorded / measured - 1.0).abs() < 0.05, "{recorded} of {measured}");
    // The thread that reads the input was asleep before the recording, and sleeps throughout.
    let reader = found.folded.count(|stack| stack.iter().any(|name| name.ends_with("planted::on_request")));
    assert!(reader as f64 / 1000.0 > found.planted.iter().map(|span| span.2).sum::<f64>(), "{reader}");
    assert_eq!(
        found
            .folded
            .count(|stack| stack.iter().any(|name| name.ends_with("computation") || name.contains("bpf_"))),
        0
    );
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_samples_other_events() {
    let folder = tempfile::tempdir().unwrap();
    let found = record_planted(
        Command::new(compile(folder.path(), "slow.c", &[])).arg("faults"),
        &["-e", "page-faults"],
    );
    let (share, total) = (found.folded.share(&["main", "touch_many"]), found.folded.count(|_| true));
    assert!((0.6..0.9).contains(&share) && (300_000..500_000).contains(&total), "{share} of {total}");
}

#[test]
fn what_cannot_be_measured_is_refused_before_the_command_runs() {
    for (options, expected) in [
        (&["-e", "no-such-event"][..], "perf list"),
        (&["--off-cpu", "--engine", "ptrace"], "--off-cpu needs bpf"),
        (&["--stalls=0"], "such as 10ms"),
        (&["--stalls", "--wall"], "cannot be used with"),
        // No processor has a cache of instructions that takes stores.
        (&["-e", "L1-icache-stores"], "this machine cannot sample L1-icache-stores"),
    ] {
        let output =
            finish(fiberscope().args(["record", "-o", "-"]).args(options).args(["--", "echo", "it ran"]));
        let (said, code) = (stderr(&output), output.status.code());
        assert!(
            code == Some(2) && said.contains(expected) && !said.contains("it ran"),
            "{options:?}: {said}"
        );
    }
}

fn assert_go_has_tasks_and_labels(record: fn(&Running, f64, &[&str]) -> Folded) {
    for build in [GoBuild::Pure, GoBuild::New] {
        let (folder, target) = (
            tempfile::tempdir().unwrap(),
            Running::ready(Command::new(on_go(build)).args(["busy", "labels"])),
        );
        let file = folder.path().join("a.pb.gz");
        let folded = record(&target, 0.5, &["--split", "task", "-o", file.to_str().unwrap()]);
        let line = line_with("fixtures/go/stacks/busy.go", "func labelled()") + 1;
        assert!(
            folded.share(&[&format!("[task created at stacks/busy.go:{line}]"), "main.spin"]) > 0.5,
            "{folded:?}"
        );
        let tags = succeed(Command::new("go").args(["tool", "pprof", "-symbolize=none", "-tags"]).arg(&file));
        let values = |key: &str| {
            let lines = tags
                .split_once(&format!(" {key}: Total"))
                .unwrap()
                .1
                .lines()
                .skip(1)
                .take_while(|line| !line.trim().is_empty());
            Vec::from_iter(lines.map(|line| line.rsplit(' ').next().unwrap()))
        };
        assert_eq!(values("http.route"), ["/pay", "/refund"], "{tags}");
        assert_eq!((values("id").len(), values("id")[0]), (101, "[other]"), "{tags}");
    }
}

#[test]
#[ignore = "needs Go"]
fn goroutines_have_their_creation_sites_and_a_bounded_number_of_labels() {
    assert_go_has_tasks_and_labels(|target, seconds, options| {
        record_with(fiberscope(), target, seconds, options)
    });
}

#[test]
#[ignore = "needs BPF and Go"]
fn as_root_bpf_samples_of_goroutines_do_too() {
    assert_go_has_tasks_and_labels(record_in_kernel);
}
