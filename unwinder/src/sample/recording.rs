//! Chooses an engine, and runs it on a thread of its own.

use std::fmt;
use std::io::Write;
use std::num::NonZeroU32;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::bpf::{Sampler, Setup};
use super::libraries;
use super::meter::Meter;
use super::names::Names;
use super::ptrace::Tracer;
use super::shortfall::{Account, Outline};
use super::tally::{Period, Tally};
use super::{Engine, Measure, Options, Profile, Progress, Sampled, Shared, monotonic_now};
use crate::elf::{self, Elf};
use crate::runtimes::{Program, runtimes_in};
use crate::symbols::{may_download, open_regular};
use crate::target::module_file::{KEEP_FILES, REVIEW};
use crate::target::modules::Modules;
use crate::target::{Error, Process, launch, ptrace};

/// A process being sampled. Dropping the recording detaches from the process.
pub struct Recording {
    shared: Arc<Shared>,
    /// Gets one message when the engine has attached, and closes when it has ended.
    attached: mpsc::Receiver<()>,
    engine: Option<JoinHandle<Result<(), Error>>>,
    names: Names,
    meter: Option<Meter>,
    /// The totals of the samples that [`take`](Self::take) has returned.
    taken: Progress,
    /// Counts of the samples that `take` has returned, kept for the warnings about missing time and truncated stacks.
    taken_outline: Outline,
    next_review: Instant,
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("progress", &self.shared.tally().progress).finish_non_exhaustive()
    }
}

impl Recording {
    /// Starts sampling a running process, and the threads that it makes from now on.
    pub fn attach(pid: u32, options: &Options) -> Result<Self, Error> {
        let process = Process::open(pid)?;
        let language = || {
            let program = Program::new(process.modules(&Modules::default()).ok()?);
            program.interpreters().next().map(|(_, interpreter)| interpreter.language())
        };
        let (sampler, progress) = choose_engine(options, language)?;
        let pid = process.pid;
        let recording = Self::start(options, progress, move |shared, attached| {
            match sampler {
                Some(sampler) => sampler.attach(&process, &shared).inspect(|_| attached())?.run(&shared),
                None => Tracer::attach(process, shared).inspect(|_| attached())?.run(),
            }
            Ok(())
        });
        Ok(recording?.once_attached()?.metered(pid, false))
    }

    /// Starts sampling every process of our PID namespace, and those that start later. This needs [`Engine::Bpf`].
    ///
    /// Frames have no lines and no inlined calls, since the debug information of a whole machine is too large.
    /// Memory grows with each new process unless the samples are [taken](Self::take) now and then.
    pub fn all(options: &Options) -> Result<Self, Error> {
        crate::target::check_proc()?;
        let frequency = options.frequency.map_or(99, NonZeroU32::get);
        check_event(&options.measure)?;
        let setup = Setup { follows_all: true, measure: options.measure.clone(), frequency };
        let sampler = Sampler::load(setup).map_err(|reason| Error::AllProcesses { reason })?;
        let progress = Progress { engine: Engine::Bpf, frequency, ..Progress::default() };
        let run = move |shared: Arc<Shared>, attached: &dyn Fn()| {
            sampler.start().inspect(|_| attached()).map(|sampler| sampler.run(&shared))
        };
        let mut recording = Self::start(options, progress, run)?;
        recording.names.namer.reads_lines = false;
        recording.once_attached()
    }

    /// Runs a command and samples it from its first instruction. A command that cannot be sampled
    /// does not run.
    ///
    /// Do not wait for the child until the recording has been finished or dropped.
    pub fn launch(command: Command, options: &Options) -> Result<(Self, Child), Error> {
        crate::target::check_proc()?;
        let executable = find_program(Path::new(command.get_program()));
        let mut likely = libraries::likely(&command, executable.as_deref());
        likely.extend(executable.clone());
        let language = || {
            let mut files = likely.iter().filter_map(|path| Modules::default().learn(path));
            files.find_map(|file| runtimes_in(&file).iter().find_map(|it| Some(it.interpreter()?.language())))
        };
        let (mut sampler, progress) = choose_engine(options, language)?;
        // Use ptrace for an executable that is not x86-64: only a tracer can kill it before it runs.
        sampler.take_if(|_| executable.as_deref().is_some_and(is_foreign));
        let name = Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into();
        let (held, gate) = launch::hold(command)?;
        let recording = Self::start(options, progress, move |shared, attached| {
            shared.tally().name = name;
            match sampler {
                Some(mut sampler) => {
                    sampler.expect(&likely, &shared);
                    gate.open_after(|pid| sampler.before_exec(pid)).inspect(|_| attached())?.run(&shared)
                }
                None => {
                    // This keeps the work out of the first sample's stop, and has musl's rows ready for that sample.
                    likely
                        .iter()
                        .filter_map(|path| shared.no_modules.learn(path))
                        .for_each(|file| _ = runtimes_in(&file));
                    let tracer = gate.open_after(|pid| Tracer::before_exec(pid, shared))?;
                    tracer.await_exec().inspect(|_| attached())?.run()
                }
            }
            Ok(())
        })?;
        match held.spawn() {
            Ok(mut child) => {
                let recording = recording.once_attached().inspect_err(|_| _ = child.wait())?;
                Ok((recording.metered(child.id(), true), child))
            }
            Err(launch::Failure::NotRunnable(error)) => Err(error),
            Err(launch::Failure::Refused(error)) => Err(recording.once_attached().err().unwrap_or(error)),
        }
    }

