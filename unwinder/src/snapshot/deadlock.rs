//! Finds the cycles among waits that only others can end.

use foldhash::HashMap;

use crate::model::graph::{Blocked, Party, Resource, WaitGraph};

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    New,
    /// At this place on the path.
    Open(usize),
    Done,
}

/// In each, every wait needs what the next keeps. No wait is in two, and each starts with its lowest party.
pub(super) fn among(ties: &WaitGraph) -> Vec<Vec<Blocked>> {
    let mut all = ties.blocked.clone();
    // A task cannot end while the thread that polls it waits.
    for waiting in &mut all {
        let Party::Thread(tid) = waiting.party else { continue };
        waiting.keeps.extend(ties.running.get(&tid).map(|polled| Resource::EndOfTask(polled.address)));
    }
    cycles(&all)
}

fn cycles(all: &[Blocked]) -> Vec<Vec<Blocked>> {
    let mut keepers: HashMap<Resource, Vec<usize>> = HashMap::default();
    for (index, blocked) in all.iter().enumerate() {
        let kept = blocked.keeps.iter().copied().chain([Resource::End(blocked.party)]);
        kept.for_each(|thing| keepers.entry(thing).or_default().push(index));
    }
    let waited_for =
        |index: usize| all[index].needs.iter().filter_map(|thing| keepers.get(thing)).flatten().copied();

    let (mut marks, mut found) = (vec![Mark::New; all.len()], Vec::<Vec<Blocked>>::new());
    for start in 0..all.len() {
        if marks[start] != Mark::New {
            continue;
        }
        marks[start] = Mark::Open(0);
        let mut path = vec![(start, waited_for(start))];
        while let Some((last, rest)) = path.last_mut() {
            match rest.next().map(|next| (next, marks[next])) {
                Some((_, Mark::Done)) => {}
                Some((next, Mark::New)) => {
                    marks[next] = Mark::Open(path.len());
                    path.push((next, waited_for(next)));
                }
                Some((_, Mark::Open(place))) => {
                    let members = path.drain(place..).map(|(index, _)| index);
                    found.push(
                        members.inspect(|&it| marks[it] = Mark::Done).map(|it| all[it].clone()).collect(),
                    );
                }
                None => {
                    marks[*last] = Mark::Done;
                    path.pop();
                }
            }
        }
    }
    for cycle in &mut found {
        let lowest = (0..cycle.len()).min_by_key(|&place| cycle[place].party).unwrap_or(0);
        cycle.rotate_left(lowest);
    }
    found.sort_by_key(|cycle| cycle[0].party);
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Wait;

    /// Each thread holds the lock with its own number, and waits for these.
    fn cycles_among(needs: &[&[u64]]) -> Vec<Vec<Party>> {
        let blocked = |(tid, needs): (u32, &&[u64])| Blocked {
            party: Party::Thread(tid),
            wait: Wait::new("mutex".into(), None),
            frame: None,
            needs: needs.iter().copied().map(Resource::Lock).collect(),
            keeps: vec![Resource::Lock(tid.into())],
        };
        let all: Vec<Blocked> = (0..).zip(needs).map(blocked).collect();
        cycles(&all).iter().map(|cycle| cycle.iter().map(|it| it.party).collect()).collect()
    }

    #[test]
    fn only_those_on_a_cycle_are_in_it() {
        let found = cycles_among(&[&[3], &[9, 2], &[3], &[1], &[4], &[0, 6], &[5], &[9]]);
        let expected = [&[1, 2, 3][..], &[4], &[5, 6]]
            .map(|tids| Vec::from_iter(tids.iter().copied().map(Party::Thread)));
        assert_eq!(found, expected);
    }

    #[test]
    fn tasks_of_two_runtimes_with_the_same_ids_are_no_cycle() {
        let joins = |id: u64, [own, awaited]: [u64; 2]| Blocked {
            party: Party::Continuation { runtime: "tokio", id },
            wait: Wait::new("task".into(), Some(3 - id)),
            frame: None,
            needs: vec![Resource::EndOfTask(awaited)],
            keeps: vec![Resource::EndOfTask(own)],
        };
        assert!(cycles(&[joins(1, [0xa1, 0xa2]), joins(2, [0xb2, 0xb1])]).is_empty());
        assert_eq!(cycles(&[joins(1, [0xa1, 0xa2]), joins(2, [0xa2, 0xa1])]).len(), 1);
    }

    #[test]
    fn two_ways_to_one_wait_are_no_cycle_and_nor_is_a_long_queue() {
        assert!(cycles_among(&[&[1, 2], &[3], &[3], &[9]]).is_empty());
        let queue: Vec<[u64; 1]> = (1..200_000).map(|next| [next]).collect();
        assert!(cycles_among(&Vec::from_iter(queue.iter().map(|it| &it[..]))).is_empty());
    }
}
