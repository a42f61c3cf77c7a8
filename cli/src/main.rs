//! The `fiberscope` command.

mod check;
mod core;
mod demo;
mod draft;
mod dump;
mod failure;
mod inherited;
mod input;
mod job;
mod output;
mod profile;
mod record;
mod report;
mod shop;
mod subject;
mod top;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, Parser, Subcommand};

/// The exit status for "could not do the job". `clap` uses it too.
const FAILED: u8 = 2;

/// Shows what a program built on fibers is doing
#[derive(Parser)]
#[command(version, after_help = "Example:\n  fiberscope demo")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Arguments),
    Dump(dump::Arguments),
    Core(core::Arguments),
    Record(record::Arguments),
    Report(report::Arguments),
    Check(check::Arguments),
    Top(top::Arguments),
    /// Print a script that completes these commands in a shell
    #[command(
        after_help = "Example:\n  fiberscope completions bash > ~/.local/share/bash-completion/completions/fiberscope"
    )]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
    #[command(name = demo::WORKLOAD, hide = true)]
    Workload,
}

fn main() -> ExitCode {
    // With a handler, a limit on the size of files is an error like a full disk. A child does not inherit one.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)));
    let result = match Arguments::parse().command {
        Command::Demo(arguments) => demo::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Dump(arguments) => dump::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Core(arguments) => core::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Record(arguments) => record::run(arguments),
        Command::Report(arguments) => report::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Check(arguments) => check::run(arguments),
        Command::Top(arguments) => top::run(arguments),
        Command::Completions { shell } => completions(shell).map(|()| ExitCode::SUCCESS),
        Command::Workload => shop::run(),
    };
    result.unwrap_or_else(|error| {
        output::tell(format_args!("error: {}", failure::describe(&error)));
        ExitCode::from(FAILED)
    })
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // `clap_complete` panics on a closed pipe, and would offer the hidden command.
    let (all, mut script) = (Arguments::command(), Vec::<u8>::new());
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut command = clap::Command::new("fiberscope").version(env!("CARGO_PKG_VERSION")).subcommands(shown);
    clap_complete::generate(shell, &mut command, "fiberscope", &mut script);
    output::to_stdout(|out| out.write_all(&script))
}
