//! What `walk.c` and its loader exchange. That file explains the fields.

use bytemuck::{Pod, Zeroable};

use crate::cfi::Table;
use crate::cfi::row::{self, Cfa, RIP, RSP, Rule, SAVED};
use crate::walk::End;

pub(super) static OBJECT: &[u8] = aya::include_bytes_aligned!("walk.o");

pub(super) const MAX_MAPPINGS: usize = 512;
pub(super) const CHUNK: usize = 512;
pub(super) const AFTER_CALL: u64 = 1 << 63;
pub(super) const BOUNDARY: u64 = 1 << 62;
pub(super) const GUESSED: u64 = 1 << 61;

pub(super) const ENDS: [End; 11] = [
    End::Root,
    End::NotLoaded,
    End::NoModule,
    End::NoCfi,
    End::BadCfi,
    End::UnknownRegister,
    End::Unreadable,
    End::NullReturnAddress,
    End::TooDeep,
    End::NoParent,
    End::TooComplex,
];

/// Lets aya take what bytemuck has checked.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: `Pod` promises more: no padding, and that any bytes are a value.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
struct Place {
    how: u8,
    base: u8,
    padding: [u8; 2],
    offset: i32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Row {
    kind: u8,
    role: u8,
    base: u8,
    loads: u8,
    offsets: [i32; 4],
    places: [Place; 8],
}

pub(super) enum Kind {
    Missing,
    Call,
    Marked,
    Sigreturn,
    Plt,
    Outermost,
    Damaged,
    Complex,
}

impl Row {
    pub fn of_kind(kind: Kind) -> Self {
        Self { kind: kind as u8, ..Self::zeroed() }
    }

    pub fn new(row: &row::Row, table: &Table) -> Self {
        let (kind, base, loads, offsets) = match (row.return_address, row.kind, row.cfa) {
            (Rule::Undefined, ..) => return Self::of_kind(Kind::Outermost),
            (_, row::Kind::Sigreturn, _) => return Self::of_kind(Kind::Sigreturn),
            (Rule::Invalid, ..) => return Self::of_kind(Kind::Damaged),
            (Rule::AtExpression(_) | Rule::IsExpression(_), ..) => return Self::of_kind(Kind::Complex),
            (_, row::Kind::Call, Cfa::Chain(chain)) => (Kind::Call, chain.base, chain.loads, chain.offsets),
            (_, row::Kind::MarkedSwitch, Cfa::Chain(chain)) => {
                (Kind::Marked, chain.base, chain.loads, chain.offsets)
            }
            // rsp + 8, and 8 more from some byte of each 16 on.
            (_, _, Cfa::Expression(expression)) => match table.expression(expression) {
                Some(&[0x77, 8, 0x80, 0, 0x3f, 0x1a, literal @ 0x30..=0x3f, 0x2a, 0x33, 0x24, 0x22]) => {
                    (Kind::Plt, RSP, 0, [8, (literal - 0x30).into(), 0, 0])
                }
                _ => return Self::of_kind(Kind::Complex),
            },
        };
        let mut rules = [row.return_address, row.rsp].into_iter().chain(row.saved);
        let places = std::array::from_fn(|_| Place::new(rules.next().unwrap_or(Rule::Undefined)));
        Self { kind: kind as u8, role: row.role as u8, base, loads, offsets, places }
    }
}

const _: () = assert!(SAVED.len() == 6 && row::Role::Callback as u8 == 4);

impl Place {
    fn new(rule: Rule) -> Self {
        const FROM_CFA: u8 = RIP + 1;
        let (how, base, offset) = match rule {
            Rule::Undefined | Rule::Invalid | Rule::AtExpression(_) | Rule::IsExpression(_) => (0, 0, 0),
            Rule::Same => (1, 0, 0),
            Rule::AtCfa(offset) => (2, FROM_CFA, offset),
            Rule::AtRegister(base, offset) => (2, base, offset),
            Rule::IsCfa(offset) => (3, FROM_CFA, offset),
            Rule::IsRegister(base) => (3, base, 0),
        };
        Self { how, base, padding: [0; 2], offset }
    }
}

/// An address from the table's origin, and a row's number.
pub(super) type Chunk = [[u32; 2]; CHUNK];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Mapping {
    pub start: u64,
    pub end: u64,
    pub origin: u64,
    pub mark_at: u64,
    pub mark: u64,
    pub first_chunk: u32,
    pub chunks: u32,
}

/// From when a process is sampled.
#[derive(Clone, Copy)]
pub(super) enum Follow {
    Now,
    AfterExec,
}

/// A process's id, and how often it and its ancestors have called `exec`.
pub(super) type SpaceKey = [u64; 2];
/// Only a sample tells that count, so the first space is filed under this until one does.
pub(super) const UNKNOWN_EXECS: u64 = u64::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Space {
    pub id: u32,
    pub count: u32,
    pub initial_sp: u64,
    pub first_execs: u64,
    pub hints: [u32; 4],
    pub mappings: [Mapping; MAX_MAPPINGS],
}

/// The addresses follow it: the user's frames, and then the kernel's.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Sample {
    pub key: SpaceKey,
    pub time: u64,
    pub pid: u32,
    pub tid: u32,
    pub space: u32,
    pub end: u32,
    pub frames: u32,
    pub kernel_frames: u32,
    pub name_len: u32,
    pub unchecked: u32,
    pub thread: [u8; 16],
    pub name: [u8; crate::fibers::MAX_SAMPLED_NAME],
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_object_was_built_from_this_source() {
        let mark = format!("source {:08x}", crc32fast::hash(include_bytes!("walk.c")));
        assert!(
            memchr::memmem::find(super::OBJECT, mark.as_bytes()).is_some(),
            "walk.o is stale; run unwinder/src/sample/bpf/rebuild"
        );
    }
}
