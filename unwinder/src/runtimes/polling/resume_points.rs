//! Recognises the instruction at which an `async fn` or block loads its state, to go on from its last `.await`.
//!
//! The state is one byte. From 3 up it numbers the awaits, while 1 and 2 mean that the function has returned or panicked.
//! Resuming it then panics, and that panic carries the function's location.

use std::sync::Arc;

use foldhash::HashMap;

use super::panics::constants_from;
use super::spans::Spans;
use crate::elf::Elf;
use crate::emulate::{Ending, Event, Sandbox, Trial};
use crate::fibers::rust;
use crate::fibers::rust_file::RESUMED_MESSAGE as MESSAGE;
use crate::model::Site;
use crate::walk::Memory;

pub(super) const FIRST_AWAIT: u64 = 3;
const ENDED_STATES: [u64; 2] = [1, 2];
/// The most steps from loading the state to the panic.
const MAX_STEPS: usize = 80;

/// What is known of one process's loads of a byte.
#[derive(Clone, Default)]
pub(crate) struct ResumePoints {
    /// By a load's address, the location of the function whose state it loads.
    sites: HashMap<u64, Option<Arc<Site>>>,
    /// Every async function has a location. With `panic = "abort"`, one that never returns has none.
    pub all_have_sites: bool,
    pub(super) spans: Spans,
}

impl ResumePoints {
    pub fn new(elf: &Elf) -> Self {
        let message = MESSAGE.join(" ") + " panicking";
        let all_have_sites = elf.search(message.as_bytes(), |it| !it.writable).next().is_some();
        Self { sites: HashMap::default(), all_have_sites, spans: Spans::default() }
    }

    /// The location of the async function, if `trial` is about to load the state of one from the address `state`.
    pub(super) fn site(&mut self, sandbox: &mut Sandbox<'_>, trial: &Trial, state: u64) -> Option<Arc<Site>> {
        let probe = || ENDED_STATES.into_iter().find_map(|ended| probe(sandbox, trial.clone(), state, ended));
        self.sites.entry(trial.pc()).or_insert_with(probe).clone()
    }
}

/// Runs a fork in which the byte at `state` is `ended`, to see whether that panics as resuming an ended function does.
fn probe(sandbox: &mut Sandbox<'_>, mut fork: Trial, state: u64, ended: u64) -> Option<Arc<Site>> {
    fork.write(sandbox, state, 1, ended).ok()?;
    fork.steps_left = MAX_STEPS;
    let depth = fork.calls.len();
    loop {
        match fork.advance(sandbox) {
            // Another future that has ended would panic likewise.
            Ok(Event::Access(access)) if access.size == 1 && access.address != state => {
                fork.read(sandbox, access.address, 1).filter(|byte| !ENDED_STATES.contains(byte))?;
            }
            Ok(_) if fork.calls.len() == depth => {}
            Err(Ending::Diverged) => break,
            _ => return None,
        }
    }
    // Before Rust 1.79 the message is an argument. Since then the function that is called has it.
    let arguments = Vec::from_iter((0..3).filter_map(|index| fork.argument(index)));
    let constants = constants_from(sandbox, fork.pc()).0;
    arguments.iter().chain(&constants).find(|&&address| leads_to_message(sandbox, address))?;
    arguments.into_iter().find_map(|address| rust::location(sandbox.memory, address)).map(Arc::new)
}

/// Whether the message, or a pointer to it, is at `address`.
fn leads_to_message(sandbox: &mut Sandbox<'_>, address: u64) -> bool {
    let pointee = sandbox.memory.read_word(address);
    let is_message = |text: u64| {
        sandbox.memory.read_array::<{ MESSAGE[0].len() }>(text).is_some_and(|it| it == MESSAGE[0].as_bytes())
    };
    [address].into_iter().chain(pointee).any(is_message)
}
