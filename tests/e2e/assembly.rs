//! Hand-written assembly that bends the conventions and is right all the same.

use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

fn faulty_functions(report: &Value) -> Vec<&str> {
    report["faults"].as_array().unwrap().iter().map(|it| it["function"].as_str().unwrap()).collect()
}

fn assert_samples_pass_a_scratch_register(record: impl Fn(&Running) -> Folded) {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::start(&mut Command::new(compile(folder.path(), "scratch.s", &[])));
    wait_until("it spins", || target.user_time().as_millis() > 20);
    let profile = record(&target);
    assert!(profile.share(&["_start", "main", "careful", "rounds"]) > 0.99, "{profile:?}");
}

#[test]
fn a_walk_passes_a_cfa_in_a_scratch_register() {
    assert_samples_pass_a_scratch_register(|target| record(target, 0.3));
}

#[test]
#[ignore = "needs BPF"]
fn as_root_bpf_passes_it_too() {
    assert_samples_pass_a_scratch_register(|target| record_in_kernel(target, 0.3, &[]));
}

#[test]
fn check_faults_that_only_if_the_callee_overwrites_it() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "scratch.s", &[]);
    assert_eq!(faulty_functions(&check_file(&program, &[])), ["careless"]);
    let run = check_run(Command::new(program).arg("once"), &["--only", "^(careful|rounds|with_subroutine)$"]);
    assert_eq!((&run["faults"], &run["undecided"]), (&json!([]), &json!(0)));
}

#[test]
fn check_counts_the_code_that_it_skips() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile(folder.path(), "scratch.s", &["-s"]);
    let report = check_file(&program, &[]);
    assert!(report["undecided"].as_u64().unwrap() > 300, "{report}");
    assert_in_order(&stderr(&finish(fiberscope().arg("check").arg(program))), &["warning: ", " are skipped"]);
}

#[test]
#[ignore = "needs Boost and clang"]
fn check_reports_a_switch_with_no_fde_with_or_without_its_symbol() {
    let (folder, program) = (tempfile::tempdir().unwrap(), on_boost(BoostBuild::Clang, "nested_boost.cc"));
    let report = check_file(&program, &["--only", "fcontext"]);
    let switch = report["faults"].as_array().unwrap().iter().find(|it| it["function"] == "jump_fcontext");
    let stripped = strip(&program, folder.path());
    let bare = check_file(&stripped, &[]);
    let address = &switch.unwrap_or_else(|| panic!("{report}"))["address"];
    assert!(bare["faults"].as_array().unwrap().iter().any(|it| it["address"] == *address), "{bare}");
}

#[test]
fn the_callee_of_an_inline_retpoline_is_not_blamed_for_it() {
    let folder = tempfile::tempdir().unwrap();
    let source = "void callee(void) {} void (*volatile pointer)(void) = callee; int main(void) { pointer(); return 0; }";
    std::fs::write(folder.path().join("a.c"), source).unwrap();
    let flags = ["-O2", "-fcf-protection=none", "-mindirect-branch=thunk-inline", "a.c"];
    succeed(Command::new("gcc").current_dir(&folder).args(flags));
    let report = check_run(&Command::new(folder.path().join("a.out")), &["--only", "^(main|callee)$"]);
    assert!(
        report["checked"].as_u64() > Some(5) && !faulty_functions(&report).contains(&"callee"),
        "{report}"
    );
}

#[test]
fn check_leaves_a_handler_of_sigtrap_working() {
    let folder = tempfile::tempdir().unwrap();
    let path = compile(folder.path(), "own_trap.c", &["-static", "-pthread"]);
    for arguments in [&[][..], &["threads"]] {
        for options in [&[][..], &["--only", "^counted$"], &["--only", "^on_trap$"]] {
            let report = check_run(Command::new(&path).args(arguments), options);
            assert_eq!(report["exit_code"], 0, "{arguments:?} {options:?}: {report}");
        }
    }
}

#[test]
fn check_warns_that_threads_can_pass_the_breakpoints_of_only() {
    let folder = tempfile::tempdir().unwrap();
    let source = "#include <pthread.h>\n
        __attribute__((noipa)) void *shared(void *it) { return it; }
        int main(int count, char **words) {
            pthread_t other;
            if (count > 1) pthread_create(&other, 0, shared, 0), pthread_join(other, 0);
            return shared(0) != 0;
        }";
    std::fs::write(folder.path().join("a.c"), source).unwrap();
    succeed(Command::new("cc").current_dir(&folder).args(["-O1", "-pthread", "a.c"]));
    for (arguments, warns) in [(&[][..], false), (&["threads"], true)] {
        let mut check = fiberscope();
        check.args(["check", "--only", "^shared$", "--"]).arg(folder.path().join("a.out")).args(arguments);
        let errors = String::from_utf8(check.output().unwrap().stderr).unwrap();
        assert_eq!(errors.contains("some calls may have passed unchecked"), warns, "{errors}");
    }
}

#[test]
#[ignore = "needs clang and lld"]
fn code_that_the_linker_has_folded_has_both_names() {
    let folder = tempfile::tempdir().unwrap();
    let source = "#include <stdio.h>\n#include <unistd.h>\n
        #define WAITS __attribute__((noinline)) void
        WAITS first(void) { for (;;) pause(); }
        WAITS second(void) { for (;;) pause(); }
        int main(int count, char **words) { puts(\"ready\"), fflush(stdout); count > 1 ? first() : second(); }";
    std::fs::write(folder.path().join("a.c"), source).unwrap();
    let flags = ["-O1", "-ffunction-sections", "-fuse-ld=lld", "-Wl,--icf=all", "a.c"];
    succeed(Command::new("clang").current_dir(&folder).args(flags));
    let text = dump(&Running::asleep(&mut Command::new(folder.path().join("a.out"))), &[]);
    assert!(text.contains("first [or second]") || text.contains("second [or first]"), "{text}");
}
