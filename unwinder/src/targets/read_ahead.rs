//! Reads the next batch of memory on a second thread while the previous batch is walked.
//! A processor is free for that thread, since the target is stopped.

use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::memory::Cache;
use super::resident;
use super::source::{PAGE, Scan, Source};

pub(crate) struct ReadAhead {
    source: Source,
    requests: Sender<(Cache, Vec<Range<u64>>)>,
    results: Receiver<Cache>,
    spare: Option<Cache>,
}

impl ReadAhead {
    /// Starts the reading thread, which ends when the `ReadAhead` is dropped.
    pub fn start(source: Source) -> Option<Self> {
        let (requests, to_read) = mpsc::channel::<(Cache, Vec<Range<u64>>)>();
        let (send, results) = mpsc::channel();
        let read = move || {
            for (mut cache, ranges) in to_read {
                cache.clear();
                cache.prefetch(ranges.into_iter());
                let _ = send.send(cache);
            }
        };
        thread::Builder::new().spawn(read).ok().map(|_| Self { source, requests, results, spare: None })
    }

    pub fn request(&mut self, ranges: Vec<Range<u64>>) {
        let cache = self.spare.take().unwrap_or_else(|| Cache::new(self.source.clone()));
        let _ = self.requests.send((cache, ranges));
    }

    /// Waits for the oldest request, and replaces `memory` with the cache that the request has filled.
    pub fn take(&mut self, memory: &mut Cache) {
        self.spare = self.results.recv().ok().map(|cache| std::mem::replace(memory, cache));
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
        if pages().nth(WORTH_A_THREAD).is_none()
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
