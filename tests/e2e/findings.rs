//! Why a program is stuck: planted cases of each finding, and healthy programs that look like them.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use nix::libc;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::demo::{NOBODY, install};

/// The C fixture, static and stripped unless other flags are given, in a folder that its cases may write to.
struct Stuck {
    folder: TempDir,
    program: PathBuf,
}

impl Stuck {
    fn new(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { program: compile(folder.path(), "stuck.c", flags), folder }
    }

    fn stripped() -> Self {
        Self::new(&["-static", "-s"])
    }

    /// Starts a case, with the folder as its argument if it has no other. Also returns the id that it prints.
    fn start(&self, case: &str, argument: Option<&str>) -> (Running, String) {
        let folder = self.folder.path().to_str().unwrap();
        let mut command = Command::new(&self.program);
        // A process of the same session whose files cannot be read, such as a sandbox's init, makes a cycle unsure.
        // SAFETY: a plain system call.
        unsafe { command.pre_exec(|| Ok(_ = libc::setsid())) };
        let target = Running::start(command.args([case, argument.unwrap_or(folder)]));
        let child = target.line().strip_prefix("ready ").unwrap().to_owned();
        (target, child)
    }
}

fn findings(dump: &Value) -> Vec<(&str, bool)> {
    dump["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["kind"].as_str().unwrap(), it["sure"] == true))
        .collect()
}

/// Dumps until `is_expected` accepts the dump. A failure shows each first finding that was seen.
#[track_caller]
fn dump_when(target: &Running, options: &[&str], is_expected: impl Fn(&Value) -> bool) -> Value {
    let (mut dump, mut last) = (Value::Null, Value::Null);
    wait_until("the dump is as expected", || {
        dump = dump_json(target, options);
        if std::mem::replace(&mut last, dump["findings"][0]["text"].clone()) != last {
            eprintln!("{last}");
        }
        is_expected(&dump) || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            false
        }
    });
    dump
}

/// Waits until the target's only finding is of this kind and sureness, and its text has all of `parts`, in order.
#[track_caller]
fn await_finding(target: &Running, options: &[&str], expected: (&str, bool), parts: &[&str]) -> Value {
    let has_parts = |dump: &Value| {
        let text = dump["findings"][0]["text"].as_str();
        text.and_then(|text| parts.iter().try_fold(text, |rest, part| Some(rest.split_once(part)?.1)))
            .is_some()
    };
    dump_when(target, options, |dump| findings(dump) == [expected] && has_parts(dump))
}

fn processes(finding: &Value) -> Vec<String> {
    finding["parties"].as_array().unwrap().iter().map(|party| party["pid"].to_string()).collect()
}

fn with_arguments(program: PathBuf, arguments: &[&str]) -> Running {
    Running::ready(Command::new(program).args(arguments))
}

#[test]
fn cycles_through_pipes_file_locks_and_shared_mutexes_are_deadlocks() {
    let stuck = Stuck::stripped();
    for (case, parts) in [
        ("pipe", &["waits for process", "to end", "waits for pipe 4 to process"][..]),
        ("flock", &["waits for a lock on /", "held by process", "waits for a lock on /"]),
        ("ofd", &["/first held by process", "/first held by process"]),
        ("shared", &["waits for mutex 0x", "held by", "waits for mutex 0x"]),
    ] {
        let (target, child) = stuck.start(case, None);
        for options in [&[][..], &["--subprocesses"], &["--nonblocking"]] {
            let dump = await_finding(&target, options, ("deadlock", true), parts);
            let mut expected = [target.pid(), child.clone()];
            expected.sort_by_key(|pid| pid.parse::<u32>().unwrap());
            assert_eq!(processes(&dump["findings"][0]), expected, "{case}");
            assert_eq!(dump["deadlocks"][0]["waits"].as_array().unwrap().len(), 2);
        }
        assert_in_order(
            &dump(&target, &[]),
            &["stopped for", "\n\ndeadlock\n  ", "not read: child process ", &child],
        );
        let core = our_core(&target, stuck.folder.path(), &[]).0;
        assert_eq!(dump_core(&core, &[])["findings"], dump_json(&target, &[])["findings"], "{case}");
    }
    let (target, child) = stuck.start("own-end", None);
    let dump =
        await_finding(&target, &[], ("deadlock", true), &[&format!("waits for pipe 3 from process {child}")]);
    assert_eq!(processes(&dump["findings"][0]), [child]);
}

#[test]
fn a_cycle_that_an_alarm_or_another_thread_could_end_is_not_sure() {
    let stuck = Stuck::stripped();
    for case in ["alarm", "pipe-thread"] {
        let target = stuck.start(case, None).0;
        assert_eq!(await_finding(&target, &[], ("deadlock", false), &["not sure"])["deadlocks"], json!([]));
        assert!(!dump(&target, &[]).contains("deadlock"));
    }
}

