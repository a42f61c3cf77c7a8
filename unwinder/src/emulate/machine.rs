//! The state of the emulated processor.

use iced_x86::{ConditionCode, Instruction, Register, RflagsBits};

use super::memory::{Overlay, SCRATCH_STACK_TOP};
use super::value::Value;
use crate::x86::{self, register};

pub(super) const CARRY: u32 = RflagsBits::CF;
pub(super) const PARITY: u32 = RflagsBits::PF;
pub(super) const ADJUST: u32 = RflagsBits::AF;
pub(super) const ZERO: u32 = RflagsBits::ZF;
pub(super) const SIGN: u32 = RflagsBits::SF;
pub(super) const DIRECTION: u32 = RflagsBits::DF;
pub(super) const OVERFLOW: u32 = RflagsBits::OF;
/// Each flag, and its bit in rflags.
const IN_RFLAGS: [(u32, u32); 7] =
    [(CARRY, 0), (PARITY, 2), (ADJUST, 4), (ZERO, 6), (SIGN, 7), (DIRECTION, 10), (OVERFLOW, 11)];

/// Why a run has paused or ended. The instruction that caused the stop has not run yet, except for a `Loop`'s jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Stop {
    #[error("the code makes a call")]
    Call,
    #[error("the code returns")]
    Return,
    #[error("the code has jumped backwards")]
    Loop,
    #[error("the code changes memory atomically")]
    Atomic,
    #[error("the code makes a system call")]
    SystemCall,
    #[error("the code branches on an unknown value")]
    UnknownBranch,
    #[error("the code writes or jumps to an unknown address")]
    UnknownAddress,
    #[error("the code uses {0:#x}, where the target has no memory")]
    Fault(u64),
    #[error("the code traps")]
    Trap,
    #[error("the instruction at {0:#x} is not one that is emulated")]
    Unsupported(u64),
    #[error("the code has used up its budget of steps")]
    OutOfBudget,
}

/// The flags, as iced numbers them. A flag that an instruction leaves undefined is unknown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flags {
    pub set: u32,
    pub unknown: u32,
}

impl Flags {
    pub fn from_rflags(rflags: u64) -> u32 {
        IN_RFLAGS.iter().filter(|(_, bit)| rflags >> bit & 1 == 1).map(|(flag, _)| flag).sum()
    }

    /// rflags, as a program in user mode reads it.
    pub fn rflags(self) -> Value {
        const ALWAYS_SET: u64 = 0x202;
        let place = |all: Value, &(flag, bit): &(u32, u32)| {
            let value = self.get(flag);
            all | Value { bits: value.bits << (bit % 8), ..value }.moved_up(bit as usize / 8)
        };
        IN_RFLAGS.iter().fold(ALWAYS_SET.into(), place)
    }

    /// The flag as a value of one byte: 0, 1 or unknown.
    pub fn get(self, flag: u32) -> Value {
        if self.unknown & flag == 0 { u64::from(self.set & flag != 0).into() } else { Value::unknown(1) }
    }

    /// Whether the condition holds, if the flags that it depends on are known.
    pub fn test(self, condition: ConditionCode) -> Option<bool> {
        use ConditionCode::*;
        let flag = |flag: u32| self.get(flag).number().map(|bit| bit == 1);
        let holds = match condition {
            None => true,
            o | no => flag(OVERFLOW)?,
            b | ae => flag(CARRY)?,
            e | ne => flag(ZERO)?,
            be | a => flag(CARRY)? | flag(ZERO)?,
            s | ns => flag(SIGN)?,
            p | np => flag(PARITY)?,
            l | ge => flag(SIGN)? != flag(OVERFLOW)?,
            le | g => flag(ZERO)? | (flag(SIGN)? != flag(OVERFLOW)?),
        };
        Some(holds != matches!(condition, no | ae | ne | a | ns | np | ge | g))
    }
}

/// The emulated registers and memory. A clone is a fork: neither copy sees what the other writes.
#[derive(Clone)]
pub(crate) struct Machine {
    pub pc: u64,
    /// The general registers, indexed by DWARF number.
    pub registers: [Value; 16],
    /// The base of fs, from which thread-locals are found.
    pub thread_pointer: Value,
    pub(super) vectors: [Value; 16],
    pub(super) flags: Flags,
    pub(super) memory: Overlay,
}

impl Machine {
    /// A machine at the entry of `function`, on the scratch stack. Only rsp and the `arguments` are known.
    pub fn calling(function: u64, arguments: &[u64]) -> Self {
        use register::*;
        let mut registers = [Value::unknown(8); 16];
        registers[usize::from(RSP)] = (SCRATCH_STACK_TOP - 8).into();
        for (register, &argument) in [RDI, RSI, RDX, RCX, R8, R9].into_iter().zip(arguments) {
            registers[usize::from(register)] = argument.into();
        }
        Self {
            pc: function,
            registers,
            thread_pointer: Value::unknown(8),
            vectors: [Value::unknown(16); 16],
            flags: Flags { set: 0, unknown: !DIRECTION },
            memory: Overlay::default(),
        }
    }

    /// A general register, by DWARF number.
    pub fn get(&self, number: u8) -> Value {
        self.registers[usize::from(number)]
    }

    /// Reads a register. Returns `None` for a register that is not emulated.
    pub(super) fn register(&self, register: Register) -> Option<Value> {
        match x86::number(register) {
            Some(number) => Some(self.get(number).slice(offset_of(register), register.size())),
            None => self.vectors.get(register.number()).copied().filter(|_| register.is_xmm()),
        }
    }

    pub(super) fn set_register(&mut self, register: Register, value: Value) -> Option<()> {
        let Some(number) = x86::number(register) else {
            *self.vectors.get_mut(register.number()).filter(|_| register.is_xmm())? = value;
            return Some(());
        };
        let (whole, size) = (&mut self.registers[usize::from(number)], register.size());
        // A write of 32 bits clears the rest of the register, and a narrower write keeps it.
        *whole = if size >= 4 { value.first(size) } else { whole.with(offset_of(register), size, value) };
        Some(())
    }

    /// The address of the instruction's operand in memory.
    pub fn address(&self, instruction: &Instruction) -> Value {
        let offset = self.offset(instruction);
        match instruction.memory_segment() {
            Register::FS => offset.wrapping_add(self.thread_pointer),
            Register::GS => Value::unknown(8),
            _ => offset,
        }
    }

    /// The address of the memory operand without its segment's base, as `lea` gives it.
    pub(super) fn offset(&self, instruction: &Instruction) -> Value {
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        // An absent register counts as zero. So does rip, which iced has already added to the displacement.
        let part = |register: Register| self.register(register).unwrap_or_default();
        if let Some(number) = x86::number(base).filter(|_| index == Register::None && base.is_gpr64()) {
            return self.get(number).wrapping_add(instruction.memory_displacement64().into());
        }
        let scaled =
            Value { bits: part(index).bits * u128::from(instruction.memory_index_scale()), ..part(index) };
        let sum = part(base).wrapping_add(scaled).wrapping_add(instruction.memory_displacement64().into());
        sum.first(if base.is_gpr32() || index.is_gpr32() { 4 } else { 8 })
    }
}

/// The byte offset of `register` in its 64-bit register: 1 for ah, bh, ch and dh, and otherwise 0.
fn offset_of(register: Register) -> usize {
    (Register::AH..=Register::BH).contains(&register).into()
}
