//! Instructions, and their registers by DWARF number.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter, Mnemonic, OpKind, Register};

use crate::elf::Elf;

pub(super) const REGISTER_NAMES: [&str; 17] = [
    "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15", "rip",
];

/// Replaces the contents of `instructions` with those of `range`, one after another.
pub(super) fn decode(elf: &Elf, range: Range<u64>, instructions: &mut Vec<Instruction>) {
    instructions.clear();
    if let Some(code) = elf.loaded_from(range.start) {
        let len = code.bytes.len().min(range.end.saturating_sub(range.start) as usize);
        instructions.extend(Decoder::with_ip(64, &code.bytes[..len], range.start, DecoderOptions::NONE));
    }
}

pub(super) fn text(instruction: &Instruction) -> String {
    let mut formatter = IntelFormatter::new();
    let options = formatter.options_mut();
    options.set_hex_prefix("0x");
    options.set_hex_suffix("");
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_space_after_operand_separator(true);
    let mut text = String::new();
    formatter.format(instruction, &mut text);
    text
}

/// The general register that `register` is a part of.
pub(super) fn number(register: Register) -> Option<u8> {
    const BY_ENCODING: [u8; 16] = [0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];
    register.is_gpr().then(|| BY_ENCODING[register.full_register().number()])
}

/// An operand, if it is a whole general register.
pub(super) fn operand(instruction: &Instruction, index: u32) -> Option<u8> {
    let is_register = index < instruction.op_count() && instruction.op_kind(index) == OpKind::Register;
    number(instruction.op_register(index))
        .filter(|_| is_register && instruction.op_register(index).is_gpr64())
}

/// Where a direct jump or call goes.
pub(super) fn target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

/// What fills the space between code, or marks a place that is never reached.
pub(super) fn is_filler(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3 | Mnemonic::Ud2 | Mnemonic::Hlt)
}

/// Whether `jump` is a call that passes its return address in a register, which `before` has set.
pub(super) fn is_call_by_jump(before: &Instruction, jump: &Instruction) -> bool {
    jump.mnemonic() == Mnemonic::Jmp
        && before.mnemonic() == Mnemonic::Lea
        && before.is_ip_rel_memory_operand()
        && before.ip_rel_memory_address() == jump.next_ip()
}
