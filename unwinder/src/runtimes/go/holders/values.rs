//! What is known of the registers and of memory at one point of a goroutine's future.

use std::ops::Range;

use iced_x86::{ConditionCode, Instruction, Mnemonic, OpKind, Register};

use crate::target::memory::Cache;
use crate::x86::register::RSP;
use crate::x86::{self, Effects};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Value {
    #[default]
    Unknown,
    /// A value that no other code can change. Only such a value may decide a branch.
    Firm(u64),
    /// A value from the heap, or from a local whose address is taken. It serves as an address.
    Loose(u64),
}

impl Value {
    pub fn number(self) -> Option<u64> {
        if let Self::Firm(number) | Self::Loose(number) = self { Some(number) } else { None }
    }

    pub fn map(self, change: impl FnOnce(u64) -> u64) -> Self {
        self.with(Self::Firm(0), |number, _| change(number))
    }

    fn with(self, other: Self, combine: impl FnOnce(u64, u64) -> u64) -> Self {
        match (self, other, self.number().zip(other.number())) {
            (Self::Firm(one), Self::Firm(other), _) => Self::Firm(combine(one, other)),
            (.., Some((one, other))) => Self::Loose(combine(one, other)),
            _ => Self::Unknown,
        }
    }

    fn loosened(self) -> Self {
        self.number().map_or(Self::Unknown, Self::Loose)
    }

    fn joined(self, other: Self) -> Self {
        match self.number() == other.number() {
            true => self.with(other, |number, _| number),
            false => Self::Unknown,
        }
    }
}

/// The target's memory, with a goroutine's stack as it was in the pause.
pub(super) struct Surroundings<'a> {
    pub stack: &'a [u8],
    pub stack_start: u64,
    pub heap: &'a mut Cache,
    pub bias: u64,
}

impl Surroundings<'_> {
    /// The frames of later calls reach down to `sp`, and whatever is in their place now is of no account. Below that may be
    /// the heap, since Go keeps its stacks in there.
    fn read(&mut self, address: u64, size: u64, sp: u64) -> Value {
        let (mut bytes, size) = ([0; 8], size as usize);
        let offset = address.wrapping_sub(self.stack_start) as usize;
        if let Some(on_stack) = self.stack.get(offset..).and_then(|rest| rest.get(..size)) {
            bytes[..size].copy_from_slice(on_stack);
            return Value::Firm(u64::from_le_bytes(bytes));
        }
        let is_read = !(sp..self.stack_start).contains(&address)
            && self.heap.read(address, &mut bytes[..size]).is_some();
        if is_read { Value::Loose(u64::from_le_bytes(bytes)) } else { Value::Unknown }
    }
}

/// The flags that a comparison of firm values has set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Flags {
    is_zero: bool,
    is_below: bool,
    is_less: bool,
    is_negative: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Values {
    registers: [Value; 16],
    /// The last vector register that was loaded, with its halves. Go copies interfaces and strings through one.
    vector: Option<(Register, [Value; 2])>,
    flags: Option<Flags>,
    /// What has been stored, with its value if that is known. The ranges do not overlap.
    stores: Vec<(Range<u64>, Value)>,
}

fn lowest(number: u64, size: u64) -> u64 {
    number & (u64::MAX >> (64 - 8 * size.clamp(1, 8)))
}

