//! Other unwinders follow the runtime's CFI, and agree with ours.

use std::collections::BTreeMap;
use std::process::Command;

use fiberscope_tests::*;

const BUILDS: [Build; 2] = [Build::Debug, Build::Release];
const TO_MAIN: [&str; 4] = ["level_three", "level_two", "level_one", "nested::main"];

/// The addresses of each thread's frames, by its id.
type Stacks = BTreeMap<u64, Vec<u64>>;

fn ours_and_eu_stacks(target: &Running, threads: usize) -> (Stacks, Stacks) {
    let mut theirs = Stacks::new();
    let mut tid = 0;
    for line in succeed(Command::new("eu-stack").args(["-n", "0", "-q", "-p", &target.pid()])).lines() {
        if let Some(number) = line.strip_prefix("TID ") {
            tid = number.trim_end_matches(':').parse().unwrap();
        } else if let Some((_, address)) = line.split_once(" 0x") {
            theirs.entry(tid).or_default().push(u64::from_str_radix(&address[..16], 16).unwrap());
        }
    }
    target.wait_for_state("S");
    let dump = dump_json(target, &[]);
    let all = dump["threads"].as_array().unwrap();
    let ours: Stacks =
        all.iter().map(|thread| (thread["tid"].as_u64().unwrap(), addresses(thread))).collect();
    assert_eq!([ours.len(), theirs.len()], [threads; 2]);
    assert!(all.iter().all(|thread| thread["complete"] == true));
    (ours, theirs)
}

fn assert_equals_eu_stack(target: &Running, threads: usize) {
    let (ours, theirs) = ours_and_eu_stacks(target, threads);
    assert_eq!(ours, theirs);
}

fn gdb_backtrace(target: &Running) -> String {
    succeed(Command::new("gdb").args(["-nx", "-batch", "-ex", "bt", "-p", &target.pid()]))
}

fn lldb_backtrace(target: &Running) -> String {
    succeed(Command::new("lldb").args(["-x", "-b", "-o", "bt", "-p", &target.pid()]))
}

#[test]
fn std_backtrace_reaches_main() {
    for build in BUILDS {
        assert_in_order(&succeed(&mut fixture(build, "nested", "backtrace")), &TO_MAIN);
    }
}

#[test]
#[ignore = "needs gdb"]
fn gdb_reaches_main() {
    for build in BUILDS {
        let target = Running::asleep(&mut fixture(build, "nested", "sleep"));
        assert_in_order(&gdb_backtrace(&target), &TO_MAIN);
    }
}

#[test]
#[ignore = "needs lldb"]
fn lldb_reaches_main() {
    for build in BUILDS {
        let target = Running::asleep(&mut fixture(build, "nested", "sleep"));
        assert_in_order(&lldb_backtrace(&target), &TO_MAIN);
    }
}

#[test]
#[ignore = "needs eu-stack"]
fn eu_stack_reaches_main_by_the_same_frames() {
    for build in BUILDS {
        let target = Running::asleep(&mut fixture(build, "nested", "sleep"));
        assert_in_order(&succeed(Command::new("eu-stack").args(["-p", &target.pid()])), &TO_MAIN);
        target.wait_for_state("S");
        assert_equals_eu_stack(&target, 1);
    }
}

#[test]
#[ignore = "needs eu-stack"]
fn a_threaded_c_program_equals_eu_stack() {
    let folder = tempfile::tempdir().unwrap();
    for flags in [&["-O0"][..], &["-g"], &["-no-pie", "-s"], &["-static"]] {
        assert_equals_eu_stack(
            &Running::asleep(&mut Command::new(compile(folder.path(), "threads.c", flags))),
            7,
        );
    }
}

#[test]
#[ignore = "needs eu-stack and python3"]
fn pythons_native_frames_equal_eu_stacks_but_for_the_interpreters() {
    let script = "import signal, threading\n\
        for _ in range(3): threading.Thread(target=threading.Event().wait).start()\n\
        print('ready', flush=True)\n\
        signal.pause()";
    let target = Running::asleep(Command::new("python3").args(["-c", script]));
    // A thread that waits for the interpreter's lock sleeps too, but not for good.
    wait_until("no thread moves", || {
        dump_json(&target, &[])["threads"] == dump_json(&target, &[])["threads"]
    });
    let (ours, theirs) = ours_and_eu_stacks(&target, 4);
    for (tid, theirs) in theirs {
        // Python's frames have no addresses, and stand in one stretch of the interpreter's.
        let is_pythons = |address: &u64| *address == 0;
        let (first, last) = (ours[&tid].iter().position(is_pythons), ours[&tid].iter().rposition(is_pythons));
        let (inner, outer) = (&ours[&tid][..first.unwrap()], &ours[&tid][last.unwrap() + 1..]);
        assert!(!inner.is_empty() && theirs.starts_with(inner), "{ours:x?} {theirs:x?}");
        assert!(!outer.is_empty() && theirs.ends_with(outer), "{ours:x?} {theirs:x?}");
    }
}

#[test]
#[ignore = "needs perf, and perf events"]
fn perf_events_reach_main_by_frame_pointers() {
    let folder = tempfile::tempdir().unwrap();
    // In the second mode the fibers have been resumed under a new parent.
    for (mode, outside) in [("spin", &["nested::main"][..]), ("move", &["new_parent", "nested::main"])] {
        let target = Running::ready(&mut fixture(Build::FramePointers, "nested", mode));
        let perf = || {
            let mut command = Command::new("perf");
            command.current_dir(&folder);
            command
        };
        succeed(perf().args([
            "record",
            "-N",
            "-g",
            "-e",
            "task-clock:u",
            "-o",
            mode,
            "-p",
            &target.pid(),
            "--",
            "sleep",
            "0.5",
        ]));
        let script = succeed(perf().args(["script", "--no-inline", "-F", "ip,sym", "-i", mode]));
        let samples: Vec<_> = script.split("\n\n").filter(|sample| sample.contains("hot_leaf")).collect();
        assert!(!samples.is_empty());
        for sample in samples {
            assert_in_order(sample, &[&TO_MAIN[..3], outside].concat());
        }
    }
}

const MEANDER: [&str; 6] =
    ["meander::raise", "c_to_rust", "rust_to_c", "call_c", "catch_e2", "meander::main"];

#[test]
fn meander_raises_through_c_with_a_whole_backtrace() {
    for build in BUILDS {
        let text = succeed(&mut fixture(build, "meander", "raise"));
        assert_in_order(
            &text,
            &[&["before C: Ok", "behind C: Err", "do not leave a callback"], &MEANDER[..], &["result 42"]]
                .concat(),
        );
    }
}

#[test]
#[ignore = "needs gdb, lldb and eu-stack"]
fn meander_is_whole_in_every_debugger() {
    for build in BUILDS {
        let target = Running::start(&mut fixture(build, "meander", "sleep"));
        while target.line() != "ready" {}
        assert_in_order(&gdb_backtrace(&target), &MEANDER);
        assert_in_order(&lldb_backtrace(&target), &MEANDER);
        assert_in_order(
            &dump(&target, &[]),
            &["\"inner\"", "rust_to_c", "on the system stack", "call_c", "\"small\"", "\"outer\""],
        );
        target.wait_for_state("S");
        assert_equals_eu_stack(&target, 1);
    }
}
