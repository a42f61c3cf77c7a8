//! The variables that were read with a snapshot.

use super::label::printable;
use crate::model::Fiber;
use crate::model::locals::Local;
use crate::snapshot::Thread;

/// The variables of one stack, by frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Variables<'a>(&'a [(usize, Vec<Local>)]);

impl<'a> Variables<'a> {
    /// Those of a thread.
    pub fn of_thread(thread: &'a Thread) -> Self {
        Self(thread.locals.as_ref().map_or(&[], |all| all))
    }

    /// Those of the continuation that has these fibers.
    pub fn of_member(fibers: &'a [Fiber]) -> Self {
        Self(fibers.last().and_then(|outermost| outermost.locals.as_ref()).map_or(&[], |all| all))
    }

    /// Whether no frame has any.
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// The variables of the frame at `index` in the stack.
    pub fn at(self, index: usize) -> &'a [Local] {
        self.0.iter().find(|&&(other, _)| other == index).map_or(&[], |(_, variables)| variables)
    }
}

/// `name = value`, or with `full` also the type. Safe to print.
pub fn local_label(Local { name, type_name, value }: &Local, full: bool) -> String {
    printable(&if full { format!("{name}: {type_name} = {value}") } else { format!("{name} = {value}") })
        .into()
}
