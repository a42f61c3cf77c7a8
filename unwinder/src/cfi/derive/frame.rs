//! What is known of a frame at one instruction, and the row that follows from that.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::code::JumpTable;
use crate::cfi::row::{Cfa, Chain, RBP, RIP, RSP, Row, Rule, SAVED};
use crate::x86::{self, Base, Domain, Operand, Operation, RegisterSet};

/// The registers whose values the caller gets back, in the order of [`Frame::slots`].
const KEPT: [u8; 7] = [SAVED[0], SAVED[1], SAVED[2], SAVED[3], SAVED[4], SAVED[5], RIP];
const RBP_SLOT: usize = 1;
const RETURN_SLOT: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Value {
    Unknown,
    /// The caller's value of this register.
    Callers(u8),
    /// The CFA plus this offset.
    Cfa(i32),
    /// Where rsp was when it last moved by an unknown amount, plus this offset.
    Local(i32),
    /// An address in the module.
    Address(u32),
    /// An entry of the relative jump table at this address.
    Distance(u32),
    /// One of the places that a jump table leads to.
    Case(JumpTable),
}

impl Value {
    fn plus(self, offset: i32) -> Self {
        match self {
            _ if offset == 0 => self,
            Self::Cfa(old) => old.checked_add(offset).map_or(Self::Unknown, Self::Cfa),
            Self::Local(old) => old.checked_add(offset).map_or(Self::Unknown, Self::Local),
            _ => Self::Unknown,
        }
    }

    /// How far `self` is above `base`, if both point into the same part of the stack.
    fn above(self, base: Self) -> Option<i32> {
        match (self, base) {
            (Self::Cfa(it), Self::Cfa(base)) | (Self::Local(it), Self::Local(base)) => it.checked_sub(base),
            _ => None,
        }
    }

    fn is_on_stack(self) -> bool {
        matches!(self, Self::Cfa(_) | Self::Local(_))
    }

