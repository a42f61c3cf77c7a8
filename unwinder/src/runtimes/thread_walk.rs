//! Walks a thread whose callee-saved registers may not be known, because it was read asleep.
//!
//! Most frames need only rsp, and a function that uses rbp has often saved its caller's rbp. Otherwise the walk
//! ends at the first frame whose CFA is in an unknown register. None of the frame's callees has changed that register,
//! so the thread still has the frame's value in it, and the frame's code says how far above rsp the value points.
//!
//! Where the frame's size varies, each distance is tried in turn. A distance fits if it leads to a return address
//! that follows a call, and from there to the root. An old return address in memory that the frame has not
//! written can fit too, so the caller is then marked as a guess.

use super::musl;
use super::program::Program;
use crate::cfi::distance::{self, Distance};
use crate::cfi::row::{Cfa, SAVED};
use crate::fibers::interpreter::Interpreted;
use crate::target::memory::Cache;
use crate::walk::{CallSite, End, Frame, Registers, Tables, Walker};

/// How much of a stack is searched for the end of a frame whose size varies.
const MAX_SEARCHED: i64 = 8 << 20;
/// The most candidate return addresses that are walked from, for one thread.
const MAX_TRIED: usize = 256;

#[derive(Clone)]
pub(crate) struct ThreadWalk {
    /// The thread's registers, including any that have been deduced.
    pub top: Registers,
    pub frames: Vec<Frame>,
    pub end: End,
    pub interpreted: Option<Interpreted>,
}

pub(crate) struct ThreadWalker<'a> {
    pub program: &'a Program,
    pub memory: &'a mut Cache,
    pub walker: &'a mut Walker,
}

impl ThreadWalker<'_> {
    pub fn walk(&mut self, top: Registers) -> ThreadWalk {
        let mut walk = self.walk_with_tries(top, &mut { MAX_TRIED });
        if let Some(root) = walk.frames.last().filter(|_| walk.end == End::Root && top.thread_pointer == 0)
            && let Some(image) = self.program.modules.at(root.instruction()).and_then(|it| it.image.as_ref())
            && musl::starts(&image.elf)
        {
            walk.top.thread_pointer = musl::control_block(self.memory, root.sp).unwrap_or(0);
        }
        walk.interpreted = self.program.interpreted(self.memory, &walk.top, &mut walk.frames, &mut walk.end);
        walk
    }

    fn walk_with_tries(&mut self, top: Registers, tries: &mut usize) -> ThreadWalk {
        let mut frames: Vec<Frame> = Vec::new();
        let end = self.program.walk_thread(self.walker, self.memory, top, &mut frames);
        let walk = ThreadWalk { top, frames, end, interpreted: None };
        if end == End::UnknownRegister {
            self.with_one_more_register(&walk, tries).unwrap_or(walk)
        } else {
            walk
        }
    }

    fn with_one_more_register(&mut self, failed: &ThreadWalk, tries: &mut usize) -> Option<ThreadWalk> {
        let (modules, frame) = (&self.program.modules, *failed.frames.last()?);
        let image = modules.at(frame.instruction())?.image.as_ref()?;
        let address = frame.instruction().wrapping_sub(image.bias);
        let Cfa::Chain(chain) = image.table.known_row(address)?.cfa else { return None };
        let register =
            Some(chain.base).filter(|&base| SAVED.contains(&base) && failed.top.get(base).is_none())?;
        let function = image.table.known_function(address)?;
        let with = |value: u64| {
            let mut top = failed.top;
            top.set(register, value);
            top
        };

        // If the code does not give the distance, as in a function's cold part, which has no prologue, allow any distance.
        let anywhere = Distance { least: 0, most: i64::MAX };
        let distance =
            distance::above_rsp(&image.elf, function.clone(), address, register).unwrap_or(anywhere);
        if distance.least == distance.most {
            return Some(self.walk_with_tries(with(frame.sp.wrapping_add_signed(distance.least)), tries));
        }

        let mut fitting: Vec<(ThreadWalk, CallSite)> = Vec::new();
        // Search no higher than the thread pointer: it points to the thread's control block, at the top of the stack.
        let to_stack_top = failed.top.thread_pointer.checked_sub(frame.sp).and_then(|it| it.try_into().ok());
        let most = distance.most.min(MAX_SEARCHED).min(to_stack_top.unwrap_or(i64::MAX));
        let distances = distance.least.max(0)..=most;
        for value in distances.step_by(8).map(|distance| frame.sp.wrapping_add_signed(distance)) {
            if *tries == 0 || self.memory.read_array::<1>(value).is_none() {
                break;
            }
            let mut at_frame = Registers::returning(frame.address, frame.sp);
            at_frame.set(register, value);
            let step = self.walker.step(modules, self.memory, [&at_frame; 2], frame.instruction());
            let Ok((_, Ok(caller))) = step else { continue };
            let Some(site) = CallSite::before(caller.pc(), modules, self.memory) else { continue };
            *tries -= 1;
            let walk = self.walk_with_tries(with(value), tries);
            if walk.end.is_complete() {
                fitting.push((walk, site));
                if site == CallSite::Direct(function.start.wrapping_add(image.bias)) {
                    break;
                }
            }
        }
        let is_certain = distance.is_bounded() && fitting.len() == 1;
        let (mut walk, _) = fitting.into_iter().min_by_key(|&(_, site)| self.implausibility(site, frame))?;
        walk.frames.get_mut(failed.frames.len())?.guessed |= !is_certain;
        Some(walk)
    }

    /// How unlikely it is, from 0 to 2, that the call at `site` created `frame`. Even a call to another function may
    /// have done so, through a tail call.
    fn implausibility(&self, site: CallSite, frame: Frame) -> u8 {
        let CallSite::Direct(target) = site else { return 1 };
        let Some((table, bias)) = self.program.modules.find(target) else { return 2 };
        let callee = table.function_start(frame.instruction().wrapping_sub(bias));
        match target.wrapping_sub(bias) {
            target if Some(target) == callee => 0,
            target if table.stub(target).is_some() => 1,
            _ => 2,
        }
    }
}
