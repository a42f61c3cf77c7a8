//! A profile in the form that all outputs share. A stack is a list of named steps from the root: functions, and marks
//! such as `[fiber]`.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::label::{function_label, printable, sample_counts};
use super::outline::{Part, outline};
use super::peers::called_address;
use super::wait::WaitsFor;
use crate::model::{Fiber, Owner, Wait};
use crate::runtimes::owner::{idle_label, owner};
use crate::sample;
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
const MARKS: [(&str, Kind); 13] = [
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

/// The cgroup, process, thread and fiber that a sample belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Labels {
    /// The cgroup's path.
    pub cgroup: Option<Arc<str>>,
    /// The process's id and name.
    pub process: Option<(u32, Arc<str>)>,
    /// The thread's id and name.
    pub thread: Option<(u32, Arc<str>)>,
    /// The name of the innermost named fiber.
    pub fiber: Option<Arc<str>>,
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

/// What a count stands for.
#[derive(Clone, Copy, Debug, Default)]
pub enum Unit {
    /// Not known, as for a profile that was read from folded text.
    #[default]
    Unknown,
    /// This much time on a processor.
    Processor(Duration),
    /// This much time of one thread or continuation, running or not.
    Wall(Duration),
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
    by_name: HashMap<Arc<str>, usize>,
    /// Indices into `nodes`, keyed by address, line and the pointer to the function's name, which `nodes` keeps alive.
    /// With no name, a hash of the module's file stands for the pointer.
    by_frame: HashMap<(u64, Option<u32>, u64), usize>,
    places: HashMap<(Arc<Path>, Labels), usize>,
    /// The addresses that stacks end in.
    peers: HashSet<SocketAddr>,
    totals: sample::Progress,
}

impl Profile {
    /// Makes a profile from a recording.
    pub fn of_samples(recorded: &sample::Profile) -> Self {
        let mut profile = Self::default();
        profile.add_samples(recorded);
        profile
    }

    /// Merges in the next part of a recording, in a far more compact form. Its name and warnings replace the old ones.
    pub fn add_samples(&mut self, recorded: &sample::Profile) {
        self.totals.add(&recorded.totals);
        self.summary = sample_counts(&self.totals);
        self.title =
            if recorded.name.is_empty() { "all processes".into() } else { printable(&recorded.name).into() };
        self.warnings.clone_from(&recorded.warnings);
        self.unit = Unit::Processor(Duration::from_secs(1) / recorded.totals.frequency.max(1));
        let mut places: Vec<usize> = Vec::new();
        for sample::Sampled { stack, count, pid, process, thread, fiber, cgroup } in &recorded.stacks {
            let (path, process) = (self.path(stack, None), Some((*pid, process.clone())));
            let labels =
                Labels { cgroup: cgroup.clone(), process, thread: thread.clone(), fiber: fiber.clone() };
            places.push(self.add(path, labels, *count));
        }
        self.timeline.extend(recorded.timeline.iter().map(|moment| (moment.time, places[moment.stack], 1)));
        self.timeline.sort_by_key(|&(time, ..)| time);
    }

    /// Adds `weight` samples for each thread and continuation of `snapshot`, with thread and fiber labels if `view` splits
    /// by them. Given a `time`, also adds to the timeline.
    pub fn add_snapshot(&mut self, snapshot: &Snapshot, weight: u64, view: View, time: Option<Duration>) {
        let process =
            Labels { process: Some((snapshot.pid, Arc::from(&*snapshot.name))), ..Labels::default() };
        let name =
            |fibers: &[Fiber]| fibers.iter().filter(|_| view.by_fiber).find_map(|fiber| fiber.name.clone());
        let peer = |wait: &Wait| called_address(&snapshot.survey, snapshot.pid, wait);
        let mut added: Vec<(usize, u64)> = Vec::new();
        for thread in &snapshot.threads {
            let id = view.by_thread.then(|| (thread.tid, thread.name.as_deref().unwrap_or_default().into()));
            let path = self.path(&thread.stack, None);
            let path = self.ending_in(&path, thread.wait.as_ref().and_then(peer));
            let labels = Labels { thread: id, fiber: name(&thread.fibers), ..process.clone() };
            added.push((self.add(path, labels, weight), weight));
        }
        for group in &snapshot.groups {
            let mut counts: BTreeMap<(Option<Arc<str>>, Option<SocketAddr>), u64> = BTreeMap::new();
            for fibers in group.members() {
                let peer = fibers.last().and_then(|outermost| peer(outermost.wait.as_ref()?));
                *counts.entry((name(fibers), peer)).or_default() += weight;
            }
            let path = self.path(&group.stack, Some(group));
            for ((fiber, peer), count) in counts {
                let path = self.ending_in(&path, peer);
                added.push((self.add(path, Labels { fiber, ..process.clone() }, count), count));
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

    /// Adds `count` samples of the stack with these `names`, root first, as read from a line of folded text.
    pub fn add_names<'a>(&mut self, names: impl Iterator<Item = &'a str>, count: u64) {
        let all: Vec<usize> = names.map(|name| self.named(&printable(name))).collect();
        self.add(Arc::new(Path { shown: all.clone(), all }), Labels::default(), count);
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
