//! The waiters and holders of locks that record no owner.

use std::collections::BTreeMap;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

/// By name, each thread that waits for a lock, with the threads that hold the lock.
type Holders = BTreeMap<String, Vec<String>>;

fn holders(dump: &Value) -> Holders {
    let threads = dump["threads"].as_array().unwrap();
    let name = |party: &Value| {
        threads.iter().find(|it| it["tid"] == party["tid"]).unwrap()["name"].as_str().unwrap().to_owned()
    };
    let waiters = threads.iter().filter(|it| it["wait"]["kind"] == "mutex" || it["wait"]["kind"] == "rwlock");
    waiters
        .map(|it| (name(it), it["wait"]["held_by"].as_array().unwrap().iter().map(name).collect()))
        .collect()
}

fn start(command: &mut Command) -> (Running, Holders) {
    let target = Running::start(command);
    let line = target.line();
    let pairs = line.split(' ').filter_map(|pair| pair.split_once('='));
    (target, pairs.map(|(waiter, holder)| (waiter.into(), vec![holder.into()])).collect())
}

/// Dumps until every waiter has gone to sleep. No dump on the way may accuse a thread falsely.
fn settled(target: &Running, truth: &Holders) -> Value {
    let (mut dump, mut last) = (Value::Null, Holders::new());
    wait_until("every waiter is seen", || {
        target.wait_for_state("S");
        dump = dump_json(target, &[]);
        let found = holders(&dump);
        for (waiter, holders) in found.iter().filter(|(waiter, _)| truth.contains_key(*waiter)) {
            assert!(holders.is_empty() || *holders == truth[waiter], "{waiter} waits for {holders:?}");
        }
        if std::mem::replace(&mut last, found) != last {
            eprintln!("{last:?}");
        }
        last.keys().eq(truth.keys())
    });
    dump
}

#[test]
fn each_waiter_of_a_rust_lock_has_its_holder_in_every_build_and_in_a_core() {
    for build in [Build::Debug, Build::Release, Build::Stripped] {
        let (target, mut truth) = start(&mut fixture(build, "guards", "stuck"));
        let dump = settled(&target, &truth);
        if build == Build::Stripped {
            truth.insert("w-receives".into(), Vec::new());
        }
        assert_eq!(holders(&dump), truth, "{build:?}");
        let sizes =
            dump["deadlocks"].as_array().unwrap().iter().map(|it| it["waits"].as_array().unwrap().len());
        assert_eq!(Vec::from_iter(sizes), [2, 2, 2, 2, 2, 2, 1, 1], "{build:?}");
        let unchecked = (build == Build::Stripped).then_some("threads' locks that record no owner");
        assert_eq!(dump["unchecked"], json!(Vec::from_iter(unchecked)), "{build:?}");
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(holders(&dump_core(&our_core(&target, folder.path(), &[]).0, &[])), truth, "{build:?}");
    }
}

#[test]
#[ignore = "needs g++"]
fn so_has_a_writer_that_waits_for_the_readers_of_a_shared_mutex() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_with("g++", folder.path(), "shared_mutex.cc", &["-std=c++17", "-s"]);
    let (target, truth) = start(&mut Command::new(program));
    let dump = settled(&target, &truth);
    assert_eq!((holders(&dump), dump["deadlocks"].as_array().unwrap().len()), (truth, 1));
}

#[test]
fn a_reader_that_may_not_be_in_the_way_makes_no_deadlock() {
    let target = Running::ready(&mut fixture(Build::Release, "guards", "upgradable"));
    let holders_of = |names: &[&str]| Vec::from_iter(names.iter().map(|&name| name.to_owned()));
    let expected = Holders::from([
        ("reader".into(), holders_of(&["waiter"])),
        ("waiter".into(), holders_of(&["sleeper", "reader"])),
    ]);
    wait_until("both wait", || {
        let dump = dump_json(&target, &[]);
        assert_eq!(dump["deadlocks"], json!([]));
        holders(&dump) == expected
    });
}

#[test]
fn a_thousand_dumps_of_threads_that_use_those_locks_correctly_name_no_cycle() {
    let target = Running::ready(&mut fixture(Build::Stripped, "guards", "busy"));
    let sees_waiter = || {
        let dump = dump_json(&target, &[]);
        assert!(dump["findings"].as_array().unwrap().iter().all(|it| it["kind"] != "deadlock"), "{dump}");
        !holders(&dump).is_empty()
    };
    (0..dumps_in_churn()).for_each(|_| _ = sees_waiter());
    wait_until("a dump has seen a waiter", sees_waiter);
}
