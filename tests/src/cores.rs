//! Makes core files, and dumps them.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::libc::SIGABRT;
use serde_json::Value;

use crate::{Running, after_script, fiberscope, succeed};

/// The same command, in `folder` and allowed to leave a core there.
pub fn with_cores(command: &Command, folder: &Path) -> Command {
    let mut shell = after_script("ulimit -c unlimited", command);
    shell.current_dir(folder);
    shell
}

/// Aborts a target that was started [`with_cores`].
#[track_caller]
pub fn kernel_core(target: Running, folder: &Path) -> PathBuf {
    let with_pid = folder.join(format!("core.{}", target.pid()));
    target.signal(SIGABRT);
    target.finish();
    [folder.join("core"), with_pid]
        .into_iter()
        .find(|path| path.exists())
        .expect("kernel.core_pattern is `core`")
}

/// From gdb.
#[track_caller]
pub fn gcore(target: &Running, folder: &Path) -> PathBuf {
    succeed(Command::new("gcore").arg("-o").arg(folder.join("gcore")).arg(target.pid()));
    folder.join(format!("gcore.{}", target.pid()))
}

/// From `fiberscope core`, with what that printed.
#[track_caller]
pub fn our_core(target: &Running, folder: &Path, options: &[&str]) -> (PathBuf, String) {
    let path = folder.join("ours");
    let listing = succeed(fiberscope().args(["core", &target.pid(), "-o"]).arg(&path).args(options));
    target.assert_left_alone();
    (path, listing)
}

/// A dump of a core, with `--json`.
#[track_caller]
pub fn dump_core(core: &Path, options: &[&str]) -> Value {
    serde_json::from_str(&succeed(fiberscope().args(["dump", "--json"]).arg(core).args(options)))
        .expect("it is JSON")
}

/// Less the times that depend on when it was read, and the peers, which only our own cores keep.
fn timeless(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(timeless).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(key, _)| key != "due_in_seconds" && key != "peers")
            .map(|(key, it)| (key, timeless(it)))
            .collect(),
        other => other,
    }
}

/// Checks that each kind of core gives what the process gave, and ends it.
#[track_caller]
pub fn assert_cores_agree(target: Running, folder: &Path) {
    let stacks = |dump: Value| {
        assert_eq!(dump["warnings"], serde_json::json!([]));
        let threads = dump["threads"].as_array().expect("a dump has them").iter();
        let threads: Vec<[Value; 2]> =
            threads.map(|thread| [thread["tid"].clone(), thread["frames"].clone()]).collect();
        (dump["pid"].clone(), dump["name"].clone(), threads, timeless(dump["continuations"].clone()))
    };
    // A stop keeps the threads at the same instructions for all of them.
    target.signal(nix::libc::SIGSTOP);
    target.wait_for_state("T");
    let live = stacks(crate::dump_json(&target, &[]));
    let ours = folder.join("ours");
    succeed(fiberscope().args(["core", &target.pid(), "-o"]).arg(&ours));
    assert_eq!(stacks(dump_core(&ours, &[])), live, "ours");
    let from_gdb = dump_core(&gcore(&target, folder), &[]);
    if from_gdb["warnings"].to_string().contains("threads; gcore drops") {
        assert_eq!(timeless(from_gdb["continuations"].clone()), live.3);
    } else {
        assert_eq!(stacks(from_gdb), live, "gcore");
    }
    target.signal(nix::libc::SIGCONT);
    target.wait_for_state("S");
    let from_kernel = stacks(dump_core(&kernel_core(target, folder), &[]));
    assert_eq!(
        (&from_kernel.0, from_kernel.2.len(), &from_kernel.3),
        (&live.0, live.2.len(), &live.3),
        "kernel"
    );
    assert_eq!(from_kernel.2[0], live.2[0]);
}
