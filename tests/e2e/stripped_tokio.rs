//! tokio's tasks with no debug information, against the same process read with its types.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

use crate::deadlocks::{holder_count, settled};

const BUILDS: [TokioBuild; 3] = [TokioBuild::Debug, TokioBuild::Release, TokioBuild::Old];

fn stripped(folder: &Path, build: TokioBuild, option: &str) -> PathBuf {
    let program = folder.join(format!("{build:?}{option}"));
    succeed(Command::new("objcopy").arg(option).arg(on_tokio(build)).arg(&program));
    program
}

fn start(program: &Path, arguments: &[&str]) -> Running {
    Running::asleep(Command::new(program).args(arguments))
}

/// A wait's kind, with its id if that is not an address, and the hours until it is due.
type Wait = (String, Option<u64>, Option<i64>);

/// The wait of each branch of an entry that has one, with the branch's frames in the fixture, in the order of the waits.
fn branches(entry: &Value) -> Vec<(Wait, Vec<&Value>)> {
    let all = entry["branches"].as_array().unwrap();
    let all = if all.is_empty() { std::slice::from_ref(entry) } else { all };
    let mut found = Vec::from_iter(all.iter().filter_map(|branch| {
        let (wait, kind) = (&branch["wait"], branch["wait"]["kind"].as_str()?);
        let id = wait["id"].as_u64().filter(|_| kind == "socket" || kind == "task");
        let hours = wait["due_in_seconds"].as_f64().map(|seconds| (seconds / 3600.0).round() as i64);
        let is_own = |frame: &&Value| {
            let file = frame["file"].as_str().unwrap_or_default();
            frame["line"].is_u64() && (file.ends_with("src/shapes.rs") || file.ends_with("src/parked.rs"))
        };
        Some(((kind.into(), id, hours), Vec::from_iter(branch["frames"].as_array()?.iter().filter(is_own))))
    }));
    found.sort_by_key(|(wait, frames)| (wait.clone(), frames.len()));
    found
}

/// The entries by their task's id, or by their name.
fn by_id(dump: &Value) -> BTreeMap<String, &Value> {
    continuations(dump).iter().map(|entry| (format!("{} {}", entry["id"], entry["name"]), entry)).collect()
}

/// Fails unless `first_line` is where the async function starts in which the typed `frame` is.
#[track_caller]
fn assert_starts(frame: &Value, first_line: &Value) {
    let file = frame["file"].as_str().unwrap().rsplit('/').next().unwrap();
    let source = std::fs::read_to_string(repository().join("fixtures/tokio/src").join(file)).unwrap();
    let text = source.lines().nth(first_line.as_u64().unwrap() as usize - 1).unwrap();
    let fits = match frame["function"].as_str().unwrap().rsplit("::").next().unwrap() {
        "{async block}" => text.contains("async ") && *first_line == frame["line"],
        name => text.contains(&format!("async fn {name}(")),
    };
    assert!(fits, "{frame} is not in {text}");
}

#[test]
fn a_stripped_twin_has_the_same_waits_and_async_functions() {
    let folder = tempfile::tempdir().unwrap();
    for build in BUILDS {
        let program = stripped(folder.path(), build, "--strip-all");
        for arguments in [&["shapes"][..], &["parked", "1"], &["alone"]] {
            let (target, exe) = (start(&program, arguments), on_tokio(build));
            let dumps = [&["--each"][..], &["--each", "--exe", exe.to_str().unwrap()]]
                .map(|it| dump_json(&target, it));
            let [bare, typed] = dumps.each_ref().map(by_id);
            assert!(bare.keys().eq(typed.keys()), "{build:?}: {:?} {:?}", bare.keys(), typed.keys());
            assert_eq!(dumps[0]["warnings"], json!([]), "{build:?}");
            for (entry, truth) in bare.values().zip(typed.values()) {
                assert!(entry["complete"] == true, "{entry}");
                let (found, expected) = (branches(entry), branches(truth));
                // The types of a box that tokio makes can be missing.
                if expected.is_empty() && found.first().is_some_and(|(wait, _)| wait.0 == "signal") {
                    continue;
                }
                let outline = |all: &[(Wait, Vec<&Value>)]| {
                    Vec::from_iter(all.iter().map(|it| (it.0.clone(), it.1.len())))
                };
                assert_eq!(outline(&found), outline(&expected), "{build:?}: {entry}");
                for (frame, truth) in
                    found.iter().flat_map(|it| &it.1).zip(expected.iter().flat_map(|it| &it.1))
                {
                    assert!(frame["function"].is_null() && truth["function"].is_string());
                    assert_starts(truth, &frame["line"]);
                }
            }
        }
    }
}

