//! Tells which thread polls each task that is running. It needs no symbols.
//!
//! That thread has the task's address in its frames, and the task's id in a thread-local. Other threads can have an
//! old copy of the first, and the second is a small number, so it takes both, in one thread alone.

use foldhash::HashMap;

use super::NAME;
use super::tasks::Task;
use crate::fibers::Stopped;
use crate::fibers::blocked::Party;
use crate::walk::Memory;

/// How much is searched below a thread's pointer, and below its outermost frame.
const THREAD_LOCALS: u64 = 16 << 10;
const OUTER_FRAMES: u64 = 256 << 10;

pub(super) fn find_threads(target: &mut Stopped<'_>, tasks: &[Task]) {
    let running = tasks.iter().filter(|task| task.state.is_running());
    let mut found: HashMap<u64, (u64, Vec<u32>)> =
        running.map(|task| (task.header, (task.id, Vec::new()))).collect();
    if found.is_empty() {
        return;
    }
    for (&tid, (top, frames)) in target.tids.iter().zip(&target.threads) {
        let (Some(root), memory) = (frames.last().map(|last| last.sp), &mut target.memory) else { continue };
        let stack = (top.sp() & !7).max(root.saturating_sub(OUTER_FRAMES) & !7)..root;
        let headers = Vec::from_iter(
            stack.step_by(8).filter_map(|at| memory.read_word(at)).filter(|it| found.contains_key(it)),
        );
        // They end where the stack starts, if that is in the same mapping.
        let lowest = Some(root).filter(|&root| root < top.thread_pointer).unwrap_or(0);
        let locals = (lowest.max(top.thread_pointer.saturating_sub(THREAD_LOCALS)) & !7..top.thread_pointer)
            .step_by(8);
        for header in headers {
            let Some((id, threads)) = found.get_mut(&header).filter(|(_, threads)| !threads.contains(&tid))
            else {
                continue;
            };
            threads.extend(locals.clone().any(|at| memory.read_word(at) == Some(*id)).then_some(tid));
        }
    }
    let mut pairs = Vec::from_iter(
        found.into_values().filter_map(|(id, threads)| Some((<[u32; 1]>::try_from(threads).ok()?[0], id))),
    );
    pairs.sort_unstable();
    // A worker is a blocking task itself, and is older than the task that it polls.
    let innermost = pairs.chunk_by(|a, b| a.0 == b.0).filter_map(<[_]>::last);
    target.ties.running.extend(innermost.map(|&(tid, id)| (tid, Party::Continuation { runtime: NAME, id })));
}