#[test]
fn a_holder_that_has_exited_is_said_to_have() {
    let stuck = Stuck::new(&["-g"]);
    let target = stuck.start("exited", None).0;
    await_finding(
        &target,
        &[],
        ("exited_holder", true),
        &["in want_mutex, waits for a mutex held by thread", "which has exited"],
    );
    assert_in_order(&dump(&target, &[]), &["abandoned lock", "is held by thread", "which has exited"]);

    let target = stuck.start("forked", None).0;
    await_finding(&target, &["--subprocesses"], ("exited_holder", true), &["held it during a fork"]);

    let (target, taker) = stuck.start("inherited", None);
    let json = dump_when(&target, &[], |dump| dump["threads"][0]["wait"]["kind"] == "file lock");
    let heir = fs::read_to_string(format!("/proc/{0}/task/{0}/children", target.pid())).unwrap();
    assert_eq!(json["threads"][0]["wait"]["held_by"][0]["pid"].to_string(), heir.trim());
    assert!(dump(&target, &[]).contains(&format!("it was taken by process {taker}, which has exited")));
}

#[test]
fn a_stripped_thread_says_which_call_it_is_in_and_on_what() {
    let stuck = Stuck::stripped();
    let (target, child) = stuck.start("calls", None);
    let expected = ["recvfrom", "openat", "poll", "accept", "vfork"];
    let names = |dump: &Value| {
        Vec::from_iter(dump["threads"].as_array().unwrap().iter().map(|it| it["syscall"]["name"].clone()))
    };
    // The second dump finds `poll` going on as `restart_syscall`.
    let [_, json] = [(); 2].map(|()| {
        dump_when(&target, &[], |dump| names(dump) == expected && dump["threads"][4]["state"].is_string())
    });
    let threads = &json["threads"];
    assert_eq!(
        threads[0]["wait"]["peers"],
        json!([{ "name": format!("process {child} (stuck)"), "count": 1 }])
    );
    assert_eq!(threads[1]["syscall"]["on"], "fifo");
    assert!(
        threads[2]["wait"]["peers"][0]["name"].as_str().unwrap().contains(&std::process::id().to_string())
    );
    assert_eq!(threads[3]["wait"]["peers"][0]["name"], "listener");
    assert_eq!(
        (&threads[4]["state"], &threads[3]["state"], findings(&json)),
        (&json!("uninterruptible"), &Value::Null, vec![])
    );
    assert_eq!(dump_json(&target, &["--match", "^listener$"])["threads"].as_array().unwrap().len(), 1);
    assert_in_order(
        &dump(&target, &[]),
        &[
            "\nno findings",
            "in system call recvfrom, on socket 3 to process",
            "in uninterruptible sleep",
            "in the kernel: ",
        ],
    );
}

#[test]
fn a_stopped_process_says_so_and_is_named_to_those_who_wait_for_it() {
    let stuck = Stuck::stripped();
    let upstream = Upstream::start(Manner::Healthy);
    let (target, child) = stuck.start("workers", Some(&upstream.port()));
    target.signal(libc::SIGSTOP);
    target.wait_for_state("T");
    for options in [&[][..], &["--nonblocking"]] {
        let dump = dump_json(&target, options);
        assert_eq!(
            (findings(&dump), &dump["threads"][0]["state"]),
            (vec![("stopped", true)], &json!("stopped"))
        );
    }
    target.signal(libc::SIGCONT);
    dump_when(&target, &[], |dump| findings(dump).is_empty());
    succeed(Command::new("kill").args(["-STOP", &child]));
    await_finding(
        &target,
        &["--subprocesses"],
        ("stopped", true),
        &[&format!("process {child} (stuck) is stopped")],
    );

    // With the reader of its pipe stopped, the cycle is no deadlock: nothing is known of what a stopped process will do.
    let (target, child) = stuck.start("pipe", None);
    succeed(Command::new("kill").args(["-STOP", &child]));
    await_finding(
        &target,
        &[],
        ("stopped", true),
        &[&format!("waits for process {child} (stuck) to end, which is stopped")],
    );
}

#[test]
#[ignore = "needs to make a control group"]
fn as_root_bpf_cgroups_that_are_frozen_are_said_to_be() {
    struct Group(PathBuf);
    impl Drop for Group {
        fn drop(&mut self) {
            _ = fs::remove_dir(&self.0);
        }
    }
    let mount = succeed(Command::new("findmnt").args(["-nft", "cgroup2", "-o", "TARGET"]));
    let group = Group(Path::new(mount.trim()).join(format!("fiberscope-frozen-{}", std::process::id())));
    fs::create_dir(&group.0).unwrap();
    let target = Stuck::stripped().start("pool", None).0;
    fs::write(group.0.join("cgroup.procs"), target.pid()).unwrap();
    fs::write(group.0.join("cgroup.freeze"), "1").unwrap();
    let dump = await_finding(&target, &[], ("stopped", true), &["is frozen"]);
    assert_eq!(dump["threads"][0]["state"], "frozen");
}

