//! Findings as sentences, and what could not be checked.

use std::collections::BTreeSet;

use super::calls::{ThreadCall, halt_label};
use super::holders::{Link, awaited_label, departure_label, holders, holders_in, links};
use super::label::{count_of, duration_label, location_label, printable, short_function_label};
use super::peers;
use super::wait::wait_label;
use super::who::{Who, children_label, process_label};
use crate::model::finding::{self, Chain, Problem, Root, Step};
use crate::model::graph::{Gap, Party};
use crate::model::survey::{Debt, Halt, Object};
use crate::model::{Sort, WaitKind};
use crate::runtimes::owner::idle_label;
use crate::snapshot::{Group, Saved, Snapshot, Thread};

const LEAKS_UNCHECKED: &str = "whether goroutines have leaked (see --leaks)";
const NOT_SURE: &str = "this is not sure";

/// Each kind of finding, for scripts, and its title.
pub const FINDING_KINDS: [(&str, &str); 8] = [
    ("deadlock", "deadlock"),
    ("stopped", "stopped"),
    ("exited_holder", "abandoned lock"),
    ("blocked_executor", "blocked executor"),
    ("full_pool", "full blocking pool"),
    ("contention", "contention"),
    ("peer", "silent peer"),
    ("leak", "leak"),
];

/// Something that is wrong with a program. The texts are safe to print.
#[derive(Clone, Debug)]
pub struct Finding<'a> {
    /// The kind, for scripts.
    pub kind: &'static str,
    /// Whether the finding is sure.
    pub is_sure: bool,
    /// A word or two for a heading. It starts with "deadlock" only for a sure deadlock.
    pub title: String,
    /// What is wrong, in one sentence. A deadlock has one for each wait.
    pub sentences: Vec<String>,
    /// Whom the finding is about.
    pub parties: Vec<Who<'a>>,
}

/// What is wrong with the snapshot's process, or with its tree, the most serious first.
pub fn findings(snapshot: &Snapshot) -> Vec<Finding<'_>> {
    let mut findings = Vec::from_iter(snapshot.findings.iter().map(|finding| describe(snapshot, finding)));
    // A saved dump says only in its text what the descriptors of a cycle lead to.
    let texts = snapshot.saved.iter().flat_map(|saved| &saved.deadlocks);
    for ((shown, finding), text) in findings.iter_mut().zip(&snapshot.findings).zip(texts) {
        if matches!(&finding.problem, Problem::Deadlock(cycle) if !cycle.iter().all(|it| it.wait.typed_kind.is_lock()))
        {
            shown.sentences = saved_sentences(snapshot, shown.kind, text);
        }
    }
    findings
}

