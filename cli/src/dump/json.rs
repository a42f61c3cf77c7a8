//! A dump for scripts: see "Dumps" in `docs/formats.md`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Write};

use fiberscope_unwinder::snapshot::Snapshot;
use fiberscope_unwinder::view::{self, Entry, Local, Party, Variables, id_ranges};
use fiberscope_unwinder::{fibers, snapshot, symbols};
use serde::{Serialize, Serializer};

use super::Selection;
use crate::output;

const VERSION: u32 = 1;

#[derive(Serialize)]
struct Dump<'a> {
    version: u32,
    pid: u32,
    name: &'a str,
    pause_ms: f64,
    thread_pause_ms: f64,
    moving: Option<usize>,
    signal: Option<Signal>,
    warnings: &'a [String],
    findings: Vec<Finding<'a>>,
    unchecked: Vec<String>,
    deadlocks: Vec<Deadlock<'a>>,
    threads: Vec<Thread<'a>>,
    continuations: Continuations<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gone: Option<Vec<Continuation<'a>>>,
    modules: Vec<Module<'a>>,
    children: Vec<Dump<'a>>,
}

#[derive(Serialize)]
struct Module<'a> {
    path: Cow<'a, str>,
    build_id: Option<&'a str>,
    load_address: String,
}

#[derive(Serialize)]
struct Change {
    change: i64,
    unmoved: Option<Vec<[u64; 2]>>,
}

#[derive(Serialize)]
struct Finding<'a> {
    kind: &'static str,
    sure: bool,
    text: String,
    parties: Vec<Who<'a>>,
}

#[derive(Serialize)]
struct Signal {
    number: i32,
    name: &'static str,
    tid: u32,
    address: Option<String>,
}

#[derive(Serialize)]
struct Deadlock<'a> {
    waits: Vec<Link<'a>>,
}

#[derive(Serialize)]
struct Link<'a> {
    waiter: Who<'a>,
    wait: Wait<'a>,
    holder: Who<'a>,
}

#[derive(Serialize)]
struct Who<'a> {
    pid: u32,
    tid: Option<u32>,
    runtime: Option<&'a str>,
    id: Option<u64>,
    function: Option<&'a str>,
    file: Option<&'a str>,
    line: Option<u32>,
    unlocks_at: Option<Site<'a>>,
}

#[derive(Serialize)]
struct Thread<'a> {
    tid: u32,
    name: Option<&'a str>,
    task: Option<u64>,
    has_gil: bool,
    wait: Option<Wait<'a>>,
    syscall: Option<SystemCall<'a>>,
    state: Option<&'static str>,
    kernel_frames: &'a [String],
    #[serde(flatten)]
    stack: Stack<'a>,
}

#[derive(Serialize)]
struct SystemCall<'a> {
    name: &'a str,
    on: Option<String>,
}

#[derive(Serialize)]
struct Continuation<'a> {
    count: usize,
    members: Option<Vec<[u64; 2]>>,
    #[serde(flatten)]
    change: Option<Change>,
    runtime: &'a str,
    leaked: bool,
    started: bool,
    effect: Option<&'a str>,
    /// The continuation's outermost fiber, whose fields appear directly in this JSON object.
    #[serde(flatten)]
    fiber: Option<Fiber<'a>>,
    #[serde(flatten)]
    stack: Stack<'a>,
    branches: Vec<Branch<'a>>,
}

#[derive(Serialize)]
struct Branch<'a> {
    count: usize,
    wait: Option<Wait<'a>>,
    frames: Vec<Frame<'a>>,
}

#[derive(Serialize)]
struct Stack<'a> {
    complete: bool,
    stop_reason: Option<&'static str>,
    frames: Vec<Frame<'a>>,
}

#[derive(Serialize)]
struct Frame<'a> {
    address: String,
    function: Option<&'a str>,
    module: Option<&'a str>,
    module_address: Option<String>,
    function_address: Option<String>,
    file: Option<&'a str>,
    line: Option<u32>,
    inlined: bool,
    guessed: bool,
    interrupted: bool,
    shares_code: bool,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    locals: &'a [Local],
    fiber: Option<Fiber<'a>>,
}

#[derive(Serialize)]
struct Fiber<'a> {
    id: Option<u64>,
    name: Option<&'a str>,
    resumes: Option<u64>,
    created_at: Option<Site<'a>>,
    parent: Option<u64>,
    labels: BTreeMap<&'a str, String>,
    wait: Option<Wait<'a>>,
}

#[derive(Serialize)]
struct Wait<'a> {
    kind: &'a str,
    id: Option<u64>,
    created_at: Option<Site<'a>>,
    seconds: Option<f64>,
    due_in_seconds: Option<f64>,
    held_by: Vec<Who<'a>>,
    peers: Vec<Peer>,
    objects: Vec<Object<'a>>,
}

