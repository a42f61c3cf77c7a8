//! Fixtures that print how many continuations wait in each of their functions.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};

use crate::{Running, functions};

const PASSING: &str = "wait_briefly";
const UNSTARTED: &str = "unstarted";

/// By function, with `leaked:` before those that have leaked.
pub struct Truth(BTreeMap<String, u64>);

impl Truth {
    /// Starts a fixture, and reads its `ready name=count ...`.
    #[track_caller]
    pub fn of(command: &mut Command) -> (Running, Self) {
        let running = Running::start(command);
        let parse = |pair: &str| {
            pair.split_once('=').and_then(|(name, count)| Some((name.into(), count.parse().ok()?)))
        };
        let truth = Self(running.line().split(' ').filter_map(parse).collect());
        assert!(!truth.0.is_empty());
        (running, truth)
    }

    /// Like [`of`](Self::of), and waits until every thread has blocked.
    #[track_caller]
    pub fn asleep(command: &mut Command) -> (Running, Self) {
        let (running, truth) = Self::of(command);
        running.wait_for_state("S");
        (running, truth)
    }

    /// Checks that a dump has exactly these, all whole, and at most `passing` more that wait briefly or elsewhere.
    #[track_caller]
    pub fn assert_is(&self, dump: &Value, passing: u64) {
        let mut found: BTreeMap<String, u64> = BTreeMap::new();
        for entry in continuations(dump) {
            assert_eq!(entry["complete"], true, "{entry}");
            let is_site = |name: &&str| {
                *name == PASSING || self.0.keys().any(|key| key.trim_start_matches("leaked:") == *name)
            };
            let named = functions(entry).into_iter().filter(|function| !function.contains("{{"));
            let mut words =
                named.flat_map(|function| function.split(|c: char| c != '_' && !c.is_alphanumeric()));
            let name =
                words.find(is_site).unwrap_or(if entry["started"] == false { UNSTARTED } else { PASSING });
            let prefix = if entry["leaked"] == true { "leaked:" } else { "" };
            *found.entry(format!("{prefix}{name}")).or_default() +=
                entry["count"].as_u64().expect("it is a count");
        }
        let mut surplus = found.remove(PASSING).unwrap_or(0);
        if let Some(unstarted) = found.remove(UNSTARTED) {
            let expected = self.0.get(UNSTARTED).map_or(0, |&expected| expected.min(unstarted));
            surplus += unstarted - expected;
            found.extend((expected > 0).then(|| (UNSTARTED.into(), expected)));
        }
        assert!(surplus <= passing, "{dump}");
        assert_eq!(found, self.0, "{}", dump["threads"]);
        assert!(passing > 0 || dump["warnings"] == json!([]), "{}", dump["warnings"]);
    }

    /// The sum of its counts.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Its counts, the largest first.
    pub fn counts(&self) -> Vec<u64> {
        let mut counts: Vec<u64> = self.0.values().copied().collect();
        counts.sort_unstable_by(|a, b| b.cmp(a));
        counts
    }

    /// For a program with no names, whose counts all differ.
    #[track_caller]
    pub fn assert_has_counts(&self, dump: &Value) {
        self.assert_has_counts_and(dump, 0);
    }

    /// The same, with at most `passing` more in smaller groups.
    #[track_caller]
    pub fn assert_has_counts_and(&self, dump: &Value, passing: u64) {
        let (expected, mut counts) = (self.counts(), counts(dump));
        let surplus: u64 = counts.drain(expected.len().min(counts.len())..).sum();
        assert_eq!(counts, expected, "{}", dump["warnings"]);
        assert!(surplus <= passing, "{dump}");
        assert!(continuations(dump).iter().all(|entry| entry["complete"] == true), "{dump}");
    }
}

/// The entries of a dump.
pub fn continuations(dump: &Value) -> &[Value] {
    dump["continuations"].as_array().expect("a dump has them")
}

/// Their counts.
pub fn counts(dump: &Value) -> Vec<u64> {
    continuations(dump).iter().map(|entry| entry["count"].as_u64().expect("it is a count")).collect()
}

/// How many dumps to take of a program whose fibers come and go: 20, or `DUMPS`.
pub fn dumps_in_churn() -> usize {
    std::env::var("DUMPS").map_or(20, |count| count.parse().expect("DUMPS is a number"))
}
