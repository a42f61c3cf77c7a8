//! `fiberscope report`.

mod open;
mod table;

use std::path::{Path, PathBuf};

use anyhow::Result;
use fiberscope_unwinder::target::Files;
use fiberscope_unwinder::view::{Labels, Node, Profile, Sample, Unit, count_of, location_label, printable};
use regex::Regex;

use crate::output;
use crate::profile::{self, Destination, Style};

/// Show a profile's hottest functions, turn it into another format, or compare two
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  fiberscope report app.pb.gz --match parse\n  fiberscope report perf.data -o app.svg\n  fiberscope report after.folded --base before.folded -o change.svg"
)]
pub struct Arguments {
    /// The profile to read: folded text, pprof or a perf.data; - is standard input
    file: PathBuf,
    /// An earlier profile: show how each function's share has changed since
    #[arg(long, value_name = "FILE")]
    base: Option<PathBuf>,
    /// Where to write: .svg, .folded, .pb.gz (pprof) or .json.gz (Firefox Profiler); - is folded text on standard output. May be repeated [default: print a table]
    #[arg(short, long, value_name = "FILE", value_parser = Destination::parser())]
    output: Vec<Destination>,
    /// Keep only the stacks in which this matches a function, a source line, or with = a label's key=value. May be repeated, and all must match
    #[arg(long = "match", value_name = "REGEX")]
    matches: Vec<Regex>,
    /// Leave out the stacks in which this matches. May be repeated
    #[arg(long, value_name = "REGEX")]
    exclude: Vec<Regex>,
    /// A copy of a module that has its names, or a file with only its debug information; matched by build id
    #[arg(long, value_name = "FILE")]
    exe: Option<PathBuf>,
    /// Merge the flamegraph's stacks from their innermost frames
    #[arg(long, requires = "output")]
    invert: bool,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let read = |path: &PathBuf| read(path, &arguments);
    let (profile, base) = (read(&arguments.file)?, arguments.base.as_ref().map(read).transpose()?);
    if let Some(base) = base.as_ref().filter(|base| !are_comparable(&base.unit, &profile.unit)) {
        output::warn(&[format!(
            "{} and {} measure different things, so their shares may not be comparable",
            profile.title, base.title
        )]);
    }
    if arguments.output.is_empty() {
        return output::to_stdout(|out| match &base {
            Some(base) => table::write_difference(out, base, &profile),
            None => table::write(out, &profile),
        });
    }
    let style = Style { invert: arguments.invert, ..Style::default() };
    profile::write_all(&arguments.output, |destination| match &base {
        Some(base) => destination.write_difference(base, &profile, style),
        None => destination.write(&profile, style),
    })
}

fn are_comparable(one: &Unit, other: &Unit) -> bool {
    use Unit::{Processor, Unknown, Wall};
    one == other
        || matches!(
            (one, other),
            (Unknown, _) | (_, Unknown) | (Processor(_), Processor(_)) | (Wall(_), Wall(_))
        )
}

/// Reads and filters a profile, and prints its warnings.
fn read(path: &Path, Arguments { file, matches, exclude, exe, .. }: &Arguments) -> Result<Profile> {
    let mut profile = open::open(path)?;
    if exe.is_some() {
        let mut files = Files::default();
        files.executable.clone_from(exe);
        // A base may well be of another build.
        profile.name_from(&files).or_else(|error| if path == file { Err(error) } else { Ok(()) })?;
    }
    let all = profile.total();
    let (wanted, unwanted) = (Filter::all(matches, &profile), Filter::all(exclude, &profile));
    profile.retain(|sample| {
        wanted.iter().all(|it| it.matches(sample)) && !unwanted.iter().any(|it| it.matches(sample))
    });
    profile.title = printable(&path.file_name().unwrap_or_default().to_string_lossy()).into();
    profile.summary = match (&profile.unit, profile.total()) {
        (unit @ Unit::Other { kind, .. }, total) if unit.time().is_some() => {
            format!("{} of {kind}", unit.amount(total))
        }
        (unit @ Unit::Other { .. }, total) => format!("{total} {}", unit.noun()),
        (_, total) => count_of(total, "sample"),
    };
    if all == 0 {
        profile.warnings.push(format!("{} has no samples", path.display()));
    } else if profile.total() == 0 {
        profile.warnings.push(format!("no stack of {} passes --match and --exclude", path.display()));
    } else if profile.total() < all {
        profile.summary += &format!(", {:.1}% of the profile", 100.0 * profile.total() as f64 / all as f64);
    }
    output::warn(&profile.warnings);
    Ok(profile)
}

/// A pattern, with whether it matches each of a profile's nodes.
struct Filter<'a>(&'a Regex, Vec<bool>);

impl<'a> Filter<'a> {
    fn all(patterns: &'a [Regex], profile: &Profile) -> Vec<Self> {
        let filter = |pattern: &'a Regex| {
            let matches = |node: &Node| {
                let with_file = node.frame.as_ref().filter(|frame| frame.file.is_some());
                pattern.is_match(&node.name)
                    || with_file.is_some_and(|frame| pattern.is_match(&location_label(frame)))
            };
            Self(pattern, profile.nodes.iter().map(matches).collect())
        };
        patterns.iter().map(filter).collect()
    }

    fn matches(&self, Sample { path, labels, .. }: &Sample) -> bool {
        let Labels { cgroup, process, thread, fiber, task, own } = labels;
        let [process, thread] = [process, thread].map(|it| it.as_ref().map(|(_, name)| name));
        let ours = [
            ("cgroup", cgroup.as_ref()),
            ("process", process),
            ("thread", thread),
            ("fiber", fiber.as_ref()),
            ("task", task.as_ref()),
        ];
        let ours = ours.into_iter().filter_map(|(key, value)| Some((key, value?)));
        // A pattern is tried on labels only if it has a `=`, or a function's name would match every sample of its process.
        let mut labels = ours
            .chain(own.iter().map(|(key, value)| (&**key, value)))
            .filter(|_| self.0.as_str().contains('='));
        path.all.iter().any(|&node| self.1[node])
            || labels.any(|(key, value)| self.0.is_match(&format!("{key}={value}")))
    }
}
