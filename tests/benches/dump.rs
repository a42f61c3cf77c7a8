//! `dump` of an ordinary process beside eu-stack, and of many fibers beside Go and a bare read.

use std::process::{Command, Stdio};
use std::time::Instant;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::Target;
use nix::libc;
use nix::sys::uio::RemoteIoVec;

fn main() {
    if is_picked("dump ordinary") {
        ordinary();
    }
    if is_picked("dump many") {
        many();
    }
    if is_picked("dump boost") {
        boost();
    }
    if is_picked("dump tokio") {
        tokio();
    }
    if is_picked("dump go") {
        go();
    }
    if is_picked("dump leaks") {
        leaks();
    }
    if is_picked("dump sockets") {
        sockets();
    }
}

/// The seconds that a command takes, and the most MiB that it holds.
#[expect(clippy::zombie_processes, reason = "`wait4` collects it")]
fn measure(command: &mut Command) -> (f64, f64) {
    let start = Instant::now();
    let child = command.stdout(Stdio::null()).spawn().expect("it is installed");
    // SAFETY: zeroes are a valid `rusage`, and the child is ours.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
        libc::wait4(child.id().cast_signed(), &mut status, 0, &mut usage);
        (status, usage)
    };
    assert_eq!(status, 0);
    (start.elapsed().as_secs_f64(), usage.ru_maxrss as f64 / 1024.0)
}

/// Without `--blocking`, a large process whose threads all sleep is not stopped at all.
fn pause(target: &Running) -> f64 {
    let dump = succeed(fiberscope_optimised().args(["dump", "--json", "--blocking", &target.pid()]));
    let dump: serde_json::Value = serde_json::from_str(&dump).expect("it is JSON");
    dump["pause_ms"].as_f64().expect("a dump has it")
}

fn ordinary() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let mut in_c = Command::new(compile(folder.path(), "threads.c", &["-g"]));
    in_c.arg("10");
    println!("\n| Process | Ours | `eu-stack -s -i` | Ratio | Our pause |\n|---|--:|--:|--:|--:|");
    for (name, mut command) in
        [("C, 10 threads", in_c), ("Rust, 1 thread", fixture(Build::Release, "parked", "0"))]
    {
        let target = Running::asleep(&mut command);
        let round = |_| {
            let ours = measure(fiberscope_optimised().args(["dump", "--full", &target.pid()])).0;
            [
                ours * 1000.0,
                measure(Command::new("eu-stack").args(["-s", "-i", "-p", &target.pid()])).0 * 1000.0,
                pause(&target),
            ]
        };
        let rounds: Vec<[f64; 3]> = (0..15).map(round).collect();
        let [ours, theirs, pause] = [0, 1, 2].map(|index| median(rounds.iter().map(|round| round[index])));
        println!("| {name} | {ours:.0} ms | {theirs:.0} ms | {:.2} | {pause:.1} ms |", ours / theirs);
    }
}

