//! Takes snapshots of a process or a core, and keeps what need not be read twice.

use std::cmp::Reverse;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::capture::{self, Capture, Purpose};
use super::{Group, Snapshot, Thread};
use crate::fibers::Program;
use crate::target::core::write::Writer;
use crate::target::core::{Core, format};
use crate::target::files::open_matching;
use crate::target::modules::Modules;
use crate::target::namer::Namer;
use crate::target::source::{PAGE, Source};
use crate::target::{Error, Files, Process, pause, procfs};
use crate::walk::Registers;

/// A process or a core file to take snapshots of.
pub struct Target {
    origin: Origin,
    files: Files,
    program: Program,
    namer: Namer,
}

enum Origin {
    Process(u32),
    Core(Arc<Core>),
}

impl Target {
    /// Takes the id of a process or of any of its threads. Nothing is done to the process yet.
    pub fn process(pid: u32, files: &Files) -> Result<Self, Error> {
        let process = despite_exec(|| Process::open(pid))?;
        if let Some(path) = &files.executable {
            let running = open_matching(Path::new(&format!("/proc/{}/exe", process.live_thread)), None).ok();
            let first_page = running.as_ref().map(|elf| &elf.bytes()[..elf.bytes().len().min(PAGE as usize)]);
            open_matching(path, first_page)
                .map_err(|unusable| Error::Executable { problem: unusable.into_problem() })?;
        }
        Ok(Self::new(Origin::Process(process.pid), Some(process.live_thread), files))
    }

    /// Opens a core file, and the files that it names.
    pub fn core(path: &Path, files: &Files) -> Result<Self, Error> {
        Ok(Self::new(Origin::Core(Arc::new(Core::open(path, files)?)), None, files))
    }

    fn new(origin: Origin, tid: Option<u32>, files: &Files) -> Self {
        let program = Program { modules: Modules::new(files.clone()), runtimes: Vec::new() };
        Self { origin, files: files.clone(), program, namer: Namer::new(files.root(tid)) }
    }

    /// Whether it is a process that has ended. This does nothing to it.
    pub fn has_exited(&self) -> bool {
        matches!(self.origin, Origin::Process(pid) if !procfs::is_alive(pid))
    }

    /// Reads every stack. A process is stopped for that, and names are looked up once it runs again.
    pub fn snapshot(&mut self) -> Result<Snapshot, Error> {
        let core = match &self.origin {
            &Origin::Process(pid) => {
                return despite_exec(|| self.stop_and_read(pid, None)).map(|(snapshot, _)| snapshot);
            }
            Origin::Core(core) => core.clone(),
        };
        let source = Source::Core(core.clone());
        self.program =
            self.program.with(self.program.modules.reload(&source).map_err(Error::system("read the core"))?);
        let threads: Vec<(u32, Option<Registers>)> =
            core.threads.iter().map(|thread| (thread.tid, thread.registers)).collect();
        let mut capture = capture::read(&mut self.program, &source, &threads, Purpose::ReadCore);
        capture.warnings.splice(..0, core.warnings.iter().cloned());
        let mut names = core.threads.iter().map(|thread| thread.name.clone());
        Ok(self.name(capture, core.pid, core.name.clone(), None, |_| names.next().flatten()))
    }

    /// Copies a process's memory and threads into `file`, as an ELF core. It is stopped for all of that.
    pub fn write_core<'a>(pid: u32, file: &'a File) -> Result<UnfinishedCore<'a>, Error> {
        let mut target = Self::process(pid, &Files::default())?;
        match despite_exec(|| target.stop_and_read(pid, Some(file)))? {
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
        self.program = self.program.with(process.modules(&self.program.modules)?);
        let program = &mut self.program;
        let ((capture, writer), pause) = pause::while_paused(&process, |paused| {
            let source = Source::Live(paused.first().map_or(pid, |thread| thread.tid));
            let threads: Vec<(u32, Option<Registers>)> =
                paused.iter().map(|thread| (thread.tid, thread.registers)).collect();
            let writer = core
                .map(|file| Writer::copy(file, &process, paused))
                .transpose()
                .map_err(|cause| Error::Write { cause })?;
            let purpose = if writer.is_some() { Purpose::WriteCore } else { Purpose::Look(Instant::now()) };
            Ok((capture::read(program, &source, &threads, purpose), writer))
        })?;
        let pid = process.pid;
        self.namer.root = self.files.root(Some(process.live_thread));
        Ok((self.name(capture, pid, process.name, Some(pause), |tid| procfs::thread_name(pid, tid)), writer))
    }

    fn name(
        &mut self,
        capture: Capture,
        pid: u32,
        name: String,
        pause: Option<Duration>,
        mut thread_name: impl FnMut(u32) -> Option<String>,
    ) -> Snapshot {
        let mut threads: Vec<Thread> = Vec::new();
        for (tid, trace, fibers) in capture.threads {
            threads.push(Thread {
                tid,
                name: thread_name(tid),
                stack: self.namer.name(&self.program.modules, &trace),
                fibers,
            });
        }
        threads.sort_by_key(|thread| (thread.tid != pid, thread.tid));
        let mut groups: Vec<Group> = Vec::new();
        for (key, members) in capture.groups {
            groups.push(Group {
                runtime: key.runtime,
                stack: self.namer.name(&self.program.modules, &key.trace),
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
        Snapshot { pid, name, pause, threads, groups, warnings: capture.warnings }
    }
}

/// In the middle of an `exec`, a process looks as if it had exited.
fn despite_exec<T>(mut attempt: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    const RETRIES: usize = 3;
    let is_final = |result: &Result<T, Error>| !matches!(result, Err(Error::Exited { .. }));
    (0..RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)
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
            let registers = saved.and_then(|saved| Some((saved, saved.registers?)));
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
