//! A recording's stalls by their kind of task, with the stacks in which the time went.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::label::{location_label, printable, short_function_label};
use super::outline::{Part, outline};
use crate::runtimes::owner::called_frame;
use crate::runtimes::task_names::NAMELESS_ASYNC;
use crate::sample::{self, Sampled, Stall};
use crate::symbols::{Frame, Stack};
use crate::walk::End;

/// The least share of a task's time for which a stack is shown.
const LEAST_SHARE: f64 = 0.15;

/// The stalls of one profile.
#[derive(Clone, Debug)]
pub struct Stalls {
    /// The least length of a stall.
    pub limit: Duration,
    /// Each stall with its index in the profile's samples. Empty unless times were recorded.
    pub timeline: Vec<(Stall, usize)>,
    by_task: HashMap<Arc<str>, TaskStalls>,
}

/// The stalls of one kind of task.
#[derive(Clone, Debug, Default)]
pub struct TaskStalls {
    /// The kind of task. Safe to print.
    pub task: String,
    /// The stalls that have ended.
    pub count: u64,
    /// The length of the longest.
    pub longest: Duration,
    /// How many of them may each be several turns.
    pub unsure: u64,
    /// The sum of their lengths and parts. It is unfinished if any is.
    pub sum: Stall,
    /// The microseconds in each stack, root first.
    stacks: HashMap<Vec<Call>, u64>,
}

/// A frame as it is shown. Both texts are safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    /// The function.
    pub function: String,
    /// The source line, or else the address.
    pub location: String,
}

impl Stalls {
    pub(super) fn new(limit: Duration) -> Self {
        Self { limit, timeline: Vec::new(), by_task: HashMap::default() }
    }

    /// `places` has the index in the profile's samples of each of the recording's stacks.
    pub(super) fn add(&mut self, recorded: &sample::Profile, places: &[Option<usize>]) {
        for sampled in &recorded.stacks {
            if let Some(task) = self.task_of(sampled) {
                *task.stacks.entry(calls(sampled)).or_default() += sampled.count;
            }
        }
        for &(stall, stack) in &recorded.stalls {
            let Some(TaskStalls { count, longest, unsure, sum, .. }) = self.task_of(&recorded.stacks[stack])
            else {
                continue;
            };
            *unsure += u64::from(!stall.is_one_turn);
            sum.is_unfinished |= stall.is_unfinished;
            (sum.length, sum.slept, sum.delayed) =
                (sum.length + stall.length, sum.slept + stall.slept, sum.delayed + stall.delayed);
            (*count, *longest) = (*count + 1, stall.length.max(*longest));
            if !recorded.timeline.is_empty() || !self.timeline.is_empty() {
                self.timeline.extend(places[stack].map(|place| (stall, place)));
            }
        }
    }

    fn task_of(&mut self, sampled: &Sampled) -> Option<&mut TaskStalls> {
        let new = |task: &Arc<str>| TaskStalls { task: printable(task).into(), ..TaskStalls::default() };
        Some(self.by_task.entry(sampled.task.clone()?).or_insert_with_key(new))
    }

    /// The kinds of task, the one with the most time first. One whose stall goes on has time, but no count yet.
    pub fn tasks(&self) -> Vec<&TaskStalls> {
        let mut tasks = Vec::from_iter(self.by_task.values());
        tasks.sort_by_cached_key(|task| (Reverse(task.time()), &task.task));
        tasks
    }
}

/// The frames inside a sample's task, root first. The library's frames at the top are reduced to the one that was called.
fn calls(Sampled { stack, task_frames, .. }: &Sampled) -> Vec<Call> {
    let is_users = |frame: &&Frame| frame.module.as_deref() != Some(Frame::KERNEL);
    let mut frames = Vec::from_iter(stack.frames.iter().filter(is_users).take(*task_frames).cloned());
    let is_cut = !stack.end.is_complete() && stack.frames.iter().filter(is_users).count() == frames.len();
    // In a stripped program, the frames outside the outermost async function are the executor's.
    let future = frames.iter().rposition(|frame| frame.function.is_some());
    let is_async =
        |&index: &usize| frames[index].function.as_ref().is_some_and(|name| name.starts_with(NAMELESS_ASYNC));
    frames.truncate(future.filter(is_async).map_or(frames.len(), |index| index + 1));
    let inside = Stack { frames, end: End::Root };
    let call = |frame: &Frame| Call {
        function: format!("{}{}", short_function_label(frame), if frame.guessed { " [guessed]" } else { "" }),
        location: location_label(frame),
    };
    let shown = outline(&inside, false).into_iter().rev().filter_map(|part| match part {
        Part::Frame(_, frame) => Some(call(frame)),
        Part::Callee(frames) => called_frame(frames).map(call),
        _ => None,
    });
    is_cut
        .then(|| Call { function: "[truncated]".into(), location: stack.end.to_string() })
        .into_iter()
        .chain(shown)
        .collect()
}

impl TaskStalls {
    /// The time in this task's stalls during the profile.
    pub fn time(&self) -> Duration {
        Duration::from_micros(self.stacks.values().sum())
    }

    /// Where the time went: stacks, root first, each with its share. A stack ends where its time spreads over many callees.
    pub fn causes(&self) -> Vec<(f64, &[Call])> {
        let total = self.time().as_micros().max(1) as f64;
        let mut causes: Vec<(f64, &[Call])> = Vec::new();
        let mut pending = vec![(
            0,
            Vec::from_iter(self.stacks.iter().map(|(calls, &time)| (time as f64 / total, &calls[..]))),
        )];
        while let Some((depth, stacks)) = pending.pop() {
            let mut by_callee: BTreeMap<Option<&str>, Vec<(f64, &[Call])>> = BTreeMap::new();
            for (share, calls) in stacks {
                by_callee
                    .entry(calls.get(depth).map(|call| &*call.function))
                    .or_default()
                    .push((share, calls));
            }
            let mut rest: Vec<(f64, &[Call])> = Vec::new();
            for (callee, stacks) in by_callee {
                if callee.is_some() && share_of(&stacks) >= LEAST_SHARE {
                    pending.push((depth + 1, stacks));
                } else {
                    rest.extend(stacks);
                }
            }
            let heaviest =
                rest.iter().max_by(|one, other| one.0.total_cmp(&other.0).then(one.1.cmp(other.1)));
            if let Some(&(_, calls)) = heaviest.filter(|_| share_of(&rest) >= LEAST_SHARE) {
                causes.push((share_of(&rest), &calls[..depth.max(1).min(calls.len())]));
            }
        }
        causes.sort_by(|one, other| other.0.total_cmp(&one.0));
        causes
    }
}

fn share_of(stacks: &[(f64, &[Call])]) -> f64 {
    stacks.iter().map(|&(share, _)| share).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_large_cause_is_shown_down_to_where_its_time_spreads() {
        let call = |name: &str| Call { function: name.into(), location: String::new() };
        let stacks = [
            ("serve load sleep", 50),
            ("serve parse a", 14),
            ("serve parse b", 13),
            ("serve parse", 13),
            ("serve log", 10),
        ];
        let stacks = stacks.map(|(names, time)| (names.split(' ').map(call).collect(), time));
        let task = TaskStalls { stacks: stacks.into_iter().collect(), ..TaskStalls::default() };
        let causes = task
            .causes()
            .into_iter()
            .map(|(share, calls)| format!("{share:.2} {}", calls.last().unwrap().function));
        assert_eq!(Vec::from_iter(causes), ["0.50 sleep", "0.40 parse"]);
    }
}
