//! What each of the program's functions means to the search for holders.

use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use iced_x86::{Instruction, Mnemonic};

use crate::runtimes::go::pclntab::{Function, Pclntab};
use crate::runtimes::go::stack_maps::stack_objects;
use crate::runtimes::go::sync::is_runtimes;
use crate::x86::register::{RAX, RBX, RSP};
use crate::x86::{self, Base, Flow, Operand, Operation};

/// The most entries of a jump table, and the most cases of a `select`.
pub(super) const MAX_CASES: u64 = 1024;
/// The most instructions between a branch and the call of a slow path.
const MAX_PREPARATION: usize = 24;
/// How the names of the functions start that panic, grow the stack or serve the collector. No path that matters calls one.
const DEAD_ENDS: [&str; 11] = [
    "runtime.gopanic",
    "runtime.panic",
    "runtime.goPanic",
    "runtime.throw",
    "runtime.fatal",
    "runtime.Goexit",
    "runtime.morestack",
    "runtime.gcWriteBarrier",
    "gcWriteBarrier",
    "sync.throw",
    "sync.fatal",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Lock,
    Unlock,
}

/// Which lock a function acts on, given its first argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Exclusive,
    Shared,
    /// The argument is the semaphore of an `RWMutex`'s readers.
    SharedBySemaphore,
    /// The argument is an `fdMutex`, and the second says which of its locks is meant.
    File,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// A whole operation on a lock.
    Locking(Action, Target),
    /// The slow path of an operation whose fast path is inlined. The search always takes the slow path.
    SlowPath(Action, Target),
    /// Sends on or closes the channel in this register.
    Sends(u8),
    Receives(u8),
    Selects,
    /// Defers the closure in rax, or the one in the record that rax points to.
    Defers,
    DefersRecord,
    RunsDefers,
    Allocates,
    /// Is called only on the way to a panic, or on a path that has an equivalent without it.
    DeadEnd,
    NeverReturns,
    /// Fills or copies memory, and leaves the other registers alone.
    Duff,
    Runtimes,
    Ordinary,
}

fn role(name: &[u8]) -> Role {
    use Action::{Lock, Unlock};
    use Target::{Exclusive, File, Shared, SharedBySemaphore};
    let text = str::from_utf8(name).unwrap_or_default();
    match text.strip_prefix("internal/").unwrap_or(text) {
        "sync.(*Mutex).Lock" | "sync.(*RWMutex).Lock" => Role::Locking(Lock, Exclusive),
        // A failed attempt counts too, which can only excuse an unlock.
        "sync.(*Mutex).TryLock" | "sync.(*RWMutex).TryLock" => Role::Locking(Lock, Exclusive),
        "sync.(*RWMutex).TryRLock" => Role::Locking(Lock, Shared),
        "sync.(*Mutex).Unlock" | "sync.(*RWMutex).Unlock" => Role::Locking(Unlock, Exclusive),
        "sync.(*RWMutex).RLock" => Role::Locking(Lock, Shared),
        "sync.(*RWMutex).RUnlock" => Role::Locking(Unlock, Shared),
        "poll.(*fdMutex).rwlock" => Role::Locking(Lock, File),
        "poll.(*fdMutex).rwunlock" => Role::Locking(Unlock, File),
        "sync.(*Mutex).lockSlow" => Role::SlowPath(Lock, Exclusive),
        "sync.(*Mutex).unlockSlow" => Role::SlowPath(Unlock, Exclusive),
        "sync.(*RWMutex).rUnlockSlow" => Role::SlowPath(Unlock, Shared),
        // Outside the functions above, only an inlined `RLock` calls these.
        "sync.runtime_SemacquireMutex" | "sync.runtime_SemacquireRWMutexR" => {
            Role::SlowPath(Lock, SharedBySemaphore)
        }
        "runtime.chansend1" | "runtime.selectnbsend" | "runtime.closechan" => Role::Sends(RAX),
        "runtime.chanrecv1" | "runtime.chanrecv2" => Role::Receives(RAX),
        "runtime.selectnbrecv" => Role::Receives(RBX),
        "runtime.selectgo" => Role::Selects,
        "runtime.deferproc" => Role::Defers,
        "runtime.deferprocStack" => Role::DefersRecord,
        "runtime.deferreturn" => Role::RunsDefers,
        "runtime.newobject" => Role::Allocates,
        "runtime.block" | "runtime.goexit" | "runtime.goexit1" | "os.Exit" => Role::NeverReturns,
        "runtime.duffzero" | "runtime.duffcopy" => Role::Duff,
        name if name.starts_with("runtime.mallocgc") => Role::Allocates,
        name if DEAD_ENDS.iter().any(|start| name.starts_with(start)) => Role::DeadEnd,
        _ if is_runtimes(name) => Role::Runtimes,
        _ => Role::Ordinary,
    }
}

/// A function's code. All addresses are the file's.
pub(super) struct Body {
    pub range: Range<u64>,
    pub code: Vec<Instruction>,
    /// The parts of the frame whose addresses are taken, as distances from the rsp of the function's body.
    pub lent: Vec<Range<u64>>,
}

