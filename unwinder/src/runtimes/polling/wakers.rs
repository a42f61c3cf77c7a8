//! Finds the wakers that are not tasks' own, and whom each of them wakes.
//!
//! Polling a task does not reach the children of a `FuturesUnordered`, nor does anything poll the future of `block_on`,
//! until their own wakers are woken. So memory is searched for such wakers, and each is woken in the emulator.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::elf::Elf;
use crate::emulate::{Access, AccessKind, Ending, Event, Sandbox, Trial};
use crate::target::source::words;
use crate::walk::Memory;
use crate::x86::register::{RAX, RDX};

/// The most wakers of one vtable that are tried, unless they are tasks'.
const MAX_WAKERS: usize = 200_000;
const STEPS_TO_WAKE: usize = 20_000;

/// The two words of a `RawWaker`, in the order that rustc gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Waker {
    vtable: u64,
    pub data: u64,
}

/// The addresses at which a module has four pointers to its code in a row, as a `RawWakerVTable` has.
#[derive(Clone, Default)]
pub(crate) struct WakerVtables {
    in_file: Arc<HashSet<u64>>,
    span: Range<u64>,
    bias: u64,
}

impl WakerVtables {
    pub fn of_file(elf: &Elf) -> Self {
        let code = Vec::from_iter(elf.segments().iter().filter(|it| it.executable));
        let is_code = |address: u64| code.iter().any(|it| address.wrapping_sub(it.address) < it.file_size);
        let relocated = elf.own_pointers();
        let data = elf.segments().iter().filter(|it| it.writable || relocated.is_empty());
        let sections =
            Vec::from_iter(data.filter_map(|it| elf.loaded_from(it.address.checked_next_multiple_of(8)?)));
        let in_place = sections.iter().flat_map(|section| words(section.address, &section.bytes));
        let all = in_place.chain(relocated);
        let to_code: HashSet<u64> =
            all.filter(|&(_, value)| is_code(value)).map(|(address, _)| address).collect();
        let starts_four =
            |address: &u64| (1..4).all(|index| to_code.contains(&address.wrapping_add(8 * index)));
        Self::of_addresses(to_code.iter().copied().filter(starts_four).collect())
    }

    pub(super) fn of_addresses(in_file: HashSet<u64>) -> Self {
        let [lowest, highest] =
            [in_file.iter().min(), in_file.iter().max()].map(|it| it.copied().unwrap_or(0));
        Self { in_file: in_file.into(), span: lowest..highest.saturating_add(1), bias: 0 }
    }

    pub fn loaded_at(&self, bias: u64) -> Self {
        Self { bias, ..self.clone() }
    }

    #[inline]
    fn contains(&self, address: u64) -> bool {
        let in_file = address.wrapping_sub(self.bias);
        self.span.contains(&in_file) && self.in_file.contains(&in_file)
    }

    /// The waker that the target has in the memory that `access` uses, with the waker's address.
    pub(super) fn waker_in(&self, sandbox: &mut Sandbox<'_>, access: Access) -> Option<(u64, Waker)> {
        (0..u64::from(access.size / 8)).map(|index| access.address.wrapping_add(8 * index)).find_map(|slot| {
            let vtable = sandbox.memory.read_word(slot).filter(|&word| self.contains(word))?;
            Some((slot, Waker { vtable, data: sandbox.memory.read_word(slot.wrapping_add(8))? }))
        })
    }
}

/// Collects what may be wakers, in a pass over memory.
pub(crate) struct Sieve {
    vtables: WakerVtables,
    /// The addresses that a waker's data may point to.
    data: Range<u64>,
    /// The last word that was seen, if it points to a vtable.
    pending: Option<u64>,
    /// The address after that word.
    end: u64,
    /// The data pointers, by vtable.
    found: HashMap<u64, Vec<u64>>,
}

impl Sieve {
    /// `ranges` are the target's memory for data, sorted.
    pub fn new(vtables: WakerVtables, ranges: &[Range<u64>]) -> Self {
        let data = ranges.first().map_or(0, |first| first.start)..ranges.last().map_or(0, |last| last.end);
        Self { vtables, data, pending: None, end: 0, found: HashMap::default() }
    }

