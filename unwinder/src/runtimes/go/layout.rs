//! The layout of the Go runtime's structures. The layout changes with each version, so it is read from the file's code
//! and from the type descriptors that the file has for reflection.
//!
//! A `g` is a goroutine, an `m` is a thread, and a `gobuf` has the registers of a `g` that does not run.

use std::sync::Arc;

use foldhash::HashMap;
use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::data::Data;
use super::pclntab::{Function, Pclntab};
use crate::x86;

/// The size of the record that describes one field in a structure's type descriptor: the field's name, type and offset.
const FIELD: u64 = 24;
/// Offsets in a type descriptor: of a pointer's element type, and of a structure's slice of fields.
const POINTEE: u64 = 48;
const FIELDS: u64 = 56;

/// Offsets in a `g`, unless a field says otherwise. A `g` starts with the two bounds of its stack.
pub(super) struct Layout {
    pub size: u64,
    pub thread: u64,
    /// The offset in an `m` of `curg`, the goroutine that the thread is working for.
    pub current: u64,
    pub saved_sp: u64,
    pub saved_pc: u64,
    pub saved_bp: u64,
    pub syscall_sp: u64,
    pub syscall_pc: u64,
    pub root_sp: u64,
    pub status: u64,
    pub id: u64,
    pub wait_reason: u64,
    pub wait_since: u64,
    pub creator: u64,
    pub entry: u64,
    /// The thread-local that points to the `g` whose stack the thread is on.
    pub thread_local: ThreadLocal,
    /// The addresses of globals, one of which is the slice of all goroutines. Empty for a plugin.
    pub lists: Vec<u64>,
    pub wait_reasons: Vec<Arc<str>>,
}

/// Where a thread-local is, as a distance from the thread pointer.
#[derive(Clone, Copy)]
pub(super) enum ThreadLocal {
    Fixed(i64),
    /// In a library, the loader stores the distance at this address in the file.
    Through(u64),
}

/// The offset and the type of each field of a structure, by the field's name.
type Fields = HashMap<String, (u64, u64)>;

impl Layout {
    pub fn read(table: &Pclntab) -> Option<Self> {
        let data = &table.data;
        let (g_type, m, shift) = g_and_m(data)?;
        let g = fields(data, g_type, shift)?;
        let (&(saved, gobuf), offset) = (g.get("sched")?, |name: &str| Some(g.get(name)?.0));
        let gobuf = fields(data, gobuf, shift)?;
        let saved = |name: &str| Some(saved + gobuf.get(name)?.0);
        Some(Self {
            size: data.word(g_type).filter(|&size| size <= 4096)?,
            thread: offset("m")?,
            current: m.get("curg")?.0,
            saved_sp: saved("sp")?,
            saved_pc: saved("pc")?,
            saved_bp: saved("bp")?,
            syscall_sp: offset("syscallsp")?,
            syscall_pc: offset("syscallpc")?,
            root_sp: offset("stktopsp")?,
            status: offset("atomicstatus")?,
            id: offset("goid")?,
            wait_reason: offset("waitreason")?,
            wait_since: offset("waitsince")?,
            creator: offset("gopc")?,
            entry: offset("startpc")?,
            thread_local: thread_local(&instructions(data, table.function_named("runtime.morestack")?))?,
            lists: table
                .function_named("runtime.allgadd")
                .map_or(Vec::new(), |it| slices_in(&instructions(data, it))),
            wait_reasons: wait_reasons(data).unwrap_or_default(),
        })
    }
}

pub(super) fn instructions(data: &Data, function: Function<'_>) -> Vec<Instruction> {
    x86::instructions_in(&data.elf, function.start..function.end()).collect()
}

/// Reads a field's name, which is encoded as a byte of flags, a byte of length, and the text.
fn name_at(data: &Data, address: u64) -> Option<String> {
    data.text(address.checked_add(2)?, (*data.elf.loaded_from(address)?.bytes.get(1)?).into())
}

/// Finds `g`'s type descriptor, `m`'s fields, and the left shift of stored field offsets (1 in Go 1.18, otherwise 0).
fn g_and_m(data: &Data) -> Option<(u64, Fields, u32)> {
    const FIRST_FIELDS: u64 = 12;
    // Find the record of `g`'s second field, `stackguard0`. Its offset is 16, which Go 1.18 stores as 32.
    data.search(|[_, _, offset]| offset == 16 || offset == 32).find_map(|record| {
        let [name, _, offset] = data.words(record)?;
        name_at(data, name).filter(|name| name == "stackguard0")?;
        let shift = u32::from(offset == 32);
        let pointee = |fields: &Fields, name: &str| data.word(fields.get(name)?.1.wrapping_add(POINTEE));
        let m = fields(data, pointee(&records(data, record, FIRST_FIELDS, shift), "m")?, shift)?;
        Some((pointee(&m, "curg")?, m, shift))
    })
}

fn fields(data: &Data, structure: u64, shift: u32) -> Option<Fields> {
    let [first, count @ ..1024] = data.words(structure.wrapping_add(FIELDS))? else { return None };
    Some(records(data, first, count, shift))
}

fn records(data: &Data, first: u64, count: u64, shift: u32) -> Fields {
    let read = |index: u64| {
        let [name, of_type, offset @ ..0x10_0000] = data.words(first.wrapping_add(index * FIELD))? else {
            return None;
        };
        Some((name_at(data, name)?, (offset >> shift, of_type)))
    };
    (0..count).filter_map(read).collect()
}

fn thread_local(code: &[Instruction]) -> Option<ThreadLocal> {
    let place = code.iter().position(|it| it.segment_prefix() == Register::FS)?;
    let base = code[place].memory_base();
    if base == Register::None {
        return Some(ThreadLocal::Fixed(code[place].memory_displacement64().cast_signed()));
    }
    let load =
        code[..place].iter().rfind(|it| it.mnemonic() == Mnemonic::Mov && it.op0_register() == base)?;
    match load.op1_kind() {
        OpKind::Memory => x86::slot(load).map(ThreadLocal::Through),
        _ => Some(ThreadLocal::Fixed(load.try_immediate(1).ok()?.cast_signed())),
    }
}

/// The globals that may be slices: addresses at which `code` accesses three consecutive words.
fn slices_in(code: &[Instruction]) -> Vec<u64> {
    let used = Vec::from_iter(code.iter().filter_map(x86::slot));
    let is_slice = |start: &u64| [8, 16].iter().all(|&offset| used.contains(&start.wrapping_add(offset)));
    used.iter().copied().filter(is_slice).collect()
}

/// The texts of the wait reasons. The runtime has them in an array of strings, of which the first is empty.
fn wait_reasons(data: &Data) -> Option<Vec<Arc<str>>> {
    const SECOND: &str = "GC assist marking";
    let string = |address: u64| {
        data.words(address).filter(|&[_, len]| len <= 64).and_then(|[text, len]| data.text(text, len))
    };
    let mut seconds =
        data.search(|[empty, _, len]| empty == 0 && len == SECOND.len() as u64).map(|at| at.wrapping_add(8));
    let second = seconds.find(|&at| string(at).is_some_and(|text| text == SECOND))?;
    let rest = (0..u64::from(u8::MAX)).map_while(|index| string(second.wrapping_add(16 * index)));
    Some([String::new()].into_iter().chain(rest).map(Arc::from).collect())
}
