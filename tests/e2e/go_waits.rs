//! What goroutines wait on, who holds it, and which of them can never wake.

use std::collections::BTreeMap;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

const BUILDS: [GoBuild; 2] = [GoBuild::Pure, GoBuild::New];
const FIXTURE: &str = "fixtures/go/stacks/stuck.go";

/// For each case of the fixture, its findings and its waiters. A waiter has its objects, and the holders of its lock.
const TRUTH: [(&str, &[&str]); 23] = [
    ("cond-left", &["dozes: wait sync.Cond, leaked", "leak"]),
    (
        "crossed",
        &[
            "adds: lock sync.Mutex, held by keeps",
            "adds: lock sync.Mutex, held by keeps",
            "adds: lock sync.Mutex, held by keeps",
            "deadlock",
        ],
    ),
    ("dead-slot", &["leak", "takes: receive chan main.parcel 0/0, leaked"]),
    ("full-pipe", &["logs: lock poll.fdMutex, held by (*FD).Write"]),
    (
        "holder-left",
        &[
            "adds: lock sync.Mutex, held by keeps, leaked",
            "leak",
            "leak",
            "takes: receive chan main.parcel 0/0, leaked",
        ],
    ),
    (
        "lock-and-channel",
        &["adds: lock sync.Mutex, held by keeps", "deadlock?", "gives: send chan main.parcel 0/0"],
    ),
    ("never-unlocked", &["adds: lock sync.Mutex"]),
    ("nil", &["leak", "takes: leaked"]),
    ("ok-chain", &["joins: wait sync.WaitGroup 1", "takes: receive chan main.parcel 0/0"]),
    ("ok-finalizer", &["takes: receive chan main.parcel 0/0"]),
    ("ok-flag-in-heap", &["adds: lock sync.Mutex", "adds: lock sync.Mutex, held by keeps", "deadlock?"]),
    ("ok-look-alikes", &["adds: lock sync.Mutex, held by locksIf", "dozes: wait sync.Cond"]),
    ("ok-reached", &["takes: receive chan main.parcel 0/0"; 4]),
    (
        "ok-readers",
        &[
            "browses: read-lock sync.RWMutex, held by browses, held by browses",
            "edits: lock sync.RWMutex, held by browses, held by browses",
            "edits: lock sync.RWMutex, held by browses, held by browses",
        ],
    ),
    (
        "ok-timers",
        &[
            "takes: receive chan main.parcel 0/0",
            "takes: receive chan time.Time 0/1 in 24 h",
            "takes: receive chan time.Time 0/1 in 48 h",
        ],
    ),
    ("ok-request", &["adds: lock sync.Mutex, held by keeps"]),
    ("ok-writer", &["browses: read-lock sync.RWMutex, held by edits"]),
    ("only-a-number", &["leak", "takes: receive chan main.parcel 0/0, leaked"]),
    (
        "reads-twice",
        &[
            "browses: read-lock sync.RWMutex, held by browses",
            "deadlock",
            "edits: lock sync.RWMutex, held by browses",
        ],
    ),
    (
        "ring",
        &[
            "deadlock",
            "defersInLoop: lock sync.Mutex, held by unlocksInHelper",
            "lockThrough: lock sync.Mutex, held by unlocksInLine",
            "unlocksInLine: lock sync.Mutex, held by defersInLoop",
        ],
    ),
    (
        "select-left",
        &[
            "forwards: receive chan string 0/0, send chan int 2/2, leaked",
            "joins: wait sync.WaitGroup 1, leaked",
            "leak",
            "leak",
        ],
    ),
    (
        "sender-left",
        &[
            "gives: send chan main.parcel 0/0, leaked",
            "gives: send chan main.parcel 0/0, leaked",
            "leak",
            "leak",
        ],
    ),
    ("twice", &["adds: lock sync.Mutex, held by keeps", "deadlock"]),
];

