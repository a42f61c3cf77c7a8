//! The spans of the `tracing` crate: the calls by which a poll enters and leaves one, and the values of its fields.
//!
//! Each such call goes through the subscriber's vtable, with a pointer to the span's id. The span keeps its `Metadata`
//! after that id. Only the subscriber has the values, which tracing-subscriber's `fmt` layer keeps as text.

use std::sync::Arc;

use foldhash::HashMap;

use crate::emulate::{Access, AccessKind, Event, Sandbox, Trial};
use crate::fibers::rust;
use crate::model::Site;
use crate::symbols::Frame;
use crate::target::memory::Cache;
use crate::walk::Memory;

/// The most fields that a span can have.
const MAX_FIELDS: u64 = 64;

/// What all the spans that one macro makes have in common.
#[derive(Debug)]
pub(crate) struct Span {
    metadata: u64,
    name: String,
    pub(super) site: Arc<Site>,
    fields: Vec<Arc<str>>,
}

/// One span, as a poll enters it.
#[derive(Clone, Debug)]
pub(crate) struct Entered {
    pub(super) span: Arc<Span>,
    /// The address of the span's id.
    pub(super) id: u64,
    /// The subscriber's `clone_span`, and the subscriber.
    clone: Option<(u64, u64)>,
}

/// What is at each address that may be a span's `Metadata`.
#[derive(Clone, Default)]
pub(crate) struct Spans(HashMap<u64, Option<Arc<Span>>>);

impl Spans {
    /// The span whose `Metadata` is at this address, unless it is one of tokio's own, around each task and resource.
    pub fn at(&mut self, memory: &mut Cache, metadata: u64) -> Option<Arc<Span>> {
        let is_programs =
            |span: &Span| rust::crate_file(&span.site.file).is_none_or(|(name, _)| name != "tokio");
        let read = || Span::read(memory, metadata).filter(is_programs).map(Arc::new);
        self.0.entry(metadata).or_insert_with(read).clone()
    }

    /// The span that the function which `trial` has just entered is given, if there is one.
    pub(super) fn passed(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial) -> Option<Entered> {
        let id = trial.argument(1).filter(|&address| !trial.is_own(address) && address >= 1 << 16)?;
        let metadata = sandbox.memory.read_word(id.wrapping_add(8))?;
        let span = self.at(sandbox.memory, metadata)?;
        // A jump through a table within a function may find the id in the register by chance.
        let image = sandbox.modules.at(trial.pc())?.image.as_ref()?;
        let address = trial.pc().wrapping_sub(image.bias);
        image.table.function_start(address).filter(|&start| start == address)?;
        // The span has the subscriber's vtable shortly before its id, and that has `exit` and `clone_span` after `enter`.
        let clone =
            sandbox.memory.read_words::<3>(id.wrapping_sub(24)).into_iter().flatten().find_map(|vtable| {
                let methods = sandbox.memory.read_words::<16>(vtable)?;
                Some(methods.windows(3).find(|three| three[0] == trial.pc())?[2])
            });
        Some(Entered { span, id, clone: clone.zip(trial.argument(0)) })
    }
}

impl Entered {
    /// The span's fields with their values. `start` is any trial on the same target.
    ///
    /// Cloning a span makes a `Registry` count a reference to its record of the span. That record has the `Metadata`, a filter
    /// and a parent, then the count, and then a lock around a map of what each layer keeps.
    pub(super) fn fields(
        &self,
        sandbox: &mut Sandbox<'_>,
        start: &Trial,
    ) -> Option<Vec<(Arc<str>, Arc<str>)>> {
        const MAX_STEPS: usize = 2000;
        const METADATA_BEFORE: u64 = 24;
        /// The map follows parking_lot's lock or std's.
        const MAP_AFTER: [u64; 2] = [16, 24];
        let ((function, subscriber), mut trial) =
            (self.clone.filter(|_| !self.span.fields.is_empty())?, start.clone());
        trial.call(function, &[subscriber, self.id]);
        trial.steps_left = MAX_STEPS;
        let count = loop {
            if let Event::Access(Access { address, size: 8, kind: AccessKind::Atomic, compares: false }) =
                trial.advance(sandbox).ok()?
                && sandbox.memory.read_word(address.wrapping_sub(METADATA_BEFORE)) == Some(self.span.metadata)
            {
                break address;
            }
        };
        let texts =
            MAP_AFTER.into_iter().find_map(|offset| texts_in(sandbox.memory, count.wrapping_add(offset)))?;
        texts.iter().map(|text| self.span.parse(text)).max_by_key(Vec::len)
    }
}

