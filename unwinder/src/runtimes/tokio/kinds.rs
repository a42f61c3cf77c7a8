//! Describes the tasks that share a vtable: by a plan if there are DWARF types, and otherwise by the best name available.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::compile::Plans;
use super::fields::{self, Field};
use super::names;
use super::plan::{PlanId, Role};
use super::tasks::Module;
use crate::fibers::rust;
use crate::runtimes::shapes::FrameId;
use crate::symbols::types::Function;
use crate::symbols::{Frame, Symbols};
use crate::target::module_file::ModuleFile;
use crate::x86;

/// The most functions that are visited in search of a task's name.
const MAX_FUNCTIONS: usize = 200;

pub(super) type LazySymbols = OnceCell<SymbolNames>;

/// Names tasks by a module's symbols.
pub(super) struct SymbolNames {
    pub symbols: Symbols,
    /// The value of each relocated pointer in the file, by its address: [`Elf::own_pointers`](crate::elf::Elf::own_pointers).
    pointers: HashMap<u64, u64>,
    /// The futures whose drop functions are shared with other types of future, and so do not identify a task.
    shared_drops: OnceCell<HashSet<String>>,
}

/// What the symbols say of the functions that one vtable leads to.
enum Clues {
    Sure(String),
    /// The future is uncertain. `dropped` is the one named by the first drop function; `called` has the program's closures.
    Unsure {
        dropped: Option<String>,
        called: Vec<Arc<str>>,
    },
}

#[derive(Clone)]
pub(super) struct Kind {
    /// The frame to show for a task whose future cannot be read.
    pub frame: FrameId,
    /// Where the future is in an unfinished task, with the future's plan. `None` without types.
    pub future: Option<Field<PlanId>>,
}

impl Kind {
    /// Describes the tasks whose vtable starts with the function `poll`.
    pub fn of(plans: &mut Plans, symbols: &LazySymbols, module: &Module, poll: u64) -> Self {
        let function = plans.types.calls_at(poll).into_iter().next();
        let future = function.as_ref().filter(|it| !it.parameters.is_empty()).and_then(|function| {
            let name = format!("Cell{}", function.name.strip_prefix("poll")?);
            let cell = plans.types.type_named(function.id, "tokio::runtime::task::core", &name)?;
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
    pub fn new(file: &ModuleFile) -> Self {
        let symbols = Symbols::new(file.elf.clone(), &file.root, &file.path);
        Self { symbols, pointers: file.elf.own_pointers(), shared_drops: OnceCell::new() }
    }

    /// The name of the future that the vtable's function `poll` runs, and whether the name is a guess.
    ///
    /// Legacy mangling has generic arguments only in the names of drop functions. One drop function serves all types
    /// with the same drop code, so the future that it names is certain only if that future's own code is called too.
    fn name(&self, module: &Module, poll: u64) -> Option<(Arc<str>, bool)> {
        let (future, is_guess) = match self.clues(&module.image, poll)? {
            Clues::Sure(future) => (future, false),
            Clues::Unsure { dropped: Some(future), .. } if !self.shared_drops(module).contains(&future) => {
                (future, true)
            }
            Clues::Unsure { called, .. } => (called.first()?.to_string(), true),
        };
        Some((rust::coroutine_name(&future).into(), is_guess))
    }

    fn shared_drops(&self, module: &Module) -> &HashSet<String> {
        /// How many vtables one type of future can have: one for each of tokio's schedulers.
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
            uses.retain(|_, count| *count > SCHEDULERS);
            shared.extend(uses.into_keys());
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
            let is_programs = || !rust::is_in_crate(&frame, &["std", "core", "tokio"]);
            match stage.and_then(|start| names::future_in(&name[start..])) {
                Some(future) => dropped.push(future.into()),
                None if is_plumbing(&name) => queue.extend(callees(file, &self.pointers, function)),
                None if name.ends_with("{{closure}}") && is_programs() => called.push(name),
                None => {}
            }
        }
        Some(match dropped.iter().find(|future| called.iter().any(|name| **name == ***future)) {
            Some(future) => Clues::Sure(future.clone()),
            None => Clues::Unsure { dropped: dropped.into_iter().next(), called },
        })
    }
}

/// Whether the function called `name` may be on the call path from a task's vtable to its future.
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

/// The functions that `function` calls, jumps to or takes the address of.
fn callees(file: &ModuleFile, pointers: &HashMap<u64, u64>, function: u64) -> Vec<u64> {
    let Some(range) = file.table.function_range(function) else { return Vec::new() };
    let targets = x86::instructions_in(&file.elf, function..range.end).filter_map(|it| {
        x86::target(&it).or_else(|| x86::slot(&it).map(|slot| pointers.get(&slot).copied().unwrap_or(slot)))
    });
    targets
        .filter(|&target| !range.contains(&target) && file.table.function_start(target) == Some(target))
        .collect()
}
