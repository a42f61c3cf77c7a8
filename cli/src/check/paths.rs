//! The paths of source files, as a code host and `git apply` expect them.

use std::io;
use std::path::{Component, Path, PathBuf};

/// The root of the repository, or else the current folder.
pub(super) fn source_root() -> io::Result<PathBuf> {
    let here = std::env::current_dir()?;
    Ok(here.ancestors().find(|folder| folder.join(".git").exists()).unwrap_or(&here).into())
}

/// The file's path from `root`, or its absolute path if it lies elsewhere.
pub(super) fn from_root(file: &Path, root: &Path) -> PathBuf {
    let without_dots = || {
        file.components().fold(PathBuf::new(), |mut path, part| {
            if part != Component::CurDir && !(part == Component::ParentDir && path.pop()) {
                path.push(part);
            }
            path
        })
    };
    let path = file.canonicalize().unwrap_or_else(|_| without_dots());
    path.strip_prefix(root).unwrap_or(&path).into()
}
