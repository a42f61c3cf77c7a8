//! Output that cannot be written, and the help.

use std::fs;
use std::process::Command;

use fiberscope_tests::*;

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is_one() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "3000"));
    for arguments in [
        &["dump", "--each", &target.pid()][..],
        &["dump", "--each", "--json", &target.pid()],
        &["completions", "zsh"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let closed = fiberscope().args(arguments).stdout(writer).output().unwrap();
        assert_eq!((closed.status.code(), stderr(&closed).as_str()), (Some(0), ""));
        let full = finish(&mut after_script("exec >/dev/full", fiberscope().args(arguments)));
        assert!(
            full.status.code() == Some(2) && stderr(&full).contains("No space left"),
            "{}",
            stderr(&full)
        );
    }
}

#[test]
fn a_file_that_cannot_be_finished_leaves_the_old_one() {
    let folder = tempfile::tempdir().unwrap();
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "3"));
    fs::write(folder.path().join("in"), "main;work 1\n").unwrap();
    fs::write(folder.path().join("good.svg"), "good").unwrap();
    for arguments in [["report", "in"], ["core", &target.pid()]] {
        let output = finish(
            after_script("ulimit -f 2", fiberscope().args(arguments).args(["-o", "good.svg"]))
                .current_dir(&folder),
        );
        assert!(
            output.status.code() == Some(2) && stderr(&output).contains("cannot write"),
            "{}",
            stderr(&output)
        );
        assert_eq!(
            (fs::read(folder.path().join("good.svg")).unwrap(), fs::read_dir(&folder).unwrap().count()),
            (b"good".into(), 2)
        );
    }
    target.assert_left_alone();
}

#[test]
fn bash_completes_every_command_and_each_has_an_example() {
    let complete = |words: &str| {
        let script = format!(
            ". <(\"$0\" completions bash); COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _fiberscope fiberscope \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo ${{COMPREPLY[*]}}"
        );
        succeed(Command::new("bash").args(["-c", &script]).arg(fiberscope().get_program()))
    };
    assert_eq!(complete("fiberscope record --engine ''"), "auto bpf ptrace\n");
    let offered = complete("fiberscope ''");
    let commands: Vec<&str> =
        offered.split_whitespace().filter(|word| !word.starts_with('-') && *word != "help").collect();
    assert_eq!(
        commands,
        ["demo", "dump", "timeout", "core", "record", "report", "check", "top", "completions"]
    );
    for command in commands {
        assert_in_order(
            &succeed(fiberscope().args([command, "--help"])),
            &["Example", &format!("  fiberscope {command}")],
        );
    }
}
