//! The paths of version 2 cgroups, by the cgroup ids in samples.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use foldhash::HashMap;

const MOUNTS: [&str; 2] = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"];
const MAX_KNOWN: usize = 4096;

#[derive(Default)]
pub(super) struct Cgroups(HashMap<u64, Arc<str>>);

impl Cgroups {
    /// The path of cgroup `id`, from `/proc/<pid>/cgroup`. `lineage` is the pids to try: the sampled one, then its ancestors.
    pub fn path(&mut self, id: u64, lineage: impl Iterator<Item = u32>) -> Option<Arc<str>> {
        if let Some(known) = self.0.get(&id) {
            return Some(known.clone());
        }
        // A cgroup's id is the inode of its folder. Inside a container, the folder may not be visible.
        let inode = |mount: &str, path: &str| {
            let folder = format!("{mount}{path}");
            fs::metadata(format!("{folder}/cgroup.controllers")).ok()?;
            Some(fs::metadata(folder).ok()?.ino())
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
