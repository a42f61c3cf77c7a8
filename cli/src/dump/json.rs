//! A dump for scripts: see "Dumps" in `docs/formats.md`.

use std::io::{self, Write};

use fiberscope_unwinder::view::Entry;
use fiberscope_unwinder::{fibers, snapshot, symbols};
use serde::{Serialize, Serializer};

use super::Selection;
use crate::output;

const VERSION: u32 = 1;

#[derive(Serialize)]
struct Dump<'a, C> {
    version: u32,
    pid: u32,
    name: &'a str,
    pause_ms: f64,
    signal: Option<Signal>,
    warnings: &'a [String],
    threads: Vec<Thread<'a>>,
    continuations: C,
}

#[derive(Serialize)]
struct Signal {
    number: i32,
    name: &'static str,
    tid: u32,
    address: Option<String>,
}

#[derive(Serialize)]
struct Thread<'a> {
    tid: u32,
    name: Option<&'a str>,
    #[serde(flatten)]
    stack: Stack<'a>,
}

#[derive(Serialize)]
struct Continuation<'a> {
    count: usize,
    runtime: &'a str,
    leaked: bool,
    started: bool,
    effect: Option<&'a str>,
    /// That of the outermost fiber.
    #[serde(flatten)]
    fiber: Option<Fiber<'a>>,
    #[serde(flatten)]
    stack: Stack<'a>,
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
    file: Option<&'a str>,
    line: Option<u32>,
    inlined: bool,
    guessed: bool,
    fiber: Option<Fiber<'a>>,
}

#[derive(Serialize)]
struct Fiber<'a> {
    id: Option<u64>,
    name: Option<&'a str>,
    resumes: Option<u64>,
    created_at: Option<Site<'a>>,
    wait: Option<Wait<'a>>,
}

#[derive(Serialize)]
struct Wait<'a> {
    kind: &'a str,
    id: Option<u64>,
    created_at: Option<Site<'a>>,
    seconds: Option<f64>,
}

#[derive(Serialize)]
struct Site<'a> {
    file: &'a str,
    line: u32,
    column: u32,
}

/// Makes one entry at a time, since `--each` can give a million.
struct Continuations<'a>(&'a [Entry<'a>]);

impl Serialize for Continuations<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(|Entry { group, count, fibers, .. }| Continuation {
            count: *count,
            runtime: group.runtime,
            leaked: group.leaked,
            started: group.started,
            effect: group.effect.as_deref(),
            fiber: fibers.last().map(fiber),
            stack: stack(&group.stack, fibers),
        }))
    }
}

pub(super) fn write(out: &mut dyn Write, selection: &Selection<'_>) -> io::Result<()> {
    let snapshot = selection.snapshot;
    let dump = Dump {
        version: VERSION,
        pid: snapshot.pid,
        name: &snapshot.name,
        pause_ms: snapshot.pause.unwrap_or_default().as_micros() as f64 / 1000.0,
        signal: snapshot.signal.map(|snapshot::Signal { number, name, tid, address, .. }| Signal {
            number,
            name,
            tid,
            address: address.map(hex),
        }),
        warnings: &snapshot.warnings,
        threads: selection.threads.iter().copied().map(thread).collect(),
        continuations: Continuations(&selection.entries),
    };
    output::write_json(out, &dump)
}

fn hex(address: u64) -> String {
    format!("{address:#x}")
}

fn thread(thread: &snapshot::Thread) -> Thread<'_> {
    Thread { tid: thread.tid, name: thread.name.as_deref(), stack: stack(&thread.stack, &thread.fibers) }
}

fn stack<'a>(stack: &'a symbols::Stack, fibers: &'a [fibers::Fiber]) -> Stack<'a> {
    let mut fibers = fibers.iter();
    let frames = stack.frames.iter().map(|frame| Frame {
        address: hex(frame.address),
        function: frame.function.as_deref(),
        module: frame.module.as_deref(),
        module_address: frame.module_address.map(hex),
        file: frame.file.as_deref(),
        line: frame.line,
        inlined: frame.inlined,
        guessed: frame.guessed,
        fiber: frame.boundary.then(|| fibers.next().map(fiber)).flatten(),
    });
    let complete = stack.end.is_complete();
    Stack { complete, stop_reason: (!complete).then(|| stack.end.code()), frames: frames.collect() }
}

fn fiber(fiber: &fibers::Fiber) -> Fiber<'_> {
    let wait = fiber.wait.as_deref().map(|wait| Wait {
        kind: &wait.kind,
        id: wait.id,
        created_at: wait.created_at.as_deref().map(site),
        seconds: wait.duration.map(|time| time.as_secs_f64()),
    });
    Fiber {
        id: fiber.id,
        name: fiber.name.as_deref(),
        resumes: fiber.resumes,
        created_at: fiber.created_at.as_deref().map(site),
        wait,
    }
}

fn site(site: &fibers::Site) -> Site<'_> {
    Site { file: &site.file, line: site.line, column: site.column }
}
