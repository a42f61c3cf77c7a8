//! Runs integer instructions on paper, for `drop_glue.rs`. It reads the target's memory, and keeps its own writes.

use foldhash::HashMap;
use iced_x86::{ConditionCode, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use crate::cfi::row::SAVED;
use crate::target::memory::Cache;
use crate::x86;
use crate::x86::register::{RDI, RSP};

/// No process has memory here.
const STACK_TOP: u64 = 0x4000_0000_0000_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Value {
    /// With whether it comes from the guard's pointer.
    Known(u64, bool),
    /// It depends on other threads or on a call that was skipped, so it says nothing of which locals are alive.
    Opaque,
    /// It comes from an instruction that is not followed, and may say anything.
    Lost,
}

impl Value {
    fn plain(number: u64) -> Self {
        Self::Known(number, false)
    }

    pub fn number(self) -> Option<u64> {
        if let Self::Known(number, _) = self { Some(number) } else { None }
    }

    pub fn is_from_guard(self) -> bool {
        matches!(self, Self::Known(_, true))
    }

    fn map(self, change: impl FnOnce(u64) -> u64) -> Self {
        self.with(Self::plain(0), |number, _| change(number))
    }

    fn with(self, other: Self, combine: impl FnOnce(u64, u64) -> u64) -> Self {
        match (self, other) {
            (Self::Known(a, a_is), Self::Known(b, b_is)) => Self::Known(combine(a, b), a_is || b_is),
            _ => self.max(other),
        }
    }
}

const CARRY: u64 = 1;
const ZERO: u64 = 2;
const SIGN: u64 = 4;
const OVERFLOW: u64 = 8;

#[derive(Clone)]
pub(super) struct Machine {
    /// By DWARF number.
    pub registers: [Value; 16],
    flags: Value,
    /// Each is one byte.
    written: HashMap<u64, Value>,
    guard_pointer: u64,
}

fn mask(size: usize) -> u64 {
    u64::MAX >> (64 - 8 * size.clamp(1, 8))
}

fn sign_extended(number: u64, size: usize) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    ((number << unused).cast_signed() >> unused).cast_unsigned()
}

fn size_of_operand(instruction: &Instruction, index: u32) -> usize {
    match instruction.op_kind(index) {
        OpKind::Register => instruction.op_register(index).size(),
        _ => instruction.memory_size().size(),
    }
}

/// The number of a general register, unless it is the second byte of one.
fn general(register: Register) -> Option<usize> {
    x86::number(register).filter(|_| !(Register::AH..=Register::BH).contains(&register)).map(usize::from)
}

impl Machine {
    /// At the start of a function. `guard_pointer` is the address of the word to watch.
    pub fn calling_with(argument: u64, guard_pointer: u64) -> Self {
        let mut registers = [Value::Opaque; 16];
        registers[usize::from(RDI)] = Value::plain(argument);
        registers[usize::from(RSP)] = Value::plain(STACK_TOP - 8);
        Self { registers, flags: Value::Opaque, written: HashMap::default(), guard_pointer }
    }

    pub fn is_on_stack(address: u64) -> bool {
        STACK_TOP.wrapping_sub(address) < 1 << 30
    }

    pub fn get(&self, number: u8) -> Value {
        self.registers[usize::from(number)]
    }

    /// `before` are the registers at the call.
    pub fn return_from_unseen(&mut self, before: [Value; 16]) {
        let is_kept = |number: u8| number == RSP || SAVED.contains(&number);
        self.registers =
            std::array::from_fn(|index| if is_kept(index as u8) { before[index] } else { Value::Opaque });
        self.flags = Value::Opaque;
    }

    fn register(&self, register: Register) -> Value {
        general(register)
            .map_or(Value::Lost, |number| self.registers[number].map(|it| it & mask(register.size())))
    }

    fn address(&self, instruction: &Instruction) -> Value {
        if instruction.segment_prefix() == Register::FS {
            return Value::Opaque;
        }
        let part = |register: Register| match register {
            Register::None | Register::RIP => Value::plain(0),
            _ => self.register(register),
        };
        part(instruction.memory_base()).with(part(instruction.memory_index()), |base, index| {
            let scaled = index.wrapping_mul(instruction.memory_index_scale().into());
            base.wrapping_add(scaled).wrapping_add(instruction.memory_displacement64())
        })
    }

