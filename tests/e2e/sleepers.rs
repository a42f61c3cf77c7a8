//! Looking at a thread that sits in a system call changes nothing about that call. `DUMPS` sets how often.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::SIGSTOP;
use serde_json::{Value, json};

use crate::demo::{NOBODY, install};

fn blocking(folder: &Path, flags: &[&str], modes: &[&str]) -> Command {
    let mut command = Command::new(compile(folder, "blocking.c", &[&["-g"], flags].concat()));
    command.args(modes);
    command
}

/// How many calls have ended rightly. None may have ended otherwise.
#[track_caller]
fn right_results(target: &mut Running) -> u64 {
    let answer = target.ask();
    answer.parse().unwrap_or_else(|_| panic!("these went wrong: {answer}"))
}

fn threads(dump: &Value) -> &[Value] {
    dump["threads"].as_array().unwrap()
}

fn assert_unchanged_by_many_looks(modes: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::ready(&mut blocking(folder.path(), &[], modes));
    wait_until("it is under way", || right_results(&mut target) > 100);
    for round in 0..dumps_in_churn() {
        let dump = dump_json(&target, if round % 3 == 0 { &["--nonblocking"] } else { &[] });
        let is_explained = |thread: &Value| dump["warnings"].to_string().contains(&thread["tid"].to_string());
        assert!(
            threads(&dump).iter().all(|thread| thread["complete"] == true || is_explained(thread)),
            "{dump}"
        );
    }
    for arguments in [
        &["core", "-o", "core"][..],
        &["record", "--wall", "-F", "100", "-d", "1", "-p"],
        &["record", "--timer", "-F", "500", "-d", "1", "-p"],
    ] {
        succeed(fiberscope().current_dir(&folder).args(arguments).arg(target.pid()));
    }
    let before = right_results(&mut target);
    wait_until("it goes on", || right_results(&mut target) > before + 100);
    target.assert_left_alone();
}

#[test]
fn writes_reads_and_timed_waits_end_as_they_would() {
    assert_unchanged_by_many_looks(&["busy", "frames", "waits"]);
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_requests_and_all_the_rest_end_as_they_would() {
    assert_unchanged_by_many_looks(&["busy", "frames", "waits", "io_uring"]);
}

#[test]
fn long_reads_of_endless_devices_are_whole() {
    let folder = tempfile::tempdir().unwrap();
    for device in ["if=/dev/urandom", "if=/dev/zero"] {
        for how in ["--timer", "--wall"] {
            let record =
                ["record", how, "-F", "200", "--", "dd", device, "of=/dev/null", "bs=1M", "count=100"];
            let output = finish(fiberscope().current_dir(&folder).env("LC_ALL", "C").args(record));
            assert_in_order(&stderr(&output), &["100+0 records in"]);
        }
    }
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_workers_are_not_broken_stacks() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::ready(&mut blocking(folder.path(), &[], &["io_uring"]));
    wait_until("there is a worker", || target.status("State") == ["S"; 3]);
    for dump in [dump_json(&target, &[]), dump_core(&our_core(&target, folder.path(), &[]).0, &[])] {
        let worker = &threads(&dump)[2];
        assert_eq!(
            (&worker["complete"], &worker["frames"], &dump["warnings"]),
            (&json!(true), &json!([]), &json!([]))
        );
    }
    assert_in_order(&dump(&target, &[]), &["iou-wrk", "no user stack"]);
    succeed(fiberscope().current_dir(&folder).args([
        "record",
        "--wall",
        "-d",
        "0.3",
        "-o",
        "a.folded",
        "-p",
        &target.pid(),
    ]));
    assert!(
        Folded::read(&folder.path().join("a.folded"), String::new())
            .count(|stack| stack == ["[no user stack]"])
            > 0
    );
    assert_eq!(right_results(&mut target), 1);
}

/// The truth is a dump of the same threads once they are stopped, which gives all their registers.
fn assert_whole_without_waking(folder: &Path, command: &mut Command, tool: impl Fn() -> Command) {
    let mut target = Running::asleep(command);
    wait_until("all are asleep", || right_results(&mut target) == 1 && target.status("State") == ["S"; 10]);
    let run = |arguments: &[&str]| succeed(tool().current_dir(folder).args(arguments));
    let dump = |subject: &str| serde_json::from_str::<Value>(&run(&["dump", "--json", subject])).unwrap();
    let switches = target.status("voluntary_ctxt_switches");
    let asleep = dump(&target.pid());
    run(&["core", "-o", "core", &target.pid()]);
    assert_eq!(target.status("voluntary_ctxt_switches")[1..], switches[1..]);
    assert_eq!(asleep["warnings"], json!([]));

    target.signal(SIGSTOP);
    target.wait_for_state("T");
    let (truth, from_core) = (dump(&target.pid()), dump("core"));
    for ((thread, stopped), in_core) in threads(&asleep).iter().zip(threads(&truth)).zip(threads(&from_core))
    {
        assert_eq!(
            (addresses(thread), &thread["complete"]),
            (addresses(stopped), &json!(true)),
            "{command:?} {thread}"
        );
        assert_eq!(addresses(in_core), addresses(stopped));
        let is_guess = thread["frames"].as_array().unwrap().iter().any(|frame| frame["guessed"] == true);
        assert!(!is_guess || functions(thread).contains(&"write_variable"), "{command:?} {thread}");
    }
}

#[test]
fn a_sleeping_thread_has_its_whole_stack_however_its_frames_are_made() {
    let folder = tempfile::tempdir().unwrap();
    for flags in
        [&[][..], &["-O0"], &["-fno-omit-frame-pointer", "-fstack-clash-protection"], &["-static", "-O0"]]
    {
        assert_whole_without_waking(
            folder.path(),
            &mut blocking(folder.path(), flags, &["frames", "waits"]),
            fiberscope,
        );
    }
}

#[test]
#[ignore = "needs root and clang"]
fn as_root_an_ordinary_user_gets_the_same() {
    let (folder, tool) = install();
    let program = compile_with(
        "clang",
        folder.path(),
        "blocking.c",
        &["-fno-omit-frame-pointer", "-fstack-clash-protection"],
    );
    let as_nobody = |program: &Path| {
        let mut command = Command::new(program);
        command.uid(NOBODY).gid(NOBODY);
        command
    };
    assert_whole_without_waking(folder.path(), as_nobody(&program).args(["frames", "waits"]), || {
        as_nobody(&tool)
    });
}

#[test]
#[ignore = "needs gdb"]
fn gdb_can_walk_a_thread_that_was_read_asleep() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = blocking(folder.path(), &["-O0"], &["frames"]);
    let target = Running::asleep(&mut command);
    let (core, _) = our_core(&target, folder.path(), &[]);
    let shown = succeed(
        Command::new("gdb")
            .args(["-batch", "-ex", "thread 5", "-ex", "bt", "-ex", "p errno"])
            .arg(command.get_program())
            .arg(core),
    );
    assert_in_order(&shown, &["write_variable (size=100000)", "write_from_variable_frame", "clone", "$1 = "]);
}

#[test]
fn a_process_that_keeps_calling_exec_is_neither_gone_nor_forbidden() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::start(Command::new(compile(folder.path(), "command.c", &[])).arg("again"));
    for _ in 0..dumps_in_churn() {
        assert!(!threads(&dump_json(&target, &[])).is_empty());
    }
    for engine in ["auto", "ptrace"] {
        succeed(fiberscope().current_dir(&folder).args([
            "record",
            "--engine",
            engine,
            "-d",
            "0.2",
            "-p",
            &target.pid(),
        ]));
    }
}
