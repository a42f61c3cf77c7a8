//! The engine that walks in the kernel.

use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGCONT, SIGINT, SIGSTOP, SYS_bpf};

use crate::record::IN_THREE_FIBERS;

fn has(stack: &[String], name: &str) -> bool {
    stack.iter().any(|frame| frame == name)
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_samples_reach_main_through_any_switch() {
    for (build, program, mode, wanted) in [
        (Build::Release, "nested", "spin", &IN_THREE_FIBERS[..]),
        (Build::Release, "nested", "switch", &["main", "nested::main"]),
        (Build::Debug, "nested", "switch", &["main", "nested::main"]),
        (Build::Release, "busy", "corosensei", &["main", "busy::main"]),
        (Build::Release, "busy", "corosensei-switch", &["main", "busy::short_coroutines"]),
        (Build::FramePointers, "busy", "corosensei-switch", &["main", "busy::short_coroutines"]),
    ] {
        let profile = record_in_kernel(&Running::ready(&mut fixture(build, program, mode)), 0.7, &[]);
        assert!(profile.share(wanted) >= 0.999, "{build:?} {mode} {profile:?}");
    }
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_and_ptrace_agree_on_every_function() {
    for mode in ["split", "corosensei"] {
        let target = Running::ready(&mut fixture(Build::Release, "busy", mode));
        // At the same time, since what a switch costs drifts with the state of the processor.
        let (mut kernel, tracer) =
            record_during(fiberscope().args(["record", "--engine", "bpf", "-F", "3001"]), &target, || {
                record(&target, 1.5)
            });
        kernel.stacks.retain(|(stack, _)| !stack.last().unwrap().ends_with("_[k]"));
        let scale = 1.0 / kernel.count(|_| true) as f64 + 1.0 / tracer.count(|_| true) as f64;
        let functions: std::collections::BTreeSet<_> =
            kernel.stacks.iter().chain(&tracer.stacks).flat_map(|(stack, _)| stack).collect();
        for function in functions {
            let (a, b) = (kernel.share(&[function]), tracer.share(&[function]));
            // Five standard errors, and some room for the caches that a stop leaves cold.
            let mean = (a + b) / 2.0;
            assert!(
                (a - b).abs() <= 5.0 * (mean * (1.0 - mean) * scale).sqrt() + 0.01,
                "{function}: {a} and {b}"
            );
        }
    }
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_walks_deep_through_signals_and_from_the_kernel() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "wander.c", &[]);
    let deep = record_in_kernel(&Running::ready(Command::new(&program).arg("deep")), 0.3, &[]);
    let wanted = [&["main"][..], &["recurse"; 601], &["raise", "in_handler"]].concat();
    assert!(deep.share(&wanted) >= 0.999, "{}", deep.messages);

    let kernel = record_in_kernel(&Running::ready(Command::new(&program).arg("kernel")), 0.3, &[]);
    assert!(kernel.share(&["main", "read_zeroes", "do_syscall_64_[k]", "vfs_read_[k]"]) > 0.9, "{kernel:?}");
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_follows_threads_children_and_exec() {
    let profile =
        record_in_kernel(&Running::ready(&mut fixture(Build::Release, "busy", "threads")), 0.7, &[]);
    assert!(profile.share(&["[fiber]", "busy::in_new_thread"]) >= 0.8, "{profile:?}");

    let folder = tempfile::tempdir().unwrap();
    let mut command = fiberscope();
    command
        .current_dir(&folder)
        .args(["record", "--engine", "bpf", "--split", "process", "-o", "a.folded", "--"]);
    let output = finish(command.arg(compile(folder.path(), "wander.c", &[])).arg("children"));
    let profile = Folded::read(&folder.path().join("a.folded"), stderr(&output));
    assert!(profile.share(&["main", "make_children", "in_child", "spin"]) > 0.15, "{profile:?}");
    assert!(profile.share(&["main", "after_exec", "spin"]) > 0.3, "{profile:?}");
    let in_children = profile.stacks.iter().filter(|(stack, _)| has(stack, "in_child"));
    let children = in_children.filter_map(|(stack, _)| stack.iter().find(|it| it.starts_with("[process")));
    assert_eq!(std::collections::BTreeSet::from_iter(children).len(), 3, "{profile:?}");
    // Whether any sample comes before its table is a race, but none that does may pass for whole.
    assert_eq!(profile.count(|stack| stack[0] != "[truncated]" && has(stack, "[not loaded yet]")), 0);
    assert!(profile.messages.contains(&format!("{} samples taken", profile.count(|_| true))));
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_walks_code_that_is_mapped_twice() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(Command::new(compile(folder.path(), "unusual.c", &["-pie"])).arg("copy"));
    for profile in [record_in_kernel(&target, 0.2, &[]), record(&target, 0.2)] {
        assert!(profile.share(&["_start", "main", "call_copy", "spin_in_copy"]) > 0.9, "{profile:?}");
    }
}

fn a_library_in_the_place_of_another_has_its_own_names(record: impl Fn(&Running) -> Folded) {
    assert_own_names(&record, ["-DNAME=in_second", "-DSIZE=900", "-Wl,--build-id"]);
    // Nothing in their headers tells these apart.
    assert_own_names(&record, ["-DNAME=in_other", "-DSIZE=200", "-Wl,--build-id=none"]);
}

fn assert_own_names(record: impl Fn(&Running) -> Folded, of_second @ [name, _, build_id]: [&str; 3]) {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let libraries =
        [(0, ["-DNAME=in_first", "-DSIZE=200", build_id]), (1, of_second)].map(|(index, flags)| {
            compile(folders[index].path(), "plugin.c", &[&["-shared", "-fPIC"][..], &flags].concat())
        });
    let profile = record(&Running::ready(
        Command::new(compile(folders[0].path(), "wander.c", &[])).arg("plugins").args(libraries),
    ));
    let [first, second] =
        [["use_first", "in_first"], ["use_second", &name["-DNAME=".len()..]]].map(|[user, library]| {
            assert_eq!(
                profile.count(|stack| has(stack, library)),
                profile.count(|stack| has(stack, library) && has(stack, user)),
                "{profile:?}"
            );
            profile.share(&["main", user, library, "spin"])
        });
    assert!(first > 0.1 && second > 0.1 && first + second > 0.7, "{profile:?}");
    assert_eq!(
        profile.count(|stack| has(stack, "[truncated]")
            && has(stack, "spin")
            && !has(stack, "[not loaded yet]")),
        0,
        "{profile:?}"
    );
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_follows_dlopen_and_dlclose() {
    a_library_in_the_place_of_another_has_its_own_names(|target| record_in_kernel(target, 1.5, &[]));
}

#[test]
fn ptrace_follows_dlopen_and_dlclose() {
    a_library_in_the_place_of_another_has_its_own_names(|target| record(target, 1.5));
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_is_chosen_stops_nothing_and_counts_what_it_loses() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(Command::new(compile(folder.path(), "wander.c", &[])).arg("deep"));
    let recorder = Running::start(fiberscope().current_dir(&folder).args([
        "record",
        "-F",
        "9000",
        "-o",
        "a.folded",
        "-p",
        &target.pid(),
    ]));
    recorder.wait_for_message("with bpf");
    recorder.signal(SIGSTOP);
    let (start, switches) = (target.processor_time(), target.status("voluntary_ctxt_switches"));
    wait_until("the buffer is full", || (target.processor_time() - start).as_millis() > 600);
    assert_eq!(
        (target.status("TracerPid"), target.status("voluntary_ctxt_switches")),
        (vec!["0".into()], switches)
    );
    [SIGINT, SIGCONT].into_iter().for_each(|signal| recorder.signal(signal));
    let messages = stderr(&recorder.finish());
    assert!(messages.contains(" lost") && !messages.contains(" 0 lost"), "{messages}");
}

#[test]
fn where_it_is_forbidden_auto_says_why_and_bpf_fails() {
    let folder = tempfile::tempdir().unwrap();
    let deny = compile(folder.path(), "deny.c", &[]);
    let run = |engine| {
        let mut denied = Command::new(&deny);
        denied.current_dir(&folder).arg(SYS_bpf.to_string()).arg(fiberscope().get_program());
        finish(denied.args(["record", "--engine", engine, "--", "true"]))
    };
    assert_in_order(
        stderr(&run("auto")).lines().next().unwrap(),
        &["with ptrace, because ", "bpf", "at 99 Hz"],
    );
    let refused = run("bpf");
    assert_eq!(refused.status.code(), Some(2));
    assert_in_order(&stderr(&refused), &["cannot sample with bpf, because", "--engine ptrace"]);
}
