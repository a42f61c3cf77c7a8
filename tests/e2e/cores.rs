//! Core files, read and written.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::json;

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn refusal(core: &Path, options: &[&str]) -> String {
    let output = finish(fiberscope().arg("dump").arg(core).args(options));
    assert_eq!(output.status.code(), Some(2));
    stderr(&output)
}

#[test]
#[ignore = "needs gdb and lldb"]
fn debuggers_print_a_local_of_a_suspended_continuation() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = fixture(Build::Debug, "coroutines", "all");
    let target = Running::asleep(command.arg("100"));
    let (core, listing) = our_core(&target, folder.path(), &[]);
    assert_eq!(fs::metadata(&core).unwrap().mode() & 0o777, 0o600);
    assert_in_order(
        &listing,
        &["3 threads, and 6 for continuations", "thread 4 (LWP 5000001): one of 96 continuations"],
    );

    for (count, function, ticket) in
        [(96, "may_wait_for_request", 5), (75, "wait_for_request", 4021), (7, "wait_on_effect", 7)]
    {
        let line = listing.lines().find(|line| line.contains(&format!("one of {count} "))).unwrap();
        let thread = line.split(' ').nth(1).unwrap();
        let mut gdb = Command::new("gdb");
        gdb.args([
            "-batch",
            "-ex",
            &format!("thread {thread}"),
            "-ex",
            "bt",
            "-ex",
            &format!("frame function coroutines::{function}"),
        ]);
        let seen = succeed(gdb.args(["-ex", "print ticket"]).arg(command.get_program()).arg(&core));
        assert!(seen.contains(&format!("$1 = {ticket}\n")), "{seen}");

        // lldb miscounts the pushes of corosensei's switch, and recovers only for some values of the stale word that it reads.
        if function == "wait_for_request" {
            continue;
        }
        let mut lldb = Command::new("lldb");
        lldb.args(["-b", "-c", text(&core), "-o", &format!("thread select {thread}"), "-o", "bt"])
            .arg(command.get_program());
        let seen = succeed(&mut lldb);
        let frame = seen
            .lines()
            .find(|line| line.contains(&format!("coroutines::{function}::h")))
            .unwrap_or_else(|| panic!("{seen}"));
        let number = frame.split(['#', ':']).nth(1).unwrap();
        let seen =
            succeed(lldb.args(["-o", &format!("frame select {number}"), "-o", "frame variable ticket"]));
        assert!(seen.contains(&format!("ticket = {ticket}\n")), "{seen}");
    }
}

#[test]
#[ignore = "needs gdb"]
fn gdb_follows_no_stale_parent() {
    let folder = tempfile::tempdir().unwrap();
    for build in [Build::Debug, Build::Release] {
        let mut command = fixture(build, "coroutines", "all");
        let core = our_core(&Running::asleep(command.arg("100")), folder.path(), &[]).0;
        let traces = succeed(
            Command::new("gdb")
                .args(["-batch", "-ex", "thread apply 4-9 bt"])
                .arg(command.get_program())
                .arg(core),
        );
        let traces: Vec<&str> = traces.split("\nThread ").skip(1).collect();
        assert_eq!(traces.len(), 6);
        for trace in traces {
            let mut past_the_base = trace.lines().rev().take_while(|line| {
                !["gen_init", "coroutine_func", " fiberscope_runtime::create::entry", "<signal handler"]
                    .iter()
                    .any(|base| line.contains(base))
            });
            assert!(
                past_the_base.all(|line| !line.starts_with('#') || line.contains("0x0000000000000000")),
                "{trace}"
            );
        }
    }
}

#[test]
#[ignore = "needs gdb"]
fn each_and_match_choose_the_threads() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = fixture(Build::Release, "parked", "10");
    let target = Running::asleep(&mut command);
    for (options, added) in
        [(&[][..], 3), (&["--each"], 10), (&["--each", "--match", "Read$"], 4), (&["--match", "none"], 0)]
    {
        let (core, _) = our_core(&target, folder.path(), options);
        let threads = succeed(
            Command::new("gdb").args(["-batch", "-ex", "info threads"]).arg(command.get_program()).arg(&core),
        );
        assert_eq!(
            threads.lines().filter(|line| line.contains("LWP 50000") && !line.starts_with("[New")).count(),
            added,
            "{threads}"
        );
        let dump = dump_core(&core, &[]);
        assert_eq!((counts(&dump), dump["threads"].as_array().unwrap().len()), (vec![4, 3, 3], 1));
    }
}

#[test]
fn our_core_keeps_how_long_each_has_waited() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "tasks", ""));
    let waited = |dump: &serde_json::Value| dump["continuations"][0]["wait"]["seconds"].as_f64().unwrap();
    let before = waited(&dump_json(&target, &[]));
    let in_core = waited(&dump_core(&our_core(&target, folder.path(), &[]).0, &[]));
    assert!(before <= in_core && in_core <= waited(&dump_json(&target, &[])));
}

