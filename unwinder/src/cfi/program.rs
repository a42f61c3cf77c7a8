//! Unwind programs: a small bytecode that leads from a fiber's base (its outermost frame) to the fiber's parent.
//!
//! CFI cannot always say where a fiber's parent is: the pointer to it may have to be searched for, or checked. A
//! runtime then attaches an *unwind program* of loads, comparisons and jumps to the row. The walker and
//! `walk.c` in the kernel both run the program before they follow the row, so neither has to know any runtime.
//!
//! A *probe* is a program in the same bytecode that adds *notes* to a sample: words and texts, such as a fiber's name.
//!
//! A program works on [`VARIABLES`] words, of which the first few are its inputs and outputs. Memory that cannot
//! be read loads as zero, and a program that takes more than [`MAX_STEPS`] ends as [`Outcome::FollowRow`].
#![cfg_attr(not(feature = "inspect"), allow(dead_code))]

use std::collections::HashSet;
use std::ops::Add;
use std::sync::{LazyLock, Mutex, PoisonError};

pub(crate) const VARIABLES: usize = 128;
pub(crate) const MAX_LEN: usize = 240;
pub(crate) const MAX_STEPS: usize = 4096;
pub(crate) const RESULTS: usize = 8;
/// The most bytes of a text that a note keeps.
pub(crate) const MAX_NOTE: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Variable(pub u8);

impl Variable {
    pub const ZERO: Self = Self(0);
    /// The frame's rsp.
    pub const SP: Self = Self(1);
    /// The frame's CFA, as computed by the frame's row, or zero if the computation fails.
    pub const CFA: Self = Self(2);
    /// The rsp of the caller of this fiber's outermost *landmark*: a frame that the runtime has marked with
    /// [`Role::Landmark`](super::row::Role). If the fiber has no landmark, the rsp of the fiber's innermost frame.
    pub const LANDMARK_SP: Self = Self(3);
    /// The base of fs, from which thread-locals are found, or zero if it is not known.
    pub const THREAD_POINTER: Self = Self(4);
    /// The load bias of the frame's module.
    pub const BIAS: Self = Self(5);
    /// The program's outputs: see [`Outcome::Found`].
    pub const RESULTS: [Self; RESULTS] =
        [Self(6), Self(7), Self(8), Self(9), Self(10), Self(11), Self(12), Self(13)];
    const FIRST_FREE: u8 = 14;
}

/// A variable plus a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Value(pub Variable, pub i64);

impl From<Variable> for Value {
    fn from(variable: Variable) -> Self {
        Self(variable, 0)
    }
}

impl From<u64> for Value {
    fn from(constant: u64) -> Self {
        Self(Variable::ZERO, constant.cast_signed())
    }
}

impl Add<i64> for Variable {
    type Output = Value;

    fn add(self, constant: i64) -> Value {
        Value(self, constant)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    /// `to = value`
    Set,
    /// `to = *value`
    Load,
    /// `to = left - value`
    Subtract,
    /// `to = left & value`
    And,
    /// `to = left ^ value`
    Xor,
    /// `to = left.rotate_right(value)`
    RotateRight,
    /// `to` = the register with DWARF number `value` at the start of the walk, or zero if unknown.
    Register,
    /// `to` = the register with DWARF number `value` in the current frame, or zero if unknown.
    FrameRegister,
    /// The four jumps go to step number `to` if the unsigned comparison of `left` with `value` holds.
    JumpIfEqual,
    JumpUnlessEqual,
    JumpIfBelow,
    JumpUnlessBelow,
    /// Adds `value` to the sample's notes.
    NoteWord,
    /// Adds the `left` bytes at `value` to the sample's notes, or an empty text if they cannot be read.
    NoteText,
    /// Ends with the [`Outcome`] whose number is `to`.
    Finish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    pub operation: Operation,
    pub to: u8,
    pub left: Variable,
    pub value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The frame is ordinary, so the walker follows the row's rules.
    FollowRow,
    /// The frame is a fiber's base. The results are the parent's return address, rsp, rbp, rbx, and r12 to r15.
    Found,
    /// The frame is a fiber's base, but the program could not find the fiber's parent.
    NoParent,
    /// Like `Found`, but the results are only a guess at the parent.
    Guessed,
    /// The frame is the base of a fiber of a kind that has no parent, so the stack is whole.
    Outermost,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct UnwindProgram(pub Vec<Step>);

/// An unwind program's access to the memory and registers of the thread being walked.
pub(crate) trait Machine {
    fn load(&mut self, address: u64) -> Option<u64>;
    fn register(&self, number: u8) -> Option<u64>;
    fn frame_register(&self, number: u8) -> Option<u64>;
    fn note_word(&mut self, _word: u64) {}
    fn note_text(&mut self, _address: u64, _len: u64) {}
}

/// The inputs of a program. See [`Variable`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Inputs {
    pub sp: u64,
    pub cfa: u64,
    pub landmark_sp: u64,
    pub thread_pointer: u64,
    pub bias: u64,
}

impl UnwindProgram {
    pub fn needs_landmark(&self) -> bool {
        self.0.iter().any(|step| [step.left, step.value.0].contains(&Variable::LANDMARK_SP))
    }

