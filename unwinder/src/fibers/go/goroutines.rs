//! Reads the runtime's list of all goroutines.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::Program;
use super::layout::Layout;
use crate::cfi::register::RBP;
use crate::fibers::{Fiber, Fibers, Site, Sort, Stack, Stopped, Suspended, Wait, runtimes_in};
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::target::source::{BATCH, word_at};
use crate::walk::{End, Frame, Registers, Walker};

const MAX_GOROUTINES: u64 = 1 << 28;
/// This much of each stack is read ahead.
const FIRST_READ: u64 = 8 << 10;

/// A goroutine's status. The collector adds `SCANNED` while it looks at the stack.
mod status {
    pub const IDLE: u16 = 0;
    pub const RUNNABLE: u16 = 1;
    pub const RUNNING: u16 = 2;
    pub const IN_SYSCALL: u16 = 3;
    pub const WAITING: u16 = 4;
    pub const DEAD: u16 = 6;
    pub const BEING_MOVED: u16 = 8;
    pub const PREEMPTED: u16 = 9;
    pub const LEAKED: u16 = 10;
    /// It is kept for threads of C to call back on.
    pub const SPARE: u16 = 11;
    pub const SCANNED: u16 = 0x1000;
}

/// What a goroutine is, going by its first function.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Programs,
    Runtimes,
    /// The runtime's, but it runs the program's code when it does not wait for that.
    Finalizer,
    /// It serves a thread of C, whose stack its own continues.
    Callback,
}

struct Goroutine {
    id: u64,
    root_sp: u64,
    /// Zero, if it runs.
    sp: u64,
    pc: u64,
    rbp: u64,
    creator: u64,
    wait_since: u64,
    status: u16,
    reason: u8,
    is_unstarted: bool,
}

pub(super) struct Goroutines {
    program: Arc<Program>,
    modules: Modules,
    bias: u64,
    now: Option<Duration>,
    /// By `root_sp`. Those before `next` have been given out.
    suspended: Vec<Goroutine>,
    next: usize,
    /// The place of the last that was asked for.
    recent: usize,
    on_threads: HashMap<u64, Goroutine>,
    /// By the address of the `go` statement.
    sites: HashMap<u64, Option<Arc<Site>>>,
    wait_kinds: HashMap<(u16, u8), Arc<str>>,
}

/// What could not be read as it should.
#[derive(Default)]
struct Problems {
    unreadable: u64,
    moving: u64,
}

impl Goroutines {
    /// Nothing, if there is no list.
    pub fn read(target: &mut Stopped<'_>, program: Arc<Program>, layout: &Layout, bias: u64) -> Option<Self> {
        let mut slices =
            layout.lists.iter().filter_map(|list| target.memory.read_words(list.wrapping_add(bias)));
        let [start, len, _] = slices.find(|&[start, len, capacity]| {
            len <= capacity && capacity < MAX_GOROUTINES && (start == 0) == (capacity == 0)
        })?;
        let (suspended, next, recent, on_threads, sites, wait_kinds) = Default::default();
        let mut all = Self {
            program,
            modules: target.program.modules.clone(),
            bias,
            now: target.now,
            suspended,
            next,
            recent,
            on_threads,
            sites,
            wait_kinds,
        };
        let (mut purposes, mut problems) = (HashMap::<u64, Purpose>::default(), Problems::default());
        let (mut pointers, mut g) = (vec![[0; 8]; BATCH], vec![0; layout.size as usize]);
        let expiry = target.expiry.clone();
        for first in (0..len).step_by(BATCH).take_while(|_| !expiry.has_passed()) {
            pointers.truncate((len - first) as usize);
            if target.source.read(start.wrapping_add(8 * first), pointers.as_flattened_mut()).is_none() {
                problems.unreadable += len - first;
                break;
            }
            // The last is null while it is being added.
            let addresses =
                pointers.iter().map(|&pointer| u64::from_le_bytes(pointer)).filter(|&address| address != 0);
            target.memory.clear();
            target
                .memory
                .prefetch(addresses.clone().map(|address| address..address.saturating_add(layout.size)));
            for address in addresses {
                match target.memory.read(address, &mut g) {
                    Some(()) => all.add(target, layout, &g, &mut purposes, &mut problems),
                    None => problems.unreadable += 1,
                }
            }
        }
        all.suspended.sort_unstable_by_key(|goroutine| goroutine.root_sp);
        let Problems { unreadable, moving } = problems;
        target.warnings.extend((unreadable > 0).then(|| {
            format!("up to {unreadable} goroutines are missing: they cannot be read; look for a truncated core or memory corruption")
        }));
        target.warnings.extend((moving > 0).then(|| {
            format!("the stacks of {moving} goroutines were being moved, and are marked as truncated; dump again to see them")
        }));
        Some(all)
    }