#[derive(Serialize)]
struct Object<'a> {
    action: &'a str,
    r#type: &'a str,
    address: Option<String>,
    #[serde(flatten)]
    state: BTreeMap<&'a str, i64>,
    due_in_seconds: Option<f64>,
}

#[derive(Serialize)]
struct Peer {
    name: String,
    count: usize,
}

#[derive(Serialize)]
struct Site<'a> {
    file: &'a str,
    line: u32,
    column: Option<u32>,
}

/// Serialises one entry at a time, since `--each` can give a million entries. The flag says whether to write variables.
struct Continuations<'a>(&'a Selection<'a>, bool);

impl Serialize for Continuations<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let &Self(selection, with_locals) = self;
        let entries = selection.changed_entries();
        serializer.collect_seq(
            entries.map(|(entry, change)| continuation(selection.snapshot, entry, change, with_locals)),
        )
    }
}

fn continuation<'a>(
    snapshot: &'a Snapshot,
    entry: &'a Entry<'a>,
    change: Option<&view::Change>,
    with_locals: bool,
) -> Continuation<'a> {
    let Entry { group, count, fibers, ids, .. } = entry;
    Continuation {
        count: *count,
        members: (!ids.is_empty()).then(|| id_ranges(ids)),
        change: change.map(|it| Change { change: it.count, unmoved: it.unmoved.as_deref().map(id_ranges) }),
        runtime: group.runtime,
        leaked: group.leaked,
        started: group.started,
        effect: group.effect.as_deref(),
        fiber: fibers.last().map(|outermost| fiber(snapshot, outermost)),
        stack: stack(snapshot, &group.stack, fibers, with_locals.then(|| Variables::of_member(fibers))),
        branches: view::branches(group, fibers).into_iter().map(|it| branch(snapshot, it)).collect(),
    }
}

pub(super) fn write(out: &mut dyn Write, selection: &Selection<'_>, with_locals: bool) -> io::Result<()> {
    output::write_json(out, &dump(selection, with_locals))
}

fn dump<'a>(selection: &'a Selection<'a>, with_locals: bool) -> Dump<'a> {
    let snapshot = selection.snapshot;
    let children = view::children_note(snapshot).map(|them| format!("child {them} (add --subprocesses)"));
    Dump {
        version: VERSION,
        pid: snapshot.pid,
        name: &snapshot.name,
        pause_ms: snapshot.pause.unwrap_or_default().as_micros() as f64 / 1000.0,
        thread_pause_ms: snapshot.thread_pause.as_micros() as f64 / 1000.0,
        moving: snapshot.moving,
        signal: snapshot.signal.map(|snapshot::Signal { number, name, tid, address, .. }| Signal {
            number,
            name,
            tid,
            address: address.map(hex),
        }),
        warnings: &snapshot.warnings,
        findings: view::findings(snapshot).into_iter().map(finding).collect(),
        unchecked: view::unchecked(snapshot).into_iter().chain(children).collect(),
        deadlocks: view::deadlocks(snapshot).iter().map(|links| deadlock(snapshot, links)).collect(),
        threads: selection.threads.iter().map(|it| thread(snapshot, it, with_locals)).collect(),
        continuations: Continuations(selection, with_locals),
        gone: selection.comparison.as_ref().map(gone),
        modules: view::modules(snapshot).iter().map(module).collect(),
        children: selection.children.iter().map(|child| dump(child, with_locals)).collect(),
    }
}

fn gone<'a>(comparison: &'a view::Comparison<'a>) -> Vec<Continuation<'a>> {
    comparison.gone.iter().map(|entry| continuation(comparison.base, entry, None, false)).collect()
}

fn module(module: &snapshot::LoadedModule) -> Module<'_> {
    Module {
        path: module.path.to_string_lossy(),
        build_id: module.build_id.as_deref(),
        load_address: hex(module.load_address),
    }
}

