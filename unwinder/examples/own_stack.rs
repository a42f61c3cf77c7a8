//! Walks its own stack, using only the parts of the crate that need no Cargo feature.

use std::arch::asm;
use std::error::Error;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use fiberscope_unwinder::cfi::Table;
use fiberscope_unwinder::elf::Elf;
use fiberscope_unwinder::walk::{Frame, Memory, Registers, Tables, Walker};

/// Each module's code, its table and its bias.
struct Modules(Vec<(Range<u64>, Table, u64)>);

impl Tables for Modules {
    fn find(&self, address: u64) -> Option<(&Table, u64)> {
        self.0.iter().find(|(code, ..)| code.contains(&address)).map(|(_, table, bias)| (table, *bias))
    }
}

/// `/proc/self/mem`. Reading a bad address through this file fails, where a dereference would crash.
struct OwnMemory(File);

impl Memory for OwnMemory {
    fn read_word(&mut self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        self.0.read_exact_at(&mut bytes, address).ok().map(|()| u64::from_le_bytes(bytes))
    }
}

/// Loads the module that a line of `/proc/self/maps` names. `None` unless the line maps a file's code.
fn module(line: &str) -> Option<(Range<u64>, Table, u64)> {
    let fields: Vec<&str> = line.splitn(6, ' ').collect();
    let [range, "r-xp", offset, _, _, path] = fields[..] else { return None };
    let (hex, (start, end)) = (|text: &str| u64::from_str_radix(text, 16).ok(), range.split_once('-')?);
    let (code, elf) = (hex(start)?..hex(end)?, Elf::open(&File::open(path.trim()).ok()?).ok()?);
    let bias = elf.bias(code.clone(), hex(offset)?)?;
    Some((code, Table::new(Arc::new(elf)), bias))
}

fn main() -> Result<(), Box<dyn Error>> {
    const RBP: u8 = 6;
    let modules = Modules(fs::read_to_string("/proc/self/maps")?.lines().filter_map(module).collect());
    let (pc, sp, rbp): (u64, u64, u64);
    // SAFETY: the assembly only copies three registers.
    unsafe {
        asm!("lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp", out("rax") pc, out("rcx") sp, out("rdx") rbp)
    };
    let mut registers = Registers::interrupted(pc, sp);
    registers.set(RBP, rbp);

    let mut frames: Vec<Frame> = Vec::new();
    let mut memory = OwnMemory(File::open("/proc/self/mem")?);
    let end = Walker::default().walk(&modules, &mut memory, registers, &mut frames);
    frames.iter().for_each(|frame| println!("{:#x}", frame.address));
    println!("{end}");
    if end.is_complete() { Ok(()) } else { Err(end.to_string().into()) }
}

#[test]
fn it_reaches_the_root() {
    main().unwrap();
}
