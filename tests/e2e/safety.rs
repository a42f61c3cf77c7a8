//! The target is left as it was.

use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGCONT, SIGINT, SIGKILL, SIGRTMIN, SIGSTOP, SIGTSTP, SIGURG};

fn start_recording(target: &Running, folder: &tempfile::TempDir) -> Running {
    let recorder = Running::start(fiberscope().current_dir(folder).args([
        "record",
        "--engine",
        "ptrace",
        "-F",
        "5000",
        "-p",
        &target.pid(),
    ]));
    recorder.wait_for_message("sampling process");
    recorder
}

#[test]
fn no_signal_is_lost_or_added_while_recording() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::ready(&mut Command::new(compile(folder.path(), "signals.c", &[])));
    let recorder = start_recording(&target, &folder);
    for sent in 1..=50 {
        target.signal(SIGURG);
        (0..4).for_each(|_| target.signal(SIGRTMIN()));
        wait_until("they arrive", || target.ask().starts_with(&format!("{sent} {} ", 4 * sent)));
    }
    recorder.signal(SIGINT);
    assert!(recorder.finish().status.success());
    target.assert_left_alone();
    assert!(target.ask().starts_with("50 200 "));
}

#[test]
#[ignore = "needs perf events"]
fn perf_events_wake_no_sleeping_thread() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::ready(&mut Command::new(compile(folder.path(), "signals.c", &[])));
    wait_until("two threads sleep", || {
        target.status("State").iter().filter(|&state| state == "S").count() == 2
    });
    assert!(record(&target, 0.3).share(&["spin"]) > 0.99);
    assert_eq!(target.ask(), "0 0 0");
}

#[test]
fn a_thread_that_blocks_every_signal_is_still_sampled() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(Command::new(compile(folder.path(), "signals.c", &[])).arg("deaf"));
    assert!(record(&target, 0.8).share(&["spin"]) > 0.9);
}

#[test]
fn a_stopped_target_stays_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    target.signal(SIGSTOP);
    target.wait_for_state("T");
    let stopped_at = dump_json(&target, &[])["threads"].clone();
    assert_eq!(stopped_at[0]["complete"], true);
    succeed(fiberscope().current_dir(&folder).args([
        "record",
        "--engine",
        "ptrace",
        "-d",
        "0.1",
        "-p",
        &target.pid(),
    ]));
    target.wait_for_state("T");
    // The kernel's frames are left out: just after we detach, they may still be those of our own stop.
    let thread = &dump_json(&target, &[])["threads"][0];
    assert_eq!(
        ["frames", "state"].map(|key| &thread[key]),
        ["frames", "state"].map(|key| &stopped_at[0][key])
    );

    let recorder = start_recording(&target, &folder);
    target.signal(SIGCONT);
    let start = target.user_time();
    wait_until("it runs again", || target.user_time() > start);
    recorder.signal(SIGINT);
    assert!(recorder.finish().status.success());
    target.assert_left_alone();
}

#[test]
fn killing_the_recorder_leaves_the_target_running() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut fixture(Build::Release, "nested", "switch"));
    for _ in 0..10 {
        let recorder = start_recording(&target, &folder);
        let start = target.user_time();
        wait_until("it is being sampled", || target.user_time() > start);
        recorder.signal(SIGKILL);
        recorder.finish();
        target.assert_left_alone();
    }
}

#[test]
fn threads_may_come_and_go_during_a_dump() {
    let target = Running::ready(&mut fixture(Build::Stripped, "busy", "threads"));
    for options in [&[][..], &["--nonblocking"]].repeat(10) {
        assert!(!dump_json(&target, options)["threads"].as_array().unwrap().is_empty());
    }
    target.assert_left_alone();
}

#[test]
fn an_exec_during_attach_hangs_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "execs.c", &[]);
    for arguments in [
        &["dump"][..],
        &["dump", "--nonblocking"],
        &["record", "--engine", "ptrace", "-d", "0.2", "-p"],
        &["record", "-d", "0.1", "-p"],
    ]
    .repeat(3)
    {
        let target = Running::ready(&mut Command::new(&program));
        succeed(fiberscope().current_dir(&folder).args(arguments).arg(target.pid()));
        // If the attach went by unnoticed, this one starts the exec.
        wait_until("it has run again", || dump_json(&target, &[])["threads"].as_array().unwrap().len() == 1);
        assert_eq!(target.line(), "again");
        target.assert_left_alone();
    }
}

#[test]
fn slow_samples_starve_no_thread() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "deep_threads.c", &[]);
    succeed(
        fiberscope()
            .current_dir(&folder)
            .args(["record", "--engine", "ptrace", "-F", "2000", "-o", "a.folded", "--"])
            .arg(program),
    );
}

#[test]
fn ctrl_z_lets_the_target_go() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    let recorder = start_recording(&target, &folder);
    recorder.signal(SIGTSTP);
    assert!(recorder.finish().status.success());
    target.assert_left_alone();
}
