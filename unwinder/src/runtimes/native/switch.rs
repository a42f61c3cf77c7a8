//! Reads a hand-written switch that saves its context on the stack, and gives it the rows that it lacks.
//!
//! Such a switch is straight code. It lowers rsp, stores the callee-saved registers, exchanges rsp, and undoes
//! the same on the other stack. So its instructions tell the layout, whichever version it is.

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::code;
use crate::cfi::Function;
use crate::cfi::row::{Row, Rule, SAVED};
use crate::elf::Elf;
use crate::target::memory::Cache;
use crate::walk::{Memory, Registers};
use crate::x86;
use crate::x86::register::RSP;

/// No switch saves its context in more bytes of code than this.
const MAX_SAVING: u64 = 96;
const MAX_INSTRUCTIONS: usize = 64;

/// Distances from the saved rsp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// To the rsp of the switch's caller. The return address is just below that.
    pub size: u64,
    /// To each register of [`SAVED`].
    saved: [u64; 6],
    /// To the control words of the floating-point units, if they are saved.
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
    /// It ends by jumping to a function, which returns to the other stack's context.
    pub runs_function_on_top: bool,
}

impl Switch {
    /// The switch that has the instruction at `address`, where it saves or exchanges rsp.
    pub fn around(elf: &Elf, address: u64) -> Option<Self> {
        /// `mov r8, rdx`, with which Boost's `ontop_fcontext` puts its function aside.
        const KEEP_FUNCTION: &[u8] = &[0x49, 0x89, 0xd0];
        let reads_it = |start: &u64| {
            x86::instructions(elf, *start).map(|it| it.ip()).find(|&at| at >= address) == Some(address)
                && Self::at(elf, *start).is_some_and(|switch| switch.function.end > address)
        };
        let start = (address.saturating_sub(MAX_SAVING)..address).rev().find(reads_it)?;
        Self::at(elf, code::back_over(elf, code::back_over(elf, start, KEEP_FUNCTION), code::ENDBR64))
    }

    fn at(elf: &Elf, start: u64) -> Option<Self> {
        let (mut state, mut rows) = (State { depth: 8, ..State::default() }, Vec::<(u64, Row)>::new());
        for instruction in x86::instructions(elf, start).take(MAX_INSTRUCTIONS) {
            rows.push((instruction.ip(), state.row()));
            match instruction.flow_control() {
                FlowControl::Next | FlowControl::ConditionalBranch => state.step(&instruction)?,
                FlowControl::Return | FlowControl::IndirectBranch => {
                    let jumps = instruction.flow_control() == FlowControl::IndirectBranch;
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
struct State {
    /// That of rsp.
    depth: i32,
    /// Where each register of [`SAVED`] has been stored, until it is loaded again.
    slots: [Option<i32>; 6],
    control: Option<i32>,
    /// The register into which the return address has been loaded.
    return_address: Option<u8>,
    /// Known once rsp has been exchanged.
    layout: Option<Layout>,
}

impl State {
    fn row(&self) -> Row {
        Row {
            return_address: self.return_address.map_or(Rule::AtCfa(-8), Rule::IsRegister),
            saved: self.slots.map(|slot| slot.map_or(Rule::Same, |slot| Rule::AtCfa(slot.wrapping_neg()))),
            ..Row::from_chain(RSP, &[self.depth])
        }
    }

    fn step(&mut self, instruction: &Instruction) -> Option<()> {
        let [first, second] = [0, 1].map(|index| x86::operand(instruction, index));
        let from_rsp = (instruction.memory_base() == Register::RSP)
            .then(|| self.depth.wrapping_sub(instruction.memory_displacement32().cast_signed()));
        let small_constant =
            instruction.try_immediate(1).ok().and_then(|constant| u8::try_from(constant).ok());
        match (instruction.mnemonic(), first, second, from_rsp) {
            (Mnemonic::Push, Some(register), ..) => {
                self.depth += 8;
                self.store(register, self.depth);
            }
            (Mnemonic::Pop, Some(register), ..) => {
                self.load(register, self.depth);
                self.depth -= 8;
            }
            (Mnemonic::Lea, Some(RSP), _, Some(depth @ 0..256)) => self.depth = depth,
            (Mnemonic::Sub, Some(RSP), None, None) => self.depth += i32::from(small_constant?),
            (Mnemonic::Add, Some(RSP), None, None) => self.depth -= i32::from(small_constant?),
            (Mnemonic::Mov, Some(RSP), ..) if self.layout.is_none() => self.layout = Some(self.layout()?),
            (_, Some(RSP), ..) | (Mnemonic::Push | Mnemonic::Pop, ..) => return None,
            (Mnemonic::Mov, Some(register), None, Some(slot)) => self.load(register, slot),
            (Mnemonic::Mov, None, Some(register), Some(slot)) if instruction.op0_kind() == OpKind::Memory => {
                self.store(register, slot);
            }
            (Mnemonic::Stmxcsr, ..) => self.control = from_rsp,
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

    /// Nothing, unless every register lies between rsp and the return address.
    fn layout(&self) -> Option<Layout> {
        let offset = |slot: Option<i32>| {
            slot.filter(|slot| (16..=self.depth).contains(slot)).map(|slot| (self.depth - slot) as u64)
        };
        let saved: Vec<u64> = self.slots.into_iter().map(offset).collect::<Option<_>>()?;
        Some(Layout { size: self.depth as u64, saved: saved.try_into().ok()?, control: offset(self.control) })
    }
}
