//! The kernel's own records of `fork`, `exec`, `exit` and new mappings of code, in the order in which they happened.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use perf_event::data::Record;
use perf_event::events::Software;
use perf_event::{Builder, Clock, SampleFlag, Sampler};

use crate::target::source::Mapping;

/// A processor's buffer size in bytes: preferred, then fallback. A user other than root may lock 516 KiB per processor.
const BUFFER_SIZES: [usize; 2] = [512 << 10, 32 << 10];

pub(super) struct Change {
    /// When the change happened, in nanoseconds of `CLOCK_MONOTONIC`.
    pub time: u64,
    pub pid: u32,
    pub kind: ChangeKind,
}

pub(super) enum ChangeKind {
    /// The process was forked by `parent`. New threads are not reported.
    Fork { parent: u32 },
    /// The process has called `exec`, which gave it this name.
    Exec { name: String },
    /// The process has mapped code.
    Map(Mapping),
    /// The process's main thread has exited.
    Exit,
    /// The kernel has dropped records, which may have been about any process.
    Lost,
}

#[derive(Default)]
pub(super) struct Changes {
    /// The perf buffers, by processor.
    buffers: BTreeMap<u32, Sampler>,
    /// The changes that have been read from the buffers and not yet taken, oldest first.
    pub pending: VecDeque<Change>,
}

impl Changes {
    /// Opens the buffer of one more processor. If locked memory is short, all buffers are reopened small.
    pub fn add(&mut self, processor: u32) -> io::Result<()> {
        let open = |processor: u32, size: usize| {
            let mut event = Builder::new(Software::DUMMY);
            event.any_pid().one_cpu(processor as usize).wakeup_watermark(size / 4);
            event.mmap(true).mmap2(true).comm(true).comm_exec(true).task(true);
            event.sample_id_all(true).sample(SampleFlag::TIME).clockid(Clock::MONOTONIC);
            event.build()?.sampled(size)
        };
        let [large, small] = BUFFER_SIZES;
        if let Ok(buffer) = open(processor, large).or_else(|_| open(processor, small)) {
            self.buffers.insert(processor, buffer);
            return Ok(());
        }
        self.read();
        let processors = Vec::from_iter(std::mem::take(&mut self.buffers).into_keys());
        for processor in processors.into_iter().chain([processor]) {
            self.buffers.insert(processor, open(processor, small)?);
        }
        Ok(())
    }

    /// Closes the buffer of each processor that is not in `processors`.
    pub fn keep_only(&mut self, processors: &[u32]) {
        self.read();
        self.buffers.retain(|processor, _| processors.contains(processor));
    }

    pub fn enable(&mut self) -> io::Result<()> {
        self.buffers.values_mut().try_for_each(|buffer| buffer.enable())
    }

    /// The buffers' descriptors. Each becomes readable when a quarter of its buffer is full.
    pub fn files(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        // SAFETY: the buffers are open for as long as `self` is.
        self.buffers.values().map(|buffer| unsafe { BorrowedFd::borrow_raw(buffer.as_raw_fd()) })
    }

    /// Moves all changes from the buffers to `pending`.
    pub fn read(&mut self) {
        let before = self.pending.len();
        for buffer in self.buffers.values_mut() {
            while let Some(record) = buffer.next_record() {
                self.pending.extend(parse(&record));
            }
        }
        if self.pending.len() > before {
            self.pending.make_contiguous().sort_by_key(|change| change.time);
        }
    }

    pub fn take_up_to(&mut self, time: u64) -> Option<Change> {
        self.pending.front().filter(|change| change.time <= time)?;
        self.pending.pop_front()
    }
}

fn parse(record: &perf_event::Record<'_>) -> Option<Change> {
    const PERF_RECORD_MISC_COMM_EXEC: u16 = 1 << 13;
    let time = u64::from_le_bytes(*record.to_contiguous().last_chunk()?);
    let (pid, kind) = match record.parse_record().ok()? {
        Record::Lost(_) => return Some(Change { time, pid: 0, kind: ChangeKind::Lost }),
        Record::Fork(fork) if fork.pid != fork.ppid => (fork.pid, ChangeKind::Fork { parent: fork.ppid }),
        Record::Exit(exit) if exit.pid == exit.tid => (exit.pid, ChangeKind::Exit),
        Record::Comm(comm) if record.misc() & PERF_RECORD_MISC_COMM_EXEC != 0 => {
            (comm.pid, ChangeKind::Exec { name: String::from_utf8_lossy(&comm.comm).into() })
        }
        Record::Mmap2(map) => {
            let allows = |right: libc::c_int| map.prot & right.cast_unsigned() != 0;
            let inode = map.ino().unwrap_or(0);
            let mapping = Mapping {
                range: map.addr..map.addr.checked_add(map.len)?,
                readable: allows(libc::PROT_READ),
                writable: allows(libc::PROT_WRITE),
                executable: true,
                shared: map.flags & libc::MAP_SHARED.cast_unsigned() != 0,
                offset: if inode == 0 { 0 } else { map.pgoff },
                inode,
                ..Mapping::default()
            };
            let path: &[u8] = if *map.filename == *b"//anon" { b"" } else { &map.filename };
            (map.pid, ChangeKind::Map(mapping.with_path(path)))
        }
        _ => return None,
    };
    // A process outside our PID namespace has no id.
    (pid != 0).then_some(Change { time, pid, kind })
}
