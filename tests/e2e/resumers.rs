//! Samples that cross from the fibers of C and C++ programs to their resumers, with both engines.

use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

type Recorder = fn(&Running) -> Folded;

const WITH_PTRACE: Recorder = |target| record_with(fiberscope(), target, 0.3, &["--full"]);
const WITH_BPF: Recorder = |target| record_in_kernel(target, 0.3, &["--full"]);

/// With so few rounds of work between switches, much of the time is inside them.
const LITTLE_WORK: &str = "10";
const LIBRARIES: [&str; 4] = ["fiber", "callcc", "coroutine2", "member"];

fn has(stack: &[String], function: &str) -> bool {
    stack.iter().any(|frame| frame.split('(').next() == Some(function))
}

/// Checks the share that reaches `main`, and that no stack with a wrong parent passes for right.
#[track_caller]
fn nested(record: Recorder, program: &Path, arguments: [&str; 2], least: f64) -> Folded {
    let profile = record(&Running::ready(Command::new(program).args(arguments)));
    assert!(profile.share(&["main"]) >= least, "{program:?} {arguments:?}: {}", profile.share(&["main"]));
    for (stack, _) in
        profile.stacks.iter().filter(|(stack, _)| !has(stack, "[guessed]") && !has(stack, "[truncated]"))
    {
        let depth = stack.iter().filter(|frame| *frame == "[fiber]").count();
        let is_right = (!has(stack, "work_left") || has(stack, "from_left"))
            && (!has(stack, "work_right") || has(stack, "from_right"))
            && (!has(stack, "in_inner") || depth == 2)
            && (!has(stack, "in_outer") || depth == 1);
        assert!(is_right, "{program:?} {arguments:?}: {stack:?}");
    }
    profile
}

fn assert_boost_is_certain(record: Recorder, build: BoostBuild) {
    for library in LIBRARIES {
        let profile = nested(record, &on_boost(build, "nested_boost.cc"), [library, LITTLE_WORK], 0.99);
        assert!(profile.share(&["[guessed]"]) < 0.01, "{build:?} {library} {profile:?}");
        assert!(
            profile.share(&["main", "[fiber]", "[fiber]", "jump_fcontext"]) > 0.0,
            "{build:?} {library} {profile:?}"
        );
    }
}

fn assert_all_cross(record: Recorder) {
    [BoostBuild::Optimised, BoostBuild::Clang]
        .into_iter()
        .for_each(|build| assert_boost_is_certain(record, build));
    for library in LIBRARIES {
        nested(record, &on_boost(BoostBuild::Unoptimised, "nested_boost.cc"), [library, "200"], 0.99);
    }
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "nested_ucontext.c", &[]);
    for mode in ["linked", "stale"] {
        nested(record, &program, [mode, LITTLE_WORK], if mode == "linked" { 0.99 } else { 0.5 });
    }

    let mut qemu = Command::new("qemu-img");
    let qemu = Running::start(qemu.args(["bench", "-c", "2000000000", "--image-opts", "driver=null-co"]));
    wait_until("it is busy", || qemu.user_time().as_millis() > 50);
    let profile = record(&qemu);
    // Not every build of QEMU exports `main`.
    let start = "__libc_start_main";
    assert!(
        profile.share(&[start]) > 0.99 && profile.share(&[start, "[fiber]", "bdrv_co_preadv_part"]) > 0.05,
        "{profile:?}"
    );
    drop(qemu);

    let script = repository().join("fixtures/scripts/fibers.php");
    let profile = record(&Running::ready(Command::new("php").arg(script).args(["1", "busy"])));
    assert!(
        profile.share(&["php_execute_script", "[fiber]", "[fiber]", "zend_call_function"]) > 0.99,
        "{profile:?}"
    );
    assert_eq!(profile.share(&["[guessed]"]), 0.0);
}

fn assert_bases_are_no_roots(record: Recorder) {
    let folder = tempfile::tempdir().unwrap();
    let peers = on_boost(BoostBuild::Optimised, "nested_boost.cc");
    for (program, mode) in
        [(peers, "scheduler"), (compile(folder.path(), "nested_ucontext.c", &[]), "unlinked")]
    {
        let profile = record(&Running::ready(Command::new(program).args([mode, "1000"])));
        let in_fiber = |stack: &[String]| has(stack, "in_inner");
        assert!(profile.count(in_fiber) > 50, "{profile:?}");
        assert_eq!(profile.count(|stack| in_fiber(stack) && stack[0] == "[fiber]"), profile.count(in_fiber));
    }
    let bare =
        record(&Running::ready(&mut Command::new(on_boost(BoostBuild::Optimised, "bare_fcontext.cc"))));
    assert!(bare.share(&["[fiber]", "in_fiber"]) > 0.99 && bare.share(&["[truncated]"]) == 0.0, "{bare:?}");
    let profile =
        record(&Running::ready(Command::new(compile(folder.path(), "other_switches.c", &[])).arg("spin")));
    assert_eq!(profile.share(&["[truncated]", "start_fiber", "stay"]), 1.0);
}

#[test]
#[ignore = "needs Boost, clang, QEMU and PHP"]
fn samples_reach_main_and_no_wrong_parent_is_unmarked() {
    assert_all_cross(WITH_PTRACE);
}

#[test]
#[ignore = "needs BPF, Boost, clang, QEMU and PHP"]
fn as_root_bpf_samples_do_too() {
    assert_all_cross(WITH_BPF);
    assert_boost_is_certain(WITH_BPF, BoostBuild::New);
}

#[test]
#[ignore = "needs Boost"]
fn a_fiber_with_no_parent_ends_in_its_mark_and_an_unknown_one_is_truncated() {
    assert_bases_are_no_roots(WITH_PTRACE);
}

#[test]
#[ignore = "needs BPF and Boost"]
fn as_root_bpf_they_end_so_too() {
    assert_bases_are_no_roots(WITH_BPF);
}
