//! tokio's tasks in a process with much other data, where they are reached from the threads and not searched for.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

const MEBIBYTES: usize = 64;

fn programs(folder: &Path) -> [PathBuf; 3] {
    let typed = on_tokio(TokioBuild::Release);
    [strip(&typed, folder), typed, on_tokio(TokioBuild::Old)]
}

/// A dump with no copy, and whether it has read most of the ballast. The kernel marks the pages that are read as referenced.
fn dump_and_has_searched(target: &Running) -> (Value, bool) {
    fs::write(format!("/proc/{}/clear_refs", target.pid()), "2").unwrap();
    let dump = dump_json(target, &["--nonblocking"]);
    let totals = fs::read_to_string(format!("/proc/{}/smaps_rollup", target.pid())).unwrap();
    let kibibytes = totals.split("Referenced:").nth(1).unwrap().split_whitespace().next().unwrap();
    (dump, kibibytes.parse::<usize>().unwrap() >> 10 > MEBIBYTES / 2)
}

#[test]
fn memory_is_searched_only_if_a_list_cannot_be_reached() {
    let folder = tempfile::tempdir().unwrap();
    for program in programs(folder.path()) {
        // `parked` has a `LocalSet`.
        for (arguments, must_search) in [(["crowd", "200"], false), (["parked", "3"], true)] {
            let (target, truth) =
                Truth::asleep(with_ballast(Command::new(&program).args(arguments), MEBIBYTES, false));
            let (dump, has_searched) = dump_and_has_searched(&target);
            assert_eq!(has_searched, must_search, "{program:?} {arguments:?}");
            assert_eq!(counts(&dump).iter().sum::<u64>(), truth.total(), "{program:?} {dump}");
        }
    }
}

#[test]
fn ballast_changes_no_task_and_no_finding() {
    let folder = tempfile::tempdir().unwrap();
    let outline = |dump: Value| {
        let entry = |it: &Value| {
            json!([it["count"], functions(it), it["wait"]["kind"], it["branches"].as_array().map(Vec::len)])
        };
        let mut entries = Vec::from_iter(continuations(&dump).iter().map(|it| entry(it).to_string()));
        entries.sort();
        let findings = dump["findings"].as_array().unwrap().iter().map(|it| json!([it["kind"], it["sure"]]));
        json!([entries, findings.collect::<Value>(), dump["warnings"].as_array().map(Vec::len)])
    };
    for program in programs(folder.path()) {
        for arguments in [
            &["shapes"][..],
            &["alone"],
            &["locks", "transfer"],
            &["blocked", "pool"],
            &["blocked", "executor"],
        ] {
            let [alone, large] = [0, MEBIBYTES].map(|size| {
                Running::asleep(with_ballast(Command::new(&program).args(arguments), size, false))
            });
            for options in [&["--blocking"][..], &[]] {
                let [mut expected, mut found] = [Value::Null, Value::Null];
                let mut attempts = 0..20;
                wait_until("both have settled, and agree", || {
                    expected = outline(dump_json(&alone, &["--blocking"]));
                    found = outline(dump_json(&large, options));
                    expected == found || attempts.next().is_none()
                });
                assert_eq!(found, expected, "{program:?} {arguments:?} {options:?}");
            }
        }
    }
}

#[test]
fn a_deadlock_is_found_with_no_types_in_a_process_that_is_awake_and_too_large_to_copy() {
    let folder = tempfile::tempdir().unwrap();
    let mut program = Command::new(strip(&on_tokio(TokioBuild::Release), folder.path()));
    let target = Running::ready(with_ballast(program.args(["locks", "transfer"]), 1100, true));
    for options in [&[][..], &["--blocking"]] {
        let mut dump = Value::Null;
        wait_until("the tasks have met", || {
            dump = dump_json(&target, options);
            dump["findings"][0]["kind"] == "deadlock"
        });
        assert_eq!((&dump["findings"][0]["sure"], &dump["warnings"]), (&json!(true), &json!([])), "{dump}");
        assert!(dump["moving"].is_null() && !dump["unchecked"].to_string().contains("no types"), "{dump}");
    }
}

#[test]
fn what_only_a_copy_would_show_is_said_to_be_unchecked() {
    let folder = tempfile::tempdir().unwrap();
    let stripped = strip(&on_tokio(TokioBuild::Release), folder.path());
    for (case, gap) in [("timeout", "a possible cycle of waits"), ("std", "threads' locks")] {
        let target = Running::ready(with_ballast(Command::new(&stripped).args(["locks", case]), 1100, true));
        for options in [&[][..], &["--nonblocking"]] {
            wait_until(gap, || dump_json(&target, options)["unchecked"].to_string().contains(gap));
        }
    }
}

#[test]
fn parked_tasks_are_exact_while_others_come_and_go_in_their_lists() {
    let (target, truth) = Truth::of(with_ballast(
        Command::new(on_tokio(TokioBuild::Release)).args(["churn", "300"]),
        MEBIBYTES,
        false,
    ));
    for _ in 0..dumps_in_churn() {
        let (unstopped, has_searched) = dump_and_has_searched(&target);
        assert!(!has_searched);
        for dump in [unstopped, dump_json(&target, &[])] {
            let is_parked = |entry: &&Value| {
                functions(entry).iter().any(|it| it.contains("wait_") || it.contains("through_box"))
            };
            let parked =
                continuations(&dump).iter().filter(is_parked).map(|it| it["count"].as_u64().unwrap());
            assert_eq!(parked.sum::<u64>(), truth.total(), "{dump}");
        }
    }
}
