//! `fiberscope demo`.

use std::io::{BufRead, BufReader};
use std::num::NonZeroU32;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fiberscope_unwinder::sample::{Options, Recording};

use crate::dump;
use crate::output::tell;
use crate::profile::{DEFAULT_PATH, Destination, Style};
use crate::record::{self, Interrupts, Sink};
use crate::subject::Subject;

/// The hidden command that runs [`crate::shop`].
pub const WORKLOAD: &str = "demo-workload";

/// Start a small program, dump it from outside, and write its flamegraph
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fiberscope demo -o shop.svg")]
pub struct Arguments {
    /// Where to write the profile: .svg, .folded, .pb.gz or .json.gz
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_PATH, value_parser = Destination::parser())]
    output: Destination,
}

pub fn run(Arguments { output }: Arguments) -> Result<()> {
    let mut sink = Sink::new(vec![output.clone()], Style::default())?;
    let workload = Workload::start()?;
    let pid = workload.0.id();

    tell(format_args!("$ fiberscope dump {pid}"));
    dump::run(dump::Arguments { subject: Subject::process(pid), ..dump::Arguments::default() })?;

    let (frequency, seconds) = (499, 2);
    tell("");
    tell(format_args!("$ fiberscope record -p {pid} -F {frequency} -d {seconds} -o {output}"));
    let mut options = Options::default();
    options.frequency = NonZeroU32::new(frequency);
    let mut interrupts = Interrupts::catch(None)?;
    let recording = Recording::attach(pid, &options)?;
    record::watch(recording, Some(pid), Some(Duration::from_secs(seconds)), &mut interrupts, &mut sink);
    sink.finish()
}

/// The demo's workload. It runs as our child, so we may trace it even where Yama restricts ptrace.
struct Workload(Child);

impl Workload {
    fn start() -> Result<Self> {
        const FAILED: &str = "cannot start the demo's workload; check that this program may be run again";
        let mut command = Command::new(std::env::current_exe().context(FAILED)?);
        let mut workload = Self(command.arg(WORKLOAD).stdout(Stdio::piped()).spawn().context(FAILED)?);
        let mut line = String::new();
        BufReader::new(workload.0.stdout.take().context(FAILED)?).read_line(&mut line).context(FAILED)?;
        ensure!(line.starts_with("ready"), FAILED);
        Ok(workload)
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
