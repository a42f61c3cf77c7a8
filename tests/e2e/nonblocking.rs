//! Dumps of processes that run on.

use std::collections::BTreeSet;
use std::process::Command;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::{Group, Snapshot, Target};
use fiberscope_unwinder::symbols::Stack;
use nix::sys::ptrace;
use nix::unistd::Pid;
use serde_json::json;

const PARKED: usize = 100;

fn target_of(running: &Running) -> Target {
    Target::process(running.pid().parse().unwrap(), &Default::default()).unwrap()
}

/// The fixture's own functions, outermost first.
fn links(stack: &Stack) -> Vec<&str> {
    let functions = stack.frames.iter().rev().filter_map(|frame| frame.function.as_deref());
    let words = functions
        .filter(|name| !name.contains('<'))
        .flat_map(|name| name.split(|c: char| c != '_' && !c.is_alphanumeric()));
    let is_link = |word: &&str| {
        ["_outer", "_middle", "_inner"].iter().any(|end| word.ends_with(end))
            && ["red", "blue", "green"].iter().any(|it| word.starts_with(it))
    };
    words.filter(|word| *word == "wait_for_request" || is_link(word)).collect()
}

/// One that is `anywhere` can be on its way in or out.
fn has_existed(links: &[&str], anywhere: bool) -> bool {
    let whole = |colour: &str| ["outer", "middle", "inner"].map(|place| format!("{colour}_{place}"));
    let is_start = ["red", "blue", "green"]
        .map(whole)
        .iter()
        .any(|whole| whole.get(..links.len()).is_some_and(|it| it == links));
    is_start && (anywhere || links.len().is_multiple_of(3))
}

/// Whether these are neighbours in one chain.
fn is_part_of_a_chain(links: &[&str]) -> bool {
    let chains =
        ["red", "blue", "green"].map(|colour| format!("{colour}_outer {colour}_middle {colour}_inner"));
    chains.iter().any(|chain| chain.contains(&links.join(" ")))
}

/// Go can suspend a goroutine at any instruction.
fn assert_true(snapshot: &Snapshot, is_preemptive: bool) {
    let mut parked = 0;
    for group in &snapshot.groups {
        let links = links(&group.stack);
        // In OCaml the inner fiber is a continuation by itself, until its handler has passed the effect on.
        let is_passed_on = group.runtime == "ocaml" && links == ["green_middle", "green_inner"];
        parked += if links == ["wait_for_request"] { group.count() } else { 0 };
        assert!(
            links == ["wait_for_request"]
                || is_passed_on
                || has_existed(&links, is_preemptive || !group.started),
            "{links:?} {:?} {:?}",
            snapshot.moving,
            snapshot.warnings
        );
        assert!(group.stack.end.is_complete() && !group.leaked, "{:?} {group:?}", snapshot.moving);
    }
    assert_eq!(parked, PARKED, "{:?} {:?}", snapshot.moving, snapshot.warnings);
    for thread in &snapshot.threads {
        // The frames up to a guessed parent are presented as sure, and so must be true.
        let mut sure = thread.stack.clone();
        sure.frames.truncate(sure.frames.iter().take_while(|frame| !frame.guessed).count());
        let (links, is_whole) = (links(&sure), sure.frames.len() == thread.stack.frames.len());
        assert!(
            if is_whole { has_existed(&links, true) } else { is_part_of_a_chain(&links) },
            "{links:?} {thread:#?}"
        );
    }
}

/// Returns whether the process was ever stopped to confirm.
fn assert_always_true(command: &mut Command) -> bool {
    let running = Running::ready(command.arg(PARKED.to_string()));
    let mut target = target_of(&running);
    let is_go = command.get_program().to_string_lossy().ends_with("stacks");
    // The last to be counted may not have parked yet.
    wait_until("all are parked", || {
        let groups = target.snapshot().unwrap().groups;
        groups.first().is_some_and(|group| group.count() == PARKED)
    });
    let (mut rounds, mut has_judged_a_stop, mut moving, mut has_stopped) = (0, false, 0, false);
    while rounds < dumps_in_churn() || !has_judged_a_stop || moving == 0 {
        rounds += 1;
        assert!(rounds < dumps_in_churn() + 2000, "{has_judged_a_stop} {moving}");
        let stopped = target.snapshot().unwrap();
        // A stop excuses nothing, unless it says that a thread ran, or that the owner of a coroutine was being moved.
        let excuses =
            ["ran during the read", "could not be stopped safely", "may be shown where they waited before"];
        if !stopped.warnings.iter().any(|warning| excuses.iter().any(|excuse| warning.contains(excuse))) {
            assert_true(&stopped, is_go);
            has_judged_a_stop = true;
        }
        let snapshot = target.snapshot_nonblocking().unwrap();
        assert_true(&snapshot, is_go);
        moving += snapshot.moving.unwrap();
        has_stopped |= !snapshot.pause.unwrap().is_zero();
    }
    running.assert_left_alone();
    has_stopped
}

