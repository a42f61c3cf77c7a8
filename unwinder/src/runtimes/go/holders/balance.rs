//! Tells the calls that the search must enter from those that it may skip, which unlock whatever they lock.

use foldhash::HashMap;
use iced_x86::{Instruction, Mnemonic};

use super::functions::{Action, Body, Functions, Role, Target};
use crate::x86::{self, Domain, Flow, Worklist};

/// A function of more bytes than this is taken to be balanced by those that call its callers. Otherwise one with a path
/// that cannot really be taken would make most of a program unbalanced.
const MAX_HELPER: u64 = 1024;
/// The most bytes of a function that may only pass a call on.
const MAX_WRAPPER: u64 = 224;
const MAX_DEPTH: usize = 32;

/// By how much the count of held locks may have changed: a bit for each number from -3 to 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Changes(u8);

impl Changes {
    const NONE: Self = Self(1 << 3);
    const ONE_MORE: Self = Self(1 << 4);
    const ONE_LESS: Self = Self(1 << 2);

    /// The changes of `self` and then of `next`.
    fn then(self, next: Self) -> Self {
        let numbers = |changes: Self| (0..7_i32).filter(move |bit| changes.0 >> bit & 1 == 1);
        let sums =
            numbers(self).flat_map(|one| numbers(next).map(move |other| (one + other - 3).clamp(0, 6)));
        Self(sums.fold(0, |bits, sum| bits | 1 << sum))
    }
}

impl Domain for Changes {
    fn join(&mut self, other: &Self) -> bool {
        let before = self.0;
        self.0 |= other.0;
        self.0 != before
    }
}

#[derive(Clone, Copy)]
pub(super) struct Balance {
    changes: Changes,
    /// The function is tiny, and makes a call through a pointer or on a file's lock, perhaps by way of others like it.
    pub is_wrapper: bool,
}

impl Balance {
    const EVEN: Self = Self { changes: Changes::NONE, is_wrapper: false };

    pub fn is_even(self) -> bool {
        self.changes.0 & !Changes::NONE.0 == 0
    }

    /// Whether the function may return with a lock that it has taken.
    pub fn may_keep_lock(self) -> bool {
        self.changes.0 >= Changes::ONE_MORE.0
    }
}

/// The balance of each function, by its address in the file.
#[derive(Default)]
pub(super) struct Balances(HashMap<u64, Balance>);

impl Balances {
    pub fn of(&mut self, functions: &mut Functions<'_>, address: u64) -> Balance {
        self.at_depth(functions, address, 0)
    }

    fn at_depth(&mut self, functions: &mut Functions<'_>, address: u64, depth: usize) -> Balance {
        if let Some(&known) = self.0.get(&address) {
            return known;
        }
        let Some(body) = functions.body(address).filter(|_| depth < MAX_DEPTH) else { return Balance::EVEN };
        // This stands for a recursive call.
        self.0.insert(address, Balance::EVEN);
        let has_defers = body.callees().flatten().any(|callee| functions.role(callee) == Role::RunsDefers);
        let (mut effects, mut passes_call_on) = (HashMap::<u64, Changes>::default(), false);
        for instruction in &body.code {
            let callee = match Flow::of(instruction) {
                Flow::Call(None) => Balance { is_wrapper: true, ..Balance::EVEN },
                Flow::Call(Some(callee)) | Flow::Jump(Some(callee)) if !body.range.contains(&callee) => {
                    self.of_callee(functions, callee, depth)
                }
                // A deferred call is counted where its closure is made, since that call comes before any return from there on.
                Flow::Next if has_defers && instruction.mnemonic() == Mnemonic::Lea => {
                    closure_in(functions, instruction)
                        .map_or(Balance::EVEN, |closure| self.of_callee(functions, closure, depth))
                }
                _ if is_try_lock(functions, &body, instruction) => {
                    Balance { changes: Changes::ONE_MORE, is_wrapper: false }
                }
                _ => continue,
            };
            passes_call_on |= callee.is_wrapper;
            effects.extend((!callee.is_even()).then_some((instruction.ip(), callee.changes)));
        }
        let changes =
            if effects.is_empty() { Changes::NONE } else { over_all_paths(functions, &body, &effects) };
        let balance = Balance {
            changes,
            is_wrapper: passes_call_on && body.range.end - body.range.start <= MAX_WRAPPER,
        };
        self.0.insert(address, balance);
        balance
    }

