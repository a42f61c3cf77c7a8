//! Finds the `with` blocks that a chain of frames is in. Such a block keeps its manager's `__exit__` or `__aexit__` on the
//! value stack: as a bound method or, in 3.14, as a function with the manager in the next slot.

use super::frames::PyFrame;
use super::heap::Heap;

/// How deeply managers that `contextlib` has made of generators are looked into.
const MAX_NESTING: usize = 4;

/// A context manager whose block has been entered.
pub(super) struct Entered {
    pub manager: u64,
    /// The index in the chain of the frame that has the block.
    pub frame: usize,
    /// The manager may have given up a lock for the time of its block.
    pub may_unlock: bool,
}

impl Heap<'_> {
    /// The managers of the blocks that `chain`, outermost first, is in.
    pub fn entered(&mut self, chain: &[PyFrame]) -> Vec<Entered> {
        let mut entered: Vec<Entered> = Vec::new();
        for (index, frame) in chain.iter().enumerate() {
            let mut managers = self.managers_in(frame, index);
            // A coroutine that is still waiting to enter an `async with` has the method too.
            let entering = chain
                .get(index + 1)
                .filter(|next| frame.is_suspended && next.code.plain_name() == "__aenter__");
            if let Some(next) = entering
                && managers.last().map(|it| it.manager)
                    == next.code.locals.first().and_then(|name| self.local(next, name))
            {
                managers.pop();
            }
            for manager in managers {
                self.add_with_inner(manager, MAX_NESTING, &mut entered);
            }
        }
        entered
    }

    /// Adds `outer` and, if a generator's code runs that, the managers whose blocks the generator has yielded in.
    fn add_with_inner(&mut self, mut outer: Entered, nesting: usize, all: &mut Vec<Entered>) {
        let is_generators =
            self.type_of(outer.manager).is_some_and(|it| it.inherits("_GeneratorContextManagerBase"));
        let mut frames: Vec<PyFrame> = Vec::new();
        if let Some(generator) =
            (is_generators && nesting > 0).then(|| self.attribute(outer.manager, "gen")).flatten()
        {
            self.await_chain(generator, &mut frames);
        }
        let inner = frames.first().map(|frame| self.managers_in(frame, outer.frame)).unwrap_or_default();
        outer.may_unlock |= frames.iter().any(|frame| frame.code.mentions("release"));
        all.push(outer);
        inner.into_iter().for_each(|inner| self.add_with_inner(inner, nesting - 1, all));
    }

    /// `index` is that of the frame in its chain.
    fn managers_in(&mut self, frame: &PyFrame, index: usize) -> Vec<Entered> {
        let stack = self.value_stack(frame).unwrap_or_default();
        let manager = |slot: u64| {
            let (function, name, bound) = self.slot(slot).and_then(|method| self.callee(method))?;
            name.filter(|name| matches!(&**name, "__exit__" | "__aexit__"))?;
            let is_in_next_slot = self.layout.minor >= 14 && slot + 8 < stack.end;
            let manager = bound.or_else(|| self.slot(slot + 8).filter(|_| is_in_next_slot))?;
            let may_unlock = self.code_of(function).is_some_and(|code| code.mentions("acquire"));
            Some(Entered { manager, frame: index, may_unlock })
        };
        stack.clone().step_by(8).filter_map(manager).collect()
    }
}
