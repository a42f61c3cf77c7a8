//! Derives findings, such as deadlocks, from the data in `model`. Nothing here reads a target.

mod deadlock;
#[cfg(test)]
mod tests;

pub(crate) use self::deadlock::deadlocks;
use crate::model::Finding;
use crate::model::graph::{Certainty, WaitGraph};

/// What is certainly wrong with a program that has this wait-for graph.
pub(crate) fn findings(graph: &WaitGraph) -> Vec<Finding> {
    deadlocks(graph, Certainty::Sure).into_iter().map(Finding::Deadlock).collect()
}