#[test]
fn symbols_name_the_functions_that_were_not_inlined() {
    let folder = tempfile::tempdir().unwrap();
    let target = start(&stripped(folder.path(), TokioBuild::Release, "--strip-debug"), &["shapes"]);
    let dump = dump_json(&target, &["--each"]);
    let frames = continuations(&dump).iter().flat_map(branches).flat_map(|(_, frames)| frames);
    let named = Vec::from_iter(
        frames.filter(|it| it["function"].as_str().is_some_and(|it| !it.contains("recurses"))),
    );
    named.iter().for_each(|frame| assert_starts(frame, &frame["line"]));
    assert!(named.len() >= 10, "{dump}");
}

#[test]
fn cycles_and_holders_are_found_by_dropping_each_task() {
    let folder = tempfile::tempdir().unwrap();
    for build in BUILDS {
        let program = stripped(folder.path(), build, "--strip-all");
        // Each case's cycles, as whether each is sure, and its count of holders.
        for (case, cycles, holders) in [
            ("transfer", &[true][..], 2),
            ("kept", &[true], 2),
            ("rwlock", &[true], 2),
            ("join", &[true], 1),
            ("joins", &[true], 0),
            ("boxed", &[true], 2),
            ("relay", &[true], 0),
            ("futurelock", &[true], 1),
            ("full", &[true], 0),
            ("blocking", &[true], 1),
            ("pool", &[false], 4),
            ("timeout", &[false], 2),
            ("lent", &[false], 2),
            ("slow", &[], 1),
            ("limit", &[], 1),
            ("beside", &[], 2),
            ("farewell", &[], 0),
            ("main-waits", &[], 1),
            ("reserved", &[], 0),
            ("weak", &[], 0),
            ("weak-guard", &[], 1),
            ("dropped", &[], 0),
            ("moved", &[], 0),
        ] {
            // `deadlocks.rs` has the other cases with types.
            let needs_emulation = ["boxed", "relay", "futurelock", "pool", "farewell"].contains(&case);
            for program in [program.clone()].into_iter().chain(needs_emulation.then(|| on_tokio(build))) {
                let target = start(&program, &["locks", case]);
                settled(&target);
                let dump = dump_json(&target, &["--each"]);
                let found = dump["findings"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| (it["kind"].clone(), it["sure"] == true));
                let expected = Vec::from_iter(cycles.iter().map(|&is_sure| (json!("deadlock"), is_sure)));
                assert_eq!(
                    (Vec::from_iter(found), holder_count(&dump)),
                    (expected, holders),
                    "{program:?} {case}: {dump}"
                );
            }
        }
    }
}

#[test]
fn a_holder_is_shown_where_it_has_the_lock_and_futurelock_with_its_future() {
    let folder = tempfile::tempdir().unwrap();
    let bare = stripped(folder.path(), TokioBuild::Release, "--strip-all");
    let typed = on_tokio(TokioBuild::Release);
    let place = |function: &str| {
        let line = line_with("fixtures/tokio/src/locks.rs", &format!("async fn {function}("));
        format!("in {{async locks.rs:{line}}}")
    };
    let unpolled = "that it no longer polls";
    for (program, case, holder, function, rest) in [
        (&bare, "transfer", "task", place("transfer"), "\n".into()),
        (&bare, "twice", "itself", place("deposit_while_holding"), "\n".into()),
        (&bare, "main-holds", "thread", place("flush"), ", waiting on timer".into()),
        (&bare, "futurelock", "itself", place("futurelock"), format!(", through a future {unpolled}")),
        (
            &typed,
            "futurelock",
            "itself",
            "in awaits::locks::futurelock".into(),
            format!(", through a future {unpolled}: awaits::locks::deposit"),
        ),
    ] {
        let target = start(program, &["locks", case]);
        settled(&target);
        assert_in_order(&dump(&target, &[]), &[&format!("held by {holder}"), &(function + &rest)]);
    }
}