fn signed(number: u64, size: u64) -> i64 {
    let shift = 64 - 8 * size.clamp(1, 8);
    (number << shift).cast_signed() >> shift
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

impl Values {
    pub fn get(&self, register: u8) -> Value {
        self.registers[usize::from(register)]
    }

    pub fn set(&mut self, register: u8, value: Value) {
        self.registers[usize::from(register)] = value;
    }

    pub fn sp(&self) -> u64 {
        self.get(RSP).number().unwrap_or(0)
    }

    /// Moves rsp, and forgets what then lies below it.
    pub fn move_sp(&mut self, bytes: i64) {
        let (old, new) = (self.sp(), self.sp().wrapping_add_signed(bytes));
        self.stores.retain(|(range, _)| !(old..new).contains(&range.start));
        self.set(RSP, Value::Firm(new));
    }

    /// Has a call return whose code is not followed. Go keeps no register across a call, and may return results in the
    /// `argument_size` bytes above rsp.
    pub fn skip_call(&mut self, argument_size: u64) {
        let sp = self.sp();
        (self.registers, self.vector, self.flags) = Default::default();
        self.set(RSP, Value::Firm(sp));
        self.put(sp..sp.saturating_add(argument_size), Value::Unknown);
    }

    pub fn load(&self, around: &mut Surroundings<'_>, address: u64, size: u64) -> Value {
        let wanted = address..address.saturating_add(size);
        match self.stores.iter().find(|(range, _)| overlap(range, &wanted)) {
            _ if !(1..=8).contains(&size) => Value::Unknown,
            Some((range, value)) if range.start <= address && wanted.end <= range.end => {
                value.map(|number| lowest(number.unbounded_shr(8 * (address - range.start) as u32), size))
            }
            Some(_) => Value::Unknown,
            None => around.read(address, size, self.sp()),
        }
    }

    fn store(&mut self, around: &mut Surroundings<'_>, (address, size): (Value, u64), value: Value) {
        let Some(address) = address.number() else { return };
        // Go spills a value again on some paths only. Paths agree on a word that neither has changed.
        let is_on_stack = address.wrapping_sub(around.stack_start) < around.stack.len() as u64;
        if !(is_on_stack && value != Value::Unknown && self.load(around, address, size) == value) {
            self.put(address..address.saturating_add(size), value);
        }
    }

    fn put(&mut self, range: Range<u64>, value: Value) {
        if range.is_empty() {
            return;
        }
        let mut rests: Vec<(Range<u64>, Value)> = Vec::new();
        for (old, value) in self.stores.extract_if(.., |(old, _)| overlap(old, &range)) {
            let above = value.map(|number| number.unbounded_shr(8 * (range.end - old.start) as u32));
            let parts = [(old.start..range.start, value), (range.end..old.end, above)];
            rests.extend(parts.into_iter().filter(|(part, _)| !part.is_empty()));
        }
        self.stores.extend(rests.into_iter().chain([(range, value)]));
    }

    /// The address of the instruction's operand in memory.
    pub fn address(&self, instruction: &Instruction, bias: u64) -> Value {
        if let Some(slot) = x86::slot(instruction) {
            return Value::Firm(slot.wrapping_add(bias));
        } else if instruction.segment_prefix() == Register::FS {
            return Value::Unknown;
        }
        let part = |register: Register| x86::number(register).map_or(Value::Firm(0), |it| self.get(it));
        let (scale, offset) =
            (u64::from(instruction.memory_index_scale()), instruction.memory_displacement64());
        let sum = |base: u64, index: u64| base.wrapping_add(index.wrapping_mul(scale)).wrapping_add(offset);
        part(instruction.memory_base()).with(part(instruction.memory_index()), sum)
    }

    /// Loads for an instruction. `lent` are the parts of the frame whose addresses are taken, as distances from rsp.
    fn load_operand(&self, step: &mut Step<'_, '_>, offset: u64, size: u64) -> Value {
        let Step { instruction, lent, ref mut around } = *step;
        let Some(start) = self.address(instruction, around.bias).number() else { return Value::Unknown };
        let address = start.wrapping_add(offset);
        let is_own = instruction.memory_base() == Register::RSP
            && instruction.memory_index() == Register::None
            && !lent.iter().any(|part| part.contains(&address.wrapping_sub(self.sp())));
        let value = self.load(around, address, size);
        if is_own { value } else { value.loosened() }
    }

    /// The value of an operand, extended with zeroes.
    pub fn operand(&self, step: &mut Step<'_, '_>, index: u32) -> Value {
        let (instruction, size) = (step.instruction, size_of_operand(step.instruction, index));
        let register = instruction.op_register(index);
        match instruction.op_kind(index) {
            OpKind::Memory => self.load_operand(step, 0, size),
            OpKind::Register if (Register::AH..=Register::BH).contains(&register) => Value::Unknown,
            OpKind::Register => {
                x86::number(register).map_or(Value::Unknown, |it| self.get(it).map(|it| lowest(it, size)))
            }
            _ => instruction.try_immediate(index).map_or(Value::Unknown, Value::Firm),
        }
    }

    /// Sets the first operand. Go never uses the bits above a part of a register that it has written.
    fn write(&mut self, step: &mut Step<'_, '_>, value: Value) {
        let (instruction, size) = (step.instruction, size_of_operand(step.instruction, 0));
        let value = value.map(|number| lowest(number, size));
        match (instruction.op0_kind(), x86::number(instruction.op0_register())) {
            (OpKind::Memory, _) => {
                self.store(step.around, (self.address(instruction, step.around.bias), size), value)
            }
            (OpKind::Register, Some(register)) => self.set(register, value),
            _ => self.vector = None,
        }
    }

    /// Applies an instruction that goes on to the next.
    pub fn apply(&mut self, step: &mut Step<'_, '_>) {
        use Mnemonic::*;
        let instruction = step.instruction;
        let (mnemonic, size) = (instruction.mnemonic(), size_of_operand(instruction, 0));
        if instruction.rflags_modified() != 0 {
            self.flags = None;
        }
        let arithmetic: fn(u64, u64) -> u64 = match mnemonic {
            Nop => return,
            Mov | Movzx => return self.copy(step, |number| number),
            Movsx | Movsxd => {
                return self.copy(step, |it| signed(it, size_of_operand(instruction, 1)).cast_unsigned());
            }
            Lea => return self.write(step, self.address(instruction, step.around.bias)),
            Movups => return self.copy_vector(step),
            Push | Pop => return self.move_sp(instruction.stack_pointer_increment().into()),
            Xor if instruction.op0_register() == instruction.op1_register() => {
                return self.write(step, Value::Firm(0));
            }
            _ if instruction.has_lock_prefix() => return self.forget_results(step),
            Add | Inc => u64::wrapping_add,
            Sub | Dec | Cmp => u64::wrapping_sub,
            And | Test => |one, other| one & other,
            Or => |one, other| one | other,
            Xor => |one, other| one ^ other,
            Shl => |number, count| number << (count & 63),
            Bt => |number, bit| number >> (bit & 63) & 1,
            _ => return self.forget_results(step),
        };
        let left = self.operand(step, 0);
        let right = if instruction.op_count() > 1 { self.operand(step, 1) } else { Value::Firm(1) };
        let result = left.with(right, |left, right| lowest(arithmetic(left, right), size));
        if let (Value::Firm(left), Value::Firm(right), Value::Firm(result)) = (left, right, result) {
            let (is_zero, is_negative) = (result == 0, signed(result, size) < 0);
            let (is_below, is_less) = (left < lowest(right, size), signed(left, size) < signed(right, size));
            self.flags = match mnemonic {
                Cmp => Some(Flags { is_zero, is_below, is_less, is_negative }),
                Test | And => Some(Flags { is_zero, is_below: false, is_less: is_negative, is_negative }),
                Bt => Some(Flags { is_zero, is_below: !is_zero, is_less: false, is_negative }),
                _ => None,
            };
        }
        match (mnemonic, result) {
            (Cmp | Test | Bt, _) => {}
            (_, Value::Firm(sp)) if instruction.op0_register() == Register::RSP => {
                self.move_sp(sp.wrapping_sub(self.sp()).cast_signed())
            }
            _ => self.write(step, result),
        }
    }

    fn copy(&mut self, step: &mut Step<'_, '_>, change: impl FnOnce(u64) -> u64) {
        let value = self.operand(step, 1).map(change);
        self.write(step, value);
    }

    fn copy_vector(&mut self, step: &mut Step<'_, '_>) {
        let instruction = step.instruction;
        let halves = match (instruction.op1_kind(), instruction.op1_register()) {
            (OpKind::Memory, _) => [0, 8].map(|offset| self.load_operand(step, offset, 8)),
            // Go keeps this register zero.
            (_, Register::XMM15) => [Value::Firm(0); 2],
            (_, source) => self.vector.filter(|&(loaded, _)| loaded == source).unwrap_or_default().1,
        };
        if instruction.op0_kind() == OpKind::Register {
            self.vector = Some((instruction.op0_register(), halves));
            return;
        }
        let start = self.address(instruction, step.around.bias);
        for (offset, half) in [0, 8].into_iter().zip(halves) {
            self.store(step.around, (start.map(|start| start.wrapping_add(offset)), 8), half);
        }
    }

    fn forget_results(&mut self, step: &mut Step<'_, '_>) {
        let effects = Effects::of(step.instruction);
        if effects.writes_first_operand {
            self.write(step, Value::Unknown);
        }
        effects.written.iter().for_each(|register| self.set(register, Value::Unknown));
    }

    /// Whether a conditional jump is taken, if that is known.
    pub fn decides(&self, instruction: &Instruction) -> Option<bool> {
        use ConditionCode::*;
        let Flags { is_zero, is_below, is_less, is_negative } = self.flags?;
        let code = instruction.condition_code();
        let holds = match code {
            e | ne => is_zero,
            b | ae => is_below,
            be | a => is_below || is_zero,
            l | ge => is_less,
            le | g => is_less || is_zero,
            s | ns => is_negative,
            _ => return Option::None,
        };
        Some(holds == matches!(code, e | b | be | l | le | s))
    }

    /// Keeps what `other` agrees with. Returns whether anything has changed.
    pub fn join(&mut self, other: &Self) -> bool {
        let mut has_changed = self.vector.take_if(|it| Some(*it) != other.vector).is_some();
        has_changed |= self.flags.take_if(|it| Some(*it) != other.flags).is_some();
        let mut join = |value: &mut Value, theirs: Value| {
            let joined = value.joined(theirs);
            has_changed |= std::mem::replace(value, joined) != joined;
        };
        self.registers.iter_mut().zip(other.registers).for_each(|(value, theirs)| join(value, theirs));
        for (range, value) in &mut self.stores {
            join(
                value,
                other.stores.iter().find(|(theirs, _)| theirs == range).map_or(Value::Unknown, |it| it.1),
            );
        }
        for (range, _) in &other.stores {
            if !self.stores.iter().any(|(own, _)| overlap(own, range)) {
                self.stores.push((range.clone(), Value::Unknown));
                has_changed = true;
            }
        }
        has_changed
    }
}

/// An instruction, and what it is run with.
pub(super) struct Step<'a, 'b> {
    pub instruction: &'a Instruction,
    /// The parts of the frame whose addresses are taken, as distances from rsp.
    pub lent: &'a [Range<u64>],
    pub around: &'a mut Surroundings<'b>,
}

fn size_of_operand(instruction: &Instruction, index: u32) -> u64 {
    match instruction.op_kind(index) {
        OpKind::Register => instruction.op_register(index).size() as u64,
        OpKind::Memory => instruction.memory_size().size() as u64,
        _ => 8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::{MODULES, Pages, functions};
    use crate::x86::Flow;
    use crate::x86::register::RAX;

    const STACK: u64 = 0x80_0000;

    // The stack has a byte of flags, a pointer into the heap, and a local whose address is taken.
    functions! {
        tests_own_flag: "movzx ecx, byte ptr [rsp]", "and ecx, -2", "mov [rsp], cl", "test byte ptr [rsp], 2", "jne 2f", "2: ret";
        tests_the_heap: "mov rax, [rsp + 8]", "mov rax, [rax]", "add rax, 16", "cmp rax, 0", "jne 2f", "2: ret";
        tests_a_lent_local: "mov rax, [rsp + 16]", "test rax, rax", "jne 2f", "2: ret";
        compares_with_a_sign: "movups xmm0, [rsp]", "movups [rsp + 24], xmm0", "mov rax, [rsp + 24]", "cmp eax, -1", "jl 2f", "2: ret";
        meets_another_instruction: "mov rax, [rsp]", "imul rax, rax", "test rax, rax", "jne 2f", "2: ret";
    }

    /// Runs a function to its branch. Gives rax, and whether the branch is taken.
    fn run(function: u64) -> (Value, Option<bool>) {
        let stack = [3, 0x1000, 7, 0, 0].map(u64::to_le_bytes);
        let heap = &mut Cache::new(Pages::default().put(0x1000, &[0x2000]).source());
        let around = &mut Surroundings { stack: stack.as_flattened(), stack_start: STACK, heap, bias: 0 };
        let image = MODULES.at(function).unwrap().image.as_ref().unwrap();
        let mut values = Values::default();
        values.set(RSP, Value::Firm(STACK));
        let mut code = x86::instructions(&image.elf, function - image.bias).peekable();
        while let Some(instruction) = code.next_if(|it| Flow::of(it) == Flow::Next) {
            values.apply(&mut Step { instruction: &instruction, lent: &[16..17, 40..48], around });
        }
        (values.get(RAX), values.decides(code.peek().unwrap()))
    }

    #[test]
    fn the_heap_just_below_a_stack_is_read_unless_a_new_frame_is_there() {
        let object = STACK - 0x1000;
        let heap = &mut Cache::new(Pages::default().put(object, &[7]).source());
        let around = &mut Surroundings { stack: &[], stack_start: STACK, heap, bias: 0 };
        for (sp, expected) in
            [(STACK, Value::Loose(7)), (object + 8, Value::Loose(7)), (object, Value::Unknown)]
        {
            let mut values = Values::default();
            values.set(RSP, Value::Firm(sp));
            assert_eq!(values.load(around, object, 8), expected);
        }
    }

    #[test]
    fn only_what_no_other_code_can_change_decides_a_branch() {
        assert_eq!(run(tests_own_flag()).1, Some(true));
        assert_eq!(run(tests_the_heap()), (Value::Loose(0x2010), None));
        assert_eq!(run(tests_a_lent_local()), (Value::Loose(7), None));
        assert_eq!(run(compares_with_a_sign()), (Value::Firm(3), Some(false)));
        assert_eq!(run(meets_another_instruction()), (Value::Unknown, None));
    }
}
