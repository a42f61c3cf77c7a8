//! Where control goes after an instruction, and whether it can leave a function.

use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic};

use super::decode::{instructions_in, target};
use crate::elf::Elf;

/// Where control goes after an instruction. The target is `None` for an indirect call or jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Next,
    Call(Option<u64>),
    SystemCall,
    /// A conditional jump: to this address, or on to the next instruction.
    Branch(u64),
    Jump(Option<u64>),
    Return,
    /// The instruction traps, or is invalid.
    Stop,
}

impl Flow {
    pub fn of(instruction: &Instruction) -> Self {
        use FlowControl::*;
        match (instruction.flow_control(), instruction.mnemonic()) {
            (_, Mnemonic::Hlt) => Self::Stop,
            (Next, _) => Self::Next,
            (_, Mnemonic::Call) => Self::Call(target(instruction)),
            (Call | IndirectCall, _) => Self::SystemCall,
            (_, Mnemonic::Int) if instruction.immediate8() == 0x80 => Self::SystemCall,
            (ConditionalBranch | XbeginXabortXend, _) => target(instruction).map_or(Self::Next, Self::Branch),
            (UnconditionalBranch | IndirectBranch, _) => Self::Jump(target(instruction)),
            (Return, _) => Self::Return,
            (Interrupt | Exception, _) => Self::Stop,
        }
    }

    pub fn is_call(self) -> bool {
        matches!(self, Self::Call(_))
    }

    /// Whether the instruction is a jump, conditional or not.
    pub fn is_jump(self) -> bool {
        matches!(self, Self::Branch(_) | Self::Jump(_))
    }

    /// Whether the next instruction can follow. A call is taken to return.
    pub fn falls_through(self) -> bool {
        !matches!(self, Self::Jump(_) | Self::Return | Self::Stop)
    }

    /// Where a direct jump or a branch goes.
    pub fn jump_target(self) -> Option<u64> {
        if let Self::Branch(to) | Self::Jump(Some(to)) = self { Some(to) } else { None }
    }
}

/// Whether the function at these addresses can get back to its caller. A jump out of the function, or through a
/// pointer, may be a tail call, and so counts.
pub(crate) fn can_return(elf: &Elf, function: Range<u64>) -> bool {
    instructions_in(elf, function.clone()).any(|instruction| match Flow::of(&instruction) {
        Flow::Return | Flow::Jump(None) => true,
        flow => flow.jump_target().is_some_and(|target| !function.contains(&target)),
    })
}
