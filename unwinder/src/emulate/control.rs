//! Emulates jumps, calls, pushes and pops, and the string instructions, which loop when they have a `rep` prefix.

use iced_x86::{Code, Mnemonic, OpKind, Register};

use super::integer::sum;
use super::machine::{DIRECTION, Flags, Stop, ZERO};
use super::step::{Handled, Step};
use super::value::Value;
use crate::x86::{self, Flow};

fn plus(value: Value, distance: i64) -> Value {
    value.wrapping_add(distance.cast_unsigned().into())
}

impl Step<'_> {
    pub fn control(&mut self) -> Handled {
        use Mnemonic::*;
        let instruction = self.instruction;
        let size = instruction.stack_pointer_increment().unsigned_abs() as usize;
        match (instruction.mnemonic(), Flow::of(instruction)) {
            (_, Flow::SystemCall) => return Err(Stop::SystemCall),
            (_, Flow::Stop) => return Err(Stop::Trap),
            (Xbegin, _) => return Ok(false),
            (_, Flow::Branch(target)) => self.branch(target)?,
            (_, Flow::Jump(_)) => self.machine.pc = self.destination()?,
            (_, Flow::Call(_)) => {
                let callee = self.destination()?;
                self.push(8, instruction.next_ip().into())?;
                self.machine.pc = callee;
            }
            (Ret, _) => {
                let sp = self.register(Register::RSP)?;
                self.machine.pc = self.load(sp, 8)?.number().ok_or(Stop::UnknownAddress)?;
                self.set_register(Register::RSP, plus(sp, size as i64))?;
            }
            (Push, _) => self.get(0).and_then(|value| self.push(size, value))?,
            (Pushf | Pushfq, _) => self.push(size, self.machine.flags.rflags())?,
            (Pop, _) => self.pop(size).and_then(|value| self.set(0, value))?,
            (Popf | Popfq, _) => {
                self.pop(size).map(|it| self.set_flags(Flags::from_rflags(it.word()), &[it.first(2)]))?
            }
            (Leave, _) if instruction.code() == Code::Leaveq => {
                self.set_register(Register::RSP, self.register(Register::RBP)?)?;
                self.pop(8).and_then(|value| self.set_register(Register::RBP, value))?;
            }
            // `enter` is emulated only with a nesting level of zero, since compilers use no other.
            (Enter, _)
                if instruction.code() == Code::Enterq_imm16_imm8 && instruction.immediate8_2nd() == 0 =>
            {
                self.push(8, self.register(Register::RBP)?)?;
                let frame = self.register(Register::RSP)?;
                self.set_register(Register::RBP, frame)?;
                self.set_register(Register::RSP, plus(frame, -i64::from(instruction.immediate16())))?;
            }
            (Nop | Pause | Endbr64 | Lfence | Mfence | Sfence | Clflush, _) => {}
            (Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchw, _) => {}
            _ if instruction.is_string_instruction() => self.string()?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Where a call or a jump leads.
    pub fn destination(&mut self) -> Result<u64, Stop> {
        match x86::target(self.instruction) {
            Some(target) => Ok(target),
            None if self.size(0) == 8 => self.get(0)?.number().ok_or(Stop::UnknownAddress),
            None => Err(self.unsupported()),
        }
    }

    fn branch(&mut self, target: u64) -> Result<(), Stop> {
        let holds = self.machine.flags.test(self.instruction.condition_code()).ok_or(Stop::UnknownBranch)?;
        let counter = self.register(Register::RCX)?;
        let count = || counter.number().ok_or(Stop::UnknownBranch);
        let is_taken = match self.instruction.code() {
            _ if self.instruction.is_jcc_short_or_near() => holds,
            Code::Jrcxz_rel8_64 => count()? == 0,
            Code::Loop_rel8_64_RCX | Code::Loope_rel8_64_RCX | Code::Loopne_rel8_64_RCX => {
                let goes_on = count()? != 1 && holds;
                self.set_register(Register::RCX, plus(counter, -1))?;
                goes_on
            }
            _ => return Err(self.unsupported()),
        };
        if is_taken {
            self.machine.pc = target;
        }
        Ok(())
    }

    fn push(&mut self, size: usize, value: Value) -> Result<(), Stop> {
        let sp = plus(self.register(Register::RSP)?, -(size as i64));
        self.store(sp, size, value)?;
        self.set_register(Register::RSP, sp)
    }

    fn pop(&mut self, size: usize) -> Result<Value, Stop> {
        let sp = self.register(Register::RSP)?;
        let value = self.load(sp, size)?;
        self.set_register(Register::RSP, plus(sp, size as i64)).map(|()| value)
    }

    /// Runs one iteration of `movs`, `stos`, `lods`, `cmps` or `scas`.
    fn string(&mut self) -> Result<(), Stop> {
        let (instruction, size) = (self.instruction, self.instruction.memory_size().size());
        let pointer = |index: u32| match instruction.op_kind(index) {
            OpKind::MemorySegRSI if !instruction.has_segment_prefix() => Ok(Some(Register::RSI)),
            OpKind::MemoryESRDI => Ok(Some(Register::RDI)),
            // An operand of dx means port I/O (`ins` or `outs`), which is not emulated.
            OpKind::Register if instruction.op_register(index) != Register::DX => Ok(None),
            _ => Err(self.unsupported()),
        };
        let (pointers, counter) = ([pointer(0)?, pointer(1)?], self.register(Register::RCX)?);
        let repeats = instruction.has_rep_prefix() || instruction.has_repne_prefix();
        if repeats && counter.number().ok_or(Stop::UnknownBranch)? == 0 {
            return Ok(());
        }
        let goes_down = self.machine.flags.get(DIRECTION).number().ok_or(Stop::UnknownAddress)? == 1;
        let mut read = |index: u32| match pointers[index as usize] {
            Some(pointer) => self.load(self.register(pointer)?, size),
            None => self.get(index),
        };
        let (right, mut goes_on) = (read(1)?, repeats && counter.word() != 1);
        if instruction.rflags_written() != 0 {
            let (difference, flags) = sum([read(0)?, right, 0.into()], true, size);
            if goes_on {
                difference.number().ok_or(Stop::UnknownBranch)?;
                goes_on = (flags & ZERO != 0) == instruction.has_repe_prefix();
            }
            self.set_flags(flags, &[difference]);
        } else if let Some(pointer) = pointers[0] {
            self.store(self.register(pointer)?, size, right)?;
        } else {
            self.set(0, right)?;
        }
        for pointer in pointers.into_iter().flatten() {
            self.set_register(
                pointer,
                plus(self.register(pointer)?, if goes_down { -(size as i64) } else { size as i64 }),
            )?;
        }
        if goes_on {
            self.machine.pc = instruction.ip();
        }
        self.set_register(Register::RCX, if repeats { plus(counter, -1) } else { counter })
    }
}
