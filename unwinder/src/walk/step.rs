//! Unwinds one frame, to get its caller's registers.

use gimli::{EvaluationResult, LittleEndian, Location, Value};

use super::{CallSite, End, Memory, Registers, Tables};
use crate::cfi::row::{Cfa, Expression, Kind, RBP, RIP, RSP, Row, Rule, SAVED, UCONTEXT};
use crate::cfi::{ENCODING, Reader};

/// The caller of a frame that has no CFI, or why the walk ends.
pub(super) struct Caller {
    pub registers: Result<Registers, End>,
    pub is_guess: bool,
}

/// The limit on the steps of a DWARF expression, which could otherwise loop for ever.
const MAX_OPERATIONS: u32 = 1000;
/// A caller farther away than this, or below its callee, is taken to be on another stack.
const MAX_FRAME_SIZE: u64 = 1 << 20;

pub(super) struct Step<'a, T, M> {
    pub tables: &'a T,
    pub memory: &'a mut M,
    pub registers: &'a Registers,
    /// The registers of the nearest interrupted frame: the innermost frame, or a frame that a signal interrupted.
    pub interrupted: &'a Registers,
    /// The code address at which the frame's row was looked up.
    pub address: u64,
}

impl<T: Tables, M: Memory> Step<'_, T, M> {
    /// Returns the caller's registers, and whether the caller is on another fiber.
    #[inline]
    pub fn by_row(&mut self, row: &Row) -> Result<(Registers, bool), End> {
        if row.return_address == Rule::Undefined {
            return Err(End::Root);
        }
        if row.kind == Kind::Sigreturn {
            return Ok((self.out_of_signal()?, false));
        }
        let (cfa, loads) = self.cfa(row)?;
        let (pc, sp) = (self.rule(row.return_address, RIP, cfa)?, self.rule(row.rsp, RSP, cfa)?);
        if pc == 0 {
            return Err(End::NullReturnAddress);
        }
        let mut caller = Registers::returning(pc, sp);
        caller.after_call = row.kind != Kind::Interrupt;
        for (register, rule) in SAVED.into_iter().zip(row.saved) {
            // A register that cannot be recovered stays unknown. That is an error only if a later frame's row needs it.
            if let Ok(value) = self.rule(rule, register, cfa) {
                caller.set(register, value);
            }
        }
        // A CFA with one load may just be a realigned frame, so it counts as a stack switch only if the caller is far away.
        let far = sp.wrapping_sub(self.registers.sp()) > MAX_FRAME_SIZE;
        Ok((caller, row.is_base(loads, far)))
    }

    /// Returns the frame's CFA and the number of loads that computed it. An expression counts as one load.
    #[inline]
    pub fn cfa(&mut self, row: &Row) -> Result<(u64, u8), End> {
        match row.cfa {
            Cfa::Chain(chain) => {
                let registers = if row.base_survives_call { self.interrupted } else { self.registers };
                let mut cfa = add(registers.get(chain.base).ok_or(End::UnknownRegister)?, chain.offsets[0]);
                for &offset in chain.offsets.iter().skip(1).take(chain.loads.into()) {
                    cfa = add(self.load(cfa)?, offset);
                }
                Ok((cfa, chain.loads))
            }
            Cfa::Expression(expression) => Ok((self.evaluate(expression, None)?, 1)),
        }
    }

    /// Follows rbp, if it looks like a frame pointer and leads to code.
    pub fn by_frame_pointer(&mut self) -> Option<Registers> {
        let record = self.registers.frame_pointer()?;
        if !record.is_multiple_of(8) || record.wrapping_sub(self.registers.sp()) > MAX_FRAME_SIZE {
            return None;
        }
        let pc = self.memory.read_word(record.checked_add(8)?)?;
        if !self.tables.is_code(pc) {
            return None;
        }
        let mut caller = Registers::returning(pc, record.checked_add(16)?);
        caller.set(RBP, self.memory.read_word(record)?);
        Some(caller)
    }

    /// Unwinds a call through a null or wild pointer, which faults with its return address still at rsp.
    #[cold]
    pub fn out_of_wild_call(&mut self) -> Option<Registers> {
        let sp = Some(self.registers.sp()).filter(|_| !self.registers.after_call)?;
        let pc = self.memory.read_word(sp)?;
        CallSite::before(pc, self.tables, self.memory)?;
        let mut caller = Registers::returning(pc, sp.checked_add(8)?);
        for register in SAVED {
            if let Some(value) = self.registers.get(register) {
                caller.set(register, value);
            }
        }
        Some(caller)
    }

    fn out_of_signal(&mut self) -> Result<Registers, End> {
        let mut interrupted = Registers::interrupted(0, 0);
        for (register, offset) in (0..).zip(UCONTEXT) {
            interrupted.set(register, self.load(add(self.registers.sp(), offset))?);
        }
        Ok(interrupted)
    }

    #[inline]
    fn rule(&mut self, rule: Rule, register: u8, cfa: u64) -> Result<u64, End> {
        match rule {
            Rule::Same => self.register(register),
            Rule::AtCfa(offset) => self.load(add(cfa, offset)),
            Rule::IsCfa(offset) => Ok(add(cfa, offset)),
            Rule::AtRegister(base, offset) => self.load(add(self.register(base)?, offset)),
            Rule::IsRegister(other) => self.register(other),
            Rule::AtExpression(source) => self.evaluate(source, Some(cfa)).and_then(|at| self.load(at)),
            Rule::IsExpression(source) => self.evaluate(source, Some(cfa)),
            Rule::Undefined => Err(End::UnknownRegister),
            Rule::Invalid => Err(End::BadCfi),
        }
    }

    #[inline]
    fn register(&self, number: u8) -> Result<u64, End> {
        self.registers.get(number).ok_or(End::UnknownRegister)
    }

    #[inline]
    fn load(&mut self, address: u64) -> Result<u64, End> {
        self.memory.read_word(address).ok_or(End::Unreadable)
    }

    #[cold]
    fn evaluate(&mut self, expression: Expression, cfa: Option<u64>) -> Result<u64, End> {
        let (table, bias) = self.tables.find(self.address).ok_or(End::NoModule)?;
        let bytes = table.expression(expression).ok_or(End::BadCfi)?;
        let mut evaluation = gimli::Expression(Reader::new(bytes, LittleEndian)).evaluation(ENCODING);
        evaluation.set_max_iterations(MAX_OPERATIONS);
        if let Some(cfa) = cfa {
            evaluation.set_initial_value(cfa);
        }
        let mut progress = evaluation.evaluate();
        loop {
            progress = match progress.map_err(|_| End::BadCfi)? {
                EvaluationResult::Complete => break,
                EvaluationResult::RequiresMemory { address, size: size @ 1..=8, space: None, .. } => {
                    let mask = u64::MAX >> (64 - 8 * u32::from(size));
                    evaluation.resume_with_memory(Value::Generic(self.load(address)? & mask))
                }
                EvaluationResult::RequiresRegister { register, .. } => {
                    let number = register.0.try_into().map_err(|_| End::UnknownRegister)?;
                    evaluation.resume_with_register(Value::Generic(self.register(number)?))
                }
                EvaluationResult::RequiresRelocatedAddress(address) => {
                    evaluation.resume_with_relocated_address(address.wrapping_add(bias))
                }
                _ => return Err(End::BadCfi),
            };
        }
        match evaluation.as_result() {
            [gimli::Piece { location: Location::Address { address }, .. }] => Ok(*address),
            _ => Err(End::BadCfi),
        }
    }
}

#[inline]
fn add(address: u64, offset: i32) -> u64 {
    address.wrapping_add_signed(offset.into())
}