    pub fn needs_frame_registers(&self) -> bool {
        self.0.iter().any(|step| step.operation == Operation::FrameRegister)
    }

    /// Interprets the program. Returns the outcome and the [results](Variable::RESULTS).
    pub fn run(&self, inputs: Inputs, machine: &mut impl Machine) -> (Outcome, [u64; RESULTS]) {
        let mut variables = [0; VARIABLES];
        let place = |Variable(number): Variable| usize::from(number) % VARIABLES;
        variables[place(Variable::SP)] = inputs.sp;
        variables[place(Variable::CFA)] = inputs.cfa;
        variables[place(Variable::LANDMARK_SP)] = inputs.landmark_sp;
        variables[place(Variable::THREAD_POINTER)] = inputs.thread_pointer;
        variables[place(Variable::BIAS)] = inputs.bias;
        let mut next = 0;
        for _ in 0..MAX_STEPS {
            let Some(&Step { operation, to, left, value: Value(base, constant) }) = self.0.get(next) else {
                break;
            };
            let (left, value) =
                (variables[place(left)], variables[place(base)].wrapping_add_signed(constant));
            let (result, jumps) = match operation {
                Operation::Set => (Some(value), false),
                Operation::Load => (machine.load(value).or(Some(0)), false),
                Operation::Subtract => (Some(left.wrapping_sub(value)), false),
                Operation::And => (Some(left & value), false),
                Operation::Xor => (Some(left ^ value), false),
                Operation::RotateRight => (Some(left.rotate_right(value as u32)), false),
                Operation::FrameRegister => (machine.frame_register(value as u8).or(Some(0)), false),
                Operation::Register => (machine.register(value as u8).or(Some(0)), false),
                Operation::JumpIfEqual => (None, left == value),
                Operation::JumpUnlessEqual => (None, left != value),
                Operation::JumpIfBelow => (None, left < value),
                Operation::JumpUnlessBelow => (None, left >= value),
                Operation::NoteWord => {
                    machine.note_word(value);
                    (None, false)
                }
                Operation::NoteText => {
                    machine.note_text(value, left.min(MAX_NOTE));
                    (None, false)
                }
                Operation::Finish => {
                    let outcomes = [Outcome::Found, Outcome::NoParent, Outcome::Guessed, Outcome::Outermost];
                    let outcome = outcomes.into_iter().find(|&outcome| outcome as u8 == to);
                    let results = Variable::RESULTS.map(|result| variables[place(result)]);
                    return (outcome.unwrap_or(Outcome::FollowRow), results);
                }
            };
            if let Some(result) = result {
                variables[place(Variable(to))] = result;
            }
            next = if jumps { to.into() } else { next + 1 };
        }
        (Outcome::FollowRow, [0; RESULTS])
    }
}

/// A jump target. A jump may refer to a label before [`Builder::place`] fixes the label's position.
#[derive(Clone, Copy)]
pub(crate) struct Label(usize);

#[derive(Clone, Copy)]
pub(crate) enum Is {
    Equal,
    NotEqual,
    Below,
    NotBelow,
}

/// Assembles an unwind program. Each method that computes a value returns a new variable for the value.
#[derive(Default)]
pub(crate) struct Builder {
    steps: Vec<Step>,
    variables: u8,
    /// The index of the step at which each label has been placed.
    labels: Vec<usize>,
    /// The index of each jump step, and the label that the step jumps to.
    jumps: Vec<(usize, Label)>,
}

impl Builder {
    pub fn variable(&mut self) -> Variable {
        self.variables += 1;
        Variable(Variable::FIRST_FREE + self.variables - 1)
    }