    /// The vtable and the data of each waker that was seen. Most of the false ones lead to nothing.
    pub fn found(&self) -> impl Iterator<Item = (u64, u64)> {
        self.found.iter().flat_map(|(&vtable, all)| all.iter().map(move |&data| (vtable, data)))
    }

    pub fn visit(&mut self, address: u64, page: &[u8]) {
        self.pending.take_if(|_| address != self.end);
        self.end = address.wrapping_add(page.len() as u64);
        for (_, word) in words(address, page) {
            if let Some(vtable) = self.pending.filter(|_| self.data.contains(&word) && word.is_multiple_of(8))
            {
                let all = self.found.entry(vtable).or_default();
                if all.last() != Some(&word) {
                    all.push(word);
                }
            }
            self.pending = self.vtables.contains(word).then_some(word);
        }
    }
}

/// The wakers that pass a wake-up on to one task, or to threads.
#[derive(Default)]
pub(crate) struct Relays {
    wakers: Vec<Waker>,
    pub(super) data: HashSet<u64>,
    /// The slots through which the wakers pass it on. No future waits in these for anything of its own.
    pub(super) slots: HashSet<u64>,
}

/// The wakers of one module in one process.
#[derive(Default)]
pub(crate) struct Wakers {
    pub(super) vtables: WakerVtables,
    /// The addresses of `wake` and `wake_by_ref` for tasks.
    task_wakes: HashSet<u64>,
    /// By the vtable of a task's waker, the offset in the task of the word that counts its references.
    pub counted_at: HashMap<u64, u64>,
    /// By the address of the task that they wake.
    pub of_tasks: HashMap<u64, Relays>,
    pub of_threads: Relays,
    /// The data of the wakers that wake another waker.
    pub(super) passing_on: Vec<u64>,
    /// The futexes on which `of_threads` wake a thread.
    pub futexes: HashSet<u64>,
    /// One of `of_threads` writes to a descriptor, to wake a thread that polls.
    pub wakes_poller: bool,
    /// One of `of_threads` wakes nobody. It may be of the thread whose thread-locals were borrowed.
    pub may_wake_lender: bool,
    /// Some wakers were left out, for their number.
    pub is_partial: bool,
}

/// What waking a waker has done.
#[derive(Default)]
struct Effects {
    tasks: Vec<u64>,
    futexes: Vec<u64>,
    has_written: bool,
    slots: Vec<u64>,
}

impl Effects {
    fn has_woken_none(&self) -> bool {
        self.tasks.is_empty() && self.futexes.is_empty() && !self.has_written
    }
}

impl Wakers {
    /// Tries what `sieve` has found, with the thread-locals of some threads. There is at least one of those.
    pub fn new(sandbox: &mut Sandbox<'_>, sieve: Sieve, thread_pointers: &[u64]) -> Self {
        let thread_pointer = thread_pointers[0];
        let mut wakers = Self { vtables: sieve.vtables, ..Self::default() };
        let mut relays: Vec<Waker> = Vec::new();
        for (vtable, mut all) in sieve.found {
            all.sort_unstable();
            all.dedup();
            // On a stack, a vtable may lie before any pointer by chance, so a few are tried.
            let mut samples = all.iter().step_by(all.len().div_ceil(8));
            let Some(counted) =
                samples.find_map(|&data| clone(sandbox, Waker { vtable, data }, thread_pointer))
            else {
                continue;
            };
            if let Counted::InData(offset) = counted {
                wakers.note_task_waker(sandbox, vtable);
                wakers.counted_at.insert(vtable, offset);
            } else {
                wakers.is_partial |= all.len() > MAX_WAKERS;
                all.truncate(MAX_WAKERS);
                relays.extend(all.into_iter().map(|data| Waker { vtable, data }));
            }
        }
        relays.sort_unstable_by_key(|waker| (waker.data, waker.vtable));
        for waker in relays {
            // A thread need not wake itself, so a waker may do nothing with its own thread's thread-locals.
            let mut attempts = thread_pointers
                .iter()
                .take(2)
                .filter_map(|&it| wakers.wake(sandbox, &mut Trial::new(it, 0), waker));
            let Some(first) = attempts.next() else { continue };
            let effects = if first.has_woken_none() { attempts.next().unwrap_or(first) } else { first };
            wakers.add(waker, effects);
        }
        wakers
    }

