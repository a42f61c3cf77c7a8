//! Finds the `with` blocks that a chain of frames is in. Such a block keeps its manager's `__exit__` or `__aexit__` on the
//! value stack: as a bound method or, in 3.14, as a function with the manager in the next slot.

use std::sync::Arc;

use super::frames::PyFrame;
use super::heap::Heap;
use super::layout::fixed;

/// How deeply managers that `contextlib` has made of generators are looked into.
const MAX_NESTING: usize = 4;

/// A context manager whose block has been entered.
pub(super) struct Entered {
    pub manager: u64,
    /// The index in the chain of the frame that has the block.
    pub frame: usize,
}

impl Heap<'_> {
    /// The managers of the blocks that `chain`, outermost first, is in.
    pub fn entered(&mut self, chain: &[PyFrame]) -> Vec<Entered> {
        let mut entered: Vec<Entered> = Vec::new();
        for (index, frame) in chain.iter().enumerate() {
            let mut managers = self.managers_in(frame);
            // A coroutine that is still waiting to enter an `async with` has the method too.
            let entering = chain
                .get(index + 1)
                .filter(|next| frame.is_suspended && next.code.plain_name() == "__aenter__");
            if let Some(next) = entering
                && managers.last().copied()
                    == next.code.locals.first().and_then(|name| self.local(next, name))
            {
                managers.pop();
            }
            for manager in managers {
                self.with_inner_managers(manager, MAX_NESTING, &mut |manager| {
                    entered.push(Entered { manager, frame: index })
                });
            }
        }
        entered
    }

    /// Calls `add` with `manager` and, if a generator's code runs that, with the managers whose blocks the generator has yielded in.
    fn with_inner_managers(&mut self, manager: u64, nesting: usize, add: &mut dyn FnMut(u64)) {
        add(manager);
        let is_generators =
            self.type_of(manager).is_some_and(|it| it.inherits("_GeneratorContextManagerBase"));
        let Some(generator) =
            (is_generators && nesting > 0).then(|| self.attribute(manager, "gen")).flatten()
        else {
            return;
        };
        let mut frames: Vec<PyFrame> = Vec::new();
        self.await_chain(generator, &mut frames);
        for inner in frames.first().map(|frame| self.managers_in(frame)).unwrap_or_default() {
            self.with_inner_managers(inner, nesting - 1, add);
        }
    }

    fn managers_in(&mut self, frame: &PyFrame) -> Vec<u64> {
        let stack = self.value_stack(frame).unwrap_or_default();
        let manager = |slot: u64| {
            let method = self.slot(slot)?;
            let (name, manager) = match self.type_of(method)?.built_in() {
                "method" => {
                    let function = self.pointer(method, fixed::FIRST_FIELD)?;
                    (self.function_name(function), self.pointer(method, fixed::METHOD_SELF))
                }
                "builtin_function_or_method" | "builtin_method" => {
                    let name = self.pointer(method, fixed::FIRST_FIELD).and_then(|it| self.pointer(it, 0))?;
                    (self.c_string(name), self.pointer(method, fixed::METHOD_SELF))
                }
                _ if self.layout.minor >= 14 && slot + 8 < stack.end => {
                    (self.function_name(method), self.slot(slot + 8))
                }
                _ => return None,
            };
            manager.filter(|_| matches!(name.as_deref(), Some("__exit__" | "__aexit__")))
        };
        stack.clone().step_by(8).filter_map(manager).collect()
    }

    fn function_name(&mut self, function: u64) -> Option<Arc<str>> {
        let offset = match self.type_of(function)?.built_in() {
            "function" => fixed::FUNCTION_NAME,
            "method_descriptor" => fixed::DESCRIPTOR_NAME,
            _ => return None,
        };
        self.pointer(function, offset).and_then(|name| self.name(name))
    }
}
