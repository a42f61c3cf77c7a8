//! What `record` samples, and what it writes.

use std::fs;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGINT, SIGKILL, SYS_perf_event_open};

pub const IN_THREE_FIBERS: [&str; 7] = [
    "main",
    "[fiber]",
    "nested::level_one",
    "[fiber]",
    "nested::level_two",
    "[fiber]",
    "nested::level_three",
];

#[test]
fn samples_of_a_hot_leaf_cross_every_fiber() {
    let profile = record(&Running::ready(&mut fixture(Build::Release, "nested", "spin")), 1.5);
    assert!(profile.share(&IN_THREE_FIBERS) >= 0.999, "{profile:?}");
    assert!(profile.share(&["fiberscope_fixtures::hot_leaf"]) >= 0.99, "{profile:?}");
    let summary = profile.messages.lines().last().unwrap();
    assert_in_order(
        summary,
        &[&format!("{} samples taken, ", profile.count(|_| true)), " lost, 0 truncated"],
    );
}

#[test]
fn samples_reach_main_in_the_middle_of_switches() {
    for (build, mode) in [(Build::Release, "switch"), (Build::Debug, "switch"), (Build::Release, "churn")] {
        let mut profile = record(&Running::ready(&mut fixture(build, "nested", mode)), 2.0);
        // The CFI of libgcc's unwinder is wrong just before it enters a landing pad.
        profile.stacks.retain(|(stack, _)| !stack.iter().any(|frame| frame.starts_with("_Unwind_")));
        assert!(profile.share(&["main", "nested::main"]) >= 0.999, "{build:?} {mode} {profile:?}");
        assert!(profile.count(|stack| stack.last().unwrap().ends_with("_stub")) > 0);
    }
}

#[test]
fn samples_reach_main_on_corosensei() {
    let profile = record(&Running::ready(&mut fixture(Build::Release, "busy", "corosensei")), 1.5);
    assert!(profile.share(&["main", "busy::main"]) >= 0.99, "{profile:?}");
    assert!(
        profile.share(&["main", "[fiber]", "[fiber]", "fiberscope_fixtures::hot_leaf"]) >= 0.5,
        "{profile:?}"
    );
}

#[test]
fn samples_reach_main_in_the_middle_of_corosenseis_switches() {
    for build in [Build::Release, Build::FramePointers, Build::Debug] {
        let profile = record(&Running::ready(&mut fixture(build, "busy", "corosensei-switch")), 1.5);
        assert!(profile.share(&["main", "busy::main", "busy::short_coroutines"]) >= 0.999, "{profile:?}");
    }
}

fn assert_three_to_one(profile: &Folded) {
    let under = |parent| profile.share(&["main", parent, "[fiber]", "fiberscope_fixtures::hot_leaf"]);
    // Five standard errors.
    let tolerance = 5.0 * (0.75 * 0.25 / profile.count(|_| true) as f64).sqrt();
    assert!((under("busy::three_quarters") - 0.75).abs() < tolerance, "{profile:?}");
    assert!((under("busy::one_quarter") - 0.25).abs() < tolerance, "{profile:?}");
}

#[test]
fn time_is_split_between_the_parents_of_one_fiber() {
    assert_three_to_one(&record(&Running::ready(&mut fixture(Build::Release, "busy", "split")), 2.0));
}

#[test]
fn a_timer_samples_where_perf_is_forbidden() {
    let folder = tempfile::tempdir().unwrap();
    let mut denied = Command::new(compile(folder.path(), "deny.c", &[]));
    denied.arg(SYS_perf_event_open.to_string()).arg(fiberscope().get_program());
    let profile =
        record_with(denied, &Running::ready(&mut fixture(Build::Release, "busy", "split")), 2.0, &[]);
    assert!(profile.messages.contains("a timer decides when to sample, because perf events are forbidden"));
    assert_three_to_one(&profile);
}

#[test]
#[ignore = "needs perf events"]
fn perf_events_sample_by_processor_time() {
    let profile = record(&Running::ready(&mut fixture(Build::Release, "nested", "spin")), 1.0);
    assert!(!profile.messages.contains("timer"), "{}", profile.messages);
    assert!(profile.count(|_| true) >= 1000, "{}", profile.messages);
}

#[test]
fn new_threads_are_followed() {
    let profile = record(&Running::ready(&mut fixture(Build::Release, "busy", "threads")), 1.5);
    assert!(profile.share(&["[fiber]", "busy::in_new_thread"]) >= 0.5, "{profile:?}");
    // The first thread may be older than the recording, but it runs for a small part of this.
    assert!(
        profile.count(|stack| stack.iter().any(|frame| frame == "busy::in_new_thread")) >= 300,
        "{profile:?}"
    );
}

