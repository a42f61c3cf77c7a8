//! Takes snapshots of a process or a core, and keeps what need not be read twice.

use std::cmp::Reverse;
use std::fmt;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::capture::{self, Capture, CapturedThread, Purpose};
use super::{Group, Signal, Snapshot, Thread, deadlock};
use crate::fibers::Program;
use crate::fibers::blocked::{Party, Thing, Ties};
use crate::fibers::namer::Namer;
use crate::symbols::{Frame, Stack};
use crate::target::core::write::{Copied, Writer};
use crate::target::core::{self, Core, Death, format};
use crate::target::files::open_matching;
use crate::target::modules::Modules;
use crate::target::pause::{self, Caution, Moment, PausedThread, State};
use crate::target::source::{PAGE, Source};
use crate::target::{Error, Files, Process, procfs, retrying_during_exec};
use crate::walk::{End, Registers};

/// A process or a core file to take snapshots of.
pub struct Target {
    origin: Origin,
    files: Files,
    program: Program,
    namer: Namer,
    caution: Caution,
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (pid, is_core) = match &self.origin {
            Origin::Process(pid) => (pid, false),
            Origin::Core(core) => (&core.pid, true),
        };
        f.debug_struct("Target").field("pid", pid).field("is_core", &is_core).finish_non_exhaustive()
    }
}

enum Origin {
    Process(u32),
    Core(Arc<Core>),
}

impl Target {
    /// Takes the id of a process or of any of its threads. Nothing is done to the process yet.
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

    fn new(origin: Origin, tid: Option<u32>, files: &Files) -> Self {
        let program = Program::new(Modules::new(files.clone()));
        Self {
            origin,
            files: files.clone(),
            program,
            namer: Namer::new(files.root(tid)),
            caution: Caution::default(),
        }
    }

    /// Whether it is a process that has ended. This does nothing to it.
    pub fn has_exited(&self) -> bool {
        matches!(self.origin, Origin::Process(pid) if !procfs::is_alive(pid))
    }

    /// The ids of a process's children, of theirs, and so on. A core has none.
    pub fn descendants(&self) -> Vec<u32> {
        let Origin::Process(pid) = self.origin else { return Vec::new() };
        procfs::family(pid).into_iter().map(|(member, _)| member).filter(|&member| member != pid).collect()
    }

    /// Reads every stack. A process is paused for that, and names are looked up once it runs again.
    ///
    /// A thread is not stopped if that could cut its system call short. It is read where it sleeps.
    pub fn snapshot(&mut self) -> Result<Snapshot, Error> {
        let core = match &self.origin {
            &Origin::Process(pid) => {
                return retrying_during_exec(pid, || self.stop_and_read(pid, None))
                    .map(|(snapshot, _)| snapshot);
            }
            Origin::Core(core) => core.clone(),
        };
        let source = Source::Core(core.clone());
        self.program =
            Program::new(self.program.modules.reload(&source).map_err(Error::system("read the core"))?);
        let stopped = |thread: &core::Thread| PausedThread {
            tid: thread.tid,
            state: State::Stopped(Box::new((thread.registers, None))),
        };
        let moment =
            Moment { threads: core.threads.iter().map(stopped).collect(), expiry: Default::default() };
        let mut capture = capture::read(&mut self.program, &source, &moment, Purpose::ReadCore);
        capture.warnings.splice(..0, core.warnings.iter().cloned());
        let mut names = core.threads.iter().map(|thread| thread.name.clone());
        let snapshot = self.name(capture, core.pid, core.name.clone(), None, |_| names.next().flatten());
        Ok(Snapshot { signal: core.death.map(signal_of), ..snapshot })
    }

