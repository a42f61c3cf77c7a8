//! Watches a poll, and notes the async functions that it passes through and the slots in which they wait.
//!
//! An async function's frame lasts from the load of its state until the same state is stored again. Only states and wakers
//! that the target itself has count, so nothing that the poll makes up is reported.

use foldhash::{HashMap, HashSet};

use super::resume_points::{FIRST_AWAIT, ResumePoints};
use super::spans::Entered;
use super::trace::{AsyncFrame, Failure, Node, Slot, Trace, What};
use super::wakers::{Relays, Wakers};
use crate::emulate::{Access, AccessKind, Ending, Event, Sandbox, Stop, SystemCall, Trial};

/// One poll, and what is needed to watch it.
pub(crate) struct Poll<'a, 'b> {
    pub sandbox: &'a mut Sandbox<'b>,
    pub resume_points: &'a mut ResumePoints,
    pub wakers: &'a Wakers,
    /// The data of the waker that the future is polled with, if that is a task's.
    pub task: Option<u64>,
    /// The other wakers that stand for the future or for its parts.
    pub relays: Option<&'a Relays>,
    /// The poll is over if one of these functions is entered.
    pub ends_at: &'a HashSet<u64>,
}

#[derive(Default)]
struct Watcher {
    trace: Trace,
    /// The frames that the poll is inside, outermost first, each as its node and its depth of calls.
    open: Vec<(usize, usize)>,
    /// The node of each state and slot, by its address. A future may be polled twice in one poll of its task.
    seen: HashMap<u64, usize>,
    moved: Option<Moved>,
    /// The depth of the call to a subscriber that the poll is in. The subscriber may pass the span's id on.
    subscriber_call: Option<usize>,
    last_call: Option<SystemCall>,
    /// How often the clock had been read when the last slot or async function was met.
    clock_reads: u64,
}

/// The async functions that have left their awaits during a poll.
struct Moved {
    /// The frames that were open when the first of them did so, up to that one.
    frames: Vec<(usize, usize)>,
    states: Vec<(u64, u8)>,
}

impl Poll<'_, '_> {
    /// Runs `trial` until it ends, which it should do by `expected`.
    pub fn watch(&mut self, mut trial: Trial, expected: Ending) -> Trace {
        let (mut watcher, mut woken) = (Watcher::default(), Vec::<u64>::new());
        watcher.trace.accesses.reserve(64);
        // A store is reported before it is made, so its value is looked at on the next event.
        let mut store: Option<(Access, u64)> = None;
        let failure = loop {
            let event = self.wakers.advance(self.sandbox, &mut trial, &mut woken);
            if let Some(store) = store.take() {
                watcher.close_frame(self.sandbox, &trial, store);
            }
            match event {
                // A thread whose future wakes itself would poll it for ever.
                Ok(Event::Access(access)) if self.task.is_none() && watcher.starts_again(access) => {
                    break None;
                }
                Ok(Event::Access(access)) => {
                    match (access.kind, access.size) {
                        (AccessKind::Load, 1) => self.note_state(&mut watcher, &trial, access.address),
                        (AccessKind::Load, 8..) => self.note_slot(&mut watcher, &trial, access),
                        (AccessKind::Store, _) => {
                            watcher.note_retry(access.address);
                            store = Some((access, trial.pc()));
                        }
                        _ => {}
                    }
                    watcher.trace.accesses.push(access);
                }
                Ok(Event::SystemCall(call)) => watcher.last_call = Some(call),
                Ok(Event::Returned)
                    if watcher.subscriber_call.take_if(|depth| *depth > trial.calls.len()).is_some() => {}
                Ok(Event::Returned) => watcher
                    .open
                    .truncate(watcher.open.partition_point(|&(_, depth)| depth <= trial.calls.len())),
                Ok(Event::Entered { .. }) if self.ends_at.contains(&trial.pc()) => break None,
                Ok(Event::Entered { is_dynamic: true }) => self.note_span(&mut watcher, &trial),
                Ok(_) => {}
                // After its poll, a thread may spin until the clock moves on.
                Err(Ending::Stopped(Stop::OutOfBudget))
                    if self.task.is_none() && watcher.has_ended_poll() =>
                {
                    break None;
                }
                Err(ending) => break (ending != expected).then_some(Failure::Ended(ending)),
            }
        };
        let Watcher { mut trace, mut open, moved, .. } = watcher;
        // A loop may try its operation again, and come back to the same awaits. Otherwise the poll has made up what follows.
        let is_back =
            |&(address, state): &(u64, u8)| trial.read(self.sandbox, address, 1) == Some(state.into());
        let mut failure = failure;
        if let Some(Moved { frames, .. }) =
            moved.filter(|moved| failure.is_some() || !moved.states.iter().all(is_back))
        {
            trace.nodes.truncate(frames.last().map_or(0, |&(index, _)| index + 1));
            (open, failure) = (frames, Some(Failure::Moved));
        }
        // A thread that blocks while it is inside a frame has not finished its poll.
        let is_cut = |&(index, _): &(usize, usize)| matches!(&trace.nodes[index].what, What::Frame(it) if it.site.is_some());
        let cut = Vec::from_iter(open.into_iter().filter(is_cut));
        cut.iter().for_each(|&(index, _)| trace.nodes[index].is_confirmed = true);
        trace.failure = failure.or((!cut.is_empty()).then_some(Failure::Ended(expected)));
        trace.untaken = trial.untaken;
        trace.keep_confirmed();
        trace
    }

