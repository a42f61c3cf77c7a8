//! Warns if a profile lacks much of the target's time or has many truncated samples, with the cause and a remedy.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::meter::{Meter, Usage};
use super::{Engine, Measure, Options, Progress, Sampled};
use crate::walk::End;

/// Three thresholds for warnings, as fractions: of time unsampled, of time unsampled for one cause, and of samples truncated.
const MUCH_MISSING: f64 = 0.2;
const MUCH_OF_ONE_CAUSE: f64 = 0.05;
const MANY_TRUNCATED: f64 = 0.1;
/// Any program's start-up can give this many truncated samples, so they earn no warning unless they are nearly all there are.
const FEW: u64 = 20;

/// Counts of samples from which [`Account`] makes its warnings. They outlive the stacks, which `Recording::take` gives away.
#[derive(Clone, Default)]
pub(super) struct Outline {
    of_descendants: u64,
    /// The number of truncated samples, by why the walk ended and by the module of the last frame.
    truncated: HashMap<(End, Option<Arc<str>>), u64>,
}

impl Outline {
    pub fn add(&mut self, stacks: &[Sampled], pid: Option<u32>) {
        for Sampled { stack, count, pid: owner, .. } in stacks {
            self.of_descendants += if Some(*owner) == pid { 0 } else { *count };
            if !stack.end.is_complete() {
                let blames_module = !matches!(stack.end, End::NotLoaded | End::TooDeep);
                let module = stack.frames.last().filter(|_| blames_module).and_then(|it| it.module.clone());
                *self.truncated.entry((stack.end, module)).or_default() += count;
            }
        }
    }
}

pub(super) struct Account<'a> {
    pub totals: &'a Progress,
    pub outline: Outline,
    pub options: &'a Options,
    /// Measures the target's processor time. `None` if all processes are sampled.
    pub meter: Option<&'a Meter>,
    /// How many samples the timer skipped so as not to cut a blocking call short.
    pub spared: u64,
    /// Stalls are looked for, and no sample has been in a task.
    pub lacks_tasks: bool,
}

