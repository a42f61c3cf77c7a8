//! The paper's core language.

use std::rc::Rc;

pub type E = Rc<Expr>;
/// Of an effect, or of an exception.
pub type Label = usize;

pub const EFFECTS: Label = 3;
/// These two are exceptions like any other, and programs may catch them.
pub const UNHANDLED: Label = 2;
pub const ALREADY_RESUMED: Label = 3;
pub const EXCEPTIONS: Label = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Language {
    OCaml,
    C,
}

/// A variable is the number of bindings between it and its own.
#[derive(Debug)]
pub enum Expr {
    Int(i64),
    Var(usize),
    Lambda(Language, E),
    Apply(E, E),
    /// Each one that is computed is an event.
    Arith(E, E),
    Raise(Label, E),
    Perform(Label, E),
    Handle(E, Rc<Handler>),
    /// The continuation is a variable.
    Continue(usize, E),
    Discontinue(usize, Label, E),
}

/// Each clause binds its argument. An effect clause then binds the continuation.
#[derive(Debug)]
pub struct Handler {
    pub value: E,
    pub exceptions: [Option<E>; EXCEPTIONS],
    pub effects: [Option<E>; EFFECTS],
}

#[derive(Debug, PartialEq)]
pub struct Run {
    pub result: Result<i64, (Label, i64)>,
    pub events: Vec<(i64, i64)>,
}

/// The one operator. It neither commutes nor associates, so any change of order shows.
pub fn arith(left: i64, right: i64) -> i64 {
    left.wrapping_mul(31).wrapping_sub(right)
}

pub struct Env<V>(Option<Rc<(V, Env<V>)>>);

impl<V: Clone> Env<V> {
    pub const EMPTY: Self = Self(None);

    pub fn bind(&self, value: V) -> Self {
        Self(Some(Rc::new((value, self.clone()))))
    }

    pub fn get(&self, variable: usize) -> V {
        let (value, outer) = &**self.0.as_ref().unwrap();
        if variable == 0 { value.clone() } else { outer.get(variable - 1) }
    }
}

impl<V> Clone for Env<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
