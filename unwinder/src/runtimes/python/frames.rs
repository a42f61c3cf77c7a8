//! Reads Python's frames, their variables, and the chain of frames of a suspended coroutine.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::code::Code;
use super::heap::Heap;
use super::layout::fixed;
use crate::model::AwaitTree;
use crate::symbols::Frame;
use crate::walk::End;

/// The most frames of one chain.
pub(super) const MAX_DEPTH: usize = 1 << 16;
const MAX_SLOTS: u64 = 1 << 12;

/// The values of a frame's `owner`: a generator, and the least of those that mean the C stack.
const OF_GENERATOR: u8 = 1;
const OF_C_STACK: u8 = 3;

/// Offsets in a frame of 3.10.
mod old {
    pub const VALUE_STACK: u64 = 64;
    pub const DEPTH: u64 = 80;
    pub const BLOCK_COUNT: u64 = 104;
    /// Each block has three numbers, of which the last is the depth that it keeps.
    pub const BLOCKS: u64 = 112;
}
/// From 3.11, the top of the value stack: an index among the locals, or from 3.14 a pointer.
const STACK_TOP: u64 = 64;

#[derive(Clone)]
pub(super) struct PyFrame {
    pub address: u64,
    pub code: Arc<Code>,
    /// The offset of its instruction, in bytes.
    pub offset: i64,
    /// It is of a generator that has yielded, and so says how deep its value stack is.
    pub is_suspended: bool,
}

impl PyFrame {
    pub fn named(&self) -> Frame {
        self.code.frame(self.offset)
    }
}

/// One link of a list of frames, which leads from a callee to its callers.
pub(super) enum Link {
    Frame(PyFrame),
    /// From 3.12, a record on the C stack that marks a call of the interpreter.
    Entry,
    /// A frame that is still being set up, or that the interpreter has put in for its own ends.
    Incomplete,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Unstarted,
    Suspended,
    Running,
    Finished,
}

