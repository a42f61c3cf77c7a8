//! The Firefox Profiler's processed format.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use fiberscope_unwinder::view::{Kind, Owner, Profile, Sample, Unit};
use fxprof_processed_profile::{
    self as fxprof, CategoryColor, CategoryHandle, CpuDelta, Frame, FrameFlags, FrameInfo, MarkerFieldFlags,
    MarkerFieldFormat, MarkerLocations, MarkerTiming, ProcessHandle, StackHandle, StaticSchemaMarker,
    StaticSchemaMarkerField, StringHandle, ThreadHandle, Timestamp,
};

const CATEGORIES: [(Kind, &str, CategoryColor); 7] = [
    (Kind::Code(Owner::User), "Program", CategoryColor::Yellow),
    (Kind::Code(Owner::Runtime), "Runtime", CategoryColor::LightBlue),
    (Kind::Code(Owner::System), "System", CategoryColor::Gray),
    (Kind::Kernel, "Kernel", CategoryColor::Brown),
    (Kind::Boundary, "Fiber", CategoryColor::Blue),
    (Kind::Doubt, "Truncated or guessed", CategoryColor::Magenta),
    (Kind::Label, "Waiting", CategoryColor::Green),
];

/// A stall's marker: its name, and the kind of task.
struct StallMarker([StringHandle; 2]);

impl StaticSchemaMarker for StallMarker {
    const UNIQUE_MARKER_TYPE_NAME: &'static str = "Stall";
    const LOCATIONS: MarkerLocations = MarkerLocations::MARKER_CHART
        .union(MarkerLocations::MARKER_TABLE)
        .union(MarkerLocations::TIMELINE_OVERVIEW);
    const CHART_LABEL: Option<&'static str> = Some("{marker.data.task}");
    const TABLE_LABEL: Option<&'static str> = Some("{marker.name}: {marker.data.task}");
    const FIELDS: &'static [StaticSchemaMarkerField] = &[StaticSchemaMarkerField {
        key: "task",
        label: "Task",
        format: MarkerFieldFormat::String,
        flags: MarkerFieldFlags::SEARCHABLE,
    }];

    fn name(&self, _: &mut fxprof::Profile) -> StringHandle {
        self.0[0]
    }

    fn category(&self, _: &mut fxprof::Profile) -> CategoryHandle {
        CategoryHandle::OTHER
    }

    fn string_field_value(&self, _: u32) -> StringHandle {
        self.0[1]
    }

    /// Never called, as the only field is a text.
    fn number_field_value(&self, _: u32) -> f64 {
        0.0
    }
}

fn timestamp(time: Duration) -> Timestamp {
    Timestamp::from_nanos_since_reference(time.as_nanos() as u64)
}

struct Builder<'a> {
    profile: &'a Profile,
    out: fxprof::Profile,
    categories: [CategoryHandle; CATEGORIES.len()],
    processes: HashMap<u32, ProcessHandle>,
    threads: HashMap<(u32, u32), ThreadHandle>,
}

impl Builder<'_> {
    fn thread_and_stack(
        &mut self,
        Sample { path, labels, .. }: &Sample,
    ) -> (ThreadHandle, Option<StackHandle>) {
        let (out, start) = (&mut self.out, timestamp(Duration::ZERO));
        let (pid, program) =
            labels.process.as_ref().map_or((0, &*self.profile.title), |(pid, name)| (*pid, &**name));
        let no_thread = if labels.process.is_some() { "Suspended continuations" } else { program };
        let (tid, name) = labels.thread.as_ref().map_or((0, no_thread), |(tid, name)| (*tid, &**name));
        let process = *self.processes.entry(pid).or_insert_with(|| out.add_process(program, pid, start));
        let thread = *self.threads.entry((pid, tid)).or_insert_with(|| {
            let thread = out.add_thread(process, tid, start, tid == pid);
            out.set_thread_name(thread, name);
            thread
        });
        let frame = |&node: &usize| {
            let node = &self.profile.nodes[node];
            let category =
                self.categories[CATEGORIES.iter().position(|&(kind, ..)| kind == node.kind).unwrap_or(0)];
            FrameInfo {
                frame: Frame::Label(out.intern_string(&node.name)),
                category_pair: category.into(),
                flags: FrameFlags::empty(),
            }
        };
        let frames: Vec<FrameInfo> = path.all.iter().map(frame).collect();
        (thread, out.intern_stack_frames(thread, frames.into_iter()))
    }
}

pub(super) fn write(out: &mut dyn Write, profile: &Profile) -> io::Result<()> {
    let (period, on_processor) = match profile.unit {
        Unit::Unknown | Unit::Other { .. } => (Duration::from_millis(1), false),
        Unit::Processor(period) => (period, true),
        Unit::Wall(period) => (period, false),
    };
    let mut made =
        fxprof::Profile::new(&profile.title, (SystemTime::now() - profile.duration).into(), period.into());
    made.set_symbolicated(true);
    let categories = CATEGORIES.map(|(_, name, colour)| made.add_category(name, colour));
    let mut builder =
        Builder { profile, out: made, categories, processes: HashMap::new(), threads: HashMap::new() };
    let stacks: Vec<(ThreadHandle, Option<StackHandle>)> =
        profile.samples.iter().map(|sample| builder.thread_and_stack(sample)).collect();

    // A profile read from folded text has no timeline, so its stacks are placed one period apart.
    let in_a_row = (0..)
        .zip(profile.samples.iter().enumerate())
        .map(|(step, (place, sample))| (period * step, place, sample.count));
    for (time, place, count) in
        profile.timeline.iter().copied().chain(in_a_row.filter(|_| profile.timeline.is_empty()))
    {
        let weight = i32::try_from(count).map_err(|_| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("a count of {count} is too large for this format"),
            )
        })?;
        let used = if on_processor { CpuDelta::from(period) } else { CpuDelta::ZERO };
        let (thread, stack) = stacks[place];
        builder.out.add_sample(thread, timestamp(time), stack, used, weight);
    }
    for &(stall, place) in profile.stalls.iter().flat_map(|stalls| &stalls.timeline) {
        let ((thread, stack), task) =
            (stacks[place], profile.samples[place].labels.task.as_deref().unwrap_or_default());
        let name = if stall.is_one_turn { "Stall" } else { "Stall, or several turns" };
        let marker = StallMarker([name, task].map(|text| builder.out.intern_string(text)));
        let timing = MarkerTiming::Interval(timestamp(stall.start), timestamp(stall.start + stall.length));
        let marker = builder.out.add_marker(thread, timing, marker);
        builder.out.set_marker_stack(thread, marker, stack);
    }
    Ok(serde_json::to_writer(out, &builder.out)?)
}
