//! What happens around a long recording does not end it.

use std::fs;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::SIGINT;

#[test]
fn a_wall_recording_outlasts_another_tracer() {
    let (folder, target) =
        (tempfile::tempdir().unwrap(), Running::ready(&mut fixture(Build::Release, "nested", "spin")));
    let options = ["record", "--wall", "--blocking", "--every", "1", "-o", "a.folded", "-p", &target.pid()];
    let recorder = Running::start(fiberscope().current_dir(&folder).args(options));
    recorder.wait_for_message("wrote");
    let mut other = None;
    wait_until("the other tracer has got in between two snapshots", || {
        let tracer = Running::start(fiberscope().args([
            "record",
            "--engine",
            "ptrace",
            "-o",
            "-",
            "-p",
            &target.pid(),
        ]));
        let has_attached = tracer.message().contains("sampling process");
        other = Some(tracer);
        has_attached
    });
    recorder.wait_for_message("some snapshots are left out");
    drop(other);
    let sizes = || {
        Vec::from_iter(fs::read_dir(&folder).unwrap().filter_map(|it| Some(it.ok()?.metadata().ok()?.len())))
    };
    let filled = || sizes().into_iter().filter(|&size| size > 0).count();
    let before = filled();
    wait_until("it has taken more snapshots", || filled() > before + 1);
    recorder.signal(SIGINT);
    assert!(recorder.finish().status.success());
}

#[test]
fn a_debug_file_that_is_cut_short_costs_only_names() {
    let folder = tempfile::tempdir().unwrap();
    let source = "#include <stdio.h>\n#include <unistd.h>\n
        __attribute__((noipa)) void later(void) { for (;;) pause(); }
        int main(void) { puts(\"ready\"), fflush(stdout), getchar(), puts(\"moved\"), fflush(stdout), later(); }";
    fs::write(folder.path().join("a.c"), source).unwrap();
    let build =
        "cc -g a.c -o a; objcopy --only-keep-debug a a.debug; strip a; objcopy --add-gnu-debuglink=a.debug a";
    succeed(Command::new("sh").current_dir(&folder).args(["-ec", build]));
    let mut target = Running::asleep(&mut Command::new(folder.path().join("a")));
    let options = ["record", "--wall", "--every", "1", "-o", "a.folded", "-p", &target.pid()];
    let recorder = Running::start(fiberscope().current_dir(&folder).args(options));
    recorder.wait_for_message("wrote");
    fs::write(folder.path().join("a.debug"), "").unwrap();
    target.ask();
    recorder.wait_for_message("was written over");
    recorder.signal(SIGINT);
    assert!(recorder.finish().status.success());
}
