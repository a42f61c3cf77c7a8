//! Asks the kernel what each wait leads to, after the pause. docs/findings.md has the method.
//!
//! It reads `/proc` and the kernel's socket diagnostics. It opens none of a target's files, and stops no process.
//! `calls.rs` says what a system call is on, and `endpoints.rs` what a descriptor leads to. Where that is another
//! process, the survey goes on to that process's threads.

mod calls;
mod endpoints;
mod file_locks;
mod halt;
mod mutexes;
mod network;
mod open_files;
mod socket_diagnostics;
mod socket_tables;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

pub(crate) use self::calls::without_kernel;
use self::endpoints::Endpoints;
use self::mutexes::Mutexes;
use crate::model::survey::{Object, ProcessView, Survey, ThreadView};
use crate::target::memory::Cache;
use crate::target::procfs::{self, Status};
use crate::target::sleep::{self, Call, Sleep};
use crate::target::source::Source;
use crate::walk::Memory;

/// How long the second look watches the threads.
const SECOND_LOOK: Duration = Duration::from_millis(100);
/// How long, in all, threads that the pause has woken are given to go back to sleep. Only a crowded machine needs it.
const TO_SETTLE: Duration = Duration::from_secs(1);
/// The most processes, other than the subjects, whose waits are followed; and the most threads that one may have.
const MAX_FOLLOWED: usize = 64;
const MAX_THREADS: usize = 256;
/// How many of a subject's children are looked up, to be named.
const NAMED_CHILDREN: usize = 8;

/// A process that has just been read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Subject {
    pub pid: u32,
    /// The thread through which the process is read, and its status from before the pause.
    pub live_thread: u32,
    pub status: Status,
    /// The system call that each thread was in when its stack was read.
    pub calls: BTreeMap<u32, Option<Call>>,
    /// The descriptors that continuations wait on.
    pub descriptors: Vec<u32>,
    /// The addresses and values of the executors' witnesses.
    pub witnesses: Vec<(u64, u64)>,
}

/// How far a survey goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    /// No other process is looked at.
    Subjects,
    /// The search for a pipe's other end or a lock's holder stops once relatives, or any process, have been found.
    Nearest,
    /// Every process is searched, and the threads are watched to see that they stay asleep meanwhile.
    SecondLook,
}

struct Surveyor {
    reach: Reach,
    survey: Survey,
    endpoints: Endpoints,
    mutexes: Mutexes,
    settled_by: Instant,
    /// In a second look, the sleep of each thread, by its process and id. `None` if the thread is awake.
    sleeps: BTreeMap<(u32, u32), Option<Sleep>>,
}

pub(crate) fn take(subjects: &[&Subject], reach: Reach) -> Survey {
    let mut surveyor = Surveyor {
        reach,
        survey: Survey::default(),
        endpoints: Endpoints::new(reach),
        mutexes: Mutexes::default(),
        settled_by: Instant::now() + TO_SETTLE,
        sleeps: BTreeMap::new(),
    };
    let mut awaited: VecDeque<u32> =
        subjects.iter().flat_map(|subject| surveyor.add_subject(subject)).collect();
    let mut tried = Vec::from_iter(subjects.iter().map(|subject| subject.pid).chain([std::process::id()]));
    while let Some(pid) = awaited.pop_front().filter(|_| reach > Reach::Subjects) {
        if tried.len() > subjects.len() + MAX_FOLLOWED {
            surveyor.survey.gaps.insert(format!("the waits of more than {MAX_FOLLOWED} other processes"));
            break;
        }
        if !tried.contains(&pid) {
            tried.push(pid);
            awaited.extend(surveyor.follow(pid));
        }
    }
    surveyor.finish(subjects)
}

/// A view of a process without its threads or descriptors.
fn outline(pid: u32, status: &Status) -> ProcessView {
    ProcessView {
        name: procfs::thread_name(pid, pid).unwrap_or_default(),
        halt: halt::of(pid, status),
        caught_signals: status.caught,
        has_timer: std::fs::read(format!("/proc/{pid}/timers")).is_ok_and(|timers| !timers.is_empty()),
        ..ProcessView::default()
    }
}

impl Surveyor {
    /// Adds a subject's view. Returns the processes that its threads wait for.
    fn add_subject(&mut self, subject: &Subject) -> Vec<u32> {
        let Subject { pid, live_thread, .. } = *subject;
        let (mut view, mut calls) = (outline(pid, &subject.status), subject.calls.clone());
        if self.reach == Reach::SecondLook {
            for tid in procfs::threads(pid).unwrap_or_default() {
                let call = *calls.entry(tid).or_default();
                let is_same = |sleep: &Sleep| call.is_some_and(|call| call.goes_on_as(&sleep.call));
                self.sleeps.insert(
                    (pid, tid),
                    call.and_then(|_| Sleep::once_settled(tid, self.settled_by)).filter(is_same),
                );
            }
        } else {
            self.endpoints.add((pid, live_thread), &mut view, &subject.descriptors);
        }
        if self.reach == Reach::Nearest {
            view.children =
                procfs::children(pid).into_iter().filter(|&child| procfs::is_alive(child)).collect();
        }
        // Where continuations have descriptors, a thread that polls is only their runtime's, and watches those same ones.
        let lists_polls = subject.descriptors.is_empty() && self.reach == Reach::Nearest;
        self.add_threads((pid, live_thread), view, calls, lists_polls)
    }

