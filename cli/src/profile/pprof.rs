//! pprof's `profile.proto`.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{SystemTime, UNIX_EPOCH};

use fiberscope_unwinder::symbols;
use fiberscope_unwinder::view::{self, Kind, Labels, Node, Unit};
use prost::Message;

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "9")]
    time_nanos: u64,
    #[prost(uint64, tag = "10")]
    duration_nanos: u64,
    #[prost(message, optional, tag = "11")]
    period_type: Option<ValueType>,
    #[prost(uint64, tag = "12")]
    period: u64,
    #[prost(uint64, repeated, tag = "13")]
    comments: Vec<u64>,
}

#[derive(Clone, Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    kind: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    text: u64,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    start: u64,
    #[prost(uint64, tag = "3")]
    end: u64,
    #[prost(uint64, tag = "4")]
    offset: u64,
    #[prost(uint64, tag = "5")]
    file: u64,
    #[prost(uint64, tag = "6")]
    build_id: u64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
    #[prost(bool, tag = "8")]
    has_files: bool,
    #[prost(bool, tag = "9")]
    has_lines: bool,
    #[prost(bool, tag = "10")]
    has_inlined_calls: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
    /// The inlined calls at this address and the function that contains them, innermost first.
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

/// An interning table: gives each distinct key an id, and keeps the value made for the key.
struct Table<K, V> {
    numbers: HashMap<K, u64>,
    values: Vec<V>,
}

impl<K: Eq + Hash, V> Table<K, V> {
    fn new() -> Self {
        Self { numbers: HashMap::new(), values: Vec::new() }
    }

    /// The id of `key`, counting from 1. For a new key, `make` gets the id and builds the value.
    fn id(&mut self, key: K, make: impl FnOnce(u64) -> V) -> u64 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.values.push(make(self.values.len() as u64 + 1));
            self.values.len() as u64
        })
    }
}

impl Table<String, String> {
    /// Interns `text`, and returns its index in the string table, counting from 0.
    fn index(&mut self, text: &str) -> u64 {
        self.id(text.into(), |_| text.into()) - 1
    }

    fn labels(
        &mut self,
        Labels { cgroup, process, thread, fiber }: &Labels,
        wanted: &dyn Fn(&str) -> bool,
    ) -> Vec<Label> {
        let with_ids = [("process", "pid", process), ("thread", "tid", thread)].into_iter().flat_map(
            |(name_key, id_key, owner)| {
                owner
                    .iter()
                    .flat_map(move |(id, name)| [(name_key, name.to_string()), (id_key, id.to_string())])
            },
        );
        let others = [("fiber", fiber), ("cgroup", cgroup)]
            .into_iter()
            .filter_map(|(key, text)| Some((key, text.as_deref()?.into())));
        with_ids
            .chain(others)
            .filter(|(key, text)| !text.is_empty() && wanted(key))
            .map(|(key, text)| Label { key: self.index(key), text: self.index(&text) })
            .collect()
    }
}

struct Tables<'a> {
    strings: Table<String, String>,
    mappings: Table<&'a symbols::Mapping, Mapping>,
    functions: Table<(u64, u64), Function>,
}

impl<'a> Tables<'a> {
    fn mapping(&mut self, mapping: &'a symbols::Mapping) -> u64 {
        self.mappings.id(mapping, |id| Mapping {
            id,
            start: mapping.range.start,
            end: mapping.range.end,
            offset: mapping.offset,
            file: self.strings.index(&mapping.path.to_string_lossy()),
            build_id: self.strings.index(mapping.build_id.as_deref().unwrap_or_default()),
            has_functions: true,
            has_files: true,
            has_lines: true,
            has_inlined_calls: true,
        })
    }

