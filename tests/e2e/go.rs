//! Goroutines, and samples of Go programs, with no symbols and no DWARF.

use std::collections::BTreeMap;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

const BUILDS: [GoBuild; 3] = [GoBuild::Pure, GoBuild::Cgo, GoBuild::New];

fn stacks(build: GoBuild, arguments: &[&str]) -> Command {
    let mut command = Command::new(on_go(build));
    command.args(arguments);
    command
}

#[derive(Debug, PartialEq)]
struct Goroutine {
    state: String,
    /// Each function, file and line, less the runtime's.
    frames: Vec<String>,
    created_at: Option<String>,
}

/// Go prints only some of the runtime's frames, and none of C's.
fn is_compared(function: &str, file: &str) -> bool {
    let is_runtimes = ["runtime.", "_cgoexp_", "crosscall2"].iter().any(|start| function.starts_with(start));
    !is_runtimes && function != "panic" && (file.contains(".go") || file.contains(".s"))
}

/// By id, from the text of `runtime.Stack`.
fn as_go_says(text: &str) -> BTreeMap<u64, Goroutine> {
    let parse = |stanza: &str| {
        let (heading, rest) = stanza.split_once('\n').unwrap();
        let (id, state) = heading.strip_prefix("goroutine ").unwrap().split_once(" [").unwrap();
        let state = state.split([',', ']']).next().unwrap().into();
        let mut goroutine = Goroutine { state, frames: Vec::new(), created_at: None };
        for [call, place] in Vec::from_iter(rest.lines()).as_chunks().0 {
            let (function, place) =
                (call.rsplit_once('(').map_or(*call, |it| it.0), place.trim().split(" +0x").next().unwrap());
            match call.strip_prefix("created by ") {
                Some(creator) => {
                    goroutine.created_at = (!creator.starts_with("runtime.")).then(|| place.into())
                }
                None => goroutine
                    .frames
                    .extend(is_compared(function, place).then(|| format!("{function} {place}"))),
            }
        }
        (id.parse().unwrap(), goroutine)
    };
    text.trim().split("\n\n").map(parse).collect()
}

/// Go shows a system call where it was announced to the scheduler, and we where the thread is.
fn below_system_call(mut all: BTreeMap<u64, Goroutine>) -> BTreeMap<u64, Goroutine> {
    for Goroutine { frames, .. } in all.values_mut() {
        let call = frames.iter().position(|frame| frame.starts_with("syscall.Syscall "));
        frames.drain(..call.map_or(0, |call| call + 1));
    }
    all
}

/// By id, from a dump with `--each`. Those on threads are in system calls.
fn as_we_say(dump: &Value) -> BTreeMap<u64, Goroutine> {
    let mut all = BTreeMap::new();
    for stack in continuations(dump).iter().chain(dump["threads"].as_array().unwrap()) {
        assert_eq!(stack["complete"], true, "{stack}");
        let frames = stack["frames"].as_array().unwrap();
        let fiber = &frames.last().unwrap()["fiber"];
        let Some(id) = fiber["id"].as_u64() else { continue };
        let place = |it: &Value| Some(format!("{}:{}", it["file"].as_str()?, it["line"]));
        let frames = frames.iter().filter_map(|frame| {
            let (function, place) = (frame["function"].as_str()?, place(frame)?);
            (frame["module"] == "stacks" && is_compared(function, &place))
                .then(|| format!("{function} {place}"))
        });
        let state = fiber["wait"]["kind"].as_str().unwrap_or("syscall").into();
        let goroutine =
            Goroutine { state, frames: frames.collect(), created_at: place(&fiber["created_at"]) };
        assert!(all.insert(id, goroutine).is_none(), "goroutine {id} is there twice");
    }
    all
}

