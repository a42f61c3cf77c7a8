//! Gives Boost.Context's entry functions, one for each type of body, an unwind program to the fiber's resumer.

use std::sync::Arc;

use super::link::{LinkFinder, Location};
use super::values::{Place, Root};
use super::{RECORD, RECORD_ALIGNMENT, end_if_scheduled, jump_if_bare};
use crate::cfi::Function;
use crate::cfi::program::{Builder, Is, Outcome, UnwindProgram, Variable};
use crate::cfi::row::Row;
use crate::elf::Elf;
use crate::runtimes::native::code::Callee;
use crate::runtimes::native::parent::Exits;
use crate::x86;

/// An entry function switches back to its creator within this many instructions, and calls only asserts before that.
const FIRST_SWITCH: usize = 64;

pub(in crate::runtimes::native) struct Entries {
    elf: Arc<Elf>,
    jump: Callee,
    ontop: Callee,
}

impl Entries {
    pub fn new(elf: Arc<Elf>, jump: Callee, ontop: Callee) -> Self {
        Self { elf, jump, ontop }
    }

    pub fn mend(&self, function: &mut Function) {
        let range = function.range();
        let finder = LinkFinder { elf: &self.elf, jump: &self.jump, ontop: &self.ontop };
        let start = x86::instructions_in(&self.elf, range.clone()).take(FIRST_SWITCH);
        let mut calls = start.filter(|it| x86::Flow::of(it).is_call());
        // This quick test spares most functions the slower `first_switch`.
        let may_be_entry = calls.any(|call| self.jump.is_called_by(&self.elf, &call));
        let Some(started) = may_be_entry.then(|| finder.first_switch(range.start)).flatten() else { return };

        let (object, mut runs) = (finder.object(range.start), finder.locations(range.clone()));
        let first_link = runs.iter().find_map(|(addresses, location)| match *location {
            Location::Memory(place) if addresses.start > started && object.is_some_and(|it| it != place) => {
                Some(place)
            }
            _ => None,
        });
        let mut set = |addresses, location: Option<Location>| {
            let program = Some(unwind_program(location, first_link));
            function.patch(addresses, |row| Row { program, ..row });
        };
        set(range, object.map(Location::Memory));
        runs.retain(|(addresses, _)| object.is_none() || addresses.start < started);
        runs.dedup_by(|(next, next_location), (run, location)| {
            let continues = run.end == next.start && location == next_location;
            run.end = if continues { next.end } else { run.end };
            continues
        });
        runs.into_iter().for_each(|(addresses, location)| set(addresses, Some(location)));
    }
}

/// Builds the unwind program for code that has the link (the resumer's context) at `location`. `first_link` is where
/// the entry function has left a copy of the first resumer's context.
fn unwind_program(location: Option<Location>, first_link: Option<Place>) -> &'static UnwindProgram {
    let mut program = Builder::default();
    // Unwind normally unless Boost's record lies, aligned, above the frame: other entry functions can look like Boost's.
    program.attempt(|program, is_entry| {
        program.attempt(|program, is_other| {
            let record = program.copy(Variable::CFA + RECORD);
            let excess = program.and(record, RECORD_ALIGNMENT - 1);
            program.jump_if(excess, Is::NotEqual, 0, is_other);
            jump_if_bare(program, Variable::CFA, is_other);
            program.jump(is_entry);
        });
        program.finish(Outcome::FollowRow);
    });
    let exits = Exits::new(&mut program);
    end_if_scheduled(&mut program, exits);
    let link = match location {
        Some(Location::Memory(place)) => Some(load(&mut program, place, exits)),
        Some(Location::Register(number)) => Some(program.frame_register(number)),
        Some(Location::InSwitch) | None => None,
    };
    // If the link to the resumer is in a global or thread-local, another fiber may have overwritten it, so it gives a guess.
    let is_own =
        location.is_some_and(|it| !matches!(it, Location::Memory(place) if place.root != Root::Base));
    let exit = if is_own { exits.certain } else { exits.guess };
    if let Some(link) = link {
        exits.try_link(&mut program, link, exit);
    }
    exits.try_registers(&mut program, exit);
    if location.is_some() {
        let first_link = first_link.map(|place| load(&mut program, place, exits));
        exits.search_innermost_frames(&mut program, first_link);
    }
    exits.search_around_base(&mut program);
    exits.build(program)
}

fn load(program: &mut Builder, place: Place, exits: Exits) -> Variable {
    let root = match place.root {
        Root::Base => exits.base,
        Root::Module => Variable::BIAS,
        Root::ThreadPointer => Variable::THREAD_POINTER,
    };
    place.offsets().iter().fold(root, |address, &offset| program.load(address + offset))
}
