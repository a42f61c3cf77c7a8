//! `check` notices each directive that is removed or shifted, if that changes a rule.
//!
//! `readelf` is the judge of whether it does.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;

use crate::stubs::stubs_in;

/// Each rule at each address, less the sizes of the FDEs.
fn rules(program: &Path) -> String {
    let table = stdout(&finish(Command::new("readelf").arg("-wF").arg(program)));
    let mut rows: Vec<Vec<&str>> = table
        .lines()
        .filter(|line| !line.contains(" FDE "))
        .map(|line| line.split_whitespace().collect())
        .collect();
    rows.dedup_by(|row, before| row.get(1..) == before.get(1..));
    format!("{rows:?}")
}

fn is_caught(report: &serde_json::Value) -> bool {
    report["faults"].as_array().unwrap().len() == 1
}

#[test]
fn every_mutant_of_the_assembly_fixture_is_caught_once_by_both_methods() {
    let folder = tempfile::tempdir().unwrap();
    let source = fs::read_to_string(repository().join("fixtures/c/frames.s")).unwrap();
    let lines: Vec<String> = source.lines().map(String::from).collect();
    let program = folder.path().join("mutant");
    let build = |lines: &[String]| {
        fs::write(program.with_extension("s"), lines.join("\n") + "\n").unwrap();
        finish(Command::new("cc").arg(program.with_extension("s")).arg("-o").arg(&program))
            .status
            .success()
            .then(|| rules(&program))
    };
    let check_both = || {
        [
            check_file(&program, &[]),
            check_run(&Command::new(&program), &["--only", "^(leaf|pushes|aligns|two_exits|main)$"]),
        ]
    };
    let original = build(&lines).unwrap();
    assert!(
        check_both()
            .iter()
            .all(|report| report["faults"] == serde_json::json!([])
                && report["unrun"] == serde_json::json!([]))
    );

    let is_directive = |line: &String| line.trim().starts_with(".cfi_") && !line.contains("proc");
    let mut tried = 0;
    for at in (0..lines.len()).filter(|&at| is_directive(&lines[at])) {
        let edit = |edit: &dyn Fn(&mut Vec<String>)| {
            let mut mutant = lines.clone();
            edit(&mut mutant);
            mutant
        };
        let mut mutants = vec![edit(&|lines| drop(lines.remove(at)))];
        if let Some((start, Ok(number))) =
            lines[at].rsplit_once(' ').map(|(start, last)| (start, last.parse::<i64>()))
        {
            mutants.extend(
                [8, -8].map(|shift| edit(&|lines| lines[at] = format!("{start} {}", number + shift))),
            );
        }
        // The others stay true if they move by one instruction.
        if lines[at].contains(".cfi_def_cfa_offset") || lines[at].contains(".cfi_def_cfa ") {
            let next = at + 1 + lines[at + 1..].iter().position(|line| !is_directive(line)).unwrap();
            mutants.extend([
                edit(&|lines| lines[at..=next].rotate_left(1)),
                edit(&|lines| lines.swap(at - 1, at)),
            ]);
        }
        for mutant in mutants.iter().filter(|mutant| build(mutant).is_some_and(|rules| rules != original)) {
            let reports = check_both();
            assert!(
                reports.iter().all(is_caught),
                "line {}:\n{}\n{reports:#?}",
                at + 1,
                mutant[at - 2..at + 3].join("\n")
            );
            tried += 1;
        }
    }
    assert!(tried > 70, "{tried}");
}

/// Where each directive of the FDE for `function` is in the file, and where its operands are.
fn directives(program: &Path, bytes: &[u8], function: &Range<u64>) -> Vec<(Range<usize>, Vec<usize>)> {
    let hex = |text: &str| usize::from_str_radix(text, 16).unwrap();
    let sections = succeed(Command::new("readelf").arg("-SW").arg(program));
    let section = hex(sections.split_once(" .eh_frame ").unwrap().1.split_whitespace().nth(2).unwrap());
    let frames = succeed(Command::new("readelf").arg("-wf").arg(program));
    let fde: Vec<&str> = frames
        .lines()
        .find(|line| line.contains(&format!("pc={:016x}", function.start)))
        .unwrap()
        .split(' ')
        .collect();
    // After the length come the CIE, the start, the size and an empty augmentation.
    let (mut at, end) = (section + hex(fde[0]) + 17, section + hex(fde[0]) + 4 + hex(fde[1]));
    let mut found = Vec::new();
    while at < end {
        // Every operand in the stubs fits in one byte.
        let (len, operands) = match bytes[at] {
            0x00 | 0x40..=0x7f => (0, vec![]),
            0x0e | 0x80..=0xbf => (2, vec![at + 1]),
            0x07 | 0x0d => (2, vec![]),
            0x09 => (3, vec![]),
            0x0c => (3, vec![at + 2]),
            0x0f => (2 + usize::from(bytes[at + 1]), [3, 6, 9, 12].map(|offset| at + offset).into()),
            other => panic!("teach this test about CFA instruction {other:#x}"),
        };
        found.extend((len > 0).then_some((at..at + len, operands)));
        at += len.max(1);
    }
    found
}

/// Rebuilding for each would be slow, so the directives are changed in the linked file.
#[test]
fn every_mutant_of_the_runtimes_stubs_is_caught() {
    let folder = tempfile::tempdir().unwrap();
    let (program, mutant) = (fixture(Build::Release, "switches", ""), folder.path().join("switches"));
    succeed(Command::new("strip").arg("-g").arg(program.get_program()).arg("-o").arg(&mutant));
    let (bytes, original) = (fs::read(&mutant).unwrap(), rules(&mutant));
    let (mut tried, mut survivors) = (0, Vec::new());
    for (stub, range) in stubs_in(&program) {
        fs::write(&mutant, &bytes).unwrap();
        for (directive, operands) in directives(&mutant, &bytes, &range) {
            for shifted in [None].into_iter().chain(operands.into_iter().map(Some)) {
                let mut changed = bytes.clone();
                match shifted {
                    None => changed[directive.clone()].fill(0),
                    // The slot of a register is counted in words.
                    Some(at) => changed[at] += if bytes[directive.start] >= 0x80 { 1 } else { 8 },
                }
                fs::write(&mutant, &changed).unwrap();
                if rules(&mutant) != original {
                    tried += 1;
                    if tried % 4 != 0 && std::env::var_os("EVERY_MUTANT").is_none() {
                        continue;
                    }
                    let report = check_run(
                        &Command::new(&mutant),
                        &["--only", "switch|fiberscope_runtime|call_once|do_call"],
                    );
                    if !report["faults"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .any(|fault| fault["function"].as_str().unwrap().ends_with(stub))
                    {
                        survivors.push(format!(
                            "{stub} {:02x?} to {:02x?}",
                            &bytes[directive.clone()],
                            &changed[directive.clone()]
                        ));
                    }
                }
            }
        }
    }
    assert!(survivors.is_empty() && tried > 100, "of {tried}: {survivors:#?}");
}
