//! Finds the goroutines that can never wake. docs/go.md has the method.
//!
//! The heap is marked from the roots, and from each goroutine that is not parked on a channel or on a `sync` object. One that
//! is parked so joins them once any of its objects is marked. Those that are left have leaked.

mod heap;
mod marker;
mod roots;
mod stacks;

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use self::heap::Heap;
use self::marker::Marker;
use self::stacks::Scanner;
use super::GoProgram;
use super::goroutine::{Goroutine, status};
use super::layout::{Layout, Parking};
use super::sync::{Object, Parked, ParkingCalls};
use crate::fibers::{Context, Observations};
use crate::model::Cause;
use crate::model::graph::{Gap, Party, WaitGraph};
use crate::spare_memory::{self, Step};
use crate::target::memory::Cache;
use crate::target::source::{BATCH, word_at};
use crate::walk::Memory;

/// The id of the goroutine that runs `main`.
const MAIN: u64 = 1;

/// The ids of each lock's waiters, by the lock's address.
type LockWaiters = HashMap<u64, Vec<u64>>;

/// Why the search has no result.
#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Failure {
    #[error("its Go keeps the heap in a way that is not known; use a newer fiberscope")]
    Layout,
    #[error("a part of its memory cannot be read; look for a truncated core, or use `fiberscope core`")]
    Unreadable,
    #[error("the search took too long for a stop; dump a core from `fiberscope core`")]
    Late,
    #[error("{}", spare_memory::warning("the search was cut short"))]
    Memory,
}

/// A goroutine, which may be the runtime's own.
struct Member {
    goroutine: Goroutine,
    /// The part of its stack that is in use.
    stack: Range<u64>,
    /// What it is parked on, and the `sudog`s by which those refer to it.
    objects: Vec<u64>,
    sudogs: Vec<u64>,
    can_wake: bool,
}

/// Marks those of `listed` that can never wake. `addresses` are those of every `g`, and `seen` has the holders of locks.
pub(super) fn mark(
    cx: &mut Context<'_>,
    (program, bias): (&GoProgram, u64),
    (addresses, module): (&[u64], &str),
    listed: &mut [Goroutine],
    seen: &mut Observations,
) {
    match search(cx, (program, bias), addresses, listed, seen) {
        Ok(leaked) => {
            listed.iter_mut().for_each(|goroutine| goroutine.is_leaked |= leaked.contains(&goroutine.id))
        }
        Err(failure) => {
            seen.graph.gaps.insert(Gap::Leaks);
            seen.warn(
                Cause::NotSearched,
                format!("the goroutines of {module} were not searched for leaks: {failure}"),
            );
        }
    }
}

/// The ids of the leaked goroutines.
fn search(
    cx: &mut Context<'_>,
    (program, bias): (&GoProgram, u64),
    addresses: &[u64],
    listed: &[Goroutine],
    seen: &mut Observations,
) -> Result<HashSet<u64>, Failure> {
    let (table, layout) = (&program.table, program.layout().ok_or(Failure::Layout)?);
    let (mut members, locks) = read_members(cx, (program, layout, bias), addresses, listed)?;
    let Some(first) = members.first() else { return Ok(HashSet::default()) };
    let heap = Heap::read(cx, (table, layout, bias), &first.goroutine).ok_or(Failure::Layout)?;
    if !heap.is_exact() {
        let text = "some leaked goroutines may not be marked: this Go's maps of pointers are not known; use a newer fiberscope";
        seen.warn(Cause::MayBeMissing, text.into());
    }
    let mut memory = Cache::new(cx.source.clone());
    let mut marker = Marker::new(&heap, &mut memory);
    addresses.iter().for_each(|&g| marker.hide(g));
    for (index, member) in members.iter_mut().enumerate() {
        member.sudogs.iter().for_each(|&sudog| marker.hide(sudog));
        member.objects.iter().for_each(|&object| marker.wake_by(object, index));
        if std::mem::take(&mut member.can_wake) {
            marker.woken.push(index);
        }
    }
    roots::globals(&mut marker, (table, layout, bias)).ok_or(Failure::Layout)?;
    roots::specials(&mut marker, cx.modules);
    roots::queued_finalizers(&mut marker, (table, bias));
    let on_threads =
        Vec::from_iter(members.iter().map(|it| it.stack.clone()).filter(|it| cx.runs_on(it.clone())));
    roots::threads(&mut marker, &cx.threads, &|sp| on_threads.iter().any(|stack| stack.contains(&sp)));

    let mut scanner = Scanner { table, layout, bias, maps: HashMap::default() };
    for round in 0_u64.. {
        while let Some(member) = marker.woken.pop().map(|index| &mut members[index]) {
            if !std::mem::replace(&mut member.can_wake, true) {
                scanner.scan(&mut marker, &member.goroutine, member.stack.clone());
                member.objects.iter().for_each(|&object| marker.mark(object));
                member.sudogs.iter().for_each(|&sudog| marker.follow_object(sudog));
            }
        }
        if !marker.follow_pending() && marker.woken.is_empty() {
            break;
        }
        // A long list in the heap takes a round for each of its nodes.
        if round < 64 || round.is_multiple_of(4096) {
            if cx.is_late() {
                return Err(Failure::Late);
            } else if !spare_memory::allows(Step::Finding, 0) {
                return Err(Failure::Memory);
            }
        }
    }
    if marker.has_gaps {
        return Err(Failure::Unreadable);
    }
    // `main` ends with `select {}` to let the other goroutines run.
    let is_meant = |it: &Goroutine| it.id == MAIN && it.parking(layout) == Parking::Nothing;
    let leaked =
        members.iter().filter(|it| !it.can_wake && !is_meant(&it.goroutine)).map(|it| it.goroutine.id);
    Ok(with_those_behind(leaked.collect(), &locks, &seen.graph))
}

