//! The part of a snapshot that is done while the target is stopped.

use std::sync::Arc;

use foldhash::HashMap;

use crate::fibers::{self, Fiber, Runtime, Site};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::namer::Trace;
use crate::target::pause::PausedThread;
use crate::target::procfs;
use crate::walk::{End, Frame, Tables, Walker};

pub(super) struct Capture {
    pub modules: Modules,
    pub threads: Vec<(u32, Trace, Vec<Fiber>)>,
    pub groups: HashMap<GroupKey, Vec<Fiber>>,
    pub warnings: Vec<String>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct GroupKey {
    pub runtime: &'static str,
    pub trace: Trace,
    pub effect: Option<Arc<str>>,
    /// The kind of thing that they wait for, and where it was created.
    wait: Option<(Arc<str>, Option<Arc<Site>>)>,
    /// One for each fiber of the chain, so never empty.
    pub sites: Vec<Option<Arc<Site>>>,
}

pub(super) fn read(mut modules: Modules, threads: &[PausedThread]) -> Capture {
    let mut memory = Cache::default();
    let reader = threads.first().map_or(0, |thread| thread.tid);
    memory.reset(reader);
    let mut walks = walk_threads(&modules, &mut memory, threads);
    // The modules were read before the stop, to keep it short. One may have been loaded since.
    let in_new_code = |frame: &Frame| !modules.is_code(frame.instruction());
    if walks.iter().any(|(frames, _)| frames.iter().any(in_new_code))
        && let Ok(now) = modules.reload(reader)
    {
        modules = now;
        walks = walk_threads(&modules, &mut memory, threads);
    }

    let mut warnings: Vec<String> = Vec::new();
    for module in modules.iter().filter(|module| module.image.is_none() && module.path.is_absolute()) {
        warnings.push(format!(
            "cannot read {}, so its frames and any continuations are missing; if it was deleted or replaced, run as root",
            module.path.display()
        ));
    }
    warnings.dedup();
    let mut runtimes = fibers::detect(&modules, &mut memory, procfs::monotonic_clock(reader), &mut warnings);
    let mut running: Vec<u64> = walks.iter().flat_map(|(frames, _)| frames).map(|frame| frame.sp).collect();
    running.sort_unstable();
    let threads = threads.iter().zip(walks).map(|(thread, (frames, end))| {
        let fibers = boundaries(&frames).map(|sp| fiber_at(&mut runtimes, &mut memory, sp)).collect();
        (thread.tid, Trace::new(&frames, end), fibers)
    });
    let threads = threads.collect();
    let groups = group_suspended(&modules, &mut memory, &mut runtimes, &running);
    Capture { modules, threads, groups, warnings }
}

fn walk_threads(modules: &Modules, memory: &mut Cache, threads: &[PausedThread]) -> Vec<(Vec<Frame>, End)> {
    let mut walker = Walker::default();
    let walk = |thread: &PausedThread| {
        let mut frames: Vec<Frame> = Vec::new();
        let end = thread
            .registers
            .map(|registers| fibers::walk_thread(&mut walker, modules, memory, registers, &mut frames));
        (frames, end.unwrap_or(End::NoRegisters))
    };
    threads.iter().map(walk).collect()
}

fn group_suspended(
    modules: &Modules,
    memory: &mut Cache,
    runtimes: &mut [Box<dyn Runtime>],
    running: &[u64],
) -> HashMap<GroupKey, Vec<Fiber>> {
    let mut groups: HashMap<GroupKey, Vec<Fiber>> = HashMap::default();
    let (mut walker, mut frames, mut chain) = (Walker::default(), Vec::<Frame>::new(), Vec::<Fiber>::new());
    for index in 0..runtimes.len() {
        let (runtime, trace) = (runtimes[index].name(), Trace::new(&[], End::Root));
        let mut key = GroupKey { runtime, trace, effect: None, wait: None, sites: Vec::new() };
        while let Some(batch) = runtimes[index].next_batch(memory, running) {
            for suspended in batch {
                frames.clear();
                let end = suspended.registers.map_or(End::Unreadable, |registers| {
                    walker.walk_suspended(modules, memory, registers, suspended.root_sp, &mut frames)
                });
                let unreached_root = (!end.is_complete()).then_some(suspended.root_sp);
                chain.extend(
                    boundaries(&frames).chain(unreached_root).map(|sp| fiber_at(runtimes, memory, sp)),
                );
                key.trace.set(&frames, end);
                key.effect = suspended.effect;
                let wait = chain.last().and_then(|outermost| outermost.wait.as_ref());
                key.wait = wait.map(|wait| (wait.kind.clone(), wait.created_at.clone()));
                key.sites.clear();
                key.sites.extend(chain.iter().map(|fiber| fiber.created_at.clone()));
                match groups.get_mut(&key) {
                    Some(fibers) => fibers.append(&mut chain),
                    None => drop(groups.insert(key.clone(), std::mem::take(&mut chain))),
                }
            }
        }
    }
    groups
}

fn boundaries(frames: &[Frame]) -> impl Iterator<Item = u64> {
    frames.iter().filter(|frame| frame.boundary).map(|frame| frame.sp)
}

fn fiber_at(runtimes: &mut [Box<dyn Runtime>], memory: &mut Cache, sp: u64) -> Fiber {
    runtimes.iter_mut().find_map(|runtime| runtime.fiber_at(memory, sp)).unwrap_or_default()
}
