//! What `dump` finds, and how it shows it.

use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn fiber_names(stack: &Value) -> Vec<&str> {
    stack["frames"].as_array().unwrap().iter().filter_map(|frame| frame["fiber"]["name"].as_str()).collect()
}

#[test]
fn it_finds_exactly_what_is_parked_in_every_build() {
    for build in [Build::Debug, Build::Release, Build::Stripped] {
        for (count, expected) in [("0", &[][..]), ("1", &[1]), ("20000", &[6667, 6667, 6666])] {
            let target = Running::asleep(&mut fixture(build, "parked", count));
            let dump = dump_json(&target, &[]);
            assert_eq!(counts(&dump), expected, "{build:?}");
            assert_eq!(dump["warnings"], json!([]));
            for (entry, effect) in
                continuations(&dump).iter().zip(["parked::Read", "parked::Lock", "parked::Sleep"])
            {
                assert_eq!(
                    (&entry["effect"], &entry["complete"]),
                    (&json!(effect), &json!(true)),
                    "{build:?}"
                );
            }
            target.assert_left_alone();
        }
    }
}

#[test]
fn json_says_where_each_waits_and_where_it_was_created() {
    const SOURCE: &str = "fixtures/src/bin/parked.rs";
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "4"));
    let dump = dump_json(&target, &[]);
    assert_eq!((&dump["version"], dump["pid"].to_string()), (&json!(1), target.pid()));
    assert!(dump["pause_ms"].as_f64().unwrap() > 0.0);
    assert_eq!(dump["threads"][0]["name"], "parked");

    let readers = &continuations(&dump)[0];
    assert_eq!((&readers["runtime"], &readers["leaked"]), (&json!("fiberscope"), &json!(false)));
    assert_eq!(
        (&readers["name"], &readers["id"], &readers["resumes"]),
        (&json!("reader"), &json!(null), &json!(1))
    );
    assert_eq!(readers["created_at"]["file"], SOURCE);
    assert_eq!(readers["created_at"]["line"], line_with(SOURCE, "park(\"reader\""));

    let at = functions(readers).iter().position(|&name| name == "parked::wait_for_request").unwrap();
    let (frame, inlined) = (&readers["frames"][at], &readers["frames"][at - 1]);
    assert!(frame["file"].as_str().unwrap().ends_with(SOURCE));
    assert_eq!(frame["line"], line_with(SOURCE, "perform(Read)"));
    assert_eq!((&frame["module"], &frame["inlined"]), (&json!("parked"), &json!(false)));
    assert_eq!((&inlined["address"], &inlined["inlined"]), (&frame["address"], &json!(true)));
    assert_eq!(inlined["function"], "fiberscope_runtime::effect::perform");
}

#[test]
fn a_chain_counts_once_and_ends_at_its_own_base() {
    for build in [Build::Debug, Build::Release] {
        let dump = dump_json(&Running::asleep(&mut fixture(build, "nested", "park")), &[]);
        assert_eq!(counts(&dump), [1]);
        let chain = &continuations(&dump)[0];
        assert_eq!(fiber_names(chain), ["three", "two", "one"]);
        assert_eq!((&chain["complete"], &chain["effect"]), (&json!(true), &json!("nested::Park")));
        assert!(!functions(chain).contains(&"main"));
    }
}

#[test]
fn a_thread_shows_the_parents_that_its_fibers_have_now() {
    let dump = dump_json(&Running::ready(&mut fixture(Build::Release, "nested", "move")), &[]);
    assert_eq!(fiber_names(&dump["threads"][0]), ["three", "two", "one", "new parent"]);
    assert_eq!(counts(&dump), [0; 0]);
}

#[test]
fn each_fiber_shows_once_however_a_switch_is_caught() {
    let target = Running::ready(&mut fixture(Build::Stripped, "nested", "switch"));
    for _ in 0..60 {
        let dump = dump_json(&target, &[]);
        let stacks: Vec<_> = continuations(&dump).iter().chain([&dump["threads"][0]]).collect();
        assert_eq!(
            stacks.iter().flat_map(|stack| fiber_names(stack)).collect::<Vec<_>>(),
            ["three", "two", "one"],
            "{dump}"
        );
        assert!(stacks.iter().all(|stack| stack["complete"] == true), "{dump}");
    }
}

#[test]
fn each_and_match_choose_what_is_listed() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "8"));
    let each = dump_json(&target, &["--each"]);
    assert_eq!(counts(&each), [1; 8]);
    let ids: std::collections::BTreeSet<_> =
        continuations(&each).iter().map(|entry| entry["id"].as_u64().unwrap()).collect();
    assert_eq!(ids.len(), 8);

    let found = |pattern: &str| {
        let dump = dump_json(&target, &["--match", pattern]);
        (dump["threads"].as_array().unwrap().len(), counts(&dump))
    };
    assert_eq!(found("wait_for_(lock|timer)"), (0, vec![3, 2]));
    assert_eq!(found("::Read$"), (0, vec![3]));
    assert_eq!(found("^sleeper$"), (0, vec![2]));
    assert_eq!(found("parked::main"), (1, vec![]));
    let frames = continuations(&each).iter().flat_map(|entry| entry["frames"].as_array().unwrap());
    let timer = frames
        .filter(|frame| frame["function"] == "parked::wait_for_timer")
        .map(|frame| &frame["line"])
        .next();
    let place = format!("parked.rs:{}$", timer.unwrap());
    assert_eq!(found(&place), (0, vec![2]));
    assert_eq!(found("nothing like it"), (0, vec![]));
}

