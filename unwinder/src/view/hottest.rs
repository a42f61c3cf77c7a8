//! The functions and lines in which a profile has the most samples.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::label::location_label;
use super::profile::{Kind, Node, Profile};
use crate::model::Owner;

/// A function or a line, with its counts.
#[derive(Clone, Debug)]
pub struct Hot {
    /// The function's name.
    pub name: Arc<str>,
    /// For a line, its file and number.
    pub line: Option<String>,
    /// The samples that end here.
    pub own: u64,
    /// The samples that pass through here, each counted once.
    pub total: u64,
}

/// The functions, by their own samples. Inlined code of the standard library counts as its caller's own.
pub fn hottest_functions(profile: &Profile) -> Vec<Hot> {
    hottest(profile, |node| Some((&node.name, None)))
}

/// Likewise the lines, of those frames that have one.
pub fn hottest_lines(profile: &Profile) -> Vec<Hot> {
    hottest(profile, |node| {
        let frame = node.frame.as_ref().filter(|frame| frame.line.is_some() && frame.file.is_some())?;
        Some((&node.name, Some(location_label(frame))))
    })
}

/// A [`Hot`]'s name and line.
type Key<'a> = (&'a Arc<str>, Option<String>);

fn hottest(profile: &Profile, key: fn(&Node) -> Option<Key<'_>>) -> Vec<Hot> {
    let (mut all, mut by_key) = (Vec::<Hot>::new(), HashMap::default());
    let place = |node| {
        let place = by_key.entry(key(node)?).or_insert_with_key(|(name, line)| {
            all.push(Hot { name: Arc::clone(name), line: line.clone(), own: 0, total: 0 });
            all.len() - 1
        });
        Some(*place)
    };
    let places: Vec<Option<usize>> = profile.nodes.iter().map(place).collect();
    let is_function = |&&node: &&usize| match &profile.nodes[node] {
        Node { kind: Kind::Code(Owner::System), frame, .. } => {
            frame.as_ref().is_none_or(|frame| !frame.inlined)
        }
        Node { kind, .. } => matches!(kind, Kind::Code(_) | Kind::Kernel),
    };
    for sample in &profile.samples {
        let mut steps = sample.path.shown.iter().filter(is_function).map(|&node| places[node]);
        for place in HashSet::from_iter(steps.clone().flatten()) {
            all[place].total = all[place].total.saturating_add(sample.count);
        }
        if let Some(innermost) = steps.next_back().flatten() {
            all[innermost].own = all[innermost].own.saturating_add(sample.count);
        }
    }
    all.retain(|hot| hot.total > 0);
    all.sort_by_cached_key(|hot| (Reverse((hot.own, hot.total)), hot.name.clone(), hot.line.clone()));
    all
}
