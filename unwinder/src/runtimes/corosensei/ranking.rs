//! Chooses the current context (set of saved registers) among those found on each stack, and says when that is in doubt.

use foldhash::HashMap;

use super::liveness::Life;
use crate::fibers::{Observations, Suspended};
use crate::model::Cause;

/// How surely a context is its stack's current one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    /// How surely the best copy of the `Coroutine` value that points to this context is in live memory.
    pub life: Life,
    /// The saved rbp is not a code address. If it were, a later call would have written its return address over the context.
    pub is_intact: bool,
}

struct Choice {
    rank: Rank,
    suspended: Suspended,
    is_disputed: bool,
}

pub(super) struct Ranking {
    /// The best context so far for each stack, by `root_sp`.
    best: HashMap<u64, Choice>,
    /// The `root_sp` and rsp of each context whose address is among a busy thread's live values. That thread may be moving
    /// the context's `Coroutine`.
    being_moved: Vec<(u64, u64)>,
    /// Whether a thread is outside a system call. If so, it may have lengthened a queue and not yet filled the new slot,
    /// so that an old copy of a `Coroutine` in that slot looks current.
    has_busy_thread: bool,
}

impl Ranking {
    pub fn new(has_busy_thread: bool) -> Self {
        Self { best: HashMap::default(), being_moved: Vec::new(), has_busy_thread }
    }

    pub fn note_move(&mut self, root_sp: u64, sp: u64) {
        self.being_moved.push((root_sp, sp));
    }

    /// Keeps `suspended` if it outranks its stack's best context so far. On a tie the first stays, so offer the highest
    /// rsp first: deeper frames survive after they have returned, and so are the likelier to be stale.
    pub fn offer(&mut self, rank: Rank, suspended: Suspended) {
        let Some(best) = self.best.get_mut(&suspended.root_sp) else {
            self.best.insert(suspended.root_sp, Choice { rank, suspended, is_disputed: false });
            return;
        };
        best.is_disputed |= best.rank == rank || best.rank.life == rank.life && self.has_busy_thread;
        if rank > best.rank {
            (best.rank, best.suspended) = (rank, suspended);
        }
    }

    /// Returns the chosen contexts and the warnings. For each stack, by `initial_stack_ptr`, `ended` says how surely
    /// memory has a live `Coroutine` that is marked as finished. A context that is less surely live than that is dropped.
    pub fn finish(mut self, ended: &HashMap<u64, Life>, is_running: bool) -> (Vec<Suspended>, Observations) {
        for (root_sp, sp) in self.being_moved {
            if let Some(best) = self.best.get_mut(&root_sp) {
                best.is_disputed |= best.suspended.stack.registers().is_some_and(|top| top.sp() != sp);
            }
        }
        let (mut all, mut may_have_ended, mut doubtful) = (Vec::<Suspended>::new(), 0, 0);
        for Choice { rank, mut suspended, is_disputed } in self.best.into_values() {
            let ended = ended.get(&(suspended.root_sp - 8)).copied().unwrap_or(Life::Dead);
            if rank.life < ended {
                continue;
            }
            let is_doubtful = is_disputed || rank.life == Life::BeforeHead;
            may_have_ended += usize::from(rank.life == ended);
            doubtful += usize::from(is_doubtful);
            if let Some(fingerprint) = &mut suspended.fingerprint {
                fingerprint.is_doubtful |= is_doubtful;
            }
            all.push(suspended);
        }
        let mut seen = Observations::default();
        if may_have_ended > 0 {
            seen.warn(Cause::MayHaveEnded, format!(
                "{may_have_ended} of the corosensei coroutines listed may have finished: memory has both a suspended and a finished `Coroutine` for each stack"
            ));
        }
        if doubtful > 0 && !is_running {
            seen.warn(Cause::MayBeStale, format!(
                "{doubtful} of the corosensei coroutines listed may be shown where they waited before: memory has old copies of each `Coroutine`, and none that is surely current"
            ));
        }
        (all, seen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fibers::Stack;
    use crate::walk::Registers;

    /// Ranks `offers`, each an (rsp, life, is_intact) on one stack. Returns the chosen rsp and the causes of the warnings.
    fn choice(offers: &[(u64, Life, bool)], ended: Life, has_busy_thread: bool) -> (Option<u64>, Vec<Cause>) {
        let mut ranking = Ranking::new(has_busy_thread);
        for &(sp, life, is_intact) in offers {
            let stack = Stack::Saved(Registers::returning(1, sp));
            ranking
                .offer(Rank { life, is_intact }, Suspended { stack, root_sp: 0x108, ..Suspended::default() });
        }
        let (all, seen) = ranking.finish(&HashMap::from_iter([(0x100, ended)]), false);
        (
            all.first().map(|it| it.stack.registers().unwrap().sp()),
            seen.warnings.iter().map(|it| it.cause).collect(),
        )
    }

    #[test]
    fn the_surest_copy_wins_and_a_tie_is_said() {
        let (old, new) = ((0x80, Life::Frame, false), (0x40, Life::Frame, true));
        assert_eq!(choice(&[old, new], Life::Dead, false), (Some(0x40), vec![]));
        assert_eq!(choice(&[old, new], Life::Dead, true), (Some(0x40), vec![Cause::MayBeStale]));
        assert_eq!(
            choice(&[(0x80, Life::Frame, true), new], Life::Dead, false),
            (Some(0x80), vec![Cause::MayBeStale])
        );
    }

    #[test]
    fn a_finished_copy_hides_a_weaker_one_and_casts_doubt_on_an_equal() {
        assert_eq!(choice(&[(0x40, Life::BeforeHead, true)], Life::Frame, false), (None, vec![]));
        assert_eq!(
            choice(&[(0x40, Life::Frame, true)], Life::Frame, false),
            (Some(0x40), vec![Cause::MayHaveEnded])
        );
    }
}
