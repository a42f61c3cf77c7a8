//! One object file: its segments, its notes and its sections.

use std::borrow::Cow;
use std::fs::{File, Metadata};
use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;

use object::elf::{self, FileHeader64};
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, Object, ObjectSection};

/// A compressed section may claim any size, so larger ones are left out.
const MAX_DECOMPRESSED: u64 = 4 << 30;

/// Why a file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It does not start as an ELF file does.
    #[error("not an ELF file")]
    NotElf,
    /// It is for another processor, or is 32-bit.
    #[error("not built for x86-64")]
    NotX86_64,
    /// Its headers make no sense.
    #[error("damaged ELF file: {0}")]
    Damaged(String),
}

impl Error {
    fn damaged(error: object::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

/// A part of a file or a buffer, which it keeps alive.
#[derive(Clone)]
pub(crate) struct Bytes {
    owner: Arc<dyn AsRef<[u8]> + Send + Sync>,
    range: Range<usize>,
}

impl Bytes {
    pub fn new(owner: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self { range: 0..owner.as_ref().len(), owner: Arc::new(owner) }
    }

    /// `part` must be a slice of `self`, or empty.
    fn share(&self, part: &[u8]) -> Self {
        let offset = if part.is_empty() { 0 } else { part.as_ptr().addr() - self.as_ptr().addr() };
        let start = self.range.start + offset;
        Self { owner: self.owner.clone(), range: start..start + part.len() }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &(*self.owner).as_ref()[self.range.clone()]
    }
}

/// Bytes, and the address that the file gives them.
#[derive(Clone)]
pub(crate) struct Section {
    pub address: u64,
    pub bytes: Bytes,
}

/// A loaded segment.
pub(crate) struct Segment {
    pub address: u64,
    pub offset: u64,
    pub file_size: u64,
    pub executable: bool,
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    pub writable: bool,
}

struct Note {
    name: Vec<u8>,
    kind: u32,
    value: Section,
}

/// An x86-64 executable or shared object. Its addresses are those in the file, before any bias.
pub struct Elf {
    bytes: Bytes,
    segments: Vec<Segment>,
    notes: Vec<Note>,
    eh_frame_hdr: Option<Section>,
    /// Of the file that it was opened from.
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    pub(crate) metadata: Option<Metadata>,
}

impl Elf {
    /// Maps a file. Nothing may truncate it while it is in use, as for a program that runs it.
    pub fn open(file: &File) -> Result<Self, Error> {
        // SAFETY: the mapping is only read, and every offset from it is checked where it is used.
        let map = unsafe { memmap2::Mmap::map(file) }?;
        #[cfg(feature = "inspect")]
        let map = crate::truncation::Listed::new(map);
        let bytes = Bytes::new(map);
        Ok(Self { metadata: file.metadata().ok(), ..Self::parse(bytes)? })
    }

    /// Takes an image from memory, such as the vDSO.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, Error> {
        Self::parse(Bytes::new(bytes))
    }

    fn parse(bytes: Bytes) -> Result<Self, Error> {
        check_identity(&bytes)?;
        let data: &[u8] = &bytes;
        let header = FileHeader64::<LE>::parse(data).map_err(Error::damaged)?;
        let (mut segments, mut notes, mut eh_frame_hdr) = (Vec::new(), Vec::new(), None);
        for segment in header.program_headers(LE, data).map_err(Error::damaged)? {
            let (address, (offset, file_size)) = (segment.p_vaddr(LE), segment.file_range(LE));
            let contents = segment.data(LE, data).map(|part| bytes.share(part));
            match (segment.p_type(LE), contents) {
                (elf::PT_LOAD, _) => {
                    let flags = segment.p_flags(LE);
                    let (executable, writable) = (flags.contains(elf::PF_X), flags.contains(elf::PF_W));
                    segments.push(Segment { address, offset, file_size, executable, writable });
                }
                (elf::PT_GNU_EH_FRAME, Ok(bytes)) => eh_frame_hdr = Some(Section { address, bytes }),
                (elf::PT_NOTE, Ok(contents)) => {
                    for note in segment.notes(LE, data).into_iter().flatten().flatten().map_while(Result::ok)
                    {
                        let bytes = contents.share(note.desc());
                        let address = address.wrapping_add((bytes.range.start - contents.range.start) as u64);
                        let value = Section { address, bytes };
                        notes.push(Note { name: note.name().to_vec(), kind: note.n_type(LE).0, value });
                    }
                }
                _ => {}
            }
        }
        Ok(Self { bytes, segments, notes, eh_frame_hdr, metadata: None })
    }

    /// The GNU build id, if the linker wrote one.
    pub fn build_id(&self) -> Option<&[u8]> {
        self.notes(b"GNU", elf::NT_GNU_BUILD_ID.0).next().map(|note| &*note.bytes)
    }

    /// What to add to the file's addresses, given one executable mapping of it: its addresses in
    /// the process and its offset in the file.
    pub fn bias(&self, mapping: Range<u64>, offset: u64) -> Option<u64> {
        let end = offset.checked_add(mapping.end.checked_sub(mapping.start)?)?;
        let mapped = |segment: &&Segment| {
            segment.offset < end && offset < segment.offset.saturating_add(segment.file_size)
        };
        let segment = self.segments.iter().filter(|segment| segment.executable).find(mapped)?;
        Some(mapping.start.wrapping_sub(offset).wrapping_add(segment.offset).wrapping_sub(segment.address))
    }

    /// The values of the loaded notes of one kind.
    pub(crate) fn notes(&self, name: &'static [u8], kind: u32) -> impl Iterator<Item = &Section> {
        self.notes.iter().filter(move |note| note.name == name && note.kind == kind).map(|note| &note.value)
    }

    /// A file from dwz has no segments, and so has its build id only in a section.
    #[cfg(feature = "inspect")]
    pub(crate) fn has_build_id(&self, id: &[u8]) -> bool {
        self.build_id().or_else(|| self.object()?.build_id().ok()?) == Some(id)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn eh_frame_hdr(&self) -> Option<&Section> {
        self.eh_frame_hdr.as_ref()
    }

    /// Whether it has been linked, and has its code: not an object file or split-off debug information.
    #[cfg(feature = "inspect")]
    pub(crate) fn has_code(&self) -> bool {
        let text_is_left_out = self.object().is_some_and(|object| {
            object.section_by_name(".text").is_some_and(|text| text.file_range().is_none())
        });
        self.segments.iter().any(|segment| segment.executable) && !text_is_left_out
    }

    #[cfg(feature = "inspect")]
    pub(crate) fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// Where it starts if it is run.
    #[cfg(feature = "inspect")]
    pub(crate) fn entry(&self) -> u64 {
        FileHeader64::<LE>::parse(self.bytes()).map_or(0, |header| header.e_entry(LE))
    }

    /// Whether it can be loaded anywhere, and is no program.
    #[cfg(feature = "inspect")]
    pub(crate) fn is_library(&self) -> bool {
        FileHeader64::<LE>::parse(self.bytes()).is_ok_and(|header| header.e_type(LE) == elf::ET_DYN)
            && self.section(".interp").is_none()
    }

    /// False for what was taken from a process's memory.
    #[cfg(feature = "inspect")]
    pub(crate) fn has_sections(&self) -> bool {
        FileHeader64::<LE>::parse(self.bytes()).is_ok_and(|header| header.e_shoff(LE) != 0)
    }

    /// Equal only for files with the same contents.
    ///
    /// A file's ends have the build id, and the sizes of all its parts. Two builds with no build id can have
    /// the same ends, so then the inode and the time of writing count too, or else every byte.
    #[cfg(feature = "inspect")]
    pub(crate) fn identity(&self) -> u64 {
        use std::hash::BuildHasher;
        use std::os::unix::fs::MetadataExt;
        let len = self.bytes.len();
        let (compared, file) = match (self.build_id(), &self.metadata) {
            (Some(_), _) => (4096, None),
            (None, Some(file)) => (4096, Some((file.dev(), file.ino(), file.mtime(), file.mtime_nsec()))),
            (None, None) => (len, None),
        };
        let (start, end) = (&self.bytes[..len.min(compared)], &self.bytes[len.saturating_sub(compared)..]);
        foldhash::quality::FixedState::default().hash_one((len, start, end, file))
    }

    /// Takes the pages that have been read out of our memory. They stay in the kernel's cache.
    #[cfg(feature = "inspect")]
    pub(crate) fn release_pages(&self) {
        if self.metadata.is_some() {
            // SAFETY: these bytes are a whole shared mapping of a file, so they read the same afterwards.
            unsafe {
                libc::madvise(self.bytes.as_ptr().cast_mut().cast(), self.bytes.len(), libc::MADV_DONTNEED)
            };
        }
    }

    /// The bias, if the file's header is loaded at `start`.
    #[cfg(feature = "inspect")]
    pub(crate) fn bias_from_header(&self, start: u64) -> Option<u64> {
        self.segments.first().map(|first| start.wrapping_sub(first.address.wrapping_sub(first.offset)))
    }

    /// The addresses at which `needle` stands in the segments that are `wanted`.
    #[cfg(feature = "inspect")]
    pub(crate) fn search(&self, needle: &[u8], wanted: fn(&Segment) -> bool) -> impl Iterator<Item = u64> {
        self.segments.iter().filter(move |segment| wanted(segment)).flat_map(move |segment| {
            let rest = self.bytes.get(segment.offset as usize..).unwrap_or_default();
            let contents = &rest[..rest.len().min(segment.file_size as usize)];
            memchr::memmem::find_iter(contents, needle).map(|at| segment.address.wrapping_add(at as u64))
        })
    }

    /// From `address` to the end of its segment.
    pub(crate) fn loaded_from(&self, address: u64) -> Option<Section> {
        self.segments.iter().find_map(|segment| {
            let skip = address.checked_sub(segment.address).filter(|&skip| skip < segment.file_size)?;
            let range = segment.offset.checked_add(skip)? as usize
                ..segment.offset.checked_add(segment.file_size)? as usize;
            Some(Section { address, bytes: self.bytes.share(self.bytes.get(range)?) })
        })
    }

    /// The view by sections, which a file need not have.
    pub(crate) fn object(&self) -> Option<ElfFile64<'_, LE>> {
        ElfFile64::parse(self.bytes()).ok()
    }

    /// The address, the symbol and type, and the addend of each relocation that the loader applies.
    #[cfg(feature = "inspect")]
    pub(crate) fn relocations(&self) -> impl Iterator<Item = [u64; 3]> {
        let sections = [".rela.plt", ".rela.dyn", ".rela"].into_iter().filter_map(|name| self.section(name));
        sections.flat_map(|Section { bytes, .. }| {
            (0..bytes.len() / 24)
                .map(move |index| bytes.as_chunks().0.as_chunks().0[index].map(u64::from_le_bytes))
        })
    }

    /// What the loader puts at each address that is to point into this file, less the bias.
    #[cfg(feature = "inspect")]
    pub(crate) fn own_pointers(&self) -> foldhash::HashMap<u64, u64> {
        let relative = self.relocations().filter(|&[_, info, _]| info as u32 == elf::R_X86_64_RELATIVE.0);
        relative.map(|[address, _, value]| (address, value)).collect()
    }

    /// A section with contents, decompressed.
    pub(crate) fn section(&self, name: &str) -> Option<Section> {
        let object = self.object()?;
        let section = object.section_by_name(name)?;
        let stored =
            section.compressed_data().ok().filter(|data| data.uncompressed_size <= MAX_DECOMPRESSED)?;
        let bytes = match stored.decompress().ok()? {
            Cow::Borrowed(part) => self.bytes.share(part),
            Cow::Owned(buffer) => Bytes::new(buffer),
        };
        (!bytes.is_empty()).then(|| Section { address: section.address(), bytes })
    }
}

#[cfg(feature = "inspect")]
pub(crate) fn hex(build_id: &[u8]) -> String {
    build_id.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Looks at the first 20 bytes of a file.
pub(crate) fn check_identity(start: &[u8]) -> Result<(), Error> {
    const CLASS_64_LITTLE_ENDIAN: [u8; 2] = [2, 1];
    if !start.starts_with(&elf::ELFMAG) || start.len() < 20 {
        Err(Error::NotElf)
    } else if start[4..6] != CLASS_64_LITTLE_ENDIAN || start[18..20] != elf::EM_X86_64.0.to_le_bytes() {
        Err(Error::NotX86_64)
    } else {
        Ok(())
    }
}
