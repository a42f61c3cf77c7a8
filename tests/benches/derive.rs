//! How long it takes to derive the rows of a whole file, beside disassembling it, and what that adds to a dump.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use fiberscope_tests::*;
use fiberscope_unwinder::cfi::Table;
use fiberscope_unwinder::elf::Elf;
use fiberscope_unwinder::walk::{Memory, Registers, Tables, Walker};

/// One module, loaded at the addresses in its file.
struct Alone(Table);

impl Tables for Alone {
    fn find(&self, _: u64) -> Option<(&Table, u64)> {
        Some((&self.0, 0))
    }
}

struct NoMemory;

impl Memory for NoMemory {
    fn read_word(&mut self, _: u64) -> Option<u64> {
        None
    }
}

fn main() {
    if is_picked("derive") {
        let folder = tempfile::tempdir().expect("there is a place for files");
        files(&folder.path().join("bare"));
        dumps(folder.path());
    }
}

/// The median time of some runs, in milliseconds.
fn time(runs: usize, mut run: impl FnMut()) -> f64 {
    median((0..runs).map(|_| {
        let start = Instant::now();
        run();
        start.elapsed().as_secs_f64() * 1000.0
    }))
}

fn run_quietly(command: &mut Command) {
    assert!(command.stdout(Stdio::null()).status().expect("it is installed").success());
}

fn files(bare: &Path) {
    println!("\n| File, with no tables | Deriving | `objdump -d` | Ratio |\n|---|--:|--:|--:|");
    let of_compiler = |question: &str| succeed(Command::new("g++").arg(question)).trim().to_owned();
    for (name, path) in [
        ("musl", "/lib/ld-musl-x86_64.so.1".into()),
        ("glibc", of_compiler("-print-file-name=libc.so.6")),
        ("cc1plus", of_compiler("-print-prog-name=cc1plus")),
    ] {
        succeed(
            Command::new("objcopy").args(["-S", "-R", ".eh_frame", "-R", ".eh_frame_hdr", &path]).arg(bare),
        );
        // The first walk that meets code with no CFI derives all the file's rows.
        let ours = time(3, || {
            let elf = Elf::open(&File::open(bare).expect("it was written")).expect("it is ELF");
            let module = Alone(Table::new(Arc::new(elf)));
            Walker::default().walk(&module, &mut NoMemory, Registers::interrupted(0, 0), &mut Vec::new());
        });
        let theirs = time(1, || run_quietly(Command::new("objdump").arg("-d").arg(bare)));
        println!("| {name} | {ours:.0} ms | {theirs:.0} ms | {:.2} |", ours / theirs);
    }
}

fn dumps(folder: &Path) {
    println!("\n| Stripped program, 7 threads | `dump` | Ratio to the first |\n|---|--:|--:|");
    let mut first: Option<f64> = None;
    for (name, compiler, flags) in [
        ("Static glibc", "cc", &["-s", "-static"][..]),
        (
            "The same, with GMP's assembly linked in and not running",
            "cc",
            &["-s", "-static", "-Wl,--whole-archive,-lgmp,--no-whole-archive"],
        ),
        ("Static musl", "musl-gcc", &["-s", "-static"]),
        ("Dynamic musl", "musl-gcc", &["-s"]),
    ] {
        let target = Running::asleep(&mut Command::new(compile_with(compiler, folder, "threads.c", flags)));
        let ours = time(41, || run_quietly(fiberscope_optimised().args(["dump", &target.pid()])));
        println!("| {name} | {ours:.1} ms | {:.2} |", ours / *first.get_or_insert(ours));
    }
}
