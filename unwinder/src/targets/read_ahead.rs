//! Reads the next batches of memory on other threads while the previous batch is walked.
//! Processors are free for those threads, since the target is stopped.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use super::memory::Cache;
use super::source::Source;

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handmade::this_process;
    use crate::walk::Memory;

    #[test]
    fn batches_come_in_order_each_with_its_memory() {
        let numbers = Vec::from_iter(0..1000_u64);
        for has_helpers in [false, true] {
            let (mut reader, mut memory) =
                (ReadAhead::new(this_process(), has_helpers), Cache::new(this_process()));
            let batches =
                &mut numbers.iter().map(|it| std::ptr::from_ref(it) as u64).map(|at| (at, vec![at..at + 8]));
            let read = std::iter::from_fn(|| {
                reader.take_from(batches, &mut memory).and_then(|at| memory.read_word(at))
            });
            assert_eq!(Vec::from_iter(read), numbers);
        }
    }
}