impl Heap<'_> {
    /// The link at `address`, and the address of the next, which is zero after the last.
    pub fn link(&mut self, address: u64) -> Option<(Link, u64)> {
        let (at, minor) = (self.layout.frame, self.layout.minor);
        let (owner, previous) = (self.byte(address, at.owner)?, self.word(address, at.previous)?);
        if minor >= 12 && owner >= OF_C_STACK {
            return Some((Link::Entry, previous));
        }
        let frame = self.frame(address, false)?;
        let is_incomplete = minor > 10 && owner != OF_GENERATOR && frame.offset < frame.code.first_traceable;
        Some((if is_incomplete { Link::Incomplete } else { Link::Frame(frame) }, previous))
    }

    fn frame(&mut self, address: u64, is_suspended: bool) -> Option<PyFrame> {
        let at = self.layout.frame;
        let code = self.slot(address.wrapping_add(at.code)).and_then(|code| self.code(code))?;
        let offset = match self.layout.minor {
            10 => 2 * i64::from(self.int(address, at.instruction)?),
            _ => {
                let start = code.address.wrapping_add(self.layout.code.instructions);
                self.word(address, at.instruction)?.wrapping_sub(start).cast_signed()
            }
        };
        Some(PyFrame { address, code, offset, is_suspended })
    }

    /// The object in a slot of a frame. In 3.14 the lowest bit of a slot is a flag, and both low bits mark a bare number.
    pub fn slot(&mut self, address: u64) -> Option<u64> {
        let word = self.word(address, 0).filter(|word| word & 3 != 3)?;
        Some(word & !1).filter(|&object| object != 0)
    }

    /// The value of a variable. `None` if the variable has none, or has Python's `None`.
    pub fn local(&mut self, frame: &PyFrame, name: &str) -> Option<u64> {
        let index = frame.code.locals.iter().position(|it| &**it == name)? as u64;
        let value = self.slot(frame.address.wrapping_add(self.layout.frame.locals + 8 * index))?;
        self.out_of_cell(value).and_then(|value| self.unless_none(value))
    }

    /// The value of a variable, which is in a cell if a closure shares the variable.
    pub fn out_of_cell(&mut self, variable: u64) -> Option<u64> {
        if self.is(variable, "cell") { self.pointer(variable, fixed::FIRST_FIELD) } else { Some(variable) }
    }

    fn stack_base(&mut self, frame: &PyFrame) -> Option<u64> {
        match self.layout.minor {
            10 => self.word(frame.address, old::VALUE_STACK),
            _ => Some(
                frame.address.wrapping_add(self.layout.frame.locals + 8 * frame.code.locals.len() as u64),
            ),
        }
    }

    /// The addresses of the slots of the value stack that are surely in use. A frame that runs keeps its top in a register, so
    /// there it is the part that the innermost `try` or `with` block keeps.
    pub fn value_stack(&mut self, frame: &PyFrame) -> Option<Range<u64>> {
        let (base, &PyFrame { address, is_suspended, .. }) = (self.stack_base(frame)?, frame);
        let depth = match (self.layout.minor, is_suspended) {
            (10, true) => self.int(address, old::DEPTH)?.try_into().ok()?,
            (10, false) => match u64::try_from(self.int(address, old::BLOCK_COUNT)?).ok()? {
                0 => 0,
                count => self.int(address, old::BLOCKS + 12 * count - 4)?.try_into().ok()?,
            },
            (_, false) => frame.code.kept_depth(frame.offset),
            (..14, true) => u64::try_from(self.int(address, STACK_TOP)?)
                .ok()?
                .checked_sub(frame.code.locals.len() as u64)?,
            (_, true) => self.word(address, STACK_TOP)?.checked_sub(base)? / 8,
        };
        (depth <= frame.code.stack_size.min(MAX_SLOTS)).then_some(base..base.checked_add(8 * depth)?)
    }

    /// What all slots of a frame point to, those that are no longer in use included.
    pub fn all_slots(&mut self, frame: &PyFrame) -> Vec<u64> {
        let start = frame.address.wrapping_add(self.layout.frame.locals);
        let end = self.stack_base(frame).unwrap_or(start).saturating_add(8 * frame.code.stack_size);
        (start..end).step_by(8).take(MAX_SLOTS as usize).filter_map(|slot| self.slot(slot)).collect()
    }

    /// The state of a coroutine or a generator of any kind, and its frame's address. `None` for any other object.
    pub fn generator(&mut self, object: u64) -> Option<(State, u64)> {
        self.type_of(object)
            .filter(|it| matches!(it.built_in(), "coroutine" | "generator" | "async_generator"))?;
        let layout = self.layout;
        let (frame, holder) = match layout.minor {
            10 => self.word(object, layout.generator_frame).map(|frame| (frame, frame))?,
            _ => (object.wrapping_add(layout.generator_frame), object),
        };
        let state = match self.byte(holder, layout.generator_state).map_or(i8::MAX, u8::cast_signed) {
            state if state == layout.unstarted => State::Unstarted,
            ..0 => State::Suspended,
            0 => State::Running,
            1.. => State::Finished,
        };
        Some((state, frame))
    }

    /// Fills `frames` with those of a suspended coroutine and of all that it awaits, outermost first. A suspended frame awaits
    /// the top of its value stack. The chain ends at anything that has no frame, such as a future.
    pub fn await_chain(&mut self, mut object: u64, frames: &mut Vec<PyFrame>) -> End {
        frames.clear();
        for _ in 0..MAX_DEPTH {
            let Some(of_type) = self.type_of(object) else { return End::Damaged };
            let next = match (of_type.built_in(), self.generator(object)) {
                (
                    "async_generator_asend"
                    | "async_generator_athrow"
                    | "coroutine_wrapper"
                    | "anext_awaitable",
                    _,
                ) => self.pointer(object, fixed::FIRST_FIELD),
                (_, Some((state @ (State::Suspended | State::Unstarted), address))) => {
                    let Some(frame) = self.frame(address, true) else { return End::Damaged };
                    let stack = self
                        .value_stack(&frame)
                        .filter(|stack| state == State::Suspended && !stack.is_empty());
                    frames.push(frame);
                    stack.and_then(|stack| self.slot(stack.end - 8))
                }
                _ => None,
            };
            let Some(next) = next else { return End::Root };
            object = next;
        }
        End::TooDeep
    }
}

/// The address of a code object, and a line in it.
type CodeAndLine = (u64, Option<u32>);

/// Makes one tree for all chains that have the same functions and lines.
#[derive(Default)]
pub(super) struct Trees {
    made: HashMap<(Vec<CodeAndLine>, End), Arc<AwaitTree>>,
}

impl Trees {
    /// `frames` are outermost first.
    pub fn of(&mut self, frames: &[PyFrame], end: End) -> Arc<AwaitTree> {
        let places = frames.iter().map(|frame| (frame.code.address, frame.code.line(frame.offset))).collect();
        let make = || AwaitTree {
            frames: frames.iter().map(PyFrame::named).collect(),
            branches: Vec::new(),
            times: 1,
            end,
        };
        self.made.entry((places, end)).or_insert_with(|| Arc::new(make())).clone()
    }
}
