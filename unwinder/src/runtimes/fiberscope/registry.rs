//! Reads the headers of the stacks that one descriptor lists.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::descriptor::{FIRST_READ, Layout, Slab};
use super::waits::{self, Waiter, Waits};
use crate::cfi::row::{RBP, RBX};
use crate::fibers::{Batch, Context, Instance, Observations, Proof, Suspended, Wanted};
use crate::model::{Cause, Detail, Fiber, Site, Wait, WaitKind};
use crate::target::memory::Cache;
use crate::target::read_ahead::ReadAhead;
use crate::target::source::{BATCH, PAGE, Scan, Source, holding};
use crate::walk::{Memory, Registers};

/// The most parent links that `note_wait` follows in search of a fiber named "timeout". Damaged links could form a cycle.
const MAX_CHAIN: usize = 1 << 16;
const MAX_TEXT: u64 = 4096;
/// A stack deeper than `FIRST_READ` gets one more read of up to this many bytes. The rest is read as the walk needs it.
const SECOND_READ: u64 = 16 << 10;

/// If a saved rsp is this far below the header or more, it is probably on an inner fiber's stack, so is not prefetched.
const MAX_DEPTH: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Registry {
    layout: Layout,
    /// The slabs, sorted by address.
    slabs: Vec<Slab>,
    now: Option<Duration>,
    /// The slab and slot where the next batch starts.
    cursor: (usize, u64),
    /// The header addresses of the batches before `cursor` that have not been given out yet.
    planned: ReadAhead<Vec<u64>>,
    /// The index of the slab that was last looked up.
    recent_slab: Cell<usize>,
    /// How many stacks could not be read.
    missing: u64,
    /// The strings that have been read, by address and length. Most are the program's constants.
    texts: HashMap<(u64, u64), Option<Arc<str>>>,
    waits: Waits,
    /// The last batch, which has the warnings and the rest of the wait-for graph, has been given out.
    is_finished: bool,
    /// Source locations, by the three words of their records.
    sites: HashMap<[u64; 3], Option<Arc<Site>>>,
}

impl Instance for Vec<Registry> {
    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        self.iter_mut().find_map(|registry| registry.next_batch(cx))
    }

    fn read(&mut self, cx: &mut Context<'_>, handles: &[u64], wanted: Wanted) -> Batch {
        cx.memory.clear();
        let mut batch = Batch::default();
        for registry in self {
            let headers = Vec::from_iter(handles.iter().filter_map(|&root_sp| registry.header_at(root_sp)));
            cx.memory.prefetch(registry.layout.first_reads(&headers));
            // A new name may have been allocated at the address of an old name.
            registry.texts.clear();
            batch.continuations.extend(registry.suspended(&mut cx.memory, headers, wanted).continuations);
            if wanted == Wanted::WaitGraph {
                batch.observations.graph.append(registry.waits.take(true));
            }
        }
        batch
    }

    /// A header counts its resumptions, and the continuation's stacks can be walked whenever it is marked as suspended.
    fn proof(&self) -> Proof {
        Proof::Count
    }

    fn fiber_at(&mut self, memory: &mut Cache, sp: u64) -> Option<Fiber> {
        self.iter_mut().find_map(|registry| registry.fiber_at(memory, sp))
    }
}

impl Registry {
    pub fn new(cx: &Context<'_>, layout: Layout, mut slabs: Vec<Slab>, waits: Waits) -> Self {
        slabs.sort_unstable_by_key(|slab| slab.base);
        let planned = cx.read_ahead(slabs.iter().map(|slab| slab.used as usize).sum());
        Self { layout, slabs, planned, waits, now: cx.now, ..Self::default() }
    }

    fn header(&self, slab: &Slab, slot: u64) -> u64 {
        let Layout { header_size, stagger_step, stagger_count, .. } = self.layout;
        slab.base + (slot + 1) * slab.slot_size - header_size - slot % stagger_count * stagger_step
    }

