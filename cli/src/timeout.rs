//! `fiberscope timeout`.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::target::Files;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::Pid;

use crate::job::Job;
use crate::{dump, duration, failure, output, processes, subject};

/// The statuses of coreutils' `timeout`.
const TIMED_OUT: u8 = 124;
pub const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// How long the processes have between `SIGTERM` and `SIGKILL`, and how long we then wait for one that cannot be killed.
const GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);

/// Run a command; if it takes too long, dump it and all its processes, end them, and exit with status 124
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  fiberscope timeout 10m cargo test\n  fiberscope timeout -o hang.json 60s ./app --port 8080"
)]
pub struct Arguments {
    /// Write the dump's JSON here too
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A number of seconds, or a time such as 500ms or 2m. 0 is no limit
    #[arg(value_parser = parse_limit)]
    duration: Duration,
    /// The program to run, with its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

fn parse_limit(text: &str) -> Result<Duration, &'static str> {
    duration::parse(text).ok_or("give a number of seconds, or a time such as 500ms or 2m")
}

pub fn run(arguments: Arguments) -> ExitCode {
    supervise(&arguments).unwrap_or_else(|error| {
        output::tell(format_args!("error: {}", failure::describe(&error)));
        ExitCode::from(FAILED)
    })
}

fn supervise(arguments: &Arguments) -> Result<ExitCode> {
    arguments
        .output
        .as_deref()
        .map(output::check_writable)
        .transpose()
        .map_err(|error| output::name_option(error, "-o"))?;
    let mut command = subject::command(&arguments.command).context("no command was given")?;
    // A process whose parent exits becomes our child. So it is found, and Yama lets us read it.
    nix::sys::prctl::set_child_subreaper(true).context("cannot adopt the command's orphans")?;
    let (job, exits) = (Job::new(&mut command)?, Exits::new().context("cannot handle SIGCHLD")?);
    let name = command.get_program().display().to_string();
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(cause) => {
            output::tell(format_args!(
                "error: cannot run {name}: {cause}; check its name and its permissions"
            ));
            return Ok(ExitCode::from(if cause.kind() == io::ErrorKind::NotFound {
                NOT_FOUND
            } else {
                CANNOT_RUN
            }));
        }
    };
    let deadline = Instant::now().checked_add(arguments.duration).filter(|_| !arguments.duration.is_zero());
    while !reap_all_but(Some(child.id())) {
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            output::tell(format_args!(
                "{name} has run for {}, so it is dumped and ended",
                humantime::format_duration(arguments.duration)
            ));
            if let Err(error) = dump_tree(child.id(), &job, arguments) {
                output::warn(&[failure::describe(&error)]);
            }
            end_tree(job, &exits);
            return Ok(ExitCode::from(TIMED_OUT));
        }
        exits.wait_until(deadline);
    }
    Ok(job.exit_code(child.wait().context("cannot wait for the command")?))
}

/// Becomes readable when a child of ours has exited.
struct Exits(UnixStream);

impl Exits {
    fn new() -> io::Result<Self> {
        let (read, write) = UnixStream::pair()?;
        read.set_nonblocking(true)?;
        signal_hook::low_level::pipe::register(Signal::SIGCHLD as i32, write)?;
        SigSet::from(Signal::SIGCHLD).thread_unblock()?;
        Ok(Self(read))
    }

    fn wait_until(&self, deadline: Option<Instant>) {
        let left = deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()) + Duration::from_millis(1));
        let timeout = left.map_or(PollTimeout::NONE, |left| left.try_into().unwrap_or(PollTimeout::MAX));
        let _ = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout);
        let _ = (&self.0).read(&mut [0; 256]);
    }
}

/// Reaps the children that have exited, until it meets `kept`. Returns true if it did.
fn reap_all_but(kept: Option<u32>) -> bool {
    let look =
        || waitid(Id::All, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT).ok()?.pid();
    while let Some(pid) = look() {
        if Some(pid.as_raw().cast_unsigned()) == kept {
            return true;
        }
        let _ = waitpid(pid, Some(WaitPidFlag::WNOHANG));
    }
    false
}

fn dump_tree(command: u32, job: &Job, arguments: &Arguments) -> Result<()> {
    let is_orphan = |&pid: &u32| {
        pid != command && Some(pid) != job.helper() && processes::parent(pid) == Some(std::process::id())
    };
    let orphans = Vec::from_iter(processes::all().filter(is_orphan));
    // The processes are about to end, so a long stop costs nothing.
    let mut how =
        dump::Arguments { subprocesses: true, blocking: true, leaks: true, ..dump::Arguments::default() };
    let snapshot = dump::take(&mut Target::process(command, &Files::default())?, &orphans, &how)?;
    let mut errors = BufWriter::new(io::stderr().lock());
    // If standard error cannot be written, there is nowhere to report the failure.
    let _ = dump::write(
        &mut errors,
        &snapshot,
        None,
        &how,
        io::stderr().is_terminal() && output::allows_colour(),
    )
    .and(errors.flush());
    drop(errors);
    dump::warn(&snapshot, &how);
    how.json = true;
    if let Some(path) = &arguments.output {
        output::to_file(path, |out| dump::write(out, &snapshot, None, &how, false))?;
        output::tell(format_args!("wrote {}", path.display()));
    }
    Ok(())
}

/// Sends all our descendants `SIGTERM`, and `SIGKILL` to those that are left after a while.
fn end_tree(job: Job, exits: &Exits) {
    drop(job);
    let send = |signals: &[Signal]| {
        reap_all_but(None);
        let left = processes::descendants(std::process::id());
        left.iter().for_each(|&pid| {
            signals.iter().for_each(|&signal| _ = kill(Pid::from_raw(pid.cast_signed()), signal))
        });
        left
    };
    let (start, mut left) = (Instant::now(), send(&[Signal::SIGTERM, Signal::SIGCONT]));
    while !left.is_empty() && start.elapsed() < 2 * GRACE {
        exits.wait_until(Some(Instant::now() + RETRY));
        left = send(if start.elapsed() < GRACE { &[] } else { &[Signal::SIGKILL] });
    }
    if let Some(pid) = left.first() {
        output::warn(&[format!(
            "process {pid} could not be ended; it may be another user's, or in uninterruptible sleep"
        )]);
    }
}
