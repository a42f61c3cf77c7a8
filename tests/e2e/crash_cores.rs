//! The cores of crashes, as the kernel and systemd-coredump leave them.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

/// The core, and the signal that the process's parent saw.
fn crash(folder: &Path, mode: &str) -> (PathBuf, i32) {
    let target = Running::start(&mut with_cores(
        Command::new(compile(folder, "crashes.c", &["-g"])).arg(mode),
        folder,
    ));
    let with_pid = folder.join(format!("core.{}", target.pid()));
    let signal = target.finish().status.signal().unwrap();
    (if with_pid.exists() { with_pid } else { folder.join("core") }, signal)
}

fn text(core: &Path) -> String {
    succeed(fiberscope().arg("dump").arg(core))
}

#[test]
#[ignore = "needs the kernel's cores"]
fn kernel_cores_name_the_signal_and_put_its_thread_first() {
    for (mode, name, address, callers) in [
        ("store", "SIGSEGV", json!("0x18"), "store guilty"),
        ("null", "SIGSEGV", json!("0x0"), "? call guilty"),
        ("abort", "SIGABRT", Value::Null, "abort guilty"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let (core, number) = crash(folder.path(), mode);
        let dump = dump_core(&core, &[]);
        let first = &dump["threads"][0];
        assert_eq!(
            dump["signal"],
            json!({"number": number, "name": name, "tid": first["tid"], "address": address})
        );
        assert!(functions(first).join(" ").contains(callers) && first["complete"] == true, "{first}");
        assert_in_order(
            &text(&core),
            &[&format!("killed by {name}"), &format!("which took {name}"), "guilty", "idle"],
        );
    }
}

#[test]
#[ignore = "needs the kernel's cores"]
fn kernel_cores_have_the_caller_of_a_wild_call_and_fold_recursion() {
    let folder = tempfile::tempdir().unwrap();
    let dump = dump_core(&crash(folder.path(), "wild").0, &[]);
    let frames = &dump["threads"][0]["frames"];
    assert_eq!((&frames[0]["address"], &frames[1]["function"]), (&dump["signal"]["address"], &json!("call")));

    let shown = text(&crash(folder.path(), "recursion").0);
    assert_in_order(&shown, &["(these 3 lines ", " times)", "guilty"]);
    assert!(shown.lines().count() < 30, "{shown}");
}

#[test]
#[ignore = "needs gdb"]
fn a_core_of_a_process_that_lives_has_no_signal() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "1"));
    let cores = [our_core(&target, folder.path(), &[]).0, gcore(&target, folder.path())];
    for dump in cores.iter().map(|core| dump_core(core, &[])).chain([dump_json(&target, &[])]) {
        assert_eq!(dump.get("signal"), Some(&Value::Null));
    }
}

#[test]
#[ignore = "needs zstd, lz4 and xz"]
fn a_compressed_core_gives_what_the_plain_one_does() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "100"));
    let (plain, packed) =
        (dump_core(&our_core(&target, folder.path(), &[]).0, &[]), folder.path().join("packed"));
    let run = |script: &str| succeed(Command::new("sh").current_dir(&folder).args(["-ec", script]));
    for tool in ["zstd", "pzstd", "lz4", "gzip -1", "xz -0"] {
        // In one piece, and in two.
        for script in
            [format!("{tool} <ours"), format!("head -c 100001 ours | {tool}; tail -c +100002 ours | {tool}")]
        {
            run(&format!("({script}) >packed"));
            assert_eq!(dump_core(&packed, &[]), plain, "{script}");
        }
        let bytes = fs::read(&packed).unwrap();
        fs::write(&packed, &bytes[..bytes.len() - 40]).unwrap();
        assert!(
            stderr(&finish(fiberscope().arg("dump").arg(&packed))).contains("compression is damaged"),
            "{tool}"
        );

        run(&format!("head -c 10000000 /dev/zero | {tool} >packed"));
        let refused = finish(fiberscope().arg("dump").arg(&packed));
        assert!(refused.status.code() == Some(2) && stderr(&refused).contains("not an ELF file"), "{tool}");
    }
}