#[test]
#[ignore = "needs Go"]
fn stacks_equal_those_that_go_prints_line_for_line() {
    for build in BUILDS {
        let file = tempfile::NamedTempFile::new().unwrap();
        let target = Running::asleep(stacks(build, &["shapes"]).arg(file.path()));
        let (dump, theirs) =
            (dump_json(&target, &["--each"]), as_go_says(&std::fs::read_to_string(file).unwrap()));
        let [mut ours, theirs] = [as_we_say(&dump), theirs].map(below_system_call);
        assert!(ours.remove(&1).unwrap().frames[1].starts_with("main.wait_in_main "));
        assert!(
            theirs.len() >= if build == GoBuild::Pure { 14 } else { 20 } && dump["warnings"] == json!([])
        );
        assert_eq!(Vec::from_iter(ours.keys()), Vec::from_iter(theirs.keys()), "{build:?}");
        ours.values().zip(theirs.values()).for_each(|(ours, theirs)| assert_eq!(ours, theirs, "{build:?}"));
    }
}

#[test]
fn a_long_name_loses_its_import_path_and_keeps_its_receiver() {
    let name = "example.org/shop/v2/modules/storage/postgres/pooling.(*Connection).QueryRow[...]";
    assert_eq!(fiberscope_unwinder::view::short_name(name), "pooling.(*Connection).QueryRow[...]");
}

#[test]
#[ignore = "needs Go"]
fn counts_are_exact_at_a_hundred_thousand_and_while_goroutines_come_and_go() {
    let (target, truth) = Truth::asleep(&mut stacks(GoBuild::Pure, &["crowd", "100000"]));
    truth.assert_is(&dump_json(&target, &[]), 0);
    let (target, truth) = Truth::of(&mut stacks(GoBuild::New, &["crowd", "60", "churn"]));
    wait_until("main sleeps", || dump(&target, &[]).contains("wait_in_main"));
    for _ in 0..dumps_in_churn() {
        let dump = dump_json(&target, &[]);
        match dump["warnings"].to_string().contains("being moved") {
            true => assert!(continuations(&dump).iter().any(|entry| entry["complete"] == false)),
            false => truth.assert_is(&dump, 5),
        }
    }
}

#[test]
#[ignore = "needs Go"]
fn our_core_gives_what_the_process_gave() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(stacks(GoBuild::New, &["shapes"]).arg(folder.path().join("text")));
    let core = our_core(&target, folder.path(), &[]).0;
    assert_eq!(as_we_say(&dump_core(&core, &["--each"])), as_we_say(&dump_json(&target, &["--each"])));
}

#[test]
#[ignore = "needs Go and the kernel's cores"]
fn kernel_cores_do_too() {
    let folder = tempfile::tempdir().unwrap();
    let (target, truth) = Truth::asleep(
        with_cores(&stacks(GoBuild::Pure, &["crowd", "60"]), folder.path()).env("GOTRACEBACK", "crash"),
    );
    truth.assert_is(&dump_core(&kernel_core(target, folder.path()), &[]), 0);
}

#[test]
#[ignore = "needs Go"]
fn the_text_folds_the_runtime_and_a_wall_profile_has_the_goroutines() {
    let (folder, target) =
        (tempfile::tempdir().unwrap(), Running::asleep(&mut stacks(GoBuild::Pure, &["crowd", "60"])));
    let text = dump(&target, &[]);
    let site = format!("/stacks/main.go:{}\n", line_with("fixtures/go/stacks/main.go", "go kinds["));
    assert_in_order(
        &text,
        &[
            "idle Go threads\n\n30 goroutines waiting on chan receive",
            "main.wait_for_request",
            "---- goroutines ",
            &site,
        ],
    );
    assert!(!text.contains("runtime."), "{text}");
    assert_in_order(
        &Screen::of(&target, (160, 50), false).text(),
        &["30", "chan receive main.wait_for_request", "goroutine "],
    );
    let path = folder.path().join("wall.folded");
    succeed(fiberscope().args(["record", "--wall", "-d", "0.2", "-p", &target.pid(), "-o"]).arg(&path));
    let profile = Folded::read(&path, String::new());
    let [request, timer] = ["main.wait_for_request", "main.wait_for_timer"]
        .map(|it| profile.count(|stack| stack.contains(&it.into())));
    assert!(timer > 0 && request == 3 * timer, "{profile:?}");
}

