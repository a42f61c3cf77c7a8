//! Keeps the BPF program's view of each sampled process (its *space*) up to date with what the process has mapped.

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::changes::{ChangeKind, Changes};
use super::history::History;
use super::kernel::Kernel;
use super::layout::{Follow, Sample, SpaceKey, UNKNOWN_EXECS};
use super::records::Received;
use super::tables::Full;
use crate::runtimes::{Program, runtimes_in};
use crate::sample::Shared;
use crate::sample::tally::Epoch;
use crate::target::modules::Modules;
use crate::target::source::{Mapping, Source};
use crate::target::{Error, Process, procfs};
use crate::walk::End;

/// The least time between reloads of a process's modules, unless they are stale. A frame in unknown code causes a reload,
/// and wrong CFI can give such a frame at every sample.
const RELOAD_BACKOFF: Duration = Duration::from_millis(50);
/// When all processes are sampled, a process that has had no sample for this long is forgotten.
const FORGET_IDLE: Duration = Duration::from_secs(60);

struct Space {
    /// The process's count of `exec` calls, which with its id makes the [`SpaceKey`].
    execs: u64,
    epoch: Arc<Epoch>,
    /// The process may have mapped code since its modules were read.
    is_stale: bool,
    no_reload_before: Instant,
    last_sample: Instant,
}

pub(super) struct Spaces {
    pub kernel: Kernel,
    pub changes: Changes,
    pub history: History,
    follows_all: bool,
    by_pid: HashMap<u32, Space>,
    /// Each [`Epoch`] (one process's set of modules) that has been uploaded, by id, and whether it is retired. Unread samples
    /// may refer to a replaced epoch, so one call of `forget_exited` marks it as retired, and the next call drops it.
    epochs: HashMap<u32, (Arc<Epoch>, bool)>,
    /// By [`Epoch`] id, the address ranges of modules that have since been replaced, where the BPF program cannot detect that.
    unloaded: HashMap<u32, Vec<Range<u64>>>,
}

impl Spaces {
    pub fn new(kernel: Kernel, changes: Changes, follows_all: bool) -> Self {
        let (by_pid, epochs, unloaded) = (HashMap::default(), HashMap::default(), HashMap::default());
        Self { kernel, changes, history: History::new(follows_all), follows_all, by_pid, epochs, unloaded }
    }

    pub fn follow(&mut self, pid: u32, from: Follow) {
        self.kernel.follow(pid, from);
        self.history.follow(pid);
    }

    /// Follows a running process, and uploads the tables of all its modules before returning.
    pub fn add(&mut self, process: &Process, shared: &Shared) -> Result<(), Error> {
        self.follow(process.pid, Follow::Now);
        let program = Program::new(process.modules(&shared.no_modules)?);
        program.modules.images().for_each(|image| self.kernel.tables.require(&image.file));
        let epoch = shared.new_epoch(process.pid, process.name.clone(), program);
        // Mark the modules as stale: `mmap` calls are not being recorded yet, so some may be missed before the first sample.
        self.set(UNKNOWN_EXECS, epoch, true, shared).is_stale = true;
        Ok(())
    }

    /// The current [`Epoch`] of each process.
    pub fn current(&self) -> impl Iterator<Item = &Arc<Epoch>> {
        self.by_pid.values().map(|space| &space.epoch)
    }

    pub fn epoch(&self, id: u32) -> Option<&Arc<Epoch>> {
        self.epochs.get(&id).map(|(epoch, _)| epoch)
    }

    /// Applies the pending changes that happened up to `time`.
    pub fn advance_to(&mut self, time: u64) {
        while let Some(change) = self.changes.take_up_to(time) {
            match &change.kind {
                ChangeKind::Map(mapping) => self.note_mapping(change.pid, mapping),
                ChangeKind::Lost => self.suspect_all(),
                ChangeKind::Fork { .. } | ChangeKind::Exec { .. } => self.remove(change.pid),
                ChangeKind::Exit => {}
            }
            self.history.apply(change);
        }
    }

    /// Marks every space as stale, for when records of new mappings may have been missed.
    pub fn suspect_all(&mut self) {
        self.by_pid.values_mut().for_each(|space| space.is_stale = true);
    }

