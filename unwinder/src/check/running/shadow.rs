//! The shadow: a record of the calls in progress, on any number of stacks, made by watching execution and not from CFI.
//!
//! A thread has a chain of stacks. When rsp is replaced, its new value is in one of these places:
//!
//! | Place | Meaning |
//! |---|---|
//! | Higher on a stack of the chain | A return, a `longjmp` or an exception. Later stacks of the chain are suspended. |
//! | Just below where rsp left a stack of the chain | A call that borrows that stack: it runs in the free space there. |
//! | Exactly where rsp left a stack of the chain | A return or a borrowing call. The next call or return tells which. |
//! | Where rsp left a suspended stack | That stack and its parents are resumed, inside the current one. |
//! | Anywhere else | A new stack, whose first frames were laid out by hand. |

use std::collections::BTreeMap;

use crate::walk::Memory;

/// How far rsp may be from its old value on coming back to a stack, to allow for words that a switch pushes or pops.
const RESUME_SLACK: u64 = 64;
/// How many bytes into a frame a `longjmp` or an exception may put rsp. Any further is taken for a stack inside that frame.
const LANDING_SLACK: u64 = 512;
const MAX_SUSPENDED: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Call {
    pub return_address: u64,
    /// The caller's rsp.
    pub cfa: u64,
    /// The callee-saved registers, in the order of `row::SAVED`.
    pub saved: [u64; 6],
}

/// What a walk should find after a stack's outermost recorded call.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Base {
    /// Unknown: the stack starts at a thread's first frame, or the outer calls were made at full speed.
    #[default]
    Unseen,
    /// A fresh stack, such as a fiber's: frames that were laid out by hand, and then the parent stack or nothing.
    New,
    /// The parent stack's last call comes next. This stack runs in another's free space, or is a signal handler's.
    Borrowed,
}

#[derive(Default)]
pub(super) struct Stack {
    pub calls: Vec<Call>,
    pub base: Base,
    /// The highest that rsp has been.
    pub top: u64,
    /// rsp, or its last value on this stack.
    pub sp: u64,
    is_signal_handler: bool,
    /// On a signal handler's stack, the interrupted code, recorded as if it had made a call.
    pub interrupted: Option<Call>,
    /// A switch to or from this stack may be under way, so a walk is right whether or not it includes this stack.
    pub may_be_absent: bool,
    /// Set if rsp came back exactly to where it left the stack at this index of the chain. Until the next call or
    /// return, it is not known whether that was a return to that stack, or the start of a call that borrows it.
    in_doubt: Option<usize>,
    id: u64,
    parent: Option<Parent>,
}

impl Stack {
    fn move_to(&mut self, sp: u64) {
        let distance = sp.wrapping_sub(self.sp);
        self.calls.iter_mut().for_each(|call| call.cfa = call.cfa.wrapping_add(distance));
        (self.sp, self.top) = (sp, self.top.wrapping_add(distance));
    }
}

/// The stack that came before a suspended stack in its chain.
#[derive(Clone, Copy)]
struct Parent {
    id: u64,
    /// The parent's rsp, if parent and child were suspended together.
    suspended_at: Option<u64>,
}

/// The stacks that no thread is on, keyed by their rsp. Any thread may resume any stack.
#[derive(Default)]
pub(super) struct Suspended {
    stacks: BTreeMap<u64, Stack>,
    next_id: u64,
}

impl Suspended {
    fn new_stack(&mut self, sp: u64, base: Base) -> Stack {
        self.next_id += 1;
        Stack { base, top: sp, sp, id: self.next_id, ..Stack::default() }
    }

    /// Moves `chain[from..]` among the suspended stacks.
    fn park(&mut self, chain: &mut Vec<Stack>, from: usize) {
        let mut parent = chain[..from].last().map(|stack| Parent { id: stack.id, suspended_at: None });
        let mut after_empty = false;
        for mut stack in chain.drain(from..) {
            stack.parent = parent;
            // A stack with no calls is dropped. If it was `New`, its hand-made frames now lie beyond the next stack's calls.
            if std::mem::replace(&mut after_empty, stack.calls.is_empty() && stack.base == Base::New)
                && stack.base == Base::Borrowed
            {
                stack.base = Base::New;
            }
            stack.in_doubt = None;
            if !stack.is_signal_handler && !stack.calls.is_empty() && self.stacks.len() < MAX_SUSPENDED {
                parent = Some(Parent { id: stack.id, suspended_at: Some(stack.sp) });
                if stack.base == Base::New {
                    // Forget other `New` stacks in this range: their memory has been reused, so they have ended.
                    self.stacks
                        .extract_if(stack.sp..=stack.top.max(stack.sp), |_, other| other.base == Base::New)
                        .for_each(drop);
                }
                self.stacks.insert(stack.sp, stack);
            }
        }
    }

