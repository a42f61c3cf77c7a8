//! Reads the next batches of memory on other threads while the previous batch is walked.
//! Processors are free for those threads, since the target is stopped.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use super::memory::Cache;
use super::resident;
use super::source::{PAGE, Scan, Source};

/// More threads than this would only wait for the one that walks.
const MAX_HELPERS: usize = 3;

/// The number of a batch, a cache to fill, and the ranges to fill it with.
type Request = (usize, Cache, Vec<Range<u64>>);

/// A queue of batches, each a `T` with the memory that it needs.
pub(crate) struct ReadAhead<T> {
    source: Source,
    helpers: usize,
    requests: Sender<Request>,
    unread: Arc<Mutex<Receiver<Request>>>,
    results: Receiver<(usize, Cache)>,
    /// The batches that have not been taken, each with its memory once that is read. The first has the number `taken`.
    queue: VecDeque<(T, Option<Cache>)>,
    taken: usize,
    spare: Option<Cache>,
}

fn fill((number, mut cache, ranges): Request) -> (usize, Cache) {
    cache.clear();
    cache.prefetch(ranges.into_iter());
    (number, cache)
}

impl<T> Default for ReadAhead<T> {
    fn default() -> Self {
        Self::new(Source::default(), false)
    }
}

impl<T> ReadAhead<T> {
    /// With `has_helpers`, starts threads that end when this is dropped. Otherwise each batch is read when it is taken.
    pub fn new(source: Source, has_helpers: bool) -> Self {
        let ((requests, unread), (send, results)) = (mpsc::channel::<Request>(), mpsc::channel());
        let unread = Arc::new(Mutex::new(unread));
        let start = |_: &usize| {
            let (unread, send) = (unread.clone(), send.clone());
            let requests = std::iter::from_fn(move || unread.lock().ok()?.recv().ok());
            thread::Builder::new()
                .spawn(move || requests.map(fill).try_for_each(|it| send.send(it).ok()))
                .is_ok()
        };
        let processors = if has_helpers { thread::available_parallelism().map_or(1, usize::from) } else { 1 };
        let helpers = (1..processors).take(MAX_HELPERS).filter(start).count();
        Self { source, helpers, requests, unread, results, queue: VecDeque::new(), taken: 0, spare: None }
    }

    /// Whether another batch should be added before one is taken.
    pub fn has_room(&self) -> bool {
        self.queue.len() <= 4 * self.helpers
    }

    pub fn add(&mut self, batch: T, ranges: Vec<Range<u64>>) {
        let cache = self.spare.take().unwrap_or_else(|| Cache::new(self.source.clone()));
        let _ = self.requests.send((self.taken + self.queue.len(), cache, ranges));
        self.queue.push_back((batch, None));
    }

    /// Gives the oldest batch, and replaces `memory` with a cache of that batch's ranges.
    pub fn take(&mut self, memory: &mut Cache) -> Option<T> {
        while self.queue.front()?.1.is_none() {
            // Sooner than wait, this thread reads a later batch. A helper keeps the lock only while there is none.
            let next_unread = || self.unread.try_lock().ok()?.try_recv().ok();
            let result = self.results.try_recv().ok().or_else(|| next_unread().map(fill));
            let (number, cache) = result.or_else(|| self.results.recv().ok())?;
            self.queue[number - self.taken].1 = Some(cache);
        }
        let (batch, cache) = self.queue.pop_front()?;
        self.taken += 1;
        self.spare = Some(std::mem::replace(memory, cache?));
        if self.helpers > 0 {
            memory.warm();
        }
        Some(batch)
    }

    /// As [`take`](Self::take), after adding as many of `batches` as there is room for.
    pub fn take_from(
        &mut self,
        batches: &mut impl Iterator<Item = (T, Vec<Range<u64>>)>,
        memory: &mut Cache,
    ) -> Option<T> {
        while self.has_room()
            && let Some((batch, ranges)) = batches.next()
        {
            self.add(batch, ranges);
        }
        self.take(memory)
    }
}