    /// The header of the stack that holds `address`.
    fn header_at(&self, address: u64) -> Option<u64> {
        let holds = |slab: &&Slab| (slab.base..slab.base + slab.used * slab.slot_size).contains(&address);
        let slab = self.slabs.get(self.recent_slab.get()).filter(holds).or_else(|| {
            self.recent_slab.set(self.slabs.partition_point(|slab| slab.base <= address).checked_sub(1)?);
            self.slabs.get(self.recent_slab.get())
        })?;
        let slot = (address - slab.base) / slab.slot_size;
        (slot < slab.used).then(|| self.header(slab, slot))
    }

    fn text(&mut self, memory: &mut Cache, address: u64) -> Option<Arc<str>> {
        let place = text_at(memory, address)?;
        self.texts.entry(place).or_insert_with(|| read_text(memory, place)).clone()
    }

    fn wait(&mut self, memory: &mut Cache, header: u64, resumes: u64) -> Option<Box<Wait>> {
        let set_at = memory.read_word(header + self.layout.wait_resumes);
        set_at.filter(|&set_at| set_at == resumes && resumes != 0)?;
        let record = header + self.layout.wait;
        let since = memory.read_word(record + 24).filter(|&since| since != 0).map(Duration::from_nanos);
        let (kind, id) =
            (self.text(memory, record)?, memory.read_word(record + 16).filter(|&id| id != u64::MAX));
        let wait = Wait::named(kind, id);
        let is_mutex = wait.typed_kind == WaitKind::Mutex
            && id.and_then(|lock| waits::holder_of(memory, lock)).is_some();
        Some(Box::new(Wait {
            detail: if is_mutex { Detail::Address } else { Detail::None },
            duration: self.now.zip(since).map(|(now, since)| now.saturating_sub(since)),
            created_at: self.site(memory, record + 32),
            ..wait
        }))
    }

    /// Adds to the wait-for graph the wait of the task whose outermost fiber has this header.
    fn note_wait(
        &mut self,
        memory: &mut Cache,
        header: u64,
        fiber: &Fiber,
        effect: Option<&str>,
    ) -> Option<()> {
        let (layout, (kind, len)) =
            (&self.layout, fiber.wait.as_ref().and_then(|_| text_at(memory, header + self.layout.wait))?);
        let is_in_timeout = |memory: &mut Cache| {
            let mut inner = memory.read_word(header + layout.innermost);
            for _ in 0..MAX_CHAIN {
                let Some(fiber) = inner.filter(|&fiber| fiber != header) else { break };
                let name = text_at(memory, fiber.wrapping_add(layout.name))
                    .and_then(|place| read_text(memory, place));
                if name.as_deref() == Some("timeout") {
                    return true;
                }
                inner = memory.read_word(fiber.wrapping_add(layout.parent_fiber));
            }
            false
        };
        self.waits.note(memory, Waiter { fiber, effect, mark: kind.wrapping_add(len) }, is_in_timeout)
    }

    fn site(&mut self, memory: &mut Cache, record: u64) -> Option<Arc<Site>> {
        let words @ [file @ 1..=u64::MAX, len, numbers] = memory.read_words(record)? else { return None };
        let read = || {
            let file = read_text(memory, (file, len))?;
            Some(Arc::new(Site { file, line: numbers as u32, column: (numbers >> 32) as u32 }))
        };
        self.sites.entry(words).or_insert_with(read).clone()
    }

