//! The parts of a way from a fiber's base to the context of its resumer, which is called its *link*.
//!
//! A link is certain where the place that holds it is known. Otherwise the stack is searched for any word that
//! points to a context on another stack. That may be an old copy, or a child's context, so it is a guess.

use crate::cfi::register::{RAX, RDI, RSP};
use crate::cfi::way::{Builder, Is, Label, Outcome, Value, Variable, Way};

/// A context starts with MXCSR and the x87 control word. These of their bits are reserved, or mask the exception for
/// an inexact result, which no program can run with.
pub(super) const CONTROL_MASK: u64 = 0x0000_e0e0_ffff_1000;
pub(super) const CONTROL_BITS: u64 = 0x0000_0060_0000_1000;

/// How far below rsp a stack's own context can be, at the end of a switch.
const BELOW_RSP: i64 = 256;
const RED_ZONE: i64 = 128;

/// The variables and labels that the parts of one way share.
#[derive(Clone, Copy)]
pub(in crate::fibers::native) struct Exits {
    pub base: Variable,
    /// How much of the fiber's own stack is in use.
    depth: Variable,
    link: Variable,
    is_guess: Variable,
    /// To jump to with a link.
    pub certain: Label,
    pub guess: Label,
}

impl Exits {
    pub fn new(way: &mut Builder) -> Self {
        let base = way.and(Variable::CFA, !15);
        let depth = way.subtract(base, Variable::LANDMARK_SP + -BELOW_RSP);
        Self {
            base,
            depth,
            link: way.variable(),
            is_guess: way.copy(0),
            certain: way.label(),
            guess: way.label(),
        }
    }

    /// Takes `value` as the link and goes to `exit`, if it is a context on another stack.
    pub fn try_link(self, way: &mut Builder, value: Variable, exit: Label) {
        way.attempt(|way, no| {
            let below_base = way.subtract(self.base, value);
            way.jump_if(below_base, Is::Below, self.depth, no);
            way.jump_if(value, Is::Below, 4096, no);
            let control = way.load(value);
            let fixed = way.and(control, CONTROL_MASK);
            way.jump_if(fixed, Is::NotEqual, CONTROL_BITS, no);
            way.set(self.link, value);
            way.jump(exit);
        });
    }

    /// Writes `body` for the fiber that the thread is on, and not for those that have resumed it.
    fn if_innermost(way: &mut Builder, body: impl FnOnce(&mut Builder, Label)) {
        way.attempt(|way, skip| {
            let sp = way.register(RSP);
            way.jump_if(sp, Is::NotEqual, Variable::LANDMARK_SP, skip);
            body(way, skip);
        });
    }

    /// Around a switch, the link is the argument or the result.
    pub fn try_registers(self, way: &mut Builder, exit: Label) {
        Self::if_innermost(way, |way, _| {
            for number in [RDI, RAX] {
                let value = way.register(number);
                self.try_link(way, value, exit);
            }
        });
    }

    /// For a link that is not cleared when the fiber yields, and so is old until the next result has been stored.
    pub fn try_lasting_link(self, way: &mut Builder, value: Variable) {
        Self::if_innermost(way, |way, is_stored| {
            let (result, differs) = (way.register(RAX), way.label());
            way.jump_if(result, Is::Equal, value, is_stored);
            self.try_link(way, result, differs);
            way.jump(is_stored);
            way.place(differs);
            self.try_link(way, value, self.guess);
            way.jump(self.guess);
        });
        self.try_link(way, value, self.certain);
    }

    /// With `near`, only for contexts on the same stack as that.
    fn search(self, way: &mut Builder, (start, stride, count): (Value, i64, i64), near: Option<Variable>) {
        const SAME_STACK: i64 = 16 << 10;
        let start = way.copy(start);
        way.search(start, stride, count, |way, address, next| {
            way.jump_if(address, Is::Below, Variable::LANDMARK_SP + -RED_ZONE, next);
            let value = way.load(address);
            if let Some(near) = near {
                let distance = way.subtract(value, near + -SAME_STACK);
                way.jump_if(distance, Is::NotBelow, 2 * SAME_STACK as u64, next);
            }
            self.try_link(way, value, self.guess);
        });
    }

    /// Unoptimised code passes the link through the variables of a few small functions, as it does a child's context.
    /// The fiber's `first_link` tells the two apart, as long as the same stack resumes it.
    pub fn search_innermost_frames(self, way: &mut Builder, first_link: Option<Variable>) {
        Self::if_innermost(way, |way, _| {
            let words = (Variable::LANDMARK_SP + -RED_ZONE, 8, 64);
            if first_link.is_some() {
                self.search(way, words, first_link);
            }
            self.search(way, words, None);
        });
    }

    pub fn search_around_base(self, way: &mut Builder) {
        self.search(way, (self.base + -16, -8, 96), None);
        self.search(way, (self.base + 80, 8, 16), None);
    }

    /// Ends the way: with no parent if it gets here, and otherwise with the registers at the link.
    pub fn build(self, mut way: Builder) -> &'static Way {
        way.finish(Outcome::NoParent);
        way.place(self.guess);
        way.set(self.is_guess, 1);
        way.place(self.certain);
        // A context has eight words or nine, and ends where the stack is aligned.
        let past = way.copy(self.link + 79);
        let sp = way.and(past, !15);
        let [pc, rbp, rbx, r15, r14, r13, r12] =
            std::array::from_fn(|index| way.load(sp + -8 * (index as i64 + 1)));
        way.set_results(&[pc, sp, rbp, rbx, r12, r13, r14, r15].map(Value::from));
        way.finish_as_guess_if(self.is_guess);
        way.build()
    }
}