    /// Removes the stack near `sp` that `is_wanted` accepts, and returns it after any parents suspended with it.
    fn take(&mut self, sp: u64, mut is_wanted: impl FnMut(&Stack) -> bool) -> Option<Vec<Stack>> {
        const CANDIDATES: usize = 16;
        let below = self.stacks.range(..=sp).rev().take(CANDIDATES);
        // Also try stacks recorded a word above `sp`: unobserved code may have pushed that word before it switched away.
        let above = self.stacks.range(sp.saturating_add(1)..).take_while(|&(at, _)| at - sp <= 8);
        let (&key, _) = below.chain(above).find(|(_, stack)| sp <= stack.top && is_wanted(stack))?;
        let mut chain: Vec<Stack> = Vec::from_iter(self.stacks.remove(&key));
        while let Some(Parent { id, suspended_at: Some(at) }) = chain.last()?.parent
            && self.stacks.get(&at).is_some_and(|stack| stack.id == id)
        {
            chain.extend(self.stacks.remove(&at));
        }
        chain.reverse();
        Some(chain)
    }
}

/// One thread's calls in progress, as observed, on each of the stacks that it has entered.
#[derive(Default)]
pub(super) struct Shadow {
    /// The stacks, outermost first.
    pub chain: Vec<Stack>,
}

impl Shadow {
    /// Starts afresh at `sp`, with no known calls.
    pub fn start(&mut self, sp: u64, suspended: &mut Suspended) {
        self.chain = vec![suspended.new_stack(sp, Base::Unseen)];
    }

    /// Suspends the whole chain while the thread runs at full speed.
    pub fn pause(&mut self, suspended: &mut Suspended) {
        self.settle_as_return(suspended);
        // If a tail call has left the checked function, its stack holds only the call that entered it. Drop that stack:
        // a checked caller has its own record of the same call.
        self.chain.pop_if(|stack| {
            stack.base == Base::Unseen && stack.calls.len() == 1 && stack.top == stack.sp.wrapping_add(8)
        });
        suspended.park(&mut self.chain, 0);
    }

    /// Resumes the suspended stack where a call that `is_ours` accepts has returned or thrown to `sp`, or starts afresh.
    pub fn pick_up(&mut self, sp: u64, is_ours: impl Fn(&Call) -> bool, suspended: &mut Suspended) {
        match suspended.take(sp, |stack| stack.calls.iter().any(|call| call.cfa == sp && is_ours(call))) {
            Some(chain) => {
                self.chain = chain;
                self.moved(sp, suspended);
                self.returned(sp);
            }
            None => self.start(sp, suspended),
        }
    }

    pub fn last_call(&self) -> Option<&Call> {
        self.chain.iter().rev().find_map(|stack| stack.calls.last())
    }

    pub fn called(&mut self, call: Call, suspended: &mut Suspended) {
        if let Some(lender) = self.chain.last_mut().and_then(|stack| stack.in_doubt.take()) {
            self.chain[lender + 1..].iter_mut().for_each(|stack| stack.may_be_absent = false);
        } else if let Some(stack) = self.chain.last_mut().filter(|stack| stack.may_be_absent) {
            // This stack seemed to be resumed, but the call may only be borrowing its free space. So record the call on a
            // `Borrowed` stack of its own, and leave this one `may_be_absent`.
            let sp = std::mem::replace(&mut stack.sp, call.cfa);
            self.chain.push(suspended.new_stack(sp, Base::Borrowed));
        }
        if let Some(stack) = self.chain.last_mut() {
            stack.top = stack.top.max(call.cfa);
            stack.calls.push(call);
        }
    }

