//! Finds corosensei's suspended coroutines in memory.
//!
//! A stack looks the same once its coroutine has gone on or has finished. Only the owner's `Coroutine`
//! value tells: its `stack_ptr` is where the coroutine is suspended, or null, and its `initial_stack_ptr`
//! says which stack that is. But each move of the value leaves a copy behind. So:
//!
//! 1. One pass finds every word that is a pc in `START` or in `SUSPEND`. Their addresses are the values
//!    that the two fields can have.
//! 2. A second pass finds every word that has one of those values, and so every copy of a `Coroutine`.
//! 3. If copies for one stack disagree, a third pass finds the vectors that hold them, to spot copies past the end.
//! 4. For each stack, the copy in the most surely live memory counts, if a walk from it reaches that stack's base.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::RESUME_PC;
use super::liveness::{Life, Liveness, Vector};
use super::mend::SUSPEND;
use super::ranking::{Rank, Ranking};
use crate::fibers::fingerprint::Fingerprint;
use crate::fibers::found::{Check, Found};
use crate::fibers::{Context, Search, Stack, Suspended};
use crate::target::source::BATCH;
use crate::walk::{Frame, Memory, Registers, Tables, Walker};
use crate::x86::register::{RBP, RBX};

/// The most bytes that a closure takes on its stack. corosensei allows 1 KiB, plus padding for alignment.
const MAX_CLOSURE: u64 = 4096;

/// Starts the search. `base_pc` and `resume_pcs` are addresses in the process.
pub(super) fn start(cx: &mut Context<'_>, base_pc: u64, resume_pcs: impl Iterator<Item = u64>) -> Search {
    let data = cx.data_ranges();
    Search::for_words(data.clone(), resume_pcs.chain([base_pc]).collect(), move |_, pcs| {
        let (mut bases, mut suspensions) = (HashSet::<u64>::default(), HashSet::<u64>::default());
        for (address, pc) in pcs {
            if pc == base_pc { &mut bases } else { &mut suspensions }.insert(address);
        }
        if suspensions.is_empty() {
            return Search::found(Vec::new());
        }
        Search::for_words(data.clone(), bases.union(&suspensions).copied().collect(), move |cx, pointers| {
            let mut candidates = Candidates::new(cx, pointers, &bases, suspensions);
            Search::for_words(data, candidates.disputed_buffers(cx.is_running), move |cx, to_buffers| {
                candidates.liveness.add_vectors(cx, to_buffers);
                candidates.best(cx).into_search(cx, base_pc, Vec::from_iter(bases))
            })
        })
    })
}

/// Every copy of a `Coroutine` that is not surely dead.
struct Candidates {
    liveness: Liveness,
    /// The values that `stack_ptr` can have. `to_suspensions` has the address and value of each word with such a value.
    suspensions: HashSet<u64>,
    to_suspensions: Vec<(u64, u64)>,
    /// By `initial_stack_ptr`: the address and the `stack_ptr` of each copy that has both fields.
    whole: HashMap<u64, Vec<(u64, u64)>>,
}

/// For each context and stack, what the most surely live copy of its `Coroutine` value says.
#[derive(Default)]
struct Copies {
    /// By `stack_ptr`: the best copy's liveness, and its `initial_stack_ptr`. The compiler may split a local
    /// that is never dropped into pieces, and then `initial_stack_ptr` is `None`.
    suspended: HashMap<u64, (Life, Option<u64>)>,
    /// By `initial_stack_ptr`: the liveness of the best finished copy (null `stack_ptr`), or `Dead` if the stack has none.
    ended: HashMap<u64, Life>,
    /// By `stack_ptr`: that field's address in the best copy, and any vector that holds the copy. Only for a running process.
    owners: HashMap<u64, (u64, Option<Vector>)>,
    /// Every value that `stack_ptr` can have.
    contexts: HashSet<u64>,
}