fn finding(view::Finding { kind, is_sure, sentences, parties, .. }: view::Finding<'_>) -> Finding<'_> {
    Finding {
        kind,
        sure: is_sure,
        text: sentences.join("; "),
        parties: parties.into_iter().map(who).collect(),
    }
}

fn hex(address: u64) -> String {
    format!("{address:#x}")
}

fn deadlock<'a>(snapshot: &'a Snapshot, links: &[view::Link<'a>]) -> Deadlock<'a> {
    let link = |it: &view::Link<'a>| Link {
        waiter: who(it.waiter),
        wait: wait_in(snapshot, it.waiter.process(), it.wait),
        holder: who(it.holder),
    };
    Deadlock { waits: links.iter().map(link).collect() }
}

fn who(who: view::Who<'_>) -> Who<'_> {
    let (view::Who { party, frame, .. }, unlocks_at) = (who, who.unlock().map(site));
    let (tid, runtime, id) = match party {
        Party::Thread { tid, .. } => (Some(tid), None, None),
        Party::Task { instance, id } => (None, Some(instance.runtime), Some(id)),
        Party::Process(_) => (None, None, None),
    };
    let (function, file) =
        (frame.and_then(|it| it.function.as_deref()), frame.and_then(|it| it.file.as_deref()));
    Who {
        pid: party.process(),
        tid,
        runtime,
        id,
        function,
        file,
        line: frame.and_then(|it| it.line),
        unlocks_at,
    }
}

fn thread<'a>(snapshot: &'a Snapshot, thread: &'a snapshot::Thread, with_locals: bool) -> Thread<'a> {
    let view::ThreadCall { name, object, state, kernel_frames } = view::thread_call(snapshot, thread);
    Thread {
        syscall: name.map(|name| SystemCall { name, on: object }),
        state,
        kernel_frames,
        tid: thread.tid,
        name: thread.name.as_deref(),
        task: view::thread_task(thread),
        has_gil: view::has_gil(thread),
        wait: view::thread_wait(thread).map(|it| wait(snapshot, it)),
        stack: stack(
            snapshot,
            &thread.stack,
            &thread.fibers,
            with_locals.then(|| Variables::of_thread(thread)),
        ),
    }
}

fn branch<'a>(snapshot: &'a Snapshot, branch: view::Branch<'a>) -> Branch<'a> {
    let frames = stack(snapshot, branch.stack, &[], None).frames;
    Branch { count: branch.times, wait: branch.wait.map(|it| wait(snapshot, it)), frames }
}

fn stack<'a>(
    snapshot: &'a Snapshot,
    stack: &'a symbols::Stack,
    fibers: &'a [fibers::Fiber],
    variables: Option<Variables<'a>>,
) -> Stack<'a> {
    let mut fibers = fibers.iter();
    let frames = stack.frames.iter().enumerate().map(|(index, frame)| Frame {
        address: hex(frame.address),
        function: frame.function.as_deref(),
        module: frame.module.as_deref(),
        module_address: frame.module_address.map(hex),
        function_address: frame.function_start.map(hex),
        file: frame.file.as_deref(),
        line: frame.line,
        inlined: frame.inlined,
        guessed: frame.guessed,
        interrupted: frame.is_interrupted(),
        shares_code: frame.shares_code(),
        locals: variables.unwrap_or_default().at(index),
        fiber: frame.boundary.then(|| fibers.next().map(|it| fiber(snapshot, it))).flatten(),
    });
    let complete = stack.end.is_complete();
    Stack { complete, stop_reason: (!complete).then(|| stack.end.code()), frames: frames.collect() }
}

fn wait<'a>(snapshot: &'a Snapshot, wait: &'a fibers::Wait) -> Wait<'a> {
    wait_in(snapshot, snapshot.pid, wait)
}

fn wait_in<'a>(snapshot: &'a Snapshot, process: u32, wait: &'a fibers::Wait) -> Wait<'a> {
    Wait {
        kind: &wait.kind,
        id: view::resource_id(wait),
        created_at: wait.created_at.as_deref().map(site),
        seconds: wait.duration.map(|time| time.as_secs_f64()),
        due_in_seconds: view::seconds_until_due(wait),
        held_by: view::holders_in(snapshot, process, wait).map(|(holder, _)| who(holder)).collect(),
        peers: view::peers(snapshot, process, wait)
            .into_iter()
            .map(|(name, count)| Peer { name, count })
            .collect(),
        objects: view::objects(wait).map(object).collect(),
    }
}

fn object(
    view::Object { action, type_name, address, state, due_in_seconds }: view::Object<'_>,
) -> Object<'_> {
    Object {
        action,
        r#type: type_name,
        address: address.map(hex),
        state: state.iter().copied().collect(),
        due_in_seconds,
    }
}

fn fiber<'a>(snapshot: &'a Snapshot, fiber: &'a fibers::Fiber) -> Fiber<'a> {
    Fiber {
        id: fiber.id,
        name: fiber.name.as_deref(),
        resumes: fiber.resumes,
        created_at: fiber.created_at.as_deref().map(site),
        parent: view::fiber_parent(fiber),
        labels: labels(fiber),
        wait: fiber.wait.as_deref().map(|it| wait(snapshot, it)),
    }
}

fn labels(fiber: &fibers::Fiber) -> BTreeMap<&str, String> {
    let mut labels: BTreeMap<&str, String> = BTreeMap::new();
    for (name, value) in view::fiber_labels(fiber) {
        labels.entry(name).and_modify(|values| values.extend([", ", value])).or_insert_with(|| value.into());
    }
    labels
}

fn site(site: &fibers::Site) -> Site<'_> {
    Site { file: &site.file, line: site.line, column: Some(site.column).filter(|&column| column != 0) }
}
