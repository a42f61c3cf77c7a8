//! Recognises the calls by which a poll enters and leaves a span of the `tracing` crate.
//!
//! Each goes through the subscriber's vtable, with a pointer to the span's id. The span keeps its `Metadata` after that id.

use std::sync::Arc;

use foldhash::HashMap;

use crate::emulate::{Sandbox, Trial};
use crate::fibers::rust;
use crate::model::Site;
use crate::walk::Memory;

/// A span's name, and the place of the macro that made it.
pub(super) type Span = (Arc<str>, Arc<Site>);

/// What is at each address that may be a span's `Metadata`.
#[derive(Clone, Default)]
pub(super) struct Spans(HashMap<u64, Option<Span>>);

impl Spans {
    /// The address of a span's id, and the span, if the function that `trial` has just entered is given one.
    pub fn passed(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial) -> Option<(u64, Span)> {
        let id = trial.argument(1).filter(|&address| !trial.is_own(address) && address >= 1 << 16)?;
        let metadata = sandbox.memory.read_word(id.wrapping_add(8))?;
        // tokio has spans of its own, around each task and resource.
        let is_programs =
            |(_, site): &Span| rust::crate_file(&site.file).is_none_or(|(name, _)| name != "tokio");
        let span = self.0.entry(metadata).or_insert_with(|| read(sandbox, metadata).filter(is_programs));
        let span = span.clone()?;
        // A jump through a table within a function may find the id in the register by chance.
        let image = sandbox.modules.at(trial.pc())?.image.as_ref()?;
        let address = trial.pc().wrapping_sub(image.bias);
        (image.table.function_start(address) == Some(address)).then_some((id, span))
    }
}

/// Reads a `Metadata`, in the order that current compilers give its fields.
fn read(sandbox: &mut Sandbox<'_>, metadata: u64) -> Option<Span> {
    let [_level @ 0..5, line, name, name_len, .., file, file_len] =
        sandbox.memory.read_words::<14>(metadata)?
    else {
        return None;
    };
    let file = rust::text(sandbox.memory, file, file_len)
        .filter(|file| file.ends_with(".rs") && line as u32 == 1)?;
    let name = rust::text(sandbox.memory, name, name_len)?;
    Some((name.into(), Site { file: file.into(), line: (line >> 32) as u32, column: 0 }.into()))
}
