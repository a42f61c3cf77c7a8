//! Derives rows for code that has no CFI, from the code itself.
//!
//! - `gaps.rs`: which code has no rows.
//! - `code.rs`: one sweep over that code, which marks the targets of calls and jumps.
//! - `returns.rs`: which calls never return.
//! - `frame.rs`: what is known of a frame at one instruction, and the row that follows from that.
//! - `region.rs`: follows every path from one address, and weighs the evidence that the starting state was right.
//! - `landmarks.rs`: where threads start and signal handlers return.
//! - `search.rs`: the order in which addresses are tried, until no code is left.

mod code;
mod frame;
mod gaps;
mod landmarks;
mod region;
mod returns;
mod search;
mod spans;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::ops::Range;

pub(crate) use self::gaps::subtract;
pub(crate) use self::landmarks::SIGRETURN;
use super::row::Row;
use super::{Missing, Table};

thread_local!(static IS_POSTPONED: Cell<bool> = const { Cell::new(false) });

/// While this lives, the thread derives nothing, and makes do with the rows that have been derived already.
/// It is for a thread that keeps a target stopped.
pub(crate) struct Postponement {
    was_postponed: bool,
}

impl Postponement {
    pub fn begin() -> Self {
        Self { was_postponed: IS_POSTPONED.replace(true) }
    }
}

impl Drop for Postponement {
    fn drop(&mut self) {
        IS_POSTPONED.set(self.was_postponed);
    }
}

/// The rows of some code, by the addresses in its file.
#[derive(Default)]
pub(crate) struct Derived {
    /// Sorted by address.
    runs: Vec<Run>,
    /// Each distinct row.
    rows: Vec<Row>,
    /// The functions, sorted by address. A function that lies in several pieces comes once for each.
    functions: Vec<Range<u64>>,
}

/// Instructions that share a row.
struct Run {
    addresses: Range<u64>,
    row: u32,
    is_sure: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DerivedRow<'a> {
    pub row: &'a Row,
    /// Something shows how the code is entered, and all paths through it agree.
    pub is_sure: bool,
}

impl Derived {
    /// Derives rows for the code at `ranges`, ignoring any CFI that it has. `entries` are addresses at which control is
    /// known to enter, each with the row that holds there.
    pub fn of(table: &Table, ranges: Vec<Range<u64>>, entries: &[(u64, Row)]) -> Self {
        search::derive(code::Code::new(table, ranges), entries)
    }

    pub fn row(&self, address: u64) -> Option<DerivedRow<'_>> {
        self.rows_in(address..address.saturating_add(1)).next().map(|(_, row)| row)
    }

    /// The rows that overlap `range`, in order, each with all its addresses.
    pub fn rows_in(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, DerivedRow<'_>)> {
        let from = &self.runs[self.runs.partition_point(|run| run.addresses.end <= range.start)..];
        from.iter().take_while(move |run| run.addresses.start < range.end).map(|run| {
            (run.addresses.clone(), DerivedRow { row: &self.rows[run.row as usize], is_sure: run.is_sure })
        })
    }

    pub fn functions(&self) -> &[Range<u64>] {
        &self.functions
    }

    fn function_range(&self, address: u64) -> Option<Range<u64>> {
        let function = self.functions.get(self.functions.partition_point(|it| it.end <= address))?;
        function.contains(&address).then(|| function.clone())
    }
}

impl Table {
    /// The rows of all the module's code that has none from CFI or from a runtime. The first call derives them, which takes
    /// a while. `None` only during a [`Postponement`].
    pub(crate) fn derived(&self) -> Option<&Derived> {
        if IS_POSTPONED.get() {
            return self.derived.get();
        }
        Some(self.derived.get_or_init(|| Derived::of(self, self.gaps(), &[])))
    }

    /// As [`derived`](Self::derived), but this never derives.
    pub(crate) fn already_derived(&self) -> Option<&Derived> {
        self.derived.get()
    }

    /// Whether deriving has yet to be done, and could give `address` a row.
    pub(crate) fn awaits_derivation(&self, address: u64) -> bool {
        self.derived.get().is_none()
            && self.row(address) == Err(Missing::NotCovered)
            && self.stub(address).is_none()
    }

    /// The row at `address` from CFI, from a runtime, or from what has been derived so far.
    pub(crate) fn known_row(&self, address: u64) -> Option<&Row> {
        self.row(address).ok().or_else(|| Some(self.already_derived()?.row(address)?.row))
    }

    /// The function that has [`known_row`](Self::known_row).
    pub(crate) fn known_function(&self, address: u64) -> Option<Range<u64>> {
        self.function_range(address).or_else(|| self.already_derived()?.function_range(address))
    }
}