#[test]
#[ignore = "needs the kernel's cores"]
fn kernel_cores_and_ours_are_whole_and_sparse_at_any_count() {
    let folder = tempfile::tempdir().unwrap();
    let target =
        Running::asleep(&mut with_cores(&fixture(Build::Release, "parked", "100000"), folder.path()));
    assert_eq!(counts(&dump_json(&target, &[])), [33334, 33333, 33333]);
    for core in [our_core(&target, folder.path(), &[]).0, kernel_core(target, folder.path())] {
        let dump = dump_core(&core, &[]);
        assert_eq!((counts(&dump), &dump["warnings"]), (vec![33334, 33333, 33333], &json!([])));
        assert!(fs::metadata(&core).unwrap().blocks() * 512 < 100_000 * 5 * 1024);
    }
}

#[test]
#[ignore = "needs gdb"]
fn what_gcore_drops_is_counted() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "2500"));
    let dump = dump_core(&gcore(&target, folder.path()), &[]);
    let lacking = 2500 - counts(&dump).iter().sum::<u64>();
    // Before Linux 6.13 there are no such guards.
    let expected = (lacking > 0).then(|| format!("the core lacks {lacking} of the runtime's 2500 stacks"));
    let warning = dump["warnings"][0].as_str();
    assert_eq!(warning.and_then(|warning| warning.split(',').next()), expected.as_deref());
    assert!(warning.is_none_or(|warning| warning.ends_with("use `fiberscope core`")));
}

#[test]
fn moved_files_are_found_and_other_builds_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let (original, moved, root) =
        (folder.path().join("app"), folder.path().join("moved"), folder.path().join("root"));
    fs::copy(fixture(Build::Release, "parked", "").get_program(), &original).unwrap();
    let target = Running::asleep(Command::new(&original).arg("3"));
    let (live, core) = (dump_json(&target, &[]), our_core(&target, folder.path(), &[]).0);
    drop(target);
    let id = build_id(&original);

    fs::rename(&original, &moved).unwrap();
    assert_in_order(&refusal(&core, &[]), &["cannot open", text(&original), "--exe"]);
    assert_eq!(dump_core(&core, &["--exe", text(&moved)])["continuations"], live["continuations"]);

    fs::copy(fixture(Build::Release, "nested", "").get_program(), &original).unwrap();
    for options in [&[][..], &["--exe", text(&original)]] {
        assert_in_order(&refusal(&core, options), &[text(&original), &build_id(&original), &id]);
    }
    let in_root = root.join(original.strip_prefix("/").unwrap());
    fs::create_dir_all(in_root.parent().unwrap()).unwrap();
    fs::rename(&moved, in_root).unwrap();
    assert_eq!(dump_core(&core, &["--sysroot", text(&root)])["continuations"], live["continuations"]);
}

#[test]
fn a_stripped_process_gets_its_names_from_exe() {
    let folder = tempfile::tempdir().unwrap();
    let (full, stripped) = (fixture(Build::Release, "parked", ""), folder.path().join("app"));
    succeed(Command::new("strip").arg(full.get_program()).arg("-o").arg(&stripped));
    let target = Running::asleep(Command::new(&stripped).arg("3"));
    assert!(!dump(&target, &[]).contains("wait_for_lock"));
    assert!(dump(&target, &["--exe", full.get_program().to_str().unwrap()]).contains("wait_for_lock"));
    assert!(refusal(Path::new(&target.pid()), &["--exe", "/bin/sh"]).contains("has build id"));
}

#[test]
#[ignore = "needs gdb and the kernel's cores"]
fn kernel_cores_and_gcores_that_are_cut_short_give_what_they_hold() {
    let folder = tempfile::tempdir().unwrap();
    let command = fixture(Build::Release, "parked", "300");
    let target = Running::asleep(&mut with_cores(&command, folder.path()));
    for core in [gcore(&target, folder.path()), kernel_core(target, folder.path())] {
        let file = File::options().write(true).open(&core).unwrap();
        file.set_len(file.metadata().unwrap().len() * 3 / 4).unwrap();
        let dump = dump_core(&core, &["--exe", command.get_program().to_str().unwrap()]);
        let (found, warnings) = (counts(&dump).iter().sum::<u64>(), dump["warnings"].to_string());
        assert!((100..300).contains(&found), "{dump}");
        assert_in_order(
            &warnings,
            &["the core is truncated", &format!("lacks {} of the runtime's 300 stacks", 300 - found)],
        );
        file.set_len(30).unwrap();
        assert!(refusal(&core, &[]).contains("cut short"));
    }
    assert!(refusal(Path::new("/bin/sh"), &[]).contains("it is a program"));
}
