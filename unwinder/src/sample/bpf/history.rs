//! What each process had mapped at the time of the sample in hand, which holds even if it has gone since.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;

use super::changes::{Change, What};
use crate::sample::monotonic_now;
use crate::target::modules::Modules;
use crate::target::procfs;
use crate::target::source::Mapping;

/// No record says that code is unmapped, so a JIT compiler could add to a process's list for ever.
const MAX_MAPPINGS: usize = 1 << 16;
const MAX_ANCESTORS: usize = 16;

/// By address, each with a time by which its file had been written.
#[derive(Clone, Default)]
pub(super) struct Mapped(pub BTreeMap<u64, (Mapping, SystemTime)>);

#[derive(Clone)]
struct Process {
    parent: Option<u32>,
    name: Option<Arc<str>>,
    /// What we have seen it map.
    mapped: Arc<Mapped>,
    before_that: Start,
    /// Reviews since its main thread exited.
    gone_for: Option<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    /// We saw its `exec`.
    Nothing,
    /// What this process has, which is older than the recording: itself or an ancestor.
    Like(u32),
    /// Records have been lost.
    Unknown,
}

pub(super) struct History {
    processes: HashMap<u32, Process>,
    follows_all: bool,
}

impl Mapped {
    fn add(&mut self, new: Mapping, time: SystemTime) {
        let Range { start, end } = new.range;
        let covered = self.0.range(..end).rev().take_while(|(_, (old, _))| old.range.end > start);
        for (old, time) in Vec::from_iter(covered.map(|(_, old)| old.clone())) {
            self.0.remove(&old.range.start);
            for range in
                [old.range.start..start, end..old.range.end].into_iter().filter(|part| !part.is_empty())
            {
                let offset =
                    if old.inode == 0 { 0 } else { old.offset.wrapping_add(range.start - old.range.start) };
                self.0.insert(range.start, (Mapping { range, offset, ..old.clone() }, time));
            }
        }
        self.0.insert(start, (new, time));
    }
}

impl Process {
    fn older_than_recording(pid: u32) -> Self {
        Self {
            parent: None,
            name: None,
            mapped: Arc::default(),
            before_that: Start::Like(pid),
            gone_for: None,
        }
    }
}

impl History {
    pub fn new(follows_all: bool) -> Self {
        Self { processes: HashMap::default(), follows_all }
    }

    /// And the processes that it makes from now on.
    pub fn follow(&mut self, pid: u32) {
        self.processes.insert(pid, Process::older_than_recording(pid));
    }

    pub fn apply(&mut self, Change { time, pid, what }: Change) {
        if let What::Fork { parent } = what {
            let unseen = || self.follows_all.then(|| Process::older_than_recording(parent));
            match self.processes.get(&parent).cloned().or_else(unseen) {
                Some(copy) => {
                    self.processes.insert(pid, Process { parent: Some(parent), gone_for: None, ..copy })
                }
                None => self.processes.remove(&pid),
            };
            return;
        } else if let What::Lost = what {
            for process in self.processes.values_mut() {
                (process.before_that, process.name) = (Start::Unknown, None);
                process.gone_for.get_or_insert(0);
            }
            return;
        } else if self.follows_all {
            self.processes.entry(pid).or_insert_with(|| Process::older_than_recording(pid));
        }
        let Some(process) = self.processes.get_mut(&pid) else { return };
        match what {
            What::Exec { name } => {
                (process.name, process.mapped, process.before_that) =
                    (Some(name.into()), Arc::default(), Start::Nothing);
            }
            What::Map(mapping) if process.mapped.0.len() < MAX_MAPPINGS => {
                let age = monotonic_now().saturating_sub(Duration::from_nanos(time));
                Arc::make_mut(&mut process.mapped).add(mapping, SystemTime::now() - age);
            }
            What::Map(_) => process.before_that = Start::Unknown,
            _ => process.gone_for = Some(0),
        }
    }

    /// The name that its last `exec` gave it.
    pub fn name(&self, pid: u32) -> Option<Arc<str>> {
        self.processes.get(&pid)?.name.clone()
    }

    /// It comes first itself.
    pub fn lineage(&self, pid: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(pid), |pid| self.processes.get(pid)?.parent).take(MAX_ANCESTORS)
    }

    /// `known` are the modules that were last read from it, if any.
    pub fn mapped(&self, pid: u32, known: &Modules) -> Option<Mapped> {
        let process = self.processes.get(&pid)?;
        let mut earlier: Vec<Mapping> = Vec::new();
        match process.before_that {
            Start::Nothing => {}
            Start::Like(_) if known.code().next().is_some() => earlier.extend(known.mappings().cloned()),
            Start::Like(older)
                if self.processes.get(&older).is_none_or(|it| it.before_that == Start::Like(older)) =>
            {
                earlier
                    .extend(procfs::mappings(older).ok()?.into_iter().filter(|mapping| mapping.executable));
            }
            _ => return None,
        }
        let (mut all, now) = (Mapped::default(), SystemTime::now());
        let seen = process.mapped.0.values().cloned();
        earlier
            .into_iter()
            .map(|mapping| (mapping, now))
            .chain(seen)
            .for_each(|(mapping, time)| all.add(mapping, time));
        Some(all)
    }

    /// Samples of a process can still lie in the buffer at the first review after its end.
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
    use super::*;

    fn map(range: Range<u64>, inode: u64) -> What {
        What::Map(Mapping { range, inode, ..Mapping::default() })
    }

    #[test]
    fn a_child_has_what_its_parent_had_until_its_exec_and_a_new_mapping_cuts_an_old_one() {
        let (mut history, none) = (History::new(false), Modules::default());
        history.follow(1);
        let exec = || What::Exec { name: "a".into() };
        let fork = || What::Fork { parent: 1 };
        let changes = [
            (1, exec()),
            (1, map(10..50, 7)),
            (2, fork()),
            (3, fork()),
            (1, map(20..30, 8)),
            (3, exec()),
            (4, exec()),
        ];
        changes.into_iter().for_each(|(pid, what)| history.apply(Change { time: 0, pid, what }));
        let of = |history: &History, pid| {
            let mapped = history.mapped(pid, &none)?;
            Some(Vec::from_iter(mapped.0.into_values().map(|(it, _)| (it.range, it.inode, it.offset))))
        };
        assert_eq!(of(&history, 1).unwrap(), [(10..20, 7, 0), (20..30, 8, 0), (30..50, 7, 20)]);
        assert_eq!(of(&history, 2).unwrap(), [(10..50, 7, 0)]);
        assert_eq!((of(&history, 3), of(&history, 4)), (Some(Vec::new()), None));
        history.apply(Change { time: 0, pid: 0, what: What::Lost });
        assert_eq!(of(&history, 1), None);
    }
}
