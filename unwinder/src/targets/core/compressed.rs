//! Unpacks a core that is compressed, as systemd-coredump leaves it, into a temporary file with no name.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use nix::sys::statvfs::fstatvfs;
use ruzstd::decoding::StreamingDecoder;

use crate::elf;
use crate::symbols::xz_reader;
use crate::target::pages::PAGE;

/// The limit on the unpacked size. Zeroes take no room in the file, but they take time to unpack.
const MAX_SIZE: u64 = 64 << 30;
const CHUNK: u64 = 1 << 20;

pub(super) struct Unpacked {
    pub file: File,
    /// The input is damaged or cut short, so `file` has only the part before the damage.
    pub is_damaged: bool,
}

/// Unpacks `file`, or returns `None` if it is not compressed. An error is a clause to go inside a longer message.
pub(super) fn unpack(file: &File) -> Option<Result<Unpacked, String>> {
    let mut input = BufReader::with_capacity(CHUNK as usize, file);
    let format = match input.fill_buf().ok()? {
        // The second pattern matches a zstd "skippable frame", which comes first in a file that pzstd writes.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => zstd,
        [0x04, 0x22, 0x4d, 0x18, ..] => lz4,
        [0x1f, 0x8b, ..] => gzip,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => xz,
        _ => return None,
    };
    Some(unpack_frames(format, &mut input, MAX_SIZE))
}

/// A decompressor for one format: given the compressed input, it returns a reader that unpacks the next frame.
type Format = for<'a> fn(&'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>>;

fn zstd<'a>(input: &'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>> {
    const HEADER: usize = 8;
    if let [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] = input.fill_buf()? {
        let mut header = [0; HEADER];
        input.read_exact(&mut header)?;
        io::copy(&mut input.take(u64::from_le_bytes(header) >> 32), &mut io::sink())?;
        return Ok(Box::new(io::empty()));
    }
    Ok(Box::new(StreamingDecoder::new(input).map_err(io::Error::other)?))
}

fn lz4<'a>(input: &'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>> {
    Ok(Box::new(lz4_flex::frame::FrameDecoder::new(input)))
}

fn gzip<'a>(input: &'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>> {
    Ok(Box::new(flate2::bufread::GzDecoder::new(input)))
}

fn xz<'a>(input: &'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>> {
    Ok(Box::new(xz_reader(input)))
}

fn unpack_frames(format: Format, input: &mut dyn BufRead, max_size: u64) -> Result<Unpacked, String> {
    const BY_HAND: &str = "unpack it yourself, or name a larger place in TMPDIR";
    // Prefer /var/tmp, because /tmp is often held in memory.
    let usual = Some(PathBuf::from("/var/tmp")).filter(|_| std::env::var_os("TMPDIR").is_none());
    let file =
        usual.and_then(|folder| tempfile::tempfile_in(folder).ok()).map_or_else(tempfile::tempfile, Ok);
    let cannot_write =
        |cause: io::Error| format!("it cannot be unpacked into a temporary file ({cause}); {BY_HAND}");
    let file = file.map_err(cannot_write)?;
    let mut room = fstatvfs(&file)
        .map_or(u64::MAX, |disk| disk.blocks_available().saturating_mul(disk.fragment_size()) / 2);
    let (mut len, mut chunk, mut is_damaged) = (0_u64, Vec::<u8>::new(), false);
    while !is_damaged && input.fill_buf().is_ok_and(|rest| !rest.is_empty()) {
        let Ok(mut frame) = format(input) else {
            is_damaged = true;
            break;
        };
        loop {
            chunk.clear();
            is_damaged = frame.by_ref().take(CHUNK).read_to_end(&mut chunk).is_err();
            if len == 0 && chunk.len() >= PAGE as usize {
                elf::check_identity(&chunk).map_err(|cause| format!("what it unpacks to is {cause}"))?;
            }
            if len + chunk.len() as u64 > max_size {
                return Err(format!(
                    "it unpacks to more than {} GiB, which is the limit; unpack it yourself",
                    max_size >> 30
                ));
            }
            let written = write_sparse(&file, &chunk, len).map_err(cannot_write)?;
            room = room.checked_sub(written).ok_or_else(|| {
                format!("it would take over half of the free space for temporary files; {BY_HAND}")
            })?;
            len += chunk.len() as u64;
            if (chunk.len() as u64) < CHUNK {
                break;
            }
        }
    }
    match is_damaged {
        true if len < PAGE => Err("its compression is damaged or cut short".into()),
        _ => file.set_len(len).map(|()| Unpacked { file, is_damaged }).map_err(cannot_write),
    }
}

/// Writes `bytes` at `offset`, leaving a hole for each page of zeroes. Returns how many bytes were written.
pub(crate) fn write_sparse(file: &File, bytes: &[u8], offset: u64) -> io::Result<u64> {
    const ZEROES: [u8; PAGE as usize] = [0; PAGE as usize];
    let is_blank: Vec<bool> = bytes.chunks(ZEROES.len()).map(|page| ZEROES.starts_with(page)).collect();
    let (mut start, mut written) = (0, 0);
    for run in is_blank.chunk_by(PartialEq::eq) {
        let end = bytes.len().min(start + run.len() * ZEROES.len());
        if !run[0] {
            file.write_all_at(&bytes[start..end], offset + start as u64)?;
            written += (end - start) as u64;
        }
        start = end;
    }
    Ok(written)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeroes_take_no_room_and_the_limit_holds() {
        let mut plain = std::fs::read("/proc/self/exe").unwrap();
        plain.truncate(PAGE as usize);
        plain.resize(8 << 20, 0);
        let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
        encoder.write_all(&plain).unwrap();
        let packed = encoder.finish().unwrap();
        let file = unpack_frames(lz4, &mut &*packed, 8 << 20).unwrap().file.metadata().unwrap();
        assert!(file.len() == 8 << 20 && file.blocks() < 1024);
        assert!(unpack_frames(lz4, &mut &*packed, 7 << 20).is_err_and(|cause| cause.contains("the limit")));
    }
}
