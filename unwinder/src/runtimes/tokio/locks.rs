//! Builds the wait-for graph of tokio's tasks: who holds each awaited lock, and which waits depend on which.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::drop_glue::{DropGlue, Dropper};
use super::leaves::Queued;
use crate::fibers::Context;
use crate::model::graph::{
    Address, Blocked, Certainty, Evidence, Hold, Holder, Needs, Party, Resource, WaitGraph,
};
use crate::model::{Wait, WaitKind};
use crate::runtimes::shapes::{FrameId, ShapeId, Shapes};
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The most holders of one lock that are looked for.
const MAX_HOLDERS: usize = 64;

/// A lock guard in a suspended frame. The guard may have been moved or dropped already.
pub(super) struct Candidate {
    /// The address of the lock's semaphore.
    pub lock: u64,
    pub is_shared: bool,
    /// The address of the guard's pointer to the lock.
    pub word: u64,
    /// The address of the local variable that is, or contains, the guard.
    pub variable: u64,
    /// The guard is only a part of `variable`, such as an `Option`, so a borrower can take the guard out.
    pub is_part: bool,
    pub frame: FrameId,
    /// What the guard's frame is waiting for. If it has several waits, the first.
    pub wait: Option<Wait>,
    /// The guard's offset and the frame's drop flags. Guards that agree in this, in their frame and in their task's await tree
    /// are all alive or all gone, so once one is found to be gone the others need no emulation.
    pub likeness: (u64, u64),
    pub dropper: Dropper,
    /// The memory on the chain of pointers from the dropper's argument to the guard. `DropGlue::uses` follows calls by it.
    pub spans: Vec<Range<u64>>,
}

impl Candidate {
    /// Whether a future awaited by the guard's frame may have borrowed the guard. `frame` is that frame's memory, and
    /// `pointees` are the addresses of the awaited futures that were reached through a pointer.
    pub fn may_be_lent(&self, memory: &mut Cache, frame: Range<u64>, pointees: &[u64]) -> bool {
        const MAX_FRAME: u64 = 64 << 10;
        let points_to_it = |word: u64| (self.variable..=self.word).contains(&word);
        frame.end - frame.start > MAX_FRAME
            || self.is_part && pointees.iter().any(|future| !frame.contains(future))
            || frame.step_by(8).any(|address| memory.read_word(address).is_some_and(points_to_it))
    }
}

/// A wait for a lock or for a task.
pub(super) struct Stuck {
    pub wait: Wait,
    /// In a wait for a lock, the place in the lock's queue.
    pub queued: Option<Queued>,
    /// In a wait for a task, that task's address.
    pub joined: Option<u64>,
    pub frame: Option<FrameId>,
    /// No enclosing timeout or select can cancel this wait.
    pub is_firm: bool,
    /// The guards in the waiting frames, as indices into [`Involved::guards`], except guards that another branch of the
    /// task could drop.
    pub guards: Vec<usize>,
}

/// A task, or a future passed to `block_on`, that has guards or waits for a lock or a task.
pub(super) struct Involved {
    pub party: Party,
    /// The address of the task or the future.
    pub address: u64,
    pub shape: ShapeId,
    pub guards: Vec<Candidate>,
    pub stuck: Vec<Stuck>,
}

/// The wait-for graph of these tasks.
pub(super) fn explain(cx: &mut Context<'_>, shapes: &Shapes, all: Vec<Involved>) -> WaitGraph {
    let (mut graph, pid) = (WaitGraph::default(), cx.pid);
    let wanted = all.iter().flat_map(|it| &it.stuck).filter_map(|stuck| stuck.queued.and(stuck.wait.id));
    let mut holders: HashMap<u64, usize> = wanted.map(|lock| (lock, 0)).collect();
    let mut gone: HashSet<(ShapeId, FrameId, (u64, u64))> = HashSet::default();
    let mut glue = DropGlue::new(cx.modules);
    for Involved { party, address, shape, guards, stuck } in all {
        let mut held: Vec<Option<Resource>> = Vec::new();
        for guard in &guards {
            let likeness = (shape, guard.frame, guard.likeness);
            let count = holders
                .get_mut(&guard.lock)
                .filter(|count| **count < MAX_HOLDERS && !gone.contains(&likeness));
            let is_alive = count.filter(|_| !cx.is_late()).is_some_and(|count| {
                let is_alive = glue.uses(&mut cx.memory, guard.dropper, guard.word, &guard.spans);
                *count += usize::from(is_alive);
                if !is_alive {
                    gone.insert(likeness);
                }
                is_alive
            });
            let lock = (pid, guard.lock);
            let resource = if guard.is_shared { Resource::Share(lock) } else { Resource::Lock(lock) };
            held.push(is_alive.then_some(resource));
            if is_alive {
                let frame = Some(shapes.get_frame(guard.frame).clone());
                graph.holders.push(Holder {
                    lock,
                    party,
                    frame,
                    wait: guard.wait.clone(),
                    hold: Hold::Plain,
                });
            }
        }
        for Stuck { wait, queued, joined, frame, guards, is_firm } in stuck {
            let Some(lock) = wait.id.map(|id| (pid, id)) else { continue };
            let needs = Needs::AllOf(match queued {
                Some(Queued { wants_all: true, .. }) => vec![Resource::Lock(lock), Resource::Share(lock)],
                // A reader also waits for any writer that is ahead of it in the queue.
                Some(Queued { ahead, .. }) if wait.typed_kind == WaitKind::RwLock => {
                    vec![Resource::Lock(lock), Resource::Turn((pid, ahead))]
                }
                Some(_) => vec![Resource::Lock(lock)],
                None => Vec::from_iter(joined.map(|task| Resource::EndOfTask((pid, task)))),
            });
            let turn = queued.map(|it| Resource::Turn((pid, it.node)));
            let locks = guards.iter().filter_map(|&guard| held[guard]);
            let keeps = locks.chain(turn).chain([Resource::EndOfTask((pid, address))]).collect();
            let frame = frame.map(|frame| shapes.get_frame(frame).clone().into());
            let evidence = if is_firm { Evidence::AwaitedFuture } else { Evidence::Cancellable };
            graph.blocked.push(Blocked { party, wait, frame, needs, keeps, evidence });
        }
    }
    graph
}

/// Adds to `graph`, which types have given, the holders and the edges that only `emulated` has. Where both have a wait,
/// the types know better what could end it.
pub(super) fn add_what_is_new(graph: &mut WaitGraph, mut emulated: WaitGraph) {
    let holders: HashSet<(Address, Party)> = graph.holders.iter().map(|it| (it.lock, it.party)).collect();
    emulated.holders.retain(|holder| !holders.contains(&(holder.lock, holder.party)));
    let is_sure = |edge: &Blocked| edge.evidence.certainty() == Certainty::Sure;
    let typed: HashMap<Party, &Blocked> = graph.blocked.iter().map(|edge| (edge.party, edge)).collect();
    emulated.blocked.retain(|edge| {
        if !edge.wait.typed_kind.is_lock() && edge.wait.typed_kind != WaitKind::Task {
            return true;
        }
        let has_more = |known: &Blocked| {
            edge.keeps.iter().any(|it| !matches!(it, Resource::Turn(_)) && !known.keeps.contains(it))
        };
        is_sure(edge) && typed.get(&edge.party).is_some_and(|known| is_sure(known) && has_more(known))
    });
    graph.append(emulated);
}
