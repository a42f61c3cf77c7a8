//! Reads a stored capture of each runtime's fixture, and compares that with what the fixture has said of itself.
//!
//! A capture is a core. It is made when a test first needs it, and kept until a fixture or the C library changes. From
//! then on these tests build nothing and start no process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::{Snapshot, Target};
use fiberscope_unwinder::target::Files;
use fiberscope_unwinder::view::deadlocks;

fn hash_versions(path: &Path, hasher: &mut DefaultHasher) {
    match path.read_dir() {
        Ok(entries) => {
            let mut paths = Vec::from_iter(
                entries.map(|entry| entry.unwrap().path()).filter(|it| !it.ends_with("target")),
            );
            paths.sort();
            paths.iter().for_each(|path| hash_versions(path, hasher));
        }
        Err(_) => path.metadata().and_then(|it| it.modified()).ok().hash(hasher),
    }
}

/// Changes with the fixtures' source, and whenever a library of the system is installed.
fn version() -> String {
    let mut hasher = DefaultHasher::new();
    for input in ["fixtures", "runtime/src", "Cargo.lock", "tests/replay.rs", "/etc/ld.so.cache"] {
        hash_versions(&repository().join(input), &mut hasher);
    }
    format!("{:x}", hasher.finish())
}

/// The snapshot of a capture, and the first line that its program has printed. `build` may put the program in the
/// folder that it is given.
fn replay(name: &str, arguments: &[&str], build: impl FnOnce(&Path) -> PathBuf) -> (Snapshot, String) {
    let all = Path::new(env!("CARGO_TARGET_TMPDIR")).join("captures").join(name);
    let folder = all.join(version());
    let [program, core, said] = ["captured", "core", "said"].map(|file| folder.join(file));
    if !said.exists() {
        let _ = fs::remove_dir_all(all);
        fs::create_dir_all(&folder).unwrap();
        fs::copy(build(&folder), &program).unwrap();
        let running = Running::start(Command::new(program).args(arguments));
        let line = running.line();
        running.wait_for_state("S");
        let file = File::options().read(true).write(true).create_new(true).open(&core).unwrap();
        Target::write_core(running.pid().parse().unwrap(), &file)
            .unwrap()
            .finish(std::iter::empty())
            .unwrap();
        fs::write(&said, line).unwrap();
    }
    (Target::core(&core, &Files::default()).unwrap().snapshot().unwrap(), fs::read_to_string(said).unwrap())
}

/// The program has said how many continuations wait in each function, as `ready name=count ...`.
fn assert_counts(runtime: &str, (snapshot, said): (Snapshot, String)) {
    let pairs = said.split(' ').filter_map(|pair| pair.split_once('='));
    let truth: BTreeMap<String, usize> =
        pairs.map(|(name, count)| (name.into(), count.parse().unwrap())).collect();
    let mut found: BTreeMap<String, usize> = BTreeMap::new();
    for group in &snapshot.groups {
        assert!(group.runtime == runtime && group.stack.end.is_complete(), "{group:?}");
        let functions =
            group.stack.frames.iter().filter_map(|it| it.function.as_deref()).filter(|it| !it.contains("{{"));
        let words = functions
            .flat_map(|function| function.split(|letter: char| letter != '_' && !letter.is_alphanumeric()));
        let mut names = words
            .chain(["unstarted"])
            .map(|word| format!("{}{word}", if group.leaked { "leaked:" } else { "" }));
        let name = names.find(|name| truth.contains_key(name)).unwrap_or_else(|| panic!("{said}: {group:?}"));
        *found.entry(name).or_default() += group.count();
    }
    assert!(!truth.is_empty() && snapshot.warnings.is_empty(), "{:?}", snapshot.warnings);
    assert_eq!(found, truth);
}

fn coroutines(_: &Path) -> PathBuf {
    fixture(Build::Release, "coroutines", "").get_program().into()
}

#[test]
fn fiberscope_is_replayed() {
    assert_counts("fiberscope", replay("fiberscope", &["fiberscope", "60"], coroutines));
}

#[test]
fn corosensei_is_replayed() {
    assert_counts("corosensei", replay("corosensei", &["corosensei", "60"], coroutines));
}

#[test]
fn generator_is_replayed() {
    assert_counts("generator", replay("generator", &["may", "60"], coroutines));
}

#[test]
fn tokio_is_replayed() {
    assert_counts("tokio", replay("tokio", &["parked", "7"], |_| on_tokio(TokioBuild::Release)));
}

