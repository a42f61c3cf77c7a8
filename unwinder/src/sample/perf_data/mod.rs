//! Reads the samples of a `perf.data`, and walks their copies of stacks. This is for the `fiberscope` command, and may change in
//! any release.

mod header;
mod processes;
mod stacks;

use std::io::{ErrorKind, Read, Seek};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use foldhash::HashMap;
use linux_perf_data::linux_perf_event_reader::constants::PERF_RECORD_MISC_MMAP_BUILD_ID;
use linux_perf_data::linux_perf_event_reader::{
    CpuMode, EventRecord, PerfEventType, RawEventRecord, RecordType, SampleRecord, SamplingPolicy,
    SoftwareCounterType,
};
use linux_perf_data::{AttributeDescription, PerfFile, PerfFileReader, PerfFileRecord};

use self::processes::Processes;
use self::stacks::Method;
use super::names::Names;
use super::tally::{Key, Taken, Tally};
use super::{Event, Measure, Options, Profile, Progress};
use crate::fibers::notes::Notes;
use crate::fibers::trace::Trace;
use crate::symbols::kernel::KernelSymbols;
use crate::walk::End;

pub const MAGIC: &[u8] = b"PERFILE2";

struct Reading {
    processes: Processes,
    tally: Tally,
    /// The first event that has a sample, by its index in the file. The samples of other events are left out.
    event: Option<usize>,
    /// How many samples have their stack by each method, and how many copies of stacks end in a fiber or short of the root.
    methods: HashMap<Method, u64>,
    cut_in_fiber: u64,
    cut_short: u64,
    /// The name and address of a symbol of the kernel that was profiled.
    kernel_mark: Option<(String, u64)>,
    /// Reads the running kernel's symbols meanwhile, which takes as long as ten thousand samples.
    kernel_reader: Option<JoinHandle<KernelSymbols>>,
    times: Option<[u64; 2]>,
}

/// Returns the samples, and the time from the first to the last. An error has its cause and its remedy.
pub fn read(mut input: impl Read + Seek) -> Result<(Profile, Duration), String> {
    crate::truncation::survive();
    let is_pipe = header::check(&mut input)?;
    let reader = if is_pipe { PerfFileReader::parse_pipe(input) } else { PerfFileReader::parse_file(input) };
    let PerfFileReader { mut perf_file, mut record_iter } = reader.map_err(header::damaged)?;
    if let Some(other) = perf_file.arch().ok().flatten().filter(|&arch| arch != "x86_64") {
        return Err(format!("it was recorded on {other}, and only x86-64 is read; use `perf report`"));
    }
    let mut reading = Reading::new(&perf_file);
    loop {
        match record_iter.next_record(&mut perf_file) {
            Ok(None) => break,
            Ok(Some(PerfFileRecord::EventRecord { record, .. })) if has_long_build_id(&record) => {
                reading.tally.progress.lost += 1
            }
            Ok(Some(PerfFileRecord::EventRecord { attr_index, record })) => match record.parse() {
                Ok(EventRecord::Sample(sample)) => {
                    reading.add(&sample, attr_index, perf_file.event_attributes())
                }
                Ok(other) => reading.note(&other),
                Err(_) => reading.tally.progress.lost += 1,
            },
            Ok(Some(PerfFileRecord::UserRecord(_))) => {}
            Err(linux_perf_data::Error::IoError(cause)) if cause.kind() == ErrorKind::Unsupported => {
                return Err("it is compressed; record it again without -z".into());
            }
            Err(cause) => {
                reading.warn(format!("the later samples are missing: {}", header::damaged(cause)));
                break;
            }
        }
    }
    Ok(reading.finish(&perf_file))
}

/// Whether the record is of a mapping, and claims more bytes of build id than it has room for. The parser would panic.
fn has_long_build_id(record: &RawEventRecord<'_>) -> bool {
    const LENGTH: usize = 32;
    const ROOM: u8 = 20;
    record.record_type == RecordType::MMAP2
        && record.misc & PERF_RECORD_MISC_MMAP_BUILD_ID != 0
        && record.data.as_slice().get(LENGTH).is_some_and(|&length| length > ROOM)
}

fn is_clock(event: &AttributeDescription) -> bool {
    matches!(
        event.attr.type_,
        PerfEventType::Software(SoftwareCounterType::CpuClock | SoftwareCounterType::TaskClock)
    )
}

fn name(event: &AttributeDescription) -> &str {
    event.name().unwrap_or("events")
}

impl Reading {
    fn new(file: &PerfFile) -> Self {
        Self {
            processes: Processes::new(file.build_ids().unwrap_or_default().into_values()),
            tally: Tally::new(&Options::default(), Progress::default(), Duration::ZERO),
            event: None,
            methods: HashMap::default(),
            cut_in_fiber: 0,
            cut_short: 0,
            kernel_mark: None,
            kernel_reader: None,
            times: None,
        }
    }

    fn warn(&mut self, warning: String) {
        self.tally.warnings.insert(warning);
    }

    fn note(&mut self, record: &EventRecord<'_>) {
        let mut note_kernel = |path: &[u8], address: u64| {
            if let Some(symbol) = path.strip_prefix(b"[kernel.kallsyms]") {
                self.kernel_mark = Some((String::from_utf8_lossy(symbol).into(), address));
                self.kernel_reader = self
                    .kernel_reader
                    .take()
                    .or_else(|| thread::Builder::new().spawn(KernelSymbols::read).ok());
            }
        };
        match record {
            EventRecord::Mmap(map) if map.cpu_mode == CpuMode::Kernel => {
                note_kernel(&map.path.as_slice(), map.page_offset)
            }
            EventRecord::Mmap2(map) if map.cpu_mode == CpuMode::Kernel => {
                note_kernel(&map.path.as_slice(), map.page_offset)
            }
            EventRecord::Lost(lost) => {
                self.tally.progress.lost = self.tally.progress.lost.saturating_add(lost.count)
            }
            _ => self.processes.note(record),
        }
    }