    /// Records that the kernel has made a frame at `sp` for a signal handler, on the current stack or on another.
    pub fn interrupt(&mut self, sp: u64, interrupted: Option<Call>, suspended: &mut Suspended) {
        let stack =
            suspended.new_stack(sp, if interrupted.is_some() { Base::Borrowed } else { Base::Unseen });
        self.chain.push(Stack { is_signal_handler: true, interrupted, ..stack });
    }

    /// Records that a signal handler has returned, to the interrupted code or to a context that it has edited.
    pub fn end_interrupt(&mut self) {
        self.chain.pop_if(|stack| stack.is_signal_handler);
    }

    /// Records a `ret` or an indirect jump, which ends the last call if that call's CFA is `sp`.
    pub fn returned(&mut self, sp: u64) {
        if self.chain.last_mut().is_some_and(|stack| stack.calls.pop_if(|call| call.cfa == sp).is_some()) {
            self.settle_as_resumed();
        }
    }

    /// Records a jump to another function. With a return address at rsp, the jump is a tail call.
    pub fn jumped_away(&mut self, sp: u64, suspended: &mut Suspended) {
        let owner = self.chain.last().map(|stack| stack.in_doubt.map_or(stack, |lender| &self.chain[lender]));
        if owner.and_then(|stack| stack.calls.last()).is_some_and(|call| call.cfa == sp.wrapping_add(8)) {
            self.settle_as_return(suspended);
            self.settle_as_resumed();
        }
    }

    /// Records that rsp has moved on the same stack.
    pub fn moved(&mut self, sp: u64, suspended: &mut Suspended) {
        if self.chain.last().is_some_and(|stack| sp > stack.top) {
            self.settle_as_return(suspended);
        }
        if let Some((Stack { base: Base::Borrowed, top, .. }, outer)) = self.chain.split_last()
            && sp > *top
            && let Some(lender) = outer.iter().rposition(|stack| stack.sp == *top)
        {
            suspended.park(&mut self.chain, lender + 1);
        }
        if let Some(stack) = self.chain.last_mut() {
            (stack.sp, stack.top) = (sp, stack.top.max(sp));
            stack.calls.truncate(stack.calls.partition_point(|call| call.cfa >= sp));
        }
    }

    fn settle_as_return(&mut self, suspended: &mut Suspended) {
        if let Some(Stack { in_doubt: Some(lender), .. }) =
            self.chain.pop_if(|stack| stack.in_doubt.is_some())
        {
            suspended.park(&mut self.chain, lender + 1);
        }
    }

    fn settle_as_resumed(&mut self) {
        for stack in self.chain.iter_mut().rev().take_while(|stack| stack.may_be_absent) {
            stack.may_be_absent = false;
        }
    }

    /// Records that rsp has been replaced by `sp`, and works out which stack `sp` is on.
    pub fn arrived(&mut self, sp: u64, suspended: &mut Suspended, memory: &mut impl Memory) {
        let in_own_frame =
            |stack: &Stack| (stack.sp..=stack.calls.last().map_or(stack.top, |call| call.cfa)).contains(&sp);
        if self.chain.last().is_some_and(in_own_frame) {
            return self.moved(sp, suspended);
        }
        self.settle_as_return(suspended);
        let in_chain = self.chain.iter().rposition(|stack| lands_on(stack, sp));
        let is_borrowed = self.chain.iter().any(|stack| stack.sp.wrapping_sub(sp) <= RESUME_SLACK);
        // `suspended` may hold a stale part of one of the chain's stacks, left from when the thread ran at full speed. So if
        // `sp` is on a stack of the chain, only a `Base::New` stack, which lies inside one of its frames, can be resumed.
        let is_resumed = |stack: &Stack| {
            let may_be = stack.base == Base::New || !(in_chain.is_some() || is_borrowed);
            may_be && sp.abs_diff(stack.sp) <= RESUME_SLACK && is_intact(stack, sp, memory)
        };
        if let Some(resumed) = suspended.take(sp, is_resumed) {
            self.chain.extend(resumed.into_iter().map(|stack| Stack { may_be_absent: true, ..stack }));
        } else if let Some(index) =
            in_chain.filter(|&index| sp == self.chain[index].sp && has_calls(&self.chain[index + 1..]))
        {
            self.chain[index + 1..].iter_mut().for_each(|stack| stack.may_be_absent = true);
            self.chain.push(Stack { in_doubt: Some(index), ..suspended.new_stack(sp, Base::Borrowed) });
        } else if let Some(index) = in_chain {
            suspended.park(&mut self.chain, index + 1);
        } else if let Some(index) =
            self.chain.iter().rposition(|stack| stack.calls.len() > 1 && is_copy_of(stack, sp, memory))
        {
            self.chain[index].move_to(sp);
            suspended.park(&mut self.chain, index + 1);
        } else {
            self.chain.push(suspended.new_stack(sp, if is_borrowed { Base::Borrowed } else { Base::New }));
        }
        self.moved(sp, suspended);
    }

