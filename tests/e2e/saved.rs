//! Saved dumps: opened again, named later and compared. And the ways to name a process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn save(target: &Running, folder: &Path, options: &[&str]) -> PathBuf {
    let path = folder.join("saved.json");
    fs::write(&path, dump_json(target, options).to_string()).unwrap();
    path
}

fn reopen(saved: &Path, options: &[&str]) -> Value {
    serde_json::from_str(&succeed(fiberscope().args(["dump", "--json"]).arg(saved).args(options))).unwrap()
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// A stripped copy of `program`, and a file with only its debug information.
fn split(program: &Path, folder: &Path) -> [String; 2] {
    let [stripped, debug] = ["stripped", "debug"].map(|name| folder.join(name).display().to_string());
    succeed(Command::new("strip").arg(program).args(["-o", &stripped]));
    succeed(Command::new("objcopy").arg("--only-keep-debug").arg(program).arg(&debug));
    [stripped, debug]
}

/// The given fields of each frame, for each of the stacks.
fn places(stacks: &Value, fields: &[&str]) -> Vec<Vec<Value>> {
    let place = |frame: &Value| Value::from_iter(fields.iter().map(|field| frame[field].clone()));
    let of_stack = |stack: &Value| stack["frames"].as_array().unwrap().iter().map(place).collect();
    stacks.as_array().unwrap().iter().map(of_stack).collect()
}

#[test]
fn a_saved_dump_opens_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let mut on_tokio = Command::new(on_tokio(TokioBuild::Release));
    on_tokio.arg("shapes");
    for mut command in
        [on_tokio, fixture(Build::Release, "parked", "100"), fixture(Build::Release, "tasks", "")]
    {
        let target = Running::asleep(&mut command);
        for options in [&[][..], &["--each"]] {
            let saved = save(&target, folder.path(), options);
            let (before, after) = (read(&saved), reopen(&saved, options));
            assert!(!continuations(&before).is_empty());
            for (field, value) in before.as_object().unwrap() {
                assert_eq!(&after[field], value, "{field} of {command:?} {options:?}");
            }
        }
    }
}

#[test]
fn a_stripped_programs_dump_and_profile_get_their_names_later() {
    let folder = tempfile::tempdir().unwrap();
    let twin = fixture(Build::Release, "parked", "100");
    let [stripped, debug] = split(twin.get_program().as_ref(), folder.path());
    let target = Running::asleep(Command::new(&stripped).args(twin.get_args()));
    let saved = save(&target, folder.path(), &[]);
    let (named, truth) =
        (reopen(&saved, &["--exe", &debug]), dump_json(&Running::asleep(&mut { twin }), &[]));
    for stacks in ["threads", "continuations"] {
        let of = |dump: &Value| places(&dump[stacks], &["function", "file", "line", "inlined"]);
        assert_eq!(of(&named), of(&truth));
        assert_ne!(of(&read(&saved)), of(&truth));
    }
    let other = finish(fiberscope().arg("dump").arg(&saved).arg("--exe").arg(fiberscope().get_program()));
    assert!(other.status.code() == Some(2) && stderr(&other).contains("build id"), "{}", stderr(&other));

    let profile = folder.path().join("wall.pb.gz");
    succeed(fiberscope().args(["record", &target.pid(), "--wall", "-d", "500ms", "-o"]).arg(&profile));
    let lacks_names = |options: &[&str]| {
        succeed(fiberscope().arg("report").arg(&profile).args(["-o", "-"]).args(options))
            .contains("stripped+0x")
    };
    assert_eq!([&[][..], &["--exe", &debug]].map(lacks_names), [true, false]);
}

#[test]
fn stripped_tasks_get_their_names_later() {
    let folder = tempfile::tempdir().unwrap();
    let [stripped, debug] = split(&on_tokio(TokioBuild::Debug), folder.path());
    let target = Running::asleep(Command::new(stripped).arg("requests"));
    let saved = save(&target, folder.path(), &[]);
    let text = succeed(fiberscope().arg("dump").arg(&saved).args(["--exe", &debug]));
    assert_in_order(&text, &["30 tasks waiting on timer", "requests::query", "requests::serve"]);

    let twin = on_tokio(TokioBuild::Debug);
    let with_types =
        dump_json(&target, &["--exe", twin.to_str().unwrap(), "--base", saved.to_str().unwrap()]);
    assert_eq!([&continuations(&with_types)[0]["change"], &with_types["gone"]], [&json!(0), &json!([])]);
    let core = finish(fiberscope().current_dir(&folder).args(["core", &target.pid(), "-o", "core"]));
    assert!(core.status.success() && !stderr(&core).contains("not looked for"), "{}", stderr(&core));
}

