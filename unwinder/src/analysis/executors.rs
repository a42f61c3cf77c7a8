//! Finds executors and pools whose threads are all blocked while work is ready for them.

use super::CROWD;
use super::chain::Follower;
use super::scene::{Scene, Task};
use crate::model::finding::{Finding, Problem};
use crate::model::graph::{Certainty, Executor, Party, Queue};
use crate::model::{Detail, Wait};

/// How many milliseconds a timer must be overdue by for its task to count as ready. Timers fire a little late anyway.
const OVERDUE: i64 = 100;

pub(super) fn blocked(follower: &Follower<'_>) -> Vec<Finding> {
    follower.scene.graph.executors.iter().filter_map(|executor| finding(follower, executor)).collect()
}

fn finding(follower: &Follower<'_>, executor: &Executor) -> Option<Finding> {
    let (scene, process, runtime) = (follower.scene, executor.instance.process, executor.instance.runtime);
    let view = scene.survey.processes.get(&process).filter(|view| view.halt.is_none())?;
    let threads = executor.threads.iter().map(|&tid| Party::Thread { process, tid });
    let is_blocked =
        |thread: Party| scene.view(thread).is_some_and(|view| view.call.is_some() && !view.has_woken);
    let has_moved = executor.witnesses.iter().any(|(address, _)| view.changed_witnesses.contains(address));
    if has_moved || !threads.clone().all(is_blocked) {
        return None;
    }
    let chains = || threads.map(|thread| follower.follow(thread, scene.wait_of_thread(thread))).collect();
    let (problem, is_sure) = match executor.queue {
        Queue::Jobs(..CROWD, _) => return None,
        Queue::Jobs(queued, certainty) => {
            (Problem::FullPool { runtime, queued, threads: chains() }, certainty == Certainty::Sure)
        }
        Queue::Tasks(_) | Queue::AllTasks => {
            let is_own = |task: &Task<'_>| {
                task.group.instance == executor.instance
                    && [Queue::AllTasks, Queue::Tasks(task.fiber.executor)].contains(&executor.queue)
            };
            let ready @ 1.. = scene.tasks().filter(|task| is_own(task) && is_ready(scene, task)).count()
            else {
                return None;
            };
            (Problem::BlockedExecutor { runtime, ready, threads: chains() }, true)
        }
    };
    Some(Finding { problem, is_sure, rests_on_sleep: true })
}

/// Whether a task could run. A blocked executor fires no timer and polls no socket, so what those would wake counts too.
fn is_ready(scene: &Scene<'_>, task: &Task<'_>) -> bool {
    let is_over = |wait: &Wait| {
        wait.typed_kind.is_ready()
            || matches!(wait.detail, Detail::Due(left) if left < -OVERDUE)
            || scene.survey.endpoints(task.party.process(), wait).any(|(_, endpoint)| endpoint.unread() > 0)
    };
    !task.group.is_started && task.fiber.executor != 0 || task.fiber.waits().any(is_over)
}
