//! The values that `link.rs` tracks through a fiber's code, to see where the code puts the link to the fiber's resumer.

use foldhash::HashMap;
use iced_x86::{Instruction, Mnemonic};

use super::{RECORD, RECORD_ALIGNMENT};
use crate::x86::register::{RBP, RDI, RSI, RSP};
use crate::x86::{Base, Domain, Effects, Operand, Operation, RegisterSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Root {
    Base,
    /// The module's load bias, to which the addresses of its globals are relative.
    Module,
    ThreadPointer,
}

/// A symbolic address. Add the first offset to `root`; for each further offset, load the word there and add the offset.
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

    /// The place's (negative) offset from the fiber's base, if the place is in one of the fiber's stack frames.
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
    /// The general registers, by DWARF number.
    pub registers: [Value; 16],
    /// The two halves of each xmm register. Compilers store neighbouring members through them.
    vectors: [[Value; 2]; 16],
    memory: HashMap<Place, Value>,
    /// The places that hold the link, in the order in which it was stored there. Pushes are left out.
    pub holders: Vec<Place>,
    /// The last place in which the link was overwritten with zero, as by a move out of a `fiber`.
    pub moved_from: Option<Place>,
    /// Whether the link has ever been moved out of a place, even in a frame that has since returned.
    pub has_moved: bool,
    /// The link has gone to a place that is not known.
    pub is_lost: bool,
    /// The outcome of the last comparison with zero.
    pub is_zero: Option<bool>,
}

impl Domain for Machine {
    /// Keeps only the facts that are true in `other` too.
    fn join(&mut self, other: &Self) -> bool {
        let before = self.clone();
        let ours = self.registers.iter_mut().chain(self.vectors.as_flattened_mut());
        let theirs = other.registers.iter().chain(other.vectors.as_flattened());
        ours.zip(theirs).filter(|(ours, theirs)| ours != theirs).for_each(|(ours, _)| *ours = Value::Unknown);
        let differing =
            self.memory.iter_mut().filter(|(place, value)| other.memory.get(place) != Some(value));
        differing.for_each(|(_, value)| *value = Value::Unknown);
        self.holders.retain(|place| other.holders.contains(place));
        (self.moved_from, self.has_moved, self.is_zero) = (None, false, None);
        self.is_lost |= other.is_lost;
        *self != before
    }
}

