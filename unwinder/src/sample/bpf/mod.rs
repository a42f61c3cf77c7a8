//! The `bpf` engine: a program in the kernel walks each sample, and nothing is stopped.
//!
//! The BPF program walks only code whose tables it has. A sample elsewhere comes with a copy of its stack, which is
//! walked here, and makes us read that process's modules again. That is how children, `exec` and `dlopen` are followed.
//!
//! Each processor has one timer, and the BPF program drops the ticks that fall on other processes. A timer for
//! each thread would start when the thread does, and so never fire in a thread that lives for less than a period.

mod cgroups;
mod changes;
mod history;
mod kernel;
mod layout;
mod numbers;
mod records;
mod spaces;
mod tables;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use nix::poll::{PollFd, PollFlags, poll};
use perf_event::Counter;

use self::cgroups::Cgroups;
use self::changes::Changes;
use self::kernel::Kernel;
pub(super) use self::kernel::Setup;
use self::layout::{CAUSES, Follow, Passage, record};
use self::records::{Received, Record};
use self::spaces::Spaces;
use super::sleepers::Sleeper;
use super::stalls::{Doing, Gap};
use super::tally::{Epoch, Taken};
use super::{Measure, Shared, monotonic_now};
use crate::target::source::Source;
use crate::target::{Error, Process, procfs};
use crate::walk::{End, Frame, Tables, Walker, is_new_thread, mark_guesses};

/// How long samples may wait in the buffer, and how late the target's exit may be noticed.
const POLL_MS: u16 = 20;
/// Replaces `POLL_MS` where a recording may be left running: of all processes, or of stalls.
const RARE_POLL_MS: u16 = 100;
const REVIEW: Duration = Duration::from_secs(2);
/// How many samples are read at a time. Records of `fork`, `exec` and `mmap` are read after the batch and before it is
/// handled, so every change that came before a sample is known by then.
const BATCH: usize = 256;

pub(super) struct Sampler {
    spaces: Spaces,
    /// The first process, whose exit ends the recording. `None` if all processes are sampled.
    pid: Option<u32>,
    setup: Setup,
    /// The events that run the BPF program, by processor. A measure of context switches alone has none.
    events: BTreeMap<u32, Option<Counter>>,
    /// When each thread that slept at the start was read, until the first record about the thread.
    read_asleep: HashMap<u32, Duration>,
    cgroups: Cgroups,
    /// The walker for stack copies, with the id of the [`Epoch`] (one process's set of modules) whose rows it has cached.
    walker: (u32, Walker),
}

impl Sampler {
    /// Loads the BPF program and opens each processor's events. An error says why not, as a clause for a longer message.
    pub fn load(setup: Setup) -> Result<Self, String> {
        let kernel = Kernel::load(&setup)?;
        let processors = aya::util::online_cpus()
            .map_err(|(path, cause)| format!("bpf needs to read {path} ({cause})"))?;
        if 2 * processors.len() > super::spare_files() {
            return Err(
                "bpf needs two open files for each processor, which `ulimit -n` does not allow".into()
            );
        }
        let mut sampler = Self {
            spaces: Spaces::new(kernel, Changes::default(), setup.follows_all),
            pid: None,
            setup,
            events: BTreeMap::new(),
            read_asleep: HashMap::default(),
            cgroups: Cgroups::default(),
            walker: Default::default(),
        };
        processors.into_iter().try_for_each(|processor| sampler.add_processor(processor))?;
        Ok(sampler)
    }