    /// Adds the view of a process that is waited for. Returns the processes that its threads wait for in turn.
    fn follow(&mut self, pid: u32) -> Vec<u32> {
        let mut tids = procfs::threads(pid).unwrap_or_default();
        if tids.len() > MAX_THREADS {
            return Vec::new();
        }
        tids.retain(|&tid| !procfs::thread_has_exited(pid, tid));
        let Some((live_thread, status)) = tids.first().and_then(|&tid| Some((tid, Status::read(tid).ok()?)))
        else {
            return Vec::new();
        };
        if sleep::look(live_thread).is_err() {
            self.survey.gaps.insert("the waits of processes that we may not trace (run as root)".into());
            return Vec::new();
        }
        let mut calls: BTreeMap<u32, Option<Call>> = BTreeMap::new();
        for tid in tids {
            let sleep = Sleep::of(tid);
            self.sleeps.insert((pid, tid), sleep);
            calls.insert(tid, sleep.map(|sleep| sleep.call));
        }
        self.add_threads((pid, live_thread), outline(pid, &status), calls, false)
    }

    fn add_threads(
        &mut self,
        (pid, live_thread): (u32, u32),
        mut view: ProcessView,
        calls: BTreeMap<u32, Option<Call>>,
        lists_polls: bool,
    ) -> Vec<u32> {
        let mut reader = calls::Reader::new(pid, live_thread, lists_polls, self.settled_by);
        let mut awaited: Vec<u32> = Vec::new();
        for (tid, call) in calls {
            let call = call.filter(|call| call.number >= 0).map(|call| reader.before_restart(tid, call));
            let object =
                call.map_or(Object::Unknown, |call| reader.object(tid, &call, &mut self.survey.gaps));
            match (&object, call) {
                (Object::Polling(numbers), _) => self.endpoints.add((pid, live_thread), &mut view, numbers),
                (Object::Children(children), _) => awaited.extend(children),
                (&Object::Mutex { address, .. }, Some(call)) if !view.mutex_owners.contains_key(&address) => {
                    let owner = self.mutexes.owner((pid, live_thread), &call, self.reach);
                    view.mutex_owners.extend(owner.map(|owner| (address, owner)));
                    awaited.extend(owner.and_then(|owner| owner.process));
                }
                (_, Some(call)) => {
                    awaited.extend(self.endpoints.add_for_call((pid, live_thread), &mut view, &object, &call))
                }
                _ => {}
            }
            // A frozen thread is in state `D` too, under version 1 of cgroups.
            let is_uninterruptible = view.halt.is_none() && procfs::thread_state(pid, tid) == Some(b'D');
            let has_frames = is_uninterruptible || view.halt.is_some();
            let kernel_frames = if has_frames { halt::kernel_frames(tid) } else { Vec::new() };
            let call = call.map(|call| calls::name(call.number));
            view.threads.insert(
                tid,
                ThreadView { call, object, is_uninterruptible, kernel_frames, has_woken: false },
            );
        }
        self.survey.processes.insert(pid, view);
        awaited
    }

    fn finish(mut self, subjects: &[&Subject]) -> Survey {
        let start = Instant::now();
        self.endpoints.finish(&mut self.survey);
        let mut mentioned: Vec<u32> = Vec::new();
        for view in self.survey.processes.values() {
            mentioned.extend(view.children.iter().take(NAMED_CHILDREN));
            mentioned
                .extend(view.descriptors.values().filter_map(|it| it.others()).flat_map(|it| &it.processes));
            mentioned.extend(view.mutex_owners.values().filter_map(|owner| owner.process));
            for thread in view.threads.values().filter(|_| self.reach > Reach::Subjects) {
                if let Object::Children(children) = &thread.object {
                    mentioned.extend(children.iter().take(NAMED_CHILDREN));
                }
            }
        }
        for pid in mentioned {
            self.survey
                .processes
                .entry(pid)
                .or_insert_with(|| outline(pid, &Status::read(pid).unwrap_or_default()));
        }
        if self.reach == Reach::SecondLook {
            std::thread::sleep(SECOND_LOOK.saturating_sub(start.elapsed()));
            self.note_changes(subjects);
        }
        self.survey
    }

    /// Ends a second look, by marking the threads that have woken and the witnesses that have changed.
    fn note_changes(&mut self, subjects: &[&Subject]) {
        for (&pid, view) in &mut self.survey.processes {
            for (&tid, thread) in &mut view.threads {
                let sleep = self.sleeps.get(&(pid, tid)).copied().flatten();
                thread.has_woken = !sleep.is_some_and(|sleep| sleep.is_unbroken(tid));
            }
            if let Some(subject) = subjects.iter().find(|subject| subject.pid == pid) {
                let mut memory = Cache::new(Source::Live(subject.live_thread));
                let changed =
                    subject.witnesses.iter().filter(|&&(at, value)| memory.read_word(at) != Some(value));
                view.changed_witnesses = changed.map(|&(address, _)| address).collect();
            }
        }
    }
}
