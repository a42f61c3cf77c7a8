//! Processes and stacks of the kinds that tools are known to mishandle.

use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn unusual(folder: &tempfile::TempDir, mode: &str) -> Running {
    Running::ready(Command::new(compile(folder.path(), "unusual.c", &["-g"])).arg(mode))
}

fn threads(dump: &Value) -> &[Value] {
    dump["threads"].as_array().unwrap()
}

#[test]
fn a_main_thread_that_has_exited_is_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let target = unusual(&folder, "main-exits");
    wait_until("it has exited", || target.status("State") == ["Z", "S"]);
    let dump = dump_json(&target, &[]);
    assert_eq!((threads(&dump).len(), &threads(&dump)[0]["complete"]), (1, &json!(true)));
    assert!(functions(&threads(&dump)[0]).contains(&"survivor"));
    succeed(fiberscope().current_dir(&folder).args(["core", "-o", "core", &target.pid()]));
    assert_eq!(dump_core(&folder.path().join("core"), &[])["threads"], dump["threads"]);
    for engine in ["auto", "ptrace"] {
        succeed(fiberscope().current_dir(&folder).args([
            "record",
            "--engine",
            engine,
            "-d",
            "0.1",
            "-p",
            &target.pid(),
        ]));
    }
    assert_eq!(target.status("TracerPid"), ["0", "0"]);
}

#[test]
fn a_thread_that_cannot_stop_has_its_stack_too() {
    let folder = tempfile::tempdir().unwrap();
    let target = unusual(&folder, "held");
    wait_until("it is held", || target.status("State") == ["S", "D"]);
    let dump = dump_json(&target, &[]);
    assert!(threads(&dump).iter().all(|thread| thread["complete"] == true), "{dump}");
    assert_in_order(&functions(&threads(&dump)[1]).join(" "), &["vfork held"]);
    succeed(fiberscope().current_dir(&folder).args(["record", "--timer", "-d", "0.1", "-p", &target.pid()]));
    target.assert_left_alone();
}

#[test]
fn two_thousand_threads_need_few_files_and_no_locked_memory() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(Command::new(compile(folder.path(), "threads.c", &[])).arg("2000"));
    let limited = |arguments: &[&str]| {
        let mut command = after_script("ulimit -n 64; ulimit -l 0", fiberscope().args(arguments));
        succeed(command.current_dir(&folder))
    };
    let dump: Value = serde_json::from_str(&limited(&["dump", "--json", &target.pid()])).unwrap();
    assert_eq!(threads(&dump).iter().filter(|thread| thread["complete"] == true).count(), 2000);
    limited(&["record", "-d", "0.2", "-p", &target.pid()]);
    succeed(fiberscope().current_dir(&folder).args(["record", "-d", "0.2", "-p", &target.pid()]));
    target.assert_left_alone();

    let busy = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    assert!(
        record_with(after_script("ulimit -n 24; ulimit -l 0", &fiberscope()), &busy, 0.3, &[])
            .share(&["main"])
            > 0.99
    );
}

#[test]
fn no_wait_is_cut_short() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = unusual(&folder, "waits");
    for arguments in [&["dump"][..], &["dump"], &["core", "-o", "core"]] {
        target.wait_for_state("S");
        succeed(fiberscope().current_dir(&folder).args(arguments).arg(target.pid()));
    }
    target.wait_for_state("S");
    assert_eq!(target.ask(), "0 0 0 0");
}

#[test]
fn a_signal_on_a_first_instruction_and_on_another_stack_is_crossed() {
    let folder = tempfile::tempdir().unwrap();
    let dump = dump_json(&unusual(&folder, "fault"), &[]);
    assert_in_order(
        &functions(&threads(&dump)[0]).join(" "),
        &["rest on_signal ", " faults_at_once main ", "_start"],
    );
    assert!(
        threads(&dump)[0]["frames"]
            .as_array()
            .unwrap()
            .iter()
            .all(|frame| frame["fiber"].is_null() && frame["guessed"] == false)
    );
}

#[test]
fn a_hundred_thousand_frames_are_all_there() {
    let folder = tempfile::tempdir().unwrap();
    assert_in_order(&dump(&unusual(&folder, "deep"), &[]), &["rest", "recurse", "(99999 times)", "main"]);
}

#[test]
fn samples_in_the_vdso_reach_main() {
    let folder = tempfile::tempdir().unwrap();
    let target = unusual(&folder, "clock");
    assert!(record(&target, 0.3).share(&["main", "read_clock"]) == 1.0);
    wait_until("a dump finds it in the vDSO", || {
        let dump = dump_json(&target, &[]);
        assert_eq!(threads(&dump)[0]["complete"], true);
        threads(&dump)[0]["frames"][0]["module"] == "[vdso]"
    });
}

#[test]
#[ignore = "needs root"]
fn as_root_a_core_has_what_others_wrote_to_shared_memory() {
    let folder = tempfile::tempdir().unwrap();
    let target = unusual(&folder, "shares");
    let core = std::fs::read(our_core(&target, folder.path(), &[]).0).unwrap();
    assert!(core.windows(18).any(|text| text == b"written by a child"));
    assert_eq!(target.status("RssShmem"), ["0"]);
}
