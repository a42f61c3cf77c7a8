//! Follows all that one goroutine may yet do, to find the locks that it would unlock without having locked them.

use std::collections::BTreeMap;

use foldhash::HashSet;
use iced_x86::{Instruction, Mnemonic, OpKind};

use super::balance::Balances;
use super::functions::{Action, Body, Functions, MAX_CASES, Role, Target};
use super::paths::{Lock, Paths, Point};
use super::suspects::Suspect;
use super::values::{Step, Surroundings, Value, Values};
use crate::runtimes::go::layout::Layout;
use crate::runtimes::go::sync::{Object, READER_SEMAPHORE, file_lock};
use crate::x86::register::{RAX, RBX, RDI, RDX, RSI, RSP};
use crate::x86::{Domain, Flow, Worklist};

/// The most pending defers, and the most locks taken, that tell paths apart.
const MAX_DEFERS: usize = 16;
const MAX_TAKEN: usize = 4;
/// The most calls that are entered one inside the other, and the most for the sake of a channel.
const MAX_DEPTH: usize = 12;
const MAX_DEPTH_FOR_CHANNEL: usize = 3;
/// Where the objects lie that a path allocates. No process has memory here.
const NEW_OBJECTS: u64 = 1 << 62;

/// What a goroutine would do.
#[derive(Default)]
pub(super) struct Outlook {
    pub claims: BTreeMap<Lock, Claim>,
    /// The channels that it would use, each with whether it would send or close, and not receive.
    pub channels: HashSet<(u64, bool)>,
    pub steps: usize,
    /// Every path was followed to its end.
    pub is_whole: bool,
}

/// An unlock with no lock before it.
pub(super) struct Claim {
    pub is_sure: bool,
    /// The rsp of the goroutine's frame that unlocks. `calls` has an address in that frame, and in each call down to the unlock.
    pub sp: u64,
    pub calls: Vec<u64>,
}

#[derive(Clone)]
struct State {
    point: Point,
    values: Values,
    /// The rsp at the first of `point.calls`.
    own_sp: u64,
}

impl Domain for State {
    fn join(&mut self, other: &Self) -> bool {
        self.values.join(&other.values)
    }

    /// Paths that have yet to unlock go first, since a claim is sure only once they are all known. Then inner frames do.
    fn rank(&self, _: u64) -> u64 {
        let Point { pc, sp, ref released, .. } = self.point;
        (released.len().min(15) as u64) << 60 | (sp >> 3 & 0x0fff_ffff) << 32 | pc & 0xffff_ffff
    }
}

/// How a path goes on after an instruction.
enum Next {
    At(u64),
    /// At each of these addresses. With none, the path is a dead end.
    Each(Vec<u64>),
    End,
}

pub(super) struct Search<'a, 'b> {
    pub functions: &'a mut Functions<'b>,
    pub balances: &'a mut Balances,
    /// Whether calls are entered to see which channels they use.
    pub follows_channels: bool,
    pub layout: &'a Layout,
    pub around: Surroundings<'a>,
    /// Whether anyone waits for the lock at an address.
    pub is_wanted: &'a dyn Fn(u64) -> bool,
    pub outlook: Outlook,
    /// The locks that some path takes before it has released them.
    pub locked_first: HashSet<Lock>,
}

impl Search<'_, '_> {
    pub fn run(mut self, suspect: &Suspect, budget: usize) -> Outlook {
        let Some(start) = self.start(suspect) else { return Outlook { is_whole: true, ..self.outlook } };
        let mut paths = Paths::default();
        let mut worklist = Worklist::starting_at(paths.reach(None, &start.point) as u64, &start);
        self.outlook.is_whole = true;
        while let Some((place, mut state)) = worklist.pop() {
            self.outlook.is_whole &= self.outlook.steps < budget;
            let next = if self.outlook.is_whole { self.run_to_branch(&mut state, budget) } else { None };
            if next.is_none() {
                paths.end_at(place as usize);
            }
            state.point.sp = state.values.sp();
            for pc in next.into_iter().flatten() {
                state.point.pc = pc;
                worklist.reach(paths.reach(Some(place as usize), &state.point) as u64, &state);
            }
        }
        for (&lock, claim) in &mut self.outlook.claims {
            claim.is_sure =
                paths.always_release(lock) && (lock.is_shared || !self.locked_first.contains(&lock));
        }
        self.outlook
    }

