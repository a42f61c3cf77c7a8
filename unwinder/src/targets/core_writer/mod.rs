//! Writes a core of a stopped process, to which threads can be added once the process runs again.
//!
//! ```text
//! | ELF header | section header | program headers | notes | memory, sparse | added threads, survey |
//! ```

mod contents;

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use foldhash::HashSet;
use object::elf::{EM_X86_64, ET_CORE, PF_R, PF_W, PF_X, PT_LOAD, PT_NOTE};

use self::contents::{Origin, gaps, worth_keeping};
use super::core::Stored;
use super::core::compressed::write_sparse;
use super::core::format::{self, Extras, KERNEL, UserRegisters, add_note};
use super::files::open_backing;
use super::pause::{Expiry, Moment, PausedThread, ThreadState};
use super::procfs::{self, Usage};
use super::source::{Mapping, PAGE, Scan, Source, holding};
use super::{Process, resident};
use crate::walk::Registers;

const HEADER_SIZE: u64 = 64;
const PROGRAM_HEADERS: u64 = 2 * HEADER_SIZE;
const PROGRAM_HEADER_SIZE: u64 = 56;
/// The most bytes of memory that one write to the core file takes.
const MAX_RUN: usize = 1 << 20;

pub(crate) struct Writer<'a> {
    file: &'a File,
    stored: Vec<Stored>,
    /// The program headers so far.
    headers: Vec<u8>,
    end: u64,
}

/// An unfinished core, which has everything that must be read while the process is paused.
pub(crate) struct Copied<'a> {
    writer: Writer<'a>,
    tid: u32,
    /// Where in the core the notes go: first the process's `notes`, then the `thread_notes`.
    notes_offset: u64,
    notes: Vec<u8>,
    thread_notes: Vec<(u32, Vec<u8>)>,
    /// The pages that are still to be read from files.
    unread: Vec<(Usage, Vec<Range<u64>>)>,
    /// How many bytes are left as zeroes in the core, because the file behind them could not be opened.
    missing: u64,
}

impl<'a> Copied<'a> {
    /// Copies the paused process into `file`. `tops` has the known registers of each thread of `moment`.
    pub fn new(
        file: &'a File,
        process: &Process,
        (tid, moment): (u32, &Moment),
        tops: impl Iterator<Item = Option<Registers>>,
    ) -> io::Result<Self> {
        file.set_len(0)?;
        let (source, mut usage) = (Source::Live(tid), procfs::usage(tid)?);
        usage.retain(|usage| usage.mapping.range.start.cast_signed() >= 0);
        let notes = process_notes(process, tid, &moment.threads, &usage)?;
        let threads = moment.threads.iter().zip(tops);
        let thread_notes =
            Vec::from_iter(threads.map(|(thread, top)| (thread.tid, thread_notes(thread, top))));
        let notes_offset = PROGRAM_HEADERS + PROGRAM_HEADER_SIZE * (usage.len() as u64 + 2);
        let notes_size = notes.len() + thread_notes.iter().map(|(_, notes)| notes.len()).sum::<usize>();
        let end = (notes_offset + notes_size as u64).next_multiple_of(PAGE);
        let mut writer = Writer { file, stored: Vec::new(), headers: Vec::new(), end };

        let modules: HashSet<u64> =
            usage.iter().filter(|usage| usage.mapping.executable).map(|usage| usage.mapping.inode).collect();
        let (mut if_resident, mut from_files) = (Vec::<Range<u64>>::new(), Vec::<(Usage, Range<u64>)>::new());
        let mut unopened: Vec<Range<u64>> = Vec::new();
        for usage in usage {
            let kept = worth_keeping(&usage, modules.contains(&usage.mapping.inode));
            let kept_size = kept.as_ref().map_or(0, |(kept, _)| kept.end - kept.start);
            writer.add_header(Some(&usage.mapping), kept_size);
            match kept {
                None => {}
                Some((kept, Origin::Process)) => writer.copy_pages(&source, &[kept], &moment.expiry)?,
                Some((kept, Origin::ResidentPages)) => if_resident.push(kept),
                Some((kept, Origin::ResidentPagesThenFile)) => {
                    if_resident.push(kept.clone());
                    from_files.push((usage, kept));
                }
                Some((kept, Origin::SharedFile)) => match open_backing(tid, &usage.mapping) {
                    Some(shared) => writer.copy_file(&shared, &usage.mapping, kept)?,
                    None => {
                        if_resident.push(kept.clone());
                        unopened.push(kept);
                    }
                },
            }
        }
        let resident = source.resident(&if_resident);
        writer.copy_pages(&source, &resident, &moment.expiry)?;
        let missing = size(&Vec::from_iter(unopened.into_iter().flat_map(|kept| gaps(kept, &resident))));
        let unread = from_files.into_iter().map(|(usage, kept)| (usage, gaps(kept, &resident))).collect();
        Ok(Self { writer, tid, notes_offset, notes, thread_notes, unread, missing })
    }