    /// Copies a process's memory and threads into `file`, as an ELF core. It is stopped for all of that.
    pub fn write_core<'a>(pid: u32, file: &'a File) -> Result<UnfinishedCore<'a>, Error> {
        let mut target = Self::process(pid, &Files::default())?;
        match retrying_during_exec(pid, || target.stop_and_read(pid, Some(file)))? {
            (snapshot, Some(writer)) => Ok(UnfinishedCore { snapshot, writer }),
            (_, None) => Err(Error::Exited { pid }),
        }
    }

    fn stop_and_read<'a>(
        &mut self,
        pid: u32,
        core: Option<&'a File>,
    ) -> Result<(Snapshot, Option<Writer<'a>>), Error> {
        let process = Process::open(pid)?;
        self.program = Program::new(process.modules(&self.program.modules)?);
        capture::prepare(&self.program, &process);
        let program = &mut self.program;
        let ((mut capture, copied, tid), pause) =
            pause::while_paused(&process, &mut self.caution, |moment| {
                // A stopped thread is the surest to stay.
                let stopped = moment.threads.iter().find(|thread| matches!(thread.state, State::Stopped(_)));
                let tid = stopped.or(moment.threads.first()).map_or(pid, |thread| thread.tid);
                let source = Source::Live(tid);
                if !process.runs_same_program() {
                    *program =
                        Program::new(program.modules.reload(&source).map_err(|_| Error::Exited { pid })?);
                }
                let purpose = if core.is_some() { Purpose::WriteCore } else { Purpose::Look(Instant::now()) };
                let capture = capture::read(program, &source, moment, purpose);
                let tops = capture.threads.iter().map(|thread| thread.top);
                let copied = core.map(|file| Copied::new(file, &process, (tid, moment), tops)).transpose();
                let copied = copied.map_err(|cause| Error::Write { cause })?;
                Ok((capture, copied, tid))
            })?;
        capture.warnings.extend(pause.warnings);
        let writer = copied.map(|copied| copied.complete(&pause.moved, &mut capture.warnings)).transpose();
        let writer = writer.map_err(|cause| Error::Write { cause })?;
        if writer.is_some() {
            capture.threads.retain(|thread| thread.top.is_some() && !pause.moved.contains(&thread.tid));
        }
        let pid = process.pid;
        let name = procfs::thread_name(pid, pid).unwrap_or(process.name);
        self.namer.root = self.files.root(Some(tid));
        Ok((self.name(capture, pid, name, Some(pause.duration), |tid| procfs::thread_name(pid, tid)), writer))
    }

    fn name(
        &mut self,
        capture: Capture,
        pid: u32,
        name: String,
        pause: Option<Duration>,
        mut thread_name: impl FnMut(u32) -> Option<String>,
    ) -> Snapshot {
        let Ties { mut blocked, mut holders, running } = capture.ties;
        let task_of = |tid: u32| running.iter().find(|&&(thread, _)| thread == tid).map(|&(_, task)| task);
        for waiting in &mut blocked {
            let Party::Thread(tid) = waiting.party else { continue };
            waiting.keeps.extend(task_of(tid).map(Thing::End));
        }
        let mut threads: Vec<Thread> = Vec::new();
        for CapturedThread { tid, trace, fibers, wait, .. } in capture.threads {
            threads.push(Thread {
                tid,
                name: thread_name(tid),
                stack: self.namer.name(&self.program.modules, &trace),
                fibers,
                wait,
                task: task_of(tid),
            });
        }
        threads.sort_by_key(|thread| (thread.tid != pid, thread.tid));
        let mut groups: Vec<Group> = Vec::new();
        for (key, members) in capture.groups {
            let mut made = key
                .made
                .iter()
                .flat_map(|tree| tree.paths().into_iter().map(|path| made_stack(path, tree.end)));
            groups.push(Group {
                runtime: key.runtime,
                stack: made.next().unwrap_or_else(|| self.namer.name(&self.program.modules, &key.trace)),
                branches: made.collect(),
                tree: key.made,
                effect: key.effect,
                started: !key.unstarted,
                leaked: key.leaked,
                chain_len: key.sites.len(),
                fibers: members.fibers,
                saved: members.saved,
            });
        }
        groups.sort_by_cached_key(|group| {
            let addresses: Vec<u64> = group.stack.frames.iter().map(|frame| frame.address).collect();
            (Reverse(group.count()), group.fibers.iter().map(|fiber| fiber.id).min(), addresses)
        });
        let mut warnings = capture.warnings;
        warnings.extend(Vec::from_iter(self.namer.warnings().filter(|warning| !warnings.contains(warning))));
        holders.sort_by_key(|holder| (holder.lock, holder.party));
        Snapshot {
            pid,
            name,
            pause,
            signal: None,
            threads,
            groups,
            warnings,
            deadlocks: deadlock::cycles(&blocked),
            holders,
        }
    }
}

