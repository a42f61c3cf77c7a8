//! Reads the next batch of memory while the last is being walked. A stopped target has left a processor free.

use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use super::memory::Cache;
use super::source::Source;

pub(crate) struct ReadAhead {
    source: Source,
    requests: Sender<(Cache, Vec<Range<u64>>)>,
    results: Receiver<Cache>,
    spare: Option<Cache>,
}

impl ReadAhead {
    /// Its thread ends when it is dropped.
    pub fn start(source: Source) -> Option<Self> {
        let ((requests, to_read), (send, results)) =
            (mpsc::channel::<(Cache, Vec<Range<u64>>)>(), mpsc::channel());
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
        let _ = self
            .requests
            .send((self.spare.take().unwrap_or_else(|| Cache::new(self.source.clone())), ranges));
    }

    /// Waits for the oldest request, and makes `memory` hold it.
    pub fn take(&mut self, memory: &mut Cache) {
        self.spare = self.results.recv().ok().map(|cache| std::mem::replace(memory, cache));
    }
}
