//! Where a target's memory comes from: a live process, a copy of one, or a core file.

use std::ffi::OsStr;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use super::copy::MemoryCopy;
use super::core::Core;
use super::{procfs, resident};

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
    /// Zero if no file is mapped. In a core it only tells the files apart.
    pub inode: u64,
    /// No path leads to that file any more.
    pub deleted: bool,
    /// A name in brackets or nothing, if no file is mapped.
    pub path: PathBuf,
}

impl Mapping {
    pub const DELETED: &[u8] = b" (deleted)";

    /// Sets `path` and `deleted` from the kernel's text for them.
    pub fn with_path(self, text: &[u8]) -> Self {
        let path = text.strip_suffix(Self::DELETED);
        Self { deleted: path.is_some(), path: OsStr::from_bytes(path.unwrap_or(text)).into(), ..self }
    }

    /// Whether it can hold a program's variables, heap or stacks.
    pub fn is_data(&self) -> bool {
        self.readable && self.writable && !self.shared
    }

    /// Whether it is writable, shared, and of no device and no file on a disk.
    pub fn is_shared_memory(&self) -> bool {
        const NAMES: [&str; 5] = ["/dev/zero", "/dev/shm/", "/memfd:", "/SYSV", "[anon_shmem:"];
        let path = self.path.as_os_str().as_bytes();
        self.readable
            && self.writable
            && self.shared
            && NAMES.iter().any(|it| path.starts_with(it.as_bytes()))
    }
}

/// The mappings that are searched for fibers: all private data, and as much shared memory as a pool of stacks may be.
/// Also gives the size of the shared memory that is left out.
pub(crate) fn searched_mappings(mappings: &[Mapping]) -> (Vec<&Mapping>, u64) {
    /// More is likely to be a database's buffers.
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

/// How a scan goes on after a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scan {
    Next,
    /// To the page that holds this address, unless that has been shown already.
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

#[derive(Clone)]
pub(crate) enum Source {
    /// Read through this thread.
    Live(u32),
    Copy(Arc<MemoryCopy>),
    Core(Arc<Core>),
}

impl Default for Source {
    /// Nothing can be read from it.
    fn default() -> Self {
        Self::Live(0)
    }
}

impl Source {
    pub fn tid(&self) -> Option<u32> {
        match self {
            Self::Live(tid) => Some(*tid),
            Self::Copy(copy) => Some(copy.tid),
            Self::Core(_) => None,
        }
    }

    /// By address.
    pub fn mappings(&self) -> io::Result<Vec<Mapping>> {
        match self {
            Self::Live(tid) => procfs::mappings(*tid),
            Self::Copy(copy) => Ok(copy.mappings.clone()),
            Self::Core(core) => Ok(core.mappings.clone()),
        }
    }

    /// Fills `buffer` from `address`, or fails.
    pub fn read(&self, address: u64, buffer: &mut [u8]) -> Option<()> {
        let range = address..address.checked_add(buffer.len() as u64)?;
        (self.read_ranges(&[range], buffer) == buffer.len()).then_some(())
    }

    /// Reads up to [`BATCH`] ranges, end to end, as far as the first byte that cannot be read.
    pub fn read_ranges(&self, ranges: &[Range<u64>], buffer: &mut [u8]) -> usize {
        match self {
            Self::Live(tid) => read_process(*tid, ranges, buffer).unwrap_or(0),
            Self::Copy(copy) => copy.read_ranges(ranges, buffer),
            Self::Core(core) => core.read_ranges(ranges, buffer),
        }
    }

    /// The parts of `ranges` that may hold more than zeroes. Both are whole pages, by address.
    ///
    /// Reading the others would be slow, and would make a live process grow page tables.
    pub fn resident(&self, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        match self {
            Self::Live(tid) => resident::in_process(*tid, ranges),
            Self::Copy(copy) => copy.resident(ranges),
            Self::Core(core) => core.resident(ranges),
        }
    }

    /// The page at `address`, unless reading it would bring it into memory.
    pub fn resident_page(&self, address: u64) -> Option<[u8; PAGE as usize]> {
        let mut page = [0; PAGE as usize];
        self.resident(&[address..address.checked_add(PAGE)?]).first()?;
        self.read(address, &mut page).map(|()| page)
    }

    /// Shows `visit` each readable page of `ranges`, which are whole pages by address.
    pub fn scan(&self, ranges: &[Range<u64>], mut visit: impl FnMut(u64, &[u8]) -> Scan) {
        const MAX_READ: u64 = 64 * PAGE;
        let (mut left, mut next, mut size) = (ranges, 0, PAGE);
        let (mut batch, mut buffer) = (Vec::<Range<u64>>::new(), Vec::<u8>::new());
        loop {
            left = &left[left.partition_point(|range| range.end <= next)..];
            let mut room = size;
            batch.clear();
            batch.extend(left.iter().map_while(|range| {
                let start = range.start.max(next);
                let len = range.end.checked_sub(start)?.min(room);
                room -= len;
                (len > 0).then(|| start..start + len)
            }));
            let Some(end) = batch.last().map(|last| last.end) else { return };
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = self.read_ranges(&batch, &mut buffer);
            let mut pages = buffer[..read].chunks_exact(PAGE as usize);
            for address in batch.iter().flat_map(|range| range.clone().step_by(PAGE as usize)) {
                let after = address.saturating_add(PAGE);
                match pages.next() {
                    Some(page) if address >= next => next = visit(address, page).next_page(address),
                    Some(_) => {}
                    None => {
                        next = next.max(after);
                        break;
                    }
                }
            }
            // Read further ahead only for as long as what was read gets used.
            size = if next > end { PAGE } else { (size * 2).min(MAX_READ) };
        }
    }
}

/// The words of a page that [`Source::scan`] shows, with their addresses.
pub(crate) fn words(address: u64, page: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    page.as_chunks()
        .0
        .iter()
        .enumerate()
        .map(move |(index, &word)| (address + 8 * index as u64, u64::from_le_bytes(word)))
}

/// The word at `offset`, or zero past the end.
pub(crate) fn word_at(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u64::from_le_bytes(word))
}

/// The one of `ranges`, which are in order, that holds `address`.
pub(crate) fn holding<T>(items: &[T], range: impl Fn(&T) -> &Range<u64>, address: u64) -> Option<&T> {
    items
        .get(items.partition_point(|item| range(item).end <= address))
        .filter(|item| range(item).start <= address)
}

pub(super) fn read_process(tid: u32, ranges: &[Range<u64>], buffer: &mut [u8]) -> io::Result<usize> {
    let remote = |range: &Range<u64>| RemoteIoVec {
        base: range.start as usize,
        len: (range.end - range.start) as usize,
    };
    let remote: Vec<RemoteIoVec> = ranges.iter().map(remote).collect();
    Ok(process_vm_readv(Pid::from_raw(tid.cast_signed()), &mut [IoSliceMut::new(buffer)], &remote)?)
}
