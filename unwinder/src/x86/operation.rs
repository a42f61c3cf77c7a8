//! A simplified form of instructions: a few operations that move values, and only the effects of any other instruction.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::decode::{number, operand};
use super::effects::{Effects, RegisterSet};
use super::register::{RBP, RSP};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operand {
    /// A whole general register.
    Register(u8),
    /// Part of a general register: the register's number, and the part's size in bytes.
    Part(u8, u8),
    /// An xmm, ymm or zmm register, by its number.
    Vector(u8),
    /// Bits 64 to 127 of an xmm register.
    HighHalf(u8),
    /// A memory operand: the base, the offset from the base, and the size in bytes.
    Memory(Base, i32, u8),
    Constant(i32),
    /// The module's load bias. A rip-relative `lea` becomes a `Move` of this operand plus an address in the file.
    ModuleBase,
    Other,
}

/// What an address in memory is relative to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Base {
    Register(u8),
    Module,
    ThreadPointer,
    /// Any other form of address, such as one with an index register.
    Unknown,
}

impl Operand {
    pub fn of(instruction: &Instruction, index: u32) -> Self {
        let register = instruction.op_register(index);
        match (instruction.op_kind(index), number(register)) {
            _ if index >= instruction.op_count() => Self::Other,
            (OpKind::Register, Some(whole)) if register.is_gpr64() => Self::Register(whole),
            (OpKind::Register, Some(whole)) => Self::Part(whole, register.size() as u8),
            (OpKind::Register, _) if register.is_vector_register() => Self::Vector(register.number() as u8),
            (OpKind::Memory, _) => {
                let (base, offset) = address(instruction).unwrap_or((Base::Unknown, 0));
                Self::Memory(base, offset, instruction.memory_size().size().try_into().unwrap_or(u8::MAX))
            }
            _ => {
                let constant = instruction.try_immediate(index).map(|value| value.cast_signed().try_into());
                if let Ok(Ok(constant)) = constant { Self::Constant(constant) } else { Self::Other }
            }
        }
    }

    /// The register's number, if this operand is a whole general register.
    pub fn register(self) -> Option<u8> {
        if let Self::Register(number) = self { Some(number) } else { None }
    }

    /// The general register that changes when this operand is written.
    fn container(self) -> Option<u8> {
        if let Self::Register(number) | Self::Part(number, _) = self { Some(number) } else { None }
    }
}

fn address(instruction: &Instruction) -> Option<(Base, i32)> {
    let base = match (instruction.memory_segment(), instruction.memory_base(), instruction.memory_index()) {
        (Register::FS, Register::None, Register::None) => Base::ThreadPointer,
        (Register::FS | Register::GS, ..) => return None,
        (_, Register::RIP, _) => Base::Module,
        (_, base, Register::None) if base.is_gpr64() => Base::Register(number(base)?),
        _ => return None,
    };
    Some((base, instruction.memory_displacement64().cast_signed().try_into().ok()?))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    /// `to = from + plus`: a move, a `lea`, the addition of a constant, or a register's `xor` with itself.
    Move {
        to: Operand,
        from: Operand,
        plus: i32,
    },
    /// Sets the vector `to`: its low 64 bits from the low 64 bits of `low`, and its next 64 from the low 64 bits of `high`.
    Pack {
        to: Operand,
        low: Operand,
        high: Operand,
    },
    /// `register &= mask`
    Align {
        register: u8,
        mask: i32,
    },
    Exchange(u8, u8),
    /// `Push` and `Pop` have the operand, and the number of bytes by which rsp moves.
    Push(Operand, i32),
    Pop(Operand, i32),
    Leave,
    /// A call and the callee's return, taken as one step, so rsp is unchanged.
    Call,
    /// Sets the zero flag if the two operands are equal.
    Compare(Operand, Operand),
    Other(Effects),
}

impl Operation {
    /// Classifies an instruction. Jumps and returns give `Other` with empty effects: a `ret`'s change to rsp
    /// happens as the function ends, so no analysis of the function needs it.
    pub fn of(instruction: &Instruction) -> Self {
        Self::known(instruction).unwrap_or_else(|| Self::Other(Effects::of(instruction)))
    }

    fn known(instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        let (to, count) = (Operand::of(instruction, 0), instruction.op_count());
        // The sources are the last two operands, with or without VEX.
        let left = if count > 2 { Operand::of(instruction, count - 2) } else { to };
        let right = Operand::of(instruction, count.saturating_sub(1));
        let is_twice = || {
            count >= 2
                && left == right
                && instruction.op_register(count - 1) == instruction.op_register(count - 2)
        };
        let copy = |from: Operand, plus: i32| Self::Move { to, from, plus };
        let bytes = || instruction.stack_pointer_increment().abs();
        Some(match (instruction.mnemonic(), to, right) {
            (Mov | Movups | Movaps | Movdqa | Movdqu | Vmovups | Vmovaps | Vmovdqa | Vmovdqu, ..) => {
                copy(right, 0)
            }
            (Movq | Vmovq, Operand::Vector(_), _) => {
                Self::Pack { to, low: right, high: Operand::Constant(0) }
            }
            (Movq | Vmovq, ..) => copy(right, 0),
            (Movhps | Vmovhps, Operand::Memory(..), Operand::Vector(from)) => {
                copy(Operand::HighHalf(from), 0)
            }
            (Punpcklqdq | Vpunpcklqdq | Movhps | Vmovhps | Movlhps, ..) => {
                Self::Pack { to, low: left, high: right }
            }
            (Xor | Pxor | Xorps | Vpxor | Vxorps, ..) if is_twice() => copy(Operand::Constant(0), 0),
            (Lea, _, Operand::Memory(Base::Register(base), offset, _)) => {
                copy(Operand::Register(base), offset)
            }
            (Lea, _, Operand::Memory(Base::Module, offset, _)) => copy(Operand::ModuleBase, offset),
            (Add, _, Operand::Constant(constant)) => copy(to, constant),
            (Sub, _, Operand::Constant(constant)) => copy(to, constant.checked_neg()?),
            (And, Operand::Register(register), Operand::Constant(mask)) => Self::Align { register, mask },
            (Xchg, ..) => Self::Exchange(to.register()?, operand(instruction, 1)?),
            (Push | Pushf | Pushfq, ..) => Self::Push(to, bytes()),
            (Pop | Popf | Popfq, ..) => Self::Pop(to, bytes()),
            (Leave, ..) => Self::Leave,
            (Call, ..) => Self::Call,
            (Test, ..) if is_twice() => Self::Compare(to, Operand::Constant(0)),
            (Cmp, ..) => Self::Compare(to, right),
            (Jmp | Ret | Retf, ..) => Self::Other(Effects::default()),
            _ if instruction.is_jcc_short_or_near() => Self::Other(Effects::default()),
            _ => return None,
        })
    }

    /// The general registers that the operation sets.
    pub fn writes(self) -> RegisterSet {
        match self {
            Self::Move { to, .. } | Self::Pack { to, .. } => RegisterSet::of(to.container()),
            Self::Align { register, .. } => RegisterSet::of([register]),
            Self::Exchange(left, right) => RegisterSet::of([left, right]),
            Self::Push(..) => RegisterSet::of([RSP]),
            Self::Pop(to, _) => RegisterSet::of([RSP, to.container().unwrap_or(RSP)]),
            Self::Leave => RegisterSet::of([RSP, RBP]),
            Self::Call => RegisterSet::CALLER_SAVED,
            Self::Compare(..) => RegisterSet::default(),
            Self::Other(effects) => effects.written,
        }
    }
}
