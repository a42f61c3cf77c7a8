//! corosensei 0.3, whose switches are inline assembly that moves rsp and has no CFI.
//!
//! A thread that is stopped inside one is known by the bytes around its pc. The registers are put
//! back to what the enclosing function's CFI assumes, or else to those of the parent:
//!
//! ```text
//! | rbx          |  pushed by the parent, before it calls into the coroutine
//! | pc           |  just after that call, at the `pop rbx`
//! | rbp          |  pushed by the coroutine; its parent link points here
//! ```

use crate::cfi::row::{RBP, RBX, RSP};
use crate::target::modules::Modules;
use crate::walk::{Memory, Registers};

const RSI: u8 = 4;

/// `push rbx; call [rdx]; pop rbx`
const RESUME: &[u8] = &[0x53, 0xff, 0x12, 0x5b];

#[rustfmt::skip]
const SUSPEND: &[u8] = &[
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
const START: &[u8] = &[
    0x55,                   //  0 push rbp
    0x48, 0x89, 0x66, 0xf0, //  1 mov [rsi - 16], rsp
    0x48, 0x83, 0xee, 0x10, //  5 sub rsi, 16
    0x48, 0x8d, 0x62, 0x08, //  9 lea rsp, [rdx + 8]
    0x48, 0x89, 0xf5,       // 13 mov rbp, rsi
];

/// `pop rbp; ret`, with which a coroutine ends once rsp is on its parent's stack.
const FINISH: &[u8] = &[0x5d, 0xc3];

#[derive(Clone, Copy)]
enum State {
    /// The function has pushed so many bytes, and rbx and rbp are still its own.
    Pushed(u64),
    /// It has yet to pop these.
    Popping(&'static [u8]),
    /// rsp is at the parent's pc.
    AtParentPc,
    /// rsp is at the parent's rbp.
    AtParentRbp,
    /// rsi is at the parent link.
    Linked,
}

use State::{AtParentPc, AtParentRbp, Linked, Popping, Pushed};

/// A sequence, and the offsets in it at which its function's CFI is wrong.
type Gaps = (&'static [u8], &'static [(u64, State)]);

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

/// The registers to walk from, if the thread is inside a switch.
pub(super) fn mend(modules: &Modules, memory: &mut impl Memory, registers: Registers) -> Option<Registers> {
    let (pc, sp) = (registers.pc(), registers.sp());
    let is_at = |start: u64, code: &[u8]| is_undescribed(modules, start, code);
    let state = GAPS.iter().find_map(|&(code, gaps)| {
        gaps.iter().find(|(offset, _)| is_at(pc.wrapping_sub(*offset), code)).map(|&(_, state)| state)
    })?;
    let mut mended = registers;
    let parent_pc_slot = match state {
        Pushed(bytes) => {
            mended.set(RSP, sp.checked_add(bytes)?);
            return Some(mended);
        }
        Popping(popped) => {
            for &register in popped {
                mended.set(register, memory.read_word(mended.sp())?);
                mended.set(RSP, mended.sp().checked_add(8)?);
            }
            return Some(mended);
        }
        AtParentPc => sp,
        AtParentRbp => sp.checked_add(8)?,
        Linked => memory.read_word(registers.get(RSI)?)?.checked_add(8)?,
    };
    // Any function may end like a coroutine, but only a coroutine returns into a resume.
    let parent_pc = memory.read_word(parent_pc_slot).filter(|pc| is_at(pc.wrapping_sub(3), RESUME))?;
    let mut parent = Registers::returning(parent_pc, parent_pc_slot.checked_add(16)?);
    parent.set(RBX, memory.read_word(parent_pc_slot + 8)?);
    parent.set(
        RBP,
        if let AtParentPc = state { registers.get(RBP) } else { memory.read_word(parent_pc_slot - 8) }?,
    );
    Some(parent)
}

/// Whether `code` is at `start`, with CFI that ignores its first push or pop. A compiler's does not.
fn is_undescribed(modules: &Modules, start: u64, code: &[u8]) -> bool {
    modules.at(start).and_then(|module| module.image.as_ref()).is_some_and(|image| {
        let address = start.wrapping_sub(image.bias);
        image.elf.loaded_from(address).is_some_and(|rest| rest.bytes.starts_with(code))
            && image.table.row(address) == image.table.row(address + 1)
    })
}
