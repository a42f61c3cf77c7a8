//! A profile has the processor time that its target used, or says what it lacks. Its advice is then followed.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

use crate::demo::{NOBODY, install};

fn spenders(folder: &Path, mode: &str) -> Command {
    let mut command = Command::new(compile(folder, "spenders.c", &[]));
    command.arg(mode);
    command
}

#[track_caller]
fn record_by(tool: &mut Command, folder: &Path) -> Folded {
    let output = finish(tool.current_dir(folder));
    assert!(output.status.success(), "{}", stderr(&output));
    Folded::read(&folder.join("a.folded"), stderr(&output))
}

#[track_caller]
fn record_command(mode: &str, options: &[&str]) -> Folded {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "spenders.c", &[]);
    record_by(
        fiberscope().args(["record", "-o", "a.folded"]).args(options).arg("--").arg(program).arg(mode),
        folder.path(),
    )
}

fn samples_in(profile: &Folded, function: &str) -> u64 {
    profile.count(|stack| stack.iter().any(|frame| frame == function))
}

/// Each half uses two seconds, in pieces of a fifth of the period.
fn assert_short_threads_get_their_share(engine: &str) {
    let profile = record_command("short-threads", &["--engine", engine, "-F", "99"]);
    let [short, main] = ["in_short_thread", "in_main_thread"].map(|function| samples_in(&profile, function));
    // Both bounds are five standard errors wide. The time that the host takes adds to both halves alike.
    assert!((307..800).contains(&(short + main)), "{profile:?}");
    assert!(short.abs_diff(main) * 100 <= (short + main) * 23, "{profile:?}");
    assert!(!profile.messages.contains("warning"), "{}", profile.messages);
}

#[test]
#[ignore = "needs perf events"]
fn perf_events_give_short_threads_their_share() {
    assert_short_threads_get_their_share("ptrace");
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_gives_short_threads_their_share() {
    assert_short_threads_get_their_share("bpf");
}

#[test]
fn ptrace_says_that_children_are_missing_and_can_follow_them() {
    let without = record_command("short-children", &["--engine", "ptrace"]);
    assert_in_order(
        &without.messages,
        &["warning: the profile has only", "child processes", "--subprocesses"],
    );
    let with = record_command("short-children", &["--engine", "ptrace", "-F", "500", "--subprocesses"]);
    assert!(
        with.share(&["main", "in_child", "burn"]) > 0.5 && !with.messages.contains("child processes"),
        "{with:?}"
    );
}

fn assert_existing_children_are_followed(options: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut spenders(folder.path(), "workers"));
    let record = |more: &[&str]| {
        let mut tool = fiberscope();
        tool.args(["record", "-o", "a.folded", "--split", "process", "-d", "1.5", "-p", &target.pid()]);
        record_by(tool.args(options).args(more), folder.path())
    };
    let without = record(&[]);
    assert!(
        without.messages.contains("add --subprocesses") && samples_in(&without, "in_child") == 0,
        "{without:?}"
    );
    let with = record(&["--subprocesses"]);
    let mut processes = Vec::from_iter(
        with.stacks
            .iter()
            .filter(|(stack, _)| stack.contains(&"in_child".into()))
            .map(|(stack, _)| &stack[0]),
    );
    processes.dedup();
    assert!(processes.len() == 2 && !with.messages.contains("--subprocesses"), "{with:?}");
    target.assert_left_alone();
}

#[test]
fn ptrace_and_wall_time_follow_children_that_exist() {
    assert_existing_children_are_followed(&["--engine", "ptrace"]);
    assert_existing_children_are_followed(&["--wall"]);
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_follows_children_that_exist() {
    assert_existing_children_are_followed(&["--engine", "bpf"]);
}

#[test]
#[ignore = "needs perf events"]
fn perf_events_say_that_they_miss_the_kernel() {
    let without = record_command("kernel", &["--engine", "ptrace"]);
    assert_in_order(&without.messages, &["warning: the profile has only", "in the kernel", "`--engine bpf`"]);
}

#[test]
fn the_timer_spares_a_thread_that_blocks_in_writes_and_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut spenders(folder.path(), "writes"));
    let profile = record_with(fiberscope(), &target, 0.5, &["--timer"]);
    assert_in_order(
        &profile.messages,
        &["warning: the profile has only", "the timer could cut short", "leave out --timer"],
    );
}

#[test]
fn many_truncated_samples_get_a_reason() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "elsewhere.c", &[]);
    let profile = record(&Running::ready(Command::new(program).arg("any-size")), 0.3);
    assert_in_order(
        &profile.messages,
        &["of the samples are truncated", "in elsewhere", "no unwind table", "build"],
    );
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_has_room_for_the_code_that_runs_among_many_libraries() {
    let folder = tempfile::tempdir().unwrap();
    let library = compile(
        folder.path(),
        "plugin.c",
        &["-shared", "-fPIC", "-DSIZE=200", "-DNAME=plugin", "-falign-functions=16384"],
    );
    let copies = (0..600)
        .map(|index| library.with_extension(index.to_string()))
        .inspect(|copy| _ = fs::copy(&library, copy).unwrap());
    let profile =
        record_in_kernel(&Running::ready(spenders(folder.path(), "libraries").args(copies)), 1.0, &[]);
    assert!(profile.share(&["_start", "main", "in_child"]) > 0.8, "{profile:?}");
}

#[test]
#[ignore = "needs root"]
fn as_root_another_users_process_is_sampled_by_the_timer() {
    let (folder, tool) = install();
    let target =
        Running::ready(Command::new(compile(folder.path(), "elsewhere.c", &[])).arg("plain").uid(NOBODY));
    let mut other = Command::new("setpriv");
    other
        .args([
            "--reuid=4321",
            "--regid=4321",
            "--clear-groups",
            "--inh-caps=+sys_ptrace",
            "--ambient-caps=+sys_ptrace",
        ])
        .arg(tool);
    let profile = record_by(
        other.args(["record", "-F", "500", "-d", "1", "-o", "a.folded", "-p", &target.pid()]),
        folder.path(),
    );
    assert!(
        samples_in(&profile, "outer") > 20 && profile.messages.contains("a timer decides"),
        "{profile:?}"
    );
}
