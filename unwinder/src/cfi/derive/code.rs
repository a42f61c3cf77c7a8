//! The code whose rows are being derived, and what one sweep over it shows.
//!
//! The sweep decodes from the start of each piece to its end, so it also decodes any data there. What it finds are hints.

use std::ops::Range;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use object::{Object, ObjectSymbol, SymbolKind};

use crate::cfi::Table;
use crate::elf::Bytes;
use crate::x86::{self, Flow};

/// Code beyond this much is left without rows, to bound the time and the memory that one file takes.
const MAX_BYTES: usize = 64 << 20;
/// A jump table is read no further than this.
const MAX_CASES: u64 = 4096;

/// What is known of one address.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// A function starts here: it is called, or has a symbol.
    Entry = 1,
    JumpTarget = 2,
    /// A basic block starts here for another reason.
    BlockStart = 4,
    /// The call here does not return.
    LastCall = 8,
}

/// The marks of one address, a bit for each.
#[derive(Clone, Copy, Default)]
pub(super) struct Marks(u8);

impl Marks {
    pub fn has(self, mark: Mark) -> bool {
        self.0 & mark as u8 != 0
    }

    pub fn starts_block(self) -> bool {
        self.has(Mark::Entry) || self.has(Mark::JumpTarget) || self.has(Mark::BlockStart)
    }
}

/// An instruction after which control may go somewhere other than to the next.
pub(super) struct Transfer {
    pub address: u64,
    pub len: u8,
    pub flow: Flow,
    /// The entry of the GOT that it goes through, or zero.
    pub slot: u64,
}

impl Transfer {
    pub fn next(&self) -> u64 {
        self.address.wrapping_add(self.len.into())
    }
}

/// A list of the places that an indirect jump can go to, by the list's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum JumpTable {
    /// Each entry is a 32-bit distance from the table.
    Relative(u32),
    Absolute(u32),
}

struct Piece {
    start: u64,
    bytes: Bytes,
    /// One for each byte of the piece, which may end before `bytes` do.
    marks: Vec<Marks>,
}

impl Piece {
    fn range(&self) -> Range<u64> {
        self.start..self.start + self.marks.len() as u64
    }
}

pub(super) struct Code<'a> {
    pub table: &'a Table,
    /// Sorted by address, with no overlap.
    pieces: Vec<Piece>,
    /// The sorted addresses that the code refers to. A jump table ends at the next of them, or sooner.
    references: Vec<u64>,
}

impl<'a> Code<'a> {
    pub fn new(table: &'a Table, mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_unstable_by_key(|range| range.start);
        let (mut pieces, mut room) = (Vec::<Piece>::new(), MAX_BYTES);
        for range in ranges {
            let start = range.start.max(pieces.last().map_or(0, |last| last.range().end));
            let Some(bytes) = table.elf.loaded_from(start).map(|rest| rest.bytes) else { continue };
            let len = (range.end.saturating_sub(start) as usize).min(bytes.len()).min(room);
            if padding(&bytes[..len]) < len {
                pieces.push(Piece { start, bytes, marks: vec![Marks::default(); len] });
                room -= len;
            }
        }
        Self { table, pieces, references: Vec::new() }
    }

    /// Marks the entries and the targets of jumps. Returns the transfers, sorted by address.
    pub fn sweep(&mut self) -> Vec<Transfer> {
        let (mut transfers, mut references) = (Vec::<Transfer>::new(), Vec::<u64>::new());
        for range in self.ranges() {
            let mut decoder = x86::decoder(self.from(range.start).0, range.start);
            while decoder.can_decode() {
                let instruction = decoder.decode();
                match Flow::of(&instruction) {
                    Flow::Next => references.extend(reference(&instruction)),
                    flow => {
                        references.extend(reference(&instruction));
                        let (address, len) = (instruction.ip(), instruction.len() as u8);
                        transfers.push(Transfer {
                            address,
                            len,
                            flow,
                            slot: x86::slot(&instruction).unwrap_or(0),
                        });
                    }
                }
            }
        }
        references.sort_unstable();
        references.dedup();
        self.references = references;
        for transfer in &transfers {
            match transfer.flow {
                Flow::Call(Some(callee)) if callee != transfer.next() => self.mark(callee, Mark::Entry),
                Flow::Branch(target) | Flow::Jump(Some(target)) => self.mark(target, Mark::JumpTarget),
                _ => {}
            }
        }
        self.mark_symbols();
        transfers
    }

