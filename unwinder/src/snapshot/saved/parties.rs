//! The holders, deadlocks and other findings of a saved dump.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{format, instance, waits, word};
use crate::model::Wait;
use crate::model::finding::{Finding, Problem};
use crate::model::graph::{Address, Blocked, Evidence, Hold, Holder, Needs, Party, Resource};
use crate::runtimes::owner::top_frame;
use crate::snapshot::{Place, Snapshot};
use crate::symbols::{Frame, Stack};

/// Collects the holders that the waits of one process name.
pub(super) struct Parties {
    pid: u32,
    holders: HashMap<(Address, Party), format::Party>,
}

impl Parties {
    pub fn new(pid: u32) -> Self {
        Self { pid, holders: HashMap::default() }
    }

    /// Makes a wait of this process, and notes its holders.
    pub fn own_wait(&mut self, saved: &format::Wait) -> Wait {
        self.wait(saved, self.pid)
    }

    fn wait(&mut self, saved: &format::Wait, process: u32) -> Wait {
        let wait = waits::wait(saved);
        for (lock, holder) in
            wait.address().filter(|_| process == self.pid).into_iter().cycle().zip(&saved.held_by)
        {
            self.holders.insert(((process, lock), self.party(holder)), holder.clone());
        }
        wait
    }

    fn party(&self, saved: &format::Party) -> Party {
        let process = saved.pid.unwrap_or(self.pid);
        match (saved.tid, saved.id) {
            (Some(tid), _) => Party::Thread { process, tid },
            (_, Some(id)) => {
                Party::Task { instance: instance(process, saved.runtime.as_deref().unwrap_or_default()), id }
            }
            _ => Party::Process(process),
        }
    }

    /// Gives `snapshot` its holders and its findings.
    pub fn explain(
        mut self,
        snapshot: &mut Snapshot,
        deadlocks: &[format::Deadlock],
        findings: &[format::Finding],
    ) {
        let links = || deadlocks.iter().flat_map(|deadlock| &deadlock.waits);
        links().for_each(|link| _ = self.wait(&link.wait, self.party(&link.waiter).process()));
        let in_findings =
            findings.iter().flat_map(|finding| &finding.parties).chain(links().map(|link| &link.waiter));
        let wanted: HashSet<Party> =
            in_findings.chain(self.holders.values()).map(|party| self.party(party)).collect();
        let stacks = Stacks::of(snapshot, &wanted);

        let holder = |(&(lock, party), saved): (&(Address, Party), &format::Party)| Holder {
            lock,
            party,
            frame: stacks.frame(party, saved),
            wait: stacks.0.get(&party).and_then(|&(_, wait)| wait.cloned()),
            hold: saved
                .unlocks_at
                .as_ref()
                .map_or(Hold::Plain, |site| Hold::Until { unlock: Some(waits::site(site)), is_sure: true }),
        };
        let mut holders = Vec::from_iter(self.holders.iter().map(holder));
        holders.sort_by_key(|holder| (holder.lock, holder.party));
        let cycles = deadlocks
            .iter()
            .filter(|it| !it.waits.is_empty())
            .map(|it| (Problem::Deadlock(self.cycle(&it.waits, &stacks)), true));
        let others = findings.iter().filter(|finding| !finding.is_sure_deadlock()).map(|finding| {
            let parties = finding
                .parties
                .iter()
                .map(|saved| (self.party(saved), stacks.frame(self.party(saved), saved)));
            (
                Problem::Saved {
                    kind: word(&finding.kind),
                    text: finding.text.clone(),
                    parties: parties.collect(),
                },
                finding.sure,
            )
        });
        let findings = cycles
            .chain(others)
            .map(|(problem, is_sure)| Finding { problem, is_sure, rests_on_sleep: false })
            .collect();
        (snapshot.graph.holders, snapshot.findings) = (holders, findings);
        snapshot.places = snapshot.find_places();
    }

    fn cycle(&self, links: &[format::Link], stacks: &Stacks<'_>) -> Vec<Blocked> {
        // A party that blocks another at a lock, and does not hold that lock, is ahead in its queue.
        let turn = |link: &format::Link| {
            let is_holder =
                link.wait.held_by.iter().any(|holder| self.party(holder) == self.party(&link.holder));
            let wait = waits::wait(&link.wait);
            Vec::from_iter(
                wait.address()
                    .filter(|_| wait.typed_kind.is_lock() && !is_holder)
                    .map(|lock| Resource::Turn((self.pid, lock))),
            )
        };
        let blocked = |(link, before): (&format::Link, &format::Link)| Blocked {
            party: self.party(&link.waiter),
            wait: waits::wait(&link.wait),
            frame: stacks.frame(self.party(&link.waiter), &link.waiter).map(Arc::new),
            needs: Needs::AllOf(turn(link)),
            keeps: turn(before),
            evidence: Evidence::SchedulerRecord,
        };
        links.iter().zip(links.iter().cycle().skip(links.len() - 1)).map(blocked).collect()
    }
}

/// The stack and the wait of some parties of a tree.
struct Stacks<'a>(HashMap<Party, (&'a Stack, Option<&'a Wait>)>);

impl<'a> Stacks<'a> {
    fn of(root: &'a Snapshot, wanted: &HashSet<Party>) -> Self {
        let mut all = HashMap::default();
        for snapshot in root.tree().into_iter().filter(|_| !wanted.is_empty()) {
            all.extend(
                snapshot
                    .threads
                    .iter()
                    .map(|it| (Party::Thread { process: snapshot.pid, tid: it.tid }, (&it.stack, None))),
            );
            for (party, place) in snapshot.tasks().filter(|(party, _)| wanted.contains(party)) {
                let Place::Member { group, member } = place else { continue };
                let group = &snapshot.groups[group];
                let own = group.member(member).last().filter(|_| !group.is_summary);
                all.insert(party, (&group.stack, own.and_then(|fiber| fiber.wait.as_deref())));
            }
        }
        Self(all)
    }

    /// The frame that `saved` names: that of the party's own stack, which has an address to be named by, if it is there.
    fn frame(&self, party: Party, saved: &format::Party) -> Option<Frame> {
        let [function, file] = [&saved.function, &saved.file].map(|text| text.clone().map(|it| it.0));
        let stack = self.0.get(&party).map(|&(stack, _)| stack);
        if function.is_none() && file.is_none() {
            return stack.and_then(top_frame).cloned();
        }
        let is_it =
            |frame: &&Frame| (&frame.function, &frame.file, frame.line) == (&function, &file, saved.line);
        let own = stack.and_then(|stack| stack.frames.iter().find(is_it).cloned());
        own.or(Some(Frame { function, file, line: saved.line, ..Frame::default() }))
    }
}
