//! Finds debug information that was split off into a file of its own.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use object::Object;

use crate::elf::{self, Elf};

const DEBUG_FOLDER: &str = "usr/lib/debug";

/// Looks by build id and then by debug link, under the target's `root` and then under ours.
/// `path` is where the target sees the module.
pub(super) fn find(elf: &Elf, root: &Path, path: &Path) -> Option<Elf> {
    [root, Path::new("/")]
        .into_iter()
        .find_map(|root| by_build_id(elf, root).or_else(|| by_link(elf, root, path)))
}

fn by_build_id(elf: &Elf, root: &Path) -> Option<Elf> {
    let hex = elf::hex(elf.build_id()?);
    let (folder, name) = hex.split_at_checked(2)?;
    let found = open(root.join(format!("{DEBUG_FOLDER}/.build-id/{folder}/{name}.debug")))?;
    (found.build_id() == elf.build_id()).then_some(found)
}

fn by_link(elf: &Elf, root: &Path, path: &Path) -> Option<Elf> {
    let (name, crc) = elf.object()?.gnu_debuglink().ok()??;
    let name = Path::new(OsStr::from_bytes(name)).file_name()?;
    let folder = path.parent()?.strip_prefix("/").ok()?;
    let folders = [root.join(folder), root.join(folder).join(".debug"), root.join(DEBUG_FOLDER).join(folder)];
    folders.into_iter().filter_map(|folder| open(folder.join(name))).find(|found| match elf.build_id() {
        Some(id) => found.build_id() == Some(id),
        None => crc32fast::hash(found.bytes()) == crc,
    })
}

fn open(path: PathBuf) -> Option<Elf> {
    Elf::open(&open_regular(&path)?).ok()
}

/// Opens a path that the target chose, which could name a pipe or a device.
pub(crate) fn open_regular(path: &Path) -> Option<File> {
    path.metadata().ok().filter(|metadata| metadata.is_file())?;
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()
}