    /// Copies the unread pages and writes the notes, once the process runs again. The `moved` threads, which ran during
    /// the copy, are left out, since their stacks in the core no longer match their registers.
    pub fn complete(mut self, moved: &[u32], warnings: &mut Vec<String>) -> io::Result<Writer<'a>> {
        /// If we cannot open a mapping's file, up to this many bytes are read through the process, which faults them in.
        const MAX_BROUGHT_IN: u64 = 16 << 20;
        let unread = self.unread.iter().filter(|(_, pages)| !pages.is_empty());
        for (Usage { mapping, is_supplied, .. }, pages) in unread {
            match open_backing(self.tid, mapping) {
                Some(file) => {
                    pages.iter().try_for_each(|pages| self.writer.copy_file(&file, mapping, pages.clone()))?
                }
                None if *is_supplied || size(pages) > MAX_BROUGHT_IN => self.missing += size(pages),
                None => self.writer.copy_pages(&Source::Live(self.tid), pages, &Expiry::default())?,
            }
        }
        if self.missing > 0 {
            warnings.push(format!(
                "the core has zeroes for {} KiB of shared or deleted files that the process has not touched; run as root to have them",
                self.missing >> 10
            ));
        }
        warnings.extend(moved.iter().map(|tid| {
            format!("the core lacks thread {tid}, which moved while memory was copied; try again")
        }));

        let threads = self.thread_notes.iter().filter(|(tid, _)| !moved.contains(tid));
        self.notes.extend(threads.flat_map(|(_, notes)| notes));
        let mut first = Writer { end: self.notes_offset, ..self.writer.without_contents(Vec::new()) };
        first.add_notes(&self.notes)?;
        self.writer.headers.splice(..0, first.headers);
        Ok(self.writer)
    }
}

/// How many bytes of memory a core of the process of `tid` would hold, if written now.
pub(crate) fn expected_size(tid: u32) -> io::Result<u64> {
    let (mut if_resident, mut in_files) = (Vec::<Range<u64>>::new(), 0);
    for usage in procfs::usage(tid)? {
        let Some((kept, origin)) = worth_keeping(&usage, false) else { continue };
        match (origin == Origin::SharedFile).then(|| open_backing(tid, &usage.mapping)).flatten() {
            Some(file) => {
                let offsets =
                    usage.mapping.offset..usage.mapping.offset.saturating_add(kept.end - kept.start);
                in_files += size(&Vec::from_iter(resident::in_file(&file, offsets)));
            }
            None => if_resident.push(kept),
        }
    }
    Ok(in_files + size(&Source::Live(tid).resident(&if_resident)))
}

fn size(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

impl Writer<'_> {
    fn without_contents(&self, headers: Vec<u8>) -> Self {
        Self { file: self.file, stored: Vec::new(), headers, end: self.end }
    }

    /// Copies these `addresses` of `mapping` from its file, less the file's holes.
    fn copy_file(&self, file: &File, mapping: &Mapping, addresses: Range<u64>) -> io::Result<()> {
        let Some(in_core) = self.offset_of(addresses.start) else { return Ok(()) };
        let in_file = mapping.offset.saturating_add(addresses.start - mapping.range.start);
        let mut buffer: Vec<u8> = Vec::new();
        let end = in_file.saturating_add(addresses.end - addresses.start);
        for data in resident::in_file(file, in_file..end) {
            for offset in data.clone().step_by(MAX_RUN) {
                buffer.resize(MAX_RUN.min((data.end - offset) as usize), 0);
                let read = file.read_at(&mut buffer, offset)?;
                write_sparse(self.file, &buffer[..read], in_core + (offset - in_file))?;
            }
        }
        Ok(())
    }

    fn copy_pages(&self, source: &Source, ranges: &[Range<u64>], expiry: &Expiry) -> io::Result<()> {
        let (mut start, mut run, mut result) = (0, Vec::<u8>::new(), Ok(()));
        source.scan(ranges, |address, page| {
            let Some(offset) = self.offset_of(address).filter(|_| page != [0; PAGE as usize]) else {
                return Scan::Next;
            };
            if offset != start + run.len() as u64 || run.len() == MAX_RUN {
                result = self.file.write_all_at(&run, start);
                run.clear();
                start = offset;
            }
            run.extend(page);
            Scan::next_unless(result.is_err() || expiry.has_passed())
        });
        result.and_then(|()| self.file.write_all_at(&run, start))
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        holding(&self.stored, |stored| &stored.range, address)
            .map(|stored| stored.offset + (address - stored.range.start))
    }

    /// Sets the word at `address` to zero in the core file. The process's memory is not changed.
    pub fn clear_word(&self, address: u64) -> io::Result<()> {
        self.offset_of(address).map_or(Ok(()), |offset| self.file.write_all_at(&[0; 8], offset))
    }

    /// Completes the core: adds `threads`, numbered from [`format::FIRST_CONTINUATION`], and the note with the `survey`,
    /// and writes the headers.
    pub fn finish(&self, threads: &[Registers], survey: &[u8]) -> io::Result<()> {
        let mut last = self.without_contents(self.headers.clone());
        let mut notes: Vec<u8> = Vec::new();
        for (tid, registers) in (format::FIRST_CONTINUATION..).zip(threads) {
            let status = format::write_status(tid, &UserRegisters::from_walk(registers));
            add_note(&mut notes, KERNEL, format::STATUS, &status);
        }
        add_note(&mut notes, format::OURS, format::SURVEY, survey);
        last.add_notes(&notes)?;
        self.file.set_len(last.end)?;
        let count = last.headers.len() as u64 / PROGRAM_HEADER_SIZE;
        self.file.write_all_at(&[file_header(count), last.headers].concat(), 0)
    }

    fn add_notes(&mut self, notes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(notes, self.end)?;
        self.add_header(None, notes.len() as u64);
        Ok(())
    }

    /// Adds a program header for the core's next `size` bytes. They hold the start of `mapping`, or notes if that is `None`.
    fn add_header(&mut self, mapping: Option<&Mapping>, size: u64) {
        let (kind, flags, Range { start, end }, alignment) = match mapping {
            Some(mapping) => {
                let flags = [(mapping.readable, PF_R), (mapping.writable, PF_W), (mapping.executable, PF_X)];
                let flags = flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag.0).sum();
                (PT_LOAD, flags, mapping.range.clone(), PAGE)
            }
            None => (PT_NOTE, 0, 0..0, 4),
        };
        let words =
            [u64::from(kind.0) | u64::from(flags) << 32, self.end, start, 0, size, end - start, alignment];
        self.headers.extend(words.into_iter().flat_map(u64::to_le_bytes));
        if mapping.is_some() && size > 0 {
            self.stored.push(Stored { range: start..start + size, offset: self.end });
        }
        self.end += size;
    }
}

