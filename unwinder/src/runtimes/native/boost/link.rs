//! Finds where an entry function of Boost.Context keeps the link to the fiber's resumer.
//!
//! The entry function hands the link to the body as a `fiber`, which holds the current resumer whenever the body
//! runs. Old copies of the first link lie around the `fiber`, and so do the contexts of the body's own children, so the
//! stack alone cannot tell which word is the link. The code can:
//!
//! - If the `fiber` is in memory, one path from the entry to the first yield shows where ([`LinkFinder::object`]).
//! - If the whole body was inlined, the link may move between registers ([`LinkFinder::locations`]).

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashSet;
use iced_x86::{Instruction, Mnemonic};

use super::values::{Machine, Place, Value};
use crate::elf::Elf;
use crate::runtimes::native::code::{self, Callee};
use crate::x86::register::{RAX, RCX, RDI, RDX, RSI};
use crate::x86::{self, Flow, Worklist};

/// The most instructions that one analysis follows.
const MAX_STEPS: usize = 10_000;
const MAX_DEPTH: usize = 32;

/// Where the link (the pointer to the context of the fiber's resumer) is kept at some instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Memory(Place),
    Register(u8),
    /// The link has been passed to a switch, or a switch is about to return the link.
    InSwitch,
}

pub(super) struct LinkFinder<'a> {
    pub elf: &'a Elf,
    pub jump: &'a Callee,
    pub ontop: &'a Callee,
}

/// A path being explored: its next instruction, the return addresses of the calls it is in, and the values so far.
#[derive(Clone)]
struct Path {
    address: u64,
    returns: Vec<u64>,
    machine: Machine,
}

/// How a path has ended.
enum Stop {
    /// At a yield. Has the place in memory, if any, from which the link was moved to be passed to the switch.
    Yield(Option<Place>),
    /// At a call that is not followed, and that is passed the address of this place, where the link is stored.
    Escape(Place),
    /// The link has been stored or passed where it cannot be followed.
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
        let (mut machine, mut address) = (Machine::at_entry(), start);
        for _ in 0..MAX_PROLOGUE {
            let instruction = x86::instruction_at(self.elf, address)?;
            address = instruction.next_ip();
            match Flow::of(&instruction) {
                Flow::Next => machine.step(&instruction),
                Flow::Jump(target) => address = target?,
                Flow::Branch(target) if is_taken(&instruction, &machine)? => address = target,
                Flow::Branch(_) => {}
                Flow::Call(_) if self.jump.is_called_by(self.elf, &instruction) => {
                    let goes_back = (machine.get(RDI), machine.get(RSI)) == (Value::Link, Value::Zero);
                    switch(&mut machine);
                    return goes_back.then_some(Path { address, returns: Vec::new(), machine });
                }
                _ => return None,
            }
        }
        None
    }

    /// Where the `fiber` object is that holds the link (the resumer's context) while the body of the entry at `start` runs.
    pub fn object(&self, start: u64) -> Option<Place> {
        let paths = Vec::from_iter(self.up_to_first_switch(start));
        let mut explorer = Explorer { finder: self, paths, branches: HashSet::default(), steps: 0 };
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
        let mut worklist = Worklist::starting_at(function.start, &Machine::at_entry());
        let mut found: BTreeMap<u64, (u64, Option<Location>)> = BTreeMap::new();
        while let Some((address, mut machine)) = worklist.pop() {
            if worklist.steps() > MAX_STEPS {
                return Vec::new();
            }
            let instruction = x86::instruction_at(self.elf, address).filter(|_| function.contains(&address));
            let Some(instruction) = instruction else { continue };
            let (flow, mut location) = (Flow::of(&instruction), location_in(&machine));
            match flow {
                Flow::Call(_) if self.is_switch(&instruction) && machine.get(RDI) == Value::Link => {
                    location = Some(Location::InSwitch);
                    switch(&mut machine);
                }
                Flow::Call(_) | Flow::SystemCall => {
                    machine.is_lost |= passes_bare_link(&machine);
                    machine.clobber();
                    location = location_in(&machine);
                }
                Flow::Next => machine.step(&instruction),
                _ => {}
            }
            found.insert(address, (instruction.next_ip(), location));
            let is_taken = is_taken(&instruction, &machine);
            if let Some(target) = flow.jump_target().filter(|_| is_taken != Some(false)) {
                worklist.reach(target, &machine);
            }
            if flow.falls_through() && is_taken != Some(true) {
                worklist.reach(instruction.next_ip(), &machine);
            }
        }
        found.into_iter().filter_map(|(start, (end, location))| Some((start..end, location?))).collect()
    }
}

