//! Names the frames of a poll, by whatever the file has: line tables, symbols, or only the locations of its panics.

use std::sync::Arc;

use super::trace::AsyncFrame;
use crate::fibers::rust;
use crate::symbols::{Frame, Symbols};
use crate::target::modules::{Image, Modules};
use crate::x86::{self, Flow};

/// The frame of the machine's function around the return address `address`, with no name.
pub(crate) fn machine_frame(modules: &Modules, address: u64) -> Frame {
    let module = modules.at(address);
    let image = module.and_then(|module| module.image.as_ref());
    let module_address = image.map(|image| address.wrapping_sub(image.bias));
    Frame {
        module: module.map(|module| module.name.clone()),
        module_address,
        function_start: image
            .zip(module_address)
            .and_then(|(it, at)| it.table.function_start(at.wrapping_sub(1))),
        ..Frame::default()
    }
}

/// The frame of an async function. `symbols` are those of `image`.
pub(crate) fn async_frame(modules: &Modules, (image, symbols): (&Image, &Symbols), of: &AsyncFrame) -> Frame {
    let mut frame = Frame {
        file: of.site.as_ref().map(|site| site.file.clone()),
        line: of.site.as_ref().map(|site| site.line),
        guessed: of.site.is_none(),
        ..machine_frame(modules, of.await_address)
    };
    let [resume_point, in_await] =
        [of.resume_point, of.await_address - 1].map(|at| at.wrapping_sub(image.bias));
    let starts_function = frame.function_start.is_some_and(|start| is_first_load(image, start, resume_point));
    if !starts_function {
        // The function was inlined, and this tells it from the others in the same code.
        frame.function_start =
            frame.module_address.map(|it| it.wrapping_add(resume_point).wrapping_sub(in_await + 1));
    }
    if modules.at(of.resume_point).and_then(|it| it.image.as_ref()).is_none_or(|it| it.bias != image.bias) {
        return frame;
    }
    name_async(symbols, frame, [resume_point, in_await], starts_function)
}

/// Names an async function's frame that has only the location of its panic. The addresses are in the file: where the function
/// loads its state, and of its current await. `starts_function` is false if it was inlined.
pub(crate) fn name_async(
    symbols: &Symbols,
    mut frame: Frame,
    [resume_point, in_await]: [u64; 2],
    starts_function: bool,
) -> Frame {
    let (at_start, at_await) = (symbols.find(resume_point), symbols.find(in_await));
    // With line tables, the innermost call there is the function itself, unless it is another's line that was merged in.
    let is_own = |call: &&Frame| match (&call.file, &frame.file) {
        (Some(in_tables), Some(in_panic)) => in_tables.ends_with(&**in_panic) && call.line.is_some(),
        (in_tables, _) => in_tables.is_some() || starts_function,
    };
    let own = at_start.first().filter(is_own).or(at_start.last().filter(|_| starts_function));
    let Some(own @ Frame { function: Some(symbol), .. }) = own else { return frame };
    let depth = if starts_function { 1 } else { at_start.len() };
    let awaiting = at_await.len().checked_sub(depth).map(|index| &at_await[index]);
    if let Some(call) =
        awaiting.filter(|it| it.function == own.function && it.line.is_some_and(|line| line > 0))
    {
        (frame.file, frame.line) = (call.file.clone(), call.line);
    }
    frame.function = name(symbol);
    frame.guessed &= frame.function.is_none();
    frame
}

/// Whether the instruction at `address` comes before any branch or call of the function at `start`.
fn is_first_load(image: &Image, start: u64, address: u64) -> bool {
    let mut before = x86::instructions_in(&image.elf, start..address);
    // A large frame is probed in a loop first, which only jumps backwards.
    before.all(|it| match Flow::of(&it) {
        Flow::Branch(target) => target < it.ip(),
        flow => flow == Flow::Next && !is_pointer_load(&it),
    })
}

/// Whether the instruction loads a word through a register other than rsp, as a closure does to reach a future.
fn is_pointer_load(instruction: &iced_x86::Instruction) -> bool {
    use iced_x86::{Mnemonic, OpKind, Register};
    let is_load = instruction.mnemonic() == Mnemonic::Mov && instruction.op1_kind() == OpKind::Memory;
    is_load && !matches!(instruction.memory_base(), Register::RSP | Register::RIP | Register::None)
}

/// The name of the async function that has this symbol. `None` for the symbol of an ordinary function.
fn name(symbol: &str) -> Option<Arc<str>> {
    let (_, last) = symbol.rsplit_once("::")?;
    (last.starts_with('{') && last.contains("closure")).then(|| rust::coroutine_name(symbol).into())
}