    fn load(&self, address: Value, size: usize, memory: &mut Cache) -> Value {
        let Some(start) = address.number() else { return address };
        let byte = |index: u64| {
            let at = start.wrapping_add(index);
            self.written.get(&at).copied().unwrap_or_else(|| match memory.read_array(at) {
                Some([byte]) => Value::Known(byte.into(), size == 8 && start == self.guard_pointer),
                None if Self::is_on_stack(at) => Value::Opaque,
                None => Value::Lost,
            })
        };
        (0..size.min(8) as u64)
            .rev()
            .map(byte)
            .fold(Value::plain(0), |high, low| high.with(low, |a, b| a << 8 | b))
    }

    fn store(&mut self, address: Value, size: usize, value: Value) {
        let Some(start) = address.number() else { return };
        let byte = |index: u64| value.map(|it| it.unbounded_shr(8 * index as u32) & 0xff);
        self.written.extend((0..size as u64).map(|index| (start.wrapping_add(index), byte(index))));
    }

    pub fn operand(&self, instruction: &Instruction, index: u32, memory: &mut Cache) -> Value {
        match instruction.op_kind(index) {
            OpKind::Register => self.register(instruction.op_register(index)),
            OpKind::Memory => self.load(self.address(instruction), instruction.memory_size().size(), memory),
            _ => instruction.try_immediate(index).map_or(Value::Lost, Value::plain),
        }
    }

    /// Sets the first operand.
    fn set(&mut self, instruction: &Instruction, value: Value) {
        let (register, size) = (instruction.op0_register(), size_of_operand(instruction, 0));
        let Some(number) = x86::number(register).map(usize::from) else {
            return self.store(self.address(instruction), size, value);
        };
        // Only the low part of what a byte or a half is put into is used afterwards, unless the rest is known.
        let rest = self.registers[number].number().filter(|_| size < 4).unwrap_or(0) & !mask(size);
        self.registers[number] =
            general(register).map_or(Value::Lost, |_| value.map(|it| rest | it & mask(size)));
    }

    pub fn push(&mut self, value: Value) {
        self.registers[usize::from(RSP)] = self.get(RSP).map(|sp| sp.wrapping_sub(8));
        self.store(self.get(RSP), 8, value);
    }

    pub fn pop(&mut self, memory: &mut Cache) -> Value {
        let value = self.load(self.get(RSP), 8, memory);
        self.registers[usize::from(RSP)] = self.get(RSP).map(|sp| sp.wrapping_add(8));
        value
    }

    /// Whether this is an atomic change of what the guard points to.
    pub fn locks_guard(&self, instruction: &Instruction) -> bool {
        instruction.has_lock_prefix() && self.address(instruction).is_from_guard()
    }

    /// One if the instruction's condition holds, and zero if not.
    pub fn condition(&self, instruction: &Instruction) -> Value {
        let Some(flags) = self.flags.number() else { return self.flags };
        let [carry, zero, sign, overflow] = [CARRY, ZERO, SIGN, OVERFLOW].map(|flag| flags & flag != 0);
        let holds = match instruction.condition_code() {
            ConditionCode::e => zero,
            ConditionCode::ne => !zero,
            ConditionCode::b => carry,
            ConditionCode::ae => !carry,
            ConditionCode::be => carry || zero,
            ConditionCode::a => !carry && !zero,
            ConditionCode::s => sign,
            ConditionCode::ns => !sign,
            ConditionCode::o => overflow,
            ConditionCode::no => !overflow,
            ConditionCode::l => sign != overflow,
            ConditionCode::ge => sign == overflow,
            ConditionCode::le => zero || sign != overflow,
            ConditionCode::g => !zero && sign == overflow,
            _ => return Value::Lost,
        };
        Value::plain(holds.into())
    }

