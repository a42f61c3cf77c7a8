//! asyncio's tasks, greenlets and Python's threads, against each program's own account. `tests/other-pythons` runs these too.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

/// Starts a fixture that writes its own account, and reads that.
fn with_truth(folder: &Path, file: &str, arguments: &[&str]) -> (Running, Value) {
    let path = folder.join("truth.json");
    let target = Running::asleep(on_python(file, arguments).env("TRUTH", &path));
    (target, serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())
}

/// The functions and lines of each continuation, outermost first, by its `key`.
fn chains(dump: &Value, key: &str) -> Value {
    let chain = |entry: &Value| {
        assert_eq!(entry["complete"], true, "{entry}");
        let frames = entry["frames"].as_array().unwrap().iter().rev();
        let name = entry[key].as_str().map_or(entry[key].to_string(), String::from);
        (name, frames.map(|frame| json!([frame["function"], frame["line"]])).collect::<Value>())
    };
    assert_eq!(dump["warnings"], json!([]));
    continuations(dump).iter().map(chain).collect()
}

/// The kind of wait of the continuations in each of the fixture's functions.
fn waits(dump: &Value) -> BTreeMap<&str, &str> {
    continuations(dump)
        .iter()
        .map(|it| (*functions(it).last().unwrap(), it["wait"]["kind"].as_str().unwrap_or_default()))
        .collect()
}

#[test]
#[ignore = "needs Python"]
fn tasks_equal_asyncios_own_account_live_and_from_a_core() {
    for arguments in [&["10"][..], &["10", "uvloop"], &["10", "pure"]] {
        let folder = tempfile::tempdir().unwrap();
        let (target, truth) = with_truth(folder.path(), "tasks.py", arguments);
        let dump = dump_json(&target, &["--each"]);
        assert_eq!(chains(&dump, "name"), truth, "{arguments:?}");
        assert_eq!(chains(&dump_json(&target, &["--each", "--nonblocking"]), "name"), truth);
        assert_eq!(chains(&dump_core(&our_core(&target, folder.path(), &[]).0, &["--each"]), "name"), truth);
        assert_eq!(
            dump["findings"].as_array().unwrap().iter().filter(|it| it["sure"] == true).count(),
            0,
            "{}",
            dump["findings"]
        );
        let waits = waits(&dump);
        for (function, kind) in [
            ("parked_on_timer", "timer"),
            ("parked_on_event", "event"),
            ("parked_on_queue", "queue"),
            ("parked_on_lock", "mutex"),
            ("parked_on_task", "task"),
            ("parked_on_gather", "gather"),
            ("parked_in_yield_from", "future"),
            ("reads_socket", "socket"),
            ("reads_stream", "socket"),
        ] {
            assert_eq!(waits[function], kind, "{arguments:?} {function}");
        }
        let waiter = continuations(&dump).iter().find(|it| it["wait"]["kind"] == "mutex").unwrap();
        assert_eq!(waiter["wait"]["held_by"][0]["function"], "holds_lock");
    }
}

#[test]
#[ignore = "needs Python"]
fn greenlets_equal_their_own_frames_live_and_from_a_core() {
    let folder = tempfile::tempdir().unwrap();
    let (target, truth) = with_truth(folder.path(), "greenlets.py", &["10"]);
    let dump = dump_json(&target, &["--each"]);
    assert_eq!(chains(&dump, "id"), truth);
    assert_eq!(chains(&dump_core(&our_core(&target, folder.path(), &[]).0, &["--each"]), "id"), truth);
    assert_eq!([waits(&dump)["parked_on_timer"], waits(&dump)["reads_socket"]], ["timer", "socket"]);
    assert_eq!(dump["threads"][0]["complete"], true);
}

#[test]
#[ignore = "needs Python"]
fn the_standard_library_folds_away_and_a_saved_dump_and_a_wall_profile_keep_the_tasks() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut on_python("tasks.py", &["3"]));
    let text = dump(&target, &[]);
    assert_in_order(
        &text,
        &["3 tasks waiting on mutex", "is held by task", "(holder)", "parked_on_lock", "python/tasks.py:"],
    );
    assert!(!text.contains("locks.py") && dump(&target, &["--full"]).contains("asyncio/locks.py"), "{text}");

    let saved = folder.path().join("saved.json");
    std::fs::write(&saved, dump_json(&target, &[]).to_string()).unwrap();
    assert_in_order(
        &succeed(fiberscope().arg("dump").arg(saved)),
        &["3 tasks waiting on mutex", "parked_on_lock"],
    );

    let profile = folder.path().join("wall.folded");
    succeed(fiberscope().args(["record", "--wall", "-d", "0.3", "-p", &target.pid(), "-o"]).arg(&profile));
    assert_in_order(
        &std::fs::read_to_string(profile).unwrap(),
        &["parked_on_timer;inner_sleep;sleep;[waiting on timer]"],
    );
}

