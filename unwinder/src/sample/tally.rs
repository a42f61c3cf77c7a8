//! Weighs samples by the recording's measure, and counts equal ones together, whichever engine took them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::stalls::{CATCH_UP, Doing, Gap, InTask, Part, Stall, Stalls};
use super::{Measure, Moment, Options, Progress};
use crate::fibers::interpreter::Interpreted;
use crate::fibers::notes::Notes;
use crate::fibers::sampling::{TaskKind, Turn};
use crate::fibers::trace::Trace;
use crate::model::Labels;
use crate::runtimes::Program;
use crate::runtimes::probing::Probing;
use crate::walk::{End, Frame};

/// A process and its set of modules, by which its samples are walked and named. A change of modules starts a new epoch.
#[derive(Default)]
pub(super) struct Epoch {
    /// Unique in the recording, counting from 1. Zero in a placeholder that has no modules.
    pub id: u32,
    pub pid: u32,
    pub name: Arc<str>,
    pub program: Program,
    pub probing: Probing,
}

/// One sample.
pub(super) struct Taken<'a> {
    pub frames: &'a [Frame],
    pub end: End,
    pub notes: &'a Notes,
    pub interpreted: Option<&'a Interpreted>,
    /// The addresses of the kernel's frames, innermost first.
    pub kernel: Vec<u64>,
    pub pid: u32,
    pub tid: u32,
    /// When the sample was taken, by `CLOCK_MONOTONIC`.
    pub time: Duration,
    pub cgroup: Option<Arc<str>>,
    /// How many events the sample stands for.
    pub events: u64,
    pub doing: Doing,
    pub gap: Gap,
}

impl<'a> Taken<'a> {
    /// A sample of a running thread, with no frames of the kernel.
    pub fn new(
        (pid, tid): (u32, u32),
        time: Duration,
        (frames, end): (&'a [Frame], End),
        notes: &'a Notes,
    ) -> Self {
        let (doing, gap) = (Doing::Runs, Gap::default());
        Self {
            frames,
            end,
            notes,
            interpreted: None,
            kernel: Vec::new(),
            pid,
            tid,
            time,
            cgroup: None,
            events: 1,
            doing,
            gap,
        }
    }
}

/// The key under which samples are counted: samples that agree in all of these fields share one count.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub epoch: u32,
    pub pid: u32,
    pub trace: Trace,
    pub kernel: Vec<u64>,
    pub thread: Option<(u32, Arc<str>)>,
    pub fiber: Option<Arc<str>>,
    pub task: Option<TaskKind>,
    pub labels: Option<Labels>,
    pub cgroup: Option<Arc<str>>,
}

/// A sample's key, with the modules that will name its frames.
type Keyed = Arc<(Arc<Epoch>, Key)>;

/// How samples become counts.
enum Scale {
    /// A sample counts at once.
    Samples,
    /// A sample counts for the microseconds until its thread is back. This has each blocked thread's sample, and its uncounted time.
    Blocked(HashMap<u32, (Keyed, Duration)>),
    Stalls(Stalls<Keyed>),
}

pub(super) struct Tally {
    scale: Scale,
    /// When the recording began, and whether each count's time is kept.
    start: Duration,
    has_timeline: bool,
    caught_up: Duration,
    pub name: String,
    pub progress: Progress,
    pub epochs: u32,
    pub has_runtime_without_stalls: bool,
    /// How many of the lost samples the timer skipped so as not to cut a blocking call short.
    pub spared: u64,
    pub warnings: BTreeSet<String>,
    pub period: Period,
}

/// The samples since the last [`Recording::take`](super::Recording::take).
#[derive(Default)]
pub(super) struct Period {
    /// Each key's index in `counts`.
    places: HashMap<Key, usize>,
    pub counts: Vec<u64>,
    /// The keys whose frames have no names yet. They belong to the last entries of `counts`, in order.
    pub unnamed: Vec<Keyed>,
    pub timeline: Vec<Moment>,
    /// Each stall that has ended, with an index in `counts`.
    pub stalls: Vec<(Stall, usize)>,
}

impl Tally {
    pub fn new(options: &Options, progress: Progress, start: Duration) -> Self {
        let scale = match options.measure {
            Measure::Processor | Measure::Event(_) => Scale::Samples,
            Measure::Blocked => Scale::Blocked(HashMap::default()),
            Measure::Stalls(limit) => {
                Scale::Stalls(Stalls::new(limit, Duration::from_secs(1) / progress.frequency))
            }
        };
        Self {
            scale,
            start,
            has_timeline: options.timeline,
            caught_up: start,
            name: String::new(),
            progress,
            epochs: 0,
            has_runtime_without_stalls: false,
            spared: 0,
            warnings: BTreeSet::new(),
            period: Period::default(),
        }
    }

