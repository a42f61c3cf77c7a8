//! A temporary file that replaces its destination only once it has been written in full.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::libc::O_TMPFILE;
use nix::unistd::linkat;
use tempfile::{Builder, TempPath};

pub struct Draft {
    pub file: File,
    /// The temporary name. `None` where the file system supports `O_TMPFILE`, so that nothing is left if we are killed.
    name: Option<TempPath>,
    path: PathBuf,
}

impl Draft {
    /// Creates a draft in the folder of the file that `path` resolves to. `None` if that file is not a regular file.
    pub fn new(path: &Path) -> io::Result<Option<Self>> {
        let existing = path.metadata().ok();
        if existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            return Ok(None);
        }
        // Symbolic links are followed by hand, since a link may lead to a file that does not exist yet.
        let follow = |link: &PathBuf| link.read_link().ok().map(|target| folder(link).join(target));
        let path = std::iter::successors(Some(std::path::absolute(path)?), follow)
            .take(MAX_LINKS)
            .last()
            .unwrap_or_default();
        let mode = existing.as_ref().map_or(0o666, |metadata| metadata.permissions().mode() & 0o777);
        let (file, name) =
            match File::options().write(true).mode(mode).custom_flags(O_TMPFILE).open(folder(&path)) {
                Ok(file) => (file, None),
                Err(_) => {
                    let named = Builder::new()
                        .prefix(PREFIX)
                        .permissions(Permissions::from_mode(mode))
                        .tempfile_in(folder(&path));
                    // Keep only the error's kind, since tempfile's message would name the temporary file.
                    let (file, name) = named.map_err(|error| error.kind())?.into_parts();
                    (file, Some(name))
                }
            };
        if existing.is_some() {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(Some(Self { file, name, path }))
    }

    pub fn finish(self) -> io::Result<()> {
        let in_proc = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        let link = |name: &Path| -> io::Result<()> {
            Ok(linkat(AT_FDCWD, &*in_proc, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
        };
        let name = match self.name {
            Some(name) => name,
            None if link(&self.path).is_ok() => return Ok(()),
            // A link cannot replace a file. So for a moment the draft has a name, which stays if we are killed then.
            None => Builder::new().prefix(PREFIX).make_in(folder(&self.path), link)?.into_temp_path(),
        };
        name.persist(self.path).map_err(|failure| failure.error)
    }
}

const MAX_LINKS: usize = 40;
const PREFIX: &str = ".fiberscope";

fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new("/"))
}
