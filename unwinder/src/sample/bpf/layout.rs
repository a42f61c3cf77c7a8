//! The structures that the BPF program and its loader exchange. `program/layout.h` explains the fields.

use std::borrow::Cow;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::cfi::Table;
use crate::cfi::program::{self, Operation, Outcome, UnwindProgram};
use crate::cfi::row::{self, Cfa, RIP, RSP, Rule};
use crate::sample::stalls::{self, Doing};
use crate::target::source::PAGE;
use crate::walk::End;

pub(super) static OBJECT: &[u8] = aya::include_bytes_aligned!("program/walk.o");

pub(super) const BLOCK: usize = 16;
pub(super) const NO_TABLE_YET: u32 = u32::MAX;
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

/// Implements aya's `Pod` for any type that has bytemuck's `Pod`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: bytemuck's `Pod` promises more than aya's: no padding, and that any bytes are a value.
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
    program: u32,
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
    Interrupt,
}

impl Row {
    pub fn of_kind(kind: Kind) -> Self {
        Self { kind: kind as u8, ..Self::zeroed() }
    }

    /// Converts a row to the BPF program's form. `program` is the number of the row's unwind program, or zero.
    pub fn new(row: &row::Row, program: u32, table: &Table) -> Self {
        let by_chain = |kind: Kind, chain: row::Chain| (kind, chain.base, chain.loads, chain.offsets);
        let (kind, base, loads, offsets) = match (row.return_address, row.kind, row.cfa) {
            (Rule::Undefined, ..) => return Self { program, ..Self::of_kind(Kind::Outermost) },
            (_, row::Kind::Sigreturn, _) => return Self::of_kind(Kind::Sigreturn),
            (Rule::Invalid, ..) => return Self::of_kind(Kind::Damaged),
            (Rule::AtExpression(_) | Rule::IsExpression(_), ..) => return Self::of_kind(Kind::Complex),
            (_, row::Kind::Call, Cfa::Chain(chain)) => by_chain(Kind::Call, chain),
            (_, row::Kind::Interrupt, Cfa::Chain(chain)) => by_chain(Kind::Interrupt, chain),
            (_, row::Kind::MarkedSwitch, Cfa::Chain(chain)) => by_chain(Kind::Marked, chain),
            // Match the CFA expression of a PLT: rsp + 8, or rsp + 16 once the pc is far enough into its 16-byte entry.
            (_, _, Cfa::Expression(expression)) => match table.expression(expression) {
                Some(&[0x77, 8, 0x80, 0, 0x3f, 0x1a, literal @ 0x30..=0x3f, 0x2a, 0x33, 0x24, 0x22]) => {
                    (Kind::Plt, RSP, 0, [8, (literal - 0x30).into(), 0, 0])
                }
                _ => return Self::of_kind(Kind::Complex),
            },
        };
        let base = if row.base_survives_call { base | AS_INTERRUPTED } else { base };
        let mut rules = [row.return_address, row.rsp].into_iter().chain(row.saved);
        let places = std::array::from_fn(|_| Place::new(rules.next().unwrap_or(Rule::Undefined)));
        Self { kind: kind as u8, role: row.role as u8, base, loads, offsets, places, program }
    }
}

enum How {
    Lost,
    Same,
    At,
    Is,
}

/// A flag on a CFA's base register: take the register's value from the nearest frame that was interrupted.
const AS_INTERRUPTED: u8 = 32;

/// The number by which a [`Place`] names the CFA, as if that were a register.
const FROM_CFA: u8 = RIP + 1;