    /// The state in the goroutine's first frame outside the runtime and the locks, once its wait has ended.
    fn start(&mut self, suspect: &Suspect) -> Option<State> {
        let (mut point, mut values) = (Point::default(), Values::default());
        let (mut argument_size, mut is_locking) = (0, false);
        for frame in suspect.frames(self.functions.table, self.around.bias) {
            match self.functions.role(frame.function.start) {
                Role::Ordinary => {
                    values.set(RSP, Value::Firm(frame.sp));
                    values.skip_call(argument_size);
                    (point.pc, point.sp) = (frame.pc, frame.sp);
                    break;
                }
                Role::Locking(Action::Lock, _) | Role::SlowPath(Action::Lock, _) => is_locking = true,
                _ => {}
            }
            argument_size = frame.function.argument_size().unwrap_or(0);
        }
        if let Some(top) = suspect.registers.filter(|top| top.sp() == point.sp) {
            (0..16)
                .for_each(|number| values.set(number, top.get(number).map_or(Value::Unknown, Value::Loose)));
            values.set(RSP, Value::Firm(point.sp));
        }
        if is_locking {
            let own = suspect
                .parked
                .map(|it| Lock { address: it.address, is_shared: it.object == Object::Reading });
            point.taken.push(own.unwrap_or(Lock { address: 0, is_shared: false }));
        }
        let ([sp, closure, link], mut record) = (self.layout.in_defer, suspect.first_defer);
        while record != 0 && point.defers.len() < MAX_DEFERS {
            let [sp, closure, link] =
                [sp, closure, link].map(|it| self.word(&values, record.wrapping_add(it)));
            point.defers.insert(0, (sp?, closure));
            record = link?;
        }
        (point.pc != 0).then_some(State { own_sp: point.sp, point, values })
    }

    fn word(&mut self, values: &Values, address: u64) -> Option<u64> {
        values.load(&mut self.around, address, 8).number()
    }

    /// Runs `state` on to where paths fork or may meet, and gives the addresses that follow. `None` at the end of a path.
    fn run_to_branch(&mut self, state: &mut State, budget: usize) -> Option<Vec<u64>> {
        while self.outlook.steps < budget {
            let body = self.functions.body(state.point.pc)?;
            let mut code = body.from(state.point.pc).iter();
            let (instruction, flow) = loop {
                let instruction = code.next()?;
                self.outlook.steps += 1;
                match Flow::of(instruction) {
                    Flow::Next => self.apply(state, &body, instruction)?,
                    flow => break (instruction, flow),
                }
            };
            state.values.get(RSP).number()?;
            let released = state.point.released.len();
            match self.follow(state, &body, instruction, flow) {
                Next::At(pc) if state.point.released.len() > released => return Some(vec![pc]),
                Next::At(pc) => state.point.pc = pc,
                Next::Each(all) => return Some(all),
                Next::End => return None,
            }
        }
        self.outlook.is_whole = false;
        None
    }

    /// Applies an instruction that goes on to the next.
    fn apply(&mut self, state: &mut State, body: &Body, instruction: &Instruction) -> Option<()> {
        if self.functions.may_try_lock(body, instruction)
            && let Some(address) = state.values.address(instruction, self.around.bias).number()
        {
            self.act(state, Action::Lock, Lock { address, is_shared: false }, instruction.ip());
        }
        if instruction.mnemonic() == Mnemonic::Leave {
            let (_, frame_size) = self.functions.table.frame_at(instruction.ip())?;
            state.values.move_sp(frame_size.cast_signed());
        } else {
            state.values.apply(&mut Step { instruction, lent: &body.lent, around: &mut self.around });
        }
        Some(())
    }

