//! Recognises the code that no call leads to: where a thread starts, and where a signal handler returns.

use std::ops::Range;

use memchr::memmem;

use super::code::Code;

/// `mov rax, 15; syscall`, which is `rt_sigreturn`.
pub(crate) const SIGRETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05];
/// The same with `mov eax, 15`.
const SHORT_SIGRETURN: [u8; 7] = [0xb8, 0x0f, 0, 0, 0, 0x0f, 0x05];
/// `syscall; test eax, eax; jnz`, and the same with rax. After `clone`, that jump takes the old thread out of the way.
const AFTER_CLONE: [&[u8]; 2] = [&[0x0f, 0x05, 0x85, 0xc0, 0x75], &[0x0f, 0x05, 0x48, 0x85, 0xc0, 0x75]];
const NOP: u8 = 0x90;

/// Each place at which `needle` is in the code.
fn find(code: &Code<'_>, needle: &[u8]) -> Vec<Range<u64>> {
    let in_piece =
        |start: u64| memmem::find_iter(code.from(start).0, needle).map(move |at| start + at as u64);
    let starts = code.ranges().into_iter().flat_map(|range| in_piece(range.start));
    starts.map(|start| start..start + needle.len() as u64).collect()
}

/// Where the code of an outermost frame starts. The ABI has that code clear rbp.
pub(super) fn roots(code: &Code<'_>) -> Vec<u64> {
    let clears_rbp = |address: &u64| {
        let bytes = code.from(*address).0;
        let after_endbr64 = bytes.strip_prefix(&[0xf3, 0x0f, 0x1e, 0xfa]).unwrap_or(bytes);
        matches!(after_endbr64, [0x31, 0xed, ..] | [0x48, 0x31, 0xed, ..])
    };
    let after_jumps = AFTER_CLONE.iter().flat_map(|needle| find(code, needle)).map(|found| found.end + 1);
    after_jumps.chain([code.table.elf.entry()]).filter(clears_rbp).collect()
}

/// The signal trampolines. Each includes the `nop` before it, since a return address's row is looked up one byte earlier.
pub(super) fn trampolines(code: &Code<'_>) -> Vec<Range<u64>> {
    let with_nop = |Range { start, end }: Range<u64>| {
        start - u64::from(code.from(start.wrapping_sub(1)).0.first() == Some(&NOP))..end
    };
    find(code, &SIGRETURN).into_iter().chain(find(code, &SHORT_SIGRETURN)).map(with_nop).collect()
}
