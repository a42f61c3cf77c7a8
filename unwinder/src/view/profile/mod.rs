//! A profile in the form that all outputs share. A stack is a list of named steps from the root: functions, and marks
//! such as `[fiber]`.

mod imported;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

pub use self::imported::Step;
use super::label::{function_label, printable, sample_counts};
use super::outline::{Part, outline};
use super::peers::called_address;
use super::profile_labels::{LabelBound, Labels, task_of};
use super::stalls::Stalls;
use super::unit::Unit;
use super::wait::WaitsFor;
use crate::model::{Fiber, Owner, Sort, Wait};
use crate::runtimes::owner::{idle_label, owner};
use crate::sample::{self, Measure};
use crate::snapshot::{Group, Snapshot};
use crate::symbols::{Frame, Stack};
use crate::walk::End;

const FIBER: &str = "[fiber]";
const EXTERNAL_CALL: &str = "[fiber to system stack]";
const TRUNCATED: &str = "[truncated]";
const NOT_LOADED: &str = "[not loaded yet]";
/// The mark between a guessed caller and its callee, where frames may be missing.
const GUESSED: &str = "[guessed]";
const SUSPENDED: &str = "[suspended]";
/// The mark for continuations that a nonblocking snapshot counted but could not read, since they kept running.
const MOVING: &str = "[moving]";
const NO_USER_STACK: &str = "[no user stack]";
const KERNEL_SUFFIX: &str = "_[k]";
/// The most addresses that stacks of one profile end in. A crawler's peers would otherwise each get a frame.
const MAX_PEERS: usize = 64;

/// The kind of a step of a stack, which decides the step's colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A function.
    Code(Owner),
    /// A function of the kernel.
    Kernel,
    /// The base of a fiber.
    Boundary,
    /// Something is missing or guessed here.
    Doubt,
    /// A process, a thread, a fiber's name or a wait.
    Label,
}

/// The prefix of each mark (a step that is not a function), and its kind. `escape` keeps functions' names from matching.
const MARKS: [(&str, Kind); 14] = [
    ("[fiber", Kind::Boundary),
    ("[truncated", Kind::Doubt),
    ("[not loaded", Kind::Doubt),
    ("[guessed", Kind::Doubt),
    ("[suspended", Kind::Label),
    ("[waiting", Kind::Label),
    ("[peer", Kind::Label),
    ("[idle", Kind::Label),
    ("[cgroup", Kind::Label),
    ("[process", Kind::Label),
    ("[thread", Kind::Label),
    ("[named", Kind::Label),
    ("[task ", Kind::Label),
    ("[no user stack", Kind::Label),
];

impl Kind {
    /// The kind of a step of which only the name is known.
    pub fn of_name(name: &str) -> Self {
        let frame = Frame { function: Some(name.into()), ..Frame::default() };
        let code = || if name.ends_with(KERNEL_SUFFIX) { Self::Kernel } else { Self::Code(owner(&frame)) };
        MARKS.iter().find(|(start, _)| name.starts_with(start)).map_or_else(code, |&(_, kind)| kind)
    }
}

/// A step, which is a function or a mark, shared by all the stacks that contain it.
#[derive(Clone, Debug)]
pub struct Node {
    /// The step's name. Safe to print, and to put in folded text.
    pub name: Arc<str>,
    /// The step's kind.
    pub kind: Kind,
    /// The frame. `None` for a mark, and for a name that was read from folded text.
    pub frame: Option<Frame>,
}

/// A stack, as indices into [`Profile::nodes`], root first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Path {
    /// Every step.
    pub all: Vec<usize>,
    /// The steps without the frames that only start a thread or a fiber.
    pub shown: Vec<usize>,
}

/// The samples that have one stack and one set of labels.
#[derive(Clone, Debug)]
pub struct Sample {
    /// The stack.
    pub path: Arc<Path>,
    /// What the samples belong to.
    pub labels: Labels,
    /// The number of samples.
    pub count: u64,
}

/// Which steps [`Profile::lines`] gives each stack, and which labels it splits the stacks by.
#[derive(Clone, Copy, Debug, Default)]
pub struct View {
    /// Show every frame: use [`Path::all`] and not [`Path::shown`].
    pub full: bool,
    /// Start each stack with its cgroup.
    pub by_cgroup: bool,
    /// Start each stack with its process, after any cgroup.
    pub by_process: bool,
    /// Start each stack with its thread, after any process.
    pub by_thread: bool,
    /// Start each stack with its fiber's name, after any thread.
    pub by_fiber: bool,
    /// Start each stack with its kind of task, after any thread.
    pub by_task: bool,
}

