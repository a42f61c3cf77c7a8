//! The layout of the Go runtime's structures. The layout changes with each version, so it is read from the file's code
//! and from the type descriptors that the file has for reflection.
//!
//! A `g` is a goroutine, an `m` is a thread, and a `gobuf` has the registers of a `g` that does not run.

use std::sync::Arc;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::data::Data;
use super::pclntab::Pclntab;
use super::types::Types;
use crate::x86;

/// Offsets in a `g`, unless a field says otherwise. A `g` starts with the two bounds of its stack.
pub(super) struct Layout {
    /// These two fields are those of [`Types`].
    g_type: u64,
    shift: u32,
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
    /// The id of the goroutine that has started this one, from Go 1.21 on.
    pub parent: Option<u64>,
    /// A byte that counts the times that the goroutine has left a thread, other than by a switch of coroutines.
    pub turns: Option<u64>,
    pub labels: u64,
    /// The first `sudog` of a wait on channels.
    pub waiting: u64,
    /// Whoever ends a wait on channels sets this, before the goroutine is made ready.
    pub wake_up: u64,
    pub timer: u64,
    /// The first `_defer` record, and the offsets in one of its rsp, its closure and the next record.
    pub defers: u64,
    pub in_defer: [u64; 3],
    /// The thread-local that points to the `g` whose stack the thread is on.
    pub thread_local: ThreadLocal,
    /// The addresses of globals, one of which is the slice of all goroutines. Empty for a plugin.
    pub lists: Vec<u64>,
    wait_reasons: Vec<(Arc<str>, Parking)>,
}

/// Where a thread-local is, as a distance from the thread pointer.
#[derive(Clone, Copy)]
pub(super) enum ThreadLocal {
    Fixed(i64),
    /// In a library, the loader stores the distance at this address in the file.
    Through(u64),
}

/// What a goroutine is parked on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Parking {
    Channels,
    /// A semaphore or a condition, and so perhaps a lock.
    Sync,
    Timer,
    Descriptor,
    /// A nil channel or an empty `select`.
    Nothing,
    /// Anything else, or the goroutine is not parked.
    Other,
}

impl Parking {
    fn of(reason: &str) -> Self {
        match reason {
            "sleep" => Self::Timer,
            "IO wait" => Self::Descriptor,
            "select (no cases)" | "chan receive (nil chan)" | "chan send (nil chan)" => Self::Nothing,
            _ if reason.starts_with("chan ") || reason.starts_with("select") => Self::Channels,
            _ if reason == "semacquire" || reason.starts_with("sync.") => Self::Sync,
            _ => Self::Other,
        }
    }
}

impl Layout {
    pub fn read(table: &Pclntab) -> Option<Self> {
        let types = Types::find(&table.data)?;
        let g = types.structure(types.g)?;
        let (saved, offset) = (g.field("sched")?, |name: &str| g.offset(name));
        let gobuf = types.structure(saved.of_type)?;
        let defer = types.behind(g.field("_defer")?)?;
        let saved = |name: &str| Some(saved.offset + gobuf.offset(name)?);
        Some(Self {
            g_type: types.g,
            shift: types.shift,
            size: types.size(types.g).filter(|&size| size <= 4096)?,
            thread: offset("m")?,
            current: types.behind(g.field("m")?)?.offset("curg")?,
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
            parent: offset("parentGoid"),
            turns: offset("trackingSeq"),
            labels: offset("labels")?,
            waiting: offset("waiting")?,
            wake_up: offset("param")?,
            timer: offset("timer")?,
            defers: offset("_defer")?,
            in_defer: [defer.offset("sp")?, defer.offset("fn")?, defer.offset("link")?],
            thread_local: thread_local(&table.function_named("runtime.morestack")?.instructions())?,
            lists: table
                .function_named("runtime.allgadd")
                .map_or(Vec::new(), |it| slices_in(&it.instructions())),
            wait_reasons: wait_reasons(&table.data)
                .into_iter()
                .flatten()
                .map(|text| (text.clone(), Parking::of(&text)))
                .collect(),
        })
    }

    pub fn types<'a>(&self, table: &'a Pclntab) -> Types<'a> {
        Types { data: &table.data, g: self.g_type, shift: self.shift }
    }

    /// The text of a wait reason, or "" if it is not known.
    pub fn wait_reason(&self, reason: u8) -> &str {
        self.wait_reasons.get(usize::from(reason)).map_or("", |(text, _)| text)
    }

    pub fn parking(&self, reason: u8) -> Parking {
        self.wait_reasons.get(usize::from(reason)).map_or(Parking::Other, |&(_, parking)| parking)
    }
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
pub(super) fn slices_in(code: &[Instruction]) -> Vec<u64> {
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
