//! The rows of continuations or threads that pass the filters, and the details of the selected row.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use fiberscope_unwinder::fibers::Fiber;
use fiberscope_unwinder::symbols::{Frame, Stack};
use fiberscope_unwinder::view::{Part, has_crashed, outline, repeats};
use memchr::memmem::Finder;

use super::board::{Board, Grouping, Summary};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Order {
    #[default]
    Count,
    Wait,
    Change,
}

/// The user's filters, grouping and sort order for the list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Choice {
    pub search: String,
    pub grouping: Grouping,
    pub order: Order,
    pub only_unmoved: bool,
    pub only_leaked: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Row {
    /// Identifies the row from one snapshot to the next.
    pub key: u64,
    /// What the row shows: one index into `Snapshot::threads`, or indices into `Snapshot::groups`, largest group first.
    pub places: Vec<usize>,
    pub count: usize,
    pub change: Option<i64>,
    pub unmoved: usize,
    pub longest: Option<Duration>,
}

impl Choice {
    fn finder(&self) -> Finder<'static> {
        Finder::new(&self.search.to_lowercase()).into_owned()
    }

    pub fn groups(&self, board: &Board) -> Vec<Row> {
        let (finder, mut rows, mut by_key) = (self.finder(), Vec::<Row>::new(), HashMap::<u64, usize>::new());
        for (place, (summary, group)) in board.groups.iter().zip(&board.snapshot.groups).enumerate() {
            let count = if self.only_unmoved { summary.unmoved } else { group.count() };
            let is_found = || {
                [&summary.text, &summary.member_text]
                    .iter()
                    .any(|text| finder.find(text.as_bytes()).is_some())
            };
            if count == 0 || (self.only_leaked && !group.leaked) || !is_found() {
                continue;
            }
            let (key, change) = (
                summary.keys[self.grouping as usize],
                summary.changes.map(|changes| changes[self.grouping as usize]),
            );
            let index = *by_key.entry(key).or_insert(rows.len());
            rows.resize_with(rows.len().max(index + 1), || Row { key, change, ..Row::default() });
            let row = &mut rows[index];
            row.places.push(place);
            (row.count, row.unmoved, row.longest) =
                (row.count + count, row.unmoved + summary.unmoved, row.longest.max(summary.longest));
        }
        rows.sort_by_key(|row| Reverse(row.count));
        match self.order {
            Order::Count => {}
            Order::Wait => rows.sort_by_key(|row| Reverse((row.longest, row.unmoved == row.count))),
            Order::Change => rows.sort_by_key(|row| Reverse(row.change)),
        }
        rows
    }

    pub fn threads(&self, board: &Board) -> Vec<Row> {
        let finder = self.finder();
        let found =
            board.thread_text.iter().enumerate().filter(|(_, text)| finder.find(text.as_bytes()).is_some());
        let mut found: Vec<usize> = found.map(|(place, _)| place).collect();
        found.sort_by_key(|&place| !has_crashed(&board.snapshot, &board.snapshot.threads[place]));
        found
            .into_iter()
            .map(|place| Row {
                key: board.snapshot.threads[place].tid.into(),
                places: vec![place],
                ..Row::default()
            })
            .collect()
    }

    /// The row's first [`MAX_MEMBERS`] continuations that pass the filters, as (group index, index in `Summary::members`).
    pub fn members(&self, board: &Board, row: &Row) -> Vec<(usize, usize)> {
        let finder = self.finder();
        let of_group = |&place: &usize| {
            let (summary, finder): (&Summary, _) = (&board.groups[place], &finder);
            let (all_are_found, text) =
                (finder.find(summary.text.as_bytes()).is_some(), summary.member_text.as_bytes());
            let (mut line, mut counted) = (0, 0);
            let mut found = finder.find_iter(text).map(move |at| {
                line += memchr::memchr_iter(b'\n', &text[counted..at]).count();
                counted = at;
                line
            });
            let mut next = 0;
            let indices = std::iter::from_fn(move || {
                let index = if all_are_found { next } else { found.find(|&line| line >= next)? };
                next = index + 1;
                Some((index, summary.members.get(index)?.1))
            });
            indices
                .filter(|&(_, unmoved)| unmoved || !self.only_unmoved)
                .map(move |(index, _)| (place, index))
        };
        row.places.iter().flat_map(of_group).take(MAX_MEMBERS).collect()
    }
}

/// The most continuations that are listed for one row. A search still finds any of the rest.
pub(super) const MAX_MEMBERS: usize = 1000;

/// One line of a stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Line {
    /// A frame: its index in the stack, and how many times in a row it occurs.
    Frame(usize, usize),
    /// A run of library frames shown as one line: how many, and the index in the stack of the outermost.
    Folded(usize, usize),
    /// The base of a fiber, with the fiber's index.
    Boundary(usize),
    ExternalCall,
    /// A note on recursion: how many of the preceding lines repeat, and how many times.
    Repeats(usize, usize),
    NoUserStack,
    Truncated,
}

pub(super) fn lines(stack: &Stack, full: bool) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    let parts = outline(stack, full);
    for (round, times) in repeats(&parts) {
        let each = if round.len() == 1 { times } else { 1 };
        for part in round {
            lines.push(match *part {
                Part::Frame(index, _) => Line::Frame(index, each),
                Part::Callee(frames) | Part::Between(frames) => {
                    let start = (frames.as_ptr().addr() - stack.frames.as_ptr().addr()) / size_of::<Frame>();
                    Line::Folded(frames.len(), start + frames.len() - 1)
                }
                Part::Boundary(index) => Line::Boundary(index),
                Part::ExternalCall => Line::ExternalCall,
            });
        }
        if round.len() > 1 {
            lines.push(Line::Repeats(round.len(), times));
        }
    }
    if !stack.end.is_complete() {
        lines.push(Line::Truncated);
    } else if stack.frames.is_empty() {
        lines.push(Line::NoUserStack);
    }
    lines
}

impl Board {
    /// Looks up an entry of [`Choice::members`]. Gives the continuation's fibers, and whether it is *unmoved* (see `board.rs`).
    pub(super) fn member(&self, (place, index): (usize, usize)) -> (&[Fiber], bool) {
        let (member, unmoved) = self.groups[place].members[index];
        (self.snapshot.groups[place].member(member as usize), unmoved)
    }
}
