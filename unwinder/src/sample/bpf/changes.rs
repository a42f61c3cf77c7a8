//! The kernel's own records of `fork`, `exec`, `exit` and new mappings of code, in the order in which they happened.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use perf_event::data::Record;
use perf_event::events::Software;
use perf_event::{Builder, Clock, SampleFlag, Sampler};

use crate::target::source::Mapping;

/// For each processor. A process that is not root may lock 516 KiB for each.
const BUFFER_SIZES: [usize; 2] = [512 << 10, 32 << 10];

pub(super) struct Change {
    /// By `CLOCK_MONOTONIC`, in nanoseconds.
    pub time: u64,
    pub pid: u32,
    pub what: What,
}

pub(super) enum What {
    Fork {
        parent: u32,
    },
    Exec {
        name: String,
    },
    Map(Mapping),
    /// Of its main thread.
    Exit,
    /// Of any process.
    Lost,
}

#[derive(Default)]
pub(super) struct Changes {
    /// By processor.
    buffers: BTreeMap<u32, Sampler>,
    /// Those that have been read and not taken, oldest first.
    pub pending: VecDeque<Change>,
}

impl Changes {
    /// Opens the buffer of one more processor. If locked memory is short, all get small ones.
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

    /// Closes the buffers of the other processors.
    pub fn keep_only(&mut self, processors: &[u32]) {
        self.read();
        self.buffers.retain(|processor, _| processors.contains(processor));
    }

    pub fn enable(&mut self) -> io::Result<()> {
        self.buffers.values_mut().try_for_each(|buffer| buffer.enable())
    }

    /// One is readable when a quarter of its buffer is full.
    pub fn files(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        // SAFETY: the buffers are open for as long as `self` is.
        self.buffers.values().map(|buffer| unsafe { BorrowedFd::borrow_raw(buffer.as_raw_fd()) })
    }

    /// Adds all that have happened by now to `pending`.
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
    let (pid, what) = match record.parse_record().ok()? {
        Record::Lost(_) => return Some(Change { time, pid: 0, what: What::Lost }),
        Record::Fork(fork) if fork.pid != fork.ppid => (fork.pid, What::Fork { parent: fork.ppid }),
        Record::Exit(exit) if exit.pid == exit.tid => (exit.pid, What::Exit),
        Record::Comm(comm) if record.misc() & PERF_RECORD_MISC_COMM_EXEC != 0 => {
            (comm.pid, What::Exec { name: String::from_utf8_lossy(&comm.comm).into() })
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
            (
                map.pid,
                What::Map(mapping.with_path(if *map.filename == *b"//anon" { b"" } else { &map.filename })),
            )
        }
        _ => return None,
    };
    // A process outside our PID namespace has no id.
    (pid != 0).then_some(Change { time, pid, what })
}
