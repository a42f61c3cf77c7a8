//! What is known about a frame at one instruction, and whether a row agrees with it.
//!
//! This is abstract interpretation. A register holds a caller's value, an address relative to the CFA, something
//! else, or an unknown value, and a short list says which stack slots hold callers' values. Each instruction
//! updates this state, and a row is wrong if it looks for a value where the value is known not to be.

use crate::cfi::row::{Cfa, Chain, Kind, RBP, RIP, RSP, Row, Rule, SAVED};
use crate::check::problem::{Place, Problem};
use crate::x86::{Base, Domain, Operand, Operation, RegisterSet};

const SLOTS: usize = 12;

/// An address in memory, as a register and an offset. `None` is memory that cannot be a slot of the frame.
type Address = Option<(u8, i32)>;

#[derive(Clone, Copy, PartialEq)]
enum Value {
    /// Nothing is known: it could be any of the other variants.
    Unknown,
    /// Known to be neither a caller's value (`Entry`) nor an address relative to the CFA (`Cfa`).
    Other,
    /// An entry value: what this register held when the function was entered. For `RIP`, the return address.
    Entry(u8),
    /// The CFA plus this offset.
    Cfa(i32),
}

#[derive(Clone, PartialEq)]
pub(super) struct FrameModel {
    registers: [Value; 16],
    /// The stack slots that hold a caller's register, each as its offset from the CFA and that register.
    slots: [Option<(i32, u8)>; SLOTS],
    /// A bit for each register whose caller's value may have been saved in a slot that is missing from `slots`.
    unaccounted: u32,
    /// rsp has been switched to another stack, so the state only repeats what the rows claim, and cannot confirm them.
    switched: bool,
}

#[derive(Default)]
pub(super) struct Verdict {
    pub problem: Option<Problem>,
    pub undecided: bool,
}

impl Domain for FrameModel {
    /// Keeps only what is true on both paths.
    fn join(&mut self, other: &Self) -> bool {
        // Most paths that meet agree, and comparing is quicker than joining.
        if self == other {
            return false;
        }
        let before = self.clone();
        for (ours, theirs) in self.registers.iter_mut().zip(other.registers) {
            if *ours != theirs {
                *ours = Value::Unknown;
            }
        }
        for slot in &mut self.slots {
            slot.take_if(|slot| !other.slots.contains(&Some(*slot)));
        }
        self.unaccounted |= other.unaccounted;
        self.switched |= other.switched;
        *self != before
    }
}

impl FrameModel {
    /// The state that a row describes, taken on trust.
    pub fn from_row(row: &Row) -> Self {
        let mut state = Self {
            registers: [Value::Unknown; 16],
            slots: [None; SLOTS],
            unaccounted: u32::MAX,
            switched: false,
        };
        for (register, rule) in SAVED.into_iter().zip(row.saved) {
            if rule == Rule::Same {
                state.registers[usize::from(register)] = Value::Entry(register);
            }
        }
        if row.cfa.is_frameless() {
            state.compute(RegisterSet::CALLER_SAVED);
        }
        state.conform(row, true);
        state.unaccounted = if row.cfa.plain().is_some() { 0 } else { u32::MAX };
        state
    }

    /// Applies an instruction. Returns false if the instruction changed nothing that its `row` depends on.
    pub fn apply(&mut self, operation: Operation, row: &Row) -> bool {
        let used_slots = |state: &Self| state.slots.iter().flatten().count();
        let stored = stored_register(operation);
        let before = (stored.is_some() || matches!(operation, Operation::Call)).then(|| used_slots(self));
        self.execute(operation, row);
        u32::from(operation.writes().0) & watched(row) != 0
            || stored.flatten().is_some_and(|from| matches!(self.get(from), Value::Entry(_)))
            || before.is_some_and(|before| before != used_slots(self))
    }