fn start(build: GoBuild) -> Running {
    Running::asleep(Command::new(on_go(build)).arg("stuck"))
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn short(function: &str) -> &str {
    function.split_once('.').unwrap().1.trim_end_matches("[...]")
}

fn is_in_library(function: &str) -> bool {
    ["runtime.", "sync.", "internal/", "os."].iter().any(|package| function.starts_with(package))
}

/// `None` unless the goroutine waits in the fixture's own code, on something that is described.
fn describe(goroutine: &Value) -> Option<String> {
    let object = |object: &Value| {
        let counts =
            ["len", "cap", "counter"].into_iter().filter_map(|name| Some(object.get(name)?.to_string()));
        let hours = object["due_in_seconds"].as_f64().map(|left| format!("in {} h", (left / 3600.0).round()));
        let [action, of_type] = ["action", "type"].map(|name| object[name].as_str().unwrap().to_owned());
        assert!(object["address"].is_string(), "{object}");
        let parts = [action, of_type, Vec::from_iter(counts).join("/"), hours.unwrap_or_default()];
        parts.join(" ").trim_end().to_owned()
    };
    let holder = |holder: &Value| format!("held by {}", short(holder["function"].as_str().unwrap()));
    let wait = &goroutine["wait"];
    let mut parts = Vec::from_iter(
        list(&wait["objects"]).iter().map(object).chain(list(&wait["held_by"]).iter().map(holder)),
    );
    parts.extend((goroutine["leaked"] == true).then(|| "leaked".into()));
    let function = functions(goroutine).into_iter().find(|name| !is_in_library(name))?;
    let function = Some(function).filter(|name| name.starts_with("main."))?;
    (!parts.is_empty()).then(|| format!("{}: {}", short(function), parts.join(", ")))
}

/// Fails unless a dump with `--each` is as `TRUTH` says, less the leaks unless it `has_leaks`.
#[track_caller]
fn assert_is_right(dump: &Value, has_leaks: bool) {
    let (mut found, mut cases) = (BTreeMap::<&str, Vec<String>>::new(), BTreeMap::<Option<u64>, &str>::new());
    for goroutine in continuations(dump) {
        let case = goroutine["labels"]["case"].as_str().unwrap_or("none");
        cases.insert(goroutine["id"].as_u64(), case);
        describe(goroutine).into_iter().for_each(|line| found.entry(case).or_default().push(line));
    }
    for finding in list(&dump["findings"]) {
        let line = format!(
            "{}{}",
            finding["kind"].as_str().unwrap(),
            if finding["sure"] == true { "" } else { "?" }
        );
        found.entry(cases[&finding["parties"][0]["id"].as_u64()]).or_default().push(line);
    }
    for (case, lines) in TRUTH {
        let mut seen = found.remove(case).unwrap_or_default();
        seen.sort();
        let expected = lines.iter().filter(|line| has_leaks || !["leak", "takes: leaked"].contains(line));
        let expected = expected.map(|line| if has_leaks { line } else { line.trim_end_matches(", leaked") });
        assert_eq!(seen, Vec::from_iter(expected), "{case}");
    }
    assert_eq!((found, &dump["warnings"]), (BTreeMap::new(), &json!([])));
}

#[test]
#[ignore = "needs Go"]
fn each_planted_case_is_right_live_and_from_a_core() {
    let folder = tempfile::tempdir().unwrap();
    for build in BUILDS {
        let target = start(build);
        assert_is_right(&dump_json(&target, &["--each"]), false);
        assert_is_right(&dump_json(&target, &["--each", "--nonblocking"]), false);
        assert_is_right(&dump_json(&target, &["--each", "--leaks"]), true);
        assert_is_right(&dump_core(&our_core(&target, folder.path(), &[]).0, &["--each", "--leaks"]), true);
    }
}

#[test]
#[ignore = "needs Go"]
fn the_text_has_objects_labels_and_unlocks_and_a_search_finds_them() {
    let target = start(GoBuild::New);
    let matching = |pattern: &str| {
        let text = dump(&target, &["--match", pattern]);
        text[text.find("not checked: whether goroutines have leaked").unwrap_or_else(|| panic!("{text}"))..]
            .to_owned()
    };
    let unlock =
        |comment: &str| format!("(will unlock it at stacks/stuck.go:{})", line_with(FIXTURE, comment));
    assert_in_order(
        &matching("case=twice"),
        &["lock: sync.Mutex 0x", "is held by goroutine", &unlock("The deferred unlock")],
    );
    assert_in_order(
        &matching("lockThrough"),
        &["in main.unlocksInLine", &unlock("The plain unlock"), "{case=ring}, child of 1"],
    );
    assert_in_order(
        &matching("case=ok-flag-in-heap"),
        &["may be held by goroutine", "main.unlocksIfTold (may unlock it"],
    );
    assert_in_order(
        &matching("chan string"),
        &["1 goroutine waiting on select\n", "send: chan int 0x", "(len 2, cap 2)"],
    );
    assert_in_order(&matching("closesLater"), &["waiting on sleep, due in 23 h"]);
    assert!(
        matching("child of 1$").contains("main.joins") && !matching("child of 1$").contains("wait_in_main")
    );

    let brief = dump(&target, &["--brief"]);
    assert!(brief.rfind(", in main.") < brief.find("9 goroutines waiting on select, in io."), "{brief}");

    let search = finish(fiberscope().args(["dump", &target.pid(), "--match", "leaked"]));
    assert_in_order(&stderr(&search), &["leaked goroutines were not looked for", "--leaks"]);
    assert_in_order(
        &dump(&target, &["--leaks", "--match", "leaked"]),
        &["(10 leaked)", "matching: 0 threads, 10 "],
    );
}

#[test]
#[ignore = "needs Go"]
fn a_thousand_dumps_of_goroutines_that_use_locks_correctly_name_no_cycle_and_no_leak() {
    for build in BUILDS {
        let target = Running::ready(Command::new(on_go(build)).arg("contended"));
        let mut options = [&[][..], &["--leaks"], &["--nonblocking"]].into_iter().cycle();
        let mut sees_holder = || {
            let dump = dump_json(&target, options.next().unwrap());
            assert!(
                list(&dump["findings"]).iter().all(|it| it["kind"] == "contention"),
                "{}",
                dump["findings"]
            );
            dump.to_string().contains(r#""unlocks_at":{"#)
        };
        (0..dumps_in_churn() / BUILDS.len()).for_each(|_| _ = sees_holder());
        wait_until("a dump has seen a holder", sees_holder);
    }
}