impl Place {
    fn new(rule: Rule) -> Self {
        let (how, base, offset) = match rule {
            Rule::Undefined | Rule::Invalid | Rule::AtExpression(_) | Rule::IsExpression(_) => {
                (How::Lost, 0, 0)
            }
            Rule::Same => (How::Same, 0, 0),
            Rule::AtCfa(offset) => (How::At, FROM_CFA, offset),
            Rule::AtRegister(base, offset) => (How::At, base, offset),
            Rule::IsCfa(offset) => (How::Is, FROM_CFA, offset),
            Rule::IsRegister(base) => (How::Is, base, 0),
        };
        Self { how: how as u8, base, padding: [0; 2], offset }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Step {
    operation: u8,
    to: u8,
    left: u8,
    base: u8,
    padding: [u8; 4],
    constant: i64,
}

pub(super) type Steps = [Step; program::MAX_LEN];

/// Converts an unwind program to the BPF program's form, of a fixed length. Spare steps end it with `FollowRow`.
pub(super) fn steps(program: &UnwindProgram) -> Steps {
    let end = Step { operation: Operation::Finish as u8, to: Outcome::FollowRow as u8, ..Step::zeroed() };
    let step =
        |&program::Step { operation, to, left, value: program::Value(base, constant) }: &program::Step| {
            Step { operation: operation as u8, to, left: left.0, base: base.0, padding: [0; 4], constant }
        };
    std::array::from_fn(|index| program.0.get(index).map_or(end, step))
}

/// A piece of a table. Each entry is an address relative to the table's origin, and a row's number.
pub(super) type Chunk = [[u32; 2]; CHUNK];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Mapping {
    pub start: u64,
    pub end: u64,
    pub origin: u64,
    pub bias: u64,
    pub mark_at: u64,
    pub mark: u64,
    pub first_chunk: u32,
    pub chunks: u32,
}

pub(super) type Block = [Mapping; BLOCK];

/// When sampling of a process begins.
#[derive(Clone, Copy)]
pub(super) enum Follow {
    Now,
    AfterExec,
}

/// The key of a process in the BPF map `spaces`: its id, and how often it and its ancestors have called `exec`.
pub(super) type SpaceKey = [u64; 2];
/// Stands for the count of `exec` calls in the key of an attached process, until a sample gives the real count.
pub(super) const UNKNOWN_EXECS: u64 = u64::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Space {
    pub id: u32,
    pub count: u32,
    pub initial_sp: u64,
    pub first_execs: u64,
    pub thread_probe: u32,
    pub base_probe: u32,
    pub probe_bias: u64,
    pub notes_bases: u64,
}

/// The values of [`Head::record`].
pub(super) mod record {
    pub const SAMPLE: u32 = 0;
    pub const STACK_PAGE: u32 = 1;
    pub const NOTES: u32 = 2;
    pub const RESUMED: u32 = 3;
    pub const WENT_IDLE: u32 = 4;
}

/// What each value of [`Sample::cause`] says of the thread.
pub(super) const CAUSES: [Doing; 3] = [Doing::Runs, Doing::Blocks, Doing::IsPreempted];

#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Head {
    pub record: u32,
    pub processor: u32,
    pub time: u64,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct StackPage {
    pub head: Head,
    pub address: u64,
    pub bytes: [u8; PAGE as usize],
}

/// The fixed part of a record of notes. Their bytes follow.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct NotesHead {
    pub head: Head,
    pub len: u32,
    pub is_cut: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Gap {
    pub since: u64,
    pub delay: u64,
}

impl From<Gap> for stalls::Gap {
    fn from(Gap { since, delay }: Gap) -> Self {
        Self { since: Duration::from_nanos(since), delay: Duration::from_nanos(delay) }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Passage {
    pub head: Head,
    pub gap: Gap,
    pub woken: u64,
    pub tid: u64,
}

/// The fixed part of a sample's record. The addresses of the user's frames follow, and then those of the kernel's.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Sample {
    pub head: Head,
    pub key: SpaceKey,
    pub cgroup: u64,
    pub initial_sp: u64,
    pub thread_pointer: u64,
    pub registers: [u64; RIP as usize + 1],
    pub period: u64,
    pub place: u64,
    pub gap: Gap,
    pub pid: u32,
    pub tid: u32,
    pub space: u32,
    pub end: u32,
    pub frames: u32,
    pub kernel_frames: u32,
    pub cause: u32,
    pub unchecked: u32,
    pub thread: [u8; 16],
}

impl Sample {
    pub fn thread_name(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.thread.split(|&byte| byte == 0).next().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;
    use crate::cfi::program::Variable;
    use crate::cfi::row::Role;
    use crate::x86::register;

    /// C expressions for the size of a structure and the offset of each field, each with its value in Rust.
    macro_rules! layout {
        ($rust:ty = $c:literal: $($field:ident),*) => {
            [(format!("sizeof(struct {})", $c), size_of::<$rust>() as u64)].into_iter().chain([$((
                format!("__builtin_offsetof(struct {}, {})", $c, stringify!($field)),
                std::mem::offset_of!($rust, $field) as u64,
            )),*])
        };
    }

    macro_rules! constants {
        ($($c:ident = $rust:expr),* $(,)?) => { [$((stringify!($c).to_owned(), $rust as u64)),*] };
    }

    #[test]
    #[ignore = "needs clang"]
    fn walk_c_has_the_same_layouts_and_numbers() {
        let end = |end: End| ENDS.iter().position(|&other| other == end).unwrap();
        let cause = |doing: Doing| CAUSES.iter().position(|&other| other == doing).unwrap();
        let mut sample = layout!(Sample = "sample": head, key, cgroup, initial_sp, thread_pointer, registers, period, place, gap, pid, tid, space, end, frames, kernel_frames, cause, unchecked, thread);
        let addresses = ("__builtin_offsetof(struct sample, addresses)".to_owned(), sample.next().unwrap().1);
        let facts = (sample.chain([addresses]))
            .chain(layout!(Place = "place": how, base, offset))
            .chain(layout!(Row = "row": kind, role, base, loads, offsets, places, program))
            .chain(layout!(Step = "step": operation, to, left, base, constant))
            .chain(layout!(Mapping = "mapping": start, end, origin, bias, mark_at, mark, first_chunk, chunks))
            .chain(layout!(Space = "space": id, count, initial_sp, first_execs, thread_probe, base_probe, probe_bias, notes_bases))
            .chain(layout!(Block = "block":))
            .chain(layout!(Head = "head": record, processor, time))
            .chain(layout!(Gap = "gap": since, delay))
            .chain(layout!(Passage = "passage": head, gap, woken, tid))
            .chain(layout!(NotesHead = "notes": head, len, is_cut).skip(1))
            .chain([("__builtin_offsetof(struct notes, bytes)".to_owned(), size_of::<NotesHead>() as u64)])
            .chain(layout!(StackPage = "stack_page": head, address, bytes))
            .chain(layout!(Chunk = "chunk":))
            .chain(layout!(Steps = "program":))
            .chain(layout!(SpaceKey = "space_key":))
            .chain(constants!(
                AFTER_CALL = AFTER_CALL,
                BOUNDARY = BOUNDARY,
                GUESSED = GUESSED,
                FROM_CFA = FROM_CFA,
                NO_TABLE_YET = NO_TABLE_YET,
                RBX = register::RBX,
                RBP = register::RBP,
                RSP = register::RSP,
                RIP = register::RIP,
                ROOT = end(End::Root),
                NOT_LOADED = end(End::NotLoaded),
                NO_MODULE = end(End::NoModule),
                NO_CFI = end(End::NoCfi),
                BAD_CFI = end(End::BadCfi),
                UNKNOWN_REGISTER = end(End::UnknownRegister),
                UNREADABLE = end(End::Unreadable),
                NULL_RETURN = end(End::NullReturnAddress),
                TOO_DEEP = end(End::TooDeep),
                NO_PARENT = end(End::NoParent),
                TOO_COMPLEX = end(End::TooComplex),
                MISSING = Kind::Missing,
                CALL = Kind::Call,
                MARKED = Kind::Marked,
                SIGRETURN = Kind::Sigreturn,
                PLT = Kind::Plt,
                OUTERMOST = Kind::Outermost,
                DAMAGED = Kind::Damaged,
                COMPLEX = Kind::Complex,
                INTERRUPT = Kind::Interrupt,
                UNKNOWN = Role::Unknown,
                BASE = Role::Base,
                INNER = Role::Inner,
                HIDDEN = Role::Hidden,
                LANDMARK = Role::Landmark,
                LOST = How::Lost,
                SAME = How::Same,
                AT = How::At,
                IS = How::Is,
                FOLLOWED = Follow::Now,
                BEFORE_EXEC = Follow::AfterExec,
                SET = Operation::Set,
                LOAD = Operation::Load,
                SUBTRACT = Operation::Subtract,
                AND = Operation::And,
                XOR = Operation::Xor,
                ROTATE_RIGHT = Operation::RotateRight,
                FRAME_REGISTER = Operation::FrameRegister,
                REGISTER = Operation::Register,
                IF_EQUAL = Operation::JumpIfEqual,
                UNLESS_EQUAL = Operation::JumpUnlessEqual,
                IF_BELOW = Operation::JumpIfBelow,
                UNLESS_BELOW = Operation::JumpUnlessBelow,
                NOTE_WORD = Operation::NoteWord,
                NOTE_TEXT = Operation::NoteText,
                MAX_NOTE = program::MAX_NOTE,
                BASE_NOTE = crate::fibers::notes::BASE,
                SAMPLE = record::SAMPLE,
                STACK_PAGE = record::STACK_PAGE,
                NOTES = record::NOTES,
                RESUMED = record::RESUMED,
                WENT_IDLE = record::WENT_IDLE,
                EVENT = cause(Doing::Runs),
                BLOCKS = cause(Doing::Blocks),
                IS_PREEMPTED = cause(Doing::IsPreempted),
                FINISH = Operation::Finish,
                OUTCOME_FOLLOW_ROW = Outcome::FollowRow,
                OUTCOME_FOUND = Outcome::Found,
                OUTCOME_NO_PARENT = Outcome::NoParent,
                OUTCOME_GUESSED = Outcome::Guessed,
                OUTCOME_OUTERMOST = Outcome::Outermost,
                RESULTS = program::RESULTS,
                VARIABLE_BIAS = Variable::BIAS.0,
                VARIABLES = program::VARIABLES,
                MAX_PROGRAM_STEPS = program::MAX_STEPS,
                VARIABLE_SP = Variable::SP.0,
                VARIABLE_CFA = Variable::CFA.0,
                VARIABLE_LANDMARK_SP = Variable::LANDMARK_SP.0,
                VARIABLE_THREAD_POINTER = Variable::THREAD_POINTER.0,
                VARIABLE_RESULTS = Variable::RESULTS[0].0,
            ));
        let assertions: String =
            facts.map(|(c, value)| format!("_Static_assert({c} == {value}ull, \"{c}\");\n")).collect();
        let mut clang = Command::new("clang")
            .args(["-target", "bpfel", "-fsyntax-only", "-DSOURCE_CRC=\"\"", "-xc", "-"])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/sample/bpf/program"))
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        write!(clang.stdin.take().unwrap(), "{}{assertions}", include_str!("program/walk.c")).unwrap();
        assert!(clang.wait().unwrap().success());
    }

    #[test]
    fn the_object_was_built_from_this_source() {
        macro_rules! sources {
            ($($name:literal),*) => { concat!($(include_str!(concat!("program/", $name))),*) };
        }
        let source =
            sources!("find.h", "kernel.h", "layout.h", "step.h", "run.h", "sample.h", "switches.h", "walk.c");
        let mark = format!("source {:08x}", crc32fast::hash(source.as_bytes()));
        assert!(
            memchr::memmem::find(super::OBJECT, mark.as_bytes()).is_some(),
            "walk.o is stale; run unwinder/src/sample/bpf/program/rebuild"
        );
    }
}
