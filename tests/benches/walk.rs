//! Walks stacks that were recorded from gcc's C++ compiler, beside framehop and libunwind.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hint::black_box;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fiberscope_tests::*;
use fiberscope_unwinder::cfi::Table;
use fiberscope_unwinder::elf::Elf;
use fiberscope_unwinder::walk::{Frame, Memory, Registers, Tables, Walker};
use framehop::Unwinder;
use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use nix::sys::ptrace;
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use object::{Object, ObjectSection, ObjectSegment};

const SAMPLES: usize = 1000;

#[derive(Clone)]
struct Sample {
    /// By DWARF number.
    registers: [u64; 17],
    stack: Vec<u8>,
}

impl Sample {
    #[inline]
    fn top(&self) -> Registers {
        let mut registers = Registers::interrupted(0, 0);
        (0..).zip(self.registers).for_each(|(number, value)| registers.set(number, value));
        registers
    }
}

impl Memory for &Sample {
    #[inline]
    fn read_word(&mut self, address: u64) -> Option<u64> {
        self.stack
            .get(address.wrapping_sub(self.registers[7]) as usize..)?
            .first_chunk()
            .copied()
            .map(u64::from_le_bytes)
    }
}

struct Module {
    code: Range<u64>,
    bias: u64,
    file: Vec<u8>,
    table: Table,
}

struct Modules(Vec<Module>);

impl Tables for Modules {
    fn find(&self, address: u64) -> Option<(&Table, u64)> {
        self.0.iter().find(|module| module.code.contains(&address)).map(|module| (&module.table, module.bias))
    }
}

fn main() {
    if !is_picked("walk") {
        return;
    }
    let folder = tempfile::tempdir().expect("there is a place for files");
    let (modules, samples) = record_compiler(folder.path());
    pin_to(0);
    println!(
        "\n| Stacks | Frames | Ours, for each | framehop | To ours | libunwind's `unw_step` | To ours |\n|--:|--:|--:|--:|--:|--:|--:|"
    );
    // The many overflow framehop's cache, so also take the deepest stack for which that never misses.
    let unwinder = framehop_for(&modules);
    let frames_if_cached = |sample: &&Sample| {
        let (mut cache, mut addresses) = (CacheX86_64::new(), Vec::<u64>::new());
        let misses = [(); 2].map(|()| {
            walk_with_framehop(&unwinder, &mut cache, sample, &mut addresses);
            cache.stats().misses()
        });
        (misses[0] == misses[1]).then_some(addresses.len())
    };
    let cached = samples.iter().max_by_key(frames_if_cached).expect("there are samples");
    for samples in [&vec![cached.clone(); 20], &samples] {
        compare(&modules, samples, folder.path());
    }
}

fn compare(modules: &Modules, samples: &[Sample], folder: &Path) {
    let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
    let mut ours = |mut sample: &Sample, addresses: &mut Vec<u64>| {
        let registers = sample.top();
        walker.walk(modules, &mut sample, registers, &mut frames);
        addresses.extend(frames.iter().map(|frame| frame.address));
    };
    let (unwinder, mut cache) = (framehop_for(modules), CacheX86_64::new());
    let mut framehop = |sample: &Sample, addresses: &mut Vec<u64>| {
        walk_with_framehop(&unwinder, &mut cache, sample, addresses)
    };
    let round = |walk: &mut dyn FnMut(&Sample, &mut Vec<u64>), addresses: &mut Vec<u64>| {
        let start = Instant::now();
        addresses.clear();
        samples.iter().for_each(|sample| walk(black_box(sample), addresses));
        start.elapsed().as_secs_f64() * 1e9 / addresses.len() as f64
    };
    let (mut best, mut addresses) = ([f64::MAX; 2], [Vec::<u64>::new(), Vec::new()]);
    for _ in 0..200_000 / samples.len() {
        best = [
            best[0].min(round(&mut ours, &mut addresses[0])),
            best[1].min(round(&mut framehop, &mut addresses[1])),
        ];
    }
    assert!(
        addresses[0] == addresses[1],
        "the walks differ: {} frames and {}",
        addresses[0].len(),
        addresses[1].len()
    );

    let file = folder.join("stacks");
    fs::write(&file, for_libunwind(modules, samples)).expect("there is room");
    let result = succeed(Command::new(peer("unw_step")).arg(file));
    let [count, seconds] = [0, 1].map(|index| {
        result
            .split_whitespace()
            .nth(index)
            .and_then(|text| text.parse::<f64>().ok())
            .expect("it prints two numbers")
    });
    assert_eq!(count as usize, addresses[0].len());
    let ([ours, framehop], libunwind) = (best, seconds * 1e9 / count);
    println!(
        "| {} | {count} | {ours:.1} ns | {framehop:.1} ns | {:.2} | {libunwind:.0} ns | {:.0} |",
        samples.len(),
        framehop / ours,
        libunwind / ours
    );
}