/// Samples from a recording, from snapshots or from a file.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// The name of what was profiled.
    pub title: String,
    /// The profile's totals, in a phrase.
    pub summary: String,
    /// What the profile lacks, and why.
    pub warnings: Vec<String>,
    /// What a count stands for.
    pub unit: Unit,
    /// How long the recording took.
    pub duration: Duration,
    /// The steps of all stacks.
    pub nodes: Vec<Node>,
    /// The samples, in no particular order.
    pub samples: Vec<Sample>,
    /// When samples were taken: each a time, an index into `samples` and a count. Empty unless times were recorded.
    pub timeline: Vec<(Duration, usize, u64)>,
    /// The stalls, if they were looked for.
    pub stalls: Option<Stalls>,
    by_name: HashMap<Arc<str>, usize>,
    /// Indices into `nodes`, keyed by address, line and the pointer to the function's name, which `nodes` keeps alive.
    /// With no name, a hash of the module's file stands for the pointer.
    by_frame: HashMap<(u64, Option<u32>, u64), usize>,
    places: HashMap<(Arc<Path>, Labels), usize>,
    /// The addresses that stacks end in.
    peers: HashSet<SocketAddr>,
    totals: sample::Progress,
    label_bound: LabelBound,
}

impl Profile {
    /// Makes a profile from a recording.
    pub fn of_samples(recorded: &sample::Profile) -> Self {
        let mut profile = Self::default();
        profile.add_samples(recorded);
        profile
    }

    /// Returns the profile, and leaves an empty one for the next period. The bound on labels is for all periods together.
    pub fn take(&mut self) -> Self {
        let next =
            Self { title: self.title.clone(), label_bound: self.label_bound.clone(), ..Self::default() };
        std::mem::replace(self, next)
    }

    /// Merges in the next part of a recording, in a far more compact form. Its name and warnings replace the old ones.
    pub fn add_samples(&mut self, recorded: &sample::Profile) {
        self.totals.add(&recorded.totals);
        self.summary = sample_counts(&self.totals);
        self.title =
            if recorded.name.is_empty() { "all processes".into() } else { printable(&recorded.name).into() };
        self.warnings.clone_from(&recorded.warnings);
        self.unit = Unit::of(recorded);
        let stall_limit = if let Measure::Stalls(limit) = recorded.measure { Some(limit) } else { None };
        let mut places: Vec<Option<usize>> = Vec::new();
        for sample::Sampled { stack, count, pid, process, thread, fiber, cgroup, task, labels, .. } in
            &recorded.stacks
        {
            let labels = Labels {
                cgroup: cgroup.clone(),
                process: Some((*pid, process.clone())),
                thread: thread.clone(),
                fiber: fiber.clone(),
                task: task.clone(),
                own: self.label_bound.apply(labels.as_ref()),
            };
            // A fiber with no kind runs only its library's code, such as a scheduler that waits for work.
            let path = (stall_limit.is_none() || task.is_some()).then(|| self.path(stack, None));
            places.push(path.map(|path| self.add(path, labels, *count)));
        }
        if let Some(limit) = stall_limit {
            self.stalls.get_or_insert_with(|| Stalls::new(limit)).add(recorded, &places);
        }
        let moments = recorded.timeline.iter();
        self.timeline
            .extend(moments.filter_map(|moment| Some((moment.time, places[moment.stack]?, moment.count))));
        self.timeline.sort_by_key(|&(time, ..)| time);
    }

    /// Adds `weight` samples for each thread and continuation of `snapshot`, with thread and fiber labels if `view` splits
    /// by them. Given a `time`, also adds to the timeline.
    pub fn add_snapshot(&mut self, snapshot: &Snapshot, weight: u64, view: View, time: Option<Duration>) {
        let process =
            Labels { process: Some((snapshot.pid, Arc::from(&*snapshot.name))), ..Labels::default() };
        let peer = |wait: &Wait| called_address(&snapshot.survey, snapshot.pid, wait);
        let mut added: Vec<(usize, u64)> = Vec::new();
        for thread in &snapshot.threads {
            let id = view.by_thread.then(|| (thread.tid, thread.name.as_deref().unwrap_or_default().into()));
            let path = self.path(&thread.stack, None);
            let path = self.ending_in(&path, thread.wait.as_ref().and_then(peer));
            let labels =
                Labels { thread: id, ..self.labels_of(&thread.fibers, &thread.stack, view, &process) };
            added.push((self.add(path, labels, weight), weight));
        }
        for group in &snapshot.groups {
            let mut counts: BTreeMap<(Labels, Option<SocketAddr>), u64> = BTreeMap::new();
            for fibers in group.members() {
                let peer = fibers.last().and_then(|outermost| peer(outermost.wait.as_ref()?));
                *counts.entry((self.labels_of(fibers, &group.stack, view, &process), peer)).or_default() +=
                    weight;
            }
            let path = self.path(&group.stack, Some(group));
            for ((labels, peer), count) in counts {
                let path = self.ending_in(&path, peer);
                added.push((self.add(path, labels, count), count));
            }
        }
        if let Some(count @ 1..) = snapshot.moving.map(|moving| moving as u64 * weight) {
            let all = vec![self.named(MOVING)];
            added.push((self.add(Arc::new(Path { shown: all.clone(), all }), process, count), count));
        }
        if let Some(time) = time {
            self.timeline.extend(added.into_iter().map(|(place, count)| (time, place, count)));
        }
    }

