//! How far above rsp a register points at one place in a function, going by the function's code.
//!
//! `/proc` gives a sleeping thread's rsp but not its rbp, which is needed to unwind a frame with a frame pointer. The
//! function's prologue set that register from rsp, so the instructions between there and the call say how
//! far rsp has moved since. A dataflow analysis follows every path from the function's start, and keeps
//! bounds on each register's distance above rsp. Aligning rsp widens the bounds by a little, and `alloca`
//! without limit.

use std::ops::Range;

use iced_x86::{Instruction, Mnemonic};

use super::row::RSP;
use crate::elf::Elf;
use crate::x86::{self, Domain, Flow, Operand, Operation, Worklist};

/// Only this many bytes of a function are analysed.
const MAX_BYTES: u64 = 1 << 20;
const UNBOUNDED: i64 = i64::MAX;

/// The least and the most that a register can be above rsp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Distance {
    pub least: i64,
    pub most: i64,
}

impl Distance {
    const AT_OR_ABOVE: Self = Self { least: 0, most: UNBOUNDED };

    fn exactly(distance: i64) -> Self {
        Self { least: distance, most: distance }
    }

    pub fn is_bounded(self) -> bool {
        self.most != UNBOUNDED
    }

    fn plus(self, other: Self) -> Self {
        let is_bounded = self.is_bounded() && other.is_bounded();
        let most = if is_bounded { self.most.saturating_add(other.most) } else { UNBOUNDED };
        Self { least: self.least.saturating_add(other.least), most }
    }
}

/// Each register's distance above rsp, by DWARF number. `None` for a register that was not derived from rsp.
#[derive(Clone, Copy, Default, PartialEq)]
struct Distances([Option<Distance>; 16]);

/// The distance of `register` above rsp at the instruction that contains `address`.
pub(crate) fn above_rsp(elf: &Elf, function: Range<u64>, address: u64, register: u8) -> Option<Distance> {
    let end = function.end.min(function.start.saturating_add(MAX_BYTES));
    in_code(&x86::decode_range(elf, function.start..end), address, register)
}

fn in_code(instructions: &[Instruction], address: u64, register: u8) -> Option<Distance> {
    let wanted = instructions.iter().position(|it| (it.ip()..it.next_ip()).contains(&address))?;
    let mut worklist = Worklist::starting_at(instructions[0].ip(), &Distances::default());
    let (mut at_jump_table, mut unreached) = (None::<Distances>, instructions[..=wanted].iter());
    loop {
        while let Some((address, mut state)) = worklist.pop() {
            let Ok(index) = instructions.binary_search_by_key(&address, Instruction::ip) else { continue };
            let (instruction, flow) = (&instructions[index], Flow::of(&instructions[index]));
            state.apply(instruction);
            if let Some(after) = state.after_probes(&instructions[..=index]) {
                state = after;
            } else if let Some(target) = flow.jump_target() {
                worklist.reach(target, &state);
            } else if flow == Flow::Jump(None) && state.get(register).is_some() {
                // An indirect jump while `register` still points into the stack is taken to use a jump table.
                // A tail call would come after the epilogue, which overwrites `register`.
                at_jump_table = Some(state);
            }
            if flow.falls_through() {
                worklist.reach(instruction.next_ip(), &state);
            }
        }
        if let Some(state) = worklist.state(instructions[wanted].ip()) {
            return state.get(register);
        }
        // Assume that code which no direct jump leads to is reached through the jump table.
        let start = unreached.find(|it| worklist.state(it.ip()).is_none() && !x86::is_filler(it))?;
        worklist.reach(start.ip(), &at_jump_table?);
    }
}

impl Domain for Distances {
    /// Merges two paths. If our bounds do not cover `other`'s, they widen to "at or above rsp", so that loops converge.
    fn join(&mut self, other: &Self) -> bool {
        let joined = Self(std::array::from_fn(|index| {
            let (ours, theirs) = self.0[index].zip(other.0[index])?;
            let covers = ours.least <= theirs.least && theirs.most <= ours.most;
            Some(if covers { ours } else { Distance::AT_OR_ABOVE })
        }));
        std::mem::replace(self, joined) != joined
    }
}

impl Distances {
    fn get(&self, register: u8) -> Option<Distance> {
        if register == RSP { Some(Distance::exactly(0)) } else { *self.0.get(usize::from(register))? }
    }

    fn lower_rsp(&mut self, by: Distance) {
        self.0.iter_mut().flatten().for_each(|distance| *distance = distance.plus(by));
    }