    fn execute(&mut self, operation: Operation, row: &Row) {
        use Operand::{Memory, Register};
        match operation {
            Operation::Move { to: Register(to), from: Register(from), plus } => {
                self.set(to, self.plus(from, plus), to != from, row)
            }
            Operation::Move { to: Register(to), from: Memory(base, offset, _), .. } => {
                // Where an expression gives the CFA, any register may point to the saved ones without our knowing.
                let is_tracked = row.cfa.plain().is_some();
                self.set(
                    to,
                    if is_tracked { self.load(address(base, offset), to) } else { Value::Unknown },
                    true,
                    row,
                )
            }
            Operation::Move { to: Memory(base, offset, _), .. } => {
                if let Some(from) = stored_register(operation) {
                    self.store(address(base, offset), from, row);
                }
            }
            Operation::Exchange(left, right) => {
                let (old_left, old_right) = (self.get(left), self.get(right));
                self.set(left, old_right, true, row);
                self.set(right, old_left, true, row);
            }
            Operation::Push(from, bytes) => {
                self.store(Some((RSP, -bytes)), from.register(), row);
                self.set(RSP, self.plus(RSP, -bytes), false, row);
            }
            Operation::Pop(to, bytes) => {
                let value = self.load(Some((RSP, 0)), to.register().unwrap_or(0));
                self.set(RSP, self.plus(RSP, bytes), false, row);
                if let Register(to) = to {
                    self.set(to, value, true, row);
                }
            }
            Operation::Leave => {
                self.set(RSP, self.get(RBP), true, row);
                self.execute(Operation::Pop(Register(RBP), 8), row);
            }
            Operation::Call => {
                self.compute(RegisterSet::CALLER_SAVED);
                if let Value::Cfa(sp) = self.get(RSP) {
                    self.slots.iter_mut().for_each(|slot| _ = slot.take_if(|&mut (offset, _)| offset < sp));
                }
            }
            _ => self.compute(operation.writes()),
        }
    }

    fn get(&self, register: u8) -> Value {
        self.registers.get(usize::from(register)).copied().unwrap_or(Value::Unknown)
    }

    fn assume(&mut self, register: u8, value: Value) {
        if let Some(slot) = self.registers.get_mut(usize::from(register)) {
            *slot = value;
        }
    }

    /// Sets each of `registers` to `Value::Other`, for an instruction that writes results which are not tracked.
    fn compute(&mut self, registers: RegisterSet) {
        registers.iter().for_each(|register| self.assume(register, Value::Other));
    }

    /// Writes a register. `replaced` means that `value` is not derived from the old value, as in a stack switch.
    fn set(&mut self, register: u8, value: Value, replaced: bool, row: &Row) {
        if register != RSP || !replaced || matches!(value, Value::Cfa(_)) {
            return self.assume(register, value);
        }
        self.assume(RSP, Value::Unknown);
        if let Cfa::Chain(Chain { base: RSP, .. }) = row.cfa {
            (self.switched, self.unaccounted) = (true, u32::MAX);
        }
    }

    fn plus(&self, register: u8, offset: i32) -> Value {
        match self.get(register) {
            Value::Cfa(old) => old.checked_add(offset).map_or(Value::Unknown, Value::Cfa),
            Value::Entry(_) if offset != 0 => Value::Other,
            same => same,
        }
    }

    /// The value that a load from `address` gives register `to`. `Unknown` if an untracked slot may hold its caller's value.
    fn load(&self, address: Address, to: u8) -> Value {
        let saved =
            |at: i32| self.slots.iter().flatten().find(|slot| slot.0 == at).map(|slot| Value::Entry(slot.1));
        let is_accounted_for = SAVED.contains(&to) && self.unaccounted >> to & 1 == 0;
        match address.map(|(base, offset)| (base, self.plus(base, offset))) {
            Some((_, Value::Cfa(at))) => {
                saved(at).unwrap_or(if is_accounted_for { Value::Other } else { Value::Unknown })
            }
            Some((RSP | RBP, _)) => Value::Unknown,
            _ => Value::Other,
        }
    }

