//! The call graph of a process: where its code can go from a return address.
//!
//! A walk from a stale context often runs cleanly into newer frames. The calls give that away: a frame that has
//! called `f` cannot have a frame of `g` below it, unless `f` has tail-called `g`.

use std::rc::Rc;

use foldhash::HashMap;
use iced_x86::Instruction;

use super::code::{self, Callee};
use crate::target::modules::{Image, Modules};
use crate::target::source::Source;
use crate::walk::Frame;
use crate::x86::register::RAX;
use crate::x86::{self, Effects, Flow, Worklist};

/// A chain of tail calls through more functions than this is assumed to lead anywhere.
const MAX_TAIL_CALLS: usize = 32;
/// The most instructions that one query follows before it gives up.
const MAX_FOLLOWED: usize = 4096;

/// Where a call or a jump goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    /// To the function at this address. A call through the PLT is resolved to its destination where that is known.
    Direct(u64),
    /// Through a function pointer, so the callee is unknown.
    Indirect,
}

/// The first call, return or dead end on one path from an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// A call, with its return address.
    Call(Call, u64),
    Return,
    /// The compiler was told that this place is never reached.
    Unreachable,
}

/// Answers questions about calls and jumps. Methods take and return addresses in the process, but the
/// addresses in an [`Instruction`] are those in the file.
pub(super) struct CallGraph<'a> {
    modules: &'a Modules,
    source: &'a Source,
    /// Each decoded function, by its start address.
    functions: HashMap<u64, Rc<[Instruction]>>,
    /// Cached results of [`Self::can_have_called`], by the caller's return address and the callee's start.
    fits: HashMap<(u64, u64), bool>,
    /// Where a jump through a word of memory goes, by the word's address.
    slots: HashMap<u64, Call>,
    /// By the file's identity: the addresses and GOT slots through which that file calls `abort`.
    aborts: HashMap<u64, Callee>,
}

impl<'a> CallGraph<'a> {
    pub fn new(modules: &'a Modules, source: &'a Source) -> Self {
        Self {
            modules,
            source,
            functions: HashMap::default(),
            fits: HashMap::default(),
            slots: HashMap::default(),
            aborts: HashMap::default(),
        }
    }