    /// Opens a processor's events, without enabling them. An error says why not, as a clause for a longer message.
    fn add_processor(&mut self, processor: u32) -> Result<(), String> {
        let open = |mut event: perf_event::Builder<'_>| {
            let mut event = event.any_pid().one_cpu(processor as usize).build()?;
            event.set_bpf(self.spaces.kernel.program).map(|()| event)
        };
        let event = self.setup.measure.trigger(self.setup.frequency).map(open).transpose();
        let event =
            event.map_err(|cause| format!("bpf needs perf events, which are forbidden here ({cause})"))?;
        self.spaces.changes.add(processor).map_err(|cause| match cause.raw_os_error() {
            Some(libc::EPERM) => "bpf needs more locked memory than `ulimit -l` allows".into(),
            _ => format!("bpf needs a perf event's buffer, which cannot be had ({cause})"),
        })?;
        self.events.insert(processor, event);
        Ok(())
    }

    fn enable(&mut self) -> io::Result<()> {
        self.spaces
            .changes
            .enable()
            .and_then(|()| self.events.values_mut().flatten().try_for_each(Counter::enable))
    }

    /// Opens events on processors that have come online, and closes those of offline ones, which would never fire again.
    fn follow_hotplug(&mut self, shared: &Shared) {
        let Ok(online) = aya::util::online_cpus() else { return };
        self.events.retain(|processor, _| online.contains(processor));
        self.spaces.changes.keep_only(&online);
        for processor in online {
            if self.events.contains_key(&processor) {
                continue;
            }
            let added =
                self.add_processor(processor).and_then(|()| self.enable().map_err(|cause| cause.to_string()));
            if let Err(reason) = added {
                shared.warn(format!(
                    "processor {processor} has come online and is not sampled, because {reason}; start the recording again"
                ));
            }
            // Mappings made on this processor before its events were opened have not been recorded.
            self.spaces.suspect_all();
        }
    }

    pub fn attach(mut self, process: &Process, shared: &Shared) -> Result<Self, Error> {
        self.pid = Some(process.pid);
        shared.tally().name.clone_from(&process.name);
        self.spaces.add(process, shared)?;
        if shared.options.subprocesses {
            for (pid, _) in procfs::family(process.pid).into_iter().skip(1) {
                shared.unless_left_out(Process::open(pid).and_then(|child| self.spaces.add(&child, shared)));
            }
        }
        self.start().map(|sampler| sampler.with_sleepers(shared))
    }

    pub fn start(mut self) -> Result<Self, Error> {
        self.enable().map_err(Error::system("start a perf event"))?;
        self.spaces.kernel.follow_switches().map_err(Error::system("follow context switches"))?;
        Ok(self)
    }

    /// Samples the threads that blocked before the recording began, if the measure is of such time.
    fn with_sleepers(mut self, shared: &Shared) -> Self {
        let start = monotonic_now();
        for epoch in self.spaces.current().filter(|_| shared.options.measure.follows_switches()) {
            let mut walker = Walker::default();
            for tid in procfs::threads(epoch.pid).unwrap_or_default() {
                let Some(sleeper) = Sleeper::read(epoch, tid, &mut walker) else { continue };
                self.read_asleep.insert(tid, sleeper.time);
                let gap = Gap { since: start, delay: Duration::ZERO };
                let taken =
                    Taken { time: start, doing: Doing::Blocks, gap, interpreted: None, ..sleeper.taken() };
                shared.count(epoch, taken, || procfs::thread_name(epoch.pid, tid));
            }
        }
        self
    }

    /// Whether a record at `time` is older than the thread's sample from `with_sleepers`, and so says nothing new.
    fn is_outdated(&mut self, tid: u32, time: u64) -> bool {
        let is_outdated = self.read_asleep.get(&tid).is_some_and(|&read| Duration::from_nanos(time) < read);
        if !is_outdated {
            self.read_asleep.remove(&tid);
        }
        is_outdated
    }

    /// Uploads the tables of the files that a command is likely to load, before the command starts.
    pub fn expect(&mut self, paths: &[PathBuf], shared: &Shared) {
        for file in paths.iter().filter_map(|path| shared.no_modules.learn(path)) {
            self.spaces.kernel.tables.require(&file);
        }
    }

    /// Follows a child of ours that has not called `exec` yet. Its samples start at the `exec`.
    pub fn before_exec(mut self, pid: u32) -> Result<Self, Error> {
        self.pid = Some(pid);
        self.spaces.follow(pid, Follow::AfterExec);
        self.start()
    }

    /// Samples until the first process exits or we are told to stop.
    pub fn run(mut self, shared: &Shared) {
        let (mut next_review, mut is_drained) = (Instant::now() + REVIEW, true);
        let is_rare = self.pid.is_none() || matches!(self.setup.measure, Measure::Stalls(_));
        let idle_wait = if is_rare { RARE_POLL_MS } else { POLL_MS };
        while !shared.stop.load(Ordering::Relaxed) && self.pid.is_none_or(procfs::is_alive) {
            let files = [self.spaces.kernel.samples.file(), shared.woken.as_fd()];
            let files = files.into_iter().chain(self.spaces.changes.files());
            let mut files = Vec::from_iter(files.map(|file| PollFd::new(file, PollFlags::POLLIN)));
            let _ = poll(&mut files, if is_drained { idle_wait } else { 0 });
            let before = monotonic_now();
            is_drained = self.drain_some(shared);
            if is_drained {
                shared.tally().catch_up(before);
            }
            if is_drained && Instant::now() >= next_review {
                self.spaces.forget_exited();
                self.follow_hotplug(shared);
                next_review = Instant::now() + REVIEW;
            }
        }
        let end = monotonic_now();
        self.events.values_mut().flatten().for_each(|event| _ = event.disable());
        self.spaces.kernel.stop_following_switches();
        while !self.drain_some(shared) {}
        shared.tally().finish(end);
        // Drop on another thread: closing the events and maps blocks until the kernel has finished using them.
        let _ = std::thread::Builder::new().spawn(move || drop(self));
    }

    /// Reads one batch of samples, and adds them to the tally. Returns true if that emptied the buffer.
    fn drain_some(&mut self, shared: &Shared) -> bool {
        let last_change = self.spaces.changes.pending.back().map_or(0, |change| change.time);
        let next = || self.spaces.kernel.samples.next();
        let mut batch = Vec::from_iter(std::iter::from_fn(next).take(BATCH));
        batch.sort_by_key(Record::time);
        let is_all = batch.len() < BATCH;
        self.spaces.changes.read();
        for record in batch {
            self.spaces.advance_to(record.time());
            match record {
                Record::Sample(received) => self.count(*received, shared),
                Record::Passage(passage) => self.pass(&passage, shared),
            }
        }
        if is_all {
            // Apply the changes that were read before the buffer was emptied: every future sample is newer than they are.
            self.spaces.advance_to(last_change);
        }
        self.spaces.take_new_tables(shared);
        shared.tally().progress.lost = self.spaces.kernel.lost();
        is_all
    }

    fn pass(&mut self, &Passage { head, gap, woken, tid }: &Passage, shared: &Shared) {
        let (tid, time) = (tid as u32, Duration::from_nanos(head.time));
        if self.is_outdated(tid, head.time) {
            return;
        }
        match head.record {
            record::RESUMED => {
                shared.tally().resume(tid, time, (woken != 0).then(|| Duration::from_nanos(woken)))
            }
            _ => shared.tally().leave_task(tid, time, gap.into()),
        }
    }

    fn count(&mut self, mut received: Received, shared: &Shared) {
        let sample = received.sample;
        if self.is_outdated(sample.tid, sample.head.time) {
            return;
        }
        // Make room in the buffer before the slow walk of a stack copy: a few dozen copies of rustc's stack fill it.
        if received.end == End::NotLoaded {
            self.spaces.kernel.samples.set_aside();
        }
        let walked_by = self.spaces.epoch(sample.space).cloned();
        if let Some(epoch) = walked_by.as_ref().filter(|_| sample.unchecked != 0) {
            cut_at_replaced_module(&mut received, epoch);
        }
        if let Some(epoch) = &walked_by {
            self.spaces.cut_at_unloaded_module(&mut received, epoch);
            mark_guesses(&epoch.program.modules, &mut received.frames);
            if !received.end.is_complete() && is_new_thread(&epoch.program.modules, &received.registers()) {
                received.frames.truncate(1);
                received.end = End::Root;
            }
        }
        if received.end == End::NoModule && received.frames.is_empty() {
            let name = sample.thread_name();
            shared.warn(format!("`{name}` runs 32-bit code, which cannot be walked; build it for x86-64"));
        }
        let is_late = received.end == End::NotLoaded;
        let now = self.spaces.refresh(&sample, is_late, shared);
        if Some(sample.pid) == self.pid && now.id != 0 && *now.name != shared.tally().name {
            shared.tally().name = now.name.to_string();
        }
        let mut epoch = walked_by.unwrap_or_else(|| now.clone());
        if is_late {
            // Drop the frame at which the kernel's walk stopped: its module may have been replaced, which would misname it.
            received.frames.pop();
            let (frames, end) = self.walk_copy(&mut received, &now);
            if frames.len() > received.frames.len() {
                (received.frames, received.end, epoch) = (frames, end, now);
            }
        } else if received.end == End::TooDeep
            && let (frames, End::Root) = self.walk_copy(&mut received, &epoch)
        {
            (received.frames, received.end) = (frames, End::Root);
        }
        let lineage = self.spaces.history.lineage(sample.pid);
        let taken = Taken {
            frames: &received.frames,
            end: received.end,
            notes: &received.notes,
            interpreted: None,
            kernel: received.kernel,
            pid: sample.pid,
            tid: sample.tid,
            events: if let Measure::Event(_) = self.setup.measure { sample.period } else { 1 },
            doing: CAUSES.get(sample.cause as usize).copied().unwrap_or(Doing::Runs),
            gap: sample.gap.into(),
            time: Duration::from_nanos(sample.head.time),
            cgroup: self.pid.is_none().then(|| self.cgroups.path(sample.cgroup, lineage)).flatten(),
        };
        let is_in_task = shared.count(&epoch, taken, || Some(sample.thread_name().into()));
        if !is_in_task && !is_late && sample.place != 0 {
            self.spaces.kernel.mark_as_idle(sample.place);
        }
    }

    /// Walks the stack copy of a sample that the kernel could not finish, and requests the tables of its frames.
    fn walk_copy(&mut self, received: &mut Received, epoch: &Epoch) -> (Vec<Frame>, End) {
        if self.walker.0 != epoch.id {
            self.walker = (epoch.id, Walker::default());
        }
        let (modules, registers, mut frames) = (&epoch.program.modules, received.registers(), Vec::new());
        let mut end = self.walker.1.walk(modules, &mut received.stack, registers, &mut frames);
        let later = Vec::from_iter(self.spaces.mapped_later(received.sample.pid));
        let image_of = |frame: &Frame| modules.at(frame.instruction())?.image.as_ref();
        let is_newer = |frame: &Frame| {
            modules.at(frame.instruction()).is_some()
                && later.iter().any(|range| range.contains(&frame.instruction()))
        };
        let mut seen: HashSet<u64> = HashSet::default();
        let is_overwritten = |frame: &Frame| {
            image_of(frame).is_some_and(|image| seen.insert(image.identity) && image.is_overwritten())
        };
        // The copy holds only one stack, and not the other memory that is needed to find a fiber's parent.
        let has_parent = |frame: &Frame| frame.boundary && !end.is_complete();
        let cut = [
            frames.iter().position(is_newer),
            frames.iter().position(is_overwritten).map(|last| last + 1),
            frames.iter().position(has_parent).map(|base| base + 1),
        ];
        if let Some(len) = cut.into_iter().flatten().min() {
            frames.truncate(len);
            end = End::NotLoaded;
        } else if end == End::Unreadable {
            end = End::NotLoaded;
        } else if end == End::NotCode && frames.iter().all(|frame| !modules.is_code(frame.instruction())) {
            // The sampled code has been unmapped since the sample.
            frames.clear();
        }
        frames.iter().filter_map(image_of).for_each(|image| self.spaces.kernel.tables.request(&image.file));
        (frames, end)
    }
}

/// Truncates a sample after its first frame in a module that another has replaced. This is for samples in which the
/// BPF program could not make that check itself, because the module's page was not in memory.
fn cut_at_replaced_module(Received { sample, frames, end, .. }: &mut Received, epoch: &Epoch) {
    let (modules, source) = (&epoch.program.modules, Source::Live(sample.tid));
    let is_replaced = |frame: &Frame| modules.any_replaced(&source, [frame.instruction()]);
    // Once a process has gone or has called `exec`, all of its modules seem to be replaced.
    if modules.any_replaced(&source, frames.iter().map(Frame::instruction))
        && procfs::initial_sp(sample.tid) == Some(sample.initial_sp)
    {
        frames.truncate(frames.iter().position(is_replaced).map_or(0, |index| index + 1));
        *end = End::NotLoaded;
    }
}
