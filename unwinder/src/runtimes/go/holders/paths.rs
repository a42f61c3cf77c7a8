//! The paths of a goroutine's future as a graph, from which it follows whether an unlock is sure to come.

use foldhash::HashMap;

/// A lock, or a share of one. The address is zero if it is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Lock {
    pub address: u64,
    pub is_shared: bool,
}

/// A point of the code, with all that tells paths through it apart. Paths that agree in this are merged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Point {
    /// This and the next field have addresses in the file.
    pub pc: u64,
    /// The return addresses of the calls that the search has entered.
    pub calls: Vec<u64>,
    pub sp: u64,
    /// The locks that the path has taken, and those that it has released without taking them. Both are sorted.
    pub taken: Vec<Lock>,
    pub released: Vec<Lock>,
    /// The rsp of each pending `defer`'s function and the `defer`'s closure, the oldest first.
    pub defers: Vec<(u64, Option<u64>)>,
}

#[derive(Default)]
struct Node {
    released: Vec<Lock>,
    predecessors: Vec<usize>,
    /// A path ends here, or has not been followed from here. A node with neither that nor a successor is a dead end.
    is_end: bool,
}

#[derive(Default)]
pub(super) struct Paths {
    places: HashMap<Point, usize>,
    nodes: Vec<Node>,
}

impl Paths {
    /// The number of `point`, which a path reaches from the point with the number `from`.
    pub fn reach(&mut self, from: Option<usize>, point: &Point) -> usize {
        let place = self.places.get(point).copied().unwrap_or_else(|| {
            self.nodes.push(Node { released: point.released.clone(), ..Node::default() });
            self.places.insert(point.clone(), self.nodes.len() - 1);
            self.nodes.len() - 1
        });
        let predecessors = &mut self.nodes[place].predecessors;
        predecessors.extend(from.filter(|from| !predecessors.contains(from)));
        place
    }

    pub fn end_at(&mut self, place: usize) {
        self.nodes[place].is_end = true;
    }

    /// Whether `lock` can still be released from every point before that, except those that lead only to dead ends.
    pub fn always_release(&self, lock: Lock) -> bool {
        let mut may_release = Vec::from_iter(self.nodes.iter().map(|node| node.released.contains(&lock)));
        let mut pending = Vec::from_iter((0..self.nodes.len()).filter(|&place| may_release[place]));
        while let Some(place) = pending.pop() {
            let new = self.nodes[place]
                .predecessors
                .iter()
                .filter(|&&it| !std::mem::replace(&mut may_release[it], true));
            pending.extend(new);
        }
        // Dead ends are peeled off, and then the nodes that had no other successors. Ends and loops remain.
        let mut successors = Vec::from_iter(self.nodes.iter().map(|node| usize::from(node.is_end)));
        self.nodes.iter().flat_map(|node| &node.predecessors).for_each(|&place| successors[place] += 1);
        pending.extend((0..self.nodes.len()).filter(|&place| successors[place] == 0));
        while let Some(place) = pending.pop() {
            for &before in &self.nodes[place].predecessors {
                successors[before] -= 1;
                if successors[before] == 0 {
                    pending.push(before);
                }
            }
        }
        may_release
            .into_iter()
            .zip(successors)
            .all(|(may_release, successors)| may_release || successors == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Points from 10 up have released the lock, and a path ends at 9.
    fn always_release(edges: &[(u64, u64)]) -> bool {
        let (mut paths, lock) = (Paths::default(), Lock { address: 8, is_shared: false });
        let point =
            |pc: u64| Point { pc, released: Vec::from_iter((pc >= 10).then_some(lock)), ..Point::default() };
        for &(from, to) in edges {
            let from = paths.reach(None, &point(from));
            let place = paths.reach(Some(from), &point(to));
            if to == 9 {
                paths.end_at(place);
            }
        }
        paths.always_release(lock)
    }

    #[test]
    fn an_unlock_is_sure_despite_loops_and_panics_but_not_if_a_path_avoids_it() {
        assert!(always_release(&[(0, 1), (1, 0), (1, 10), (0, 2), (2, 3)]));
        assert!(!always_release(&[(0, 10), (0, 9)]));
        assert!(!always_release(&[(0, 10), (0, 1), (1, 2), (2, 1)]));
    }
}
