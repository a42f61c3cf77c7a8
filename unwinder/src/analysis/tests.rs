use fastrand::Rng;

use super::deadlocks;
use crate::model::graph::{
    Blocked, Certainty, Evidence, InstanceId, Needs, Party, Polled, Resource, WaitGraph,
};
use crate::model::{Wait, WaitKind};

fn thread(tid: u32) -> Party {
    Party::Thread { process: 1, tid }
}

fn lock(address: u64) -> Resource {
    Resource::Lock((1, address))
}

fn blocked(party: Party, needs: Needs, keeps: Vec<Resource>) -> Blocked {
    Blocked {
        party,
        wait: Wait::new(WaitKind::Mutex, None),
        frame: None,
        needs,
        keeps,
        evidence: Evidence::Futex,
    }
}

fn parties(graph: &WaitGraph, least: Certainty) -> Vec<Vec<Party>> {
    deadlocks(graph, least).iter().map(|cycle| cycle.iter().map(|it| it.party).collect()).collect()
}

fn sure_cycles(blocked: impl IntoIterator<Item = Blocked>) -> Vec<Vec<Party>> {
    parties(&WaitGraph { blocked: Vec::from_iter(blocked), ..WaitGraph::default() }, Certainty::Sure)
}

/// The deadlock cycles found when each thread `i` holds lock `i`, and waits for all the locks in `needs[i]`.
fn cycles_among(needs: &[&[u64]]) -> Vec<Vec<Party>> {
    let locks = |needs: &[u64]| Needs::AllOf(needs.iter().copied().map(lock).collect());
    sure_cycles(
        (0..).zip(needs).map(|(tid, needs)| blocked(thread(tid), locks(needs), vec![lock(tid.into())])),
    )
}

#[test]
fn only_those_on_a_cycle_are_in_it() {
    let found = cycles_among(&[&[3], &[9, 2], &[3], &[1], &[4], &[0, 6], &[5], &[9]]);
    assert_eq!(
        found,
        [&[1, 2, 3][..], &[4], &[5, 6]].map(|tids| Vec::from_iter(tids.iter().copied().map(thread)))
    );
}

#[test]
fn two_paths_to_one_wait_are_no_cycle_and_nor_is_a_long_queue() {
    assert!(cycles_among(&[&[1, 2], &[3], &[3], &[9]]).is_empty());
    let queue: Vec<[u64; 1]> = (1..200_000).map(|next| [next]).collect();
    assert!(cycles_among(&Vec::from_iter(queue.iter().map(|it| &it[..]))).is_empty());
}

#[test]
fn equal_ids_in_two_copies_of_a_runtime_and_equal_addresses_in_two_processes_are_no_cycle() {
    let task = |place, id| Party::Task { instance: InstanceId { process: 1, runtime: "any", place }, id };
    let joins = |own, other| blocked(own, Needs::AllOf(vec![Resource::End(other)]), Vec::new());
    let count =
        |place| sure_cycles([joins(task(0, 1), task(0, 2)), joins(task(place, 2), task(place, 1))]).len();
    assert_eq!([count(0), count(1)], [1, 0]);

    let waits = |process, tid, [held, wanted]: [u64; 2]| {
        let [held, wanted] = [held, wanted].map(|address| vec![Resource::Lock((process, address))]);
        blocked(Party::Thread { process, tid }, Needs::AllOf(wanted), held)
    };
    assert_eq!(
        [1, 2].map(|process| sure_cycles([waits(1, 1, [8, 16]), waits(process, 2, [16, 8])]).len()),
        [1, 0]
    );
}