    fn note_state(&mut self, watcher: &mut Watcher, trial: &Trial, address: u64) {
        let Some([state]) = self.sandbox.memory.read_array(address) else { return };
        if u64::from(state) < FIRST_AWAIT || trial.read(self.sandbox, address, 1) != Some(state.into()) {
            return;
        }
        let site = self.resume_points.site(self.sandbox, trial, address);
        if site.is_none() && self.resume_points.all_have_sites {
            return;
        }
        let (has_site, pc) = (site.is_some(), trial.pc());
        let frame =
            AsyncFrame { state: (address, state), site, span: None, resume_point: pc, await_address: pc + 1 };
        let index = match watcher.seen.get(&address).copied() {
            Some(index) if watcher.trace.nodes[index].is_confirmed => index,
            // An enum around the future, such as an `Option`, may keep its tag in the same byte, and so load it first.
            Some(index) if !has_site && watcher.has_site(index) => return,
            _ => watcher.add(trial, address, What::Frame(frame)),
        };
        watcher.open.push((index, trial.calls.len()));
    }

    /// The first call that is given a span enters it, and the second leaves it.
    fn note_span(&mut self, watcher: &mut Watcher, trial: &Trial) {
        let passed = self
            .resume_points
            .spans
            .passed(self.sandbox, trial)
            .filter(|_| watcher.subscriber_call.is_none());
        let Some(entered @ Entered { id, .. }) = passed else { return };
        watcher.subscriber_call = Some(trial.calls.len());
        let known = watcher.seen.get(&id).copied();
        if let Some(place) = watcher.open.iter().rposition(|&(index, _)| Some(index) == known) {
            watcher.trace.nodes[watcher.open.remove(place).0].is_confirmed = true;
            return;
        }
        let (state, pc) = ((id, self.sandbox.memory.read_array(id).map_or(0, u8::from_le_bytes)), trial.pc());
        let (site, span) = (Some(entered.span.site.clone()), Some(entered));
        let frame = AsyncFrame { state, site, span, resume_point: pc, await_address: pc + 1 };
        let index = known.unwrap_or_else(|| watcher.add(trial, id, What::Frame(frame)));
        // The span stays entered after the function that has entered it returns.
        watcher.open.push((index, watcher.open.last().map_or(0, |&(_, depth)| depth)));
    }

