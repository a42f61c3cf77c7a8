//! `dump --locals`, against what programs say of themselves and what gdb shows.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::Value;

/// A function's own name, and a variable's.
type Name = (String, String);

fn name(function: &str, variable: &str) -> Name {
    let function = function.split('(').next().unwrap().trim_end_matches(".constprop.0");
    (function.rsplit([':', '.']).next().unwrap().into(), variable.into())
}

fn shown(dump: &Value) -> BTreeMap<Name, String> {
    let stacks = dump["threads"].as_array().unwrap().iter().chain(continuations(dump));
    let mut shown = BTreeMap::new();
    for frame in stacks.flat_map(|stack| stack["frames"].as_array().unwrap()) {
        for local in frame["locals"].as_array().into_iter().flatten() {
            let name = name(frame["function"].as_str().unwrap(), local["name"].as_str().unwrap());
            assert!(shown.insert(name, local["value"].as_str().unwrap().into()).is_none(), "twice: {frame}");
        }
    }
    shown
}

/// Without what the programs cannot print as we do: addresses, and the name of a structure.
fn plain(value: &str) -> String {
    let value = value.split_once(" -> ").map_or(value, |(_, pointee)| pointee);
    value.trim_start_matches('&').trim_start_matches("Request").replace(' ', "")
}

/// Returns the variables that have a right value.
fn assert_true_and_as_many_as_gdb(program: &Path) -> BTreeSet<Name> {
    let target = Running::start(&mut Command::new(program));
    let fact = |line: String| {
        let [function, variable, value] = Vec::from_iter(line.splitn(3, ' '))[..] else { panic!("{line}") };
        (name(function, variable), plain(value))
    };
    let lines = std::iter::repeat_with(|| target.line()).take_while(|line| line != "ready");
    let truth = BTreeMap::from_iter(lines.map(fact));
    target.wait_for_state("S");
    let shown = shown(&dump_json(&target, &["--locals"]));

    let mut right = BTreeSet::new();
    for (name, value) in shown.iter().filter(|(name, _)| truth.contains_key(name)) {
        if plain(value.trim_end_matches(" <may have been moved>")) == truth[name] {
            right.insert(name.clone());
        } else {
            assert!(value.ends_with('>'), "{program:?}: {name:?} is {}, not {value}", truth[name]);
        }
    }
    let script = repository().join("fixtures/scripts/gdb_locals.py");
    let said = succeed(Command::new("gdb").args(["-batch", "-nx", "-p", &target.pid(), "-x"]).arg(script));
    let pairs = said.lines().filter_map(|line| line.strip_prefix("shown ")?.rsplit_once(' '));
    let mut by_gdb = BTreeSet::from_iter(pairs.map(|(function, variable)| name(function, variable)));
    by_gdb.retain(|name| truth.get(name).is_some_and(|value| value != "(none)"));
    let missing = Vec::from_iter(by_gdb.difference(&right));
    assert!(by_gdb.len() >= 3, "{program:?}: {said}");
    assert!(missing.len() * 20 <= by_gdb.len(), "{program:?} lacks {missing:?}: {shown:?}");
    right
}

#[test]
#[ignore = "needs gdb, g++ and clang"]
fn c_and_cpp_on_threads_and_fibers() {
    let folder = tempfile::tempdir().unwrap();
    for (c, cpp, level) in [("cc", "g++", "-O0"), ("cc", "g++", "-O2"), ("clang", "clang++", "-O2")] {
        let right =
            assert_true_and_as_many_as_gdb(&compile_with(c, folder.path(), "locals.c", &["-g", level]));
        assert!(right.contains(&name("in_fiber", "user")), "{c} {level}: {right:?}");
        assert_true_and_as_many_as_gdb(&compile_with(cpp, folder.path(), "locals.cc", &["-g", level]));
    }
}

#[test]
#[ignore = "needs gdb"]
fn rust() {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (repository().join("fixtures/rust/locals.rs"), folder.path().join("locals"));
    for level in ["-Copt-level=0", "-Copt-level=3"] {
        succeed(Command::new("rustc").args(["-g", level, "-o"]).args([&program, &source]));
        assert_true_and_as_many_as_gdb(&program);
    }
}

#[test]
#[ignore = "needs gdb and Go"]
fn go_on_threads_and_in_parked_goroutines() {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (repository().join("fixtures/go/locals.go"), folder.path().join("locals"));
    for flags in ["-gcflags=-N -l", "-gcflags="] {
        succeed(Command::new("go").args(["build", flags, "-o"]).args([&program, &source]));
        let right = assert_true_and_as_many_as_gdb(&program);
        assert!(right.contains(&name("parked", "user")), "{flags}: {right:?}");
    }
}

#[test]
fn a_request_is_found_among_tasks_and_nothing_is_written_without_the_flag() {
    let folder = tempfile::tempdir().unwrap();
    let saved = folder.path().join("saved.json");
    for build in [TokioBuild::Debug, TokioBuild::Release] {
        let target = Running::asleep(Command::new(on_tokio(build)).arg("requests"));
        let found = dump_json(&target, &["--locals", "--each", "--match", "/orders/17"]);
        assert_eq!(counts(&found), [1]);
        let shown = shown(&found);
        assert_eq!([&shown[&name("query", "row")], &shown[&name("query", "table")]], ["170", "\"orders\""]);
        assert!(dump(&target, &["--locals"]).contains("path = \"/orders/"));

        assert!(!dump(&target, &["--json", "--each"]).contains("/orders/"));
        std::fs::write(&saved, found.to_string()).unwrap();
        let has_path = |options: &[&str]| {
            succeed(fiberscope().arg("dump").arg(&saved).args(options)).contains("/orders/17")
        };
        assert_eq!([&["--locals"][..], &[], &["--json"]].map(has_path), [true, false, false]);
    }
}