impl Body {
    fn of(function: Function<'_>) -> Self {
        let code = function.instructions();
        let size = function.frame_sizes().filter_map(|(_, size)| u64::try_from(size).ok()).max().unwrap_or(0);
        let taken = code.iter().filter_map(|instruction| {
            match (Operation::of(instruction), Operand::of(instruction, 1)) {
                (
                    Operation::Move { from: Operand::Register(RSP), .. },
                    Operand::Memory(Base::Register(RSP), offset, _),
                ) => u64::try_from(offset).ok().map(|start| start..start + 1),
                _ => None,
            }
        });
        let lent =
            taken.chain(stack_objects(function, size).into_iter().map(|object| object.range)).collect();
        Self { range: function.start..function.end(), code, lent }
    }

    /// The instructions from `address` on.
    pub fn from(&self, address: u64) -> &[Instruction] {
        self.code.binary_search_by_key(&address, Instruction::ip).map_or(&[], |index| &self.code[index..])
    }

    /// Where the function calls or jumps to others. `None` stands for a call through a pointer.
    pub fn callees(&self) -> impl Iterator<Item = Option<u64>> {
        self.code.iter().filter_map(|instruction| match Flow::of(instruction) {
            Flow::Call(target) => Some(target),
            Flow::Jump(Some(target)) if !self.range.contains(&target) => Some(Some(target)),
            _ => None,
        })
    }
}

pub(super) struct Functions<'a> {
    pub table: &'a Pclntab,
    /// These three are keyed by a function's start.
    bodies: HashMap<u64, Rc<Body>>,
    roles: HashMap<u64, Role>,
    /// Whether a function uses a channel within so many calls.
    channel_users: HashMap<(u64, u8), bool>,
    /// Whether the code at each address goes straight to a slow path.
    slow_paths: HashMap<u64, bool>,
}

impl<'a> Functions<'a> {
    pub fn new(table: &'a Pclntab) -> Self {
        Self {
            table,
            bodies: HashMap::default(),
            roles: HashMap::default(),
            channel_users: HashMap::default(),
            slow_paths: HashMap::default(),
        }
    }

    /// The function that has the instruction at `address`.
    pub fn body(&mut self, address: u64) -> Option<Rc<Body>> {
        let function = self.table.function_before(address)?;
        let body = self.bodies.entry(function.start).or_insert_with(|| Body::of(function).into());
        body.range.contains(&address).then(|| body.clone())
    }

    pub fn role(&mut self, address: u64) -> Role {
        let Some(function) = self.table.function_before(address) else { return Role::Runtimes };
        *self.roles.entry(function.start).or_insert_with(|| role(function.name()))
    }

    /// Whether the function at `address`, or one up to `distance` calls below it, uses a channel.
    pub fn uses_channel(&mut self, address: u64, distance: u8) -> bool {
        if let Some(&known) = self.channel_users.get(&(address, distance)) {
            return known;
        }
        let Some(body) = self.body(address) else { return false };
        let is_user = body.callees().flatten().any(|callee| match self.role(callee) {
            Role::Ordinary => distance > 0 && self.uses_channel(callee, distance - 1),
            role => matches!(role, Role::Sends(_) | Role::Receives(_) | Role::Selects),
        });
        self.channel_users.insert((address, distance), is_user);
        is_user
    }

    /// Where a branch may go. If one side is the slow path of an inlined operation, that is the only one.
    pub fn sides(&mut self, body: &Body, branch: &Instruction, target: u64) -> Vec<u64> {
        let both = [target, branch.next_ip()];
        both.into_iter().find(|&side| self.is_slow_path(body, side)).map_or(both.into(), |slow| vec![slow])
    }

    /// The targets of a jump through a table, whose address an instruction shortly before has loaded.
    pub fn jump_table(&self, body: &Body, jump: &Instruction) -> Vec<u64> {
        let before = &body.code[..body.code.len() - body.from(jump.ip()).len()];
        let table = before
            .iter()
            .rev()
            .take(MAX_PREPARATION)
            .find(|it| it.op0_register() == jump.memory_base())
            .and_then(x86::slot);
        let entries = (0..MAX_CASES).map_while(|index| self.table.data.word(table?.wrapping_add(8 * index)));
        entries.take_while(|target| body.range.contains(target)).collect()
    }

    /// Whether `instruction` may be the attempt of an inlined `TryLock`, which has no slow path.
    pub fn may_try_lock(&mut self, body: &Body, instruction: &Instruction) -> bool {
        if instruction.mnemonic() != Mnemonic::Cmpxchg || instruction.memory_size().size() != 4 {
            return false;
        }
        let next = body.from(instruction.ip()).iter().find(|it| Flow::of(it) != Flow::Next);
        let branch = next
            .and_then(|it| if let Flow::Branch(target) = Flow::of(it) { Some((it, target)) } else { None });
        branch.is_none_or(|(branch, target)| self.sides(body, branch, target).len() > 1)
    }

    /// Whether the code at `address` calls the slow path of an inlined operation, with no branch before that.
    fn is_slow_path(&mut self, body: &Body, address: u64) -> bool {
        if let Some(&known) = self.slow_paths.get(&address) {
            return known;
        }
        let next = |last: &&Instruction| match Flow::of(last) {
            Flow::Next if !last.has_lock_prefix() => body.from(last.next_ip()).first(),
            Flow::Jump(Some(target)) => body.from(target).first(),
            _ => None,
        };
        let last = std::iter::successors(body.from(address).first(), next).take(MAX_PREPARATION).last();
        let callee = last.filter(|last| Flow::of(last).is_call()).and_then(x86::target);
        let is_slow = callee.is_some_and(|callee| matches!(self.role(callee), Role::SlowPath(..)));
        self.slow_paths.insert(address, is_slow);
        is_slow
    }
}
