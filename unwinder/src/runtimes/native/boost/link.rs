//! Finds where an entry function of Boost.Context keeps the link to the fiber's resumer.
//!
//! The entry function hands the link to the body as a `fiber`, which holds the current resumer whenever the body
//! runs. Old copies of the first link lie around it, and so do the contexts of the body's own children, so the
//! stack alone cannot tell which word it is. The code can:
//!
//! - If the `fiber` is in memory, one path from the entry to the first yield shows where ([`LinkFinder::object`]).
//! - If the whole body was inlined, the link may move between registers ([`LinkFinder::locations`]).

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashSet;
use iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory};

use super::emulate::{Machine, Place, Value};
use crate::elf::Elf;
use crate::runtimes::native::code::{self, Callee};
use crate::x86;
use crate::x86::register::{RAX, RCX, RDI, RDX, RSI};

/// How many instructions are run for one question.
const MAX_STEPS: usize = 10_000;
const MAX_DEPTH: usize = 32;

/// Where the link is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Memory(Place),
    Register(u8),
    /// It has been passed to a switch, or is about to be returned by one.
    InSwitch,
}

pub(super) struct LinkFinder<'a> {
    pub elf: &'a Elf,
    pub jump: &'a Callee,
    pub ontop: &'a Callee,
}

/// One path through the code.
#[derive(Clone)]
struct Path {
    address: u64,
    returns: Vec<u64>,
    machine: Machine,
}

/// How a path has ended.
enum Stop {
    /// At a yield, which has moved the link out of this place if it was in memory.
    Yield(Option<Place>),
    /// At a call that is not followed, and that is given the address of this holder.
    Escape(Place),
    /// The link has gone where it cannot be followed.
    Lost,
    Other,
}

impl LinkFinder<'_> {
    fn is_switch(&self, call: &Instruction) -> bool {
        self.jump.is_called_by(self.elf, call) || self.ontop.is_called_by(self.elf, call)
    }

    /// If the function at `start` is an entry function, the return address of its switch back to its creator.
    pub fn first_switch(&self, start: u64) -> Option<u64> {
        self.up_to_first_switch(start).map(|path| path.address)
    }

    fn up_to_first_switch(&self, start: u64) -> Option<Path> {
        const MAX_PROLOGUE: usize = 64;
        let (mut machine, mut address, mut factory) =
            (Machine::at_entry(), start, InstructionInfoFactory::new());
        for _ in 0..MAX_PROLOGUE {
            let instruction = x86::instruction_at(self.elf, address)?;
            address = instruction.next_ip();
            match instruction.flow_control() {
                FlowControl::Next => machine.step(&instruction, &mut factory),
                FlowControl::UnconditionalBranch => address = x86::target(&instruction)?,
                FlowControl::ConditionalBranch if is_taken(&instruction, &machine)? => {
                    address = x86::target(&instruction)?
                }
                FlowControl::ConditionalBranch => {}
                FlowControl::Call | FlowControl::IndirectCall
                    if self.jump.is_called_by(self.elf, &instruction) =>
                {
                    let goes_back = (machine.get(RDI), machine.get(RSI)) == (Value::Link, Value::Zero);
                    switch(&mut machine);
                    return goes_back.then_some(Path { address, returns: Vec::new(), machine });
                }
                _ => return None,
            }
        }
        None
    }

    /// The place of the `fiber` that holds the link while the body runs.
    pub fn object(&self, start: u64) -> Option<Place> {
        let mut explorer = Explorer {
            finder: self,
            paths: Vec::from_iter(self.up_to_first_switch(start)),
            branches: HashSet::default(),
            factory: InstructionInfoFactory::new(),
            steps: 0,
        };
        let mut likely = Likely::default();
        while let Some(path) = explorer.paths.pop() {
            match explorer.run(path, &mut likely) {
                Stop::Yield(place) => return place,
                Stop::Lost => return None,
                Stop::Escape(place) => return Some(place),
                Stop::Other => {}
            }
        }
        likely.place
    }

    /// Where the link surely is at each instruction of an entry function, as far as that is known. Calls are not followed.
    pub fn locations(&self, function: Range<u64>) -> Vec<(Range<u64>, Location)> {
        let mut before = BTreeMap::from([(function.start, Machine::at_entry())]);
        let (mut found, mut factory) =
            (BTreeMap::<u64, (u64, Option<Location>)>::new(), InstructionInfoFactory::new());
        let mut changed = vec![function.start];
        for _ in 0..MAX_STEPS {
            let Some(address) = changed.pop() else {
                return found.into_iter().filter_map(|(start, (end, it))| Some((start..end, it?))).collect();
            };
            let (Some(instruction), Some(machine)) =
                (x86::instruction_at(self.elf, address), before.get(&address))
            else {
                continue;
            };
            let (mut machine, next) = (machine.clone(), instruction.next_ip());
            let mut location = location_in(&machine);
            let successors = match instruction.flow_control() {
                FlowControl::Call | FlowControl::IndirectCall => {
                    if self.is_switch(&instruction) && machine.get(RDI) == Value::Link {
                        location = Some(Location::InSwitch);
                        switch(&mut machine);
                    } else {
                        machine.is_lost |= passes_bare_link(&machine);
                        machine.clobber();
                        location = location_in(&machine);
                    }
                    [Some(next), None]
                }
                FlowControl::Next => {
                    machine.step(&instruction, &mut factory);
                    [Some(next), None]
                }
                FlowControl::UnconditionalBranch => [x86::target(&instruction), None],
                FlowControl::ConditionalBranch => match is_taken(&instruction, &machine) {
                    Some(true) => [x86::target(&instruction), None],
                    Some(false) => [Some(next), None],
                    None => [x86::target(&instruction), Some(next)],
                },
                _ => [None; 2],
            };
            found.insert(address, (next, location));
            for successor in successors.into_iter().flatten().filter(|it| function.contains(it)) {
                let old = before.get(&successor).cloned();
                let new = before
                    .entry(successor)
                    .and_modify(|it| it.meet(&machine))
                    .or_insert_with(|| machine.clone());
                changed.extend((old.as_ref() != Some(new)).then_some(successor));
            }
        }
        Vec::new()
    }
}

