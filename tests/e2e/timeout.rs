//! `timeout`, as an ordinary user.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

use crate::demo::{NOBODY, install};

fn timeout(tool: &Path) -> Command {
    let (mut command, folder) = (Command::new(tool), tool.parent().unwrap());
    if nix::unistd::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder).env("HOME", folder).env("GOCACHE", folder.join("cache")).arg("timeout");
    command
}

/// The log of a command that runs out of time. The limit doubles until the command has got so far that the log has `sign`.
fn log_with(sign: &str, tool: &Path, words: &[&str]) -> String {
    let mut log = String::new();
    for seconds in ["1", "2", "4", "8", "16", "32"] {
        let output = finish(timeout(tool).args(["-o", "hang.json", seconds]).args(words));
        log = stderr(&output);
        assert_eq!(output.status.code(), Some(124), "{log}");
        if log.contains(sign) {
            return log;
        }
    }
    panic!("no `{sign}` in {log}");
}

#[test]
fn a_deadlocked_tokio_test_has_its_findings_in_the_log() {
    let (folder, tool) = install();
    std::fs::copy(hanging_tokio_test(), folder.path().join("hangs")).unwrap();
    let log = log_with("\ndeadlock\n", &tool, &["sh", "-c", "./hangs; exit"]);
    let line = format!("hangs.rs:{}", line_with("fixtures/tokio/src/hangs.rs", "*to.lock()"));
    assert_in_order(&log, &["\ndeadlock\n", "hangs::transfer", &line, "held by task", "\nthread "]);
    let again =
        finish(fiberscope().args(["dump", "--fail-on", "deadlock"]).arg(folder.path().join("hang.json")));
    assert_eq!(again.status.code(), Some(1), "{}", stderr(&again));
}

#[test]
#[ignore = "needs Go"]
fn a_deadlocked_go_test_has_its_findings_in_the_log() {
    let (folder, tool) = install();
    std::fs::copy(repository().join("fixtures/go/hangs_test.go"), folder.path().join("hangs_test.go"))
        .unwrap();
    let log = log_with("\ndeadlock\n", &tool, &["go", "test", "-vet=off", "hangs_test.go"]);
    let line = format!("hangs_test.go:{}", line_with("fixtures/go/hangs_test.go", "\tto.Lock()"));
    assert_in_order(&log, &["\ndeadlock\n", ".transfer", &line, "held by goroutine"]);
}

#[test]
fn a_daemon_that_ignores_sigterm_is_dumped_and_ended() {
    let (folder, tool) = install();
    let script = "trap '' TERM; (setsid tail -f /dev/null & echo $! >daemon); exec sleep 1000";
    log_with("(tail)", &tool, &["sh", "-c", script]);
    let daemon = std::fs::read_to_string(folder.path().join("daemon")).unwrap();
    assert!(!Path::new("/proc").join(daemon.trim()).exists());
}

#[test]
fn it_exits_as_coreutils_timeout_does() {
    let (_folder, tool) = install();
    for words in [
        &["1000", "sh", "-c", "exit 3"][..],
        &["0", "true"],
        &["1000", "/dev/null"],
        &["1000", "./no-such-command"],
        &["soon", "true"],
        &["1000"],
        &["1000", "grep", "-q", "TracerPid:.0$", "/proc/self/status"],
    ] {
        let (ours, theirs) =
            (finish(timeout(&tool).args(words)), finish(Command::new("timeout").args(words)));
        assert_eq!(ours.status.code(), theirs.status.code(), "{words:?}: {}", stderr(&ours));
    }
}