impl Machine {
    /// The state at the first instruction of an entry function.
    pub fn at_entry() -> Self {
        let mut machine = Self::default();
        machine.set(RSP, Value::Address(Place::new(Root::Base, -8)));
        machine.set(RDI, Value::Link);
        machine.set(RSI, Value::RECORD);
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

    /// Forgets the places below rsp that held the link, since their frames have returned.
    pub fn drop_popped(&mut self) {
        let Some(sp) = self.get(RSP).place().and_then(Place::in_frame) else { return };
        let is_kept = |place: &Place| place.in_frame().is_none_or(|offset| offset >= sp);
        self.holders.retain(is_kept);
        self.moved_from.take_if(|place| !is_kept(place));
    }

    /// Models a call that is not followed: forgets the caller-saved registers.
    pub fn clobber(&mut self) {
        RegisterSet::CALLER_SAVED.iter().for_each(|number| self.set(number, Value::Unknown));
        (self.vectors, self.is_zero) = ([[Value::Unknown; 2]; 16], None);
        self.drop_popped();
    }

    /// Forgets every copy of the link, since all are stale after a switch to the link.
    pub fn forget_link(&mut self) {
        let all = self.registers.iter_mut().chain(self.memory.values_mut());
        all.filter(|value| **value == Value::Link).for_each(|value| *value = Value::Unknown);
        (self.holders, self.moved_from, self.has_moved, self.is_lost) = (Vec::new(), None, false, false);
    }

    fn load(&self, place: Option<Place>) -> Value {
        let Some(place) = place else { return Value::Unknown };
        let is_pointer = place.in_frame().is_none() && place.loads + 1 < place.offsets.len();
        let pointee = Value::Address(Place { loads: place.loads + 1, ..place });
        self.memory.get(&place).copied().unwrap_or(if is_pointer { pointee } else { Value::Unknown })
    }

    fn store(&mut self, place: Option<Place>, value: Value) {
        let Some(place) = place else { return self.is_lost |= value == Value::Link };
        self.memory.insert(place, value);
        if value == Value::Zero && self.holders.contains(&place) {
            (self.moved_from, self.has_moved) = (Some(place), true);
        }
        self.holders.retain(|&holder| holder != place);
        if value == Value::Link {
            self.holders.push(place);
        }
    }

    fn address(&self, base: Base, offset: i32) -> Option<Place> {
        match base {
            Base::Register(number) => self.get(number).plus(offset.into()).place(),
            Base::Module => Some(Place::new(Root::Module, offset.into())),
            Base::ThreadPointer => Some(Place::new(Root::ThreadPointer, offset.into())),
            Base::Unknown => None,
        }
    }

    /// The value of an operand, as its low and high words. The high word is zero unless the operand has 16 bytes or more.
    fn read(&self, operand: Operand) -> [Value; 2] {
        let vector = |number: u8| self.vectors.get(usize::from(number)).copied().unwrap_or_default();
        let first = match operand {
            Operand::Vector(number) => return vector(number),
            Operand::Memory(base, offset, 16..) => {
                let place = self.address(base, offset);
                return [self.load(place), self.load(place.map(|place| place.plus(8)))];
            }
            Operand::Memory(base, offset, 8..) => self.load(self.address(base, offset)),
            Operand::HighHalf(number) => vector(number)[1],
            Operand::Register(number) => self.get(number),
            Operand::Part(number, _) if self.get(number) == Value::Zero => Value::Zero,
            Operand::Constant(0) => Value::Zero,
            Operand::ModuleBase => Value::Address(Place::new(Root::Module, 0)),
            _ => Value::Unknown,
        };
        [first, Value::Zero]
    }

    fn write(&mut self, operand: Operand, [low, high]: [Value; 2]) {
        match operand {
            Operand::Memory(base, offset, size) => {
                let place = self.address(base, offset);
                self.store(place, if size >= 8 { low } else { Value::Unknown });
                if size >= 16 {
                    self.store(place.map(|place| place.plus(8)), high);
                }
            }
            Operand::Register(number) => self.set(number, low),
            Operand::Part(number, 4) if low == Value::Zero => self.set(number, low),
            Operand::Part(number, _) => self.set(number, Value::Unknown),
            Operand::Vector(number @ ..16) => self.vectors[usize::from(number)] = [low, high],
            _ => {}
        }
    }

    /// Applies the effect of an instruction that is not a jump, call or return.
    pub fn step(&mut self, instruction: &Instruction) {
        if instruction.rflags_modified() != 0 {
            self.is_zero = None;
        }
        match Operation::of(instruction) {
            Operation::Move { to, from, plus: 0 } => self.write(to, self.read(from)),
            Operation::Move { to, from, plus } => self.write(to, [self.read(from)[0].plus(plus.into()); 2]),
            Operation::Pack { to, low, high } => self.write(to, [self.read(low)[0], self.read(high)[0]]),
            Operation::Align { register, mask } => {
                self.set(register, aligned(self.get(register), mask.into()))
            }
            Operation::Compare(left, right) => {
                if let (Value::Zero, other) | (other, Value::Zero) = (self.read(left)[0], self.read(right)[0])
                {
                    self.is_zero = other.is_zero();
                }
            }
            Operation::Push(from, bytes) => {
                let [value, _] = self.read(from);
                self.move_rsp((-bytes).into());
                let top = self.get(RSP).place();
                self.store(top, value);
                self.holders.retain(|&holder| Some(holder) != top);
            }
            Operation::Pop(to, bytes) => {
                self.write(to, [self.load(self.get(RSP).place()); 2]);
                self.move_rsp(bytes.into());
            }
            Operation::Leave => {
                self.set(RSP, self.get(RBP).plus(8));
                self.set(RBP, self.load(self.get(RBP).place()));
            }
            _ if instruction.mnemonic() == Mnemonic::Test => {}
            _ => self.step_blindly(instruction),
        }
    }

    fn step_blindly(&mut self, instruction: &Instruction) {
        let effects = Effects::of(instruction);
        let mut read = (0..instruction.op_count()).filter(|index| effects.operands_read >> index & 1 == 1);
        self.is_lost |= read.any(|index| self.read(Operand::of(instruction, index)).contains(&Value::Link));
        if effects.writes_first_operand {
            self.write(Operand::of(instruction, 0), [Value::Unknown; 2]);
        }
        effects.written.iter().for_each(|number| self.set(number, Value::Unknown));
    }
}

/// The value of `address & mask`, for an address in a frame. Its low bits are known, because it lies at a known
/// distance from Boost's record, which is 256-aligned.
fn aligned(address: Value, mask: i64) -> Value {
    let is_within_alignment = (-RECORD_ALIGNMENT.cast_signed()..0).contains(&mask);
    let offset = address.place().and_then(Place::in_frame).filter(|_| is_within_alignment);
    offset.map_or(Value::Unknown, |offset| {
        Value::Address(Place::new(Root::Base, (offset.wrapping_sub(RECORD) & mask).wrapping_add(RECORD)))
    })
}
