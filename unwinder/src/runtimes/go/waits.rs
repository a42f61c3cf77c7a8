//! Says what goroutines wait for: in Go's words, and with each channel, lock or timer.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::GoProgram;
use super::channels::{Case, Channel, ChannelLayout, RECORD};
use super::collections::Collections;
use super::goroutine::{Goroutine, status};
use super::layout::{Layout, Parking};
use super::sync::{Object, Parked, ParkingCalls};
use crate::fibers::Context;
use crate::model::{Description, Detail, Wait, WaitKind, WaitObject};
use crate::target::memory::Cache;
use crate::walk::Memory;

type Objects = Arc<Vec<WaitObject>>;

const MAX_SHARED: usize = 4096;

/// What a [`Description`] is made from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    /// `element` is the address of a type's descriptor.
    Channel {
        is_sending: bool,
        element: u64,
        len: u64,
        capacity: u64,
    },
    Sync {
        object: Object,
        counter: i32,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Manner {
    /// With this wait reason, which says whether the goroutine sends.
    Channel(u8),
    Sync(Object),
}

pub(super) struct Waits {
    program: Arc<GoProgram>,
    bias: u64,
    now: Option<Duration>,
    pub collections: Collections,
    /// The target's heap. The stacks have a cache of their own, which reading here must not empty.
    heap: Cache,
    calls: ParkingCalls,
    /// Waits, by a goroutine's status and wait reason.
    by_reason: HashMap<(u16, u8), Wait>,
    descriptions: HashMap<Subject, Arc<Description>>,
    /// See [`ChannelLayout::deadlines_by_channel`]. This is read when it is first needed.
    deadlines: Option<HashMap<u64, u64>>,
    /// If the process runs, the first reading of each object. A goroutine has not moved merely because a counter has.
    first_readings: Option<HashMap<(u64, &'static str), WaitObject>>,
    /// The kinds and objects of recent waits on one object, by how it is waited on and its address.
    shared: HashMap<(Manner, u64), (WaitKind, Objects)>,
}

impl Waits {
    pub fn new(cx: &Context<'_>, program: Arc<GoProgram>, bias: u64) -> Self {
        Self {
            program,
            bias,
            now: cx.now,
            collections: Collections::default(),
            heap: Cache::new(cx.source.clone()),
            calls: ParkingCalls::default(),
            by_reason: HashMap::default(),
            descriptions: HashMap::default(),
            deadlines: None,
            first_readings: cx.is_running.then(HashMap::default),
            shared: HashMap::default(),
        }
    }

    /// The wait of each goroutine. `stacks` has the tops of their stacks.
    pub fn read(&mut self, layout: &Layout, stacks: &mut Cache, batch: &[Goroutine]) -> Vec<Wait> {
        let (program, bias) = (self.program.clone(), self.bias);
        let parked_on =
            |parking: Parking| batch.iter().enumerate().filter(move |(_, it)| it.parking(layout) == parking);
        let mut waits = Vec::from_iter(batch.iter().map(|goroutine| self.in_gos_words(layout, goroutine)));
        for (index, goroutine) in parked_on(Parking::Descriptor) {
            let descriptor =
                program.poll_frames().and_then(|it| it.descriptor_at(stacks, goroutine.sp, bias));
            waits[index].detail = descriptor.map_or(Detail::None, Detail::DescriptorAt);
        }
        let mut on_sync = Vec::from_iter(parked_on(Parking::Sync).filter_map(|(index, it)| {
            Some((index, self.calls.parked((&program.table, bias), stacks, (it.pc, it.sp))?))
        }));
        let firsts = parked_on(Parking::Channels).map(|(index, goroutine)| (index, goroutine.waiting));
        let cases = program.channels().map(|it| it.cases(&mut self.heap, firsts)).unwrap_or_default();

        // Those who wait as an earlier goroutine does share its objects, which then need no reading.
        if self.shared.len() > MAX_SHARED {
            self.shared.clear();
        }
        let key = |case: Case| (Manner::Channel(batch[case.goroutine].reason), case.channel);
        on_sync.retain(|&(index, it)| !self.share(&mut waits[index], (Manner::Sync(it.object), it.address)));
        let mut cases = Vec::from_iter(cases.chunk_by(|one, other| one.goroutine == other.goroutine));
        cases.retain(|all| !matches!(**all, [only] if self.share(&mut waits[only.goroutine], key(only))));

        let groups =
            on_sync.iter().filter(|(_, it)| it.object == Object::WaitGroup).map(|(_, it)| it.address);
        let timers = parked_on(Parking::Timer).map(|(_, goroutine)| goroutine.waiting);
        let records = cases.iter().copied().flatten().map(|case| case.channel).chain(groups).chain(timers);
        self.heap.clear();
        self.heap.prefetch(records.map(|address| address..address.saturating_add(RECORD)));
        for (index, parked) in on_sync {
            self.add_sync(&mut waits[index], parked);
            self.keep(&waits[index], (Manner::Sync(parked.object), parked.address));
        }
        if let Some(channels) = program.channels() {
            for (index, goroutine) in parked_on(Parking::Timer) {
                let deadline = channels.deadline(&mut self.heap, goroutine.waiting);
                (waits[index].typed_kind, waits[index].detail) = (WaitKind::Timer, self.due(deadline));
            }
            for cases in cases {
                let wait = &mut waits[cases[0].goroutine];
                self.add_channels(wait, channels, cases);
                if let [only] = *cases
                    && wait.kind.starts_with("chan ")
                {
                    self.keep(wait, key(only));
                }
            }
        }
        waits
    }

    fn in_gos_words(&mut self, layout: &Layout, goroutine: &Goroutine) -> Wait {
        let Goroutine { status, reason, wait_since, .. } = *goroutine;
        let is_dated = wait_since != 0 && (goroutine.is_waiting() || status == status::IN_SYSCALL);
        let since = is_dated.then(|| self.collections.surely_waiting_at(wait_since)).flatten();
        let duration = self.now.zip(since).map(|(now, since)| now.saturating_sub(since));
        let make = || match (status, layout.wait_reason(reason)) {
            (status::RUNNABLE | status::PREEMPTED | status::RUNNING | status::BEING_MOVED, _) => {
                Wait::with_name("a processor".into(), WaitKind::Worker, None)
            }
            (status::IN_SYSCALL, _) => Wait::named("syscall".into(), None),
            (_, "") => Wait::named(format!("reason {reason}").into(), None),
            (_, text) => Wait::named(text.into(), None),
        };
        Wait { duration, ..self.by_reason.entry((status, reason)).or_insert_with(make).clone() }
    }

    fn due(&self, deadline: Option<u64>) -> Detail {
        deadline
            .zip(self.now)
            .map_or(Detail::None, |(deadline, now)| Detail::due(Duration::from_nanos(deadline), now))
    }

    fn add_sync(&mut self, wait: &mut Wait, Parked { object, address, .. }: Parked) {
        // A `WaitGroup` has its counter in the upper half of its first word.
        let state = (object == Object::WaitGroup).then(|| self.heap.read_word(address)).flatten();
        let subject = Subject::Sync { object, counter: (state.unwrap_or(0) >> 32) as i32 };
        let objects = vec![self.object(subject, address, Detail::None)];
        set(wait, kind_of(object), objects.into());
    }

    fn add_channels(&mut self, wait: &mut Wait, layout: &ChannelLayout, cases: &[Case]) {
        let mut kind = WaitKind::Channel;
        let read = |&case: &Case| {
            let Channel { len, capacity, element, is_sending, timer } =
                layout.channel(&mut self.heap, case)?;
            let subject = Subject::Channel { is_sending, element, len, capacity };
            let mut deadline = layout.deadline(&mut self.heap, timer);
            if timer == 0 && capacity == 1 && self.description(subject).type_name == "chan time.Time" {
                let all = self
                    .deadlines
                    .get_or_insert_with(|| layout.deadlines_by_channel(&mut self.heap, self.bias));
                deadline = all.get(&case.channel).copied();
            }
            if is_sending && cases.len() == 1 {
                kind = WaitKind::FullChannel;
            }
            Some(self.object(subject, case.channel, self.due(deadline)))
        };
        let mut objects = Vec::from_iter(cases.iter().filter_map(read));
        // The runtime has the cases in the order of their addresses, which differs between goroutines that are alike.
        objects.sort_by(|one, other| one.description.cmp(&other.description));
        set(wait, kind, objects.into());
    }

    /// Gives `wait` the object that an earlier goroutine waits on in the same way, if one does.
    fn share(&self, wait: &mut Wait, key: (Manner, u64)) -> bool {
        self.shared.get(&key).map(|(kind, objects)| set(wait, *kind, objects.clone())).is_some()
    }

    fn keep(&mut self, wait: &Wait, key: (Manner, u64)) {
        self.shared.extend(wait.objects.clone().map(|objects| (key, (wait.typed_kind, objects))));
    }

    fn object(&mut self, subject: Subject, address: u64, due: Detail) -> WaitObject {
        let object =
            WaitObject { description: self.description(subject).clone(), address: Some(address), due };
        match &mut self.first_readings {
            Some(all) => all.entry((address, object.description.action)).or_insert(object).clone(),
            None => object,
        }
    }

    fn description(&mut self, subject: Subject) -> &Arc<Description> {
        self.descriptions.entry(subject).or_insert_with(|| describe(&self.program, self.bias, subject).into())
    }
}

fn set(wait: &mut Wait, kind: WaitKind, objects: Objects) {
    if let [only] = &objects[..] {
        (wait.id, wait.detail) = (only.address, Detail::Address);
    }
    (wait.typed_kind, wait.objects) = (kind, Some(objects));
}

fn kind_of(object: Object) -> WaitKind {
    match object {
        Object::Mutex | Object::FileLock => WaitKind::Mutex,
        Object::Writing | Object::Draining | Object::Reading => WaitKind::RwLock,
        Object::WaitGroup => WaitKind::Group,
        Object::Cond => WaitKind::Notification,
    }
}

fn describe(program: &GoProgram, bias: u64, subject: Subject) -> Description {
    match subject {
        Subject::Channel { is_sending, element, len, capacity } => {
            let name = || {
                let types = program.layout()?.types(&program.table);
                types.name(program.channels()?.base_of_names?, element.wrapping_sub(bias))
            };
            Description {
                action: if is_sending { "send" } else { "receive" },
                type_name: name().map_or("chan".into(), |name| format!("chan {name}")),
                state: vec![("len", len.cast_signed()), ("cap", capacity.cast_signed())],
            }
        }
        Subject::Sync { object, counter } => {
            let (action, type_name) = match object {
                Object::Mutex => ("lock", "sync.Mutex"),
                Object::Writing | Object::Draining => ("lock", "sync.RWMutex"),
                Object::Reading => ("read-lock", "sync.RWMutex"),
                Object::FileLock => ("lock", "poll.fdMutex"),
                Object::WaitGroup => ("wait", "sync.WaitGroup"),
                Object::Cond => ("wait", "sync.Cond"),
            };
            let state =
                if object == Object::WaitGroup { vec![("counter", counter.into())] } else { Vec::new() };
            Description { action, type_name: type_name.into(), state }
        }
    }
}
