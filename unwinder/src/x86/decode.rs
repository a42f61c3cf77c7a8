//! Decodes instructions, and gives their registers by DWARF number.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter, Mnemonic, OpKind, Register};

use crate::elf::Elf;

/// The registers' names, indexed by DWARF number.
pub(crate) const REGISTER_NAMES: [&str; 17] = [
    "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15", "rip",
];

/// Decodes `code`, which is loaded at `address`. Bytes that are no instruction give invalid instructions.
pub(crate) fn decoder(code: &[u8], address: u64) -> Decoder<'_> {
    Decoder::with_ip(64, code, address, DecoderOptions::NONE)
}

pub(crate) fn instruction_at(elf: &Elf, address: u64) -> Option<Instruction> {
    Some(decoder(&elf.loaded_from(address)?.bytes, address).decode()).filter(|it| !it.is_invalid())
}

/// The valid instructions from `address` on, in the order of their addresses. Jumps are not followed.
pub(crate) fn instructions(elf: &Elf, address: u64) -> impl Iterator<Item = Instruction> {
    std::iter::successors(instruction_at(elf, address), |last| instruction_at(elf, last.next_ip()))
}

/// The instructions of `range`, up to the first that is invalid.
pub(crate) fn instructions_in(elf: &Elf, range: Range<u64>) -> impl Iterator<Item = Instruction> {
    instructions(elf, range.start).take_while(move |it| it.ip() < range.end)
}

/// The instructions of `range`, invalid ones included.
pub(crate) fn decode_range(elf: &Elf, range: Range<u64>) -> Vec<Instruction> {
    let Some(code) = elf.loaded_from(range.start) else { return Vec::new() };
    let len = code.bytes.len().min(range.end.saturating_sub(range.start) as usize);
    let mut instructions: Vec<Instruction> = Vec::with_capacity(len / 3);
    instructions.extend(decoder(&code.bytes[..len], range.start));
    instructions
}

/// The DWARF number of the general register that `register` is a part of.
pub(crate) fn number(register: Register) -> Option<u8> {
    const BY_ENCODING: [u8; 16] = [0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];
    register.is_gpr().then(|| BY_ENCODING[register.full_register().number()])
}

/// The DWARF number of the operand at `index`, if the operand is a whole general register.
pub(crate) fn operand(instruction: &Instruction, index: u32) -> Option<u8> {
    let is_register = index < instruction.op_count() && instruction.op_kind(index) == OpKind::Register;
    number(instruction.op_register(index))
        .filter(|_| is_register && instruction.op_register(index).is_gpr64())
}

/// Where a direct jump or call goes.
pub(crate) fn target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

/// The fixed address of an operand in memory, such as the entry of the GOT that a call goes through.
pub(crate) fn slot(instruction: &Instruction) -> Option<u64> {
    instruction.is_ip_rel_memory_operand().then(|| instruction.ip_rel_memory_address())
}

/// The instruction as text, in Intel's syntax.
pub(crate) fn text(instruction: &Instruction) -> String {
    let mut formatter = IntelFormatter::new();
    let options = formatter.options_mut();
    options.set_hex_prefix("0x");
    options.set_hex_suffix("");
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_signed_immediate_operands(true);
    options.set_space_after_operand_separator(true);
    let mut text = String::new();
    formatter.format(instruction, &mut text);
    text
}

/// Whether the instruction fills the space between code, or marks a place that is never reached.
pub(crate) fn is_filler(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3 | Mnemonic::Ud2 | Mnemonic::Hlt)
}
