//! Gives rows to all of the code, beginning with what is surest.
//!
//! 1. Landmarks, and the functions that are called or have a symbol.
//! 2. Each *orphan*, which is code that no path has reached, if it proves to be a function. It may be called through a
//!    pointer, or from code that has CFI.
//! 3. The other orphans, such as landing pads and the cases of unusual jump tables. Each is tried with the frames of the
//!    function before it.

use std::cmp::Reverse;

use super::code::{Code, Mark};
use super::frame::Frame;
use super::region::{Evidence, Explorer, Region, Start};
use super::spans::{Shape, Span, Spans, Standing};
use super::{Derived, landmarks, returns};
use crate::cfi::row::{Kind, RSP, Row};
use crate::x86::{self, Flow};

/// How many instructions may be interpreted for each byte of code. Compilers' code takes less than one.
const STEPS_PER_BYTE: usize = 8;
const LEAST_STEPS: usize = 100_000;
/// How far back an orphan's frames are sought, and how many of each kind are tried.
const MAX_SPANS_BACK: usize = 128;
const MAX_FRAMES_TRIED: usize = 3;

pub(super) fn derive(mut code: Code<'_>, entries: &[(u64, Row)]) -> Derived {
    let transfers = code.sweep();
    let (roots, trampolines) = (landmarks::roots(&code), landmarks::trampolines(&code));
    entries.iter().for_each(|&(address, _)| code.mark(address, Mark::Entry));
    trampolines.iter().for_each(|range| code.mark(range.start, Mark::Entry));
    returns::mark_last_calls(&mut code, &transfers);
    drop(transfers);
    let bytes: u64 = code.ranges().iter().map(|range| range.end - range.start).sum();
    let mut explorer =
        Explorer { code, spans: Spans::default(), budget: LEAST_STEPS + STEPS_PER_BYTE * bytes as usize };

    for addresses in trampolines {
        let row = explorer.spans.number(Row { kind: Kind::Sigreturn, ..Row::from_chain(RSP, &[0]) });
        let (function, shape) = (addresses.start, Shape { row: Some(row), depth: None });
        let spans = vec![Span { addresses, shape, calls: 0, has_open_jump: false }];
        explorer
            .accept(Region { spans, evidence: Evidence::default() }, Standing { function, is_sure: true });
    }
    roots.into_iter().for_each(|root| explorer.enter(root, &Frame::root()));
    entries.iter().for_each(|(address, row)| explorer.enter(*address, &Frame::from_row(row, None)));
    explorer.code.entries().into_iter().for_each(|entry| explorer.enter(entry, &Frame::entry()));
    explorer.for_each_orphan(Explorer::try_as_function);
    for turn in [Turn::InFunction, Turn::Elsewhere, Turn::JumpTarget] {
        explorer.for_each_orphan(|explorer, orphan| {
            if explorer.turn_of(orphan) <= turn {
                explorer.adopt(orphan);
            }
        });
    }
    explorer.spans.finish()
}

/// A frame to try an orphan with, and the entry of the function that has that frame.
type Candidate = (Shape, u64);

/// When an orphan is adopted. One with a later turn may well be reached from one with an earlier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    /// It follows the main part of a function, as a landing pad does.
    InFunction,
    /// It follows a cold part. Those lie before all main parts, side by side, so the orphan may be of another function.
    Elsewhere,
    JumpTarget,
}

/// How well a frame that was tried fits the code, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Refuted,
    /// There is evidence both ways.
    Mixed,
    /// There is no evidence either way, as in code that ends by throwing an exception.
    Open,
    Confirmed,
}

impl Fit {
    /// `is_entry`: the frame is that of a function's start. Aligned calls then confirm it, since in the middle of a function
    /// they would be 8 bytes off.
    fn of(evidence: &Evidence, is_entry: bool) -> Self {
        match *evidence {
            Evidence { is_confirmed: true, is_contradicted: false, .. } => Self::Confirmed,
            Evidence { is_confirmed: true, .. } => Self::Mixed,
            Evidence { is_contradicted: true, .. } | Evidence { is_unlikely: true, .. } => Self::Refuted,
            Evidence { has_fitting_call: true, .. } if is_entry => Self::Confirmed,
            _ => Self::Open,
        }
    }
}