/// Fails unless the file at `path` is a copy of the executable, or of another module. A program that is
/// started through its loader is only a module to the kernel.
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

/// Ready-made frames are those of one fiber, which ends with the outermost.
fn made_stack(mut frames: Vec<Frame>, end: End) -> Stack {
    frames.last_mut().into_iter().for_each(|outermost| outermost.boundary = true);
    Stack { frames, end }
}

fn signal_of(Death { signal, tid, address }: Death) -> Signal {
    let name = nix::sys::signal::Signal::try_from(signal).map_or("unknown", |signal| signal.as_str());
    Signal { number: signal, name, tid, address }
}

/// A core that has all but its headers, and the continuations that are to be threads in it.
pub struct UnfinishedCore<'a> {
    /// The process as the core has it.
    pub snapshot: Snapshot,
    writer: Writer<'a>,
}

impl UnfinishedCore<'_> {
    /// Adds a thread for each continuation: a group of `snapshot`, and a place among its members.
    /// Returns each thread's id, or `None` where the stack cannot be read.
    pub fn finish<'a>(
        &self,
        continuations: impl Iterator<Item = (&'a Group, usize)>,
    ) -> Result<Vec<Option<u32>>, Error> {
        let (mut threads, mut ids) = (Vec::<Registers>::new(), Vec::<Option<u32>>::new());
        for saved in continuations.map(|(group, member)| group.saved.get(member)) {
            let registers = saved.and_then(|saved| Some((saved, saved.stack.registers()?)));
            ids.push(registers.map(|_| format::FIRST_CONTINUATION + threads.len() as u32));
            if let Some((saved, mut registers)) = registers {
                registers.set(crate::cfi::row::RIP, saved.debugger_pc.unwrap_or(registers.pc()));
                saved
                    .stale_link
                    .map_or(Ok(()), |link| self.writer.clear_word(link))
                    .map_err(|cause| Error::Write { cause })?;
                threads.push(registers);
            }
        }
        self.writer.finish(&threads).map(|()| ids).map_err(|cause| Error::Write { cause })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cfi::Amendments;
    use crate::fibers::{self, AwaitTree, Runtime, Search, Stopped, Suspended};
    use crate::handmade::{MODULES, this_process};
    use crate::target::modules::Image;

    /// It has two equal tasks, each of which awaits two things.
    struct Stackless;

    impl Amendments for Stackless {}

    impl Runtime for Stackless {
        fn name(&self) -> &'static str {
            "stackless"
        }

        fn find(&self, _: &mut Stopped<'_>, _: &Image, _: &str) -> Search {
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
        let capture = capture::read(&mut target.program, &this_process(), &moment, Purpose::ReadCore);
        let snapshot = target.name(capture, 0, String::new(), None, |_| None);
        let [group] = &snapshot.groups[..] else { panic!("{snapshot:?}") };
        let names = |stack: &Stack| {
            stack.frames.iter().filter_map(|it| it.function.clone()).collect::<Vec<_>>().join(" ")
        };
        assert_eq!([&group.stack, &group.branches[0]].map(names), ["read serve", "sleep serve"]);
        assert_eq!(crate::view::entries(&snapshot, &|text| text == "sleep", false)[0].count, 2);
    }
}
