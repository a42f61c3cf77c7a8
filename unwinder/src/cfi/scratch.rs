//! Hand-written assembly may keep its CFA in a scratch register across a call, if it knows that the callee leaves that
//! register alone. OpenSSL does. The register then still has, in the caller's frame, the value that it has in the thread.

use foldhash::HashSet;
use iced_x86::{FlowControl, InstructionInfoFactory, Mnemonic, OpAccess};

use super::Function;
use super::row::{Cfa, RIP, RSP, Row, SAVED};
use crate::elf::Elf;
use crate::x86;

const MAX_INSTRUCTIONS: usize = 20_000;

/// Marks the rows of those calls after which the base of the CFA can be trusted.
pub(super) fn mark_surviving_bases(elf: &Elf, function: &mut Function) {
    let scratch_base = |row: &Row| match row.cfa {
        Cfa::Chain(chain) if chain.base != RSP && chain.base < RIP && !SAVED.contains(&chain.base) => {
            Some(chain.base)
        }
        _ => None,
    };
    if !function.rows.iter().any(|row| scratch_base(row).is_some()) {
        return;
    }
    for call in x86::instructions_in(elf, function.range()).filter(|it| it.mnemonic() == Mnemonic::Call) {
        let last_byte = call.next_ip().wrapping_sub(1);
        if let Some((callee, base)) = x86::target(&call).zip(function.row(last_byte).and_then(scratch_base))
            && leaves_alone(elf, callee, base)
        {
            function.patch(last_byte..call.next_ip(), |row| Row { base_survives_call: true, ..row });
        }
    }
}

/// Whether no instruction that can run in a call of `callee` writes `register`.
pub(crate) fn leaves_alone(elf: &Elf, callee: u64, register: u8) -> bool {
    let (mut pending, mut seen, mut info) =
        (vec![callee], HashSet::<u64>::default(), InstructionInfoFactory::new());
    while let Some(address) = pending.pop() {
        if !seen.insert(address) {
            continue;
        }
        let Some(instruction) = x86::instruction_at(elf, address).filter(|_| seen.len() <= MAX_INSTRUCTIONS)
        else {
            return false;
        };
        let mut used = info.info(&instruction).used_registers().iter();
        let only_reads = |access: OpAccess| matches!(access, OpAccess::Read | OpAccess::CondRead);
        if used.any(|it| x86::number(it.register()) == Some(register) && !only_reads(it.access())) {
            return false;
        }
        match (instruction.flow_control(), x86::target(&instruction)) {
            (FlowControl::Return | FlowControl::Exception, _) => {}
            (FlowControl::Next, _) => pending.push(instruction.next_ip()),
            (FlowControl::UnconditionalBranch, Some(target)) => pending.push(target),
            (FlowControl::ConditionalBranch | FlowControl::Call, Some(target)) => {
                pending.extend([target, instruction.next_ip()])
            }
            _ => return false,
        }
    }
    true
}