#[test]
#[ignore = "needs Python"]
fn the_parked_tasks_of_a_busy_loop_are_exact_in_a_thousand_dumps() {
    let target = Running::ready(&mut on_python("busy.py", &["500"]));
    for options in
        [&[][..], &["--nonblocking"]].into_iter().flat_map(|it| std::iter::repeat_n(it, dumps_in_churn()))
    {
        let dump = dump_json(&target, options);
        let parked = continuations(&dump).iter().filter(|it| functions(it) == ["parked"]);
        assert_eq!(Vec::from_iter(parked.map(|it| &it["count"])), [500], "{options:?} {dump}");
        assert_eq!((&dump["findings"], &dump["warnings"]), (&json!([]), &json!([])));
    }
}

/// A dump of `locks.py`, once that has `count` waits for a mutex or a thread.
fn with_waits(arguments: &[&str], count: usize, options: &[&str]) -> Value {
    let target = Running::ready(&mut on_python("locks.py", arguments));
    let mut dump = Value::Null;
    wait_until("all have begun to wait", || {
        dump = dump_json(&target, &[&["--each"], options].concat());
        let all = continuations(&dump).iter().chain(dump["threads"].as_array().unwrap());
        all.filter(|it| it["wait"]["kind"] == "mutex" || it["wait"]["kind"] == "thread").count() == count
    });
    dump
}

/// The function of each waiter of each sure deadlock.
fn deadlocks(arguments: &[&str], count: usize, options: &[&str]) -> Vec<Vec<String>> {
    let dump = with_waits(arguments, count, options);
    let waiters = |cycle: &Value| {
        let waits = cycle["waits"].as_array().unwrap().iter();
        let mut functions =
            Vec::from_iter(waits.map(|it| it["waiter"]["function"].as_str().unwrap().replace("Noisy.", "")));
        functions.sort();
        functions
    };
    dump["deadlocks"].as_array().unwrap().iter().map(waiters).collect()
}

#[test]
#[ignore = "needs Python"]
fn planted_deadlocks_are_named() {
    for (case, count, expected) in [
        ("cycle", 8, &["pay", "refund"][..]),
        ("generator", 2, &["locked", "refund"]),
        ("twice", 1, &["locks_twice"]),
        ("gather", 2, &["bystander", "gathers_its_waiters"]),
        ("group", 2, &["pay", "refund"]),
        ("threads-logging", 2, &["__str__", "logs_with_lock"]),
        ("across-await", 1, &["awaits_with_threads_lock", "blocks_on_threads_lock"]),
        ("threads-plain", 2, &["transfer", "transfer"]),
        ("threads-recursive", 2, &["transfer", "transfer"]),
        ("threads-join", 2, &["joins_its_waiter", "takes"]),
    ] {
        assert_eq!(deadlocks(&[case], count, &[]), [expected], "{case}");
        assert_eq!(deadlocks(&[case, "uvloop"], count, &["--nonblocking"]), [expected], "{case}");
    }
}

#[test]
#[ignore = "needs Python"]
fn a_cycle_is_not_sure_if_one_of_its_tasks_is_due_to_be_cancelled() {
    let by_timer = ["method", "closure", "partial", "gather", "object"];
    let due =
        [&by_timer[..], &["global", "pending", "supervisor", "bound", "weak", "all", "shield"]].concat();
    for way in due.iter().copied().chain(["looks", "another", "withdrawn", "when-told"]) {
        let case = format!("cancel-{way}");
        for arguments in [&[&*case][..], &[&case, "uvloop"]] {
            assert_eq!(
                cycles_are_sure(&with_waits(arguments, 2, &[])),
                [!due.contains(&way)],
                "{arguments:?}"
            );
        }
    }
}

fn cycles_are_sure(dump: &Value) -> Vec<bool> {
    let cycles = dump["findings"].as_array().unwrap().iter().filter(|it| it["kind"] == "deadlock");
    cycles.map(|it| it["sure"] == true).collect()
}

#[test]
#[ignore = "needs Python"]
fn their_look_alikes_are_not() {
    for (case, count, is_likely) in [
        ("gather-may-fail", 1, true),
        ("group-may-fail", 2, true),
        ("timeout", 2, true),
        ("semaphore", 0, true),
        ("released", 2, false),
        ("released-early", 2, true),
        ("released-by-generator", 1, true),
        ("released-by-class", 1, true),
        ("condition", 1, false),
        ("threads-timed", 2, true),
        ("threads-condition", 0, false),
    ] {
        let dump = with_waits(&[case], count, &[]);
        assert_eq!(cycles_are_sure(&dump), vec![false; is_likely.into()], "{case} {dump}");
    }
}

