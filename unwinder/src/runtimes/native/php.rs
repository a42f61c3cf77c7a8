//! PHP's fibers, which switch by a copy of Boost.Context's assembly.

use super::parent::Exits;
use super::runtime_if_named;
use crate::cfi::program::{Builder, Is};
use crate::model::Owner;
use crate::symbols::Frame;

/// Offsets in `zend_fiber`, from PHP 8.2.
mod fiber {
    pub const CLASS: i64 = 16;
    /// A second pointer to the class, in the fiber's embedded `zend_fiber_context`.
    pub const KIND: i64 = 72;
    /// A pointer to the start and the size of the stack.
    pub const STACK: i64 = 96;
    /// A pointer to the resumer's `zend_fiber_context`, whose first word points to the resumer's saved registers.
    pub const CALLER: i64 = 168;
}

/// How many words below a fiber's base are searched for its `zend_fiber` pointer, which the C code that runs the fiber keeps.
const SEARCHED: i64 = 128;

pub(super) fn owner(frame: &Frame) -> Option<Owner> {
    runtime_if_named(frame, &["zend_fiber_"])
}

pub(super) fn add_parent(program: &mut Builder, exits: Exits) {
    let (highest, is_switching) = (program.copy(exits.base + -16), program.label());
    program.search(highest, -8, SEARCHED, |program, address, next| {
        let own = program.load(address);
        program.jump_if(own, Is::Below, 4096, next);
        let [class, kind] = [fiber::CLASS, fiber::KIND].map(|offset| program.load(own + offset));
        program.jump_if(class, Is::NotEqual, kind, next);
        let stack = program.load(own + fiber::STACK);
        let [start, size] = [0, 8].map(|offset| program.load(stack + offset));
        let top = program.sum(start, size);
        program.jump_if(top, Is::NotEqual, exits.base, next);
        let caller = program.load(own + fiber::CALLER);
        let link = program.load(caller);
        exits.try_lasting_link(program, link);
        program.jump(is_switching);
    });
    program.place(is_switching);
    exits.try_registers(program, exits.guess);
}