    fn affects_row(self) -> bool {
        self.is_on_stack() || matches!(self, Self::Callers(_))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Frame {
    registers: [Value; 16],
    /// The address at which the caller's value of each register of [`KEPT`] is stored.
    slots: [Value; 7],
    /// In a realigned frame, the address of a word that points near the CFA, and that word's offset from the CFA.
    link: Option<(Value, i32)>,
    /// The frame is a thread's outermost.
    is_root: bool,
    /// Paths have met that disagree on the CFA. The rest of the state is that of the first path.
    pub has_conflict: bool,
}

impl Domain for Frame {
    fn join(&mut self, other: &Self) -> bool {
        if self == other {
            return false;
        }
        let mut joined = self.clone();
        let ours = joined.registers.iter_mut().chain(&mut joined.slots);
        for (ours, theirs) in ours.zip(other.registers.iter().chain(&other.slots)) {
            if ours != theirs {
                *ours = Value::Unknown;
            }
        }
        joined.link = self.link.filter(|_| self.link == other.link);
        if joined.cfa().is_none() && self.cfa().is_some() && other.cfa().is_some() {
            joined = Self { has_conflict: true, ..self.clone() };
        }
        joined.has_conflict |= other.has_conflict;
        std::mem::replace(self, joined) != *self
    }
}

impl Frame {
    /// The frame of a function that has just been called.
    pub fn entry() -> Self {
        Self::from_row(&Row::from_chain(RSP, &[8]), None)
    }

    pub fn root() -> Self {
        Self { is_root: true, ..Self::entry() }
    }

    /// The frame that `row` describes. `depth` is as from [`depth`](Self::depth).
    pub fn from_row(row: &Row, depth: Option<i32>) -> Self {
        let mut frame = Self {
            registers: [Value::Unknown; 16],
            slots: [Value::Unknown; 7],
            link: None,
            is_root: row.return_address == Rule::Undefined,
            has_conflict: false,
        };
        frame.assume(RSP, depth.map_or(Value::Unknown, |depth| Value::Cfa(depth.wrapping_neg())));
        match row.cfa {
            Cfa::Chain(Chain { base, loads: 0, offsets }) => {
                frame.assume(base, Value::Cfa(offsets[0].wrapping_neg()))
            }
            Cfa::Chain(Chain { base, loads: 1, offsets }) => {
                frame.assume(base, Value::Local(0));
                frame.link = Some((Value::Local(offsets[0]), offsets[1].wrapping_neg()));
            }
            _ => {}
        }
        for (index, rule) in row.saved.into_iter().chain([row.return_address]).enumerate() {
            match rule {
                Rule::Same if frame.get(KEPT[index]) == Value::Unknown => {
                    frame.assume(KEPT[index], Value::Callers(KEPT[index]))
                }
                Rule::IsRegister(other) => frame.assume(other, Value::Callers(KEPT[index])),
                Rule::AtCfa(offset) => frame.slots[index] = Value::Cfa(offset),
                Rule::AtRegister(base, offset) => frame.slots[index] = frame.get(base).plus(offset),
                _ => {}
            }
        }
        frame
    }

    fn get(&self, register: u8) -> Value {
        self.registers.get(usize::from(register)).copied().unwrap_or(Value::Unknown)
    }

    fn assume(&mut self, register: u8, value: Value) {
        if let Some(own) = self.registers.get_mut(usize::from(register)) {
            *own = value;
        }
    }

    pub fn is_root(&self) -> bool {
        self.is_root
    }

    /// Bytes from rsp up to the CFA.
    pub fn depth(&self) -> Option<i32> {
        Value::Cfa(0).above(self.get(RSP)).filter(|_| !self.is_root)
    }

    /// Whether this frame has the CFA that `row` gives. `None` if that cannot be told.
    pub fn fits(&self, row: &Row) -> Option<bool> {
        let (base, offset) =
            row.cfa.plain().filter(|_| !self.is_root && row.return_address != Rule::Undefined)?;
        match self.get(base) {
            Value::Cfa(own) => Some(own.wrapping_add(offset) == 0),
            Value::Callers(_) => Some(false),
            _ => None,
        }
    }

    /// The table that an indirect `jump` goes through.
    pub fn jump_table(&self, jump: &Instruction) -> Option<JumpTable> {
        match x86::operand(jump, 0).map(|register| self.get(register)) {
            Some(Value::Case(table)) => Some(table),
            Some(_) => None,
            None => absolute_table(jump),
        }
    }

    /// Whether rbp points to where the caller's rbp is saved.
    pub fn has_frame_pointer(&self) -> bool {
        self.get(RBP).is_on_stack() && self.get(RBP) == self.slots[RBP_SLOT]
    }

    /// Says where `address` is, as a register and an offset.
    fn locate(&self, address: Value) -> Option<(u8, i32)> {
        let bases = [RBP, RSP].into_iter().skip(usize::from(!self.has_frame_pointer()));
        bases.into_iter().find_map(|base| Some((base, address.above(self.get(base))?)))
    }

    /// The rule for the CFA, by the place that is the most likely to last.
    fn cfa(&self) -> Option<Row> {
        let by_register = |base: u8| Some(Row::from_chain(base, &[Value::Cfa(0).above(self.get(base))?]));
        let by_link = || {
            let (address, offset) = self.link?;
            self.locate(address)
                .map(|(base, distance)| Row::from_chain(base, &[distance, offset.wrapping_neg()]))
        };
        let by_stack_registers =
            self.locate(Value::Cfa(0)).map(|(base, offset)| Row::from_chain(base, &[offset]));
        by_stack_registers
            .or_else(by_link)
            .or_else(|| SAVED.into_iter().chain(RegisterSet::CALLER_SAVED.iter()).find_map(by_register))
    }

    /// `None` if the CFA is lost, as after a switch of stacks.
    pub fn row(&self) -> Option<Row> {
        if self.is_root {
            return Some(Row { return_address: Rule::Undefined, ..Row::from_chain(RSP, &[8]) });
        }
        let return_address = Some(self.rule(RETURN_SLOT)).filter(|&rule| rule != Rule::Undefined)?;
        Some(Row { return_address, saved: std::array::from_fn(|index| self.rule(index)), ..self.cfa()? })
    }

    fn rule(&self, index: usize) -> Rule {
        let (own, slot) = (KEPT[index], self.slots[index]);
        if let Value::Cfa(offset) = slot {
            return Rule::AtCfa(offset);
        }
        let in_register = || (0..16).find(|&other| self.get(other) == Value::Callers(own));
        match self.locate(slot) {
            Some((base, offset)) => Rule::AtRegister(base, offset),
            None if self.get(own) == Value::Callers(own) => Rule::Same,
            None => in_register().map_or(Rule::Undefined, Rule::IsRegister),
        }
    }

    /// Gives rsp a value if it has none, so that what is stored from now on can be found from rsp. That ends all that is
    /// known of older `Local` addresses, so it is not done while a frame pointer leads to those.
    pub fn settle(&mut self) {
        let is_local = |value: Value| matches!(value, Value::Local(_));
        if self.get(RSP).is_on_stack() || (self.has_frame_pointer() && is_local(self.get(RBP))) {
            return;
        }
        let all = self.registers.iter_mut().chain(&mut self.slots);
        all.filter(|value| is_local(**value)).for_each(|value| *value = Value::Unknown);
        self.link = None;
        self.assume(RSP, Value::Local(0));
    }

    /// Records that rsp has been found equal to `register`, as at the end of a loop that probes a large frame's pages.
    pub fn equate_rsp(&mut self, register: u8) {
        if self.get(register).is_on_stack() {
            self.set(RSP, self.get(register));
        }
    }

    /// Applies an instruction other than a call. Returns false if the row cannot have changed.
    pub fn apply(&mut self, instruction: &Instruction, operation: Operation) -> bool {
        use Operand::{Memory, ModuleBase, Register};
        if let Some((to, value)) = self.step_to_case(instruction) {
            return self.set(to, value);
        }
        match operation {
            Operation::Move { to: Register(to), from, plus } => {
                let value = match from {
                    ModuleBase => plus.try_into().map_or(Value::Unknown, Value::Address),
                    from => self.read(from).plus(plus),
                };
                self.set(to, value)
            }
            Operation::Move { to: Memory(Base::Register(base), offset, _), from, plus } => {
                self.store(self.get(base).plus(offset), self.read(from).plus(plus))
            }
            Operation::Exchange(left, right) => {
                let (old_left, old_right) = (self.get(left), self.get(right));
                self.set(left, old_right) | self.set(right, old_left)
            }
            Operation::Push(from, bytes) => {
                let (top, value) = (self.get(RSP).plus(-bytes), self.read(from));
                self.set(RSP, top) | self.store(top, value)
            }
            Operation::Pop(to, bytes) => self.pop(to, bytes),
            Operation::Leave => self.set(RSP, self.get(RBP)) | self.pop(Register(RBP), 8),
            other => self.forget(other.writes()),
        }
    }

    /// Applies a call that may change the registers in `written`.
    pub fn call(&mut self, written: RegisterSet) -> bool {
        let top = self.get(RSP);
        let mut has_changed = self.forget(written);
        for slot in
            self.slots.iter_mut().filter(|slot| slot.above(top) < Some(0) && slot.above(top).is_some())
        {
            (*slot, has_changed) = (Value::Unknown, true);
        }
        has_changed
    }

    /// The register that the instruction sets and its new value, if the instruction works towards a jump through a table.
    fn step_to_case(&self, instruction: &Instruction) -> Option<(u8, Value)> {
        let value_of = |register: Register| x86::number(register).map(|number| self.get(number));
        let (scale, displacement) = (instruction.memory_index_scale(), instruction.memory_displacement64());
        let sum = |left: Option<Value>, right: Option<Value>| match (left?, right?) {
            (Value::Distance(table), Value::Address(base))
            | (Value::Address(base), Value::Distance(table)) => {
                (table == base).then_some(Value::Case(JumpTable::Relative(table)))
            }
            _ => None,
        };
        let value = match (instruction.mnemonic(), instruction.op1_kind()) {
            (Mnemonic::Movsxd, OpKind::Memory) if (scale, displacement) == (4, 0) => {
                let Value::Address(table) = value_of(instruction.memory_base())? else { return None };
                Value::Distance(table)
            }
            (Mnemonic::Add, OpKind::Register) => {
                sum(value_of(instruction.op0_register()), value_of(instruction.op1_register()))?
            }
            (Mnemonic::Lea, _) if (scale, displacement) == (1, 0) => {
                sum(value_of(instruction.memory_base()), value_of(instruction.memory_index()))?
            }
            (Mnemonic::Mov, OpKind::Memory) => Value::Case(absolute_table(instruction)?),
            _ => return None,
        };
        Some((x86::operand(instruction, 0)?, value))
    }

    fn read(&self, operand: Operand) -> Value {
        match operand {
            Operand::Register(register) => self.get(register),
            Operand::Memory(Base::Register(base), offset, 8) => self.load(self.get(base).plus(offset)),
            _ => Value::Unknown,
        }
    }

    fn load(&self, address: Value) -> Value {
        match (self.slots.iter().position(|&slot| slot == address), self.link) {
            _ if !address.is_on_stack() => Value::Unknown,
            (Some(index), _) => Value::Callers(KEPT[index]),
            (_, Some((link, offset))) if link == address => Value::Cfa(offset),
            _ => Value::Unknown,
        }
    }

    fn store(&mut self, address: Value, value: Value) -> bool {
        if !address.is_on_stack() {
            return false;
        }
        let before = (self.slots, self.link);
        // The slot of the return address is exempt: whatever replaces a return address is the return address.
        for slot in self.slots[..RETURN_SLOT].iter_mut().filter(|slot| **slot == address) {
            *slot = Value::Unknown;
        }
        self.link.take_if(|&mut (link, _)| link == address);
        match value {
            Value::Callers(register) => {
                let own = KEPT.iter().zip(&mut self.slots).find(|(kept, _)| **kept == register);
                if let Some((_, slot @ Value::Unknown)) = own {
                    *slot = address;
                }
            }
            Value::Cfa(offset) if matches!((address, self.link), (Value::Local(_), None)) => {
                // With a frame pointer no link is needed, and the word is more likely the address of a variable.
                self.link = self.locate(Value::Cfa(0)).is_none().then_some((address, offset));
            }
            _ => {}
        }
        before != (self.slots, self.link)
    }

    fn pop(&mut self, to: Operand, bytes: i32) -> bool {
        let (top, value) = (self.get(RSP), self.load(self.get(RSP)));
        let written = RegisterSet(Operation::Pop(to, bytes).writes().0 & !(1 << RSP));
        self.forget(written);
        if let Some(to) = to.register() {
            self.assume(to, value);
        }
        self.set(RSP, if to == Operand::Register(RSP) { value } else { top.plus(bytes) });
        true
    }

    fn forget(&mut self, registers: RegisterSet) -> bool {
        registers.iter().fold(false, |has_changed, register| has_changed | self.set(register, Value::Unknown))
    }

    fn set(&mut self, register: u8, value: Value) -> bool {
        let old = self.get(register);
        self.assume(register, value);
        if register == RSP {
            self.settle();
            self.release_slots();
        }
        old.affects_row() || value.affects_row()
    }

    /// Forgets the slots below rsp whose values are back in their registers.
    fn release_slots(&mut self) {
        let top = self.get(RSP);
        let is_released = |slot: Value| match (slot, top) {
            (Value::Local(_), Value::Cfa(_)) => true,
            _ => slot.above(top).is_some_and(|distance| distance < 0),
        };
        for (register, slot) in KEPT.into_iter().zip(&mut self.slots).filter(|(_, slot)| is_released(**slot))
        {
            let holders =
                if register == RIP { &self.registers[..] } else { &self.registers[register.into()..][..1] };
            if holders.contains(&Value::Callers(register)) {
                *slot = Value::Unknown;
            }
        }
        self.link.take_if(|&mut (address, _)| is_released(address));
    }
}

/// The table that the instruction's operand in memory indexes, if that has the form `[table + 8 * index]`.
fn absolute_table(instruction: &Instruction) -> Option<JumpTable> {
    let is_indexed = instruction.memory_base() == Register::None && instruction.memory_index_scale() == 8;
    instruction.memory_displacement64().try_into().ok().filter(|_| is_indexed).map(JumpTable::Absolute)
}
