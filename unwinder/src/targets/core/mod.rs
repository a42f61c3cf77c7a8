//! A core file, from the kernel, from gdb or from us.

pub(super) mod compressed;
mod files;
pub(crate) mod format;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object::elf::{self as constants, FileHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, ReadRef};

use self::format::{Extras, UserRegisters};
use super::pages::{Mapping, PAGE, holding, len, read_in_parts, word_at};
use super::{Error, Files, resident};
use crate::elf::{self, Elf};

const MAX_NOTES: u64 = 1 << 30;
const MAX_SEGMENTS: u32 = 1 << 22;

/// A range of addresses whose contents the core has, and the offset of the contents in the core.
pub(super) struct Stored {
    pub range: Range<u64>,
    pub offset: u64,
}

pub(crate) struct Thread {
    pub tid: u32,
    pub name: Option<String>,
    pub registers: UserRegisters,
}

/// The signal that a process died of.
#[derive(Clone, Copy)]
pub(crate) struct Death {
    pub signal: i32,
    pub tid: u32,
    pub address: Option<u64>,
}

pub(crate) struct Core {
    file: File,
    len: u64,
    written_at: Option<SystemTime>,
    /// The ranges that the core has, sorted by address.
    stored: Vec<Stored>,
    /// The mappings, sorted by address. Each `inode` is an index into `files`, counted from 1.
    pub mappings: Vec<Mapping>,
    files: Vec<Option<Arc<Elf>>>,
    pub pid: u32,
    pub name: String,
    pub threads: Vec<Thread>,
    /// What the process's `CLOCK_MONOTONIC` read when the core was written. Only our own cores record this.
    pub now: Option<Duration>,
    /// The contents of our note of type [`format::SURVEY`].
    pub survey: Option<Vec<u8>>,
    pub death: Option<Death>,
    pub is_from_gdb: bool,
    pub is_truncated: bool,
    pub warnings: Vec<String>,
}

/// What the notes say of the address space.
#[derive(Default)]
struct Layout {
    files: Vec<Mapping>,
    /// Addresses in the executable: its entry point, and its program headers.
    executable: Vec<u64>,
    vdso: Option<u64>,
    /// An address in the main thread's stack.
    in_stack: Option<u64>,
}

impl Core {
    pub fn open(path: &Path, files: &Files) -> Result<Self, Error> {
        let fail = |cause: String| Error::Core { path: path.into(), cause };
        let metadata = path.metadata().map_err(|cause| fail(cause.to_string()))?;
        if !metadata.is_file() {
            return Err(fail("it is not a regular file".into()));
        }
        let file = File::open(path).map_err(|cause| fail(cause.to_string()))?;
        let (file, is_damaged) = match compressed::unpack(&file).transpose().map_err(fail)? {
            Some(unpacked) => (unpacked.file, unpacked.is_damaged),
            None => (file, false),
        };
        let len = file.metadata().map_err(|cause| fail(cause.to_string()))?.len();
        let damage = is_damaged.then(|| "the core's compression is damaged or cut short, so stacks may be missing or wrong; copy it again".into());
        let headers = ReadCache::new(file.try_clone().map_err(|cause| fail(cause.to_string()))?);
        let mut core = Self {
            file,
            len,
            written_at: metadata.modified().ok(),
            stored: Vec::new(),
            mappings: Vec::new(),
            files: Vec::new(),
            pid: 0,
            name: String::new(),
            threads: Vec::new(),
            now: None,
            survey: None,
            death: None,
            is_from_gdb: false,
            is_truncated: false,
            warnings: Vec::from_iter(damage),
        };
        let layout = core.read_headers(&headers).map_err(fail)?;
        core.add_files(layout, files)?;
        Ok(core)
    }

