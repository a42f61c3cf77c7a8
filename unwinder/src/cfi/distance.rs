//! How far above rsp a register points at one place in a function, going by the function's code.
//!
//! A sleeping thread shows its rsp but not its rbp, which a frame with a frame pointer needs. The
//! function's prologue set that register from rsp, so the instructions between there and the call say how
//! far rsp has moved since. This follows every path from the function's start, and keeps for each register
//! the least and the most that it can be above rsp. Aligning rsp widens that by a little, and `alloca`
//! without limit.

use std::ops::Range;

use foldhash::HashMap;
use iced_x86::{
    Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
};

use super::row::RSP;
use crate::elf::Elf;
use crate::x86::{number, operand, target};

const MAX_INSTRUCTIONS: usize = 200_000;
const UNBOUNDED: i64 = i64::MAX;

/// The least and the most that a register can be above rsp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Distance {
    pub least: i64,
    pub most: i64,
}

impl Distance {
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

/// By DWARF number. `None` for a register that was not made from rsp.
#[derive(Clone, Copy, Default, PartialEq)]
struct State([Option<Distance>; 16]);

/// The distance of `register` at the instruction that holds `address`.
pub(crate) fn above_rsp(elf: &Elf, function: Range<u64>, address: u64, register: u8) -> Option<Distance> {
    let code = elf.loaded_from(function.start)?.bytes;
    let len = code.len().min(function.end.checked_sub(function.start)? as usize);
    in_code(&code[..len], function.start, address, register)
}

fn in_code(code: &[u8], start: u64, address: u64, register: u8) -> Option<Distance> {
    let decoder = Decoder::with_ip(64, code, start, DecoderOptions::NONE);
    let instructions: Vec<Instruction> = decoder.into_iter().take(MAX_INSTRUCTIONS).collect();
    let index_of = |address: u64| instructions.binary_search_by_key(&address, Instruction::ip).ok();
    let (mut states, mut info) = (HashMap::<usize, State>::default(), InstructionInfoFactory::new());
    let (mut pending, mut at_jump_table) = (vec![(0, State::default())], None::<State>);
    let wanted = instructions.iter().position(|it| (it.ip()..it.next_ip()).contains(&address))?;
    let mut unreached = 0..=wanted;
    while let Some((index, mut state)) = pending.pop().or_else(|| {
        // What no jump leads to is reached through a table.
        let table = at_jump_table.filter(|_| !states.contains_key(&wanted))?;
        let is_start =
            |index: &usize| !states.contains_key(index) && !crate::x86::is_filler(&instructions[*index]);
        Some((unreached.find(is_start)?, table))
    }) {
        let Some(instruction) = instructions.get(index) else { continue };
        if let Some(known) = states.get(&index) {
            state = known.merged(&state);
            if state == *known {
                continue;
            }
        }
        states.insert(index, state);
        state.apply(instruction, &mut info);
        let jump = target(instruction).and_then(index_of);
        match instruction.flow_control() {
            FlowControl::ConditionalBranch => match state.after_probes(&instructions[..=index]) {
                Some(after) => pending.push((index + 1, after)),
                None => pending.extend(jump.into_iter().chain([index + 1]).map(|next| (next, state))),
            },
            FlowControl::UnconditionalBranch => pending.extend(jump.map(|next| (next, state))),
            // After the epilogue, such a jump is a tail call.
            FlowControl::IndirectBranch if state.get(register).is_some() => at_jump_table = Some(state),
            FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => {
                pending.push((index + 1, state))
            }
            _ => {}
        }
    }
    states.get(&wanted)?.get(register)
}

impl State {
    fn get(&self, register: u8) -> Option<Distance> {
        if register == RSP { Some(Distance::exactly(0)) } else { *self.0.get(usize::from(register))? }
    }

