//! A job that cannot be done gives one message, with the cause and the remedy, and exit status 2.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGKILL, SYS_ptrace};

use crate::demo::{NOBODY, install};

#[track_caller]
fn assert_refused(command: &mut Command, cause_and_remedy: &[&str]) {
    let output = finish(command);
    let message = stderr(&output);
    assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{message}");
    assert_eq!(stdout(&output), "");
    assert_in_order(&message, cause_and_remedy);
}

/// Tries both `dump` and `record`.
#[track_caller]
fn assert_both_refused(
    fiberscope: impl Fn() -> Command,
    folder: &Path,
    pid: &str,
    cause_and_remedy: &[&str],
) {
    assert_refused(fiberscope().args(["dump", pid]), cause_and_remedy);
    assert_refused(
        fiberscope().current_dir(folder).args(["record", "--engine", "ptrace", "-d", "1", "-p", pid]),
        cause_and_remedy,
    );
    assert!(!folder.join("flamegraph.svg").exists());
}

#[test]
fn no_such_process() {
    let folder = tempfile::tempdir().unwrap();
    // The kernel gives out no id above 4194304.
    for pid in ["0", "4194305", "4294967295"] {
        assert_both_refused(fiberscope, folder.path(), pid, &["no process", pid, "pgrep"]);
    }
}

#[test]
fn a_process_that_has_exited() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut fixture(Build::Release, "parked", "1"));
    target.signal(SIGKILL);
    target.wait_for_state("Z");
    assert_both_refused(fiberscope, folder.path(), &target.pid(), &["has exited", "start it again"]);
}

#[test]
fn already_traced() {
    let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "1"));
    let first = Running::start(fiberscope().current_dir(&elsewhere).args([
        "record",
        "--engine",
        "ptrace",
        "-p",
        &target.pid(),
    ]));
    first.wait_for_message("sampling process");
    let by = format!("already traced by fiberscope (process {})", first.pid());
    assert_both_refused(fiberscope, folder.path(), &target.pid(), &[&by, "detach"]);
    drop(first);
    target.assert_left_alone();
}

#[test]
fn not_x86_64() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "i386.s", &["-m32", "-nostdlib", "-static"]);
    let target = Running::asleep(&mut Command::new(&program));
    assert_both_refused(fiberscope, folder.path(), &target.pid(), &["not an x86-64 program", "use"]);
    target.assert_left_alone();
    assert_refused(
        fiberscope().current_dir(&folder).args(["record", "--"]).arg(program),
        &["not an x86-64 program"],
    );
}

#[test]
fn a_container_that_forbids_ptrace() {
    let folder = tempfile::tempdir().unwrap();
    let deny = compile(folder.path(), "deny.c", &[]);
    let confined = || {
        let mut command = Command::new(&deny);
        command.arg(SYS_ptrace.to_string()).arg(fiberscope().get_program());
        command
    };
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "1"));
    let expected = ["no permission", "container", "--cap-add SYS_PTRACE"];
    assert_both_refused(confined, folder.path(), &target.pid(), &expected);
    target.assert_left_alone();
    // The command does not run: it would write to standard output.
    assert_refused(
        confined().current_dir(&folder).args(["record", "--engine", "ptrace", "--", "echo", "ran"]),
        &expected,
    );
}

#[test]
#[ignore = "needs root, to be two users"]
fn as_root_another_users_process() {
    let (folder, program) = install();
    let as_nobody = || {
        let mut command = Command::new(&program);
        command.uid(NOBODY).gid(NOBODY);
        command
    };
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "1"));
    assert_both_refused(as_nobody, folder.path(), &target.pid(), &["no permission", "another user, root; "]);
    target.assert_left_alone();
}

#[test]
fn a_command_that_cannot_run_or_a_file_that_cannot_be_written() {
    let folder = tempfile::tempdir().unwrap();
    let record = |arguments: &[&str], expected: &[&str]| {
        assert_refused(fiberscope().current_dir(&folder).arg("record").args(arguments), expected);
    };
    record(&["--", "./absent"], &["cannot run `./absent`", "No such file", "check"]);
    record(
        &["-o", "absent/a.svg", "--", "echo", "ran"],
        &["cannot write absent/a.svg: no such folder", "-o"],
    );
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
#[ignore = "needs root"]
fn as_root_the_proc_of_another_pid_namespace() {
    for arguments in [
        &["dump", "2"][..],
        &["record", "--", "echo", "ran"],
        &["record", "--wall", "-p", "2"],
        &["check", "--", "echo", "ran"],
    ] {
        let mut command = Command::new("unshare");
        command.args(["--pid", "--kill-child"]).arg(fiberscope().get_program()).args(arguments);
        assert_refused(&mut command, &["another PID namespace", "--mount-proc"]);
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_bpf_in_a_user_namespace() {
    let mut command = Command::new("unshare");
    command.args(["--user", "--map-root-user"]).arg(fiberscope().get_program());
    assert_refused(
        command.args(["record", "--engine", "bpf", "--", "true"]),
        &["user namespace", "--engine ptrace"],
    );
}
