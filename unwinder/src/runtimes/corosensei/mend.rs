//! Gives rows to corosensei's switches, which are inline assembly with no CFI of their own.
//!
//! The compiler's rows for the function around a switch know nothing of the switch's pushes and pops, or that rsp
//! leaves the stack. Each sequence is found by its bytes, and each of its instructions has a [`StackState`], from
//! which the right row follows.

use crate::cfi::Function;
use crate::cfi::row::{Cfa, Chain, Kind, Role, Row, Rule};
use crate::x86::register::{RBP, RBX, RSI, RSP};

/// `push rbx; call [rdx]; pop rbx`
const RESUME: &[u8] = &[0x53, 0xff, 0x12, 0x5b];

#[rustfmt::skip]
pub(super) const SUSPEND: &[u8] = &[
    0x55,                                     //  0 push rbp
    0x53,                                     //  1 push rbx
    0x48, 0x8d, 0x05, 0x09, 0x00, 0x00, 0x00, //  2 lea rax, [rip + 9]
    0x50,                                     //  9 push rax
    0x48, 0x89, 0xe6,                         // 10 mov rsi, rsp
    0x48, 0x8b, 0x22,                         // 13 mov rsp, [rdx]
    0x5d,                                     // 16 pop rbp
    0xc3,                                     // 17 ret
    0x55,                                     // 18 push rbp
    0x48, 0x89, 0x66, 0xf0,                   // 19 mov [rsi - 16], rsp
    0x48, 0x8d, 0x62, 0x08,                   // 23 lea rsp, [rdx + 8]
    0x5b,                                     // 27 pop rbx
    0x5d,                                     // 28 pop rbp
];

#[rustfmt::skip]
pub(super) const START: &[u8] = &[
    0x55,                   //  0 push rbp
    0x48, 0x89, 0x66, 0xf0, //  1 mov [rsi - 16], rsp
    0x48, 0x83, 0xee, 0x10, //  5 sub rsi, 16
    0x48, 0x8d, 0x62, 0x08, //  9 lea rsp, [rdx + 8]
    0x48, 0x89, 0xf5,       // 13 mov rbp, rsi
];

/// `pop rbp; ret`, with which a coroutine ends once rsp is on its parent's stack.
const FINISH: &[u8] = &[0x5d, 0xc3];

#[derive(Clone, Copy)]
enum StackState {
    /// The sequence has pushed this many bytes, and rbx and rbp still have the function's values.
    Pushed(i32),
    /// The registers that are still to be popped.
    Popping(&'static [u8]),
    /// rsp points to the saved pc of the parent (the resumer), on the parent's stack.
    AtParentPc,
    /// rsp points to the parent's saved rbp, one word below the parent's pc.
    AtParentRbp,
    /// rsi points to the parent link: the word on the coroutine's stack that holds the address of the parent's saved rbp.
    Linked,
}

use StackState::{AtParentPc, AtParentRbp, Linked, Popping, Pushed};

/// A sequence, and each offset in it at which the compiler's CFI is wrong, with the state there.
type Gaps = (&'static [u8], &'static [(u64, StackState)]);

const GAPS: [Gaps; 4] = [
    (RESUME, &[(1, Pushed(8)), (3, Popping(&[RBX]))]),
    (
        SUSPEND,
        &[
            (1, Pushed(8)),
            (2, Pushed(16)),
            (9, Pushed(16)),
            (10, Pushed(24)),
            (13, Pushed(24)),
            (16, AtParentRbp),
            (17, AtParentPc),
            (18, AtParentPc),
            (19, AtParentRbp),
            (23, AtParentRbp),
            (27, Popping(&[RBX, RBP])),
            (28, Popping(&[RBP])),
        ],
    ),
    (START, &[(0, AtParentPc), (1, AtParentRbp), (5, AtParentRbp), (9, AtParentRbp), (13, Linked)]),
    (FINISH, &[(0, AtParentRbp), (1, AtParentPc)]),
];

impl StackState {
    fn mend(self, row: Row) -> Row {
        let in_parent = |base: u8, offsets: &[i32], rbp: Rule| {
            let saved =
                [Rule::AtCfa(-8), rbp, Rule::Undefined, Rule::Undefined, Rule::Undefined, Rule::Undefined];
            let row = Row::from_chain(base, offsets);
            Row { return_address: Rule::AtCfa(-16), saved, role: Role::Hidden, ..row }
        };
        let (pushed, popping): (i32, &[u8]) = match self {
            Pushed(bytes) => (bytes, &[]),
            Popping(registers) => (8 * registers.len() as i32, registers),
            AtParentPc => return in_parent(RSP, &[16], Rule::Same),
            AtParentRbp => return in_parent(RSP, &[24], Rule::AtCfa(-24)),
            Linked => return in_parent(RSI, &[0, 24], Rule::AtCfa(-24)),
        };
        let slot = |register: u8| {
            popping.iter().position(|&popped| popped == register).map(|index| 8 * index as i32)
        };
        let cfa = match row.cfa.plain() {
            Some((RSP, offset)) => {
                Cfa::Chain(Chain { base: RSP, loads: 0, offsets: [offset.wrapping_add(pushed), 0, 0, 0] })
            }
            Some((base, offset)) => {
                slot(base).map_or(row.cfa, |slot| Row::from_chain(RSP, &[slot, offset]).cfa)
            }
            None => row.cfa,
        };
        let mut saved = row.saved;
        for (rule, register) in saved.iter_mut().zip([RBX, RBP]).filter(|(rule, _)| **rule == Rule::Same) {
            *rule = slot(register).map_or(Rule::Same, |slot| Rule::AtRegister(RSP, slot));
        }
        Row { cfa, saved, role: Role::Inner, ..row }
    }
}

pub(super) fn mend(function: &mut Function, code: &[u8]) {
    let start = function.range().start;
    if code.starts_with(START) {
        // Clear the signal-frame mark, so that the parent is looked up at its pc minus 1: in its `call`, not at `pop rbx`.
        function.patch(function.range(), |row| Row { kind: Kind::Call, role: Role::Base, ..row });
    }
    for (sequence, gaps) in GAPS {
        for at in memchr::memmem::find_iter(code, sequence) {
            let address = start + at as u64;
            // Mend only inline assembly: in the compiler's own code, a new row would start after the first push or pop.
            let is_undescribed = function.starts.binary_search(&(address + 1)).is_err();
            if is_undescribed && (sequence != FINISH || ends_in_load_of_rsp(&code[..at])) {
                // Patch only each instruction's first byte: a return address minus 1 must still find the compiler's row.
                gaps.iter().for_each(|&(offset, state)| {
                    function.patch(address + offset..address + offset + 1, |row| state.mend(row))
                });
            }
        }
    }
}

/// Whether `code` ends with `mov rsp, [register]`, which is a byte longer for r12 and r13.
fn ends_in_load_of_rsp(code: &[u8]) -> bool {
    matches!(
        code,
        [.., 0x48 | 0x49, 0x8b, 0x20..=0x27] | [.., 0x49, 0x8b, 0x24, 0x24] | [.., 0x49, 0x8b, 0x65, 0]
    )
}
