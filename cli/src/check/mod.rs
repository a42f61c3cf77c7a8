//! `fiberscope check`.

mod baseline;
mod files;
mod json;
mod paths;
mod sarif;
mod suggestions;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anstyle::{AnsiColor, Style};
use anyhow::{Result, bail, ensure};
use fiberscope_unwinder::check::{self, Fault, Options, Report, Unrun};
use fiberscope_unwinder::view::{count_of, printable};
use regex::Regex;

use crate::job::Job;
use crate::output::{self, tell};
use crate::subject;

const FOUND_A_FAULT: u8 = 1;

/// Check that unwind tables are right, by reading files or by running a command
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("subject").required(true),
    after_help = "Examples:\n  fiberscope check target/release/app libswitch.so\n  fiberscope check build --sarif cfi.sarif\n  fiberscope check --suggest switch.o | git apply\n  fiberscope check --only '^switch_' -- ./test-fibers"
)]
pub struct Arguments {
    /// Executables, libraries, object files and archives to read without running them, or folders of those
    #[arg(value_name = "FILE", group = "subject")]
    files: Vec<PathBuf>,
    /// Check only the functions whose name matches. A command runs at full speed outside them
    #[arg(long, value_name = "REGEX")]
    only: Option<Regex>,
    /// Accept the faults of the functions in this file: the output of --json, or a name on each line
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Also print the directives for each function that has a fault or no CFI: as a patch, if it was assembled with -g
    #[arg(long)]
    suggest: bool,
    /// End the command after this many instructions have been stepped
    #[arg(long, value_name = "N", default_value_t = Options::MAX_STEPS, conflicts_with = "files")]
    max_steps: u64,
    /// Print JSON. A command's own output then goes to standard error
    #[arg(long)]
    json: bool,
    /// Also write the faults to this file as SARIF, which puts them on their lines in a pull request; - prints that alone
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// The program to run and step through, with its arguments
    #[arg(last = true, group = "subject")]
    command: Vec<OsString>,
}

impl Arguments {
    fn prints_sarif(&self) -> bool {
        self.sarif.as_ref().is_some_and(|path| path.as_os_str() == "-")
    }
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let known = arguments.baseline.as_deref().map(baseline::read).transpose()?.unwrap_or_default();
    let cannot_write = |error: anyhow::Error| output::name_option(error, "--sarif");
    let sarif_file = arguments.sarif.as_deref().filter(|_| !arguments.prints_sarif());
    sarif_file.map(output::check_writable).transpose().map_err(cannot_write)?;
    ensure!(
        !(arguments.json && arguments.prints_sarif()),
        "--json and `--sarif -` would both print; give --sarif a file"
    );
    let mut command = subject::command(&arguments.command);
    let job = command.as_mut().map(Job::new).transpose()?;
    let mut report = examine(&arguments, command)?;
    let accepted: Vec<Fault> =
        report.faults.extract_if(.., |fault| known.contains(&*fault.function)).collect();
    report.suggestions.retain(|suggestion| !known.contains(&*suggestion.function));

    let is_in_view = |function: &&String| arguments.only.as_ref().is_none_or(|only| only.is_match(function));
    for function in known
        .iter()
        .filter(is_in_view)
        .filter(|&name| !accepted.iter().any(|fault| *fault.function == **name))
    {
        tell(format_args!("note: `{function}` is in the baseline, but no fault was found in it"));
    }
    if report.bitcode_files > 0 {
        let files = count_of(report.bitcode_files, "object file");
        tell(format_args!(
            "warning: there is only bitcode in {files}, as from -flto; check the program or library that is linked from it"
        ));
    }
    if report.limit_reached {
        tell(format_args!(
            "warning: the command was ended at the limit of {} steps; raise --max-steps, or narrow with --only",
            arguments.max_steps
        ));
    } else if let Some(status) = report.status.filter(|status| status.code().is_some_and(|code| code != 0)) {
        tell(format_args!(
            "warning: the command failed ({status}), so it may not have run all that it should"
        ));
    }
    output::to_stdout(|out| {
        if arguments.json {
            json::write(out, &report, &accepted, arguments.suggest)
        } else if arguments.prints_sarif() {
            sarif::write(out, &report)
        } else {
            write_text(out, &report, &accepted)
        }
    })?;