    fn image(&self, address: u64) -> Option<&'a Image> {
        self.modules.at(address)?.image.as_ref()
    }

    fn instruction(&self, address: u64) -> Option<(Instruction, &'a Image)> {
        let image = self.image(address)?;
        Some((x86::instruction_at(&image.elf, address.wrapping_sub(image.bias))?, image))
    }

    /// The start of the function around `address`.
    pub fn start(&self, address: u64) -> Option<u64> {
        let image = self.image(address)?;
        Some(image.table.function_start(address.wrapping_sub(image.bias))?.wrapping_add(image.bias))
    }

    /// Whether `address` is in the cold part of a function, which has CFI of its own and no prologue.
    pub fn is_in_cold_part(&self, address: u64) -> bool {
        let function =
            self.image(address).and_then(|it| it.table.function(address.wrapping_sub(it.bias)).ok());
        function.and_then(|function| function.rows.first()).is_some_and(|row| !row.cfa.is_frameless())
    }

    fn function(&mut self, address: u64) -> Option<(Rc<[Instruction]>, &'a Image)> {
        let image = self.image(address)?;
        let range = image.table.function_range(address.wrapping_sub(image.bias))?;
        let decode = || x86::instructions_in(&image.elf, range.clone()).collect();
        let function = self.functions.entry(range.start.wrapping_add(image.bias)).or_insert_with(decode);
        Some((function.clone(), image))
    }

    fn destination(&mut self, instruction: &Instruction, image: &Image) -> Call {
        let through_plt = |target: u64| code::first_jump(&image.elf, target).as_ref().and_then(x86::slot);
        let target = x86::target(instruction);
        let imported =
            target.map_or(x86::slot(instruction), through_plt).map(|slot| self.through(slot, image));
        match (imported, target) {
            (Some(Call::Direct(function)), _) => Call::Direct(function),
            (_, Some(target)) => Call::Direct(target.wrapping_add(image.bias)),
            _ => Call::Indirect,
        }
    }

    /// Where a jump through `slot` goes. Only GOT slots are read: other words may have changed since the call.
    fn through(&mut self, slot: u64, image: &Image) -> Call {
        let address = slot.wrapping_add(image.bias);
        *self.slots.entry(address).or_insert_with(|| {
            let mut tables = [".got", ".got.plt"].into_iter().filter_map(|name| image.elf.section(name));
            let is_in_got = tables.any(|got| slot.wrapping_sub(got.address) < got.bytes.len() as u64);
            let mut word = [0; 8];
            let read = is_in_got.then(|| self.source.read(address, &mut word)).flatten();
            read.map_or(Call::Indirect, |()| Call::Direct(u64::from_le_bytes(word)))
        })
    }

    /// The calls of the function around `address`, in the order of its code, with their return addresses.
    pub fn calls(&mut self, address: u64) -> Vec<(Call, u64)> {
        let Some((function, image)) = self.function(address) else { return Vec::new() };
        let calls = function.iter().filter(|it| Flow::of(it).is_call());
        calls.map(|call| (self.destination(call, image), call.next_ip().wrapping_add(image.bias))).collect()
    }

    fn call_instruction(&mut self, return_address: u64) -> Option<(Instruction, &'a Image)> {
        let (function, image) = self.function(return_address.wrapping_sub(1))?;
        let index =
            function.binary_search_by_key(&return_address.wrapping_sub(image.bias), Instruction::next_ip);
        Some((function[index.ok()?], image)).filter(|(call, _)| Flow::of(call).is_call())
    }

    /// The call that `return_address` follows. `None` if no call is there, or the code has no CFI.
    pub fn call_before(&mut self, return_address: u64) -> Option<Call> {
        self.call_instruction(return_address).map(|(call, image)| self.destination(&call, image))
    }

    /// Whether the call before `return_address` can have made the frame of the function that starts at `callee`.
    pub fn can_have_called(&mut self, return_address: u64, callee: u64) -> bool {
        if let Some(&fits) = self.fits.get(&(return_address, callee)) {
            return fits;
        }
        let fits = match self.call_before(return_address) {
            // Accept any function's cold part too: an exception can enter one with no jump that `jumps` could find.
            Some(Call::Direct(target)) => {
                self.jumps(target, callee) != Some(false) || self.is_in_cold_part(callee)
            }
            Some(Call::Indirect) => true,
            None => self.start(return_address.wrapping_sub(1)).is_none(),
        };
        self.fits.insert((return_address, callee), fits);
        fits
    }

    /// Whether each frame can have been made by the call in the next frame, which is its caller.
    pub fn is_consistent(&mut self, frames: &[Frame]) -> bool {
        frames.windows(2).filter(|pair| pair[1].after_call).all(|pair| {
            self.start(pair[0].instruction())
                .is_none_or(|callee| self.can_have_called(pair[1].address, callee))
        })
    }

    /// Whether the function at `from` is `to`, or does nothing but jump there.
    pub fn only_jumps(&mut self, from: u64, to: u64) -> bool {
        let Some(image) = self.image(from) else { return from == to };
        let jump = code::first_jump(&image.elf, from.wrapping_sub(image.bias));
        from == to || jump.is_some_and(|jump| self.destination(&jump, image) == Call::Direct(to))
    }

    /// Whether tail calls lead from one function to another. `None` if unknown, as after an indirect jump.
    pub fn jumps(&mut self, from: u64, to: u64) -> Option<bool> {
        let (mut seen, mut next, mut outcome) = (vec![from], 0, Some(false));
        while let Some(&address) = seen.get(next) {
            next += 1;
            // Skip a PLT stub: we get here only by a GOT slot that is still unresolved, so this jump has never been taken.
            if self.image(address).is_some_and(|it| it.table.stub(address.wrapping_sub(it.bias)).is_some()) {
                continue;
            }
            let (Some(start), Some((function, image))) = (self.start(address), self.function(address)) else {
                outcome = None;
                continue;
            };
            if start == to || next > MAX_TAIL_CALLS {
                return (start == to).then_some(true);
            }
            for jump in function.iter().filter(|it| Flow::of(it).is_jump()) {
                let Call::Direct(target) = self.destination(jump, image) else {
                    outcome = None;
                    continue;
                };
                let function = self.start(target).unwrap_or(target);
                if function != start && !seen.contains(&function) {
                    seen.push(function);
                }
            }
        }
        outcome
    }

    /// Whether the function that starts at `start` is known not to return.
    pub fn never_returns(&self, start: u64) -> bool {
        self.modules.can_return(start) == Some(false)
    }

    /// Whether the function around `address` can end by jumping to another.
    pub fn has_tail_call(&mut self, address: u64) -> bool {
        let Some((function, image)) = self.function(address) else { return false };
        function.iter().filter(|it| Flow::of(it).is_jump()).any(|jump| {
            matches!(self.destination(jump, image), Call::Direct(to) if self.start(to) != self.start(address) && !self.is_in_cold_part(to))
        })
    }

    /// Whether the call before `return_address` is to `abort`. This goes by name, as the GOT slot of `abort`
    /// is still unresolved. Always false in a stripped static program.
    pub fn calls_abort(&mut self, return_address: u64) -> bool {
        const NAME: &str = "abort";
        let Some((call, image)) = self.call_instruction(return_address) else { return false };
        let abort = self.aborts.entry(image.identity).or_insert_with(|| Callee {
            entries: Vec::from_iter(code::defined(&image.elf, NAME)),
            slots: code::slots_for(&image.elf, |name| name == NAME),
        });
        abort.is_called_by(&image.elf, &call)
    }

    /// Follows every path from a return address, through jumps to other functions too.
    /// `goes_on` is called at each call, return and dead end. For a call, it returns whether to go on past the call.
    pub fn follow(&mut self, return_address: u64, mut goes_on: impl FnMut(Next) -> bool) {
        let in_one_function =
            |graph: &Self, before: u64, after: u64| graph.start(before) == graph.start(after);
        if !in_one_function(self, return_address.wrapping_sub(1), return_address) {
            goes_on(Next::Unreachable);
            return;
        }
        let mut worklist = Worklist::starting_at(return_address, &());
        while let Some((address, ())) = worklist.pop().filter(|_| worklist.steps() < MAX_FOLLOWED) {
            let Some((instruction, image)) = self.instruction(address) else {
                goes_on(Next::Unreachable);
                continue;
            };
            let (flow, after) = (Flow::of(&instruction), instruction.next_ip().wrapping_add(image.bias));
            let mut falls_through = flow.falls_through();
            match flow {
                Flow::Return => _ = goes_on(Next::Return),
                Flow::Stop => _ = goes_on(Next::Unreachable),
                Flow::Call(_) => {
                    falls_through = goes_on(Next::Call(self.destination(&instruction, image), after))
                }
                _ => {}
            }
            if falls_through && in_one_function(self, address, after) {
                worklist.reach(after, &());
            } else if falls_through {
                goes_on(Next::Unreachable);
            }
            match flow.is_jump().then(|| self.destination(&instruction, image)) {
                Some(Call::Direct(target)) => worklist.reach(target, &()),
                Some(Call::Indirect) => _ = goes_on(Next::Call(Call::Indirect, after)),
                None => {}
            }
        }
    }

    /// The first call, return or dead end on each path from a return address.
    pub fn next(&mut self, return_address: u64) -> Vec<Next> {
        let mut all: Vec<Next> = Vec::new();
        self.follow(return_address, |next| {
            all.push(next);
            false
        });
        all
    }

    /// Whether the code can run from the return address `from` to the call that returns to `to`.
    pub fn reaches(&mut self, from: u64, to: u64) -> bool {
        let mut is_reached = false;
        self.follow(from, |next| {
            is_reached |= matches!(next, Next::Call(_, after) if after == to);
            !is_reached
        });
        is_reached
    }

    /// Whether the code at a return address drops what the call has left in rax.
    pub fn ignores_result(&self, return_address: u64) -> bool {
        let mut address = return_address;
        for _ in 0..MAX_FOLLOWED {
            let found = self.instruction(address).filter(|_| self.start(address).is_some());
            let Some((instruction, image)) = found else { break };
            let effects = Effects::of(&instruction);
            let next = match Flow::of(&instruction) {
                _ if effects.read.contains(RAX) => return false,
                _ if effects.written.contains(RAX) => break,
                Flow::Call(_) | Flow::Return => break,
                Flow::Jump(Some(target)) => target,
                _ => instruction.next_ip(),
            };
            address = next.wrapping_add(image.bias);
        }
        true
    }
}