/// As [`Source::scan`], for a `visit` that wants every page until it stops. Two threads take turns to read.
pub(crate) fn scan(source: &Source, ranges: &[Range<u64>], mut visit: impl FnMut(u64, &[u8]) -> Scan) {
    /// The pages in a batch: few enough to stay in a processor's own cache.
    const PAGES: usize = 64;
    const WORTH_A_THREAD: usize = 16 * PAGES;
    /// The calling thread reads only one batch in this many, since it also visits every batch.
    const OWN_TURN: usize = 3;
    let pages = || ranges.iter().flat_map(|range| range.clone().step_by(PAGE as usize));
    let batches = || {
        let mut pages = pages();
        let next_batch = move || Vec::from_iter(pages.by_ref().take(PAGES));
        std::iter::repeat_with(next_batch).take_while(|batch| !batch.is_empty()).enumerate()
    };
    thread::scope(|scope| {
        let ((send, filled), (give_back, spare)) = (mpsc::sync_channel::<Batch>(2), mpsc::channel::<Batch>());
        let read_others = move || {
            let mut others = batches().filter(|(turn, _)| turn % OWN_TURN != 0);
            let read = |pages| spare.try_recv().unwrap_or_default().read(source, pages);
            others.all(|(_, pages)| send.send(read(pages)).is_ok())
        };
        if matches!(source, Source::Copy(_))
            || pages().nth(WORTH_A_THREAD).is_none()
            || thread::Builder::new().spawn_scoped(scope, read_others).is_err()
        {
            return source.scan(ranges, visit);
        }
        let mut own = Batch::default();
        for (turn, pages) in batches() {
            let is_own = turn % OWN_TURN == 0;
            let batch = if is_own { Ok(std::mem::take(&mut own).read(source, pages)) } else { filled.recv() };
            let Ok(batch) = batch else { return };
            let mut pages = batch.addresses.iter().zip(batch.bytes.chunks_exact(PAGE as usize));
            if pages.any(|(&address, page)| visit(address, page).next_page(address) == u64::MAX) {
                return;
            }
            if is_own { own = batch } else { _ = give_back.send(batch) }
        }
    });
}

/// The readable pages of one batch: their addresses, and their contents one after another in `bytes`.
#[derive(Default)]
struct Batch {
    addresses: Vec<u64>,
    bytes: Vec<u8>,
}

impl Batch {
    fn read(mut self, source: &Source, mut addresses: Vec<u64>) -> Self {
        const SIZE: usize = PAGE as usize;
        self.bytes.resize(self.bytes.len().max(addresses.len() * SIZE), 0);
        let mut done = 0;
        while done < addresses.len() {
            let mut ranges: Vec<Range<u64>> = Vec::new();
            for &page in &addresses[done..] {
                resident::add(&mut ranges, page..page.saturating_add(PAGE));
            }
            done += source.read_ranges(&ranges, &mut self.bytes[done * SIZE..]) / SIZE;
            if done < addresses.len() {
                addresses.remove(done);
            }
        }
        Self { addresses, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::Pages;
    use crate::walk::Memory;

    #[test]
    fn batches_come_in_order_each_with_its_memory() {
        let numbers = Vec::from_iter(0..1000);
        let source = Pages::default().put(PAGE, &numbers).source();
        for has_helpers in [false, true] {
            let (mut reader, mut memory) = (ReadAhead::new(source.clone(), has_helpers), Cache::default());
            let batches = &mut numbers.iter().map(|it| PAGE + 8 * it).map(|at| (at, vec![at..at + 8]));
            let read = std::iter::from_fn(|| {
                reader.take_from(batches, &mut memory).and_then(|at| memory.read_word(at))
            });
            assert_eq!(Vec::from_iter(read), numbers);
        }
    }
}
