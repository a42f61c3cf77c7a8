//! Copies, during the pause, the stacks of the goroutines that may hold a lock which another waits for.

use foldhash::HashMap;

use crate::fibers::{Context, ThreadStack};
use crate::model::Wait;
use crate::runtimes::go::GoProgram;
use crate::runtimes::go::goroutine::{Goroutine, status};
use crate::runtimes::go::layout::{Layout, Parking};
use crate::runtimes::go::pclntab::Pclntab;
use crate::runtimes::go::stack_maps::{self, GoFrame};
use crate::runtimes::go::sync::{Parked, ParkingCalls};
use crate::runtimes::go::waits::Waits;
use crate::target::memory::Cache;
use crate::target::source::{BATCH, word_at};
use crate::walk::{Memory, Registers};

/// The most goroutines that look alike, the most in all, and the most bytes of each stack.
const MAX_ALIKE: usize = 256;
const MAX_SUSPECTS: usize = 8192;
const MAX_STACK: u64 = 32 << 10;

pub(super) struct Suspect {
    pub goroutine: Goroutine,
    /// The stack, from the goroutine's `sp` up.
    pub stack: Vec<u8>,
    /// The registers of the thread that runs the goroutine's innermost frame.
    pub registers: Option<Registers>,
    pub first_defer: u64,
    pub wait: Wait,
    /// The lock that the goroutine waits for.
    pub parked: Option<Parked>,
}

impl Suspect {
    pub fn frames<'a>(&'a self, table: &'a Pclntab, bias: u64) -> impl Iterator<Item = GoFrame<'a>> {
        let Goroutine { pc, sp, .. } = self.goroutine;
        stack_maps::frames((table, bias), &self.stack, (pc, sp), self.registers.is_none())
    }

    /// Whether the goroutine is still where it was, with the same stack.
    pub fn is_unchanged(&self, layout: &Layout, memory: &mut Cache) -> bool {
        let (mut g, mut stack) = (vec![0; layout.size as usize], vec![0; self.stack.len()]);
        let Goroutine { address, id, sp, status, .. } = self.goroutine;
        let now = memory.read(address, &mut g).map(|()| Goroutine::new(layout, address, &g));
        now.is_some_and(|now| (now.id, now.sp, now.status) == (id, sp, status))
            && memory.read(sp, &mut stack).is_some()
            && stack == self.stack
    }
}

impl Memory for &Suspect {
    fn read_word(&mut self, address: u64) -> Option<u64> {
        let offset = address.checked_sub(self.goroutine.sp).filter(|&it| it < self.stack.len() as u64)?;
        Some(word_at(&self.stack, offset as usize))
    }
}

/// The suspects, those that look like the fewest others first, and whether some were left out. There are none unless a
/// goroutine waits for a lock.
pub(super) fn gather<'a>(
    cx: &mut Context<'_>,
    (program, layout, bias): (&GoProgram, &Layout, u64),
    waits: &mut Waits,
    all: impl Iterator<Item = &'a Goroutine> + Clone,
) -> (Vec<Suspect>, bool) {
    let may_want_lock = |goroutine: &Goroutine| goroutine.parking(layout) == Parking::Sync;
    if !all.clone().any(may_want_lock) {
        return (Vec::new(), false);
    }
    // Goroutines that were started in one place, and are as deep in the same call, nearly always have the same frames.
    let mut by_look: HashMap<[u64; 3], Vec<&Goroutine>> = HashMap::default();
    let mut count = 0;
    for goroutine in all.filter(|it| !it.is_unstarted) {
        let alike = by_look
            .entry([goroutine.creator, goroutine.pc, goroutine.root_sp.wrapping_sub(goroutine.sp)])
            .or_default();
        if alike.len() < MAX_ALIKE {
            alike.push(goroutine);
        }
        count += 1;
    }
    let mut groups = Vec::from_iter(by_look.into_values());
    groups.sort_by_key(|alike| (alike.len(), alike[0].id));
    // A member of each group is taken before the second of any, so that no crowd of waiters is missed.
    let rounds =
        (0..MAX_ALIKE).flat_map(|round| groups.iter().filter_map(move |alike| alike.get(round).copied()));
    let chosen = Vec::from_iter(rounds.take(MAX_SUSPECTS).enumerate());
    let is_partial = chosen.len() < count;
    let (waiters, others): (Vec<_>, Vec<_>) = chosen.into_iter().partition(|(_, it)| may_want_lock(it));

    let (mut suspects, mut calls) = (copy(cx, layout, waits, &waiters), ParkingCalls::default());
    for (_, suspect) in &mut suspects {
        let Goroutine { pc, sp, .. } = suspect.goroutine;
        suspect.parked =
            calls.parked((&program.table, bias), &mut &*suspect, (pc, sp)).filter(|it| it.object.is_lock());
    }
    if suspects.iter().all(|(_, suspect)| suspect.parked.is_none()) {
        return (Vec::new(), false);
    }
    suspects.extend(copy(cx, layout, waits, &others));
    suspects.sort_by_key(|&(place, _)| place);
    (suspects.into_iter().map(|(_, suspect)| suspect).collect(), is_partial)
}

/// Copies the stack of each goroutine. Each keeps the number that it comes with.
fn copy(
    cx: &mut Context<'_>,
    layout: &Layout,
    waits: &mut Waits,
    chosen: &[(usize, &Goroutine)],
) -> Vec<(usize, Suspect)> {
    let extent = |it: &Goroutine| it.sp..it.root_sp.saturating_add(8).min(it.sp.saturating_add(MAX_STACK));
    let mut suspects: Vec<(usize, Suspect)> = Vec::new();
    for batch in chosen.chunks(BATCH) {
        let placed =
            Vec::from_iter(batch.iter().filter_map(|&(place, it)| Some((place, with_registers(cx, it)?))));
        let records = placed.iter().map(|(_, (it, _))| it.address..it.address.saturating_add(layout.size));
        cx.memory.clear();
        cx.memory.prefetch(placed.iter().map(|(_, (goroutine, _))| extent(goroutine)).chain(records));
        let goroutines = Vec::from_iter(placed.iter().map(|&(_, (goroutine, _))| goroutine));
        for ((place, (goroutine, registers)), wait) in
            placed.into_iter().zip(waits.read(layout, &mut cx.memory, &goroutines))
        {
            let mut stack = vec![0; extent(&goroutine).count()];
            let first_defer = cx
                .memory
                .read(goroutine.sp, &mut stack)
                .and(cx.memory.read_word(goroutine.address + layout.defers));
            let suspect =
                |first_defer: u64| Suspect { goroutine, stack, registers, first_defer, wait, parked: None };
            suspects.extend(first_defer.map(|first| (place, suspect(first))));
        }
    }
    suspects
}

/// The goroutine with the registers to go on from. If it runs its own code, those are its thread's.
fn with_registers(cx: &Context<'_>, goroutine: &Goroutine) -> Option<(Goroutine, Option<Registers>)> {
    if goroutine.status != status::RUNNING {
        return (goroutine.sp != 0).then_some((*goroutine, None));
    }
    let is_on_its_stack = |sp: u64| goroutine.root_sp.wrapping_sub(sp) < MAX_STACK;
    let runs_it = |thread: &&ThreadStack| thread.frames.last().is_some_and(|it| it.sp == goroutine.root_sp);
    let top =
        cx.threads.iter().find(runs_it).filter(|it| !cx.is_running && is_on_its_stack(it.top.sp()))?.top;
    Some((goroutine.at(top.pc(), top.sp()), Some(top)))
}