/// Whether some line of the text says that sockets have been silent for five seconds or more.
fn is_long_silent(text: &str) -> bool {
    let seconds = |rest: &str| rest.trim_start_matches("up to ").split_once(" s")?.0.parse::<f64>().ok();
    text.split("silent for ").skip(1).any(|rest| seconds(rest) >= Some(6.0) || rest.contains(" min "))
}

#[test]
#[ignore = "needs Go"]
fn a_crowd_behind_a_silent_peer_is_named_in_every_runtime_and_an_idle_pool_is_not() {
    let stuck = Stuck::new(&["-g"]);
    let programs =
        [on_go(GoBuild::Pure), on_go(GoBuild::New), on_tokio(TokioBuild::Release), on_tokio(TokioBuild::Old)];
    let start_all = |manner: Manner| {
        let upstream = Upstream::start(manner);
        let address = upstream.address.to_string();
        let mut targets =
            Vec::from(programs.clone().map(|program| with_arguments(program, &["clients", &address, "6"])));
        targets.push(Running::ready(&mut fixture(Build::Release, "stuck", &address)));
        targets.extend(["epoll", "workers"].map(|case| stuck.start(case, Some(&upstream.port())).0));
        (manner, upstream, targets)
    };
    for (manner, upstream, targets) in [Manner::Deaf, Manner::Mute, Manner::Healthy].map(start_all) {
        let address = upstream.address.to_string();
        let subjects = [
            "6 goroutines",
            "6 goroutines",
            "6 tasks",
            "6 tasks",
            "6 tasks",
            "on 6 connections",
            "6 threads of 6 processes",
        ];
        for (target, subject) in targets.iter().zip(subjects) {
            let options = ["--subprocesses"];
            if manner == Manner::Healthy {
                wait_until("the connections are old", || is_long_silent(&dump(target, &options)));
                assert_eq!(findings(&dump_json(target, &options)), [], "{subject}");
            } else {
                await_finding(
                    target,
                    &options,
                    ("peer", manner == Manner::Deaf),
                    &[subject, &address, "silent for"],
                );
            }
            assert!(
                dump(target, &["--brief", "--subprocesses"]).contains(&format!("6 sockets to {address}")),
                "{subject}"
            );
        }
        for target in &targets[..5] {
            let matching = dump_json(target, &["--match", &address]);
            let [group] = continuations(&matching) else { panic!("{matching}") };
            assert_eq!(
                (&group["count"], &group["wait"]["peers"]),
                (&json!(6), &json!([{ "name": address, "count": 6 }]))
            );
            let core = our_core(target, stuck.folder.path(), &[]).0;
            assert_eq!(
                continuations(&dump_core(&core, &["--match", &address]))[0]["wait"]["peers"],
                group["wait"]["peers"]
            );
        }
    }
}

#[test]
fn a_crowd_behind_a_holder_is_followed_to_the_root_and_idle_workers_are_no_crowd() {
    let (stuck, upstream) = (Stuck::new(&["-g"]), Upstream::start(Manner::Mute));
    let address = upstream.address.to_string();
    let tasks = with_arguments(on_tokio(TokioBuild::Release), &["holder", &address]);
    let threads = stuck.start("holder", Some(&upstream.port())).0;
    let parts = [
        "6 threads wait for a mutex held by thread",
        "in call_upstream, which is in system call read",
        &address,
        "silent for",
    ];
    let json = await_finding(&threads, &[], ("contention", true), &parts);
    assert_eq!(processes(&json["findings"][0]).len(), 7);
    let parts = [
        "6 tasks wait for a mutex held by task",
        "in awaits::stuck::refresh, which waits on socket",
        &address,
    ];
    await_finding(&tasks, &[], ("contention", true), &parts);

    let mut screen = Screen::of(&tasks, (140, 40), false);
    assert_in_order(&screen.text(), &["Contention", "6 tasks wait for a mutex", "> 6", "o holder"]);
    screen.press("o");
    assert_in_order(
        &screen.text(),
        &["> 1", &format!("to {address}, unanswered"), "awaits::stuck::read_replies"],
    );

    let pool = stuck.start("pool", None).0;
    let waits_for_mutex = |thread: &&Value| thread["wait"]["held_by"][0]["tid"].is_u64();
    let json = dump_when(&pool, &[], |dump| {
        dump["threads"].as_array().unwrap().iter().filter(waits_for_mutex).count() == 5
    });
    assert_eq!(findings(&json), []);
}

