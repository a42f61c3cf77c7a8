//! The `bpf` engine: a program in the kernel walks each sample, and nothing is stopped.
//!
//! It walks only code that we have told it of. A sample anywhere else is marked, and makes us read that
//! process's modules again. That is how children, `exec` and `dlopen` are followed.
//!
//! Each processor has one timer, and the program drops the ticks that fall on other processes. A timer for
//! each thread would start afresh with it, and so never fire in a thread that lives for less than a period.

mod kernel;
mod layout;
mod libraries;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use nix::poll::{PollFd, PollFlags, poll};
use perf_event::events::Software;
use perf_event::{Builder, Counter};

use self::kernel::Kernel;
use self::layout::{
    AFTER_CALL, BOUNDARY, ENDS, Follow, GUESSED, MAX_MAPPINGS, Sample, SpaceKey, UNKNOWN_EXECS,
};
pub(super) use self::libraries::likely as likely_libraries;
use super::Shared;
use super::tally::{Epoch, Taken};
use crate::fibers::Program;
use crate::fibers::namer::Trace;
use crate::target::source::Source;
use crate::target::{Error, Process, procfs};
use crate::walk::{End, Frame, Tables};

/// How long samples may lie in the buffer, and how late the target's exit may be noticed.
const POLL_MS: u16 = 20;
/// After reading a process's modules for nothing, wait this long. Wrong CFI can lead outside all code
/// at every sample.
const RELOAD_BACKOFF: Duration = Duration::from_millis(50);
const FORGET_EXITED: Duration = Duration::from_secs(2);

struct Space {
    epoch: Arc<Epoch>,
    no_reload_before: Option<Instant>,
    /// If not all of its mappings fit in the kernel, the starts of those that samples have asked for.
    wanted: HashSet<u64>,
}

pub(super) struct Sampler {
    kernel: Kernel,
    pid: u32,
    events: Vec<Counter>,
    spaces: HashMap<SpaceKey, Space>,
    /// Samples are walked by an older epoch for as long as they lie in the buffer. So one is
    /// marked as retired at one review, and dropped at the next.
    epochs: HashMap<u32, (Arc<Epoch>, bool)>,
}

impl Sampler {
    /// Fails with the reason, as a clause.
    pub fn load(frequency: u32) -> Result<Self, String> {
        let kernel = Kernel::load()?;
        let open = |processor: u32| -> io::Result<Counter> {
            let mut event = Builder::new(Software::CPU_CLOCK)
                .any_pid()
                .one_cpu(processor as usize)
                .include_kernel()
                .sample_period((Duration::from_secs(1) / frequency).as_nanos() as u64)
                .build()?;
            event.set_bpf(kernel.program).map(|()| event)
        };
        let processors = aya::util::online_cpus()
            .map_err(|(path, cause)| format!("bpf needs to read {path} ({cause})"))?;
        if processors.len() > super::spare_files() {
            return Err("bpf needs an open file for each processor, which `ulimit -n` does not allow".into());
        }
        let events = processors.into_iter().map(open).collect::<io::Result<Vec<Counter>>>();
        let events =
            events.map_err(|cause| format!("bpf needs perf events, which are forbidden here ({cause})"))?;
        Ok(Self { kernel, pid: 0, events, spaces: HashMap::default(), epochs: HashMap::default() })
    }

    pub fn attach(mut self, process: &Process, shared: &Shared) -> Result<Self, Error> {
        self.pid = process.pid;
        shared.tally().name.clone_from(&process.name);
        self.add(process, shared)?;
        if shared.options.subprocesses {
            for (pid, _) in procfs::family(self.pid).into_iter().skip(1) {
                shared.unless_left_out(Process::open(pid).and_then(|child| self.add(&child, shared)));
            }
        }
        self.start()
    }

    fn add(&mut self, process: &Process, shared: &Shared) -> Result<(), Error> {
        self.kernel.follow(process.pid, Follow::Now);
        let program = Program::new(process.modules(&shared.no_modules)?);
        self.set_space([process.pid.into(), UNKNOWN_EXECS], program, process.name.clone(), shared);
        Ok(())
    }

    fn start(mut self) -> Result<Self, Error> {
        self.events.iter_mut().try_for_each(Counter::enable).map_err(Error::system("start a perf event"))?;
        Ok(self)
    }

    /// Has ready the tables that a command is likely to need.
    pub fn expect(&mut self, paths: &[PathBuf], shared: &Shared) {
        paths
            .iter()
            .filter_map(|path| shared.no_modules.learn(path))
            .for_each(|file| self.kernel.prepare(&file));
    }