/// Reads every goroutine that is alive. `can_wake` is set for the roots.
fn read_members(
    cx: &mut Context<'_>,
    (program, layout, bias): (&GoProgram, &Layout, u64),
    addresses: &[u64],
    listed: &[Goroutine],
) -> Result<(Vec<Member>, LockWaiters), Failure> {
    let channels = program.channels().ok_or(Failure::Layout)?;
    let listed: HashSet<u64> = listed.iter().map(|goroutine| goroutine.address).collect();
    let (mut members, mut locks) = (Vec::<Member>::new(), LockWaiters::default());
    let (mut g, mut calls) = (vec![0; layout.size as usize], ParkingCalls::default());
    for batch in addresses.chunks(BATCH) {
        let (first, mut on_channels) = (members.len(), Vec::<(usize, u64)>::new());
        for &address in batch {
            cx.memory.read(address, &mut g).ok_or(Failure::Unreadable)?;
            let (goroutine, bounds) = (Goroutine::new(layout, address, &g), word_at(&g, 0)..word_at(&g, 8));
            if goroutine.is_dead() {
                continue;
            }
            // A thread that makes a system call for a goroutine is below the call that announced it, and has no pointers there.
            let saved = Some(goroutine.sp).filter(|sp| bounds.contains(sp));
            let running =
                cx.lowest_frame_in(bounds.clone()).filter(|_| goroutine.status != status::IN_SYSCALL);
            let stack = [saved, running].into_iter().flatten().min().unwrap_or(bounds.start)..bounds.end;
            let mut member =
                Member { goroutine, stack, objects: Vec::new(), sudogs: Vec::new(), can_wake: false };
            match if listed.contains(&address) { goroutine.parking(layout) } else { Parking::Other } {
                Parking::Nothing => {}
                Parking::Channels if word_at(&g, layout.wake_up as usize) != 0 => member.can_wake = true,
                Parking::Channels => on_channels.push((members.len(), goroutine.waiting)),
                Parking::Sync => {
                    let parked =
                        calls.parked((&program.table, bias), &mut cx.memory, (goroutine.pc, goroutine.sp));
                    if let Some(Parked { address, .. }) = parked.filter(|it| it.object.is_lock()) {
                        locks.entry(address).or_default().push(goroutine.id);
                    }
                    match parked.filter(|it| it.object != Object::FileLock) {
                        Some(parked) => member.park(&mut cx.memory, parked),
                        None => member.can_wake = true,
                    }
                }
                Parking::Timer | Parking::Descriptor | Parking::Other => member.can_wake = true,
            }
            members.push(member);
        }
        for case in channels.cases(&mut cx.memory, on_channels.into_iter()) {
            members[case.goroutine].objects.push(case.channel);
            members[case.goroutine].sudogs.push(case.sudog);
        }
        // A `select` whose channels are all nil has no `sudog`. Any other wait with no channel could not be read.
        for member in members[first..].iter_mut().filter(|it| it.objects.is_empty()) {
            member.can_wake |=
                member.goroutine.parking(layout) == Parking::Channels && member.goroutine.waiting != 0;
        }
    }
    Ok((members, locks))
}

impl Member {
    /// Notes the object that the goroutine is parked on. A semaphore's `sudog` is in a global table, and must not count.
    fn park(&mut self, memory: &mut Cache, Parked { address, semaphore_frame, .. }: Parked) {
        self.objects.push(address);
        for word in
            semaphore_frame.into_iter().flat_map(|(sp, size)| (sp..sp.saturating_add(size)).step_by(8))
        {
            let pointer = memory.read_word(word).filter(|&it| it != self.goroutine.address);
            self.sudogs.extend(pointer.filter(|&it| memory.read_word(it) == Some(self.goroutine.address)));
        }
    }
}

/// Adds the waiters of the locks that leaked goroutines surely hold, and so on.
fn with_those_behind(mut leaked: HashSet<u64>, waiters: &LockWaiters, graph: &WaitGraph) -> HashSet<u64> {
    let mut held: HashMap<u64, Vec<u64>> = HashMap::default();
    for holder in graph.holders.iter().filter(|holder| holder.hold.is_sure()) {
        if let Party::Task { id, .. } = holder.party {
            held.entry(id).or_default().push(holder.lock.1);
        }
    }
    let mut pending = Vec::from_iter(held.keys().copied().filter(|id| leaked.contains(id)));
    while let Some(holder) = pending.pop() {
        let behind = held.get(&holder).into_iter().flatten().filter_map(|lock| waiters.get(lock)).flatten();
        pending.extend(behind.copied().filter(|&waiter| leaked.insert(waiter)));
    }
    leaked
}
