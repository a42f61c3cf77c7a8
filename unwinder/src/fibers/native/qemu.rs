//! QEMU's coroutines, which start by `makecontext` and switch by `sigsetjmp` and `siglongjmp`.
//!
//! The entry function keeps a pointer to its `Coroutine` in its frame, and that has the `jmp_buf` and the caller.
//! So only the tops of the stacks are read, and never the guest's memory.

use std::sync::Arc;

use super::flow::Flow;
use super::scan::Places;
use super::search::{self, Candidate, Method, Saved, State};
use super::{code, pool, runtime_if_named, ucontext};
use crate::cfi::row::SAVED;
use crate::cfi::way::{Builder, Is, Outcome, Value, Variable, Way};
use crate::cfi::{Amendments, Function, register};
use crate::fibers::{Family, Owner, Runtime, Search, Stopped};
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::modules::Image;
use crate::target::source::PAGE;
use crate::walk::{Memory, Registers};

pub(super) const NAME: &str = "qemu";

/// Offsets in `CoroutineUContext`.
mod coroutine {
    pub const CALLER: i64 = 0x10;
    pub const STACK_START: i64 = 0x58;
    pub const STACK_SIZE: i64 = 0x60;
    /// The `jmp_buf` starts with the registers of `SAVED`, rsp and the pc. The last two and rbp are mangled.
    pub const REGISTERS: i64 = 0x68;
    pub const PC: i64 = REGISTERS + 56;
}

/// glibc mangles a pointer by an xor with the word this far from the thread pointer, and a rotation to the left.
const POINTER_GUARD: i64 = 0x30;
const ROTATION: u32 = 17;
/// How many words of the entry function's frame are searched for the coroutine.
const FRAME_WORDS: i64 = 12;
/// The most that the base is below the top of its stack.
const ABOVE_BASE: u64 = 64;
const STACK_SIZE: u64 = 1 << 20;

pub(in crate::fibers) struct Qemu;

impl Family for Qemu {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let may_be_qemu = code::imports(&file.elf, "makecontext")
            || ucontext::start_context(&file.elf).is_some() && !code::exports(&file.elf, "makecontext");
        (may_be_qemu && code::has_text(&file.elf, "Co-routine is yielding to no one"))
            .then(|| Arc::new(Coroutines { way_out: way_to_caller() }) as _)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        runtime_if_named(frame, &["qemu_coroutine_", "qemu_aio_coroutine_enter", "coroutine_trampoline"])
    }
}

struct Coroutines {
    way_out: &'static Way,
}

impl Amendments for Coroutines {
    /// Nothing marks the entry function, except that it never returns.
    fn mend(&self, function: &mut Function, _: &[u8]) {
        function.add_way_if_it_never_returns(self.way_out);
    }
}

fn way_to_caller() -> &'static Way {
    /// How many words of the innermost frames are searched for the target of a switch.
    const SWITCH_WORDS: i64 = 24;
    let mut way = Builder::default();
    let (own, parent, is_guess) = (way.variable(), way.variable(), way.copy(0));
    let (has_own, has_parent) = (way.label(), way.label());
    let highest = way.copy(Variable::CFA + -16);
    way.search(highest, -8, FRAME_WORDS, |way, address, next| {
        let pointer = way.load(address);
        let [start, size] =
            [coroutine::STACK_START, coroutine::STACK_SIZE].map(|offset| way.load(pointer + offset));
        let top = way.sum(start, size);
        let above = way.subtract(top, Variable::CFA);
        way.jump_if(above, Is::NotBelow, ABOVE_BASE, next);
        way.set(own, pointer);
        way.jump(has_own);
    });
    way.finish(Outcome::FollowRow);

    way.place(has_own);
    let caller = way.load(own + coroutine::CALLER);
    way.set(parent, caller);
    way.jump_if(parent, Is::NotEqual, 0, has_parent);
    // A coroutine forgets its caller before it yields. Both have last been saved at the same pc.
    let own_pc = way.load(own + coroutine::PC);
    way.set(is_guess, 1);
    way.search(Variable::LANDMARK_SP, 8, SWITCH_WORDS, |way, address, next| {
        let pointer = way.load(address);
        way.jump_if(pointer, Is::Equal, own, next);
        let pc = way.load(pointer + coroutine::PC);
        way.jump_if(pc, Is::NotEqual, own_pc, next);
        way.set(parent, pointer);
        way.jump(has_parent);
    });
    way.finish(Outcome::NoParent);

    way.place(has_parent);
    let guard = way.load(Variable::THREAD_POINTER + POINTER_GUARD);
    let [rbx, rbp, r12, r13, r14, r15, sp, pc] =
        std::array::from_fn(|index| way.load(parent + (coroutine::REGISTERS + 8 * index as i64)));
    let [pc, sp, rbp] = [pc, sp, rbp].map(|mangled| {
        let rotated = way.rotate_right(mangled, ROTATION);
        way.xor(rotated, guard)
    });
    way.set_results(&[pc, sp, rbp, rbx, r12, r13, r14, r15].map(Value::from));
    way.attempt(|way, otherwise| {
        way.jump_if(guard, Is::NotEqual, 0, otherwise);
        way.finish(Outcome::NoParent);
    });
    way.finish_as_guess_if(is_guess);
    way.build()
}