    /// Picks the next batch of header addresses. Skips stacks that a thread is on, which can look suspended in a switch.
    fn plan(&mut self, cx: &mut Context<'_>) -> Option<Vec<u64>> {
        let mut headers: Vec<u64> = Vec::with_capacity(BATCH);
        while headers.len() < BATCH
            && let (index, first) = self.cursor
            && let Some(slab) = self.slabs.get(index)
        {
            // A damaged list can claim millions of stacks, and each failed read takes a system call. So after many
            // failures, skip any slab whose first and last headers are both unreadable.
            let is_unreadable = |slot: u64| cx.memory.read_word(self.header(slab, slot)).is_none();
            let is_absent = self.missing >= BATCH as u64
                && [0, slab.used.saturating_sub(1)].into_iter().all(is_unreadable);
            let mut end = slab.used;
            if is_absent || (first == 0 && was_dropped_by_gcore(cx, slab)) {
                self.missing += slab.used - first;
            } else {
                end = end.min(first + (BATCH - headers.len()) as u64);
                let stack =
                    |slot: u64| slab.base + slot * slab.slot_size..slab.base + (slot + 1) * slab.slot_size;
                let without_thread = (first..end).filter(|&slot| !cx.runs_on(stack(slot)));
                headers.extend(without_thread.map(|slot| self.header(slab, slot)));
            }
            self.cursor = if end == slab.used { (index + 1, 0) } else { (index, end) };
        }
        Some(headers).filter(|headers| !headers.is_empty())
    }

    fn warn_of_missing(&self, cx: &Context<'_>, seen: &mut Observations) {
        let missing = self.missing;
        let (subject, remedy) = match cx.source {
            _ if missing == 0 => return,
            Source::Live(_) | Source::Copy(_) => ("cannot read", "look for memory corruption"),
            Source::Core(core) if core.is_from_gdb => (
                "the core lacks",
                "gcore drops stacks whose guards are made by madvise, so use `fiberscope core`",
            ),
            Source::Core(_) => ("the core lacks", "`fiberscope core` writes a whole one"),
        };
        let all: u64 = self.slabs.iter().map(|slab| slab.used).sum();
        let problem = format!(
            "{subject} {missing} of the runtime's {all} stacks, so continuations may be missing; {remedy}"
        );
        seen.warn(Cause::Unreadable, problem);
    }

    fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        while self.planned.has_room()
            && let Some(headers) = self.plan(cx)
        {
            let ranges = self.layout.first_reads(&headers).collect();
            self.planned.add(headers, ranges);
        }
        let Some(headers) = self.planned.take(&mut cx.memory) else {
            let mut last = Batch::default();
            self.warn_of_missing(cx, &mut last.observations);
            last.observations.graph = self.waits.take(true);
            return (!std::mem::replace(&mut self.is_finished, true)).then_some(last);
        };
        // Names that are made at run time would grow the cache without bound.
        if self.texts.len() > 4 * BATCH {
            self.texts.clear();
        }
        let mut batch = self.suspended(&mut cx.memory, headers, Wanted::WaitGraph);
        batch.observations.graph = self.waits.take(false);
        Some(batch)
    }

    /// Reads the continuations whose outermost fibers are among `headers`. The caller must prefetch `Layout::first_reads`.
    fn suspended(&mut self, memory: &mut Cache, headers: Vec<u64>, wanted: Wanted) -> Batch {
        let header_size = self.layout.header_size;
        let (mut chains, mut more) =
            (Vec::<(u64, Option<u64>)>::with_capacity(headers.len()), Vec::<Range<u64>>::new());
        for header in headers {
            let Some(innermost) = memory.read_word(header + self.layout.innermost) else {
                self.missing += 1;
                continue;
            };
            if innermost == 0 {
                continue;
            }
            let name =
                text_at(memory, header + self.layout.name).filter(|place| !self.texts.contains_key(place));
            more.extend(name.map(|(start, len)| start..start.saturating_add(len.min(MAX_TEXT))));
            let is_fiber = innermost == header || self.header_at(innermost) == Some(innermost);
            let sp = is_fiber.then(|| memory.read_word(innermost + self.layout.saved_sp)).flatten();
            if let Some(sp) = sp
                && let Some(depth) = header.checked_sub(sp).filter(|&it| it > FIRST_READ && it < MAX_DEPTH)
            {
                more.push(sp..sp + (depth + header_size).min(SECOND_READ));
            }
            chains.push((header, sp));
        }
        memory.prefetch(more.into_iter());

        let describe = |(header, sp): (u64, Option<u64>)| {
            let unstarted = memory.read_word(header + self.layout.resumes) == Some(0);
            let suspended = Suspended {
                stack: sp.and_then(|sp| saved_registers(memory, sp)).into(),
                root_sp: memory.read_word(header + self.layout.stack_base).unwrap_or(header),
                effect: if unstarted { None } else { self.text(memory, header + self.layout.effect) },
                unstarted,
                stale_link: Some(header + self.layout.parent_fiber),
                ..Suspended::default()
            };
            let mut fiber = self.fiber_at(memory, suspended.root_sp);
            // A program's own handler can call anything a socket. Only the scheduler's ids are file descriptors.
            if let Some(wait) = fiber.as_mut().and_then(|fiber| fiber.wait.as_mut())
                && matches!(wait.typed_kind, WaitKind::Socket | WaitKind::Descriptor)
                && suspended.effect.as_deref() == Some(waits::SCHEDULERS_EFFECT)
            {
                wait.detail = Detail::descriptor(wait.id);
            }
            if let Some(fiber) = fiber.as_ref().filter(|_| wanted == Wanted::WaitGraph) {
                self.note_wait(memory, header, fiber, suspended.effect.as_deref());
            }
            (suspended, fiber)
        };
        chains.into_iter().map(describe).collect()
    }

    fn fiber_at(&mut self, memory: &mut Cache, sp: u64) -> Option<Fiber> {
        let header = self.header_at(sp)?;
        // Only the frame at the stack's base stands for the fiber. Any other boundary here is a switch to the system stack.
        memory.read_word(header + self.layout.stack_base).filter(|base| base.wrapping_sub(sp) <= 8)?;
        let resumes = memory.read_word(header + self.layout.resumes);
        let is_queued =
            resumes == Some(0) && memory.read_word(header + self.layout.wait_resumes) == Some(u64::MAX);
        Some(Fiber {
            base: sp,
            executor: is_queued.into(),
            id: memory.read_word(header + self.layout.id),
            resumes,
            wait: resumes.and_then(|resumes| self.wait(memory, header, resumes)),
            created_at: self.site(memory, header + self.layout.site),
            name: self.text(memory, header + self.layout.name),
            ..Fiber::default()
        })
    }
}

