//! Code that has no unwind tables: its stacks, and the directives that `check --suggest` writes for it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn is_whole(stack: &[String]) -> bool {
    stack.iter().all(|frame| frame != "[truncated]" && frame != "[guessed]")
}

#[track_caller]
fn assert_mostly_whole(profile: &Folded) {
    assert!(
        profile.count(is_whole) * 100 >= profile.count(|_| true) * 99 && profile.share(&[]) > 0.0,
        "{profile:?}"
    );
}

fn assert_samples_of_musl_are_whole(record: impl Fn(&Running) -> Folded) {
    let folder = tempfile::tempdir().unwrap();
    let start = |flags: &[&str]| {
        Running::ready(&mut Command::new(compile_with("musl-gcc", folder.path(), "in_libc.c", flags)))
    };
    assert_mostly_whole(&record(&start(&["-static", "-s"])));

    // With symbols, the names show that the whole stacks are also the right ones.
    let profile = record(&start(&["-static"]));
    let starts_well = |stack: &[String]| {
        let from = |root: &str| stack.iter().position(|frame| frame == root).map(|at| &stack[at + 1..]);
        matches!(from("__clone"), Some([start, spin, ..]) if start == "start" && spin == "spin")
            || matches!(from("_start"), Some([_, main, ..]) if main == "main")
    };
    assert_eq!(profile.count(|stack| is_whole(stack) && !starts_well(stack)), 0, "{profile:?}");
    assert!(profile.share(&["spin", "work", "__restore_rt", "on_signal", "snprintf"]) > 0.0, "{profile:?}");
}

#[test]
#[ignore = "needs musl"]
fn samples_of_a_static_musl_program_are_whole() {
    assert_samples_of_musl_are_whole(|target| record(target, 0.6));
}

#[test]
#[ignore = "needs musl and BPF"]
fn as_root_bpf_samples_of_it_are_too() {
    assert_samples_of_musl_are_whole(|target| record_in_kernel(target, 0.6, &[]));
}

fn gmp_at_work(folder: &Path) -> Running {
    Running::ready(&mut Command::new(compile(folder, "bignums.c", &["-l:libgmp.so.10"])))
}