    fn follow(&mut self, state: &mut State, body: &Body, instruction: &Instruction, flow: Flow) -> Next {
        let (after, bias) = (instruction.next_ip(), self.around.bias);
        let mut pointee = |values: &Values| {
            let target =
                values.operand(&mut Step { instruction, lent: &body.lent, around: &mut self.around }, 0);
            target.number().map(|address| address.wrapping_sub(bias))
        };
        match flow {
            Flow::Branch(target) => {
                let mut sides = self.functions.sides(body, instruction, target);
                if let Some(is_taken) = state.values.decides(instruction).filter(|_| sides.len() > 1) {
                    sides = vec![if is_taken { target } else { after }];
                }
                Next::Each(sides)
            }
            Flow::Jump(Some(target)) if body.range.contains(&target) => Next::Each(vec![target]),
            // A wrapper ends with a jump to the method that it stands for.
            Flow::Jump(Some(target)) => match self.functions.role(target) {
                Role::Ordinary => Next::Each(vec![target]),
                _ => match self.call(state, Some(target), instruction) {
                    Next::At(_) => self.leave(state),
                    other => other,
                },
            },
            Flow::Jump(None) => match pointee(&state.values).filter(|target| !body.range.contains(target)) {
                Some(target) if instruction.op0_kind() == OpKind::Register => Next::Each(vec![target]),
                _ => Some(self.functions.jump_table(body, instruction))
                    .filter(|all| !all.is_empty())
                    .map_or(Next::End, Next::Each),
            },
            Flow::Call(target) => {
                let target = target.or_else(|| pointee(&state.values));
                self.call(state, target, instruction)
            }
            Flow::Return => self.leave(state),
            Flow::Stop => Next::Each(Vec::new()),
            Flow::Next | Flow::SystemCall => {
                state.values.set(RAX, Value::Unknown);
                Next::At(after)
            }
        }
    }

    fn leave(&mut self, state: &mut State) -> Next {
        let on_stack = || Some(self.word(&state.values, state.values.sp())?.wrapping_sub(self.around.bias));
        let caller = state.point.calls.pop().or_else(on_stack);
        state.values.move_sp(8);
        caller
            .filter(|&caller| self.functions.role(caller) != Role::NeverReturns)
            .map_or(Next::End, |caller| Next::Each(vec![caller]))
    }

    fn call(&mut self, state: &mut State, target: Option<u64>, call: &Instruction) -> Next {
        let (mut target, mut after) = (target, call.next_ip());
        if target.is_some_and(|target| self.functions.role(target) == Role::RunsDefers) {
            let Some((_, closure)) = state.point.defers.pop_if(|&mut (sp, _)| sp == state.values.sp()) else {
                return Next::At(after);
            };
            // The closure returns to this call, which then runs the next.
            state.values.set(RDX, closure.map_or(Value::Unknown, Value::Loose));
            let code = closure.and_then(|closure| self.word(&state.values, closure));
            (target, after) = (code.map(|code| code.wrapping_sub(self.around.bias)), call.ip());
        }
        let (first, mut result) = (state.values.get(RAX).number(), Value::Unknown);
        match target.map(|target| (target, self.functions.role(target))) {
            Some((_, Role::DeadEnd)) => return Next::Each(Vec::new()),
            Some((_, Role::NeverReturns)) => return Next::End,
            Some((_, Role::Duff)) => return Next::At(after),
            Some((target, Role::Ordinary)) if self.is_worth_entering(target, state.point.calls.len()) => {
                if state.point.calls.is_empty() {
                    state.own_sp = state.values.sp();
                }
                state.point.calls.push(after);
                state.values.move_sp(-8);
                return Next::At(target);
            }
            Some((target, Role::Ordinary)) if self.balances.of(self.functions, target).may_keep_lock() => {
                self.act(state, Action::Lock, Lock { address: 0, is_shared: false }, call.ip())
            }
            Some((_, Role::Locking(action, which) | Role::SlowPath(action, which))) => {
                self.act(state, action, lock_of(&state.values, which), call.ip())
            }
            Some((_, Role::Sends(register))) => self.note_channel(state.values.get(register).number(), true),
            Some((_, Role::Receives(register))) => {
                self.note_channel(state.values.get(register).number(), false)
            }
            Some((_, Role::Selects)) => self.select(&state.values),
            Some((_, role @ (Role::Defers | Role::DefersRecord))) => {
                let in_record =
                    |record: u64| self.word(&state.values, record.wrapping_add(self.layout.in_defer[1]));
                let closure = if role == Role::Defers { first } else { first.and_then(in_record) };
                if state.point.defers.len() < MAX_DEFERS {
                    state.point.defers.push((state.values.sp(), closure));
                }
                result = Value::Firm(0);
            }
            // A loop may defer a new closure in each round.
            Some((_, Role::Allocates)) => {
                result = Value::Firm(NEW_OBJECTS | after << 24 | (state.point.defers.len() as u64) << 16)
            }
            _ => {}
        }
        let callee = target.and_then(|target| self.functions.table.function_before(target));
        state.values.skip_call(callee.and_then(|callee| callee.argument_size()).unwrap_or(0));
        state.values.set(RAX, result);
        Next::At(after)
    }

