//! Walks a thread by its CFI, and compares each step with the shadow: the record of the calls that the thread really made.
//!
//! The shadow lists the calls in progress, each with its return address, CFA and callee-saved registers. So
//! each step of the walk must arrive at the next call in that list. The frames at the base of a new stack were
//! made by no call, so the walk crosses those frames unchecked, and must then arrive at the parent's last call.

use super::shadow::{Base, Call, Stack};
use crate::cfi::row::{Kind, RIP, RSP, Row, Rule, SAVED};
use crate::check::problem::{Place, Problem};
use crate::target::modules::Modules;
use crate::walk::{End, Memory, Registers, Tables, Walker};

/// The most frames that a walk crosses, past a new stack's first recorded call, in search of the parent stack's last call.
const MAX_UNSEEN_FRAMES: usize = 10_000;
const MAX_HAND_MADE_FRAMES: usize = 3;
/// How much of a frame is searched for the slot that really holds a value.
const SEARCHED_BYTES: u64 = 4096;

#[derive(Default)]
pub(super) struct Comparison {
    /// The problems found, each with the code address whose row is at fault.
    pub problems: Vec<(u64, Problem)>,
    /// How many frames were found right.
    pub frames: usize,
    /// The walk stopped at a frame that can be found neither right nor wrong, such as one in `longjmp`.
    pub undecided: bool,
    /// Unexpected frames that the walk reached just past a new stack's first call, each as that stack's index and the
    /// frame's pc and rsp. One may be in a suspended parent: see `Shadow::rejoin`.
    pub strayed: Vec<(usize, (u64, u64))>,
    /// A stack's index, and the CFA at which the walk found its last call, if not the recorded one: it may have been copied.
    pub misplaced: Option<(usize, u64)>,
}

impl Comparison {
    /// Whether there is a problem other than a wrong rule for a callee-saved register.
    pub fn is_wrong(&self) -> bool {
        self.problems.iter().any(|(_, problem)| problem.saved_register().is_none())
    }
}

pub(super) struct Comparer<'a, M> {
    pub walker: &'a mut Walker,
    pub modules: &'a Modules,
    pub memory: &'a mut M,
}

/// Where a walk has got to: a frame's registers, and the code address at which to look up its row.
#[derive(Clone, Copy)]
struct Cursor {
    registers: Registers,
    /// The registers of the nearest interrupted frame: the innermost frame, or a frame that a signal interrupted.
    interrupted: Registers,
    address: u64,
}

impl Cursor {
    fn go_to(&mut self, row: &Row, caller: Registers) {
        self.registers = caller;
        self.address = caller.pc().wrapping_sub((row.kind == Kind::Call).into());
        if !caller.after_call {
            self.interrupted = caller;
        }
    }
}