/// Each program with 10,000 tasks that wait on sockets, beside itself with as many that wait on a channel or a timer.
fn sockets() {
    const COUNT: &str = "10000";
    println!(
        "\n| 10,000 of | Without sockets | With | Ratio | Pause without | With |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, program) in
        [("Goroutines", on_go(GoBuild::Pure)), ("tokio's tasks", on_tokio(TokioBuild::Release))]
    {
        let upstream = Upstream::start(Manner::Healthy);
        let address = upstream.address.to_string();
        let targets = ["", &address]
            .map(|address| Running::asleep(Command::new(&program).args(["clients", address, COUNT])));
        assert!(
            dump_json_optimised(&targets[1])
                .to_string()
                .contains(&format!(r#"{{"count":{COUNT},"name":"{address}"}}"#))
        );
        let round = |_| {
            let [without, with] =
                [0, 1].map(|index| measure(fiberscope_optimised().args(["dump", &targets[index].pid()])).0);
            [without * 1000.0, with * 1000.0, with / without, pause(&targets[0]), pause(&targets[1])]
        };
        let rounds: Vec<[f64; 5]> = (0..21).map(round).collect();
        let [without, with, ratio, short, long] =
            [0, 1, 2, 3, 4].map(|index| median(rounds.iter().map(|round| round[index])));
        println!("| {name} | {without:.0} ms | {with:.0} ms | {ratio:.2} | {short:.1} ms | {long:.1} ms |");
    }
}

/// How long Go takes to write its grouped profile of this many goroutines.
fn seconds_for_profile(count: &str) -> f64 {
    median(succeed(Command::new(peer("goroutines")).arg(count)).lines().filter_map(|line| line.parse().ok()))
}

fn go() {
    println!(
        "\n| Goroutines | `dump` | Go's profile | Ratio | Pause | Our memory |\n|--:|--:|--:|--:|--:|--:|"
    );
    for count in ["100000", "1000000"] {
        let theirs = seconds_for_profile(count);
        let (target, truth) = Truth::asleep(Command::new(on_go(GoBuild::Pure)).args(["crowd", count]));
        truth.assert_is(&dump_json_optimised(&target), 0);
        let round = |_| {
            let (time, memory) = measure(fiberscope_optimised().args(["dump", &target.pid()]));
            [time, memory, pause(&target) / 1000.0]
        };
        let rounds: Vec<[f64; 3]> = (0..5).map(round).collect();
        let [time, memory, pause] = [0, 1, 2].map(|index| median(rounds.iter().map(|round| round[index])));
        println!(
            "| {count} | {time:.2} s | {theirs:.2} s | {:.2} | {pause:.2} s | {memory:.0} MiB |",
            time / theirs
        );
    }
}

fn leaks() {
    println!(
        "\n| A GiB of | Resident | `--leaks` | Our memory | Pause | Bare read | Ratio |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for shape in ["cache", "graph"] {
        let target = Running::asleep(Command::new(on_go(GoBuild::Pure)).args(["heap", shape]));
        let resident = resident_memory(&target);
        let arguments = ["dump", "--leaks", "--blocking", "--json", &target.pid()];
        let dump: serde_json::Value =
            serde_json::from_str(&succeed(fiberscope_optimised().args(arguments))).expect("it is JSON");
        assert!(dump["continuations"][0]["leaked"] == true && counts(&dump)[0] == 1000, "{dump}");
        let (time, memory) = measure(fiberscope_optimised().args(arguments));
        let pause = dump["pause_ms"].as_f64().expect("a dump has it") / 1000.0;
        let (size, bare) =
            (resident.iter().map(|run| run.len).sum::<usize>() >> 20, time_to_read(&target, &resident));
        println!(
            "| {shape} | {size} MiB | {time:.1} s | {memory:.0} MiB | {pause:.2} s | {:.2} s | {:.1} |",
            bare.as_secs_f64(),
            pause / bare.as_secs_f64()
        );
    }
}

fn many() {
    println!(
        "\n| `parked` | `dump` | Go's profile | Ratio | Pause | Bare read | Ratio | Memory |\n|--:|--:|--:|--:|--:|--:|--:|--:|"
    );
    for count in ["100000", "300000", "1000000"] {
        let go = seconds_for_profile(count);
        let target = Running::asleep(&mut fixture(Build::Release, "parked", count));
        let runs: Vec<(f64, f64)> =
            (0..5).map(|_| measure(fiberscope_optimised().args(["dump", &target.pid()]))).collect();
        let (time, memory) = (median(runs.iter().map(|run| run.0)), median(runs.iter().map(|run| run.1)));

        let snapshot = Target::process(target.pid().parse().expect("it is a number"), &Default::default())
            .and_then(|mut target| target.snapshot());
        let groups = snapshot.expect("it is our child").groups;
        let bases = groups.iter().flat_map(|group| group.members()).map(|fibers| fibers[0].base as usize);
        let mut stacks: Vec<RemoteIoVec> =
            bases.map(|base| RemoteIoVec { base: base - 256, len: 512 }).collect();
        stacks.sort_unstable_by_key(|range| range.base);
        drop(groups);
        let rounds: Vec<[f64; 2]> =
            (0..5).map(|_| [pause(&target) / 1000.0, time_to_read(&target, &stacks).as_secs_f64()]).collect();
        let [pause, bare] = [0, 1].map(|index| median(rounds.iter().map(|round| round[index])));
        println!(
            "| {count} | {time:.2} s | {go:.2} s | {:.2} | {pause:.2} s | {bare:.2} s | {:.2} | {memory:.0} MiB |",
            time / go,
            pause / bare
        );
    }
}

fn boost() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let (program, stripped) = (on_boost(BoostBuild::Optimised, "boost.cc"), folder.path().join("stripped"));
    succeed(Command::new("strip").arg(&program).arg("-o").arg(&stripped));
    println!(
        "\n| 10,000 of | Resident | Bare read | Pause | Ratio | `dump`, stripped | Ratio | With source lines | Ratio |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for (library, title) in [("fiber", "`fiber`"), ("scheduler", "Boost.Fiber"), ("asio", "Asio's `spawn`")] {
        let [(with_lines, _), (target, truth)] =
            [&program, &stripped].map(|program| Truth::of(Command::new(program).args([library, "10000"])));
        assert_eq!(counts(&dump_json_optimised(&target)).iter().sum::<u64>(), truth.total());
        let resident = resident_memory(&target);
        let time =
            |target: &Running| measure(fiberscope_optimised().args(["dump", &target.pid()])).0 * 1000.0;
        let round = |_| {
            [
                time_to_read(&target, &resident).as_secs_f64() * 1000.0,
                pause(&target),
                time(&target),
                time(&with_lines),
            ]
        };
        let rounds: Vec<[f64; 4]> = (0..9).map(round).collect();
        let [bare, ours @ ..] = [0, 1, 2, 3].map(|index| median(rounds.iter().map(|round| round[index])));
        let ours = ours.map(|time| format!("{time:.0} ms | {:.2}", time / bare)).join(" | ");
        println!(
            "| {title} | {} MiB | {bare:.0} ms | {ours} |",
            resident.iter().map(|run| run.len).sum::<usize>() >> 20
        );
    }
}

fn tokio() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let (program, stripped) = (on_tokio(TokioBuild::Release), folder.path().join("stripped"));
    succeed(Command::new("strip").arg(&program).arg("-o").arg(&stripped));
    println!(
        "\n| 100,000 tasks | Resident | `dump` | Our memory | Pause | Bare read | Ratio |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (title, program) in [("With types", program), ("Stripped", stripped)] {
        let (target, truth) = Truth::asleep(Command::new(program).args(["crowd", "100000"]));
        assert_eq!(counts(&dump_json_optimised(&target)).iter().sum::<u64>(), truth.total());
        let resident = resident_memory(&target);
        let round = |_| {
            let (time, memory) =
                measure(fiberscope_optimised().args(["dump", &target.pid()]).stderr(Stdio::null()));
            [time, memory, pause(&target), time_to_read(&target, &resident).as_secs_f64() * 1000.0]
        };
        let rounds: Vec<[f64; 4]> = (0..9).map(round).collect();
        let [time, memory, pause, bare] =
            [0, 1, 2, 3].map(|index| median(rounds.iter().map(|round| round[index])));
        let size = resident.iter().map(|run| run.len).sum::<usize>() >> 20;
        println!(
            "| {title} | {size} MiB | {time:.2} s | {memory:.0} MiB | {pause:.0} ms | {bare:.0} ms | {:.1} |",
            pause / bare
        );
    }
}