    fn start(
        options: &Options,
        progress: Progress,
        run: impl FnOnce(Arc<Shared>, &dyn Fn()) -> Result<(), Error> + Send + 'static,
    ) -> Result<Self, Error> {
        crate::truncation::survive();
        let (wake, woken) = UnixStream::pair().map_err(Error::system("make a socket"))?;
        let tally = Mutex::new(Tally::new(options, progress, monotonic_now()));
        let (options, stop) = (options.clone(), AtomicBool::new(false));
        let shared = Arc::new(Shared { options, no_modules: Default::default(), tally, stop, wake, woken });
        let (tell, attached) = mpsc::channel();
        let for_engine = shared.clone();
        let engine = thread::Builder::new()
            .spawn(move || ptrace::as_tracer(|| run(for_engine, &|| _ = tell.send(()))));
        Ok(Self {
            shared,
            attached,
            engine: Some(engine.map_err(Error::system("start a thread"))?),
            names: Names::new(),
            meter: None,
            taken: Progress::default(),
            taken_outline: Outline::default(),
            next_review: Instant::now() + REVIEW,
        })
    }

    fn once_attached(mut self) -> Result<Self, Error> {
        if self.attached.recv().is_err() {
            self.stop()?;
        }
        Ok(self)
    }

    fn metered(mut self, pid: u32, is_launched: bool) -> Self {
        // Only a profile of processor time can be compared with the meter, whose readings are not free.
        let is_needed = matches!(self.shared.options.measure, Measure::Processor);
        self.meter = is_needed.then(|| Meter::start(pid, is_launched));
        self
    }

    /// The counts so far.
    pub fn progress(&self) -> Progress {
        self.shared.tally().progress.clone()
    }

    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn measure(&self) -> &Measure {
        &self.shared.options.measure
    }

    /// Waits for about `timeout`, and looks up names meanwhile. Returns true if there is nothing more to record.
    pub fn wait(&mut self, timeout: Duration) -> bool {
        let start = Instant::now();
        if !may_download() {
            self.name_new_stacks();
        }
        self.attached.recv_timeout(timeout.saturating_sub(start.elapsed()))
            == Err(mpsc::RecvTimeoutError::Disconnected)
    }

    fn name_new_stacks(&mut self) {
        let unnamed = std::mem::take(&mut self.shared.tally().period.unnamed);
        unnamed.iter().for_each(|keyed| self.names.add(&keyed.0, &keyed.1));
        if Instant::now() >= self.next_review {
            self.shared.no_modules.forget_files_unused_for(KEEP_FILES);
            self.names.namer.forget_unused();
            self.names.tasks.forget();
            self.next_review = Instant::now() + REVIEW;
        }
    }

    /// The samples so far, less any that were [taken](Self::take).
    pub fn profile(&mut self) -> Profile {
        self.name_new_stacks();
        let tally = self.shared.tally();
        let (totals, spared, lacks_tasks) = (tally.progress.clone(), tally.spared, tally.lacks_tasks());
        let mut profile = self.profile_of(self.names.stacks.clone(), &tally.period, &totals, &tally);
        drop(tally);
        let (meter, mut outline) = (self.meter.as_ref(), self.taken_outline.clone());
        outline.add(&profile.stacks, meter.map(|meter| meter.pid));
        let account =
            Account { totals: &totals, outline, options: &self.shared.options, meter, spared, lacks_tasks };
        profile.warnings.extend(account.warnings());
        profile
    }

    /// Takes the samples so far out of the recording, which goes on with no gap. Each sample is in exactly one
    /// profile, and a profile's totals count only its own samples. Only [`profile`](Self::profile) and
    /// [`finish`](Self::finish) compare the samples with the processor time used, and do so for the whole recording.
    pub fn take(&mut self) -> Profile {
        self.name_new_stacks();
        let mut tally = self.shared.tally();
        let (mut period, totals) = (std::mem::take(&mut tally.period), tally.progress.clone());
        drop(tally);
        period.unnamed.drain(..).for_each(|keyed| self.names.add(&keyed.0, &keyed.1));
        let stacks = std::mem::take(&mut self.names.stacks);
        let profile = self.profile_of(stacks, &period, &totals, &self.shared.tally());
        self.taken = totals;
        self.taken_outline.add(&profile.stacks, self.meter.as_ref().map(|meter| meter.pid));
        profile
    }

