//! The `fiberscope` command.

mod check;
mod core;
mod crash;
mod demo;
mod draft;
mod dump;
mod duration;
mod failure;
#[cfg(any(fuzzing, clippy))]
mod fuzz;
mod inherited;
mod input;
mod job;
mod output;
mod processes;
mod profile;
mod push;
mod record;
mod report;
mod saved;
mod shop;
mod subject;
mod timeout;
mod top;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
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
    Timeout(timeout::Arguments),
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
    /// For packages: writes the man pages into a folder.
    #[command(hide = true)]
    ManPages {
        folder: PathBuf,
    },
    #[command(name = demo::WORKLOAD, hide = true)]
    Workload,
}

fn main() -> ExitCode {
    #[cfg(any(fuzzing, clippy))]
    if cfg!(fuzzing) {
        return fuzz::run().unwrap_or_else(fail);
    }
    // Catching `SIGXFSZ` turns the file size limit into a write error. `SIG_IGN` would too, but commands would inherit it.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)));
    use_built_in_resolver();
    inherited::volunteer_for_oom_killer();
    let arguments = match Arguments::try_parse() {
        // Status 2 could be the command's own.
        Err(error)
            if error.use_stderr() && std::env::args_os().nth(1).is_some_and(|name| name == "timeout") =>
        {
            let _ = error.print();
            return ExitCode::from(timeout::FAILED);
        }
        parsed => parsed.unwrap_or_else(|error| error.exit()),
    };
    let result = match arguments.command {
        Command::Demo(arguments) => demo::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Dump(arguments) => dump::run(arguments),
        Command::Timeout(arguments) => Ok(timeout::run(arguments)),
        Command::Core(arguments) => core::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Record(arguments) => record::run(arguments),
        Command::Report(arguments) => report::run(arguments).map(|()| ExitCode::SUCCESS),
        Command::Check(arguments) => check::run(arguments),
        Command::Top(arguments) => top::run(arguments),
        Command::Completions { shell } => completions(shell).map(|()| ExitCode::SUCCESS),
        Command::ManPages { folder } => man_pages(&folder).map(|()| ExitCode::SUCCESS),
        Command::Workload => shop::run(),
    };
    result.unwrap_or_else(fail)
}

fn fail(error: anyhow::Error) -> ExitCode {
    output::tell(format_args!("error: {}", failure::describe(&error)));
    ExitCode::from(FAILED)
}

/// Limits host lookups to `/etc/hosts` and DNS. For other sources a static glibc would load the machine's NSS
/// libraries, which may not match its version.
fn use_built_in_resolver() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
        }
        // SAFETY: the call reads two C strings, and no other thread has started.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

/// The command line's definition without the hidden commands, which completions and man pages would otherwise list.
fn public_command() -> clap::Command {
    let all = Arguments::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let about = all.get_about().cloned().unwrap_or_default();
    clap::Command::new("fiberscope").about(about).version(env!("CARGO_PKG_VERSION")).subcommands(shown)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // Generate into memory, since `clap_complete` panics if it writes to a closed pipe.
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut public_command(), "fiberscope", &mut script);
    output::to_stdout(|out| out.write_all(&script))
}

fn man_pages(folder: &Path) -> anyhow::Result<()> {
    clap_mangen::generate_to(public_command(), folder)
        .with_context(|| format!("cannot write into {}; make that folder", folder.display()))
}
