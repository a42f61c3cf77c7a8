//! Runs a machine from one stop to the next.

use iced_x86::{EncodingKind, Instruction, Mnemonic, OpKind};

use super::machine::{DIRECTION, Machine, Stop};
use super::memory::AddressSpace;
use super::step::Step;
use super::value::Value;
use crate::x86::{self, Effects, Flow, RegisterSet};

impl Machine {
    /// Makes unknown whatever has changed since `earlier`, which stood at the head of the same loop. The loop's exit then
    /// shows as an unknown branch, and what the loop leaves alone stays known. Returns whether any byte became unknown.
    pub fn forget_changes_since(&mut self, earlier: &Self) -> bool {
        let registers = self.registers.iter_mut().chain(&mut self.vectors);
        let registers = registers.zip(earlier.registers.into_iter().chain(earlier.vectors));
        let all = registers
            .map(|(now, before)| (now, before, u16::MAX))
            .chain(self.memory.shared_blocks(&earlier.memory));
        let mut has_forgotten = false;
        for (now, before, compared) in all {
            let changed = now.differences(before) & compared & !now.tags.unknown;
            now.tags.unknown |= changed;
            has_forgotten |= changed != 0;
        }
        has_forgotten
    }

    /// Runs to the next stop, taking one from `budget` for each instruction. Returns the stop and its instruction.
    pub fn run(&mut self, space: &mut dyn AddressSpace, budget: &mut usize) -> (Stop, Instruction) {
        loop {
            let Some(instruction) = space.instruction_at(self.pc) else {
                return (Stop::Fault(self.pc), Instruction::default());
            };
            let Some(left) = budget.checked_sub(1) else { return (Stop::OutOfBudget, instruction) };
            *budget = left;
            let has_memory = instruction.op0_kind() == OpKind::Memory;
            let outcome = match Flow::of(&instruction) {
                Flow::Call(_) => Err(Stop::Call),
                Flow::Return => Err(Stop::Return),
                _ if instruction.has_lock_prefix() => Err(Stop::Atomic),
                _ if has_memory && instruction.mnemonic() == Mnemonic::Xchg => Err(Stop::Atomic),
                flow => match self.step(space, &instruction) {
                    Ok(()) if flow.is_jump() && self.pc <= instruction.ip() => Err(Stop::Loop),
                    outcome => outcome,
                },
            };
            if let Err(stop) = outcome {
                return (stop, instruction);
            }
        }
    }

    /// Runs `instruction`, which must be at `pc`. With a `rep` prefix, runs one iteration.
    /// After an error, `pc` still points at the instruction.
    pub fn step(&mut self, space: &mut dyn AddressSpace, instruction: &Instruction) -> Result<(), Stop> {
        self.pc = instruction.next_ip();
        let mut step = Step { machine: self, space, instruction };
        if step.common().is_some() {
            return Ok(());
        }
        let mut run = || {
            let is_sse = instruction.encoding() == EncodingKind::Legacy;
            let is_done = step.integer()?
                || step.control()?
                || step.bits()?
                || is_sse && (step.vector()? || step.float()?);
            if is_done { Ok(()) } else { Err(step.unsupported()) }
        };
        run().inspect_err(|_| self.pc = instruction.ip())
    }

    /// Where a call or a jump leads, if that is known.
    pub fn target(&mut self, space: &mut dyn AddressSpace, instruction: &Instruction) -> Option<u64> {
        Step { machine: self, space, instruction }.destination().ok()
    }

    /// Goes on after `instruction` without running it. The registers and flags that it may write become unknown, and so
    /// does its first operand in memory. After a call or a system call, every caller-saved register is unknown.
    pub fn skip(&mut self, space: &mut dyn AddressSpace, instruction: &Instruction) {
        let mut effects = Effects::of(instruction);
        self.pc = instruction.next_ip();
        self.flags.unknown |= instruction.rflags_modified();
        if matches!(Flow::of(instruction), Flow::Call(_) | Flow::SystemCall) {
            effects.written = RegisterSet::CALLER_SAVED;
            self.flags.unknown |= !DIRECTION;
        }
        let first = instruction.op0_register();
        if effects.writes_first_operand && instruction.op0_kind() == OpKind::Memory {
            let (address, size) = (self.address(instruction), instruction.memory_size().size());
            for offset in (0..size).step_by(16) {
                let part = address.wrapping_add((offset as u64).into());
                // A skipped store to an unknown or unmapped address is ignored.
                _ = Step { machine: self, space, instruction }.store(part, size - offset, Value::unknown(16));
            }
        } else if x86::number(first).is_none() && effects.writes_first_operand
            || effects.written == RegisterSet::CALLER_SAVED
        {
            self.vectors = [Value::unknown(16); 16];
        }
        effects.written.iter().for_each(|number| self.registers[usize::from(number)] = Value::unknown(8));
    }
}