    /// Marks the space as stale, and notes each module with no build id that `new` replaces. The BPF program detects
    /// a replacement by comparing one word of the module, and without a build id two modules can have the same word.
    fn note_mapping(&mut self, pid: u32, new: &Mapping) {
        let Some(space) = self.by_pid.get_mut(&pid) else { return };
        space.is_stale = true;
        let modules = &space.epoch.program.modules;
        let lacks_id =
            |old: &Mapping| modules.at(old.range.start).is_some_and(|it| it.mapping.build_id.is_none());
        // An overlay file system may put the number of a layer in the high bits of an inode.
        let is_replaced = |old: &&Mapping| {
            old.range.start < new.range.end
                && new.range.start < old.range.end
                && old.inode as u32 != new.inode as u32
        };
        for old in modules.mappings().filter(is_replaced).filter(|old| new.inode != 0 && lacks_id(old)) {
            self.unloaded.entry(space.epoch.id).or_default().push(old.range.clone());
        }
    }

    /// Truncates a sample after its first frame in a replaced module (`unloaded`). It ends with `NotLoaded`, to cause a reload.
    pub fn cut_at_unloaded_module(&self, Received { frames, end, .. }: &mut Received, epoch: &Epoch) {
        let Some(ranges) = self.unloaded.get(&epoch.id) else { return };
        let is_unloaded = |address: u64| ranges.iter().any(|range| range.contains(&address));
        if let Some(first) = frames.iter().position(|frame| is_unloaded(frame.instruction())) {
            frames.truncate(first + 1);
            *end = End::NotLoaded;
        }
    }

    /// The ranges at which a process has mapped code since the sample that is being handled.
    pub fn mapped_later(&self, pid: u32) -> impl Iterator<Item = &Range<u64>> {
        self.changes.pending.iter().filter_map(move |change| match &change.kind {
            ChangeKind::Map(mapping) if change.pid == pid => Some(&mapping.range),
            _ => None,
        })
    }

    /// Returns the sampled process's current [`Epoch`] (its set of modules), reloading the modules if need be.
    /// The result may be newer than the epoch with which the kernel walked the sample.
    pub fn refresh(&mut self, sample: &Sample, met_new_code: bool, shared: &Shared) -> Arc<Epoch> {
        let (now, [_, execs]) = (Instant::now(), sample.key);
        let mut known = self.by_pid.get_mut(&sample.pid).filter(|space| space.execs == execs);
        if let Some(space) = &mut known {
            space.last_sample = now;
            let is_due = space.is_stale || now >= space.no_reload_before;
            if !met_new_code || !is_due {
                return space.epoch.clone();
            }
            (space.is_stale, space.no_reload_before) = (false, now + RELOAD_BACKOFF);
        }
        let known = known.map(|space| space.epoch.clone());
        let name = self.history.name(sample.pid);
        let name = |is_there: bool| {
            let present = is_there.then(|| procfs::thread_name(sample.pid, sample.pid)).flatten();
            present.or(name.as_deref().map(String::from)).unwrap_or_else(|| sample.thread_name().into())
        };
        // A thread with no user stack has no frames, and its process may have no modules.
        if sample.frames == 0 && !met_new_code {
            return Arc::new(Epoch { pid: sample.pid, name: name(false).into(), ..Epoch::default() });
        }
        let before = known.as_ref().or(self.epoch(sample.space)).cloned();
        let before = before.as_ref().map_or(&shared.no_modules, |epoch| &epoch.program.modules);
        let present = self.present_modules(sample, before);
        let is_there = present.is_some();
        let modules = present.or_else(|| self.past_modules(sample, before));
        let modules = modules.unwrap_or_else(|| shared.no_modules.clone());
        // Keep the known epoch if its modules are unchanged. But one that was rebuilt from `history` was never uploaded,
        // so replace that if the process turns out to be alive.
        let is_as_good = |known: &Arc<Epoch>| {
            modules.same_as(before)
                && !self.unloaded.contains_key(&known.id)
                && (!is_there || self.epochs.contains_key(&known.id))
        };
        if let Some(known) = known.filter(is_as_good) {
            return known;
        }
        self.recognise_runtimes(&modules);
        let epoch = shared.new_epoch(sample.pid, name(is_there), Program::new(modules));
        // Request every module's table now, unless all processes are sampled: then, to save room, wait for a sample in each.
        if is_there && !self.follows_all {
            epoch.program.modules.images().for_each(|image| self.kernel.tables.request(&image.file));
        }
        self.set(execs, epoch, is_there, shared).epoch.clone()
    }

    /// Scans large new files for fiber runtimes on another thread, while this one keeps the kernel's buffers from filling.
    fn recognise_runtimes(&mut self, modules: &Modules) {
        const QUICK_TO_READ: usize = 1 << 20;
        let new = modules.images().filter(|image| image.runtimes.get().is_none());
        if new.map(|image| image.elf.bytes().len()).sum::<usize>() > QUICK_TO_READ {
            thread::scope(|scope| {
                let reader = thread::Builder::new()
                    .spawn_scoped(scope, || modules.images().for_each(|image| _ = runtimes_in(image)));
                while reader.as_ref().is_ok_and(|reader| !reader.is_finished()) {
                    self.kernel.samples.set_aside();
                    self.changes.read();
                    thread::sleep(Duration::from_millis(1));
                }
            });
        }
    }