    if let Some(path) = sarif_file {
        output::to_file(path, |out| sarif::write(out, &report)).map_err(cannot_write)?;
    }

    if report.may_have_missed_calls {
        output::tell(
            "warning: several threads ran the functions of --only, so some calls may have passed unchecked; \
             to check all, run them on one thread, or leave out --only",
        );
    }

    if let Some((job, status)) = job.zip(report.status) {
        job.share_ctrl_c(status);
    }
    if !report.faults.is_empty() {
        return Ok(FOUND_A_FAULT.into());
    }
    if let Some(status) = report.status.filter(|status| status.code().is_none()) {
        bail!("the command was killed ({status}), so the check is not whole; see that it runs by itself");
    }
    match (report.checked, &arguments.only, &report.unchecked_because) {
        (1.., ..) => Ok(ExitCode::SUCCESS),
        (0, _, Some(reason)) => bail!("nothing was checked: {reason}"),
        (0, ..) if !report.suggestions.is_empty() => {
            bail!("nothing was checked; add the suggested directives")
        }
        (0, ..) if report.bitcode_files > 0 => bail!("nothing was checked; give a file that has been linked"),
        (0, Some(_), None) => {
            bail!("nothing was checked; see that --only matches a function that has a symbol, and that runs")
        }
        (0, None, None) => bail!(
            "nothing was checked; build with unwind tables (-fasynchronous-unwind-tables), and give assembly `.cfi` directives, which --suggest writes"
        ),
    }
}

fn examine(arguments: &Arguments, command: Option<Command>) -> Result<Report> {
    let mut options = Options::default().max_steps(arguments.max_steps).suggest(arguments.suggest);
    if let Some(only) = &arguments.only {
        options = options.only(|function| only.is_match(function));
    }
    if let Some(mut command) = command {
        if arguments.json || arguments.prints_sarif() {
            command.stdout(io::stderr());
        }
        return Ok(check::run(command, &options)?);
    }
    files::read_all(&arguments.files, &options, arguments.only.is_some())
}

fn write_text(out: &mut dyn Write, report: &Report, accepted: &[Fault]) -> io::Result<()> {
    const UNRUN_SHOWN: usize = 20;
    let colour = output::stdout_has_colour();
    let red = if colour { AnsiColor::Red.on_default().bold() } else { Style::new() };
    for fault in &report.faults {
        for (line, is_key) in fault.lines() {
            let style = if is_key { red } else { Style::new() };
            writeln!(out, "{style}{}{style:#}", printable(line.trim_end()))?;
        }
        writeln!(out)?;
    }
    suggestions::write(out, &report.suggestions)?;
    if !report.compiler_faults.is_empty() {
        let functions = count_of(report.compiler_faults.len() as u64, "function");
        writeln!(
            out,
            "note: in {functions}, which --json lists, the compiler has made a fault that only it can mend"
        )?;
    }
    for unrun in report.unrun.iter().take(UNRUN_SHOWN) {
        writeln!(out, "note: {}", printable(&describe(unrun)))?;
    }
    if let Some(more @ 1..) = report.unrun.len().checked_sub(UNRUN_SHOWN) {
        writeln!(
            out,
            "note: {} had instructions that never ran; --json lists them",
            count_of(more as u64, "more function")
        )?;
    }
    let accepted = if accepted.is_empty() {
        String::new()
    } else {
        format!(", and {} that the baseline accepts", accepted.len())
    };
    writeln!(out, "{}{accepted}", report.summary())
}

fn describe(Unrun { function, instructions, offsets, .. }: &Unrun) -> String {
    const OFFSETS_SHOWN: usize = 12;
    if offsets.len() == *instructions {
        return format!("`{function}` never ran");
    }
    let mut list: Vec<String> =
        offsets.iter().take(OFFSETS_SHOWN).map(|offset| format!("+{offset}")).collect();
    if offsets.len() > OFFSETS_SHOWN {
        list.push("...".into());
    }
    format!(
        "{} of the {instructions} instructions of `{function}` never ran: {}",
        offsets.len(),
        list.join(" ")
    )
}