impl Runtime for Coroutines {
    fn name(&self) -> &'static str {
        NAME
    }

    fn find(&self, target: &mut Stopped<'_>, _: &Image, module: &str) -> Search {
        let pointer = target.threads.iter().map(|(top, _)| top.thread_pointer).find(|&pointer| pointer != 0);
        let guard =
            pointer.and_then(|pointer| target.memory.read_word(pointer.wrapping_add_signed(POINTER_GUARD)));
        match ucontext::stub_in(target).zip(guard) {
            Some((stub, guard)) => search::find(target, Stacks { stub, guard }),
            None => Search::impossible(
                target,
                format!("continuations of {module} are missing: QEMU's coroutines can be read only on glibc"),
            ),
        }
    }
}

/// To the search, a coroutine's context is the return address at its base.
struct Stacks {
    stub: u64,
    guard: u64,
}

impl Method for Stacks {
    fn title(&self) -> &'static str {
        "QEMU"
    }

    /// The kernel may have joined a stack to the mapping above it.
    fn places(&self, target: &mut Stopped<'_>) -> Places {
        let tops = Places::guarded(target).into_iter().flat_map(|stack| {
            let usual_end = stack.end.min(stack.start.saturating_add(STACK_SIZE));
            [usual_end, stack.end].map(|end| end.saturating_sub(PAGE)..end)
        });
        let mut pages = Vec::from_iter(tops);
        pages.dedup();
        Places::Only(pages)
    }

    fn saved(&self) -> Saved<'_> {
        Saved::InRecord
    }

    fn stub(&self) -> Option<u64> {
        Some(self.stub)
    }

    fn needs_heap(&self) -> bool {
        false
    }

    fn context_at(&self, address: u64, word: u64) -> Option<u64> {
        (word == self.stub).then(|| address.wrapping_sub(8 * FRAME_WORDS as u64))
    }

    fn registers(&self, memory: &mut Cache, frame: u64) -> Option<Registers> {
        let base = frame.wrapping_add(8 * FRAME_WORDS as u64 + 8);
        let pointers: [u64; FRAME_WORDS as usize] = memory.read_words(frame)?;
        let own = pointers.into_iter().rev().find(|pointer| {
            let stack = memory.read_words(pointer.wrapping_add_signed(coroutine::STACK_START));
            stack.is_some_and(|[start, size]| start.wrapping_add(size).wrapping_sub(base) < ABOVE_BASE)
        })?;
        let [saved @ .., sp, pc]: [u64; 8] =
            memory.read_words(own.wrapping_add_signed(coroutine::REGISTERS))?;
        let demangle = |mangled: u64| mangled.rotate_right(ROTATION) ^ self.guard;
        let mut registers = Registers::returning(demangle(pc), demangle(sp));
        for (number, value) in SAVED.into_iter().zip(saved) {
            registers.set(number, if number == register::RBP { demangle(value) } else { value });
        }
        Some(registers)
    }

    /// The entry function is in its one indirect call for as long as there is a body.
    fn state(&mut self, flow: &mut Flow<'_>, _: &mut Cache, fiber: &Candidate<'_>) -> State {
        if fiber.path.last().is_some_and(|&site| pool::is_indirect(flow, site)) {
            State::Suspended
        } else {
            State::Unwanted
        }
    }

    fn if_stacks_lack_contexts(&self) -> Option<&'static str> {
        Some(
            "continuations of QEMU may be missing: this version keeps its coroutines in a form that is not known; 7.2 to 10.0 are",
        )
    }
}