    /// `process` with what `view` asks of these fibers, and with the program's own labels.
    fn labels_of(&mut self, fibers: &[Fiber], stack: &Stack, view: View, process: &Labels) -> Labels {
        Labels {
            fiber: fibers.iter().filter(|_| view.by_fiber).find_map(|fiber| fiber.name.clone()),
            task: fibers.last().filter(|_| view.by_task).and_then(|outermost| task_of(outermost, stack)),
            own: self.label_bound.apply(
                fibers.last().filter(|fiber| fiber.sort == Sort::Goroutine).and_then(|it| it.labels.as_ref()),
            ),
            ..process.clone()
        }
    }

    /// Keeps only the samples that are wanted, and no timeline.
    pub fn retain(&mut self, is_wanted: impl Fn(&Sample) -> bool) {
        (self.places, self.timeline) = (HashMap::default(), Vec::new());
        for Sample { path, labels, count } in std::mem::take(&mut self.samples).into_iter().filter(is_wanted)
        {
            self.add(path, labels, count);
        }
    }

    /// The kind for each step's name. If nodes of one name differ, as with inlined library lines, `User` and `Dependency` win.
    pub fn kinds(&self) -> HashMap<&str, Kind> {
        let mut kinds: HashMap<&str, Kind> = HashMap::default();
        for node in &self.nodes {
            let kind = kinds.entry(&node.name).or_insert(node.kind);
            if matches!(node.kind, Kind::Code(Owner::User | Owner::Dependency)) {
                *kind = node.kind;
            }
        }
        kinds
    }

    /// The sum of all counts.
    pub fn total(&self) -> u64 {
        self.samples.iter().fold(0, |total, sample| total.saturating_add(sample.count))
    }

    /// The count of each distinct stack, keyed by the stack's names from the root.
    pub fn lines(&self, view: View) -> BTreeMap<Vec<Arc<str>>, u64> {
        let mut lines: BTreeMap<Vec<Arc<str>>, u64> = BTreeMap::new();
        for Sample { path, labels, count } in &self.samples {
            let steps = if view.full { &path.all } else { &path.shown };
            let mut names: Vec<Arc<str>> = steps.iter().map(|&node| self.nodes[node].name.clone()).collect();
            let with_id = |kind: &str, (id, name): &(u32, Arc<str>)| mark(&format!("{kind} {name} {id}"));
            let splits = [
                labels.cgroup.as_ref().filter(|_| view.by_cgroup).map(|path| mark(&format!("cgroup {path}"))),
                labels.process.as_ref().filter(|_| view.by_process).map(|it| with_id("process", it)),
                labels.thread.as_ref().filter(|_| view.by_thread).map(|thread| with_id("thread", thread)),
                labels.task.as_ref().filter(|_| view.by_task).map(|kind| mark(&format!("task {kind}"))),
                labels.fiber.as_ref().filter(|_| view.by_fiber).map(|name| mark(&format!("named {name}"))),
            ];
            let root = usize::from(names.first().is_some_and(|first| &**first == TRUNCATED));
            names.splice(root..root, splits.into_iter().flatten().map(Arc::from));
            let sum = lines.entry(names).or_default();
            *sum = sum.saturating_add(*count);
        }
        lines
    }

    fn add(&mut self, path: Arc<Path>, labels: Labels, count: u64) -> usize {
        let place = *self.places.entry((path, labels)).or_insert_with_key(|(path, labels)| {
            self.samples.push(Sample { path: path.clone(), labels: labels.clone(), count: 0 });
            self.samples.len() - 1
        });
        self.samples[place].count = self.samples[place].count.saturating_add(count);
        place
    }

