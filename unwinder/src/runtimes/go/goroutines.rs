//! Reads the runtime's list of all goroutines.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::collections::Collections;
use super::goroutine::{Goroutine, status};
use super::holders::HolderSearch;
use super::layout::Layout;
use super::waits::Waits;
use super::{GoProgram, labels, leaks};
use crate::fibers::{
    Batch, CodeAddress, Context, Instance, Loaded, Observations, Proof, Search, Stack, Suspended, Wanted,
    recognised_in,
};
use crate::model::graph::Gap;
use crate::model::{Cause, Fiber, Labels, Site, Sort};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::read_ahead::ReadAhead;
use crate::target::source::{BATCH, Source, word_at};
use crate::walk::{End, Frame, Walker};

const MAX_GOROUTINES: u64 = 1 << 28;
/// The most bytes of each stack that are prefetched.
const FIRST_READ: u64 = 8 << 10;

/// What a goroutine is for, judging by its entry function.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Programs,
    Runtimes,
    /// A goroutine of the runtime that runs the program's finalizers or cleanups. It is listed unless it is idle.
    Finalizer,
    /// A goroutine for callbacks from a C thread. Its stack continues that thread's stack.
    Callback,
}

pub(super) struct Goroutines {
    program: Arc<GoProgram>,
    modules: Modules,
    bias: u64,
    waits: Waits,
    /// The goroutines to list.
    suspended: Vec<Goroutine>,
    /// The `root_sp` and the index of each of those, sorted. Those before the index `next` are `planned`, or have been given out.
    order: Vec<(u64, usize)>,
    next: usize,
    planned: ReadAhead<Vec<Goroutine>>,
    /// Each goroutine whose stack a thread is on, by the rsp of the goroutine's base frame.
    on_threads: HashMap<u64, Goroutine>,
    purposes: HashMap<u64, Purpose>,
    /// How many goroutines could not be read.
    unreadable: u64,
    /// How many goroutines had their stacks in the middle of a move.
    moving: u64,
    /// Creation sites, by the address of the `go` statement.
    sites: HashMap<u64, Option<Arc<Site>>>,
    /// The labels that have been read, by their address.
    labels: HashMap<u64, Option<Labels>>,
    /// The memory that they are read through.
    label_memory: Cache,
}

impl Goroutines {
    /// Reads every `g` in the runtime's list. Returns `None` if the list is not found.
    pub fn find(
        cx: &mut Context<'_>,
        program: Arc<GoProgram>,
        layout: &Layout,
        Loaded { id, image, module }: Loaded<'_>,
    ) -> Option<Search> {
        let bias = image.bias;
        let (addresses, unreadable) = read_list(cx.source, &layout.lists, bias)?;
        let mut all = Self {
            waits: Waits::new(cx, program.clone(), bias),
            program,
            modules: cx.modules.clone(),
            bias,
            suspended: Vec::new(),
            order: Vec::new(),
            next: 0,
            planned: cx.read_ahead(addresses.len()),
            on_threads: HashMap::default(),
            purposes: HashMap::default(),
            unreadable,
            moving: 0,
            sites: HashMap::default(),
            labels: HashMap::default(),
            label_memory: Cache::new(cx.source.clone()),
        };
        all.suspended = all.read_listed(cx, layout, &addresses);
        all.order.extend(all.suspended.iter().map(|goroutine| goroutine.root_sp).zip(0..));
        all.order.sort_unstable_by_key(|&(root_sp, _)| root_sp);
        if all.suspended.iter().any(|goroutine| goroutine.wait_since != 0) {
            all.waits.collections = Collections::read(cx, &image.elf, bias);
        }
        let Self { unreadable, moving, .. } = all;
        let bases_at_roots = all.on_threads.keys().copied().collect();
        let mut seen = Observations { bases_at_roots, ..Observations::default() };
        let goroutines = all.suspended.iter().chain(all.on_threads.values());
        let holders = HolderSearch::prepare(cx, (&all.program, bias), (id, &mut all.waits), goroutines);
        if cx.wishes.wants_leaks {
            seen.graph = holders.map(|holders| holders.finish(cx.source)).unwrap_or_default();
            leaks::mark(cx, (&all.program, bias), (&addresses, module), &mut all.suspended, &mut seen);
        } else {
            seen.graph.gaps.insert(Gap::Leaks);
            if let Some(holders) = holders {
                seen.postponed.push(Arc::new(move |source| holders.finish(source)));
            }
        }
        let search = Search::done(all).with(seen).warning_if(unreadable > 0, Cause::Unreadable, || {
            format!("up to {unreadable} goroutines are missing: they cannot be read; look for a truncated core or memory corruption")
        });
        Some(search.warning_if(moving > 0 && !cx.is_running, Cause::Moved, || {
            format!("the stacks of {moving} goroutines were being moved, and are marked as truncated; dump again to see them")
        }))
    }

