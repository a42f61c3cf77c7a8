//! OCaml programs: how many samples reach `main` beside perf, and the pause with a large heap.

use std::process::Command;

use fiberscope_tests::*;

fn main() {
    if is_picked("ocaml samples") {
        samples();
    }
    if is_picked("ocaml heap") {
        heaps();
    }
}

fn samples() {
    println!(
        "\n| Under three handlers | `bpf` | `ptrace` | `perf record --call-graph dwarf` |\n|---|--:|--:|--:|"
    );
    let folder = tempfile::tempdir().expect("there is a place for files");
    for mode in ["leaf", "switch", "allocate", "noalloc", "callback"] {
        let target = Running::ready(Command::new(peer("busy")).arg(mode));
        let ours = record_with(fiberscope_optimised(), &target, 3.0, &[]).share(&["main"]);
        let in_kernel = record_in_kernel(&target, 3.0, &[]).share(&["main"]);
        let mut perf = Command::new("perf");
        perf.current_dir(&folder).args([
            "record",
            "-q",
            "-e",
            "task-clock:u",
            "-F",
            "999",
            "--call-graph",
            "dwarf",
        ]);
        succeed(perf.args(["-o", "perf.data", "-p", &target.pid(), "sleep", "2"]));
        let script = succeed(Command::new("perf").current_dir(&folder).args([
            "script",
            "-i",
            "perf.data",
            "--no-inline",
            "-F",
            "ip,sym",
        ]));
        let stacks: Vec<&str> = script.split("\n\n").filter(|stack| !stack.trim().is_empty()).collect();
        let whole = stacks.iter().filter(|stack| stack.lines().any(|frame| frame.ends_with(" main"))).count();
        println!(
            "| {mode} | {:.2}% | {:.2}% | {whole} of {} |",
            in_kernel * 100.0,
            ours * 100.0,
            stacks.len()
        );
    }
}

fn heaps() {
    println!(
        "\n| Heap | Continuations | Pause | To that of reading all memory | Leaks marked |\n|---|--:|--:|--:|---|"
    );
    for (mode, heap, count) in [
        ("still", "small", "1000"),
        ("still", "small", "100000"),
        ("records", "2 GiB of records", "1000"),
        ("arrays", "2 GiB of 32 KiB arrays", "1000"),
        ("lists", "2 GiB of list cells", "1000"),
    ] {
        let target = Running::asleep(Command::new(peer("parked")).args([mode, count]));
        let dumps: Vec<serde_json::Value> = (0..5).map(|_| dump_json_optimised(&target)).collect();
        let pause = median(dumps.iter().filter_map(|dump| dump["pause_ms"].as_f64()));
        let whole =
            median((0..3).map(|_| time_to_read(&target, &writable_memory(&target)).as_secs_f64() * 1000.0));
        let marked = if continuations(&dumps[0]).iter().any(|entry| entry["leaked"] == true) {
            "yes"
        } else {
            "no, with a warning"
        };
        println!("| {heap} | {count} | {pause:.0} ms | {:.2} | {marked} |", pause / whole);
    }
}
