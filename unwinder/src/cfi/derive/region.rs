//! Follows every path from one address, up to other functions and to code that has its rows already.
//!
//! On the way it gathers evidence on whether the frame that it started with was right. A `ret` must find the return
//! address at rsp, a jump must fit the row at its target, and at a call rsp is usually a multiple of 16.

use std::collections::BTreeMap;

use iced_x86::{Instruction, Mnemonic};

use super::code::{Code, JumpTable, Mark};
use super::frame::Frame;
use super::spans::{Shape, Span, Spans};
use crate::cfi::row::{RSP, Row};
use crate::cfi::scratch;
use crate::x86::register::RAX;
use crate::x86::{self, Flow, Operand, Operation, RegisterSet, Worklist};

#[derive(Clone, Default)]
pub(super) struct Evidence {
    /// A return or a jump fits.
    pub is_confirmed: bool,
    /// A return or a jump does not fit, two paths disagree, or the bytes are not code.
    pub is_contradicted: bool,
    /// At a call, rsp is aligned, or has an unknown depth below a frame pointer.
    pub has_fitting_call: bool,
    /// A call is misaligned, or a jump does not fit a row that is only a guess.
    pub is_unlikely: bool,
    /// The targets of the jumps that do not fit.
    pub misfits: Vec<u64>,
}

impl Evidence {
    fn add(&mut self, other: Self) {
        self.is_confirmed |= other.is_confirmed;
        self.is_contradicted |= other.is_contradicted;
        self.has_fitting_call |= other.has_fitting_call;
        self.is_unlikely |= other.is_unlikely;
        self.misfits.extend(other.misfits);
    }

    fn note(&mut self, fits: Option<bool>) {
        self.is_confirmed |= fits == Some(true);
        self.is_contradicted |= fits == Some(false);
    }
}

/// All that is reached from one address, or in one basic block.
#[derive(Default)]
pub(super) struct Region {
    /// Sorted by address.
    pub spans: Vec<Span>,
    pub evidence: Evidence,
}

/// Whether the frame that a region starts with is known, or is being tried.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Start {
    Known,
    /// The search gives up at a contradiction, unless something has confirmed the frame before.
    Tried,
}

/// Where a basic block leads.
#[derive(Default)]
struct Exits {
    jumps: Vec<u64>,
    table: Option<JumpTable>,
    /// The next block, and whether a call comes just before it.
    next: Option<(u64, bool)>,
    /// The next block is reached only if rsp equals this register.
    rsp_equals: Option<u8>,
}

pub(super) struct Explorer<'a> {
    pub code: Code<'a>,
    pub spans: Spans,
    /// How many more instructions may be interpreted. Hostile code could otherwise take quadratic time.
    pub budget: usize,
}

