//! Targets whose files are not where, or what, their paths say.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::Value;

use crate::demo::{NOBODY, install};

const PLUGIN: [&str; 4] = ["-shared", "-fPIC", "-DSIZE=200", "-DNAME=in_first"];

fn main_thread(dump: &Value) -> String {
    assert_eq!(dump["threads"][0]["complete"], true, "{dump}");
    functions(&dump["threads"][0]).join(" ")
}

#[test]
fn a_path_may_have_any_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let odd = folder.path().join(OsStr::from_bytes(b"a folder \xff\xfe (deleted)"));
    fs::create_dir(&odd).unwrap();
    let library = compile(&odd, "plugin.c", &PLUGIN);
    let target = Running::asleep(Command::new(compile(&odd, "unusual.c", &[])).arg("library").arg(library));
    for dump in [dump_json(&target, &[]), dump_core(&our_core(&target, &odd, &[]).0, &[])] {
        assert_in_order(&main_thread(&dump), &["rest in_first", "main"]);
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_files_that_were_replaced_never_lend_their_names() {
    let (folder, tool) = install();
    let (program, library) =
        (compile(folder.path(), "unusual.c", &[]), compile(folder.path(), "plugin.c", &PLUGIN));
    let target = Running::asleep(Command::new(&program).arg("library").arg(&library).uid(NOBODY));
    [&program, &library].into_iter().for_each(|path| fs::remove_file(path).unwrap());
    compile(folder.path(), "plugin.c", &["-shared", "-fPIC", "-DSIZE=900", "-DNAME=in_second"]);
    assert_in_order(&main_thread(&dump_json(&target, &[])), &["rest in_first", "main"]);

    // Its own user can read the program, and of the library only what is in memory.
    let dump: Value = serde_json::from_str(&succeed(
        Command::new(tool).args(["dump", "--json", &target.pid()]).uid(NOBODY),
    ))
    .unwrap();
    assert_in_order(&main_thread(&dump), &["rest ? main"]);
    assert_in_order(
        dump["warnings"][0].as_str().unwrap(),
        &["plugin, so its names are missing", "run as root"],
    );
}

#[test]
#[ignore = "needs root"]
fn as_root_a_target_in_other_namespaces_is_read_through_its_own_root() {
    let folder = tempfile::tempdir().unwrap();
    // Outside, the same path is another program.
    fs::copy(fixture(Build::Release, "parked", "").get_program(), folder.path().join("app")).unwrap();
    let script = "mount -t tmpfs none \"$1\"; cp \"$0\" \"$1/app\"; exec \"$1/app\" spin";
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "--pid", "--kill-child", "sh", "-ec", script])
        .arg(fixture(Build::Release, "nested", "").get_program());
    let outer = Running::ready(command.arg(folder.path()));
    let pid = fs::read_to_string(format!("/proc/{0}/task/{0}/children", outer.pid())).unwrap();

    assert_in_order(
        &succeed(fiberscope().args(["dump", pid.trim()])),
        &["nested::level_three", "fiber", "nested::main"],
    );
    for engine in ["auto", "ptrace"] {
        succeed(fiberscope().current_dir(&folder).args([
            "record",
            "--engine",
            engine,
            "-F",
            "2000",
            "-d",
            "1",
            "-o",
            "a.folded",
            "-p",
            pid.trim(),
        ]));
        assert!(
            Folded::read(&folder.path().join("a.folded"), String::new())
                .share(&["main", "nested::level_three"])
                > 0.99
        );
    }
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_works_from_inside_a_pid_namespace() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("unshare");
    command
        .current_dir(&folder)
        .args(["--pid", "--mount-proc", "--kill-child"])
        .arg(fiberscope().get_program());
    command.args(["record", "--engine", "bpf", "-d", "1", "-o", "a.folded", "--"]);
    succeed(command.arg(fixture(Build::Release, "nested", "").get_program()).arg("spin"));
    assert!(
        Folded::read(&folder.path().join("a.folded"), String::new()).share(&["main", "nested::level_three"])
            > 0.5
    );
}
