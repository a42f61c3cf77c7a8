//! Gives names to the frames of a target.

use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashMap;

use super::modules::{Module, Modules};
use crate::symbols::{Frame, Stack, Symbols};
use crate::walk::{self, End};

/// A walk, less the stack pointers: equal for two stacks with the same calls.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Trace {
    calls: Vec<Call>,
    pub end: End,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Call {
    address: u64,
    after_call: bool,
    boundary: bool,
    guessed: bool,
}

impl Trace {
    pub fn new(frames: &[walk::Frame], end: End) -> Self {
        let mut trace = Self { calls: Vec::new(), end };
        trace.set(frames, end);
        trace
    }

    pub fn set(&mut self, frames: &[walk::Frame], end: End) {
        self.calls.clear();
        self.calls.extend(frames.iter().map(
            |&walk::Frame { address, after_call, boundary, guessed, .. }| Call {
                address,
                after_call,
                boundary,
                guessed,
            },
        ));
        self.end = end;
    }
}

/// Loads each module's symbols when they are first needed, and looks each address up once.
pub(crate) struct Namer {
    /// Where we see the target's `/`.
    pub root: PathBuf,
    /// By the module's address in our memory, which the `Arc` keeps from being used again.
    modules: HashMap<*const Module, Names>,
}

struct Names {
    module: Arc<Module>,
    symbols: Option<Symbols>,
    found: HashMap<(u64, bool), Vec<Frame>>,
}

impl Namer {
    pub fn new(root: PathBuf) -> Self {
        Self { root, modules: HashMap::default() }
    }

    pub fn name(&mut self, modules: &Modules, trace: &Trace) -> Stack {
        let mut frames: Vec<Frame> = Vec::new();
        for &Call { address, after_call, boundary, guessed } in &trace.calls {
            let instruction = address.wrapping_sub(after_call.into());
            let module = modules.at(instruction);
            let bias = module.and_then(|module| module.image.as_ref()).map(|image| image.bias);
            let module_address = bias.map(|bias| address.wrapping_sub(bias));
            let unknown = [Frame::default()];
            let named = module.map_or(&unknown[..], |module| self.names(module).at(instruction, after_call));
            frames.extend(named.iter().map(|frame| Frame {
                address,
                module_address,
                boundary: boundary && !frame.inlined,
                guessed,
                ..frame.clone()
            }));
        }
        Stack { frames, end: trace.end }
    }

    fn names(&mut self, module: &Arc<Module>) -> &mut Names {
        self.modules.entry(Arc::as_ptr(module)).or_insert_with(|| Names {
            module: module.clone(),
            symbols: module
                .image
                .as_ref()
                .map(|image| Symbols::new(image.elf.clone(), &self.root, &module.path)),
            found: HashMap::default(),
        })
    }
}

impl Names {
    fn at(&mut self, instruction: u64, after_call: bool) -> &[Frame] {
        self.found.entry((instruction, after_call)).or_insert_with(|| {
            let module = Some(self.module.name.clone());
            let (Some(image), Some(symbols)) = (&self.module.image, &self.symbols) else {
                return vec![Frame { module, ..Frame::default() }];
            };
            let address = instruction.wrapping_sub(image.bias);
            let function = image.table.function_range(address);
            let function_start = function.as_ref().map(|function| function.start);
            let place = |frame: Frame| Frame { module: module.clone(), function_start, ..frame };
            symbols.find_in(function, address, after_call).into_iter().map(place).collect()
        })
    }
}
