//! The `fiberscope` command.

mod check;
mod core;
mod demo;
mod dump;
mod input;
mod output;
mod profile;
mod record;
mod report;
mod shop;
mod subject;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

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
    #[command(name = demo::WORKLOAD, hide = true)]
    Workload,
}

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Demo(arguments) => demo::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Dump(arguments) => dump::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Core(arguments) => core::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Record(arguments) => record::run(arguments),
        Command::Report(arguments) => report::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Check(arguments) => check::run(arguments),
        Command::Workload => shop::run(),
    };
    result.unwrap_or_else(|error| {
        output::tell(format_args!("error: {error:#}"));
        ExitCode::from(FAILED)
    })
}