#[test]
fn spans_are_frames_and_their_fields_are_labels_with_or_without_types() {
    let folder = tempfile::tempdir().unwrap();
    let bare = folder.path().join("bare");
    succeed(Command::new("strip").arg(traced()).arg("-o").arg(&bare));
    for program in [traced(), bare] {
        let target = start(&program, &[]);
        let all = dump_json(&target, &["--each"]);
        let mut shards = Vec::from_iter(continuations(&all).iter().map(|task| {
            let spans = functions(task).into_iter().filter(|name| name.starts_with("{span"));
            assert_eq!(Vec::from_iter(spans), ["{span query}", "{span request}"], "{task}");
            let (id, shard) = (task["id"].to_string(), &task["labels"]["shard"]);
            assert_eq!(
                task["labels"],
                json!({"task": id, "user": "ada", "table": "open orders", "shard": shard})
            );
            shard.as_str().unwrap()
        }));
        shards.sort_unstable();
        assert_eq!(shards, ["0", "1", "2"], "{program:?}");
        assert_in_order(&dump(&target, &[]), &["3 tasks", " {user=ada, table=open orders}\n"]);
        assert_in_order(&dump(&target, &["--match", "shard=1"]), &["1 task", "table=open orders, shard=1}"]);
    }
}

#[test]
fn a_thread_waits_for_a_std_lock_that_a_task_keeps_across_an_await() {
    let folder = tempfile::tempdir().unwrap();
    let target = start(&stripped(folder.path(), TokioBuild::Release, "--strip-all"), &["locks", "std"]);
    let dump = settled(&target);
    let waits =
        Vec::from_iter(dump["threads"].as_array().unwrap().iter().filter(|it| it["wait"]["kind"] == "mutex"));
    let task = continuations(&dump).iter().find(|entry| entry["id"].is_u64()).unwrap();
    assert_eq!(
        Vec::from_iter(waits.iter().map(|it| &it["wait"]["held_by"][0]["id"])),
        [&task["id"]],
        "{dump}"
    );
}

#[test]
fn a_task_that_nothing_can_wake_is_leaked_with_or_without_types() {
    let folder = tempfile::tempdir().unwrap();
    for program in [on_tokio(TokioBuild::Release), stripped(folder.path(), TokioBuild::Old, "--strip-all")] {
        let target = start(&program, &["locks", "lost"]);
        let dump = settled(&target);
        let groups =
            Vec::from_iter(continuations(&dump).iter().map(|it| (it["count"].clone(), it["leaked"] == true)));
        assert_eq!(groups, [(json!(2), true), (json!(1), false)], "{dump}");
        let [finding] = &dump["findings"].as_array().unwrap()[..] else { panic!("{dump}") };
        assert_eq!((&finding["kind"], finding["parties"].as_array().unwrap().len()), (&json!("leak"), 2));
    }
}

#[test]
fn a_core_a_wall_profile_and_a_dump_with_no_stop_have_the_backtraces_too() {
    let folder = tempfile::tempdir().unwrap();
    let program = stripped(folder.path(), TokioBuild::Release, "--strip-all");
    let target = Running::ready(Command::new(&program).args(["locks", "transfer"]).env("SPIN", "1"));
    let outline = |dump: &Value| {
        let entries = continuations(dump).iter().map(|it| [&it["count"], &it["frames"], &it["wait"]["kind"]]);
        json!([Vec::from_iter(entries), dump["deadlocks"].as_array().unwrap().len(), dump["warnings"]])
    };
    wait_until("the tasks are stuck", || dump_json(&target, &[])["deadlocks"] != json!([]));
    let expected = outline(&dump_json(&target, &[]));
    assert_eq!(outline(&dump_json(&target, &["--nonblocking"])), expected);
    assert_eq!(outline(&dump_core(&our_core(&target, folder.path(), &[]).0, &[])), expected);

    let path = folder.path().join("wall.folded");
    succeed(fiberscope().args(["record", "--wall", "-d", "0.2", "-p", &target.pid(), "-o"]).arg(&path));
    let place = |function: &str| format!("locks.rs:{}}}", line_with("fixtures/tokio/src/locks.rs", function));
    let parts = [place("async fn transfer("), place("async fn deposit("), "[waiting on mutex]".into()];
    assert_in_order(&std::fs::read_to_string(path).unwrap(), &parts.each_ref().map(String::as_str));
}

#[test]
fn a_thousand_dumps_of_busy_and_correct_tasks_name_no_cycle() {
    let folder = tempfile::tempdir().unwrap();
    let program = stripped(folder.path(), TokioBuild::Release, "--strip-all");
    let target = Running::ready(Command::new(program).args(["locks", "busy"]));
    for (_, options) in (0..dumps_in_churn()).zip([&[][..], &["--nonblocking"]].into_iter().cycle()) {
        let dump = dump_json(&target, options);
        // A queue behind a holder may be seen, and is then said to be perhaps of a moment.
        let is_passing = |finding: &Value| finding["kind"] == "contention" && finding["sure"] == false;
        assert!(dump["findings"].as_array().unwrap().iter().all(is_passing), "{dump}");
    }
}
