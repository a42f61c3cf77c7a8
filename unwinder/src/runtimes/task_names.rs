//! Names the kind of task that a sample is in.

use std::sync::Arc;

use foldhash::HashMap;

use super::namer::Namer;
use super::owner::owner;
use crate::fibers::rust;
use crate::fibers::rust_file::RustFile;
use crate::fibers::sampling::TaskKind;
use crate::fibers::trace::Trace;
use crate::model::{Owner, Site};
use crate::symbols::{Frame, Stack};
use crate::target::modules::Modules;
use crate::walk::{self, End};

/// Starts the label of an async function that is known only by its source location.
pub(crate) const NAMELESS_ASYNC: &str = "{async ";
/// Crates whose futures wrap a task's own future, and so do not tell tasks apart.
const WRAPPERS: [&str; 3] = ["tracing", "tracing_futures", "tokio_metrics"];

/// The async functions that have been looked for, by the identity of their file.
#[derive(Default)]
pub(crate) struct TaskNames(HashMap<u64, AsyncFunctions>);

struct AsyncFunctions {
    file: RustFile,
    by_start: HashMap<u64, Option<Site>>,
}

/// What to call the tasks that were created at one place.
pub(crate) fn created_at(file: &str, line: u32) -> Arc<str> {
    format!("created at {}:{line}", short_path(file)).into()
}

/// The path from the folder above `src`, or else from the file's own folder.
pub(crate) fn short_path(file: &str) -> &str {
    let folder_end = file.rfind("/src/").or_else(|| file.rfind('/')).unwrap_or(0);
    &file[file[..folder_end].rfind('/').map_or(0, |slash| slash + 1)..]
}

impl TaskNames {
    /// The name of a sample's kind of task. `None` for a fiber that runs only its library's code, such as a scheduler.
    ///
    /// The nameless frames of async functions in `stack` get their source locations as names.
    pub fn name(
        &mut self,
        namer: &mut Namer,
        modules: &Modules,
        stack: &mut Stack,
        kind: &TaskKind,
    ) -> Option<Arc<str>> {
        match *kind {
            TaskKind::Named(ref name, _) => Some(name.clone()),
            TaskKind::CreatedAt(address) => {
                let call = walk::Frame { address, sp: 0, after_call: true, boundary: false, guessed: false };
                let named = namer.name(modules, &Trace::new(&[call], End::Root));
                let creator = named.frames.first()?;
                Some(created_at(creator.file.as_deref()?, creator.line?))
            }
            TaskKind::Fiber(_) => {
                let entry = frames_of(kind, stack).iter().rfind(|frame| is_programs(frame))?;
                Some(entry.function.clone().unwrap_or_else(|| by_address(entry)))
            }
            TaskKind::OtherFuture(name) => {
                self.name_async_functions(modules, stack);
                Some(name.into())
            }
            TaskKind::Future(_) => {
                self.name_async_functions(modules, stack);
                let frames = frames_of(kind, stack);
                frames
                    .iter()
                    .rev()
                    .find_map(|frame| self.future_in(modules, frame))
                    .or(frames.last().map(by_address))
            }
        }
    }

    /// The name of the program's future whose code `frame` is.
    fn future_in(&mut self, modules: &Modules, frame: &Frame) -> Option<Arc<str>> {
        let function = frame.function.as_deref()?;
        if function.starts_with(NAMELESS_ASYNC) {
            return Some(function.into());
        }
        if is_programs(frame) && function.contains("::") && !rust::is_in_crate(frame, &WRAPPERS) {
            return Some(rust::coroutine_name(function).into());
        }
        // With symbols alone, the future may have been inlined into the runtime. With line tables alone, its name is bare.
        let is_hidden = frame.file.is_none() || function.starts_with("{async_");
        self.async_function(modules, frame).filter(|_| is_hidden)
    }

    fn name_async_functions(&mut self, modules: &Modules, stack: &mut Stack) {
        for frame in stack.frames.iter_mut().filter(|frame| frame.function.is_none()) {
            frame.function = self.async_function(modules, frame);
        }
    }

    /// `{async FILE:LINE}`, if the machine code of `frame` resumes an async function.
    fn async_function(&mut self, modules: &Modules, frame: &Frame) -> Option<Arc<str>> {
        let (image, start) = (modules.at(frame.address)?.image.as_ref()?, frame.function_start?);
        let read = || AsyncFunctions { file: RustFile::new(image.elf.clone()), by_start: HashMap::default() };
        let AsyncFunctions { file, by_start } = self.0.entry(image.identity).or_insert_with(read);
        let search =
            || file.async_function(image.table.function_range(start).filter(|_| rust::may_be_rust(image))?);
        let site = by_start.entry(start).or_insert_with(search).as_ref()?;
        Some(format!("{NAMELESS_ASYNC}{}:{}}}", short_path(&site.file), site.line).into())
    }

    /// Lets go of all files, which a long recording of many processes would otherwise keep.
    pub fn forget(&mut self) {
        self.0.clear();
    }
}

/// The frames of `stack` that are a task's, or all if the kind does not say.
pub(crate) fn frames_of<'a>(kind: &TaskKind, Stack { frames, .. }: &'a Stack) -> &'a [Frame] {
    let (TaskKind::Future(count) | TaskKind::Fiber(count) | TaskKind::Named(_, count)) = *kind else {
        return frames;
    };
    let mut ends = (1..).zip(frames).filter(|(_, frame)| !frame.inlined);
    &frames[..ends.nth(count.saturating_sub(1)).map_or(frames.len(), |(end, _)| end)]
}

fn is_programs(frame: &Frame) -> bool {
    matches!(owner(frame), Owner::User | Owner::Dependency)
}

fn by_address(frame: &Frame) -> Arc<str> {
    format!("{}+{:#x}", frame.module.as_deref().unwrap_or_default(), frame.function_start.unwrap_or(0)).into()
}