    fn compute(&mut self, operation: Operation, left: Variable, value: Value) -> Variable {
        let to = self.variable();
        self.steps.push(Step { operation, to: to.0, left, value });
        to
    }

    pub fn set(&mut self, to: Variable, value: impl Into<Value>) {
        let value = value.into();
        self.steps.push(Step { operation: Operation::Set, to: to.0, left: Variable::ZERO, value });
    }

    pub fn copy(&mut self, value: impl Into<Value>) -> Variable {
        self.compute(Operation::Set, Variable::ZERO, value.into())
    }

    pub fn load(&mut self, address: impl Into<Value>) -> Variable {
        self.compute(Operation::Load, Variable::ZERO, address.into())
    }

    pub fn subtract(&mut self, left: Variable, right: impl Into<Value>) -> Variable {
        self.compute(Operation::Subtract, left, right.into())
    }

    pub fn and(&mut self, left: Variable, mask: u64) -> Variable {
        self.compute(Operation::And, left, mask.into())
    }

    pub fn register(&mut self, number: u8) -> Variable {
        self.compute(Operation::Register, Variable::ZERO, u64::from(number).into())
    }

    pub fn frame_register(&mut self, number: u8) -> Variable {
        self.compute(Operation::FrameRegister, Variable::ZERO, u64::from(number).into())
    }

    pub fn xor(&mut self, left: Variable, right: Variable) -> Variable {
        self.compute(Operation::Xor, left, right.into())
    }

    pub fn rotate_right(&mut self, left: Variable, bits: u32) -> Variable {
        self.compute(Operation::RotateRight, left, u64::from(bits).into())
    }

    /// `left + right`
    pub fn sum(&mut self, left: Variable, right: Variable) -> Variable {
        let negated = self.subtract(Variable::ZERO, right);
        self.subtract(left, negated)
    }

    pub fn note_word(&mut self, word: Variable) {
        self.steps.push(Step {
            operation: Operation::NoteWord,
            to: 0,
            left: Variable::ZERO,
            value: word.into(),
        });
    }

    /// Notes the text whose address and length are the two words at `header`.
    pub fn note_text(&mut self, Value(base, offset): Value) {
        let (start, len) = (self.load(base + offset), self.load(base + (offset + 8)));
        self.steps.push(Step { operation: Operation::NoteText, to: 0, left: len, value: start.into() });
    }

