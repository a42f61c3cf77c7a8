//! Reads the memory that is only a few pointers away from the threads' stacks.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use crate::fibers::Context;
use crate::runtimes::polling::{Sieve, WakerVtables};
use crate::runtimes::tokio::tasks::{Module, Task};
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::resident;
use crate::target::source::{BATCH, Mapping, PAGE, Scan, holding, words};

/// The most bytes of each stack that are read, from its outermost frame on.
const OUTER_FRAMES: u64 = 256 << 10;
/// How many bytes are read of what a stack points to. A runtime's handle fits.
const OBJECT: u64 = 1536;

pub(super) struct Near {
    mappings: Arc<[Mapping]>,
    /// The used part of each stack, with the thread-locals. Sorted.
    stacks: Vec<Range<u64>>,
}

impl Near {
    pub fn of_threads(cx: &mut Context<'_>, image: &Image) -> Self {
        let (mappings, locals) = (cx.mappings(), image.elf.thread_locals().map_or(0, |it| it.size));
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for thread in &cx.threads {
            let (root, thread_pointer) =
                (thread.frames.last().map_or(0, |it| it.sp), thread.top.thread_pointer);
            ranges.push(thread.top.sp().max(root.saturating_sub(OUTER_FRAMES))..root);
            ranges.push(thread_pointer.saturating_sub(locals)..thread_pointer);
        }
        // Before a stop, a main thread that is running has not been walked.
        if let Some(Mapping { range, .. }) = mappings.iter().find(|it| it.is_main_stack())
            && cx.threads.iter().all(|thread| thread.tid != cx.pid)
        {
            ranges.extend(
                cx.source.resident(&[range.start.max(range.end.saturating_sub(OUTER_FRAMES))..range.end]),
            );
        }
        ranges.retain(|range| !range.is_empty());
        Self { mappings, stacks: joined(ranges) }
    }

    fn data_at(&self, address: u64) -> Option<&Mapping> {
        holding(&self.mappings, |it| &it.range, address)
            .filter(|it| it.is_data() && address.is_multiple_of(8))
    }

    pub fn is_data(&self, address: u64) -> bool {
        self.data_at(address).is_some()
    }

    /// Calls `visit` with the address and the first words of each thing, outside the stacks, that a stack points to.
    pub fn visit_objects(&self, memory: &mut Cache, mut visit: impl FnMut(&mut Cache, u64, &[u64])) {
        let mut pointers: HashSet<u64> = HashSet::default();
        for stack in &self.stacks {
            pointers.extend(read_words(memory, stack.start & !7..stack.end));
        }
        let object = |start: u64| {
            let mapping = self.data_at(start).filter(|_| holding(&self.stacks, |it| it, start).is_none())?;
            Some(start..mapping.range.end.min(start.saturating_add(OBJECT)))
        };
        let mut objects = Vec::from_iter(pointers.into_iter().filter_map(object));
        objects.sort_unstable_by_key(|object| object.start);
        for batch in objects.chunks(BATCH) {
            memory.clear();
            memory.prefetch(batch.iter().cloned());
            for object in batch {
                let words = read_words(memory, object.clone());
                visit(memory, object.start, &words);
            }
        }
    }
}

/// Empty if any of `range` cannot be read.
fn read_words(memory: &mut Cache, range: Range<u64>) -> Vec<u64> {
    let mut words = vec![0; ((range.end - range.start) / 8) as usize];
    memory.read(range.start, bytemuck::cast_slice_mut(&mut words)).map_or(Vec::new(), |()| words)
}

fn joined(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut joined: Vec<Range<u64>> = Vec::new();
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.into_iter().for_each(|range| resident::add(&mut joined, range));
    joined
}

fn pages(range: Range<u64>) -> impl Iterator<Item = u64> {
    (range.start & !(PAGE - 1)..range.end).step_by(PAGE as usize)
}

/// Collects the wakers in `tasks`, and in the pages that are nearest to the stacks and to a few of the tasks.
pub(crate) fn sieve_near(
    cx: &mut Context<'_>,
    module: &Module,
    tasks: &[Task],
    vtables: WakerVtables,
) -> Sieve {
    const MAX_PAGES: usize = 2048;
    const PAGES_FOR_THREAD: usize = 64;
    const FOLLOWED_TASKS: usize = 16;
    let (near, mut sieve) = (Near::of_threads(cx, &module.image), Sieve::new(vtables, &cx.data_ranges()));
    let scan = |pages: Vec<u64>, visit: &mut dyn FnMut(u64, &[u8])| {
        let ranges = joined(pages.into_iter().map(|page| page..page.saturating_add(PAGE)).collect());
        cx.source.scan(&cx.source.resident(&ranges), |address, page| {
            visit(address, page);
            Scan::Next
        });
    };
    let followed =
        tasks.iter().step_by(tasks.len() / FOLLOWED_TASKS + 1).flat_map(|it| pages(it.first_bytes()));
    let mut seen: HashSet<u64> = near.stacks.iter().cloned().flat_map(pages).chain(followed).collect();
    let (mut next, most) =
        (Vec::from_iter(seen.iter().copied()), MAX_PAGES + PAGES_FOR_THREAD * cx.threads.len());
    while !next.is_empty() {
        scan(std::mem::take(&mut next), &mut |address, page| {
            sieve.visit(address, page);
            if seen.len() < most {
                let pointers = words(address, page)
                    .map(|(_, word)| word)
                    .filter(|&word| word >= PAGE && near.is_data(word));
                next.extend(
                    pointers.flat_map(|it| pages(it..it.saturating_add(PAGE))).filter(|&it| seen.insert(it)),
                );
            }
        });
    }
    let of_tasks = tasks.iter().flat_map(|task| pages(task.first_bytes()).chain(pages(task.joiner())));
    scan(of_tasks.filter(|&page| seen.insert(page)).collect(), &mut |address, page| {
        sieve.visit(address, page)
    });
    sieve
}