    /// Builds a location. `calls` are a frame and the calls inlined into that frame, outermost first.
    fn location(&mut self, id: u64, calls: &[&'a Node]) -> Location {
        let frame = calls.first().and_then(|node| node.frame.as_ref());
        let line = |node: &&Node| {
            let (file, line) =
                node.frame.as_ref().map_or((None, None), |frame| (frame.file.as_deref(), frame.line));
            let (name, file) = (self.strings.index(&node.name), self.strings.index(file.unwrap_or_default()));
            Line {
                function: self.functions.id((name, file), |id| Function { id, name, file }),
                line: line.unwrap_or(0).into(),
            }
        };
        let lines = calls.iter().rev().map(line).collect();
        let mapping =
            frame.and_then(|frame| frame.mapping.as_deref()).map_or(0, |mapping| self.mapping(mapping));
        // If this frame lacks a name, file or line, clear the mapping's `has_*` flag for it, so that pprof looks it up.
        if let Some((claims, frame)) =
            mapping.checked_sub(1).map(|index| &mut self.mappings.values[index as usize]).zip(frame)
        {
            claims.has_functions &= frame.function.is_some();
            claims.has_files &= frame.file.is_some();
            claims.has_lines &= frame.line.is_some();
            claims.has_inlined_calls &= frame.line.is_some();
        }
        Location { id, mapping, address: frame.map_or(0, |frame| frame.address), lines }
    }
}

/// The part of a profile to encode.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub samples: &'a [view::Sample],
    /// Given a label's key, says whether to keep the label.
    pub wanted: &'a dyn Fn(&str) -> bool,
    /// The most locations in one stack. A deeper stack loses frames from its middle.
    pub max_depth: usize,
    pub start: SystemTime,
}

impl<'a> Part<'a> {
    /// All of a profile, with a start time that assumes that the recording has just ended.
    pub fn whole(profile: &'a view::Profile) -> Self {
        let start = SystemTime::now().checked_sub(profile.duration).unwrap_or(UNIX_EPOCH);
        Self { samples: &profile.samples, wanted: &|_| true, max_depth: usize::MAX, start }
    }
}

/// Encodes `part` of `profile` as an uncompressed pprof message.
pub fn encode(profile: &view::Profile, part: &Part<'_>) -> Vec<u8> {
    let left_out = Node { name: "[truncated: frames left out]".into(), kind: Kind::Doubt, frame: None };
    let mut tables = Tables { strings: Table::new(), mappings: Table::new(), functions: Table::new() };
    tables.strings.index("");
    // Add the main program's mapping before any other, since pprof takes the first mapping to be the program.
    let mut mappings = profile.nodes.iter().filter_map(|node| node.frame.as_ref()?.mapping.as_deref());
    if let Some(program) = mappings.find(|mapping| {
        mapping.path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&profile.title))
    }) {
        tables.mapping(program);
    }
    let (kind, period) = match profile.unit {
        Unit::Unknown => (None, 1),
        Unit::Processor(period) => (Some("cpu"), period.as_nanos() as u64),
        Unit::Wall(period) => (Some("wall"), period.as_nanos() as u64),
    };
    let types = [("samples", "count")].into_iter().chain(kind.map(|kind| (kind, "nanoseconds")));
    let sample_types: Vec<ValueType> = types
        .map(|(kind, unit)| ValueType { kind: tables.strings.index(kind), unit: tables.strings.index(unit) })
        .collect();

    let mut locations: Table<&[usize], Location> = Table::new();
    let is_inlined =
        |_: &usize, callee: &usize| profile.nodes[*callee].frame.as_ref().is_some_and(|frame| frame.inlined);
    let mut samples: Vec<Sample> = Vec::new();
    for sample in part.samples {
        let mut stack: Vec<&[usize]> = sample.path.all.chunk_by(is_inlined).collect();
        if stack.len() > part.max_depth {
            let outer = part.max_depth / 2;
            stack.splice(outer..=stack.len() - (part.max_depth - outer), [&[][..]]);
        }
        let location = |calls| {
            locations.id(calls, |id| match calls {
                [] => tables.location(id, &[&left_out]),
                _ => tables.location(id, &Vec::from_iter(calls.iter().map(|&node| &profile.nodes[node]))),
            })
        };
        samples.push(Sample {
            locations: stack.into_iter().rev().map(location).collect(),
            values: [sample.count]
                .into_iter()
                .chain(kind.map(|_| sample.count.saturating_mul(period)))
                .collect(),
            labels: tables.strings.labels(&sample.labels, part.wanted),
        });
    }
    let started = part.start.duration_since(UNIX_EPOCH).unwrap_or_default();
    let comments = [&profile.summary]
        .into_iter()
        .chain(&profile.warnings)
        .map(|text| tables.strings.index(text))
        .collect();
    let message = Profile {
        period_type: sample_types.last().cloned(),
        sample_types,
        samples,
        mappings: tables.mappings.values,
        locations: locations.values,
        functions: tables.functions.values,
        strings: tables.strings.values,
        time_nanos: started.as_nanos() as u64,
        duration_nanos: profile.duration.as_nanos() as u64,
        period,
        comments,
    };
    message.encode_to_vec()
}