    pub fn label(&mut self) -> Label {
        self.labels.push(MAX_LEN);
        Label(self.labels.len() - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.labels[label.0] = self.steps.len();
    }

    pub fn jump_if(&mut self, left: Variable, is: Is, right: impl Into<Value>, to: Label) {
        let operation = match is {
            Is::Equal => Operation::JumpIfEqual,
            Is::NotEqual => Operation::JumpUnlessEqual,
            Is::Below => Operation::JumpIfBelow,
            Is::NotBelow => Operation::JumpUnlessBelow,
        };
        self.jumps.push((self.steps.len(), to));
        self.steps.push(Step { operation, to: 0, left, value: right.into() });
    }

    pub fn jump(&mut self, to: Label) {
        self.jump_if(Variable::ZERO, Is::Equal, Variable::ZERO, to);
    }

    /// Emits `body`, and passes it a label just past its own steps, so that `body` can bail out.
    pub fn attempt(&mut self, body: impl FnOnce(&mut Self, Label)) {
        let after = self.label();
        body(self, after);
        self.place(after);
    }

    /// Emits a loop of `body` over `count` addresses, `stride` apart. `body` jumps to its label to try the next
    /// address, or ends the program to stop the search.
    pub fn search(
        &mut self,
        start: Variable,
        stride: i64,
        count: i64,
        body: impl FnOnce(&mut Self, Variable, Label),
    ) {
        let (address, again) = (self.copy(start), self.label());
        self.place(again);
        self.attempt(|program, next| body(program, address, next));
        self.set(address, address + stride);
        self.jump_if(address, Is::NotEqual, start + stride * count, again);
    }

    pub fn set_results(&mut self, results: &[Value]) {
        Variable::RESULTS.into_iter().zip(results).for_each(|(result, &value)| self.set(result, value));
    }

    pub fn found(&mut self, results: &[Value]) {
        self.set_results(results);
        self.finish(Outcome::Found);
    }

    /// Ends with the results that have been set: as `Found` if `flag` is zero, and otherwise as `Guessed`.
    pub fn finish_as_guess_if(&mut self, flag: Variable) {
        self.attempt(|program, is_guess| {
            program.jump_if(flag, Is::NotEqual, 0, is_guess);
            program.finish(Outcome::Found);
        });
        self.finish(Outcome::Guessed);
    }

    pub fn finish(&mut self, outcome: Outcome) {
        let to = outcome as u8;
        self.steps.push(Step { operation: Operation::Finish, to, left: Variable::ZERO, value: 0.into() });
    }

    /// Resolves the jumps and interns the program for ever, so that a row can hold a plain reference.
    pub fn build(mut self) -> &'static UnwindProgram {
        static ALL: LazyLock<Mutex<HashSet<&UnwindProgram>>> = LazyLock::new(Mutex::default);
        // No target can make these assertions fail, since a program's size depends only on our own code.
        assert!(self.steps.len() <= MAX_LEN);
        assert!(usize::from(Variable::FIRST_FREE + self.variables) <= VARIABLES);
        for (step, Label(label)) in self.jumps {
            self.steps[step].to = self.labels[label] as u8;
        }
        let program = UnwindProgram(self.steps);
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = all.get(&program).copied().unwrap_or_else(|| Box::leak(Box::new(program)));
        all.insert(kept);
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fake thread for tests: word `n` of the slice is at the address `8 * n`, and register `n` holds `100 + n`.
    struct Words<'a>(&'a [u64]);

    impl Machine for Words<'_> {
        fn load(&mut self, address: u64) -> Option<u64> {
            self.0.get(address as usize / 8).copied()
        }

        fn register(&self, number: u8) -> Option<u64> {
            Some(100 + u64::from(number))
        }

        fn frame_register(&self, _: u8) -> Option<u64> {
            None
        }
    }

    #[test]
    fn a_search_finds_the_first_match_within_its_bound() {
        let mut program = Builder::default();
        program.search(Variable::SP, 8, 3, |program, address, next| {
            let word = program.load(address);
            program.jump_if(word, Is::NotEqual, 7, next);
            let (distance, rbp) = (program.subtract(address, Variable::SP), program.register(6));
            program.found(&[distance.into(), rbp + 1, Variable::THREAD_POINTER + -8]);
        });
        program.finish(Outcome::NoParent);
        let (program, inputs) = (program.build(), Inputs { sp: 8, thread_pointer: 80, ..Inputs::default() });
        assert_eq!(
            program.run(inputs, &mut Words(&[7, 0, 0, 7, 7])),
            (Outcome::Found, [16, 107, 72, 0, 0, 0, 0, 0])
        );
        assert_eq!(program.run(inputs, &mut Words(&[7, 0, 0, 0, 7])).0, Outcome::NoParent);
        assert_eq!(program.run(inputs, &mut Words(&[])).0, Outcome::NoParent);
    }

    #[test]
    fn a_program_that_never_ends_is_given_up() {
        let mut program = Builder::default();
        let again = program.label();
        program.place(again);
        program.jump(again);
        assert_eq!(program.build().run(Inputs::default(), &mut Words(&[])).0, Outcome::FollowRow);
    }
}
