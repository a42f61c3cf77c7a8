//! Where a target's files are looked for, and whether a file is the one that the target has loaded.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::pages::Mapping;
use crate::elf::{self, Elf};
use crate::symbols::open_regular;

/// Where to look for a target's files, before trying the paths that the target itself uses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Files {
    /// The executable, if it has moved, or a copy of it that has not been stripped.
    pub executable: Option<PathBuf>,
    /// A folder that stands for the target's `/`.
    pub sysroot: Option<PathBuf>,
}

impl Files {
    /// Where we see the target's `/`. `tid` is one of the target's threads, if the target is live.
    pub(crate) fn root(&self, tid: Option<u32>) -> PathBuf {
        let own_root = || tid.map_or("/".into(), |tid| format!("/proc/{tid}/root").into());
        self.sysroot.clone().unwrap_or_else(own_root)
    }

    /// The paths to try for the file that the target knows as `path`.
    pub(super) fn places(&self, tid: Option<u32>, path: &Path) -> Vec<PathBuf> {
        let mut places = vec![self.root(tid).join(path.strip_prefix("/").unwrap_or(path)), path.into()];
        places.dedup();
        places
    }
}

/// The path of the symlink in `/proc` to the file mapped at `range`. It works for a deleted file too, but only for root.
pub(super) fn link_to_mapped(tid: u32, range: &Range<u64>) -> PathBuf {
    format!("/proc/{tid}/map_files/{:x}-{:x}", range.start, range.end).into()
}

/// Opens the file behind any mapping of a live process: by `map_files`, by path, or by a descriptor in `/proc/TID/fd`.
pub(super) fn open_backing(tid: u32, mapping: &Mapping) -> Option<File> {
    let open = |path: PathBuf| {
        open_regular(&path).ok().filter(|file| file.metadata().is_ok_and(|it| it.ino() == mapping.inode))
    };
    let places = Files::default().places(Some(tid), &mapping.path);
    let by_path = || places.into_iter().filter(|_| !mapping.deleted).find_map(open);
    let by_descriptor = || {
        let links =
            fs::read_dir(format!("/proc/{tid}/fd")).ok()?.filter_map(|entry| Some(entry.ok()?.path()));
        let path_of = |text: PathBuf| Mapping::default().with_path(text.as_os_str().as_bytes()).path;
        links.filter(|link| link.read_link().is_ok_and(|text| path_of(text) == mapping.path)).find_map(open)
    };
    open_regular(&link_to_mapped(tid, &mapping.range)).ok().or_else(by_path).or_else(by_descriptor)
}

/// Opens the file of `mapping` under `root`, unless it has changed since `time`: a new file can reuse an old inode.
pub(super) fn open_unchanged(root: &Path, mapping: &Mapping, time: SystemTime) -> Option<Arc<Elf>> {
    let elf = open_matching(&root.join(mapping.path.strip_prefix("/").ok()?), None).ok()?;
    let file = elf.metadata.as_ref()?;
    let changed = UNIX_EPOCH + Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec() as u32);
    // Compare only the low 32 bits of the inodes: an overlay file system may put the number of a layer in the high bits.
    (file.ino() as u32 == mapping.inode as u32 && changed <= time).then(|| Arc::new(elf))
}

/// Why a file cannot be used. If several paths fail, the greatest is reported, so the more telling variant comes last.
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

/// Opens `path`. If `loaded`, a first page from the target, is given, the file must match it by build id, or else by headers.
pub(crate) fn open_matching(path: &Path, loaded: Option<&[u8]>) -> Result<Elf, Unusable> {
    const COMPARED: usize = 1024;
    let name = path.display();
    let file = open_regular(path).map_err(|_| {
        let cause = match path.metadata() {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => "it does not exist",
            Ok(metadata) if !metadata.is_file() => "it is not a regular file",
            _ => "it may not be read",
        };
        Unusable::Missing(format!("cannot open {name}: {cause}"))
    })?;
    let elf =
        Elf::open(&file).map_err(|cause| Unusable::Different(format!("cannot read {name}: {cause}")))?;
    let len = elf.bytes().len() as u64;
    if elf.segments().iter().any(|segment| segment.offset.saturating_add(segment.file_size) > len) {
        return Err(Unusable::Different(format!("{name} is cut short")));
    }
    if elf.segments().iter().any(|segment| segment.executable && segment.file_size == 0) {
        return Err(Unusable::Different(format!(
            "{name} has no code, so it is a core or a debug file; a debug file is found by its build id or by a debug link"
        )));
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
