//! Reads the memory of a stopped target in few system calls.

use std::io::{self, IoSliceMut};
use std::ops::Range;

use foldhash::HashMap;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use crate::walk::Memory;

const PAGE: usize = 4096;
/// The most ranges that one system call takes.
pub(crate) const BATCH: usize = 1024;
const MAX_PAGES: usize = 4096;

/// Fills `buffer` from `address`, or fails.
pub(crate) fn read_exact(tid: u32, address: u64, buffer: &mut [u8]) -> io::Result<()> {
    let len = buffer.len();
    let read = read_ranges(tid, &[RemoteIoVec { base: address as usize, len }], buffer)?;
    if read == len { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EFAULT)) }
}

fn read_ranges(tid: u32, ranges: &[RemoteIoVec], buffer: &mut [u8]) -> io::Result<usize> {
    Ok(process_vm_readv(Pid::from_raw(tid.cast_signed()), &mut [IoSliceMut::new(buffer)], ranges)?)
}

/// Memory that has been read: what was asked for ahead of time, and whole pages for the rest.
///
/// It is right only while the target stays stopped.
#[derive(Default)]
pub(crate) struct Cache {
    tid: u32,
    buffer: Vec<u8>,
    /// The addresses of each part of `buffer` and where it starts there, by address.
    spans: Vec<(Range<u64>, usize)>,
    pages: HashMap<u64, Option<usize>>,
    /// The span or page that the last read was from.
    last: (Range<u64>, usize),
}

impl Cache {
    /// Forgets everything, and reads through the stopped thread `tid` from now on.
    pub fn reset(&mut self, tid: u32) {
        self.tid = tid;
        self.clear();
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.spans.clear();
        self.pages.clear();
        self.last = (0..0, 0);
    }

    /// Reads many small ranges at once. Those that cannot be read are left out.
    pub fn prefetch(&mut self, ranges: impl Iterator<Item = Range<u64>>) {
        let len = |range: &Range<u64>| range.end.saturating_sub(range.start) as usize;
        let ranges: Vec<RemoteIoVec> =
            ranges.map(|range| RemoteIoVec { base: range.start as usize, len: len(&range) }).collect();
        let mut left = &ranges[..];
        while !left.is_empty() {
            let batch = &left[..left.len().min(BATCH)];
            let mut at = self.buffer.len();
            self.buffer.resize(at + batch.iter().map(|range| range.len).sum::<usize>(), 0);
            let end = at + read_ranges(self.tid, batch, &mut self.buffer[at..]).unwrap_or(0);
            for range in batch {
                left = &left[1..];
                // The kernel stops at the first range that it cannot read.
                if at + range.len > end {
                    break;
                }
                self.spans.push((range.base as u64..(range.base + range.len) as u64, at));
                at += range.len;
            }
            self.buffer.truncate(at);
        }
        self.spans.sort_unstable_by_key(|(range, _)| range.start);
    }

    /// Fills `buffer` from `address`.
    pub fn read(&mut self, mut address: u64, mut buffer: &mut [u8]) -> Option<()> {
        while !buffer.is_empty() {
            let bytes = self.bytes_at(address)?;
            let (now, later) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            now.copy_from_slice(&bytes[..now.len()]);
            (address, buffer) = (address.checked_add(now.len() as u64)?, later);
        }
        Some(())
    }

    #[inline]
    pub fn read_array<const N: usize>(&mut self, address: u64) -> Option<[u8; N]> {
        if let Some(bytes) = self.bytes_at(address)?.first_chunk() {
            return Some(*bytes);
        }
        let mut bytes = [0; N];
        self.read(address, &mut bytes).map(|()| bytes)
    }

    /// At least one byte from `address` on.
    #[inline]
    fn bytes_at(&mut self, address: u64) -> Option<&[u8]> {
        if !self.last.0.contains(&address) {
            self.last = self.find(address)?;
        }
        let (range, at) = &self.last;
        self.buffer.get(at + (address - range.start) as usize..at + (range.end - range.start) as usize)
    }

    fn find(&mut self, address: u64) -> Option<(Range<u64>, usize)> {
        let after = self.spans.partition_point(|(range, _)| range.start <= address);
        if let Some(span) = self.spans[..after].last().filter(|(range, _)| range.contains(&address)) {
            return Some(span.clone());
        }
        if self.pages.len() >= MAX_PAGES {
            self.clear();
        }
        let start = address & !(PAGE as u64 - 1);
        let at = *self.pages.entry(start).or_insert_with(|| {
            let at = self.buffer.len();
            self.buffer.resize(at + PAGE, 0);
            read_exact(self.tid, start, &mut self.buffer[at..]).ok().map(|()| at)
        });
        Some((start..start.checked_add(PAGE as u64)?, at?))
    }
}

impl Memory for Cache {
    #[inline]
    fn read_word(&mut self, address: u64) -> Option<u64> {
        self.read_array(address).map(u64::from_le_bytes)
    }
}