fn describe<'a>(snapshot: &'a Snapshot, finding: &'a finding::Finding) -> Finding<'a> {
    const ONE_MOMENT: &str = "it may last only a moment";
    let (mut parties, is_sure) = (Vec::<Who<'a>>::new(), finding.is_sure);
    let (kind, mut sentences, doubt) = match &finding.problem {
        Problem::Deadlock(cycle) => {
            let links = links(snapshot, cycle);
            parties.extend(links.iter().map(|link| link.waiter));
            let doubt = "a timeout, a signal or someone else may end one of these waits";
            ("deadlock", links.iter().map(Link::sentence).collect(), doubt)
        }
        Problem::Halted { process, chain } => {
            ("stopped", vec![halted(snapshot, *process, chain.as_ref())], ONE_MOMENT)
        }
        Problem::ExitedHolder(crowd) => {
            let sentence = sentence(snapshot, &crowd.waiters, &crowd.chain);
            ("exited_holder", vec![sentence], "the holder may be in another container")
        }
        Problem::Contention(crowd) => {
            ("contention", vec![sentence(snapshot, &crowd.waiters, &crowd.chain)], ONE_MOMENT)
        }
        Problem::Leak(tasks) => ("leak", vec![leak(snapshot, tasks)], ONE_MOMENT),
        Problem::BlockedExecutor { runtime, ready, threads } => {
            let (tasks, threads) = (count_of(*ready as u64, "task"), blocked_threads(snapshot, threads));
            let sentence = format!(
                "{tasks} of {runtime} could run, but every thread of the executor is blocked: {threads}"
            );
            ("blocked_executor", vec![sentence], ONE_MOMENT)
        }
        Problem::FullPool { runtime, queued, threads } => {
            let (size, threads) = (threads.len(), blocked_threads(snapshot, threads));
            let sentence = format!(
                "{queued} jobs wait for the blocking pool of {runtime}, which is full with {size} blocked: {threads}"
            );
            ("full_pool", vec![sentence], "the length of the queue is a guess")
        }
        Problem::Peer { address, waiters, connections, silence, debt, serves_others } => {
            let doubt = if *serves_others && *debt > Debt::Answer {
                "it serves other connections, and may only be overloaded"
            } else {
                "a long poll looks the same"
            };
            let (crowd, silence) = (peer_crowd(snapshot, waiters, *connections), duration_label(*silence));
            let sentence =
                format!("{crowd} for {address}, which {}, silent for up to {silence}", undone(*debt));
            ("peer", vec![sentence], doubt)
        }
        Problem::Saved { kind, text, parties: saved } => {
            parties.extend(saved.iter().map(|(party, frame)| Who::at(snapshot, *party, frame.as_ref())));
            (*kind, saved_sentences(snapshot, kind, text), "")
        }
    };
    if parties.is_empty() {
        parties.extend(finding.parties().into_iter().map(|party| Who::at(snapshot, party, None)));
    }
    if !is_sure && !doubt.is_empty() {
        sentences.push(format!("{NOT_SURE}, as {doubt}"));
    }
    let title = FINDING_KINDS.iter().find(|known| known.0 == kind).map_or("finding", |known| known.1);
    let title = if kind == "deadlock" && !is_sure { "cycle of waits" } else { title };
    Finding { kind, is_sure, title: format!("{title}{}", if is_sure { "" } else { "?" }), sentences, parties }
}

/// The sentences of a saved finding, with the names that its frames have got since.
fn saved_sentences(snapshot: &Snapshot, kind: &str, text: &str) -> Vec<String> {
    let mut text = printable(text).into_owned();
    for [old, new] in snapshot.saved.iter().flat_map(|saved| &saved.renamed) {
        let (old_place, new_place) = (location_label(old), location_label(new));
        let (old, new) =
            (format!(" in {}", short_function_label(old)), format!(" in {}", short_function_label(new)));
        text = text.replace(&format!("{old} at {old_place},"), &format!("{new} at {new_place},"));
        // An address must not be taken for the start of a longer one.
        let mut parts = text.split(&old);
        let first = parts.next().unwrap_or_default().to_owned();
        text = parts.fold(first, |all, part| {
            all + if part.starts_with(char::is_alphanumeric) { &old } else { &new } + part
        });
    }
    let end = if kind == "deadlock" { "; " } else { &format!("; {NOT_SURE}") };
    let with_start =
        |(index, part): (usize, &str)| format!("{}{part}", if index > 0 { &end[2..] } else { "" });
    text.split(end).enumerate().map(with_start).collect()
}

/// "3 tasks, in app::serve, can never be woken".
fn leak(snapshot: &Snapshot, tasks: &[Party]) -> String {
    let first = tasks.first().filter(|_| tasks.len() > 1).map(|&task| Who::at(snapshot, task, None));
    let place = first.filter(|who| who.frame.is_some()).map(|who| who.function() + ",").unwrap_or_default();
    let is_go =
        tasks.first().is_some_and(|&task| Who::at(snapshot, task, None).noun == Sort::Goroutine.noun());
    let reason = if is_go { "nothing that can run is able to end the wait" } else { "no waker is left" };
    format!("{}{place} can never be woken, as {reason}", subject(snapshot, tasks))
}

/// "200 goroutines wait", or "2 threads wait on 50 connections".
fn peer_crowd(snapshot: &Snapshot, waiters: &[Party], connections: usize) -> String {
    let crowd =
        format!("{} {}", subject(snapshot, waiters), if waiters.len() == 1 { "waits" } else { "wait" });
    if connections == waiters.len() {
        crowd
    } else {
        format!("{crowd} on {}", count_of(connections as u64, "connection"))
    }
}

fn undone(debt: Debt) -> &'static str {
    match debt {
        Debt::Handshake => "has not completed the connections",
        Debt::Reading => "is not reading from the connections",
        Debt::Answer | Debt::Nothing => "has not answered",
    }
}

fn halted(snapshot: &Snapshot, process: u32, chain: Option<&Chain>) -> String {
    let (survey, halt) = (&*snapshot.survey, snapshot.survey.halt(process).unwrap_or(Halt::Signal));
    let fact = match chain {
        Some(chain) => sentence(snapshot, &[chain.steps[0].party], chain),
        None => format!("{} {}", process_label(survey, process), halt_label(survey, halt)),
    };
    if halt == Halt::Signal {
        format!("{fact}; `kill -CONT {process}`, or `fg` in its shell, resumes it")
    } else {
        fact
    }
}