/// A switch to the link, and back with a new one.
fn switch(machine: &mut Machine) {
    machine.forget_link();
    machine.clobber();
    machine.set(RAX, Value::Link);
}

fn is_taken(branch: &Instruction, machine: &Machine) -> Option<bool> {
    match branch.code() {
        Code::Je_rel8_64 | Code::Je_rel32_64 => machine.is_zero,
        Code::Jne_rel8_64 | Code::Jne_rel32_64 => machine.is_zero.map(|is_zero| !is_zero),
        _ => None,
    }
}

/// A callee can replace a link in memory, and leave a copy in a register old. So memory comes first.
fn location_in(machine: &Machine) -> Option<Location> {
    let in_register = || (0..16).find(|&number| machine.get(number) == Value::Link).map(Location::Register);
    machine.holders.last().copied().map(Location::Memory).or_else(in_register).filter(|_| !machine.is_lost)
}

/// Tries the paths from an entry function, into the functions that it calls.
struct Explorer<'a> {
    finder: &'a LinkFinder<'a>,
    /// The other sides of the branches that have been passed.
    paths: Vec<Path>,
    /// Those branches, each with the calls that it was met in.
    branches: HashSet<(u64, Vec<u64>)>,
    factory: InstructionInfoFactory,
    steps: usize,
}

