//! Reading a process neither makes it grow nor keeps it stopped, and a core has what no file has.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

use crate::demo::{NOBODY, install};

const SIZE: u64 = 64 << 20;

fn memory(folder: &Path, mode: &str) -> Command {
    let mut command = Command::new(compile(folder, "memory.c", &[]));
    command.arg(mode);
    command
}

/// Which of the fixture's two texts its core has. The process must not have grown by much.
#[track_caller]
fn texts_in_core(target: &Running, folder: &Path, mut tool: Command) -> [bool; 2] {
    let kib = || target.status("VmRSS")[0].parse::<u64>().unwrap();
    let (before, core) = (kib(), folder.join("core"));
    succeed(tool.args(["core", &target.pid(), "-o"]).arg(&core));
    assert!(kib() < before + 512 && core.metadata().unwrap().blocks() * 512 < SIZE / 16);
    let bytes = fs::read(core).unwrap();
    ["in the process", "in the file"]
        .map(|text| bytes.chunks(4096).any(|page| page.starts_with(text.as_bytes())))
}

#[test]
fn untouched_pages_come_from_their_file() {
    let folder = tempfile::tempdir().unwrap();
    for mode in ["private", "shared"] {
        let target = Running::asleep(&mut memory(folder.path(), mode));
        assert_eq!(texts_in_core(&target, folder.path(), fiberscope()), [true, true], "{mode}");
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_an_ordinary_user_gets_them_through_the_open_file() {
    let (folder, tool) = install();
    let target = Running::asleep(memory(folder.path(), "shared").uid(NOBODY));
    let mut tool = Command::new(tool);
    tool.uid(NOBODY);
    assert_eq!(texts_in_core(&target, folder.path(), tool), [true, true]);
}

#[test]
#[ignore = "needs root"]
fn as_root_a_shared_file_stays_out_wherever_it_is_mounted() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "mkdir own; mount -t tmpfs none own; yes | head -c {SIZE} >own/data; exec \"$0\" shared own/data"
    );
    let mut command = Command::new("unshare");
    command.current_dir(&folder).args(["--mount", "sh", "-ec", &script]).arg(compile(
        folder.path(),
        "memory.c",
        &[],
    ));
    assert_eq!(texts_in_core(&Running::asleep(&mut command), folder.path(), fiberscope()), [false, false]);
}

#[test]
#[ignore = "needs root"]
fn as_root_memory_that_the_process_supplies_is_not_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut memory(folder.path(), "supplied"));
    assert_eq!(texts_in_core(&target, folder.path(), fiberscope()), [true, true]);
}

#[test]
#[ignore = "needs root"]
fn as_root_a_read_that_waits_for_the_process_lets_it_go() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut memory(folder.path(), "on-supplied-stack"));
    let output = finish(fiberscope().args(["dump", &target.pid()]));
    assert_eq!(output.status.code(), Some(2));
    assert_in_order(&stderr(&output), &["was blocked", "let go", "userfaultfd"]);
    target.assert_left_alone();
}

#[test]
#[ignore = "needs a free huge page"]
fn huge_pages_that_are_private_belong_in_a_core() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut memory(folder.path(), "huge"));
    assert_eq!(texts_in_core(&target, folder.path(), fiberscope()), [true, false]);
    assert_eq!(target.status("HugetlbPages"), ["2048"]);
}
