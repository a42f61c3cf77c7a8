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

use super::bpf::{Sampler, likely_libraries};
use super::meter::Meter;
use super::ptrace::Tracer;
use super::shortfall::Account;
use super::tally::{Names, Tally};
use super::{Engine, Options, Profile, Progress, Shared, monotonic_now};
use crate::elf::{self, Elf};
use crate::symbols::{may_download, open_regular};
use crate::target::{Error, Process, launch, ptrace};

/// A process being sampled. Dropping it lets the process go.
pub struct Recording {
    shared: Arc<Shared>,
    /// Gets one message when the engine has attached, and closes when it has ended.
    attached: mpsc::Receiver<()>,
    engine: Option<JoinHandle<Result<(), Error>>>,
    names: Names,
    meter: Option<Meter>,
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
        let (sampler, progress) = choose_engine(options)?;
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

    /// Runs a command and samples it from its first instruction. If it cannot be sampled, it does
    /// not run.
    ///
    /// Do not wait for the child until the recording has been finished or dropped.
    pub fn launch(command: Command, options: &Options) -> Result<(Self, Child), Error> {
        crate::target::check_proc()?;
        let executable = find_program(Path::new(command.get_program()));
        let (mut sampler, progress) = choose_engine(options)?;
        // Only a tracer can end a program of another kind before it has run.
        sampler.take_if(|_| executable.as_deref().is_some_and(is_foreign));
        let mut likely =
            if sampler.is_some() { likely_libraries(&command, executable.as_deref()) } else { Vec::new() };
        likely.extend(executable);
        let name = Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into();
        let (held, gate) = launch::hold(command)?;
        let recording = Self::start(options, progress, move |shared, attached| {
            shared.tally().name = name;
            match sampler {
                Some(mut sampler) => {
                    sampler.expect(&likely, &shared);
                    gate.open_after(|pid| sampler.before_exec(pid)).inspect(|_| attached())?.run(&shared)
                }
                None => gate
                    .open_after(|pid| Tracer::before_exec(pid, shared))?
                    .await_exec()
                    .inspect(|_| attached())?
                    .run(),
            }
            Ok(())
        })?;
        match held.spawn() {
            Ok(mut child) => match recording.once_attached() {
                Ok(recording) => Ok((recording.metered(child.id(), true), child)),
                Err(error) => {
                    let _ = child.wait();
                    Err(error)
                }
            },
            Err(launch::Failure::NotRunnable(error)) => Err(error),
            Err(launch::Failure::Refused(error)) => Err(recording.once_attached().err().unwrap_or(error)),
        }
    }

    fn start(
        options: &Options,
        progress: Progress,
        run: impl FnOnce(Arc<Shared>, &dyn Fn()) -> Result<(), Error> + Send + 'static,
    ) -> Result<Self, Error> {
        let (wake, woken) = UnixStream::pair().map_err(Error::system("make a socket"))?;
        let mut tally = Tally::default();
        tally.progress = progress;
        let (options, start, tally, stop) =
            (options.clone(), monotonic_now(), Mutex::new(tally), AtomicBool::new(false));
        let shared =
            Arc::new(Shared { options, start, no_modules: Default::default(), tally, stop, wake, woken });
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
        })
    }

    fn once_attached(mut self) -> Result<Self, Error> {
        if self.attached.recv().is_err() {
            self.stop()?;
        }
        Ok(self)
    }

    fn metered(mut self, pid: u32, is_launched: bool) -> Self {
        self.meter = Some(Meter::start(pid, is_launched));
        self
    }

    /// The counts so far.
    pub fn progress(&self) -> Progress {
        self.shared.tally().progress.clone()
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
        let unnamed = std::mem::take(&mut self.shared.tally().unnamed);
        unnamed.into_iter().for_each(|(epoch, key)| self.names.add(&epoch, key));
    }

    /// The samples so far.
    pub fn profile(&mut self) -> Profile {
        self.name_new_stacks();
        let tally = self.shared.tally();
        let mut stacks = self.names.stacks.clone();
        stacks.iter_mut().zip(&tally.counts).for_each(|(sampled, &count)| sampled.count = count);
        let timeline = tally.timeline.iter().copied().filter(|moment| moment.stack < stacks.len()).collect();
        let warnings = tally.warnings.iter().cloned().chain(self.names.namer.warnings()).collect();
        let mut profile =
            Profile { name: tally.name.clone(), stacks, timeline, totals: tally.progress.clone(), warnings };
        let (options, spared) = (&self.shared.options, tally.spared);
        drop(tally);
        if let Some(meter @ &Meter { pid, is_launched, .. }) = self.meter.as_ref() {
            let warnings =
                Account { profile: &profile, options, usage: meter.usage(), pid, is_launched, spared }
                    .warnings();
            profile.warnings.extend(warnings);
        }
        profile
    }

    /// Lets the process go.
    pub fn finish(mut self) -> Profile {
        self.meter.iter().for_each(Meter::read_now);
        // An engine fails only before it has attached.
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

/// Gives the bpf engine, or nothing for ptrace.
fn choose_engine(options: &Options) -> Result<(Option<Sampler>, Progress), Error> {
    let progress = |engine: Engine, default: u32, engine_reason: Option<String>| Progress {
        engine,
        engine_reason,
        frequency: options.frequency.map_or(default, NonZeroU32::get),
        ..Progress::default()
    };
    let with_bpf = progress(Engine::Bpf, 999, None);
    match (options.engine != Some(Engine::Ptrace)).then(|| Sampler::load(with_bpf.frequency)) {
        Some(Ok(sampler)) => Ok((Some(sampler), with_bpf)),
        Some(Err(reason)) if options.engine.is_some() => Err(Error::Engine { reason }),
        refusal => Ok((None, progress(Engine::Ptrace, 99, refusal.and_then(Result::err)))),
    }
}

/// Where `exec` will probably find it.
fn find_program(name: &Path) -> Option<PathBuf> {
    if name.components().count() > 1 {
        return Some(name.into());
    }
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

fn is_foreign(executable: &Path) -> bool {
    matches!(open_regular(executable).map(|file| Elf::open(&file)), Some(Err(elf::Error::NotX86_64)))
}