    fn path(&mut self, stack: &Stack, group: Option<&Group>) -> Arc<Path> {
        let [all, shown] = [true, false].map(|full| {
            let wait = group.map(|group| mark(&WaitsFor::in_profile(group)));
            let mut steps: Vec<usize> = Vec::from_iter(wait.map(|wait| self.named(&wait)));
            match idle_label(stack).filter(|_| !full) {
                Some(idle) => steps.push(self.named(&mark(idle))),
                None => self.add_frames(&mut steps, stack, full, group.is_none()),
            }
            let roots = [
                (stack.end.is_complete() && stack.frames.iter().all(is_kernel), NO_USER_STACK),
                (stack.end == End::NotLoaded, NOT_LOADED),
                (group.is_some(), SUSPENDED),
                (!stack.end.is_complete(), TRUNCATED),
            ];
            steps.extend(roots.into_iter().filter(|&(applies, _)| applies).map(|(_, name)| self.named(name)));
            steps.reverse();
            steps
        });
        Arc::new(Path { all, shown })
    }

    /// `path` with a last step for the peer's address, unless the profile has too many of those.
    fn ending_in(&mut self, path: &Arc<Path>, peer: Option<SocketAddr>) -> Arc<Path> {
        let Some(peer) = peer.filter(|peer| self.peers.len() < MAX_PEERS || self.peers.contains(peer)) else {
            return path.clone();
        };
        let node = self.named(&mark(&format!("peer {peer}")));
        self.peers.insert(peer);
        let [all, shown] = [&path.all, &path.shown].map(|steps| [&steps[..], &[node]].concat());
        Arc::new(Path { all, shown })
    }

    fn add_frames(&mut self, steps: &mut Vec<usize>, stack: &Stack, full: bool, with_callees: bool) {
        let mut within_inlined_calls = false;
        for part in outline(stack, full) {
            let frames = match part {
                Part::Frame(_, frame) => std::slice::from_ref(frame),
                // In a continuation, these frames are only the runtime's code for suspending.
                Part::Callee(_) if !with_callees => continue,
                Part::Callee(frames) | Part::Between(frames) => frames,
                Part::Boundary(_) | Part::ExternalCall => {
                    steps.push(self.named(if let Part::ExternalCall = part { EXTERNAL_CALL } else { FIBER }));
                    continue;
                }
            };
            for frame in frames {
                if frame.guessed && !within_inlined_calls {
                    steps.push(self.named(GUESSED));
                }
                within_inlined_calls = frame.inlined;
                steps.push(self.code(frame));
            }
        }
    }

    fn named(&mut self, name: &str) -> usize {
        if let Some(&node) = self.by_name.get(name) {
            return node;
        }
        self.nodes.push(Node { name: name.into(), kind: Kind::of_name(name), frame: None });
        *self.by_name.entry(name.into()).or_insert(self.nodes.len() - 1)
    }

    fn code(&mut self, frame: &Frame) -> usize {
        let is_kernel = is_kernel(frame);
        let file =
            || self.by_frame.hasher().hash_one(frame.mapping.as_ref().map(|it| (&it.path, &it.build_id)));
        // Key by the address in the file, so that processes which load one file at different addresses share nodes.
        let address = frame.module_address.unwrap_or(frame.address);
        let function = frame.function.as_ref().map_or_else(file, |name| name.as_ptr().addr() as u64);
        *self.by_frame.entry((address, frame.line, function)).or_insert_with(|| {
            let name = escape(&function_label(frame)) + if is_kernel { KERNEL_SUFFIX } else { "" };
            let kind = if is_kernel { Kind::Kernel } else { Kind::Code(owner(frame)) };
            self.nodes.push(Node { name: name.into(), kind, frame: Some(frame.clone()) });
            self.nodes.len() - 1
        })
    }
}

fn is_kernel(frame: &Frame) -> bool {
    frame.module.as_deref() == Some(Frame::KERNEL)
}

fn mark(text: &str) -> String {
    format!("[{}]", printable(text).replace(';', ","))
}

/// Alters a function's name so that folded text cannot misread it as two frames, a count, a comment or one of our marks.
fn escape(label: &str) -> String {
    let mut name = label.trim().replace(';', ",");
    if let Some((before, last_word)) = name.rsplit_once(' ')
        && last_word.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        name = format!("{before}_{last_word}");
    }
    if name.is_empty() || name.starts_with('#') || MARKS.iter().any(|(start, _)| name.starts_with(start)) {
        name.insert(0, '_');
    }
    name
}
