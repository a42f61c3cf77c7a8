//! Runs instructions on symbolic values, to see where a fiber's code puts its link.

use foldhash::HashMap;
use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::{RECORD, RECORD_ALIGNMENT};
use crate::cfi::row::SAVED;
use crate::x86;
use crate::x86::register::{RBP, RDI, RSI, RSP};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Root {
    Base,
    /// The module's bias.
    Module,
    ThreadPointer,
}

/// An address: the root plus the first offset, and then a load before each further offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub root: Root,
    offsets: [i64; 4],
    loads: usize,
}

impl Place {
    fn new(root: Root, offset: i64) -> Self {
        Self { root, offsets: [offset, 0, 0, 0], loads: 0 }
    }

    pub fn offsets(&self) -> &[i64] {
        &self.offsets[..=self.loads]
    }

    fn plus(mut self, offset: i64) -> Self {
        self.offsets[self.loads] = self.offsets[self.loads].wrapping_add(offset);
        self
    }

    /// Its distance from the base, if it is in a frame.
    pub fn in_frame(self) -> Option<i64> {
        (self.root == Root::Base && self.loads == 0 && self.offsets[0] < 0).then_some(self.offsets[0])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Value {
    #[default]
    Unknown,
    Zero,
    /// The context of the fiber's resumer.
    Link,
    Address(Place),
}

impl Value {
    pub const RECORD: Self = Self::Address(Place { root: Root::Base, offsets: [RECORD, 0, 0, 0], loads: 0 });

    fn place(self) -> Option<Place> {
        if let Self::Address(place) = self { Some(place) } else { None }
    }

    fn plus(self, offset: i64) -> Self {
        self.place().map_or(Self::Unknown, |place| Self::Address(place.plus(offset)))
    }

    fn is_zero(self) -> Option<bool> {
        match self {
            Self::Zero => Some(true),
            Self::Link | Self::Address(Place { root: Root::Base, loads: 0, .. }) => Some(false),
            _ => None,
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Machine {
    /// By DWARF number.
    pub registers: [Value; 16],
    /// The two halves of each xmm register. Compilers store neighbouring members through them.
    vectors: [[Value; 2]; 16],
    memory: HashMap<Place, Value>,
    /// The places that hold the link, in the order in which it was stored there. Pushes are left out.
    pub holders: Vec<Place>,
    /// The last place in which the link was overwritten with zero, as by a move out of a `fiber`.
    pub moved_from: Option<Place>,
    /// That has happened at all, if only in a frame that has returned.
    pub has_moved: bool,
    /// The link has gone to a place that is not known.
    pub is_lost: bool,
    /// The outcome of the last comparison with zero.
    pub is_zero: Option<bool>,
}

impl Machine {
    /// At the first instruction of an entry function.
    pub fn at_entry() -> Self {
        let mut machine = Self::default();
        for (number, value) in
            [(RSP, Value::Address(Place::new(Root::Base, -8))), (RDI, Value::Link), (RSI, Value::RECORD)]
        {
            machine.set(number, value);
        }
        machine
    }

    pub fn get(&self, number: u8) -> Value {
        self.registers[usize::from(number)]
    }

    pub fn set(&mut self, number: u8, value: Value) {
        self.registers[usize::from(number)] = value;
    }

    pub fn move_rsp(&mut self, distance: i64) {
        self.set(RSP, self.get(RSP).plus(distance));
    }

    /// After a return, what lies below rsp is no variable any more.
    pub fn drop_popped(&mut self) {
        let Some(sp) = self.get(RSP).place().and_then(Place::in_frame) else { return };
        let is_kept = |place: &Place| place.in_frame().is_none_or(|offset| offset >= sp);
        self.holders.retain(is_kept);
        self.moved_from.take_if(|place| !is_kept(place));
    }

    /// After a call that is not followed.
    pub fn clobber(&mut self) {
        let is_kept = |number: u8| number == RSP || SAVED.contains(&number);
        (0..16).filter(|&number| !is_kept(number)).for_each(|number| self.set(number, Value::Unknown));
        (self.vectors, self.is_zero) = Default::default();
        self.drop_popped();
    }

    /// After a switch to the link, every copy of it is old.
    pub fn forget_link(&mut self) {
        let all = self.registers.iter_mut().chain(self.memory.values_mut());
        all.filter(|value| **value == Value::Link).for_each(|value| *value = Value::Unknown);
        (self.holders, self.moved_from, self.has_moved, self.is_lost) = Default::default();
    }

    /// Keeps what holds in `other` too.
    pub fn meet(&mut self, other: &Self) {
        let ours = self.registers.iter_mut().chain(self.vectors.as_flattened_mut());
        let theirs = other.registers.iter().chain(other.vectors.as_flattened());
        ours.zip(theirs).filter(|(ours, theirs)| ours != theirs).for_each(|(ours, _)| *ours = Value::Unknown);
        self.memory
            .iter_mut()
            .filter(|(place, value)| other.memory.get(place) != Some(value))
            .for_each(|(_, value)| *value = Value::Unknown);
        self.holders.retain(|place| other.holders.contains(place));
        (self.moved_from, self.has_moved, self.is_zero) = Default::default();
        self.is_lost |= other.is_lost;
    }

    fn load(&self, place: Option<Place>) -> Value {
        let Some(place) = place else { return Value::Unknown };
        let is_pointer = place.in_frame().is_none() && place.loads + 1 < place.offsets.len();
        let unwritten = if is_pointer {
            Value::Address(Place { loads: place.loads + 1, ..place })
        } else {
            Value::Unknown
        };
        self.memory.get(&place).copied().unwrap_or(unwritten)
    }

    fn store(&mut self, place: Option<Place>, value: Value) {
        let Some(place) = place else { return self.is_lost |= value == Value::Link };
        self.memory.insert(place, value);
        if value == Value::Zero && self.holders.contains(&place) {
            (self.moved_from, self.has_moved) = (Some(place), true);
        }
        self.holders.retain(|&holder| holder != place);
        self.holders.extend((value == Value::Link).then_some(place));
    }

    /// The address of an instruction's operand in memory.
    fn address(&self, instruction: &Instruction) -> Option<Place> {
        let offset = instruction.memory_displacement64().cast_signed();
        match (instruction.memory_segment(), instruction.memory_base(), instruction.memory_index()) {
            (Register::FS, Register::None, Register::None) => Some(Place::new(Root::ThreadPointer, offset)),
            (Register::FS, ..) => None,
            (_, Register::RIP, _) => Some(Place::new(Root::Module, offset)),
            (_, base, Register::None) => self.get(x86::number(base)?).plus(offset).place(),
            _ => None,
        }
    }

    /// An operand, as two words.
    fn read(&self, instruction: &Instruction, index: u32) -> [Value; 2] {
        let register = instruction.op_register(index);
        match instruction.op_kind(index) {
            OpKind::Register if register.is_xmm() => {
                self.vectors.get(register.number()).copied().unwrap_or_default()
            }
            OpKind::Register => {
                let value = x86::number(register).map_or(Value::Unknown, |number| self.get(number));
                [
                    if register.is_gpr64() || value == Value::Zero { value } else { Value::Unknown },
                    Value::Zero,
                ]
            }
            OpKind::Memory => {
                let (place, size) = (self.address(instruction), instruction.memory_size().size());
                let first = if size >= 8 { self.load(place) } else { Value::Unknown };
                [first, if size == 16 { self.load(place.map(|place| place.plus(8))) } else { Value::Zero }]
            }
            _ if instruction.try_immediate(index).is_ok_and(|constant| constant == 0) => [Value::Zero; 2],
            _ => [Value::Unknown; 2],
        }
    }

    /// Sets the first operand.
    fn write(&mut self, instruction: &Instruction, [low, high]: [Value; 2]) {
        let register = instruction.op0_register();
        if instruction.op0_kind() == OpKind::Memory {
            let (place, size) = (self.address(instruction), instruction.memory_size().size());
            self.store(place, if size >= 8 { low } else { Value::Unknown });
            if size >= 16 {
                self.store(place.map(|place| place.plus(8)), high);
            }
        } else if let Some(number) = x86::number(register) {
            self.set(
                number,
                if register.is_gpr64() || register.is_gpr32() && low == Value::Zero {
                    low
                } else {
                    Value::Unknown
                },
            );
        } else if let Some(vector) =
            self.vectors.get_mut(register.number()).filter(|_| register.is_vector_register())
        {
            *vector = [low, high];
        }
    }

    /// Runs an instruction that goes on to the next.
    pub fn step(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        use Mnemonic::*;
        let count = instruction.op_count();
        // The sources are the last two operands, with or without VEX.
        let operand = |back: u32| {
            count.checked_sub(back).map(|index| self.read(instruction, index)).unwrap_or_default()
        };
        let (left, right) = (operand(2), operand(1));
        let constant = instruction.try_immediate(1).ok().filter(|_| count == 2).map(u64::cast_signed);
        let is_twice = count >= 2
            && instruction.op_kind(count - 1) == OpKind::Register
            && instruction.op_kind(count - 2) == OpKind::Register
            && instruction.op_register(count - 1) == instruction.op_register(count - 2);
        if instruction.rflags_modified() != 0 {
            self.is_zero = None;
        }
        match (instruction.mnemonic(), constant) {
            (Mov | Movups | Movaps | Movdqa | Movdqu | Vmovups | Vmovaps | Vmovdqa | Vmovdqu, _) => {
                self.write(instruction, right)
            }
            (Movq | Vmovq, _) => self.write(instruction, [right[0], Value::Zero]),
            (Movhps | Vmovhps, _) if instruction.op0_kind() == OpKind::Memory => {
                self.write(instruction, [right[1], Value::Zero])
            }
            (Punpcklqdq | Vpunpcklqdq | Movhps | Vmovhps | Movlhps, _) => {
                self.write(instruction, [left[0], right[0]])
            }
            (Xor | Pxor | Xorps | Vpxor | Vxorps, _) if is_twice => self.write(instruction, [Value::Zero; 2]),
            (Lea, _) => {
                self.write(instruction, [self.address(instruction).map_or(Value::Unknown, Value::Address); 2])
            }
            (Add, Some(constant)) => self.write(instruction, [left[0].plus(constant); 2]),
            (Sub, Some(constant)) => self.write(instruction, [left[0].plus(constant.wrapping_neg()); 2]),
            (And, Some(mask)) => self.write(instruction, [aligned(left[0], mask); 2]),
            (Test, _) if is_twice => self.is_zero = left[0].is_zero(),
            (Cmp, _) if right[0] == Value::Zero => self.is_zero = left[0].is_zero(),
            (Cmp, _) if left[0] == Value::Zero => self.is_zero = right[0].is_zero(),
            (Test | Cmp, _) => {}
            (Push, _) => {
                self.move_rsp(-8);
                let top = self.get(RSP).place();
                self.store(top, right[0]);
                self.holders.retain(|&holder| Some(holder) != top);
            }
            (Pop, _) => {
                self.write(instruction, [self.load(self.get(RSP).place()); 2]);
                self.move_rsp(8);
            }
            (Leave, _) => {
                self.set(RSP, self.get(RBP).plus(8));
                self.set(RBP, self.load(self.get(RBP).place()));
            }
            _ => self.step_blindly(instruction, factory),
        }
    }

    fn step_blindly(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        let info = factory.info(instruction);
        for index in 0..instruction.op_count() {
            let is_read =
                !matches!(info.op_access(index), OpAccess::Write | OpAccess::NoMemAccess | OpAccess::None);
            self.is_lost |= is_read && self.read(instruction, index).contains(&Value::Link);
        }
        let is_written = |access: OpAccess| {
            matches!(
                access,
                OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite
            )
        };
        if instruction.op_count() > 0 && is_written(info.op0_access()) {
            self.write(instruction, [Value::Unknown; 2]);
        }
        let written = info.used_registers().iter().filter(|used| is_written(used.access()));
        written
            .filter_map(|used| x86::number(used.register()))
            .for_each(|number| self.set(number, Value::Unknown));
    }
}

/// The record's alignment gives the low bits of every address in a frame.
fn aligned(address: Value, mask: i64) -> Value {
    let offset = address
        .place()
        .and_then(Place::in_frame)
        .filter(|_| (-RECORD_ALIGNMENT.cast_signed()..0).contains(&mask));
    offset.map_or(Value::Unknown, |offset| {
        Value::Address(Place::new(Root::Base, (offset.wrapping_sub(RECORD) & mask).wrapping_add(RECORD)))
    })
}
