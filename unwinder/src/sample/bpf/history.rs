//! What each process had mapped at the time of the sample being handled, even if the process has since exited.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;

use super::changes::{Change, ChangeKind};
use crate::sample::mapped;
use crate::sample::monotonic_now;
use crate::target::modules::Modules;
use crate::target::procfs;
use crate::target::source::Mapping;

/// The most mappings kept for a process. perf does not report unmapping, so a JIT compiler could add them for ever.
const MAX_MAPPINGS: usize = 1 << 16;
const MAX_ANCESTORS: usize = 16;

/// Each mapping has a time by which it was mapped, to detect later edits of its file.
type Mapped = mapped::Mapped<SystemTime>;

#[derive(Clone)]
struct Process {
    parent: Option<u32>,
    name: Option<Arc<str>>,
    /// The mappings that the process, or its parent before the `fork`, has been recorded making.
    mapped: Arc<Mapped>,
    earlier: Earlier,
    /// How many calls of `forget_exited` have found the process gone. `None` until its main thread exits or records are lost.
    gone_for: Option<u8>,
}

/// What a process had mapped before its recorded mappings.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Earlier {
    /// The process's `exec` was recorded, so it has no other mappings.
    Nothing,
    /// Whatever the process with this id had mapped when the recording began. The id is this process's, or an ancestor's.
    Like(u32),
    /// Records have been lost, or there were too many mappings to keep.
    Unknown,
}

pub(super) struct History {
    processes: HashMap<u32, Process>,
    follows_all: bool,
}

impl Process {
    fn older_than_recording(pid: u32) -> Self {
        Self { parent: None, name: None, mapped: Arc::default(), earlier: Earlier::Like(pid), gone_for: None }
    }
}

impl History {
    pub fn new(follows_all: bool) -> Self {
        Self { processes: HashMap::default(), follows_all }
    }

    /// Starts keeping the history of a process, and of the processes that it forks from now on.
    pub fn follow(&mut self, pid: u32) {
        self.processes.insert(pid, Process::older_than_recording(pid));
    }

    pub fn apply(&mut self, Change { time, pid, kind }: Change) {
        if let ChangeKind::Fork { parent } = kind {
            let unseen = || self.follows_all.then(|| Process::older_than_recording(parent));
            match self.processes.get(&parent).cloned().or_else(unseen) {
                Some(copy) => {
                    self.processes.insert(pid, Process { parent: Some(parent), gone_for: None, ..copy })
                }
                None => self.processes.remove(&pid),
            };
            return;
        } else if let ChangeKind::Lost = kind {
            for process in self.processes.values_mut() {
                (process.earlier, process.name) = (Earlier::Unknown, None);
                process.gone_for.get_or_insert(0);
            }
            return;
        } else if self.follows_all {
            self.processes.entry(pid).or_insert_with(|| Process::older_than_recording(pid));
        }
        let Some(process) = self.processes.get_mut(&pid) else { return };
        match kind {
            ChangeKind::Exec { name } => {
                (process.name, process.mapped, process.earlier) =
                    (Some(name.into()), Arc::default(), Earlier::Nothing);
            }
            ChangeKind::Map(mapping) if process.mapped.0.len() < MAX_MAPPINGS => {
                let age = monotonic_now().saturating_sub(Duration::from_nanos(time));
                Arc::make_mut(&mut process.mapped).add(mapping, SystemTime::now() - age);
            }
            ChangeKind::Map(_) => process.earlier = Earlier::Unknown,
            _ => process.gone_for = Some(0),
        }
    }

    /// The name that the process got at its last `exec`, if that was recorded.
    pub fn name(&self, pid: u32) -> Option<Arc<str>> {
        self.processes.get(&pid)?.name.clone()
    }

    /// `pid`, followed by its known ancestors, nearest first.
    pub fn lineage(&self, pid: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(pid), |pid| self.processes.get(pid)?.parent).take(MAX_ANCESTORS)
    }

    /// The process's mappings of code, or `None` if they are not known. `known` is its modules as last read, or is empty.
    pub fn mapped(&self, pid: u32, known: &Modules) -> Option<Mapped> {
        let process = self.processes.get(&pid)?;
        let is_as_at_start =
            |older: u32| self.processes.get(&older).is_none_or(|it| it.earlier == Earlier::Like(older));
        let earlier: Vec<Mapping> = match process.earlier {
            Earlier::Nothing => Vec::new(),
            Earlier::Like(_) if known.code().next().is_some() => known.mappings().cloned().collect(),
            Earlier::Like(older) if is_as_at_start(older) => {
                procfs::mappings(older).ok()?.into_iter().filter(|mapping| mapping.executable).collect()
            }
            _ => return None,
        };
        let (mut all, now) = (Mapped::default(), SystemTime::now());
        earlier.into_iter().for_each(|mapping| all.add(mapping, now));
        process.mapped.0.values().for_each(|(mapping, time)| all.add(mapping.clone(), *time));
        Some(all)
    }

    /// Called periodically. Forgets a process at the second call after its exit: at the first, it may have unread samples.
    pub fn forget_exited(&mut self) {
        self.processes.retain(|&pid, process| {
            let is_gone = process.gone_for.is_some() && !procfs::is_alive(pid);
            process.gone_for = process.gone_for.map(|reviews| reviews + u8::from(is_gone));
            process.gone_for < Some(2)
        });
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn map(range: Range<u64>, inode: u64) -> ChangeKind {
        ChangeKind::Map(Mapping { range, inode, ..Mapping::default() })
    }

    #[test]
    fn a_child_has_what_its_parent_had_until_its_exec_and_a_new_mapping_cuts_an_old_one() {
        let (mut history, none) = (History::new(false), Modules::default());
        history.follow(1);
        let exec = || ChangeKind::Exec { name: "a".into() };
        let fork = || ChangeKind::Fork { parent: 1 };
        let changes = [
            (1, exec()),
            (1, map(10..50, 7)),
            (2, fork()),
            (3, fork()),
            (1, map(20..30, 8)),
            (3, exec()),
            (4, exec()),
        ];
        changes.into_iter().for_each(|(pid, kind)| history.apply(Change { time: 0, pid, kind }));
        let of = |history: &History, pid| {
            let mapped = history.mapped(pid, &none)?;
            Some(Vec::from_iter(mapped.0.into_values().map(|(it, _)| (it.range, it.inode, it.offset))))
        };
        assert_eq!(of(&history, 1).unwrap(), [(10..20, 7, 0), (20..30, 8, 0), (30..50, 7, 20)]);
        assert_eq!(of(&history, 2).unwrap(), [(10..50, 7, 0)]);
        assert_eq!((of(&history, 3), of(&history, 4)), (Some(Vec::new()), None));
        history.apply(Change { time: 0, pid: 0, kind: ChangeKind::Lost });
        assert_eq!(of(&history, 1), None);
    }
}
