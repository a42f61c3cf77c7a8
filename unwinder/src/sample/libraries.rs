//! Predicts which libraries a command will load, so that their unwind tables, which can take a second to compile, are ready.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::target::files::open_matching;
use crate::target::modules::Modules;
use crate::target::source::Source;

/// The libraries that the command will probably load: those its loader lists, or else (as for a script) this process's own.
pub(super) fn likely(command: &Command, executable: Option<&Path>) -> Vec<PathBuf> {
    executable.and_then(|executable| ask_loader(command, executable)).unwrap_or_else(|| {
        let ours = Modules::default().reload(&Source::Live(std::process::id())).unwrap_or_default();
        let our_executable = std::env::current_exe().unwrap_or_default();
        ours.iter().map(|module| module.path.clone()).filter(|path| *path != our_executable).collect()
    })
}

/// The libraries that the loader prints for `--list`. Only glibc's and musl's are asked, as they then run no program code.
fn ask_loader(command: &Command, executable: &Path) -> Option<Vec<PathBuf>> {
    let interpreter = open_matching(executable, None).ok()?.section(".interp")?;
    let loader = Path::new(OsStr::from_bytes(interpreter.bytes.strip_suffix(b"\0")?));
    let name = loader.file_name()?.to_str()?;
    if !name.starts_with("ld-linux-") && !name.starts_with("ld-musl-") {
        return None;
    }
    let mut list = Command::new(loader);
    list.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    // Resolve symbolic links, since `$ORIGIN` is the folder of the real file.
    let output = list.arg("--list").arg(executable.canonicalize().ok()?).output().ok()?;
    // Each line is `name => /path (0x7f00)`, or `/path (0x7f00)`.
    let path = |line: &[u8]| {
        let (start, end) = (memchr::memchr(b'/', line)?, memchr::memmem::rfind(line, b" (0x")?);
        Some(PathBuf::from(OsStr::from_bytes(line.get(start..end)?)))
    };
    output.status.success().then(|| output.stdout.split(|&byte| byte == b'\n').filter_map(path).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_has_its_own_and_anything_else_has_ours() {
        let sysroot = Command::new("rustc").arg("--print=sysroot").output().unwrap().stdout;
        let rustc = Path::new(OsStr::from_bytes(sysroot.trim_ascii())).join("bin/rustc");
        let has = |executable: &Path, name: &str| {
            let found = likely(&Command::new(executable), Some(executable));
            found.iter().any(|path| path.is_file() && path.to_str().unwrap().contains(name))
        };
        assert!(has(&rustc, "librustc_driver") && has(&rustc, "/libc.so") && has(&rustc, "/ld-linux"));
        let text = Path::new("Cargo.toml");
        assert!(has(text, "/libc.so") && !has(text, "librustc_driver"));
    }
}
