//! PHP's fibers, which switch by a copy of Boost.Context's assembly.

use super::fcontext::parent::Exits;
use super::runtime_if_named;
use crate::cfi::way::{Builder, Is};
use crate::fibers::Owner;
use crate::symbols::Frame;

/// Offsets in `zend_fiber`, from PHP 8.2.
mod fiber {
    pub const CLASS: i64 = 16;
    /// In its context, which names the class too.
    pub const KIND: i64 = 72;
    /// It points to the start and the size of the stack.
    pub const STACK: i64 = 96;
    /// It points to the resumer's `zend_fiber_context`, which starts with the link.
    pub const CALLER: i64 = 168;
}

/// How many words below the base are searched for the fiber. The function that calls the script has it in its frame.
const SEARCHED: i64 = 128;

pub(super) fn owner(frame: &Frame) -> Option<Owner> {
    runtime_if_named(frame, &["zend_fiber_"])
}

pub(super) fn add_parent(way: &mut Builder, exits: Exits) {
    let (highest, is_switching) = (way.copy(exits.base + -16), way.label());
    way.search(highest, -8, SEARCHED, |way, address, next| {
        let own = way.load(address);
        way.jump_if(own, Is::Below, 4096, next);
        let [class, kind] = [fiber::CLASS, fiber::KIND].map(|offset| way.load(own + offset));
        way.jump_if(class, Is::NotEqual, kind, next);
        let stack = way.load(own + fiber::STACK);
        let [start, size] = [0, 8].map(|offset| way.load(stack + offset));
        let top = way.sum(start, size);
        way.jump_if(top, Is::NotEqual, exits.base, next);
        let caller = way.load(own + fiber::CALLER);
        let link = way.load(caller);
        exits.try_lasting_link(way, link);
        way.jump(is_switching);
    });
    way.place(is_switching);
    exits.try_registers(way, exits.guess);
}
