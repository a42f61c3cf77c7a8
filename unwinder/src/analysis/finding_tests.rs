//! The rules for findings, on surveys that are built by hand.

use std::time::Duration;

use super::{Scene, SceneThread, findings};
use crate::model::Wait;
use crate::model::finding::Problem;
use crate::model::graph::{Certainty, Executor, InstanceId, Party, Queue, WaitGraph};
use crate::model::survey::*;

/// A process whose threads have these calls' objects, and the ids `pid`, `pid + 1` and so on.
fn process(pid: u32, objects: &[Object], descriptors: &[(u32, Endpoint)]) -> (u32, ProcessView) {
    let thread = |object: &Object| ThreadView {
        call: Some("any".into()),
        object: object.clone(),
        ..ThreadView::default()
    };
    let threads = (pid..).zip(objects.iter().map(thread)).collect();
    (
        pid,
        ProcessView { threads, descriptors: descriptors.iter().cloned().collect(), ..ProcessView::default() },
    )
}

fn pipe(processes: &[u32]) -> Endpoint {
    let others = Others { processes: processes.into(), is_complete: true, exited_taker: None };
    Endpoint::Pipe { path: None, is_for_writing: false, others }
}

fn socket(port: u16, debt: Debt, seconds: u64) -> Endpoint {
    let [local, remote] = [port, 9001].map(|port| ([127, 0, 0, 1], port).into());
    let silence = Some(Duration::from_secs(seconds));
    Endpoint::Internet(Socket { local, remote, role: Role::Outgoing, unread: 0, unsent: 0, silence, debt })
}

fn survey<const N: usize>(processes: [(u32, ProcessView); N]) -> Survey {
    Survey { processes: processes.into(), has_second_look: true, ..Survey::default() }
}

fn changed(survey: &Survey, pid: u32, change: impl FnOnce(&mut ProcessView)) -> Survey {
    let mut survey = survey.clone();
    change(survey.processes.get_mut(&pid).unwrap());
    survey
}

fn wake(view: &mut ProcessView) {
    view.threads.values_mut().next().unwrap().has_woken = true;
}

/// The findings of a dump of process 10, with a `?` after each that is not sure. All its threads were started alike.
fn found_with(survey: &Survey, graph: WaitGraph) -> Vec<String> {
    let view = &survey.processes[&10];
    let waits: Vec<(u32, Option<Wait>)> =
        view.threads.iter().map(|(&tid, it)| (tid, view.wait_on(&it.object))).collect();
    let threads = waits.iter().map(|(tid, wait)| {
        (Party::Thread { process: 10, tid: *tid }, SceneThread { wait: wait.as_ref(), task: None, origin: 0 })
    });
    let scene = Scene {
        processes: vec![10],
        graph: std::borrow::Cow::Owned(graph),
        survey,
        threads: threads.collect(),
        groups: Vec::new(),
    };
    let name = |problem: &Problem| format!("{problem:?}").split(['(', ' ']).next().unwrap().to_owned();
    findings(&scene).iter().map(|it| name(&it.problem) + if it.is_sure { "" } else { "?" }).collect()
}

fn found(survey: &Survey) -> Vec<String> {
    found_with(survey, WaitGraph::default())
}

#[test]
fn a_cycle_of_processes_is_sure_only_with_no_way_out() {
    let with_readers = |readers: &[u32]| {
        survey([
            process(10, &[Object::Children(vec![20])], &[]),
            process(20, &[Object::Writing(1)], &[(1, pipe(readers))]),
        ])
    };
    let stuck = with_readers(&[10]);
    assert_eq!(found(&stuck), ["Deadlock"]);
    assert_eq!(found(&Survey { has_second_look: false, ..stuck.clone() }), ["Deadlock?"]);
    assert_eq!(found(&changed(&stuck, 20, |it| it.caught_signals = 1 << (libc::SIGALRM - 1))), ["Deadlock?"]);
    assert_eq!(
        found(&changed(&stuck, 10, |it| _ = it.threads.insert(11, ThreadView::default()))),
        ["Deadlock?"]
    );
    assert_eq!(found(&changed(&stuck, 20, |it| it.halt = Some(Halt::Signal))), ["Halted"]);
    assert_eq!(found(&changed(&stuck, 10, |it| it.has_timer = true)), ["Deadlock?"]);
    assert!(found(&changed(&stuck, 20, wake)).is_empty());
    assert!(found(&with_readers(&[10, 30])).is_empty(), "process 30 may read");
}

#[test]
fn a_supervisor_and_its_idle_worker_are_no_cycle() {
    let supervisor = process(10, &[Object::Children(vec![20]), Object::Polling(Vec::new())], &[]);
    assert!(found(&survey([supervisor, process(20, &[Object::Reading(0)], &[(0, pipe(&[10]))])])).is_empty());
    let self_pipe = survey([process(10, &[Object::Reading(3)], &[(3, pipe(&[10]))])]);
    assert_eq!(found(&self_pipe), ["Deadlock"]);
    assert_eq!(
        found(&changed(&self_pipe, 10, |it| it.caught_signals = 1 << (libc::SIGINT - 1))),
        ["Deadlock?"]
    );
    assert!(found(&changed(&self_pipe, 10, |it| it.caught_signals = 1 << (libc::SIGTERM - 1))).is_empty());
}

