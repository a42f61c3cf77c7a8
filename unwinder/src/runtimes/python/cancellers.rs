//! Finds the tasks that a timer, or a task that wakes by itself, may yet cancel. A cycle through one of them can end.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::code::Code;
use super::frames::PyFrame;
use super::heap::Heap;
use super::layout::fixed;
use super::owner;
use crate::model::Owner;

/// How many references are followed from a variable to a task, and the most objects that are looked at in all.
const MAX_HOPS: usize = 6;
const MAX_OBJECTS: usize = 1 << 18;
/// The most functions that are read for one frame or callback, the nearest first.
const MAX_CALLED: usize = 16;

/// In uvloop's timer, its callback and then its arguments.
const UV_CALLBACK: u64 = 24;
/// The set of timers is among so many of the first bytes of uvloop's loop.
const UV_LOOP_FIELDS: u64 = 512;

/// The tasks, of those in `ids`, that are within reach of one of `frames` or of a timer of `loops`, if that may call `cancel`.
pub(super) fn targets(
    heap: &mut Heap<'_>,
    frames: &[PyFrame],
    loops: &[u64],
    ids: &HashMap<u64, u64>,
) -> HashSet<u64> {
    let mut reach = Reach {
        heap,
        ids,
        cancellers: HashMap::default(),
        seen: HashSet::default(),
        tasks: HashSet::default(),
    };
    for frame in frames {
        let globals = reach.heap.pointer(frame.address, reach.heap.layout.frame.globals);
        reach.follow_code((frame.code.clone(), globals), |heap| {
            frame.code.locals.iter().filter_map(|name| heap.local(frame, name)).collect()
        });
    }
    for &event_loop in loops {
        for (callback, arguments) in reach.heap.timers(event_loop) {
            reach.follow_call(callback, Vec::from_iter(arguments));
        }
    }
    reach.tasks
}

/// A function's code, and the dictionary of its globals.
type Function = (Arc<Code>, Option<u64>);

/// What a function that may call `cancel` uses, itself and in the functions that it calls.
#[derive(Default)]
struct Canceller {
    names: Vec<Arc<str>>,
    globals: Vec<u64>,
}

struct Reach<'a, 'b> {
    heap: &'a mut Heap<'b>,
    ids: &'a HashMap<u64, u64>,
    /// By the address of the code. All frames of one function are taken to have variables of the same classes.
    cancellers: HashMap<u64, Option<Rc<Canceller>>>,
    /// Each object that has been looked at, with the address of the code for which that was.
    seen: HashSet<(u64, u64)>,
    tasks: HashSet<u64>,
}

impl Reach<'_, '_> {
    fn follow_call(&mut self, mut callback: u64, mut arguments: Vec<u64>) -> Option<()> {
        if self.heap.type_of(callback)?.inherits("functools.partial") {
            arguments.extend(self.heap.attribute(callback, "args"));
            callback = self.heap.attribute(callback, "func")?;
        }
        if self.heap.is_cancel(callback) {
            arguments.push(callback);
            self.follow(0, &[], arguments);
            return Some(());
        }
        let (function, _, object) = self.heap.callee(callback)?;
        let code = self.heap.with_globals(function)?;
        self.follow_code(code, |heap| {
            let captured =
                [fixed::FUNCTION_DEFAULTS, fixed::FUNCTION_CLOSURE].map(|at| heap.pointer(function, at));
            let tuples = arguments.iter().chain(captured.iter().flatten());
            tuples.filter_map(|&tuple| heap.items(tuple)).flatten().chain(object).collect()
        });
        Some(())
    }

    /// `read_variables` is not called for a function that is known not to cancel.
    fn follow_code(&mut self, function: Function, read_variables: impl FnOnce(&mut Heap<'_>) -> Vec<u64>) {
        let (heap, code) = (&mut *self.heap, function.0.address);
        if self.cancellers.get(&code).is_some_and(Option::is_none) {
            return;
        }
        let mut objects = read_variables(heap);
        let canceller =
            self.cancellers.entry(code).or_insert_with(|| heap.canceller(function, &objects).map(Rc::new));
        let Some(canceller) = canceller.clone() else { return };
        if canceller.names.iter().any(|name| &**name == "all_tasks") && self.tasks.len() < self.ids.len() {
            self.tasks.extend(self.ids.keys());
        }
        objects.extend(&canceller.globals);
        self.follow(code, &canceller.names, objects);
    }

    /// Follows containers, and the attributes with these `names`.
    fn follow(&mut self, code: u64, names: &[Arc<str>], mut objects: Vec<u64>) {
        for _ in 0..=MAX_HOPS {
            for object in std::mem::take(&mut objects) {
                if self.ids.contains_key(&object) {
                    self.tasks.insert(object);
                } else if self.seen.len() + objects.len() < MAX_OBJECTS && self.seen.insert((object, code)) {
                    objects.extend(self.heap.contents(object).unwrap_or_else(|| {
                        names.iter().filter_map(|name| self.heap.attribute(object, name)).collect()
                    }));
                }
            }
        }
    }
}

impl Heap<'_> {
    fn is_cancel(&mut self, callable: u64) -> bool {
        self.callee(callable).is_some_and(|(_, name, _)| name.as_deref() == Some("cancel"))
    }

