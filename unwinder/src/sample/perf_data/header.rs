//! Checks the sizes in the header of a `perf.data`, by which its parser would otherwise allocate memory unchecked.

use std::fmt::Display;
use std::io::{self, Read, Seek, SeekFrom};

/// The size of the header that `perf record -o -` writes, which has no sections.
const PIPE_HEADER: u64 = 16;
/// The number of the feature that describes the events.
const EVENTS: u32 = 12;

pub(super) fn damaged(cause: impl Display) -> String {
    format!("it is damaged or cut short ({cause}); record it again")
}

/// Returns true if the data was written to a pipe. Leaves `input` at its start.
pub(super) fn check(input: &mut (impl Read + Seek)) -> Result<bool, String> {
    let [_, size] = words_at(input, 0).map_err(damaged)?;
    if size != PIPE_HEADER {
        check_sections(input).map_err(damaged)?;
    }
    input.rewind().map(|()| size == PIPE_HEADER).map_err(damaged)
}

fn check_sections(input: &mut (impl Read + Seek)) -> io::Result<()> {
    let len = input.seek(SeekFrom::End(0))?;
    let end_of = |[start, size]: [u64; 2]| {
        start
            .checked_add(size)
            .filter(|&end| end <= len)
            .ok_or(io::Error::other("a section lies beyond its end"))
    };
    let [_, _, attribute_size, _, attributes_size, data, data_size, _, types_size, features @ ..] =
        words_at::<13>(input, 0)?;
    if data_size == 0 {
        return Err(io::Error::other("perf was killed before it finished the file"));
    }
    if !(64..=4096).contains(&attribute_size) || attributes_size > len || types_size > len {
        return Err(io::Error::other("its header has impossible sizes"));
    }
    let table = end_of([data, data_size])?;
    let present = (0..256).filter(|&number| features[number as usize / 64] >> (number % 64) & 1 != 0);
    for (index, feature) in (0..).zip(present) {
        let section = words_at(input, table + 16 * index)?;
        let end = end_of(section)?;
        if feature == EVENTS {
            check_events(input, section[0], end)?;
        }
    }
    Ok(())
}

/// The section has a count and a size of attributes. Each event then has its attributes, a count of ids, a name, and the ids.
fn check_events(input: &mut (impl Read + Seek), start: u64, end: u64) -> io::Result<()> {
    let mut halves_at = |offset: u64| words_at(input, offset).map(|[word]| (word & 0xffff_ffff, word >> 32));
    let ((count, attribute_size), mut next) = (halves_at(start)?, start + 8);
    for _ in 0..count {
        let (ids, name_len) = halves_at(next + attribute_size)?;
        next += attribute_size + 8 + name_len + 8 * ids;
        if next > end {
            return Err(io::Error::other("its events do not fit their section"));
        }
    }
    Ok(())
}

fn words_at<const N: usize>(input: &mut (impl Read + Seek), offset: u64) -> io::Result<[u64; N]> {
    let mut bytes = [[0; 8]; N];
    input.seek(SeekFrom::Start(offset))?;
    input.read_exact(bytes.as_flattened_mut()).map(|()| bytes.map(u64::from_le_bytes))
}
