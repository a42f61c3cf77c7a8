//! Writes a profile in pprof's format.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{SystemTime, UNIX_EPOCH};

use fiberscope_unwinder::symbols;
use fiberscope_unwinder::view::{self, Kind, Labels, Node, Unit};
use prost::Message;

use super::messages::{Function, Label, Line, Location, Mapping, Profile, Sample, ValueType};
use super::{KEYS, OWN_PREFIX};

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
        Labels { cgroup, process, thread, fiber, task, own }: &Labels,
        part: &Part<'_>,
    ) -> Vec<Label> {
        let with_ids = [("process", "pid", process), ("thread", "tid", thread)].into_iter().flat_map(
            |(name_key, id_key, owner)| {
                owner
                    .iter()
                    .flat_map(move |(id, name)| [(name_key, name.to_string()), (id_key, id.to_string())])
            },
        );
        let others = [("fiber", fiber), ("cgroup", cgroup), ("task", task)]
            .into_iter()
            .filter_map(|(key, text)| Some((key, text.as_deref()?.into())));
        let ours = with_ids
            .chain(others)
            .filter(|(key, _)| (part.wanted)(key))
            .map(|(key, text)| (key.to_owned(), text));
        let own = own.iter().map(|(key, text)| {
            let key = (part.own_key)(key);
            (if KEYS.contains(&&*key) { format!("{OWN_PREFIX}{key}") } else { key }, text.to_string())
        });
        (ours.chain(own).filter(|(key, text)| !key.is_empty() && !text.is_empty()))
            .map(|(key, text)| Label { key: self.index(&key), text: self.index(&text) })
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
    /// Given the key of a label of ours, says whether to keep the label.
    pub wanted: &'a dyn Fn(&str) -> bool,
    /// The key under which to write a label of the program's own. An empty key leaves the label out.
    pub own_key: &'a dyn Fn(&str) -> String,
    /// The most locations in one stack. A deeper stack loses frames from its middle.
    pub max_depth: usize,
    pub start: SystemTime,
}

impl<'a> Part<'a> {
    /// All of a profile, with a start time that assumes that the recording has just ended.
    pub fn whole(profile: &'a view::Profile) -> Self {
        let start = SystemTime::now().checked_sub(profile.duration).unwrap_or(UNIX_EPOCH);
        Self {
            samples: &profile.samples,
            wanted: &|_| true,
            own_key: &str::to_owned,
            max_depth: usize::MAX,
            start,
        }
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
        Unit::Unknown | Unit::Other { .. } => (None, 1),
        Unit::Processor(period) => (Some("cpu"), period.as_nanos() as u64),
        Unit::Wall(period) => (Some("wall"), period.as_nanos() as u64),
    };
    let counted = if let Unit::Other { kind, unit } = &profile.unit {
        (&**kind, &**unit)
    } else {
        ("samples", "count")
    };
    let types = [counted].into_iter().chain(kind.map(|kind| (kind, "nanoseconds")));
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
            labels: tables.strings.labels(&sample.labels, part),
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
        default_sample_type: 0,
    };
    message.encode_to_vec()
}
