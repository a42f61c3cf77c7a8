//! Adds the stacks of a profile that is read from a file, and gives them the names that the file lacks.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use super::{Kind, Labels, Node, Path, Profile, SUSPENDED, Sample};
use crate::runtimes::late_names::LateNames;
use crate::runtimes::owner::owner;
use crate::symbols::{Frame, Mapping};
use crate::target::{Error, Files};
use crate::view::label::printable;

/// A step as a file has it.
#[derive(Clone, Debug, Default)]
pub struct Step<'a> {
    /// The function's name, or a mark.
    pub name: &'a str,
    /// The source file.
    pub file: Option<&'a str>,
    /// The line in `file`.
    pub line: Option<u32>,
    /// The call was inlined into the step before.
    pub inlined: bool,
    /// The address in the process, or zero.
    pub address: u64,
    /// The module's path and build id, the addresses of its code, and their offset in the file.
    pub module: Option<(&'a str, Option<&'a str>, Range<u64>, u64)>,
}

impl Profile {
    /// Adds a step that was read from a file, and returns its index in `nodes`.
    pub fn add_step(&mut self, Step { name, file, line, inlined, address, module }: Step<'_>) -> usize {
        let (name, file) = (Arc::<str>::from(printable(name).replace(';', ",")), file.map(Arc::from));
        let mapping = module.map(|(path, build_id, range, offset)| {
            Arc::new(Mapping { path: path.into(), build_id: build_id.map(String::from), range, offset })
        });
        let module =
            mapping.as_ref().and_then(|it| it.path.file_name()).map(|it| it.to_string_lossy().into());
        let frame = Frame {
            function: Some(name.clone()),
            file,
            line,
            inlined,
            address,
            module,
            mapping,
            ..Frame::default()
        };
        self.nodes.push(match Kind::of_name(&name) {
            Kind::Code(_) => Node { name, kind: Kind::Code(owner(&frame)), frame: Some(frame) },
            kind => Node { name, kind, frame: None },
        });
        self.nodes.len() - 1
    }

    /// Adds `count` samples of the stack with these indices in `nodes`, root first.
    pub fn add_steps(&mut self, all: Vec<usize>, labels: Labels, count: u64) {
        self.add(Arc::new(Path { shown: all.clone(), all }), labels, count);
    }

    /// Gives the frames of one module the names and lines that they lack, from `files.executable`.
    pub fn name_from(&mut self, files: &Files) -> Result<(), Error> {
        let mappings = self.nodes.iter().filter_map(|node| node.frame.as_ref()?.mapping.as_ref());
        let build_ids: HashSet<&str> = mappings.filter_map(|mapping| mapping.build_id.as_deref()).collect();
        let mut names = LateNames::new(files, build_ids.into_iter())?;
        // A file does not say which addresses are return addresses. All are, except a running stack's innermost outside the kernel.
        let is_users =
            |node: &&usize| self.nodes[**node].frame.is_some() && self.nodes[**node].kind != Kind::Kernel;
        let mut callers: HashSet<usize> = HashSet::default();
        for steps in self.samples.iter().map(|sample| &sample.path.all) {
            let is_running = !steps.iter().take(2).any(|&node| &*self.nodes[node].name == SUSPENDED);
            callers.extend(steps.iter().rev().filter(is_users).skip(is_running.into()));
        }
        let mut calls = |index: usize, frame: &Frame| {
            let mapping = frame.mapping.as_ref()?;
            let module_address = Some(names.address_in_given(mapping, frame.address)?);
            // In a file, a function with no name has its address for one.
            let function = frame.function.clone().filter(|name| !name.contains("+0x"));
            let frame = Frame {
                function,
                module_address,
                is_interrupted: !callers.contains(&index),
                ..frame.clone()
            };
            names.name(&frame, &mapping.path, mapping.build_id.as_deref()?)
        };
        let renamed =
            Vec::from_iter((0..).zip(&self.nodes).map(|(index, node)| calls(index, node.frame.as_ref()?)));
        let mut steps = |(index, frames): (usize, Option<Vec<Frame>>)| {
            frames.map_or(vec![index], |frames| frames.iter().rev().map(|frame| self.code(frame)).collect())
        };
        let steps = Vec::from_iter(renamed.into_iter().enumerate().map(&mut steps));
        self.places.clear();
        for Sample { path, labels, count } in std::mem::take(&mut self.samples) {
            let [all, shown] = [&path.all, &path.shown]
                .map(|old| old.iter().flat_map(|&node| &steps[node]).copied().collect());
            self.add(Arc::new(Path { all, shown }), labels, count);
        }
        Ok(())
    }

    /// Adds `count` samples of the stack with these `names`, root first, as read from a line of folded text.
    pub fn add_names<'a>(&mut self, names: impl Iterator<Item = &'a str>, count: u64) {
        let all: Vec<usize> = names.map(|name| self.named(&printable(name))).collect();
        self.add_steps(all, Labels::default(), count);
    }
}