#[test]
#[ignore = "needs Go"]
fn a_version_that_is_not_known_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let (program, mut bytes) = (folder.path().join("other"), std::fs::read(on_go(GoBuild::Pure)).unwrap());
    let name = bytes.windows(12).position(|text| text == b"\x0bstackguard0").unwrap();
    bytes[name + 1] = b'S';
    std::fs::copy(on_go(GoBuild::Pure), &program).unwrap();
    std::fs::write(&program, bytes).unwrap();
    let dump = dump_json(&Running::asleep(Command::new(program).args(["crowd", "6"])), &[]);
    assert_in_order(&dump["warnings"].to_string(), &["the goroutines of other are missing", "not known"]);
}

/// For each workload, calls that some of its samples must have, from the root.
const WORKLOADS: [(&str, &[&str]); 9] = [
    ("spin", &["runtime.goexit", "main.main", "main.spin"]),
    ("allocate", &["main.allocate", "runtime.systemstack", "runtime.(*mheap).allocSpan"]),
    ("grow", &["main.grow.func1", "main.recurse", "runtime.morestack", "runtime.copystack"]),
    ("clock", &["main.main", "main.clock", "time.now"]),
    ("switch", &["runtime.chanrecv", "runtime.mcall", "runtime.park_m"]),
    ("signal", &["main.main", "main.signals"]),
    ("cgo", &["main.main", "main._Cfunc_spin_in_c", "runtime.asmcgocall"]),
    (
        "callback",
        &[
            "main.main",
            "runtime.asmcgocall",
            "main.calledBack",
            "runtime.asmcgocall",
            "main.calledBack",
            "main.spin",
        ],
    ),
    ("thread", &["start_thread", "crosscall2", "main.calledBack", "main.spin"]),
];

fn assert_samples_are_whole(record: fn(&Running, f64) -> Folded) {
    for build in [GoBuild::Cgo, GoBuild::New] {
        for (workload, calls) in WORKLOADS {
            let target = Running::ready(&mut stacks(build, &["busy", workload]));
            let doubtful = |it: &Folded| it.share(&["[truncated]"]) + it.share(&["[guessed]"]);
            let is_whole = |it: &Folded| doubtful(it) <= 0.01 && it.share(calls) > 0.0;
            // Some of the calls have one sample in a hundred, so a short recording can miss them by chance.
            let short = Some(record(&target, 0.3)).filter(|it| it.count(|_| true) >= 100 && is_whole(it));
            let profile = short.unwrap_or_else(|| record(&target, 5.0));
            assert!(is_whole(&profile), "{build:?} {workload}: {} {profile:?}", doubtful(&profile));
            // The scheduler works for no goroutine.
            assert_eq!(profile.share(&["runtime.goexit", "runtime.schedule"]), 0.0, "{build:?} {workload}");
            assert_eq!(
                profile.share(&["main.spin"]),
                profile.share(&["main.main", "main.spin"]).max(profile.share(&["start_thread", "main.spin"]))
            );
        }
    }
}

#[test]
#[ignore = "needs Go"]
fn samples_reach_a_root_across_every_switch() {
    assert_samples_are_whole(|target, seconds| record_with(fiberscope(), target, seconds, &["--full"]));
}

#[test]
#[ignore = "needs BPF and Go"]
fn as_root_bpf_samples_do_too() {
    assert_samples_are_whole(|target, seconds| record_in_kernel(target, seconds, &["--full"]));
    // Go's handlers block the signal that `ptrace` samples by.
    let profile =
        record_in_kernel(&Running::ready(&mut stacks(GoBuild::Pure, &["busy", "signal"])), 0.3, &["--full"]);
    assert!(profile.share(&["main.signals", "runtime.sigtramp", "runtime.sigtrampgo"]) > 0.0);
}