    /// For an instruction that does not branch.
    pub fn step(
        &mut self,
        instruction: &Instruction,
        memory: &mut Cache,
        factory: &mut InstructionInfoFactory,
    ) {
        use Mnemonic::*;
        let mnemonic = instruction.mnemonic();
        if mnemonic == Cmpxchg || mnemonic == Xchg && instruction.op0_kind() == OpKind::Memory {
            return self.spoil(instruction, Value::Opaque, factory);
        }
        let mut operand = |index: u32| match index < instruction.op_count() {
            true => self.operand(instruction, index, memory),
            false => Value::plain(1),
        };
        match mnemonic {
            Nop | Endbr64 => {}
            Lea => self.set(instruction, self.address(instruction)),
            Mov | Movzx => {
                let value = operand(1);
                self.set(instruction, value)
            }
            Movsx | Movsxd => {
                let value = operand(1).map(|it| sign_extended(it, size_of_operand(instruction, 1)));
                self.set(instruction, value)
            }
            Push => {
                let value = operand(0);
                self.push(value)
            }
            Pop => {
                let value = self.pop(memory);
                self.set(instruction, value)
            }
            Xor if instruction.op1_kind() == OpKind::Register
                && instruction.op0_register() == instruction.op1_register() =>
            {
                self.calculate(instruction, [Value::plain(0); 2])
            }
            Add | Inc | Sub | Dec | Cmp | Neg | And | Test | Or | Xor | Shl | Shr | Bt => {
                let operands = [operand(0), operand(1)];
                self.calculate(instruction, operands)
            }
            Xadd => {
                let old = operand(0);
                self.spoil(instruction, Value::Opaque, factory);
                general(instruction.op1_register())
                    .into_iter()
                    .for_each(|number| self.registers[number] = old);
            }
            _ if instruction.condition_code() != ConditionCode::None => {
                let value = match (self.condition(instruction), instruction.op_count()) {
                    (Value::Known(holds, _), 2) => operand(holds as u32),
                    (unknown, 2) => unknown.max(operand(0)).max(operand(1)),
                    (holds, _) => holds,
                };
                self.set(instruction, value)
            }
            _ => self.spoil(instruction, Value::Lost, factory),
        }
    }

    fn calculate(&mut self, instruction: &Instruction, [left, right]: [Value; 2]) {
        use Mnemonic::*;
        let (mnemonic, size) = (instruction.mnemonic(), size_of_operand(instruction, 0));
        let (all, top, bits) = (mask(size), mask(size) ^ mask(size) >> 1, 8 * size.clamp(1, 8) as u64);
        // The result, the carry and the overflow.
        let outcome = |a: u64, b: u64| {
            let (a, b) = if mnemonic == Neg { (0, a) } else { (a, b & all) };
            let (sum, difference) = (a.wrapping_add(b) & all, a.wrapping_sub(b) & all);
            match mnemonic {
                Add | Inc => (sum, sum < a, (a ^ sum) & (b ^ sum) & top != 0),
                Sub | Dec | Cmp | Neg => (difference, a < b, (a ^ b) & (a ^ difference) & top != 0),
                And | Test => (a & b, false, false),
                Or => (a | b, false, false),
                Xor => (a ^ b, false, false),
                Shl => (a << (b % 64) & all, false, false),
                Shr => (a >> (b % 64), false, false),
                _ => (a, a >> (b % bits) & 1 != 0, false),
            }
        };
        self.flags = left.with(right, |a, b| {
            let (result, carry, overflow) = outcome(a, b);
            let set = [(carry, CARRY), (result == 0, ZERO), (result & top != 0, SIGN), (overflow, OVERFLOW)];
            set.into_iter().filter(|&(is_set, _)| is_set).map(|(_, flag)| flag).sum()
        });
        if matches!(mnemonic, Shl | Shr) {
            self.flags = Value::Lost;
        }
        if !matches!(mnemonic, Cmp | Test | Bt) {
            self.set(instruction, left.with(right, |a, b| outcome(a, b).0));
        }
    }

    /// Puts `value` in all that the instruction may write.
    fn spoil(&mut self, instruction: &Instruction, value: Value, factory: &mut InstructionInfoFactory) {
        let writes = |access: OpAccess| {
            !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
        };
        let info = factory.info(instruction);
        if info.used_memory().iter().any(|used| writes(used.access())) {
            self.store(self.address(instruction), instruction.memory_size().size(), value);
        }
        for number in info
            .used_registers()
            .iter()
            .filter(|it| writes(it.access()))
            .filter_map(|it| x86::number(it.register()))
        {
            self.registers[usize::from(number)] = value;
        }
        if instruction.rflags_modified() != 0 {
            self.flags = value;
        }
    }
}
