//! Writes a core of a stopped process, to which threads can be added once it runs again.
//!
//! ```text
//! | ELF header | section header | program headers | notes | memory, sparse | notes of added threads |
//! ```

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use object::elf::{EM_X86_64, ET_CORE, PF_R, PF_W, PF_X, PT_LOAD, PT_NOTE};

use super::Stored;
use super::format::{self, Extras, KERNEL, UserRegisters, add_note};
use crate::symbols::open_regular;
use crate::target::modules::VDSO;
use crate::target::pause::PausedThread;
use crate::target::procfs::{self, Usage};
use crate::target::source::{Mapping, PAGE, Source, holding};
use crate::target::{Process, ptrace, resident};
use crate::walk::Registers;

const HEADER_SIZE: u64 = 64;
const PROGRAM_HEADERS: u64 = 2 * HEADER_SIZE;
const PROGRAM_HEADER_SIZE: u64 = 56;

pub(crate) struct Writer<'a> {
    file: &'a File,
    stored: Vec<Stored>,
    /// The program headers so far.
    headers: Vec<u8>,
    end: u64,
}

impl<'a> Writer<'a> {
    /// Copies the memory and the threads. Call it on the tracer's thread.
    pub fn copy(file: &'a File, process: &Process, threads: &[PausedThread]) -> io::Result<Self> {
        let tid = threads.first().map_or(process.pid, |thread| thread.tid);
        let (source, mut usage) = (Source::Live(tid), procfs::usage(tid)?);
        usage.retain(|usage| usage.mapping.range.start.cast_signed() >= 0);
        let notes = notes(process, tid, threads, &usage)?;
        let end = PROGRAM_HEADERS + PROGRAM_HEADER_SIZE * (usage.len() as u64 + 2);
        let mut writer = Self { file, stored: Vec::new(), headers: Vec::new(), end };
        writer.add_notes(&notes)?;

        let (mut whole, mut if_resident) = (Vec::<Range<u64>>::new(), Vec::<Range<u64>>::new());
        writer.end = writer.end.next_multiple_of(PAGE);
        for usage in &usage {
            let (mapping, mut kept) = (&usage.mapping, worth_keeping(usage));
            if mapping.shared && !kept.is_empty() {
                match shared_pages(tid, mapping) {
                    Some(pages) => whole.extend(pages),
                    None => kept.end = kept.start,
                }
            } else if !kept.is_empty() {
                let is_anonymous = mapping.inode == 0 && mapping.path != Path::new(VDSO);
                if is_anonymous { &mut if_resident } else { &mut whole }.push(kept.clone());
            }
            writer.add_header(Some(mapping), kept.end - kept.start);
        }
        writer.copy_pages(&source, &whole)?;
        writer.copy_pages(&source, &source.resident(&if_resident))?;
        Ok(writer)
    }

    fn copy_pages(&self, source: &Source, ranges: &[Range<u64>]) -> io::Result<()> {
        const MAX_RUN: usize = 1 << 20;
        let (mut start, mut run, mut result) = (0, Vec::<u8>::new(), Ok(()));
        source.scan(ranges, |address, page| {
            let Some(offset) = self.offset_of(address).filter(|_| page != [0; PAGE as usize]) else {
                return 0;
            };
            if offset != start + run.len() as u64 || run.len() == MAX_RUN {
                result = self.file.write_all_at(&run, start);
                run.clear();
                start = offset;
            }
            run.extend(page);
            if result.is_ok() { 0 } else { u64::MAX }
        });
        result.and_then(|()| self.file.write_all_at(&run, start))
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        holding(&self.stored, |stored| &stored.range, address)
            .map(|stored| stored.offset + (address - stored.range.start))
    }

    /// Makes one word zero, in the core alone.
    pub fn clear_word(&self, address: u64) -> io::Result<()> {
        self.offset_of(address).map_or(Ok(()), |offset| self.file.write_all_at(&[0; 8], offset))
    }

    /// Adds threads, with ids from [`format::FIRST_CONTINUATION`], and then the headers.
    pub fn finish(&self, threads: &[Registers]) -> io::Result<()> {
        let mut last =
            Self { file: self.file, stored: Vec::new(), headers: self.headers.clone(), end: self.end };
        let mut notes: Vec<u8> = Vec::new();
        for (tid, registers) in (format::FIRST_CONTINUATION..).zip(threads) {
            add_note(
                &mut notes,
                KERNEL,
                format::STATUS,
                &format::write_status(tid, &UserRegisters::from_walk(registers)),
            );
        }
        if !notes.is_empty() {
            last.add_notes(&notes)?;
        }
        self.file.set_len(last.end)?;
        let count = last.headers.len() as u64 / PROGRAM_HEADER_SIZE;
        self.file.write_all_at(&[file_header(count), last.headers].concat(), 0)
    }