    fn add(&mut self, sample: &SampleRecord<'_>, index: usize, events: &[AttributeDescription]) {
        let first = *self.event.get_or_insert(index);
        let Some((event, first_event)) = events.get(index).zip(events.get(first)) else { return };
        if index != first {
            let (shown, other) = (name(first_event), name(event));
            return self.warn(format!(
                "only the samples of {shown} are read, not those of {other}; record one event at a time"
            ));
        }
        let [pid, tid] = [sample.pid, sample.tid].map(|id| id.unwrap_or(0).cast_unsigned());
        let thread = Some((tid, self.processes.thread_name(tid)));
        let (epoch, walker) = self.processes.epoch(pid);
        let stack = stacks::of(sample, &epoch.program, walker);
        *self.methods.entry(stack.method).or_default() += 1;
        self.cut_in_fiber += u64::from(stack.end == End::NoParent);
        self.cut_short += u64::from(stack.end == End::Unreadable);
        let time = sample.timestamp.unwrap_or(0);
        self.times = Some([self.times.map_or(time, |[first, _]| first), time]);
        let fixed_period =
            if let SamplingPolicy::Period(period) = event.attr.sampling_policy { period.get() } else { 1 };
        let (events, notes) =
            (if is_clock(event) { 1 } else { sample.period.unwrap_or(fixed_period) }, Notes::default());
        let taken =
            Taken { events, ..Taken::new((pid, tid), Duration::ZERO, (&stack.frames, stack.end), &notes) };
        let trace = Trace::new(&stack.frames, stack.end);
        let key = || Key { epoch: epoch.id, pid, trace, kernel: stack.kernel, thread, ..Key::default() };
        self.tally.add(&epoch, &taken, None, key);
    }

    fn finish(mut self, file: &PerfFile) -> (Profile, Duration) {
        let mut names = Names::new();
        if self.tally.period.unnamed.iter().any(|keyed| !keyed.1.kernel.is_empty()) {
            names.kernel = Some(self.kernel_symbols(file));
        }
        self.tally.period.unnamed.iter().for_each(|keyed| names.add(&keyed.0, &keyed.1));
        names
            .stacks
            .iter_mut()
            .zip(&self.tally.period.counts)
            .for_each(|(sampled, &count)| sampled.count = count);
        self.warn_of_stacks();
        let event = self.event.and_then(|index| file.event_attributes().get(index));
        let frequency = match event.map(|event| event.attr.sampling_policy) {
            Some(SamplingPolicy::Frequency(frequency)) => frequency,
            Some(SamplingPolicy::Period(period)) => 1_000_000_000 / period.get(),
            _ => 1,
        };
        let counted =
            event.filter(|event| !is_clock(event)).map(|event| Event::of_file(Arc::from(name(event))));
        let warnings = self
            .tally
            .warnings
            .into_iter()
            .chain(self.processes.warnings(&names.stacks))
            .chain(names.namer.warnings());
        let profile = Profile {
            name: String::new(),
            warnings: warnings.collect(),
            stacks: names.stacks,
            timeline: Vec::new(),
            totals: Progress { frequency: frequency.try_into().unwrap_or(u32::MAX), ..self.tally.progress },
            measure: counted.map_or(Measure::Processor, Measure::Event),
            stalls: Vec::new(),
        };
        (profile, Duration::from_nanos(self.times.map_or(0, |[first, last]| last.saturating_sub(first))))
    }

    /// The running kernel's symbols, if that is the kernel that was profiled, at the same address.
    fn kernel_symbols(&mut self, file: &PerfFile) -> KernelSymbols {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let symbols = self
            .kernel_reader
            .take()
            .and_then(|reader| reader.join().ok())
            .unwrap_or_else(KernelSymbols::read);
        let is_same_release =
            file.os_release().ok().flatten().is_none_or(|recorded| recorded == release.trim());
        if is_same_release
            && self.kernel_mark.as_ref().is_some_and(|(name, address)| symbols.has(name, *address))
        {
            return symbols;
        }
        self.warn("the kernel's frames have no names; report as root on the machine that recorded, before it restarts".into());
        KernelSymbols::default()
    }

    fn warn_of_stacks(&mut self) {
        const MANY: f64 = 0.05;
        let samples = self.tally.progress.samples as f64;
        let of = |method: Method| self.methods.get(&method).copied().unwrap_or(0);
        let remarks = [
            (of(Method::None), "have no stack; record with `--call-graph dwarf`"),
            (
                of(Method::FramePointers),
                "have the stacks that the kernel found by frame pointers, which skip or stop at code that has none",
            ),
            (
                self.cut_in_fiber,
                "end at the base of a fiber, as perf copies only one stack; `fiberscope record` goes on to the parents",
            ),
            (
                self.cut_short,
                "end where perf's copy of the stack does; record with `--call-graph dwarf,65528`",
            ),
        ];
        for (count, remark) in remarks.into_iter().filter(|&(count, _)| count as f64 > MANY * samples) {
            self.warn(format!("{:.0}% of the samples {remark}", 100.0 * count as f64 / samples));
        }
    }
}
