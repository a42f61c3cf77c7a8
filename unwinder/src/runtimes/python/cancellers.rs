//! Finds the tasks that a timer, or a task that wakes by itself, may yet cancel. A cycle through one of them can end.

use foldhash::{HashMap, HashSet};

use super::code::Code;
use super::frames::PyFrame;
use super::heap::Heap;
use super::layout::fixed;
use super::owner;
use crate::model::Owner;

/// How many references are followed from a variable to a task, and the most objects that are looked at in all.
const MAX_HOPS: usize = 4;
const MAX_OBJECTS: usize = 1 << 18;

/// In uvloop's timer, its callback and then its arguments.
const UV_CALLBACK: u64 = 24;
/// The set of timers is among so many of the first bytes of uvloop's loop.
const UV_LOOP_FIELDS: u64 = 512;

/// Whether the code may call `cancel`. The standard library does so only for its timeouts and groups, which are read as such.
pub(super) fn may_cancel(code: &Code) -> bool {
    !code.names_beside_cancel.is_empty() && owner::of(&code.frame(-1)) != Some(Owner::System)
}

/// The tasks, of those in `ids`, that are within reach of `frames` or of a timer of `loops`, if that may call `cancel`.
pub(super) fn targets(
    heap: &mut Heap<'_>,
    frames: &[PyFrame],
    loops: &[u64],
    ids: &HashMap<u64, u64>,
) -> HashSet<u64> {
    let mut reach = Reach { heap, ids, seen: HashSet::default(), tasks: HashSet::default() };
    for frame in frames {
        let locals = frame.code.locals.iter().filter_map(|name| reach.heap.local(frame, name)).collect();
        let globals = reach.heap.pointer(frame.address, reach.heap.layout.frame.globals);
        reach.follow_code(&frame.code, locals, globals);
    }
    for &event_loop in loops {
        for (callback, arguments) in reach.heap.timers(event_loop) {
            reach.follow_call(callback, Vec::from_iter(arguments));
        }
    }
    reach.tasks
}

struct Reach<'a, 'b> {
    heap: &'a mut Heap<'b>,
    ids: &'a HashMap<u64, u64>,
    /// Each object that has been looked at, with the address of the code for which that was.
    seen: HashSet<(u64, u64)>,
    tasks: HashSet<u64>,
}

impl Reach<'_, '_> {
    fn follow_call(&mut self, mut callback: u64, mut arguments: Vec<u64>) -> Option<()> {
        let heap = &mut *self.heap;
        if heap.type_of(callback)?.inherits("functools.partial") {
            arguments.extend(heap.attribute(callback, "args"));
            callback = heap.attribute(callback, "func")?;
        }
        let (function, name, object) = heap.callee(callback)?;
        arguments.extend(object);
        if name.as_deref() == Some("cancel") {
            self.follow(None, arguments.clone());
        }
        let heap = &mut *self.heap;
        let code = heap.code_of(function).filter(|code| may_cancel(code))?;
        let captured = [fixed::FUNCTION_DEFAULTS, fixed::FUNCTION_CLOSURE];
        arguments.extend(captured.into_iter().filter_map(|offset| heap.pointer(function, offset)));
        let globals = heap.pointer(function, fixed::FIRST_FIELD);
        self.follow_code(&code, arguments, globals);
        Some(())
    }

    fn follow_code(&mut self, code: &Code, mut variables: Vec<u64>, globals: Option<u64>) {
        variables.extend(code.names_beside_cancel.iter().filter_map(|name| self.heap.lookup(globals?, name)));
        self.follow(Some(code), variables);
    }

    /// Follows containers, and the attributes that `code` has the names of.
    fn follow(&mut self, code: Option<&Code>, mut objects: Vec<u64>) {
        let (key, names) = code.map_or((0, &[][..]), |code| (code.address, &code.names_beside_cancel));
        for _ in 0..=MAX_HOPS {
            for object in std::mem::take(&mut objects) {
                if self.ids.contains_key(&object) {
                    self.tasks.insert(object);
                } else if self.seen.len() + objects.len() < MAX_OBJECTS && self.seen.insert((object, key)) {
                    objects.extend(self.heap.contents(object).unwrap_or_else(|| {
                        names.iter().filter_map(|name| self.heap.attribute(object, name)).collect()
                    }));
                }
            }
        }
    }
}

impl Heap<'_> {
    /// What a cell, a container or the future of `gather` has in it.
    fn contents(&mut self, object: u64) -> Option<Vec<u64>> {
        match self.type_of(object)?.built_in() {
            "cell" => Some(Vec::from_iter(self.pointer(object, fixed::FIRST_FIELD))),
            "dict" => self.keys_and_values(object),
            _ => self.items(object).or_else(|| self.gathered(object)),
        }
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
