//! The suspended fibers of Boost's libraries.

use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

const LIBRARIES: [&str; 5] = ["fiber", "callcc", "coroutine2", "scheduler", "asio"];

fn command(program: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

fn optimised(arguments: &[&str]) -> Command {
    command(&on_boost(BoostBuild::Optimised, "boost.cc"), arguments)
}

fn assert_is_exact(build: BoostBuild) {
    for library in LIBRARIES {
        let (target, truth) = Truth::asleep(&mut command(&on_boost(build, "boost.cc"), &[library, "120"]));
        let dump = dump_json(&target, &[]);
        truth.assert_is(&dump, 0);
        assert!(continuations(&dump).iter().all(|entry| entry["runtime"] == "boost"));
    }
}

#[test]
#[ignore = "needs Boost and clang"]
fn every_library_is_counted_exactly_in_every_build() {
    [BoostBuild::Optimised, BoostBuild::Unoptimised, BoostBuild::Clang].into_iter().for_each(assert_is_exact);
}

#[test]
#[ignore = "needs Debian 13's Boost"]
fn as_root_so_is_the_layout_since_1_81() {
    assert_is_exact(BoostBuild::New);
}

#[test]
#[ignore = "needs Boost and jemalloc"]
fn ten_thousand_are_counted_exactly_and_with_jemalloc_too() {
    for library in LIBRARIES {
        for preload in ["", "libjemalloc.so.2"] {
            let (target, truth) = Truth::asleep(optimised(&[library, "10000"]).env("LD_PRELOAD", preload));
            truth.assert_is(&dump_json(&target, &[]), 0);
        }
    }
}

#[test]
#[ignore = "needs Boost"]
fn a_stripped_program_has_the_same_groups() {
    let folder = tempfile::tempdir().unwrap();
    let stripped = strip(&on_boost(BoostBuild::Optimised, "boost.cc"), folder.path());
    for library in LIBRARIES {
        let (named, truth) = Truth::asleep(&mut optimised(&[library, "120"]));
        let [named, bare] = [named, Running::asleep(&mut command(&stripped, &[library, "120"]))]
            .map(|it| dump_json(&it, &[]));
        truth.assert_is(&named, 0);
        assert_eq!(counts(&bare), counts(&named));
    }
}

#[test]
#[ignore = "needs Boost"]
fn counts_stay_exact_while_fibers_come_and_go() {
    for library in LIBRARIES {
        let (target, truth) = Truth::of(&mut optimised(&[library, "120", "churn"]));
        (0..dumps_in_churn()).for_each(|_| truth.assert_is(&dump_json(&target, &[]), 2));
    }
}

#[test]
#[ignore = "needs Boost, gdb and the kernel's cores"]
fn kernel_cores_and_others_give_what_the_process_gave() {
    for library in LIBRARIES {
        let folder = tempfile::tempdir().unwrap();
        let (target, truth) = Truth::asleep(&mut with_cores(&optimised(&[library, "24"]), folder.path()));
        truth.assert_is(&dump_json(&target, &[]), 0);
        assert_cores_agree(target, folder.path());
    }
}

#[test]
#[ignore = "needs Boost and gdb"]
fn gdb_prints_a_local_of_a_parked_fiber_from_our_core() {
    let (folder, mut command) = (tempfile::tempdir().unwrap(), optimised(&["fiber", "6"]));
    let core = our_core(&Running::asleep(&mut command), folder.path(), &["--match", "wait_for_input"]).0;
    let script = ["thread 3", "frame apply all -q -s print answer"].map(|line| ["-ex", line]);
    let printed = succeed(
        Command::new("gdb").arg("-batch").args(script.as_flattened()).arg(command.get_program()).arg(core),
    );
    assert_in_order(&printed, &["$1 = 42"]);
}

#[test]
#[ignore = "needs Boost"]
fn the_libraries_frames_are_folded_and_long_names_are_shortened() {
    let target = Running::asleep(&mut optimised(&["fiber", "6"]));
    let (text, full) = (dump(&target, &[]), dump(&target, &["--full"]));
    let (parked, unstarted) = text.split_once("not started").unwrap();
    assert_in_order(parked, &["4 continuations", "wait_for_input(", "serve(", "---- fiber"]);
    assert!(!parked.contains("boost::context::detail") && !parked.contains("std::__invoke"), "{text}");
    assert!(unstarted.contains("boost::context::detail::fiber_entry<...>("), "{text}");
    assert!(full.contains("fiber_entry<boost::context::detail::fiber_record<"), "{full}");
    let screen = Screen::of(&target, (200, 60), true).text();
    assert!(screen.contains("fiber_entry<...>") && !screen.contains("fiber_record<boost"), "{screen}");
}

#[test]
#[ignore = "needs Boost"]
fn a_thread_on_a_peer_fiber_shows_where_it_left_its_own_stack_as_a_guess() {
    let dump = dump_json(&Running::asleep(&mut optimised(&["scheduler", "6"])), &[]);
    for thread in dump["threads"].as_array().unwrap() {
        let frames = thread["frames"].as_array().unwrap();
        let base = frames.iter().position(|frame| frame["fiber"].is_object()).unwrap();
        assert_eq!((&thread["complete"], &frames[base + 1]["guessed"]), (&true.into(), &true.into()));
        assert_in_order(
            &functions(thread).join(" "),
            &["scheduler::dispatch", "fiber::join", "with_scheduler"],
        );
    }
    assert_eq!([0, 1].map(|index| functions(&dump["threads"][index]).contains(&"main")), [true, false]);
}

#[test]
#[ignore = "needs Boost"]
fn a_wall_profile_has_the_parked_fibers() {
    let folder = tempfile::tempdir().unwrap();
    let (target, path) =
        (Running::asleep(&mut optimised(&["asio", "12"])), folder.path().join("wall.folded"));
    succeed(fiberscope().args(["record", "--wall", "-d", "0.2", "-p", &target.pid(), "-o"]).arg(&path));
    let profile = Folded::read(&path, String::new());
    let [input, lock] = ["wait_for_input", "wait_for_lock"].map(|site| {
        profile.count(|stack| stack[0] == "[suspended]" && stack.iter().any(|it| it.starts_with(site)))
    });
    assert!(lock > 0 && input == 2 * lock, "{profile:?}");
}

#[test]
#[ignore = "needs Boost"]
fn what_is_left_of_an_old_context_does_not_hide_its_fiber() {
    let (target, truth) = Truth::asleep(&mut Command::new(on_boost(BoostBuild::Optimised, "catching.cc")));
    truth.assert_is(&dump_json(&target, &[]), 0);
}
