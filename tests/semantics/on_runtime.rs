//! The same language in direct style, with each construct left to the runtime.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use fiberscope_runtime::{Continuation, Effect, Next, callback, done, handle, on_system_stack, try_perform};

use crate::syntax::{ALREADY_RESUMED, E, Expr, Handler, Label, Language, Run, UNHANDLED, arith};

type Env = crate::syntax::Env<Value>;

#[derive(Clone)]
enum Value {
    Int(i64),
    Closure(Language, E, Env),
    Continuation(Rc<Cell<Option<Continuation<i64, Value>>>>),
}

struct Op<const LABEL: Label>(i64);
impl<const LABEL: Label> Effect for Op<LABEL> {
    type Reply = i64;
}

struct Exception(Label, i64);

thread_local!(static EVENTS: RefCell<Vec<(i64, i64)>> = const { RefCell::new(Vec::new()) });

pub fn run(program: &E) -> Run {
    let result = catch_unwind(AssertUnwindSafe(|| int(program, &Env::EMPTY, Language::C)));
    Run { result: result.map_err(exception).map_err(|Exception(label, n)| (label, n)), events: EVENTS.take() }
}

fn raise(label: Label, n: i64) -> ! {
    resume_unwind(Box::new(Exception(label, n)))
}

fn exception(payload: Box<dyn Any + Send>) -> Exception {
    *payload.downcast().unwrap_or_else(|other| resume_unwind(other))
}

fn int(expr: &E, env: &Env, language: Language) -> i64 {
    let Value::Int(n) = tail(expr, env, language).run() else { panic!("stuck") };
    n
}

/// A resume or a handler in tail position is left to the caller, which may be a clause.
fn tail(expr: &E, env: &Env, language: Language) -> Next<Value> {
    let take = |k: usize| match env.get(k) {
        Value::Continuation(k) => k.take().unwrap_or_else(|| raise(ALREADY_RESUMED, 0)),
        _ => panic!("stuck"),
    };
    done(match &**expr {
        Expr::Int(n) => Value::Int(*n),
        Expr::Var(variable) => env.get(*variable),
        Expr::Lambda(language, body) => Value::Closure(*language, body.clone(), env.clone()),
        Expr::Arith(left, right) => {
            let (left, right) = (int(left, env, language), int(right, env, language));
            EVENTS.with_borrow_mut(|events| events.push((left, right)));
            Value::Int(arith(left, right))
        }
        Expr::Apply(function, argument) => {
            let Value::Closure(callee, body, closed) = tail(function, env, language).run() else {
                panic!("stuck")
            };
            let inside = closed.bind(tail(argument, env, language).run());
            let call = || tail(&body, &inside, callee);
            match (language, callee) {
                (Language::OCaml, Language::C) => on_system_stack(|| call().run()),
                (Language::C, Language::OCaml) => callback(|| call().run()),
                _ => return call(),
            }
        }
        Expr::Raise(label, argument) => raise(*label, int(argument, env, language)),
        Expr::Perform(label, argument) => {
            let reply = match (label, int(argument, env, language)) {
                (0, n) => try_perform(Op::<0>(n)).ok(),
                (1, n) => try_perform(Op::<1>(n)).ok(),
                (_, n) => try_perform(Op::<2>(n)).ok(),
            };
            Value::Int(reply.unwrap_or_else(|| raise(UNHANDLED, 0)))
        }
        Expr::Handle(body, handler) => return install(body.clone(), handler.clone(), env.clone()),
        Expr::Continue(k, argument) => {
            let n = int(argument, env, language);
            return take(*k).tail_resume(n);
        }
        Expr::Discontinue(k, label, argument) => {
            let n = int(argument, env, language);
            return take(*k).tail_discontinue(Box::new(Exception(*label, n)));
        }
    })
}

fn install(body: E, handler: Rc<Handler>, env: Env) -> Next<Value> {
    fn clause<const LABEL: Label>(
        (handler, env): &(Rc<Handler>, Env),
        Op(n): Op<LABEL>,
        k: Continuation<i64, Value>,
    ) -> Next<Value> {
        let k = Value::Continuation(Rc::new(Cell::new(Some(k))));
        tail(handler.effects[LABEL].as_ref().unwrap(), &env.bind(Value::Int(n)).bind(k), Language::OCaml)
    }
    let (has, shared) = (handler.effects.each_ref().map(Option::is_some), (handler, env.clone()));
    let base = handle(move || tail(&body, &env, Language::OCaml).run())
        .with(shared)
        .on_return(|(handler, env), value| tail(&handler.value, &env.bind(value), Language::OCaml))
        .on_panic(|(handler, env), payload| {
            let Exception(label, n) = exception(payload);
            let Some(clause) = &handler.exceptions[label] else { raise(label, n) };
            tail(clause, &env.bind(Value::Int(n)), Language::OCaml)
        });
    // A handler's clauses are part of its type, so each subset needs a branch.
    macro_rules! with_clauses {
        ($handler:expr;) => { $handler.tail_run() };
        ($handler:expr; $label:literal $($rest:literal)*) => {
            if has[$label] { with_clauses!($handler.on(clause::<$label>); $($rest)*) } else { with_clauses!($handler; $($rest)*) }
        };
    }
    with_clauses!(base; 0 1 2)
}
