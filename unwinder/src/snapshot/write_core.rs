//! Writes a core of a process, with continuations as threads.

use std::fs::File;

use super::capture::{self, Purpose};
use super::one_moment::thread_to_read;
use super::target::Target;
use super::{Group, Snapshot, survey_note};
use crate::model::Cause;
use crate::target::core::format;
use crate::target::core_writer::{Copied, Writer, expected_size};
use crate::target::pause::{self, Stop};
use crate::target::source::Source;
use crate::target::{Error, Files, Process, retrying_during_exec};
use crate::walk::Registers;

impl Target {
    /// Copies a process's memory and threads into `file`, as an ELF core. The process is stopped throughout.
    pub fn write_core<'a>(pid: u32, file: &'a File) -> Result<UnfinishedCore<'a>, Error> {
        let mut target = Self::process(pid, &Files::default())?;
        retrying_during_exec(pid, || target.stop_and_write(pid, file))
    }

    /// About how many bytes [`write_core`](Self::write_core) would copy. The process is not stopped or traced.
    /// This is for the `fiberscope` command, and may change in any release.
    #[doc(hidden)]
    pub fn size_of_core(pid: u32) -> Result<u64, Error> {
        let tid = Process::open(pid)?.live_thread;
        expected_size(tid).map_err(|cause| Error::explain(pid, tid, "read the process's mappings", cause))
    }

    fn stop_and_write<'a>(&mut self, pid: u32, file: &'a File) -> Result<UnfinishedCore<'a>, Error> {
        let process = self.open(pid)?;
        capture::prepare(&self.program, &process, true);
        let program = &mut self.program;
        let ((mut capture, copied, tid), pause) =
            pause::while_paused(&process, &mut self.caution, Stop::All, |moment| {
                let tid = thread_to_read(program, &process, moment)?;
                let capture = capture::read(program, &Source::Live(tid), moment, Purpose::WriteCore);
                let tops = capture.threads.iter().map(|thread| thread.top);
                let copied = Copied::new(file, &process, (tid, moment), tops)
                    .map_err(|cause| Error::Write { cause })?;
                Ok((capture, copied, tid))
            })?;
        let mut warnings = pause.warnings;
        let writer = copied.complete(&pause.moved, &mut warnings).map_err(|cause| Error::Write { cause })?;
        capture.warn(Cause::Threads, warnings);
        capture.threads.retain(|thread| thread.top.is_some() && !pause.moved.contains(&thread.tid));
        Ok(UnfinishedCore { snapshot: self.name_live(capture, &process, tid, pause.duration), writer })
    }
}

/// A core that lacks only its headers and the threads that will stand for continuations.
pub struct UnfinishedCore<'a> {
    /// A snapshot of the process at the moment that the core records.
    pub snapshot: Snapshot,
    writer: Writer<'a>,
}

impl UnfinishedCore<'_> {
    /// Adds a thread for each continuation, given as a group of `snapshot` and an index into the group's members.
    /// Returns each thread's id, or `None` where the stack cannot be read.
    pub fn finish<'a>(
        &self,
        continuations: impl Iterator<Item = (&'a Group, usize)>,
    ) -> Result<Vec<Option<u32>>, Error> {
        let (mut threads, mut ids) = (Vec::<Registers>::new(), Vec::<Option<u32>>::new());
        for saved in continuations.map(|(group, member)| group.saved.get(member)) {
            let registers = saved.and_then(|saved| Some((saved, saved.stack.registers()?)));
            ids.push(registers.map(|_| format::FIRST_CONTINUATION + threads.len() as u32));
            if let Some((saved, mut registers)) = registers {
                registers.set(crate::cfi::row::RIP, saved.debugger_pc.unwrap_or(registers.pc()));
                if let Some(link) = saved.stale_link {
                    self.writer.clear_word(link).map_err(|cause| Error::Write { cause })?;
                }
                threads.push(registers);
            }
        }
        let survey = survey_note::write(&self.snapshot.survey);
        self.writer.finish(&threads, &survey).map(|()| ids).map_err(|cause| Error::Write { cause })
    }
}