#[test]
fn an_executor_or_a_pool_whose_threads_are_all_blocked_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let stripped = strip(&on_tokio(TokioBuild::Release), folder.path());
    for program in [on_tokio(TokioBuild::Release), on_tokio(TokioBuild::Old), stripped] {
        let start = |case: &str| with_arguments(program.clone(), &["blocked", case]);
        await_finding(
            &start("executor"),
            &[],
            ("blocked_executor", true),
            &["6 tasks of tokio could run", "nanosleep"],
        );
        let pool = start("pool");
        await_finding(&pool, &[], ("full_pool", true), &["6 jobs", "full with 2 blocked", "nanosleep"]);
        let core = dump_core(&our_core(&pool, folder.path(), &[]).0, &[]);
        assert!(core["findings"].to_string().contains("6 jobs"), "{}", core["findings"]);
        let target = start("one");
        target.wait_for_state("S");
        assert_eq!(findings(&dump_json(&target, &[])), []);
    }
    let start = |case: &str| Running::ready(&mut fixture(Build::Release, "stuck", case));
    await_finding(
        &start("executor"),
        &[],
        ("blocked_executor", true),
        &["6 tasks of fiberscope", "stuck::block_thread"],
    );
    await_finding(&start("pool"), &[], ("full_pool", false), &["6 jobs", "full with 64 blocked"]);
}

#[test]
fn a_tree_merges_its_workers_and_a_wall_profile_ends_in_their_peer() {
    let (stuck, upstream) = (Stuck::new(&["-g"]), Upstream::start(Manner::Healthy));
    let (target, last) = stuck.start("workers", Some(&upstream.port()));
    let reads = |child: &Value| child["threads"][0]["syscall"]["name"] == "read";
    let json = dump_when(&target, &["--subprocesses"], |dump| {
        dump["children"].as_array().unwrap().iter().all(reads)
    });
    assert_eq!(json["children"].as_array().unwrap().len(), 6);
    assert!(
        json["children"].as_array().unwrap().iter().any(|child| child["pid"] == last.parse::<u64>().unwrap())
    );
    let text = dump(&target, &["--subprocesses"]);
    assert_in_order(
        &text,
        &["no findings\n", "in system call wait4", "\n6 processes ", "(stuck): 6 threads", "\n6 threads: "],
    );
    assert_eq!(text.matches("call_upstream").count(), 1, "{text}");
    assert_in_order(&dump(&target, &[]), &["not read: child processes ", "and 2 more; add --subprocesses"]);
    let brief = dump(&target, &["--subprocesses", "--brief"]);
    assert_eq!(brief.lines().filter(|line| !line.is_empty()).count(), 5, "{brief}");

    let folded = succeed(fiberscope().args([
        "record",
        "--wall",
        "--subprocesses",
        "-d",
        "0.3",
        "-o",
        "-",
        "-p",
        &target.pid(),
    ]));
    let ends_in_peer = |line: &&str| line.contains(&format!(";[peer {}] ", upstream.address));
    assert!(folded.lines().find(ends_in_peer).is_some_and(|line| line.contains("call_upstream")), "{folded}");
}

#[test]
#[ignore = "needs root"]
fn as_root_sockets_are_read_in_their_own_namespace_and_a_user_is_told_what_is_hidden() {
    let (_folder, tool) = install();
    let server = "import os, socket\n\
        listener = socket.create_server(('127.0.0.1', 9001))\n\
        client = socket.create_connection(('127.0.0.1', 9001))\n\
        os.setgid(65534), os.setuid(65534)\n\
        os.dup2(client.fileno(), 0), listener.set_inheritable(True), print('ready', flush=True)\n\
        os.execvp('setpriv', ['setpriv', '--pdeathsig', 'KILL', 'cat'])";
    let mut command = Command::new("unshare");
    let target = Running::ready(command.args([
        "--net",
        "sh",
        "-ec",
        "ip link set lo up; exec python3 -c \"$0\"",
        server,
    ]));
    let peers = json!([{ "name": "127.0.0.1:9001", "count": 1 }]);
    dump_when(&target, &[], |dump| dump["name"] == "cat" && dump["threads"][0]["wait"]["peers"] == peers);
    assert!(dump(&target, &[]).contains("silent for"));
    let text = succeed(Command::new(tool).uid(NOBODY).gid(NOBODY).args(["dump", &target.pid()]));
    assert_in_order(
        &text,
        &["not checked: how long sockets have been silent", "socket 0 to 127.0.0.1:9001\n"],
    );
}
