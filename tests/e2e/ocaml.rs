//! Unmodified OCaml 5 programs. `tests/other-ocamls` runs these with more compilers.

use std::fs;
use std::process::Command;

use fiberscope_tests::*;

const SOURCE: &str = "fixtures/ocaml/parked.ml";

fn parked(program: &std::path::Path, mode: &str, count: &str) -> (Running, Truth) {
    Truth::of(Command::new(program).args([mode, count]))
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_counts_are_exact_however_it_is_linked() {
    let folder = tempfile::tempdir().unwrap();
    for link in [Link::Static, Link::Dynamic] {
        let program = compile_ocaml(folder.path(), "parked", link);
        for count in ["100000", "1000"] {
            let (target, truth) = parked(&program, "still", count);
            target.wait_for_state("S");
            truth.assert_is(&dump_json(&target, &[]), 0);
            target.assert_left_alone();
            drop(target);
            succeed(Command::new("strip").arg(&program));
        }
    }
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_names_read_as_in_the_source_and_threads_cross_callbacks() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_ocaml(folder.path(), "parked", Link::Static);
    for _ in ["with symbols", "stripped"] {
        let (target, _) = parked(&program, "still", "100");
        target.wait_for_state("S");
        let at = |text| format!("parked.ml:{}", line_with(SOURCE, text));
        assert_in_order(
            &dump(&target, &["--match", "wait_deep"]),
            &[
                "(6 leaked)",
                "5 continuations",
                "Parked.Inner.inlined",
                &at("always] inlined"),
                "(inlined)",
                "Parked.Inner.wait_deep",
                &at("wait_deep ()"),
                "Parked.deep",
                "(100 times)\n  ---- fiber",
            ],
        );
        assert_eq!(counts(&dump_json(&target, &["--match", "^leaked$"])), [4, 2]);

        let threads = dump_json(&target, &[])["threads"].as_array().unwrap().clone();
        assert!(threads.iter().all(|thread| thread["complete"] == true), "{threads:?}");
        let called_back =
            threads.iter().find(|thread| functions(thread).contains(&"Parked.in_thread")).unwrap();
        assert_in_order(
            &functions(called_back).join(" "),
            &[
                "Parked.sleep ",
                "caml_start_program",
                "Parked.sleep_in_callback caml_runstack Parked.in_fiber caml_runstack Parked.in_fiber Parked.in_thread",
            ],
        );
        let fibers =
            called_back["frames"].as_array().unwrap().iter().filter(|frame| frame["fiber"]["id"].is_u64());
        assert_eq!(fibers.count(), 2);
        drop(target);
        succeed(Command::new("strip").arg(&program));
    }
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_counts_stay_exact_while_fibers_come_and_go() {
    let folder = tempfile::tempdir().unwrap();
    let (target, truth) = parked(&compile_ocaml(folder.path(), "parked", Link::Static), "churn", "500");
    (0..dumps_in_churn()).for_each(|_| truth.assert_is(&dump_json(&target, &[]), 1));
}

#[test]
#[ignore = "needs OCaml 5, gdb and the kernel's cores"]
fn as_root_kernel_cores_and_others_give_what_the_process_gave() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(compile_ocaml(folder.path(), "parked", Link::Dynamic));
    let (target, truth) = Truth::of(&mut with_cores(command.args(["still", "1000"]), folder.path()));
    target.wait_for_state("S");
    let (core, _) = our_core(&target, folder.path(), &["--match", "wait_in_chain"]);
    truth.assert_is(&dump_core(&core, &[]), 0);
    let trace = succeed(
        Command::new("gdb")
            .args(["-batch", "-ex", "thread apply all bt"])
            .arg(command.get_program())
            .arg(core),
    );
    assert_in_order(
        &trace,
        &[
            "LWP 5000001",
            "wait_in_chain",
            &format!("parked.ml:{}", line_with(SOURCE, "] wait_in_chain")),
            "in_fiber",
        ],
    );
    let (core, _) = our_core(&target, folder.path(), &[]);
    let file = fs::File::options().write(true).open(&core).unwrap();
    file.set_len(file.metadata().unwrap().len() / 2).unwrap();
    let cut_short = dump_core(&core, &[]);
    assert!(
        !continuations(&cut_short).is_empty()
            && continuations(&cut_short).iter().all(|entry| entry["leaked"] == false)
    );
    assert_cores_agree(target, folder.path());
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_a_version_that_is_not_verified_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_ocaml(folder.path(), "parked", Link::Static);
    let mut bytes = fs::read(&program).unwrap();
    let at =
        bytes.windows(10).position(|window| window[0] == 252 && window.ends_with(b"\0\0\x005.")).unwrap();
    bytes[at + 10] = b'9';
    fs::write(&program, bytes).unwrap();
    let dump = dump_json(&parked(&program, "still", "100").0, &[]);
    assert_in_order(dump["warnings"][0].as_str().unwrap(), &["OCaml 5.9.", "has not been verified"]);
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_bytecode_gets_a_warning() {
    let script = r#". tests/peers.sh; find_ocaml; [ -d "$OCAML" ] && exec chroot "$OCAML" ocaml "$@"; exec "${OCAML%/*}/ocaml" "$@""#;
    let mut toplevel = Command::new("bash");
    toplevel.current_dir(repository()).args([
        "-ec",
        script,
        "-",
        "-e",
        r#"print_endline "ready"; read_line ()"#,
    ]);
    let dump = dump_json(&Running::asleep(&mut toplevel), &[]);
    assert_in_order(dump["warnings"][0].as_str().unwrap(), &["ocamlrun", "bytecode", "ocamlopt"]);
}

#[test]
#[ignore = "needs OCaml 5"]
fn as_root_samples_reach_main() {
    samples_reach_main(|target| record(target, 0.7));
}

#[test]
#[ignore = "needs OCaml 5 and BPF"]
fn as_root_bpf_samples_reach_main() {
    samples_reach_main(|target| record_in_kernel(target, 0.4, &[]));
}

fn samples_reach_main(record: impl Fn(&Running) -> Folded) {
    let folder = tempfile::tempdir().unwrap();
    let program = compile_ocaml(folder.path(), "busy", Link::Static);
    for (mode, under_work) in [
        ("leaf", "Busy.hot_leaf"),
        ("switch", "caml_perform"),
        ("allocate", "caml_call_gc"),
        ("noalloc", "c_spin"),
        ("callback", "Busy.hot_leaf"),
        ("arguments", "c_eight"),
        ("create", "Busy.deep"),
        ("raise", "caml_stash_backtrace"),
    ] {
        // 5.1 keeps the OCaml stack in no register while it saves a backtrace.
        if mode == "raise" && fs::read(&program).unwrap().windows(8).any(|text| text == b"\0\0\0\x005.1.") {
            continue;
        }
        let profile = record(&Running::ready(Command::new(&program).arg(mode)));
        let reached = profile.share(&["main", "Busy"]);
        assert!(
            reached >= 0.99,
            "{mode}: {reached} {:?}",
            Vec::from_iter(profile.stacks.iter().filter(|(stack, _)| stack[0] != "_start"))
        );
        let whole = [
            "main",
            "[fiber]",
            "Busy.level_one",
            "[fiber]",
            "Busy.level_two",
            "[fiber]",
            "Busy.level_three",
            "Busy.work",
        ];
        assert!(profile.share(&[&whole[..], &[under_work]].concat()) > 0.0, "{mode} {profile:?}");
        assert!(mode == "switch" || profile.share(&whole) >= reached - 0.002, "{mode} {profile:?}");
        assert!(mode != "create" || reached >= 0.999, "{profile:?}");
        let most_fibers = if mode == "create" { 4 } else { 3 };
        assert_eq!(profile.count(|stack| stack.iter().filter(|frame| frame.starts_with("[fiber")).count() > most_fibers), 0);
    }
}
