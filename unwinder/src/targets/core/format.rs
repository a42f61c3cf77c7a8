//! The notes in a core file, as the kernel lays them out for x86-64, and those that we add.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use crate::target::pages::{Mapping, PAGE, word_at};
use crate::walk::Registers;

pub(crate) const KERNEL: &[u8] = b"CORE";
pub(crate) const STATUS: u32 = 1;
pub(crate) const FLOAT_REGISTERS: u32 = 2;
pub(crate) const PROCESS: u32 = 3;
pub(crate) const AUXILIARY_VECTOR: u32 = 6;
pub(crate) const SIGNAL: u32 = 0x5349_4749;
pub(crate) const FILES: u32 = 0x4649_4c45;

/// The name of the notes that we add to a core. See "Cores" in `docs/formats.md`.
pub(crate) const OURS: &[u8] = b"fiberscope";
/// The type of our first note. The number is high because gdb takes low types for the kernel's, whatever a note's name.
pub(crate) const EXTRAS: u32 = 0x4649_4253;
const VERSION: u64 = 1;
/// The type of our second note, which has what the kernel said about the process's waits.
pub(crate) const SURVEY: u32 = 0x4649_4257;
/// The first made-up thread id for the continuations that we write into a core as threads. No real id is this high.
pub(crate) const FIRST_CONTINUATION: u32 = 5_000_001;

/// The kernel's `user_regs_struct`.
#[derive(Clone, Copy, Default)]
pub(crate) struct UserRegisters(pub [u64; 27]);

impl UserRegisters {
    /// Each register's index in the structure, by DWARF number.
    const PLACES: [usize; 17] = [10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0, 16];
    const SYSTEM_CALL: usize = 15;
    const CODE_SEGMENT: usize = 17;
    const STACK_SEGMENT: usize = 20;
    const THREAD_POINTER: usize = 21;

    /// Converts a walk's registers to the kernel's layout. Registers that are not known become zero.
    pub fn from_walk(registers: &Registers) -> Self {
        let mut all = [0; 27];
        (0..).zip(Self::PLACES).for_each(|(number, place)| all[place] = registers.get(number).unwrap_or(0));
        (all[Self::SYSTEM_CALL], all[Self::CODE_SEGMENT], all[Self::STACK_SEGMENT]) = (u64::MAX, 0x33, 0x2b);
        all[Self::THREAD_POINTER] = registers.thread_pointer;
        Self(all)
    }

    /// These registers, of a thread that is in the system call with this `number`.
    pub fn in_call(mut self, number: i64) -> Self {
        self.0[Self::SYSTEM_CALL] = number.cast_unsigned();
        self
    }

    /// A general register or rip, by DWARF number.
    pub fn get(&self, number: u8) -> u64 {
        self.0[Self::PLACES[usize::from(number)]]
    }

    /// The number of the system call that the thread is entering or leaving, or a negative number.
    pub fn system_call(&self) -> i64 {
        self.0[Self::SYSTEM_CALL].cast_signed()
    }

    /// rax, which holds the result of the system call that the thread is leaving.
    pub fn result(&self) -> i64 {
        self.0[Self::PLACES[0]].cast_signed()
    }

    /// The registers to start a walk from. `None` in 32-bit code.
    pub fn for_walk(&self) -> Option<Registers> {
        const CODE_SEGMENT_32: u64 = 0x23;
        let mut registers = Registers::interrupted(0, 0);
        (0..).zip(Self::PLACES).for_each(|(number, place)| registers.set(number, self.0[place]));
        registers.thread_pointer = self.0[Self::THREAD_POINTER];
        (self.0[Self::CODE_SEGMENT] != CODE_SEGMENT_32).then_some(registers)
    }
}

pub(crate) fn add_note(notes: &mut Vec<u8>, name: &[u8], kind: u32, value: &[u8]) {
    notes.extend([name.len() as u32 + 1, value.len() as u32, kind].into_iter().flat_map(u32::to_le_bytes));
    for part in [&[name, &[0]].concat(), value] {
        notes.extend(part);
        notes.resize(notes.len().next_multiple_of(4), 0);
    }
}

fn id_at(bytes: &[u8], offset: usize) -> u32 {
    word_at(bytes, offset) as u32
}

