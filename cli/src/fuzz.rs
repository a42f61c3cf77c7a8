//! The `main` of the build that `tests/fuzz` makes. libFuzzer takes the arguments, and calls this for each input.
//!
//! | Variable | Value |
//! |---|---|
//! | `FUZZ_COMMAND` | The arguments of a `dump`, a `check` or a `report`. Without it, the emulator is run. |
//! | `FUZZ_FILE` | The file that an input damages. It starts as a copy of `FILE.original`. |
//! | `FUZZ_PLACES` | Ranges of offsets in hex, as `40..1f0`, or `memory` for what a dump reads of a core's. An input is then a list of changes there, and otherwise the whole file. |
//! | `FUZZ_KEEP` | If set, the file stays damaged, for a look at what one input does. |
//!
//! A panic does not end the run. The first input for each place in the source is kept, as `panic-PLACE`.

use std::ffi::{CString, c_char, c_int};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Mutex;
use std::{env, io, ptr, slice};

use anyhow::{Context, Result, bail};
use clap::Parser;
use fiberscope_tui::top::{Board, History};
use fiberscope_unwinder::fuzzing;
use fiberscope_unwinder::snapshot::Target;

use crate::{Arguments, Command, check, dump, report};

/// The bytes of an input that describe one change: its place, its kind and its operand.
const CHANGE: usize = 12;

static SUBJECT: Mutex<Option<Subject>> = Mutex::new(None);
static INPUT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        arguments: *mut *mut *const c_char,
        test: unsafe extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

struct Subject {
    command: String,
    file: File,
    original: Vec<u8>,
    /// The offsets of the words that may be changed. Empty if an input is the whole file.
    places: Vec<u64>,
    /// A core whose headers and files stay as they are, so that it need not be opened again.
    open_core: Option<Target>,
}

pub fn run() -> Result<ExitCode> {
    let subject = env::var("FUZZ_COMMAND").ok().map(Subject::new).transpose()?;
    SUBJECT.lock().map(|mut slot| *slot = subject).ok().context("nothing has panicked yet")?;
    panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(|it| it.to_string().replace('/', "_")).unwrap_or_default();
        if let (Ok(mut kept), Ok(input)) = (File::create_new(format!("panic-{place}")), INPUT.lock()) {
            let _ = io::Write::write_all(&mut kept, &input);
            let _ = fs::write(
                format!("panic-{place}.txt"),
                format!("{panic}\n{}", std::backtrace::Backtrace::force_capture()),
            );
        }
    }));
    let words: Vec<CString> = env::args().map(CString::new).collect::<Result<_, _>>()?;
    let mut pointers = Vec::from_iter(words.iter().map(|word| word.as_ptr()).chain([ptr::null()]));
    // SAFETY: these are arguments as `main` gets them in C, and they outlive the call.
    let status =
        unsafe { LLVMFuzzerRunDriver(&mut (words.len() as c_int), &mut pointers.as_mut_ptr(), test) };
    Ok(ExitCode::from(status as u8))
}

/// # Safety
///
/// `start` must point to `len` bytes.
unsafe extern "C" fn test(start: *const u8, len: usize) -> c_int {
    // SAFETY: as for this function.
    let input = unsafe { slice::from_raw_parts(start, len) };
    let _ = INPUT.lock().map(|mut current| *current = input.into());
    match SUBJECT.lock().as_deref_mut() {
        Ok(Some(subject)) => subject.try_input(input).map_or(-1, |()| 0),
        _ => panic::catch_unwind(|| fuzzing::emulate(input)).map_or(-1, |()| 0),
    }
}

