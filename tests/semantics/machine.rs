//! The paper's abstract machine, rule by rule and under the paper's names. It uses no fiber.
//!
//! There a continuation can be resumed many times. Here, as in OCaml, the second time raises.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use crate::syntax::{ALREADY_RESUMED, E, Expr, Handler, Label, Language, Run, UNHANDLED, arith};

/// How many rules there are below.
pub const RULES: usize = 29;

type Env = crate::syntax::Env<Value>;

#[derive(Clone)]
enum Value {
    Int(i64),
    Closure(Language, E, Env),
    /// Outermost fiber first, as on a stack.
    Continuation(Rc<Cell<Option<Vec<Fiber>>>>),
}

enum Frame {
    Argument(E, Env),
    Function(Value),
    Effect(Label, Vec<Fiber>),
    Exception(Label),
    Arith1(E, Env),
    Arith2(i64),
}

#[derive(Default)]
struct Fiber {
    frames: Vec<Frame>,
    /// `None` is the handler that only returns its value.
    handler: Option<(Rc<Handler>, Env)>,
}

enum Segment {
    C(Vec<Frame>),
    OCaml(Vec<Fiber>),
}

enum Term {
    Expr(E, Env),
    Value(Value),
}

struct Machine {
    stack: Vec<Segment>,
    events: Vec<(i64, i64)>,
}

/// Adds the name of each rule that it uses to `rules`.
pub fn run(program: &E, rules: &mut BTreeSet<&'static str>) -> Run {
    let mut machine = Machine { stack: vec![Segment::C(Vec::new())], events: Vec::new() };
    let mut term = Term::Expr(program.clone(), Env::EMPTY);
    loop {
        if let ([Segment::C(frames)], Term::Value(Value::Int(n))) = (&machine.stack[..], &term) {
            match frames.last() {
                None => return Run { result: Ok(*n), events: machine.events },
                Some(Frame::Exception(label)) => {
                    return Run { result: Err((*label, *n)), events: machine.events };
                }
                Some(_) => {}
            }
        }
        let (rule, next) = match term {
            Term::Expr(expr, env) => machine.evaluate(&expr, env),
            Term::Value(value) => machine.give(value),
        };
        rules.insert(rule);
        term = next;
    }
}

fn raise(label: Label) -> Term {
    Term::Expr(Rc::new(Expr::Raise(label, Rc::new(Expr::Int(0)))), Env::EMPTY)
}

impl Machine {
    fn frames(&mut self) -> &mut Vec<Frame> {
        match self.stack.last_mut().unwrap() {
            Segment::C(frames) => frames,
            Segment::OCaml(fibers) => &mut fibers.last_mut().unwrap().frames,
        }
    }

    fn fibers(&mut self) -> &mut Vec<Fiber> {
        let Some(Segment::OCaml(fibers)) = self.stack.last_mut() else { panic!("stuck in C") };
        fibers
    }

    fn evaluate(&mut self, expr: &Expr, env: Env) -> (&'static str, Term) {
        // `continue k e` is `(k (fun x -> x)) e`, and `discontinue k l e` is `(k (fun x -> raise l x)) e`.
        let resume = |k: usize, first: Expr, argument: &E| {
            let function = Rc::new(Expr::Lambda(Language::OCaml, Rc::new(first)));
            Expr::Apply(Rc::new(Expr::Apply(Rc::new(Expr::Var(k)), function)), argument.clone())
        };
        let (rule, frame, next) = match expr {
            Expr::Int(n) => return ("Const", Term::Value(Value::Int(*n))),
            Expr::Var(variable) => return ("Var", Term::Value(env.get(*variable))),
            Expr::Lambda(language, body) => {
                return ("App2", Term::Value(Value::Closure(*language, body.clone(), env)));
            }
            Expr::Continue(k, argument) => return self.evaluate(&resume(*k, Expr::Var(0), argument), env),
            Expr::Discontinue(k, label, argument) => {
                return self.evaluate(&resume(*k, Expr::Raise(*label, Rc::new(Expr::Var(0))), argument), env);
            }
            Expr::Handle(body, handler) => {
                self.fibers()
                    .push(Fiber { frames: Vec::new(), handler: Some((handler.clone(), env.clone())) });
                return ("Handle", Term::Expr(body.clone(), env));
            }
            Expr::Arith(left, right) => ("Arith1", Frame::Arith1(right.clone(), env.clone()), left),
            Expr::Apply(function, argument) => {
                ("App1", Frame::Argument(argument.clone(), env.clone()), function)
            }
            Expr::Perform(label, argument) => {
                ("Perform", Frame::Effect(*label, vec![Fiber::default()]), argument)
            }
            Expr::Raise(label, argument) => ("Raise", Frame::Exception(*label), argument),
        };
        self.frames().push(frame);
        (rule, Term::Expr(next.clone(), env))
    }

