//! `report` on pprof and `perf.data`, against `go tool pprof` and `perf script`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use fiberscope_tests::*;
use nix::libc::SIGINT;

fn report(file: &Path, options: &[&str]) -> Command {
    let mut command = fiberscope();
    command.arg("report").arg(file).args(options);
    command
}

fn folded(file: &Path, options: &[&str]) -> Folded {
    let path = file.with_extension("out.folded");
    let output = finish(report(file, options).arg("-o").arg(&path));
    assert!(output.status.success(), "{}", stderr(&output));
    Folded::read(&path, stderr(&output))
}

/// The words of the table's row that ends in `name`.
fn row<'a>(table: &'a str, name: &str) -> Vec<&'a str> {
    table.lines().find(|line| line.ends_with(&format!("  {name}"))).expect(table).split_whitespace().collect()
}

#[test]
fn the_table_has_own_and_total_counts_and_filters_apply_to_both_profiles() {
    let folder = tempfile::tempdir().unwrap();
    let [now, base] = ["now", "base"].map(|name| folder.path().join(name));
    fs::write(&now, "main;parse;parse 50\nmain;parse;lex 30\nmain;[fiber];log 20\n").unwrap();
    fs::write(&base, "main;parse 1\nmain;parse;lex 3\nmain;log 96\n").unwrap();
    let table = succeed(&mut report(&now, &[]));
    assert_eq!(
        [row(&table, "parse"), row(&table, "main")],
        [["50", "50.0%", "80", "80.0%", "parse"], ["0", "0.0%", "100", "100.0%", "main"]]
    );
    assert_in_order(&table, &["now: 100 samples", "parse", "lex", "log", "main"]);
    assert_eq!(
        succeed(&mut report(&now, &["--match", "pars", "--exclude", "^lex$", "-o", "-"])),
        "main;parse;parse 50\n"
    );
    let change = succeed(&mut report(&now, &["--exclude", "log", "--base", base.to_str().unwrap()]));
    assert_eq!(row(&change, "parse"), ["62.5%", "+37.5", "100.0%", "+0.0", "parse"]);
    assert!(stderr(&finish(&mut report(&now, &["--match", "absent"]))).contains("no stack of"));
}

#[test]
fn our_pprof_gives_back_its_stacks_and_lines_and_other_formats_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["a.pb.gz", "a.json.gz", "a.svg"].map(|name| folder.path().join(name));
    let target = Running::ready(&mut fixture(Build::Release, "nested", "switch"));
    let options = paths.each_ref().map(|path| ["-o", path.to_str().unwrap()]);
    let recorded = record_with(fiberscope(), &target, 0.2, options.as_flattened());
    // The name says nothing of the format.
    let renamed = folder.path().join("profile.folded");
    fs::rename(&paths[0], &renamed).unwrap();
    assert_eq!(folded(&renamed, &[]).stacks, recorded.stacks);
    assert_in_order(&succeed(&mut report(&renamed, &[])), &[" on a processor", "function", "  line", ".rs:"]);
    assert_eq!(folded(&renamed, &["--match", "process=nested"]).stacks, recorded.stacks);

    let bytes = fs::read(&renamed).unwrap();
    fs::write(&renamed, &bytes[..bytes.len() / 2]).unwrap();
    let program = PathBuf::from(fiberscope().get_program());
    for (file, name) in
        [(&paths[1], "Firefox"), (&paths[2], "SVG"), (&program, "a program"), (&renamed, "cut short")]
    {
        let output = finish(&mut report(file, &[]));
        assert!(output.status.code() == Some(2) && stderr(&output).contains(name), "{}", stderr(&output));
    }
}

#[test]
#[ignore = "needs Go"]
fn gos_own_profile_has_the_figures_that_pprof_gives() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cpu");
    succeed(Command::new(on_go(GoBuild::Pure)).arg("profile").arg(&file));
    let ours = folded(&file, &[]);
    let options = ["tool", "pprof", "-symbolize=none", "-sample_index=samples", "-nodefraction=0", "-top"];
    let top = succeed(Command::new("go").args(options).arg(&file))
        .replace(" (inline)", "")
        .replace(" (partial-inline)", "");
    let rows = top
        .lines()
        .skip_while(|line| !line.contains("flat%"))
        .skip(1)
        .map(|line| Vec::from_iter(line.split_whitespace()));
    assert!(top.contains("main.spin"), "{top}");
    for row in rows {
        let name = row[5..].join(" ");
        let counts =
            [ours.count(|stack| stack.last() == Some(&name)), ours.count(|stack| stack.contains(&name))];
        assert_eq!(counts.map(|count| count.to_string()), [row[0], row[3]], "{name}");
    }
    assert_in_order(
        &succeed(&mut report(&file, &["--match", r"http\.route=/pay"])),
        &["main.spin", "  line", "busy.go:"],
    );
}

