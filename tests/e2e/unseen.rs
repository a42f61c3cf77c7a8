//! What cannot be seen is told of, and nothing else is.

use std::process::Command;

use fiberscope_tests::*;
use serde_json::json;

#[test]
fn a_runtime_that_cannot_be_listed_is_named_with_a_tool_that_can() {
    let folder = tempfile::tempdir().unwrap();
    let source = "#include <stdio.h>\n#include <unistd.h>\n
        void JNI_CreateJavaVM(void) {} int main(void) { puts(\"ready\"); fflush(stdout); pause(); }";
    std::fs::write(folder.path().join("a.c"), source).unwrap();
    succeed(Command::new("cc").current_dir(&folder).args(["-rdynamic", "a.c"]));
    let dump = dump_json(&Running::asleep(&mut Command::new(folder.path().join("a.out"))), &[]);
    assert_in_order(&dump["warnings"].to_string(), &["virtual threads cannot be listed", "jcmd"]);
}

#[test]
fn fibers_in_shared_memory_are_listed_and_files_that_are_mapped_twice_are_not_missed() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "housed.c", &[]);
    let dump =
        |mode: &str| dump_json(&Running::asleep(Command::new(&program).current_dir(&folder).arg(mode)), &[]);
    let (shared, twice) = (dump("shared"), dump("twice"));
    assert_eq!((counts(&shared), counts(&twice), &twice["warnings"]), (vec![10], vec![10], &json!([])));
    assert_in_order(&shared["warnings"].to_string(), &["shared memory", "another process"]);
}

#[test]
fn a_daemon_that_a_command_leaves_behind_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let record =
        |script: &str| finish(fiberscope().current_dir(&folder).args(["record", "--", "sh", "-c", script]));
    // It ends once its pipe is opened.
    let output = record("mkfifo pipe; setsid cat pipe >/dev/null 2>&1 & echo $!");
    std::fs::write(folder.path().join("pipe"), "").unwrap();
    assert_in_order(&stderr(&output), &["has left", &format!("`record -p {}`", stdout(&output).trim())]);
    let messages = stderr(&record("true & wait"));
    assert!(!messages.contains("has left"), "{messages}");
}

#[test]
fn a_stripped_programs_idle_workers_run_no_task() {
    let folder = tempfile::tempdir().unwrap();
    for build in [TokioBuild::Debug, TokioBuild::Release, TokioBuild::Old] {
        let stripped = folder.path().join(format!("{build:?}"));
        succeed(Command::new("strip").arg(on_tokio(build)).arg("-o").arg(&stripped));
        let text = dump(&Running::asleep(Command::new(stripped).args(["locks", "slow"])), &["--each"]);
        assert!(text.contains("4 threads") && !text.contains("running task"), "{text}");
    }
}
