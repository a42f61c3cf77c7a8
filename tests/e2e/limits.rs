//! How much the runtime takes, and what it says when there is no more.

use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGUSR1, SYS_madvise};

/// Resident memory and page tables, in KiB.
fn footprint(target: &Running) -> u64 {
    ["VmRSS", "VmPTE"].iter().map(|key| target.status(key)[0].parse::<u64>().unwrap()).sum()
}

/// As on a kernel older than 6.13.
fn without_madvise_guards(folder: &tempfile::TempDir, command: &Command) -> Command {
    let mut denied = Command::new(compile(folder.path(), "deny.c", &[]));
    denied.arg(format!("{SYS_madvise}:102")).arg(command.get_program()).args(command.get_args());
    denied
}

#[test]
fn finished_fibers_give_their_memory_back() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "30000"));
    let full = footprint(&target);
    target.signal(SIGUSR1);
    assert_eq!(target.line(), "finished");
    assert!(footprint(&target) < full / 5);
    assert_eq!(dump_json(&target, &[])["continuations"], serde_json::json!([]));
}

#[test]
fn with_only_mprotect_every_stack_has_a_guard_up_to_the_limit_that_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let output = finish(&mut without_madvise_guards(
        &folder,
        &fixture(Build::Release, "crash", "overflow-after-many"),
    ));
    assert_in_order(&stderr(&output), &["fiber 'deep' has overflowed"]);

    let limit: u64 = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap().trim().parse().unwrap();
    assert!(limit <= 1 << 20, "reaching a vm.max_map_count of {limit} would take too much memory; lower it");
    let output =
        finish(&mut without_madvise_guards(&folder, &fixture(Build::Release, "parked", &limit.to_string())));
    assert_in_order(&stderr(&output), &[&format!("vm.max_map_count ({limit} mappings)"), "sysctl"]);
    let reached: u64 = stderr(&output).split(' ').nth(2).unwrap().parse().unwrap();
    assert!((limit / 2 - 100..limit / 2).contains(&reached) && output.status.code() == Some(2));
}

#[test]
fn a_limit_on_memory_is_named() {
    for (option, name) in [("-v", "RLIMIT_AS"), ("-d", "RLIMIT_DATA")] {
        let script = format!("ulimit {option} 500000; exec \"$0\" 10000");
        let output = finish(
            Command::new("sh").args(["-c", &script]).arg(fixture(Build::Release, "parked", "").get_program()),
        );
        assert_in_order(
            &stderr(&output),
            &[&format!("{name} (512000000 bytes"), &format!("ulimit {option}")],
        );
        assert_eq!(output.status.code(), Some(2));
    }
}

#[test]
fn advice_that_is_taken_and_does_nothing_is_no_guard() {
    let folder = tempfile::tempdir().unwrap();
    let mut command =
        without_madvise_guards(&folder, &fixture(Build::Release, "crash", "overflow-after-many"));
    assert_in_order(&stderr(&finish(command.env("PRETEND", "1"))), &["fiber 'deep' has overflowed"]);
}

#[test]
fn a_limit_on_locked_memory_is_named() {
    // Root has no such limit, unless it gives that up.
    let script = "ulimit -l 4096; [ $(id -u) != 0 ] || exec setpriv --bounding-set -ipc_lock \"$0\" \"$@\"";
    let output = finish(&mut after_script(script, &fixture(Build::Release, "crash", "locked-memory")));
    assert_in_order(&stderr(&output), &["RLIMIT_MEMLOCK (4194304 bytes", "ulimit -l"]);
}