    fn give(&mut self, value: Value) -> (&'static str, Term) {
        let in_c = matches!(self.stack.last(), Some(Segment::C(_)));
        match (self.frames().pop(), value) {
            (None, value) if in_c => {
                self.stack.pop();
                ("RetToO", Term::Value(value))
            }
            (None, value) => self.end_fiber(value),
            (Some(Frame::Arith1(right, env)), Value::Int(left)) => {
                self.frames().push(Frame::Arith2(left));
                ("Arith2", Term::Expr(right, env))
            }
            (Some(Frame::Arith2(left)), Value::Int(right)) => {
                self.events.push((left, right));
                ("Arith3", Term::Value(Value::Int(arith(left, right))))
            }
            (Some(Frame::Argument(argument, env)), function) => {
                let rule = if let Value::Continuation(_) = function { "Resume1" } else { "App3" };
                self.frames().push(Frame::Function(function));
                (rule, Term::Expr(argument, env))
            }
            (Some(Frame::Function(Value::Closure(language, body, env))), argument) => {
                let (rule, segment) = match (in_c, language) {
                    (true, Language::C) => ("CallC", None),
                    (true, Language::OCaml) => ("Callback", Some(Segment::OCaml(vec![Fiber::default()]))),
                    (false, Language::OCaml) => ("CallO", None),
                    (false, Language::C) => ("ExtCall", Some(Segment::C(Vec::new()))),
                };
                self.stack.extend(segment);
                (rule, Term::Expr(body, env.bind(argument)))
            }
            (Some(Frame::Function(Value::Continuation(k))), value) => self.resume(k, value),
            (Some(Frame::Exception(label)), value) if in_c => {
                self.stack.pop();
                self.frames().push(Frame::Exception(label));
                ("ExnFwdO", Term::Value(value))
            }
            (Some(Frame::Exception(label)), value) => self.raise_in_ocaml(label, value),
            (Some(Frame::Effect(label, captured)), value) => self.perform(label, captured, value),
            _ => panic!("stuck"),
        }
    }

    fn end_fiber(&mut self, value: Value) -> (&'static str, Term) {
        let fiber = self.fibers().pop().unwrap();
        match fiber.handler {
            _ if self.fibers().is_empty() => {
                self.stack.pop();
                ("RetToC", Term::Value(value))
            }
            Some((handler, env)) => ("RetFib", Term::Expr(handler.value.clone(), env.bind(value))),
            None => ("RetFib", Term::Value(value)),
        }
    }

    fn resume(&mut self, k: Rc<Cell<Option<Vec<Fiber>>>>, value: Value) -> (&'static str, Term) {
        match self.frames().pop() {
            Some(Frame::Argument(argument, env)) => {
                self.frames().extend([Frame::Function(value), Frame::Function(Value::Continuation(k))]);
                ("Resume2", Term::Expr(argument, env))
            }
            Some(Frame::Function(Value::Closure(Language::OCaml, body, env))) => match k.take() {
                Some(fibers) => {
                    self.fibers().extend(fibers);
                    ("Resume", Term::Expr(body, env.bind(value)))
                }
                None => ("ResumeAgain", raise(ALREADY_RESUMED)),
            },
            _ => panic!("stuck"),
        }
    }

    fn raise_in_ocaml(&mut self, label: Label, value: Value) -> (&'static str, Term) {
        let fiber = self.fibers().pop().unwrap();
        if let Some((handler, env)) = fiber.handler
            && let Some(clause) = &handler.exceptions[label]
        {
            return ("ExnHn", Term::Expr(clause.clone(), env.bind(value)));
        }
        let leaves_ocaml = self.fibers().is_empty();
        if leaves_ocaml {
            self.stack.pop();
        }
        self.frames().push(Frame::Exception(label));
        (if leaves_ocaml { "ExnFwdC" } else { "ExnFwdFib" }, Term::Value(value))
    }

    fn perform(&mut self, label: Label, mut captured: Vec<Fiber>, value: Value) -> (&'static str, Term) {
        let fiber = self.fibers().pop().unwrap();
        let clause = fiber
            .handler
            .as_ref()
            .and_then(|(handler, env)| Some((handler.effects[label].clone()?, env.clone())));
        captured.insert(0, fiber);
        if let Some((clause, env)) = clause {
            let k = Value::Continuation(Rc::new(Cell::new(Some(captured))));
            ("EffHn", Term::Expr(clause, env.bind(value).bind(k)))
        } else if self.fibers().is_empty() {
            *self.fibers() = captured;
            ("EffUnHn", raise(UNHANDLED))
        } else {
            self.frames().push(Frame::Effect(label, captured));
            ("EffFwd", Term::Value(value))
        }
    }
}