fn process_notes(
    process: &Process,
    tid: u32,
    threads: &[PausedThread],
    usage: &[Usage],
) -> io::Result<Vec<u8>> {
    let mut arguments = fs::read(format!("/proc/{tid}/cmdline"))?;
    arguments.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    let files: Vec<&Mapping> =
        usage.iter().map(|usage| &usage.mapping).filter(|mapping| mapping.inode != 0).collect();
    let names =
        threads.iter().filter_map(|thread| Some((thread.tid, procfs::thread_name(process.pid, thread.tid)?)));
    let extras = Extras { now: procfs::monotonic_clock(tid), thread_names: names.collect() };

    let mut notes: Vec<u8> = Vec::new();
    let summary = format::write_process(process.pid, &process.name, arguments.trim_ascii());
    add_note(&mut notes, KERNEL, format::PROCESS, &summary);
    add_note(&mut notes, KERNEL, format::AUXILIARY_VECTOR, &fs::read(format!("/proc/{tid}/auxv"))?);
    add_note(&mut notes, KERNEL, format::FILES, &format::write_files(&files));
    add_note(&mut notes, format::OURS, format::EXTRAS, &extras.write());
    Ok(notes)
}

/// The notes that hold a thread's registers. For a thread that was read asleep, registers not in `top` are zero.
fn thread_notes(thread: &PausedThread, top: Option<Registers>) -> Vec<u8> {
    let (registers, float) = match (&thread.state, top) {
        (ThreadState::Stopped(all), _) => **all,
        (_, Some(top)) => {
            (UserRegisters::from_walk(&top).in_call(thread.call().map_or(-1, |call| call.number)), None)
        }
        (_, None) => return Vec::new(),
    };
    let mut notes: Vec<u8> = Vec::new();
    add_note(&mut notes, KERNEL, format::STATUS, &format::write_status(thread.tid, &registers));
    if let Some(float) = float {
        add_note(&mut notes, KERNEL, format::FLOAT_REGISTERS, &float);
    }
    notes
}

/// The ELF header, and the section header that holds a segment count too large for the ELF header.
fn file_header(segments: u64) -> Vec<u8> {
    let short_count = segments.min(u16::MAX.into()) as u16;
    let has_section = short_count == u16::MAX;
    let mut header = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    header.extend([ET_CORE.0, EM_X86_64.0, 1, 0].into_iter().flat_map(u16::to_le_bytes));
    let section_headers = HEADER_SIZE * u64::from(has_section);
    header.extend([0, PROGRAM_HEADERS, section_headers].into_iter().flat_map(u64::to_le_bytes));
    let (header_size, entry_size) = (HEADER_SIZE as u16, PROGRAM_HEADER_SIZE as u16);
    let sizes = [header_size, entry_size, short_count, header_size, has_section.into(), 0];
    header.extend([0, 0].into_iter().chain(sizes).flat_map(u16::to_le_bytes));
    header.extend([0, 0, 0, 0, 1, segments << 32, 0, 0].into_iter().flat_map(u64::to_le_bytes));
    header
}