#[test]
fn the_troubles_of_a_process_that_is_not_waited_for_are_left_out() {
    let mut all = survey([
        process(10, &[Object::Reading(0)], &[(0, pipe(&[20]))]),
        process(20, &[Object::Children(vec![10, 30, 40])], &[]),
        process(30, &[Object::Reading(3)], &[(3, pipe(&[30]))]),
        process(40, &[], &[]),
    ]);
    all.processes.get_mut(&40).unwrap().halt = Some(Halt::Signal);
    assert!(found(&all).is_empty());
}

#[test]
fn a_silent_peer_takes_five_connections_and_five_seconds() {
    let polling = |count: u16, debt: Debt, seconds: u64| {
        let sockets =
            Vec::from_iter((0..count).map(|index| (index.into(), socket(5000 + index, debt, seconds))));
        found(&survey([process(10, &[Object::Polling((0..count.into()).collect())], &sockets)]))
    };
    assert_eq!([polling(5, Debt::Reading, 5), polling(5, Debt::Answer, 5)], [["Peer"], ["Peer?"]]);
    assert!(
        [polling(4, Debt::Reading, 60), polling(99, Debt::Reading, 4), polling(99, Debt::Nothing, 60)]
            .iter()
            .all(Vec::is_empty)
    );
}

#[test]
fn a_peer_that_serves_others_may_only_be_overloaded() {
    let with_fresh = |debt: Debt| {
        let mut sockets =
            Vec::from_iter((0..5).map(|index| (index.into(), socket(5000 + index, Debt::Reading, 9))));
        sockets.push((5, socket(5005, debt, 0)));
        found(&survey([process(10, &[Object::Polling((0..6).collect())], &sockets)]))
    };
    assert_eq!([with_fresh(Debt::Reading), with_fresh(Debt::Answer)], [["Peer"], ["Peer?"]]);
}

#[test]
fn a_stopped_server_holds_its_client_up_but_not_the_other_way_round() {
    let reading = |role: Role| {
        let others = Others { processes: vec![20], ..Others::default() };
        let socket = Endpoint::Unix { path: None, role, unread: 0, unsent: 0, others };
        let both = survey([process(10, &[Object::Reading(3)], &[(3, socket)]), process(20, &[], &[])]);
        found(&changed(&both, 20, |it| it.halt = Some(Halt::Signal)))
    };
    assert_eq!([reading(Role::Outgoing), reading(Role::Accepted)], [vec!["Halted"], vec![]]);
}

#[test]
fn a_crowd_is_judged_by_what_its_holder_does() {
    let crowd = |waiters: usize, holder: Object| {
        let mut objects = vec![Object::Mutex { address: 0x80, has_timeout: false }; waiters];
        objects.insert(0, holder);
        let listener = Endpoint::Unix {
            path: None,
            role: Role::Listening,
            unread: 0,
            unsent: 0,
            others: Others::default(),
        };
        let descriptors = [
            (1, socket(1, Debt::Answer, 9)),
            (2, socket(2, Debt::Answer, 1)),
            (3, listener),
            (4, pipe(&[20])),
        ];
        let (pid, mut view) = process(10, &objects, &descriptors);
        view.mutex_owners
            .insert(0x80, MutexOwner { tid: 10, process: Some(10), is_before_fork: false, is_sure: true });
        survey([(pid, view), process(20, &[Object::Time(Duration::MAX)], &[])])
    };
    assert_eq!(found(&crowd(5, Object::Reading(1))), ["Contention"]);
    assert_eq!(found(&crowd(5, Object::Time(Duration::from_secs(60)))), ["Contention"]);
    assert_eq!(found(&crowd(5, Object::Reading(2))), ["Contention?"]);
    assert_eq!(found(&changed(&crowd(5, Object::Reading(1)), 10, wake)), ["Contention?"]);
    for healthy in
        [crowd(4, Object::Reading(1)), crowd(9, Object::Descriptor(3)), crowd(9, Object::Reading(4))]
    {
        assert!(found(&healthy).is_empty());
    }
    let abandon = |view: &mut ProcessView| {
        view.mutex_owners.values_mut().for_each(|it| (it.tid, it.process) = (99, None))
    };
    assert_eq!(found(&changed(&crowd(1, Object::Unknown), 10, abandon)), ["ExitedHolder"]);
}

#[test]
fn a_pool_is_full_only_if_neither_its_threads_nor_its_queue_have_moved() {
    let blocked = survey([process(10, &[Object::Unknown], &[])]);
    let with_jobs = |survey: &Survey, count: usize| {
        let (instance, queue) =
            (InstanceId { process: 10, ..InstanceId::default() }, Queue::Jobs(count, Certainty::Sure));
        let executors = vec![Executor { instance, threads: vec![10], queue, witnesses: vec![(0x80, 1)] }];
        found_with(survey, WaitGraph { executors, ..WaitGraph::default() })
    };
    assert_eq!(with_jobs(&blocked, 5), ["FullPool"]);
    assert!(with_jobs(&blocked, 4).is_empty() && with_jobs(&changed(&blocked, 10, wake), 5).is_empty());
    assert!(with_jobs(&changed(&blocked, 10, |it| it.changed_witnesses.push(0x80)), 5).is_empty());
}
