//! A look costs a target that shares our container neither its life nor its latency.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::{SIGCONT, SIGSTOP};
use serde_json::{Value, json};

/// A control group for memory, of version 1 or else 2.
struct MemoryGroup(PathBuf);

impl MemoryGroup {
    fn new() -> Self {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let ours = groups.lines().find_map(|line| Some(format!("memory{}", line.split_once(":memory:")?.1)));
        let parent = Path::new("/sys/fs/cgroup").join(ours.unwrap_or_default());
        let group = Self(parent.join(format!("fiberscope-memory-{}", std::process::id())));
        fs::create_dir(&group.0).unwrap();
        group
    }

    fn file(&self, names: [&str; 2]) -> PathBuf {
        names
            .map(|name| self.0.join(name))
            .into_iter()
            .find(|path| path.exists())
            .expect("memory is controlled")
    }

    fn leave_room_for(&self, bytes: u64) {
        let used = fs::read_to_string(self.file(["memory.usage_in_bytes", "memory.current"])).unwrap();
        let limit = used.trim().parse::<u64>().unwrap() + bytes;
        fs::write(self.file(["memory.limit_in_bytes", "memory.max"]), limit.to_string()).unwrap();
    }

    fn around(&self, command: &Command) -> Command {
        after_script(&format!("echo 0 >{}/cgroup.procs", self.0.display()), command)
    }
}

impl Drop for MemoryGroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
#[ignore = "needs to make a control group"]
fn as_root_memory_cgroups_get_a_smaller_answer_and_keep_their_target() {
    let (mut tool, group) = (fiberscope(), MemoryGroup::new());
    let target = Running::asleep(
        &mut group.around(Command::new(on_tokio(TokioBuild::Release)).args(["crowd", "300000"])),
    );
    group.leave_room_for(100 << 20);
    let dump: Value =
        serde_json::from_str(&succeed(&mut group.around(tool.args(["dump", "--json", &target.pid()]))))
            .unwrap();
    assert!((1..300_000).contains(&counts(&dump).iter().sum::<u64>()), "{}", dump["warnings"]);
    assert_in_order(&dump["warnings"].to_string(), &["only some continuations", "cannot spare"]);
    target.assert_left_alone();
}

#[test]
fn the_kernel_would_kill_us_and_not_our_command() {
    let ours = fs::read_to_string("/proc/self/oom_score_adj").unwrap();
    let script = "cat /proc/$PPID/oom_score_adj /proc/self/oom_score_adj";
    for options in [
        &["record", "-o", "a.folded"][..],
        &["record", "--wall", "-o", "a.folded"],
        &["check", "--only", "^$"],
    ] {
        let folder = tempfile::tempdir().unwrap();
        let output = finish(fiberscope().current_dir(&folder).args(options).args(["--", "sh", "-c", script]));
        assert!(stdout(&output).starts_with(&format!("1000\n{ours}")), "{options:?}: {output:?}");
    }
}

/// A dump that is throttled, as in a container that has a hundredth of a processor, until it passes `is_slow`.
fn slow_dump(target: &Running, is_slow: impl Fn(&Value) -> bool) -> Value {
    let mut dump = Value::Null;
    wait_until("a search has been slow", || {
        let dumper = Running::start(fiberscope().args(["dump", "--json", &target.pid()]));
        let stat = || fs::read_to_string(format!("/proc/{}/stat", dumper.pid())).unwrap();
        while !stat().contains(") Z ") {
            if target.is_traced() {
                std::thread::yield_now();
                continue;
            }
            dumper.signal(SIGSTOP);
            std::thread::sleep(std::time::Duration::from_millis(100));
            dumper.signal(SIGCONT);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        dump = serde_json::from_slice(&dumper.finish().stdout).unwrap();
        is_slow(&dump)
    });
    dump
}

#[test]
fn a_slow_search_is_made_while_the_process_runs() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "housed.c", &[]);
    let restless = Running::ready(Command::new(&program).args(["large", "restless"]));
    let dump = slow_dump(&restless, |dump| dump["warnings"].to_string().contains("`dump --blocking`"));
    let blocking = dump_json(&restless, &["--blocking"]);
    assert_eq!((counts(&dump), &dump["continuations"]), (vec![10], &blocking["continuations"]));
    assert_eq!(blocking["warnings"], json!([]));

    let dump =
        slow_dump(&Running::asleep(Command::new(&program).arg("large")), |dump| dump["pause_ms"] == 0.0);
    assert_eq!((counts(&dump), &dump["warnings"]), (vec![10], &json!([])));
}

#[test]
fn core_says_beforehand_how_much_it_will_write() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(Command::new(compile(folder.path(), "housed.c", &[])).arg("large"));
    let messages =
        stderr(&finish(fiberscope().current_dir(&folder).args(["core", &target.pid(), "-o", "core"])));
    let mebibytes =
        messages.strip_prefix("writing about ").and_then(|rest| rest.split(' ').next()?.parse().ok());
    assert!(mebibytes.is_some_and(|size: u64| (48..60).contains(&size)), "{messages}");
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_keeps_no_volume_busy() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"mkdir volume; mount -t tmpfs none volume; cp "$1" volume/wander
        "$0" record --all -o a.folded 2>messages &
        until grep -q sampling messages; do sleep 0.1; done
        volume/wander after-exec
        until umount volume; do sleep 0.1; done
        kill -TERM $!; wait $!"#;
    succeed(in_own_namespace(script, &fiberscope()).current_dir(&folder).arg(compile(
        folder.path(),
        "wander.c",
        &[],
    )));
    let profile = Folded::read(&folder.path().join("a.folded"), String::new());
    assert!(profile.count(|stack| stack.contains(&"after_exec".into())) > 0, "{profile:?}");
}
