//! Names and unwind rules that are not in the usual place are found, and never in the wrong file.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

use crate::demo::NOBODY;

fn start(program: &Path, mode: &str) -> Running {
    Running::ready(Command::new(program).arg(mode))
}

/// The functions of a dump from `outer` on, if that stack is whole and has no guess.
#[track_caller]
fn callers(dump: &Value) -> String {
    let thread = &dump["threads"][0];
    assert!(thread["complete"] == true && !thread.to_string().contains(r#""guessed":true"#), "{dump}");
    functions(thread)
        .into_iter()
        .skip_while(|&name| name != "outer")
        .take_while(|name| !name.starts_with("__"))
        .collect::<Vec<_>>()
        .join(" ")
}

#[track_caller]
fn assert_found_everywhere(target: &Running, folder: &Path, expected: &str) {
    for dump in [dump_json(target, &[]), dump_core(&our_core(target, folder, &[]).0, &[])] {
        assert!(callers(&dump).starts_with(expected), "{dump}");
    }
    let mut path = Vec::from_iter(expected.split(' '));
    path.reverse();
    let profile = record(target, 0.2);
    assert!(profile.share(&[&["_start"], &path[..]].concat()) > 0.99, "{profile:?}");
}

fn built(folder: &Path, flags: &[&str], script: &str) -> PathBuf {
    let program = compile(folder, "elsewhere.c", flags);
    succeed(Command::new("sh").current_dir(folder).args(["-ec", script]));
    program
}

#[test]
fn a_cfa_may_go_back_from_an_expression_to_a_register() {
    let folder = tempfile::tempdir().unwrap();
    assert_found_everywhere(
        &start(&built(folder.path(), &[], ""), "expression"),
        folder.path(),
        "outer after_expression main",
    );
}

#[test]
fn text_that_was_moved_to_anonymous_memory_keeps_its_file() {
    for flags in [&[][..], &["-no-pie", "-Wl,-z,noseparate-code"]] {
        let folder = tempfile::tempdir().unwrap();
        assert_found_everywhere(
            &start(&built(folder.path(), flags, ""), "moved"),
            folder.path(),
            "outer main",
        );
    }
}

#[test]
fn debug_frame_may_be_in_the_debug_file() {
    let folder = tempfile::tempdir().unwrap();
    let split = "objcopy --only-keep-debug elsewhere debug; strip elsewhere; objcopy --add-gnu-debuglink=debug elsewhere";
    let program = built(folder.path(), &["-g", "-fno-asynchronous-unwind-tables"], split);
    assert_found_everywhere(&start(&program, "plain"), folder.path(), "outer main");
}

#[test]
#[ignore = "needs xz"]
fn mini_debug_info_adds_to_the_dynamic_symbols() {
    let folder = tempfile::tempdir().unwrap();
    let script =
        "objcopy --only-keep-debug elsewhere mini; objcopy -S -K outer -K spin mini; xz mini; strip elsewhere
                  objcopy --add-section .gnu_debugdata=mini.xz elsewhere";
    assert_found_everywhere(
        &start(&built(folder.path(), &["-rdynamic"], script), "plain"),
        folder.path(),
        "outer main",
    );
}

#[test]
fn a_program_that_its_loader_runs_can_be_named_with_exe() {
    let folder = tempfile::tempdir().unwrap();
    let program = built(folder.path(), &[], "cp elsewhere unstripped; strip elsewhere");
    let target = Running::ready(Command::new("/lib64/ld-linux-x86-64.so.2").arg(program).arg("plain"));
    let (core, copy) = (our_core(&target, folder.path(), &[]).0, folder.path().join("unstripped"));
    let options = ["--exe", copy.to_str().unwrap()];
    assert!(
        [dump_json(&target, &options), dump_core(&core, &options)]
            .iter()
            .all(|dump| callers(dump).starts_with("outer main"))
    );
    assert_eq!(finish(fiberscope().args(["dump", &target.pid(), "--exe", "/bin/sh"])).status.code(), Some(2));
}

#[test]
fn a_core_takes_no_names_from_the_file_that_has_replaced_a_module() {
    for id in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let folder = tempfile::tempdir().unwrap();
        // The two have the same headers and sizes.
        built(folder.path(), &[id, "-Douter=wrong", "-DSTEP=2"], "mv elsewhere new");
        let program = built(folder.path(), &[id], "cp elsewhere old");
        let target = Running::ready(Command::new(program).arg("replaced").arg(folder.path().join("new")));
        assert!(callers(&dump_json(&target, &[])).starts_with("outer main"));
        let core = our_core(&target, folder.path(), &[]).0;
        let refused = finish(fiberscope().arg("dump").arg(&core));
        assert!(
            refused.status.code() == Some(2) && stderr(&refused).contains("--exe"),
            "{id}: {}",
            stdout(&refused)
        );
        assert!(
            callers(&dump_core(&core, &["--exe", folder.path().join("old").to_str().unwrap()]))
                .starts_with("outer main")
        );
    }
}

/// A fixture's perf map, which is removed with this.
struct PerfMap(PathBuf);

impl Drop for PerfMap {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn generated(folder: &Path) -> (Running, PerfMap) {
    let target = start(&built(folder, &["-fno-omit-frame-pointer"], ""), "generated");
    let map = PerfMap(format!("/tmp/perf-{}.map", target.pid()).into());
    (target, map)
}

#[track_caller]
fn assert_map_is_refused(target: &Running, reason: &str) {
    let dump = dump_json(target, &[]);
    assert!(
        !functions(&dump["threads"][0]).contains(&"JS:*made up")
            && dump["warnings"].to_string().contains(reason),
        "{dump}"
    );
}

#[test]
fn generated_code_is_named_by_its_perf_map_if_that_can_be_trusted() {
    let folder = tempfile::tempdir().unwrap();
    let (target, map) = generated(folder.path());
    let dump = dump_json(&target, &[]);
    assert_in_order(&functions(&dump["threads"][0]).join(" "), &["outer JS:*made up call_generated main"]);
    assert_eq!(dump["warnings"], json!([]));
    assert!(record(&target, 0.2).share(&["main", "JS:*made up", "outer"]) > 0.99);

    let (file, copy) = (fs::File::options().write(true).open(&map.0).unwrap(), folder.path().join("copy"));
    fs::copy(&map.0, &copy).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_map_is_refused(&target, "older than the process");
    file.set_len(1 << 40).unwrap();
    assert_map_is_refused(&target, "larger than");
    fs::remove_file(&map.0).and_then(|()| std::os::unix::fs::symlink(copy, &map.0)).unwrap();
    assert_map_is_refused(&target, "not a regular file");
}

#[test]
#[ignore = "needs root"]
fn as_root_a_strangers_perf_map_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (target, map) = generated(folder.path());
    std::os::unix::fs::chown(&map.0, Some(NOBODY), None).unwrap();
    assert_map_is_refused(&target, "belongs to user 65534");
}

#[test]
#[ignore = "needs Go"]
fn pprof_is_told_which_mappings_have_names() {
    let folder = tempfile::tempdir().unwrap();
    for (script, claims) in [("", "[FN]"), ("strip elsewhere", "")] {
        let (program, path) =
            (built(folder.path(), &["-Wl,--build-id"], script), folder.path().join("a.pb.gz"));
        record_with(fiberscope(), &start(&program, "plain"), 0.1, &["-o", path.to_str().unwrap()]);
        let raw = succeed(Command::new("go").args(["tool", "pprof", "-symbolize=none", "-raw"]).arg(&path));
        let mapping = raw.lines().find_map(|line| line.split_once(&build_id(&program))).unwrap().1.trim();
        assert_eq!(mapping, claims, "{raw}");
    }
}
