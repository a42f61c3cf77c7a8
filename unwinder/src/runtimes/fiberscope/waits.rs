//! The edges of the wait-for graph for the scheduler's joins and mutexes.

use foldhash::HashSet;

use crate::model::graph::{Blocked, Evidence, Hold, Holder, InstanceId, Needs, Party, Resource, WaitGraph};
use crate::model::{Fiber, WaitKind};
use crate::target::memory::Cache;

/// Identifies a mutex of the scheduler. A mutex wait's id is the address of two words: this number, and the holder's id.
const MUTEX_MAGIC: u64 = u64::from_le_bytes(*b"FIBMUTX1");
/// The scheduler stores one of these after the text of a wait's kind: soft if a timeout or race can end the wait, else firm.
const FIRM_MARK: [u8; 9] = *b"\0FIBFIRM1";
const SOFT_MARK: [u8; 9] = *b"\0FIBSOFT1";
pub(super) const SCHEDULERS_EFFECT: &str = "fiberscope_runtime::scheduler::suspend::Suspend";

/// The id of the task that holds `lock`, or zero. `None` if `lock` is not one of the scheduler's mutexes.
pub(super) fn holder_of(memory: &mut Cache, lock: u64) -> Option<u64> {
    let [MUTEX_MAGIC, holder] = memory.read_words(lock)? else { return None };
    Some(holder)
}

/// A suspended task.
pub(super) struct Waiter<'a> {
    pub fiber: &'a Fiber,
    pub effect: Option<&'a str>,
    /// The address just after the text of the wait's kind, where `FIRM_MARK` or `SOFT_MARK` is expected.
    pub mark: u64,
}

#[derive(Default)]
pub(super) struct Waits {
    instance: InstanceId,
    follows_waits: bool,
    /// The edges and holders that have not been given out yet.
    graph: WaitGraph,
    /// The addresses of the mutexes whose holders have been noted.
    locks: HashSet<u64>,
    /// Whether a `FIRM_MARK` or `SOFT_MARK` has been seen. An older runtime has none, so fibers' names are used instead.
    has_marks: bool,
    /// Whether some task waits for a group of tasks inside a timeout or a race, which could cancel them. Without marks
    /// the group's members are unknown, so every wait then counts as cancellable.
    has_soft_group: bool,
}

impl Waits {
    pub fn new(instance: InstanceId, follows_waits: bool) -> Self {
        Self { instance, follows_waits, ..Self::default() }
    }

    /// Records the task's wait. `is_in_timeout` says whether one of the task's inner fibers belongs to a `timeout`.
    pub fn note(
        &mut self,
        memory: &mut Cache,
        task: Waiter<'_>,
        is_in_timeout: impl FnOnce(&mut Cache) -> bool,
    ) -> Option<()> {
        let wait = task.fiber.wait.as_deref()?;
        let is_soft_by_name =
            |memory: &mut Cache| task.fiber.name.as_deref() == Some("race") || is_in_timeout(memory);
        let awaited = match wait.typed_kind {
            WaitKind::Task => wait.id?,
            WaitKind::Mutex => {
                let holder = holder_of(memory, wait.id?).filter(|&holder| holder != 0)?;
                let (lock, party) = ((self.instance.process, wait.id?), self.task(holder));
                if self.locks.insert(wait.id?) {
                    self.graph.holders.push(Holder {
                        lock,
                        party,
                        frame: None,
                        wait: None,
                        hold: Hold::Plain,
                    });
                }
                holder
            }
            WaitKind::Group => {
                self.has_soft_group |= is_soft_by_name(memory);
                return None;
            }
            _ => return None,
        };
        let mark = memory.read_array(task.mark).filter(|it| [FIRM_MARK, SOFT_MARK].contains(it));
        self.has_marks |= mark.is_some();
        let is_firm = task.effect == Some(SCHEDULERS_EFFECT)
            && mark.map_or_else(|| !is_soft_by_name(memory), |it| it == FIRM_MARK);
        let [party, awaited] =
            [task.fiber.id.filter(|_| self.follows_waits)?, awaited].map(|id| self.task(id));
        self.graph.blocked.push(Blocked {
            party,
            wait: wait.clone(),
            frame: None,
            needs: Needs::AllOf(vec![Resource::End(awaited)]),
            keeps: Vec::new(),
            evidence: if is_firm { Evidence::SchedulerRecord } else { Evidence::Cancellable },
        });
        Some(())
    }

    fn task(&self, id: u64) -> Party {
        Party::Task { instance: self.instance, id }
    }

    /// Takes the graph of the tasks noted since the last call. If no marks have been seen, the graph is held back until
    /// `is_last`, because a later task may still set `has_soft_group`, which makes every wait cancellable.
    pub fn take(&mut self, is_last: bool) -> WaitGraph {
        if self.has_soft_group && !self.has_marks {
            self.graph.blocked.iter_mut().for_each(|it| it.evidence = Evidence::Cancellable);
        }
        if self.has_marks || is_last { std::mem::take(&mut self.graph) } else { WaitGraph::default() }
    }
}
