//! The code of the program under check: its instructions, the functions asked for, and breakpoints.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use iced_x86::{Instruction, Mnemonic};

use crate::cfi::row::Rule;
use crate::check::problem::Problem;
use crate::check::reading::register_problems;
use crate::check::subject::{Seen, Subject};
use crate::check::suggest::{self, Undescribed};
use crate::check::{Options, Report, Unrun};
use crate::target::memory::Cache;
use crate::target::modules::{Module, Modules};
use crate::target::source::{Source, VDSO};
use crate::walk::{Tables, Walker};
use crate::x86::{self, Flow};

const INT3: u8 = 0xcc;
/// The loader calls this function whenever the list of modules changes.
const LOADER_HOOK: &str = "_dl_debug_state";

/// Why there is a breakpoint somewhere.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Entrance {
    Start,
    /// Inside a function, where a call returns, or where an exception or a jump table may lead.
    Middle,
    Loader,
}

struct Chosen {
    end: u64,
    module: Arc<Module>,
    /// The instructions that have run, as offsets from the function's start.
    ran: HashSet<u64>,
}

pub(super) struct TracedProgram<'a> {
    options: &'a Options<'a>,
    pub modules: Modules,
    pub walker: Walker,
    /// Each module's symbols and problems, keyed by its `Module`'s address. Holding the `Arc` keeps that from being reused.
    subjects: HashMap<usize, (Arc<Module>, Subject)>,
    instructions: HashMap<u64, Instruction>,
    /// The functions that `Options::only` matches, by start address. They move to `unloaded` when their module is unloaded.
    chosen: BTreeMap<u64, Chosen>,
    unloaded: Vec<(u64, Chosen)>,
    /// The breakpoints by address, each with the byte that its `int3` replaces.
    breakpoints: HashMap<u64, (Entrance, u8)>,
    memory: Option<File>,
    /// How many children share the program's memory. The breakpoints are removed while any child does.
    sharing_children: usize,
    /// The problems that static analysis finds in each function that has run, by the function's start.
    read_problems: HashMap<u64, Vec<(u64, Problem)>>,
}

impl<'a> TracedProgram<'a> {
    pub fn new(options: &'a Options<'a>) -> Self {
        Self {
            options,
            modules: Modules::default(),
            walker: Walker::default(),
            subjects: HashMap::default(),
            instructions: HashMap::default(),
            chosen: BTreeMap::new(),
            unloaded: Vec::new(),
            breakpoints: HashMap::default(),
            memory: None,
            sharing_children: 0,
            read_problems: HashMap::default(),
        }
    }

    pub fn after_exec(&mut self, pid: u32) {
        (self.memory, self.sharing_children) = (open_memory(pid), 0);
        self.set_modules(Modules::default());
        self.reload(pid);
    }

    pub fn reload(&mut self, tid: u32) {
        if let Ok(modules) = self.modules.reload(&Source::Live(tid))
            && !modules.same_as(&self.modules)
        {
            self.set_modules(modules);
        }
    }

    fn set_modules(&mut self, modules: Modules) {
        let old = std::mem::replace(&mut self.modules, modules);
        (self.walker, self.instructions, self.read_problems) = Default::default();
        let stays = |address: u64| {
            old.at(address).zip(self.modules.at(address)).is_some_and(|(old, new)| Arc::ptr_eq(old, new))
        };
        self.breakpoints.retain(|&address, _| stays(address));
        self.unloaded.extend(self.chosen.extract_if(.., |&start, _| !stays(start)));
        if self.options.only.is_some() {
            let is_new = |module: &&Arc<Module>| {
                !old.iter().any(|old| Arc::ptr_eq(old, module)) && module.path != Path::new(VDSO)
            };
            for module in self.modules.iter().filter(is_new).cloned().collect::<Vec<_>>() {
                self.choose_functions(&module);
            }
        }
    }

