//! Makes a snapshot of a dump's JSON. This is for the `fiberscope` command, and may change in any release.

mod format;
mod groups;
mod parties;
mod rename;
mod waits;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use foldhash::HashMap;

pub use self::format::Dump;
use self::parties::Parties;
use super::{LoadedModule, Saved, Signal, Snapshot, Thread};
use crate::model::graph::{InstanceId, Party, WaitGraph};
use crate::model::survey::{Halt, Object, ProcessView, Survey, ThreadView};
use crate::runtimes::late_names::LateNames;
use crate::spare_memory;
use crate::target::{Error, Files};

const VERSION: u32 = 1;
/// About how much memory one fiber of a snapshot takes, with what shows it.
const FIBER_SIZE: u64 = 600;
const MAX_FIBERS: u64 = 1 << 26;

/// The most bytes of JSON that can be read within the memory that can be spared.
pub fn size_limit() -> u64 {
    spare_memory::bytes().map_or(u64::MAX, |spare| spare / 8).min(2 << 30)
}

pub(super) fn restore(dump: Dump, files: &Files) -> Result<Snapshot, Error> {
    let refuse = |problem: String| Err(Error::Refused { problem });
    if dump.version != VERSION {
        return refuse(format!(
            "the dump is of version {}, and only version {VERSION} is read; use a newer fiberscope",
            dump.version
        ));
    }
    let (fibers, most) = (
        count_fibers(&dump),
        spare_memory::bytes().map_or(u64::MAX, |spare| spare / 2 / FIBER_SIZE).min(MAX_FIBERS),
    );
    if fibers > most {
        return refuse(format!(
            "the dump counts {fibers} fibers, and there is memory for {most}; if it is not damaged, cut it down with jq"
        ));
    }
    let mut survey = Survey::default();
    add_to_survey(&dump, &mut survey);
    let mut snapshot = snapshot(dump, &Arc::new(survey));
    let build_ids = snapshot
        .tree()
        .into_iter()
        .flat_map(|it| &it.modules)
        .filter_map(|module| module.build_id.as_deref());
    let mut names = LateNames::new(files, build_ids)?;
    rename::all(&mut snapshot, &mut names);
    Ok(snapshot)
}

fn count_fibers(dump: &Dump) -> u64 {
    let of_group = |group: &format::Continuation| {
        (group.count as u64).saturating_mul(
            1 + group.frames.iter().filter(|frame| frame.fiber.is_some()).count().saturating_sub(1) as u64,
        )
    };
    dump.continuations
        .iter()
        .map(of_group)
        .chain(dump.children.iter().map(count_fibers))
        .fold(0, u64::saturating_add)
}

fn add_to_survey(dump: &Dump, survey: &mut Survey) {
    let view = |thread: &format::Thread| ThreadView {
        call: thread.syscall.as_ref().map(|call| call.name.clone()),
        // A path is shown as it is, and so is any other phrase.
        object: thread
            .syscall
            .as_ref()
            .and_then(|call| call.on.clone())
            .map_or(Object::Unknown, Object::Path),
        is_uninterruptible: thread.state.as_deref() == Some("uninterruptible"),
        kernel_frames: thread.kernel_frames.clone(),
        has_woken: false,
    };
    let halt = dump.threads.iter().find_map(|thread| match thread.state.as_deref()? {
        "stopped" => Some(Halt::Signal),
        "frozen" => Some(Halt::Frozen),
        _ => None,
    });
    let threads = dump.threads.iter().map(|thread| (thread.tid, view(thread))).collect();
    survey
        .processes
        .insert(dump.pid, ProcessView { name: dump.name.clone(), halt, threads, ..ProcessView::default() });
    dump.children.iter().for_each(|child| add_to_survey(child, survey));
}

fn snapshot(dump: Dump, survey: &Arc<Survey>) -> Snapshot {
    let time = |milliseconds: f64| Duration::try_from_secs_f64(milliseconds / 1000.0).unwrap_or_default();
    let (pid, mut parties) = (dump.pid, Parties::new(dump.pid));
    let has =
        |runtime: &str| dump.continuations.iter().any(|group| group.runtime.as_deref() == Some(runtime));
    // A thread does not say which runtime its fibers and its task are of.
    let of_fibers = ["go", "greenlet"].into_iter().find(|it| has(it)).unwrap_or_default();
    let of_tasks = if has("asyncio") && !has("tokio") { "asyncio" } else { "tokio" };
    let thread = |thread: &format::Thread| {
        let (stack, locals) = groups::stack(&thread.frames, thread.stop_reason.as_deref());
        let fibers = thread.frames.iter().filter_map(|frame| frame.fiber.as_deref());
        Thread {
            tid: thread.tid,
            name: thread.name.clone(),
            stack,
            fibers: fibers.map(|fiber| groups::fiber(fiber, of_fibers, &mut parties)).collect(),
            wait: thread.wait.as_ref().map(|wait| parties.own_wait(wait)),
            task: thread.task.map(|id| Party::Task { instance: instance(pid, of_tasks), id }),
            has_gil: thread.has_gil,
            locals,
        }
    };
    let mut unchecked = dump.unchecked;
    unchecked.extend(
        dump.findings
            .is_none()
            .then(|| "findings other than deadlocks, which this dump is too old to have".into()),
    );
    let findings = dump.findings.unwrap_or_default();
    let deadlocks = findings.iter().filter(|it| it.is_sure_deadlock()).map(|it| it.text.clone()).collect();
    let mut snapshot = Snapshot {
        pid,
        name: dump.name,
        pause: Some(time(dump.pause_ms)).filter(|pause| !pause.is_zero() || dump.moving.is_some()),
        moving: dump.moving,
        thread_pause: time(dump.thread_pause_ms),
        signal: dump.signal.map(|it| Signal {
            number: it.number,
            name: word(&it.name),
            tid: it.tid,
            address: it.address.map(|it| it.0),
        }),
        threads: dump.threads.iter().map(thread).collect(),
        groups: groups::all(dump.continuations, pid, &mut parties),
        warnings: dump.warnings,
        findings: Vec::new(),
        graph: WaitGraph::default(),
        survey: survey.clone(),
        subject: None,
        children: Some(Vec::from_iter(dump.children.into_iter().map(|child| snapshot(child, survey))))
            .filter(|all| !all.is_empty()),
        places: HashMap::default(),
        modules: dump
            .modules
            .into_iter()
            .map(|it| LoadedModule {
                path: it.path.into(),
                build_id: it.build_id,
                load_address: it.load_address.0,
            })
            .collect(),
        saved: Some(Saved { unchecked, deadlocks, renamed: Vec::new() }),
    };
    parties.explain(&mut snapshot, &dump.deadlocks, &findings);
    snapshot
}

fn instance(process: u32, runtime: &str) -> InstanceId {
    InstanceId { process, runtime: word(runtime), place: 0 }
}

/// One of the few short words that the model has as constants, such as a runtime's name. It is kept for ever.
fn word(text: &str) -> &'static str {
    const MAX_WORDS: usize = 256;
    static KEPT: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    let is_plain = text.len() <= 32 && text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    if is_plain && kept.len() < MAX_WORDS && !kept.contains(text) {
        kept.insert(String::from(text).leak());
    }
    kept.get(text).copied().unwrap_or("unknown")
}
