//! The last step of a snapshot: finds what is wrong, and takes a second look where a finding needs one.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use super::{Place, Snapshot, Thread};
use crate::analysis::{self, Scene, SceneThread, Tasks};
use crate::fibers::{Roster, RosterThread};
use crate::model::WaitKind;
use crate::model::finding::Finding;
use crate::model::graph::{Hold, InstanceId, Party};
use crate::model::survey::{Object, Survey};
use crate::runtimes::Program;
use crate::runtimes::owner::entry_frame;
use crate::survey::{self, Reach};
use crate::symbols::Stack;

impl Snapshot {
    /// Gives a snapshot that has just been named its survey, and with that the waits of its threads and its executors.
    pub(super) fn add_survey(&mut self, survey: Arc<Survey>, program: &Program) {
        self.survey = survey;
        let Some(view) = self.survey.processes.get(&self.pid) else { return };
        for thread in self.threads.iter_mut().filter(|thread| thread.wait.is_none()) {
            // A mutex counts only if it was seen together with the stack.
            let wait = view.threads.get(&thread.tid).and_then(|it| view.wait_on(&it.object));
            thread.wait = wait.filter(|wait| wait.typed_kind != WaitKind::Mutex);
        }
        let threads = Vec::from_iter(self.threads.iter().map(|thread| {
            RosterThread {
                tid: thread.tid,
                name: thread.name.as_deref().unwrap_or_default(),
                runs_fiber: thread.fibers.iter().any(|fiber| fiber.resumes.is_some()),
                is_blocked: (view.threads.get(&thread.tid))
                    .is_some_and(|it| it.call.is_some() && !matches!(it.object, Object::Polling(_))),
            }
        }));
        for ((_, runtime), place) in program.runtimes.iter().zip(0..) {
            let instance = InstanceId { process: self.pid, runtime: runtime.name(), place };
            let count_waiting = |kind: WaitKind| {
                let fibers =
                    self.groups.iter().filter(|group| group.instance == instance).flat_map(|it| &it.fibers);
                fibers.filter(|fiber| fiber.wait.as_ref().is_some_and(|wait| wait.typed_kind == kind)).count()
            };
            let roster = Roster { instance, threads: &threads, count_waiting: &count_waiting };
            self.graph.executors.extend(runtime.busy_executors(&roster));
        }
    }

    /// Finds what is wrong with this process and with those of `children`.
    pub(super) fn explain(&mut self) {
        let mut findings = analysis::findings(&self.scene(&self.survey));
        let subjects = Vec::from_iter(self.tree().into_iter().filter_map(|it| it.subject.as_ref()));
        let mut survey = self.survey.clone();
        if !subjects.is_empty() && findings.iter().any(|finding| finding.rests_on_sleep) {
            Arc::make_mut(&mut survey).confirm_by(survey::take(&subjects, Reach::SecondLook));
            findings = analysis::findings(&self.scene(&survey));
        }
        self.share(&survey, &findings);
    }

    /// Gives each snapshot of the tree the survey, and the findings that are about it or its descendants.
    fn share(&mut self, survey: &Arc<Survey>, findings: &[Finding]) {
        (self.survey, self.findings) = (survey.clone(), findings.to_vec());
        self.places = self.find_places();
        for child in self.children.iter_mut().flatten() {
            let family: HashSet<u32> = child.tree().iter().map(|it| it.pid).collect();
            let is_about =
                |finding: &&Finding| finding.parties().iter().any(|it| family.contains(&it.process()));
            child.share(survey, &Vec::from_iter(findings.iter().filter(is_about).cloned()));
        }
    }

    pub(super) fn find_places(&self) -> HashMap<Party, Place> {
        let holders = self.graph.holders.iter().map(|holder| holder.party);
        let mut wanted: HashSet<Party> =
            self.findings.iter().flat_map(Finding::parties).chain(holders).collect();
        wanted.retain(|party| matches!(party, Party::Task { .. }));
        let threads = self.threads.iter().map(|thread| Party::Thread { process: self.pid, tid: thread.tid });
        let mut places: HashMap<Party, Place> = threads.zip((0..).map(Place::Thread)).collect();
        if !wanted.is_empty() {
            places.extend(self.tasks().filter(|(party, _)| wanted.contains(party)));
        }
        places
    }

    fn scene<'a>(&'a self, survey: &'a Survey) -> Scene<'a> {
        let mut scene = Scene {
            processes: Vec::new(),
            graph: Cow::Borrowed(&self.graph),
            survey,
            threads: Default::default(),
            groups: Vec::new(),
        };
        for snapshot in self.tree() {
            scene.processes.push(snapshot.pid);
            if !std::ptr::eq(snapshot, self) {
                scene.graph.to_mut().append(snapshot.graph.clone());
            }
            scene.threads.extend(snapshot.threads.iter().map(|thread| {
                let party = Party::Thread { process: snapshot.pid, tid: thread.tid };
                (
                    party,
                    SceneThread {
                        wait: thread.wait.as_ref(),
                        task: snapshot.task_on(thread),
                        origin: origin(&thread.stack),
                    },
                )
            }));
            scene.groups.extend(snapshot.groups.iter().map(|group| Tasks {
                instance: group.instance,
                is_started: group.started,
                is_leaked: group.leaked,
                origin: origin(&group.stack),
                members: group.fibers.chunks_exact(group.chain_len),
            }));
        }
        scene
    }

    /// The task that a thread runs. A fiber does not say whose it is, so it is matched by id to a task that holds a lock.
    pub(crate) fn task_on(&self, thread: &Thread) -> Option<Party> {
        let has_id = |party: &Party| matches!(*party, Party::Task { id, .. } if thread.fibers.iter().any(|fiber| fiber.id == Some(id)));
        let holders = self
            .graph
            .holders
            .iter()
            .filter(|holder| holder.frame.is_none() || matches!(holder.hold, Hold::Until { .. }));
        thread
            .task
            .or_else(|| holders.take_while(|_| !thread.fibers.is_empty()).map(|it| it.party).find(has_id))
    }
}

/// A hash of the function that a thread or a task was started with.
fn origin(stack: &Stack) -> u64 {
    FixedState::default()
        .hash_one(entry_frame(stack).map(|frame| (&frame.function, &frame.module, frame.function_start)))
}