    fn add_notes(&mut self, notes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(notes, self.end)?;
        self.add_header(None, notes.len() as u64);
        Ok(())
    }

    /// Gives the next `size` bytes of the file to the start of a mapping, or to notes.
    fn add_header(&mut self, mapping: Option<&Mapping>, size: u64) {
        let (kind, flags, Range { start, end }, alignment) =
            mapping.map_or((PT_NOTE, 0, 0..0, 4), |mapping| {
                let flags = [(mapping.readable, PF_R), (mapping.writable, PF_W), (mapping.executable, PF_X)];
                (
                    PT_LOAD,
                    flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag.0).sum(),
                    mapping.range.clone(),
                    PAGE,
                )
            });
        let words =
            [u64::from(kind.0) | u64::from(flags) << 32, self.end, start, 0, size, end - start, alignment];
        self.headers.extend(words.into_iter().flat_map(u64::to_le_bytes));
        if mapping.is_some() && size > 0 {
            self.stored.push(Stored { range: start..start + size, offset: self.end });
        }
        self.end += size;
    }
}

/// As the kernel decides by default: what no file has, and the first page of a file for its build id.
fn worth_keeping(&Usage { ref mapping, has_own_pages, excluded }: &Usage) -> Range<u64> {
    let Range { start, end } = mapping.range;
    let has_file = mapping.inode != 0 && (!mapping.shared || mapping.path.is_file());
    match () {
        () if excluded || !mapping.readable => start..start,
        () if has_own_pages || !has_file => start..end,
        () if mapping.offset == 0 && !mapping.shared => start..start + PAGE,
        () => start..start,
    }
}

/// The pages of shared memory that any process has written. Reading the others would allocate them.
/// Only root may ask.
fn shared_pages(tid: u32, mapping: &Mapping) -> Option<Vec<Range<u64>>> {
    let Range { start, end } = mapping.range;
    let file = open_regular(Path::new(&format!("/proc/{tid}/map_files/{start:x}-{end:x}")))?;
    let address = |offset: u64| start + (offset - mapping.offset).next_multiple_of(PAGE);
    Some(
        resident::in_file(&file, mapping.offset..mapping.offset.checked_add(end - start)?)
            .map(|data| address(data.start)..address(data.end))
            .collect(),
    )
}

fn notes(process: &Process, tid: u32, threads: &[PausedThread], usage: &[Usage]) -> io::Result<Vec<u8>> {
    let mut arguments = fs::read(format!("/proc/{tid}/cmdline"))?;
    arguments.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    let files: Vec<&Mapping> =
        usage.iter().map(|usage| &usage.mapping).filter(|mapping| mapping.inode != 0).collect();
    let names =
        threads.iter().filter_map(|thread| Some((thread.tid, procfs::thread_name(process.pid, thread.tid)?)));
    let extras = Extras { now: procfs::monotonic_clock(tid), thread_names: names.collect() };

    let mut notes: Vec<u8> = Vec::new();
    add_note(
        &mut notes,
        KERNEL,
        format::PROCESS,
        &format::write_process(process.pid, &process.name, arguments.trim_ascii()),
    );
    add_note(&mut notes, KERNEL, format::AUXILIARY_VECTOR, &fs::read(format!("/proc/{tid}/auxv"))?);
    add_note(&mut notes, KERNEL, format::FILES, &format::write_files(&files));
    add_note(&mut notes, format::OURS, format::EXTRAS, &extras.write());
    for &PausedThread { tid, .. } in threads {
        let Some(registers) = ptrace::user_registers(tid) else { continue };
        add_note(&mut notes, KERNEL, format::STATUS, &format::write_status(tid, &registers));
        if let Some(float) = ptrace::float_registers(tid) {
            add_note(&mut notes, KERNEL, format::FLOAT_REGISTERS, &float);
        }
    }
    Ok(notes)
}

/// The ELF header, and the section header that holds a count too large for it.
fn file_header(segments: u64) -> Vec<u8> {
    let short_count = segments.min(u16::MAX.into()) as u16;
    let has_section = short_count == u16::MAX;
    let mut header = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    header.extend([ET_CORE.0, EM_X86_64.0, 1, 0].into_iter().flat_map(u16::to_le_bytes));
    header.extend(
        [0, PROGRAM_HEADERS, HEADER_SIZE * u64::from(has_section)].into_iter().flat_map(u64::to_le_bytes),
    );
    let sizes = [
        HEADER_SIZE as u16,
        PROGRAM_HEADER_SIZE as u16,
        short_count,
        HEADER_SIZE as u16,
        has_section.into(),
        0,
    ];
    header.extend([0, 0].into_iter().chain(sizes).flat_map(u16::to_le_bytes));
    header.extend([0, 0, 0, 0, 1, segments << 32, 0, 0].into_iter().flat_map(u64::to_le_bytes));
    header
}
