//! Reads a profile in pprof's format: ours, Go's or another tool's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fiberscope_unwinder::view::{self, Labels, Step, Unit};
use prost::Message;

use super::messages::{Function, Label, Line, Location, Mapping, Profile};

const DAMAGED: &str = "it is a damaged pprof profile; record or copy it again";

/// Reads an uncompressed message. `None` if `bytes` are not one.
pub fn decode(bytes: &[u8]) -> Option<Result<view::Profile>> {
    let is_pprof =
        |it: &Profile| !it.sample_types.is_empty() && it.strings.first().is_some_and(String::is_empty);
    Profile::decode(bytes).ok().filter(is_pprof).map(|message| convert(&message))
}

fn convert(message: &Profile) -> Result<view::Profile> {
    let mut profile = view::Profile::default();
    let column;
    (column, profile.unit) = message.column_and_unit();
    profile.duration = Duration::from_nanos(message.duration_nanos);
    let functions = HashMap::from_iter(message.functions.iter().map(|function| (function.id, function)));
    let mappings: HashMap<u64, &Mapping> =
        message.mappings.iter().map(|mapping| (mapping.id, mapping)).collect();
    let add = |at: &Location| {
        (at.id, message.add_steps(&mut profile, at, mappings.get(&at.mapping).copied(), &functions))
    };
    let steps: HashMap<u64, Vec<usize>> = message.locations.iter().map(add).collect();
    for sample in &message.samples {
        let count = *sample.values.get(column).context(DAMAGED)?;
        ensure!(
            count.cast_signed() >= 0,
            "it has negative values, as a difference of two profiles does; give those two, one with --base"
        );
        let locations: Option<Vec<&[usize]>> =
            sample.locations.iter().rev().map(|id| Some(&steps.get(id)?[..])).collect();
        let stack = locations.context(DAMAGED)?.concat();
        if count > 0 {
            let stack = if stack.is_empty() {
                vec![profile.add_step(Step { name: "[unknown]", ..Step::default() })]
            } else {
                stack
            };
            profile.add_steps(stack, message.labels(&sample.labels), count);
        }
    }
    Ok(profile)
}

impl Profile {
    fn text(&self, index: u64) -> &str {
        self.strings.get(index as usize).map_or("", String::as_str)
    }

    /// Which of each sample's values to read, and what it stands for: the default, or the last as in pprof. Time that is a count
    /// of samples times the period is read as that count.
    fn column_and_unit(&self) -> (usize, Unit) {
        let default =
            self.sample_types.iter().position(|it| it.kind != 0 && it.kind == self.default_sample_type);
        let column = default.unwrap_or(self.sample_types.len() - 1);
        let (kind, unit) =
            (self.text(self.sample_types[column].kind), self.text(self.sample_types[column].unit));
        let is_multiple =
            |values: &[u64]| matches!(*values, [count, time] if count.saturating_mul(self.period) == time);
        let is_sampled = self.period > 0 && self.samples.iter().all(|sample| is_multiple(&sample.values));
        match (kind, unit) {
            ("cpu", "nanoseconds") if is_sampled => (0, Unit::Processor(Duration::from_nanos(self.period))),
            ("wall", "nanoseconds") if is_sampled => (0, Unit::Wall(Duration::from_nanos(self.period))),
            ("samples", "count") => (column, Unit::Unknown),
            _ => (column, Unit::other(kind, unit)),
        }
    }

    /// Adds the calls at `location` to `profile`, and returns their indices, outermost first.
    fn add_steps(
        &self,
        profile: &mut view::Profile,
        location: &Location,
        mapping: Option<&Mapping>,
        functions: &HashMap<u64, &Function>,
    ) -> Vec<usize> {
        let known = |index: u64| Some(self.text(index)).filter(|text| !text.is_empty());
        let module = mapping.map(|it| (self.text(it.file), known(it.build_id), it.start..it.end, it.offset));
        let nameless = match &module {
            Some((path, _, range, offset)) if !path.is_empty() => {
                let in_file = location.address.wrapping_sub(range.start).wrapping_add(*offset);
                format!("{}+{in_file:#x}", path.rsplit('/').next().unwrap_or_default())
            }
            _ => format!("{:#x}", location.address),
        };
        let no_line = [Line::default()];
        let lines = if location.lines.is_empty() { &no_line[..] } else { &location.lines };
        let add = |(index, line): (usize, &Line)| {
            let function = functions.get(&line.function);
            profile.add_step(Step {
                name: function.and_then(|it| known(it.name)).unwrap_or(&nameless),
                file: function.and_then(|it| known(it.file)),
                line: line.line.try_into().ok().filter(|&line| line > 0),
                inlined: index > 0,
                address: location.address,
                module: module.clone(),
            })
        };
        lines.iter().rev().enumerate().map(add).collect()
    }

    fn labels(&self, labels: &[Label]) -> Labels {
        let texts = labels.iter().filter(|label| label.text != 0);
        let mut own: Vec<(Arc<str>, Arc<str>)> =
            texts.map(|it| (self.text(it.key).into(), self.text(it.text).into())).collect();
        let mut take =
            |key: &str| own.iter().position(|(other, _)| &**other == key).map(|index| own.remove(index).1);
        let mut with_id =
            |id: &str, name: &str| Some((take(id)?.parse().ok()?, take(name).unwrap_or_default()));
        let (process, thread) = (with_id("pid", "process"), with_id("tid", "thread"));
        Labels { process, thread, fiber: take("fiber"), cgroup: take("cgroup"), task: take("task"), own }
    }
}
