//! Recognises a function of a stripped file by a constant that the function refers to, such as a message.

use foldhash::HashMap;

use super::rust_file::constant;
use crate::target::memory::Cache;
use crate::target::modules::Modules;
use crate::walk::Frame;
use crate::x86;

/// Finds out, and caches, which functions refer to a wanted constant.
pub(crate) struct Mentions {
    /// Whether the constant at an address is a wanted one.
    is_wanted: fn(&mut Cache, u64) -> bool,
    /// The answers so far, keyed by the function's address in the process.
    known: HashMap<u64, bool>,
}

impl Mentions {
    pub fn new(is_wanted: fn(&mut Cache, u64) -> bool) -> Self {
        Self { is_wanted, known: HashMap::default() }
    }

    /// Whether the function of `frame` refers to a wanted constant.
    pub fn is_in(&mut self, modules: &Modules, memory: &mut Cache, frame: &Frame) -> bool {
        let address = frame.instruction();
        let Some(image) = modules.at(address).and_then(|module| module.image.as_ref()) else { return false };
        let Some(function) = image.table.function_range(address.wrapping_sub(image.bias)) else {
            return false;
        };
        *self.known.entry(function.start.wrapping_add(image.bias)).or_insert_with(|| {
            let constants = x86::instructions_in(&image.elf, function).filter_map(|it| constant(&it));
            let mut in_file = constants.filter(|&address| image.elf.loaded_from(address).is_some());
            in_file.any(|address| (self.is_wanted)(memory, address.wrapping_add(image.bias)))
        })
    }
}
