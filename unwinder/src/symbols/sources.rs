//! Helpers for getting debug information: opening untrusted paths, decompressing xz, and asking if downloads are on.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Opens `path` if it is a regular file. A pipe or a device, which could block, is an error.
pub(crate) fn open_regular(path: &Path) -> io::Result<File> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Decompresses xz with a limit on memory, since a stream may ask for a dictionary of any size.
pub(crate) fn xz_reader<'a>(compressed: impl Read + 'a) -> impl Read + 'a {
    const MAX_MEMORY_KIB: u32 = 256 << 10;
    lzma_rust2::XzReader::new_mem_limit(compressed, true, MAX_MEMORY_KIB)
}

/// Whether a lookup may have to wait for a download.
pub(crate) fn may_download() -> bool {
    cfg!(feature = "debuginfod") && std::env::var("DEBUGINFOD_URLS").is_ok_and(|urls| !urls.trim().is_empty())
}
