//! Names each distinct stack once, on the caller's thread, so that no engine waits for a lookup.

use std::sync::Arc;

use super::Sampled;
use super::tally::{Epoch, Key};
use crate::runtimes::namer::Namer;
use crate::runtimes::task_names::{self, TaskNames};
use crate::symbols::Frame;
use crate::symbols::kernel::KernelSymbols;
use crate::target::Files;

/// How the kernel's functions start that call a BPF program from a tracepoint.
const TRACING: [&str; 4] = ["bpf_prog_", "bpf_trace_run", "__bpf_trace_", "__traceiter_"];

pub(super) struct Names {
    pub namer: Namer,
    pub tasks: TaskNames,
    /// Read from the running kernel when they are first needed, unless they have been set.
    pub kernel: Option<KernelSymbols>,
    pub stacks: Vec<Sampled>,
}

impl Names {
    pub fn new() -> Self {
        Self { namer: Namer::new("/".into()), tasks: TaskNames::default(), kernel: None, stacks: Vec::new() }
    }

    pub fn add(&mut self, epoch: &Epoch, key: &Key) {
        let Key { pid, trace, kernel, thread, fiber, task, labels, cgroup, .. } = key.clone();
        let modules = &epoch.program.modules;
        self.namer.root = Files::default().root(Some(epoch.pid).filter(|&pid| pid != 0));
        let mut stack = self.namer.name(modules, &trace);
        let task_frames = task.as_ref().map_or(0, |kind| task_names::frames_of(kind, &stack).len());
        let task = task.and_then(|kind| self.tasks.name(&mut self.namer, modules, &mut stack, &kind));
        if !kernel.is_empty() {
            let symbols = self.kernel.get_or_insert_with(KernelSymbols::read);
            let frames =
                Vec::from_iter(kernel.iter().enumerate().map(|(index, &at)| symbols.frame(at, index > 0)));
            let is_tracing = |frame: &Frame| {
                frame.function.as_ref().is_some_and(|it| TRACING.iter().any(|start| it.starts_with(start)))
            };
            // A sample at a context switch starts in our own BPF program.
            let own = frames.iter().take(TRACING.len() + 1).rposition(is_tracing).map_or(0, |last| last + 1);
            stack.frames.splice(..0, frames.into_iter().skip(own));
        }
        let (stack, process) = (Arc::new(stack), epoch.name.clone());
        self.stacks.push(Sampled {
            stack,
            count: 0,
            pid,
            process,
            thread,
            fiber,
            cgroup,
            task,
            task_frames,
            labels,
        });
    }
}