    fn read_headers<'a>(&mut self, data: impl ReadRef<'a>) -> Result<Layout, String> {
        let damaged = |error: object::Error| format!("its headers are damaged or cut short ({error})");
        elf::check_identity(data.read_bytes_at(0, 20).unwrap_or_default())
            .map_err(|cause| cause.to_string())?;
        let header = FileHeader64::<LE>::parse(data).map_err(damaged)?;
        if header.e_type(LE) != constants::ET_CORE {
            return Err("it is a program or a library".into());
        }
        // A count too large for `e_phnum` is kept at the end of the file. If that is cut off, use the field's maximum.
        let count = header.phnum(LE, data).unwrap_or(u16::MAX.into());
        let segments: &[constants::ProgramHeader64<LE>] = data
            .read_slice_at(header.e_phoff(LE), count.min(MAX_SEGMENTS) as usize)
            .map_err(|()| "its headers are damaged or cut short")?;

        let (mut layout, mut extras, mut whole_len, mut room) = (Layout::default(), None, 0_u64, MAX_NOTES);
        for segment in segments {
            let (offset, size) = segment.file_range(LE);
            if size > 0 {
                whole_len = whole_len.max(offset.saturating_add(size));
            }
            match segment.p_type(LE) {
                constants::PT_LOAD => self.add_segment(segment),
                constants::PT_NOTE => {
                    let size = size.min(self.len.saturating_sub(offset)).min(room);
                    room -= size;
                    let notes = data.read_bytes_at(offset, size).unwrap_or_default();
                    self.read_notes(notes, &mut layout, &mut extras)?;
                }
                _ => {}
            }
        }
        self.stored.sort_by_key(|stored| stored.range.start);
        self.stored.dedup_by(|later, earlier| later.range.start < earlier.range.end);
        self.is_truncated = whole_len > self.len;
        if self.is_truncated {
            self.warnings.push(format!(
                "the core is truncated: it has {} of {whole_len} bytes, so stacks may be missing or cut short, and no leak is marked; \
                 check `ulimit -c` and the free space where it was written",
                self.len
            ));
        }
        if count > MAX_SEGMENTS || room == 0 {
            self.warnings.push(format!(
                "the core has more than {MAX_SEGMENTS} segments or {} GiB of notes, and the rest is left out; it is probably damaged",
                MAX_NOTES >> 30
            ));
        }
        // When gdb dumps a live process, the core names the signal that gdb stopped it with. The process did not die of that.
        let is_gdbs_trap = |signal: i32| self.is_from_gdb && signal == libc::SIGTRAP;
        self.death.take_if(|death| !dumps_core(death.signal) || is_gdbs_trap(death.signal));
        let is_ours = extras.is_some();
        let Extras { now, mut thread_names } = extras.unwrap_or_default();
        self.now = now;
        self.threads.retain(|thread| !is_ours || thread.tid < format::FIRST_CONTINUATION);
        thread_names.push((self.pid, self.name.clone()));
        let names: foldhash::HashMap<u32, String> = thread_names.into_iter().collect();
        self.threads.iter_mut().for_each(|thread| thread.name = names.get(&thread.tid).cloned());
        Ok(layout)
    }

    fn add_segment(&mut self, segment: &constants::ProgramHeader64<LE>) {
        let (start, flags) = (segment.p_vaddr(LE), segment.p_flags(LE));
        let (offset, size) = segment.file_range(LE);
        let Some(end) = start.checked_add(segment.p_memsz(LE)).filter(|&end| is_pages(&(start..end))) else {
            return;
        };
        let size = size.min(end - start);
        if size > 0 && offset.checked_add(size).is_some() {
            self.stored.push(Stored { range: start..start + size, offset });
        }
        self.mappings.push(Mapping {
            range: start..end,
            readable: flags.contains(constants::PF_R),
            writable: flags.contains(constants::PF_W),
            executable: flags.contains(constants::PF_X),
            ..Mapping::default()
        });
    }

    fn read_notes(
        &mut self,
        bytes: &[u8],
        layout: &mut Layout,
        extras: &mut Option<Extras>,
    ) -> Result<(), String> {
        let notes = NoteIterator::<FileHeader64<LE>>::new(LE, 4, bytes).into_iter().flatten();
        for note in notes.map_while(Result::ok) {
            let value = note.desc();
            match (note.name(), note.n_type(LE).0) {
                (format::KERNEL, format::STATUS) => {
                    let Some((tid, registers)) = format::read_status(value) else { continue };
                    // The first status note is that of the thread that took the fatal signal.
                    if self.threads.is_empty() {
                        self.death =
                            Some(Death { signal: format::read_signal_number(value), tid, address: None });
                    }
                    self.threads.push(Thread { tid, name: None, registers });
                }
                (format::KERNEL, format::SIGNAL) if self.threads.len() == 1 => {
                    let fault = format::read_fault(value);
                    if let (Some(death), Some((signal, address))) = (&mut self.death, fault) {
                        death.address = (signal == death.signal).then_some(address);
                    }
                }
                (format::KERNEL, format::PROCESS) => (self.pid, self.name) = format::read_process(value),
                (format::KERNEL, format::FILES) => layout.files = format::read_files(value),
                (format::KERNEL, format::AUXILIARY_VECTOR) => {
                    let pairs = || value.chunks(16).map(|pair| (word_at(pair, 0), word_at(pair, 8)));
                    let find = |wanted: u64| pairs().find_map(|(key, word)| (key == wanted).then_some(word));
                    layout.executable =
                        [libc::AT_ENTRY, libc::AT_PHDR].into_iter().filter_map(find).collect();
                    (layout.vdso, layout.in_stack) = (find(libc::AT_SYSINFO_EHDR), find(libc::AT_RANDOM));
                }
                (format::OURS, format::EXTRAS) => {
                    let newer = |version: u64| {
                        format!("it has format version {version}, which needs a newer fiberscope")
                    };
                    *extras = Some(Extras::read(value).map_err(newer)?);
                }
                (format::OURS, format::SURVEY) => self.survey = Some(value.into()),
                (b"GDB", _) => self.is_from_gdb = true,
                _ => {}
            }
        }
        Ok(())
    }

    /// The module with this inode, if its file was found.
    pub fn file(&self, inode: u64) -> Option<&Arc<Elf>> {
        self.files.get(inode.checked_sub(1)? as usize)?.as_ref()
    }

    pub fn read_ranges(&self, ranges: &[Range<u64>], buffer: &mut [u8]) -> usize {
        read_in_parts(ranges, buffer, |wanted, buffer| self.read_some(wanted, buffer))
    }

    fn read_some(&self, wanted: Range<u64>, buffer: &mut [u8]) -> Option<usize> {
        let (address, wanted) = (wanted.start, len(&wanted).min(buffer.len()) as u64);
        let len_within = |range: &Range<u64>| wanted.min(range.end - address) as usize;
        if let Some(Stored { range, offset }) = holding(&self.stored, |stored| &stored.range, address) {
            let offset = offset + (address - range.start);
            return self.file.read_at(&mut buffer[..len_within(range)], offset).ok();
        }
        // A core leaves out read-only pages of files, so read those from the mapped file.
        let mapping =
            holding(&self.mappings, |mapping| &mapping.range, address).filter(|mapping| !mapping.writable)?;
        let offset = mapping.offset.checked_add(address - mapping.range.start)?;
        let rest = self.file(mapping.inode)?.bytes().get(offset as usize..).unwrap_or_default();
        let buffer = &mut buffer[..len_within(&mapping.range)];
        let in_file = rest.len().min(buffer.len());
        buffer[..in_file].copy_from_slice(&rest[..in_file]);
        // In memory, the part of a file's last page that lies past the file's end reads as zeroes.
        buffer[in_file..].fill(0);
        Some(buffer.len().min(in_file.next_multiple_of(PAGE as usize)))
    }

    /// The parts of `ranges` for which the core file holds data. Holes in a sparse core file do not count.
    pub fn resident(&self, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        let mut found: Vec<Range<u64>> = Vec::new();
        for range in ranges {
            let first = self.stored.partition_point(|stored| stored.range.end <= range.start);
            for stored in self.stored[first..].iter().take_while(|stored| stored.range.start < range.end) {
                let offset = |address: u64| stored.offset + (address - stored.range.start);
                let page = |offset: u64| stored.range.start + ((offset - stored.offset) & !(PAGE - 1));
                let offsets = offset(range.start.max(stored.range.start))
                    ..offset(range.end.min(stored.range.end)).min(self.len);
                for data in resident::in_file(&self.file, offsets) {
                    resident::add(&mut found, page(data.start)..page(data.end - 1).saturating_add(PAGE));
                }
            }
        }
        found
    }
}

fn dumps_core(number: i32) -> bool {
    use libc::*;
    matches!(
        number,
        SIGQUIT | SIGILL | SIGTRAP | SIGABRT | SIGBUS | SIGFPE | SIGSEGV | SIGXCPU | SIGXFSZ | SIGSYS
    )
}

/// Whether a process can have a mapping at `range`: whole pages, in user space.
fn is_pages(range: &Range<u64>) -> bool {
    !range.is_empty() && range.end <= 1 << 57 && (range.start | range.end).is_multiple_of(PAGE)
}