    /// For a child of ours that has yet to run its program.
    pub fn before_exec(mut self, pid: u32) -> Result<Self, Error> {
        self.pid = pid;
        self.kernel.follow(pid, Follow::AfterExec);
        self.start()
    }

    /// Samples until the first process exits or we are told to stop.
    pub fn run(mut self, shared: &Shared) {
        let mut next_review = Instant::now() + FORGET_EXITED;
        while !shared.stop.load(Ordering::Relaxed) && procfs::is_alive(self.pid) {
            // SAFETY: the buffer is open for as long as `self` is.
            let samples = unsafe { BorrowedFd::borrow_raw(self.kernel.samples.as_raw_fd()) };
            let _ = poll(
                &mut [samples, shared.woken.as_fd()].map(|file| PollFd::new(file, PollFlags::POLLIN)),
                POLL_MS,
            );
            let is_empty = self.drain(shared, Some(Instant::now() + Duration::from_millis(POLL_MS.into())));
            if is_empty && Instant::now() >= next_review {
                self.forget_exited();
                next_review = Instant::now() + FORGET_EXITED;
            }
        }
        self.events.iter_mut().for_each(|event| _ = event.disable());
        self.drain(shared, None);
        // Closing an event, and freeing the maps, waits for the kernel's readers. Nobody need wait for that.
        let _ = std::thread::Builder::new().spawn(move || drop(self));
    }

    /// Returns false if samples are still coming at the deadline.
    fn drain(&mut self, shared: &Shared, deadline: Option<Instant>) -> bool {
        let (mut bytes, mut frames) = (Vec::<u8>::new(), Vec::<Frame>::new());
        let is_in_time = || deadline.is_none_or(|deadline| Instant::now() < deadline);
        while is_in_time() && self.kernel.samples.next().map(|record| record.clone_into(&mut bytes)).is_some()
        {
            let Some((head, addresses)) = bytes.split_at_checked(size_of::<Sample>()) else { continue };
            let sample: Sample = bytemuck::pod_read_unaligned(head);
            self.count(&sample, addresses, &mut frames, shared);
        }
        shared.tally().progress.lost = self.kernel.lost();
        is_in_time()
    }

    fn count(&mut self, sample: &Sample, addresses: &[u8], frames: &mut Vec<Frame>, shared: &Shared) {
        let mut words = addresses.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        frames.clear();
        frames.extend(words.by_ref().take(sample.frames as usize).map(|word| Frame {
            address: word & (GUESSED - 1),
            sp: 0,
            after_call: word & AFTER_CALL != 0,
            boundary: word & BOUNDARY != 0,
            guessed: word & GUESSED != 0,
        }));
        let mut end = ENDS.get(sample.end as usize).copied().unwrap_or(End::BadCfi);
        if let Some((epoch, _)) = self.epochs.get(&sample.space).filter(|_| sample.unchecked != 0) {
            let (modules, source) = (&epoch.program.modules, Source::Live(sample.tid));
            let is_replaced = |frame: &Frame| modules.any_replaced(&source, [frame.instruction()]);
            // Once a process has gone, all of its modules seem to be.
            if modules.any_replaced(&source, frames.iter().map(Frame::instruction))
                && !source.mappings().unwrap_or_default().is_empty()
            {
                frames.truncate(frames.iter().position(is_replaced).map_or(0, |index| index + 1));
                end = End::NotLoaded;
            }
        }
        if let Some(last) = frames.last().filter(|_| end == End::NotLoaded) {
            self.make_room_for(last.instruction(), sample, shared);
        }
        let now = self.refresh(sample, end == End::NotLoaded, shared);
        let epoch = self.epochs.get(&sample.space).map_or(&now, |(epoch, _)| epoch);
        if end == End::NotLoaded {
            // What the epoch has at that address may be gone, so the frame must not get a name from it.
            let is_code = |frame: &Frame| {
                [&now, epoch].iter().any(|epoch| epoch.program.modules.is_code(frame.instruction()))
            };
            let is_current = Arc::ptr_eq(&now, epoch) && frames.len() > 1;
            if frames.pop_if(|last| is_code(last) || !is_current).is_none() && !frames.is_empty() {
                end = End::NotCode;
            }
        }
        let text = |bytes: &[u8]| Arc::<str>::from(String::from_utf8_lossy(bytes));
        let taken = Taken {
            trace: Trace::new(frames, end),
            kernel: words.take(sample.kernel_frames as usize).collect(),
            pid: sample.pid,
            tid: sample.tid,
            time: Duration::from_nanos(sample.time),
        };
        let thread_name = || Some(text(sample.thread.split(|&byte| byte == 0).next()?));
        let fiber_name =
            || sample.name.get(..sample.name_len as usize).filter(|name| !name.is_empty()).map(text);
        shared.count(epoch, taken, thread_name, fiber_name);
    }