impl Candidates {
    /// Finds the copies. `pointers` has the address and value of each word whose value is in `bases` or `suspensions`.
    fn new(
        cx: &mut Context<'_>,
        pointers: Vec<(u64, u64)>,
        bases: &HashSet<u64>,
        suspensions: HashSet<u64>,
    ) -> Self {
        let addresses: Vec<u64> = pointers.iter().map(|&(address, _)| address).collect();
        let liveness = Liveness::new(cx, &addresses, bases.iter().copied());
        let (to_bases, to_suspensions): (Vec<_>, Vec<_>) =
            pointers.into_iter().partition(|(_, value)| bases.contains(value));
        let initial_at: HashMap<u64, u64> = to_bases.iter().copied().collect();
        // rustc picks the order of fields, so infer the distance from `stack_ptr` to `initial_stack_ptr`: the distance
        // at which the most pairs of words point into one stack.
        let fits = |distance: &i64| {
            let gaps = to_suspensions
                .iter()
                .filter_map(|&(at, sp)| initial_at.get(&at.wrapping_add_signed(*distance))?.checked_sub(sp));
            gaps.filter(|&gap| gap < 16 << 10).count()
        };
        // A tie goes to the last distance, which is the order that rustc picks today.
        let distance = [24, -24, 16, 8, -8, -16].into_iter().max_by_key(fits).unwrap_or_default();

        let mut whole: HashMap<u64, Vec<(u64, u64)>> = HashMap::default();
        for batch in to_bases.chunks(BATCH) {
            cx.memory.clear();
            cx.memory.prefetch(batch.iter().map(|&(at, _)| at.wrapping_sub(24)..at.wrapping_add(32)));
            for &(address, initial) in batch {
                let mut field = |offset: i64| cx.memory.read_word(address.wrapping_add_signed(offset));
                let sp = field(-distance);
                let has_drop_fn =
                    [-16, -8, 8, 16].into_iter().filter_map(field).any(|word| cx.modules.is_code(word));
                if let Some(sp) = sp.filter(|sp| has_drop_fn && (*sp == 0 || suspensions.contains(sp))) {
                    let copies = whole.entry(initial).or_default();
                    if liveness.at(address) > Life::Dead {
                        copies.push((address, sp));
                    }
                }
            }
        }
        Self { liveness, suspensions, to_suspensions, whole }
    }

    /// The heap buffers that hold copies which disagree on a stack's `stack_ptr`; in a running process, those with any copy.
    fn disputed_buffers(&self, is_running: bool) -> HashSet<u64> {
        let disagree = |copies: &[(u64, u64)]| copies.iter().any(|&(_, sp)| sp != copies[0].1);
        let in_dispute = self.whole.values().filter(|copies| is_running || disagree(copies));
        in_dispute.flatten().filter_map(|&(address, _)| self.liveness.buffer_at(address)).collect()
    }

    fn best(self, cx: &Context<'_>) -> Copies {
        let Self { liveness, suspensions, to_suspensions, whole } = self;
        let mut copies = Copies::default();
        let in_frames = to_suspensions.iter().filter(|&&(address, _)| liveness.at(address) == Life::Frame);
        let in_registers =
            cx.threads.iter().flat_map(|thread| (0..16).filter_map(|number| thread.top.get(number)));
        let pieces = in_frames.map(|&(_, sp)| sp).chain(in_registers.filter(|sp| suspensions.contains(sp)));
        copies.suspended.extend(pieces.map(|sp| (sp, (Life::Frame, None))));
        for &(address, sp) in to_suspensions.iter().filter(|_| cx.is_running) {
            let best = copies.owners.entry(sp).or_insert((address, None));
            let address = std::cmp::max_by_key(best.0, address, |&address| liveness.at(address));
            *best = (address, liveness.vector_at(address));
        }
        for (initial, all) in whole {
            let ended = copies.ended.entry(initial).or_insert(Life::Dead);
            for (life, sp) in all.into_iter().map(|(address, sp)| (liveness.at(address), sp)) {
                if sp == 0 {
                    *ended = life.max(*ended);
                } else if life > Life::Dead {
                    let best = copies.suspended.entry(sp).or_insert((life, None));
                    *best = (life.max(best.0), Some(initial));
                }
            }
        }
        Copies { contexts: suspensions, ..copies }
    }
}

