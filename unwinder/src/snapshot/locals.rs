//! Reads the variables of the program's own frames, on threads and on suspended stacks.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::capture::Capture;
use crate::cfi::row::{Cfa, RBP, RSP};
use crate::fibers::trace::{Call, Trace};
use crate::model::locals::{Local, Locals, MAX_WITH_LOCALS};
use crate::model::{Cause, Owner};
use crate::runtimes::Program;
use crate::runtimes::namer::Namer;
use crate::runtimes::owner::owner;
use crate::symbols::types::{Activation, Class, Place, Types, Variable};
use crate::symbols::{Frame, values};
use crate::target::memory::Cache;
use crate::target::modules::Image;
use crate::target::source::Source;
use crate::walk::{self, CallSite, End, Memory, Registers, Walker};

/// The most frames of one stack whose variables are read, from the innermost on.
const MAX_FRAMES: usize = 64;

/// The calls at one address, innermost first.
struct Calls {
    frames: Vec<Frame>,
    /// The variables of each of `frames`. Empty unless the frame is the program's own.
    variables: Vec<Vec<Variable>>,
}

struct Reader<'a> {
    program: &'a Program,
    namer: &'a mut Namer,
    memory: Cache,
    walker: Walker,
    /// By the identity of their files.
    types: HashMap<u64, Rc<Types>>,
    calls: HashMap<(u64, bool), Rc<Calls>>,
}

/// Adds the variables that the program's wishes ask for. `source` must be as it was when the stacks were walked.
pub(super) fn add(capture: &mut Capture, program: &Program, source: &Source, namer: &mut Namer) {
    if program.wishes.locals_per_group == 0 {
        return;
    }
    let (memory, walker) = (Cache::new(source.clone()), Walker::default());
    let mut reader =
        Reader { program, namer, memory, walker, types: HashMap::default(), calls: HashMap::default() };
    for thread in &mut capture.threads {
        thread.locals = thread.top.and_then(|top| reader.stack(top, None, &thread.trace));
    }
    // The first members of all groups go first, so that each group has some within the limit.
    let mut groups = Vec::from_iter(
        capture.groups.iter_mut().map(|(key, members)| (key, std::mem::take(&mut members.saved), members)),
    );
    let (mut read, mut member) = (0, 0);
    while !groups.is_empty() && read < MAX_WITH_LOCALS {
        for (key, saved, members) in &mut groups {
            let Some((top, root_sp)) =
                saved.get(member).and_then(|it| Some((it.stack.registers()?, it.root_sp)))
            else {
                continue;
            };
            members.fibers[(member + 1) * key.sites.len() - 1].locals =
                reader.stack(top, Some(root_sp), &key.trace);
            read += 1;
            reader.memory.clear();
        }
        member += 1;
        groups.retain(|(_, saved, _)| saved.len() > member);
    }
    warn_of_gaps(capture, program.wishes.locals_per_group);
}

fn warn_of_gaps(capture: &mut Capture, per_group: usize) {
    let counts = capture
        .groups
        .iter()
        .map(|(key, members)| (members.fibers.len() / key.sites.len(), key.made.is_some()));
    let wanted: usize =
        counts.map(|(count, is_task)| if is_task { count } else { count.min(per_group) }).sum();
    let mut fibers = capture.groups.iter().flat_map(|(_, members)| &members.fibers);
    if !capture.threads.iter().any(|thread| thread.locals.is_some())
        && !fibers.any(|fiber| fiber.locals.is_some())
    {
        let text = "no variables were found: that takes full debug information (-g, or `debug = true` in a Cargo profile) for frames \
                    of the program's own; give a build that has it with --exe. Those of Python and of C++'s coroutines are not read";
        capture.seen.warn(Cause::NoTypes, text.into());
    } else if wanted > MAX_WITH_LOCALS {
        let text = format!(
            "only {MAX_WITH_LOCALS} continuations have their variables; for the others use `fiberscope core` and a debugger"
        );
        capture.seen.warn(Cause::OutOfMemory, text);
    }
}

impl<'a> Reader<'a> {
    /// The variables of the stack that `trace` was walked from.
    fn stack(&mut self, top: Registers, root_sp: Option<u64>, trace: &Trace) -> Option<Locals> {
        let (mut frames, _) =
            self.walker.walk_with_registers(&self.program.modules, &mut self.memory, top, root_sp);
        // Beyond a guess, registers and frames may be anyone's.
        let is_sure = |((frame, _), call): &(&(walk::Frame, Registers), &Call)| {
            frame.address == call.address && !frame.guessed
        };
        frames.truncate(frames.iter().zip(&trace.calls).take_while(is_sure).count());
        let activations =
            Vec::from_iter(frames.iter().map(|(frame, registers)| self.activation(frame, registers)));
        let (mut found, mut first_index) = (Vec::<(usize, Vec<Local>)>::new(), 0);
        for (place, (frame, _)) in frames.iter().enumerate() {
            let calls = self.calls(frame);
            let in_module =
                activations[place..].iter().take_while(|it| it.bias == activations[place].bias).count();
            for (index, (named, variables)) in (first_index..).zip(calls.frames.iter().zip(&calls.variables))
            {
                if let Some(types) =
                    self.types(frame).filter(|_| !variables.is_empty() && found.len() < MAX_FRAMES)
                {
                    let local =
                        |variable| self.local(&types, variable, named, &activations[place..][..in_module]);
                    found.push((index, variables.iter().map(local).collect()));
                }
            }
            first_index += calls.frames.len();
        }
        (!found.is_empty()).then(|| Arc::new(found))
    }

