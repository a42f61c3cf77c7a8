//! C++20's coroutines, against the frames that a program has recorded for itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

const COUNT: u64 = 100;
const BUILDS: [(&str, &str); 4] = [("g++", "-O0"), ("g++", "-O2"), ("clang++", "-O0"), ("clang++", "-O2")];

/// The lines of each chain, innermost first, by the address of its outermost frame. An unstarted chain has none.
type Chains = BTreeMap<u64, Vec<u64>>;

fn start(program: &Path, command: impl FnOnce(&mut Command) -> &mut Command) -> (Running, Chains) {
    let path = program.with_extension("truth");
    let target = Running::asleep(command(Command::new(program).arg(COUNT.to_string()).env("TRUTH", &path)));
    let text = std::fs::read_to_string(path).unwrap();
    let hex = |word: &str| u64::from_str_radix(word, 16).unwrap();
    let rows = text
        .lines()
        .map(|line| Vec::from_iter(line.split(' ')))
        .filter(|row| ["suspended", "unstarted"].contains(&row[1]));
    // Each frame's line and caller.
    let frames: BTreeMap<u64, (u64, u64)> =
        rows.map(|row| (hex(row[0]), (row[2].parse().unwrap(), hex(row[3])))).collect();
    let chain = |&leaf: &u64| {
        let path = Vec::from_iter(std::iter::successors(Some(leaf), |frame| {
            Some(frames[frame].1).filter(|&caller| caller != 0)
        }));
        (*path.last().unwrap(), path.iter().map(|frame| frames[frame].0).filter(|&line| line != 0).collect())
    };
    (
        target,
        frames
            .keys()
            .filter(|&&frame| frames.values().all(|&(_, caller)| caller != frame))
            .map(chain)
            .collect(),
    )
}

fn chains(dump: &Value) -> Chains {
    let chain = |entry: &Value| {
        let frames = entry["frames"].as_array().unwrap().iter().filter(|_| entry["started"] == true);
        (entry["id"].as_u64().unwrap(), frames.map(|frame| frame["line"].as_u64().unwrap_or(0)).collect())
    };
    continuations(dump).iter().map(chain).collect()
}

#[test]
#[ignore = "needs g++ and clang"]
fn chains_and_their_lines_are_exact_and_finished_destroyed_and_running_frames_are_not_listed() {
    for (compiler, level) in BUILDS {
        let folder = tempfile::tempdir().unwrap();
        let (target, truth) =
            start(&compile_with(compiler, folder.path(), "chains.cc", &["-std=c++20", "-g", level]), |it| it);
        assert_eq!(truth.len() as u64, 6 * COUNT);
        let of_core = dump_core(&our_core(&target, folder.path(), &[]).0, &["--each"]);
        for dump in
            [dump_json(&target, &["--each"]), dump_json(&target, &["--each", "--nonblocking"]), of_core]
        {
            assert_eq!((chains(&dump), &dump["warnings"]), (truth.clone(), &json!([])), "{compiler} {level}");
        }
        assert_in_order(
            &dump(&target, &[]),
            &["runs()", "main", "100 tasks", "leaf(int)", "middle(int)", "parked_first()"],
        );
    }
}

#[test]
#[ignore = "needs g++"]
fn a_stripped_program_of_gccs_has_its_chains_without_names() {
    for level in ["-O0", "-O2"] {
        let folder = tempfile::tempdir().unwrap();
        let (target, truth) =
            start(&compile_with("g++", folder.path(), "chains.cc", &["-std=c++20", "-s", level]), |it| it);
        let depths =
            |chains: Chains| Vec::from_iter(chains.into_iter().map(|(root, lines)| (root, lines.len())));
        assert_eq!(depths(chains(&dump_json(&target, &["--each"]))), depths(truth), "{level}");
    }
}

#[test]
#[ignore = "needs g++, clang and jemalloc"]
fn under_another_allocator_gccs_count_is_exact_and_clangs_is_said_to_be_an_upper_bound() {
    for compiler in ["g++", "clang++"] {
        let folder = tempfile::tempdir().unwrap();
        let program = compile_with(compiler, folder.path(), "chains.cc", &["-std=c++20", "-g"]);
        let (target, truth) = start(&program, |it| it.env("LD_PRELOAD", "libjemalloc.so.2"));
        let dump = dump_json(&target, &["--each"]);
        if compiler == "g++" {
            assert_eq!((chains(&dump), &dump["warnings"]), (truth, &json!([])));
        } else {
            assert!(continuations(&dump).len() >= truth.len());
            assert_in_order(&dump["warnings"].to_string(), &["upper bound"]);
        }
    }
}

#[test]
#[ignore = "needs g++ and Boost"]
fn asios_chains_are_exact() {
    let line = |text: &str| json!(line_with("fixtures/c/asio_chains.cc", text));
    for level in ["-O0", "-O2"] {
        let folder = tempfile::tempdir().unwrap();
        let program = compile_with("g++", folder.path(), "asio_chains.cc", &["-std=c++20", "-g", level]);
        let dump = dump_json(&Running::asleep(Command::new(program).arg(COUNT.to_string())), &[]);
        assert_eq!((counts(&dump), &dump["warnings"]), (vec![COUNT; 2], &json!([])), "{level}");
        for (entry, function) in ["parked_first()", "parked_second()"]
            .map(|it| (continuations(&dump).iter().find(|entry| functions(entry).contains(&it)), it))
        {
            let frames = entry.unwrap()["frames"].as_array().unwrap();
            assert_eq!(
                [&frames[1]["line"], &frames[2]["line"]],
                [&line("async_wait(asio::use_awaitable)"), &line(&format!("wait of {function}"))]
            );
            assert!(frames.len() == 4 && frames.iter().all(|frame| frame["line"].is_u64()), "{frames:?}");
        }
    }
}
