//! Takes snapshots of a process or a core, and keeps what need not be read twice.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::capture::{self, Capture, Purpose};
use super::naming::Unnamed;
use super::{Signal, Snapshot, locals, lock_holders, nonblocking, saved, second_look, subject, survey_note};
use crate::fibers::Wishes;
use crate::model::Cause;
use crate::runtimes::Program;
use crate::runtimes::namer::Namer;
use crate::survey::{self, Reach};
use crate::target::beside;
use crate::target::core::{self, Core, Death};
use crate::target::files::open_matching;
use crate::target::module_file::{KEEP_FILES, REVIEW};
use crate::target::modules::Modules;
use crate::target::pause::{Caution, Moment, PausedThread, ThreadState};
use crate::target::source::{PAGE, Source};
use crate::target::{Error, Files, Process, procfs, retrying_during_exec};
use crate::truncation;

/// A process or a core file to take snapshots of.
pub struct Target {
    origin: Origin,
    pub(super) names: Names,
    pub(super) program: Program,
    pub(super) caution: Caution,
    pub(crate) inquiry: Inquiry,
    /// What the user has asked for. `program.wishes` is what the current snapshot can do of that.
    wishes: Wishes,
    /// When files that are no longer loaded were last dropped from the caches.
    last_review: Instant,
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (pid, is_core) = match &self.origin {
            Origin::Process(pid) => (pid, false),
            Origin::Core(core) => (&core.pid, true),
            Origin::Saved(snapshot) => (&snapshot.pid, false),
        };
        f.debug_struct("Target").field("pid", pid).field("is_core", &is_core).finish_non_exhaustive()
    }
}

/// What names a target's frames.
#[derive(Clone)]
pub(super) struct Names {
    files: Files,
    /// Shared with the target's [siblings](Target::sibling).
    namer: Arc<Mutex<Namer>>,
}

impl Names {
    fn namer(&self) -> MutexGuard<'_, Namer> {
        self.namer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The namer, set to look for debug files where the thread `tid` would.
    pub fn in_root_of(&self, tid: u32) -> MutexGuard<'_, Namer> {
        let mut namer = self.namer();
        namer.root = self.files.root(Some(tid));
        namer
    }
}

enum Origin {
    Process(u32),
    Core(Arc<Core>),
    Saved(Box<Snapshot>),
}

/// How much a snapshot of a live process finds out about its waits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Inquiry {
    /// Only the addresses of sockets, as a profile needs.
    Addresses,
    /// All but the findings, which are left to the root of a tree.
    Survey,
    Findings,
}

/// How long a process may be stopped for a search of its memory.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hold {
    Briefly,
    AsLongAsItTakes,
}

impl Target {
    /// Takes the id of a process or of any of its threads. The process is not stopped or traced yet.
    pub fn process(pid: u32, files: &Files) -> Result<Self, Error> {
        let process = Process::open(pid)?;
        if let Some(path) = &files.executable {
            check_is_loaded(&process, path, files)?;
        }
        Ok(Self::new(Origin::Process(process.pid), Some(process.live_thread), files))
    }

    /// Opens a core file, and the files that it names.
    pub fn core(path: &Path, files: &Files) -> Result<Self, Error> {
        Ok(Self::new(Origin::Core(Arc::new(Core::open(path, files)?)), None, files))
    }

