//! What the tasks with one vtable are: a plan if there are types, and otherwise the best name to be had.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::names;
use super::plan::{PlanId, Plans, Role};
use super::shapes::FrameId;
use super::spots::{self, Spot};
use crate::cfi::x86;
use crate::fibers::rust;
use crate::symbols::types::Function;
use crate::symbols::{Frame, Symbols};
use crate::target::module_file::ModuleFile;

/// How many functions are searched for a name.
const MAX_FUNCTIONS: usize = 200;

/// A module's symbols, and its [`Elf::own_pointers`](crate::elf::Elf::own_pointers).
pub(super) type LazySymbols = OnceCell<(Symbols, HashMap<u64, u64>)>;

#[derive(Clone)]
pub(super) struct Kind {
    /// Stands for a task whose future cannot be read.
    pub frame: FrameId,
    /// Where the future is in the task, until it has finished.
    pub future: Option<Spot<PlanId>>,
}

impl Kind {
    /// `poll` is the first function of the vtable.
    pub fn of(plans: &mut Plans, symbols: &LazySymbols, file: &ModuleFile, module: &str, poll: u64) -> Self {
        let function = plans.types.calls_at(poll).into_iter().next();
        let future = function.as_ref().and_then(|function| {
            let name = format!("Cell{}", function.name.strip_prefix("poll")?);
            let cell = function
                .parameters
                .first()
                .and_then(|_| plans.types.type_named(function.id, "tokio::runtime::task::core", &name))?;
            let future = spots::first(&plans.types, cell.id, &["stage", "Running", "__0"], |_| true)?;
            Some(future.map(|of_type| plans.compile(of_type.id, Role::Awaited)))
        });
        let from_dwarf =
            function.and_then(|function| name_in_dwarf(plans, &function)).map(|name| (name, false));
        let (function, guessed) = from_dwarf.or_else(|| name_in_symbols(symbols, file, poll)).unzip();
        let frame = Frame {
            function,
            module: Some(module.into()),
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

/// With whether it is a guess.
///
/// The older mangling has no generic arguments, but for those of the functions that drop a value. Such a function
/// serves all types that are dropped alike, so its name is certain only if the future's own code is called too.
fn name_in_symbols(symbols: &LazySymbols, file: &ModuleFile, poll: u64) -> Option<(Arc<str>, bool)> {
    let (symbols, pointers) = symbols
        .get_or_init(|| (Symbols::new(file.elf.clone(), &file.root, &file.path), file.elf.own_pointers()));
    let name_at = |address: u64| symbols.function_at(address).map(|(_, name)| name);
    let named = |future: &str, is_guess: bool| Some((names::of_symbol(future).into(), is_guess));
    if let Some(future) = names::future_in(&name_at(poll)?) {
        return named(future, false);
    }
    let (mut queue, mut seen) = (VecDeque::from([poll]), HashSet::<u64>::default());
    let (mut dropped, mut called) = (Vec::<String>::new(), Vec::<Arc<str>>::new());
    while let Some(function) = queue.pop_front().filter(|_| seen.len() < MAX_FUNCTIONS) {
        let Some(name) = name_at(function).filter(|_| seen.insert(function)) else { continue };
        let stage = ["core::Stage<", "core::Cell<"].into_iter().find_map(|part| name.find(part));
        let frame = Frame { function: Some(name.clone()), ..Frame::default() };
        match stage.and_then(|start| names::future_in(&name[start..])) {
            Some(future) => dropped.push(future.into()),
            None if is_plumbing(&name) => queue.extend(callees(file, pointers, function)),
            None if name.ends_with("{{closure}}")
                && !rust::is_in_crate(&frame, &["std", "core", "tokio"]) =>
            {
                called.push(name)
            }
            None => {}
        }
    }
    match dropped.iter().find(|future| called.iter().any(|name| **name == ***future)) {
        Some(future) => named(future, false),
        None => named(dropped.first().map(String::as_str).or(called.first().map(|name| &**name))?, true),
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
        let address = it.is_ip_rel_memory_operand().then(|| it.ip_rel_memory_address());
        x86::target(&it).or_else(|| address.map(|slot| pointers.get(&slot).copied().unwrap_or(slot)))
    });
    targets
        .filter(|&target| !range.contains(&target) && file.table.function_start(target) == Some(target))
        .collect()
}
