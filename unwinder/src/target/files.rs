//! Finds the file of a module, and makes sure that it is the one that the target has loaded.

use std::path::{Path, PathBuf};

use super::source::{Mapping, PAGE, Source};
use crate::elf::{self, Elf};
use crate::symbols::open_regular;

/// Where to look for a target's files, before the paths that it knows them by.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Files {
    /// The executable, if it has moved, or a copy of it that has not been stripped.
    pub executable: Option<PathBuf>,
    /// A folder that stands for the target's `/`.
    pub sysroot: Option<PathBuf>,
}

impl Files {
    /// Where we see the target's `/`. `tid` is a thread of it, if it is live.
    pub(crate) fn root(&self, tid: Option<u32>) -> PathBuf {
        self.sysroot
            .clone()
            .unwrap_or_else(|| tid.map_or("/".into(), |tid| format!("/proc/{tid}/root").into()))
    }

    /// The places for the file that the target knows as `path`.
    pub(super) fn places(&self, tid: Option<u32>, path: &Path) -> Vec<PathBuf> {
        let mut places = vec![self.root(tid).join(path.strip_prefix("/").unwrap_or(path)), path.into()];
        places.dedup();
        places
    }

    /// Opens the file whose start a live process has mapped at `first`.
    ///
    /// Its path may name another file by now, and inode numbers do not tell on overlay file systems.
    /// So compare what the target has in memory.
    pub(super) fn open_mapped(&self, source: &Source, first: &Mapping) -> Option<Elf> {
        let (tid, start, end) = (source.tid()?, first.range.start, first.range.end);
        let mut loaded = [0; PAGE as usize];
        source.read(start, &mut loaded)?;
        let matching = |path: &PathBuf| open_matching(path, Some(&loaded)).ok();
        let places = self.places(Some(tid), &first.path);
        let given = self.executable.iter().chain(places.first().filter(|_| self.sysroot.is_some()));
        // The very file, even if deleted. Only root may follow this link.
        let exact =
            || open_matching(Path::new(&format!("/proc/{tid}/map_files/{start:x}-{end:x}")), None).ok();
        let others = || places.iter().chain([&format!("/proc/{tid}/exe").into()]).find_map(matching);
        given
            .into_iter()
            .find_map(matching)
            .or_else(exact)
            .or_else(others)
            .or_else(|| from_memory(source, start, &loaded))
    }
}

/// What a process has loaded of a file that is gone. That has its CFI and its notes, but no names.
fn from_memory(source: &Source, start: u64, first_page: &[u8]) -> Option<Elf> {
    const MAX_SIZE: u64 = 1 << 30;
    /// `e_shoff`, and `e_shnum` with `e_shstrndx`.
    const SECTION_FIELDS: [std::ops::Range<usize>; 2] = [40..48, 60..64];
    let header = Elf::from_bytes(first_page.to_vec()).ok()?;
    let bias = start.wrapping_sub(header.segments().first()?.address);
    let mut bytes = first_page.to_vec();
    for segment in header.segments().iter().filter(|segment| !segment.writable) {
        let end = segment.offset.checked_add(segment.file_size).filter(|&end| end <= MAX_SIZE)? as usize;
        bytes.resize(bytes.len().max(end), 0);
        source.read(segment.address.wrapping_add(bias), &mut bytes[segment.offset as usize..end])?;
    }
    SECTION_FIELDS.into_iter().for_each(|field| bytes[field].fill(0));
    Elf::from_bytes(bytes).ok()
}

/// Why a file is of no use, in rising order of interest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unusable {
    Missing(String),
    Different(String),
}

impl Unusable {
    pub fn into_problem(self) -> String {
        let (Self::Missing(problem) | Self::Different(problem)) = self;
        problem
    }
}

/// Opens `path` if it is the file whose first page is `loaded`: by build id, or else by its headers.
pub(crate) fn open_matching(path: &Path, loaded: Option<&[u8]>) -> Result<Elf, Unusable> {
    const COMPARED: usize = 1024;
    let name = path.display();
    let file = open_regular(path).ok_or_else(|| Unusable::Missing(format!("cannot open {name}")))?;
    let elf =
        Elf::open(&file).map_err(|cause| Unusable::Different(format!("cannot read {name}: {cause}")))?;
    if elf
        .segments()
        .iter()
        .any(|segment| segment.offset.saturating_add(segment.file_size) > elf.bytes().len() as u64)
    {
        return Err(Unusable::Different(format!("{name} is cut short")));
    }
    let Some(loaded) = loaded else { return Ok(elf) };
    let header = Elf::from_bytes(loaded.to_vec()).ok();
    match header.as_ref().and_then(Elf::build_id) {
        Some(wanted) if elf.build_id() == Some(wanted) => Ok(elf),
        Some(wanted) => Err(Unusable::Different(format!(
            "{name} has build id {}, but the process had loaded {}",
            elf.build_id().map_or("none".into(), elf::hex),
            elf::hex(wanted)
        ))),
        None if elf.bytes().iter().zip(loaded).take(COMPARED).all(|(ours, theirs)| ours == theirs) => Ok(elf),
        None => Err(Unusable::Different(format!(
            "{name} has other headers than the file that the process had loaded"
        ))),
    }
}
