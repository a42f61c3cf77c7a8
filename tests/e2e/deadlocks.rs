//! Deadlocks among tokio's tasks, glibc's threads and our scheduler's tasks, and what only looks like one.

use std::process::Command;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::{Snapshot, Target};
use fiberscope_unwinder::view::{deadlocks, holders, thread_wait};
use serde_json::{Value, json};

const BUILDS: [TokioBuild; 3] = [TokioBuild::Debug, TokioBuild::Release, TokioBuild::Old];

fn locks(build: TokioBuild, case: &str) -> Command {
    let mut command = Command::new(on_tokio(build));
    command.args(["locks", case]);
    command
}

/// A dump in which nothing is about to run.
pub fn settled(target: &Running) -> Value {
    let mut dump = Value::Null;
    wait_until("every task waits", || {
        target.wait_for_state("S");
        dump = dump_json(target, &[]);
        continuations(&dump)
            .iter()
            .all(|entry| entry["started"] == true && entry["wait"]["kind"] != "a worker")
    });
    dump
}

/// For each wait of the only deadlock, in any order: the waiter's function, the kind of wait, and the holder's function.
#[track_caller]
fn only_deadlock(dump: &Value) -> Vec<String> {
    let [deadlock] = &dump["deadlocks"].as_array().unwrap()[..] else { panic!("{dump}") };
    let waits = deadlock["waits"].as_array().unwrap();
    for (wait, next) in waits.iter().zip(waits.iter().cycle().skip(1)) {
        assert_eq!(
            ["tid", "id"].map(|key| &wait["holder"][key]),
            ["tid", "id"].map(|key| &next["waiter"][key])
        );
    }
    let describe = |it: &Value| {
        let words = [&it["waiter"]["function"], &it["wait"]["kind"], &it["holder"]["function"]];
        words.map(|word| word.as_str().unwrap().replace("awaits::locks::", "")).join(", ")
    };
    let mut all: Vec<String> = waits.iter().map(describe).collect();
    all.sort();
    all
}

pub fn holder_count(dump: &Value) -> usize {
    let waits = continuations(dump).iter().flat_map(|entry| {
        let branches = entry["branches"].as_array().unwrap().iter().skip(1);
        [&entry["wait"]].into_iter().chain(branches.map(|branch| &branch["wait"]))
    });
    waits.filter_map(|wait| wait["held_by"].as_array()).map(Vec::len).sum()
}

#[test]
fn a_cycle_of_tokio_tasks_is_named_in_every_build() {
    let joined = ["deposit, mutex, join_while_holding", "join_while_holding, task, deposit"];
    for build in BUILDS {
        for (case, expected) in [
            ("transfer", ["deposit, mutex, transfer"; 2]),
            ("owned", ["deposit, mutex, transfer_owned"; 2]),
            ("unconstrained", ["deposit, mutex, transfer_unconstrained"; 2]),
            ("kept", ["deposit, mutex, give_away"; 2]),
            (
                "rwlock",
                [
                    "read_twice, rwlock, read_twice::{async block}",
                    "read_twice::{async block}, rwlock, read_twice",
                ],
            ),
            ("join", joined),
            ("block_on", joined),
            ("joins", ["join_other, task, join_other"; 2]),
        ] {
            let dump = settled(&Running::ready(&mut locks(build, case)));
            // Where tokio traces, `lock_owned` leaves a word that points to the guard, which then counts as lent.
            if case == "owned" && dump.to_string().contains("tracing::instrument") {
                assert_eq!(holder_count(&dump), 2, "{dump}");
                continue;
            }
            assert_eq!(only_deadlock(&dump), expected, "{case} in {build:?}");
        }
    }
}

#[test]
fn a_wait_that_can_end_has_its_holder_but_no_deadlock_and_a_guard_that_is_gone_has_neither() {
    for build in BUILDS {
        for (case, holders) in [
            ("slow", 1),
            ("many", 2),
            ("timeout", 2),
            ("select", 2),
            ("beside", 2),
            ("lent", 2),
            ("dropped", 0),
            ("moved", 0),
        ] {
            let target = Running::ready(&mut locks(build, case));
            settled(&target);
            let dump = dump_json(&target, &["--each"]);
            assert_eq!(counts(&dump), [1, 1]);
            assert_eq!(fiberscope_tests::dump(&target, &[]).contains("was not found"), holders == 0);
            assert_eq!(
                (&dump["deadlocks"], holder_count(&dump)),
                (&json!([]), holders),
                "{case} in {build:?}"
            );
        }
    }
}

