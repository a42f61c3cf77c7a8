//! Finds debug information that was split off into a file of its own.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use elsa::sync::FrozenVec;
use object::Object;

use super::debuginfod;
use super::sources::{open_regular, xz_reader};
use crate::elf::{self, Bytes, Elf};

const DEBUG_FOLDER: &str = "usr/lib/debug";

/// Where one module's debug information is.
pub(super) struct DebugFiles {
    /// The file with the DWARF: a separate debug file if one was found, or else the module itself.
    pub main: Arc<Elf>,
    /// The [`Elf::identity`] that `main` had when opened. `None` unless `main` is a mapped file.
    identity: Option<u64>,
    /// The path of `main`, which is used only to find its folder.
    main_path: PathBuf,
    /// The path by which we reach the target's root folder, which may be in a container.
    root: PathBuf,
    /// The module's path, as the target sees it.
    path: PathBuf,
    /// Owns the bytes of the sections that have been read, so that DWARF readers can borrow them.
    pub sections: FrozenVec<Box<Bytes>>,
}

impl DebugFiles {
    /// Finds the file with `elf`'s DWARF: `elf` itself, a debug file or a download. `root` and `path` are as in the fields.
    pub fn find(elf: &Arc<Elf>, root: &Path, path: &Path) -> Self {
        let has_dwarf = elf.object().is_some_and(|object| object.has_debug_symbols());
        let search = || on_disk(elf, root, path).or_else(|| download(elf.build_id()?));
        let found = if has_dwarf { None } else { search() };
        let (main, main_path) =
            found.map_or_else(|| (elf.clone(), under(root, path)), |(elf, path)| (Arc::new(elf), path));
        let identity = main.metadata.is_some().then(|| main.identity());
        Self { main, identity, main_path, root: root.into(), path: path.into(), sections: FrozenVec::new() }
    }

    /// Whether `main` has been written over. addr2line cannot cope with a mix of old and new contents.
    pub fn is_overwritten(&self) -> bool {
        self.identity.is_some_and(|identity| identity != self.main.identity())
    }

    /// The supplementary file, into which dwz has moved the DWARF that `main` shares with other modules.
    pub fn supplement(&self) -> Option<Elf> {
        let (name, id) = self.main.object()?.gnu_debugaltlink().ok()??;
        let name = Path::new(OsStr::from_bytes(name));
        let named = [
            self.main_path.canonicalize().unwrap_or(self.main_path.clone()).parent()?.join(name),
            self.main_path.parent()?.join(name),
            under(&self.root, name),
        ];
        (named.into_iter().filter_map(open).find(|(found, _)| found.has_build_id(id)))
            .or_else(|| [&self.root, Path::new("/")].into_iter().find_map(|root| by_build_id(id, root)))
            .or_else(|| download(id))
            .map(|(elf, _)| elf)
    }

    /// The `.dwp` beside the module.
    pub fn package(&self) -> Option<Elf> {
        let path = self.path.with_added_extension("dwp");
        [under(&self.root, &path), path].into_iter().find_map(open).map(|(elf, _)| elf)
    }

    /// Opens the candidates for a unit's `.dwo` file: at `path`, where the compiler wrote it, and beside the module.
    pub fn split_units(&self, path: &Path) -> impl Iterator<Item = Elf> {
        let beside = self.path.with_file_name(path.file_name().unwrap_or_default());
        let candidates = [under(&self.root, path), path.into(), under(&self.root, &beside)];
        candidates.into_iter().filter_map(open).map(|(elf, _)| elf)
    }
}

/// A module's separate debug file, if one is on disk or already downloaded.
pub(crate) fn local_debug_file(elf: &Elf, root: &Path, path: &Path) -> Option<Elf> {
    on_disk(elf, root, path).or_else(|| downloaded(elf.build_id()?)).map(|(elf, _)| elf)
}

/// A module or its debug file, with the root and the path under which any further files are to be looked for.
pub(super) fn of_build(id: &[u8], root: &Path, path: &Path) -> Option<(Elf, PathBuf, PathBuf)> {
    let roots = [root, Path::new("/")];
    let itself = |root: &Path| {
        let (elf, _) = open(under(root, path)).filter(|(found, _)| found.has_build_id(id))?;
        Some((elf, root.to_owned(), path.to_owned()))
    };
    let debug_file = || roots.into_iter().find_map(|root| by_build_id(id, root)).or_else(|| download(id));
    let has_dwarf = |elf: &Elf| elf.object().is_some_and(|object| object.has_debug_symbols());
    let mut copies = Vec::from_iter(roots.into_iter().filter_map(itself));
    copies.sort_by_key(|(elf, ..)| !has_dwarf(elf));
    copies.into_iter().next().or_else(|| debug_file().map(|(elf, path)| (elf, "/".into(), path)))
}

/// Finds a debug file by build id and then by debug link, under the target's `root` and then under our own `/`.
fn on_disk(elf: &Elf, root: &Path, path: &Path) -> Option<(Elf, PathBuf)> {
    let under_root = |root: &Path| {
        elf.build_id().and_then(|id| by_build_id(id, root)).or_else(|| by_link(elf, root, path))
    };
    [root, Path::new("/")].into_iter().find_map(under_root)
}

/// Unpacks the MiniDebugInfo: an xz-compressed ELF file of symbols, which Fedora and its kin embed in a stripped module.
pub(super) fn mini_debug_info(elf: &Elf) -> Option<Elf> {
    const MAX_SIZE: u64 = 256 << 20;
    let (section, mut bytes) = (elf.section(".gnu_debugdata")?, Vec::<u8>::new());
    xz_reader(&*section.bytes).take(MAX_SIZE).read_to_end(&mut bytes).ok()?;
    Elf::from_bytes(bytes).ok()
}

fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

fn by_build_id(id: &[u8], root: &Path) -> Option<(Elf, PathBuf)> {
    let hex = elf::hex(id);
    let (folder, name) = hex.split_at_checked(2)?;
    open(root.join(format!("{DEBUG_FOLDER}/.build-id/{folder}/{name}.debug")))
        .filter(|(found, _)| found.has_build_id(id))
}

fn download(id: &[u8]) -> Option<(Elf, PathBuf)> {
    downloaded(id).or_else(|| open(debuginfod::fetch(id)?))
}

fn downloaded(id: &[u8]) -> Option<(Elf, PathBuf)> {
    open(debuginfod::cached(id)?).filter(|(found, _)| found.has_build_id(id))
}

fn by_link(elf: &Elf, root: &Path, path: &Path) -> Option<(Elf, PathBuf)> {
    let (name, crc) = elf.object()?.gnu_debuglink().ok()??;
    let name = Path::new(OsStr::from_bytes(name)).file_name()?;
    let folder = path.parent()?.strip_prefix("/").ok()?;
    let folders = [root.join(folder), root.join(folder).join(".debug"), root.join(DEBUG_FOLDER).join(folder)];
    folders.into_iter().filter_map(|folder| open(folder.join(name))).find(|(found, _)| match elf.build_id() {
        Some(id) => found.has_build_id(id),
        None => crc32fast::hash(found.bytes()) == crc,
    })
}

fn open(path: PathBuf) -> Option<(Elf, PathBuf)> {
    Some((Elf::open(&open_regular(&path).ok()?).ok()?, path))
}
