//! Snapshots of a process and of all its descendants.

use std::sync::Arc;

use super::target::Inquiry;
use super::{Snapshot, Target};
use crate::model::survey::Survey;
use crate::target::Error;

/// How one snapshot is taken, such as [`Target::snapshot`].
type Take = fn(&mut Target) -> Result<Snapshot, Error>;

impl Target {
    /// Takes a snapshot of the process and of each descendant, one after another, with findings that cover them all. The
    /// processes `orphans`, which have left the tree, are read as children too.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn snapshot_tree(&mut self, take: Take, orphans: &[u32]) -> Result<Snapshot, Error> {
        let mut root = self.snapshot_family(take, orphans)?;
        if root.saved.is_some() {
            return Ok(root);
        }
        let mut survey = Survey { has_second_look: root.survey.has_second_look, ..Survey::default() };
        root.tree().into_iter().for_each(|snapshot| survey.absorb(&snapshot.survey, snapshot.pid));
        root.survey = Arc::new(survey);
        root.explain();
        Ok(root)
    }

    fn snapshot_family(&mut self, take: Take, orphans: &[u32]) -> Result<Snapshot, Error> {
        let inquiry = std::mem::replace(&mut self.inquiry, Inquiry::Survey);
        let snapshot = take(self);
        self.inquiry = inquiry;
        let mut snapshot = snapshot?;
        if snapshot.subject.is_none() {
            snapshot.warnings.extend(
                snapshot.saved.is_none().then(|| "a core has one process, so no child is read".into()),
            );
            return Ok(snapshot);
        }
        let mut children: Vec<Snapshot> = Vec::new();
        let own = snapshot.survey.processes.get(&snapshot.pid).into_iter().flat_map(|view| &view.children);
        for &pid in own.chain(orphans) {
            match self.sibling(pid).and_then(|mut child| child.snapshot_family(take, &[])) {
                Ok(child) => children.push(child),
                Err(Error::Exited { .. } | Error::NoSuchProcess { .. }) => {}
                Err(error) => snapshot
                    .warnings
                    .push(format!("a child process is left out, with its descendants: {error}")),
            }
        }
        snapshot.children = Some(children);
        Ok(snapshot)
    }
}