    fn of_callee(&mut self, functions: &mut Functions<'_>, callee: u64, depth: usize) -> Balance {
        let is_helper =
            || functions.table.function_before(callee).is_some_and(|it| it.end() - it.start <= MAX_HELPER);
        match (is_helper(), functions.role(callee)) {
            // A file's lock is not taken if the file is closed, so its users would all seem unbalanced.
            (_, Role::Locking(_, Target::File)) => Balance { is_wrapper: true, ..Balance::EVEN },
            (_, Role::Locking(action, _) | Role::SlowPath(action, _)) => {
                let changes = if action == Action::Lock { Changes::ONE_MORE } else { Changes::ONE_LESS };
                Balance { changes, is_wrapper: false }
            }
            (true, Role::Ordinary) => self.at_depth(functions, callee, depth + 1),
            _ => Balance::EVEN,
        }
    }
}

/// The function that the instruction refers to, directly or by a closure with no captures.
fn closure_in(functions: &Functions<'_>, instruction: &Instruction) -> Option<u64> {
    let (table, address) = (functions.table, x86::slot(instruction)?);
    let is_function = |address: &u64| table.function_before(*address).is_some_and(|it| it.start == *address);
    Some(address).filter(is_function).or_else(|| table.data.word(address).filter(is_function))
}

/// The table of inlined calls is often wrong at the attempt itself, so the instructions before it count too.
fn is_try_lock(functions: &mut Functions<'_>, body: &Body, attempt: &Instruction) -> bool {
    const NEAR: u64 = 32;
    functions.may_try_lock(body, attempt)
        && functions.table.function_before(attempt.ip()).is_some_and(|function| {
            let near = body.code.iter().filter(|it| attempt.ip().wrapping_sub(it.ip()) < NEAR);
            let mut names =
                near.flat_map(|it| function.calls_and_wrappers(it.ip())).filter_map(|frame| frame.function);
            names.any(|name| name.ends_with(".TryLock"))
        })
}

/// The changes with which `body` may return, given those of its instructions by their addresses.
fn over_all_paths(functions: &mut Functions<'_>, body: &Body, effects: &HashMap<u64, Changes>) -> Changes {
    let (mut worklist, mut at_return) = (Worklist::starting_at(body.range.start, &Changes::NONE), Changes(0));
    while let Some((address, before)) = worklist.pop() {
        let Some(instruction) = body.from(address).first() else { continue };
        let after = effects.get(&address).map_or(before, |&effect| before.then(effect));
        let successors = match Flow::of(instruction) {
            Flow::Call(Some(callee))
                if matches!(functions.role(callee), Role::DeadEnd | Role::NeverReturns) =>
            {
                Vec::new()
            }
            Flow::Next | Flow::Call(_) | Flow::SystemCall => vec![instruction.next_ip()],
            Flow::Branch(target) => functions.sides(body, instruction, target),
            Flow::Jump(Some(target)) if body.range.contains(&target) => vec![target],
            Flow::Jump(None) => functions.jump_table(body, instruction),
            Flow::Return | Flow::Jump(_) => {
                at_return.join(&after);
                Vec::new()
            }
            Flow::Stop => Vec::new(),
        };
        successors.into_iter().for_each(|next| worklist.reach(next, &after));
    }
    at_return
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_add_up_and_stay_in_range() {
        let either = Changes(Changes::NONE.0 | Changes::ONE_MORE.0);
        assert_eq!(Changes::ONE_MORE.then(Changes::ONE_LESS), Changes::NONE);
        assert_eq!(either.then(Changes::ONE_LESS), Changes(Changes::ONE_LESS.0 | Changes::NONE.0));
        assert_eq!((0..9).fold(Changes::NONE, |all, _| all.then(Changes::ONE_MORE)), Changes(1 << 6));
    }
}