    fn with_globals(&mut self, function: u64) -> Option<Function> {
        Some((self.code_of(function)?, self.pointer(function, fixed::FUNCTION_GLOBALS)))
    }

    /// Reads `function`, and the global functions and the methods of `variables` that it names. `None` if none of those
    /// may call `cancel`. The standard library does so only for its timeouts and groups, which are read as such.
    fn canceller(&mut self, function: Function, variables: &[u64]) -> Option<Canceller> {
        let is_read = |(code, _): &Function| owner::of(&code.frame(-1)) != Some(Owner::System);
        let mut functions = vec![Some(function).filter(is_read)?];
        let mut methods: Vec<u64> = Vec::new();
        for &variable in variables {
            let Some(class) = self.out_of_cell(variable).and_then(|it| self.type_of(it)) else { continue };
            methods.extend(class.lineage().filter_map(|it| self.pointer(it.address, fixed::TYPE_DICT)));
        }
        methods.sort_unstable();
        methods.dedup();
        let (mut found, mut next) = (Canceller::default(), 0);
        while let Some((code, globals)) = functions.get(next).cloned().filter(|_| next < MAX_CALLED) {
            for name in &code.names {
                let global = globals.and_then(|globals| self.lookup(globals, name));
                let named = Vec::from_iter(
                    methods.iter().filter_map(|&class| self.lookup(class, name)).chain(global),
                );
                for called in named.into_iter().filter_map(|it| self.with_globals(it)).filter(is_read) {
                    if functions.iter().all(|(known, _)| known.address != called.0.address) {
                        functions.push(called);
                    }
                }
                found.globals.extend(global);
                found.names.push(name.clone());
            }
            next += 1;
        }
        found.names.sort_unstable();
        found.names.dedup();
        let may_cancel = found.names.iter().any(|name| &**name == "cancel");
        (may_cancel || variables.iter().any(|&it| self.is_cancel(it))).then_some(found)
    }

    /// What a cell, a bound method, a weak reference, a container or the future of `gather` has in it.
    fn contents(&mut self, object: u64) -> Option<Vec<u64>> {
        let of_type = self.type_of(object)?;
        let is_weak = of_type.inherits("weakref.ReferenceType") || of_type.inherits("weakref");
        let only = match of_type.built_in() {
            name if name == "cell" || is_weak => self.pointer(object, fixed::FIRST_FIELD),
            "method" | "builtin_function_or_method" | "builtin_method" => {
                self.pointer(object, fixed::METHOD_SELF)
            }
            "dict" => return self.keys_and_values(object),
            _ if of_type.name.starts_with("Weak") => self.attribute(object, "data"),
            _ => return self.items(object).or_else(|| self.gathered(object)),
        };
        Some(Vec::from_iter(only))
    }

    /// The callback of each of a loop's timers, and its tuple of arguments.
    fn timers(&mut self, event_loop: u64) -> Vec<(u64, Option<u64>)> {
        if let Some(timers) = self.attribute(event_loop, "_scheduled").and_then(|list| self.items(list)) {
            let call =
                |timer: u64| Some((self.attribute(timer, "_callback")?, self.attribute(timer, "_args")));
            return timers.into_iter().filter_map(call).collect();
        }
        // uvloop's fields have no names.
        let timers = (fixed::FIRST_FIELD..UV_LOOP_FIELDS).step_by(8).find_map(|offset| {
            let set = self.pointer(event_loop, offset).filter(|&field| self.is(field, "set"))?;
            self.items(set)
                .filter(|all| all.first().is_some_and(|&it| self.is(it, "uvloop.loop.TimerHandle")))
        });
        let call =
            |timer: u64| Some((self.pointer(timer, UV_CALLBACK)?, self.pointer(timer, UV_CALLBACK + 8)));
        timers.into_iter().flatten().filter_map(call).collect()
    }
}
