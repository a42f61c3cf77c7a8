//! Gives names to the frames of a target, from its symbols and from its runtimes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use foldhash::HashMap;

use super::languages;
use super::program::runtimes_in;
use crate::fibers::CodeAddress;
use crate::fibers::trace::{Call, Trace};
use crate::spare_memory;
use crate::symbols::{Frame, Stack, Symbols, debuginfod};
use crate::target::module_file::ModuleFile;
use crate::target::modules::{Image, Modules};

/// Loads each file's symbols when they are first needed, and looks each address up once.
pub(crate) struct Namer {
    /// The path at which we see the target's `/`.
    pub root: PathBuf,
    /// Whether to read debug information, for lines and inlined calls.
    pub reads_lines: bool,
    /// Each file's names, by the file's identity, so that processes share them.
    files: HashMap<u64, Names>,
    problems: BTreeSet<String>,
}

struct Names {
    file: Weak<ModuleFile>,
    symbols: Symbols,
    /// The frames looked up so far, by the address in the file, by whether it came from a return address, and by whether the
    /// file's rows had been derived, which say where more functions start.
    found: HashMap<(u64, bool, bool), Vec<Frame>>,
}

impl Names {
    fn is_spoilt(&self) -> bool {
        self.file.upgrade().is_none_or(|file| file.is_overwritten())
    }
}

/// Demangles a frame's name if it is in a runtime's own mangling.
pub(super) fn demangle(frame: &mut Frame) {
    let plain = frame
        .function
        .as_deref()
        .and_then(|symbol| languages().find_map(|language| language.demangle(symbol)));
    frame.function = plain.map(Arc::from).or(frame.function.take());
}

impl Namer {
    pub fn new(root: PathBuf) -> Self {
        Self { root, reads_lines: true, files: HashMap::default(), problems: BTreeSet::new() }
    }

    /// Frees the symbols of files that have been dropped, and all cached names if there are too many.
    pub fn forget_unused(&mut self) {
        // The limit on cached addresses. It is lower when lines are not read, as a name alone is quick to look up again.
        let most: usize = if self.reads_lines { 1 << 17 } else { 1 << 13 };
        self.files.retain(|_, names| names.file.strong_count() > 0);
        if self.files.values().map(|names| names.found.len()).sum::<usize>() > most {
            self.files.values_mut().for_each(|names| names.found = HashMap::default());
        }
    }

    /// Warnings that explain why some frames may have no names.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.problems.iter().cloned().chain(debuginfod::warnings()).chain(spare_memory::warning_about_names())
    }

    pub fn name(&mut self, modules: &Modules, trace: &Trace) -> Stack {
        self.problems.extend(modules.warning().map(String::from));
        let mut frames: Vec<Frame> = Vec::new();
        let mut interpreted = trace.interpreted.iter().flat_map(|all| all.iter()).peekable();
        for (index, &Call { address, after_call, boundary, guessed }) in trace.calls.iter().enumerate() {
            frames.extend(
                std::iter::from_fn(|| interpreted.next_if(|(before, _)| *before <= index))
                    .map(|(_, it)| it.clone()),
            );
            let instruction = address.wrapping_sub(after_call.into());
            let module = modules.at(instruction);
            let image = module.and_then(|module| Some((module, module.image.as_ref()?)));
            let generated = modules.perf_map.as_ref().filter(|_| image.is_none());
            let function = generated.and_then(|map| map.function_at(instruction));
            let unknown = [Frame { function, ..Frame::default() }];
            self.problems.extend(generated.and_then(|map| map.warning()));
            self.problems.extend(module.filter(|_| modules.is_live()).and_then(|module| module.warning()));
            let named = image.map_or(&unknown[..], |(module, image)| {
                self.look_up(&module.path, image, instruction, after_call)
            });
            frames.extend(named.iter().map(|frame| Frame {
                address,
                module: module.map(|module| module.name.clone()),
                mapping: module.map(|module| module.mapping.clone()),
                module_address: image.map(|(_, image)| address.wrapping_sub(image.bias)),
                boundary: boundary && !frame.inlined,
                guessed,
                is_interrupted: !after_call,
                ..frame.clone()
            }));
        }
        frames.extend(interpreted.map(|(_, frame)| frame.clone()));
        Stack { frames, end: trace.end }
    }

    fn look_up(&mut self, path: &Path, image: &Image, instruction: u64, after_call: bool) -> &[Frame] {
        let load = || {
            let symbols = Symbols::new(image.elf.clone(), &self.root, path);
            let symbols = if self.reads_lines { symbols } else { symbols.without_lines() };
            Names { file: Arc::downgrade(&image.file), symbols, found: HashMap::default() }
        };
        // If the cached file was overwritten or dropped, this file of the same identity replaces it.
        let is_stale = |names: &Names| names.file.as_ptr() != Arc::as_ptr(&image.file) && names.is_spoilt();
        if self.files.get(&image.identity).is_some_and(is_stale) {
            self.files.remove(&image.identity);
        }
        let Names { symbols, found, file } = self.files.entry(image.identity).or_insert_with(load);
        let address = instruction.wrapping_sub(image.bias);
        found.entry((address, after_call, image.table.already_derived().is_some())).or_insert_with(|| {
            let function = image.table.known_function(address);
            let function_start = function.as_ref().map(|function| function.start);
            let (at, from_elf) = (CodeAddress { address, is_in_call: after_call, function }, || symbols.find(address));
            let own = runtimes_in(image).iter().find_map(|runtime| runtime.own_names(&at, &from_elf));
            let mut frames = own.unwrap_or_else(from_elf);
            for frame in &mut frames {
                demangle(frame);
                frame.function_start = function_start;
            }
            if let [Frame { function: name @ None, .. }] = &mut frames[..] {
                *name = image.table.stub(address).and_then(|stub| symbols.stub_name(stub.slot?));
            }
            if file.upgrade().is_some_and(|file| file.is_overwritten()) || image.is_overwritten() || symbols.is_overwritten() {
                self.problems.insert(format!("{} or its debug file was written over before its names were read, so they are missing; replace it by `mv` or `install`", path.display()));
                return vec![Frame::default()];
            }
            frames
        })
    }
}