    /// Notes that the wakers with this vtable are tasks' own.
    pub(super) fn note_task_waker(&mut self, sandbox: &mut Sandbox<'_>, vtable: u64) {
        self.task_wakes.extend(sandbox.memory.read_words::<2>(vtable + 8).into_iter().flatten());
    }

    fn add(&mut self, waker: Waker, effects: Effects) {
        let add_to = |relays: &mut Relays| {
            relays.wakers.push(waker);
            relays.data.insert(waker.data);
            relays.slots.extend(&effects.slots);
        };
        effects.tasks.iter().for_each(|&task| add_to(self.of_tasks.entry(task).or_default()));
        self.passing_on.extend((!effects.slots.is_empty()).then_some(waker.data));
        self.may_wake_lender |= effects.has_woken_none();
        if effects.has_woken_none() || effects.has_written || !effects.futexes.is_empty() {
            add_to(&mut self.of_threads);
            self.futexes.extend(effects.futexes);
            self.wakes_poller |= effects.has_written;
        }
    }

    /// Wakes all of `relays` in `trial`, which gains the steps to poll what they stand for.
    pub fn wake_all(&self, sandbox: &mut Sandbox<'_>, trial: &mut Trial, relays: &Relays) {
        let steps = trial.steps_left;
        relays.wakers.iter().for_each(|&waker| _ = self.wake(sandbox, trial, waker));
        trial.steps_left = steps + STEPS_TO_WAKE * relays.wakers.len();
        trial.untaken.clear();
    }

    fn wake(&self, sandbox: &mut Sandbox<'_>, trial: &mut Trial, waker: Waker) -> Option<Effects> {
        trial.call(sandbox.memory.read_word(waker.vtable + 16)?, &[waker.data]);
        trial.steps_left = STEPS_TO_WAKE;
        let mut effects = Effects::default();
        loop {
            match self.advance(sandbox, trial, &mut effects.tasks) {
                Ok(Event::Access(access)) if access.kind == AccessKind::Load => {
                    effects.slots.extend(self.vtables.waker_in(sandbox, access).map(|(slot, _)| slot));
                }
                Ok(Event::SystemCall(call)) => {
                    effects.futexes.extend(call.woken_futex());
                    effects.has_written |= call.number == libc::SYS_write;
                }
                Ok(_) => {}
                Err(ending) => return (ending == Ending::Returned).then_some(effects),
            }
        }
    }

    /// As [`Trial::advance`], but a task that is woken is only added to `woken`.
    #[inline]
    pub fn advance(
        &self,
        sandbox: &mut Sandbox<'_>,
        trial: &mut Trial,
        woken: &mut Vec<u64>,
    ) -> Result<Event, Ending> {
        match trial.advance(sandbox)? {
            Event::Entered { .. } if self.task_wakes.contains(&trial.pc()) => {
                woken.extend(trial.argument(0));
                trial.return_early(sandbox, 0)
            }
            event => Ok(event),
        }
    }
}

/// Where cloning a waker counts the new reference.
enum Counted {
    /// At this offset from the waker's data, as a task of any runtime does. An `Arc` counts before its data.
    InData(u64),
    Elsewhere,
}

/// Calls the first function of the waker's vtable. `None` unless that gives a waker with the same data, as `clone` does.
fn clone(sandbox: &mut Sandbox<'_>, waker: Waker, thread_pointer: u64) -> Option<Counted> {
    const STEPS: usize = 200;
    let mut trial = Trial::new(thread_pointer, STEPS);
    trial.call(sandbox.memory.read_word(waker.vtable)?, &[waker.data]);
    let ending = std::iter::repeat_with(|| trial.advance(sandbox)).find_map(Result::err);
    // Each codegen unit may have its own copy of a vtable and of its functions, so the clone's vtable can be another.
    let functions = sandbox.memory.read_words::<4>(trial.register(RAX)?)?;
    let is_waker = trial.register(RDX) == Some(waker.data)
        && functions.iter().all(|&it| sandbox.modules.at(it).is_some());
    let is_changed = |address: u64| trial.read(sandbox, address, 8) != sandbox.memory.read_word(address);
    let index = (0..4).map(|index| waker.data.wrapping_add(8 * index)).position(is_changed);
    let counted = index.map_or(Counted::Elsewhere, |index| Counted::InData(8 * index as u64));
    (ending == Some(Ending::Returned) && is_waker).then_some(counted)
}