    fn choose_functions(&mut self, module: &Arc<Module>) {
        let (Some(image), options) = (&module.image, self.options) else { return };
        let Some(Subject { symbols, .. }) = self.subject(module) else { return };
        let named = symbols.functions().into_iter().filter_map(|range| symbols.function_at(range.start));
        let wanted: Vec<(Range<u64>, Arc<str>)> =
            named.filter(|(_, name)| options.wants(name) || **name == *LOADER_HOOK).collect();
        for (range, name) in wanted {
            let (start, end) = (range.start.wrapping_add(image.bias), range.end.wrapping_add(image.bias));
            let instructions = x86::decode_range(&image.elf, range);
            if *name == *LOADER_HOOK {
                self.add_breakpoint(start, Entrance::Loader);
                continue;
            }
            self.chosen.insert(start, Chosen { end, module: module.clone(), ran: HashSet::default() });
            // The cold part of a function is jumped to, with the frame already made.
            let entrance = if name.contains(".cold") { Entrance::Middle } else { Entrance::Start };
            self.add_breakpoint(start, entrance);
            for address in entrances(&instructions) {
                self.add_breakpoint(address.wrapping_add(image.bias), Entrance::Middle);
            }
        }
    }

    fn add_breakpoint(&mut self, address: u64, entrance: Entrance) {
        let mut original = [0];
        if self.modules.is_code(address)
            && !self.breakpoints.contains_key(&address)
            && self.memory.as_ref().is_some_and(|memory| memory.read_exact_at(&mut original, address).is_ok())
        {
            self.breakpoints.insert(address, (entrance, original[0]));
            self.set_breakpoint(address, true);
        }
    }

    pub fn breakpoint(&self, address: u64) -> Option<Entrance> {
        self.breakpoints.get(&address).map(|&(entrance, _)| entrance)
    }

    /// Inserts or removes the breakpoint at `address`, if one is registered there.
    pub fn set_breakpoint(&self, address: u64, on: bool) {
        if let Some(&(_, original)) = self.breakpoints.get(&address) {
            self.write(address, &[if on && self.sharing_children == 0 { INT3 } else { original }]);
        }
    }

    /// Removes the breakpoints from a forked child, which has a copy of them and no tracer.
    pub fn clear_breakpoints_of(&self, child: u32) {
        let Some(memory) = open_memory(child) else { return };
        for (&address, &(_, original)) in &self.breakpoints {
            let _ = memory.write_at(&[original], address);
        }
    }

    /// Records that a `vfork` child has begun or ceased to share the program's memory, and removes or restores the breakpoints.
    pub fn set_shared(&mut self, is_shared: bool) {
        self.sharing_children = self.sharing_children.saturating_add_signed(if is_shared { 1 } else { -1 });
        self.breakpoints.keys().for_each(|&address| self.set_breakpoint(address, true));
    }

    /// Notes a wrong rule for a saved register that static analysis finds at `pc`. A run can miss such a rule, since
    /// a wrong slot may hold the right value by chance, as zeroes often do.
    pub fn note_what_reading_finds(&mut self, pc: u64) -> Option<()> {
        let image = self.modules.at(pc)?.image.as_ref()?;
        let address = pc.wrapping_sub(image.bias);
        let function = image.table.function(address).ok()?;
        let start = function.range().start.wrapping_add(image.bias);
        let problems = self.read_problems.entry(start).or_insert_with(|| register_problems(image, function));
        let &(_, problem) = problems.iter().find(|&&(at, _)| at == address)?;
        self.excuse_or_note(pc, problem, Seen::AtInstruction);
        Some(())
    }

    /// Writes to the program's memory. Errors are ignored: a write fails only if the process has just died.
    pub fn write(&self, address: u64, bytes: &[u8]) {
        let _ = self.memory.as_ref().map(|memory| memory.write_at(bytes, address));
    }

    pub fn instruction(&mut self, pc: u64, memory: &mut Cache) -> Instruction {
        if let Some(&known) = self.instructions.get(&pc) {
            return known;
        }
        let byte_at = |address: u64| match self.breakpoints.get(&address) {
            Some(&(_, original)) => Some(original),
            None => Some(memory.read_array::<1>(address)?[0]),
        };
        let bytes: Vec<u8> = (pc..pc.saturating_add(15)).map_while(byte_at).collect();
        let instruction = x86::decoder(&bytes, pc).decode();
        // Generated code may change, so only the code of modules is cached.
        if self.modules.at(pc).is_some() {
            self.instructions.insert(pc, instruction);
        }
        instruction
    }

    /// The address of an existing `int3` byte in the program. Calls into the vDSO are made to return there, so that they trap.
    pub fn spare_trap(&self) -> Option<u64> {
        self.modules.iter().filter_map(|module| module.image.as_ref()).find_map(|image| {
            let text = image.elf.section(".text")?;
            let offset = text.bytes.iter().position(|&byte| byte == INT3)?;
            Some(text.address.wrapping_add(image.bias) + offset as u64)
        })
    }