    /// Paths that disagree may be rounds of a loop, so nothing is then known but that the distance is positive.
    fn merged(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|index| {
            let (ours, theirs) = self.0[index].zip(other.0[index])?;
            let covers = ours.least <= theirs.least && theirs.most <= ours.most;
            Some(if covers { ours } else { Distance { least: 0, most: UNBOUNDED } })
        }))
    }

    fn lower_rsp(&mut self, by: Distance) {
        self.0.iter_mut().flatten().for_each(|distance| *distance = distance.plus(by));
    }

    /// `value` is the register's new distance from rsp as that was before.
    fn set(&mut self, register: u8, value: Option<Distance>) {
        match value {
            _ if register != RSP => self.0[usize::from(register)] = value,
            Some(Distance { least, most }) if least == most => {
                self.lower_rsp(Distance::exactly(least.saturating_neg()))
            }
            _ => self.0.iter_mut().flatten().for_each(|it| *it = Distance { least: 0, most: UNBOUNDED }),
        }
    }

    fn apply(&mut self, instruction: &Instruction, info: &mut InstructionInfoFactory) {
        let constant = instruction.try_immediate(1).ok().map(u64::cast_signed);
        let offset = |base: Option<u8>, by: i64| self.get(base?).map(|base| base.plus(Distance::exactly(by)));
        match (instruction.mnemonic(), operand(instruction, 0), constant) {
            (Mnemonic::Mov, Some(to), _) => self.set(to, offset(operand(instruction, 1), 0)),
            (Mnemonic::Add, Some(to), Some(by)) => self.set(to, offset(Some(to), by)),
            (Mnemonic::Sub, Some(to), Some(by)) => self.set(to, offset(Some(to), by.saturating_neg())),
            (Mnemonic::Sub, Some(RSP), None) => self.lower_rsp(Distance { least: 0, most: UNBOUNDED }),
            (Mnemonic::And, Some(RSP), Some(mask @ -4096..0)) => {
                self.lower_rsp(Distance { least: 0, most: -mask - 1 })
            }
            (Mnemonic::Lea, Some(to), _) if instruction.memory_index() == iced_x86::Register::None => {
                let by = instruction.memory_displacement64().cast_signed();
                self.set(to, offset(number(instruction.memory_base()), by));
            }
            (Mnemonic::Call, ..) => {}
            _ => {
                let pushed = -i64::from(instruction.stack_pointer_increment());
                self.lower_rsp(Distance::exactly(pushed));
                let used = info.info(instruction).used_registers().iter();
                let written =
                    used.filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead));
                for register in written.filter_map(|used| number(used.register())) {
                    if register != RSP || pushed == 0 {
                        self.set(register, None);
                    }
                }
            }
        }
    }

    /// A large frame is made a page at a time, in a loop that ends with `cmp rsp, limit; jne`.
    /// If `instructions` end so, this is the state after the loop.
    fn after_probes(&self, instructions: &[Instruction]) -> Option<Self> {
        let [.., compare, branch] = instructions else { return None };
        let is_loop = compare.mnemonic() == Mnemonic::Cmp
            && compare.op1_kind() == OpKind::Register
            && operand(compare, 0) == Some(RSP)
            && branch.mnemonic() == Mnemonic::Jne
            && branch.near_branch64() < branch.ip();
        let limit =
            self.get(operand(compare, 1).filter(|_| is_loop)?).filter(|limit| limit.least == limit.most)?;
        let mut after = *self;
        after.set(RSP, Some(limit));
        Some(after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cfi::row::RBP;

    /// Of rbp, at a call that follows `push rbp; mov rbp, rsp` and `body`.
    fn distance(body: &[u8]) -> Option<(i64, i64)> {
        let code = [&[0x55, 0x48, 0x89, 0xe5], body, &[0xff, 0xd0, 0xc9, 0xc3]].concat();
        in_code(&code, 0, code.len() as u64 - 3, RBP).map(|distance| (distance.least, distance.most))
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