impl<M: Memory> Comparer<'_, M> {
    /// The row of the frame at `cursor`, and the caller's registers according to that row.
    fn unwind(&mut self, cursor: &Cursor) -> Result<(Row, Result<Registers, End>), End> {
        self.walker.step(self.modules, self.memory, [&cursor.registers, &cursor.interrupted], cursor.address)
    }

    /// Unwinds from `registers`, checking each frame against `chain`'s calls. Skips `may_be_absent` stacks unless `with_all`.
    pub fn compare(&mut self, chain: &[Stack], with_all: bool, registers: Registers) -> Comparison {
        let mut result = Comparison::default();
        let mut cursor = Cursor { registers, interrupted: registers, address: registers.pc() };
        // The index of a new stack whose recorded calls have all been walked, but whose hand-made base frames have not.
        let mut leaving: Option<usize> = None;
        for (index, stack) in chain.iter().enumerate().rev().filter(|(_, it)| with_all || !it.may_be_absent) {
            for call in stack.calls.iter().rev().chain(&stack.interrupted) {
                let reached = leaving
                    .take()
                    .is_none_or(|new| self.pass_unseen(&mut cursor, call, (chain, new), &mut result));
                if !reached || !self.step(&mut cursor, call, &mut result) {
                    let is_last = index + 1 < chain.len()
                        && stack.calls.last().is_some_and(|last| last.cfa == call.cfa);
                    if is_last {
                        result.misplaced = self.cfa_if_returning_to(&cursor, call).map(|cfa| (index, cfa));
                    }
                    return result;
                }
                result.frames += 1;
            }
            match stack.base {
                Base::Unseen => break,
                Base::New => leaving = leaving.or(Some(index)),
                Base::Borrowed => {}
            }
        }
        result
    }

    /// Advances `cursor` over the unrecorded frames at the base of `chain[new]`, to the frame that should return to `call`.
    /// Returns false if the walk ends first, which is no fault: a stack's CFI need not lead to its parent.
    fn pass_unseen(
        &mut self,
        cursor: &mut Cursor,
        call: &Call,
        (chain, new): (&[Stack], usize),
        result: &mut Comparison,
    ) -> bool {
        for passed in 0..MAX_UNSEEN_FRAMES {
            let Ok((row, caller)) = self.unwind(cursor) else { break };
            let is_plain = row.kind == Kind::Call && row.cfa.plain().is_some();
            let caller = match caller {
                Ok(caller) => caller,
                Err(End::Root) => break,
                Err(End::NullReturnAddress) if is_plain => break,
                Err(_) => return true,
            };
            let (pc, sp) = (caller.pc(), caller.sp());
            let is_on = |stack: &Stack| (stack.sp..=stack.top).contains(&sp);
            let on_own_stack = sp.wrapping_sub(cursor.registers.sp()) <= SEARCHED_BYTES
                && sp.wrapping_sub(chain[new].top) <= SEARCHED_BYTES;
            if pc == call.return_address && (sp == call.cfa || !on_own_stack) {
                return true;
            }
            if passed < MAX_HAND_MADE_FRAMES {
                result.strayed.push((new, (pc, sp)));
            }
            if !self.modules.is_code(pc) || (!on_own_stack && chain[..new].iter().any(is_on)) {
                return true;
            }
            cursor.go_to(&row, caller);
        }
        false
    }

    fn cfa_if_returning_to(&mut self, cursor: &Cursor, call: &Call) -> Option<u64> {
        let Ok((_, Ok(caller))) = self.unwind(cursor) else { return None };
        (caller.pc() == call.return_address).then(|| caller.sp())
    }

    /// Unwinds one frame, and notes in `result` how the caller differs from `call`. Returns false if the walk cannot continue.
    fn step(&mut self, cursor: &mut Cursor, call: &Call, result: &mut Comparison) -> bool {
        let Cursor { registers, address, .. } = *cursor;
        let (row, caller) = match self.unwind(cursor) {
            Ok(found) => found,
            Err(end) => {
                let has_moved_rsp = registers.sp().wrapping_add(8) != call.cfa;
                match end {
                    End::BadCfi => result.problems.push((address, Problem::Unevaluable(end))),
                    End::NoCfi if has_moved_rsp => result.problems.push((address, Problem::NoFde)),
                    _ => result.undecided = true,
                }
                return false;
            }
        };
        let mut caller = match caller {
            Ok(caller) if (caller.pc(), caller.sp()) == (call.return_address, call.cfa) => caller,
            // A row with its own rule for rsp, as in `longjmp`, describes the jump's destination and not the caller.
            _ if row.rsp != Rule::IsCfa(0) && row.kind != Kind::Sigreturn => {
                result.undecided = true;
                return false;
            }
            wrong => {
                result.problems.push((address, self.explain(&row, wrong, &registers, call)));
                return false;
            }
        };
        for ((register, claimed), truth) in SAVED.into_iter().zip(row.saved).zip(call.saved) {
            if caller.get(register).is_some_and(|value| value != truth) {
                if row.rsp == Rule::IsCfa(0) {
                    let place = self.find(truth, register, &row, &registers, call);
                    result.problems.push((address, Problem::Register { register, claimed, truth: place }));
                }
                caller.set(register, truth);
            }
        }
        cursor.go_to(&row, caller);
        true
    }

    fn explain(
        &mut self,
        row: &Row,
        caller: Result<Registers, End>,
        registers: &Registers,
        call: &Call,
    ) -> Problem {
        let distance = |register: u8| {
            let offset = call.cfa.wrapping_sub(registers.get(register)?);
            (if register == RSP { offset <= 1 << 20 } else { (8..=SEARCHED_BYTES).contains(&offset) })
                .then_some((register, offset.cast_signed()))
        };
        let plain = row.cfa.plain();
        let base = plain.map_or(RSP, |(base, _)| base);
        let plain_cfa =
            plain.and_then(|(_, offset)| Some(registers.get(base)?.wrapping_add_signed(offset.into())));
        match (caller.map(|caller| caller.sp()).ok().or(plain_cfa), caller) {
            (Some(cfa), _) if cfa != call.cfa => Problem::Cfa {
                claimed: row.cfa,
                truth: [base, RSP].into_iter().chain(SAVED).find_map(distance),
            },
            (None, Err(end)) if end != End::Root => Problem::Unevaluable(end),
            _ => Problem::Register {
                register: RIP,
                claimed: row.return_address,
                truth: self.find(call.return_address, RIP, row, registers, call),
            },
        }
    }

    /// Finds where `value`, the caller's value of register `own`, is. Tries the frame, then `own`, then scratch registers.
    fn find(&mut self, value: u64, own: u8, row: &Row, registers: &Registers, call: &Call) -> Place {
        let frame_size =
            Some(call.cfa.wrapping_sub(registers.sp())).filter(|&size| size <= SEARCHED_BYTES).unwrap_or(64);
        // Two registers often have equal values, so skip a slot in which the row says that another such register is saved.
        let all = SAVED.into_iter().zip(row.saved).zip(call.saved);
        let others = all.filter(|&((other, _), saved)| other != own && saved == value);
        let taken: Vec<Rule> = others.map(|((_, rule), _)| rule).collect();
        let mut offsets = (8..=frame_size as i32).step_by(8).skip((own != RIP).into()).map(|depth| -depth);
        let in_frame = offsets.find(|&offset| {
            !taken.contains(&Rule::AtCfa(offset))
                && self.memory.read_word(call.cfa.wrapping_add_signed(offset.into())) == Some(value)
        });
        let holds_value = |other: u8| registers.get(other) == Some(value);
        let scratch = (0..16).rfind(|&other| other != own && !SAVED.contains(&other) && holds_value(other));
        match in_frame {
            Some(offset) => Place::AtCfa(offset.into()),
            None if own != RIP && holds_value(own) => Place::InRegister(own),
            None => scratch.map_or(Place::Unknown, Place::InRegister),
        }
    }
}