    /// Moves `chain[index]` so that its last call is at `cfa`, if the runtime has copied the stack there to grow it.
    pub fn follow_copy(&mut self, index: usize, cfa: u64, memory: &mut impl Memory) -> bool {
        let stack = &mut self.chain[index];
        let sp = stack.calls.last().map(|call| stack.sp.wrapping_add(cfa.wrapping_sub(call.cfa)));
        sp.filter(|&sp| is_copy_of(stack, sp, memory)).map(|sp| stack.move_to(sp)).is_some()
    }

    /// Puts the last parent of `chain[index]` back in the chain, if that parent is suspended at this pc and rsp.
    ///
    /// A runtime that forwards an effect one fiber at a time suspends a chain in several moves, and
    /// nothing but the resume shows that the stacks belong together.
    pub fn rejoin(&mut self, index: usize, (pc, sp): (u64, u64), suspended: &mut Suspended) -> bool {
        let Some(Parent { id, .. }) = self.chain[index].parent else { return false };
        let is_wanted = |stack: &Stack| {
            stack.id == id
                && stack.calls.last().is_some_and(|call| (call.return_address, call.cfa) == (pc, sp))
        };
        let Some(parents) = suspended.take(sp, is_wanted) else { return false };
        let lenders = self.chain.iter_mut().filter_map(|stack| stack.in_doubt.as_mut());
        for lender in lenders.filter(|lender| **lender >= index) {
            *lender += parents.len();
        }
        let may_be_absent = self.chain[index].may_be_absent;
        self.chain.splice(index..index, parents.into_iter().map(|stack| Stack { may_be_absent, ..stack }));
        true
    }
}

/// Whether a return, `longjmp` or exception on `stack` could put rsp at `sp`. Deep inside a frame may lie another stack.
fn lands_on(stack: &Stack, sp: u64) -> bool {
    // If the stack's outer calls were not recorded, an exception can land somewhat above the highest rsp seen.
    let top = if stack.base == Base::Unseen { stack.top.saturating_add(LANDING_SLACK) } else { stack.top };
    // Measure from each call's return address slot, 8 bytes below its CFA, since libgcc's unwinder puts rsp there.
    let mut frames = stack.calls.iter().map(|call| call.cfa.wrapping_sub(8)).chain([stack.sp]);
    (stack.sp..=top).contains(&sp) && frames.any(|frame| sp.wrapping_sub(frame) <= LANDING_SLACK)
}

/// Whether the innermost call above `sp` still has its return address. If not, the memory has been reused.
fn is_intact(stack: &Stack, sp: u64, memory: &mut impl Memory) -> bool {
    let Some(call) = stack.calls.iter().rfind(|call| call.cfa > sp) else { return false };
    // The return address is just below the CFA or, if a jump made the call, among the first words that the callee pushed.
    let mut slots = (1..=8).map(|word| call.cfa.wrapping_sub(8 * word)).take_while(|&at| at >= stack.sp);
    slots.any(|at| memory.read_word(at) == Some(call.return_address))
}

fn has_calls(stacks: &[Stack]) -> bool {
    stacks.iter().any(|stack| !stack.calls.is_empty() || stack.is_signal_handler)
}

fn is_copy_of(stack: &Stack, sp: u64, memory: &mut impl Memory) -> bool {
    let distance = sp.wrapping_sub(stack.sp);
    let is_copied = |call: &Call| {
        memory.read_word(call.cfa.wrapping_sub(8).wrapping_add(distance)) == Some(call.return_address)
    };
    !(stack.sp..=stack.top).contains(&sp) && !stack.calls.is_empty() && stack.calls.iter().all(is_copied)
}
