//! Which pages of a process, or of a file, may hold more than zeroes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::unistd::{Whence, lseek};

use super::pages::PAGE;

/// The parts of `ranges` that are in memory or in swap. Returns all of `ranges` if the kernel will not say.
pub(super) fn in_process(tid: u32, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let Ok(pagemap) = File::open(format!("/proc/{tid}/pagemap")) else { return ranges.to_vec() };
    // A guard page shows as swapped, so ask to leave those out. That needs Linux 6.15; older kernels take the fallbacks.
    by_request(&pagemap, ranges, PAGE_IS_GUARD)
        .or_else(|_| by_request(&pagemap, ranges, 0))
        .or_else(|_| by_reading(&pagemap, ranges))
        .unwrap_or_else(|_| ranges.to_vec())
}

/// The parts of `offsets` that are not holes in `file`.
pub(super) fn in_file(file: &File, offsets: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let seek =
        move |from: u64, whence: Whence| lseek(file, from.cast_signed(), whence).map(i64::cast_unsigned);
    let next = move |at: u64| {
        let start = seek(at, Whence::SeekData).ok().filter(|start| (at..offsets.end).contains(start))?;
        Some(start..seek(start, Whence::SeekHole).unwrap_or(offsets.end).clamp(start + 1, offsets.end))
    };
    std::iter::successors(next(offsets.start), move |data| next(data.end))
}

const PAGE_IS_PRESENT: u64 = 1 << 3;
const PAGE_IS_SWAPPED: u64 = 1 << 4;
const PAGE_IS_GUARD: u64 = 1 << 8;

/// The kernel's `pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Request {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

/// Finds resident pages by `PAGEMAP_SCAN` (Linux 6.7), which spends no time on memory that was never touched.
fn by_request(pagemap: &File, ranges: &[Range<u64>], unwanted: u64) -> io::Result<Vec<Range<u64>>> {
    const PAGEMAP_SCAN: u32 = 0xc060_6610;
    let mut found: Vec<Range<u64>> = Vec::new();
    let mut regions = [[0_u64; 3]; 256];
    for range in ranges {
        let mut start = range.start;
        while start < range.end {
            let mut request = Request {
                size: size_of::<Request>() as u64,
                start,
                end: range.end,
                vec: regions.as_mut_ptr().expose_provenance() as u64,
                vec_len: regions.len() as u64,
                category_inverted: unwanted,
                category_mask: unwanted,
                category_anyof_mask: PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
                ..Request::default()
            };
            // SAFETY: the kernel writes `walk_end`, and at most `vec_len` regions of three words.
            let count = unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN as _, &raw mut request) };
            let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
            regions.iter().take(count).for_each(|&[start, end, _]| add(&mut found, start..end));
            start = request.walk_end.max(start + PAGE);
        }
    }
    Ok(found)
}

fn by_reading(pagemap: &File, ranges: &[Range<u64>]) -> io::Result<Vec<Range<u64>>> {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    const AT_ONCE: u64 = 8192;
    let (mut found, mut entries) = (Vec::<Range<u64>>::new(), vec![[0_u8; 8]; AT_ONCE as usize]);
    for range in ranges {
        for first in (range.start / PAGE..range.end / PAGE).step_by(AT_ONCE as usize) {
            let entries = &mut entries[..(range.end / PAGE - first).min(AT_ONCE) as usize];
            pagemap.read_exact_at(entries.as_flattened_mut(), first * 8)?;
            for (page, &entry) in (first..).zip(&*entries) {
                if u64::from_le_bytes(entry) & PRESENT_OR_SWAPPED != 0 {
                    add(&mut found, page * PAGE..(page + 1) * PAGE);
                }
            }
        }
    }
    Ok(found)
}

/// Appends a range, or extends the last range if the two touch or overlap.
pub(crate) fn add(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
        _ => ranges.push(range),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_and_new_kernels_give_the_touched_pages() {
        let mut memory = memmap2::MmapMut::map_anon(64 * PAGE as usize).unwrap();
        let _ = memory.advise(memmap2::Advice::NoHugePage);
        [3, 4, 63].into_iter().for_each(|page| memory[page * PAGE as usize] = 1);
        let at = |page: u64| memory.as_ptr() as u64 + page * PAGE;
        let (asked, touched) = ([at(0)..at(32), at(40)..at(64)], [at(3)..at(5), at(63)..at(64)]);
        assert_eq!(in_process(std::process::id(), &asked), touched);
        assert_eq!(by_reading(&File::open("/proc/self/pagemap").unwrap(), &asked).unwrap(), touched);
    }
}