#[test]
#[ignore = "needs Python"]
fn a_loop_that_a_task_blocks_is_a_finding() {
    for arguments in [&["blocked-loop"][..], &["blocked-loop", "uvloop"]] {
        let dump = dump_json(&Running::asleep(&mut on_python("locks.py", arguments)), &[]);
        assert_eq!(
            (&dump["findings"][0]["kind"], &dump["findings"][0]["sure"]),
            (&json!("blocked_executor"), &json!(true)),
            "{dump}"
        );
        assert_in_order(dump["findings"][0]["text"].as_str().unwrap(), &["blocks_the_loop"]);
    }
}

#[test]
#[ignore = "needs Python"]
fn threads_have_their_python_frames_between_the_native_ones_and_say_who_has_the_gil() {
    let target = Running::ready(&mut on_python("work.py", &["threads"]));
    let mut dump = Value::Null;
    wait_until("the second thread sleeps, and the first has the GIL", || {
        dump = dump_json(&target, &[]);
        functions(&dump["threads"][1]).contains(&"innermost") && dump["threads"][0]["has_gil"] == true
    });
    let [spinner, sleeper] = [0, 1].map(|index| &dump["threads"][index]);
    assert_in_order(
        &functions(sleeper).join(" "),
        &["innermost", "qsort", "ffi_call", "calls_through_c", "run"],
    );
    assert!(
        sleeper["has_gil"] == false && sleeper["complete"] == true && functions(spinner).contains(&"spins"),
        "{dump}"
    );
    assert!(!functions(sleeper).contains(&"_PyEval_EvalFrameDefault"), "{sleeper}");

    let profile = record(&target, 0.3);
    assert!(
        profile.share(&["<module>", "spins"]) > 0.95 && profile.share(&["spins", "sort_key"]) > 0.2,
        "{profile:?}"
    );
}

#[test]
#[ignore = "needs Python and BPF"]
fn as_root_bpf_says_how_to_get_pythons_frames() {
    let target = Running::ready(&mut on_python("work.py", &["threads"]));
    assert_in_order(&record_in_kernel(&target, 0.1, &[]).messages, &["not Python's", "--engine ptrace"]);
}

#[test]
#[ignore = "needs Python"]
fn stalls_are_found_in_the_callbacks_that_block_a_loop() {
    let both = &["computes", "sleeps_wrongly"][..];
    for (runner, culprits) in [("asyncio", both), ("uvloop", both), ("gevent", &["computes_in_greenlet"])] {
        let target = Running::ready(&mut on_python("work.py", &[runner]));
        wait_until("each culprit has been seen", || {
            let folder = tempfile::tempdir().unwrap();
            let (profile, start) = (folder.path().join("stalls.folded"), std::time::Instant::now());
            finish(
                fiberscope()
                    .args(["record", "--stalls=60ms", "--split=task", "-d", "1", "-p", &target.pid(), "-o"])
                    .arg(&profile),
            );
            let text = std::fs::read_to_string(profile).unwrap_or_default();
            assert!(text.lines().all(|line| culprits.iter().any(|it| line.contains(it))), "{runner} {text}");
            let microseconds =
                text.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u128>().unwrap());
            assert!(microseconds.sum::<u128>() <= start.elapsed().as_micros(), "{runner} {text}");
            culprits.iter().all(|it| text.contains(&format!("[task {it}]")))
        });
    }
}

#[test]
fn a_version_that_has_not_been_verified_gets_a_warning_and_no_guess() {
    for (symbols, words) in [
        ("const unsigned long Py_Version = 0x036300f0;", "Python 3.99"),
        (
            "const unsigned long Py_Version = 0x030e00f0; void _Py_DecRefShared(void) {}",
            "free-threaded Python 3.14",
        ),
        ("", "older than 3.10"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let source = format!(
            "{symbols} void Py_Initialize(void) {{}} int main(void) {{ puts(\"ready\"); fflush(0); pause(); }}"
        );
        std::fs::write(folder.path().join("a.c"), source).unwrap();
        succeed(Command::new("cc").current_dir(&folder).args([
            "-rdynamic",
            "-include",
            "stdio.h",
            "-include",
            "unistd.h",
            "a.c",
        ]));
        let dump = dump_json(&Running::asleep(&mut Command::new(folder.path().join("a.out"))), &[]);
        assert_in_order(&dump["warnings"].to_string(), &[words, "cannot be read", "3.10 to 3.14"]);
    }
}