    fn store(&mut self, address: Address, from: Option<u8>, row: &Row) {
        let entry =
            if let Some(Value::Entry(own)) = from.map(|from| self.get(from)) { Some(own) } else { None };
        match address.map(|(base, offset)| self.plus(base, offset)) {
            Some(Value::Cfa(at)) => {
                // Whatever replaces a return address becomes the return address, unless the slot has been popped.
                let is_popped = matches!(self.get(RSP), Value::Cfa(sp) if at < sp);
                // Trust the address only if it is based on rsp or on the CFA's register. Others may be tracked wrongly:
                // the path may have fallen from a call that does not return into a landing pad, where they hold other values.
                let is_sure = address.is_some_and(|(base, _)| {
                    base == RSP || row.cfa.plain().is_some_and(|(own, _)| own == base)
                });
                for slot in &mut self.slots {
                    let lost = slot
                        .take_if(|&mut (offset, register)| offset == at && (register != RIP || is_popped));
                    self.unaccounted |= lost.filter(|_| !is_sure).map_or(0, |(_, register)| 1 << register);
                }
                if let Some(register) = entry {
                    self.add_slot(at, register);
                }
            }
            _ => self.unaccounted |= entry.map_or(0, |register| 1 << register),
        }
    }

    fn add_slot(&mut self, offset: i32, register: u8) {
        match self.slots.iter_mut().find(|slot| slot.is_none()) {
            Some(free) => *free = Some((offset, register)),
            None => self.unaccounted |= 1 << register,
        }
    }

    /// The problem, if `row` puts the CFA at the wrong distance from rsp.
    pub fn wrong_cfa(&self, row: &Row) -> Option<Problem> {
        let (Some(size), Value::Cfa(sp)) = (row.cfa.frame_size(), self.get(RSP)) else { return None };
        (sp.wrapping_add(size) != 0)
            .then(|| Problem::Cfa { claimed: row.cfa, truth: Some((RSP, -i64::from(sp))) })
    }

    /// Compares the state with `row`, and then adopts what `row` says. So a mistake shows once, where it is made.
    pub fn conform(&mut self, row: &Row, cfa_rule_is_new: bool) -> Verdict {
        let mut verdict = Verdict { problem: None, undecided: self.switched };
        // Rows that cannot be judged: an outermost frame has no caller, and a sigreturn or a rule for rsp may change stacks.
        let is_unusual =
            row.return_address == Rule::Undefined || row.kind == Kind::Sigreturn || row.rsp != Rule::IsCfa(0);
        let Some((base, offset)) = row.cfa.plain().filter(|_| !is_unusual) else {
            self.unaccounted = u32::MAX;
            if is_unusual {
                self.registers = [Value::Unknown; 16];
            }
            return Verdict { problem: None, undecided: true };
        };
        self.conform_cfa(row, base, offset, cfa_rule_is_new, &mut verdict);
        for (register, rule) in rules(row) {
            match self.conform_register(register, rule) {
                Some(true) => {}
                Some(false) => {
                    let truth = self.place_of(register);
                    verdict.problem.get_or_insert(Problem::Register { register, claimed: rule, truth });
                }
                None => verdict.undecided = true,
            }
            match rule {
                Rule::AtCfa(offset) if !self.slots.contains(&Some((offset, register))) => {
                    self.add_slot(offset, register)
                }
                Rule::IsRegister(other) => self.assume(other, Value::Entry(register)),
                Rule::Same if self.get(register) != Value::Entry(register) => {
                    self.assume(register, Value::Unknown)
                }
                _ => {}
            }
        }
        verdict
    }

    fn conform_cfa(&mut self, row: &Row, base: u8, offset: i32, rule_is_new: bool, verdict: &mut Verdict) {
        let claimed = Value::Cfa(offset.wrapping_neg());
        match self.get(base) {
            value if value == claimed => return,
            Value::Unknown => verdict.undecided = true,
            // A new CFA rule may use a register whose value we do not track. Its author may know better, so this is no fault.
            Value::Other if rule_is_new => verdict.undecided = true,
            _ => {
                let distance = |register: u8| match self.get(register) {
                    Value::Cfa(at) => Some((register, -i64::from(at))),
                    _ => None,
                };
                let truth = [base, RSP, RBP].into_iter().chain(0..16).find_map(distance);
                verdict.problem = Some(Problem::Cfa { claimed: row.cfa, truth });
            }
        }
        if !self.registers.iter().any(|value| matches!(value, Value::Cfa(_))) || ![RSP, RBP].contains(&base) {
            self.unaccounted = u32::MAX;
        }
        self.assume(base, claimed);
    }

