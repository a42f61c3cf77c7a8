//! What the runtime does when a program cannot go on.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGABRT, SIGSEGV};

#[test]
fn an_overflow_names_the_fiber_its_site_and_its_size() {
    for build in [Build::Debug, Build::Release] {
        for mode in ["overflow", "overflow-after-many", "overflow-in-c-thread"] {
            let output = finish(&mut fixture(build, "crash", mode));
            let site = format!("created at fixtures/src/bin/crash.rs:{}:", stdout(&output).trim());
            assert_in_order(
                &stderr(&output),
                &["fiber 'deep' has overflowed", "64 KiB", &site, "stack_size"],
            );
            assert_eq!(output.status.signal(), Some(SIGABRT));
        }
    }
}

#[test]
fn other_faults_reach_the_handler_that_was_there_before() {
    let crash = |mode| finish(&mut fixture(Build::Release, "crash", mode));
    assert_eq!(crash("wild-with-handler").status.code(), Some(42));
    let output = crash("wild");
    assert_eq!((output.status.signal(), stderr(&output).as_str()), (Some(SIGSEGV), ""));
    assert_in_order(
        &stderr(&crash("overflow-outside-fibers")),
        &["thread 'main'", "has overflowed its stack"],
    );
}

#[test]
fn where_nothing_unwinds_a_dropped_continuation_leaks() {
    assert_eq!(succeed(&mut fixture(Build::Release, "crash", "drop")), "unwound\ndropped\n");
    assert_eq!(succeed(&mut fixture(Build::Stripped, "crash", "drop")), "dropped\n");
}

#[test]
fn a_scope_aborts_rather_than_leave_a_borrow_alive() {
    assert_eq!(succeed(&mut fixture(Build::Release, "crash", "scope-with-survivor")), "Some(1)\n");
    for (build, mode, cause) in [
        (Build::Stripped, "scope-with-survivor", "cannot unwind it"),
        (Build::Release, "scope-in-use", "run from outside"),
    ] {
        let output = finish(&mut fixture(build, "crash", mode));
        assert_in_order(&stderr(&output), &["a scope has ended", cause]);
        assert_eq!(output.status.signal(), Some(SIGABRT));
    }
}

#[test]
fn no_effect_gets_out_of_the_destructors_that_exit_runs() {
    assert_eq!(
        succeed(&mut fixture(Build::Release, "crash", "effect-from-exit")),
        "handled: false\n".repeat(2)
    );
}

#[test]
fn the_smallest_stack_has_room_for_a_panic_and_its_backtrace() {
    for build in [Build::Debug, Build::Release] {
        assert_eq!(
            succeed(fixture(build, "crash", "panic-on-small-stack").env("RUST_BACKTRACE", "full")),
            "caught\n"
        );
    }
}

#[test]
fn a_panic_that_nobody_joins_is_reported() {
    let output = finish(&mut fixture(Build::Release, "crash", "panic-in-detached-task"));
    assert_in_order(
        &stderr(&output),
        &["\"request\", created at fixtures/src/bin/crash.rs:", "nobody joins it: bad request"],
    );
    assert!(output.status.success());
}

#[test]
fn another_library_may_switch_across_fibers_only_if_they_end_in_order() {
    assert_eq!(succeed(&mut fixture(Build::Release, "crash", "foreign-switch-in-order")), "0110\n");
    let output = finish(&mut fixture(Build::Release, "crash", "foreign-switch"));
    assert_in_order(&stderr(&output), &["another stackful library", "has switched across it"]);
    assert_eq!(output.status.signal(), Some(SIGABRT));
}

/// With LTO both versions are in one object, where their assembly must not clash.
#[test]
fn so_may_another_version_of_the_runtime() {
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("both");
    let write = |path: &str, text: &str| {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), text).unwrap();
    };
    let package = |name: &str, version: u8| {
        format!("[package]\nname = '{name}'\nversion = '{version}.0.0'\nedition = '2024'\n")
    };
    let mut manifest = package("both", 1) + "[workspace]\n[profile.dev]\nlto = 'fat'\n[dependencies]\n";
    for version in [1, 2] {
        let source = repository().join("runtime/src/lib.rs");
        let rest = format!("[lib]\npath = {source:?}\n[dependencies]\nlibc = '0.2'\n");
        write(&format!("../v{version}/Cargo.toml"), &(package("fiberscope-runtime", version) + &rest));
        manifest += &format!("v{version} = {{ package = 'fiberscope-runtime', path = '../v{version}' }}\n");
    }
    write("Cargo.toml", &manifest);
    write(
        "src/main.rs",
        "fn main() {
            let make = || v1::generate(|out| v2::scope(|s| s.run(v2::handle(|| out.give(())))));
            let mut generators = [make(), make()];
            for which in std::env::args().skip(1) {
                generators[which.parse::<usize>().unwrap()].next();
            }
            std::process::exit(7)
        }",
    );
    fs::copy(repository().join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    let run = |order: [&str; 4]| {
        finish(
            Command::new("cargo")
                .args(["run", "--quiet", "--offline", "--target-dir=target"])
                .args(order)
                .current_dir(&folder),
        )
    };
    let output = run(["0", "1", "1", "0"]);
    assert_eq!(output.status.code(), Some(7), "{}", stderr(&output));
    let output = run(["0", "1", "0", "1"]);
    assert_in_order(&stderr(&output), &["another version of this crate", "has switched across it"]);
    assert_eq!(output.status.signal(), Some(SIGABRT));

    // GNU ld, too, binds `exit` to the runtime's.
    let mut build = Command::new("cargo");
    build.args(["build", "--quiet", "--offline", "--target-dir=target"]).current_dir(&folder);
    succeed(build.envs([("CARGO_PROFILE_DEV_LTO", "off"), ("RUSTFLAGS", "-C link-arg=-fuse-ld=bfd")]));
    let symbols = succeed(Command::new("nm").arg("--defined-only").arg(folder.join("target/debug/both")));
    assert!(symbols.lines().any(|line| line.ends_with(" exit")));
}
