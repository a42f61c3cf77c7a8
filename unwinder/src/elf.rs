//! One object file: its segments, its notes and its sections.

use std::borrow::Cow;
use std::fs::{File, Metadata};
use std::io;
use std::ops::{Deref, Range};
use std::sync::Arc;

use object::elf::{self, FileHeader64};
use object::read::elf::{ElfFile64, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, Object, ObjectSection};

/// A compressed section may claim any size, so a section that claims more than this limit is ignored.
const MAX_DECOMPRESSED: u64 = 4 << 30;

/// Why a file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file does not start with an ELF header.
    #[error("not an ELF file")]
    NotElf,
    /// The file is for another processor, or is 32-bit.
    #[error("not built for x86-64")]
    NotX86_64,
    /// The file's headers cannot be parsed.
    #[error("damaged ELF file: {0}")]
    Damaged(String),
}

impl Error {
    fn damaged(error: object::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

/// A reference-counted slice of a mapped file or of a buffer.
#[derive(Clone)]
pub(crate) struct Bytes {
    owner: Arc<dyn AsRef<[u8]> + Send + Sync>,
    range: Range<usize>,
}

impl Bytes {
    pub fn new(owner: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self { range: 0..owner.as_ref().len(), owner: Arc::new(owner) }
    }

    /// Turns `part` into `Bytes` that share the storage of `self`. `part` must be a slice of `self`, or empty.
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

/// A run of a file's contents, with the address that the file gives it, before the load bias is added.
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

/// An x86-64 executable or shared object. Its addresses are those in the file, before the load bias is added.
pub struct Elf {
    bytes: Bytes,
    segments: Vec<Segment>,
    notes: Vec<Note>,
    eh_frame_hdr: Option<Section>,
    /// The metadata of the mapped file. `None` for an image that came from memory.
    #[cfg_attr(not(feature = "inspect"), allow(dead_code))]
    pub(crate) metadata: Option<Metadata>,
}

impl Elf {
    /// Maps a file. As with a running program's file, nothing may truncate the file while it is mapped.
    pub fn open(file: &File) -> Result<Self, Error> {
        // SAFETY: the mapping is only read, and every offset from it is checked where it is used.
        let map = unsafe { memmap2::Mmap::map(file) }?;
        #[cfg(feature = "inspect")]
        let map = crate::truncation::Listed::new(map);
        let bytes = Bytes::new(map);
        Ok(Self { metadata: file.metadata().ok(), ..Self::parse(bytes)? })
    }

    /// Parses an image that was copied from memory, such as the vDSO.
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
                    let Ok(Some(in_segment)) = segment.notes(LE, data) else { continue };
                    for note in in_segment.map_while(Result::ok) {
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

    /// The load bias: what to add to the file's addresses to get the process's. `mapping` is the address range
    /// of one executable mapping of the file, and `offset` is that mapping's offset in the file.
    pub fn bias(&self, mapping: Range<u64>, offset: u64) -> Option<u64> {
        let end = offset.checked_add(mapping.end.checked_sub(mapping.start)?)?;
        let mapped = |segment: &&Segment| {
            segment.offset < end && offset < segment.offset.saturating_add(segment.file_size)
        };
        let segment = self.segments.iter().filter(|segment| segment.executable).find(mapped)?;
        Some(mapping.start.wrapping_sub(offset).wrapping_add(segment.offset).wrapping_sub(segment.address))
    }

    /// The contents of each note with this name and type, among the notes that the program headers list.
    pub(crate) fn notes(&self, name: &'static [u8], kind: u32) -> impl Iterator<Item = &Section> {
        self.notes.iter().filter(move |note| note.name == name && note.kind == kind).map(|note| &note.value)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn eh_frame_hdr(&self) -> Option<&Section> {
        self.eh_frame_hdr.as_ref()
    }

    /// The file's bytes from `address` to the end of the segment that contains `address`.
    pub(crate) fn loaded_from(&self, address: u64) -> Option<Section> {
        self.segments.iter().find_map(|segment| {
            let skip = address.checked_sub(segment.address).filter(|&skip| skip < segment.file_size)?;
            let range = segment.offset.checked_add(skip)? as usize
                ..segment.offset.checked_add(segment.file_size)? as usize;
            Some(Section { address, bytes: self.bytes.share(self.bytes.get(range)?) })
        })
    }

    /// The file as the `object` crate parses it, for sections and symbols. A file need not have either.
    pub(crate) fn object(&self) -> Option<ElfFile64<'_, LE>> {
        ElfFile64::parse(self.bytes()).ok()
    }

    /// The named section, decompressed. `None` if the section is missing, empty or unreadable.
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

/// A file's block of thread-locals. In an executable, the block ends at the thread pointer.
#[cfg(feature = "inspect")]
pub(crate) struct ThreadLocals {
    pub size: u64,
    /// What the block starts with in a new thread. The rest is zeroes.
    pub initial: Bytes,
}

#[cfg(feature = "inspect")]
impl Elf {
    /// The build id. Sections are searched too, since the shared debug file that dwz makes has no segments.
    pub(crate) fn any_build_id(&self) -> Option<&[u8]> {
        self.build_id().or_else(|| self.object()?.build_id().ok()?)
    }

    pub(crate) fn has_build_id(&self, id: &[u8]) -> bool {
        self.any_build_id() == Some(id)
    }

    /// Whether the file is linked and contains its code. False for a `.o` file or a separate debug file.
    pub(crate) fn has_code(&self) -> bool {
        let object = self.object();
        let text = object.as_ref().and_then(|object| object.section_by_name(".text"));
        let text_is_left_out = text.is_some_and(|text| text.file_range().is_none());
        self.segments.iter().any(|segment| segment.executable) && !text_is_left_out
    }

    pub(crate) fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// The address of the entry point.
    pub(crate) fn entry(&self) -> u64 {
        FileHeader64::<LE>::parse(self.bytes()).map_or(0, |header| header.e_entry(LE))
    }

    /// Whether the file is a shared library: position-independent, and with no `.interp` section.
    pub(crate) fn is_library(&self) -> bool {
        FileHeader64::<LE>::parse(self.bytes()).is_ok_and(|header| header.e_type(LE) == elf::ET_DYN)
            && self.section(".interp").is_none()
    }

    /// Whether the file has section headers. False for an image that was rebuilt from a process's memory.
    pub(crate) fn has_sections(&self) -> bool {
        FileHeader64::<LE>::parse(self.bytes()).is_ok_and(|header| header.e_shoff(LE) != 0)
    }

    /// A cheap fingerprint by which to recognise the same file again. Files that differ can have the same one.
    ///
    /// Hashes the first and last 4 KiB, which hold the build id and the sizes of all parts. Two builds with no build
    /// id can match there, so their inode and modification time are hashed too, or every byte if there is no metadata.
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

    /// Drops the file's pages from our resident memory. The pages stay in the kernel's page cache.
    pub(crate) fn release_pages(&self) {
        if self.metadata.is_some() {
            let start = self.bytes.as_ptr().cast_mut().cast();
            // SAFETY: these bytes are a whole shared mapping of a file, so they read the same afterwards.
            unsafe { libc::madvise(start, self.bytes.len(), libc::MADV_DONTNEED) };
        }
    }

    /// The load bias, given that the file's ELF header is loaded at `start`.
    pub(crate) fn bias_from_header(&self, start: u64) -> Option<u64> {
        self.segments.first().map(|first| start.wrapping_sub(first.address.wrapping_sub(first.offset)))
    }

    /// The addresses at which `needle` occurs in the segments that are `wanted`.
    pub(crate) fn search(&self, needle: &[u8], wanted: fn(&Segment) -> bool) -> impl Iterator<Item = u64> {
        self.segments.iter().filter(move |segment| wanted(segment)).flat_map(move |segment| {
            let rest = self.bytes.get(segment.offset as usize..).unwrap_or_default();
            let contents = &rest[..rest.len().min(segment.file_size as usize)];
            memchr::memmem::find_iter(contents, needle).map(|at| segment.address.wrapping_add(at as u64))
        })
    }

    /// Each dynamic relocation, as `[r_offset, r_info, r_addend]`. `r_info` holds the symbol and the type.
    pub(crate) fn relocations(&self) -> impl Iterator<Item = [u64; 3]> {
        let sections = [".rela.plt", ".rela.dyn", ".rela"].into_iter().filter_map(|name| self.section(name));
        sections.flat_map(|Section { bytes, .. }| {
            (0..bytes.len() / 24)
                .map(move |index| bytes.as_chunks().0.as_chunks().0[index].map(u64::from_le_bytes))
        })
    }

    pub(crate) fn thread_locals(&self) -> Option<ThreadLocals> {
        const MAX_SIZE: u64 = 1 << 20;
        let object = self.object()?;
        let block = object.elf_program_headers().iter().find(|segment| segment.p_type(LE) == elf::PT_TLS)?;
        let size = block.p_memsz(LE).checked_next_multiple_of(block.p_align(LE).max(1))?;
        let initial = block.data(LE, self.bytes()).ok().filter(|_| size <= MAX_SIZE)?;
        Some(ThreadLocals { size, initial: self.bytes.share(initial) })
    }

    /// The file's pointers to itself, from its relative relocations: maps where each is stored to where it points.
    /// Neither address includes the load bias.
    pub(crate) fn own_pointers(&self) -> foldhash::HashMap<u64, u64> {
        let relative = self.relocations().filter(|&[_, info, _]| info as u32 == elf::R_X86_64_RELATIVE.0);
        relative.map(|[address, _, value]| (address, value)).collect()
    }
}

#[cfg(feature = "inspect")]
pub(crate) fn hex(build_id: &[u8]) -> String {
    build_id.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Checks that a file is ELF for x86-64, going by its first 20 bytes.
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