    fn note_slot(&mut self, watcher: &mut Watcher, trial: &Trial, access: Access) {
        let Some((address, waker)) = self.wakers.vtables.waker_in(self.sandbox, access) else { return };
        let is_own =
            self.task == Some(waker.data) || self.relays.is_some_and(|it| it.data.contains(&waker.data));
        let is_relay = self.relays.is_some_and(|it| it.slots.contains(&address));
        if is_own && !is_relay && !watcher.seen.contains_key(&address) {
            let slot = Slot {
                address,
                accesses: watcher.trace.accesses.len(),
                last_call: watcher.last_call.take(),
                has_read_clock: trial.clock_reads > watcher.clock_reads,
            };
            watcher.add(trial, address, What::Slot(slot));
        }
    }
}

impl Watcher {
    fn has_site(&self, index: usize) -> bool {
        matches!(&self.trace.nodes[index].what, What::Frame(frame) if frame.site.is_some())
    }

    /// Whether `access` loads the state of an outermost frame that has been polled already.
    fn starts_again(&self, access: Access) -> bool {
        let is_done = |&index: &usize| self.trace.nodes[index].is_confirmed && self.has_site(index);
        (access.kind, access.size) == (AccessKind::Load, 1)
            && self.seen.get(&access.address).is_some_and(is_done)
            && self.has_ended_poll()
    }

    /// Whether some async function has been polled, and none is being polled now.
    fn has_ended_poll(&self) -> bool {
        (0..self.trace.nodes.len()).any(|index| self.has_site(index))
            && !self.open.iter().any(|&(index, _)| self.has_site(index))
    }

    fn add(&mut self, trial: &Trial, address: u64, what: What) -> usize {
        if !matches!(&what, What::Frame(frame) if frame.site.is_none()) {
            self.clock_reads = trial.clock_reads;
        }
        let Trace { nodes, all_calls, .. } = &mut self.trace;
        let start = all_calls.len();
        all_calls.extend(trial.calls.iter().chain([&(trial.pc() + 1)]));
        let (parent, is_confirmed) =
            (self.open.last().map(|&(index, _)| index), matches!(what, What::Slot(_)));
        nodes.push(Node {
            parent,
            what,
            branches: trial.untaken.len(),
            calls: start..all_calls.len(),
            is_confirmed,
        });
        self.seen.insert(address, nodes.len() - 1);
        nodes.len() - 1
    }

    /// If a slot is filled anew after a system call, that call was the retry of what the slot waits for.
    fn note_retry(&mut self, address: u64) {
        if self.last_call.is_some()
            && let Some(What::Slot(slot)) =
                self.seen.get(&address).map(|&index| &mut self.trace.nodes[index].what)
        {
            slot.last_call = slot.last_call.or(self.last_call.take());
        }
    }

    /// Ends the frame whose state `store` has written, if there is one.
    fn close_frame(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial, (store, pc): (Access, u64)) {
        let nodes = &mut self.trace.nodes;
        let is_written = |&(index, _): &(usize, usize)| matches!(&nodes[index].what, What::Frame(it) if it.state.0.wrapping_sub(store.address) < store.size.into());
        let Some(place) = self.open.iter().rposition(is_written) else { return };
        let index = self.open[place].0;
        let Node { what: What::Frame(frame), is_confirmed, .. } = &mut nodes[index] else { return };
        let (address, state) = frame.state;
        if trial.read(sandbox, address, 1) == Some(state.into()) {
            (*is_confirmed, frame.await_address) = (true, pc + 1);
            self.open.truncate(place);
            self.open.retain(
                |&(other, _)| !matches!(&nodes[other].what, What::Frame(it) if it.state.0 == address),
            );
        } else if frame.site.is_none() {
            self.open.remove(place);
        } else {
            let frames =
                Vec::from_iter(self.open[..=place].iter().copied().filter(|&(other, _)| other <= index));
            self.moved.get_or_insert(Moved { frames, states: Vec::new() }).states.push(frame.state);
            *is_confirmed = true;
            self.open.truncate(place);
        }
    }
}
