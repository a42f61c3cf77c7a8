//! What sampling costs a target, and how soon the picture is there, beside perf.

use std::io::BufReader;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fiberscope_tests::*;
use inferno::collapse::Collapse;
use nix::libc::{SIGINT, SIGUSR1};

fn main() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    if is_picked("sampling overhead") {
        overhead(folder.path());
    }
    if is_picked("sampling finish") {
        finish_times(folder.path());
    }
}

fn ours(folder: &Path, target: &Running, engine: &str, frequency: &str) -> Running {
    let mut command = fiberscope_optimised();
    let recorder = Running::start(command.current_dir(folder).args([
        "record",
        "--engine",
        engine,
        "-F",
        frequency,
        "-p",
        &target.pid(),
    ]));
    recorder.wait_for_message("sampling process");
    recorder
}

fn perf(folder: &Path, target: &Running) -> Running {
    let mut command = Command::new("perf");
    command.current_dir(folder).args([
        "record",
        "-e",
        "task-clock",
        "-F",
        "999",
        "--call-graph",
        "dwarf",
        "-D",
        "1",
    ]);
    let recorder = Running::start(command.args(["-o", "perf.data", "-p", &target.pid()]));
    recorder.wait_for_message("Events enabled");
    recorder
}

fn stop(recorder: Running) {
    recorder.signal(SIGINT);
    recorder.finish();
}

fn overhead(folder: &Path) {
    const ROUNDS: usize = 9;
    let program = compile(folder, "gaps.c", &[]);
    fiberscope_optimised();
    pin_to(1);
    let target = Running::ready(&mut Command::new(program));
    pin_to(0);
    let gaps = || {
        let ask = || {
            target.signal(SIGUSR1);
            target.line().parse::<f64>().expect("it prints a number")
        };
        std::thread::sleep(Duration::from_millis(300));
        ask();
        std::thread::sleep(Duration::from_secs(2));
        ask()
    };
    let samplers: [(&str, &dyn Fn() -> Running); 4] = [
        ("`perf record --call-graph dwarf`, 999 Hz", &|| perf(folder, &target)),
        ("`bpf`, 999 Hz", &|| ours(folder, &target, "bpf", "999")),
        ("`ptrace`, 99 Hz", &|| ours(folder, &target, "ptrace", "99")),
        ("`ptrace`, 999 Hz", &|| ours(folder, &target, "ptrace", "999")),
    ];
    let round = |_| {
        let alone = gaps();
        samplers.map(|(_, start)| {
            let (recorder, sampled) = (start(), gaps());
            stop(recorder);
            sampled - alone
        })
    };
    let rounds: Vec<[f64; 4]> = (0..ROUNDS).map(round).collect();
    println!("\n| Sampler | Time taken from the target | Points above perf |\n|---|--:|--:|");
    for (index, (name, _)) in samplers.iter().enumerate() {
        let [taken, above] =
            [0.0, 1.0].map(|of_perf| median(rounds.iter().map(|round| round[index] - of_perf * round[0])));
        println!("| {name} | {taken:.2}% | {above:+.2} |");
    }
}

fn finish_times(folder: &Path) {
    println!("\n| 10 s at 999 Hz of | Ours | `perf script` into inferno | Times faster |\n|---|--:|--:|--:|");
    let targets = [
        ("`nested switch`", fixture(Build::Release, "nested", "switch")),
        ("`gaps`", Command::new(compile(folder, "gaps.c", &["-g"]))),
    ];
    for (name, mut command) in targets {
        let target = Running::ready(&mut command);
        let recorder = ours(folder, &target, "bpf", "999");
        std::thread::sleep(Duration::from_secs(10));
        let start = Instant::now();
        recorder.signal(SIGINT);
        recorder.wait_for_message("wrote");
        let our_time = start.elapsed().as_secs_f64();
        recorder.finish();

        let recorder = perf(folder, &target);
        std::thread::sleep(Duration::from_secs(10));
        stop(recorder);
        let start = Instant::now();
        draw_with_perf(folder).expect("perf and inferno work");
        let their_time = start.elapsed().as_secs_f64();
        println!(
            "| {name} | {:.0} ms | {:.0} ms | {:.0} |",
            our_time * 1000.0,
            their_time * 1000.0,
            their_time / our_time
        );
    }
}

fn draw_with_perf(folder: &Path) -> std::io::Result<()> {
    let mut perf = Command::new("perf");
    let mut script = perf
        .current_dir(folder)
        .args(["script", "-i", "perf.data"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let mut folded: Vec<u8> = Vec::new();
    inferno::collapse::perf::Folder::default()
        .collapse(BufReader::new(script.stdout.take().expect("it is piped")), &mut folded)?;
    script.wait()?;
    inferno::flamegraph::from_reader(
        &mut Default::default(),
        &folded[..],
        std::fs::File::create(folder.join("perf.svg"))?,
    )
}
