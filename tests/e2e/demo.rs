//! `demo`, as a new user runs it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use fiberscope_tests::*;
use tempfile::TempDir;

pub const NOBODY: u32 = 65534;

/// Copies the binary, alone, to a folder that any user can use.
pub fn install() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
    let program = folder.path().join("fiberscope");
    fs::copy(fiberscope().get_program(), &program).unwrap();
    (folder, program)
}

#[test]
fn it_runs_from_an_installed_binary_with_no_privilege() {
    let (folder, program) = install();
    let mut command = Command::new(program);
    if nix::unistd::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let output = finish(command.current_dir(&folder).env_clear().arg("demo"));
    // The target is Fiberscope itself, which has whatever it knows other runtimes by.
    assert!(output.status.success() && !stderr(&output).contains("warning"), "{}", stderr(&output));
    let text = stdout(&output);
    assert_in_order(
        &text,
        &[
            "deadlock\n",
            "shop::restock",
            "shop::refund",
            "shop::event_loop",
            "240 continuations",
            "read_request",
            "12 continuations",
            "reserve_stock",
        ],
    );
    let svg = fs::read_to_string(folder.path().join("flamegraph.svg")).unwrap();
    assert!(["[fiber]", "shop::rank", "shop::escape_html"].iter().all(|name| svg.contains(name)));
    let workload = text.split(' ').nth(1).unwrap();
    assert!(!fs::exists(format!("/proc/{workload}")).unwrap());
}