    /// Puts the mapping of `address` among those that the kernel has, if it was left out for lack of room.
    fn make_room_for(&mut self, address: u64, sample: &Sample, shared: &Shared) {
        let Some(Space { epoch, wanted, .. }) = self.spaces.get_mut(&sample.key) else { return };
        let modules = &epoch.program.modules;
        let is_full = modules.code().nth(MAX_MAPPINGS).is_some();
        let Some((range, _)) =
            modules.code().take_while(|_| is_full).find(|(range, _)| range.contains(&address))
        else {
            return;
        };
        if wanted.len() >= MAX_MAPPINGS {
            shared.warn(format!(
                "process {} runs code in more than the {MAX_MAPPINGS} mappings that bpf can hold, so samples are truncated; use `--engine=ptrace`",
                sample.pid
            ));
        } else if wanted.insert(range.start) {
            let (program, name) = (epoch.program.clone(), epoch.name.to_string());
            self.set_space(sample.key, program, name, shared);
        }
    }

    /// The present epoch of the process that a sample is from.
    fn refresh(&mut self, sample: &Sample, met_new_code: bool, shared: &Shared) -> Arc<Epoch> {
        // The sample of a thread that is exiting has no frames, and its process may have no modules any more.
        if sample.frames == 0 && !met_new_code && !self.spaces.contains_key(&sample.key) {
            let name = String::from_utf8_lossy(&sample.thread).trim_end_matches('\0').into();
            return Arc::new(Epoch { pid: sample.pid, name, ..Epoch::default() });
        }
        let known = self.spaces.get_mut(&sample.key);
        let is_due = |space: &Space| {
            met_new_code
                && space.epoch.id == sample.space
                && space.no_reload_before.is_none_or(|time| Instant::now() >= time)
        };
        if let Some(space) = known.as_ref().filter(|space| !is_due(space)) {
            return space.epoch.clone();
        }
        let none = Program::new(shared.no_modules.clone());
        let before = self.epochs.get(&sample.space).map_or(&none, |(epoch, _)| &epoch.program);
        let modules = before
            .modules
            .reload(&Source::Live(sample.tid))
            .ok()
            .filter(|modules| modules.iter().next().is_some());
        match (known, modules) {
            (Some(space), modules) if modules.as_ref().is_none_or(|now| now.same_as(&before.modules)) => {
                space.no_reload_before = Some(Instant::now() + RELOAD_BACKOFF);
                space.epoch.clone()
            }
            (_, modules) => {
                let name = procfs::thread_name(sample.pid, sample.pid)
                    .unwrap_or_else(|| String::from_utf8_lossy(&sample.thread).trim_end_matches('\0').into());
                if sample.pid == self.pid {
                    shared.tally().name.clone_from(&name);
                }
                let program = Program::new(modules.unwrap_or_else(|| shared.no_modules.clone()));
                self.set_space(sample.key, program, name, shared)
            }
        }
    }

    fn set_space(&mut self, key: SpaceKey, program: Program, name: String, shared: &Shared) -> Arc<Epoch> {
        let epoch = shared.new_epoch(key[0] as u32, name, program);
        let wanted = self.spaces.remove(&key).map(|space| space.wanted).unwrap_or_default();
        self.kernel.set_space(key, epoch.id, &epoch.program, &wanted);
        self.epochs.insert(epoch.id, (epoch.clone(), false));
        self.spaces.insert(key, Space { epoch: epoch.clone(), no_reload_before: None, wanted });
        epoch
    }

    fn forget_exited(&mut self) {
        let kernel = &mut self.kernel;
        self.spaces
            .extract_if(|key, _| !procfs::is_alive(key[0] as u32))
            .for_each(|(key, _)| kernel.remove_space(key));
        let current: HashSet<u32> = self.spaces.values().map(|space| space.epoch.id).collect();
        self.epochs.retain(|id, (_, retired)| current.contains(id) || !std::mem::replace(retired, true));
        self.kernel.forget_exited();
    }
}