fn blocked_threads(snapshot: &Snapshot, chains: &[Chain]) -> String {
    const SHOWN: usize = 2;
    let shown = chains.iter().take(SHOWN).map(|chain| sentence(snapshot, &[chain.steps[0].party], chain));
    let more = (chains.len() > SHOWN).then(|| format!("and {} more", chains.len() - SHOWN));
    Vec::from_iter(shown.chain(more)).join("; ")
}

/// "49 goroutines", or for one party "thread 4021 (writer), in flush,".
fn subject(snapshot: &Snapshot, parties: &[Party]) -> String {
    let [Some(first), Some(last)] =
        [parties.first(), parties.last()].map(|it| it.map(|&it| Who::at(snapshot, it, None)))
    else {
        return String::new();
    };
    let mut processes = parties.iter().map(|party| party.process()).collect::<BTreeSet<u32>>().into_iter();
    let place = match (processes.len(), processes.next()) {
        (1, Some(process)) if process != snapshot.pid => {
            format!(" of {}", process_label(&snapshot.survey, process))
        }
        (1, _) => String::new(),
        (count, _) => format!(" of {count} processes"),
    };
    match parties.len() {
        1 if first.frame.is_some() => format!("{}{},", first.label(), first.function()),
        1 => first.label(),
        count if first.party.is_thread() == last.party.is_thread() => {
            count_of(count as u64, first.noun) + &place
        }
        count => format!("{count} threads and tasks{place}"),
    }
}

/// "49 tasks wait for a mutex held by task 88, in load, which waits on socket 7 to 127.0.0.1:9001, silent for 42.0 s".
fn sentence(snapshot: &Snapshot, waiters: &[Party], chain: &Chain) -> String {
    let mut clauses: Vec<String> = Vec::new();
    for (step, next) in chain.steps.iter().zip(&chain.steps[1..]) {
        let verb = if clauses.is_empty() && waiters.len() > 1 { "wait" } else { "waits" };
        let who =
            as_holder(snapshot, step, next.party).unwrap_or_else(|| Who::at(snapshot, next.party, None));
        let owner =
            step.wait.as_ref().and_then(|wait| snapshot.survey.mutex_owner(step.party.process(), wait));
        if let Some(owner) = owner.filter(|owner| owner.process.is_none()) {
            clauses.push(format!("{verb} for a mutex held by thread {}", owner.tid));
            clauses.push(departure_label(owner).into());
            break;
        }
        let has_one_thread =
            |pid: u32| snapshot.survey.processes.get(&pid).is_some_and(|view| view.threads.len() == 1);
        match (step.party, &step.wait, next.party) {
            (Party::Process(pid), ..) if has_one_thread(pid) => {}
            (Party::Process(_), _, Party::Thread { tid, .. }) => {
                clauses.push(format!("has a thread {tid}{}", who.function()))
            }
            (waiter, Some(wait), _) => {
                clauses.push(format!("{verb} for {}", awaited_label(snapshot, (waiter, wait), &who)))
            }
            (_, None, _) => clauses.push(format!("runs on {}{}", who.label(), who.function())),
        }
    }
    clauses.extend(root_clause(snapshot, chain));
    format!("{} {}", subject(snapshot, waiters), clauses.join(", which "))
}

/// `party`, if it holds the lock that `step` waits for.
fn as_holder<'a>(snapshot: &'a Snapshot, step: &Step, party: Party) -> Option<Who<'a>> {
    let mut holders = holders_in(snapshot, step.party.process(), step.wait.as_ref()?);
    Some(holders.find(|(who, _)| who.party == party)?.0)
}

/// What the last party of a chain is doing, to follow "which".
fn root_clause(snapshot: &Snapshot, chain: &Chain) -> Option<String> {
    let (survey, Step { party, wait }) = (&*snapshot.survey, chain.steps.last()?);
    let call = match (chain.root, *party) {
        (Root::Deadlocked, _) => return Some("is deadlocked".into()),
        (Root::Cycle, _) => return Some("closes a cycle".into()),
        (Root::Halted, _) => return Some(halt_label(survey, survey.halt(party.process())?)),
        (Root::Exited, _) => return None,
        (_, Party::Thread { process, tid }) => {
            survey.thread(process, tid).map(|view| (view, ThreadCall::of(survey, process, tid)))
        }
        _ => None,
    };
    let peers = wait.as_ref().map(|wait| peers::lines(survey, [(party.process(), wait)])).unwrap_or_default();
    match (call, wait) {
        (Some((view, _)), _) if view.has_woken || view.call.is_none() && !view.is_uninterruptible => {
            Some("is running".into())
        }
        (Some((view, call)), _) if view.object.descriptor().is_some() || wait.is_none() => {
            Some(format!("is {}", call.label()))
        }
        (_, Some(_)) if !peers.is_empty() => Some(format!("waits on {}", peers.join("; "))),
        (_, Some(wait)) if wait.typed_kind.is_ready() => Some("is ready to run".into()),
        (_, wait) => wait.as_ref().map(|wait| format!("waits on {}", printable(&wait_label(wait)))),
    }
}

