//! What `check` reports, by reading and by running.

use std::fs;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn faults(report: &Value) -> Vec<(&str, u64)> {
    report["faults"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["function"].as_str().unwrap(), it["offset"].as_u64().unwrap()))
        .collect()
}

#[track_caller]
fn assert_passes(report: &Value) {
    assert!(faults(report).is_empty() && report["checked"].as_u64().unwrap() > 0, "{:#}", report["faults"]);
}

const MISTAKES: [(&str, u64); 4] =
    [("forgets_push", 1), ("forgets_slot", 4), ("no_fde", 1), ("rare_path", 10)];

#[test]
fn each_mistake_is_reported_once_against_its_function() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "faulty.s", &["-g"]);
    let read = check_file(&program, &[]);
    assert_eq!(
        (faults(&read), &read["version"], &read["faults"][0]["module"]),
        (MISTAKES.to_vec(), &json!(1), &json!("faulty"))
    );
    assert_eq!(faults(&check_file(&program, &["--only", "slot"])), [MISTAKES[1]]);
    assert_eq!(faults(&check_run(&Command::new(&program), &[])), MISTAKES[..3]);

    let run = check_run(&Command::new(&program), &["--only", "^(forgets|no_|rare)"]);
    assert_eq!(faults(&run), MISTAKES[..3]);
    assert_eq!(
        run["unrun"],
        json!([{"function": "rare_path", "module": "faulty", "instructions": 6, "offsets": [6, 10, 14]}])
    );
    for report in [read, run] {
        let help = |index: usize| report["faults"][index]["help"].as_str().unwrap();
        assert!(
            help(0).contains("`.cfi_def_cfa_offset 16`") && help(1).contains("`.cfi_offset rbx, -16`"),
            "{report:#}"
        );
    }
}

#[test]
fn a_report_reads_like_a_compilers() {
    let folder = tempfile::tempdir().unwrap();
    let output = finish(fiberscope().arg("check").arg(compile(folder.path(), "faulty.s", &["-g"])));
    let line = format!("faulty.s:{} ", line_with("fixtures/c/faulty.s", "line of the missing directive"));
    let parts = [
        "error: wrong CFA in `forgets_push` at +1",
        &line,
        "+0 | push rax",
        ">    +1 | call",
        "rsp+8",
        "rsp+16",
        "help",
        "4 faults",
    ];
    assert_in_order(&stdout(&output), &parts);
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_baseline_survives_a_rebuild_and_an_editor() {
    let folder = tempfile::tempdir().unwrap();
    let baseline = folder.path().join("known");
    let saved = check_file(&compile(folder.path(), "faulty.s", &[]), &[]).to_string();
    let rebuilt = compile(folder.path(), "faulty.s", &["-static"]);
    let with = |contents: &[u8]| {
        fs::write(&baseline, contents).unwrap();
        check_file(
            &rebuilt,
            &["--only", "^(forgets|no_fde|rare|main)", "--baseline", baseline.to_str().unwrap()],
        )
    };
    let report = with(saved.as_bytes());
    assert_passes(&report);
    assert_eq!(report["accepted"].as_array().unwrap().len(), 4);
    assert_passes(&with(report.to_string().as_bytes()));

    let list = "\u{feff}# Known\r\n\r\nforgets_push \r\nno_fde\r\nrare_path";
    for contents in [list.as_bytes().to_vec(), list.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        assert_eq!(faults(&with(&contents)), [MISTAKES[1]]);
    }
}

#[test]
fn what_cannot_be_checked_is_no_pass() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).into_os_string().into_string().unwrap();
    let refused = |arguments: &[&str], cause: &str| {
        let output = finish(fiberscope().arg("check").args(arguments));
        assert!(
            output.status.code() == Some(2) && stderr(&output).contains(cause),
            "{arguments:?}: {}",
            stderr(&output)
        );
    };
    compile(folder.path(), "frames.s", &[]);
    succeed(Command::new("objcopy").args(["--only-keep-debug", &path("frames"), &path("debug")]));
    compile(folder.path(), "i386.s", &["-m32", "-nostdlib", "-static"]);
    fs::write(path("future"), r#"{"version": 2}"#).unwrap();
    refused(&["--only", "absent", "--", &path("frames")], "nothing was checked");
    refused(&["--only", "absent", &path("frames")], "nothing was checked");
    refused(&[&path("debug")], "no code to check");
    refused(&[&path("future")], "not an ELF file");
    refused(&[&path("i386")], "not built for x86-64");
    refused(&["--", &path("i386")], "not an x86-64 program");
    refused(&["--only", "^kill$", "--", "sh", "-c", "kill -USR1 $$"], "was killed");
    refused(&["--", &path("absent")], "cannot run");
    refused(&["--baseline", &path("future"), &path("frames")], "newer fiberscope");
}

#[test]
fn the_limit_on_steps_ends_the_command_and_is_reported() {
    let report = check_run(
        &fixture(Build::Release, "nested", "switch"),
        &["--only", "nested|switch::", "--max-steps", "5000"],
    );
    assert_passes(&report);
    assert_eq!((&report["limit_reached"], &report["exit_code"]), (&json!(true), &json!(null)));
}