    fn add(
        &mut self,
        target: &mut Stopped<'_>,
        layout: &Layout,
        g: &[u8],
        purposes: &mut HashMap<u64, Purpose>,
        problems: &mut Problems,
    ) {
        let word = |offset: u64| word_at(g, offset as usize);
        let (status, stack, entry) =
            (word(layout.status) as u16 & !status::SCANNED, word(0)..word(8), word(layout.entry));
        match status {
            status::IDLE | status::DEAD | status::SPARE => return,
            status::RUNNABLE..=status::WAITING | status::BEING_MOVED..=status::LEAKED => {}
            _ => return problems.unreadable += 1,
        }
        let saved = if word(layout.syscall_sp) != 0 {
            [layout.syscall_sp, layout.syscall_pc]
        } else {
            [layout.saved_sp, layout.saved_pc]
        };
        let [sp, pc] = saved.map(word);
        let mut goroutine = Goroutine {
            id: word(layout.id),
            root_sp: word(layout.root_sp),
            sp,
            pc,
            rbp: word(layout.saved_bp),
            creator: word(layout.creator),
            wait_since: word(layout.wait_since),
            status,
            reason: word(layout.wait_reason) as u8,
            is_unstarted: pc == entry && word(layout.root_sp).wrapping_sub(sp) == 8,
        };
        // While a stack is moved, its ends are the new ones before its rsp is.
        if target.runs_on(stack.clone()) || sp != 0 && target.runs_on(sp..sp.saturating_add(32)) {
            let mut walks = target.threads.iter().map(|(_, frames)| frames);
            let of_c = (entry == 0)
                .then(|| walks.find(|frames| frames.iter().any(|it| stack.contains(&it.sp)))?.last());
            self.on_threads.insert(of_c.flatten().map_or(goroutine.root_sp, |root| root.sp), goroutine);
            return;
        }
        let reason = layout.wait_reasons.get(usize::from(goroutine.reason)).map(|reason| &**reason);
        match *purposes.entry(entry).or_insert_with(|| self.purpose(entry)) {
            Purpose::Runtimes => return,
            Purpose::Finalizer
                if goroutine.is_unstarted || matches!(reason, Some("finalizer wait" | "cleanup wait")) =>
            {
                return;
            }
            // It is kept for its thread's next callback.
            Purpose::Callback if sp == goroutine.root_sp => return,
            Purpose::Callback => goroutine.root_sp = last_sp(target, &goroutine).unwrap_or(goroutine.root_sp),
            _ => {}
        }
        let is_whole =
            stack.contains(&sp) && stack.contains(&word(layout.root_sp)) && status != status::BEING_MOVED;
        if sp != 0 && !is_whole {
            (problems.moving, goroutine.sp) = (problems.moving + 1, 0);
        }
        self.suspended.push(goroutine);
    }

    fn purpose(&self, entry: u64) -> Purpose {
        match self
            .program
            .table
            .function_before(entry.wrapping_sub(self.bias))
            .map(|function| function.name())
        {
            _ if entry == 0 => Purpose::Callback,
            Some(b"runtime.main" | b"runtime.corostart") | None => Purpose::Programs,
            Some(b"runtime.runfinq" | b"runtime.runFinalizers" | b"runtime.runCleanups") => {
                Purpose::Finalizer
            }
            Some(name) if name.starts_with(b"runtime.") => Purpose::Runtimes,
            Some(_) => Purpose::Programs,
        }
    }

