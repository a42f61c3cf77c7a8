//! Random programs. They are simply typed, so they end and never get stuck.
//!
//! A handler may return a function that holds its continuation. That is then resumed after the handler
//! has returned: under other handlers, in a callback, twice or never.

use std::rc::Rc;

use crate::syntax::{E, EFFECTS, EXCEPTIONS, Expr, Handler, Language};

#[derive(Clone, Copy, PartialEq)]
enum Type {
    /// Takes this many integers, one at a time, and gives an integer.
    Takes(u8),
    Continuation(u8),
}

const INT: Type = Type::Takes(0);

struct Generator {
    random: fastrand::Rng,
    scope: Vec<Type>,
}

pub fn program(seed: u64) -> E {
    let mut generator = Generator { random: fastrand::Rng::with_seed(seed), scope: Vec::new() };
    let main = generator.under(&[INT], |this| this.handle(0, 6));
    // A program starts on the C stack.
    Rc::new(Expr::Apply(Rc::new(Expr::Lambda(Language::OCaml, Rc::new(main))), Rc::new(Expr::Int(0))))
}

impl Generator {
    fn expr(&mut self, arity: u8, language: Language, depth: u8) -> E {
        loop {
            if let Some(expr) = self.attempt(arity, language, depth) {
                return Rc::new(expr);
            }
        }
    }

    fn attempt(&mut self, arity: u8, language: Language, depth: u8) -> Option<Expr> {
        let (less, in_ocaml) = (depth.saturating_sub(1), language == Language::OCaml);
        Some(match self.random.u8(..if depth == 0 { 14 } else { 100 }) {
            0..3 if arity == 0 => Expr::Int(self.random.i64(0..100)),
            3..8 => Expr::Var(self.variable(Type::Takes(arity))?),
            8..11 if arity == 0 && in_ocaml => {
                Expr::Perform(self.random.usize(..EFFECTS), self.expr(0, language, less))
            }
            11..14 | 90.. if arity > 0 => self.lambda(INT, arity - 1, less),
            14..34 if arity == 0 => Expr::Arith(self.expr(0, language, less), self.expr(0, language, less)),
            34..42 if arity < 2 => {
                Expr::Apply(self.expr(arity + 1, language, less), self.expr(0, language, less))
            }
            42..48 => {
                let bound = self.random.u8(..2);
                Expr::Apply(
                    Rc::new(self.lambda(Type::Takes(bound), arity, less)),
                    self.expr(bound, language, less),
                )
            }
            48..49 => Expr::Raise(self.random.usize(..EXCEPTIONS), self.expr(0, language, less)),
            49..62 if in_ocaml => self.handle(arity, less),
            62..95 if in_ocaml => {
                Expr::Continue(self.variable(Type::Continuation(arity))?, self.expr(0, language, less / 2))
            }
            95.. if in_ocaml => {
                let label = self.random.usize(..EXCEPTIONS);
                Expr::Discontinue(
                    self.variable(Type::Continuation(arity))?,
                    label,
                    self.expr(0, language, less / 2),
                )
            }
            _ => return None,
        })
    }

    fn lambda(&mut self, parameter: Type, arity: u8, depth: u8) -> Expr {
        let language = if self.random.u8(..4) == 0 { Language::C } else { Language::OCaml };
        Expr::Lambda(language, self.under(&[parameter], |this| this.expr(arity, language, depth)))
    }

    fn handle(&mut self, arity: u8, depth: u8) -> Expr {
        let mut clause = |in_ten: u8, bound: &[Type], depth: u8| {
            (self.random.u8(..10) < in_ten)
                .then(|| self.under(bound, |this| this.expr(arity, Language::OCaml, depth)))
        };
        let handler = Handler {
            value: clause(10, &[INT], depth / 3).unwrap(),
            exceptions: [(); EXCEPTIONS].map(|()| clause(4, &[INT], depth / 2)),
            effects: [(); EFFECTS].map(|()| clause(6, &[INT, Type::Continuation(arity)], depth.clamp(1, 3))),
        };
        Expr::Handle(self.expr(0, Language::OCaml, depth), Rc::new(handler))
    }

    /// Prefers the nearest, so that most continuations are resumed once.
    fn variable(&mut self, wanted: Type) -> Option<usize> {
        let skip = usize::from(self.random.u8(..4) == 0);
        self.scope
            .iter()
            .rev()
            .enumerate()
            .filter(|&(_, &found)| found == wanted)
            .map(|(index, _)| index)
            .nth(skip)
    }

    fn under<T>(&mut self, bound: &[Type], generate: impl FnOnce(&mut Self) -> T) -> T {
        self.scope.extend(bound);
        let result = generate(self);
        self.scope.truncate(self.scope.len() - bound.len());
        result
    }
}
