//! Unmodified programs on corosensei and on may.

use std::process::Command;

use fiberscope_tests::*;

fn coroutines(build: Build, arguments: &[&str]) -> Command {
    let mut command = fixture(build, "coroutines", arguments[0]);
    command.args(&arguments[1..]);
    command
}

#[test]
fn three_runtimes_in_one_process_are_counted_exactly() {
    for build in [Build::Debug, Build::Release, Build::FramePointers] {
        let (target, truth) = Truth::asleep(&mut coroutines(build, &["all", "1000"]));
        let dump = dump_json(&target, &[]);
        truth.assert_is(&dump, 0);
        let runtimes: Vec<_> =
            continuations(&dump).iter().map(|entry| entry["runtime"].as_str().unwrap()).collect();
        assert_eq!(
            runtimes,
            ["generator", "corosensei", "corosensei", "corosensei", "generator", "fiberscope"]
        );
        let fibers = |entry: &serde_json::Value| {
            entry["frames"].as_array().unwrap().iter().filter(|frame| frame["fiber"].is_object()).count()
        };
        assert_eq!(Vec::from_iter(continuations(&dump).iter().map(fibers)), [1, 1, 1, 2, 2, 1]);
    }
    let (target, truth) = Truth::asleep(&mut coroutines(Build::Stripped, &["all", "1000"]));
    truth.assert_has_counts(&dump_json(&target, &[]));
}

#[test]
fn a_hundred_thousand_are_counted_exactly() {
    for runtime in ["corosensei", "may"] {
        let (target, truth) = Truth::asleep(&mut coroutines(Build::Release, &[runtime, "100000"]));
        truth.assert_is(&dump_json(&target, &[]), 0);
    }
}

#[test]
fn counts_stay_exact_while_fibers_come_and_go() {
    for (runtime, passing) in [("corosensei", 1), ("may", 2), ("fiberscope", 1)] {
        let (target, truth) = Truth::of(&mut coroutines(Build::Release, &[runtime, "200", "churn"]));
        (0..dumps_in_churn()).for_each(|_| truth.assert_is(&dump_json(&target, &[]), passing));
    }
}

#[test]
fn samples_on_may_reach_the_root_of_their_thread() {
    assert_may_is_whole(&record(&Truth::of(&mut coroutines(Build::Release, &["may", "10", "churn"])).0, 1.0));
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_samples_on_may_do_too() {
    assert_may_is_whole(&record_in_kernel(
        &Truth::of(&mut coroutines(Build::Release, &["may", "10", "churn"])).0,
        2.0,
        &[],
    ));
}

fn assert_may_is_whole(profile: &Folded) {
    let in_coroutine = |stack: &[String]| stack.iter().any(|frame| frame == "coroutines::wait_briefly");
    let whole = profile.count(|stack| {
        in_coroutine(stack) && stack[0] != "[truncated]" && stack.iter().any(|frame| frame == "[fiber]")
    });
    assert!(whole > 20 && whole * 100 > 80 * profile.count(in_coroutine), "{profile:?}");
    assert_eq!(whole, profile.count(|stack| in_coroutine(stack) && stack[0] != "[truncated]"));
}

#[test]
#[ignore = "needs gdb and the kernel's cores"]
fn kernel_cores_and_others_give_what_the_process_gave() {
    let folder = tempfile::tempdir().unwrap();
    let (target, truth) =
        Truth::asleep(&mut with_cores(&coroutines(Build::Release, &["all", "100"]), folder.path()));
    truth.assert_is(&dump_json(&target, &[]), 0);
    assert_cores_agree(target, folder.path());
}

#[test]
fn a_corosensei_that_switches_otherwise_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let original = std::fs::read(fixture(Build::Stripped, "coroutines", "").get_program()).unwrap();
    // In a coroutine's start and in its suspension, another encoding with the same effect.
    for (old, new) in [
        (&b"\x66\xf0\x48\x83\xee\x10"[..], &b"\x66\xf0\x48\x83\xc6\xf0"[..]),
        (b"\x50\x48\x89\xe6\x48\x8b\x22", b"\x50\x48\x8b\xf4\x48\x8b\x22"),
    ] {
        let (mut bytes, program) = (original.clone(), folder.path().join(new[3].to_string()));
        for at in (0..original.len()).filter(|&at| original[at..].starts_with(old)) {
            bytes[at..at + new.len()].copy_from_slice(new);
        }
        std::fs::copy(fixture(Build::Stripped, "coroutines", "").get_program(), &program).unwrap();
        std::fs::write(&program, bytes).unwrap();
        let dump = dump_json(&Truth::asleep(Command::new(program).args(["corosensei", "10"])).0, &[]);
        assert_in_order(dump["warnings"][0].as_str().unwrap(), &["version of corosensei", "not recognised"]);
    }
}
