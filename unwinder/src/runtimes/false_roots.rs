//! Keeps the base of an unknown runtime's fiber from passing for the root of a thread.
//!
//! CFI marks both alike, with an undefined return address. A thread starts in only two ways, though: at the entry
//! point of a file, or on the return from `clone`. Any other such frame is a root only if it lies just below the
//! thread's control block, which the C library puts at the top of the thread's own stack.

use std::sync::Arc;

use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Variable};
use crate::cfi::row::{Role, Row, Rule};
use crate::cfi::{Amendments, Function};
use crate::elf::Elf;

const SYSCALL: &[u8] = &[0x0f, 0x05];
/// In `clone`, the new thread's code has a CFI entry of its own, which starts at most this many bytes after the `syscall`.
const AFTER_CLONE: u64 = 32;
/// `xor ebp, ebp; mov r9, rdx; pop rsi`, with which `_start` begins.
const PROGRAM_START: &[u8] = &[0x31, 0xed, 0x49, 0x89, 0xd1, 0x5e];
/// The smallest possible size of a thread's stack.
const SMALLEST_STACK: u64 = 16 << 10;

pub(super) struct FalseRoots(pub Arc<Elf>);

impl FalseRoots {
    fn starts_thread(&self, function: &Function, code: &[u8]) -> bool {
        let has = |code: &[u8], needle: &[u8]| memchr::memmem::find(code, needle).is_some();
        let before = self.0.loaded_from(function.range().start.wrapping_sub(AFTER_CLONE));
        function.range().contains(&self.0.entry())
            || has(code, SYSCALL)
            || has(code, PROGRAM_START)
            || before.is_some_and(|it| has(it.bytes.get(..AFTER_CLONE as usize).unwrap_or_default(), SYSCALL))
    }
}

impl Amendments for FalseRoots {
    fn mend(&self, function: &mut Function, code: &[u8]) {
        let is_root = |row: &Row| row.return_address == Rule::Undefined && row.program.is_none();
        if function.rows.iter().any(is_root) && !self.starts_thread(function, code) {
            for row in function.rows.iter_mut().filter(|row| is_root(row)) {
                (row.role, row.program) = (Role::Base, Some(unless_on_own_stack()));
            }
        }
    }
}

fn unless_on_own_stack() -> &'static UnwindProgram {
    let mut program = Builder::default();
    program.attempt(|program, is_elsewhere| {
        let depth = program.subtract(Variable::THREAD_POINTER, Variable::SP);
        program.jump_if(depth, Is::NotBelow, SMALLEST_STACK, is_elsewhere);
        program.finish(Outcome::FollowRow);
    });
    program.finish(Outcome::NoParent);
    program.build()
}
