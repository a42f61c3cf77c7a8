//! QEMU's coroutines, which start by `makecontext` and switch by `sigsetjmp` and `siglongjmp`.
//!
//! The entry function keeps a pointer to its `Coroutine` in its frame. The `Coroutine` has the `jmp_buf` and the caller.
//! So only the tops of the stacks are read, and never the guest's memory.

use std::sync::Arc;

use super::call_graph::CallGraph;
use super::method::{Candidate, FiberState, Method, Places, Saved};
use super::{code, pool, runtime_if_named, search, ucontext};
use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Value, Variable};
use crate::cfi::row::SAVED;
use crate::cfi::{Amendments, Function, register};
use crate::fibers::{Context, Family, Loaded, Runtime, Search};
use crate::model::Owner;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::target::module_file::ModuleFile;
use crate::target::source::PAGE;
use crate::walk::{Memory, Registers};

/// Offsets in `CoroutineUContext`.
mod coroutine {
    pub const CALLER: i64 = 0x10;
    pub const STACK_START: i64 = 0x58;
    pub const STACK_SIZE: i64 = 0x60;
    /// The `jmp_buf`, which starts with the registers of `SAVED`, rsp and the pc. glibc mangles the last two and rbp.
    pub const REGISTERS: i64 = 0x68;
    pub const PC: i64 = REGISTERS + 56;
}

/// glibc mangles a pointer by an xor with the word this far from the thread pointer, and a rotation to the left.
const POINTER_GUARD: i64 = 0x30;
const ROTATION: u32 = 17;
/// How many words of the entry function's frame are searched for the coroutine.
const FRAME_WORDS: i64 = 12;
/// The greatest distance, in bytes, from a coroutine's base (its entry function's CFA) up to the top of its stack.
const ABOVE_BASE: u64 = 64;
const STACK_SIZE: u64 = 1 << 20;

pub(in crate::runtimes) struct Qemu;

impl Family for Qemu {
    fn recognise(&self, file: &ModuleFile) -> Option<Arc<dyn Runtime>> {
        let may_be_qemu = code::imports(&file.elf, "makecontext")
            || ucontext::start_context(&file.elf).is_some() && !code::exports(&file.elf, "makecontext");
        (may_be_qemu && code::has_text(&file.elf, "Co-routine is yielding to no one"))
            .then(|| Arc::new(Coroutines { unwind_program: program_to_caller() }) as _)
    }

    fn owner(&self, frame: &Frame) -> Option<Owner> {
        runtime_if_named(frame, &["qemu_coroutine_", "qemu_aio_coroutine_enter", "coroutine_trampoline"])
    }
}

struct Coroutines {
    unwind_program: &'static UnwindProgram,
}

impl Amendments for Coroutines {
    /// Gives the unwind program to every function that never pops its frame, since nothing else marks the entry function.
    fn mend(&self, function: &mut Function, _: &[u8]) {
        function.add_program_if_frame_is_never_popped(self.unwind_program);
    }
}

fn program_to_caller() -> &'static UnwindProgram {
    /// How many words of the innermost frames are searched for the target of a switch.
    const SWITCH_WORDS: i64 = 24;
    let mut program = Builder::default();
    let (own, parent, is_guess) = (program.variable(), program.variable(), program.copy(0));
    let (has_own, has_parent) = (program.label(), program.label());
    let highest = program.copy(Variable::CFA + -16);
    program.search(highest, -8, FRAME_WORDS, |program, address, next| {
        let pointer = program.load(address);
        let [start, size] =
            [coroutine::STACK_START, coroutine::STACK_SIZE].map(|offset| program.load(pointer + offset));
        let top = program.sum(start, size);
        let above = program.subtract(top, Variable::CFA);
        program.jump_if(above, Is::NotBelow, ABOVE_BASE, next);
        program.set(own, pointer);
        program.jump(has_own);
    });
    program.finish(Outcome::FollowRow);

    program.place(has_own);
    let caller = program.load(own + coroutine::CALLER);
    program.set(parent, caller);
    program.jump_if(parent, Is::NotEqual, 0, has_parent);
    // `caller` is cleared just before a yield. Guess it: a pointer in the innermost frames to a coroutine saved at our pc.
    let own_pc = program.load(own + coroutine::PC);
    program.set(is_guess, 1);
    program.search(Variable::LANDMARK_SP, 8, SWITCH_WORDS, |program, address, next| {
        let pointer = program.load(address);
        program.jump_if(pointer, Is::Equal, own, next);
        let pc = program.load(pointer + coroutine::PC);
        program.jump_if(pc, Is::NotEqual, own_pc, next);
        program.set(parent, pointer);
        program.jump(has_parent);
    });
    program.finish(Outcome::NoParent);

    program.place(has_parent);
    let guard = program.load(Variable::THREAD_POINTER + POINTER_GUARD);
    let [rbx, rbp, r12, r13, r14, r15, sp, pc] =
        std::array::from_fn(|index| program.load(parent + (coroutine::REGISTERS + 8 * index as i64)));
    let [pc, sp, rbp] = [pc, sp, rbp].map(|mangled| {
        let rotated = program.rotate_right(mangled, ROTATION);
        program.xor(rotated, guard)
    });
    program.set_results(&[pc, sp, rbp, rbx, r12, r13, r14, r15].map(Value::from));
    program.attempt(|program, otherwise| {
        program.jump_if(guard, Is::NotEqual, 0, otherwise);
        program.finish(Outcome::NoParent);
    });
    program.finish_as_guess_if(is_guess);
    program.build()
}

impl Runtime for Coroutines {
    fn name(&self) -> &'static str {
        super::QEMU
    }

    fn find(&self, cx: &mut Context<'_>, Loaded { module, .. }: Loaded<'_>) -> Search {
        let pointer = cx.threads.iter().map(|thread| thread.top.thread_pointer).find(|&pointer| pointer != 0);
        let guard =
            pointer.and_then(|pointer| cx.memory.read_word(pointer.wrapping_add_signed(POINTER_GUARD)));
        match ucontext::stub_in(cx).zip(guard) {
            Some((stub, guard)) => search::find(cx, Stacks { stub, guard }),
            None => Search::impossible(format!(
                "continuations of {module} are missing: QEMU's coroutines can be read only on glibc"
            )),
        }
    }
}

/// The search for coroutines. A "context" here is the `FRAME_WORDS` words below the return address at a base.
struct Stacks {
    stub: u64,
    guard: u64,
}

impl Method for Stacks {
    fn title(&self) -> &'static str {
        "QEMU"
    }

    /// The top page of each stack. A stack may have merged with the mapping above, so its usual size is tried as well.
    fn places(&self, cx: &mut Context<'_>) -> Places {
        let tops = Places::guarded(cx).into_iter().flat_map(|stack| {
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

    /// A coroutine is suspended if its entry function is in its one indirect call, that of the body. Otherwise it is idle.
    fn state(&mut self, graph: &mut CallGraph<'_>, _: &mut Cache, fiber: &Candidate<'_>) -> FiberState {
        let has_body = fiber.path.last().is_some_and(|&site| pool::is_indirect(graph, site));
        if has_body { FiberState::Suspended } else { FiberState::Unwanted }
    }

    fn if_stacks_lack_contexts(&self) -> Option<&'static str> {
        Some(
            "continuations of QEMU may be missing: this version keeps its coroutines in a form that is not known; 7.2 to 10.0 are",
        )
    }
}
