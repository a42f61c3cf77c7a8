//! Names for generated code, from the `/tmp/perf-PID.map` that a JIT compiler writes for perf.
//!
//! Each line is a start and a size in hex, and a name. The file grows while the process runs, and a later
//! line replaces what it overlaps. Anyone can make a file in `/tmp`, so the file's owner and age are checked.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use nix::time::ClockId;
use nix::unistd::Uid;

use super::procfs::{Stat, Status};

const MAX_SIZE: u64 = 128 << 20;
const MAX_NAME: usize = 1024;

pub(crate) struct PerfMap {
    pub pid: u32,
    /// The process's `/tmp`, held open so that it stays within reach after the process has gone.
    folder: File,
    name: String,
    owners: Vec<u32>,
    started: SystemTime,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// Each function's end and name, keyed by its start.
    functions: BTreeMap<u64, (u64, Arc<str>)>,
    /// The file's inode and size when it was last read. `parsed` is the offset at which its last whole line ends.
    seen: (u64, u64),
    parsed: u64,
    problem: Option<String>,
}

impl PerfMap {
    /// The map of the process of thread `tid`, whose status is `status`. The file need not exist yet.
    pub fn of_process(tid: u32, status: &Status) -> Option<Self> {
        const START_TIME: usize = 22;
        let uptime = Duration::from(ClockId::CLOCK_BOOTTIME.now().ok()?);
        let age = uptime.saturating_sub(Stat::of_process(status.pid)?.time(START_TIME));
        let flags = libc::O_PATH | libc::O_DIRECTORY;
        let folder =
            File::options().read(true).custom_flags(flags).open(format!("/proc/{tid}/root/tmp")).ok()?;
        Some(Self {
            pid: status.pid,
            folder,
            name: format!("perf-{}.map", status.nested_pids.last().unwrap_or(&status.pid)),
            owners: status.uids.iter().copied().chain([0, Uid::effective().as_raw()]).collect(),
            started: SystemTime::now().checked_sub(age)?,
            entries: Mutex::default(),
        })
    }

    pub fn function_at(&self, address: u64) -> Option<Arc<str>> {
        let mut entries = self.entries();
        entries.problem = self.refresh(&mut entries).err();
        let (_, (end, name)) = entries.functions.range(..=address).next_back()?;
        (address < *end).then(|| name.clone())
    }

    /// A warning that generated code may lack names, if the latest lookup could not use the file.
    pub fn warning(&self) -> Option<String> {
        let problem = self.entries().problem.clone()?;
        Some(format!("generated code may lack its names, because /tmp/{} {problem}", self.name))
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn refresh(&self, entries: &mut Entries) -> Result<(), String> {
        /// How much older than the process the file may seem and still be used. The two times come from different clocks.
        const SLACK: Duration = Duration::from_secs(2);
        let path = format!("/proc/self/fd/{}/{}", self.folder.as_raw_fd(), self.name);
        match std::fs::symlink_metadata(&path) {
            Err(_) => return Ok(()),
            Ok(found) if !found.is_file() => return Err("is not a regular file; remove it".into()),
            Ok(_) => {}
        }
        let unreadable = |cause: std::io::Error| format!("cannot be read ({cause}); run as its owner");
        let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path);
        let (metadata, file) = file.and_then(|file| Ok((file.metadata()?, file))).map_err(unreadable)?;
        if !self.owners.contains(&metadata.uid()) {
            return Err(format!(
                "belongs to user {}, who is not you, root or the process's; remove it",
                metadata.uid()
            ));
        }
        let is_too_old = |time| self.started.duration_since(time).is_ok_and(|older| older > SLACK);
        if metadata.modified().is_ok_and(is_too_old) {
            return Err("is older than the process, and so another's; remove it".into());
        }
        if metadata.ino() != entries.seen.0 || metadata.len() < entries.seen.1 {
            *entries = Entries::default();
        }
        if std::mem::replace(&mut entries.seen, (metadata.ino(), metadata.len())).1 != metadata.len() {
            entries.read(file).map_err(unreadable)?;
        }
        if metadata.len() > MAX_SIZE {
            // Forget every name, since the lines beyond the size limit, which were not read, may replace any of them.
            entries.functions.clear();
            return Err(format!(
                "is larger than {} MiB; restart the process to make it anew",
                MAX_SIZE >> 20
            ));
        }
        Ok(())
    }
}

impl Entries {
    fn read(&mut self, mut file: File) -> std::io::Result<()> {
        let Some(len) = self.seen.1.checked_sub(self.parsed).filter(|_| self.seen.1 <= MAX_SIZE) else {
            return Ok(());
        };
        file.seek(SeekFrom::Start(self.parsed))?;
        let (mut file, mut line) = (BufReader::new(file.take(len)), Vec::<u8>::new());
        while file.read_until(b'\n', &mut line)? > 0 {
            self.add(&line);
            // A line with no newline is still being written, so do not advance past it: it is read again next time.
            self.parsed += if line.ends_with(b"\n") { line.len() as u64 } else { 0 };
            line.clear();
        }
        Ok(())
    }

    fn add(&mut self, line: &[u8]) -> Option<()> {
        let mut fields = line.trim_ascii().splitn(3, |&byte| byte == b' ');
        let mut hex =
            || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?.trim_start_matches("0x"), 16).ok();
        let (start, size) = (hex()?, hex().filter(|&size| size > 0)?);
        let (end, name) = (start.checked_add(size)?, fields.next()?.trim_ascii());
        while let Some((&old, &(old_end, _))) = self.functions.range(..end).next_back()
            && old_end > start
        {
            self.functions.remove(&old);
        }
        let name = String::from_utf8_lossy(&name[..name.len().min(MAX_NAME)]);
        self.functions.insert(start, (end, name.into()));
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::Entries;

    #[test]
    fn later_lines_replace_earlier_ones_and_bad_lines_are_skipped() {
        let mut entries = Entries::default();
        for line in [
            "10 10 old",
            "20 8 kept\r\n",
            "0x18 0x4 new one",
            "30 0 empty",
            "zz 1 x",
            "ffffffffffffffff 2 wraps",
            "40 1",
            "",
        ] {
            entries.add(line.as_bytes());
        }
        let all: Vec<_> =
            entries.functions.iter().map(|(&start, (end, name))| (start, *end, &**name)).collect();
        assert_eq!(all, [(0x18, 0x1c, "new one"), (0x20, 0x28, "kept")]);
    }
}