#[test]
fn our_runtime_and_tokio_show_only_true_chains_with_no_stop() {
    assert!(!assert_always_true(&mut fixture(Build::Release, "moving", "fiberscope")));
    assert!(!assert_always_true(Command::new(on_tokio(TokioBuild::Release)).arg("moving")));
}

#[test]
#[ignore = "needs Go"]
fn go_shows_only_true_chains_with_no_stop() {
    for build in [GoBuild::Pure, GoBuild::New] {
        assert!(!assert_always_true(Command::new(on_go(build)).arg("moving")));
    }
}

#[test]
fn corosensei_shows_only_true_chains() {
    assert!(assert_always_true(&mut fixture(Build::Release, "moving", "corosensei")));
}

#[test]
fn may_shows_only_true_chains() {
    assert!(assert_always_true(&mut fixture(Build::Release, "moving", "may")));
}

#[test]
fn ucontext_shows_only_true_chains() {
    let folder = tempfile::tempdir().unwrap();
    assert!(assert_always_true(&mut Command::new(compile(folder.path(), "moving_ucontext.c", &[]))));
}

#[test]
#[ignore = "needs Boost"]
fn boost_shows_only_true_chains() {
    assert!(assert_always_true(&mut Command::new(on_boost(BoostBuild::Optimised, "moving_boost.cc"))));
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_ocaml_shows_only_true_chains() {
    let folder = tempfile::tempdir().unwrap();
    assert!(assert_always_true(&mut Command::new(compile_ocaml(folder.path(), "moving", Link::Static))));
}

/// For programs whose fibers are made and ended all the time. With `names`, groups that share one count together.
fn assert_counts_hold(command: &mut Command, names: &[&str]) {
    let (running, truth) = Truth::of(command);
    let (mut target, expected) = (target_of(&running), truth.counts());
    for _ in 0..dumps_in_churn() {
        let Snapshot { groups, warnings, .. } = target.snapshot_nonblocking().unwrap();
        let count_in = |name: &&str| {
            let has_name = |it: &&Group| {
                it.stack.frames.iter().flat_map(|it| &it.function).any(|it| it.starts_with(name))
            };
            groups.iter().filter(has_name).map(Group::count).sum()
        };
        let counts: Vec<usize> = match names {
            [] => groups.iter().map(Group::count).take(expected.len()).collect(),
            _ => names.iter().map(count_in).collect(),
        };
        assert_eq!(Vec::from_iter(counts.iter().map(|&it| it as u64)), expected, "{command:?} {warnings:?}");
        let passing = groups.iter().map(Group::count).sum::<usize>() - counts.iter().sum::<usize>();
        assert!(
            passing <= 8 && groups.iter().all(|it| it.stack.end.is_complete()),
            "{command:?} {groups:#?}"
        );
    }
}

#[test]
#[ignore = "needs QEMU, PHP, Ruby and Tarantool"]
fn real_programs_keep_their_counts_while_fibers_come_and_go() {
    for (interpreter, file) in [("bash", "qemu.sh"), ("php", "fibers.php"), ("ruby", "fibers.rb")] {
        assert_counts_hold(&mut script(interpreter, file, &["99", "churn"]), &[]);
    }
    let tarantool = std::env::var("TARANTOOL").expect("`tests/run` sets it");
    let running = Running::ready(&mut script(&tarantool, "fibers.lua", &["99", "churn"]));
    let mut target = target_of(&running);
    for _ in 0..dumps_in_churn() {
        let groups = target.snapshot_nonblocking().unwrap().groups;
        assert!(groups[0].count() == 99 && groups.iter().all(|it| it.stack.end.is_complete()), "{groups:#?}");
    }
}

#[test]
#[ignore = "needs Boost"]
fn so_do_boosts_libraries_and_ucontext() {
    let folder = tempfile::tempdir().unwrap();
    let ucontext = compile(folder.path(), "ucontext.c", &[]);
    let boost = on_boost(BoostBuild::Optimised, "boost.cc");
    let programs = [
        (&ucontext, &["link", "switch", "pool"][..]),
        (&boost, &["callcc", "coroutine2", "scheduler", "asio"]),
    ];
    for (program, modes) in programs {
        modes.iter().for_each(|mode| {
            assert_counts_hold(
                Command::new(program).args([mode, "120", "churn"]),
                &["wait_for_input", "wait_for_lock"],
            )
        });
    }
}

#[test]
fn a_sleeping_process_gives_what_a_stop_does_and_is_not_woken() {
    for mut command in
        [fixture(Build::Release, "parked", "30"), fixture(Build::Release, "coroutines", "corosensei")]
    {
        let running = Running::asleep(&mut command);
        let switches = running.status("voluntary_ctxt_switches");
        let dump = dump_json(&running, &["--nonblocking"]);
        assert_eq!(running.status("voluntary_ctxt_switches"), switches);
        assert_eq!((&dump["pause_ms"], &dump["moving"]), (&json!(0.0), &json!(0)));
        let stopped = dump_json(&running, &[]);
        assert!(!continuations(&dump).is_empty() && stopped["moving"].is_null());
        ["threads", "continuations", "warnings"].iter().for_each(|key| assert_eq!(dump[key], stopped[key]));
    }
}

#[test]
fn the_text_says_what_it_cost_and_what_is_left_out() {
    let running = Running::ready(fixture(Build::Release, "moving", "fiberscope").arg("7"));
    let mut text = String::new();
    wait_until("some are seen to move", || {
        text = dump(&running, &["--nonblocking"]);
        text.contains("kept moving")
    });
    assert_in_order(
        &text,
        &["; single threads stopped for", "left out: ", "kept moving", "thread ", "7 ", "wait_for_request"],
    );
    let running = Running::ready(fixture(Build::Release, "moving", "corosensei").arg("7"));
    assert_in_order(&dump(&running, &["--nonblocking"]), &["; stopped for", "ms to confirm"]);
}

#[test]
fn it_works_beside_another_tracer_and_says_what_that_hides() {
    let traced = |running: Running| {
        ptrace::seize(Pid::from_raw(running.pid().parse().unwrap()), ptrace::Options::empty()).unwrap();
        dump_json(&running, &["--nonblocking"])
    };
    let dump = traced(Running::asleep(&mut fixture(Build::Release, "parked", "30")));
    assert_eq!(
        (counts(&dump), &dump["threads"][0]["complete"], &dump["warnings"]),
        (vec![10; 3], &json!(true), &json!([]))
    );

    let dump = traced(Running::ready(fixture(Build::Release, "moving", "corosensei").arg("30")));
    assert_eq!((counts(&dump)[0], &dump["threads"][0]["stop_reason"]), (30, &json!("no_registers")));
    assert_in_order(
        &dump["warnings"].to_string(),
        &["may be listed as suspended", "already traced", "kept running"],
    );
}

#[test]
fn a_running_thread_has_its_fibers() {
    let running = Running::ready(fixture(Build::Release, "moving", "fiberscope").arg("3"));
    let (mut target, mut ids) = (target_of(&running), BTreeSet::new());
    wait_until("each mover has been seen on the thread", || {
        let thread = &target.snapshot_nonblocking().unwrap().threads[0];
        assert!(thread.stack.end.is_complete(), "{thread:#?}");
        ids.extend(thread.fibers.iter().map(|fiber| fiber.id.unwrap()));
        ids.len() == 5
    });
}

#[test]
fn a_sleeper_whose_walk_would_be_a_guess_is_stopped_by_itself() {
    let folder = tempfile::tempdir().unwrap();
    let running = Running::asleep(&mut Command::new(compile(folder.path(), "old_frames.c", &["-O0"])));
    let dump = dump_json(&running, &["--nonblocking"]);
    assert_in_order(&functions(&dump["threads"][0]).join(" "), &["wait_here true_caller main"]);
    assert!(dump["thread_pause_ms"].as_f64().unwrap() > 0.0 && dump["pause_ms"] == 0.0);
}

#[test]
fn wall_time_counts_those_that_move_unless_it_is_told_to_stop_them() {
    let running = Running::ready(fixture(Build::Release, "moving", "fiberscope").arg("7"));
    let record = |options: &[&str]| {
        succeed(
            fiberscope()
                .args(["record", "--wall", "-F", "100", "-d", "0.3", "-o", "-", "-p", &running.pid()])
                .args(options),
        )
    };
    wait_until("some are seen to move", || record(&[]).lines().any(|line| line.starts_with("[moving] ")));
    let stopped = record(&["--blocking"]);
    assert!(
        !stopped.contains("[moving]")
            && stopped.lines().any(|it| it.starts_with("[suspended]") && it.contains("_inner")),
        "{stopped}"
    );
}
