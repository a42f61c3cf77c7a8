//! The code that has been given rows so far.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::{Derived, Run};
use crate::cfi::row::Row;

/// What all the instructions of a span have in common.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shape {
    /// An index into the rows. `None` where the CFA is lost.
    pub row: Option<u32>,
    /// Bytes from rsp up to the CFA.
    pub depth: Option<i32>,
}

/// Neighbouring instructions of one function, with one shape.
#[derive(Clone)]
pub(super) struct Span {
    pub addresses: Range<u64>,
    pub shape: Shape,
    pub calls: u32,
    /// An indirect jump here goes to places that are not known.
    pub has_open_jump: bool,
}

/// Where a span belongs, and how far it is trusted.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Standing {
    /// The entry of the span's function.
    pub function: u64,
    pub is_sure: bool,
}

#[derive(Default)]
pub(super) struct Spans {
    by_start: BTreeMap<u64, (Span, Standing)>,
    rows: Vec<Row>,
    row_numbers: HashMap<Row, u32>,
    /// The functions that other code jumps into with a frame that does not fit.
    disputed: HashSet<u64>,
}

impl Spans {
    pub fn number(&mut self, row: Row) -> u32 {
        *self.row_numbers.entry(row).or_insert_with(|| {
            self.rows.push(row);
            self.rows.len() as u32 - 1
        })
    }

    pub fn row(&self, shape: Shape) -> Option<&Row> {
        self.rows.get(shape.row? as usize)
    }

    pub fn at(&self, address: u64) -> Option<&(Span, Standing)> {
        self.up_to(address).next().filter(|(span, _)| address < span.addresses.end)
    }

    /// The spans that start at or below `address`, the highest first.
    pub fn up_to(&self, address: u64) -> impl Iterator<Item = &(Span, Standing)> {
        self.by_start.range(..=address).rev().map(|(_, it)| it)
    }

    /// The start of the first span at or above `address`.
    pub fn next_start(&self, address: u64) -> Option<u64> {
        self.by_start.range(address..).next().map(|(&start, _)| start)
    }

    /// Adds spans that are sorted by address. Where two overlap, the one that starts later wins.
    pub fn add(&mut self, spans: Vec<Span>, standing: Standing) {
        self.by_start.extend(spans.into_iter().map(|span| (span.addresses.start, (span, standing))));
    }

    /// Gives the padding at `addresses` to the span that ends there.
    pub fn pad(&mut self, addresses: Range<u64>) {
        let before = self.by_start.range_mut(..addresses.start).next_back();
        if let Some((_, (span, _))) = before.filter(|(_, (span, _))| span.addresses.end == addresses.start) {
            span.addresses.end = addresses.end;
        }
    }

    /// Makes guesses of all rows of the function at `address`.
    pub fn dispute(&mut self, address: u64) {
        self.disputed.insert(self.at(address).map_or(address, |(_, standing)| standing.function));
    }

    pub fn finish(self) -> Derived {
        let mut derived = Derived { rows: self.rows, ..Derived::default() };
        let (mut spans, mut last_function) = (self.by_start.into_values().peekable(), None::<u64>);
        while let Some((Span { mut addresses, shape, .. }, Standing { function, is_sure })) = spans.next() {
            addresses.end =
                addresses.end.min(spans.peek().map_or(u64::MAX, |(next, _)| next.addresses.start));
            match derived.functions.last_mut() {
                Some(last) if last.end == addresses.start && last_function == Some(function) => {
                    last.end = addresses.end
                }
                _ => derived.functions.push(addresses.clone()),
            }
            last_function = Some(function);
            let Some(row) = shape.row else { continue };
            let is_sure = is_sure && !self.disputed.contains(&function);
            match derived.runs.last_mut() {
                Some(last)
                    if (last.addresses.end, last.row, last.is_sure) == (addresses.start, row, is_sure) =>
                {
                    last.addresses.end = addresses.end
                }
                _ => derived.runs.push(Run { addresses, row, is_sure }),
            }
        }
        derived
    }
}