    /// Records a write to `register`. `value` is the new value's distance above rsp as rsp was before the write.
    fn set(&mut self, register: u8, value: Option<Distance>) {
        match value {
            _ if register != RSP => self.0[usize::from(register)] = value,
            Some(Distance { least, most }) if least == most => {
                self.lower_rsp(Distance::exactly(least.saturating_neg()))
            }
            _ => self.0.iter_mut().flatten().for_each(|it| *it = Distance::AT_OR_ABOVE),
        }
    }

    fn apply(&mut self, instruction: &Instruction) {
        match Operation::of(instruction) {
            Operation::Move { to: Operand::Register(to), from: Operand::Register(from), plus } => {
                self.set(to, self.get(from).map(|from| from.plus(Distance::exactly(plus.into()))))
            }
            Operation::Align { register: RSP, mask: mask @ -4096..0 } => {
                self.lower_rsp(Distance { least: 0, most: (-mask - 1).into() })
            }
            Operation::Push(_, bytes) => self.lower_rsp(Distance::exactly(bytes.into())),
            Operation::Pop(to, bytes) => {
                self.lower_rsp(Distance::exactly((-bytes).into()));
                if let Operand::Register(to) = to {
                    self.set(to, None);
                }
            }
            // Assume that a call changes no register, since assembly may keep a copy of rsp even in a scratch register.
            Operation::Call => {}
            _ if instruction.mnemonic() == Mnemonic::Sub && x86::operand(instruction, 0) == Some(RSP) => {
                self.lower_rsp(Distance::AT_OR_ABOVE)
            }
            other => other.writes().iter().for_each(|register| self.set(register, None)),
        }
    }

    /// A large frame is made a page at a time, in a loop that ends with `cmp rsp, limit; jne`.
    /// Returns the distances after the loop, if `instructions` end with that pair.
    fn after_probes(&self, instructions: &[Instruction]) -> Option<Self> {
        let [.., compare, branch] = instructions else { return None };
        if branch.mnemonic() != Mnemonic::Jne || branch.near_branch64() >= branch.ip() {
            return None;
        }
        let Operation::Compare(Operand::Register(RSP), limit) = Operation::of(compare) else { return None };
        let limit = self.get(limit.register()?).filter(|limit| limit.least == limit.most)?;
        let mut after = *self;
        after.set(RSP, Some(limit));
        Some(after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cfi::row::RBP;

    /// The bounds on rbp's distance above rsp, at a call that follows `push rbp; mov rbp, rsp` and `body`.
    fn distance(body: &[u8]) -> Option<(i64, i64)> {
        let code = [&[0x55, 0x48, 0x89, 0xe5], body, &[0xff, 0xd0, 0xc9, 0xc3]].concat();
        in_code(&Vec::from_iter(x86::decoder(&code, 0)), code.len() as u64 - 3, RBP)
            .map(|distance| (distance.least, distance.most))
    }

    #[test]
    fn fixed_frames_have_one_distance() {
        // push rbx; sub rsp, 0x28
        assert_eq!(distance(&[0x53, 0x48, 0x83, 0xec, 0x28]), Some((0x30, 0x30)));
        // sub rsp, 0x10; je over; leave; ret
        assert_eq!(distance(&[0x48, 0x83, 0xec, 0x10, 0x74, 0x02, 0xc9, 0xc3]), Some((0x10, 0x10)));
        // sub rsp, 0x10; jmp rax; ud2
        assert_eq!(distance(&[0x48, 0x83, 0xec, 0x10, 0xff, 0xe0, 0x0f, 0x0b]), Some((0x10, 0x10)));
    }

    #[test]
    fn a_loop_of_stack_probes_ends_at_its_limit() {
        // lea r11, [rsp - 0x10000]; again: sub rsp, 0x1000; cmp rsp, r11; jne again
        let body = [
            0x4c, 0x8d, 0x9c, 0x24, 0, 0, 0xff, 0xff, 0x48, 0x81, 0xec, 0, 0x10, 0, 0, 0x4c, 0x39, 0xdc,
            0x75, 0xf4,
        ];
        assert_eq!(distance(&body), Some((0x10000, 0x10000)));
    }

    #[test]
    fn alignment_and_alloca_widen_it() {
        // and rsp, -64; sub rsp, 0x40
        assert_eq!(distance(&[0x48, 0x83, 0xe4, 0xc0, 0x48, 0x83, 0xec, 0x40]), Some((0x40, 0x7f)));
        // sub rsp, 0x10; sub rsp, rax
        assert_eq!(distance(&[0x48, 0x83, 0xec, 0x10, 0x48, 0x29, 0xc4]), Some((0x10, UNBOUNDED)));
        // xor ebp, ebp
        assert_eq!(distance(&[0x31, 0xed]), None);
    }
}
