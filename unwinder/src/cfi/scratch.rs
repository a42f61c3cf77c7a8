//! Hand-written assembly may keep its CFA in a scratch register across a call, if it knows that the callee leaves that
//! register alone. OpenSSL does. The thread's current value of the register is then valid in the caller's frame too.

use super::Function;
use super::row::{Cfa, Row};
use crate::elf::Elf;
use crate::x86::{self, Effects, Flow, RegisterSet, Worklist};

const MAX_INSTRUCTIONS: usize = 20_000;

/// Sets `base_survives_call` at each call whose callee does not write the scratch register that the CFA is based on.
pub(super) fn mark_surviving_bases(elf: &Elf, function: &mut Function) {
    if !function.rows.iter().any(|row| scratch_base(row).is_some()) {
        return;
    }
    for call in x86::instructions_in(elf, function.range()).filter(|it| Flow::of(it).is_call()) {
        let last_byte = call.next_ip().wrapping_sub(1);
        if let Some((callee, row)) = x86::target(&call).zip(function.row(last_byte))
            && surviving_base(elf, row, callee).is_some()
        {
            function.patch(last_byte..call.next_ip(), |row| Row { base_survives_call: true, ..row });
        }
    }
}

/// The scratch register that the row's CFA is based on, if a call of `callee` leaves that register alone.
pub(super) fn surviving_base(elf: &Elf, row: &Row, callee: u64) -> Option<u8> {
    scratch_base(row).filter(|&base| leaves_alone(elf, callee, base))
}

fn scratch_base(row: &Row) -> Option<u8> {
    match row.cfa {
        Cfa::Chain(chain) if RegisterSet::CALLER_SAVED.contains(chain.base) => Some(chain.base),
        _ => None,
    }
}

/// Whether no instruction that can run in a call of `callee` writes `register`.
pub(crate) fn leaves_alone(elf: &Elf, callee: u64, register: u8) -> bool {
    let mut worklist = Worklist::starting_at(callee, &());
    while let Some((address, ())) = worklist.pop() {
        let Some(instruction) = x86::instruction_at(elf, address) else { return false };
        let flow = Flow::of(&instruction);
        let is_unknown = matches!(flow, Flow::Call(None) | Flow::Jump(None) | Flow::SystemCall);
        let writes_register = Effects::of(&instruction).written.contains(register);
        if is_unknown || writes_register || worklist.steps() > MAX_INSTRUCTIONS {
            return false;
        }
        if let Some(target) = x86::target(&instruction) {
            worklist.reach(target, &());
        }
        if flow.falls_through() {
            worklist.reach(instruction.next_ip(), &());
        }
    }
    true
}