#[test]
#[ignore = "needs GMP"]
fn samples_and_dumps_of_gmps_assembly_are_whole() {
    let folder = tempfile::tempdir().unwrap();
    let target = gmp_at_work(folder.path());
    for options in [&[][..], &["--nonblocking"]].repeat(5) {
        let thread = &dump_json(&target, options)["threads"][0];
        assert!(thread["complete"] == true && !thread.to_string().contains(r#""guessed":true"#), "{thread}");
    }
    // The first few samples are guesses, until the rows have been derived.
    wait_until("a recording is long enough for those not to count", || {
        let profile = record(&target, 3.0);
        profile.count(is_whole) * 100 >= profile.count(|_| true) * 99
    });
}

#[test]
#[ignore = "needs GMP and BPF"]
fn as_root_bpf_samples_of_gmp_are_too() {
    let folder = tempfile::tempdir().unwrap();
    let profile = record_in_kernel(&gmp_at_work(folder.path()), 0.5, &[]);
    assert_mostly_whole(&profile);
    assert_eq!(
        profile.count(|stack| is_whole(stack) && !stack.iter().any(|frame| frame == "main")),
        0,
        "{profile:?}"
    );
}

#[test]
#[ignore = "needs musl"]
fn musls_threads_reach_their_roots_live_and_in_a_core() {
    for flags in [&["-g"][..], &["-g", "-static"], &["-static", "-s", "-fno-asynchronous-unwind-tables"]] {
        let folder = tempfile::tempdir().unwrap();
        let target =
            Running::asleep(&mut Command::new(compile_with("musl-gcc", folder.path(), "threads.c", flags)));
        let of_core = dump_core(&our_core(&target, folder.path(), &[]).0, &[]);
        for dump in [dump_json(&target, &[]), of_core] {
            let threads = dump["threads"].as_array().unwrap();
            assert!(
                threads.len() == 7 && threads.iter().all(|thread| thread["complete"] == true),
                "{flags:?} {dump}"
            );
            assert!(!dump.to_string().contains(r#""guessed":true"#), "{flags:?} {dump}");
        }
    }
}

#[test]
#[ignore = "needs musl"]
fn musls_mutexes_name_their_owner_if_their_kind_records_one() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_with("musl-gcc", folder.path(), "mutexes.c", &["-static", "-s"]);
    for (case, waiters, deadlocks) in
        [("recursive", 3, 1), ("robust", 3, 1), ("plain", 3, 0), ("timed", 3, 0), ("join", 1, 0)]
    {
        let target = Running::start(Command::new(&program).arg(case));
        let mutexes: Vec<u64> = target.line().split(' ').filter_map(|word| word.parse().ok()).collect();
        target.wait_for_state("S");
        let dump = dump_json(&target, &[]);
        let waits = Vec::from_iter(dump["threads"].as_array().unwrap().iter().map(|thread| &thread["wait"]));
        let for_mutex = waits
            .iter()
            .filter(|wait| wait["kind"] == "mutex" && mutexes.contains(&wait["id"].as_u64().unwrap()));
        assert_eq!(
            (for_mutex.count(), dump["deadlocks"].as_array().unwrap().len()),
            (waiters, deadlocks),
            "{case} {dump}"
        );
        assert_eq!(waits[0]["kind"] == "thread", case == "join", "{dump}");
    }
}

/// Copies a fixture into `folder`, without its directives unless `keeps_cfi`.
fn copy_of(folder: &Path, name: &str, keeps_cfi: bool) -> PathBuf {
    let text = fs::read_to_string(repository().join("fixtures/c").join(name)).unwrap();
    let lines = text.lines().map(|line| if keeps_cfi { line } else { line.split(".cfi_").next().unwrap() });
    fs::write(folder.join(name), Vec::from_iter(lines).join("\n") + "\n").unwrap();
    folder.join(name)
}

fn assemble(source: &Path, flags: &[&str]) -> PathBuf {
    let program = source.with_extension("out");
    succeed(Command::new("cc").arg("-g").args(flags).arg(source).arg("-o").arg(&program));
    program
}

fn suggestions_for(program: &Path) -> Vec<Value> {
    check_file(program, &["--suggest"])["suggestions"].as_array().unwrap().clone()
}

/// Checks the suggested functions by reading and by running, and sees that nothing is left to suggest.
#[track_caller]
fn assert_mended(program: &Path, arguments: &[&str], suggestions: &[Value]) {
    let names = Vec::from_iter(suggestions.iter().map(|it| it["function"].as_str().unwrap()));
    let only = format!("^(main|{})$", names.join("|"));
    let read = check_file(program, &["--suggest", "--only", &only]);
    assert_eq!((&read["faults"], &read["suggestions"]), (&json!([]), &json!([])));
    let run = check_run(Command::new(program).args(arguments), &["--only", &only]);
    assert!(
        run["faults"] == json!([]) && run["undecided"] == 0 && run["checked"].as_u64() > Some(20),
        "{run}"
    );
}

#[test]
fn the_suggested_patch_mends_our_assembly() {
    for (name, keeps_cfi, count) in
        [("frames.s", false, 5), ("faulty.s", false, 5), ("faulty.s", true, 4), ("undescribed.s", true, 5)]
    {
        let folder = tempfile::tempdir().unwrap();
        let source = copy_of(folder.path(), name, keeps_cfi);
        let suggestions = suggestions_for(&assemble(&source, &[]));
        assert!(
            suggestions.len() == count && suggestions.iter().all(|it| it["in_patch"] == true),
            "{name} {suggestions:?}"
        );

        // The same functions are in the object file and in the program, and are patched once.
        succeed(Command::new("cc").current_dir(&folder).args(["-g", "-c", name]));
        let output = finish(fiberscope().current_dir(&folder).args(["check", "--suggest", "."]));
        fs::write(folder.path().join("advice"), output.stdout).unwrap();
        succeed(Command::new("git").current_dir(&folder).args(["apply", "advice"]));
        assert_mended(&assemble(&source, &[]), &[], &suggestions);
    }
}

#[test]
fn functions_that_macros_make_get_a_listing_that_mends_them() {
    let folder = tempfile::tempdir().unwrap();
    let program = assemble(&copy_of(folder.path(), "scratch.s", false), &[]);
    let text = stdout(&finish(fiberscope().args(["check", "--suggest"]).arg(&program)));
    assert_in_order(
        &text,
        &["call rounds", "directives for `careful`", "and rsp, -0x20", ".cfi_def_cfa r11, 8"],
    );
    assert_in_order(&text, &["directives for `careless`", "cannot be followed"]);

    // Put the directives between the functions' own bytes, which refer to nothing else.
    let image = folder.path().join("image");
    let all = suggestions_for(&assemble(
        &folder.path().join("scratch.s"),
        &["-nostdlib", "-static", "-Wl,-Ttext=0x10000,-e,main"],
    ));
    succeed(Command::new("objcopy").args(["-O", "binary", "-j", ".text"]).args([&program, &image]));
    let (mut source, mut at) = (String::from(".globl main\n"), 0);
    for function in &all {
        let start = u64::from_str_radix(&function["address"].as_str().unwrap()[2..], 16).unwrap() - 0x10000;
        for directive in function["directives"].as_array().unwrap() {
            let end = start + directive["offset"].as_u64().unwrap();
            if end > at {
                source += &format!(".incbin {image:?}, {at}, {}\n", end - at);
                at = end;
            }
            if directive["text"] == ".cfi_startproc" {
                source += &format!(".type {0}, @function\n{0}:\n", function["function"].as_str().unwrap());
            }
            source += &format!("{}\n", directive["text"].as_str().unwrap());
        }
    }
    fs::write(folder.path().join("mended.s"), source).unwrap();
    let sure = Vec::from_iter(all.into_iter().filter(|it| it["doubtful_from"].is_null()));
    assert_mended(&assemble(&folder.path().join("mended.s"), &["-z", "noexecstack"]), &["once"], &sure);
}

#[test]
fn the_help_for_a_frame_that_is_realigned_names_its_register() {
    let folder = tempfile::tempdir().unwrap();
    let source =
        ".globl main\nmain: .cfi_startproc\n mov %rsp, %r10\n sub $264, %rsp\n nop\n and $-16, %rsp\n nop
        mov %r10, %rsp\n ret\n .cfi_endproc\n .section .note.GNU-stack\n";
    fs::write(folder.path().join("a.s"), source).unwrap();
    let (program, sarif) = (assemble(&folder.path().join("a.s"), &[]), folder.path().join("a.sarif"));
    let report = check_file(&program, &["--suggest", "--sarif", sarif.to_str().unwrap()]);
    assert_in_order(
        report["faults"][0]["help"].as_str().unwrap(),
        &["offset 272", "`and rsp, -0x10`", "`.cfi_def_cfa r10, 8`"],
    );
    let sarif: Value = serde_json::from_slice(&fs::read(sarif).unwrap()).unwrap();
    let replacement = &sarif["runs"][0]["results"][0]["fixes"][0]["artifactChanges"][0]["replacements"][1];
    assert_eq!(replacement["deletedRegion"]["startLine"], 7);
    assert_eq!(replacement["insertedContent"]["text"], " .cfi_def_cfa r10, 8\n");
}
