//! Updates the shadow, the record of the calls in progress, with what one instruction has done. Nothing here reads the CFI.

use iced_x86::{Instruction, Mnemonic};

use super::shadow::{Call, Shadow, Suspended};
use crate::cfi::row::{RIP, RSP, SAVED, UCONTEXT};
use crate::check::decode::is_call_by_jump;
use crate::walk::{Memory, Registers};
use crate::x86::{Flow, Operand, Operation, number, operand};

/// A `push` and then a `jmp` count as a call if the pushed address is at most this many bytes after the jump.
const PUSHED_RETURN_RANGE: u64 = 32;

/// One thread's record of its calls in progress (`shadow`), and what must be remembered between instructions to update it.
#[derive(Default)]
pub(super) struct Observer {
    pub shadow: Shadow,
    previous: Instruction,
    /// The value that was last pushed, until rsp moves again.
    pushed: Option<u64>,
    /// The last two calls into the middle of their own function, as in a retpoline: each one's stack slot and return address.
    inner_calls: [(u64, u64); 2],
    /// A bit for each register whose value was computed from rsp, as for `alloca`.
    from_rsp: u16,
}

pub(super) struct Step<'a> {
    pub instruction: &'a Instruction,
    pub before: &'a Registers,
    pub after: &'a Registers,
    /// The pc is still in the same function, and not at its start.
    pub stayed_inside: bool,
}

pub(super) fn call(return_address: u64, cfa: u64, registers: &Registers) -> Call {
    Call { return_address, cfa, saved: SAVED.map(|register| registers.get(register).unwrap_or(0)) }
}

impl Observer {
    pub fn observe(&mut self, step: &Step<'_>, suspended: &mut Suspended, memory: &mut impl Memory) {
        let &Step { instruction, before, after, stayed_inside } = step;
        let (sp, next) = (after.sp(), instruction.next_ip());
        if sp != before.sp() {
            if instruction.mnemonic() == Mnemonic::Syscall {
                self.shadow.end_interrupt();
            }
            self.pushed = match Operation::of(instruction) {
                Operation::Push(Operand::Register(from), _) => before.get(from),
                _ => None,
            };
            match self.replaces_rsp(instruction) {
                true => self.shadow.arrived(sp, suspended, memory),
                false => self.shadow.moved(sp, suspended),
            }
        }
        let pushed_return = self.pushed.filter(|address| address.wrapping_sub(next) <= PUSHED_RETURN_RANGE);
        match (instruction.mnemonic(), pushed_return) {
            // A call into the middle of the same function is only a way to push an address.
            (Mnemonic::Call, _) if stayed_inside => self.inner_calls = [self.inner_calls[1], (sp, next)],
            (Mnemonic::Call, _) => self.shadow.called(call(next, before.sp(), before), suspended),
            (Mnemonic::Ret, _) => {
                self.shadow.returned(sp);
                // An inline retpoline calls into itself twice, writes its target over the second return address, and returns.
                // That `ret` is really a call of the target, which will return to the first call's address.
                let [(first_slot, first), (second_slot, second)] = std::mem::take(&mut self.inner_calls);
                if (first_slot, second_slot) == (sp, before.sp()) && second != after.pc() {
                    self.shadow.called(call(first, sp.wrapping_add(8), after), suspended);
                }
            }
            (Mnemonic::Jmp, _) if !stayed_inside && is_call_by_jump(&self.previous, instruction) => {
                self.shadow.called(call(next, sp, before), suspended)
            }
            (Mnemonic::Jmp, Some(address)) if !stayed_inside => {
                self.shadow.called(call(address, sp.wrapping_add(8), before), suspended)
            }
            (Mnemonic::Jmp, _) => {
                let returns = self.shadow.last_call().is_some_and(|call| call.return_address == after.pc());
                if returns || (!stayed_inside && Flow::of(instruction) == Flow::Jump(None)) {
                    self.shadow.returned(sp);
                }
                if !stayed_inside {
                    self.shadow.jumped_away(sp, suspended);
                }
            }
            _ => {}
        }
        self.track_copies_of_rsp(instruction);
        self.previous = *instruction;
    }

    /// Records the entry to a signal handler. `interrupted` has the registers of the interrupted code, if known.
    pub fn enter_handler(
        &mut self,
        interrupted: Option<&Registers>,
        now: &Registers,
        suspended: &mut Suspended,
        memory: &mut impl Memory,
    ) {
        let context = now.sp().wrapping_add(8);
        // The kernel may have stepped back to repeat a system call, so the pc is read from its saved context.
        let pc = memory.read_word(context.wrapping_add(UCONTEXT[usize::from(RIP)] as u64));
        let interrupted =
            interrupted.zip(pc).map(|(interrupted, pc)| call(pc, interrupted.sp(), interrupted));
        self.shadow.interrupt(context, interrupted, suspended);
        self.shadow.called(call(memory.read_word(now.sp()).unwrap_or(0), context, now), suspended);
        self.shadow.moved(now.sp(), suspended);
    }

    fn replaces_rsp(&self, instruction: &Instruction) -> bool {
        let is_ours = |register: Option<u8>| {
            register.is_some_and(|register| (self.from_rsp | 1 << RSP) >> register & 1 == 1)
        };
        match instruction.mnemonic() {
            Mnemonic::Mov => !is_ours(operand(instruction, 1)),
            Mnemonic::Lea => !is_ours(number(instruction.memory_base())),
            Mnemonic::Pop => operand(instruction, 0) == Some(RSP),
            Mnemonic::Leave | Mnemonic::Xchg | Mnemonic::Syscall => true,
            _ => false,
        }
    }

    fn track_copies_of_rsp(&mut self, instruction: &Instruction) {
        if instruction.mnemonic() == Mnemonic::Call || operand(instruction, 0) == Some(RSP) {
            self.from_rsp = 0;
        } else if let (Mnemonic::Mov | Mnemonic::Lea | Mnemonic::Pop | Mnemonic::Xchg, Some(to)) =
            (instruction.mnemonic(), operand(instruction, 0))
        {
            let is_copy = matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Lea)
                && !self.replaces_rsp(instruction);
            self.from_rsp = self.from_rsp & !(1 << to) | u16::from(is_copy) << to;
        }
    }
}
