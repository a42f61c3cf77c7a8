//! `check` on object files, archives and folders, and its SARIF.

use std::fs;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

/// Less what depends on where the code has been put.
fn faults(report: &Value) -> Vec<Value> {
    let parts = |fault: &Value| {
        ["function", "offset", "message", "file", "line", "cfi", "truth", "help"]
            .map(|key| fault[key].clone())
            .into()
    };
    report["faults"].as_array().unwrap().iter().map(parts).collect()
}

fn run(folder: &Path, script: &str) {
    succeed(
        Command::new("sh").current_dir(folder).args(["-ec", script]).arg(repository().join("fixtures/c")),
    );
}

#[test]
#[ignore = "needs clang"]
fn an_object_file_and_an_archive_have_the_faults_of_the_linked_program() {
    let folder = tempfile::tempdir().unwrap();
    let linked = faults(&check_file(&compile(folder.path(), "faulty.s", &["-g"]), &[]));
    assert!(linked.len() == 4 && linked[0][4] == line_with("fixtures/c/faulty.s", "line of the missing"));
    run(
        folder.path(),
        "cc -c -g $0/faulty.s -o gnu.o; clang -c -g -gz $0/faulty.s -o llvm.o; cc -c $0/frames.s; echo text >notes
        ar rc fat.a frames.o notes gnu.o; ar rcT thin.a frames.o gnu.o",
    );
    for (file, module) in
        [("gnu.o", "gnu.o"), ("llvm.o", "llvm.o"), ("fat.a", "fat.a(gnu.o)"), ("thin.a", "thin.a(gnu.o)")]
    {
        let report = check_file(&folder.path().join(file), &[]);
        assert_eq!(faults(&report), linked, "{file}");
        assert_eq!(
            (&report["faults"][0]["module"], &report["faults"][0]["address"]),
            (&module.into(), &"0x1".into())
        );
    }
    assert!(
        stdout(&finish(fiberscope().current_dir(&folder).args(["check", "gnu.o"])))
            .contains("+1 | call getpid")
    );
}

#[test]
fn a_compilers_object_with_a_section_for_each_function_is_checked_as_when_linked() {
    let folder = tempfile::tempdir().unwrap();
    run(
        folder.path(),
        "g++ -O2 -g -fPIC -ffunction-sections -c $0/catching.cc -o a.o; g++ -shared -nostdlib a.o -o a.so",
    );
    let [object, linked] =
        ["a.o", "a.so"].map(|file| check_file(&folder.path().join(file), &["--only", "^[^.@+]*$"]));
    assert!(object["checked"].as_u64() > Some(20) && object["faults"] == json!([]));
    assert_eq!(object["checked"], linked["checked"]);
}

#[test]
fn a_damaged_object_file_is_never_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let path = compile(folder.path(), "faulty.s", &["-c", "-g", "-gz"]);
    let (bytes, mut random) = (fs::read(&path).unwrap(), fastrand::Rng::with_seed(1));
    let outcomes = (0..2000).map(|_| {
        let mut damaged = bytes.clone();
        (0..4).for_each(|_| damaged[random.usize(20..bytes.len())] = random.u8(..));
        fs::write(&path, damaged).unwrap();
        fiberscope_unwinder::check::read(&path, &Default::default()).is_ok()
    });
    assert!((500..2000).contains(&outcomes.filter(|&was_read| was_read).count()));
}

#[test]
#[ignore = "needs clang and Go"]
fn a_file_with_nothing_to_check_says_why() {
    let folder = tempfile::tempdir().unwrap();
    run(
        folder.path(),
        "echo 'int data = 1;' >a.c; cc -c a.c; cc -shared -nostdlib a.o -o a.so; ar rc a.a a.o; mkdir empty lto; mkfifo pipe; cc -flto -c a.c -o lto/gnu.o; clang -flto -c a.c -o lto/llvm.o; ar rcS lto.a lto/*",
    );
    let go = on_go(GoBuild::Pure);
    for (file, cause) in [
        ("a.o", "has no code to check"),
        ("a.so", "has no code to check"),
        ("a.a", "has no code to check"),
        ("empty", "no file there has x86-64 code"),
        ("lto", "only bitcode in 2 object files"),
        ("lto.a", "only bitcode in 2 object files"),
        ("pipe", "not a regular file"),
        (go.to_str().unwrap(), "the go runtime unwinds by tables of its own"),
    ] {
        let output = finish(fiberscope().current_dir(&folder).args(["check", file]));
        let messages = stderr(&output);
        assert!(
            output.status.code() == Some(2) && messages.contains(cause) && !messages.contains("-fasync"),
            "{file}: {messages}"
        );
    }
}

#[test]
#[ignore = "needs jsonschema"]
fn the_sarif_of_a_folder_is_valid_and_has_each_fault_once_on_its_line() {
    let folder = tempfile::tempdir().unwrap();
    run(
        folder.path(),
        "mkdir -p .git 'my src' build/deep; cp $0/faulty.s 'my src'; cd build; ln -s .. loop; echo text >notes; cc -m32 -c $0/i386.s
        cc -g -c '../my src/faulty.s' -o deep/faulty.o; ar rc faulty.a deep/faulty.o; cc deep/faulty.o -o program",
    );
    let output = finish(fiberscope().current_dir(folder.path().join("build")).args([
        "check",
        ".",
        "--sarif",
        "../a.sarif",
    ]));
    assert!(output.status.code() == Some(1) && stdout(&output).contains("12 faults"), "{}", stderr(&output));

    let (path, validate) = (
        folder.path().join("a.sarif"),
        "import json, jsonschema, sys; jsonschema.validate(*(json.load(open(path)) for path in sys.argv[1:]))",
    );
    succeed(peers_python().args(["-c", validate]).arg(&path).arg(std::env::var_os("SARIF_SCHEMA").unwrap()));
    let sarif: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let results = sarif["runs"][0]["results"].as_array().unwrap();
    let line = line_with("fixtures/c/faulty.s", "line of the missing");
    let place =
        json!({ "artifactLocation": { "uri": "my%20src/faulty.s" }, "region": { "startLine": line } });
    assert_eq!((results.len(), &results[0]["locations"][0]["physicalLocation"]), (4, &place));
}

#[test]
#[ignore = "needs Go"]
fn what_gos_linker_leaves_out_of_its_cfi_fails_no_check() {
    let folder = tempfile::tempdir().unwrap();
    run(
        folder.path(),
        "printf 'package main\\nfunc main() { println() }' >a.go; CGO_ENABLED=0 go build a.go",
    );
    let report = check_file(&folder.path().join("a"), &[]);
    assert!(report["faults"] == json!([]) && report["compiler_faults"].as_array().unwrap().len() > 100);
}
