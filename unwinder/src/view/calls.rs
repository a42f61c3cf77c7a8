//! What the kernel says a thread is doing, in words.

use super::label::printable;
use super::peers;
use super::who::{children_label, process_label};
use crate::model::survey::{Halt, Object, Survey};
use crate::snapshot::{Snapshot, Thread};

/// A thread's system call and state. The texts are not yet safe to print.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadCall<'a> {
    /// The system call's name.
    pub name: Option<&'a str>,
    /// What the call is on, such as a path or "socket 7 to 127.0.0.1:9001".
    pub object: Option<String>,
    /// "stopped", "frozen" or "uninterruptible".
    pub state: Option<&'static str>,
    /// The kernel's functions, innermost first, for a thread that has a `state`.
    pub kernel_frames: &'a [String],
}

/// What the kernel says about one of the snapshot's threads.
pub fn thread_call<'a>(snapshot: &'a Snapshot, thread: &Thread) -> ThreadCall<'a> {
    ThreadCall::of(&snapshot.survey, snapshot.pid, thread.tid)
}

impl<'a> ThreadCall<'a> {
    pub(super) fn of(survey: &'a Survey, pid: u32, tid: u32) -> Self {
        let (Some(process), Some(thread)) = (survey.processes.get(&pid), survey.thread(pid, tid)) else {
            return Self::default();
        };
        let object = match (&thread.object, thread.object.descriptor()) {
            (object, Some(number)) => {
                let described =
                    process.wait_on(object).and_then(|wait| peers::lines(survey, [(pid, &wait)]).pop());
                Some(described.unwrap_or_else(|| format!("descriptor {number}")))
            }
            (Object::Path(path), _) => Some(path.clone()),
            (Object::Children(children), _) => Some(children_label(survey, children)),
            (Object::Futex(address) | Object::Mutex { address, .. }, _) => Some(format!("{address:#x}")),
            _ => None,
        };
        let state = match process.halt {
            Some(Halt::Frozen) => Some("frozen"),
            Some(_) => Some("stopped"),
            None => thread.is_uninterruptible.then_some("uninterruptible"),
        };
        Self { name: thread.call.as_deref(), object, state, kernel_frames: &thread.kernel_frames }
    }

    /// "stopped, in system call read, on pipe 0 from process 12 (cat)". Empty for a thread that runs. Safe to print.
    pub(super) fn label(&self) -> String {
        let state = self
            .state
            .map(|it| if it == "uninterruptible" { "in uninterruptible sleep" } else { it }.to_owned());
        let (call, object) = (self.name.map(|it| format!("in system call {it}")), self.object.as_ref());
        let parts = [state, call, object.map(|object| format!("on {object}"))];
        printable(&Vec::from_iter(parts.into_iter().flatten()).join(", ")).into()
    }
}

/// "is stopped by a signal", to follow the name of a process.
pub(super) fn halt_label(survey: &Survey, halt: Halt) -> String {
    match halt {
        Halt::Signal => "is stopped by a signal".into(),
        Halt::Tracer(tracer) => format!("is stopped by its tracer, {}", process_label(survey, tracer)),
        Halt::Frozen => "is frozen with its cgroup".into(),
    }
}

/// The lines that say what some threads with equal stacks are doing in the kernel. The snapshots must be of one tree.
/// Safe to print.
pub fn call_notes(threads: &[(&Snapshot, &Thread)]) -> Vec<String> {
    let mut calls = Vec::from_iter(threads.iter().map(|(snapshot, thread)| thread_call(snapshot, thread)));
    let Some(first) = calls.first().cloned() else { return Vec::new() };
    // The same descriptor or address is another thing in another process.
    let is_one_process = threads.iter().all(|(snapshot, _)| snapshot.pid == threads[0].0.pid);
    let shares_object =
        is_one_process && first.object.is_some() && calls.iter().all(|call| call.object == first.object);
    if !shares_object {
        calls.iter_mut().for_each(|call| call.object = None);
    }
    let mut notes = Vec::from_iter(calls.iter().map(ThreadCall::label).filter(|label| !label.is_empty()));
    notes.sort_unstable();
    notes.dedup();
    if !shares_object {
        // Threads that poll one set of descriptors would each count all of them.
        let mut waits = Vec::from_iter(
            threads.iter().filter_map(|&(snapshot, thread)| Some((snapshot, thread.wait.as_ref()?))),
        );
        waits.dedup_by(|next, last| next.0.pid == last.0.pid && next.1.id.is_none() && next.1 == last.1);
        notes.extend(peers::peer_notes(waits));
    }
    if let Some(call) = calls.iter().find(|call| !call.kernel_frames.is_empty()) {
        notes.push(printable(&format!("in the kernel: {}", call.kernel_frames.join(" < "))).into());
    }
    notes
}
