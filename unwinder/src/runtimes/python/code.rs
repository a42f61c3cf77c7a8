//! A code object: its names, its lines, and the depth of the value stack that its handlers keep.

use std::ops::Range;
use std::sync::Arc;

use crate::symbols::Frame;

/// A code object's address, its first line, and its pointers to its name, its file and its lines. Another code object may
/// come to have the same address, but hardly all of those.
pub(super) type CodeKey = [u64; 5];

pub(super) struct Code {
    pub address: u64,
    /// Qualified from 3.11, as in `Lock.acquire`.
    pub name: Arc<str>,
    pub file: Arc<str>,
    /// The names of its variables, in the order of their slots.
    pub locals: Vec<Arc<str>>,
    pub stack_size: u64,
    /// Whether it has the name `TimeoutError` or `FIRST_COMPLETED`, and so may go on before what it awaits has ended.
    pub mentions_impatience: bool,
    /// The names of the attributes and the globals that it uses.
    pub names: Vec<Arc<str>>,
    /// The offset before which a frame is still being set up.
    pub first_traceable: i64,
    pub first_line: u32,
    /// Where each run of instructions ends, and its line.
    pub lines: Vec<(i64, Option<u32>)>,
    /// The instructions that each handler covers, and how many values it keeps on the stack. Empty in 3.10.
    pub handlers: Vec<(Range<i64>, u64)>,
}

impl Code {
    /// The name without any class.
    pub fn plain_name(&self) -> &str {
        self.name.rsplit('.').next().unwrap_or_default()
    }

    /// Whether this is the function with this plain name, in a file whose path ends so.
    pub fn is(&self, file: &str, name: &str) -> bool {
        self.file.ends_with(file) && self.plain_name() == name
    }

    /// Whether it uses an attribute or a global of this name.
    pub fn mentions(&self, name: &str) -> bool {
        self.names.iter().any(|it| &**it == name)
    }

    /// The line of the instruction at `offset`, in bytes. It is negative in a frame that has not started.
    pub fn line(&self, offset: i64) -> Option<u32> {
        if offset < 0 {
            return Some(self.first_line);
        }
        self.lines.get(self.lines.partition_point(|&(end, _)| end <= offset))?.1
    }

    /// How many values are surely on the stack during the instruction at `offset`.
    pub fn kept_depth(&self, offset: i64) -> u64 {
        self.handlers.iter().find(|(covered, _)| covered.contains(&offset)).map_or(0, |&(_, depth)| depth)
    }

    pub fn frame(&self, offset: i64) -> Frame {
        let (function, file) = (Some(self.name.clone()), Some(self.file.clone()));
        Frame { function, file, line: self.line(offset), ..Frame::default() }
    }
}

/// Decodes 3.10's table. Each pair of bytes has the length of a run, and the change of line or else -128 for no line.
pub(super) fn old_lines(table: &[u8], mut line: u32) -> Vec<(i64, Option<u32>)> {
    let mut end = 0;
    let run = |&[len, change]: &[u8; 2]| {
        let change = Some(change.cast_signed()).filter(|&change| change != i8::MIN);
        (end, line) = (end + i64::from(len), line.wrapping_add_signed(change.unwrap_or(0).into()));
        (end, change.map(|_| line))
    };
    table.as_chunks().0.iter().map(run).collect()
}

/// Decodes the table of 3.11 and later. Only an entry's first byte has its high bit set. That byte has the entry's form, and
/// the length of its run in units of two bytes, less one.
pub(super) fn new_lines(table: &[u8], mut line: u32) -> Vec<(i64, Option<u32>)> {
    let mut end = 0;
    let run = |entry: &[u8]| {
        let change = match entry[0] >> 3 & 15 {
            0..10 => Some(0),
            form @ 10..13 => Some(i32::from(form - 10)),
            13 | 14 => {
                // Six bits to a byte, the lowest first. The number's own lowest bit is its sign.
                let len = entry[1..].iter().position(|byte| byte & 64 == 0).map_or(0, |last| last + 1);
                let number =
                    entry[1..=len].iter().rfold(0_u32, |number, &byte| number << 6 | u32::from(byte & 63));
                Some((number >> 1).cast_signed() * if number & 1 == 1 { -1 } else { 1 })
            }
            _ => None,
        };
        (end, line) =
            (end + 2 * i64::from((entry[0] & 7) + 1), line.wrapping_add_signed(change.unwrap_or(0)));
        (end, change.map(|_| line))
    };
    table.chunk_by(|_, next| next & 128 == 0).map(run).collect()
}

/// Decodes the table of exception handlers. An entry has a start, a length, a target, and twice a depth plus a flag.
pub(super) fn handlers(table: &[u8]) -> Vec<(Range<i64>, u64)> {
    // Six bits to a byte, the highest first.
    let number = |bytes: &[u8]| bytes.iter().fold(0_u32, |number, &byte| number << 6 | u32::from(byte & 63));
    let numbers = Vec::from_iter(table.split_inclusive(|byte| byte & 64 == 0).map(number));
    let entry = |&[start, len, _, depth]: &[u32; 4]| {
        (2 * i64::from(start)..2 * (i64::from(start) + i64::from(len)), u64::from(depth >> 1))
    };
    numbers.as_chunks().0.iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_line_table_go_up_and_down_and_have_gaps() {
        assert_eq!(
            old_lines(&[4, 1, 2, 0x80, 0, 127, 6, 0xfe], 10),
            [(4, Some(11)), (6, None), (6, Some(138)), (12, Some(136))]
        );
        // The same line; one down; no line; 100 down, in two bytes; 3 up, in the long form.
        let table = [0x80, 0, 0xd9, 4, 8, 0xf8, 0xe8, 0x48, 3, 0xf2, 7, 0, 1, 1];
        assert_eq!(
            new_lines(&table, 10),
            [(2, Some(10)), (6, Some(11)), (8, None), (10, Some(111)), (16, Some(108))]
        );
        assert_eq!(new_lines(&[0xe8], 1).len(), 1);
    }

    #[test]
    fn a_handler_has_its_instructions_and_its_depth() {
        assert_eq!(handlers(&[0x84, 0x41, 2, 9, 3, 0xc1, 10, 4, 20, 4, 0x80]), [(8..140, 1), (148..156, 2)]);
    }
}
