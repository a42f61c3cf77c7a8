//! Checks several files, and the files in folders.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fiberscope_unwinder::check::{self, Options, Report};
use fiberscope_unwinder::elf;
use fiberscope_unwinder::target::Error;
use walkdir::WalkDir;

use crate::output::tell;

/// Checks files and folders. With `is_narrowed` (`--only`), there is no warning for a file in which nothing is checked.
pub(super) fn read_all(paths: &[PathBuf], options: &Options<'_>, is_narrowed: bool) -> Result<Report> {
    if let [only] = paths
        && !only.is_dir()
    {
        return Ok(read(only, options)?);
    }
    let (mut total, mut any_has_code) = (Report::default(), false);
    for given in paths {
        for entry in WalkDir::new(given).sort_by_file_name() {
            let entry = entry.with_context(|| {
                format!("cannot read {}; check its name and its permissions", given.display())
            })?;
            let (path, is_named) = (entry.path(), entry.depth() == 0);
            if path.is_dir() || !(is_named || entry.file_type().is_file() && may_have_code(path)) {
                continue;
            }
            match read(path, options) {
                Ok(report) => {
                    if report.checked == 0 && report.bitcode_files == 0 && !is_narrowed {
                        let reason = report.unchecked_because.as_deref().unwrap_or("it has no unwind tables");
                        tell(format_args!(
                            "warning: nothing could be checked in {}: {reason}",
                            path.display()
                        ));
                    }
                    any_has_code = true;
                    total.add(report);
                }
                Err(error @ Error::NoCode { .. }) if is_named => tell(format_args!("warning: {error}")),
                Err(Error::NoCode { .. } | Error::File { cause: elf::Error::NotX86_64, .. }) if !is_named => {
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
    total.unchecked_because = (!any_has_code)
        .then(|| "no file there has x86-64 code; build first, and give the folder of its output".into());
    Ok(total)
}

fn read(path: &Path, options: &Options<'_>) -> Result<Report, Error> {
    /// Warn if this many instructions are skipped. It is more than the start-up code, which is skipped in any stripped file.
    const MANY: u64 = 200;
    let report = check::read(path, options)?;
    if report.skipped >= MANY {
        tell(format_args!(
            "warning: {} instructions of {} are skipped, since they have neither an FDE nor a symbol and may be data; \
             check a copy that has not been stripped",
            report.skipped,
            path.display()
        ));
    }
    Ok(report)
}

/// Whether a file has the magic number of a format that `check` knows, or cannot be opened (so that the error is reported).
fn may_have_code(path: &Path) -> bool {
    let mut start = [0; 8];
    let Ok(mut file) = File::open(path) else { return true };
    file.read_exact(&mut start).is_ok() && check::has_known_magic(&start)
}