    /// Whether to enter the function at `address`, from `depth` calls below the goroutine's own frames.
    fn is_worth_entering(&mut self, address: u64, depth: usize) -> bool {
        let balance = self.balances.of(self.functions, address);
        depth < MAX_DEPTH && (balance.is_wrapper || !balance.is_even())
            || self.follows_channels
                && depth < MAX_DEPTH_FOR_CHANNEL
                && self.functions.uses_channel(address, 2)
    }

    /// Notes the channels of a call of `selectgo`, whose cases are a channel and a value each, the sends first.
    fn select(&mut self, values: &Values) {
        let [Some(cases), Some(sends), Some(receives)] = [RAX, RDI, RSI].map(|it| values.get(it).number())
        else {
            return;
        };
        for index in 0..sends.saturating_add(receives).min(MAX_CASES) {
            let channel = self.word(values, cases.wrapping_add(16 * index));
            self.note_channel(channel, index < sends);
        }
    }

    fn note_channel(&mut self, channel: Option<u64>, sends: bool) {
        if let Some(channel) = channel {
            self.outlook.channels.insert((channel, sends));
        }
    }

    fn act(&mut self, state: &mut State, action: Action, lock: Lock, pc: u64) {
        let Point { taken, released, calls, .. } = &mut state.point;
        if lock.address != 0 && (!(self.is_wanted)(lock.address) || released.contains(&lock)) {
            return;
        }
        // A lock of an unknown address excuses any unlock. An unlock of an unknown address cancels no known lock.
        let earlier = taken.iter().position(|&it| it == lock).or(taken.iter().position(|it| it.address == 0));
        match (action, earlier) {
            (Action::Lock, _) => {
                self.locked_first.insert(lock);
                if taken.iter().filter(|&&it| it == lock).count() < MAX_TAKEN {
                    taken.insert(taken.partition_point(|&it| it < lock), lock);
                }
            }
            (Action::Unlock, Some(place)) => _ = taken.remove(place),
            (Action::Unlock, None) if lock.address == 0 => {}
            (Action::Unlock, None) => {
                released.insert(released.partition_point(|&it| it < lock), lock);
                let sp = if calls.is_empty() { state.values.sp() } else { state.own_sp };
                let calls = calls.iter().map(|call| call - 1).chain([pc]).collect();
                self.outlook.claims.entry(lock).or_insert(Claim { is_sure: false, sp, calls });
            }
        }
    }
}

fn lock_of(values: &Values, target: Target) -> Lock {
    let first = values.get(RAX).number();
    let address = match target {
        Target::Exclusive | Target::Shared => first,
        Target::SharedBySemaphore => first.map(|semaphore| semaphore.wrapping_sub(READER_SEMAPHORE)),
        Target::File => {
            first.zip(values.get(RBX).number()).map(|(both, reads)| file_lock(both, reads as u8 != 0))
        }
    };
    Lock {
        address: address.unwrap_or(0),
        is_shared: matches!(target, Target::Shared | Target::SharedBySemaphore),
    }
}