impl Explorer<'_> {
    /// Adds the function that is known to start at `entry` with `frame`.
    fn enter(&mut self, entry: u64, frame: &Frame) {
        if self.spans.at(entry).is_none() {
            let region = self.explore(entry, frame, Start::Known);
            region.evidence.misfits.iter().for_each(|&target| self.spans.dispute(target));
            let is_sure = !region.evidence.is_contradicted;
            self.accept(region, Standing { function: entry, is_sure });
        }
    }

    fn accept(&mut self, region: Region, standing: Standing) {
        region.spans.iter().for_each(|span| self.code.mark(span.addresses.start, Mark::BlockStart));
        self.spans.add(region.spans, standing);
    }

    /// Calls `visit` with the start of each run of code that has no rows and that nothing falls into, in order.
    fn for_each_orphan(&mut self, mut visit: impl FnMut(&mut Self, u64)) {
        for range in self.code.ranges() {
            let mut at = range.start;
            while at < range.end && self.budget > 0 {
                if let Some((span, _)) = self.spans.at(at) {
                    at = span.addresses.end;
                    continue;
                }
                let limit = self.spans.next_start(at).map_or(range.end, |next| next.min(range.end));
                let orphan = self.code.after_padding(at).min(limit);
                self.spans.pad(at..orphan);
                at = orphan;
                if orphan < limit {
                    visit(self, orphan);
                    if self.spans.at(orphan).is_none() {
                        at = self.end_of_run(orphan).min(limit);
                    }
                }
            }
        }
    }

    /// The address after the first instruction from `start` on that does not fall through.
    fn end_of_run(&self, start: u64) -> u64 {
        let bytes = self.code.from(start).0;
        let is_last = |it: &iced_x86::Instruction| {
            !Flow::of(it).falls_through()
                || self.code.marks(it.ip()).has(Mark::LastCall)
                || self.spans.at(it.ip()).is_some()
        };
        x86::decoder(bytes, start)
            .into_iter()
            .find(is_last)
            .map_or(start + bytes.len() as u64, |it| it.next_ip())
    }

    fn try_as_function(&mut self, orphan: u64) {
        let region = self.explore(orphan, &Frame::entry(), Start::Tried);
        if Fit::of(&region.evidence, true) == Fit::Confirmed {
            self.accept(region, Standing { function: orphan, is_sure: true });
        }
    }

    fn turn_of(&self, orphan: u64) -> Turn {
        match self.spans.up_to(orphan).next() {
            _ if self.code.marks(orphan).has(Mark::JumpTarget) => Turn::JumpTarget,
            Some((_, standing)) if standing.function < orphan => Turn::InFunction,
            _ => Turn::Elsewhere,
        }
    }

    /// Gives an orphan the frame that fits it best. Of two that fit equally well, the likelier is tried first and is kept.
    fn adopt(&mut self, orphan: u64) {
        let as_function = self.explore(orphan, &Frame::entry(), Start::Tried);
        let (at_jumps, at_calls) = self.frames_before(orphan);
        let at_targets = as_function.evidence.misfits.iter().filter_map(|&target| self.spans.at(target));
        let at_targets =
            Vec::from_iter(at_targets.take(MAX_FRAMES_TRIED).map(|(span, it)| (span.shape, it.function)));
        let function_fit = Fit::of(&as_function.evidence, true);
        // Code that neither calls nor returns, and that no jump nearby can lead to, is a function that ends in a tail call.
        let is_likely_function = function_fit == Fit::Open && at_jumps.is_empty();
        let mut best = (function_fit, is_likely_function, as_function, orphan);
        for (shape, function) in at_jumps.into_iter().chain(at_calls).chain(at_targets) {
            let Some(row) = self.spans.row(shape).filter(|_| best.0 != Fit::Confirmed) else { continue };
            let region = self.explore(orphan, &Frame::from_row(row, shape.depth), Start::Tried);
            let fit = Fit::of(&region.evidence, false);
            if (fit, true) > (best.0, best.1) {
                best = (fit, true, region, function);
            }
        }
        let (fit, _, region, function) = best;
        if fit != Fit::Refuted {
            self.accept(region, Standing { function, is_sure: fit == Fit::Confirmed });
        }
    }

    /// The frames with which the function before `orphan` jumps to unknown places, and those with which it makes the most calls.
    fn frames_before(&self, orphan: u64) -> (Vec<Candidate>, Vec<Candidate>) {
        let mut before = self.spans.up_to(orphan).take(MAX_SPANS_BACK).peekable();
        let function = before.peek().map_or(orphan, |(_, standing)| standing.function);
        let (mut at_jumps, mut calls) = (Vec::<Candidate>::new(), Vec::<(Shape, u32)>::new());
        for (span, _) in before.take_while(|(_, standing)| standing.function == function) {
            let is_tail_call = span.shape.depth == Some(8);
            if span.has_open_jump && !is_tail_call && !at_jumps.contains(&(span.shape, function)) {
                at_jumps.push((span.shape, function));
            }
            match calls.iter_mut().find(|(shape, _)| *shape == span.shape) {
                Some((_, count)) => *count += span.calls,
                None if span.calls > 0 => calls.push((span.shape, span.calls)),
                None => {}
            }
        }
        at_jumps.truncate(MAX_FRAMES_TRIED);
        calls.sort_by_key(|&(_, count)| Reverse(count));
        (at_jumps, calls.into_iter().take(MAX_FRAMES_TRIED).map(|(shape, _)| (shape, function)).collect())
    }
}
