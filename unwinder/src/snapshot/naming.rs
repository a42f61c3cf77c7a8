//! The second step of a snapshot: gives names to what has been captured. It reads files, and never the target.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::capture::{Capture, CapturedThread};
use super::groups::{GroupKey, Members};
use super::{Group, LoadedModule, Snapshot, Thread};
use crate::model::Cause;
use crate::model::graph::Party;
use crate::runtimes::namer::Namer;
use crate::symbols::{Frame, Stack};
use crate::target::modules::Modules;
use crate::walk::End;

/// A snapshot whose frames are still addresses in its modules.
pub(super) struct Unnamed<'a> {
    pub pid: u32,
    pub name: String,
    pub pause: Option<Duration>,
    pub thread_names: HashMap<u32, String>,
    pub modules: &'a Modules,
    pub capture: Capture,
}

impl Unnamed<'_> {
    pub fn name(self, namer: &mut Namer) -> Snapshot {
        let Self { pid, name, pause, mut thread_names, modules, capture } = self;
        let Capture { threads, groups, mut seen } = capture;
        let thread =
            |CapturedThread { tid, trace, has_gil, fibers, wait, locals, .. }: CapturedThread| Thread {
                tid,
                name: thread_names.remove(&tid),
                stack: namer.name(modules, &trace),
                fibers,
                wait,
                has_gil,
                locals,
                task: seen.graph.running.get(&Party::Thread { process: pid, tid }).map(|polled| polled.task),
            };
        let mut threads = Vec::from_iter(threads.into_iter().map(thread));
        threads.sort_by_key(|thread| (thread.tid != pid, thread.tid));
        let mut groups =
            Vec::from_iter(groups.into_iter().map(|(key, members)| group(key, members, modules, namer)));
        groups.sort_by_cached_key(|group| {
            let addresses: Vec<u64> = group.stack.frames.iter().map(|frame| frame.address).collect();
            (Reverse(group.count()), group.fibers.iter().map(|fiber| fiber.id).min(), addresses)
        });
        namer.warnings().for_each(|text| seen.warn(Cause::Files, text));
        seen.graph.holders.sort_by_key(|holder| (holder.lock, holder.party));
        Snapshot {
            pid,
            name,
            pause,
            moving: None,
            thread_pause: Duration::ZERO,
            signal: None,
            threads,
            groups,
            warnings: seen.warnings.into_iter().map(|warning| warning.text).collect(),
            findings: Vec::new(),
            graph: seen.graph,
            survey: Arc::default(),
            subject: None,
            children: None,
            places: HashMap::default(),
            modules: loaded(modules),
            saved: None,
        }
    }
}

fn loaded(modules: &Modules) -> Vec<LoadedModule> {
    let loaded = modules.iter().map(|module| {
        let start = module
            .image
            .as_ref()
            .and_then(|image| Some(image.bias.wrapping_sub(image.elf.bias_from_header(0)?)));
        let load_address = start.unwrap_or(module.mapping.range.start.wrapping_sub(module.mapping.offset));
        LoadedModule { path: module.path.clone(), build_id: module.mapping.build_id.clone(), load_address }
    });
    let mut loaded = Vec::from_iter(loaded);
    loaded.dedup();
    loaded
}

fn group(key: GroupKey, members: Members, modules: &Modules, namer: &mut Namer) -> Group {
    let mut made =
        key.made.iter().flat_map(|tree| tree.paths().into_iter().map(|path| made_stack(path, tree.end)));
    Group {
        runtime: key.instance.runtime,
        instance: key.instance,
        stack: made.next().unwrap_or_else(|| namer.name(modules, &key.trace)),
        branches: made.collect(),
        tree: key.made,
        effect: key.effect,
        started: !key.unstarted,
        leaked: key.leaked,
        chain_len: key.sites.len(),
        fibers: members.fibers,
        saved: members.saved,
        is_summary: false,
    }
}

/// Makes a stack of a path through an await tree. The path counts as one fiber, whose base is its outermost frame.
fn made_stack(mut frames: Vec<Frame>, end: End) -> Stack {
    if let Some(outermost) = frames.last_mut() {
        outermost.boundary = true;
    }
    Stack { frames, end }
}
