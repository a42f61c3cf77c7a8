//! Derives findings from the data in `model`. Nothing here reads a target. docs/findings.md has the rules.

mod chain;
mod crowds;
mod deadlock;
mod executors;
#[cfg(test)]
mod finding_tests;
mod halts;
mod processes;
mod scene;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::time::Duration;

use self::chain::Follower;
pub(crate) use self::deadlock::deadlocks;
pub(crate) use self::scene::{Scene, SceneThread, Tasks};
use crate::model::finding::{Finding, Problem};
use crate::model::graph::Party;
use crate::model::{Fiber, Sort};

/// The fewest waiters that are a crowd.
const CROWD: usize = 5;
/// How long a silence, a sleep or a wait must be to count as stuck.
const LONG: Duration = Duration::from_secs(5);

/// What is wrong with the scene's processes, the most serious first.
pub(crate) fn findings(scene: &Scene<'_>) -> Vec<Finding> {
    let mut all = processes::cycles(scene);
    let follower = Follower::new(scene, &all);
    halts::add_halted_and_drop_unrelated(&follower, &mut all);
    all.extend(crowds::behind_holders(&follower));
    all.extend(executors::blocked(&follower));
    all.extend(crowds::behind_peers(scene));
    all.extend(leaks(scene));
    for finding in all.iter_mut().filter(|finding| finding.rests_on_sleep) {
        finding.is_sure &= scene.survey.has_second_look;
    }
    all.sort_by_key(|finding| (!finding.is_sure, rank(&finding.problem)));
    all
}

/// One finding for each group of leaked tasks.
fn leaks(scene: &Scene<'_>) -> Vec<Finding> {
    let finding = |group: &Tasks<'_>| {
        let outermost = group
            .members
            .clone()
            .filter_map(<[Fiber]>::last)
            .filter(|it| matches!(it.sort, Sort::Task | Sort::Goroutine));
        let tasks = Vec::from_iter(
            outermost.filter_map(|it| Some(Party::Task { instance: group.instance, id: it.id? })),
        );
        (!tasks.is_empty()).then_some(Finding {
            problem: Problem::Leak(tasks),
            is_sure: true,
            rests_on_sleep: false,
        })
    };
    scene.groups.iter().filter(|group| group.is_leaked).filter_map(finding).collect()
}

/// Sorts problems by kind, and then by how many they hold up.
fn rank(problem: &Problem) -> (u8, Reverse<usize>) {
    let (kind, size) = match problem {
        Problem::Deadlock(_) => (0, 0),
        Problem::Halted { .. } => (1, 0),
        Problem::ExitedHolder(crowd) => (2, crowd.waiters.len()),
        Problem::BlockedExecutor { ready, .. } => (3, *ready),
        Problem::FullPool { queued, .. } => (4, *queued),
        Problem::Contention(crowd) => (5, crowd.waiters.len()),
        Problem::Peer { connections, .. } => (5, *connections),
        Problem::Leak(tasks) => (6, tasks.len()),
        Problem::Saved { parties, .. } => (7, parties.len()),
    };
    (kind, Reverse(size))
}