impl Account<'_> {
    pub fn warnings(&self) -> Vec<String> {
        if !matches!(self.options.measure, Measure::Processor) {
            return self.of_other_measure();
        }
        let Some(meter) = self.meter else {
            let idle = (self.totals.samples == 0).then(|| {
                "no process of this PID namespace ran; in a container, share that of the host".into()
            });
            return Vec::from_iter(idle.or_else(|| self.truncation()));
        };
        let usage = meter.usage();
        let missing = self.missing_time(usage, meter.is_launched);
        let at_start = self.outline.truncated.get(&(End::NotLoaded, None)).copied().unwrap_or(0);
        let has_nothing = self.totals.samples <= FEW && at_start == self.totals.samples;
        let idle = (has_nothing && missing.is_none()).then(|| {
            format!(
                "the process hardly ran: it used {} ms of processor time; `dump` and `record --wall` show where it waits",
                (usage.own + usage.descendants).total().as_millis()
            )
        });
        missing.into_iter().chain(idle.or_else(|| self.truncation())).collect()
    }

    /// The warnings for counts that cannot be compared with processor time.
    fn of_other_measure(&self) -> Vec<String> {
        let Progress { samples, lost, .. } = *self.totals;
        let nothing = match &self.options.measure {
            Measure::Event(event) if samples == 0 => Some(format!("no {} were sampled; record for longer, or under load", event.name)),
            Measure::Blocked if samples == 0 => Some("no thread blocked; record without --off-cpu to see where they run".into()),
            _ if self.lacks_tasks => Some(
                "no sample was in a task or a fiber: the process was idle, or has none of the runtimes that --stalls serves, \
                 which are tokio, async-task, fiberscope's and the fibers of C and C++; `dump` shows what it has"
                    .into(),
            ),
            _ => None,
        };
        let losses = (lost as f64 > MUCH_OF_ONE_CAUSE * samples as f64).then(|| {
            format!("{lost} samples were lost, so the profile lacks some of what happened; lower -F, or record under less load")
        });
        [nothing, losses, self.truncation()].into_iter().flatten().collect()
    }

    /// A warning if much processor time went unsampled. If `is_launched`, no child is older than the recording.
    fn missing_time(&self, Usage { own, descendants }: Usage, is_launched: bool) -> Option<String> {
        let totals = self.totals;
        let seconds = |samples: u64| samples as f64 / f64::from(totals.frequency);
        let (used, sampled) = ((own + descendants).total().as_secs_f64(), seconds(totals.samples));
        // The margin of error, in seconds: the kernel counts time in hundredths, and n samples vary by about sqrt(n).
        let noise = 0.05 + 3.0 * (used / f64::from(totals.frequency)).sqrt();
        let mut unexplained =
            Some(used - sampled).filter(|&missing| missing > noise.max(MUCH_MISSING * used))?;

        let is_bpf = totals.engine == Engine::Bpf;
        let follows_all = self.options.subprocesses || (is_bpf && is_launched);
        let missing_in_children = descendants.total().as_secs_f64() - seconds(self.outline.of_descendants);
        let unfollowed = if follows_all { 0.0 } else { missing_in_children };
        let sees_kernel = is_bpf || self.options.timer_only || totals.timer_reason.is_some();
        let followed = if follows_all { own + descendants } else { own };
        let in_kernel = if sees_kernel { Duration::ZERO } else { followed.system };
        let why_spared = if self.options.timer_only {
            "was in threads whose calls the timer could cut short, so leave out --timer"
        } else {
            "was in threads whose calls the timer could cut short, so allow perf events or use `--engine bpf`"
        };
        let causes = [
            (unfollowed, "was in child processes, so add --subprocesses"),
            (in_kernel.as_secs_f64(), "was in the kernel, which only `--engine bpf` and --timer sample"),
            (seconds(self.spared), why_spared),
            (seconds(totals.lost.saturating_sub(self.spared)), "was in samples that were lost, so lower -F"),
            (
                unexplained,
                "went unsampled, as when the kernel throttles perf events or threads come and go very fast, so lower -F or try the other engine",
            ),
        ];
        let mut told: Vec<String> = Vec::new();
        for (time, cause) in causes {
            let time = time.clamp(0.0, unexplained);
            unexplained -= time;
            if time > MUCH_OF_ONE_CAUSE * used {
                told.push(format!("{:.0}% {cause}", 100.0 * time / used));
            }
        }
        let whose = if descendants.total().is_zero() { "" } else { " and its children" };
        Some(format!(
            "the profile has only {:.0}% of the {used:.1} s of processor time that the process{whose} used: {}",
            100.0 * sampled / used,
            told.join("; ")
        ))
    }

    fn truncation(&self) -> Option<String> {
        let totals = self.totals;
        let share = Some(totals.truncated as f64 / totals.samples as f64)
            .filter(|&share| share > MANY_TRUNCATED && (totals.truncated > FEW || share > 0.9))?;
        let counts =
            self.outline.truncated.iter().map(|((end, module), &count)| (*end, module.as_deref(), count));
        let (end, module, count) = counts.max_by_key(|&(end, module, count)| (count, end.code(), module))?;
        let other_engine = match (self.meter, self.outline.of_descendants) {
            (None, _) => "record that process alone, with `--engine=ptrace`",
            (_, 0) => "use `--engine=ptrace`",
            _ => "use `--engine=ptrace --subprocesses`",
        };
        let is_bpf = totals.engine == Engine::Bpf;
        let advice: String = match end {
            End::NotLoaded | End::TooComplex | End::TooDeep | End::Unreadable if is_bpf => {
                other_engine.into()
            }
            End::NoCfi | End::NoModule => "build that code with unwind tables or frame pointers".into(),
            End::TooDeep | End::Cycle => "look for endless recursion with `dump`".into(),
            End::NoParent => {
                "these fell inside a switch or on a fiber whose resumer cannot be found, and are right as far as they go".into()
            }
            _ => "`fiberscope check` can find the faulty table".into(),
        };
        let count =
            if let Measure::Processor = self.options.measure { count.to_string() } else { "most".into() };
        Some(format!(
            "{:.0}% of the samples are truncated, {count} of them{} because {end}; {advice}",
            100.0 * share,
            module.map(|module| format!(" in {module}")).unwrap_or_default()
        ))
    }
}