impl Subject {
    fn new(command: String) -> Result<Self> {
        let path = env::var("FUZZ_FILE")?;
        let original = fs::read(format!("{path}.original"))?;
        fs::write(&path, &original)?;
        let file = File::options().write(true).open(path)?;
        let mut subject = Self { command, file, original, places: Vec::new(), open_core: None };
        let target = subject.run_command().context("the command fails on the undamaged file")?;
        let places = env::var("FUZZ_PLACES").unwrap_or_default();
        if places == "memory" {
            subject.open_core = target;
            let used = fuzzing::words_used(&subject.original.clone(), || _ = subject.run_command());
            subject.places = used.context("the file is not a core")?;
        }
        for (start, end) in places.split_whitespace().filter_map(|range| range.split_once("..")) {
            let end = u64::from_str_radix(end, 16)?.min(subject.original.len() as u64 & !7);
            subject.places.extend((u64::from_str_radix(start, 16)? & !7..end).step_by(8));
        }
        Ok(subject)
    }

    /// Returns the target of a `dump`, unless that is the open core.
    fn run_command(&mut self) -> Result<Option<Target>> {
        match Arguments::try_parse_from(["fiberscope"].into_iter().chain(self.command.split_whitespace()))?
            .command
        {
            Command::Check(arguments) => check::run(arguments).map(|_| None),
            Command::Report(arguments) => report::run(arguments).map(|()| None),
            Command::Dump(mut arguments) => {
                let mut opened: Option<Target> = None;
                let target = match &mut self.open_core {
                    Some(target) => target,
                    None => opened.insert(arguments.subject.open()?),
                };
                let snapshot = dump::take(target, &[], &arguments)?;
                for (is_json, base) in [(true, None), (false, Some(&snapshot))] {
                    arguments.json = is_json;
                    dump::write(&mut io::sink(), &snapshot, base, &arguments, false)?;
                }
                Board::new(snapshot, &mut History::default());
                Ok(opened)
            }
            _ => bail!("only dump, check and report are fuzzed"),
        }
    }

    fn try_input(&mut self, input: &[u8]) -> io::Result<()> {
        let changes = Vec::from_iter(input.as_chunks().0.iter().filter_map(|change| self.change(change)));
        if self.places.is_empty() {
            self.file.set_len(input.len() as u64)?;
            self.file.write_all_at(input, 0)?;
        }
        changes.iter().try_for_each(|&(place, word)| self.file.write_all_at(&word.to_le_bytes(), place))?;
        let _ = panic::catch_unwind(AssertUnwindSafe(|| self.run_command()));
        if env::var_os("FUZZ_KEEP").is_some() {
            return Ok(());
        }
        changes
            .iter()
            .try_for_each(|&(place, _)| self.file.write_all_at(&self.word(place).to_le_bytes(), place))
    }

    fn word(&self, place: u64) -> u64 {
        self.original[place as usize..].first_chunk().map_or(0, |&word| u64::from_le_bytes(word))
    }

    /// The place of a change, and the new word.
    fn change(&self, &[low, middle, high, kind, ref operand @ ..]: &[u8; CHANGE]) -> Option<(u64, u64)> {
        const EDGES: [u64; 12] =
            [0, 1, 8, 0xfff, 1 << 31, 0xffff_ffff, 1 << 47, !0 >> 1, 1 << 63, !0xfff, !7, !0];
        let place = |index: u64| Some(self.places[index.checked_rem(self.places.len() as u64)? as usize]);
        let (at, operand) =
            (place(u32::from_le_bytes([low, middle, high, 0]).into())?, u64::from_le_bytes(*operand));
        let (old, edge, shift) =
            (self.word(at), EDGES[operand as u8 as usize % EDGES.len()], (operand >> 8) % 8 * 8);
        let new = match kind % 8 {
            0 => operand,
            1 => edge,
            2 => self.word(place(operand)?),
            3 => self.word(place(
                (self.places.partition_point(|&it| it < at) as u64)
                    .wrapping_add_signed((operand as i8).into()),
            )?),
            4 => old.wrapping_add_signed(8 * i64::from(operand as i8)),
            5 => old ^ 1 << (operand % 64),
            6 => old ^ (operand & 0xff) << shift,
            _ => old & !(0xffff_ffff << (shift & 32)) | (edge & 0xffff_ffff) << (shift & 32),
        };
        Some((at, new))
    }
}
