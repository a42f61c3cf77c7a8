//! Knows a function of a stripped file by a message that it refers to.

use foldhash::HashMap;
use iced_x86::Instruction;

use crate::cfi::x86;
use crate::target::modules::Modules;
use crate::walk::Frame;

/// Which functions refer to a constant that starts with one text.
pub(super) struct Mentions {
    text: String,
    /// By the function's address in the process.
    known: HashMap<u64, bool>,
}

impl Mentions {
    pub fn new(text: String) -> Self {
        Self { text, known: HashMap::default() }
    }

    /// Whether the function of `frame` refers to the text.
    pub fn is_in(&mut self, modules: &Modules, frame: &Frame) -> bool {
        let address = frame.instruction();
        let Some(image) = modules.at(address).and_then(|module| module.image.as_ref()) else { return false };
        let Some(function) = image.table.function_range(address.wrapping_sub(image.bias)) else {
            return false;
        };
        let refers_to_text = |instruction: Instruction| {
            let constant = match instruction.is_ip_rel_memory_operand() {
                true => Some(instruction.ip_rel_memory_address()),
                // Code at a fixed address.
                false => instruction.try_immediate(1).ok(),
            };
            let bytes = constant.and_then(|address| image.elf.loaded_from(address));
            bytes.is_some_and(|rest| rest.bytes.starts_with(self.text.as_bytes()))
        };
        *self
            .known
            .entry(function.start.wrapping_add(image.bias))
            .or_insert_with(|| x86::instructions_in(&image.elf, function).any(refers_to_text))
    }
}