#[test]
fn a_task_cannot_end_while_the_thread_that_polls_it_waits() {
    let task = |id| Party::Task { instance: InstanceId::default(), id };
    let joiner = blocked(task(1), Needs::AllOf(vec![Resource::EndOfTask((1, 0xa2))]), vec![lock(8)]);
    let blocked = vec![joiner, blocked(thread(5), Needs::AllOf(vec![lock(8)]), Vec::new())];
    let mut graph = WaitGraph { blocked, ..WaitGraph::default() };
    assert!(deadlocks(&graph, Certainty::Sure).is_empty());
    graph.running.insert(thread(5), Polled { task: task(2), address: (1, 0xa2) });
    assert_eq!(parties(&graph, Certainty::Sure), [[thread(5), task(1)]]);
}

fn random_graph(rng: &mut Rng) -> WaitGraph {
    let size = rng.u32(1..=7);
    let resources =
        |rng: &mut Rng, most| {
            let count = rng.usize(..=most);
            Vec::from_iter((0..count).map(|_| {
                if rng.bool() { lock(rng.u64(..4)) } else { Resource::End(thread(rng.u32(..=size))) }
            }))
        };
    let wait = |tid| Blocked {
        evidence: if rng.u8(..5) == 0 { Evidence::Cancellable } else { Evidence::Futex },
        ..blocked(
            thread(tid),
            if rng.bool() { Needs::AllOf(resources(rng, 3)) } else { Needs::AnyOf(resources(rng, 3)) },
            Vec::from_iter((0..rng.u8(..3)).map(|_| lock(rng.u64(..4)))),
        )
    };
    WaitGraph { blocked: (0..size).map(wait).collect(), ..WaitGraph::default() }
}

/// The deadlocked parties, found by trying every set of waits and keeping the sets that no outside party can unblock.
fn stuck_by_brute_force(graph: &WaitGraph, least: Certainty) -> Vec<Party> {
    let sets = (0..1_u32 << graph.blocked.len()).map(|bits| {
        Vec::from_iter(
            graph.blocked.iter().zip(0..).filter(|(_, index)| bits >> index & 1 == 1).map(|it| it.0),
        )
    });
    let is_closed = |set: &Vec<&Blocked>| {
        let is_kept = |resource: &Resource| {
            set.iter().any(|it| it.keeps.contains(resource) || *resource == Resource::End(it.party))
        };
        set.iter().all(|wait| {
            wait.evidence.certainty() >= least
                && match &wait.needs {
                    Needs::AllOf(all) => all.iter().any(is_kept),
                    Needs::AnyOf(all) => !all.is_empty() && all.iter().all(is_kept),
                }
        })
    };
    sets.filter(is_closed).flatten().map(|it| it.party).collect()
}

#[test]
fn cycles_agree_with_a_search_of_all_sets() {
    let mut with_deadlock = 0;
    for (seed, least) in (0..3000).flat_map(|seed| [(seed, Certainty::Sure), (seed, Certainty::Likely)]) {
        let graph = random_graph(&mut Rng::with_seed(seed));
        let (stuck, cycles) = (stuck_by_brute_force(&graph, least), deadlocks(&graph, least));
        let waits_for = |one: &Blocked, other: &Blocked| {
            graph.kept_by(other).any(|it| one.needs.resources().contains(&it))
        };
        let mut accused = Vec::new();
        for (wait, next) in cycles.iter().flat_map(|cycle| cycle.iter().zip(cycle.iter().cycle().skip(1))) {
            assert!(
                stuck.contains(&wait.party) && waits_for(wait, next) && !accused.contains(&wait.party),
                "seed {seed}"
            );
            accused.push(wait.party);
        }
        // Check that the stuck parties outside the reported cycles form no further cycle.
        let mut rest = Vec::from_iter(
            graph.blocked.iter().filter(|it| stuck.contains(&it.party) && !accused.contains(&it.party)),
        );
        while let Some(place) = rest.iter().position(|wait| !rest.iter().any(|other| waits_for(wait, other)))
        {
            rest.remove(place);
        }
        assert!(rest.is_empty() && stuck.is_empty() == cycles.is_empty(), "seed {seed}");
        with_deadlock += usize::from(!cycles.is_empty());
    }
    assert!((1500..4500).contains(&with_deadlock), "{with_deadlock}");
}
