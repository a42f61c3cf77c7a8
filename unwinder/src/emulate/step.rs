//! The operands and flags of the instruction that is being run. Each family of instructions has its own file.

use iced_x86::{Instruction, OpKind, Register};

use super::machine::{Flags, Machine, PARITY, SIGN, Stop, ZERO};
use super::memory::AddressSpace;
use super::value::Value;

pub(super) struct Step<'a> {
    pub machine: &'a mut Machine,
    pub space: &'a mut dyn AddressSpace,
    pub instruction: &'a Instruction,
}

/// The result of offering an instruction to a family: `Ok(false)` if the instruction belongs to another family.
pub(super) type Handled = Result<bool, Stop>;

pub(super) fn flag_if(flag: u32, is_set: bool) -> u32 {
    if is_set { flag } else { 0 }
}

/// The zero, sign and parity flags for a result of `size` bytes.
pub(super) fn result_flags(result: Value, size: usize) -> u32 {
    flag_if(ZERO, result.signed(size) == 0)
        | flag_if(SIGN, result.signed(size) < 0)
        | flag_if(PARITY, (result.bits as u8).count_ones().is_multiple_of(2))
}

impl Step<'_> {
    pub fn unsupported(&self) -> Stop {
        Stop::Unsupported(self.instruction.ip())
    }

    /// The size in bytes of the operand at `index`. A constant has the size of the first operand.
    pub fn size(&self, index: u32) -> usize {
        match self.instruction.op_kind(index) {
            OpKind::Register => self.instruction.op_register(index).size(),
            _ if self.instruction.try_immediate(index).is_err() => self.instruction.memory_size().size(),
            _ if index > 0 => self.size(0),
            _ => 8,
        }
    }

    pub fn is_memory(&self, index: u32) -> bool {
        self.instruction.op_kind(index) == OpKind::Memory
    }

    /// Whether the first two operands are one register, as in `xor eax, eax`.
    pub fn is_twice(&self) -> bool {
        let register = self.instruction.op0_register();
        register != Register::None && register == self.instruction.op1_register()
    }

    pub fn get(&mut self, index: u32) -> Result<Value, Stop> {
        match self.instruction.op_kind(index) {
            OpKind::Register => self.register(self.instruction.op_register(index)),
            OpKind::Memory => self.load(self.machine.address(self.instruction), self.size(index)),
            _ => {
                let constant = self.instruction.try_immediate(index).map_err(|_| self.unsupported())?;
                Ok(Value::from(constant).first(self.size(index)))
            }
        }
    }

    /// The first two operands.
    pub fn both(&mut self) -> Result<(Value, Value), Stop> {
        Ok((self.get(0)?, self.get(1)?))
    }

    pub fn set(&mut self, index: u32, value: Value) -> Result<(), Stop> {
        match self.instruction.op_kind(index) {
            OpKind::Register => self.set_register(self.instruction.op_register(index), value),
            OpKind::Memory => self.store(self.machine.address(self.instruction), self.size(index), value),
            _ => Err(self.unsupported()),
        }
    }

    pub fn register(&self, register: Register) -> Result<Value, Stop> {
        self.machine.register(register).ok_or_else(|| self.unsupported())
    }

    pub fn set_register(&mut self, register: Register, value: Value) -> Result<(), Stop> {
        self.machine.set_register(register, value).ok_or_else(|| self.unsupported())
    }

    /// Loads `size` bytes. A load from an unknown address gives an unknown value.
    pub fn load(&mut self, address: Value, size: usize) -> Result<Value, Stop> {
        let Some(address) = address.number() else { return Ok(Value::unknown(size)) };
        self.machine.memory.read(self.space, address, size.min(16)).ok_or(Stop::Fault(address))
    }

    pub fn store(&mut self, address: Value, size: usize, value: Value) -> Result<(), Stop> {
        let address = address.number().ok_or(Stop::UnknownAddress)?;
        self.machine.memory.write(self.space, address, size.min(16), value).ok_or(Stop::Fault(address))
    }

    /// Sets the flags that the instruction defines from `computed`. The flags are unknown if any of `inputs` is unknown.
    pub fn set_flags(&mut self, computed: u32, inputs: &[Value]) {
        let (instruction, Flags { set, unknown }) = (self.instruction, self.machine.flags);
        let (written, kept) = (instruction.rflags_written(), !instruction.rflags_modified());
        let is_unknown = inputs.iter().any(|input| input.number().is_none());
        self.machine.flags = Flags {
            set: set & kept | computed & written | instruction.rflags_set(),
            unknown: unknown & kept | instruction.rflags_undefined() | flag_if(written, is_unknown),
        };
    }
}

/// The registers for the low and high halves of a product or a dividend, with operands of `size` bytes: eax and edx for 4.
pub(super) fn accumulator(size: usize) -> (Register, Register) {
    match size {
        1 => (Register::AL, Register::AH),
        2 => (Register::AX, Register::DX),
        4 => (Register::EAX, Register::EDX),
        _ => (Register::RAX, Register::RDX),
    }
}

/// `if_true` or `if_false`. On an unknown condition, the bytes in which the two values may differ are unknown.
pub(super) fn choose(condition: Option<bool>, if_true: Value, if_false: Value) -> Value {
    let Some(holds) = condition else {
        let mut either = if_true | if_false;
        either.tags.unknown |= if_true.differences(if_false);
        return either;
    };
    if holds { if_true } else { if_false }
}