/// What could not be checked for findings, in the process or in its tree. Each is a noun phrase. Safe to print.
pub fn unchecked(snapshot: &Snapshot) -> Vec<String> {
    if let Some(saved) = &snapshot.saved {
        return saved.unchecked.iter().map(|gap| printable(gap).into()).collect();
    }
    let mut gaps: BTreeSet<String> = BTreeSet::new();
    for snapshot in snapshot.tree() {
        if snapshot.threads.iter().any(|thread| sleeps_on_unknown_lock(snapshot, thread)) {
            gaps.insert("threads' locks that record no owner".into());
        }
        gaps.extend(snapshot.graph.gaps.iter().filter_map(|&gap| gap_label(snapshot, gap)).map(String::from));
        gaps.extend(snapshot.groups.iter().filter_map(|group| gap_of_group(snapshot, group)));
    }
    gaps.into_iter().chain(snapshot.survey.gaps.iter().map(|gap| printable(gap).into())).collect()
}

fn gap_label(snapshot: &Snapshot, gap: Gap) -> Option<&'static str> {
    let waits_for_lock = |thread: &Thread| thread.wait.as_ref().is_some_and(|it| it.typed_kind.is_lock());
    match gap {
        // Each group that could have leaked says so.
        Gap::Leaks => None,
        Gap::SomeHolders => Some("whether some of the many goroutines that look alike hold locks"),
        Gap::EmulatedHolders => Some("holders and deadlocks among tasks with no types (see --nonblocking)"),
        Gap::GuardsInTasks => snapshot
            .threads
            .iter()
            .any(waits_for_lock)
            .then_some("whether tasks hold threads' locks (dump a core to see)"),
        Gap::UnsureCycles => {
            Some("a possible cycle of waits, seen while the process ran (dump a core to see)")
        }
    }
}

fn sleeps_on_unknown_lock(snapshot: &Snapshot, thread: &Thread) -> bool {
    let view = snapshot.survey.thread(snapshot.pid, thread.tid);
    view.is_some_and(|view| matches!(view.object, Object::Futex(_)))
        && thread
            .wait
            .as_ref()
            .is_none_or(|it| it.typed_kind == WaitKind::Mutex && holders(snapshot, it).next().is_none())
        && !snapshot.graph.wanting_no_lock.contains(&Party::Thread { process: snapshot.pid, tid: thread.tid })
        && idle_label(&thread.stack).is_none()
}

fn gap_of_group(snapshot: &Snapshot, group: &Group) -> Option<String> {
    use WaitKind::{Channel, FullChannel, Group, Notification};
    let outermost = group.member(0).last().filter(|_| group.started && !group.leaked)?;
    let Some(wait) = &outermost.wait else {
        return Some(format!("what some continuations of {} wait for", group.runtime));
    };
    let may_leak =
        wait.typed_kind.is_lock() || matches!(wait.typed_kind, Channel | FullChannel | Group | Notification);
    (may_leak && outermost.sort == Sort::Goroutine && snapshot.graph.gaps.contains(&Gap::Leaks))
        .then(|| LEAKS_UNCHECKED.into())
}

/// Whether the process, or one in its tree, has goroutines that were not searched for leaks.
pub fn has_skipped_leaks(snapshot: &Snapshot) -> bool {
    let says_so = |saved: &Saved| saved.unchecked.iter().any(|gap| gap == LEAKS_UNCHECKED);
    snapshot
        .tree()
        .iter()
        .any(|it| it.graph.gaps.contains(&Gap::Leaks) || it.saved.as_ref().is_some_and(says_so))
}

/// If a whole tree was read, the snapshots of the process's children.
pub fn children(snapshot: &Snapshot) -> &[Snapshot] {
    snapshot.children.as_deref().unwrap_or_default()
}

/// "processes 4030 (worker), 4031 (worker)", if the process has children that were not read. Safe to print.
pub fn children_note(snapshot: &Snapshot) -> Option<String> {
    let children = &snapshot.survey.processes.get(&snapshot.pid)?.children;
    (snapshot.children.is_none() && !children.is_empty()).then(|| children_label(&snapshot.survey, children))
}
