//! What an instruction reads and writes. Other modules get this from [`Effects`], and do not work it out themselves.

use std::cell::RefCell;

use iced_x86::{Instruction, InstructionInfoFactory, InstructionInfoOptions, OpAccess};

use super::decode::number;

/// General registers, with a bit for each DWARF number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RegisterSet(pub u16);

impl RegisterSet {
    /// The registers that the System V ABI lets a callee change.
    pub const CALLER_SAVED: Self = Self(0b1111_0011_0111);

    pub fn of(registers: impl IntoIterator<Item = u8>) -> Self {
        Self(registers.into_iter().fold(0, |bits, register| bits | 1 << register))
    }

    pub fn contains(self, register: u8) -> bool {
        self.0.unbounded_shr(register.into()) & 1 == 1
    }

    pub fn iter(mut self) -> impl Iterator<Item = u8> {
        std::iter::from_fn(move || {
            let lowest = self.0.trailing_zeros() as u8;
            self.0 &= self.0.checked_sub(1)?;
            Some(lowest)
        })
    }
}

/// What one instruction may read and write. For a call this leaves out what the callee does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Effects {
    /// The registers read, including those in a memory operand's address and any that is written only conditionally.
    pub read: RegisterSet,
    pub written: RegisterSet,
    /// A bit for each operand whose value is read, in a register or in memory.
    pub operands_read: u8,
    pub writes_first_operand: bool,
}

impl Effects {
    pub fn of(instruction: &Instruction) -> Self {
        use OpAccess::*;
        thread_local!(static FACTORY: RefCell<InstructionInfoFactory> = RefCell::new(InstructionInfoFactory::new()));
        let reads = |access: OpAccess| !matches!(access, None | NoMemAccess | Write);
        let writes = |access: OpAccess| !matches!(access, None | NoMemAccess | Read | CondRead);
        FACTORY.with_borrow_mut(|factory| {
            let info = factory.info_options(instruction, InstructionInfoOptions::NO_MEMORY_USAGE);
            let mut effects = Self { writes_first_operand: writes(info.op0_access()), ..Self::default() };
            for used in info.used_registers() {
                let Some(register) = number(used.register()) else { continue };
                effects.read.0 |= u16::from(reads(used.access())) << register;
                effects.written.0 |= u16::from(writes(used.access())) << register;
            }
            for index in 0..instruction.op_count() {
                effects.operands_read |= u8::from(reads(info.op_access(index))) << index;
            }
            effects
        })
    }
}