    /// Whether `rule` is right for `register`. `None` if the state cannot tell.
    fn conform_register(&self, register: u8, rule: Rule) -> Option<bool> {
        match rule {
            Rule::Undefined => Some(true),
            Rule::AtCfa(offset) if self.slots.contains(&Some((offset, register))) => Some(true),
            Rule::AtCfa(_) => (self.unaccounted >> register & 1 == 0).then_some(false),
            // "Unchanged" is wrong for a changed register only if the old value is in a stack slot. A function that never
            // returns, or has a convention of its own, may overwrite a register without saving it.
            Rule::Same => match self.get(register) {
                Value::Entry(own) if own == register => Some(true),
                Value::Unknown => None,
                _ => matches!(self.place_of(register), Place::AtCfa(_)).then_some(false),
            },
            Rule::IsRegister(other) => {
                (self.get(other) != Value::Unknown).then(|| self.get(other) == Value::Entry(register))
            }
            Rule::Invalid => Some(false),
            _ => None,
        }
    }

    fn place_of(&self, register: u8) -> Place {
        let in_register =
            || (0..16).rev().find(|&other| self.get(other) == Value::Entry(register)).map(Place::InRegister);
        let slot = self.slots.iter().flatten().find(|slot| slot.1 == register);
        slot.map(|slot| Place::AtCfa(slot.0.into())).or_else(in_register).unwrap_or(Place::Unknown)
    }

    /// The problem, if the instruction itself contradicts the rows so far: a `ret` that really `returns` has the
    /// return address at rsp, and a `leave` needs a frame pointer.
    pub fn contradiction(&self, operation: Operation, returns: bool, row: &Row) -> Option<Problem> {
        let truth = match (operation, self.get(RSP)) {
            _ if self.switched || row.return_address != Rule::AtCfa(-8) => return None,
            (Operation::Leave, Value::Cfa(-8)) if !matches!(self.get(RBP), Value::Cfa(_)) => (RBP, 16),
            (_, Value::Cfa(sp)) if returns && sp != -8 => (RSP, 8),
            _ => return None,
        };
        Some(Problem::Cfa { claimed: row.cfa, truth: Some(truth) })
    }
}

fn address(base: Base, offset: i32) -> Address {
    if let Base::Register(register) = base { Some((register, offset)) } else { None }
}

/// Whether `operation` is a plain store to memory: `Some(Some(register))` if of a whole register, or else `Some(None)`.
/// `None` for all else, including a vector's store and an addition to memory (which may be just a fence).
pub(super) fn stored_register(operation: Operation) -> Option<Option<u8>> {
    let Operation::Move { to: Operand::Memory(..), from, .. } = operation else { return None };
    (!matches!(from, Operand::Memory(..) | Operand::Vector(_) | Operand::HighHalf(_)))
        .then(|| from.register())
}

/// The rules for the return address and for the callee-saved registers, each with its register.
fn rules(row: &Row) -> impl Iterator<Item = (u8, Rule)> {
    [(RIP, row.return_address)].into_iter().chain(SAVED.into_iter().zip(row.saved))
}

/// A bit for rsp, and for each register that a row depends on.
fn watched(row: &Row) -> u32 {
    let base = if let Cfa::Chain(chain) = row.cfa { chain.base } else { RSP };
    rules(row).fold(1 << base | 1 << RSP, |mask, (register, rule)| match rule {
        Rule::Same => mask | 1 << register,
        Rule::IsRegister(other) => mask | 1 << other,
        _ => mask,
    })
}