    /// Reads the `g` at each address, and returns the goroutines that are to be listed.
    fn read_listed(&mut self, cx: &mut Context<'_>, layout: &Layout, addresses: &[u64]) -> Vec<Goroutine> {
        let ranges = |batch: &[u64]| batch.iter().map(|&it| it..it.saturating_add(layout.size)).collect();
        let (mut reader, mut batches) =
            (cx.read_ahead(addresses.len()), addresses.chunks(BATCH).map(|it| (it, ranges(it))));
        let (mut listed, mut g) = (Vec::<Goroutine>::new(), vec![0; layout.size as usize]);
        while !cx.expiry.has_passed()
            && let Some(batch) = reader.take_from(&mut batches, &mut cx.memory)
        {
            for &address in batch {
                match cx.memory.read(address, &mut g) {
                    Some(()) => listed.extend(self.if_listed(cx, layout, address, &g)),
                    None => self.unreadable += 1,
                }
            }
        }
        listed
    }

    fn if_listed(
        &mut self,
        cx: &mut Context<'_>,
        layout: &Layout,
        address: u64,
        g: &[u8],
    ) -> Option<Goroutine> {
        let (word, mut goroutine) =
            (|offset: u64| word_at(g, offset as usize), Goroutine::new(layout, address, g));
        let (Goroutine { status, sp, .. }, stack, entry) = (goroutine, word(0)..word(8), word(layout.entry));
        match status {
            _ if goroutine.is_dead() => return None,
            status::RUNNABLE..=status::WAITING | status::BEING_MOVED..=status::LEAKED => {}
            _ => {
                self.unreadable += 1;
                return None;
            }
        }
        // Is a thread on this stack? Test the saved rsp too, as during a move the `g` gets its new bounds before its new rsp.
        if cx.runs_on(stack.clone()) || sp != 0 && cx.runs_on(sp..sp.saturating_add(32)) {
            let mut walks = cx.threads.iter().map(|thread| &thread.frames);
            let of_c = (entry == 0)
                .then(|| walks.find(|frames| frames.iter().any(|it| stack.contains(&it.sp)))?.last());
            self.on_threads.insert(of_c.flatten().map_or(goroutine.root_sp, |root| root.sp), goroutine);
            // If the process runs, go by the status: the thread may have left, and another goroutine been moved to this stack.
            if !cx.is_running || matches!(status, status::RUNNING | status::IN_SYSCALL) {
                return None;
            }
        }
        let awaits_work =
            || matches!(layout.wait_reason(goroutine.reason), "finalizer wait" | "cleanup wait");
        match *self.purposes.entry(entry).or_insert_with(|| purpose(&self.program, self.bias, entry)) {
            Purpose::Runtimes => return None,
            Purpose::Finalizer if goroutine.is_unstarted || awaits_work() => return None,
            // The goroutine has no frames, and is only kept for its thread's next callback.
            Purpose::Callback if sp == goroutine.root_sp => return None,
            Purpose::Callback => goroutine.root_sp = last_sp(cx, &goroutine).unwrap_or(goroutine.root_sp),
            _ => {}
        }
        let is_whole =
            stack.contains(&sp) && stack.contains(&word(layout.root_sp)) && status != status::BEING_MOVED;
        if sp != 0 && !is_whole {
            self.moving += 1;
            goroutine.sp = 0;
        }
        Some(goroutine)
    }

    /// Turns goroutines into continuations. `memory` has the [`tops_of_stacks`].
    fn describe(&mut self, memory: &mut Cache, batch: &[Goroutine]) -> Batch {
        self.label_memory.clear();
        let waits =
            self.program.layout().map(|layout| self.waits.read(layout, memory, batch)).unwrap_or_default();
        let describe = |(goroutine, wait): (&Goroutine, _)| {
            let suspended = Suspended {
                stack: Stack::from(goroutine.registers()),
                root_sp: goroutine.root_sp,
                record: Some(goroutine.address),
                turns: goroutine.turns,
                unstarted: goroutine.is_unstarted,
                leaked: goroutine.is_leaked,
                ..Suspended::default()
            };
            let wait = (!goroutine.is_unstarted).then(|| Box::new(wait));
            (suspended, Some(Fiber { wait, ..self.fiber(goroutine, goroutine.root_sp) }))
        };
        batch.iter().zip(waits).map(describe).collect()
    }

    fn fiber(&mut self, goroutine: &Goroutine, base: u64) -> Fiber {
        let created_at = self.site(goroutine.creator);
        let labels = Some(goroutine.labels).filter(|&address| address != 0).and_then(|address| {
            self.labels
                .entry(address)
                .or_insert_with(|| labels::read(&mut self.label_memory, address))
                .clone()
        });
        let (id, parent) = (Some(goroutine.id), goroutine.parent.try_into().ok());
        Fiber { base, id, parent, labels, created_at, sort: Sort::Goroutine, ..Fiber::default() }
    }