    fn image(&self, frame: &walk::Frame) -> Option<&'a Image> {
        self.program.modules.at(frame.instruction())?.image.as_ref()
    }

    /// The types of the frame's module, if they have been opened.
    fn types(&self, frame: &walk::Frame) -> Option<Rc<Types>> {
        self.types.get(&self.image(frame)?.identity).cloned()
    }

    fn activation(&mut self, frame: &walk::Frame, registers: &Registers) -> Activation {
        let (image, mut registers) = (self.image(frame), *registers);
        let bias = image.map_or(0, |image| image.bias);
        let address = frame.instruction().wrapping_sub(bias);
        let cfa = image.and_then(|image| match image.table.known_row(address)?.cfa {
            Cfa::Chain(chain) => {
                let start = registers.get(chain.base)?.wrapping_add_signed(chain.offsets[0].into());
                let mut later = chain.offsets.iter().skip(1).take(chain.loads.into());
                later.try_fold(start, |at, &offset| {
                    Some(self.memory.read_word(at)?.wrapping_add_signed(offset.into()))
                })
            }
            Cfa::Expression(_) => None,
        });
        // In code that a runtime manages, as in Go's, a call keeps no other register.
        if frame.after_call && image.is_some_and(|image| image.table.is_supplied(address)) {
            let (rbp, sp) = (registers.get(RBP), registers.get(RSP).unwrap_or(0));
            registers = Registers::returning(frame.address, sp);
            rbp.into_iter().for_each(|rbp| registers.set(RBP, rbp));
        }
        let site = frame
            .after_call
            .then(|| CallSite::before(frame.address, &self.program.modules, &mut self.memory));
        let callee = if let Some(Some(CallSite::Direct(callee))) = site { Some(callee) } else { None };
        Activation { address, bias, registers, cfa, callee }
    }

    fn calls(&mut self, frame: &walk::Frame) -> Rc<Calls> {
        if let Some(known) = self.calls.get(&(frame.address, frame.after_call)) {
            return known.clone();
        }
        let frames = self.namer.name(&self.program.modules, &Trace::new(&[*frame], End::Root)).frames;
        let is_own = |frame: &Frame| frame.line.is_some() && owner(frame) == Owner::User;
        let mut variables =
            self.image(frame).filter(|_| frames.iter().any(is_own)).map_or(Vec::new(), |image| {
                let open = || Rc::new(Types::with_locations(&image.elf, &image.root, &image.path));
                self.types
                    .entry(image.identity)
                    .or_insert_with(open)
                    .variables_at(frame.instruction().wrapping_sub(image.bias))
            });
        // If a runtime's own tables have other inlined calls than DWARF, only the function itself is known to be the same.
        variables.truncate(if variables.len() == frames.len() { frames.len() } else { 1 });
        variables.resize_with(frames.len(), Vec::new);
        variables.reverse();
        frames
            .iter()
            .zip(&mut variables)
            .filter(|(frame, _)| !is_own(frame))
            .for_each(|(_, variables)| variables.clear());
        self.calls
            .entry((frame.address, frame.after_call))
            .or_insert(Rc::new(Calls { frames, variables }))
            .clone()
    }

    fn local(&mut self, types: &Types, variable: &Variable, frame: &Frame, stack: &[Activation]) -> Local {
        let memory = &mut |address: u64, bytes: &mut [u8]| self.memory.read(address, bytes);
        let (mut place, mut of_type) = (types.place_of(variable, stack, memory), variable.of_type);
        // Go describes a variable that has moved to the heap as a pointer, with this prefix.
        let escaped = variable
            .name
            .strip_prefix('&')
            .zip(Some(types.get(of_type)).filter(|it| it.class == Class::Pointer));
        if let Some(pointee) = escaped.as_ref().and_then(|(_, pointer)| pointer.pointee) {
            (place, of_type) = (place.and_then(|place| place.word(memory)).map(Place::Memory), pointee);
        }
        let value = match place {
            // C's variables are in scope, with old bytes, from the start of their block.
            Some(Place::Memory(_)) if variable.line.is_some() && variable.line > frame.line => {
                "<not set yet>".into()
            }
            Some(place) => {
                let is_being_set = variable.line.is_some() && variable.line == frame.line;
                values::text(types, of_type, &place, memory)
                    + if is_being_set { " <may not be set yet>" } else { "" }
            }
            None => values::OPTIMISED_OUT.into(),
        };
        let name = escaped.map_or(&*variable.name, |(name, _)| name).into();
        Local { name, type_name: values::type_name(types, of_type), value }
    }
}
