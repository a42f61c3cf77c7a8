//! Decodes and prints instructions.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter, Mnemonic};

use crate::cfi::row::Row;
use crate::elf::Elf;
use crate::target::modules::Image;
pub(super) use crate::x86::{is_filler, number, operand, target};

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

/// How many instructions `range` has, less padding.
pub(super) fn count(elf: &Elf, range: Range<u64>) -> u64 {
    let Some(code) = elf.loaded_from(range.start) else { return 0 };
    let bytes = &code.bytes[..code.bytes.len().min((range.end - range.start) as usize)];
    let is_zeroes = |it: &Instruction| bytes[it.ip() as usize..].starts_with(&[0, 0]);
    let all = Decoder::new(64, bytes, DecoderOptions::NONE).into_iter();
    all.filter(|it| !is_filler(it) && !it.is_invalid() && !is_zeroes(it)).count() as u64
}

/// The instructions of a function that come before `address`.
pub(super) fn up_to(image: &Image, address: u64) -> Vec<Instruction> {
    let mut instructions: Vec<Instruction> = Vec::new();
    decode(&image.elf, image.table.function_start(address).unwrap_or(address)..address, &mut instructions);
    instructions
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

/// Whether `call`, whose target has this row, calls a subroutine. One that shares its caller's FDE is known by having the
/// rule of a function's start.
pub(super) fn calls_subroutine(call: &Instruction, at_target: &Row) -> bool {
    call.mnemonic() == Mnemonic::Call && target(call) != Some(call.next_ip()) && at_target.cfa.is_frameless()
}

/// Whether `jump` is a call that passes its return address in a register, which `before` has set.
pub(super) fn is_call_by_jump(before: &Instruction, jump: &Instruction) -> bool {
    jump.mnemonic() == Mnemonic::Jmp
        && before.mnemonic() == Mnemonic::Lea
        && before.is_ip_rel_memory_operand()
        && before.ip_rel_memory_address() == jump.next_ip()
}
