//! The unwind program that finds a fiber's parent while C code calls back into OCaml, when the parent link is zero.
//!
//! No effect may pass C's frames. So `caml_callback` takes the fiber's parent away, and keeps it in a new
//! continuation until the call returns. That continuation is in one of these places:
//!
//! | When | Where |
//! |---|---|
//! | During the call | A local root of the C function, whose frame is the caller of `caml_start_program` |
//! | A few instructions before and after | rax, or a plain local of that function |
//! | Once the continuation is resumed | Nowhere, and rax has the parent itself |

use super::{Build, COLOUR, CONTINUATION_HEADERS, HANDLER, PARENT, StackInfo};
use crate::cfi::program::{Builder, Is, Label, Outcome, UnwindProgram, Variable};
use crate::x86::register::{RAX, RSP};

/// How many words of the C function's frame are searched for the continuation: as a GC root, and as a plain local.
const ROOT_WORDS: i64 = 64;
const LOCAL_WORDS: i64 = 8;

pub(super) fn unwind_program(build: &Build) -> &'static UnwindProgram {
    let mut program = Builder::default();
    let (parent, found, is_linked, is_lost) =
        (program.variable(), program.label(), program.label(), program.label());
    let link = program.load(Variable::SP + (HANDLER + PARENT).cast_signed());
    program.jump_if(link, Is::NotEqual, 0, is_linked);

    // Jumps to `found` if `value` is a continuation that has not been resumed.
    let if_continuation = |program: &mut Builder, value: Variable, otherwise: Label| {
        let (misalignment, header, is_one) =
            (program.and(value, 7), program.load(value + -8), program.label());
        program.jump_if(misalignment, Is::NotEqual, 0, otherwise);
        let header = program.and(header, !COLOUR);
        program.jump_if(header, Is::Equal, CONTINUATION_HEADERS[0], is_one);
        program.jump_if(header, Is::NotEqual, CONTINUATION_HEADERS[1], otherwise);
        program.place(is_one);
        let tagged = program.load(value);
        program.set(parent, tagged + -1);
        program.jump_if(tagged, Is::NotBelow, 2, found);
    };
    // Look for a block of local GC roots: a count of tables and a count of items, both 1 here, then a pointer to the local.
    program.search(Variable::LANDMARK_SP, 8, ROOT_WORDS, |program, block, next| {
        for offset in [0, 8] {
            let count = program.load(block + offset);
            program.jump_if(count, Is::NotEqual, 1, next);
        }
        let local = program.load(block + 16);
        let distance = program.subtract(local, block + -8 * ROOT_WORDS);
        program.jump_if(distance, Is::NotBelow, 16 * ROOT_WORDS.cast_unsigned(), next);
        let value = program.load(local);
        if_continuation(program, value, next);
    });

    // Try rax and plain locals only outside the callback itself, when `LANDMARK_SP` is the thread's own rsp.
    let (innermost_sp, rax) = (program.register(RSP), program.register(RAX));
    program.jump_if(innermost_sp, Is::NotEqual, Variable::LANDMARK_SP, is_lost);
    program.attempt(|program, otherwise| if_continuation(program, rax, otherwise));
    program.search(Variable::LANDMARK_SP, 8, LOCAL_WORDS, |program, local, next| {
        let value = program.load(local);
        if_continuation(program, value, next);
    });
    let stack = program.and(rax, !1);
    let [sp, exception, handler] = [StackInfo::SP, StackInfo::EXCEPTION, StackInfo::HANDLER]
        .map(|field| program.load(stack + field as i64));
    for (lower, higher) in
        [(stack, sp.into()), (sp, exception + 1), (exception, handler.into()), (handler, stack + (1 << 32))]
    {
        program.jump_if(lower, Is::NotBelow, higher, is_lost);
    }
    program.jump_if(handler, Is::Equal, Variable::SP + HANDLER.cast_signed(), is_lost);
    program.set(parent, stack);

    program.place(found);
    let (sp, saved) = (program.load(parent + StackInfo::SP as i64), build.saved_size().cast_signed());
    let pc = program.load(sp + (saved - 8));
    let rbp = if build.has_frame_pointers { program.load(sp) } else { Variable::ZERO };
    program.found(&[pc.into(), sp + saved, rbp.into()]);
    program.place(is_lost);
    program.finish(Outcome::NoParent);
    program.place(is_linked);
    program.finish(Outcome::FollowRow);
    program.build()
}