#[test]
fn stacks_with_no_parent_are_followed_too() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "contexts.c", &["-static"]);
    for only in [&["--max-steps", "100000"][..], &["--only", "^(switch_to|start|coroutine|call_on|main)$"]] {
        assert_passes(&check_run(&Command::new(&program), only));
    }
    let read = check_file(&program, &["--only", "^switch_to$"]);
    assert_passes(&read);
    assert!(read["undecided"].as_u64().unwrap() >= 7, "what follows a switch is not a pass");
}

#[test]
#[ignore = "needs g++"]
fn running_copes_with_threads_signals_longjmp_and_exceptions() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_with("g++", folder.path(), "awkward.cc", &["-z", "lazy", "-static-libstdc++"]);
    for only in [&[][..], &["--only", "^mine_"]] {
        let output = finish(fiberscope().arg("check").args(only).arg("--").arg(&program));
        assert_in_order(&stdout(&output), &["8 calls, child 7\n", " 0 faults"]);
        let errors = stderr(&output);
        let warns_of_threads = errors.lines().map(|line| line.starts_with("warning: several threads ran"));
        let expected: &[bool] = if only.is_empty() { &[] } else { &[true] };
        assert_eq!(
            (output.status.code(), &*Vec::from_iter(warns_of_threads)),
            (Some(0), expected),
            "{errors}"
        );
    }
}

#[test]
#[ignore = "needs g++, clang and python3"]
fn reading_raises_no_false_alarm_on_compiled_code() {
    let folder = tempfile::tempdir().unwrap();
    for level in ["-O0", "-O2", "-Os"] {
        for (compiler, file) in
            [("gcc", "threads.c"), ("g++", "awkward.cc"), ("clang", "threads.c"), ("clang++", "awkward.cc")]
        {
            assert_passes(&check_file(&compile_with(compiler, folder.path(), file, &[level]), &[]));
        }
        let (source, program) =
            (repository().join("fixtures/rust/assorted.rs"), folder.path().join("assorted"));
        succeed(
            Command::new("rustc")
                .arg(format!("-Copt-level={}", &level[2..]))
                .arg(source)
                .arg("-o")
                .arg(&program),
        );
        assert_passes(&check_file(&program, &[]));
    }
    let libstdcxx = succeed(Command::new("g++").arg("-print-file-name=libstdc++.so"));
    let python = succeed(Command::new("python3").args(["-c", "import sys; print(sys.executable)"]));
    for file in [Path::new(libstdcxx.trim()), Path::new(python.trim()), Path::new(fiberscope().get_program())]
    {
        assert_passes(&check_file(file, &[]));
    }
}

#[test]
fn a_pointer_from_before_a_landing_pad_is_not_believed() {
    let folder = tempfile::tempdir().unwrap();
    assert_passes(&check_file(&compile(folder.path(), "landing_pad.s", &[]), &[]));
}

#[test]
fn running_finds_the_gaps_in_corosensei() {
    let report = check_run(
        &fixture(Build::Release, "busy", "corosensei-switch"),
        &["--only", "coro|_trampoline", "--max-steps", "3000"],
    );
    let functions: Vec<_> = faults(&report).into_iter().map(|(function, _)| function).collect();
    assert!(
        functions.contains(&"stack_init_trampoline")
            && functions.iter().any(|name| name.ends_with("coroutine_func")),
        "{functions:?}"
    );
}

#[test]
#[ignore = "needs OCaml 5.3"]
fn as_root_running_finds_the_faults_in_ocaml() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_ocaml(folder.path(), "raises", Link::Static);
    let report = check_run(&Command::new(program), &["--only", "^caml"]);
    assert_eq!(faults(&report), [("caml_raise_exn", 17), ("caml_raise_exn", 46), ("caml_runstack", 119)]);
}

#[test]
fn a_wrong_slot_is_found_though_it_holds_the_right_value() {
    let folder = tempfile::tempdir().unwrap();
    let report =
        check_run(&Command::new(compile(folder.path(), "coincidence.s", &[])), &["--only", "_slots?$"]);
    assert_eq!(faults(&report), [("swapped_slots", 3), ("no_slot", 3)]);
}

#[test]
fn what_gcc_gets_wrong_for_its_extensions_is_a_note() {
    let folder = tempfile::tempdir().unwrap();
    let report = check_file(&compile_with("gcc", folder.path(), "extensions.c", &[]), &[]);
    assert_passes(&report);
    let noted = report["compiler_faults"].as_array().unwrap().iter().map(|fault| &fault["function"]);
    assert_eq!(Vec::from_iter(noted), ["count_in", "leave"]);
}

#[test]
#[ignore = "needs lldb"]
fn llvms_late_rules_in_liblldb_are_notes() {
    let libraries = succeed(Command::new("sh").args(["-c", "ldd $(command -v lldb)"]));
    let library = libraries.split_whitespace().find(|word| word.contains("/liblldb")).unwrap();
    assert_passes(&check_file(Path::new(library), &[]));
}
