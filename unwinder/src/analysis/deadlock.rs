//! Finds deadlocks: sets of waits, each of which could end only after another wait in the set has ended.

use foldhash::{HashMap, HashSet};

use crate::model::graph::{Blocked, Certainty, Needs, Resource, WaitGraph};

/// An index from each resource to waits (by index): either those whose party holds it, or those that need it.
type ByResource = HashMap<Resource, Vec<usize>>;

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    New,
    /// On the current path of the depth-first search, at this index.
    Open(usize),
    Done,
}

/// The cycles among the waits that can never end, using only waits whose certainty is at least `least`. In a cycle, each
/// wait needs a resource that the next holds. No wait is in two cycles, and each cycle starts with the party that sorts first.
pub(crate) fn deadlocks(graph: &WaitGraph, least: Certainty) -> Vec<Vec<Blocked>> {
    let mut waits = Vec::from_iter(graph.blocked.iter().filter(|it| it.evidence.certainty() >= least));
    // Most waiters keep nothing that another needs, and so are in no cycle.
    let needed: HashSet<&Resource> = waits.iter().flat_map(|wait| wait.needs.resources()).collect();
    waits.retain(|wait| graph.kept_by(wait).any(|resource| needed.contains(&resource)));
    let mut keepers = ByResource::default();
    for (index, wait) in waits.iter().enumerate() {
        graph.kept_by(wait).for_each(|resource| keepers.entry(resource).or_default().push(index));
    }
    let waited_for =
        |index: usize| waits[index].needs.resources().iter().filter_map(|it| keepers.get(it)).flatten();

    let is_endless = endless(graph, &waits, &keepers);
    let mut visits =
        Vec::from_iter(is_endless.iter().map(|&endless| if endless { Visit::New } else { Visit::Done }));
    let mut cycles: Vec<Vec<Blocked>> = Vec::new();
    for start in 0..waits.len() {
        if visits[start] != Visit::New {
            continue;
        }
        visits[start] = Visit::Open(0);
        let mut path = vec![(start, waited_for(start))];
        while let Some((last, rest)) = path.last_mut() {
            match rest.next().map(|&next| (next, visits[next])) {
                Some((_, Visit::Done)) => {}
                Some((next, Visit::New)) => {
                    visits[next] = Visit::Open(path.len());
                    path.push((next, waited_for(next)));
                }
                Some((_, Visit::Open(place))) => {
                    path[place..].iter().for_each(|&(index, _)| visits[index] = Visit::Done);
                    cycles.push(path.drain(place..).map(|(index, _)| waits[index].clone()).collect());
                }
                None => {
                    visits[*last] = Visit::Done;
                    path.pop();
                }
            }
        }
    }
    for cycle in &mut cycles {
        let lowest = (0..cycle.len()).min_by_key(|&place| cycle[place].party).unwrap_or(0);
        cycle.rotate_left(lowest);
    }
    cycles.sort_by_key(|cycle| cycle[0].party);
    cycles
}

/// For each wait, whether it can never end. This reduces the graph: a resource comes free once the waits of all its
/// holders can end, which may let more waits end, and so on. The waits that remain are endless.
fn endless(graph: &WaitGraph, waits: &[&Blocked], keepers: &ByResource) -> Vec<bool> {
    let (mut waiters, mut lacking) = (ByResource::default(), Vec::<usize>::new());
    for (index, wait) in waits.iter().enumerate() {
        let all = wait.needs.resources();
        let kept = all.iter().filter(|resource| keepers.contains_key(resource));
        let count = kept.inspect(|&&resource| waiters.entry(resource).or_default().push(index)).count();
        // How many more resources must come free for the wait to end.
        lacking.push(match wait.needs {
            Needs::AllOf(_) => count,
            Needs::AnyOf(_) => usize::from(count > 0 && count == all.len()),
        });
    }
    let mut released: HashMap<Resource, usize> = HashMap::default();
    let mut can_end = Vec::from_iter((0..waits.len()).filter(|&index| lacking[index] == 0));
    while let Some(index) = can_end.pop() {
        for resource in graph.kept_by(waits[index]) {
            let Some(waiting) = waiters.get(&resource) else { continue };
            let count = released.entry(resource).or_default();
            *count += 1;
            for &waiter in waiting.iter().take_while(|_| *count == keepers[&resource].len()) {
                if lacking[waiter] == 1 {
                    can_end.push(waiter);
                }
                lacking[waiter] = lacking[waiter].saturating_sub(1);
            }
        }
    }
    lacking.into_iter().map(|count| count > 0).collect()
}