    /// Counts one sample. `key` is called only if its stack may be kept.
    pub fn add(
        &mut self,
        epoch: &Arc<Epoch>,
        taken: &Taken<'_>,
        turn: Option<&Turn>,
        key: impl FnOnce() -> Key,
    ) {
        let &Taken { tid, time, doing, gap, .. } = taken;
        self.progress.samples += 1;
        self.progress.truncated += u64::from(!taken.end.is_complete());
        let keyed = || Arc::new((epoch.clone(), key()));
        match &mut self.scale {
            Scale::Samples => _ = self.count(&keyed(), Some((time, taken.events))),
            Scale::Blocked(blocked) => {
                // An earlier sleep is still here only if the record of its end was lost.
                let earlier = blocked.insert(tid, (keyed(), time));
                earlier.into_iter().for_each(|(stack, since)| self.count_time(&stack, since, gap.since));
            }
            Scale::Stalls(stalls) => {
                let task = turn.map(|it| InTask {
                    turn: it.identity,
                    is_counted: it.is_counted,
                    doing,
                    stack: keyed(),
                });
                stalls.see(tid, time, gap, task);
                self.count_stalls();
            }
        }
    }

    /// Notes that a thread is back on a processor. `woken` is when it became ready, if that is known.
    pub fn resume(&mut self, tid: u32, time: Duration, woken: Option<Duration>) {
        match &mut self.scale {
            Scale::Samples => {}
            Scale::Blocked(blocked) => {
                blocked
                    .remove(&tid)
                    .into_iter()
                    .for_each(|(stack, since)| self.count_time(&stack, since, time));
            }
            Scale::Stalls(stalls) => stalls.resume(tid, time, woken),
        }
        self.count_stalls();
    }

    /// Notes that a thread is outside any task, or has exited.
    pub fn leave_task(&mut self, tid: u32, time: Duration, gap: Gap) {
        if let Scale::Stalls(stalls) = &mut self.scale {
            stalls.see(tid, time, gap, None);
        }
        self.count_stalls();
    }

    /// Now and then, counts the time of the threads that are still blocked, so that each period has its own share.
    pub fn catch_up(&mut self, now: Duration) {
        if now >= self.caught_up + CATCH_UP {
            self.caught_up = now;
            self.count_blocked(now, Stalls::catch_up);
        }
    }

    pub fn finish(&mut self, now: Duration) {
        self.count_blocked(now, Stalls::finish);
    }

    /// Whether stalls are looked for, no sample has been in a task, and no warning says why.
    pub fn lacks_tasks(&self) -> bool {
        !self.has_runtime_without_stalls
            && matches!(&self.scale, Scale::Stalls(stalls) if !stalls.has_seen_task)
    }

    fn count_blocked(&mut self, now: Duration, of_stalls: fn(&mut Stalls<Keyed>, Duration)) {
        match &mut self.scale {
            Scale::Samples => {}
            Scale::Blocked(blocked) => {
                let move_on = |(stack, since): &mut (Keyed, Duration)| {
                    (stack.clone(), std::mem::replace(since, now.max(*since)))
                };
                for (stack, since) in Vec::from_iter(blocked.values_mut().map(move_on)) {
                    self.count_time(&stack, since, now);
                }
            }
            Scale::Stalls(stalls) => of_stalls(stalls, now),
        }
        self.count_stalls();
    }

    fn count_stalls(&mut self) {
        let Scale::Stalls(Stalls { parts, ended, .. }) = &mut self.scale else { return };
        let (parts, ended) = (std::mem::take(parts), std::mem::take(ended));
        for Part { stack, start, length } in parts {
            self.count_time(&stack, start, start + length);
        }
        for (stall, stack) in ended {
            let place = self.count(&stack, None);
            self.period
                .stalls
                .push((Stall { start: stall.start.saturating_sub(self.start), ..stall }, place));
        }
    }

    /// Counts the microseconds from `start` to `end`. Rounding both, and not their difference, loses no time over many short sleeps.
    fn count_time(&mut self, stack: &Keyed, start: Duration, end: Duration) {
        if let microseconds @ 1.. = end.as_micros().saturating_sub(start.as_micros()) as u64 {
            self.count(stack, Some((start, microseconds)));
        }
    }

    /// Adds a count at a time, if any is given. Returns the key's index in the period's `counts`.
    fn count(&mut self, keyed: &Keyed, added: Option<(Duration, u64)>) -> usize {
        let Period { places, counts, unnamed, timeline, .. } = &mut self.period;
        let place = places.get(&keyed.1).copied().unwrap_or_else(|| {
            places.insert(keyed.1.clone(), counts.len());
            unnamed.push(keyed.clone());
            counts.push(0);
            counts.len() - 1
        });
        if let Some((time, count)) = added {
            counts[place] = counts[place].saturating_add(count);
            if self.has_timeline {
                timeline.push(Moment { time: time.saturating_sub(self.start), stack: place, count });
            }
        }
        place
    }
}
