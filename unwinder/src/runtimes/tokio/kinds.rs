//! What the tasks with one vtable are: a plan if there are types, and otherwise the best name to be had.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::compile::Plans;
use super::fields::{self, Field};
use super::names;
use super::plan::{PlanId, Role};
use super::shapes::FrameId;
use super::tasks::Module;
use crate::fibers::rust;
use crate::symbols::types::Function;
use crate::symbols::{Frame, Symbols};
use crate::target::module_file::ModuleFile;
use crate::x86;

/// How many functions are searched for a name.
const MAX_FUNCTIONS: usize = 200;

pub(super) type LazySymbols = OnceCell<SymbolNames>;

/// Names tasks by a module's symbols.
pub(super) struct SymbolNames {
    symbols: Symbols,
    /// See [`Elf::own_pointers`](crate::elf::Elf::own_pointers).
    pointers: HashMap<u64, u64>,
    /// The futures whose drop functions serve the tasks of other futures too.
    shared_drops: OnceCell<HashSet<String>>,
}

/// What the symbols say of the functions that one vtable leads to.
enum Clues {
    Sure(String),
    /// The future of the first drop function, and the program's closures that are called.
    Unsure {
        dropped: Option<String>,
        called: Vec<Arc<str>>,
    },
}

#[derive(Clone)]
pub(super) struct Kind {
    /// Stands for a task whose future cannot be read.
    pub frame: FrameId,
    /// Where the future is in the task, until it has finished.
    pub future: Option<Field<PlanId>>,
}

impl Kind {
    /// `poll` is the first function of the vtable.
    pub fn of(plans: &mut Plans, symbols: &LazySymbols, module: &Module, poll: u64) -> Self {
        let function = plans.types.calls_at(poll).into_iter().next();
        let future = function.as_ref().and_then(|function| {
            let name = format!("Cell{}", function.name.strip_prefix("poll")?);
            let cell = function
                .parameters
                .first()
                .and_then(|_| plans.types.type_named(function.id, "tokio::runtime::task::core", &name))?;
            let future = fields::first(&plans.types, cell.id, &["stage", "Running", "__0"], |_| true)?;
            Some(future.map(|of_type| plans.compile(of_type.id, Role::Awaited)))
        });
        let from_dwarf =
            function.and_then(|function| name_in_dwarf(plans, &function)).map(|name| (name, false));
        let from_symbols = || symbols.get_or_init(|| SymbolNames::new(&module.image)).name(module, poll);
        let (function, guessed) = from_dwarf.or_else(from_symbols).unzip();
        let frame = Frame {
            function,
            module: Some(module.name.as_str().into()),
            module_address: Some(poll),
            function_start: Some(poll),
            guessed: guessed == Some(true),
            ..Frame::default()
        };
        Self { frame: plans.shapes.frame(frame), future }
    }
}

fn name_in_dwarf(plans: &Plans, poll: &Function) -> Option<Arc<str>> {
    let future = names::future_in(&poll.name)?;
    let (path, name) = future.split('<').next()?.rsplit_once("::")?;
    names::of_coroutine(&plans.types, poll.id, path, name).or_else(|| Some(future.into()))
}

impl SymbolNames {
    fn new(file: &ModuleFile) -> Self {
        let symbols = Symbols::new(file.elf.clone(), &file.root, &file.path);
        Self { symbols, pointers: file.elf.own_pointers(), shared_drops: OnceCell::new() }
    }

    /// With whether it is a guess.
    ///
    /// The older mangling has no generic arguments, but for those of the functions that drop a value. Such a function
    /// serves all types that are dropped alike, so its name is certain only if the future's own code is called too.
    fn name(&self, module: &Module, poll: u64) -> Option<(Arc<str>, bool)> {
        let (future, is_guess) = match self.clues(&module.image, poll)? {
            Clues::Sure(future) => (future, false),
            Clues::Unsure { dropped: Some(future), .. } if !self.shared_drops(module).contains(&future) => {
                (future, true)
            }
            Clues::Unsure { called, .. } => (called.first()?.to_string(), true),
        };
        Some((names::of_symbol(&future).into(), is_guess))
    }

    fn shared_drops(&self, module: &Module) -> &HashSet<String> {
        /// One future has a vtable for each of tokio's schedulers.
        const SCHEDULERS: usize = 2;
        self.shared_drops.get_or_init(|| {
            let mut shared: HashSet<String> = HashSet::default();
            let mut uses: HashMap<String, usize> = HashMap::default();
            for vtable in module.vtables.in_file.values() {
                match self.clues(&module.image, vtable.poll) {
                    Some(Clues::Sure(future)) => _ = shared.insert(future),
                    Some(Clues::Unsure { dropped: Some(future), .. }) => {
                        *uses.entry(future).or_default() += 1
                    }
                    _ => {}
                }
            }
            shared
                .extend(uses.into_iter().filter(|&(_, count)| count > SCHEDULERS).map(|(future, _)| future));
            shared
        })
    }

    fn clues(&self, file: &ModuleFile, poll: u64) -> Option<Clues> {
        let name_at = |address: u64| self.symbols.function_at(address).map(|(_, name)| name);
        if let Some(future) = names::future_in(&name_at(poll)?) {
            return Some(Clues::Sure(future.into()));
        }
        let (mut queue, mut seen) = (VecDeque::from([poll]), HashSet::<u64>::default());
        let (mut dropped, mut called) = (Vec::<String>::new(), Vec::<Arc<str>>::new());
        while let Some(function) = queue.pop_front().filter(|_| seen.len() < MAX_FUNCTIONS) {
            let Some(name) = name_at(function).filter(|_| seen.insert(function)) else { continue };
            let stage = ["core::Stage<", "core::Cell<"].into_iter().find_map(|part| name.find(part));
            let frame = Frame { function: Some(name.clone()), ..Frame::default() };
            match stage.and_then(|start| names::future_in(&name[start..])) {
                Some(future) => dropped.push(future.into()),
                None if is_plumbing(&name) => queue.extend(callees(file, &self.pointers, function)),
                None if name.ends_with("{{closure}}")
                    && !rust::is_in_crate(&frame, &["std", "core", "tokio"]) =>
                {
                    called.push(name)
                }
                None => {}
            }
        }
        Some(match dropped.iter().find(|future| called.iter().any(|name| **name == ***future)) {
            Some(future) => Clues::Sure(future.clone()),
            None => Clues::Unsure { dropped: dropped.into_iter().next(), called },
        })
    }
}

/// Whether this may be one of the functions between a vtable and the future.
fn is_plumbing(name: &str) -> bool {
    const PARTS: [&str; 8] = [
        "task::raw::",
        "task::harness::",
        "task::core::",
        "catch_unwind",
        "panicking::try",
        "__rust_try",
        "AssertUnwindSafe<F>",
        "core::pin::Pin<P>",
    ];
    PARTS.iter().any(|part| name.contains(part))
}

/// The functions that this one calls, jumps to or takes the address of.
fn callees(file: &ModuleFile, pointers: &HashMap<u64, u64>, function: u64) -> Vec<u64> {
    let Some(range) = file.table.function_range(function) else { return Vec::new() };
    let targets = x86::instructions_in(&file.elf, function..range.end).filter_map(|it| {
        x86::target(&it).or_else(|| x86::slot(&it).map(|slot| pointers.get(&slot).copied().unwrap_or(slot)))
    });
    targets
        .filter(|&target| !range.contains(&target) && file.table.function_start(target) == Some(target))
        .collect()
}
