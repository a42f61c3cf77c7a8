//! `bpf` on processes that are gone before their tables are there, and `record --all`.

use std::fs;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

/// Runs for a few milliseconds, in a function that is called NAME and whose frame has SIZE bytes.
const BRIEF: &str = "
    __attribute__((noipa)) void spin(void) { for (volatile int turn = 0; turn < TURNS; turn++); }
    __attribute__((noipa)) void NAME(void) { volatile char frame[SIZE]; spin(); frame[0] = 0; }
    int main(void) { NAME(); return 0; }";

/// Stops the shell's parent, and waits until each of its threads has stopped. It starts no process, which would be sampled.
const STOP_RECORDER: &str = r#"kill -STOP $PPID
    for task in /proc/$PPID/task/*; do while read -r line <$task/stat && [ "${line#*) T }" = "$line" ]; do :; done; done"#;

fn brief(folder: &Path, name: &str, size: u32, turns: u32) {
    fs::write(folder.join("brief.c"), BRIEF).unwrap();
    let defines = [format!("-DNAME={name}"), format!("-DSIZE={size}"), format!("-DTURNS={turns}")];
    succeed(Command::new("cc").current_dir(folder).args(["-O2", "brief.c", "-o", name]).args(defines));
}

fn record_script(folder: &Path, script: &str) -> Folded {
    record_script_at("999", folder, script)
}

fn record_script_at(frequency: &str, folder: &Path, script: &str) -> Folded {
    let options = ["record", "--engine", "bpf", "-F", frequency, "--split", "process", "-o", "a.folded"];
    let output = finish(fiberscope().current_dir(folder).args(options).args(["--", "sh", "-ec", script]));
    assert!(output.status.success(), "{}", stderr(&output));
    Folded::read(&folder.join("a.folded"), stderr(&output))
}

fn has(stack: &[String], start: &str) -> bool {
    stack.iter().any(|frame| frame.starts_with(start))
}

/// The recorder is stopped meanwhile, so every child has gone before it looks.
#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_finishes_the_walks_of_processes_that_have_gone() {
    let folder = tempfile::tempdir().unwrap();
    brief(folder.path(), "first", 200, 3_000_000);
    brief(folder.path(), "second", 100_000, 3_000_000);
    let profile = record_script(
        folder.path(),
        &format!("{STOP_RECORDER}; ./second; for _ in $(seq 20); do ./first; done; kill -CONT $PPID"),
    );
    for name in ["first", "second"] {
        let of_it = |stack: &[String]| has(stack, &format!("[process {name} ")) && has(stack, "spin");
        let is_whole = |stack: &[String]| {
            stack[1] == "_start" && stack.windows(3).any(|calls| calls == ["main", name, "spin"])
        };
        assert!(
            profile.count(of_it) > 0 && profile.count(|stack| of_it(stack) && !is_whole(stack)) == 0,
            "{profile:?}"
        );
    }
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_takes_no_later_file_for_the_one_that_ran() {
    let folder = tempfile::tempdir().unwrap();
    brief(folder.path(), "first", 200, 20_000_000);
    brief(folder.path(), "second", 900, 20_000_000);
    // It keeps its inode.
    let profile = record_script(
        folder.path(),
        &format!("cp first a; {STOP_RECORDER}; ./a; cat second >a; kill -CONT $PPID"),
    );
    assert!(profile.count(|stack| has(stack, "[truncated]") && has(stack, "[process a ")) > 0, "{profile:?}");
    assert_eq!(profile.count(|stack| has(stack, "second") || has(stack, "spin")), 0);
    assert_in_order(&profile.messages, &["cannot read", "/a, "]);
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_has_whole_samples_of_compilers_behind_a_shell() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.rs"), "fn main() {}").unwrap();
    fs::write(folder.path().join("a.cc"), "#include <map>\nint main() {}").unwrap();
    // Until its table is loaded, each sample of rustc comes with a copy of its stack, and the kernel's buffer holds about 40.
    // At this rate they fit even if the recorder gets no turn on a processor meanwhile.
    let profile = record_script_at("199", folder.path(), "rustc a.rs; for _ in 1 2 3; do g++ a.cc; done");
    for process in ["[process rustc ", "[process cc1plus "] {
        let count = |is_truncated| {
            profile.count(|stack| has(stack, process) && has(stack, "[truncated]") == is_truncated)
        };
        assert!(count(false) > 5 * count(true), "{process}{} {} {profile:?}", count(false), count(true));
    }
}

/// A program of a container is only in that one's own mount.
#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_cgroups_and_processes_label_all_that_runs_in_our_namespace_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let _outside = Running::ready(&mut fixture(Build::Release, "busy", "split"));
    let name = format!("fiberscope-{}", std::process::id());
    let script = format!(
        r#"group=$(findmnt -nft cgroup2 -o TARGET)$(sed -n 's/^0:://p' /proc/self/cgroup)/{name}
        mkdir -p "$group" own
        trap 'rmdir "$group"' EXIT
        : >messages
        "$1" spin >/dev/null &
        "$0" record --all -F 999 -o a.folded -o a.pb.gz 2>messages &
        until grep -q sampling messages; do :; done
        group=$group unshare --pid --fork --mount sh -ec 'echo 0 >"$group/cgroup.procs"
            mount -t tmpfs none own; cp contained own; rm contained; for _ in $(seq $RUNS); do own/contained; done'
        kill -TERM $!; wait $!"#
    );
    let nested = fixture(Build::Release, "nested", "");
    let crosses_fiber =
        |stack: &[String]| ["[process nested ", "[fiber]", "nested::main"].iter().all(|it| has(stack, it));
    let record_for = |runs: u32| {
        brief(folder.path(), "contained", 200, 10_000_000);
        let mut shell = in_own_namespace(&script, &fiberscope());
        succeed(shell.arg(nested.get_program()).current_dir(&folder).env("RUNS", runs.to_string()));
        let messages = fs::read_to_string(folder.path().join("messages")).unwrap();
        Folded::read(&folder.path().join("a.folded"), messages)
    };
    // A short recording may end before the kernel has the table that leads across the fiber.
    let mut profiles = [40, 320, 2560].into_iter().map(record_for);
    let profile =
        profiles.find(|profile| profile.count(crosses_fiber) > 0).expect("no sample crosses a fiber");

    assert_eq!(profile.count(|stack| has(stack, "[process busy ")), 0);
    let is_contained = |stack: &[String]| has(stack, "[process contained ") && has(stack, "spin");
    let is_right = |stack: &[String]| {
        stack[0].ends_with(&format!("/{name}]")) && has(stack, "main") && has(stack, "contained")
    };
    assert!(
        profile.count(|stack| is_contained(stack) && is_right(stack)) * 10 > profile.count(is_contained) * 9,
        "{profile:?}"
    );
    let tags = succeed(
        Command::new("go")
            .args(["tool", "pprof", "-symbolize=none", "-tags", "a.pb.gz"])
            .current_dir(&folder),
    );
    assert_in_order(&tags, &["cgroup:", &name, "process:", "contained"]);
}

#[test]
fn without_bpf_all_says_what_it_needs() {
    let folder = tempfile::tempdir().unwrap();
    let mut denied = Command::new(compile(folder.path(), "deny.c", &[]));
    denied.current_dir(&folder).arg(nix::libc::SYS_bpf.to_string()).arg(fiberscope().get_program());
    assert_in_order(
        &stderr(&finish(denied.args(["record", "--all"]))),
        &["cannot sample all processes", "bpf", "sample one process"],
    );
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_survives_programs_that_are_written_over_and_names_none_wrongly() {
    let folder = tempfile::tempdir().unwrap();
    brief(folder.path(), "first", 200, 10_000_000);
    brief(folder.path(), "second", 900, 10_000_000);
    // Each runs under a name of its own, from one inode.
    let script = "cp first z; ln z one; ln z two; for _ in $(seq 30); do cp first z; ./one; cp second z; ./two; done; : >z";
    let profile = record_script(folder.path(), script);
    assert!(profile.count(|stack| has(stack, "[process one ")) > 0);
    for (process, other) in [("[process one ", "second"), ("[process two ", "first")] {
        assert_eq!(profile.count(|stack| has(stack, process) && has(stack, other)), 0, "{profile:?}");
    }
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_walks_thousands_of_frames_from_a_copy() {
    let folder = tempfile::tempdir().unwrap();
    let source = "void down(int depth) { if (depth) down(depth - 1); else for (volatile int turn = 0; turn < 200000000; turn++); }
        int main(void) { down(3000); }";
    fs::write(folder.path().join("deep.c"), source).unwrap();
    succeed(Command::new("cc").current_dir(&folder).args(["deep.c", "-o", "deep"]));
    let profile = record_script(folder.path(), "exec ./deep");
    let is_whole = |stack: &[String]| {
        stack[1] == "_start" && stack.iter().filter(|frame| *frame == "down").count() == 3001
    };
    assert!(profile.count(is_whole) * 2 > profile.count(|stack| has(stack, "down")), "{}", profile.messages);
}
