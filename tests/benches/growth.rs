//! How the cost of a dump grows: with data that has no task in it, with tasks, and with distinct stacks.

use std::process::Command;

use fiberscope_tests::*;

fn main() {
    run_picked(&[
        ("growth heap", heap),
        ("growth search", search),
        ("growth tasks", tasks),
        ("growth stacks", stacks),
    ]);
}

fn cost_of_dump(target: &Running, options: &[&str]) -> Cost {
    measure(fiberscope_optimised().args(["dump", &target.pid()]).args(options))
}

/// Calls `row` with a title, a tokio program, and whether one of its threads is to keep waking.
fn for_each_tokio(row: impl Fn(&str, &mut Command, bool)) {
    let (folder, typed) =
        (tempfile::tempdir().expect("there is a place for files"), on_tokio(TokioBuild::Release));
    for (build, program) in [("With types", &typed), ("Stripped", &strip(&typed, folder.path()))] {
        for (state, is_ticking) in [("asleep", false), ("awake", true)] {
            row(&format!("{build}, {state}"), &mut Command::new(program), is_ticking);
        }
    }
}

fn heap() {
    println!("\n| 1,000 tokio tasks | Alone | Beside 4 GiB | Ratio | Pause alone | Beside 4 GiB | Ratio |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for_each_tokio(|title, program, is_ticking| {
        program.args(["crowd", "1000"]);
        let [(alone, _), (large, truth)] =
            [0, 4096].map(|size| Truth::of(with_ballast(program, size, is_ticking)));
        truth.assert_has_counts(&dump_json_optimised(&large));
        let [short, long, short_pause, long_pause] = medians(9, || {
            let [short, long] = [&alone, &large].map(|target| cost_of_dump(target, &[]).seconds * 1000.0);
            [short, long, pause_with(&alone, &[]), pause_with(&large, &[])]
        });
        println!(
            "| {title} | {short:.0} ms | {long:.0} ms | {:.2} | {short_pause:.1} ms | {long_pause:.1} ms | {:.2} |",
            long / short,
            long_pause / short_pause
        );
    });
}

/// What 2 GiB of data add to the dump of a program whose memory has to be searched.
fn search() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let command = |program: std::path::PathBuf, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments);
        command
    };
    let tasks = repository().join("fixtures/python/tasks.py").display().to_string();
    let programs = [
        ("Boost", command(on_boost(BoostBuild::Optimised, "boost.cc"), &["fiber", "100"])),
        ("ucontext", command(compile(folder.path(), "ucontext.c", &[]), &["link", "100"])),
        ("C++20", command(compile_with("g++", folder.path(), "chains.cc", &["-std=c++20"]), &["20"])),
        ("asyncio", command(peer("python"), &["-B", &tasks, "10"])),
        ("tokio with a `LocalSet`", command(on_tokio(TokioBuild::Release), &["parked", "3"])),
    ];
    println!(
        "\n| 2 GiB beside | Bare read | Added, to that | If awake | If every fourth word is a pointer | Both |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    for (title, mut program) in programs {
        let figures =
            [(false, false), (true, false), (false, true), (true, true)].map(|(is_ticking, has_pointers)| {
                program.env_clear().envs(has_pointers.then_some(("POINTERS", "1")));
                let [alone, large] = [0, 2048].map(|size| {
                    let target = Running::start(with_ballast(&mut program, size, is_ticking));
                    assert!(target.line().starts_with("ready"));
                    target
                });
                let resident = resident_memory(&large);
                let added = || cost_of_dump(&large, &[]).seconds - cost_of_dump(&alone, &[]).seconds;
                medians(3, || [time_to_read(&large, &resident).as_secs_f64(), added()])
            });
        let ratios = figures.map(|[bare, added]| format!("{:.2}", added / bare)).join(" | ");
        println!("| {title} | {:.2} s | {ratios} |", figures[0][0]);
    }
}

fn tasks() {
    println!("\n| 1,000,000 tokio tasks | Resident | `dump` | Our memory |\n|---|--:|--:|--:|");
    for_each_tokio(|title, program, is_ticking| {
        let (target, _) = Truth::of(with_ballast(program.args(["crowd", "1000000"]), 0, is_ticking));
        let resident = resident_memory(&target).iter().map(|run| run.len).sum::<usize>() >> 20;
        let Cost { seconds, mebibytes, .. } = cost_of_dump(&target, &[]);
        println!("| {title} | {resident} MiB | {seconds:.1} s | {mebibytes:.0} MiB |");
    });
}

fn stacks() {
    let mut target = Running::ready(Command::new(peer("go_distinct")).arg("50000"));
    assert!(counts(&dump_json_optimised(&target)).len() >= 50_000);
    let [plain, nonblocking, theirs] = medians(5, || {
        let [plain, nonblocking] =
            [&[][..], &["--nonblocking"]].map(|it| cost_of_dump(&target, it).processor_seconds);
        [plain, nonblocking, target.ask().parse().expect("it is a number")]
    });
    println!("\n| Go's full dump | `dump` | Ratio | `dump --nonblocking` | Ratio |\n|--:|--:|--:|--:|--:|");
    println!(
        "| {theirs:.2} s | {plain:.2} s | {:.2} | {nonblocking:.2} s | {:.2} |",
        plain / theirs,
        nonblocking / theirs
    );
}