    fn site(&mut self, creator: u64) -> Option<Arc<Site>> {
        // The `go` statement may be in a plugin, so look its module up.
        let read = || {
            let image = self.modules.at(creator)?.image.as_ref()?;
            let address = creator.wrapping_sub(image.bias).wrapping_sub(1);
            let call = CodeAddress { address, is_in_call: false, function: None };
            let go = recognised_in(image).iter().find(|runtime| runtime.managed().is_some())?;
            let frame = go.own_names(&call, &Vec::new)?.into_iter().next()?;
            frame.function.filter(|name| !name.starts_with("runtime."))?;
            Some(Arc::new(Site { file: frame.file?, line: frame.line?, column: 0 }))
        };
        self.sites.entry(creator).or_insert_with(read).clone()
    }
}

fn tops_of_stacks(batch: &[Goroutine]) -> Vec<Range<u64>> {
    let with_stacks = batch.iter().filter(|it| it.sp != 0);
    with_stacks.map(|it| it.sp..it.root_sp.min(it.sp.saturating_add(FIRST_READ))).collect()
}

fn purpose(program: &GoProgram, bias: u64, entry: u64) -> Purpose {
    match program.table.function_before(entry.wrapping_sub(bias)).map(|function| function.name()) {
        _ if entry == 0 => Purpose::Callback,
        Some(b"runtime.main" | b"runtime.corostart") | None => Purpose::Programs,
        Some(b"runtime.runfinq" | b"runtime.runFinalizers" | b"runtime.runCleanups") => Purpose::Finalizer,
        Some(name) if name.starts_with(b"runtime.") => Purpose::Runtimes,
        Some(_) => Purpose::Programs,
    }
}

/// Reads the list of goroutines: each `g`'s address, and a count of unreadable entries. `None` if the list is not found.
fn read_list(source: &Source, lists: &[u64], bias: u64) -> Option<(Vec<u64>, u64)> {
    /// A running process reallocates the list when it is full, so a read may need repeating.
    const ATTEMPTS: usize = 8;
    let slice = || {
        let mut memory = Cache::new(source.clone());
        let mut slices = lists.iter().filter_map(|list| memory.read_words(list.wrapping_add(bias)));
        slices.find(|&[start, len, capacity]| {
            len <= capacity && capacity < MAX_GOROUTINES && (start == 0) == (capacity == 0)
        })
    };
    (0..ATTEMPTS).find_map(|_| {
        let [start, len, _] = slice()?;
        let (mut addresses, mut pointers, mut unreadable) = (Vec::<u64>::new(), vec![[0; 8]; BATCH], 0);
        for first in (0..len).step_by(BATCH) {
            pointers.truncate((len - first) as usize);
            if source.read(start.wrapping_add(8 * first), pointers.as_flattened_mut()).is_none() {
                unreadable = len - first;
                break;
            }
            // The last pointer is null while a goroutine is being added.
            addresses.extend(pointers.iter().map(|&it| u64::from_le_bytes(it)).filter(|&it| it != 0));
        }
        (slice()?[0] == start).then_some((addresses, unreadable))
    })
}

/// For a callback's goroutine, the rsp of the root frame of the C thread that has called back.
fn last_sp(cx: &mut Context<'_>, goroutine: &Goroutine) -> Option<u64> {
    let mut frames: Vec<Frame> = Vec::new();
    let end = Walker::default().walk(cx.modules, &mut cx.memory, goroutine.registers()?, &mut frames);
    frames.last().filter(|_| end == End::Root).map(|last| last.sp)
}

impl Instance for Goroutines {
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        let mut batches = self.order[self.next..].chunks(BATCH).map(|places| {
            let batch = Vec::from_iter(places.iter().map(|&(_, place)| self.suspended[place]));
            let ranges = tops_of_stacks(&batch);
            self.next += batch.len();
            (batch, ranges)
        });
        let batch = self.planned.take_from(&mut batches, &mut cx.memory)?;
        Some(self.describe(&mut cx.memory, &batch))
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], _: Wanted) -> Batch {
        let program = self.program.clone();
        let mut batch =
            program.layout().map(|layout| self.read_listed(cx, layout, handles)).unwrap_or_default();
        batch.retain(|goroutine| goroutine.status != status::RUNNING);
        cx.memory.clear();
        cx.memory.prefetch(tops_of_stacks(&batch).into_iter());
        self.describe(&mut cx.memory, &batch)
    }

    /// The status serves as the flag, because Go saves a goroutine's registers before it sets the status to waiting.
    fn proof(&self) -> Proof {
        Proof::Flag
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let goroutine = *self.on_threads.get(&sp)?;
        Some(self.fiber(&goroutine, sp))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::Pages;

    #[test]
    fn the_list_is_the_first_variable_that_is_a_slice_and_says_what_it_lacks() {
        let read = |pages: &Pages| read_list(&pages.source(), &[0x1000, 0x1100], 0);
        let mut pages = Pages::default();
        pages.put(0x1000, &[0x2000, 9, 3]).put(0x1100, &[0x2000, 3, 4]).put(0x2000, &[0xa0, 0xb0, 0]);
        assert_eq!(read(&pages), Some((vec![0xa0, 0xb0], 0)));
        assert_eq!(read(pages.put(0x1100, &[0x9000])), Some((vec![], 3)));
        assert_eq!(read(pages.put(0x1100, &[0])), None);
    }
}
