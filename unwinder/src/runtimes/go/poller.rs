//! Finds the file descriptor that a goroutine in `IO wait` waits on.
//!
//! Such a goroutine is parked under the same three calls. The outermost takes a `pollDesc`, and spills that argument to
//! the word above its return address. The `pollDesc`'s second word is the descriptor.

use std::ops::Range;

use super::pclntab::Pclntab;
use crate::target::memory::Cache;

const CALLS: [&str; 3] = ["runtime.gopark", "runtime.netpollblock", "internal/poll.runtime_pollWait"];
const DESCRIPTOR: u64 = 8;

/// Where things are on the stack of a goroutine in `IO wait`, as distances from its saved rsp.
pub(super) struct PollFrames {
    /// The code of `runtime_pollWait`, and the word that returns into it.
    code: Range<u64>,
    return_address: u64,
    poll_desc: u64,
}

impl PollFrames {
    /// `None` if the program has no poller.
    pub fn read(table: &Pclntab) -> Option<Self> {
        let [park, block, wait] = CALLS.map(|name| table.function_named(name));
        let (park, block, wait) = (park?, block?, wait?);
        let code = wait.start..wait.end();
        let [park, block, wait] = [park, block, wait].map(|function| {
            function.frame_sizes().filter_map(|(_, size)| u64::try_from(size).ok()).max().unwrap_or(0)
        });
        let return_address = park + 8 + block;
        Some(Self { code, return_address, poll_desc: return_address + 8 + wait + 8 })
    }

    /// The address of the descriptor's number, for a goroutine that is parked at `sp`. This reads only its stack.
    pub fn descriptor_at(&self, memory: &mut Cache, sp: u64, bias: u64) -> Option<u64> {
        let [caller] = memory.read_words(sp.wrapping_add(self.return_address))?;
        let [poll_desc] = memory.read_words(sp.wrapping_add(self.poll_desc))?;
        self.code.contains(&caller.wrapping_sub(bias)).then(|| poll_desc.wrapping_add(DESCRIPTOR))
    }
}
