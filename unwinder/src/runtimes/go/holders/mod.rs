//! Finds who holds each lock that goroutines wait for. docs/go.md has the method.
//!
//! `suspects.rs` copies stacks during the pause. Afterwards `search.rs` follows each suspect's code, with the values of
//! `values.rs`, to the locks that it would unlock. Those are its *claims*, which `verdict.rs` compares with the
//! locks' own state.

mod balance;
mod functions;
mod paths;
mod search;
mod suspects;
mod values;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use self::balance::Balances;
use self::functions::Functions;
use self::search::{Outlook, Search};
use self::suspects::Suspect;
use self::values::Surroundings;
use super::GoProgram;
use super::goroutine::Goroutine;
use super::layout::Layout;
use super::sync::{DEPARTING_READERS, Object, Parked, locked_bit};
use super::waits::Waits;
use crate::fibers::Context;
use crate::model::graph::{Gap, InstanceId, Party, WaitGraph};
use crate::target::memory::Cache;
use crate::target::source::Source;

/// The most instructions that are followed for each suspect, and for each again if that has left a lock with no sure holder.
const BUDGETS: [usize; 2] = [3_000, 30_000];
/// The most for all suspects together, in each of those rounds.
const MAX_TOTAL_STEPS: usize = 1_000_000;
/// How long the goroutines of a cycle must stay as they were.
const SECOND_LOOK: Duration = Duration::from_millis(100);

/// What a lock that is locked, and has waiters, says of itself.
#[derive(Clone, Copy, Default)]
struct Locked {
    /// If a writer waits for readers to go: that writer's index among the suspects, and the count of those readers.
    draining: Option<(usize, usize)>,
}

/// All that the search for holders needs from the pause.
pub(super) struct HolderSearch {
    program: Arc<GoProgram>,
    bias: u64,
    instance: InstanceId,
    suspects: Vec<Suspect>,
    is_partial: bool,
    locks: BTreeMap<u64, Locked>,
    /// The process ran while the suspects were copied.
    was_running: bool,
    taken_at: Instant,
}

impl HolderSearch {
    /// `None` if no goroutine waits for a lock, or holders are not wanted.
    pub fn prepare<'a>(
        cx: &mut Context<'_>,
        (program, bias): (&Arc<GoProgram>, u64),
        (instance, waits): (InstanceId, &mut Waits),
        all: impl Iterator<Item = &'a Goroutine> + Clone,
    ) -> Option<Self> {
        let layout = program.layout().filter(|_| !cx.wishes.is_for_profile)?;
        let (suspects, is_partial) = suspects::gather(cx, (program, layout, bias), waits, all);
        let mut locks: BTreeMap<u64, Locked> = BTreeMap::new();
        for (index, Parked { object, address, .. }) in
            suspects.iter().enumerate().filter_map(|(at, it)| Some((at, it.parked?)))
        {
            let mut number = |address: u64| cx.memory.read_array(address).map_or(0, u32::from_le_bytes);
            let (word, bit) = locked_bit(object, address);
            if u64::from(number(word)) & bit != 0 {
                let readers =
                    (object == Object::Draining).then(|| number(address.wrapping_add(DEPARTING_READERS)));
                let lock = locks.entry(address).or_default();
                lock.draining = lock.draining.or(readers.map(|count| (index, count as usize)));
            }
        }
        let (program, was_running, taken_at) = (program.clone(), cx.is_running, Instant::now());
        (!locks.is_empty()).then_some(Self {
            program,
            bias,
            instance,
            suspects,
            is_partial,
            locks,
            was_running,
            taken_at,
        })
    }

    fn party(&self, index: usize) -> Party {
        Party::Task { instance: self.instance, id: self.suspects[index].goroutine.id }
    }

    /// Finds the holders, and the waits among them. The heap is read from `source`, and may have changed since the pause.
    pub fn finish(&self, source: &Source) -> WaitGraph {
        let Some(layout) = self.program.layout() else { return WaitGraph::default() };
        let (mut functions, mut heap) = (Functions::new(&self.program.table), Cache::new(source.clone()));
        let mut outlooks = Vec::from_iter(self.suspects.iter().map(|_| Outlook::default()));
        let mut balances = Balances::default();
        for budget in BUDGETS {
            let mut steps = 0;
            for (suspect, outlook) in self.suspects.iter().zip(&mut outlooks).filter(|(_, it)| !it.is_whole) {
                if steps > MAX_TOTAL_STEPS {
                    break;
                }
                let (stack, stack_start) = (&suspect.stack[..], suspect.goroutine.sp);
                let search = Search {
                    functions: &mut functions,
                    balances: &mut balances,
                    follows_channels: suspect.parked.is_some(),
                    layout,
                    around: Surroundings { stack, stack_start, heap: &mut heap, bias: self.bias },
                    is_wanted: &|address| self.locks.contains_key(&address),
                    outlook: Outlook::default(),
                    locked_first: HashSet::default(),
                };
                *outlook = search.run(suspect, budget);
                steps += outlook.steps;
            }
            if self.is_settled(&outlooks) {
                break;
            }
        }
        let mut graph = self.graph(&outlooks);
        if (self.is_partial || outlooks.iter().any(|it| !it.is_whole && it.steps == 0))
            && !self.is_settled(&outlooks)
        {
            graph.gaps.insert(Gap::SomeHolders);
        }
        match source {
            Source::Live(_) => self.drop_those_that_moved(layout, source, &mut graph),
            Source::Copy(copy) => self.drop_those_that_moved(layout, &Source::Live(copy.tid), &mut graph),
            Source::Core(_) => {}
        }
        graph
    }

    /// A deadlock lasts, so a goroutine that has moved soon after the pause is in none. If there was no pause, a holder that
    /// has moved may never have held its lock.
    fn drop_those_that_moved(&self, layout: &Layout, source: &Source, graph: &mut WaitGraph) {
        let holders = graph.holders.iter().map(|it| it.party).filter(|_| self.was_running);
        let mut doubtful: HashSet<Party> = graph.blocked.iter().map(|it| it.party).chain(holders).collect();
        if !graph.blocked.is_empty() {
            std::thread::sleep(SECOND_LOOK.saturating_sub(self.taken_at.elapsed()));
        }
        let mut memory = Cache::new(source.clone());
        for (index, suspect) in self.suspects.iter().enumerate() {
            if doubtful.contains(&self.party(index)) && suspect.is_unchanged(layout, &mut memory) {
                doubtful.remove(&self.party(index));
            }
        }
        graph.blocked.retain(|edge| !doubtful.contains(&edge.party));
        graph.holders.retain(|holder| !self.was_running || !doubtful.contains(&holder.party));
    }
}
