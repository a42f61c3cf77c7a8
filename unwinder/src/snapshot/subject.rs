//! Gathers from a capture what the survey must look up.

use super::capture::Capture;
use crate::model::{Detail, Wait};
use crate::survey::Subject;
use crate::target::Process;
use crate::target::memory::Cache;
use crate::target::source::{BATCH, Source};
use crate::walk::Memory;

/// Describes a live process, which is read through the thread `tid`, for the survey.
pub(super) fn of_process(capture: &Capture, process: &Process, tid: u32) -> Subject {
    let fibers = capture.groups.iter().flat_map(|(_, members)| &members.fibers);
    Subject {
        pid: process.pid,
        live_thread: tid,
        status: process.status.clone(),
        calls: capture.threads.iter().map(|thread| (thread.tid, thread.call)).collect(),
        descriptors: fibers.flat_map(|fiber| fiber.waits()).flat_map(Wait::descriptors).collect(),
        witnesses: capture.seen.graph.executors.iter().flat_map(|it| it.witnesses.clone()).collect(),
    }
}

/// Reads the descriptors of which the pause has noted only the addresses.
pub(super) fn read_descriptors(capture: &mut Capture, source: &Source) {
    let fibers = capture.groups.iter_mut().flat_map(|(_, members)| &mut members.fibers);
    let mut unread = Vec::from_iter(fibers.filter_map(|fiber| {
        let detail = &mut fiber.wait.as_mut()?.detail;
        if let Detail::DescriptorAt(address) = *detail { Some((address, detail)) } else { None }
    }));
    unread.sort_unstable_by_key(|&(address, _)| address);
    let mut memory = Cache::new(source.clone());
    for batch in unread.chunks_mut(BATCH) {
        memory.clear();
        memory.prefetch(batch.iter().map(|&(address, _)| address..address.saturating_add(8)));
        batch
            .iter_mut()
            .for_each(|(address, detail)| **detail = Detail::descriptor(memory.read_word(*address)));
    }
}