    /// The profile of `part`. `all` is the whole recording's totals at the end of that part.
    fn profile_of(&self, mut stacks: Vec<Sampled>, part: &Period, all: &Progress, tally: &Tally) -> Profile {
        stacks.iter_mut().zip(&part.counts).for_each(|(sampled, &count)| sampled.count = count);
        let timeline = part.timeline.iter().copied().filter(|moment| moment.stack < stacks.len()).collect();
        let warnings = tally.warnings.iter().cloned().chain(self.names.namer.warnings()).collect();
        let totals = Progress {
            samples: all.samples - self.taken.samples,
            lost: all.lost.saturating_sub(self.taken.lost),
            truncated: all.truncated - self.taken.truncated,
            ..all.clone()
        };
        let stalls = part.stalls.iter().copied().filter(|&(_, stack)| stack < stacks.len()).collect();
        let measure = self.shared.options.measure.clone();
        Profile { name: tally.name.clone(), stacks, timeline, totals, warnings, measure, stalls }
    }

    /// Stops sampling, detaches, and returns the samples that were not [taken](Self::take).
    pub fn finish(mut self) -> Profile {
        if let Some(meter) = &self.meter {
            meter.read_now();
        }
        // There is no error to handle: an engine can fail only while attaching, which has already succeeded.
        let _ = self.stop();
        self.profile()
    }

    fn stop(&mut self) -> Result<(), Error> {
        let Some(engine) = self.engine.take() else { return Ok(()) };
        self.shared.stop.store(true, Ordering::Relaxed);
        // If the socket is full, the engine is about to wake anyway.
        let _ = self.shared.wake.set_nonblocking(true).and_then(|()| (&self.shared.wake).write(&[0]));
        engine.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// Returns the loaded bpf engine, or `None` for ptrace, with the recording's initial `Progress`. `language` names
/// the language that the target interprets, if any.
fn choose_engine(
    options: &Options,
    language: impl FnOnce() -> Option<&'static str>,
) -> Result<(Option<Sampler>, Progress), Error> {
    let progress = |engine: Engine, default: u32, engine_reason: Option<String>| Progress {
        engine,
        engine_reason,
        frequency: options.frequency.map_or(default, NonZeroU32::get),
        ..Progress::default()
    };
    let measure = options.measure.clone();
    check_event(&measure)?;
    let (with_bpf, with_ptrace) = match measure {
        // A stall should span five samples. The timer is most of what finding stalls costs.
        Measure::Stalls(limit) => (((5.0 / limit.as_secs_f64()) as u32).clamp(503, 9999), 499),
        _ => (999, 99),
    };
    let needs_bpf = |reason: &str| match &measure {
        Measure::Blocked => Err(Error::Refused {
            problem: format!("--off-cpu needs bpf, but {reason}; run as root, or use --wall"),
        }),
        Measure::Event(_) => Err(Error::Refused {
            problem: format!("-e needs bpf, but {reason}; run as root, or leave out -e"),
        }),
        _ => Ok(()),
    };
    if let (None, Measure::Stalls(_)) = (options.engine, &measure)
        && let Some(language) = language()
    {
        return Ok((
            None,
            progress(Engine::Ptrace, with_ptrace, Some(format!("only that sees {language}'s tasks"))),
        ));
    }
    let with_bpf = progress(Engine::Bpf, with_bpf, None);
    let setup = Setup { follows_all: false, measure: measure.clone(), frequency: with_bpf.frequency };
    match (options.engine != Some(Engine::Ptrace)).then(|| Sampler::load(setup)).transpose() {
        Ok(Some(sampler)) => Ok((Some(sampler), with_bpf)),
        Ok(None) => {
            needs_bpf("ptrace was chosen").map(|()| (None, progress(Engine::Ptrace, with_ptrace, None)))
        }
        Err(reason) => match needs_bpf(&reason).map(|()| options.engine)? {
            Some(_) => Err(Error::Engine { reason }),
            None => Ok((None, progress(Engine::Ptrace, with_ptrace, Some(reason)))),
        },
    }
}

fn check_event(measure: &Measure) -> Result<(), Error> {
    match measure {
        Measure::Event(event) if event.is_missing() => Err(Error::Refused {
            problem: format!(
                "this machine cannot sample {}, as is usual for the processor's counters in a virtual machine; `perf list` shows \
                 what it has, such as page-faults",
                event.name
            ),
        }),
        _ => Ok(()),
    }
}

/// The path at which `exec` will probably find the program `name`.
fn find_program(name: &Path) -> Option<PathBuf> {
    if name.components().count() > 1 {
        return Some(name.into());
    }
    let folders = std::env::var_os("PATH")?;
    std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file())
}

fn is_foreign(executable: &Path) -> bool {
    matches!(open_regular(executable).map(|file| Elf::open(&file)), Ok(Err(elf::Error::NotX86_64)))
}