/// Whether gcore has left this slab out: gdb gives up on a mapping at its first `madvise` guard page, and writes zeroes.
/// The signs are that the slab is one mapping (`mprotect` guards would split it), and that each stack's top page is all zero.
fn was_dropped_by_gcore(cx: &mut Context<'_>, slab: &Slab) -> bool {
    let Source::Core(core) = cx.source else { return false };
    let slots = slab.base..slab.base + slab.used * slab.slot_size;
    let mapping = holding(&core.mappings, |mapping| &mapping.range, slab.base);
    let mut is_dropped = core.is_from_gdb && mapping.is_some_and(|mapping| mapping.range.end >= slots.end);
    let tops = (1..=slab.used).map(|slot| slab.base + slot * slab.slot_size).map(|top| top - PAGE..top);
    if is_dropped {
        cx.source.scan(&Vec::from_iter(tops), |_, page| {
            is_dropped &= page.iter().all(|&byte| byte == 0);
            Scan::next_unless(!is_dropped)
        });
    }
    is_dropped
}

fn saved_registers(memory: &mut Cache, sp: u64) -> Option<Registers> {
    let mut registers = Registers::returning(memory.read_word(sp.checked_add(16)?)?, sp.checked_add(24)?);
    registers.set(RBX, memory.read_word(sp)?);
    registers.set(RBP, memory.read_word(sp + 8)?);
    Some(registers)
}

/// The address and length of the string that `field` refers to. `None` if the pointer is null.
fn text_at(memory: &mut Cache, field: u64) -> Option<(u64, u64)> {
    Some((memory.read_word(field).filter(|&start| start != 0)?, memory.read_word(field.wrapping_add(8))?))
}

fn read_text(memory: &mut Cache, (start, len): (u64, u64)) -> Option<Arc<str>> {
    let mut bytes = vec![0; len.min(MAX_TEXT) as usize];
    memory.read(start, &mut bytes)?;
    Some(String::from_utf8_lossy(&bytes).into())
}
