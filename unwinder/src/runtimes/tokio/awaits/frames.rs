//! The futures that become frames: `async fn`s with their guards, and the leaves that end a chain of awaits.

use super::{FutureReader, Route, Scratch};
use crate::model::{Owner, WaitKind};
use crate::runtimes::owner::owner;
use crate::runtimes::shapes::{self, Branch, FrameId};
use crate::runtimes::tokio::leaves::{Leaf, Surroundings};
use crate::runtimes::tokio::locks::{Candidate, Stuck};
use crate::runtimes::tokio::plan::{AwaitState, Coroutine, FIRST_AWAIT, Role};
use crate::walk::{Memory, Tables};

impl FutureReader<'_> {
    pub(super) fn coroutine(
        &mut self,
        coroutine: &Coroutine,
        address: u64,
        route: &Route,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let tag = coroutine.tag.read(self.memory, address)?;
        let state = coroutine.states.get(usize::try_from(tag).ok()?)?;
        if tag < FIRST_AWAIT {
            if route.is_outermost {
                self.scratch.walk.is_unstarted = tag == 0;
                found.push(self.join(state.frame, Vec::new()));
            }
            return Some(());
        }
        let Scratch { walk, guards, forks, pointees, .. } = &self.scratch;
        let (outer_guards, forks, first_stuck, first_pointee) =
            (guards.len(), *forks, walk.stuck.len(), pointees.len());
        self.note_guards(state, address, route);
        let source = state.source.as_ref().and_then(|(this, source)| {
            let owner = self.memory.read_word(address.wrapping_add(*this))?;
            let at = source.locate(self.memory, owner)?;
            source.found.as_source(self.memory, at)
        });
        let route = Route {
            is_firm: route.is_firm && state.is_firm,
            is_outermost: false,
            purpose: route.purpose.or(coroutine.purpose).filter(|_| coroutine.is_runtimes),
            source: source.or(route.source),
            caller: if coroutine.is_runtimes { route.caller } else { Some(state.frame) },
            ..*route
        };
        let mut inner: Vec<Branch> = Vec::new();
        if let Some((offset, plan)) = state.awaitee {
            self.visit(plan, address.wrapping_add(offset), &route, &mut inner);
        }
        let mut branch = self.join(state.frame, inner);
        if self.wants_locals && owner(self.plans.shapes.get_frame(state.frame)) == Owner::User {
            let (index, of_type) = (branch.depth - 1, coroutine.of_type);
            branch.coroutines.push(shapes::Coroutine { index, address, of_type, state: tag as usize });
        }
        let Scratch { walk, guards, forks: forks_now, pointees, .. } = &mut self.scratch;
        for place in guards.drain(outer_guards..) {
            let guard = &mut walk.guards[place];
            guard.wait.clone_from(&branch.waits[0]);
            // While one branch of a `join!` waits, another may drop a borrowed guard, so the waits do not count as keeping it.
            let frame = address..address.saturating_add(coroutine.size);
            if *forks_now > forks
                && walk.stuck.len() > first_stuck
                && guard.may_be_lent(self.memory, frame, &pointees[first_pointee..])
            {
                walk.stuck[first_stuck..].iter_mut().for_each(|stuck| stuck.guards.retain(|&it| it != place));
            }
        }
        found.push(branch);
        Some(())
    }

    fn note_guards(&mut self, state: &AwaitState, address: u64, route: &Route) {
        for guard in &state.guards {
            let Some(start) = guard.locate(self.memory, address) else { continue };
            let word = start.wrapping_add(guard.found.pointer);
            let Some(lock) = self.memory.read_word(word) else { continue };
            let flags =
                state.drop_flags.iter().map(|&flag| self.memory.read_array(address.wrapping_add(flag)));
            let flags = flags.fold(0, |all: u64, flag| all << 1 | u64::from(flag == Some([1])));
            let spans = self.scratch.spans.iter().skip(route.first_span).cloned();
            self.scratch.guards.push(self.scratch.walk.guards.len());
            self.scratch.walk.guards.push(Candidate {
                lock: lock.wrapping_add(guard.found.semaphore),
                is_shared: guard.found.is_shared,
                word,
                variable: address.wrapping_add(guard.found.variable),
                is_part: guard.found.is_part,
                frame: state.frame,
                wait: None,
                likeness: (guard.offset, flags),
                dropper: route.dropper,
                spans: spans.chain([route.allocation..word.saturating_add(1)]).collect(),
            });
        }
    }

    pub(super) fn leaf(
        &mut self,
        (frame, leaf, role): (FrameId, &Leaf, Role),
        address: u64,
        route: &Route,
        found: &mut Vec<Branch>,
    ) -> Option<()> {
        let is_awaited = role == Role::Awaited;
        if !is_awaited || route.waker.is_none() {
            let wakers = leaf.wakers(self.memory, self.vtables, address);
            let is_ours = wakers.into_iter().any(|waker| self.is_ours(waker, route));
            self.scratch.walk.is_confirmed |= is_ours;
            if !is_ours && !is_awaited {
                return Some(());
            }
        }
        let Route { purpose, source, .. } = *route;
        let around = Surroundings { vtables: self.vtables, now: self.now, purpose, source };
        let reading = leaf.read(self.memory, address, &around)?;
        let queued = reading.queued.filter(|_| purpose.is_some_and(WaitKind::is_lock));
        let is_on_other = queued.is_some() || reading.wait.typed_kind == WaitKind::Task;
        if is_on_other {
            let (wait, guards) = (reading.wait.clone(), self.scratch.guards.clone());
            self.scratch.walk.stuck.push(Stuck {
                wait,
                queued,
                joined: self.memory.read_word(address).filter(|_| queued.is_none()),
                frame: route.caller,
                is_firm: route.is_firm,
                guards,
            });
        }
        found.push(self.plans.shapes.leaf(frame, reading.wait, is_on_other));
        Some(())
    }

    fn is_ours(&mut self, [data, vtable]: [u64; 2], route: &Route) -> bool {
        let Some(expected) = route.waker else {
            let functions = self.memory.read_words::<4>(vtable);
            return functions.is_some_and(|all| all.iter().all(|&it| self.modules.is_code(it)))
                && self.memory.read_word(data).is_some()
                && self.vtables.task_at(self.memory, data).is_none();
        };
        data == expected && vtable != 0
    }

    /// Builds the branch in which `frame` awaits all of `inner`.
    pub fn join(&mut self, frame: FrameId, inner: Vec<Branch>) -> Branch {
        self.scratch.forks += usize::from(inner.len() > 1);
        self.plans.shapes.join(frame, inner)
    }
}
