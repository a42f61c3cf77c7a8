//! Helpers that decode instructions for `check`, and recognise unusual ways of making a call.

use std::ops::Range;

use iced_x86::{Instruction, Mnemonic};

use crate::cfi::row::Row;
use crate::elf::Elf;
use crate::target::modules::Image;
use crate::x86;

/// How many instructions `range` has, not counting padding.
pub(super) fn count(elf: &Elf, range: Range<u64>) -> u64 {
    let Some(code) = elf.loaded_from(range.start) else { return 0 };
    let bytes = &code.bytes[..code.bytes.len().min((range.end - range.start) as usize)];
    let is_zeroes = |it: &Instruction| bytes[it.ip() as usize..].starts_with(&[0, 0]);
    let all = x86::decoder(bytes, 0).into_iter();
    all.filter(|it| !x86::is_filler(it) && !it.is_invalid() && !is_zeroes(it)).count() as u64
}

/// The instructions from the start of the function that contains `address` up to, but not including, `address`.
pub(super) fn up_to(image: &Image, address: u64) -> Vec<Instruction> {
    x86::decode_range(&image.elf, image.table.function_start(address).unwrap_or(address)..address)
}

/// Whether `call`, whose target is in the caller's own FDE, calls a real subroutine and does not just push an address.
/// The sign is that the target's row, `at_target`, has the CFA rule of a function's start.
pub(super) fn calls_subroutine(call: &Instruction, at_target: &Row) -> bool {
    call.mnemonic() == Mnemonic::Call
        && x86::target(call) != Some(call.next_ip())
        && at_target.cfa.is_frameless()
}

/// Whether `jump` acts as a call: the instruction `before` it is a `lea` that puts the address after `jump` in a register.
pub(super) fn is_call_by_jump(before: &Instruction, jump: &Instruction) -> bool {
    jump.mnemonic() == Mnemonic::Jmp
        && before.mnemonic() == Mnemonic::Lea
        && x86::slot(before) == Some(jump.next_ip())
}
