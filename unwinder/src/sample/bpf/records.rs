//! Takes samples out of the kernel's buffer, each with the copy of its stack if it has one.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use foldhash::HashMap;

use super::layout::{
    AFTER_CALL, BOUNDARY, ENDS, GUESSED, Head, NotesHead, Passage, Sample, StackPage, record,
};
use crate::cfi::row::{RIP, RSP};
use crate::fibers::notes::Notes;
use crate::target::source::PAGE;
use crate::walk::{End, Frame, Memory, Registers};

pub(super) enum Record {
    Sample(Box<Received>),
    /// A thread has come back to a processor, or has gone idle.
    Passage(Passage),
}

/// A sample, as far as the kernel could walk it.
pub(super) struct Received {
    pub sample: Sample,
    pub frames: Vec<Frame>,
    pub end: End,
    /// The addresses of the kernel's frames, innermost first.
    pub kernel: Vec<u64>,
    pub stack: StackCopy,
    pub notes: Notes,
}

/// What has come ahead of the sample that has this time.
#[derive(Default)]
struct Ahead {
    time: u64,
    stack: StackCopy,
    notes: Notes,
}

/// The copied pages of a sample's stack, sorted by address.
#[derive(Default)]
pub(super) struct StackCopy(Vec<StackPage>);

/// How many bytes of samples the backlog may hold.
const MAX_BACKLOG: usize = 64 << 20;

pub(super) struct Records {
    buffer: RingBuf<MapData>,
    /// By processor.
    ahead: HashMap<u32, Ahead>,
    backlog: VecDeque<Record>,
    backlog_size: usize,
}

impl Records {
    pub fn new(buffer: RingBuf<MapData>) -> Self {
        Self { buffer, ahead: HashMap::default(), backlog: VecDeque::new(), backlog_size: 0 }
    }

    /// The ring buffer's descriptor. It wakes `poll` when the buffer is a quarter full, or when a sample needs its
    /// process's modules to be read or checked.
    pub fn file(&self) -> BorrowedFd<'_> {
        // SAFETY: the buffer is open for as long as `self` is.
        unsafe { BorrowedFd::borrow_raw(self.buffer.as_raw_fd()) }
    }

    pub fn next(&mut self) -> Option<Record> {
        let Some(received) = self.backlog.pop_front() else { return self.read() };
        self.backlog_size -= received.size();
        Some(received)
    }

    /// Moves samples to the backlog, to make room in the kernel's buffer while we are too busy to handle them.
    pub fn set_aside(&mut self) {
        while self.backlog_size < MAX_BACKLOG
            && let Some(received) = self.read()
        {
            self.backlog_size += received.size();
            self.backlog.push_back(received);
        }
    }

    fn read(&mut self) -> Option<Record> {
        loop {
            let bytes = self.buffer.next()?;
            let head: Head = bytemuck::pod_read_unaligned(bytes.get(..size_of::<Head>())?);
            if let record::RESUMED | record::WENT_IDLE = head.record {
                return bytemuck::try_pod_read_unaligned(&bytes).ok().map(Record::Passage);
            }
            let ahead = self.ahead.entry(head.processor).or_default();
            // Pages and notes with another time are of a lost sample.
            if ahead.time != head.time {
                *ahead = Ahead { time: head.time, ..Ahead::default() };
            }
            if head.record == record::NOTES {
                let (fixed, notes) = bytes.split_at_checked(size_of::<NotesHead>())?;
                let fixed: NotesHead = bytemuck::pod_read_unaligned(fixed);
                ahead.notes = Notes { bytes: notes.into(), is_cut: fixed.is_cut != 0 };
            } else if head.record == record::STACK_PAGE {
                ahead.stack.0.extend(bytemuck::try_pod_read_unaligned::<StackPage>(&bytes));
            }
            if head.record != record::SAMPLE {
                continue;
            }
            let (sample, addresses) = bytes.split_at_checked(size_of::<Sample>())?;
            let sample: Sample = bytemuck::pod_read_unaligned(sample);
            let mut words = addresses.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
            let frames = words.by_ref().take(sample.frames as usize).map(|word| Frame {
                address: word & (GUESSED - 1),
                sp: 0,
                after_call: word & AFTER_CALL != 0,
                boundary: word & BOUNDARY != 0,
                guessed: word & GUESSED != 0,
            });
            return Some(Record::Sample(Box::new(Received {
                frames: frames.collect(),
                end: ENDS.get(sample.end as usize).copied().unwrap_or(End::BadCfi),
                kernel: words.take(sample.kernel_frames as usize).collect(),
                stack: std::mem::take(&mut ahead.stack),
                notes: std::mem::take(&mut ahead.notes),
                sample,
            })));
        }
    }
}

impl Record {
    pub fn time(&self) -> u64 {
        match self {
            Self::Sample(received) => received.sample.head.time,
            Self::Passage(passage) => passage.head.time,
        }
    }

    fn size(&self) -> usize {
        let Self::Sample(received) = self else { return size_of::<Self>() };
        let Received { frames, stack, notes, .. } = &**received;
        size_of::<Received>()
            + size_of_val(&frames[..])
            + stack.0.capacity() * size_of::<StackPage>()
            + notes.bytes.len()
    }
}

impl Received {
    pub fn registers(&self) -> Registers {
        let values = &self.sample.registers;
        let mut registers = Registers::interrupted(values[usize::from(RIP)], values[usize::from(RSP)]);
        (0..).zip(values).for_each(|(number, &value)| registers.set(number, value));
        registers.thread_pointer = self.sample.thread_pointer;
        registers
    }
}

impl Memory for StackCopy {
    fn read_word(&mut self, address: u64) -> Option<u64> {
        let page =
            &self.0[self.0.binary_search_by_key(&(address & !(PAGE - 1)), |page| page.address).ok()?];
        page.bytes[(address % PAGE) as usize..].first_chunk().map(|&word| u64::from_le_bytes(word))
    }
}
