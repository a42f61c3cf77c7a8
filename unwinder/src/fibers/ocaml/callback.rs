//! The way out of a fiber whose parent a call from C has hidden.
//!
//! No effect may pass C's frames. So `caml_callback` takes the fiber's parent away, and keeps it in a new
//! continuation until the call returns. That continuation is in one of these places:
//!
//! | When | Where |
//! |---|---|
//! | During the call | A local root of the C function, whose frame is the caller of `caml_start_program` |
//! | A few instructions before and after | rax, or a plain local of that function |
//! | Once it has been used up | Nowhere, and rax has the parent itself |

use super::{Build, COLOUR, CONTINUATION_HEADERS, HANDLER, PARENT, StackInfo};
use crate::cfi::register::{RAX, RSP};
use crate::cfi::way::{Builder, Is, Label, Outcome, Variable, Way};

/// How many words of the C function's frame are searched for a root, and for a plain local.
const ROOT_WORDS: i64 = 64;
const LOCAL_WORDS: i64 = 8;

pub(super) fn way_out(build: &Build) -> &'static Way {
    let mut way = Builder::default();
    let (parent, found, is_linked, is_lost) = (way.variable(), way.label(), way.label(), way.label());
    let link = way.load(Variable::SP + (HANDLER + PARENT).cast_signed());
    way.jump_if(link, Is::NotEqual, 0, is_linked);

    // Jumps to `found` if `value` is a continuation that has not been resumed.
    let if_continuation = |way: &mut Builder, value: Variable, otherwise: Label| {
        let (misalignment, header, is_one) = (way.and(value, 7), way.load(value + -8), way.label());
        way.jump_if(misalignment, Is::NotEqual, 0, otherwise);
        let header = way.and(header, !COLOUR);
        way.jump_if(header, Is::Equal, CONTINUATION_HEADERS[0], is_one);
        way.jump_if(header, Is::NotEqual, CONTINUATION_HEADERS[1], otherwise);
        way.place(is_one);
        let tagged = way.load(value);
        way.set(parent, tagged + -1);
        way.jump_if(tagged, Is::NotBelow, 2, found);
    };
    // A block of roots has its count of tables and of items, both 1 here, and then points to the local.
    way.search(Variable::LANDMARK_SP, 8, ROOT_WORDS, |way, block, next| {
        for offset in [0, 8] {
            let count = way.load(block + offset);
            way.jump_if(count, Is::NotEqual, 1, next);
        }
        let local = way.load(block + 16);
        let distance = way.subtract(local, block + -8 * ROOT_WORDS);
        way.jump_if(distance, Is::NotBelow, 16 * ROOT_WORDS.cast_unsigned(), next);
        let value = way.load(local);
        if_continuation(way, value, next);
    });

    // The rest holds only while no OCaml code has been called, so that the landmark is the innermost frame.
    let (innermost_sp, rax) = (way.register(RSP), way.register(RAX));
    way.jump_if(innermost_sp, Is::NotEqual, Variable::LANDMARK_SP, is_lost);
    way.attempt(|way, otherwise| if_continuation(way, rax, otherwise));
    way.search(Variable::LANDMARK_SP, 8, LOCAL_WORDS, |way, local, next| {
        let value = way.load(local);
        if_continuation(way, value, next);
    });
    let stack = way.and(rax, !1);
    let [sp, exception, handler] =
        [StackInfo::SP, StackInfo::EXCEPTION, StackInfo::HANDLER].map(|field| way.load(stack + field as i64));
    for (lower, higher) in
        [(stack, sp.into()), (sp, exception + 1), (exception, handler.into()), (handler, stack + (1 << 32))]
    {
        way.jump_if(lower, Is::NotBelow, higher, is_lost);
    }
    way.jump_if(handler, Is::Equal, Variable::SP + HANDLER.cast_signed(), is_lost);
    way.set(parent, stack);

    way.place(found);
    let (sp, saved) = (way.load(parent + StackInfo::SP as i64), build.saved_size().cast_signed());
    let (pc, rbp) =
        (way.load(sp + (saved - 8)), if build.has_frame_pointers { way.load(sp) } else { Variable::ZERO });
    way.found(&[pc.into(), sp + saved, rbp.into()]);
    way.place(is_lost);
    way.finish(Outcome::NoParent);
    way.place(is_linked);
    way.finish(Outcome::FollowRow);
    way.build()
}