impl Explorer<'_> {
    pub fn explore(&mut self, start: u64, frame: &Frame, how: Start) -> Region {
        // A block runs again whenever less is known at its start. Its last run counts.
        let mut blocks: BTreeMap<u64, Region> = BTreeMap::new();
        let mut worklist = Worklist::starting_at(start, frame);
        // A call may not return after all. So a jump's target that follows a call is entered by its jumps first.
        let mut after_calls: Vec<(u64, Frame)> = Vec::new();
        let mut is_confirmed = false;
        loop {
            let Some((address, mut frame)) = worklist.pop() else {
                let Some((next, frame)) = after_calls.pop() else { break };
                let known = worklist.state(self.code.after_padding(next)).and_then(Frame::row);
                if known.is_none_or(|row| frame.fits(&row) != Some(false)) {
                    worklist.reach(next, &frame);
                }
                continue;
            };
            let (mut block, mut exits) = self.run_block(address, &mut frame, how);
            if let Some(table) = exits.table {
                exits.jumps = self.code.cases(table);
                exits.jumps.iter().for_each(|&case| self.code.mark(case, Mark::JumpTarget));
            }
            for target in exits.jumps {
                if self.goes_on(start, target, &frame, &mut block.evidence) {
                    worklist.reach(target, &frame);
                }
            }
            if let Some(register) = exits.rsp_equals {
                frame.equate_rsp(register);
            }
            match exits.next {
                Some((next, true)) if self.is_free(start, self.code.after_padding(next)) => {
                    after_calls.push((next, frame))
                }
                Some((next, true)) => {
                    let next = self.code.after_padding(next);
                    block.evidence.is_confirmed |=
                        self.fits(next, &frame) == Some(true) && !self.is_guess(next);
                }
                Some((next, false)) if self.goes_on(start, next, &frame, &mut block.evidence) => {
                    worklist.reach(next, &frame)
                }
                _ => {}
            }
            is_confirmed |= block.evidence.is_confirmed;
            let gives_up = how == Start::Tried && block.evidence.is_contradicted && !is_confirmed;
            blocks.insert(address, block);
            if gives_up || self.budget == 0 {
                break;
            }
        }
        let mut region = Region::default();
        region.evidence.is_contradicted = self.budget == 0;
        for block in blocks.into_values() {
            block.spans.into_iter().for_each(|span| append(&mut region.spans, span));
            region.evidence.add(block.evidence);
        }
        region
    }

    /// Whether `address` can be part of the region that begins at `start`.
    fn is_free(&self, start: u64, address: u64) -> bool {
        let is_other_function = address != start && self.code.marks(address).has(Mark::Entry);
        self.code.contains(address) && !is_other_function && self.spans.at(address).is_none()
    }

    /// Whether the region goes on at `target`. If not, this notes whether `frame` fits there.
    fn goes_on(&self, start: u64, target: u64, frame: &Frame, evidence: &mut Evidence) -> bool {
        if self.is_free(start, target) {
            return true;
        }
        let fits = self.fits(target, frame);
        if self.is_guess(target) {
            evidence.is_unlikely |= fits == Some(false);
        } else {
            evidence.note(fits);
        }
        if fits == Some(false) {
            evidence.misfits.push(target);
        }
        false
    }

    fn is_guess(&self, address: u64) -> bool {
        self.spans.at(address).is_some_and(|(_, standing)| !standing.is_sure)
    }

    /// Whether `frame` fits what is known of `target`, which is outside the region.
    fn fits(&self, target: u64, frame: &Frame) -> Option<bool> {
        let (table, at_entry) = (self.code.table, Row::from_chain(RSP, &[8]));
        match self.spans.at(target) {
            Some((span, _)) => frame.fits(self.spans.row(span.shape)?),
            None if self.code.contains(target) => frame.fits(&at_entry),
            None => frame.fits(table.row(target).ok().or_else(|| table.stub_row(target))?),
        }
    }

    fn run_block(&mut self, start: u64, frame: &mut Frame, how: Start) -> (Region, Exits) {
        let Self { code, spans, budget } = self;
        let (bytes, marks) = code.from(start);
        let (mut block, mut exits) = (Region::default(), Exits::default());
        let mut shape_of = |row: Option<Row>, frame: &Frame| Shape {
            row: row.map(|it| spans.number(it)),
            depth: frame.depth(),
        };
        frame.settle();
        block.evidence.is_contradicted = frame.has_conflict;
        let mut row = frame.row();
        let (mut shape, mut before) = (shape_of(row, frame), Operation::Call);
        for instruction in x86::decoder(bytes, start) {
            *budget = budget.saturating_sub(1);
            // Only a function that is known to be one may pop its return address, as `vfork` does.
            let least_depth = if how == Start::Known { 0 } else { 8 };
            if instruction.is_invalid() || shape.depth.is_some_and(|depth| depth < least_depth) {
                block.evidence.is_contradicted = true;
                break;
            }
            let (flow, operation, next) =
                (Flow::of(&instruction), Operation::of(&instruction), instruction.next_ip());
            let mut span = Span { addresses: instruction.ip()..next, shape, calls: 0, has_open_jump: false };
            let has_changed = match flow {
                Flow::Call(callee) if callee == Some(next) => {
                    frame.apply(&instruction, Operation::Push(Operand::Other, 8))
                }
                Flow::Call(callee) => {
                    span.calls = 1;
                    block.evidence.has_fitting_call |=
                        shape.depth.map_or(frame.has_frame_pointer(), |depth| depth % 16 == 0);
                    block.evidence.is_unlikely |= shape.depth.is_some_and(|depth| depth % 16 != 0);
                    let kept = row
                        .zip(callee)
                        .and_then(|(row, callee)| scratch::surviving_base(&code.table.elf, &row, callee));
                    if kept.is_some() {
                        span.shape = shape_of(row.map(|row| Row { base_survives_call: true, ..row }), frame);
                    }
                    frame.call(RegisterSet(RegisterSet::CALLER_SAVED.0 & !RegisterSet::of(kept).0))
                }
                Flow::SystemCall => frame.call(RegisterSet(operation.writes().0 | 1 << RAX)),
                Flow::Return => {
                    block.evidence.note(shape.depth.map(|depth| depth == 8));
                    false
                }
                Flow::Jump(None) => {
                    exits.table = frame.jump_table(&instruction);
                    span.has_open_jump = exits.table.is_none();
                    false
                }
                _ => frame.apply(&instruction, operation),
            };
            append(&mut block.spans, span);
            if has_changed {
                row = frame.row();
                shape = shape_of(row, frame);
            }
            exits.jumps.extend(flow.jump_target());
            exits.rsp_equals = register_equal_to_rsp(before, &instruction);
            before = operation;
            let offset = (instruction.ip() - start) as usize;
            if !flow.falls_through()
                || marks[offset].has(Mark::LastCall)
                || frame.is_root() && flow == Flow::SystemCall
            {
                break;
            }
            let ends_block = |at: u64| marks.get((at - start) as usize).is_none_or(|it| it.starts_block());
            let is_after_call = flow.is_call() && ends_block(code.after_padding(next));
            if is_after_call || flow.is_jump() || ends_block(next) {
                exits.next = Some((next, is_after_call));
                break;
            }
        }
        (block, exits)
    }
}

/// The register that equals rsp if control falls through `branch`, which follows `before`.
fn register_equal_to_rsp(before: Operation, branch: &Instruction) -> Option<u8> {
    match before {
        Operation::Compare(Operand::Register(RSP), other)
        | Operation::Compare(other, Operand::Register(RSP)) => {
            other.register().filter(|_| branch.mnemonic() == Mnemonic::Jne)
        }
        _ => None,
    }
}

fn append(spans: &mut Vec<Span>, span: Span) {
    match spans.last_mut() {
        Some(last) if last.addresses.end == span.addresses.start && last.shape == span.shape => {
            last.addresses.end = span.addresses.end;
            last.calls += span.calls;
            last.has_open_jump |= span.has_open_jump;
        }
        _ => spans.push(span),
    }
}