#[test]
fn a_command_is_sampled_through_exec_until_the_time_is_up() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = fiberscope();
    command.current_dir(&folder).args([
        "record", "--engine", "ptrace", "-F", "2000", "-d", "1.5", "-o", "a.folded", "-o", "a.svg", "--",
    ]);
    let output = finish(
        command
            .args(["sh", "-c", "exec \"$0\" spin"])
            .arg(fixture(Build::Release, "nested", "").get_program()),
    );
    assert_eq!((output.status.code(), stdout(&output).as_str()), (Some(0), "ready\n"), "{}", stderr(&output));
    assert!(Folded::read(&folder.path().join("a.folded"), stderr(&output)).share(&IN_THREE_FIBERS) > 0.9);

    let svg = fs::read_to_string(folder.path().join("a.svg")).unwrap();
    let fills = svg_boxes(&svg);
    let fill_of = |name: &str| &fills.iter().find(|(title, _)| title.starts_with(name)).unwrap().1;
    assert!(fills.iter().all(|(title, fill)| title.starts_with("[fiber]") == (fill == fill_of("[fiber]"))));
    assert_ne!(fill_of("nested::level_three"), fill_of("[fiber]"));
}

#[test]
fn it_exits_as_its_command_did() {
    let folder = tempfile::tempdir().unwrap();
    for (script, code) in [("exit 0", 0), ("exit 7", 7), ("kill -USR1 $$", 128 + 10)] {
        let output = finish(fiberscope().current_dir(&folder).args(["record", "--", "sh", "-c", script]));
        assert_eq!(output.status.code(), Some(code), "{}", stderr(&output));
        fs::remove_file(folder.path().join("flamegraph.svg")).unwrap();
    }
}

#[test]
fn an_interrupt_writes_the_profile_and_reaches_the_command() {
    let folder = tempfile::tempdir().unwrap();
    let program = fixture(Build::Release, "nested", "");
    let recorder = Running::ready(
        fiberscope().current_dir(&folder).args(["record", "--"]).arg(program.get_program()).arg("spin"),
    );
    recorder.signal(SIGINT);
    assert_eq!(recorder.finish().status.code(), Some(128 + SIGINT));
    assert!(folder.path().join("flamegraph.svg").exists());
}

#[test]
fn a_target_that_dies_leaves_its_profile() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::ready(&mut fixture(Build::Release, "nested", "spin"));
    let recorder = Running::start(fiberscope().current_dir(&folder).args([
        "record",
        "-F",
        "2000",
        "-o",
        "a.folded",
        "-p",
        &target.pid(),
    ]));
    recorder.wait_for_message("sampling process");
    let start = target.user_time();
    wait_until("it has run", || (target.user_time() - start).as_millis() >= 300);
    target.signal(SIGKILL);
    let output = recorder.finish();
    assert!(output.status.success());
    assert!(Folded::read(&folder.path().join("a.folded"), stderr(&output)).share(&IN_THREE_FIBERS) > 0.99);
}

#[test]
fn names_stay_text_everywhere() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "odd_names.c", &[]);
    let mut bytes = fs::read(&program).unwrap();
    for (placeholder, name) in [
        ("markupQscriptQalertQ1QQQscriptQQ", "markup<script>alert(1)</script>&"),
        ("escapeQQ2JQQQ31m", "escape\x1b[2J\n\u{9b}31m"),
        ("syntaxQaQbQ12", "syntax;a\rb 12"),
        ("QfiberQforged", "[fiber]forged"),
    ] {
        let at = bytes.windows(name.len()).position(|window| window == placeholder.as_bytes()).unwrap();
        bytes[at..at + name.len()].copy_from_slice(name.as_bytes());
    }
    fs::write(&program, bytes).unwrap();
    let target = Running::ready(&mut Command::new(program));

    let svg = folder.path().join("a.svg");
    let profile = record_with(fiberscope(), &target, 0.3, &["-o", svg.to_str().unwrap()]);
    let names = [
        "shop::Cart<int>::add(int const&)",
        "_[fiber]forged",
        r"syntax,a\rb_12",
        r"escape\u{1b}[2J\n\u{9b}31m",
        "markup<script>alert(1)</script>&",
    ];
    assert_eq!(profile.share(&names), 1.0, "{profile:?}");
    let svg = fs::read_to_string(svg).unwrap();
    let boxes = svg_boxes(&svg);
    assert!(names.iter().all(|name| boxes.iter().any(|(title, _)| title.starts_with(name))), "{boxes:?}");

    assert!(functions(&dump_json(&target, &[])["threads"][0]).contains(&"escape\x1b[2J\n\u{9b}31m"));
    for text in [svg, dump(&target, &[]), dump(&target, &["--json"])] {
        assert!(!text.contains(['\x1b', '\r', '\u{9b}']));
    }
}