    /// Reads the modules from `/proc`. Returns `None` if the process has exited or runs another program by now.
    fn present_modules(&mut self, sample: &Sample, before: &Modules) -> Option<Modules> {
        let has_moved_on = |changes: &Changes| {
            let mut later = changes.pending.iter().filter(|change| change.pid == sample.pid);
            later.any(|change| !matches!(change.kind, ChangeKind::Map(_) | ChangeKind::Exit))
        };
        if has_moved_on(&self.changes) {
            return None;
        }
        let read = |tid: u32| {
            let modules =
                before.reload(&Source::Live(tid)).ok().filter(|modules| modules.iter().next().is_some())?;
            // Accept a module with no file only if the thread is still alive: its exit may be why the file did not open.
            (modules.iter().all(|module| module.image.is_some()) || procfs::initial_sp(tid) > Some(0))
                .then_some(modules)
        };
        let modules = read(sample.tid).or_else(|| read(sample.pid))?;
        self.changes.read();
        (!has_moved_on(&self.changes)).then(|| modules.with_initial_sp(sample.initial_sp))
    }

    fn past_modules(&self, sample: &Sample, before: &Modules) -> Option<Modules> {
        let mapped = self.history.mapped(sample.pid, before)?;
        let relatives = Vec::from_iter(self.history.lineage(sample.pid));
        Some(before.recall(mapped.0.into_values(), &relatives).with_initial_sp(sample.initial_sp))
    }

    fn set(&mut self, execs: u64, epoch: Arc<Epoch>, is_there: bool, shared: &Shared) -> &mut Space {
        let (pid, now) = (epoch.pid, Instant::now());
        if is_there {
            let key: SpaceKey = [pid.into(), execs];
            let uploaded = self.kernel.set_mappings(&epoch).and_then(|()| self.kernel.set_space(key, &epoch));
            tell_if_full(uploaded, shared);
            self.epochs.insert(epoch.id, (epoch.clone(), false));
        }
        if self.by_pid.get(&pid).is_some_and(|old| old.execs != execs || !is_there) {
            self.remove(pid);
        }
        let space =
            Space { execs, epoch, is_stale: false, no_reload_before: now + RELOAD_BACKOFF, last_sample: now };
        self.by_pid.entry(pid).insert_entry(space).into_mut()
    }

    fn remove(&mut self, pid: u32) {
        if let Some(space) = self.by_pid.remove(&pid) {
            self.kernel.remove_space([pid.into(), space.execs]);
        }
    }

    /// Uploads a process's mappings again if one of its modules has just got its table, so the BPF program can use the table.
    pub fn take_new_tables(&mut self, shared: &Shared) {
        for news in self.kernel.tables.news() {
            let has_it =
                |epoch: &&Arc<Epoch>| epoch.program.modules.images().any(|image| Ok(image.identity) == news);
            let mut waiting = self.epochs.values().map(|(epoch, _)| epoch).filter(has_it);
            let updated = news.and_then(|_| waiting.try_for_each(|epoch| self.kernel.set_mappings(epoch)));
            tell_if_full(updated, shared);
        }
    }

    pub fn forget_exited(&mut self) {
        let is_over = |(&pid, space): (&u32, &Space)| {
            ((self.follows_all && space.last_sample.elapsed() > FORGET_IDLE) || !procfs::is_alive(pid))
                .then_some(pid)
        };
        Vec::from_iter(self.by_pid.iter().filter_map(is_over)).into_iter().for_each(|pid| self.remove(pid));
        let current: HashSet<u32> = self.by_pid.values().map(|space| space.epoch.id).collect();
        let retired = self
            .epochs
            .extract_if(|id, (_, retired)| !current.contains(id) && std::mem::replace(retired, true));
        retired.for_each(|(_, (epoch, _))| self.kernel.remove_mappings(&epoch));
        self.unloaded.retain(|id, _| self.epochs.contains_key(id));
        self.history.forget_exited();
        self.kernel.forget_exited();
        self.kernel.tables.evict();
    }
}

fn tell_if_full(result: Result<(), Full>, shared: &Shared) {
    if let Err(Full(what)) = result {
        shared.warn(format!(
            "the kernel has no room for more {what}, so some samples are walked from copies of their stacks, which costs more \
             and ends at a fiber's base; sample fewer processes, or raise the limit on this one's memory"
        ));
    }
}