#[test]
#[ignore = "needs Python"]
fn a_deadlock_through_a_pipe_is_told_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let script = "import subprocess; child = subprocess.Popen(['yes'], stdout=subprocess.PIPE); print('ready', flush=True); child.wait()";
    let target = Running::asleep(Command::new("python3").args(["-c", script]));
    let saved = folder.path().join("saved.json");
    wait_until("the pipe is full", || {
        read(&save(&target, folder.path(), &["--subprocesses"]))["findings"][0]["kind"] == "deadlock"
    });
    assert_eq!(reopen(&saved, &[])["findings"], read(&saved)["findings"]);
}

#[test]
fn a_leak_heads_a_comparison_and_fails_a_health_check() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::asleep(Command::new(on_tokio(TokioBuild::Release)).arg("requests"));
    let status = |target: &Running, kinds: &str| {
        finish(fiberscope().args(["dump", "--blocking", "-p", &target.pid(), "--fail-on", kinds]))
            .status
            .code()
    };
    assert_eq!(status(&target, "deadlock,leak"), Some(0));
    let base = save(&target, folder.path(), &[]).display().to_string();
    (0..2).for_each(|_| assert_eq!(target.ask(), "leaked"));
    target.wait_for_state("S");
    assert_eq!([status(&target, "deadlock,leak"), status(&target, "deadlock")], [Some(1), Some(0)]);

    let parts = ["+20 now 20 leaked", "requests::forgotten", "+0 now 30", "all 30 have not moved"];
    assert_in_order(&dump(&target, &["--base", &base]), &parts);
    let newer = folder.path().join("newer.json");
    fs::write(&newer, dump_json(&target, &[]).to_string()).unwrap();
    let compared = reopen(&newer, &["--base", &base]);
    assert_eq!(Vec::from_iter(continuations(&compared).iter().map(|group| &group["change"])), [0, 20]);
    let backwards = reopen(base.as_ref(), &["--base", newer.to_str().unwrap()]);
    assert_eq!(backwards["gone"][0]["count"], 20);
}

#[test]
fn a_damaged_or_huge_file_is_refused_with_its_reason() {
    let folder = tempfile::tempdir().unwrap();
    let saved = save(&Running::asleep(&mut fixture(Build::Release, "parked", "100")), folder.path(), &[]);
    let good = read(&saved);
    let with = |pointer: &str, value: Value| {
        let mut dump = good.clone();
        *dump.pointer_mut(pointer).unwrap() = value;
        dump.to_string()
    };
    let assert_refused = |reason: &str| {
        let output = finish(fiberscope().arg("dump").arg(&saved));
        assert!(
            output.status.code() == Some(2) && stderr(&output).contains(reason),
            "{reason}: {}",
            stderr(&output)
        );
    };
    for (text, reason) in [
        (String::new(), "empty"),
        (good.to_string()[..500].into(), "cut short"),
        (with("/version", json!(2)), "newer fiberscope"),
        (with("/threads", json!("none")), "damaged"),
        (with("/continuations/0/count", json!(1_u64 << 40)), "memory for"),
    ] {
        fs::write(&saved, text).unwrap();
        assert_refused(reason);
    }
    fs::File::options().write(true).open(&saved).unwrap().set_len(3 << 30).unwrap();
    assert_refused("more than there is memory for");
}

#[test]
fn a_process_is_found_by_a_name_that_only_it_has() {
    let folder = tempfile::tempdir().unwrap();
    let name = format!("named-beyond-15-bytes-{}", std::process::id());
    let program = folder.path().join(&name);
    std::os::unix::fs::symlink(fixture(Build::Release, "parked", "").get_program(), &program).unwrap();
    let refusal = |folder: &Path| stderr(&finish(fiberscope().current_dir(folder).args(["dump", &name])));
    assert!(refusal(repository()).contains("no process is named"));

    let first = Running::asleep(Command::new(&program).arg("10"));
    for words in [&[&*name][..], &["-p", &name], &["-p", &first.pid()]] {
        assert!(
            succeed(fiberscope().arg("dump").args(words)).starts_with(&format!("process {} ", first.pid()))
        );
    }
    assert!(refusal(folder.path()).contains(&format!("write -p {name}")));
    let second = Running::asleep(Command::new(&program).arg("10"));
    let listed = refusal(repository());
    assert!(
        ["2 processes", &first.pid(), &second.pid()].iter().all(|part| listed.contains(part)),
        "{listed}"
    );
}
