//! Gives a saved dump's frames the names and lines that its host lacked.

use std::sync::Arc;

use foldhash::HashMap;

use crate::model::AwaitTree;
use crate::model::finding::Problem;
use crate::model::locals::Locals;
use crate::runtimes::late_names::LateNames;
use crate::runtimes::owner::top_frame;
use crate::snapshot::{LoadedModule, Snapshot};
use crate::symbols::{Frame, Stack};

struct Renamer<'a> {
    names: &'a mut LateNames,
    /// The modules of the whole tree, by their process.
    modules: HashMap<u32, Vec<LoadedModule>>,
}

pub(super) fn all(root: &mut Snapshot, names: &mut LateNames) {
    let modules = root.tree().into_iter().map(|snapshot| (snapshot.pid, snapshot.modules.clone())).collect();
    Renamer { names, modules }.snapshot(root);
}

impl Renamer<'_> {
    fn snapshot(&mut self, snapshot: &mut Snapshot) {
        let pid = snapshot.pid;
        // A party's frame was the top one of its stack, and with names another frame may be.
        let tops = |snapshot: &Snapshot| {
            let threads = snapshot.tree().into_iter().flat_map(|it| &it.threads).map(|thread| &thread.stack);
            let groups = snapshot.tree().into_iter().flat_map(|it| &it.groups).map(|group| &group.stack);
            Vec::from_iter(threads.chain(groups).map(|stack| top_frame(stack).cloned()))
        };
        let before = tops(snapshot);
        snapshot.children.iter_mut().flatten().for_each(|child| self.snapshot(child));
        snapshot
            .threads
            .iter_mut()
            .for_each(|thread| self.stack(pid, &mut thread.stack, [&mut thread.locals].into_iter()));
        for group in &mut snapshot.groups {
            self.stack(pid, &mut group.stack, group.fibers.iter_mut().map(|fiber| &mut fiber.locals));
            group.branches.iter_mut().for_each(|stack| self.stack(pid, stack, std::iter::empty()));
            group.tree.iter_mut().for_each(|tree| self.tree(pid, Arc::make_mut(tree)));
        }
        let new_tops: HashMap<Frame, Frame> =
            before.into_iter().zip(tops(snapshot)).filter_map(|(old, new)| old.zip(new)).collect();
        let mut renamed: HashMap<Frame, Frame> = HashMap::default();
        let mut rename = |process: u32, frame: &mut Frame| {
            let new = new_tops.get(frame).cloned().or_else(|| self.frame(process, frame)?.into_iter().next());
            if let Some(new) = new.filter(|new| new != frame) {
                renamed.insert(std::mem::replace(frame, new.clone()), new);
            }
        };
        snapshot
            .graph
            .holders
            .iter_mut()
            .filter_map(|holder| holder.frame.as_mut())
            .for_each(|frame| rename(pid, frame));
        for finding in &mut snapshot.findings {
            match &mut finding.problem {
                Problem::Deadlock(cycle) => {
                    for blocked in cycle {
                        blocked
                            .frame
                            .iter_mut()
                            .for_each(|frame| rename(blocked.party.process(), Arc::make_mut(frame)));
                    }
                }
                Problem::Saved { parties, .. } => {
                    for (party, frame) in parties {
                        frame.iter_mut().for_each(|frame| rename(party.process(), frame));
                    }
                }
                _ => {}
            }
        }
        snapshot.saved.get_or_insert_default().renamed =
            renamed.into_iter().map(<[Frame; 2]>::from).collect();
    }

    /// Renames `stack`, and moves the `locals` of its members to their frames' new indices.
    fn stack<'a>(
        &mut self,
        pid: u32,
        stack: &mut Stack,
        locals: impl Iterator<Item = &'a mut Option<Locals>>,
    ) {
        let (old, mut indices) = (std::mem::take(&mut stack.frames), Vec::<usize>::new());
        let mut has_inlined_calls = false;
        for frame in old {
            let is_whole = !std::mem::replace(&mut has_inlined_calls, frame.inlined) && !frame.inlined;
            let new = is_whole.then(|| self.frame(pid, &frame)).flatten();
            stack.frames.extend(new.unwrap_or_else(|| vec![frame]));
            indices.push(stack.frames.len() - 1);
        }
        let frames = locals.flatten().flat_map(|locals| Arc::make_mut(locals).iter_mut());
        frames.for_each(|(index, _)| *index = indices.get(*index).copied().unwrap_or(*index));
    }

    fn tree(&mut self, pid: u32, tree: &mut AwaitTree) {
        for frame in tree.frames.iter_mut().filter(|frame| frame.address == 0) {
            self.frame(pid, frame).into_iter().flatten().for_each(|new| *frame = new);
        }
        tree.branches.iter_mut().for_each(|branch| self.tree(pid, branch));
    }

    fn frame(&mut self, pid: u32, frame: &Frame) -> Option<Vec<Frame>> {
        let has_name = |module: &&LoadedModule| {
            module
                .path
                .file_name()
                .is_some_and(|name| Some(&*name.to_string_lossy()) == frame.module.as_deref())
        };
        // Of several with one name, the nearest below the frame's address has the frame.
        let module = self
            .modules
            .get(&pid)?
            .iter()
            .filter(has_name)
            .min_by_key(|it| frame.address.wrapping_sub(it.load_address))?;
        self.names.name(frame, &module.path, module.build_id.as_deref()?)
    }
}