    pub fn is_in_vdso(&self, pc: u64) -> bool {
        self.modules.at(pc).is_some_and(|module| module.path == Path::new(VDSO))
    }

    /// Whether `to` is in the same function as `from`, and past the function's start.
    pub fn stays_inside(&self, from: u64, to: u64) -> bool {
        let start = |address: u64| {
            let (table, bias) = self.modules.find(address)?;
            Some(table.function_start(address.wrapping_sub(bias))?.wrapping_add(bias))
        };
        start(from).is_some_and(|own| own != to && start(to) == Some(own))
    }

    /// Whether the instruction at `pc` is to be checked. If so, notes that the instruction has run.
    pub fn visit(&mut self, pc: u64) -> bool {
        let chosen = self.chosen.range_mut(..=pc).next_back().filter(|(_, chosen)| pc < chosen.end);
        let Some((start, chosen)) = chosen else { return self.options.only.is_none() };
        chosen.ran.insert(pc - start);
        true
    }

    fn subject(&mut self, module: &Arc<Module>) -> Option<&mut Subject> {
        let image = module.image.as_ref()?;
        let new = || (module.clone(), Subject::new(module.name.clone(), image, &module.path));
        Some(&mut self.subjects.entry(Arc::as_ptr(module).addr()).or_insert_with(new).1)
    }

    /// Notes a problem, unless it is in code that cannot have right CFI. Returns true if it was excused.
    pub fn excuse_or_note(&mut self, address: u64, problem: Problem, seen: Seen) -> bool {
        let Some(module) = self.modules.at(address).cloned() else { return true };
        let (Some(image), Some(subject)) = (&module.image, self.subject(&module)) else { return true };
        let address = address.wrapping_sub(image.bias);
        let function = subject.function(image, address);
        let excused = match problem {
            // The exception unwinder overwrites its own frame with the landing pad's registers, so no CFI can be right there.
            _ if function.name.starts_with("_Unwind_") => true,
            Problem::NoFde => !function.has_symbol || function.is_start_up_stub(),
            Problem::Register { claimed: Rule::Same, .. } if !function.preserves_registers() => return false,
            _ => false,
        };
        if !excused {
            subject.note(image, &function, address, problem, seen);
        }
        excused
    }

    pub fn fill_in(mut self, report: &mut Report) {
        for (module, subject) in self.subjects.values() {
            if let Some(image) = &module.image {
                subject.add_faults(image, self.options, report);
                suggest::add(subject, image, Undescribed::default(), self.options, report);
            }
        }
        for faults in [&mut report.faults, &mut report.compiler_faults] {
            faults.sort_by_key(|fault| (fault.module.clone(), fault.address));
            // A module may have been loaded twice.
            faults.dedup_by_key(|fault| (fault.module.clone(), fault.address));
        }

        let all = std::mem::take(&mut self.unloaded).into_iter().chain(std::mem::take(&mut self.chosen));
        for (start, Chosen { module, ran, .. }) in all {
            let (Some(image), Some(subject)) = (&module.image, self.subject(&module)) else { continue };
            let function = subject.function(image, start.wrapping_sub(image.bias));
            let mut instructions = x86::decode_range(&image.elf, function.range.clone());
            instructions.retain(|instruction| !x86::is_filler(instruction));
            let offsets = instructions.iter().map(|it| it.ip() - function.range.start);
            let offsets: Vec<u64> = offsets.filter(|offset| !ran.contains(offset)).collect();
            if !offsets.is_empty() {
                report.unrun.push(Unrun {
                    function: function.name,
                    module: module.name.clone(),
                    instructions: instructions.len(),
                    offsets,
                });
            }
        }
    }
}

fn open_memory(pid: u32) -> Option<File> {
    File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).ok()
}

/// Where a function can be entered other than at its start.
fn entrances(instructions: &[Instruction]) -> Vec<u64> {
    // If the function has data among its code, return nothing: a breakpoint after a jump might corrupt that data.
    let has_data = instructions.iter().any(Instruction::is_invalid);
    let (mut found, mut after_end) = (Vec::new(), false);
    for (before, instruction) in instructions.iter().zip(instructions.iter().skip(1)) {
        after_end = !Flow::of(before).falls_through() || (after_end && x86::is_filler(before));
        let is_return_site = Flow::of(before).is_call();
        if (is_return_site || after_end) && !has_data && instruction.mnemonic() != Mnemonic::Int3 {
            found.push(instruction.ip());
        }
    }
    found
}