fn perf_record(folder: &Path, program: &mut Command, options: &[&str]) -> PathBuf {
    let (target, file) = (Running::ready(program), folder.join("perf.data"));
    let mut perf = Command::new("perf");
    perf.args(["record", "-N", "-e", "task-clock:u", "-F", "999", "-D", "1", "-p", &target.pid(), "-o"])
        .arg(&file);
    let recorder = Running::start(perf.args(options));
    recorder.wait_for_message("Events enabled");
    let end = target.user_time() + Duration::from_millis(300);
    wait_until("the target has run for long enough", || target.user_time() >= end);
    recorder.signal(SIGINT);
    recorder.finish();
    file
}

#[test]
#[ignore = "needs perf"]
fn perf_events_in_a_file_have_the_stacks_of_perf_script_or_longer_ones() {
    let folder = tempfile::tempdir().unwrap();
    // With no debug information, a frame is a symbol to both.
    let program = folder.path().join("nested");
    succeed(
        Command::new("strip")
            .arg("-g")
            .arg(fixture(Build::Release, "nested", "").get_program())
            .arg("-o")
            .arg(&program),
    );
    let file = perf_record(folder.path(), Command::new(&program).arg("switch"), &["--call-graph", "dwarf"]);
    let script =
        succeed(Command::new("perf").args(["script", "--no-inline", "-F", "ip,sym", "-i"]).arg(&file));
    // Both shorten a name to its letters, as they demangle differently.
    let letters = |name: &str| {
        String::from_iter(
            name.split('@')
                .next()
                .unwrap()
                .rsplit("::")
                .next()
                .unwrap()
                .chars()
                .filter(char::is_ascii_alphabetic),
        )
    };
    let mut theirs: BTreeMap<Vec<String>, u64> = BTreeMap::new();
    for sample in script.split("\n\n").filter(|sample| !sample.trim().is_empty()) {
        let names = sample.trim().lines().map(|line| line.trim().split_once(' ').unwrap().1);
        *theirs.entry(names.take_while(|name| *name != "[unknown]").map(letters).collect()).or_default() += 1;
    }
    let ours = folded(&file, &[]);
    assert_eq!(ours.count(|_| true), theirs.values().sum::<u64>());
    for stack in theirs.keys() {
        let extends = |ours: &[String]| {
            Vec::from_iter(ours.iter().rev().filter(|it| !it.starts_with('[')).map(|it| letters(it)))
                .starts_with(stack)
        };
        let expected: u64 =
            theirs.iter().filter(|(other, _)| other.starts_with(stack)).map(|(_, count)| count).sum();
        assert!(ours.count(extends) >= expected, "{expected} of {stack:?}: {ours:#?}");
    }
    let marked = ours.count(|stack| stack.starts_with(&["[truncated]".into(), "[fiber]".into()]));
    assert!(
        marked * 3 >= ours.count(|_| true) && ours.messages.contains("end at the base of a fiber"),
        "{ours:#?}"
    );

    fs::copy("/bin/true", &program).unwrap();
    assert!(folded(&file, &[]).messages.contains("nested is gone or has changed"));
}

#[test]
#[ignore = "needs perf"]
fn perf_events_in_a_damaged_file_give_an_error_or_a_warning_and_no_crash() {
    let folder = tempfile::tempdir().unwrap();
    let file = perf_record(folder.path(), &mut fixture(Build::Stripped, "nested", "switch"), &[]);
    assert!(folded(&file, &[]).messages.contains("have no stack"));
    let (whole, mut random) = (fs::read(&file).unwrap(), fastrand::Rng::with_seed(29));
    for round in 0..60 {
        let mut bytes = whole.clone();
        for _ in 0..1 + round / 4 {
            let at = random.usize(..if round % 2 == 0 { 512 } else { bytes.len() });
            bytes[at] = random.u8(..);
        }
        bytes.truncate(if round % 10 == 0 { random.usize(..whole.len()) } else { whole.len() });
        fs::write(&file, bytes).unwrap();
        let output = finish(&mut report(&file, &[]));
        assert!(matches!(output.status.code(), Some(0 | 2)), "{round}: {}", stderr(&output));
    }

    // The first record of a mapping claims a build id of 255 bytes.
    const MMAP2: u8 = 10;
    let mut bytes = whole;
    let mut record = usize::from_le_bytes(bytes[40..48].try_into().unwrap());
    while bytes[record] != MMAP2 {
        record += usize::from(u16::from_le_bytes([bytes[record + 6], bytes[record + 7]]));
    }
    (bytes[record + 5], bytes[record + 40]) = (0x40, 255);
    fs::write(&file, bytes).unwrap();
    assert!(folded(&file, &[]).count(|_| true) > 0);
}