#[test]
fn text_leads_with_the_users_frames_and_folds_the_rest() {
    let target = Running::asleep(&mut fixture(Build::Debug, "parked", "7"));
    let text = dump(&target, &[]);
    assert_in_order(
        &text,
        &["1 thread, 7 suspended continuations", "parked::main", "3 continuations", "2 continuations"],
    );
    let readers: Vec<_> = text.split_once("waiting on parked::Read\n").unwrap().1.lines().take(2).collect();
    assert_in_order(readers[0], &["parked::wait_for_request", "parked.rs:"]);
    assert_in_order(readers[1], &["fiber \"reader\", created at fixtures/src/bin/parked.rs:"]);
    assert!(!text.contains("fiberscope_runtime") && !text.contains('\x1b'), "{text}");
    assert_in_order(&dump(&target, &["--full"]), &["_start", "fiberscope_runtime::effect::perform"]);
}

#[test]
fn c_frames_have_lines_and_equal_threads_are_grouped() {
    let folder = tempfile::tempdir().unwrap();
    let line =
        format!("threads.c:{} (inlined)", line_with("fixtures/c/threads.c", "line of the inlined call"));
    for flags in [&["-g"][..], &["-g", "-static"], &["-g", "-fno-asynchronous-unwind-tables"]] {
        let target = Running::asleep(&mut Command::new(compile(folder.path(), "threads.c", flags)));
        let text = dump(&target, &[]);
        assert_in_order(&text, &["2 threads:", "block", "inlined_call", &line, "plain"]);
        assert_in_order(&text, &["recurse", "(100 times)", "deep", "on_signal", "signalled"]);
        assert!(
            !text.contains("---- fiber") && !text.contains("[truncated]") && !text.contains("[guessed"),
            "{text}"
        );
    }
}

#[test]
fn a_guess_and_a_failure_are_both_marked() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "no_cfi.c", &[]);

    let target = Running::ready(&mut Command::new(&program));
    let text = dump(&target, &["--full"]);
    assert_in_order(&text, &["leaf", "with_pushes", "main", "_start"]);
    assert!(!text.contains("[guessed]"), "{text}");

    let target = Running::ready(Command::new(&program).arg("1"));
    assert_in_order(
        &dump(&target, &["--full"]),
        &["leaf", "with_unbalanced_paths", "main", "[guessed]", "_start"],
    );
    assert!(record(&target, 0.3).share(&["main", "[guessed]", "with_unbalanced_paths", "leaf"]) > 0.5);

    let target = Running::ready(Command::new(&program).args(["1", "2"]));
    assert_in_order(
        &dump(&target, &[]),
        &["leaf", "with_other_stack", "[truncated] the code has no unwind table"],
    );
    let thread = &dump_json(&target, &[])["threads"][0];
    assert_eq!((&thread["complete"], &thread["stop_reason"]), (&json!(false), &json!("no_cfi")));
    let profile = record(&target, 0.3);
    let total = profile.count(|_| true);
    assert_eq!(profile.count(|stack| stack[..2] == ["[truncated]", "with_other_stack"]), total);
    assert!(
        total > 0 && profile.messages.ends_with(&format!(" {total} truncated\n")),
        "{}",
        profile.messages
    );
}

#[test]
fn any_expression_is_evaluated_and_a_cycle_is_caught() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "odd_cfi.c", &[]);
    let thread = &dump_json(&Running::ready(&mut Command::new(&program)), &[])["threads"][0];
    assert_in_order(&functions(thread).join(" "), &["leaf computed main ", "_start"]);
    assert_eq!(thread["complete"], true);
    let thread = &dump_json(&Running::ready(Command::new(&program).arg("circular")), &[])["threads"][0];
    assert_eq!(thread["stop_reason"], "cycle");
}

#[test]
fn each_task_says_what_it_waits_for_and_for_how_long() {
    const SOURCE: &str = "fixtures/src/bin/tasks.rs";
    let start = std::time::Instant::now();
    let target = Running::start(&mut fixture(Build::Release, "tasks", ""));
    let socket: u64 = target.line().strip_prefix("ready ").unwrap().parse().unwrap();
    let seconds = |entry: &Value| entry["wait"]["seconds"].as_f64().unwrap_or(0.0);
    wait_until("all have waited a while", || {
        continuations(&dump_json(&target, &[])).iter().all(|entry| seconds(entry) > 0.2)
    });

    let json = dump_json(&target, &[]);
    assert_eq!(counts(&json), [3, 1, 1, 1, 1]);
    assert!(continuations(&json).iter().all(|entry| seconds(entry) < start.elapsed().as_secs_f64()));
    let task = |name: &str| continuations(&json).iter().find(|entry| entry["name"] == name).unwrap();
    for (name, kind, made_by) in [
        ("locker", "mvar", "::empty()"),
        ("receiver", "channel", "channel::<"),
        ("sleeper", "timer", "task::sleep"),
        ("main", "task", "\"sleeper\""),
    ] {
        let wait = &task(name)["wait"];
        assert_eq!(
            (&wait["kind"], &wait["created_at"]["line"]),
            (&json!(kind), &json!(line_with(SOURCE, made_by)))
        );
    }
    assert_eq!(task("main")["wait"]["id"], task("sleeper")["id"]);
    assert_eq!(
        (&task("acceptor")["wait"]["kind"], &task("acceptor")["wait"]["id"]),
        (&json!("socket"), &json!(socket))
    );

    let text = dump(&target, &["--match", &format!("^socket {socket}$|^mvar")]);
    assert_in_order(
        &text,
        &[
            "3 continuations waiting on mvar 1 (created at ",
            ") for up to ",
            &format!("on socket {socket} for "),
        ],
    );
    assert!(!text.contains("timer"));
}
