//! A command behaves under `timeout`, `record` and `check` as it does alone.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGCONT, SIGHUP, SIGQUIT, SIGTERM, SIGTSTP, SIGUSR1};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

const RUNNERS: [&[&str]; 7] = [
    &["timeout", "1h"],
    &["record"],
    &["record", "--engine", "ptrace", "--subprocesses"],
    &["record", "--timer"],
    &["record", "--wall"],
    &["check", "--only", "^in_both$"],
    &["check"],
];

fn under(runner: &[&str], program: &Path, mode: &str) -> Command {
    let mut command = fiberscope();
    command.current_dir(program.parent().unwrap()).args(runner).arg("--").arg(program).arg(mode);
    command
}

/// Static, so that stepping through all of it is quick.
fn program(folder: &tempfile::TempDir) -> std::path::PathBuf {
    compile(folder.path(), "command.c", &["-static"])
}

#[test]
fn it_inherits_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let program = program(&folder);
    let mut seen = Vec::new();
    for prefix in [&["env".as_ref()][..], &[program.as_os_str(), "unusual".as_ref()]] {
        let said = |command: &Command| {
            let mut outer = Command::new(prefix[0]);
            outer.current_dir(&folder).args(&prefix[1..]).arg(command.get_program()).args(command.get_args());
            let output = finish(&mut outer);
            assert!(output.status.code().is_some_and(|code| code < 2), "{command:?}: {}", stderr(&output));
            stdout(&output).lines().next().unwrap().to_owned()
        };
        let alone = said(Command::new(&program).arg("inherited"));
        for runner in RUNNERS {
            assert_eq!(said(&under(runner, &program, "inherited")), alone, "{runner:?}");
        }
        seen.push(alone);
    }
    assert_ne!(seen[0], seen[1]);
}

#[test]
fn each_signal_comes_once_and_ctrl_z_stops_both() {
    let folder = tempfile::tempdir().unwrap();
    let program = program(&folder);
    for runner in RUNNERS {
        let tool = Running::ready(under(runner, &program, "signals").process_group(0));
        println!("{runner:?}");
        let to_group = |signal: i32| {
            killpg(Pid::from_raw(tool.pid().parse().unwrap()), Signal::try_from(signal).unwrap()).unwrap()
        };
        // Each answer would be followed by itself, had the signal come twice.
        tool.signal(SIGUSR1);
        assert_eq!(tool.line(), "got USR1", "{runner:?}");
        to_group(SIGQUIT);
        assert_eq!(tool.line(), "got QUIT", "{runner:?}");
        for send in [&to_group as &dyn Fn(i32), &|signal| tool.signal(signal)] {
            send(SIGTSTP);
            assert_eq!(tool.line(), "got TSTP", "{runner:?}");
            tool.wait_for_state("T");
            send(SIGCONT);
            assert_eq!(tool.line(), "got CONT", "{runner:?}");
        }
        tool.signal(SIGHUP);
        assert_eq!(tool.line(), "got HUP", "{runner:?}");
        tool.signal(SIGTERM);
        assert_eq!(tool.line(), "got TERM", "{runner:?}");
        let output = tool.finish();
        assert!(output.status.code() == Some(7) || stderr(&output).contains("exit status: 7"), "{runner:?}");
    }
}

#[test]
fn ctrl_c_kills_both_so_that_a_script_ends() {
    let folder = tempfile::tempdir().unwrap();
    let program = program(&folder);
    for runner in RUNNERS {
        let tool = Running::ready(under(runner, &program, "signals").process_group(0));
        // Only a tool that has passed a signal on is sure to know its command.
        tool.signal(SIGUSR1);
        assert_eq!(tool.line(), "got USR1", "{runner:?}");
        killpg(Pid::from_raw(tool.pid().parse().unwrap()), Signal::SIGINT).unwrap();
        assert_eq!(tool.finish().status.signal(), Some(Signal::SIGINT as i32), "{runner:?}");
    }
    assert!(folder.path().join("flamegraph.svg").exists());
}

#[test]
fn under_nohup_a_hang_up_ends_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let record = under(&["record", "-o", "a.folded"], &program(&folder), "signals");
    let tool = Running::ready(after_script("trap '' HUP", &record).current_dir(&folder));
    for (signal, answer) in [(SIGHUP, "got HUP"), (SIGUSR1, "got USR1"), (SIGQUIT, "got QUIT")].repeat(2) {
        tool.signal(signal);
        assert_eq!(tool.line(), answer);
    }
    assert!(!folder.path().join("a.folded").exists());
    tool.signal(SIGTERM);
    assert_eq!(tool.finish().status.code(), Some(7));
}

#[test]
fn its_children_live_and_outlive_it() {
    let folder = tempfile::tempdir().unwrap();
    let program = program(&folder);
    for runner in RUNNERS.into_iter().chain([&["check", "--only", "^(in_both|sigprocmask|execve)$"][..]]) {
        let said = stdout(&finish(&mut under(runner, &program, "children")));
        assert_in_order(&said, &["vfork 0x200", "fork 0x300", "system 0x400", "daemon 5"]);
    }
    // The breakpoints are back once the children have gone.
    let checked = |mode: &str| {
        check_run(Command::new(&program).arg(mode), &["--only", "^in_both$"])["checked"].as_u64().unwrap()
    };
    assert_eq!(checked("children"), 2 * checked("none"));
}

#[test]
fn a_check_of_a_command_that_crashed_has_not_passed() {
    use fiberscope_unwinder::check::{self, Options};
    let folder = tempfile::tempdir().unwrap();
    let program = program(&folder);
    let passed = |mode: &str| {
        let mut command = after_script("ulimit -c 0", Command::new(&program).arg(mode));
        command.current_dir(&folder);
        let report = check::run(command, &Options::default().only(|name| name == "in_both")).unwrap();
        assert!(report.checked > 0 && report.faults.is_empty());
        report.passed()
    };
    assert_eq!([passed("none"), passed("crash")], [true, false]);
}

#[test]
fn a_dash_is_standard_output_and_has_only_the_profile() {
    let folder = tempfile::tempdir().unwrap();
    let spin = fixture(Build::Release, "nested", "spin");
    let output = finish(
        fiberscope()
            .current_dir(&folder)
            .args(["record", "-d", "1", "-o", "-", "--"])
            .arg(spin.get_program())
            .arg("spin"),
    );
    assert!(stdout(&output).contains(";[fiber];") && stderr(&output).contains("ready\n"));
    std::fs::write(folder.path().join("a.folded"), &output.stdout).unwrap();
    assert_eq!(
        succeed(fiberscope().current_dir(&folder).args(["report", "a.folded", "-o", "-"])),
        stdout(&output)
    );
    assert_eq!(
        finish(fiberscope().current_dir(&folder).args(["core", "1", "-o", "-"])).status.code(),
        Some(2)
    );
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);
}
