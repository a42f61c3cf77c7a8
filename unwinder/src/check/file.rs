//! Opens the input of [`read`]: a linked file, an object file, or an archive of object files.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use object::archive::{MAGIC, THIN_MAGIC};
use object::elf::{ELFMAG, FileHeader64};
use object::read::archive::ArchiveFile;

use super::{Options, Report, reading, relocate};
use crate::elf::{self, Elf};
use crate::symbols::open_regular;
use crate::target::Error;
use crate::truncation;

const LLVM_BITCODE: &[u8] = b"BC\xc0\xde";
const HEADER_BYTES: u64 = size_of::<FileHeader64<object::LittleEndian>>() as u64;

/// Whether a file that begins with `start` is of a kind that [`read`] takes. Eight bytes are enough to tell.
#[doc(hidden)]
pub fn has_known_magic(start: &[u8]) -> bool {
    [&ELFMAG, LLVM_BITCODE, &MAGIC, &THIN_MAGIC].iter().any(|magic| start.starts_with(magic))
}

/// Checks the CFI of an executable, a shared library, an object file or an archive, without running it.
/// Instructions whose rules depend on a stack switch are counted as [`Report::undecided`].
pub fn read(path: &Path, options: &Options<'_>) -> Result<Report, Error> {
    truncation::survive();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let read = || {
        let file = open_regular(path)?;
        let version = || file.metadata().and_then(|it| Ok((it.len(), it.modified()?)));
        let before = version()?;
        let mut header: Vec<u8> = Vec::new();
        (&file).take(before.0.min(HEADER_BYTES)).read_to_end(&mut header)?;
        // SAFETY: as in `Elf::open`.
        let map = || unsafe { memmap2::Mmap::map(&file) }.map(truncation::Listed::new);
        let report = if header.starts_with(&MAGIC) || header.starts_with(&THIN_MAGIC) {
            read_archive(map()?.as_ref(), &name, path, options)
        } else if relocate::is_relocatable(&header) || header.starts_with(LLVM_BITCODE) {
            read_object(map()?.as_ref(), &name, path, options)
        } else {
            Ok(reading::read(Elf::open(&file)?, &name, path, options))
        };
        if version()? != before {
            return Err(io::Error::other("it was written over while it was being read").into());
        }
        report
    };
    let report = read().map_err(|cause| Error::File { path: path.into(), cause })?;
    report.ok_or_else(|| Error::NoCode { path: path.into() })
}

fn read_object(
    bytes: &[u8],
    name: &str,
    path: &Path,
    options: &Options<'_>,
) -> Result<Option<Report>, elf::Error> {
    let bitcode = || Ok(Some(Report { bitcode_files: 1, ..Report::default() }));
    if bytes.starts_with(LLVM_BITCODE) {
        return bitcode();
    }
    elf::check_identity(bytes)?;
    let (elf, placement) = relocate::link(bytes)?;
    if !elf.has_code() && memchr::memmem::find(bytes, b"__gnu_lto_slim").is_some() {
        return bitcode();
    }
    let Some(mut report) = reading::read(elf, name, path, options) else { return Ok(None) };
    placement.restore(&mut report);
    Ok(Some(report))
}

fn read_archive(
    bytes: &[u8],
    name: &str,
    path: &Path,
    options: &Options<'_>,
) -> Result<Option<Report>, elf::Error> {
    let damaged = |cause: object::Error| elf::Error::Damaged(cause.to_string());
    let mut total: Option<Report> = None;
    for member in ArchiveFile::parse(bytes).map_err(damaged)?.members() {
        let member = member.map_err(damaged)?;
        let inner = Path::new(std::ffi::OsStr::from_bytes(member.name()));
        let mut outside: Vec<u8> = Vec::new();
        if member.is_thin() {
            let missing = || io::Error::other(format!("its member {} is missing", inner.display()));
            let mut file = open_regular(&path.with_file_name("").join(inner)).map_err(|_| missing())?;
            io::copy(&mut file, &mut outside)?;
        }
        let contents = if member.is_thin() { &outside } else { member.data(bytes).map_err(damaged)? };
        match read_object(contents, &format!("{name}({})", inner.display()), path, options) {
            Ok(Some(report)) => total.get_or_insert_default().add(report),
            // Skip a member that has no code or is not ELF. An archive can hold anything, such as Rust's metadata.
            Ok(None) | Err(elf::Error::NotElf) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(total)
}