impl Copies {
    fn into_search(self, cx: &mut Context<'_>, base_pc: u64, mut bases: Vec<u64>) -> Search {
        bases.sort_unstable();
        let (suspended, seen) = self.rank(cx, base_pc).finish(&self.ended, cx.is_running);
        let Self { owners, contexts, .. } = self;
        let base_above = move |context: u64| bases.partition_point(|&base| base <= context);
        let check: Check = Box::new(move |memory, fingerprint, _, live_values| {
            // If a thread holds another context of this stack, the `Coroutine` may be in mid-move, and our copy stale.
            let is_rival = |&it: &u64| {
                it != fingerprint.context
                    && contexts.contains(&it)
                    && base_above(it) == base_above(fingerprint.context)
            };
            let in_vector =
                owners.get(&fingerprint.context).and_then(|&(owner, vector)| Some((owner, vector?)));
            !live_values.iter().any(is_rival)
                && in_vector.is_none_or(|(owner, vector)| {
                    vector.still_holds(memory, owner)
                        && !(fingerprint.is_doubtful && live_values.contains(&vector.buffer()))
                })
        });
        Search::done(Found { suspended, check: Some(check), ..Found::default() }).with(seen)
    }

    /// Ranks every context from which a walk reaches a coroutine's base, leaving out stacks that a thread is on.
    fn rank(&self, cx: &mut Context<'_>, base_pc: u64) -> Ranking {
        let mut live: Vec<(u64, Life, Option<u64>)> =
            self.suspended.iter().map(|(&sp, &(life, initial))| (sp, life, initial)).collect();
        live.sort_unstable_by_key(|&(sp, ..)| Reverse(sp));
        let (mut walker, mut frames) = (Walker::default(), Vec::<Frame>::new());
        let live_values = cx.live_values();
        let mut ranking = Ranking::new(!live_values.is_empty());
        for batch in live.chunks(BATCH) {
            cx.memory.clear();
            let ranges =
                batch.iter().map(|&(sp, _, top)| sp..top.unwrap_or(0).clamp(sp + 24, sp + 2048) + 128);
            cx.memory.prefetch(ranges);
            for &(sp, life, initial) in batch {
                let Some([pc, rbx, rbp]) = cx.memory.read_words(sp) else { continue };
                // Rebuild the registers as they were at the start of `SUSPEND`, where the compiler's CFI is still right.
                let mut registers = Registers::interrupted(pc.wrapping_sub(RESUME_PC), sp + 24);
                registers.set(RBX, rbx);
                registers.set(RBP, rbp);
                let known_root = initial.map(|initial| initial + 8);
                let limit = known_root.unwrap_or(0);
                let end = walker.walk_suspended(cx.modules, &mut cx.memory, registers, limit, &mut frames);
                let Some(first_base) = frames.iter().find(|frame| frame.address == base_pc) else {
                    continue;
                };
                let root_sp = known_root.filter(|_| end.is_complete()).unwrap_or(first_base.sp);
                if live_values.contains(&sp) {
                    ranking.note_move(root_sp, sp + 24);
                }
                let is_stray_piece = initial.is_none() && self.ended.contains_key(&(root_sp - 8));
                if is_stray_piece || cx.runs_on(root_sp..root_sp + 1) || cx.runs_on(sp..first_base.sp + 1) {
                    continue;
                }
                let rank = Rank { life, is_intact: !cx.modules.is_code(rbp) };
                let suspended = Suspended {
                    stack: Stack::Saved(registers),
                    root_sp,
                    debugger_pc: Some(pc.wrapping_add(SUSPEND.len() as u64 - RESUME_PC)),
                    stale_link: parent_link(cx, root_sp, &frames),
                    fingerprint: cx.fingerprint(|| {
                        let owner = self.owners.get(&sp).map(|&(owner, _)| (owner, sp));
                        let words = [(sp, pc)].into_iter().chain(owner);
                        Fingerprint { context: sp, is_doubtful: owner.is_none(), ..Fingerprint::of(words) }
                    }),
                    ..Suspended::default()
                };
                ranking.offer(rank, suspended);
            }
        }
        ranking
    }
}

/// Where the stack keeps its link to its parent. The link lies above a closure of unknown size, so it is found by
/// the word just above it, which is the entry function's address.
fn parent_link(cx: &mut Context<'_>, root_sp: u64, frames: &[Frame]) -> Option<u64> {
    let entry = frames[frames.iter().position(|frame| frame.sp == root_sp)?.checked_sub(1)?].instruction();
    let (table, bias) = cx.modules.find(entry)?;
    let start = table.function_start(entry.wrapping_sub(bias))?.wrapping_add(bias);
    (root_sp..root_sp + MAX_CLOSURE).step_by(16).find(|link| cx.memory.read_word(link + 8) == Some(start))
}