fn record_compiler(folder: &Path) -> (Modules, Vec<Sample>) {
    let source = "#include <regex>\n#include <future>\nint f(std::string s) { return std::regex_match(s, std::regex(s)) + std::regex_match(L\"\", std::wregex(L\"\")); }";
    fs::write(folder.join("a.cc"), source).expect("there is room");
    succeed(Command::new("g++").current_dir(folder).args(["-E", "a.cc", "-o", "a.ii"]));
    let compiler = succeed(Command::new("g++").arg("-print-prog-name=cc1plus"));
    let running = Running::start(Command::new(compiler.trim()).current_dir(folder).args([
        "-quiet",
        "-fpreprocessed",
        "-O2",
        "a.ii",
    ]));
    wait_until("it is past the loader", || running.user_time() > Duration::from_millis(50));

    let (pid, mut modules, mut stack_end) =
        (Pid::from_raw(running.pid().parse().expect("it is a number")), Vec::<Module>::new(), 0);
    for line in fs::read_to_string(format!("/proc/{pid}/maps")).expect("it is alive").lines() {
        let fields: Vec<&str> = line.split(['-', ' ']).collect();
        let (hex, words) = (
            |text: &str| u64::from_str_radix(text, 16).expect("it is hex"),
            Vec::from_iter(line.split_whitespace()),
        );
        let (code, path) = (hex(fields[0])..hex(fields[1]), words[words.len() - 1]);
        stack_end = if path == "[stack]" { code.end } else { stack_end };
        if let Some(file) = fs::read(path).ok().filter(|_| words[1].contains('x')) {
            let elf = Arc::new(Elf::from_bytes(file.clone()).expect("it is loaded"));
            modules.push(Module {
                bias: elf.bias(code.clone(), hex(words[2])).expect("it is loaded"),
                code,
                file,
                table: Table::new(elf),
            });
        }
    }
    let (memory, modules) =
        (File::open(format!("/proc/{pid}/mem")).expect("it is our child"), Modules(modules));
    ptrace::seize(pid, ptrace::Options::empty()).expect("it is our child");
    let sample = |()| {
        std::thread::sleep(Duration::from_millis(2));
        let r = ptrace::interrupt(pid)
            .and_then(|()| waitpid(pid, None))
            .and_then(|_| ptrace::getregs(pid))
            .expect("it is still compiling");
        let mut stack = vec![0; (stack_end - r.rsp) as usize];
        memory.read_exact_at(&mut stack, r.rsp).expect("it is stopped");
        ptrace::cont(pid, None).expect("it is stopped");
        let registers = [
            r.rax, r.rdx, r.rcx, r.rbx, r.rsi, r.rdi, r.rbp, r.rsp, r.r8, r.r9, r.r10, r.r11, r.r12, r.r13,
            r.r14, r.r15, r.rip,
        ];
        Sample { registers, stack }
    };
    // In an epilogue the saved registers lie below rsp, which a recording does not have.
    let mut dropped: BTreeMap<&str, usize> = BTreeMap::new();
    let is_whole = |mut sample: &Sample| {
        let registers = sample.top();
        let end = Walker::default().walk(&modules, &mut sample, registers, &mut Vec::new());
        if !end.is_complete() {
            *dropped.entry(end.code()).or_default() += 1;
        }
        end.is_complete()
    };
    let samples = std::iter::repeat(()).map(sample).filter(is_whole).take(SAMPLES).collect();
    println!(
        "\nOur walker failed on {} more stacks, which are left out: {dropped:?}",
        dropped.values().sum::<usize>()
    );
    (modules, samples)
}

#[inline]
fn walk_with_framehop(
    unwinder: &UnwinderX86_64<Vec<u8>>,
    cache: &mut CacheX86_64,
    mut sample: &Sample,
    addresses: &mut Vec<u64>,
) {
    let [pc, sp, bp] = [16, 7, 6].map(|number| sample.registers[number]);
    let mut read = |address: u64| sample.read_word(address).ok_or(());
    let mut frames = unwinder.iter_frames(pc, UnwindRegsX86_64::new(pc, sp, bp), cache, &mut read);
    addresses.extend(std::iter::from_fn(|| frames.next().ok()?).map(|frame| frame.address()));
}

fn framehop_for(modules: &Modules) -> UnwinderX86_64<Vec<u8>> {
    let mut unwinder = UnwinderX86_64::new();
    for module in &modules.0 {
        let object = object::File::parse(&*module.file).expect("it is loaded");
        let section = |name: &str| {
            let section = object.section_by_name(name).expect("it has CFI");
            (
                Some(section.address()..section.address() + section.size()),
                section.data().ok().map(<[u8]>::to_vec),
            )
        };
        let ((eh_frame_svma, eh_frame), (eh_frame_hdr_svma, eh_frame_hdr)) =
            (section(".eh_frame"), section(".eh_frame_hdr"));
        let sections = framehop::ExplicitModuleSectionInfo {
            eh_frame_svma,
            eh_frame,
            eh_frame_hdr_svma,
            eh_frame_hdr,
            ..Default::default()
        };
        unwinder.add_module(framehop::Module::new(String::new(), module.code.clone(), module.bias, sections));
    }
    unwinder
}

/// See `fixtures/c/unw_step.c`.
fn for_libunwind(modules: &Modules, samples: &[Sample]) -> Vec<u8> {
    let mut out = (modules.0.len() as u64).to_le_bytes().to_vec();
    for module in &modules.0 {
        let object = object::File::parse(&*module.file).expect("it is loaded");
        let (start, mut image) =
            (object.segments().next().expect("it is loaded").address(), Vec::<u8>::new());
        for segment in object.segments() {
            image.resize((segment.address() - start) as usize, 0);
            image.extend(segment.data().expect("it is loaded"));
        }
        image.resize(image.len().next_multiple_of(8), 0);
        let header = object.section_by_name(".eh_frame_hdr").expect("it has CFI").address();
        out.extend(
            [start + module.bias, image.len() as u64, header + module.bias]
                .map(u64::to_le_bytes)
                .concat()
                .into_iter()
                .chain(image),
        );
    }
    for sample in samples {
        out.extend(
            sample.registers.iter().chain([&(sample.stack.len() as u64)]).flat_map(|word| word.to_le_bytes()),
        );
        out.extend(&sample.stack);
    }
    out
}
