//! `dump` of an ordinary process beside eu-stack, and of many fibers beside Go and a bare read.

use std::process::Command;

use fiberscope_tests::*;
use fiberscope_unwinder::snapshot::Target;
use nix::sys::uio::RemoteIoVec;

fn main() {
    run_picked(&[
        ("dump ordinary", ordinary),
        ("dump many", many),
        ("dump boost", boost),
        ("dump tokio", tokio),
        ("dump go", go),
        ("dump leaks", leaks),
        ("dump sockets", sockets),
        ("dump python", python),
    ]);
}

/// Without `--blocking`, a large process whose threads all sleep is not stopped at all.
fn pause(target: &Running) -> f64 {
    pause_with(target, &["--blocking"])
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
        let [ours, theirs, pause] = medians(15, || {
            let ours = measure(fiberscope_optimised().args(["dump", "--full", &target.pid()])).seconds;
            [
                ours * 1000.0,
                measure(Command::new("eu-stack").args(["-s", "-i", "-p", &target.pid()])).seconds * 1000.0,
                pause(&target),
            ]
        });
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
        let [without, with, ratio, short, long] = medians(21, || {
            let [without, with] = [0, 1]
                .map(|index| measure(fiberscope_optimised().args(["dump", &targets[index].pid()])).seconds);
            [without * 1000.0, with * 1000.0, with / without, pause(&targets[0]), pause(&targets[1])]
        });
        println!("| {name} | {without:.0} ms | {with:.0} ms | {ratio:.2} | {short:.1} ms | {long:.1} ms |");
    }
}

/// How long Go takes to write its grouped profile of this many goroutines.
fn seconds_for_profile(count: &str) -> f64 {
    median(succeed(Command::new(peer("goroutines")).arg(count)).lines().filter_map(|line| line.parse().ok()))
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
        let Cost { seconds: time, mebibytes: memory, .. } = measure(fiberscope_optimised().args(arguments));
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

/// The tops of the target's stacks, at `below` bytes under each fiber's base.
fn stacks(target: &Running, below: usize) -> Vec<RemoteIoVec> {
    let snapshot = Target::process(target.pid().parse().expect("it is a number"), &Default::default())
        .and_then(|mut target| target.snapshot());
    let groups = snapshot.expect("it is our child").groups;
    let bases = groups.iter().flat_map(|group| group.members()).map(|fibers| fibers[0].base as usize);
    let mut stacks = Vec::from_iter(bases.map(|base| RemoteIoVec { base: base - below, len: 512 }));
    stacks.sort_unstable_by_key(|range| range.base);
    stacks
}

fn crowds(title: &str, start: impl Fn(&str) -> Running, below_base: usize) {
    println!(
        "\n| {title} | `dump` | Go's profile | Ratio | Pause | Bare read | Ratio | Our memory |\n|--:|--:|--:|--:|--:|--:|--:|--:|"
    );
    for count in ["100000", "1000000"] {
        let (go, target) = (seconds_for_profile(count), start(count));
        let stacks = stacks(&target, below_base);
        let [time, memory, pause, bare] = medians(5, || {
            let cost = measure(fiberscope_optimised().args(["dump", &target.pid()]));
            [
                cost.seconds,
                cost.mebibytes,
                pause(&target) / 1000.0,
                time_to_read(&target, &stacks).as_secs_f64(),
            ]
        });
        println!(
            "| {count} | {time:.2} s | {go:.2} s | {:.2} | {pause:.2} s | {bare:.2} s | {:.2} | {memory:.0} MiB |",
            time / go,
            pause / bare
        );
    }
}

fn many() {
    crowds("Our fibers", |count| Running::asleep(&mut fixture(Build::Release, "parked", count)), 256);
}

fn go() {
    let start = |count: &str| {
        let (target, truth) = Truth::asleep(Command::new(on_go(GoBuild::Pure)).args(["crowd", count]));
        truth.assert_is(&dump_json_optimised(&target), 0);
        target
    };
    crowds("Goroutines", start, 512);
}

/// Python's own tool lists half as many tasks, since it fails at 100,000.
fn python() {
    let start = |count: &str| {
        let mut python = Command::new(peer("python"));
        Running::asleep(python.arg("-B").arg(repository().join("fixtures/python/tasks.py")).arg(count))
    };
    // Each round of the fixture parks ten tasks.
    let (half, target) = (start("5000"), start("10000"));
    assert!(counts(&dump_json_optimised(&target)).iter().sum::<u64>() >= 100_000);
    let (resident, mut theirs) = (resident_memory(&target), Command::new(peer("python")));
    theirs.args(["-m", "asyncio", "ps", &half.pid()]);
    let [theirs] = medians(3, || [measure(&theirs).seconds]);
    let [ours, memory, pause, bare] = medians(9, || {
        let cost = measure(fiberscope_optimised().args(["dump", &target.pid()]));
        [
            cost.seconds,
            cost.mebibytes,
            pause(&target),
            time_to_read(&target, &resident).as_secs_f64() * 1000.0,
        ]
    });
    println!(
        "\n| `dump` of 100,000 tasks | `asyncio ps` of 50,000 | Times faster | Our memory | Pause | Bare read | Ratio |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    println!(
        "| {ours:.2} s | {theirs:.2} s | {:.1} | {memory:.0} MiB | {pause:.0} ms | {bare:.0} ms | {:.2} |",
        theirs / ours,
        pause / bare
    );
}

fn boost() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let program = on_boost(BoostBuild::Optimised, "boost.cc");
    let stripped = strip(&program, folder.path());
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
            |target: &Running| measure(fiberscope_optimised().args(["dump", &target.pid()])).seconds * 1000.0;
        let [bare, ours @ ..] = medians(9, || {
            [
                time_to_read(&target, &resident).as_secs_f64() * 1000.0,
                pause(&target),
                time(&target),
                time(&with_lines),
            ]
        });
        let ours = ours.map(|time| format!("{time:.0} ms | {:.2}", time / bare)).join(" | ");
        println!(
            "| {title} | {} MiB | {bare:.0} ms | {ours} |",
            resident.iter().map(|run| run.len).sum::<usize>() >> 20
        );
    }
}

fn tokio() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    let program = on_tokio(TokioBuild::Release);
    let stripped = strip(&program, folder.path());
    println!(
        "\n| 100,000 tasks | Resident | `dump` | Our memory | Pause | Bare read | Ratio |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (title, program) in [("With types", program), ("Stripped", stripped)] {
        let (target, truth) = Truth::asleep(Command::new(program).args(["crowd", "100000"]));
        assert_eq!(counts(&dump_json_optimised(&target)).iter().sum::<u64>(), truth.total());
        let resident = resident_memory(&target);
        let [time, memory, pause, bare] = medians(9, || {
            let Cost { seconds: time, mebibytes: memory, .. } =
                measure(fiberscope_optimised().args(["dump", &target.pid()]));
            [time, memory, pause(&target), time_to_read(&target, &resident).as_secs_f64() * 1000.0]
        });
        let size = resident.iter().map(|run| run.len).sum::<usize>() >> 20;
        println!(
            "| {title} | {size} MiB | {time:.2} s | {memory:.0} MiB | {pause:.0} ms | {bare:.0} ms | {:.1} |",
            pause / bare
        );
    }
}