#[test]
fn so_is_one_through_a_thread_that_runs_a_blocking_task() {
    let target = Running::ready(&mut locks(TokioBuild::Release, "blocking"));
    let dump = settled(&target);
    let [of_thread, of_task] = [0, 1].map(|index| &dump["deadlocks"][0]["waits"][index]);
    let thread =
        dump["threads"].as_array().unwrap().iter().find(|it| it["tid"] == of_thread["waiter"]["tid"]);
    assert_eq!(
        (&of_thread["wait"]["kind"], &of_task["wait"]["id"]),
        (&json!("mutex"), &thread.unwrap()["task"])
    );
}

#[test]
fn the_text_begins_with_it_and_top_and_a_core_show_it() {
    let (folder, target) =
        (tempfile::tempdir().unwrap(), Running::ready(&mut locks(TokioBuild::Release, "transfer")));
    let live = settled(&target);
    let line = line_with("fixtures/tokio/src/locks.rs", "*account.lock().await += 1");
    let sentence = format!(", in awaits::locks::deposit at tokio/src/locks.rs:{line}, waits for mutex 0x");
    let held = ", in awaits::locks::transfer";
    let text = dump(&target, &[]);
    assert_eq!(text.lines().nth(2), Some("deadlock"));
    assert_in_order(
        &text,
        &[
            &sentence,
            "held by task",
            held,
            &sentence,
            "\nthread ",
            "is held by task",
            held,
            ", waiting on mutex",
        ],
    );
    assert_in_order(
        &Screen::of(&target, (200, 50), false).text(),
        &["Deadlock", &sentence, &sentence, "is held by task"],
    );
    assert_eq!(dump_core(&our_core(&target, folder.path(), &[]).0, &[])["deadlocks"], live["deadlocks"]);
}

#[test]
fn a_cycle_of_threads_is_named_with_or_without_symbols() {
    let folder = tempfile::tempdir().unwrap();
    let start = |flags: &[&str], case: &str| {
        let target = Running::start(Command::new(compile(folder.path(), "mutexes.c", flags)).arg(case));
        let addresses: Vec<u64> = target.line().split(' ').filter_map(|word| word.parse().ok()).collect();
        target.wait_for_state("S");
        (dump_json(&target, &[]), addresses, target)
    };
    let both = &["transfer, mutex, transfer"; 2][..];
    for (case, expected) in [
        ("plain", both),
        ("recursive", both),
        ("robust", both),
        ("inherit-cycle", both),
        ("shared", both),
        ("rwlock", &["rewrite, rwlock, rewrite"; 2]),
        ("self", &["main, mutex, main"]),
        ("join", &["audit, mutex, main", "main, thread, audit"]),
    ] {
        assert_eq!(only_deadlock(&start(&["-g"], case).0), expected, "{case}");
    }
    for (case, waiters) in [("timed", 3), ("inherit", 1)] {
        // The first dump has left each wait with a timeout in `restart_syscall`.
        let target = start(&["-g"], case).2;
        target.wait_for_state("S");
        let dump = dump_json(&target, &[]);
        let has_holder = |thread: &&Value| thread["wait"]["held_by"][0]["tid"].is_u64();
        assert_eq!(
            (&dump["deadlocks"], dump["threads"].as_array().unwrap().iter().filter(has_holder).count()),
            (&json!([]), waiters)
        );
    }
    let (dump, addresses, target) = start(&["-static", "-s"], "plain");
    let mut found = [0, 1].map(|index| dump["deadlocks"][0]["waits"][index]["wait"]["id"].as_u64().unwrap());
    found.sort_unstable();
    assert_eq!(found[..], addresses);
    assert_eq!(dump_core(&our_core(&target, folder.path(), &[]).0, &[])["deadlocks"], dump["deadlocks"]);
}

