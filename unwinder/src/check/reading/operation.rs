//! What an instruction does to the registers and the stack, and where it goes next.

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic, OpAccess, OpKind,
    Register,
};

use crate::cfi::row::{RBP, RSP};
use crate::check::decode::{number, operand, target};

pub(super) const CALLER_SAVED: u16 = 0b1111_0011_0111;

/// A register and an offset. `None` is memory that cannot be a slot of the frame.
pub(super) type Address = Option<(u8, i32)>;

#[derive(Clone, Copy)]
pub(super) enum Operation {
    /// Sets the registers in this mask to values that are not tracked.
    Compute(u16),
    /// `to = from + offset`
    Move {
        to: u8,
        from: u8,
        offset: i32,
    },
    Exchange(u8, u8),
    Load {
        to: u8,
        from: Address,
    },
    Store {
        to: Address,
        from: Option<u8>,
    },
    Push {
        from: Option<u8>,
        bytes: i32,
    },
    Pop {
        to: Option<u8>,
        bytes: i32,
    },
    Leave,
    Call,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flow {
    Next,
    /// A call or a system call, which may never come back.
    MaybeNext,
    Branch(u64),
    Jump(u64),
    Return,
    Stop,
}

impl Operation {
    pub fn moves_rsp(self) -> bool {
        self.writes() >> RSP & 1 == 1
    }

    /// A bit for each register that it sets.
    pub fn writes(self) -> u16 {
        match self {
            Self::Compute(mask) => mask,
            Self::Move { to, .. } | Self::Load { to, .. } => 1 << to,
            Self::Exchange(left, right) => 1 << left | 1 << right,
            Self::Push { .. } => 1 << RSP,
            Self::Pop { to, .. } => 1 << RSP | to.map_or(0, |to| 1 << to),
            Self::Leave => 1 << RSP | 1 << RBP,
            Self::Store { .. } => 0,
            Self::Call => CALLER_SAVED,
        }
    }
}

/// `is_inner` says if an address is in the same function, past its start.
pub(super) fn classify(
    instruction: &Instruction,
    is_inner: impl Fn(u64) -> bool,
    info: &mut InstructionInfoFactory,
) -> (Operation, Flow) {
    let flow = match (instruction.flow_control(), target(instruction)) {
        (FlowControl::Next, _) if instruction.mnemonic() == Mnemonic::Hlt => Flow::Stop,
        (FlowControl::Next, _) => Flow::Next,
        // As in a retpoline.
        (FlowControl::Call, Some(to)) if is_inner(to) => {
            return (Operation::Push { from: None, bytes: 8 }, Flow::Jump(to));
        }
        (FlowControl::Call | FlowControl::IndirectCall, _) if instruction.mnemonic() == Mnemonic::Call => {
            return (Operation::Call, Flow::MaybeNext);
        }
        (FlowControl::Call | FlowControl::IndirectCall, _) => Flow::MaybeNext,
        (FlowControl::ConditionalBranch | FlowControl::XbeginXabortXend, Some(to)) => Flow::Branch(to),
        (FlowControl::XbeginXabortXend, None) => Flow::Next,
        (FlowControl::UnconditionalBranch, Some(to)) => Flow::Jump(to),
        (FlowControl::Return, _) => return (Operation::Compute(0), Flow::Return),
        _ => return (Operation::Compute(0), Flow::Stop),
    };
    (known_operation(instruction).unwrap_or_else(|| computed(instruction, info)), flow)
}

fn known_operation(instruction: &Instruction) -> Option<Operation> {
    let (first, second) = (operand(instruction, 0), operand(instruction, 1));
    let is_memory = |index: u32| instruction.op_kind(index) == OpKind::Memory;
    let address = || -> Address {
        let plain = instruction.memory_index() == Register::None
            && !instruction.has_segment_prefix()
            && instruction.memory_base().is_gpr64();
        Some((
            number(instruction.memory_base()).filter(|_| plain)?,
            instruction.memory_displacement64().cast_signed().try_into().ok()?,
        ))
    };
    let immediate = || i32::try_from(instruction.try_immediate(1).ok()?.cast_signed()).ok();
    let bytes = instruction.stack_pointer_increment().abs();
    Some(match instruction.mnemonic() {
        Mnemonic::Push | Mnemonic::Pushf | Mnemonic::Pushfq => Operation::Push { from: first, bytes },
        Mnemonic::Pop | Mnemonic::Popf | Mnemonic::Popfq => Operation::Pop { to: first, bytes },
        Mnemonic::Leave => Operation::Leave,
        Mnemonic::Mov if is_memory(0) => Operation::Store { to: address(), from: second },
        Mnemonic::Mov if is_memory(1) => Operation::Load { to: first?, from: address() },
        Mnemonic::Mov => Operation::Move { to: first?, from: second?, offset: 0 },
        Mnemonic::Lea => {
            address().zip(first).map(|((from, offset), to)| Operation::Move { to, from, offset })?
        }
        Mnemonic::Add => Operation::Move { to: first?, from: first?, offset: immediate()? },
        Mnemonic::Sub => Operation::Move { to: first?, from: first?, offset: immediate()?.checked_neg()? },
        Mnemonic::Xchg => Operation::Exchange(first?, second?),
        _ => return None,
    })
}

fn computed(instruction: &Instruction, info: &mut InstructionInfoFactory) -> Operation {
    let used =
        info.info_options(instruction, InstructionInfoOptions::NO_MEMORY_USAGE).used_registers().iter();
    let written = used.filter(|used| {
        !matches!(used.access(), OpAccess::Read | OpAccess::CondRead | OpAccess::None | OpAccess::NoMemAccess)
    });
    Operation::Compute(
        written.filter_map(|used| number(used.register())).fold(0, |mask, register| mask | 1 << register),
    )
}