/// Models a switch to the resumer. When that returns, old copies of the link are stale and the new link is in rax.
fn switch(machine: &mut Machine) {
    machine.forget_link();
    machine.clobber();
    machine.set(RAX, Value::Link);
}

fn is_taken(branch: &Instruction, machine: &Machine) -> Option<bool> {
    match branch.mnemonic() {
        Mnemonic::Je => machine.is_zero,
        Mnemonic::Jne => machine.is_zero.map(|is_zero| !is_zero),
        _ => None,
    }
}

/// Where `machine` has the link. Memory is preferred: a callee can update the link there, leaving registers stale.
fn location_in(machine: &Machine) -> Option<Location> {
    let in_register = || (0..16).find(|&number| machine.get(number) == Value::Link).map(Location::Register);
    machine.holders.last().copied().map(Location::Memory).or_else(in_register).filter(|_| !machine.is_lost)
}

/// Tries the paths from an entry function, into the functions that it calls.
struct Explorer<'a> {
    finder: &'a LinkFinder<'a>,
    /// The paths still to be tried: one for the untaken side of each branch passed so far.
    paths: Vec<Path>,
    /// The branches and backward jumps already passed, each with the call stack at the time.
    branches: HashSet<(u64, Vec<u64>)>,
    steps: usize,
}

impl Explorer<'_> {
    fn run(&mut self, mut path: Path, likely: &mut Likely) -> Stop {
        while self.steps < MAX_STEPS {
            let Some(instruction) = x86::instruction_at(self.finder.elf, path.address) else { break };
            self.steps += 1;
            path.address = instruction.next_ip();
            match Flow::of(&instruction) {
                _ if path.machine.is_lost => return Stop::Lost,
                Flow::Next => path.machine.step(&instruction),
                Flow::Branch(target) => match is_taken(&instruction, &path.machine) {
                    Some(true) => path.address = target,
                    Some(false) => {}
                    None if self.branches.insert((instruction.ip(), path.returns.clone())) => {
                        self.paths.push(Path { address: target, ..path.clone() });
                    }
                    None => return Stop::Other,
                },
                Flow::Jump(Some(target)) if self.is_followed(&instruction) => {
                    // Take a backward jump only once, or a loop with no branch would use up `MAX_STEPS`.
                    let ip = instruction.ip();
                    if target <= ip && !self.branches.insert((ip, path.returns.clone())) {
                        return Stop::Other;
                    }
                    path.address = target;
                }
                Flow::Call(Some(target))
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
                Flow::Call(_) | Flow::SystemCall => {
                    if let Some(stop) = self.call_unseen(&instruction, &mut path.machine, likely) {
                        return stop;
                    }
                }
                flow @ (Flow::Return | Flow::Jump(_)) => {
                    // A jump that is not followed is a tail call.
                    if flow != Flow::Return
                        && let Some(stop) = self.call_unseen(&instruction, &mut path.machine, likely)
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
        stub.is_none_or(|jump| x86::slot(&jump).is_none()) && !self.finder.is_switch(instruction)
    }

    fn call_unseen(&self, call: &Instruction, machine: &mut Machine, likely: &mut Likely) -> Option<Stop> {
        if self.finder.is_switch(call) && machine.get(RDI) == Value::Link {
            // `ontop_fcontext` is also used to end a fiber (rsi is the record) and to destroy one (rsi is null).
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
        likely.note_call(machine, x86::target(call).is_none() && x86::slot(call).is_none());
        machine.clobber();
        None
    }
}

/// Whether this call passes the link by value before any `fiber` object holds it, as a call of the record's `run` or of
/// the `fiber`'s constructor does. If so, none of the copies of the link so far is the `fiber`.
fn passes_bare_link(machine: &Machine) -> bool {
    let is_in_frame = |value: Value| matches!(value, Value::Address(place) if place.in_frame().is_some());
    let is_placed = machine.has_moved || machine.holders.iter().any(|holder| holder.in_frame().is_none());
    machine.get(RSI) == Value::Link
        && !is_placed
        && (machine.get(RDI) == Value::RECORD || is_in_frame(machine.get(RDI)))
}

/// The newest place that holds the link, if the address of that place is in an argument register.
fn passed_holder(machine: &Machine) -> Option<Place> {
    let is_passed =
        |place: &&Place| [RDI, RSI, RDX, RCX].map(|it| machine.get(it)).contains(&Value::Address(**place));
    machine.holders.last().filter(is_passed).copied()
}

/// The likeliest place of the link so far, for a body in which no yield is found.
#[derive(Default)]
struct Likely {
    place: Option<Place>,
    is_settled: bool,
}

impl Likely {
    /// Updates the guess at a call. The place where the link was last stored is likely if the call may receive it, as any
    /// indirect call may. The first indirect call after the link has moved is taken to call the body, and settles the guess.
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
