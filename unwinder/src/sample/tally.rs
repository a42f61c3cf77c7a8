//! Counts equal samples together, whichever engine took them, and names each distinct stack once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Moment, Progress, Sampled};
use crate::fibers::trace::Trace;
use crate::runtimes::Program;
use crate::runtimes::namer::Namer;
use crate::symbols::kernel::KernelSymbols;
use crate::target::Files;

/// A process and its set of modules, by which its samples are walked and named. A change of modules starts a new epoch.
#[derive(Default)]
pub(super) struct Epoch {
    /// Unique in the recording, counting from 1. Zero in a placeholder that has no modules.
    pub id: u32,
    pub pid: u32,
    pub name: Arc<str>,
    pub program: Program,
}

/// One sample.
pub(super) struct Taken {
    pub trace: Trace,
    /// The addresses of the kernel's frames, innermost first.
    pub kernel: Vec<u64>,
    pub pid: u32,
    pub tid: u32,
    /// When the sample was taken, by `CLOCK_MONOTONIC`.
    pub time: Duration,
    pub cgroup: Option<Arc<str>>,
}

/// The key under which samples are counted: samples that agree in all of these fields share one count.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub epoch: u32,
    pub pid: u32,
    pub trace: Trace,
    pub kernel: Vec<u64>,
    pub thread: Option<(u32, Arc<str>)>,
    pub fiber: Option<Arc<str>>,
    pub cgroup: Option<Arc<str>>,
}

#[derive(Default)]
pub(super) struct Tally {
    pub name: String,
    pub progress: Progress,
    pub epochs: u32,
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
    pub unnamed: Vec<(Arc<Epoch>, Key)>,
    pub timeline: Vec<Moment>,
}

impl Tally {
    /// Counts one sample. Returns the key's index in the period's `counts`.
    pub fn add(&mut self, epoch: &Arc<Epoch>, key: Key) -> usize {
        self.progress.samples += 1;
        self.progress.truncated += u64::from(!key.trace.end.is_complete());
        let Period { places, counts, unnamed, .. } = &mut self.period;
        let place = *places.entry(key).or_insert_with_key(|key| {
            unnamed.push((epoch.clone(), key.clone()));
            counts.push(0);
            counts.len() - 1
        });
        counts[place] += 1;
        place
    }
}

/// Looks names up on the caller's thread, so that no engine waits for a lookup.
pub(super) struct Names {
    pub namer: Namer,
    kernel: Option<KernelSymbols>,
    pub stacks: Vec<Sampled>,
}

impl Names {
    pub fn new() -> Self {
        Self { namer: Namer::new("/".into()), kernel: None, stacks: Vec::new() }
    }

    pub fn add(&mut self, epoch: &Epoch, Key { pid, trace, kernel, thread, fiber, cgroup, .. }: Key) {
        self.namer.root = Files::default().root(Some(epoch.pid));
        let mut stack = self.namer.name(&epoch.program.modules, &trace);
        if !kernel.is_empty() {
            let symbols = self.kernel.get_or_insert_with(KernelSymbols::read);
            let frames = kernel.iter().enumerate().map(|(index, &address)| symbols.frame(address, index > 0));
            stack.frames.splice(..0, frames);
        }
        let (stack, process) = (Arc::new(stack), epoch.name.clone());
        self.stacks.push(Sampled { stack, count: 0, pid, process, thread, fiber, cgroup });
    }
}
