//! What a Rust file's code says about its functions once it is stripped: the source locations that their panics carry.
//!
//! This reads the file alone, so it serves samples of a process that has moved on or exited.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use foldhash::{HashMap, HashSet};
use iced_x86::{Instruction, Mnemonic};

use crate::elf::Elf;
use crate::model::Site;
use crate::target::modules::Image;
use crate::walk::Frame;
use crate::x86::{self, Flow};

/// The start of the message with which an async function panics if it is polled after its end. It is split in two here, so that a
/// search of Fiberscope's own binary does not find it.
pub(crate) const RESUMED_MESSAGE: [&str; 2] = ["`async fn` resumed", "after"];

pub(crate) struct RustFile {
    pub elf: Arc<Elf>,
    pointers: OnceLock<HashMap<u64, u64>>,
}

/// The address that the instruction loads, if that is a constant.
pub(crate) fn constant(instruction: &Instruction) -> Option<u64> {
    match instruction.mnemonic() {
        Mnemonic::Lea => x86::slot(instruction),
        // Code that is not position-independent loads an address as an immediate.
        Mnemonic::Mov => instruction.try_immediate(1).ok().filter(|&value| value > 0xffff),
        _ => None,
    }
}

impl RustFile {
    pub fn new(elf: Arc<Elf>) -> Self {
        Self { elf, pointers: OnceLock::new() }
    }

    /// The word at `address`, as it is once the file is loaded with no bias.
    pub fn word(&self, address: u64) -> Option<u64> {
        let relocated = self.pointers.get_or_init(|| self.elf.own_pointers()).get(&address).copied();
        relocated.or_else(|| self.array(address).map(u64::from_le_bytes))
    }

    fn array<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        self.elf.loaded_from(address)?.bytes.first_chunk().copied()
    }

    /// Reads a `core::panic::Location`.
    fn location(&self, address: u64) -> Option<Site> {
        let field = |index: u64| self.word(address.wrapping_add(8 * index));
        let len = field(1).filter(|len| (4..=4096).contains(len))?;
        let (text, numbers) = (self.elf.loaded_from(field(0)?)?, field(2)?);
        let file = str::from_utf8(text.bytes.get(..len as usize)?).ok().filter(|it| it.ends_with(".rs"))?;
        Some(Site { file: file.into(), line: numbers as u32, column: (numbers >> 32) as u32 })
    }

    /// The source locations that `function` refers to.
    pub fn locations_in(&self, function: Range<u64>) -> impl Iterator<Item = Site> {
        let code = x86::decode_range(&self.elf, function);
        code.into_iter().filter_map(|instruction| self.location(constant(&instruction)?))
    }

    /// Where the async function starts that `function` resumes. Of several that were inlined, the outermost tests its state
    /// first, so its panic is the nearest to the entry.
    pub fn async_function(&self, function: Range<u64>) -> Option<Site> {
        let (mut blocks, mut seen) = (VecDeque::from([function.start]), HashSet::<u64>::default());
        while let Some(start) = blocks.pop_front() {
            if !function.contains(&start) || !seen.insert(start) {
                continue;
            }
            let mut constants: Vec<u64> = Vec::new();
            for instruction in x86::instructions_in(&self.elf, start..function.end) {
                constants.extend(constant(&instruction));
                match Flow::of(&instruction) {
                    Flow::Next => continue,
                    Flow::Branch(target) => blocks.extend([target, instruction.next_ip()]),
                    Flow::Jump(Some(target)) => blocks.push_front(target),
                    Flow::Jump(None) => blocks.extend(self.jump_table(&constants, &function)),
                    flow if flow.is_call() => {
                        let site = constants.iter().find_map(|&address| self.location(address));
                        match site {
                            Some(site) if self.says_resumed(&instruction, &constants) => return Some(site),
                            _ => blocks.push_back(instruction.next_ip()),
                        }
                    }
                    _ => {}
                }
                break;
            }
        }
        None
    }

    /// The targets in the table of relative jumps whose address is the last of `constants`.
    fn jump_table(&self, constants: &[u64], function: &Range<u64>) -> Vec<u64> {
        const MAX_ENTRIES: u64 = 64;
        let Some(&table) = constants.last() else { return Vec::new() };
        let target = |index: u64| {
            let distance = i32::from_le_bytes(self.array(table.wrapping_add(4 * index))?);
            Some(table.wrapping_add_signed(distance.into())).filter(|it| function.contains(it))
        };
        (0..MAX_ENTRIES).map_while(target).collect()
    }

    /// Whether `call` panics with [`RESUMED_MESSAGE`]. Before Rust 1.79 the message is an argument. Since then the callee has it.
    fn says_resumed(&self, call: &Instruction, arguments: &[u64]) -> bool {
        let callee = x86::target(call).or_else(|| self.word(x86::slot(call)?));
        let code = callee.into_iter().flat_map(|start| x86::instructions(&self.elf, start));
        let in_callee = code.take_while(|it| Flow::of(it) == Flow::Next).filter_map(|it| constant(&it));
        let is_message = |text: u64| {
            self.array::<{ RESUMED_MESSAGE[0].len() }>(text)
                .is_some_and(|it| it == RESUMED_MESSAGE[0].as_bytes())
        };
        in_callee
            .chain(arguments.iter().copied())
            .any(|it| is_message(it) || self.word(it).is_some_and(is_message))
    }
}

/// One fact about each function of a file, worked out when a sample first has a frame in the function.
#[derive(Default)]
pub(crate) struct FunctionFacts<T>(Mutex<HashMap<u64, T>>);

impl<T: Copy + Default> FunctionFacts<T> {
    /// The fact for each frame. A frame outside `image` has the default.
    pub fn of(&self, image: &Image, frames: &[Frame], work_out: impl Fn(Range<u64>) -> T) -> Vec<T> {
        let mut by_address = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let end = image.elf.segments().last().map_or(0, |last| last.address.saturating_add(last.file_size));
        let fact = |frame: &Frame| {
            let address = Some(frame.instruction().wrapping_sub(image.bias)).filter(|&it| it < end)?;
            if let Some(&known) = by_address.get(&address) {
                return Some(known);
            }
            let function = image.table.function_range(address)?;
            let fact = *by_address.entry(function.start).or_insert_with(|| work_out(function));
            by_address.insert(address, fact);
            Some(fact)
        };
        frames.iter().map(fact).map(Option::unwrap_or_default).collect()
    }
}