    fn site(&mut self, creator: u64) -> Option<Arc<Site>> {
        // It may be in a plugin.
        let read = || {
            let image = self.modules.at(creator)?.image.as_ref()?;
            let call = creator.wrapping_sub(image.bias).wrapping_sub(1);
            let frame =
                runtimes_in(image).iter().find_map(|it| it.own_names(call, false))?.into_iter().next()?;
            frame.function.filter(|name| !name.starts_with("runtime."))?;
            Some(Arc::new(Site { file: frame.file?, line: frame.line?, column: 0 }))
        };
        self.sites.entry(creator).or_insert_with(read).clone()
    }

    fn wait_kind(&mut self, status: u16, reason: u8) -> Arc<str> {
        let name = || match status {
            status::RUNNABLE | status::PREEMPTED | status::RUNNING | status::BEING_MOVED => {
                "a processor".into()
            }
            status::IN_SYSCALL => "syscall".into(),
            _ => {
                let known =
                    self.program.layout().and_then(|layout| layout.wait_reasons.get(usize::from(reason)));
                known
                    .filter(|text| !text.is_empty())
                    .cloned()
                    .unwrap_or_else(|| format!("reason {reason}").into())
            }
        };
        self.wait_kinds.entry((status, reason)).or_insert_with(name).clone()
    }
}

impl Goroutine {
    fn registers(&self) -> Option<Registers> {
        let make = if self.is_unstarted { Registers::interrupted } else { Registers::returning };
        let mut registers = make(self.pc, self.sp);
        registers.set(RBP, self.rbp);
        (self.sp != 0).then_some(registers)
    }
}

/// The rsp of the root of the thread that has called back.
fn last_sp(target: &mut Stopped<'_>, goroutine: &Goroutine) -> Option<u64> {
    let mut frames: Vec<Frame> = Vec::new();
    let end = Walker::default().walk(
        &target.program.modules,
        &mut target.memory,
        goroutine.registers()?,
        &mut frames,
    );
    frames.last().filter(|_| end == End::Root).map(|last| last.sp)
}

impl Fibers for Goroutines {
    fn next_batch(&mut self, target: &mut Stopped<'_>) -> Option<Vec<Suspended>> {
        let batch = self.suspended[self.next..].chunks(BATCH).next()?;
        self.next += batch.len();
        target.memory.clear();
        target.memory.prefetch(
            batch
                .iter()
                .filter(|it| it.sp != 0)
                .map(|it| it.sp..it.root_sp.min(it.sp.saturating_add(FIRST_READ))),
        );
        let describe = |goroutine: &Goroutine| Suspended {
            stack: Stack::from(goroutine.registers()),
            root_sp: goroutine.root_sp,
            unstarted: goroutine.is_unstarted,
            leaked: goroutine.status == status::LEAKED,
            ..Suspended::default()
        };
        Some(batch.iter().map(describe).collect())
    }

    fn ends_with_thread(&self, sp: u64) -> bool {
        self.on_threads.contains_key(&sp)
    }

    fn fiber_at(&mut self, _: &mut Cache, sp: u64) -> Option<Fiber> {
        let fiber = |id: u64, created_at| Fiber {
            base: sp,
            id: Some(id),
            created_at,
            sort: Sort::Goroutine,
            ..Fiber::default()
        };
        // They are mostly asked for in order.
        let next =
            Some(self.recent + 1).filter(|&next| self.suspended.get(next).is_some_and(|it| it.root_sp == sp));
        let Some(place) = next.or_else(|| self.suspended.binary_search_by_key(&sp, |it| it.root_sp).ok())
        else {
            let &Goroutine { id, creator, .. } = self.on_threads.get(&sp)?;
            return Some(fiber(id, self.site(creator)));
        };
        self.recent = place;
        let Goroutine { id, creator, wait_since, status, reason, is_unstarted, .. } = self.suspended[place];
        // The collector notes the time when it first finds a goroutine waiting.
        let is_dated =
            wait_since != 0 && matches!(status, status::WAITING | status::LEAKED | status::IN_SYSCALL);
        let duration =
            self.now.filter(|_| is_dated).map(|now| now.saturating_sub(Duration::from_nanos(wait_since)));
        let wait = (!is_unstarted)
            .then(|| Box::new(Wait { duration, ..Wait::new(self.wait_kind(status, reason), None) }));
        Some(Fiber { wait, ..fiber(id, self.site(creator)) })
    }
}