#[test]
fn so_is_a_cycle_of_our_schedulers_joins_unless_it_has_a_timeout() {
    let dump = |case: &str| dump_json(&Running::asleep(&mut fixture(Build::Release, "joins", case)), &[]);
    assert_eq!(only_deadlock(&dump("cycle")), ["joins::join_other, task, joins::join_other"; 2]);
    assert_eq!(dump("timeout")["deadlocks"], json!([]));
}

#[test]
fn so_is_a_cycle_of_its_mutexes_unless_that_is_in_a_race() {
    let running = Running::asleep(&mut fixture(Build::Release, "joins", "mutex"));
    assert_in_order(
        &dump(&running, &[]),
        &["deadlock", "(left), in joins::transfer", "waits for mutex 0x", "held by task", "(right)"],
    );
    let racing = dump_json(&Running::asleep(&mut fixture(Build::Release, "joins", "race")), &["--each"]);
    assert_eq!((&racing["deadlocks"], holder_count(&racing)), (&json!([]), 2));
}

#[test]
fn a_timeout_around_a_group_is_a_way_out_and_a_fibers_name_is_not() {
    let dump =
        |case: &str| dump_json(&Running::asleep(&mut fixture(Build::Release, "joins", case)), &["--each"]);
    assert_eq!(only_deadlock(&dump("named")).len(), 2);
    let in_group = dump("group");
    assert_eq!((&in_group["deadlocks"], holder_count(&in_group)), (&json!([]), 2));
}

#[test]
fn a_sender_that_waits_for_the_receiver_to_go_is_not_at_a_full_channel() {
    let dump = settled(&Running::ready(&mut locks(TokioBuild::Release, "closed")));
    assert_eq!(continuations(&dump)[0]["wait"]["kind"], "channel to close");
}

#[test]
fn they_are_named_without_a_stop_while_another_thread_runs() {
    let folder = tempfile::tempdir().unwrap();
    let mut threads = Command::new(compile(folder.path(), "mutexes.c", &["-g"]));
    threads.arg("plain");
    let of_tokio =
        ["transfer", "rwlock", "block_on", "blocking"].map(|case| locks(TokioBuild::Release, case));
    for mut command in of_tokio
        .into_iter()
        .chain([threads])
        .chain(["cycle", "mutex"].map(|case| fixture(Build::Release, "joins", case)))
    {
        let running = Running::ready(command.env("SPIN", "1"));
        let mut target = Target::process(running.pid().parse().unwrap(), &Default::default()).unwrap();
        let mut expected = Vec::new();
        let parties = |snapshot: &Snapshot| {
            Vec::from_iter(deadlocks(snapshot).iter().flatten().map(|link| link.waiter.party))
        };
        wait_until("it has deadlocked", || {
            expected = parties(&target.snapshot().unwrap());
            !expected.is_empty() && running.status("State").iter().filter(|it| *it != "S").count() == 1
        });
        assert_eq!(parties(&target.snapshot_nonblocking().unwrap()), expected, "{command:?}");
    }
}

#[test]
fn a_thousand_dumps_of_busy_and_correct_lock_users_name_none() {
    let folder = tempfile::tempdir().unwrap();
    let mut threads = Command::new(compile(folder.path(), "mutexes.c", &[]));
    for command in [&mut locks(TokioBuild::Release, "busy"), threads.arg("busy")] {
        let running = Running::ready(command);
        let mut target = Target::process(running.pid().parse().unwrap(), &Default::default()).unwrap();
        let mut most_holders = 0;
        let looks = [
            (Target::snapshot as fn(&mut Target) -> _, dumps_in_churn().max(200)),
            (Target::snapshot_nonblocking, dumps_in_churn()),
        ];
        for look in looks.into_iter().flat_map(|(look, times)| std::iter::repeat_n(look, times)) {
            let snapshot = look(&mut target).unwrap();
            assert!(deadlocks(&snapshot).is_empty(), "{:#?}", deadlocks(&snapshot));
            let of_tasks =
                snapshot.groups.iter().flat_map(|it| it.members()).filter_map(|it| it[0].wait.as_deref());
            let waits = of_tasks.chain(snapshot.threads.iter().filter_map(thread_wait));
            most_holders = waits.map(|wait| holders(&snapshot, wait).count()).fold(most_holders, usize::max);
        }
        assert_eq!(most_holders, 1);
    }
}
