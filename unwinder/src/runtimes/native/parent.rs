//! Parts of the unwind programs that lead from a fiber's base to its *link*: the context of the fiber's resumer.
//!
//! A link is certain where the place that holds it is known. Otherwise the stack is searched for any word that
//! points to a context on another stack. Such a word may be an old copy, or point to a child, so it is a guess.

use crate::cfi::program::{Builder, Is, Label, Outcome, UnwindProgram, Value, Variable};
use crate::x86::register::{RAX, RDI, RSP};

/// A context starts with MXCSR and the x87 control word, and is recognised by `word & CONTROL_MASK == CONTROL_BITS`. The mask
/// selects bits that do not vary: the reserved ones, and those that disable the inexact-result exception, as programs do.
pub(super) const CONTROL_MASK: u64 = 0x0000_e0e0_ffff_1000;
pub(super) const CONTROL_BITS: u64 = 0x0000_0060_0000_1000;

/// A margin below rsp that still counts as the fiber's own stack: at the end of a switch, its just-popped context is there.
const BELOW_RSP: i64 = 256;
const RED_ZONE: i64 = 128;

/// The variables and labels that the parts of one unwind program share.
#[derive(Clone, Copy)]
pub(super) struct Exits {
    pub base: Variable,
    /// How many bytes below `base` count as the fiber's own stack: those in use, plus [`BELOW_RSP`].
    depth: Variable,
    link: Variable,
    is_guess: Variable,
    /// Where to jump once `link` is set, according to whether the link is certain or a guess.
    pub certain: Label,
    pub guess: Label,
}

impl Exits {
    pub fn new(program: &mut Builder) -> Self {
        let base = program.and(Variable::CFA, !15);
        let depth = program.subtract(base, Variable::LANDMARK_SP + -BELOW_RSP);
        let (link, is_guess) = (program.variable(), program.copy(0));
        Self { base, depth, link, is_guess, certain: program.label(), guess: program.label() }
    }

    /// Takes `value` as the link and goes to `exit`, if `value` points to a context on another stack.
    pub fn try_link(self, program: &mut Builder, value: Variable, exit: Label) {
        program.attempt(|program, no| {
            let below_base = program.subtract(self.base, value);
            program.jump_if(below_base, Is::Below, self.depth, no);
            program.jump_if(value, Is::Below, 4096, no);
            let control = program.load(value);
            let fixed = program.and(control, CONTROL_MASK);
            program.jump_if(fixed, Is::NotEqual, CONTROL_BITS, no);
            program.set(self.link, value);
            program.jump(exit);
        });
    }

    /// Emits `body` so that it runs only for the thread's innermost fiber, and not for that fiber's resumers.
    fn if_innermost(program: &mut Builder, body: impl FnOnce(&mut Builder, Label)) {
        program.attempt(|program, skip| {
            let sp = program.register(RSP);
            program.jump_if(sp, Is::NotEqual, Variable::LANDMARK_SP, skip);
            body(program, skip);
        });
    }

    /// Emits code that tries rdi and rax as the link (the resumer's context), which is a switch's argument and its result.
    pub fn try_registers(self, program: &mut Builder, exit: Label) {
        Self::if_innermost(program, |program, _| {
            for number in [RDI, RAX] {
                let value = program.register(number);
                self.try_link(program, value, exit);
            }
        });
    }

    /// Emits code that tries `value` as the link (the resumer's context), for a library that leaves the old link in place
    /// on a yield. Just after a resumption `value` is thus stale, so a different context in rax is preferred, as a guess.
    pub fn try_lasting_link(self, program: &mut Builder, value: Variable) {
        Self::if_innermost(program, |program, is_stored| {
            let (result, differs) = (program.register(RAX), program.label());
            program.jump_if(result, Is::Equal, value, is_stored);
            self.try_link(program, result, differs);
            program.jump(is_stored);
            program.place(differs);
            self.try_link(program, value, self.guess);
            program.jump(self.guess);
        });
        self.try_link(program, value, self.certain);
    }

    /// Emits a search of `words` (a start, a stride and a count) that guesses the first pointer to a context to be the link.
    /// With `near`, takes only contexts on the same stack as that address.
    fn search(self, program: &mut Builder, words: (Value, i64, i64), near: Option<Variable>) {
        const SAME_STACK: i64 = 16 << 10;
        let (start, stride, count) = words;
        let start = program.copy(start);
        program.search(start, stride, count, |program, address, next| {
            program.jump_if(address, Is::Below, Variable::LANDMARK_SP + -RED_ZONE, next);
            let value = program.load(address);
            if let Some(near) = near {
                let distance = program.subtract(value, near + -SAME_STACK);
                program.jump_if(distance, Is::NotBelow, 2 * SAME_STACK as u64, next);
            }
            self.try_link(program, value, self.guess);
        });
    }

    /// Emits code that guesses the link from the innermost frames. Unoptimised code has both the link and a child's context
    /// there. So contexts on the stack of `first_link`, the fiber's first resumer, are tried first: it often resumes again.
    pub fn search_innermost_frames(self, program: &mut Builder, first_link: Option<Variable>) {
        Self::if_innermost(program, |program, _| {
            let words = (Variable::LANDMARK_SP + -RED_ZONE, 8, 64);
            if first_link.is_some() {
                self.search(program, words, first_link);
            }
            self.search(program, words, None);
        });
    }

    pub fn search_around_base(self, program: &mut Builder) {
        self.search(program, (self.base + -16, -8, 96), None);
        self.search(program, (self.base + 80, 8, 16), None);
    }

    /// Finishes the unwind program. Falling through gives no parent; `certain` and `guess` give the registers saved at `link`.
    pub fn build(self, mut program: Builder) -> &'static UnwindProgram {
        program.finish(Outcome::NoParent);
        program.place(self.guess);
        program.set(self.is_guess, 1);
        program.place(self.certain);
        // Find the context's end, which is the resumer's rsp: 64 or 72 bytes above `link`, whichever is 16-aligned.
        let past = program.copy(self.link + 79);
        let sp = program.and(past, !15);
        let [pc, rbp, rbx, r15, r14, r13, r12] =
            std::array::from_fn(|index| program.load(sp + -8 * (index as i64 + 1)));
        program.set_results(&[pc, sp, rbp, rbx, r12, r13, r14, r15].map(Value::from));
        program.finish_as_guess_if(self.is_guess);
        program.build()
    }
}
