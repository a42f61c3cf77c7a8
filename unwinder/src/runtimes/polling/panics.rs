//! Finds the source locations that panics carry, which stripping leaves in a file.

use iced_x86::Instruction;

use crate::emulate::{Sandbox, instruction_at};
use crate::fibers::rust;
use crate::fibers::rust_file::constant;
use crate::model::Site;
use crate::x86::{self, Flow};

/// The most instructions that prepare the arguments of a panic.
const MAX_PREPARATION: usize = 24;

/// The constants that the code at `address` loads before its first call or branch, with that last instruction.
pub(super) fn constants_from(sandbox: &Sandbox<'_>, mut address: u64) -> (Vec<u64>, Option<Instruction>) {
    let mut constants: Vec<u64> = Vec::new();
    for _ in 0..MAX_PREPARATION {
        let Some(instruction) = instruction_at(sandbox.modules, address) else { break };
        address = match Flow::of(&instruction) {
            Flow::Next => instruction.next_ip(),
            Flow::Jump(Some(target)) => target,
            _ => return (constants, Some(instruction)),
        };
        constants.extend(constant(&instruction));
    }
    (constants, None)
}

/// The source locations that the function around the return address `call` has. A large function gives none, since it
/// mixes the code of many.
pub(crate) fn sites_near(sandbox: &mut Sandbox<'_>, call: u64) -> Vec<Site> {
    const MAX_SIZE: u64 = 4096;
    let modules = sandbox.modules;
    let Some(image) = modules.at(call).and_then(|module| module.image.as_ref()) else { return Vec::new() };
    let function = image.table.function_range(call.wrapping_sub(image.bias + 1));
    let code =
        function.filter(|it| it.end - it.start <= MAX_SIZE).map(|it| x86::instructions_in(&image.elf, it));
    let constants = code.into_iter().flatten().filter_map(|it| constant(&it));
    constants.filter_map(|address| rust::location(sandbox.memory, address.wrapping_add(image.bias))).collect()
}

/// The source location that the code at `address` passes to its first call, as the failing side of an assertion does.
pub(crate) fn site_of_panic(sandbox: &mut Sandbox<'_>, address: u64) -> Option<Site> {
    let (constants, last) = constants_from(sandbox, address);
    last.filter(|last| Flow::of(last).is_call())?;
    constants.into_iter().find_map(|constant| rust::location(sandbox.memory, constant))
}