#[test]
fn stripped_tokio_is_replayed() {
    let build = |folder: &Path| strip(&on_tokio(TokioBuild::Release), folder);
    let (snapshot, _) = replay("tokio-stripped", &["locks", "transfer"], build);
    let [cycle] = &deadlocks(&snapshot)[..] else { panic!("{snapshot:?}") };
    let lines = cycle.iter().map(|link| link.waiter.frame.unwrap().line.unwrap() as usize);
    assert_eq!(Vec::from_iter(lines), [line_with("fixtures/tokio/src/locks.rs", "async fn deposit("); 2]);
}

#[test]
fn async_task_is_replayed() {
    let (snapshot, said) = replay("async-task", &[], |folder| strip(&on_smol(), folder));
    // smol has a task of its own, which reaps child processes.
    let mut found = Vec::from_iter(snapshot.groups.iter().filter_map(|group| {
        assert!(
            group.runtime == "async-task" && group.stack.end.is_complete() && group.count() == 1,
            "{group:?}"
        );
        let is_own = |file: &str| file.ends_with("on_smol.rs");
        let outermost = group.stack.frames.iter().rfind(|it| it.file.as_deref().is_some_and(is_own))?;
        let wait = group.member(0)[0].wait.as_ref().unwrap();
        let descriptor = wait.id.filter(|_| &*wait.kind == "socket").map(|id| format!(" {id}"));
        Some((outermost.line.unwrap() as usize, format!("{}{}", wait.kind, descriptor.unwrap_or_default())))
    }));
    found.sort();
    let sockets = Vec::from_iter(said.split(' ').skip(1).map(|number| format!("socket {number}")));
    let expected = [
        ("naps", "timer"),
        ("joins", "task"),
        ("reads", &sockets[0]),
        ("accepts", &sockets[1]),
        ("receives", "notification"),
        ("locks", "mutex"),
        ("starts", "timer"),
    ];
    let line = |function: &str| line_with("fixtures/tokio/src/on_smol.rs", &format!("async fn {function}("));
    assert_eq!(found, expected.map(|(function, wait)| (line(function), wait.into())));
    assert!(snapshot.warnings.is_empty(), "{:?}", snapshot.warnings);
    let names =
        snapshot.groups.iter().flat_map(|it| &it.stack.frames).filter_map(|it| it.function.as_deref());
    assert_eq!(
        Vec::from_iter(names.filter(|name| name.contains("span"))),
        ["{span query}", "{span request}"]
    );
}

#[test]
fn tokio_in_a_deadlock_is_replayed() {
    let (snapshot, _) = replay("tokio-deadlock", &["locks", "transfer"], |_| on_tokio(TokioBuild::Release));
    let [cycle] = &deadlocks(&snapshot)[..] else { panic!("{snapshot:?}") };
    let holders = cycle.iter().map(|link| link.holder.frame.unwrap().function.as_deref().unwrap());
    assert_eq!(Vec::from_iter(holders), ["awaits::locks::transfer"; 2]);
}

#[test]
fn native_ucontext_is_replayed() {
    assert_counts(
        "ucontext",
        replay("ucontext", &["pool", "120"], |folder| compile(folder, "ucontext.c", &[])),
    );
}

#[test]
#[ignore = "needs Boost"]
fn native_boost_is_replayed() {
    assert_counts(
        "boost",
        replay("boost", &["coroutine2", "120"], |_| on_boost(BoostBuild::Optimised, "boost.cc")),
    );
}

#[test]
#[ignore = "needs Go"]
fn go_is_replayed() {
    assert_counts("go", replay("go", &["crowd", "60"], |_| on_go(GoBuild::Pure)));
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_ocaml_is_replayed() {
    assert_counts(
        "ocaml",
        replay("ocaml", &["still", "100"], |folder| compile_ocaml(folder, "parked", Link::Static)),
    );
}

#[test]
#[ignore = "needs g++"]
fn cpp20_is_replayed() {
    let build = |folder: &Path| compile_with("g++", folder, "chains.cc", &["-std=c++20", "-g"]);
    let (snapshot, _) = replay("cpp20", &["7"], build);
    let mut depths =
        Vec::from_iter(snapshot.groups.iter().map(|it| (it.runtime, it.count(), it.stack.frames.len())));
    depths.sort_unstable();
    assert_eq!(depths, [1, 1, 1, 2, 3, 3].map(|depth| ("cpp20", 7, depth)));
}

#[test]
#[ignore = "needs Python"]
fn python_is_replayed() {
    let script = repository().join("fixtures/python/locks.py").display().to_string();
    let (snapshot, _) = replay("python", &["-B", &script, "cycle"], |_| "/usr/bin/python3".into());
    let [cycle] = &deadlocks(&snapshot)[..] else { panic!("{snapshot:?}") };
    let mut waiters =
        Vec::from_iter(cycle.iter().map(|link| link.waiter.frame.unwrap().function.as_deref().unwrap()));
    waiters.sort_unstable();
    assert_eq!(waiters, ["pay", "refund"]);
}