    /// A target whose every snapshot is a saved dump, with the names that `files` and the usual places add.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn saved(dump: saved::Dump, files: &Files) -> Result<Self, Error> {
        Ok(Self::new(Origin::Saved(Box::new(saved::restore(dump, files)?)), None, files))
    }

    fn new(origin: Origin, tid: Option<u32>, files: &Files) -> Self {
        truncation::survive();
        Self {
            origin,
            names: Names { files: files.clone(), namer: Arc::new(Mutex::new(Namer::new(files.root(tid)))) },
            program: Program::new(Modules::new(files.clone())),
            caution: Caution::default(),
            inquiry: Inquiry::Findings,
            wishes: Wishes::default(),
            last_review: Instant::now(),
        }
    }

    /// A target for another process, which shares this target's caches of what is read from files.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn sibling(&self, pid: u32) -> Result<Self, Error> {
        let program = Program::new(self.program.modules.for_another_process());
        Ok(Self {
            program,
            names: self.names.clone(),
            wishes: self.wishes,
            ..Self::process(pid, &self.names.files)?
        })
    }

    /// Has each snapshot of one moment search Go's heap for goroutines that can never wake.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn look_for_leaks(&mut self) {
        self.wishes.wants_leaks = true;
    }

    /// Has each snapshot of one moment read the variables of its threads, and of so many members of each group.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn read_locals(&mut self, per_group: usize) {
        self.wishes.locals_per_group = per_group;
    }

    /// Whether the target is a process that has ended. Asking does not disturb the process.
    pub fn has_exited(&self) -> bool {
        matches!(self.origin, Origin::Process(pid) if !procfs::is_alive(pid))
    }

    /// The ids of a process's children, grandchildren and so on. A core has none.
    pub fn descendants(&self) -> Vec<u32> {
        let Origin::Process(pid) = self.origin else { return Vec::new() };
        procfs::family(pid).into_iter().map(|(member, _)| member).filter(|&member| member != pid).collect()
    }

    /// Reads every stack. A process is paused for that, and names are looked up once it runs again.
    ///
    /// A thread is not stopped if that could cut its system call short. Such a thread is read while it sleeps.
    pub fn snapshot(&mut self) -> Result<Snapshot, Error> {
        let core = match &self.origin {
            &Origin::Process(pid) => {
                return self.look(pid, |target| target.stop_and_read(pid, Hold::AsLongAsItTakes));
            }
            Origin::Core(core) => core.clone(),
            Origin::Saved(snapshot) => return Ok(Snapshot::clone(snapshot)),
        };
        let source = Source::Core(core.clone());
        self.load(self.program.modules.reload(&source).map_err(Error::system("read the core"))?);
        let stopped = |thread: &core::Thread| PausedThread {
            tid: thread.tid,
            state: ThreadState::Stopped(Box::new((thread.registers, None))),
        };
        let moment =
            Moment { threads: core.threads.iter().map(stopped).collect(), expiry: Default::default() };
        let mut capture = capture::read(&mut self.program, &source, &moment, Purpose::LookAtLeisure);
        locals::add(&mut capture, &self.program, &source, &mut self.names.namer());
        // Warnings about the core file come first, since they explain the other warnings.
        let rest = std::mem::take(&mut capture.seen);
        capture.warn(Cause::Files, core.warnings.clone());
        capture.seen.absorb(rest, None);
        let thread_names =
            core.threads.iter().filter_map(|thread| Some((thread.tid, thread.name.clone()?))).collect();
        let (pid, name, modules) = (core.pid, core.name.clone(), &self.program.modules);
        subject::read_descriptors(&mut capture, &source);
        capture.catch_up(&source);
        lock_holders::add(&mut capture, pid, modules, &source);
        let survey = survey_note::survey_of(&core, &capture);
        let mut snapshot =
            Unnamed { pid, name, pause: None, thread_names, modules, capture }.name(&mut self.names.namer());
        snapshot.add_survey(survey, &self.program);
        snapshot.explain();
        Ok(Snapshot { signal: core.death.map(signal_of), ..snapshot })
    }

    /// As [`snapshot`](Self::snapshot), but memory that would take long to search is searched before the stop.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn snapshot_with_short_stop(&mut self) -> Result<Snapshot, Error> {
        let Origin::Process(pid) = self.origin else { return self.snapshot() };
        self.look(pid, |target| target.stop_and_read(pid, Hold::Briefly))
    }

    /// Reads every stack while the process runs. Each stack was true at some moment of the call, and a continuation that
    /// stays suspended is listed once. Continuations that keep moving are only [counted](Snapshot::moving).
    ///
    /// Each running thread is stopped alone, for its own walk. Where a runtime does not mark its suspended fibers, all
    /// running threads are stopped once more, to confirm a few such fibers. That stop is the [`pause`](Snapshot::pause).
    /// A core is read as by [`snapshot`](Self::snapshot).
    pub fn snapshot_nonblocking(&mut self) -> Result<Snapshot, Error> {
        let Origin::Process(pid) = self.origin else { return self.snapshot() };
        self.look(pid, |target| {
            let process = target.open(pid)?;
            target.program.wishes = target.program.wishes.without_copy();
            let (seen, thread_pause) = nonblocking::read(&mut target.program, &process, &mut target.caution)?;
            let snapshot = target.name_live(seen.capture, &process, process.live_thread, seen.pause);
            Ok(Snapshot { moving: Some(seen.moving), thread_pause, ..snapshot })
        })
    }

    /// Takes a snapshot of a live process with `take`, and another if the first lacked rows. The pauses of both are counted.
    fn look(
        &mut self,
        pid: u32,
        take: impl Fn(&mut Self) -> Result<Snapshot, Error>,
    ) -> Result<Snapshot, Error> {
        let first = retrying_during_exec(pid, || take(self))?;
        if !second_look::derive_missing_rows(&first, &self.program.modules) {
            return Ok(first);
        }
        let Ok(second) = take(self) else { return Ok(first) };
        let pause = first.pause.zip(second.pause).map(|(first, second)| first + second);
        Ok(Snapshot { pause, thread_pause: first.thread_pause + second.thread_pause, ..second })
    }

    fn load(&mut self, modules: Modules) {
        self.program = Program::new(modules);
        let can_find_leaks = self.program.runtimes.iter().any(|(_, runtime)| runtime.searches_for_leaks());
        self.program.wishes = Wishes {
            is_for_profile: self.inquiry == Inquiry::Addresses,
            wants_leaks: self.wishes.wants_leaks && can_find_leaks,
            ..self.wishes
        };
    }

    pub(super) fn open(&mut self, pid: u32) -> Result<Process, Error> {
        let process = Process::open(pid)?;
        self.load(process.modules(&self.program.modules)?);
        if self.last_review.elapsed() > REVIEW {
            self.program.modules.forget_files_unused_for(KEEP_FILES);
            self.names.namer().forget_unused();
            self.last_review = Instant::now();
        }
        Ok(process)
    }

    /// Names the frames captured from a live process, and explains its waits. The process is read through the thread `tid`.
    pub(super) fn name_live(
        &mut self,
        mut capture: Capture,
        process: &Process,
        tid: u32,
        pause: Duration,
    ) -> Snapshot {
        let pid = process.pid;
        let name = procfs::thread_name(pid, pid).unwrap_or_else(|| process.name.clone());
        let with_name = |tid: u32| Some((tid, procfs::thread_name(pid, tid)?));
        let thread_names = capture.threads.iter().filter_map(|thread| with_name(thread.tid)).collect();
        subject::read_descriptors(&mut capture, &Source::Live(tid));
        capture.catch_up(&Source::Live(tid));
        if self.inquiry != Inquiry::Addresses {
            lock_holders::add(&mut capture, pid, &self.program.modules, &Source::Live(tid));
        }
        let subject = subject::of_process(&capture, process, tid);
        let reach = if self.inquiry == Inquiry::Addresses { Reach::Subjects } else { Reach::Nearest };
        let take_survey = || survey::take(&[&subject], reach);
        let unnamed =
            Unnamed { pid, name, pause: Some(pause), thread_names, modules: &self.program.modules, capture };
        let name_frames = || unnamed.name(&mut self.names.in_root_of(tid));
        // The survey runs beside the naming, which can take long, so that it sees the process soon after the pause.
        let (mut snapshot, survey) = beside::run(name_frames, take_survey);
        snapshot.add_survey(survey.into(), &self.program);
        snapshot.subject = Some(subject);
        if self.inquiry == Inquiry::Findings {
            snapshot.explain();
        }
        snapshot
    }
}

