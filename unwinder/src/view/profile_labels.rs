//! What the samples of a profile belong to.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::label::function_label;
use crate::model::{self, Fiber, Sort};
use crate::runtimes::owner::entry_frame;
use crate::runtimes::task_names::created_at;
use crate::symbols::Stack;

/// The most names of a program's own labels that are kept, and the most values of each. A server makes a series of each value.
const MAX_NAMES: usize = 16;
const MAX_VALUES: usize = 100;
const OTHER_VALUES: &str = "[other]";

/// The cgroup, process, thread, task and fiber that a sample belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Labels {
    /// The cgroup's path.
    pub cgroup: Option<Arc<str>>,
    /// The process's id and name.
    pub process: Option<(u32, Arc<str>)>,
    /// The thread's id and name.
    pub thread: Option<(u32, Arc<str>)>,
    /// The name of the innermost named fiber.
    pub fiber: Option<Arc<str>>,
    /// The kind of task.
    pub task: Option<Arc<str>>,
    /// The names and values that the program has set, as with Go's `pprof.Do`.
    pub own: Vec<(Arc<str>, Arc<str>)>,
}

/// The values that each of the program's labels has had.
#[derive(Clone, Debug, Default)]
pub(super) struct LabelBound(HashMap<Arc<str>, HashSet<Arc<str>>>);

impl LabelBound {
    /// `labels` without the names that are too many, and with one value in place of all values that are.
    pub fn apply(&mut self, labels: Option<&model::Labels>) -> Vec<(Arc<str>, Arc<str>)> {
        let bounded = |(name, value): &(Arc<str>, Arc<str>)| {
            if self.0.len() >= MAX_NAMES && !self.0.contains_key(name) {
                return None;
            }
            let values = self.0.entry(name.clone()).or_default();
            if values.len() < MAX_VALUES {
                values.insert(value.clone());
            }
            Some((name.clone(), values.get(value).cloned().unwrap_or_else(|| OTHER_VALUES.into())))
        };
        labels.into_iter().flat_map(|all| all.iter()).filter_map(bounded).collect()
    }
}

/// The kind of task of a snapshot's outermost fiber, whose frames are in `stack`.
pub(super) fn task_of(fiber: &Fiber, stack: &Stack) -> Option<Arc<str>> {
    let entry = || entry_frame(stack).map(|frame| Arc::from(function_label(frame)));
    let site = || fiber.created_at.as_ref().map(|site| created_at(&site.file, site.line));
    if fiber.sort == Sort::Task { entry() } else { fiber.name.clone().or_else(site).or_else(entry) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_keeps_its_first_values_and_the_rest_become_one() {
        let mut bound = LabelBound::default();
        let mut value = |name: &str, value: usize| {
            let labels = Arc::new(vec![(name.into(), value.to_string().into())]);
            bound.apply(Some(&labels)).pop().map(|(_, value)| value.to_string())
        };
        let values = Vec::from_iter((0..=100).chain([7]).filter_map(|number| value("id", number)));
        assert_eq!(values[99..], ["99", "[other]", "7"]);
        assert_eq!((0..20).filter_map(|number| value(&format!("name {number}"), 0)).count(), 15);
    }
}
