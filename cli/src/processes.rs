//! Finds processes: by id, by name or by descent.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail};

const LISTED: usize = 20;

/// The ids of all processes of our PID namespace.
pub fn all() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub fn parent(pid: u32) -> Option<u32> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
}

/// A process's children, their children and so on, each after its parent.
pub fn descendants(root: u32) -> Vec<u32> {
    let (mut others, mut family) =
        (Vec::from_iter(all().filter_map(|pid| Some((pid, parent(pid)?)))), vec![root]);
    let mut next = 0;
    while let Some(&member) = family.get(next) {
        family.extend(others.extract_if(.., |&mut (_, parent)| parent == member).map(|(pid, _)| pid));
        next += 1;
    }
    family.split_off(1)
}

/// The words of a process's command line. A zombie and a thread of the kernel have none.
fn command_line(pid: u32) -> Vec<String> {
    let bytes = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    bytes
        .split(|&byte| byte == 0)
        .filter(|word| !word.is_empty())
        .map(|word| String::from_utf8_lossy(word).into())
        .collect()
}

/// Whether `name` is what `ps` calls the process, or else the name of its program, of which `ps` shows only 15 bytes.
fn has_name(pid: u32, name: &Path) -> bool {
    let short = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    let words = command_line(pid);
    let is_program =
        words.first().is_some_and(|program| Path::new(program).file_name() == Some(name.as_os_str()));
    !words.is_empty() && (short.strip_suffix(b"\n") == Some(name.as_os_str().as_bytes()) || is_program)
}

/// The process with this id, or the only one other than ourselves with this name. `None` if no process has the name.
pub fn find(name: &Path) -> Result<Option<u32>> {
    if let Some(pid) = name.to_str().and_then(|text| text.parse().ok()) {
        return Ok(Some(pid));
    }
    let mut found = Vec::from_iter(all().filter(|&pid| pid != std::process::id() && has_name(pid, name)));
    found.sort_unstable();
    if found.len() > 1 {
        let line = |&pid: &u32| {
            format!("{pid} ({})", String::from_iter(command_line(pid).join(" ").chars().take(60)))
        };
        let list = Vec::from_iter(found.iter().take(LISTED).map(line)).join(", ");
        let more = if found.len() > LISTED { ", ..." } else { "" };
        bail!("{} processes are named {}: {list}{more}; give one's id", found.len(), name.display());
    }
    Ok(found.pop())
}

/// As [`find`], where only a process will do.
pub fn require(name: &Path) -> Result<u32> {
    match find(name)? {
        Some(pid) => Ok(pid),
        None => bail!("no process is named {}; `ps -e` lists them", name.display()),
    }
}