impl Span {
    /// Reads a `Metadata`, in the order that current compilers give its fields.
    fn read(memory: &mut Cache, metadata: u64) -> Option<Self> {
        let [_level @ 0..5, line, name, name_len, _, _, fields, count, .., file, file_len] =
            memory.read_words::<14>(metadata)?
        else {
            return None;
        };
        let file =
            rust::text(memory, file, file_len).filter(|file| file.ends_with(".rs") && line as u32 == 1)?;
        let name = rust::text(memory, name, name_len)?;
        let field = |index: u64| {
            let [start, len] = memory.read_words(fields.wrapping_add(16 * index))?;
            rust::text(memory, start, len).map(Arc::from)
        };
        let fields = (0..count.min(MAX_FIELDS)).map_while(field).collect();
        let site = Site { file: file.into(), line: (line >> 32) as u32, column: 0 }.into();
        Some(Self { metadata, name, site, fields })
    }

    pub fn frame(&self) -> Frame {
        let function = Some(format!("{{span {}}}", self.name).into());
        Frame { function, file: Some(self.site.file.clone()), line: Some(self.site.line), ..Frame::default() }
    }

    /// Cuts `text` at the names of the fields. It is `a=1 b="x"`, `a: 1, b: "x"` or `{"a":1,"b":"x"}`, perhaps in colour.
    fn parse(&self, text: &str) -> Vec<(Arc<str>, Arc<str>)> {
        let text = without_colours(text);
        let text = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(&text);
        // For each field that was found: its name, and where that name and the value start.
        let mut found: Vec<(&Arc<str>, usize, usize)> = Vec::new();
        let (mut is_quoted, mut last) = (false, ' ');
        for (at, letter) in text.char_indices() {
            if !is_quoted && matches!(last, ' ' | ',') {
                let mut new = self.fields.iter().filter(|&name| found.iter().all(|known| known.0 != name));
                let field =
                    new.find_map(|name| Some((name, at, text.len() - after_name(&text[at..], name)?.len())));
                found.extend(field);
            }
            is_quoted ^= letter == '"' && last != '\\';
            last = if last == '\\' { '_' } else { letter };
        }
        let ends = found.iter().skip(1).map(|&(_, start, _)| start).chain([text.len()]);
        let label = |(&(name, _, start), end): (&(&Arc<str>, usize, usize), usize)| {
            let value = text.get(start..end).unwrap_or_default().trim_end_matches([' ', ',']);
            let unquoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            (name.clone(), unquoted.unwrap_or(value).into())
        };
        found.iter().zip(ends).map(label).collect()
    }
}

/// What follows, if `text` starts with `name` as a formatter writes it before a value.
fn after_name<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let name = name.trim_start_matches("r#");
    match text.strip_prefix('"') {
        Some(quoted) => quoted.strip_prefix(name)?.strip_prefix("\":"),
        None => ["=", ": "].into_iter().find_map(|sign| text.strip_prefix(name)?.strip_prefix(sign)),
    }
}

fn without_colours(text: &str) -> String {
    let mut parts = text.split("\x1b[");
    let first = parts.next().into_iter();
    first.chain(parts.map(|part| part.split_once('m').map_or(part, |(_, rest)| rest))).collect()
}

/// The `String`s that the values of a `HashMap<TypeId, Box<dyn Any>>` start with. `None` if no small map is at `map`.
fn texts_in(memory: &mut Cache, map: u64) -> Option<Vec<String>> {
    /// The buckets lie before the control bytes, the first of them last. Each ends with its box.
    const BUCKET: u64 = 32;
    let [control, mask @ (3 | 7 | 15)] = memory.read_words(map)? else { return None };
    let text = |index: u64| {
        memory.read_array(control.wrapping_add(index)).filter(|&[tag]| tag < 0x80)?;
        let value = memory.read_word(control.wrapping_sub(BUCKET * index + 16))?;
        let [capacity, start, len] = memory.read_words(value)?;
        rust::text(memory, start, len).filter(|_| len <= capacity)
    };
    Some((0..=mask).filter_map(text).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_formatters_text_gives_the_same_fields() {
        let site = Site { file: "app.rs".into(), line: 1, column: 0 }.into();
        let fields = ["id", "unset", "r#type", "user"].map(Arc::from).into();
        let span = Span { metadata: 0, name: String::new(), site, fields };
        for text in [
            r#"id=41 type="a user=b" user=Ada { age: 36 }"#,
            "\x1b[3mid\x1b[0m\x1b[2m=\x1b[0m41 \x1b[3mtype\x1b[0m=\"a user=b\" user=Ada { age: 36 }",
            r#"id: 41, type: "a user=b", user: Ada { age: 36 }"#,
            r#"{"id":41,"type":"a user=b","user":"Ada { age: 36 }"}"#,
        ] {
            let found =
                Vec::from_iter(span.parse(text).into_iter().map(|(name, value)| format!("{name}|{value}")));
            assert_eq!(found, ["id|41", "r#type|a user=b", "user|Ada { age: 36 }"], "{text}");
        }
        assert_eq!(span.parse("nothing of the kind"), []);
    }
}
