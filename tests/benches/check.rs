//! How fast `check` reads code, beside `objdump`, which only decodes and prints it. Run it with `tests/bench`.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use fiberscope_tests::{is_picked, pin_to, succeed};
use fiberscope_unwinder::check::{self, Options};

fn main() {
    if !is_picked("check") {
        return;
    }
    pin_to(0);
    println!("\n| File | Instructions | Each second | Time to that of `objdump -d` |\n|---|--:|--:|--:|");
    let from_gcc = |option: &str| PathBuf::from(succeed(Command::new("g++").arg(option)).trim());
    let rust = std::env::current_exe().unwrap();
    for (name, path) in [
        ("libc", from_gcc("-print-file-name=libc.so.6")),
        ("libstdc++", from_gcc("-print-file-name=libstdc++.so")),
        ("gcc's `cc1plus`", from_gcc("-print-prog-name=cc1plus")),
        ("This benchmark", rust),
    ] {
        let mut instructions = 0;
        let ours = best_of(5, || {
            let report = check::read(&path, &Options::default()).unwrap();
            instructions = report.checked + report.undecided;
        });
        let objdump = best_of(1, || {
            assert!(
                Command::new("objdump")
                    .arg("-d")
                    .arg(&path)
                    .stdout(Stdio::null())
                    .status()
                    .unwrap()
                    .success()
            )
        });
        println!(
            "| {name} | {instructions} | {:.1} million | {:.2} |",
            instructions as f64 / ours / 1e6,
            ours / objdump
        );
    }
}

fn best_of(rounds: usize, mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..rounds).map(time).fold(f64::MAX, f64::min)
}