impl Explorer<'_> {
    fn run(&mut self, mut path: Path, likely: &mut Likely) -> Stop {
        let elf = self.finder.elf;
        while let Some(instruction) =
            x86::instruction_at(elf, path.address).filter(|_| self.steps < MAX_STEPS)
        {
            self.steps += 1;
            path.address = instruction.next_ip();
            let target = x86::target(&instruction);
            match (instruction.flow_control(), target) {
                _ if path.machine.is_lost => return Stop::Lost,
                (FlowControl::Next, _) => path.machine.step(&instruction, &mut self.factory),
                (FlowControl::ConditionalBranch, Some(target)) => match is_taken(&instruction, &path.machine)
                {
                    Some(true) => path.address = target,
                    Some(false) => {}
                    None if self.branches.insert((instruction.ip(), path.returns.clone())) => {
                        self.paths.push(Path { address: target, ..path.clone() });
                    }
                    None => return Stop::Other,
                },
                (FlowControl::UnconditionalBranch, Some(target)) if self.is_followed(&instruction) => {
                    // A loop with no branch would take all the steps.
                    if target <= instruction.ip()
                        && !self.branches.insert((instruction.ip(), path.returns.clone()))
                    {
                        return Stop::Other;
                    }
                    path.address = target;
                }
                (FlowControl::Call, Some(target))
                    if self.is_followed(&instruction) && path.returns.len() < MAX_DEPTH =>
                {
                    if passes_bare_link(&path.machine) {
                        path.machine.holders.clear();
                    }
                    likely.note_call(&path.machine, false);
                    path.returns.push(path.address);
                    path.machine.move_rsp(-8);
                    path.address = target;
                }
                (FlowControl::Call | FlowControl::IndirectCall, _) => {
                    if let Some(stop) = self.call_unseen(&instruction, &mut path.machine, likely) {
                        return stop;
                    }
                }
                (
                    graph @ (FlowControl::Return
                    | FlowControl::UnconditionalBranch
                    | FlowControl::IndirectBranch),
                    _,
                ) => {
                    let is_tail_call = graph != FlowControl::Return;
                    if let Some(stop) = is_tail_call
                        .then(|| self.call_unseen(&instruction, &mut path.machine, likely))
                        .flatten()
                    {
                        return stop;
                    }
                    let Some(address) = path.returns.pop() else { return Stop::Other };
                    path.address = address;
                    path.machine.move_rsp(8);
                    path.machine.drop_popped();
                    if path.machine.get(RSI) == Value::Link {
                        path.machine.set(RSI, Value::Unknown);
                    }
                }
                _ => return Stop::Other,
            }
        }
        Stop::Other
    }

    /// Whether a direct call or jump leads to code of this file, other than a switch.
    fn is_followed(&self, instruction: &Instruction) -> bool {
        let stub = x86::target(instruction).and_then(|target| code::first_jump(self.finder.elf, target));
        stub.is_none_or(|jump| code::slot(&jump).is_none()) && !self.finder.is_switch(instruction)
    }

    fn call_unseen(&self, call: &Instruction, machine: &mut Machine, likely: &mut Likely) -> Option<Stop> {
        if self.finder.is_switch(call) && machine.get(RDI) == Value::Link {
            // `ontop_fcontext` also ends a fiber, with the record, and destroys one, with nothing.
            let is_end = self.finder.ontop.is_called_by(self.finder.elf, call)
                && [Value::RECORD, Value::Zero].contains(&machine.get(RSI));
            return Some(if is_end { Stop::Other } else { Stop::Yield(machine.moved_from) });
        }
        if passes_bare_link(machine) {
            return Some(Stop::Lost);
        }
        if let Some(place) = passed_holder(machine).filter(|_| !likely.is_settled) {
            return Some(Stop::Escape(place));
        }
        likely.note_call(machine, x86::target(call).is_none() && code::slot(call).is_none());
        machine.clobber();
        None
    }
}

/// Whether this is a call to the record's `run`, or to the constructor of the `fiber`. The copies so far are then not that.
fn passes_bare_link(machine: &Machine) -> bool {
    let is_in_frame = |value: Value| matches!(value, Value::Address(place) if place.in_frame().is_some());
    let is_placed = machine.has_moved || machine.holders.iter().any(|holder| holder.in_frame().is_none());
    machine.get(RSI) == Value::Link
        && !is_placed
        && (machine.get(RDI) == Value::RECORD || is_in_frame(machine.get(RDI)))
}

/// The holder whose address is an argument.
fn passed_holder(machine: &Machine) -> Option<Place> {
    let is_passed =
        |place: &&Place| [RDI, RSI, RDX, RCX].map(|it| machine.get(it)).contains(&Value::Address(**place));
    machine.holders.last().filter(is_passed).copied()
}

/// The best holder so far, for a body in which no yield is found.
#[derive(Default)]
struct Likely {
    place: Option<Place>,
    is_settled: bool,
}

impl Likely {
    /// A holder counts if it is passed to a call. At an indirect call it may be a member of an argument.
    /// The first such call after the link has been moved is taken to be the body's.
    fn note_call(&mut self, machine: &Machine, is_indirect: bool) {
        let Some(&newest) = machine.holders.last().filter(|_| !self.is_settled) else { return };
        let is_moved = machine.has_moved || newest.in_frame().is_none();
        self.is_settled = is_indirect && is_moved;
        if self.is_settled
            || self.place.is_none() && (is_indirect || is_moved || passed_holder(machine).is_some())
        {
            self.place = Some(newest);
        }
    }
}
