//! `fiberscope top`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use fiberscope_tui::top;
use fiberscope_unwinder::snapshot::Snapshot;
use fiberscope_unwinder::view::{Pace, Profile};
use nix::sys::signal::{SigSet, Signal};

use crate::profile::{Destination, Style};
use crate::subject::Subject;
use crate::{crash, dump, output, record};

/// Watch the continuations, threads and processor time of a process, or browse a core or a saved dump
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fiberscope top 4021")]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    /// Stop the process for each snapshot, so that it is of one moment
    #[arg(long)]
    blocking: bool,
}

struct Files;

impl top::Files for Files {
    fn write_dump(&self, name: &str, snapshot: &Snapshot) -> Result<(), String> {
        let arguments = dump::Arguments { json: name.ends_with(".json"), ..dump::Arguments::default() };
        output::to_file(&new_file(name)?, |out| dump::write(out, snapshot, None, &arguments, false))
            .map_err(|error| error.to_string())
    }

    fn write_profile(&self, name: &str, profile: &Profile) -> Result<(), String> {
        Destination::new(new_file(name)?)?.write(profile, Style::default()).map_err(|error| error.to_string())
    }
}

/// The path for a name typed in the view, with `~/` expanded since no shell has done so. Fails if the file exists.
fn new_file(name: &str) -> Result<PathBuf, String> {
    let path =
        name.strip_prefix("~/").zip(std::env::home_dir()).map_or(name.into(), |(rest, home)| home.join(rest));
    // Turn `-` into `./-`, since `-` would mean standard output, where the view is drawn.
    let path = if name == "-" { Path::new(".").join(path) } else { path };
    if path.exists() { Err(format!("{name} exists; press w and choose another name")) } else { Ok(path) }
}

pub fn run(Arguments { subject, blocking }: Arguments) -> Result<ExitCode> {
    let is_usable = io::stdin().is_terminal()
        && io::stdout().is_terminal()
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
    ensure!(
        is_usable,
        "`top` needs a terminal, as its input and its output; use `fiberscope dump`, or `ssh -t`"
    );
    // Block job-control stops: a tracer that is stopped keeps its target stopped.
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTIN]).thread_block()?;
    record::allow_many_files();
    crash::restore_terminal_first();
    let signal = top::run(subject.open()?, Pace::new(blocking), &Files, output::stdout_has_colour())?;
    Ok(signal.map_or(ExitCode::SUCCESS, |signal| ExitCode::from(128 + signal as u8)))
}