fn text_at(bytes: &[u8], offset: usize) -> String {
    let field = bytes.get(offset..offset + 16).unwrap_or_default();
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

/// Copies at most `len - 1` bytes of `text` into a zeroed field of `len` bytes, so that the field ends in a zero.
fn put_text(field: &mut [u8], len: usize, text: &[u8]) {
    field.iter_mut().zip(text).take(len - 1).for_each(|(slot, &byte)| *slot = byte);
}

const STATUS_SIZE: usize = 336;
const STATUS_SIGNAL: usize = 12;
const STATUS_TID: usize = 32;
const STATUS_REGISTERS: usize = 112;

pub(crate) fn read_status(note: &[u8]) -> Option<(u32, UserRegisters)> {
    let registers = UserRegisters(std::array::from_fn(|index| word_at(note, STATUS_REGISTERS + 8 * index)));
    (note.len() == STATUS_SIZE).then(|| (id_at(note, STATUS_TID), registers))
}

/// The signal that a status note names, or 0.
pub(crate) fn read_signal_number(status: &[u8]) -> i32 {
    (word_at(status, STATUS_SIGNAL) as u16).into()
}

/// From a `siginfo_t`, its signal and the address of the fault. `None` for a signal that was sent, and for
/// a general protection fault, since neither has an address.
pub(crate) fn read_fault(note: &[u8]) -> Option<(i32, u64)> {
    use libc::{SI_KERNEL, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
    let (number, code) = (id_at(note, 0).cast_signed(), id_at(note, 8).cast_signed());
    let is_fault = matches!(number, SIGSEGV | SIGBUS | SIGILL | SIGFPE | SIGTRAP | SIGSYS);
    (is_fault && (1..SI_KERNEL).contains(&code)).then(|| (number, word_at(note, 16)))
}

pub(crate) fn write_status(tid: u32, registers: &UserRegisters) -> [u8; STATUS_SIZE] {
    let mut note = [0; STATUS_SIZE];
    note[STATUS_TID..][..4].copy_from_slice(&tid.to_le_bytes());
    note[STATUS_REGISTERS..][..27 * 8].copy_from_slice(registers.0.map(u64::to_le_bytes).as_flattened());
    note
}

const PROCESS_PID: usize = 24;
const PROCESS_NAME: usize = 40;
const PROCESS_ARGUMENTS: usize = 56;

pub(crate) fn read_process(note: &[u8]) -> (u32, String) {
    (id_at(note, PROCESS_PID), text_at(note, PROCESS_NAME))
}

pub(crate) fn write_process(pid: u32, name: &str, arguments: &[u8]) -> [u8; 136] {
    let mut note = [0; 136];
    note[PROCESS_PID..][..4].copy_from_slice(&pid.to_le_bytes());
    put_text(&mut note[PROCESS_NAME..], 16, name.as_bytes());
    put_text(&mut note[PROCESS_ARGUMENTS..], 80, arguments);
    note
}

/// The mapped files, without their permissions.
pub(crate) fn read_files(note: &[u8]) -> Vec<Mapping> {
    let count = (word_at(note, 0) as usize).min(note.len() / 24);
    let paths = note.get(16 + 24 * count..).unwrap_or_default().split(|&byte| byte == 0);
    let mapping = |(index, path): (usize, &[u8])| {
        let [start, end, page] = [16, 24, 32].map(|offset| word_at(note, offset + 24 * index));
        Mapping { range: start..end, offset: page.wrapping_mul(word_at(note, 8)), ..Mapping::default() }
            .with_path(path)
    };
    paths.take(count).enumerate().map(mapping).collect()
}

pub(crate) fn write_files(files: &[&Mapping]) -> Vec<u8> {
    let places = files.iter().flat_map(|file| [file.range.start, file.range.end, file.offset / PAGE]);
    let mut note: Vec<u8> =
        [files.len() as u64, PAGE].into_iter().chain(places).flat_map(u64::to_le_bytes).collect();
    for file in files {
        let suffix = if file.deleted { Mapping::DELETED } else { b"" };
        note.extend([file.path.as_os_str().as_bytes(), suffix, b"\0"].concat());
    }
    note
}

/// The contents of our own note: facts that a dump shows, but that the kernel's notes do not record.
#[derive(Default)]
pub(crate) struct Extras {
    /// What the process's `CLOCK_MONOTONIC` read when the core was written.
    pub now: Option<Duration>,
    pub thread_names: Vec<(u32, String)>,
}

impl Extras {
    /// Parses our note. If the note has another format version, the error is that version.
    pub fn read(note: &[u8]) -> Result<Self, u64> {
        let version = word_at(note, 0);
        if version != VERSION {
            return Err(version);
        }
        let now = Some(Duration::from_nanos(word_at(note, 8))).filter(|now| !now.is_zero());
        let threads = note.get(16..).unwrap_or_default().chunks_exact(24);
        Ok(Self { now, thread_names: threads.map(|thread| (id_at(thread, 0), text_at(thread, 8))).collect() })
    }

    pub fn write(&self) -> Vec<u8> {
        let mut note =
            [VERSION, self.now.map_or(0, |now| now.as_nanos() as u64)].map(u64::to_le_bytes).concat();
        for (tid, name) in &self.thread_names {
            let mut field = [0; 16];
            put_text(&mut field, 16, name.as_bytes());
            note.extend(u64::from(*tid).to_le_bytes().into_iter().chain(field));
        }
        note
    }
}
