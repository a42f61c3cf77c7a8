//! The paths of version 2 cgroups, by the ids that samples have.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use foldhash::HashMap;

const MOUNTS: [&str; 2] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"];
const MAX_KNOWN: usize = 4096;

#[derive(Default)]
pub(super) struct Cgroups(HashMap<u64, Arc<str>>);

impl Cgroups {
    /// `lineage` is a process that was in it, and then that one's ancestors, which may be too.
    pub fn path(&mut self, id: u64, lineage: impl Iterator<Item = u32>) -> Option<Arc<str>> {
        if let Some(known) = self.0.get(&id) {
            return Some(known.clone());
        }
        // An id is the inode of a folder. From inside a container that may not be there to look at.
        let inode = |mount: &str, path: &str| {
            let folder = format!("{mount}{path}");
            fs::metadata(format!("{folder}/cgroup.controllers"))
                .and_then(|_| fs::metadata(folder))
                .ok()
                .map(|it| it.ino())
        };
        let path: Arc<str> = lineage.enumerate().find_map(|(generation, pid)| {
            let text = fs::read(format!("/proc/{pid}/cgroup")).ok()?;
            let path: Arc<str> =
                String::from_utf8_lossy(&text).lines().find_map(|line| line.strip_prefix("0::"))?.into();
            let found = MOUNTS.iter().find_map(|mount| inode(mount, &path));
            found.map_or(generation == 0, |inode| inode == id).then_some(path)
        })?;
        if self.0.len() >= MAX_KNOWN {
            self.0.clear();
        }
        Some(self.0.entry(id).or_insert(path).clone())
    }
}