    fn mark_symbols(&mut self) {
        let table = self.table;
        let Some(object) = table.elf.object().filter(|_| !self.pieces.is_empty()) else { return };
        for symbol in object.symbols().chain(object.dynamic_symbols()) {
            // gcc names the part of a function that seldom runs `NAME.cold`. That part is entered with the frame in place.
            let is_cold = || symbol.name().is_ok_and(|name| name.contains(".cold"));
            if symbol.kind() == SymbolKind::Text && self.contains(symbol.address()) && !is_cold() {
                self.mark(symbol.address(), Mark::Entry);
            }
        }
    }

    pub fn ranges(&self) -> Vec<Range<u64>> {
        self.pieces.iter().map(Piece::range).collect()
    }

    /// The index of the piece that has `address`, and the offset in that piece.
    fn place(&self, address: u64) -> Option<(usize, usize)> {
        let index = self.pieces.partition_point(|piece| piece.start <= address).checked_sub(1)?;
        let piece = &self.pieces[index];
        piece.range().contains(&address).then(|| (index, (address - piece.start) as usize))
    }

    pub fn contains(&self, address: u64) -> bool {
        self.place(address).is_some()
    }

    /// The bytes and their marks, from `address` to the end of its piece. Both are empty outside the code.
    pub fn from(&self, address: u64) -> (&[u8], &[Marks]) {
        let Some((index, offset)) = self.place(address) else { return (&[], &[]) };
        let Piece { bytes, marks, .. } = &self.pieces[index];
        (&bytes[offset..marks.len()], &marks[offset..])
    }

    pub fn marks(&self, address: u64) -> Marks {
        self.from(address).1.first().copied().unwrap_or_default()
    }

    pub fn mark(&mut self, address: u64, mark: Mark) {
        if let Some((index, offset)) = self.place(address) {
            self.pieces[index].marks[offset].0 |= mark as u8;
        }
    }

    pub fn entries(&self) -> Vec<u64> {
        let marks = self.pieces.iter().flat_map(|piece| piece.range().zip(&piece.marks));
        marks.filter(|(_, marks)| marks.has(Mark::Entry)).map(|(address, _)| address).collect()
    }

    /// The first address from `address` on that is not padding.
    pub fn after_padding(&self, address: u64) -> u64 {
        address + padding(self.from(address).0) as u64
    }

    /// The places that a jump through `table` can go to. Nothing says how long a table is, so it is read until another
    /// object starts or an entry leads out of the code.
    pub fn cases(&self, table: JumpTable) -> Vec<u64> {
        let (start, size) = match table {
            JumpTable::Relative(start) => (u64::from(start), 4),
            JumpTable::Absolute(start) => (u64::from(start), 8),
        };
        let Some(data) = self.table.elf.loaded_from(start) else { return Vec::new() };
        let end = self.references.get(self.references.partition_point(|&it| it <= start));
        let count = end.map_or(MAX_CASES, |end| (end - start) / size).min(MAX_CASES);
        let target = |entry: &[u8]| match table {
            JumpTable::Relative(_) => {
                Some(start.wrapping_add_signed(i32::from_le_bytes(*entry.first_chunk()?).into()))
            }
            JumpTable::Absolute(_) => Some(u64::from_le_bytes(*entry.first_chunk()?)),
        };
        let entries = data.bytes.chunks_exact(size as usize).take(count as usize);
        let mut cases = Vec::from_iter(entries.map_while(target).take_while(|&case| self.contains(case)));
        cases.sort_unstable();
        cases.dedup();
        // A case that cannot happen points to the end of its function, and so to padding or to the next function.
        cases.retain(|&case| !self.marks(self.after_padding(case)).has(Mark::Entry));
        cases
    }
}

/// How many bytes of padding `bytes` start with: `nop`s, `int3`s or zeroes.
fn padding(bytes: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match bytes[len..] {
            [0 | 0x90 | 0xcc, ..] => 1,
            [0x0f | 0x2e | 0x66, ..] => match x86::decoder(&bytes[len..], 0).decode() {
                nop if nop.mnemonic() == Mnemonic::Nop => nop.len(),
                _ => return len,
            },
            _ => return len,
        }
    }
}

/// A fixed address that the instruction mentions, or a constant that could be one.
fn reference(instruction: &Instruction) -> Option<u64> {
    match instruction.memory_base() {
        Register::RIP => Some(instruction.ip_rel_memory_address()),
        _ if matches!(instruction.op1_kind(), OpKind::Immediate32 | OpKind::Immediate32to64) => {
            Some(instruction.immediate32().into())
        }
        _ => Some(instruction.memory_displacement64()).filter(|&displacement| displacement > 0xffff),
    }
}