/// Fails unless the file at `path` is a copy of the executable, or of another module. A program that is
/// started by running its loader is only a module: the kernel takes the loader for the executable.
fn check_is_loaded(process: &Process, path: &Path, files: &Files) -> Result<(), Error> {
    let running = open_matching(Path::new(&format!("/proc/{}/exe", process.live_thread)), None).ok();
    let first_page = running.as_ref().map(|elf| &elf.bytes()[..elf.bytes().len().min(PAGE as usize)]);
    let Err(unusable) = open_matching(path, first_page) else { return Ok(()) };
    let identity = open_matching(path, None).ok().map(|elf| elf.identity());
    let modules = process.modules(&Modules::new(files.clone()))?;
    let is_module =
        modules.code().any(|(_, image)| image.is_some_and(|image| Some(image.identity) == identity));
    if is_module { Ok(()) } else { Err(Error::Executable { problem: unusable.into_problem() }) }
}

fn signal_of(Death { signal, tid, address }: Death) -> Signal {
    let name = nix::sys::signal::Signal::try_from(signal).map_or("unknown", |signal| signal.as_str());
    Signal { number: signal, name, tid, address }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cfi::Amendments;
    use crate::fibers::Loaded;
    use crate::fibers::{self, Context, Runtime, Search, Suspended};
    use crate::handmade::{MODULES, this_process};
    use crate::model::AwaitTree;
    use crate::symbols::{Frame, Stack};
    use crate::walk::End;

    /// A fake runtime with two equal stackless tasks, each of which awaits two things.
    struct Stackless;

    impl Amendments for Stackless {}

    impl Runtime for Stackless {
        fn name(&self) -> &'static str {
            "stackless"
        }

        fn find(&self, _: &mut Context<'_>, _: Loaded<'_>) -> Search {
            let node = |name: &str, branches| AwaitTree {
                frames: vec![Frame { function: Some(name.into()), ..Frame::default() }],
                branches,
                times: 1,
                end: End::Root,
            };
            let task = |root_sp| {
                let tree = node("serve", vec![node("read", Vec::new()), node("sleep", Vec::new())]);
                Suspended { stack: fibers::Stack::Made(Arc::new(tree)), root_sp, ..Suspended::default() }
            };
            Search::found(vec![task(0x10), task(0x20)])
        }
    }

    #[test]
    fn ready_made_frames_are_grouped_and_every_branch_is_searched() {
        let mut target = Target::new(Origin::Process(0), None, &Files::default());
        target.program.runtimes.push((MODULES.iter().next().unwrap().clone(), Arc::new(Stackless)));
        let moment = Moment { threads: Vec::new(), expiry: Default::default() };
        let capture = capture::read(&mut target.program, &this_process(), &moment, Purpose::LookAtLeisure);
        let snapshot = Unnamed {
            pid: 0,
            name: String::new(),
            pause: None,
            thread_names: Default::default(),
            modules: &target.program.modules,
            capture,
        }
        .name(&mut target.names.namer());
        let [group] = &snapshot.groups[..] else { panic!("{snapshot:?}") };
        let names = |stack: &Stack| {
            stack.frames.iter().filter_map(|it| it.function.clone()).collect::<Vec<_>>().join(" ")
        };
        assert_eq!([&group.stack, &group.branches[0]].map(names), ["read serve", "sleep serve"]);
        assert_eq!(crate::view::entries(&snapshot, &|text| text == "sleep", false)[0].count, 2);
    }
}
