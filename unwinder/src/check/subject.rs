//! A module under check: its names, and the problems that have been found in it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use iced_x86::Instruction;

use super::extensions::Extensions;
use super::late::is_compilers_fault;
use super::problem::{Problem, Words};
use super::{Fault, Line, Options, Report};
use crate::runtimes;
use crate::symbols::Symbols;
use crate::target::modules::Image;
use crate::x86::{self, Flow};

/// The functions that the toolchain links into every program, with no CFI.
const START_UP_STUBS: [&str; 13] = [
    "_init",
    "_fini",
    "_start",
    "_start_c",
    "_dlstart",
    "_dl_start_user",
    "frame_dummy",
    "register_tm_clones",
    "deregister_tm_clones",
    "__do_global_dtors_aux",
    "__do_global_ctors_aux",
    "__do_init",
    "__do_fini",
];

/// Instructions shown before and after a fault.
const CONTEXT: (usize, usize) = (4, 2);

/// Problems and their addresses, keyed by the function's start and by [`Problem::saved_register`].
type Problems = BTreeMap<(u64, Option<u8>), Vec<(u64, Problem, Seen)>>;

pub(super) struct Subject {
    pub name: Arc<str>,
    pub path: PathBuf,
    pub symbols: Symbols,
    extensions: Extensions,
    problems: Problems,
    compiler_problems: Problems,
}

/// Where a problem was seen, which says how precisely its address locates the mistake.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Seen {
    /// Where the rules first go wrong: the instruction that ran just before had a right rule.
    AtOnset,
    AtInstruction,
    /// Only in a caller's frame, at a return address. The mistake may be anywhere before that call.
    AsCaller,
}

pub(super) struct Function {
    pub range: Range<u64>,
    pub name: Arc<str>,
    pub has_symbol: bool,
}

impl Function {
    pub fn is_start_up_stub(&self) -> bool {
        START_UP_STUBS.contains(&&*self.name)
    }

    /// Whether the function's language has callee-saved registers. If not, a register with no rule may change without fault.
    pub fn preserves_registers(&self) -> bool {
        runtimes::preserves_registers(&self.name)
    }
}

impl Subject {
    pub fn new(name: Arc<str>, image: &Image, path: &Path) -> Self {
        Self {
            name,
            path: path.into(),
            symbols: Symbols::new(image.elf.clone(), Path::new("/"), path),
            extensions: Extensions::default(),
            problems: Problems::new(),
            compiler_problems: Problems::new(),
        }
    }

    /// The function that contains `address`, according to the symbol table or else the FDE.
    pub fn function(&self, image: &Image, address: u64) -> Function {
        if let Some((range, name)) = self.symbols.function_at(address) {
            return Function { range, name, has_symbol: true };
        }
        let start = image.table.function_start(address).unwrap_or(address);
        Function {
            range: start..address.saturating_add(64),
            name: format!("{}+{start:#x}", self.name).into(),
            has_symbol: false,
        }
    }

    /// An instruction of `function`, for a listing. A call, or a jump to another function, names its target.
    pub fn line(&self, image: &Image, function: &Range<u64>, instruction: &Instruction) -> Line {
        let (flow, mut text) = (Flow::of(instruction), x86::text(instruction));
        let name = match x86::target(instruction) {
            Some(target) if function.contains(&target) && target != function.start => None,
            Some(target) => match image.table.stub(target) {
                Some(stub) => stub.slot.and_then(|slot| self.symbols.stub_name(slot)),
                None => self
                    .symbols
                    .function_at(target)
                    .filter(|(range, _)| range.start == target)
                    .map(|(_, name)| name),
            },
            None => {
                let slot = x86::slot(instruction).filter(|_| flow.is_call() || flow.is_jump());
                let name = slot.and_then(|slot| self.symbols.stub_name(slot));
                name.map(|name| format!("[{}@got]", name.trim_end_matches("@plt")).into())
            }
        };
        if let Some((name, mnemonic)) = name.zip(text.split(' ').next()) {
            text = format!("{mnemonic} {name}");
        }
        Line { offset: instruction.ip().wrapping_sub(function.start), text }
    }

    /// Records a problem. One mistake makes many rules wrong, so a function gets a second problem of the same
    /// kind only if the second is seen [`Seen::AtOnset`].
    pub fn note(&mut self, image: &Image, function: &Function, address: u64, problem: Problem, seen: Seen) {
        let is_compilers =
            is_compilers_fault(image, address, problem) || self.extensions.explain(image, address, problem);
        let problems = if is_compilers { &mut self.compiler_problems } else { &mut self.problems };
        let known = problems.entry((function.range.start, problem.saved_register())).or_default();
        known.retain(|&(.., how)| how != Seen::AsCaller || seen == Seen::AsCaller);
        let is_new = || known.iter().all(|&(at, other, _)| at != address && other != problem);
        if known.is_empty() || (seen == Seen::AtOnset && is_new()) {
            known.push((address, problem, seen));
        }
    }

    pub fn add_faults(&self, image: &Image, options: &Options<'_>, report: &mut Report) {
        report.faults.extend(self.describe(&self.problems, image, options));
        report.compiler_faults.extend(self.describe(&self.compiler_problems, image, options));
    }

    fn describe(&self, problems: &Problems, image: &Image, options: &Options<'_>) -> Vec<Fault> {
        let mut faults: Vec<Fault> = Vec::new();
        let mut last: Option<(u64, Option<u8>, u64)> = None;
        let all = problems.iter().flat_map(|(key, known)| known.iter().map(move |one| (key, one)));
        for (&(start, register), &(address, problem, _)) in all {
            // Report each cause once: skip a register's problem if the function has a wrong CFA or return address, or if the
            // last one reported is at the same address. One missing directive can make several rules wrong.
            let same_cause = |(other, first, at): (u64, Option<u8>, u64)| {
                other == start && register.is_some() && (first.is_none() || at == address)
            };
            let function = self.function(image, address);
            if last.is_some_and(same_cause) || !options.wants(&function.name) {
                continue;
            }
            last = Some((start, register, address));
            let instructions = x86::decode_range(&image.elf, function.range.clone());
            let at = instructions.partition_point(|instruction| instruction.next_ip() <= address);
            let around = instructions.iter().take(at + 1 + CONTEXT.1).skip(at.saturating_sub(CONTEXT.0));
            let address = instructions.get(at).map_or(address, |instruction| instruction.ip());
            let source = self.symbols.find(address).swap_remove(0);
            let Words { message, cfi, truth, help } = problem.words();
            let listing = around.map(|it| self.line(image, &function.range, it)).collect();
            faults.push(Fault {
                function: function.name,
                offset: address.saturating_sub(function.range.start),
                module: self.name.clone(),
                module_path: self.path.clone(),
                address,
                file: source.file,
                line: source.line,
                message,
                cfi,
                truth,
                help,
                listing,
            });
        }
        faults
    }
}
