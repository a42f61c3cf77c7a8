//! Finds the processes that are stopped or frozen, among those that matter to the dumped ones.

use foldhash::HashSet;

use super::chain::Follower;
use crate::model::finding::{Finding, Problem, Root};
use crate::model::graph::Party;
use crate::model::survey::{Endpoint, Halt, Role};

/// Adds the halted processes to `cycles`: the dumped ones, and those to which a chain leads from a dumped one. Drops
/// each cycle among other processes to which no chain leads.
pub(super) fn add_halted_and_drop_unrelated(follower: &Follower<'_>, cycles: &mut Vec<Finding>) {
    let scene = follower.scene;
    let mut halted = Vec::from_iter(scene.processes.iter().map(|&process| (process, None)));
    let mut reached = HashSet::from_iter(scene.processes.iter().copied());
    let has_stranger_halted =
        scene.survey.processes.iter().any(|(pid, view)| view.halt.is_some() && !reached.contains(pid));
    if has_stranger_halted || cycles.iter().any(|cycle| cycle.rests_on_sleep) {
        let leaves_process = |(party, wait): &(Party, &_)| {
            // A server is not held up by a client that is idle, whatever state the client is in.
            let is_idle_client = |(_, it): (u32, &Endpoint)| {
                matches!(it, Endpoint::Unix { role: Role::Accepted, unsent: 0, .. })
            };
            !scene.survey.endpoints(party.process(), wait).any(is_idle_client)
                && !scene.survey.awaited_processes(party.process(), wait).is_empty()
                || scene.survey.mutex_owner(party.process(), wait).is_some()
        };
        for (party, wait) in scene.waits().filter(leaves_process) {
            let chain = follower.follow(party, Some(wait.clone()));
            let processes = Vec::from_iter(chain.steps.iter().map(|step| step.party.process()));
            if let Some(&last) =
                processes.last().filter(|last| chain.root == Root::Halted && !reached.contains(last))
            {
                halted.push((last, Some(chain)));
            }
            reached.extend(processes);
        }
    }
    cycles.retain(|cycle| cycle.parties().iter().any(|party| reached.contains(&party.process())));
    for (process, chain) in halted {
        let Some(halt) = scene.survey.halt(process) else { continue };
        // A tracer such as `strace` stops a process at each system call, but only for a moment.
        let rests_on_sleep = matches!(halt, Halt::Tracer(_));
        let threads = &scene.survey.processes[&process].threads;
        if !rests_on_sleep || !threads.values().any(|thread| thread.has_woken) {
            cycles.push(Finding {
                problem: Problem::Halted { process, chain },
                is_sure: true,
                rests_on_sleep,
            });
        }
    }
}
