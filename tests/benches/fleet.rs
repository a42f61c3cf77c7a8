//! How whole the profiles of builds are, and what `record --all` costs in time and memory.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use fiberscope_tests::*;
use nix::libc::{SIGINT, SIGUSR1};

const INSIDE: &str = "IN_OWN_NAMESPACE";

/// Builds a new program each time, runs it and deletes it, among other short commands.
const CHURN: &str = r#"for n in $(seq 1000000); do
    echo "int main(void) { for (volatile int turn = 0; turn < 30000000 + $n; turn++); }" >p$n.c
    cc -O1 p$n.c -o p$n; ./p$n; rm p$n p$n.c
    ls -lR /usr/include | sort | gzip >/dev/null
    python3 -c 'import json, decimal; sum(range(1000000))'
    sleep 0.2
done"#;

fn main() {
    let folder = tempfile::tempdir().expect("there is a place for files");
    if let Ok(inside) = std::env::var(INSIDE) {
        return if inside == "cost" { cost(folder.path()) } else { memory(folder.path()) };
    }
    if is_picked("fleet builds") {
        builds(folder.path());
    }
    for part in ["cost", "memory"].into_iter().filter(|part| is_picked(&format!("fleet {part}"))) {
        let mut inside = in_own_namespace(r#""$1""#, &fiberscope_optimised());
        let status = inside.arg(std::env::current_exe().expect("it runs")).env(INSIDE, part).status();
        assert!(status.expect("unshare is there").success());
    }
}

fn builds(folder: &Path) {
    let sources = repository().join("fixtures/c");
    let makefile = format!(
        "VPATH = {}\nCXXFLAGS = -O2 -g\nall: boost.o moving_boost.o nested_boost.o awkward.o catching.o",
        sources.display()
    );
    fs::write(folder.join("Makefile"), makefile).expect("there is room");
    let cargo = format!(
        "cargo build -q --locked -p fiberscope-unwinder --target-dir . --manifest-path {:?}",
        repository().join("Cargo.toml")
    );
    println!("\n| Command | Samples | Lost | Whole |\n|---|--:|--:|--:|");
    for (name, script) in [
        ("`make -j2` of five C++ files", "make -j2 >/dev/null"),
        ("`cargo build` of the unwinder and its dependencies", &cargo),
        ("100 runs of gcc", "echo 'int main() {}' >a.c; for _ in $(seq 100); do gcc a.c; done"),
        ("3,000 runs of `true`", "for _ in $(seq 3000); do /bin/true; done"),
    ] {
        let mut command = fiberscope_optimised();
        command
            .current_dir(folder)
            .args(["record", "--engine", "bpf", "-o", "a.folded", "--", "sh", "-ec", script]);
        let output = command.output().expect("it was built");
        assert!(output.status.success(), "{}", stderr(&output));
        let profile = Folded::read(&folder.join("a.folded"), stderr(&output));
        let lost = profile
            .messages
            .rsplit("taken, ")
            .next()
            .and_then(|rest| rest.split(' ').next())
            .unwrap_or_default();
        println!(
            "| {name} | {} | {lost} | {:.1}% |",
            profile.count(|_| true),
            100.0 * (1.0 - profile.share(&["[truncated]"]))
        );
    }
}

fn record_all(folder: &Path) -> Running {
    let recorder = Running::start(
        fiberscope_optimised()
            .current_dir(folder)
            .args(["record", "--all", "--every", "10", "-o", "a.pb.gz"]),
    );
    recorder.wait_for_message("sampling all");
    recorder
}

/// With a target on every processor, whatever time a sampler takes, in the kernel or out of it, is a gap in one of them.
fn cost(folder: &Path) {
    const ROUNDS: usize = 7;
    let program = compile(folder, "gaps.c", &[]);
    let pinned = |processor: usize| {
        Running::ready(Command::new("taskset").args(["-c", &processor.to_string()]).arg(&program))
    };
    let targets = Vec::from_iter((0..thread::available_parallelism().map_or(1, usize::from)).map(pinned));
    let gaps = || {
        let ask = |target: &Running| {
            target.signal(SIGUSR1);
            target.line().parse::<f64>().expect("it prints a number")
        };
        // By then the tables are loaded. A period ends in the time that follows.
        thread::sleep(Duration::from_secs(2));
        targets.iter().for_each(|target| _ = ask(target));
        thread::sleep(Duration::from_secs(10));
        targets.iter().map(ask).sum::<f64>() / targets.len() as f64
    };
    let perf = || {
        let pids = Vec::from_iter(targets.iter().map(Running::pid)).join(",");
        Running::start(
            Command::new("perf")
                .current_dir(folder)
                .args("record -q -e task-clock -F 99 --call-graph dwarf -p".split(' '))
                .arg(pids),
        )
    };
    let under = |recorder: Running| {
        let taken = gaps();
        recorder.signal(SIGINT);
        recorder.finish();
        taken
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| [gaps(), under(record_all(folder)), under(perf())]));
    let [ours, theirs] = [1, 2].map(|index| median(rounds.iter().map(|round| round[index] - round[0])));
    println!(
        "\n| Sampler at 99 Hz | Of the machine |\n|---|--:|\n| `record --all` | {ours:.2}% |\n| `perf record --call-graph dwarf`, with no walk | {theirs:.2}% |"
    );
}

fn memory(folder: &Path) {
    let minutes: u64 =
        std::env::var("MINUTES").map_or(30, |minutes| minutes.parse().expect("it is a number"));
    let recorder = record_all(folder);
    let _churn = Running::start(Command::new("sh").current_dir(folder).args(["-ec", CHURN]));
    let mib = |key: &str| recorder.status(key)[0].parse::<f64>().expect("it is a number") / 1024.0;
    let maps = || {
        let files = fs::read_dir(format!("/proc/{}/fdinfo", recorder.pid())).expect("it is alive").flatten();
        let texts = files
            .filter_map(|file| fs::read_to_string(file.path()).ok())
            .filter(|text| text.contains("map_type:"));
        let bytes = texts
            .filter_map(|text| text.split_once("memlock:")?.1.split_whitespace().next()?.parse::<f64>().ok());
        bytes.sum::<f64>() / f64::from(1 << 20)
    };
    println!(
        "\n| Minute | Processes so far | Resident | Highest so far | In the kernel | Of the machine |\n|--:|--:|--:|--:|--:|--:|"
    );
    for minute in 1..=minutes {
        let before = recorder.processor_time();
        let readings = Vec::from_iter(
            (0..60).map(|_| (thread::sleep(Duration::from_secs(1)), [mib("VmRSS"), maps()]).1),
        );
        let [resident, in_kernel] = [0, 1].map(|index| median(readings.iter().map(|reading| reading[index])));
        let processors = thread::available_parallelism().map_or(1, usize::from) as f64;
        let share = (recorder.processor_time() - before).as_secs_f64() / 0.6 / processors;
        let last_pid = fs::read_to_string("/proc/sys/kernel/ns_last_pid").unwrap_or_default();
        if minute % 5 == 0 || minutes < 10 {
            println!(
                "| {minute} | {} | {resident:.0} MiB | {:.0} MiB | {in_kernel:.0} MiB | {share:.2}% |",
                last_pid.trim(),
                mib("VmHWM")
            );
        }
    }
}
