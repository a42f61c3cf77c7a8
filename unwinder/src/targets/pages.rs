//! Pages and mappings of a target's memory, and the system call that reads them. `source.rs` re-exports this module.

use std::arch::x86_64::__m256i;
use std::ffi::OsStr;
use std::io::{self, IoSliceMut};
use std::ops::{Deref, Range};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

/// The name of the mapping of the vDSO, the library that the kernel maps into each process.
pub(crate) const VDSO: &str = "[vdso]";
pub(crate) const PAGE: u64 = 4096;
/// The most ranges that one system call takes.
pub(crate) const BATCH: usize = 1024;

/// One run of pages with the same origin and permissions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub range: Range<u64>,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    pub shared: bool,
    pub offset: u64,
    /// Zero if no file is mapped. In a core the number is made up, and only tells the files apart.
    pub inode: u64,
    /// No path leads to the mapped file any more.
    pub deleted: bool,
    /// The path of the mapped file. If no file is mapped, a name in brackets, or empty.
    pub path: PathBuf,
}

impl Mapping {
    pub const MAIN_STACK: &str = "[stack]";

    pub fn is_main_stack(&self) -> bool {
        self.path.as_os_str() == Self::MAIN_STACK
    }

    pub const DELETED: &[u8] = b" (deleted)";

    /// Sets `path` and `deleted` from the kernel's text for them.
    pub fn with_path(self, text: &[u8]) -> Self {
        let path = text.strip_suffix(Self::DELETED);
        Self { deleted: path.is_some(), path: OsStr::from_bytes(path.unwrap_or(text)).into(), ..self }
    }

    /// Whether the mapping can hold a program's variables, heap or stacks.
    pub fn is_data(&self) -> bool {
        self.readable && self.writable && !self.shared
    }

    /// Whether the mapping is writable and shared, and is backed by neither a device nor a file on a disk.
    pub fn is_shared_memory(&self) -> bool {
        const NAMES: [&str; 5] = ["/dev/zero", "/dev/shm/", "/memfd:", "/SYSV", "[anon_shmem:"];
        let path = self.path.as_os_str().as_bytes();
        let is_in_memory = NAMES.iter().any(|name| path.starts_with(name.as_bytes()));
        self.readable && self.writable && self.shared && is_in_memory
    }
}

/// The mappings that are searched for fibers: all private data, and shared memory, which may hold stacks, up to a limit.
/// Also gives the size of the shared memory that is left out.
pub(crate) fn searched_mappings(mappings: &[Mapping]) -> (Vec<&Mapping>, u64) {
    /// The most shared memory that is searched, in all. More than this is likely to be a database's buffers, not stacks.
    const MAX_SHARED: u64 = 256 << 20;
    let (mut searched, mut room, mut left_out) = (Vec::<&Mapping>::new(), MAX_SHARED, 0);
    for mapping in mappings.iter().filter(|it| it.is_data() || it.is_shared_memory()) {
        let shared_size = if mapping.shared { mapping.range.end - mapping.range.start } else { 0 };
        if shared_size <= room {
            room -= shared_size;
            searched.push(mapping);
        } else {
            left_out = shared_size.saturating_add(left_out);
        }
    }
    (searched, left_out)
}

/// Room to read pages into, which only grows. It is aligned, since some processors take several times as long to copy a page to
/// an address that is a few bytes past a page's start, which is where `malloc` puts a large buffer.
#[derive(Default)]
pub(crate) struct Buffer(Vec<__m256i>);

impl Buffer {
    pub const ALIGNMENT: usize = align_of::<__m256i>();

    /// The bytes at `offsets`, which are added if need be.
    pub fn room(&mut self, offsets: Range<usize>) -> &mut [u8] {
        self.0.resize(self.0.len().max(offsets.end.div_ceil(Self::ALIGNMENT)), bytemuck::Zeroable::zeroed());
        &mut bytemuck::cast_slice_mut(&mut self.0)[offsets]
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

/// How a scan goes on after a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scan {
    Next,
    /// Skip forwards to the page that holds this address. Acts as `Next` if the address is in or before the current page.
    SkipTo(u64),
    Stop,
}

impl Scan {
    pub fn next_unless(is_done: bool) -> Self {
        if is_done { Self::Stop } else { Self::Next }
    }

    /// The lowest address that is wanted after the page at `address`.
    pub fn next_page(self, address: u64) -> u64 {
        match self {
            Self::Next => address.saturating_add(PAGE),
            Self::SkipTo(wanted) => (wanted & !(PAGE - 1)).max(address.saturating_add(PAGE)),
            Self::Stop => u64::MAX,
        }
    }
}

/// The words of a page that a scan visits, with their addresses.
pub(crate) fn words(address: u64, page: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let words = page.as_chunks().0.iter().enumerate();
    words.map(move |(index, &word)| (address + 8 * index as u64, u64::from_le_bytes(word)))
}

/// The word at `offset`, or zero past the end.
pub(crate) fn word_at(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u64::from_le_bytes(word))
}

/// The item whose range holds `address`. `items` must be sorted by address.
pub(crate) fn holding<T>(items: &[T], range: impl Fn(&T) -> &Range<u64>, address: u64) -> Option<&T> {
    let index = items.partition_point(|item| range(item).end <= address);
    items.get(index).filter(|item| range(item).start <= address)
}

pub(super) fn len(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// Reads `ranges` end to end, by calling `read_some` for the rest of each range until a call reads nothing.
/// Returns the bytes read.
pub(super) fn read_in_parts(
    ranges: &[Range<u64>],
    buffer: &mut [u8],
    read_some: impl Fn(Range<u64>, &mut [u8]) -> Option<usize>,
) -> usize {
    let mut done = 0;
    for range in ranges {
        let mut at = range.start;
        while at < range.end {
            let Some(read @ 1..) = read_some(at..range.end, &mut buffer[done..]) else { return done };
            (at, done) = (at + read as u64, done + read);
        }
    }
    done
}

pub(crate) fn read_process(tid: u32, ranges: &[Range<u64>], buffer: &mut [u8]) -> io::Result<usize> {
    let remote = |range: &Range<u64>| RemoteIoVec { base: range.start as usize, len: len(range) };
    let remote: Vec<RemoteIoVec> = ranges.iter().map(remote).collect();
    Ok(process_vm_readv(Pid::from_raw(tid.cast_signed()), &mut [IoSliceMut::new(buffer)], &remote)?)
}
