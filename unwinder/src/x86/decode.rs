//! Decodes instructions, and gives their registers by DWARF number.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

use crate::elf::Elf;

pub(crate) fn instruction_at(elf: &Elf, address: u64) -> Option<Instruction> {
    let instruction =
        Decoder::with_ip(64, &elf.loaded_from(address)?.bytes, address, DecoderOptions::NONE).decode();
    (!instruction.is_invalid()).then_some(instruction)
}

/// One after another, whatever they do.
pub(crate) fn instructions(elf: &Elf, address: u64) -> impl Iterator<Item = Instruction> {
    std::iter::successors(instruction_at(elf, address), |last| instruction_at(elf, last.next_ip()))
}

/// Those of a function, as far as they can be decoded.
pub(crate) fn instructions_in(elf: &Elf, range: Range<u64>) -> impl Iterator<Item = Instruction> {
    instructions(elf, range.start).take_while(move |it| it.ip() < range.end)
}

/// The general register that `register` is a part of.
pub(crate) fn number(register: Register) -> Option<u8> {
    const BY_ENCODING: [u8; 16] = [0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];
    register.is_gpr().then(|| BY_ENCODING[register.full_register().number()])
}

/// An operand, if it is a whole general register.
pub(crate) fn operand(instruction: &Instruction, index: u32) -> Option<u8> {
    let is_register = index < instruction.op_count() && instruction.op_kind(index) == OpKind::Register;
    number(instruction.op_register(index))
        .filter(|_| is_register && instruction.op_register(index).is_gpr64())
}

/// Where a direct jump or call goes.
pub(crate) fn target(instruction: &Instruction) -> Option<u64> {
    (instruction.op0_kind() == OpKind::NearBranch64).then(|| instruction.near_branch64())
}

/// What fills the space between code, or marks a place that is never reached.
pub(crate) fn is_filler(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3 | Mnemonic::Ud2 | Mnemonic::Hlt)
}
