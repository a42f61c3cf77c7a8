//! Reads a hand-written switch that saves its context on the stack, and makes the unwind rows that the switch lacks.
//!
//! Such a switch is straight code. It lowers rsp, stores the callee-saved registers, exchanges rsp, and undoes
//! those steps on the other stack. So the instructions give the layout, whatever the switch's version.

use iced_x86::{Instruction, Mnemonic};

use super::code;
use crate::cfi::Function;
use crate::cfi::row::{Row, Rule, SAVED};
use crate::elf::Elf;
use crate::target::memory::Cache;
use crate::walk::{Memory, Registers};
use crate::x86::register::RSP;
use crate::x86::{self, Base, Flow, Operand, Operation};

/// How many bytes before its exchange of rsp a switch's first instruction is looked for.
const MAX_SAVING: u64 = 96;
const MAX_INSTRUCTIONS: usize = 64;
/// Code whose frame reaches this many bytes is not taken for a switch.
const MAX_DEPTH: i32 = 320;

/// The layout of a saved context, as offsets from the saved rsp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// The offset of the caller's rsp. The return address is the word just below.
    pub size: u64,
    /// The offset of each register of [`SAVED`].
    saved: [u64; 6],
    /// The offset of the floating-point control words, if they are saved.
    pub control: Option<u64>,
}

impl Layout {
    pub fn registers(&self, memory: &mut Cache, context: u64) -> Option<Registers> {
        let sp = context.checked_add(self.size)?;
        let mut registers = Registers::returning(memory.read_word(sp - 8)?, sp);
        for (number, offset) in SAVED.into_iter().zip(self.saved) {
            registers.set(number, memory.read_word(context + offset)?);
        }
        Some(registers)
    }
}

#[derive(Clone)]
pub(super) struct Switch {
    pub start: u64,
    pub layout: Layout,
    pub function: Function,
    /// Whether the switch ends by jumping to a function, which returns to the other stack's context.
    pub runs_function_on_top: bool,
}

impl Switch {
    /// Finds and reads the switch function around `address`, which is an instruction that saves or exchanges rsp.
    pub fn around(elf: &Elf, address: u64) -> Option<Self> {
        /// `mov r8, rdx`, with which Boost's `ontop_fcontext` begins: it sets aside the function to run after the switch.
        const KEEP_FUNCTION: &[u8] = &[0x49, 0x89, 0xd0];
        let reads_it = |start: &u64| {
            x86::instructions(elf, *start).map(|it| it.ip()).find(|&at| at >= address) == Some(address)
                && Self::at(elf, *start).is_some_and(|switch| switch.function.end > address)
        };
        let start = (address.saturating_sub(MAX_SAVING)..address).rev().find(reads_it)?;
        Self::at(elf, code::back_over(elf, code::back_over(elf, start, KEEP_FUNCTION), code::ENDBR64))
    }

    fn at(elf: &Elf, start: u64) -> Option<Self> {
        let (mut state, mut rows) =
            (FrameState { depth: 8, ..FrameState::default() }, Vec::<(u64, Row)>::new());
        for instruction in x86::instructions(elf, start).take(MAX_INSTRUCTIONS) {
            rows.push((instruction.ip(), state.row()));
            match Flow::of(&instruction) {
                Flow::Next | Flow::Branch(_) => state.step(&instruction)?,
                flow @ (Flow::Return | Flow::Jump(None)) => {
                    let jumps = flow != Flow::Return;
                    let has_left_context = state.depth == 8 || (state.depth == 0 && jumps);
                    return (has_left_context && state.slots == [None; 6]).then_some(Self {
                        start,
                        layout: state.layout?,
                        function: Function::from_rows(rows, instruction.next_ip()),
                        runs_function_on_top: jumps && state.depth == 8,
                    });
                }
                _ => return None,
            }
        }
        None
    }
}

/// What the instructions so far have done. Places on the stack are distances below the CFA.
#[derive(Default)]
struct FrameState {
    /// Bytes from rsp up to the CFA.
    depth: i32,
    /// Where each register of [`SAVED`] has been stored, until it is loaded again.
    slots: [Option<i32>; 6],
    control: Option<i32>,
    /// The register into which the return address has been loaded.
    return_address: Option<u8>,
    /// The context's layout, known once rsp has been exchanged.
    layout: Option<Layout>,
}

impl FrameState {
    fn row(&self) -> Row {
        Row {
            return_address: self.return_address.map_or(Rule::AtCfa(-8), Rule::IsRegister),
            saved: self.slots.map(|slot| slot.map_or(Rule::Same, |slot| Rule::AtCfa(slot.wrapping_neg()))),
            ..Row::from_chain(RSP, &[self.depth])
        }
    }

    fn step(&mut self, instruction: &Instruction) -> Option<()> {
        use Operand::{Memory, Register};
        let slot = |offset: i32| self.depth.wrapping_sub(offset);
        match Operation::of(instruction) {
            Operation::Push(Register(register), _) => {
                self.depth += 8;
                self.store(register, self.depth);
            }
            Operation::Pop(Register(register), _) => {
                self.load(register, self.depth);
                self.depth -= 8;
            }
            Operation::Move { to: Register(RSP), from: Register(RSP), plus } => {
                self.depth = Some(slot(plus)).filter(|depth| (0..MAX_DEPTH).contains(depth))?
            }
            Operation::Move { to: Register(RSP), plus: 0, .. } if self.layout.is_none() => {
                self.layout = Some(self.layout()?)
            }
            operation if operation.writes().contains(RSP) => return None,
            Operation::Move { to: Register(to), from: Memory(Base::Register(RSP), offset, _), .. } => {
                self.load(to, slot(offset))
            }
            Operation::Move { to: Memory(Base::Register(RSP), offset, _), from: Register(from), .. } => {
                self.store(from, slot(offset))
            }
            _ if instruction.mnemonic() == Mnemonic::Stmxcsr => {
                if let Memory(Base::Register(RSP), offset, _) = Operand::of(instruction, 0) {
                    self.control = Some(slot(offset));
                }
            }
            _ => {}
        }
        Some(())
    }

    fn store(&mut self, register: u8, slot: i32) {
        if let Some(index) = SAVED.iter().position(|&saved| saved == register) {
            self.slots[index] = Some(slot);
        }
    }

    fn load(&mut self, register: u8, slot: i32) {
        match SAVED.iter().position(|&saved| saved == register) {
            Some(index) => _ = self.slots[index].take_if(|stored| *stored == slot),
            None if slot == 8 => self.return_address = Some(register),
            None => {}
        }
    }

    /// The layout of the context so far. `None` unless every saved register lies between rsp and the return address.
    fn layout(&self) -> Option<Layout> {
        let offset = |slot: Option<i32>| {
            slot.filter(|slot| (16..=self.depth).contains(slot)).map(|slot| (self.depth - slot) as u64)
        };
        let saved: Vec<u64> = self.slots.into_iter().map(offset).collect::<Option<_>>()?;
        Some(Layout { size: self.depth as u64, saved: saved.try_into().ok()?, control: offset(self.control) })
    }
}
